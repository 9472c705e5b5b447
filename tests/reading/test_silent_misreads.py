"""Tables that read cleanly and once gave a wrong result with no word of it."""

import numpy as np
import pandas as pd
import pytest
from helpers import NO_FOLDS, long_table
from reading import YIELDS, read, tidy_table

import diffins
from diffins import measures

QUICK = {"method": "strike", "evaluate": NO_FOLDS}
DATA = {"crop_yield": "yield", "features": ["rain", "heat"]}


def farms(zones=12, years=30, seed=0):
    random = np.random.default_rng(seed)
    rain, heat = 450 + 70 * random.normal(size=(zones, years)), 27 + random.normal(size=(zones, years))
    table = long_table(rain=rain.round(1), heat=heat.round(1), **{"yield": 3000 * (1 + (rain - 450) / 700)})
    return table.assign(period=table.period + 1991)


@pytest.fixture(scope="module")
def usual():
    return diffins.train(farms(), data=DATA, **QUICK)


def two_seasons():
    long, short = farms().assign(season="long"), farms(seed=1).assign(season="short")
    short[["yield", "rain"]] *= 0.5
    return pd.concat([long, short]).rename(columns={"period": "year"})


NAMINGS = {
    "two columns": lambda t: (t, ["year", "season"]),
    "a label": lambda t: (t.assign(period=t.season + " " + t.year.astype(str)), "period"),
    "a span": lambda t: (t.assign(period=t.year.map(lambda y: f"{y}/{(y + 1) % 100:02} ") + t.season), "period"),
    "dates": lambda t: (
        t.assign(period=t.year.astype(str) + t.season.map({"long": "-03-31", "short": "-10-15"})),
        "period",
    ),
}


@pytest.mark.parametrize("naming", NAMINGS)
def test_each_season_has_its_own_trend_and_normal_weather(naming):
    table, period = NAMINGS[naming](two_seasons())
    run = diffins.train(table, data=DATA | {"period": period, "trend": "line"}, predictor="linear", evaluate=NO_FOLDS)
    trend = pd.concat(
        pd.Series(
            np.polyval(np.polyfit(own.year, own["yield"], 1), own.year),
            pd.MultiIndex.from_frame(own[["zone", "season", "year"]]),
        )
        for _, own in table.groupby(["zone", "season"])
    )
    loss = (1 - table.set_index(["zone", "season", "year"])["yield"] / trend).clip(0, 1)
    expected = loss.groupby("zone").agg(lambda own: measures.cvar(own, 0.2))
    np.testing.assert_allclose(run.contracts.set_index("zone").risk_before.sort_index(), expected)

    normal = table.assign(rain=table.groupby(["zone", "season"]).rain.transform("mean")).query("year == 2000")
    for _, season in normal.groupby("season"):  # alone, so that nothing but its name tells the season
        assert run.pay(season).predicted_loss.max() < 0.06
    assert run.pay(normal.query("season == 'long'").assign(rain=225)).predicted_loss.min() > 0.2


def test_a_season_that_the_run_never_saw_is_not_paid():
    run = diffins.train(two_seasons(), data=DATA | {"period": ["year", "season"]}, **QUICK)
    with pytest.raises(diffins.InputError, match="none of the run's seasons.*'long', 'short'"):
        run.pay(two_seasons().head(3).assign(season="winter"))


@pytest.mark.parametrize("period", [["year", "month"], "row"])
def test_periods_that_share_an_outcome_are_never_split(period, caplog):
    years = farms(zones=4, years=15).rename(columns={"period": "year"})
    table = years.assign(loss=(1 - years["yield"] / 3000).clip(0)).merge(
        pd.DataFrame({"month": [5, 6, 7]}), how="cross"
    )
    table["row"] = 3 * (table.year - 1991) + table.month
    rows = diffins.train(table, data={"period": period, "features": "heat"}, method="strike").held_out
    assert (rows.fold.to_numpy().reshape(4, 15, 3).std(axis=-1) == 0).all() and rows.fold.nunique() == 5
    assert "repeat one outcome" in caplog.text


def test_years_without_a_loss_are_not_taken_for_one_outcome(caplog):
    table = farms(zones=4, years=45).assign(loss=lambda t: (0.85 - t["yield"] / 3000).clip(0))
    rows = diffins.train(table, data={"features": "rain"}, method="strike").held_out
    assert (rows.fold == (rows.period.astype(int) - 1991) % 5).all() and "repeat" not in caplog.text


