import numpy as np
import pandas as pd
import pytest
from helpers import DAILY, NO_FOLDS, by_station

import diffins
from diffins._data.loading import load_panel
from diffins._settings import Schema

OUTCOMES, WEATHER = diffins.synthetic_daily(zones=3, periods=8)
SUMMARIES = {"predictor": {"name": "linear", "covers": 0}, "method": "strike", "evaluate": NO_FOLDS}


def read(weather=WEATHER, outcomes=OUTCOMES, **data):
    notes = []
    return load_panel(outcomes, weather, Schema(data=DAILY | data), notes)[0], " ".join(notes)


def feature(panel, name):
    return panel.features.host[:, 0, :, panel.feature_names.index(name)]


def coarse(step):
    start = WEATHER.date.dt.to_period("M").dt.start_time
    if step == "dekad":
        start += pd.to_timedelta(((WEATHER.date.dt.day - 1) // 10).clip(upper=2) * 10, "D")
    return WEATHER.groupby(["zone", start]).agg({"tmax": "mean", "tmin": "mean", "rain": "sum"}).reset_index()


@pytest.mark.parametrize("step", ["day", "dekad", "month"])
def test_daily_ten_daily_and_monthly_rows_give_the_same_months(step):
    panel, _ = read((WEATHER if step == "day" else coarse(step)).sample(frac=1, random_state=0))
    july = WEATHER[WEATHER.date.dt.month == 7].groupby(["zone", WEATHER.date.dt.year])
    assert panel.layout.calendar.step == step
    np.testing.assert_allclose(feature(panel, "rain Jul").ravel(), july.rain.sum(), rtol=1e-6)
    np.testing.assert_allclose(feature(panel, "tmax Jul").ravel(), july.tmax.mean(), rtol=1e-6)


SPELLINGS = {
    "ISO text": (lambda d: {"date": d.dt.strftime("%Y-%m-%d")}, "date"),
    "digits": (lambda d: {"date": d.dt.strftime("%Y%m%d").astype(int)}, "date"),
    "day first": (lambda d: {"date": d.dt.strftime("%d/%m/%Y")}, "date"),
    "three columns": (lambda d: {"y": d.dt.year, "m": d.dt.month_name(), "d": d.dt.day}, ["y", "m", "d"]),
    "day of the year": (lambda d: {"year": d.dt.year, "doy": d.dt.day_of_year}, ["year", "doy"]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_in_any_spelling(spelling, tmp_path):
    columns, date = SPELLINGS[spelling]
    WEATHER.drop(columns="date").assign(**columns(WEATHER.date)).to_csv(tmp_path / "daily.csv", index=False)
    np.testing.assert_array_equal(read(tmp_path / "daily.csv", date=date)[0].series.host, read()[0].series.host)


def test_a_season_may_cross_new_year_and_hold_a_leap_day():
    dates = pd.date_range("2012-01-01", "2020-12-31")
    weather = pd.DataFrame({"date": dates, "rain": 2.0 + dates.day % 3, "heat": dates.year - 2000.0})
    weather = weather.merge(OUTCOMES[["zone"]].drop_duplicates(), how="cross")
    panel, _ = read(weather, season=["11-01", "03-31"], features=["rain", "heat"])
    assert list(feature(panel, "rain Feb")[0]) == [88 if year % 4 == 0 else 84 for year in range(2013, 2021)]
    assert list(feature(panel, "heat Dec")[0]) == list(range(12, 20)) and list(feature(panel, "heat Feb")[0]) == list(
        range(13, 21)
    )
    spans = OUTCOMES.assign(period=OUTCOMES.period.map(lambda year: f"{year - 1}/{year % 100}"))
    np.testing.assert_array_equal(
        read(weather, spans, season=["11-01", "03-31"], features=["rain", "heat"])[0].series.host, panel.series.host
    )


def test_a_zone_takes_the_stations_that_report_by_inverse_square_distance():
    outcomes = OUTCOMES.query("zone == 'synthetic-1'").assign(lat=0.0, lon=0.0)
    stations = pd.DataFrame({"station": ["synthetic-1", "synthetic-2", "synthetic-3"], "lat": 0, "lon": [0.1, -0.2, 5]})
    weather = WEATHER.rename(columns={"zone": "station"})
    silent = (weather.station == "synthetic-1") & weather.date.between("2017", "2020")
    panel, notes = read(weather[~silent], outcomes, stations=stations, weather_zone="station")
    near, further, _ = WEATHER.tmax.to_numpy().reshape(3, 8, -1)
    np.testing.assert_allclose(panel.series.host[0, 0, :4, 0], (0.8 * near + 0.2 * further)[:4], rtol=1e-6)
    np.testing.assert_allclose(panel.series.host[0, 0, 4:7, 0], further[4:7], rtol=1e-6)
    assert panel.layout.stations == {"synthetic-1": {"synthetic-1": 11.1, "synthetic-2": 22.2}} and "square" in notes


def test_a_closed_station_serves_only_where_no_named_one_reports():
    outcomes = OUTCOMES.query("zone == 'synthetic-1'").assign(lat=0.0, lon=0.0)
    stations = pd.DataFrame({"station": ["synthetic-1", "synthetic-2"], "lat": 0, "lon": [0.1, -0.2]})
    weather = WEATHER.rename(columns={"zone": "station"})
    is_open = np.where(weather.station == "synthetic-1", weather.date < "2017", weather.date > "2015")
    panel, notes = read(weather[is_open], outcomes, stations=stations, weather_zone="station")
    closed, successor, _ = WEATHER.tmax.to_numpy().reshape(3, 8, -1)
    np.testing.assert_allclose(panel.series.host[0, 0, :, 0], [*closed[:2], *successor[2:]], rtol=1e-6)
    assert panel.layout.stations == {"synthetic-1": {"synthetic-2": 22.2}} and "no longer report" in notes


def test_a_missing_day_of_rain_is_not_dry_and_a_gappy_or_unfinished_season_is_named():
    weather = WEATHER.assign(rain=WEATHER.rain.mask(WEATHER.date.dt.year == 2013, 0.0))
    first = weather.zone == "synthetic-1"
    lost = first & (weather.date.eq("2013-07-10") | weather.date.between("2015-06-01", "2015-06-25"))
    panel, notes = read(weather[~lost & (weather.date < "2020-09-28")])
    rain, dry_run = (panel.series.host[0, 0, 0, panel.layout.variables.index(name)] for name in ("rain", "dry run"))
    assert (rain[100], dry_run[99], dry_run[100]) == (1, 100, 0)
    assert panel.periods[-1] == "2019" and list(np.flatnonzero(~panel.observed.host)) == [2]
    assert "period '2015'), as too much of 'rain' is missing" in notes and "unfinished. Periods: '2020'" in notes


@pytest.mark.parametrize(
    ("column", "unit", "convert"),
    [("tmax", "F", lambda x: 1.8 * x + 32), ("tmin", "K", lambda x: x + 273.15), ("rain", "in", lambda x: x / 25.4)],
)
def test_units_are_declared_or_checked(column, unit, convert):
    weather = WEATHER.assign(**{column: convert(WEATHER[column])})
    with pytest.raises(diffins.InputError, match=f"data.units={{{column}:{unit}}}"):
        read(weather)
    np.testing.assert_allclose(read(weather, units={column: unit})[0].series.host, read()[0].series.host, atol=1e-4)


@pytest.mark.parametrize(
    ("weather", "data", "message"),
    [
        (pd.concat([WEATHER, WEATHER[5:6]], ignore_index=True), {}, "row 4392.*same day on row 5"),
        (WEATHER[::40], {}, "40 days apart"),
        (coarse("month"), {"season": ["04-15", "09-30"]}, "cuts through"),
        (WEATHER, {"season": ["11-01", "12-31"]}, "no row lies in the season"),
        (WEATHER, {"season": ["31-04", "09-30"]}, "month and day"),
        (WEATHER.assign(rain=WEATHER.rain.mask(WEATHER.index == 9, -1)), {}, r"row 9.*missing=\[rain:-1\]"),
        (WEATHER.assign(date=WEATHER.date.astype(str).mask(WEATHER.index == 9, "2013-02-30")), {}, "row 9.*not a date"),
        (WEATHER.assign(zone="x" + WEATHER.zone), {}, "data.stations"),
        (WEATHER, {"units": {"rain": "buckets"}}, "no unit for 'rain'"),
        (None, {}, "second table"),
    ],
)
def test_what_cannot_be_read_is_refused(weather, data, message):
    with pytest.raises(diffins.InputError, match=message):
        read(weather, **data)


def test_monthly_rows_beside_yearly_outcomes_are_read_without_being_named():
    weather = (
        coarse("month")
        .assign(date=lambda rows: rows.date.dt.strftime("%Y-%m"))
        .query("date.str[-1] in ['6', '7', '8']")
    )
    run = diffins.train(OUTCOMES, weather, data={"features": ["rain", "tmax"], "weather_period": "date"}, **SUMMARIES)
    assert [feature["name"] for feature in run.terms()["features"]] == [
        f"{name} {month}" for name in ("rain", "tmax") for month in ("Jun", "Jul", "Aug")
    ]


def test_pay_repeats_training_and_leaves_bad_seasons_unpaid(cli, caplog):
    weather, data = by_station(OUTCOMES, WEATHER)
    data["stations"].to_csv("my stations, all.csv", index=False)
    OUTCOMES.to_csv("outcomes.csv", index=False)
    weather.to_parquet("daily.parquet")
    words = [
        "data.date=date",
        "data.season=[04-01,09-30]",
        "data.weather_zone=station",
        "data.stations=my stations, all.csv",
    ]
    words += ["data.features=[tmax,tmin,rain]", "data.coordinates=[lat,lon]", "predictor.covers=0", "method=strike"]
    assert cli("train", "outcomes.csv", "daily.parquet", *words, "out=run").returncode == 0
    run = diffins.load("run")
    with np.load("run/index.npz") as index:
        np.testing.assert_allclose(run.pay(weather).predicted_loss, index["predicted"].ravel(), atol=1e-6)
    assert pd.read_csv("run/stations.csv").groupby("zone").weight.sum().to_numpy() == pytest.approx(1)

    last = weather[weather.date > "2020"]
    faults = {
        "unfinished": last[last.date < "2020-09-29"],
        "too much of 'tmin'": last.assign(tmin=last.tmin.mask(last.date.dt.month == 6)),
        "inches": last.assign(rain=last.rain / 25.4),
    }
    for reason, rows in faults.items():
        payouts = run.pay(rows)
        assert payouts.payout.isna().all() and payouts.unpaid_because.str.contains(reason).all()
    np.testing.assert_allclose(
        run.pay(faults["inches"], data={"units": {"rain": "in"}}).predicted_loss, run.pay(last).predicted_loss
    )
    coded, gappy = (last.assign(rain=last.rain.mask(last.date == "2020-07-04", value)) for value in (-9999, np.nan))
    pd.testing.assert_frame_equal(run.pay(coded), run.pay(gappy))
    assert "cannot be -9999" in caplog.text
    with pytest.raises(diffins.InputError, match="monthly, but the run's terms are on rows of 'tmax' that are daily"):
        run.pay(last[last.date.dt.day == 1])
