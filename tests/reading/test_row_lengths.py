"""Weather rows of any length, and several tables in one run."""

import numpy as np
import pandas as pd
import pytest
import reading
from hypothesis import given
from hypothesis import strategies as st

import diffins
from diffins._reading.dated.records import read_records
from diffins._reading.table.request import Places
from diffins._settings import Data

DAYS = pd.date_range("2011-01-01", "2013-12-31")
RANDOM = np.random.default_rng(0)
DAILY = pd.concat(
    pd.DataFrame(
        {"zone": zone, "date": DAYS, "rain": RANDOM.integers(0, 9, len(DAYS)) + 0.5, "ndvi": RANDOM.random(len(DAYS))}
    )
    for zone in ("Alder", "Birch")
).reset_index(drop=True)


def read(weather, stations=(), trained=None, **data):
    notes = []
    data = Data(**{"date": "date", "season": ["01-01", "12-31"], "features": ["rain", "ndvi"]} | data)
    records = read_records(weather, Places(["Alder", "Birch"]), stations, data, notes, trained)
    return records, " ".join(notes)


def by_day(records, name, places=("Alder", "Birch")):
    """In the order of `DAILY`."""
    values = records.values[records.layout.measured.index(name), [records.places.index(each) for each in places]]
    return values[:, records.layout.calendar.days(records.seasons) > 0][:, : len(DAYS)].ravel()


def composite_start(dates, days):
    return dates - pd.to_timedelta((dates.dt.day_of_year - 1) % days, "D")