def test_statistics_in_one_column_are_not_insured_as_farms(cli, usual):
    table = farms().assign(area=500.0, production=1500.0)
    long = table.melt(["zone", "period", "rain", "heat"], var_name="Data Element", value_name="Value")
    long.replace({"yield": "Yield, grain"}).to_csv("long.csv", index=False)
    words = [
        "train",
        "long.csv",
        "data.crop_yield=Value",
        "data.features=[rain,heat]",
        "method=strike",
        "evaluate.folds=0",
    ]
    advice = 'data.where={Data Element:"Yield, grain"}'
    for more in ([], ["data.unit=Data Element"], ["data.period=[period,Data Element]"]):
        assert advice in cli(*words, *more).stderr
    assert cli(*words, advice, "out=run").returncode == 0
    assert cli(*words[:2], "--config", "run/config.yaml", "out=again").returncode == 0
    pd.testing.assert_frame_equal(diffins.load("again").contracts, usual.contracts)


CHANGES = {
    "tonnes become kilograms": (
        lambda t: t.assign(**{"yield": t["yield"] / np.where(t.period < 2005, 1000, 1)}),
        "'yield'.*'2005'",
    ),
    "one zone turns to inches": (
        lambda t: t.assign(rain=t.rain / np.where((t.zone == "z3") & (t.period > 2015), 25.4, 1)),
        "'rain'.*'2016' in 1 zone: 'z3'",
    ),
    "the last year is in inches": (
        lambda t: t.assign(rain=t.rain / np.where(t.period == 2020, 25.4, 1)),
        "'rain'.*'2020'",
    ),
    "a few years are in °F": (
        lambda t: t.assign(heat=np.where(t.period.between(2000, 2004), 1.8 * t.heat + 32, t.heat)),
        "'heat'.*'2000'",
    ),
    "one zone is in inches": (lambda t: t.assign(rain=t.rain / np.where(t.zone == "z3", 25.4, 1)), "'rain'.*in 'z3'"),
    "a column says so": (lambda t: t.assign(Unit=np.where(t.zone == "z3", "lb/acre", "kg/ha")), "several units"),
}


@pytest.mark.parametrize("case", CHANGES)
def test_a_unit_that_changes_within_a_table_is_noted(usual, case):
    change, pattern = CHANGES[case]
    changed = diffins.train(change(farms()), data=DATA, **QUICK).metrics["notes"]
    assert pd.Series(changed).str.contains(pattern).any() and not any("unit" in x for x in usual.metrics["notes"])


@pytest.mark.parametrize(("column", "code"), [("rain", -1), ("x", -1), ("heat", -99), ("x", 9999)])
def test_a_repeated_impossible_value_is_not_trained_on(column, code):
    table = farms().assign(x=lambda t: (t.rain - 330).clip(0))
    settings = {"data": DATA | {"features": column}, **QUICK}
    coded, gappy = (
        table.assign(**{column: table[column].mask(table.index % 50 == 7, value)}) for value in (code, np.nan)
    )
    with pytest.raises(diffins.InputError, match=rf"row 7.*data.missing=\[{column}:{code}\]"):
        diffins.train(coded, **settings)
    declared = diffins.train(coded, **settings | {"data": settings["data"] | {"missing": f"{column}:{code}"}})
    pd.testing.assert_frame_equal(declared.contracts, diffins.train(gappy, **settings).contracts)


def test_a_real_minus_one_is_kept():
    table = farms().assign(heat=lambda t: (3 * (t.heat - 24.4)).round().clip(-1))
    assert (table.heat == -1).sum() > 1
    assert diffins.train(table, data=DATA, **QUICK).contracts.periods.min() == 30


def test_a_declared_code_is_found_in_float32():
    table = farms()
    table["rain"] = table.rain.mask(table.index == 7, -999.9).astype("float32")
    with pytest.raises(diffins.InputError, match=r"data.missing=\[-999.9\]"):
        diffins.train(table, data=DATA, **QUICK)
    assert diffins.train(table, data=DATA | {"missing": -999.9}, **QUICK).contracts.periods[0] == 29


