"""The language of covers: every step against a plain calculation, in `pay`, in words, in files and in the workbook."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import DAILY, daily_tables
from products import PRODUCT, product_weather, slow_payouts
from sheets import written
from workbooks import pasted, recalculated

import diffins

WEATHER = product_weather()


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    folder = tmp_path_factory.mktemp("product")
    return diffins.price(written(folder, PRODUCT), WEATHER, out=folder / "run")


def test_every_step_pays_as_a_plain_calculation_has_it(product):
    slow, paid = slow_payouts(), product.pay(WEATHER, accept_extremes=True)
    assert ((slow > 0).mean().between(0.1, 0.99) & (slow.nunique() > 1)).all()
    for name, own in zip(slow, paid.filter(like="_pays").T.to_numpy(), strict=True):
        # A z-score's normal comes from weather that the run holds in single precision.
        assert own == pytest.approx(slow[name], abs=1e-7 if name == "Warmth" else 1e-9), name
    total = slow.sum(axis=1).round(9)
    assert 0.1 < (total < 0.12).mean() < 0.9
    assert paid.payout.to_numpy() == pytest.approx(total * (total >= 0.12), abs=1e-7)
    assert pd.read_csv(product.folder / "history.csv").payout.to_numpy() == pytest.approx(paid.payout, abs=1e-6)


def test_its_files_state_it_in_full_and_its_page_in_words(product, tmp_path):
    product.terms(tmp_path)
    again = diffins.price(tmp_path / "sheet.yaml", WEATHER[WEATHER.date > "1992"])
    pd.testing.assert_frame_equal(*(run.pay(WEATHER, accept_extremes=True) for run in (again, product)), atol=1e-12)
    page = (tmp_path / "zones/1_A.html").read_text()
    for words in (
        "on which the day&#39;s rain is 2.5 mm or more",
        "counting at most 25 mm of a dekad",
        "just after the first time from 1 February to 25 February that the total of the day&#39;s rain so far is above",
        "200 below 80; 500 below 60",
        "A total under 1,200 is not paid",
    ):
        assert words in page
    assert not re.search("CVaR|utility", page) and "utility" in (tmp_path / "review.html").read_text()


@pytest.mark.slow
def test_the_workbook_computes_every_step_as_pay_does(product, tmp_path):
    if not shutil.which("soffice"):
        pytest.skip("put LibreOffice on the PATH")
    paid = product.pay(WEATHER, accept_extremes=True)
    pays, is_leap = paid.filter(like="_pays"), paid.period.astype(int) % 4 == 0
    chosen = paid.loc[list({*pays.idxmax(), pays[is_leap].sum(axis=1).idxmax(), paid.predicted_loss.idxmin()})]
    columns, paths = ["zone", "date", *(x["name"] for x in product.terms()["weather"]["measured"])], []
    for row in chosen.itertuples():
        rows = WEATHER[(WEATHER.zone == row.zone) & (WEATHER.date.dt.year == int(row.period))]
        paths.append(pasted(product, tmp_path / f"case{row.Index}", row.zone, int(row.period), rows[columns]))
    for front, (_, row) in zip(recalculated(paths, tmp_path), chosen.iterrows(), strict=True):
        expected = row.filter(regex=r"^cover_(?!.*_share$)").to_numpy(float).reshape(-1, 2)
        assert np.array([line[1:3] for line in front[-8:]], float) == pytest.approx(expected, abs=1e-9)
        assert front[6][1] == pytest.approx(row.payout, abs=1e-9)


MISTAKES = [
    ("(rain >= 5)", "__import__('os').getcwd()", 39, "formula cannot be read"),
    ("(rain >= 5)", "rain(5)", 39, "not understood"),
    ("(rain >= 5)", "(1 < rain < 5)", 39, "not understood"),
    ("(tmax - 10)^2", "9^9^9", 39, "power must be"),
    ("(rain >= 5)", "rain" + " + rain" * 45, 39, "a formula may have"),
    ("(rain >= 5)", "-" * 70 + "rain", 39, "cannot be read"),
    ("(rain >= 5)", "snow", 39, "no column"),
    (", else: 1 March", "", 10, "lacks 'starts after else'"),
    ("from: day 3", "from: 3 March", 13, "counts from its event"),
    ("to: day 37", "to: day 100", 14, "past the season's end"),
    ("{at: 15, payout: 3%}", "{at: 5, payout: 3%}", 24, "from the harmless end"),
    ("least payout: 2%", "least payout: 9%", 9, "more than its greatest"),
    ("at most: 2.5", "at most: 2.5\n    dekad cap: 3", 21, "only for the measure 'total'"),
    ("round to: 5", "round to: 5\n    pays for: each event", 35, "needs a plain spell"),
    ("round to: 5", "round to: 5\n    from: 1 May", 35, "takes no 'from'"),
    ("at most: 2.5", "at most: 2.5\n    below: 2", 20, "has both"),
    ("franchise: 12%", "franchise: 50%", 4, "more than the cap"),
]


@pytest.mark.parametrize(("old", "new", "line", "words"), MISTAKES)
def test_a_mistake_in_a_step_names_its_line(old, new, line, words, tmp_path):
    place = "" if "snow" in new else rf"sheet\.yaml, line {line}: "
    with pytest.raises(diffins.InputError, match=f"{place}.*{re.escape(words)}"):
        diffins.price(written(tmp_path, PRODUCT.replace(old, new, 1)), WEATHER)


def test_ten_daily_rows_start_on_a_dekad_and_cannot_be_capped_by_the_day(tmp_path):
    start = WEATHER.date - pd.to_timedelta(
        WEATHER.date.dt.day - 1 - 10 * ((WEATHER.date.dt.day - 1) // 10).clip(0, 2), "D"
    )
    dekads = WEATHER.groupby(["zone", start]).rain.sum().reset_index()
    text = (
        "season: [1 January, 31 May]\ncovers:\n- {name: Phase, measure: total, dekad cap: 30, from: day 11, to: day 50,"
        " starts on: {of: rain, at least: 40, from: 1 January, to: 31 January, else: 1 February},"
        " pays: below, strike: 80, exit: 30, limit: 0.5}\n"
    )
    rain = dekads.rain.to_numpy().reshape(-1, 15)
    totals = [own[(first := np.append(own[:3] >= 40, True).argmax()) + 1 : first + 5].clip(0, 30).sum() for own in rain]
    paid = diffins.price(written(tmp_path, text), dekads).pay(dekads, accept_extremes=True)
    assert paid.payout.to_numpy() == pytest.approx(np.interp(totals, [30, 80], [0.5, 0]), abs=1e-9)
    for old, new, words in (("dekad cap", "day cap", "needs daily"), ("day 50", "day 45", "cuts through a dekad")):
        with pytest.raises(diffins.InputError, match=words):
            diffins.price(written(tmp_path, text.replace(old, new)), dekads)


def test_a_reference_station_is_paid_on_alone_and_its_back_ups_in_their_order(tmp_path):
    text = "season: [1 January, 31 May]\ncovers:\n- {name: Dry, measure: total, from: 1 March, to: 30 April, "
    text += "pays: below, strike: 200, exit: 0, limit: 1}\n"
    gaps = np.random.default_rng(1).random(len(WEATHER)) < WEATHER.zone.map({"A": 0, "B": 0.5, "C": 0.3})
    weather = WEATHER.assign(rain=WEATHER.rain.mask(gaps)).rename(columns={"zone": "station"})
    stations = "zone,station,km,order\nFarm,A,1,3\nFarm,B,5,2\nFarm,C,9,1\n"
    run = diffins.price(written(tmp_path, text, stations=stations), weather)
    rain = weather[weather.date.dt.month.isin([3, 4])].pivot(index="date", columns="station", values="rain")
    totals = rain.C.fillna(rain.B).fillna(rain.A).groupby(rain.index.year).sum()
    run.terms(tmp_path / "terms")
    for each in (run, diffins.price(tmp_path / "terms/sheet.yaml", weather)):
        paid = each.pay(weather, accept_extremes=True).payout.to_numpy()
        assert paid == pytest.approx(np.interp(totals, [0, 200], [1, 0]), abs=1e-12)
    assert "reference station is <b>C</b>" in (tmp_path / "terms/zones/1_Farm.html").read_text()
    with pytest.raises(diffins.InputError, match=r"stations\.csv, row \d: .*reference station 1"):
        diffins.price(written(tmp_path, text, stations=stations.replace("9,1", "9,2")), weather)
    if shutil.which("soffice"):
        path = pasted(run, tmp_path / "case", "Farm", 2019, weather[weather.date > "2019"][["station", "date", "rain"]])
        assert recalculated([path], tmp_path)[0][6][1] == pytest.approx(paid[-1], abs=1e-9)


@pytest.mark.slow
def test_every_template_is_copied_out_and_priced(cli):
    dates = pd.date_range("1990-01-01", "2019-12-31")
    random = np.random.default_rng(0)
    daily = pd.DataFrame({"zone": "A", "date": dates, "rain": random.gamma(0.25, 14, len(dates)).round(1)})
    daily = daily.assign(tmin=random.normal(10, 5, len(dates))).eval("tmax = tmin + 12")
    dekads = daily[daily.date.dt.day.isin([1, 11, 21])].assign(ndvi=lambda rows: 0.2 + rows.tmax / 100)
    names = re.findall(r"(?m)^  (\w+)", cli("template").stdout)
    assert len(names) == 6
    for name in names:
        assert cli("template", name).returncode == 0 and "exists" in cli("template", name).stderr
        run = diffins.price(f"{name}.yaml", dekads if name == "vegetation" else daily)
        assert run.metrics["odd_covers"] == [] and 0 < run.contracts.burn_cost[0] < 0.2


TO_TRAIN = """\
season: [1 April, 30 September]
covers:
  - name: Moisture
    measure: total
    parts:
      - {from: 1 May, to: 31 May, as: percent of normal, weight: 0.5}
      - {from: 1 July, to: 31 July, as: percent of normal, weight: 0.5}
    pays: less than
    steps: [{at: p25, payout: 5%}, {at: p10, payout: 10%}]
    pin: [from, to]
  - {name: Dekads, measure: total, dekad cap: 60, from: 1 August, to: 30 September,
     pays: below, strike: p20, exit: p0, limit: 10%, pin: [from, to]}
  - {name: Heat, measure: mean, of: tmax, starts after: {of: rain, above: 8, from: 1 May, to: 20 June, else: 21 June},
     from: day 1, to: day 10, pays: above, strike: p80, exit: p100, limit: 10%, pin: [from, to, else]}
