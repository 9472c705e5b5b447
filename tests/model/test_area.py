"""An index of measured yields: what it reads, what it never reads, what it costs, and how it is paid."""

import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import DAILY, daily_tables
from sheets import written
from workbooks import pasted, recalculated

import diffins

DATA = {"crop_yield": "yield", "trend": "line", "coordinates": ["lat", "lon"]}
LATE = {"test": [2016, 2017, 2018, 2019, 2020], "resamples": 20}
AREA = {"data": DATA, "predictor": "area", "evaluate": LATE}


def harvests(seed=0):
    """Twelve zones in three far groups. A group shares its bad years, and the weather tells of a zone's own."""
    random = np.random.default_rng(seed)
    zone, year = np.indices((12, 30))
    shared, own = random.normal(size=(3, 30))[zone // 4, year], random.normal(size=(12, 30))
    table = {"zone": np.char.add("Z", zone.astype(str)), "period": 1991 + year, "rain": 300 + 40 * own}
    table["yield"] = (2000 + 100 * zone + 30 * year) * (1 + 0.2 * shared + 0.08 * own).clip(0.05)
    table |= {"lat": 10.0 * (zone // 4) + 0.1 * (zone % 4), "lon": 0.0 * zone}
    return pd.DataFrame({name: values.ravel() for name, values in table.items()})


HARVESTS = harvests()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return diffins.train(HARVESTS, **AREA, out=tmp_path_factory.mktemp("area") / "run")


def season(share, year=2021):
    """Each zone's straight trend, times that share."""
    lines = HARVESTS.groupby("zone", sort=False).apply(lambda x: np.polyval(np.polyfit(x.period, x["yield"], 1), year))
    return pd.DataFrame({"zone": lines.index, "period": year, "yield": share * lines.to_numpy()})


def test_the_page_alone_gives_the_payout(run):
    measured = season(np.linspace(0.55, 1.1, 12)).drop(index=1)
    paid, sheet = diffins.load(run.folder).pay(measured).set_index("zone"), run.terms()
    short = (1 - measured.set_index("zone")["yield"] / season(1).set_index("zone")["yield"]).clip(0).dropna()
    for zone in sheet["zones"]:
        weights = pd.Series({each["site"]: each["weight"] for each in zone["sites"]})
        assert zone["zone"] not in weights and int(weights.idxmax()[1:]) // 4 == int(zone["zone"][1:]) // 4
        weights = weights.reindex(short.index).dropna()
        predicted = zone["level"] + zone["rate"] * np.average(short[weights.index], weights=weights)
        due = np.clip(zone["slope"] * predicted + zone["intercept"], 0, zone["cap"])
        assert paid.payout[zone["zone"]] == pytest.approx(due, abs=1e-9)
    assert 0 < (paid.payout > 0).sum() < 12 and run.metrics["held_out"]["risk_reduction"] > 0.05
    assert f"{season(1)['yield'][1]:,.0f}" in (run.folder / "terms/zones/1_Z0.html").read_text()


def test_no_zones_own_yield_enters_its_payout_and_no_held_out_one_its_design(run):
    is_changed = (HARVESTS.zone == "Z2") & (HARVESTS.period > 2015)
    changed = HARVESTS.assign(**{"yield": HARVESTS["yield"].mask(is_changed, 0)})
    before, after = run.held_out, diffins.train(changed, **AREA).held_out
    differs = (before.predicted_loss != after.predicted_loss).groupby(before.zone).any()
    assert not differs["Z2"] and differs[["Z0", "Z1", "Z3"]].any()
    assert (before.quoted_premium == after.quoted_premium).all()
    before, after = (run.pay(each).query("zone == 'Z2'").payout.tolist() for each in (HARVESTS, changed))
    assert before == after


@pytest.mark.parametrize("method", ["joint", "percentile"])
def test_no_weather_makes_it_pay_on_yields_above_normal(method):
    both = diffins.train(HARVESTS, **AREA | {"data": DATA | {"features": "rain"}}, method=method)
    dry, wet = (both.pay(season(0.8).assign(rain=rain)) for rain in (220, 380))
    assert (dry.predicted_loss > wet.predicted_loss).all() and dry.payout.min() > 0
    assert both.pay(season(1.001).assign(rain=150), accept_extremes=True).payout.max() == 0


def test_a_total_failure_is_paid_and_another_unit_is_not(run, caplog):
    assert run.pay(season(0)).payout.tolist() == pytest.approx(run.contracts.cap.tolist())
    for factor in (0.001, 1000):
        with pytest.raises(diffins.InputError, match="as if in another unit"):
            run.pay(season(factor))
    alone = run.pay(season(0.6)[:1]).set_index("zone")
    assert alone.unpaid_because["Z0"] == "none of its sites was measured" and alone.payout[["Z1", "Z2"]].max() > 0
    assert "no measurement comes from" in caplog.text


def test_sites_are_spread_over_the_groups_and_paid_for(tmp_path):
    pricing = {"name": "loading", "measurement_cost": 0.04}
    run = diffins.train(HARVESTS, **AREA | {"predictor": {"name": "area", "sites": 3}}, pricing=pricing, out=tmp_path)
    sites, contracts = pd.read_csv(tmp_path / "sites.csv"), run.contracts
    assert sorted(sites.lat // 10) == [0, 1, 2]
    paid = run.pay(HARVESTS[HARVESTS.zone.isin(sites.site)]).groupby("zone", sort=False).payout.mean().to_numpy()
    shares = np.where(paid > 0, 3 * 0.04 / np.sum(paid > 0), 0)
    assert contracts.premium.to_numpy() == pytest.approx(1.2 * paid * contracts.quote_factor + shares)
    assert contracts.premium.max() <= 0.05
    curve = pd.DataFrame(run.metrics["by_sites"]).set_index("sites")
    assert curve.index.tolist() == [1, 2, 3, 6, 12] and curve.risk_reduction[3] > curve.risk_reduction[1]
    assert "The measured sites" in (tmp_path / "report.html").read_text()
    with pytest.raises(diffins.InputError, match="no room for cover"):
        diffins.train(HARVESTS, **AREA, pricing={"measurement_cost": 1})


def test_separate_measurements_of_losses_need_no_coordinates():
    losses = HARVESTS.assign(loss=(1 - HARVESTS["yield"] / HARVESTS.groupby("zone")["yield"].transform("mean")).clip(0))
    plots = losses.query("zone in ['Z0', 'Z4', 'Z8'] and period > 1992").sample(frac=0.95, random_state=0)
    plots = plots.assign(site="plot " + plots.zone)[["site", "period", "loss"]]
    run = diffins.train(losses.query("zone not in ['Z0', 'Z4', 'Z8']"), **AREA | {"data": {"measured": plots}})
    main = {zone["zone"]: zone["sites"][0]["site"] for zone in run.terms()["zones"]}
    assert all(site == f"plot Z{int(zone[1:]) // 4 * 4}" for zone, site in main.items())
    assert run.metrics["periods"] == 28 and len(run.pay(plots.query("period == 2020"))) == 9


def test_farms_share_an_index_that_never_counts_the_farm_itself():
    random = np.random.default_rng(0)
    farms = HARVESTS.query("zone in ['Z0', 'Z4']").merge(pd.DataFrame({"farm": range(6)}), how="cross")
    farms["yield"] *= 1 + 0.05 * random.normal(size=len(farms))
    settings = AREA | {"data": DATA | {"unit": "farm"}, "predictor": {"name": "area", "sites": 4}}
    run = diffins.train(farms, **settings)
    zone, farm = run.terms()["zones"][0]["sites"][0]["site"].split("/")
    is_own = (farms.zone == zone) & (farms.farm == int(farm))
    changed = farms.assign(**{"yield": farms["yield"].mask(is_own & (farms.period > 2015), 0)})
    before, after = run.held_out, diffins.train(changed, **settings).held_out
    is_own = (before.zone == zone) & (before.unit == farm)
    assert before.payout[is_own].tolist() == after.payout[is_own].tolist() and after.payout.sum() > before.payout.sum()
    assert before.groupby(["zone", "period"]).predicted_loss.nunique().max() <= 3  # one index, and two farms without
    policies = pd.DataFrame({"policy": ["a", "b"], "zone": zone, "unit": [farm, "new"], "sum_insured": 100})
    only_that_fails = farms.query("period == 2020").assign(**{"yield": lambda x: 5000.0 * (x.farm != int(farm))})
    assert (run.pay(only_that_fails, policies=policies).owed > 0).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="put LibreOffice on the PATH")
def test_the_workbook_pays_as_pay_does(run, tmp_path):
    both = diffins.train(HARVESTS, **AREA | {"data": DATA | {"features": "rain"}})
    measured, paths, expected = season(np.linspace(0.75, 1.1, 12), 2022).drop(index=1).assign(rain=270), [], []
    for number, (each, zone) in enumerate([(run, "Z0"), (run, "Z3"), (run, "Z11"), (both, "Z0"), (both, "Z5")]):
        each.terms(tmp_path / "terms")
        book = openpyxl.load_workbook(tmp_path / "terms/terms.xlsx")
        book["Payout"]["B3"], book["Sites"]["B1"] = zone, 2022
        for name, column in {"Measured": "yield", "Weather": "rain"}.items():
            for row, values in enumerate(measured[["zone", column]].to_numpy() if name in book else (), 2):
                book[name][f"A{row}"], book[name][f"B{row}"] = values
        book.save(path := tmp_path / f"case{number}.xlsx")
        paths.append(path)
        expected.append(each.pay(measured).set_index("zone").loc[zone, ["predicted_loss", "payout"]].tolist())
    found = [[front[5][1], front[6][1]] for front in recalculated(paths, tmp_path)]
    assert np.array(found, float) == pytest.approx(np.array(expected), abs=1e-6)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="put LibreOffice on the PATH")
def test_with_dated_weather_the_workbook_agrees_and_no_cover_claims_the_payout(tmp_path):
    losses, daily = daily_tables()
    run = diffins.train(losses, daily, data=DAILY, predictor="area", evaluate={"folds": 0})
    measured, weather = losses[losses.period == 2020].assign(loss=0.15), daily[daily.date > "2020"]
    paid = run.pay(weather, data={"measured": measured}).set_index("zone")
    zone = paid.payout.idxmax()
    assert paid.payout[zone] > 0 and not paid.filter(like="cover_").empty and paid.filter(like="_share").empty
    book = openpyxl.load_workbook(path := pasted(run, tmp_path / "terms", zone, 2020, weather[weather.zone == zone]))
    for row, values in enumerate(measured[["zone", "loss"]].to_numpy(), 2):
        book["Measured"][f"A{row}"], book["Measured"][f"B{row}"] = values
    book.save(path)
    (front,) = recalculated([path], tmp_path)
    assert [front[5][1], front[6][1]] == pytest.approx([paid.predicted_loss[zone], paid.payout[zone]], abs=1e-6)


def test_a_sheet_states_an_area_yield_cover_on_yearly_rows(tmp_path):
    text = "season: [1 January, 31 December]\ncovers:\n- {name: Yield, measure: mean, of: yield, from: 1 January, "
    text += "to: 31 December, pays: below, strike: 2500, exit: 0, limit: 1}\n"
    yields = HARVESTS[["zone", "period", "yield"]].rename(columns={"period": "year"}).query("zone in ['Z0', 'Z1']")
    run = diffins.price(written(tmp_path, text), yields, data={"date": "year"})
    due = (1 - yields["yield"] / 2500).clip(0)
    assert run.pay(yields).payout.to_numpy() == pytest.approx(due.to_numpy(), abs=1e-12)
    assert run.pay(pd.DataFrame({"zone": ["Z0", "Z1"], "year": 2021, "yield": [0, 2600]})).payout.tolist() == [1, 0]
    with pytest.raises(diffins.InputError, match="needs daily"):
        diffins.price(written(tmp_path, text.replace("mean", "total")), yields, data={"date": "year"})
    if shutil.which("soffice"):
        path = pasted(run, tmp_path / "case", "Z0", 1993, yields[:5])
        assert recalculated([path], tmp_path)[0][6][1] == pytest.approx(due[2], abs=1e-9)


def test_a_given_index_with_its_sign_reversed_is_told_so(caplog):
    settings = {"data": DATA | {"features": "index"}, "predictor": "given", "evaluate": {"folds": 0}}
    level = HARVESTS["yield"] / HARVESTS.groupby("zone")["yield"].transform("mean")
    diffins.train(HARVESTS.assign(index=1 - level), **settings)
    assert "reversed" not in caplog.text
    diffins.train(HARVESTS.assign(index=level), **settings)
    assert "sign of 'index' seems reversed" in caplog.text