@pytest.fixture(scope="module")
def run():
    return diffins.train(farms(), data=DATA, method="percentile", evaluate=NO_FOLDS)


@pytest.mark.parametrize(
    ("column", "change", "reason"),
    [
        ("rain", lambda x: -1, "code for a gap"),
        ("rain", lambda x: 9999, "code for a gap"),
        ("heat", lambda x: -99.9, "code for a gap"),
        ("rain", lambda x: x / 25.4, "inches"),
        ("rain", lambda x: x / 1000, "metres"),
        ("rain", lambda x: x * 10, "unit"),
        ("heat", lambda x: 1.8 * x + 32, "°F"),
        ("heat", lambda x: x + 273.15, "kelvin"),
    ],
)
@pytest.mark.parametrize("rows", [1, 12])
def test_pay_leaves_empty_what_cannot_be_what_it_claims(run, column, change, reason, rows):
    season = farms().query("period == 2000").reset_index(drop=True)
    wrong = season.assign(**{column: season[column].mask(season.index < rows, change(season[column]))})
    payouts = run.pay(wrong)
    assert payouts.payout[:rows].isna().all() and payouts.unpaid_because[:rows].str.contains(reason).all()
    np.testing.assert_allclose(payouts.payout[rows:], run.pay(season).payout[rows:])
    assert run.pay(wrong, accept_extremes=True).payout.isna().any() == ("gap" in reason)


@pytest.mark.parametrize("rain", [200, 120, 50, 0])
def test_a_record_drought_is_paid_in_full(run, rain):
    drought = farms().query("period == 2000").assign(rain=rain, heat=32)
    np.testing.assert_allclose(run.pay(drought).payout, run.contracts.cap)


def test_inches_are_caught_where_single_months_can_be_dry():
    table = farms(zones=40).assign(rain=np.random.default_rng(0).gamma(1.5, 60, 1200).round())
    run = diffins.train(table, data=DATA, **QUICK)
    assert run.pay(table).payout.notna().all()
    assert run.pay(table.query("period == 2000").assign(rain=lambda t: t.rain / 25.4)).payout.isna().all()


def test_the_measures_honour_a_mask():
    values = np.random.default_rng(0).random((3, 20))
    seen = values > 0.2
    masked = np.ma.masked_array(np.where(seen, values, 9999.0), ~seen)
    for measure in (
        measures.cvar,
        measures.value_at_risk,
        measures.evar,
        measures.shortfall_probability,
        measures.certainty_equivalent_loss,
    ):
        expected = [measure(row[kept], 0.3) for row, kept in zip(values, seen, strict=True)]
        for arguments in ((masked, 0.3), (list(masked), 0.3), (masked.data, 0.3, 1 + 0 * masked)):
            np.testing.assert_allclose(measure(*arguments), expected)
    np.testing.assert_allclose(measures.premium(masked), measures.premium(values, observed=seen))
    assert (measures.payout(masked, 1, 0).mask == ~seen).all()
    assert diffins.cheapest_indemnity(masked, 0.1) == diffins.cheapest_indemnity(values[seen], 0.1)


def test_ids_keep_their_leading_zeros_and_zones_lost_to_them_are_named(tmp_path):
    table = farms(zones=4).replace({"zone": {"z0": "01001", "z1": "05901", "z2": "17001", "z3": "17003"}})
    table.to_parquet(tmp_path / "parts", partition_cols=["zone"])
    whole = diffins.train(table, data=DATA, **QUICK).contracts
    pd.testing.assert_frame_equal(diffins.train(tmp_path / "parts", data=DATA, **QUICK).contracts, whole)

    weather = table.assign(zone=table.zone.astype(int))[["zone", "period", "rain", "heat"]]
    notes = " ".join(diffins.train(table[["zone", "period", "yield"]], weather, data=DATA, **QUICK).metrics["notes"])
    assert "No contract for 2 zones" in notes and "'01001', '05901'" in notes and "leading zeros" in notes


def test_a_hemisphere_is_not_taken_for_a_status_flag():
    table = tidy_table().assign(lat="31.2 s", lon=60.0)
    with pytest.raises(diffins.InputError, match="'lat' holds '31.2 s'"):
        read(table, **YIELDS, coordinates=["lat", "lon"])
