"""Term sheets that a person writes: reading them, pricing them as they stand, and writing them back."""

import re
import shutil
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, by_station, daily_tables, slow_cvar
from hypothesis import given
from hypothesis import strategies as st
from sheets import OF_ZONES, SHEET, edited, slow_history, slow_values, written
from workbooks import pasted, recalculated

import diffins
from diffins._model.covers.language import composed
from diffins._model.covers.steps import Season

OUTCOMES, WEATHER = daily_tables()
LAST = WEATHER[WEATHER.date > "2020"]
OBSERVED = {"scenarios": 0}


def test_a_sheet_is_priced_and_paid_as_a_plain_calculation_has_it(priced_run):
    slow, history = slow_history(WEATHER), pd.read_csv(priced_run.folder / "history.csv")
    assert history.payout.to_numpy() == pytest.approx(slow.payout, abs=1e-6)
    assert (history.filter(like="_pays") > 0).any().all() and 0 < (slow.payout == 0.2).mean() < 0.1
    assert priced_run.contracts.burn_cost.to_numpy() == pytest.approx(slow.groupby("zone").payout.mean(), abs=1e-6)
    portfolio = slow.groupby("period").payout.sum()
    figures = priced_run.metrics["train"]
    assert figures["capital_observed"] == pytest.approx(slow_cvar(portfolio, 0.01) - portfolio.mean(), abs=1e-5)
    assert figures["mean_premium"] == pytest.approx(slow.payout.mean() + 0.15 * figures["capital"] / 12, abs=1e-6)
    assert figures["mean_premium"] > 0.05  # no premium cap trims it
    assert priced_run.contracts.untested.all() and "UNTESTED" in priced_run.metrics["caveat"]

    paid = priced_run.pay(LAST)
    assert paid.payout.to_numpy() == pytest.approx(slow.query("period == 2020").payout, abs=1e-12)
    values = paid.filter(regex=r"^cover_(?!.*_(pays|share)$)").to_numpy()
    assert values == pytest.approx(np.array([slow_values(own) for _, own in LAST.groupby("zone")]))
    contracts = priced_run.contracts
    line = contracts.slope * paid.predicted_loss + contracts.intercept
    assert paid.payout.tolist() == line.clip(0, contracts.cap).tolist()


@jax.jit
def running(series, first, last, days, count):
    weather, found = SimpleNamespace(variable=lambda row: series, days=days), []
    for keys, threshold in (('"longest spell", "of": "rain", "below": ""', 1.0 + 0 * count), ('"wettest days"', count)):
        terms = {"first": first[None], "last": last[None], "threshold": threshold[None]}
        found.append(composed(f'{{"measure": {keys}}}').value.value(Season(weather, terms, None))[0])
    return found


@given(st.integers(0, 10_000), st.integers(0, 19), st.integers(5, 20), st.integers(1, 4), st.integers(0, 40))
def test_spells_and_wettest_days_step_over_a_leap_day_that_the_year_lacks(seed, first, length, count, lacking):
    random, steps = np.random.default_rng(seed), np.arange(40)
    days, inside = steps != lacking, (steps >= first) & (steps < first + length)
    rain = random.choice([0.0, 0.0, 0.5, 1.0, 7.0, 30.0], 40) * days
    real = rain[days & inside]
    longest = max(map(len, "".join("d" if each < 1 else " " for each in real).split(" ")))
    wettest = max(real[start : start + count].sum() for start in range(len(real)))
    assert np.array(running(rain, first, first + length - 1, 1.0 * days, 1.0 * count)).tolist() == [longest, wettest]


def test_a_table_gives_the_terms_that_differ_by_zone_and_percentiles_come_from_each_zones_record(tmp_path):
    text = edited("strike: 17", "strike: 80th percentile", "exit: 21", "exit: p100")
    zones = (
        'zone,name,Heat strike,heat_from,dry sowing limit,cap\nsynthetic-02,=Two,50,1 July,20%,\nsynthetic-03,,,,,"8"\n'
    )
    run = diffins.price(written(tmp_path, text, zones=zones), WEATHER)
    terms = {zone["zone"]: zone for zone in run.terms()["zones"]}
    usual, own = (terms[f"synthetic-0{number}"] for number in (1, 2))
    assert [usual["covers"][3][key] for key in ("strike", "from", "limit")] == [30, "06-15", 120 / 800]
    assert [own["covers"][3][key] for key in ("strike", "from", "limit")] == [50, "07-01", 80 / 800]
    assert (own["name"], own["covers"][0]["limit"], terms["synthetic-03"]["cap"]) == ("=Two", 0.2, 0.01)
    august = WEATHER.query("zone == 'synthetic-01' and date.dt.month == 8")
    means = august.groupby(august.date.dt.year).tmin.mean()
    expected = np.quantile(means, [0.8, 1], method="inverted_cdf")
    assert [usual["covers"][5][key] for key in ("strike", "exit")] == pytest.approx(expected, abs=0.0051)

    run.terms(tmp_path / "terms")
    again = diffins.price(tmp_path / "terms/sheet.yaml", WEATHER[WEATHER.date > "1964"])
    pd.testing.assert_frame_equal(again.pay(LAST), run.pay(LAST), check_exact=True)
    (tmp_path / "terms/sheet.yaml").write_text(SHEET)
    with pytest.raises(diffins.InputError, match=r"sheet\.yaml is not as diffins wrote it"):
        run.terms(tmp_path / "terms")