def part_start(dates, days, most):
    return dates - pd.to_timedelta(dates.dt.day - 1 - days * ((dates.dt.day - 1) // days).clip(upper=most - 1), "D")


def year_pentad_start(dates):
    late = (dates.dt.is_leap_year & (dates.dt.day_of_year > 60)) * 1
    number = (dates.dt.day_of_year - 1 - late) // 5
    return dates.groupby([dates.dt.year, number]).transform("min")


STARTS = {
    "8 days": lambda dates: composite_start(dates, 8),
    "16 days": lambda dates: composite_start(dates, 16),
    "7 days": lambda dates: dates - pd.to_timedelta((dates - DAYS[0]).dt.days % 7, "D"),
    "pentad": lambda dates: part_start(dates, 5, 6),
    "5 days": year_pentad_start,
    "half month": lambda dates: part_start(dates, 15, 2),
    "dekad": lambda dates: part_start(dates, 10, 3),
    "month": lambda dates: part_start(dates, 31, 1),
}


def coarse(step):
    """The rows, and the mean over its row that each day should get."""
    groups = DAILY.assign(start=STARTS[step](DAILY.date)).groupby(["zone", "start"])
    rows = groups.agg(rain=("rain", "sum"), ndvi=("ndvi", "mean"), last=("date", "max")).reset_index()
    return rows.rename(columns={"start": "date"}), groups[["rain", "ndvi"]].transform("mean")


@pytest.mark.parametrize("step", STARTS)
def test_each_value_stands_for_its_own_days_beside_a_daily_table(step):
    rows, expected = coarse(step)
    heat = DAILY[["zone", "date"]].assign(heat=DAILY.ndvi * 30)
    records, notes = read([heat, rows.sample(frac=1, random_state=0)], features=["rain", "heat", "ndvi"])
    assert records.layout.measured == ["rain", "heat", "ndvi"] and not records.layout.has_dry_run
    assert records.layout.row_steps == {"rain": step, "ndvi": step} and step in notes
    kept = (DAILY.date < "2013-12-01").to_numpy()  # nothing says that the very last row is cut short
    for name, values in expected.items():
        np.testing.assert_allclose(by_day(records, name)[kept], values[kept])
    np.testing.assert_array_equal(by_day(records, "heat"), heat.heat)


@given(st.integers(2, 9), st.sets(st.integers(1, 60), max_size=12))
def test_a_missing_row_leaves_its_days_empty_and_no_rain_is_lost(days, missing):
    rows = pd.DataFrame({"zone": "Alder", "date": DAYS[: 62 * days : days], "rain": 3.0 * days + 0.1, "ndvi": 0.5})
    rain = read(rows.drop(list(missing)), season=["01-01", "12-31"])[0].values[0].ravel()
    assert np.nansum(rain) == pytest.approx((62 - len(missing)) * (3 * days + 0.1))
    assert np.sum(~np.isnan(rain)) == (62 - len(missing)) * days


def test_a_heading_may_say_that_weeks_are_dated_by_their_last_day():
    rows, expected = coarse("7 days")
    rows = rows[rows["last"] < "2013-12-25"].drop(columns="date").rename(columns={"last": "week_ending"})
    records, notes = read(rows, date="week_ending")
    np.testing.assert_allclose(by_day(records, "rain")[:1000], expected.rain[:1000])
    assert "7 days up to its date" in notes


HOURS = pd.DataFrame({"zone": "Alder", "date": pd.date_range("2012-06-01", periods=24 * 30, freq="h")})
HOURS = HOURS.assign(temp=RANDOM.uniform(10, 30, len(HOURS)), rain=RANDOM.choice([0, 0, 0, 0.4, 1.1], len(HOURS)))
JUNE = {"season": ["06-01", "06-30"], "features": ["tmax", "tmin", "temp", "rain"]}
CLOCKS = {
    "a time": (lambda t: {"date": t.dt.strftime("%Y-%m-%dT%H:%M")}, "date"),
    "four columns": (
        lambda t: {"y": t.dt.year, "m": t.dt.month, "d": t.dt.day, "HR": t.dt.hour},
        ["y", "m", "d", "HR"],
    ),
    "hours from 1": (lambda t: {"date": t.dt.date, "hour": t.dt.hour + 1}, ["date", "hour"]),
    "a column of clock times": (lambda t: {"date": t.dt.date, "Hora": t.dt.strftime("%H%M UTC")}, ["date", "Hora"]),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_hours_make_days_and_a_day_that_lacks_one_is_missing(clock, tmp_path):
    columns, date = CLOCKS[clock]
    HOURS.drop(columns="date").assign(**columns(HOURS.date)).drop(100).to_csv(tmp_path / "hours.csv", index=False)
    records, notes = read(tmp_path / "hours.csv", date=date, **JUNE)
    days = HOURS.groupby(HOURS.date.dt.day)
    expected = np.array([days.temp.max(), days.temp.min(), days.temp.mean(), days.rain.sum()])
    expected[:, 4] = np.nan
    np.testing.assert_allclose(records.values[:, 0, 0], expected)
    assert "24 rows a day" in notes and "1 day" in notes


def test_files_for_each_variable_are_joined_whatever_their_ids_and_steps(tmp_path):
    for zone, own in DAILY.groupby("zone"):
        own[["date", "rain"]].to_csv(tmp_path / f"rain_{zone[0]}01.csv", index=False)
    rows, expected = coarse("8 days")
    rows[["zone", "date", "ndvi"]].rename(columns={"date": "time"}).to_parquet(tmp_path / "modis.parquet")
    DAILY[["zone", "date"]].assign(wind=1.0).to_csv(tmp_path / "wind.csv", index=False)
    records, notes = read(tmp_path, ["A01", "B01"], weather_zone="station")
    assert records.layout.by_zone == ["ndvi"] and records.stations == ["A01", "B01"] and "wind.csv" in notes
    np.testing.assert_array_equal(by_day(records, "rain", ["A01", "B01"]), DAILY.rain)
    np.testing.assert_allclose(by_day(records, "ndvi")[:1000], expected.ndvi[:1000])


def test_a_files_name_tells_its_variable_where_its_cells_have_none(tmp_path):
    for name in ("rain", "ndvi"):
        DAILY[["zone", "date"]].assign(value=DAILY[name]).to_csv(tmp_path / f"{name}.csv", index=False)
    np.testing.assert_allclose(read(tmp_path)[0].values, read(DAILY)[0].values)


WEEKS = coarse("7 days")[0]
RUNNING = HOURS.assign(rain=HOURS.groupby(HOURS.date.dt.day).rain.cumsum())


@pytest.mark.parametrize(
    ("weather", "data", "message"),
    [
        (pd.concat([WEEKS, WEEKS[9:10]], ignore_index=True), {}, f"row {len(WEEKS)}.*same 7 days on row 9"),
        (pd.concat([HOURS, HOURS[9:10]], ignore_index=True), JUNE, "same time on row 9.*daylight saving"),
        (DAILY.sample(frac=0.1, random_state=1).query("date.dt.day % 2 == 1"), {}, "no regular step"),
        (HOURS[::5], JUNE, "300 minutes apart"),
        (RUNNING, JUNE, "running total"),
        (DAILY.assign(temp=20.0), {"features": ["tmax", "rain"]}, "no column 'tmax'"),
        ([DAILY[["zone", "date", "rain"]], WEEKS], {}, "no column 'ndvi', which DataFrame 2 has"),
        (
            [DAILY[["zone", "date", "rain"]], WEEKS[["zone", "date", "ndvi"]]],
            {"features": ["rain", "ndvi", "evi"]},
            "'evi'",
        ),
    ],
)
def test_what_cannot_be_read_is_refused(weather, data, message):
    with pytest.raises(diffins.InputError, match=message):
        read(weather, **data)


def test_paying_needs_rows_as_long_as_those_trained_on():
    trained = read(coarse("16 days")[0])[0].layout
    with pytest.raises(diffins.InputError, match="8 days long, but .* 'rain' that are 16 days long"):
        read(coarse("8 days")[0], trained=trained)
    one = read(coarse("16 days")[0].loc[lambda rows: rows.date == "2013-01-17"], trained=trained)[0]
    assert np.flatnonzero(~np.isnan(one.values[1, 0, 0])).tolist() == list(range(16, 32))


@pytest.mark.parametrize(("season", "year"), [(["06-01", "09-30"], 2011), (["02-01", "05-31"], 2012)])
def test_a_crop_year_has_the_season_that_lies_in_it(season, year):
    outcomes = pd.DataFrame({"zone": "Alder", "period": ["2011-12", "2012-13"], "loss": [0.1, 0.2]})
    found, notes = reading.read(outcomes, DAILY, date="date", season=season, features="rain")
    own = DAILY[(DAILY.zone == "Alder") & DAILY.date.between(*(f"{year}-{day}" for day in season))]
    assert found.filter(like="rain").iloc[0].sum() == own.rain.sum() and f"weather of {year}" in notes


def test_a_day_that_is_stamped_late_is_never_moved_in_silence():
    local = DAILY.date.dt.tz_localize("Asia/Kolkata")
    records, notes = read(DAILY.assign(date=local))
    np.testing.assert_array_equal(records.values, read(DAILY)[0].values)
    assert "midnight" not in notes
    in_utc = DAILY.assign(date=local.dt.tz_convert("UTC"))
    for weather in (in_utc, in_utc.astype({"date": str})):
        with pytest.raises(diffins.InputError, match="Write the local date"):
            read(weather)
    assert "next day's midnight" in read(in_utc, trained=records.layout)[1]
    assert "next day's midnight" in read(DAILY.assign(date=DAILY.date + pd.Timedelta(hours=17)))[1]