"""


def planted_losses(weather):
    """July's rain matters and May's does not. A dekad helps up to 25 mm, and heat harms after a day of over 14 mm."""

    def of_season(rows):
        month, late = rows.date.dt.month, rows[rows.date.dt.month >= 8]
        dekads = late.rain.groupby([late.date.dt.month, ((late.date.dt.day - 1) // 10).clip(0, 2)]).sum()
        start = 31 + np.append(rows.rain[30:81] > 14, False).argmax() if (rows.rain[30:81] > 14).any() else 81
        return pd.Series(
            [-rows.rain[month == 7].sum(), -dekads.clip(0, 25).sum(), rows.tmax[start : start + 10].mean()]
        )

    harms = weather.groupby(["zone", weather.date.dt.year]).apply(of_season, include_groups=False)
    scores = harms.groupby("zone").transform(lambda own: (own - own.mean()) / own.std())
    return (0.02 + 0.15 * (scores - 0.5).clip(0).sum(axis=1)).clip(0, 1).to_numpy()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_weights_caps_and_an_events_threshold_are_trained_toward_the_planted_ones(tmp_path):
    outcomes, weather = daily_tables()
    outcomes, evaluate = outcomes.assign(loss=planted_losses(weather)), {"folds": 2, "resamples": 20}
    run = diffins.train(outcomes, weather, data=DAILY, sheet=written(tmp_path, TO_TRAIN), evaluate=evaluate)
    run.terms(tmp_path / "terms")
    moisture, dekads, heat = yaml.safe_load((tmp_path / "terms/sheet.yaml").read_text())["covers"]
    may, july = (part["weight"] for part in moisture["parts"])
    assert july > 0.65 and may + july == pytest.approx(1) and moisture["parts"][1]["to"] == "31 July"
    assert dekads["dekad cap"] <= 35 and 11 <= heat["starts after"]["above"] <= 17
    by_percentiles, trained = (row["risk_reduction_at_equal_cost"] for row in run.metrics["side_by_side"])
    assert trained > by_percentiles + 0.03 and run.contracts.premium.max() <= 0.05
    again = diffins.price(tmp_path / "terms/sheet.yaml", weather)
    pd.testing.assert_frame_equal(again.pay(weather), run.pay(weather), atol=1e-12)


def test_a_normal_and_a_percentile_never_read_a_held_out_season(tmp_path):
    outcomes, weather = daily_tables()
    other = weather.assign(rain=weather.rain.mask(weather.date > "2020", 0.3 * weather.rain))
    sheet = written(tmp_path, "percentiles: interpolated\n" + TO_TRAIN)
    first, second = (
        diffins.price(
            sheet, each, outcomes, data=DAILY, evaluate={"test": [2018, 2019, 2020], "resamples": 20}
        ).held_out
        for each in (weather, other)
    )
    assert first.query("period < '2020'").payout.tolist() == second.query("period < '2020'").payout.tolist()
    assert first.payout.sum() < second.payout.sum()