def test_a_sheet_keeps_its_stations_and_units_when_it_is_read_back(tmp_path):
    stations, data = by_station(OUTCOMES, WEATHER)
    stations = stations.assign(tmax=1.8 * stations.tmax + 32)
    stations.loc[(stations.station == "005") & (stations.date > "2020"), "rain"] = np.nan
    data["stations"]["name"] = "Field " + data["stations"].station
    named = OUTCOMES.assign(zone_name="County " + OUTCOMES.zone.str[-2:])
    data |= DAILY | {"units": {"tmax": "F"}, "exposure": "hectares"}
    run = diffins.price(written(tmp_path), stations, named, data=data, evaluate={"folds": 2})
    assert run.metrics["held_out"]["verdict"] == "helps" and not run.contracts.untested.any()
    assert 0 < run.metrics["held_out"]["missed_payouts"] < 0.5 and "cannot know" in run.metrics["caveat"]

    run.terms(tmp_path / "terms")
    page = (tmp_path / "terms/zones/5_synthetic-05.html").read_text()
    assert all(words in page for words in ("Maize &lt;cover&gt;", "County 05", "Field 005", "USD 160"))
    again, last = diffins.price(tmp_path / "terms/sheet.yaml", stations), stations[stations.date > "2019"]
    pd.testing.assert_frame_equal(again.pay(last), run.pay(last), check_exact=True)
    assert again.contracts.exposure.tolist() == run.contracts.exposure.tolist()


MISTAKES = [
    ("cap: 160", "pricing: {expenses: 15}", 5, "pricing.expenses"),
    ("cap: 160", "pricing: {book: other}", 5, "no key 'book' here"),
    ("cap: 160", "quote_factor: 0", 5, "must be above 0"),
    ("cap: 160", "should_not_be_sold: maybe", 5, "Use one of: true, false"),
    ("strike: 100", "strke: 100", 13, "no key 'strke' here. Did you mean 'strike'"),
    ("strike: 100", "strike: 100 days", 13, "not a number"),
    ("limit: 80", "limit: 80 lakh", 15, "not a"),
    ("limit: 80", "limit: -80", 15, "cannot be negative"),
    ("limit: 80", "limit: 80\n    limit: 90", 16, "given twice"),
    ("limit: 80", "limit:", 15, "has no value"),
    ("limit: 80", "limit: [80, 90]", 15, "takes one value"),
    ("    limit: 80\n", "", 7, "lacks two of 'exit', 'rate' and 'limit'"),
    ("    pays: below\n", "", 7, "which way it pays"),
    ("measure: total", "measure: sum", 8, "no measure 'sum'"),
    ("from: 1 May", "from: 01/05", 10, "not a date"),
    ("from: 1 May", "from: 31 April", 10, "not a date"),
    ("from: 1 May", "from: 1 May\n    above: 3", 11, "takes no 'above'"),
    ("    below: 2.5\n", "", 24, "needs one daily threshold"),
    ("days: 3", "days: 2.5", 18, "must be whole"),
    ("name: Heat", "name: downpour", 33, "already named"),
    ("rate: 2", "rate: 2\n    pin: [strike, below]", 42, "no term 'below'"),
    ("    exit: 20", "\texit: 20", 14, "not YAML"),
    ("strike: 17", "strike: p120", 57, "between 0 and 100"),
    ("cap: 160", "cap: 160\nzones: absent.csv", 6, "no file"),
    ("cap: 160", "cap: 160\ndata: {max_missing: 10}", 6, "data.max_missing"),
    # These show only beside the weather.
    ("exit: 20", "exit: 120", 14, "harmless side of the strike"),
    ("to: 20 June", "to: 20 October", 11, "outside the season, 1 April to 30 September"),
    ("to: 20 June", "to: 20 April", 11, "'to' comes before 'from'"),
    ("rate: 2", "rate: 2\n    limit: 100", 41, "does not come to the limit"),
    ("sum_insured: 800\ncurrency: USD", "#\n#", 5, "state sum_insured"),
]


