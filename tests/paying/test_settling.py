"""What `pay` settles on: doubtful readings, stations that stand in or have closed, and unfinished seasons."""

import shutil

import numpy as np
import pandas as pd
import pytest
from dated_crops import on_stations
from helpers import DAILY, NO_FOLDS, TESTS, by_station, daily_tables

import diffins
from diffins import covers

OUTCOMES, BY_ZONE = daily_tables()
WEATHER, STATIONS = by_station(OUTCOMES, BY_ZONE)
SEASON = WEATHER[WEATHER.date > "2020"]
ZONE, MAIN = "synthetic-05", "005"
QUICK = {"predictor": {"name": "linear", "covers": 0}, "method": "two_stage", "evaluate": NO_FOLDS}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("stations") / "run"
    return diffins.train(OUTCOMES, WEATHER, data=DAILY | STATIONS, predictor="covers", evaluate=NO_FOLDS, out=out)


def with_reading(weather, column, value, date="2020-07-20"):
    return weather.assign(
        **{column: weather[column].mask((weather.iloc[:, 0] == MAIN) & (weather.date == date), value)}
    )


def test_a_doubtful_reading_holds_the_payouts_that_it_changes_and_no_others(run):
    season = SEASON.assign(tmax=SEASON.tmax + 1.5)
    slip, gap = (with_reading(season, "tmax", value) for value in (55.0, np.nan))
    held, accepted, without = run.pay(slip), run.pay(slip, accept_extremes=True), run.pay(gap)
    is_changed = (accepted.payout - without.payout).abs() > 1e-3 * run.contracts.cap
    assert is_changed[held.zone == ZONE].all() and not is_changed.all()
    assert held.payout.isna().equals(is_changed) and accepted.payout.notna().all()
    assert held.unpaid_because[is_changed].str.contains(f"'tmax' of 55 °C at '{MAIN}' on 2020-07-20").all()


def test_a_reading_that_neighbours_share_is_paid_on(run):
    heat_wave = SEASON.assign(tmax=SEASON.tmax + 16 * (SEASON.date == "2020-07-20"))
    assert run.pay(heat_wave).payout.notna().all() and run.pay(WEATHER).payout.notna().all()


def test_a_zone_without_neighbours_is_judged_by_its_climate(covers_run):
    season = BY_ZONE[(BY_ZONE.date > "2020") & (BY_ZONE.zone == ZONE)]
    slip = season.assign(tmax=season.tmax.mask(season.date == "2020-07-20", 59.0))
    assert "59 °C" in covers_run.pay(slip).unpaid_because[0]


def test_training_names_a_doubtful_reading(run):
    slipped = diffins.train(
        OUTCOMES, with_reading(WEATHER, "tmin", -17.8, "1999-07-15"), data=DAILY | STATIONS, **QUICK
    )
    assert f"'tmin' of -17.8 °C at '{MAIN}' on 1999-07-15" in " ".join(slipped.metrics["notes"])
    assert "1999-07-15" not in " ".join(run.metrics["notes"])


def test_pay_says_which_stations_stood_in(run, caplog):
    _, second, third = pd.read_csv(run.folder / "stations.csv", dtype=str).query("zone == @ZONE").station[:3]
    lost = ((SEASON.station == MAIN) & (SEASON.date.dt.month == 7)) | (
        (SEASON.station == second) & (SEASON.date == "2020-07-04")
    )
    text = run.pay(SEASON[~lost]).set_index("zone").stood_in[ZONE]
    assert pd.Series(text).str.fullmatch(
        rf"tmax, tmin, rain: {MAIN} lacks 31 days, {second} \(.* km\) stood in for 30, {third} \(.* km\) stood in for 1"
    )[0]
    assert "nearest station lacks over 10% of the season" in caplog.text and (run.pay(SEASON).stood_in == "").all()
    assert list(run.pay(SEASON, explain=False)) == ["zone", "period", "predicted_loss", "payout"]


def test_pay_gives_each_covers_value_and_share(covers_run, cli):
    season = BY_ZONE[BY_ZONE.date > "2020"].assign(tmax=lambda rows: rows.tmax + 2, rain=lambda rows: 0.6 * rows.rain)
    row, sheet = covers_run.pay(season).set_index("zone").loc[ZONE], covers_run.terms(out="terms", zones=[ZONE])
    (zone,), names = sheet["zones"], [feature["name"] for feature in sheet["features"]]
    heat = zone["covers"][names.index("heat")]
    expected = covers.degree_days_above(
        season.tmax[season.zone == ZONE], heat["threshold"], *np.subtract(heat["steps"], 1)
    )
    values, shares = row.filter(regex="^cover_.*(?<!share)$"), row.filter(regex="_share$").to_numpy(float)
    assert values.iloc[names.index("heat")] == pytest.approx(expected) and row.payout > 0
    adds = values.to_numpy(float) * zone["weights"]
    np.testing.assert_allclose(shares, adds / adds.sum(), atol=1e-9)
    season.to_csv("season.csv", index=False)
    assert [cli("pay", covers_run.folder, "season.csv", "out=paid.csv").returncode for _ in range(2)] == [0, 0]


def test_a_run_of_format_2_explains_only_when_asked(tmp_path):
    frozen = TESTS / "format_2"
    run = diffins.load(shutil.copytree(frozen / "covers_stations", tmp_path / "run"))
    plain, explained = (run.pay(frozen / "daily.csv", explain=explain) for explain in (None, True))
    assert "stood_in" in explained and "stood_in" not in plain and explained.payout.equals(plain.payout)


def test_a_contract_takes_no_variable_from_a_station_that_has_stopped_reporting_it(tmp_path):
    stopped = WEATHER.assign(tmax=WEATHER.tmax.mask((WEATHER.station == MAIN) & (WEATHER.date > "2002")))
    stopped = stopped[(stopped.station != "007") | (stopped.date < "2010")]
    run = diffins.train(OUTCOMES, stopped, data=DAILY | STATIONS, out=tmp_path / "run", **QUICK)
    zones = {zone["zone"]: zone["stations"] for zone in run.terms()["zones"]}
    assert (
        zones[ZONE][0]["station"] == MAIN and zones[ZONE][0]["shares"]["tmax"] == 0 < zones[ZONE][0]["shares"]["rain"]
    )
    assert "007" not in {each["station"] for own in zones.values() for each in own}
    # The contract was priced on the very stations that it will be settled on.
    with np.load(run.folder / "index.npz") as index:
        paid_on = run.pay(WEATHER, accept_extremes=True).predicted_loss
        np.testing.assert_allclose(paid_on, index["predicted"].ravel(), atol=1e-6)


def test_unfinished_is_judged_for_each_zone_and_variable(caplog):
    run = diffins.train(OUTCOMES, BY_ZONE, data=DAILY, **QUICK)
    season = BY_ZONE[BY_ZONE.date > "2020"]
    is_late = (season.zone == ZONE) & (season.date > "2020-09-20")
    for rows in (season[~is_late], season.assign(rain=season.rain.mask(is_late))):
        payouts = run.pay(rows)
        assert list(payouts.zone[payouts.unpaid_because == "the season is unfinished"]) == [ZONE]
        assert run.pay(rows, accept_unfinished=True, accept_extremes=True).payout.notna().all()
    assert "accept_unfinished=true" in caplog.text
    last_day_lacks = season.assign(rain=season.rain.mask(season.date == "2020-09-30"))
    assert run.pay(last_day_lacks, accept_gaps=True, accept_extremes=True).payout.notna().all()


def test_a_year_of_365_days_is_finished_without_a_leap_years_last_day():
    weather = BY_ZONE.assign(date=BY_ZONE.date + pd.Timedelta(days=92))
    weather = weather[weather.date.dt.day_of_year <= 365]
    run = diffins.train(OUTCOMES, weather, data=DAILY | {"season": ["07-02", "12-31"]}, **QUICK)
    assert run.metrics["periods"] == 60
    assert run.pay(weather[weather.date > "2020"], accept_gaps=True).payout.notna().all()
    assert run.pay(weather[weather.date.between("2019", "2019-12-30")], accept_gaps=True).payout.isna().all()


def test_a_unit_is_judged_for_a_whole_column():
    weather = BY_ZONE.assign(rain=BY_ZONE.rain + 4)  # no month on record is near dry
    run, season = diffins.train(OUTCOMES, weather, data=DAILY, **QUICK), weather[weather.date > "2020"]
    for is_dry in (season.zone == ZONE, (season.zone == ZONE) & (season.date.dt.month == 7)):
        assert run.pay(season.assign(rain=season.rain.mask(is_dry, season.rain / 25.4))).payout.notna().all()
    few = season[season.zone.isin([ZONE, "synthetic-01"])]
    assert run.pay(few.assign(rain=few.rain / 25.4)).unpaid_because.str.contains("inches").all()
    with pytest.raises(diffins.InputError, match="another unit"):
        run.pay(season.assign(rain=season.rain / 25.4))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_few_seasons_of_checked_weather_are_held_and_simulated_seasons_pay_as_the_record(data_folder, tmp_path):
    table = pd.read_parquet(data_folder / "dated/corn_belt.parquet").query("county.str[:2] == '17'")
    columns = {"zone": "county", "period": "year", "crop_yield": "yield", "coordinates": ["lat", "lon"]}
    inputs = on_stations(data_folder, ["04-01", "09-30"], columns | {"exposure": "acres"})
    run = diffins.train(table, **inputs, predictor="covers", evaluate=NO_FOLDS, out=tmp_path / "run")
    assert run.pay(inputs["weather"]).payout.isna().mean() < 0.01
    with np.load(run.folder / "index.npz") as seasons:
        simulated = seasons["simulated_chance"] @ seasons["simulated_payouts"]
    assert simulated == pytest.approx(run.metrics["train"]["mean_payout"], rel=0.1)