@pytest.mark.parametrize(("old", "new", "line", "words"), MISTAKES)
def test_a_mistake_gets_one_error_that_names_its_line(old, new, line, words, tmp_path):
    with pytest.raises(diffins.InputError, match=rf"sheet\.yaml, line {line}: .*{re.escape(words)}"):
        diffins.price(written(tmp_path, edited(old, new)), WEATHER)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("zone,Heat strke\nsynthetic-01,3\n", "'Heat strke' is no term of the sheet. Did you mean 'heat strike'"),
        ("zone,Heat strike\nsynthetic-01,3\nsynthetic-01,4\n", "row 3: .*already has a row"),
        ("zone,Heat from\nsynthetic-01,7/1\n", "row 2: .*Write a date as"),
        ("zone,Heat strike\nsynthetic-01,20%\n", "row 2: .*Only an amount"),
        ("zone,Heat strike\nsynthetic-01,3\nsynthetic-02,95\n", "row 3: for cover 'Heat' in zone 'synthetic-02'"),
    ],
)
def test_a_mistake_in_the_table_names_its_row(table, words, tmp_path):
    with pytest.raises(diffins.InputError, match=rf"zones\.csv.*{words}"):
        diffins.price(written(tmp_path, zones=table), WEATHER)


def test_outcomes_must_be_of_the_sheets_zones(tmp_path):
    text = edited("strike: 30", "strike: by zone")
    for zone, words in (("elsewhere", "none of its zones"), ("Synthetic-01", "leading zeros or typing")):
        with pytest.raises(diffins.InputError, match=words):
            diffins.price(written(tmp_path, text, zones=f"zone,Heat strike\n{zone},30\n"), WEATHER, OUTCOMES)


def test_a_vegetation_index_is_covered_below_a_percentile_in_a_season_across_new_year(tmp_path):
    dates = pd.date_range("1990-11-01", "2020-03-31")
    dekads = pd.DataFrame({"zone": ["01", "1"]}).merge(
        pd.DataFrame({"date": dates[dates.day.isin([1, 11, 21])]}), "cross"
    )
    dekads["ndvi"] = np.random.default_rng(0).normal(0.5, 0.1, len(dekads))
    text = (
        "season: [1 November, 31 March]\ncovers:\n- {name: Forage, measure: mean, of: NDVI, from: 1 December, "
        "to: 28 February, pays: below, strike: 20th percentile, exit: p0, limit: 0.5}\n"
    )
    run = diffins.price(written(tmp_path, text), dekads, pricing=OBSERVED)
    assert run.contracts.zone.tolist() == ["01", "1"]
    assert run.contracts.payout_frequency.to_numpy() == pytest.approx(0.2, abs=0.04)
    assert run.pay(dekads).groupby("zone").payout.max().to_numpy() == pytest.approx(0.5, abs=2e-3)
    with pytest.raises(diffins.InputError, match=r"line 3: .*cuts through a dekad"):
        diffins.price(written(tmp_path, text.replace("1 December", "5 December")), dekads)


def test_the_commands_work_on_a_priced_sheet(cli, tmp_path):
    WEATHER.to_parquet("weather.parquet")
    result = cli("price", written(tmp_path), "weather.parquet", "out=run")
    assert "Premium:" in result.stdout and "history.csv" in result.stdout and "max_premium" not in result.stderr
    for words in (["terms"], ["report"], ["pool", "pool.paths=100", "pool.regions=2"], ["pay", "weather.parquet"]):
        assert cli(words[0], "run", *words[1:]).returncode == 0
    assert "Dry sowing" in (tmp_path / "run/report.html").read_text()
    assert "use diffins train with sheet=" in cli("price", "sheet.yaml", "weather.parquet", "method=joint").stderr


@pytest.mark.slow
def test_the_workbook_computes_every_measure_as_pay_does(tmp_path):
    if not shutil.which("soffice"):
        pytest.skip("put LibreOffice on the PATH")
    run = diffins.price(written(tmp_path), WEATHER, OUTCOMES, data=OF_ZONES, evaluate={"folds": 0})
    paid = run.pay(WEATHER)
    chosen = paid.loc[[(paid.filter(like="_pays") > 0).sum(axis=1).idxmax(), paid.predicted_loss.idxmax()]]
    paths = []
    for number, row in enumerate(chosen.itertuples()):
        rows = WEATHER[(WEATHER.zone == row.zone) & (WEATHER.date.dt.year == int(row.period))]
        measured = [each["name"] for each in run.terms()["weather"]["measured"]]
        paths.append(
            pasted(run, tmp_path / f"case{number}", row.zone, int(row.period), rows[["zone", "date", *measured]])
        )
    for front, (_, row) in zip(recalculated(paths, tmp_path), chosen.iterrows(), strict=True):
        assert [line[1] for line in front[4:9]] == pytest.approx(
            ["OK", row.predicted_loss, row.payout, 800, 800 * row.payout]
        )
        expected = row.filter(regex=r"^cover_(?!.*_share$)").to_numpy(float).reshape(-1, 2)
        assert np.array([line[1:3] for line in front[-6:]], float) == pytest.approx(expected, abs=1e-9)
