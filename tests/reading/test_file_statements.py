"""What a file says of its own values and times: flags, traces, totals of several days, valid ranges and clocks."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reading import read

import diffins

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

YEARS = range(2001, 2009)
OUTCOMES = pd.DataFrame(
    [(z, y, 0.1, 40.0, -90.0) for z in "ab" for y in YEARS], columns=["zone", "period", "loss", "lat", "lon"]
)
SUMMER = {"date": "date", "season": ["06-01", "08-31"]}
DAY = "zone == 'a' and date.dt.year == 2003 and date.dt.day_of_year == 190"


def daily(whole_years=False):
    dates, random = pd.date_range("2001-01-01", "2008-12-31"), np.random.default_rng(0)
    dates = dates if whole_years else dates[dates.month.isin([5, 6, 7, 8, 9])]
    table = pd.MultiIndex.from_product([list("ab"), dates], names=["zone", "date"]).to_frame(index=False)
    rain = random.exponential(6, len(table)) * (random.random(len(table)) < 0.3)
    return table.assign(rain=rain.round(1), tmax=random.normal(29, 2, len(table)).round(1))


def of_month(table, month=7, column="rain"):
    own = table[table.date.dt.month == month]
    return own.groupby(["zone", own.date.dt.year])[column].sum().to_numpy()


def read_rain(weather, name="rain", **data):
    found, notes = read(OUTCOMES, weather, **SUMMER | {"features": name} | data)
    return found[f"{name} Jul"].to_numpy(), notes


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [("rain_ATTRIBUTES", ",,7,0700", ",G,7,0700"), ("rain_ATTRIBUTES", "G", "I"), ("rain_QFLAG", "", "X")],
)
def test_a_value_that_failed_its_check_is_a_gap(column, good, bad):
    weather = daily()
    is_bad = weather.eval(DAY)
    flagged = weather.assign(rain=weather.rain.mask(is_bad, 228.6), **{column: np.where(is_bad, bad, good)})
    found, notes = read_rain(flagged)
    np.testing.assert_array_equal(found, read_rain(weather.assign(rain=weather.rain.mask(is_bad)))[0])
    assert f"flags 'rain' with {bad!r} on 1 row (first: row {is_bad.argmax()})" in notes


def test_flags_follow_their_variable_through_a_long_table_and_a_folder(tmp_path):
    weather = daily()
    long = weather.melt(["zone", "date"], var_name="ELEMENT", value_name="DATA_VALUE")
    long["Q_FLAG"] = np.where(long.eval(f"{DAY} and ELEMENT == 'tmax'"), "O", "")
    long.query("zone == 'a'").to_csv(tmp_path / "a.csv", index=False)
    long.query("zone == 'b'").drop(columns="Q_FLAG").to_csv(tmp_path / "b.csv", index=False)
    found, notes = read(OUTCOMES, tmp_path, **SUMMER, features=["rain", "tmax"])
    gappy = weather.assign(tmax=weather.tmax.mask(weather.eval(DAY)))
    pd.testing.assert_frame_equal(found, read(OUTCOMES, gappy, **SUMMER, features=["rain", "tmax"])[0])
    assert "flags 'tmax' with 'O'" in notes and "flags 'rain'" not in notes


def test_an_unknown_flag_gets_a_note_unless_it_is_of_an_unused_column():
    weather = daily().assign(**{"rain flag": lambda t: np.where(t.eval(DAY), "?", ""), "tmax flag": "E"})
    found, notes = read_rain(weather)
    np.testing.assert_allclose(found, of_month(weather), rtol=1e-6)
    assert "flags 'rain' with '?' on 1 row" in notes and "does not know" in notes and "tmax flag" not in notes
    assert "flags 'loss'" in read(OUTCOMES.assign(x=1.0, OBS_FLAG="e"), features="x")[1]


@pytest.mark.parametrize("style", ["period", "ghcn"])
def test_rain_of_several_days_counts_once_even_if_it_is_read_after_the_season(style):
    weather = daily().assign(days=1)
    for end in ("2003-07-09", "2003-09-01"):
        weather.loc[weather.date.between(pd.Timestamp(end) - pd.Timedelta(days=2), end), "rain"] = 10.0
    gauge = weather.copy()
    for end in ("2003-07-09", "2003-09-01"):
        gauge.loc[gauge.date.between(pd.Timestamp(end) - pd.Timedelta(days=2), end), "rain"] = np.nan
        gauge.loc[gauge.date == end, ["rain", "days"]] = 30.0, 3
    if style == "ghcn":
        several = gauge.days > 1
        gauge = gauge.assign(
            MDPR=gauge.rain.where(several), DAPR=gauge.days.where(several), rain=gauge.rain.mask(several)
        )
    else:
        gauge = gauge.rename(columns={"days": "Period over which rainfall was measured (days)"})
    found, notes = read(OUTCOMES, gauge, **SUMMER, features="rain")
    np.testing.assert_allclose(found[["rain Jul", "rain Aug"]].T, [of_month(weather), of_month(weather, 8)], rtol=1e-6)
    assert "4 rows is the total of several days" in notes


def test_a_trace_is_a_dry_day(tmp_path):
    weather = daily()[["zone", "date", "rain"]]
    is_trace = (weather.rain == 0) & (weather.index % 5 == 0)
    coded = weather.assign(rain=weather.rain.mask(is_trace, -1))
    with pytest.raises(diffins.InputError, match=r"data.trace=\[rain:-1\]"):
        read_rain(coded)
    (tmp_path / "said.txt").write_text("rain = daily rain (-1 for <0.05 mm)\n\n" + coded.to_csv(index=False))
    worded = weather.assign(rain=weather.rain.astype(str).mask(is_trace, "T"))
    ways = [(coded, {"trace": "rain:-1"}), (tmp_path / "said.txt", {}), (worded, {})]
    for table, data in [*ways, (tmp_path / "said.txt", {"missing": "rain:-1"})]:
        np.testing.assert_allclose(read_rain(table, **data)[0], of_month(weather), rtol=1e-6)


def test_tenths_are_asked_about_and_never_called_kelvin():
    weather = daily()
    tenths = weather.assign(rain=(weather.rain * 5).round(), tmax=(weather.tmax * 10).round())
    with pytest.raises(diffins.InputError, match="tmax:0.1C") as refusal:
        read(OUTCOMES, tenths, **SUMMER, features=["tmax", "rain"])
    assert "tmax:K" not in str(refusal.value)
    with pytest.raises(diffins.InputError, match="rain:0.1mm"):
        read(OUTCOMES, tenths, **SUMMER, features=["tmax", "rain"], units={"tmax": "0.1C"})
    with pytest.raises(diffins.InputError, match="is in cm, by the file's own words"):
        read_rain(weather.rename(columns={"rain": "rain (cm)"}), "rain (cm)")


def test_a_code_does_not_hide_inches():
    weather = daily()
    coded = weather.assign(rain=(weather.rain / 25.4).round(2).mask(weather.index % 40 == 0, 99.99))
    with pytest.raises(diffins.InputError, match=r"rain:in.*data.missing=\[rain:99.99\]"):
        read_rain(coded)


def test_repeated_rows_are_not_said_to_be_summed():
    with pytest.raises(diffins.InputError, match="keep only the right one") as refusal:
        read_rain(pd.concat([daily(), daily()], ignore_index=True))
    assert "sum" not in str(refusal.value)


@pytest.mark.parametrize("text", ["%d/%m/%Y", "%m/%d/%Y"])
def test_a_day_and_month_that_a_spreadsheet_swapped_are_swapped_back(text, tmp_path):
    weather = daily(whole_years=True)
    cells = [d.replace(month=d.day, day=d.month) if d.day <= 12 else d.strftime(text) for d in weather.date]
    weather.assign(date=cells).to_excel(tmp_path / "opened.xlsx", index=False)
    found, notes = read_rain(tmp_path / "opened.xlsx")
    np.testing.assert_allclose(found, of_month(weather), rtol=1e-6)
    assert "swapped back" in notes
    with pytest.raises(diffins.InputError, match="may have swapped day and month"):
        read_rain(weather.assign(date=cells).sample(frac=1, random_state=0))
    in_order = [d if d.day <= 12 else d.strftime(text) for d in weather.date]
    np.testing.assert_allclose(read_rain(weather.assign(date=in_order))[0], of_month(weather), rtol=1e-6)


def test_dekads_are_read_by_their_number_and_weeks_are_refused():
    weather = daily(whole_years=True)
    date = weather.date.dt
    weather = weather.assign(year=date.year, month=date.month, dekad=((date.day - 1) // 10).clip(upper=2) + 1)
    by_month = weather.groupby(["zone", "year", "month", "dekad"]).rain.sum().reset_index()
    by_year = by_month.assign(dekad=3 * by_month.month + by_month.dekad - 3)
    for table, columns in ((by_month, ["year", "month", "dekad"]), (by_year, ["year", "dekad"])):
        np.testing.assert_allclose(read_rain(table, date=columns)[0], of_month(weather), rtol=1e-6)
    for name in ("week", "step"):
        with pytest.raises(diffins.InputError, match=f"'{name}' runs to 36"):
            read_rain(by_year.rename(columns={"dekad": name}), date=["year", name])


def gridded(values, times, **attributes):
    cells = np.tile(np.asarray(values, np.float32)[:, None, None], (1, 2, 2))
    return xr.Dataset(
        {"x": (("date", "lat", "lon"), cells, attributes)}, {"date": times, "lat": [40.0, 41], "lon": [-90.0, -89]}
    )


def read_grid(dataset, folder, name, encoding=None, **data):
    dataset.rename(x=name).to_netcdf(folder / "grid.nc", encoding={name: encoding or {}})
    box = [[[-90.5, 39.5], [-88.5, 39.5], [-88.5, 41.5], [-90.5, 41.5], [-90.5, 39.5]]]
    shapes = [{"id": "a", "geometry": {"type": "Polygon", "coordinates": box}}, {"id": "b", "geometry": None}]
    (folder / "zones.geojson").write_text(json.dumps({"features": shapes}))
    return read(
        OUTCOMES, folder / "grid.nc", **SUMMER | {"features": name, "polygons": folder / "zones.geojson"} | data
    )


PACKED = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -32768}


@pytest.mark.parametrize(
    ("code", "attributes", "encoding"),
    [
        (99.9, {}, None),
        (55.0, {"valid_range": [-50.0, 50.0]}, None),
        (55.0, {"valid_max": np.int16(500)}, PACKED),
        (-20.0, {"valid_min": 0.0}, PACKED),
        (5.0, {"flag_values": np.int16([50]), "flag_meanings": "sea"}, PACKED),
    ],
)
def test_a_grids_codes_are_left_out_before_its_cells_are_averaged(code, attributes, encoding, tmp_path):
    weather = daily().query("zone == 'a'")
    dataset = gridded(weather.tmax, weather.date.to_numpy(), units="C", **attributes)
    dataset.x[:, 1, 1] = code
    found, notes = read_grid(dataset, tmp_path, "tmax", encoding)
    np.testing.assert_allclose(found["tmax Jul"], of_month(weather, column="tmax") / 31, rtol=1e-6)
    assert "left out" in notes and "no polygon for 1 zone: 'b'" in notes


def test_a_polygon_gives_its_zone_a_latitude(tmp_path):
    weather = daily().query("zone == 'a'")
    found, _ = read_grid(gridded(weather.tmax, weather.date.to_numpy(), units="C"), tmp_path, "tmax")
    np.testing.assert_allclose(found[["lat", "lon"]], [[40.5, -89.5]] * len(YEARS))


def test_hourly_amounts_at_every_sixth_hour_are_asked_about(tmp_path):
    times = pd.date_range("2001-01-01", "2008-12-31 18:00", freq="6h")
    metres = np.random.default_rng(0).exponential(2e-4, len(times))
    dataset = gridded(metres, times, units="m", GRIB_stepType="accum")
    with pytest.raises(diffins.InputError, match="what time each covers.*rain:m/h"):
        read_grid(dataset, tmp_path, "rain")
    sums = of_month(pd.DataFrame({"zone": "a", "date": times, "rain": 1000 * metres}))
    for data, hours in (({"units": {"rain": "m/h"}}, 6), ({"accumulated": []}, 1)):
        np.testing.assert_allclose(read_grid(dataset, tmp_path, "rain", **data)[0]["rain Jul"], hours * sums, rtol=1e-5)


@pytest.mark.parametrize("start", ["00:00:00 +08:00", "00:00 +8", "00:00:00-06:00", "00:00:00"])
def test_a_grid_keeps_its_own_clock(start, tmp_path):
    months = pd.date_range("2001-01-01", "2008-12-01", freq="MS")
    days = ("date", (months - pd.Timestamp("2000-01-01")).days, {"units": f"days since 2000-01-01 {start}"})
    found, _ = read_grid(
        gridded(10.0 * months.month + 50 * (months.month % 2 == 0), days, units="mm"), tmp_path, "rain"
    )
    np.testing.assert_allclose(found["rain Jul"], 70)


def test_months_that_were_turned_into_utc_are_refused():
    monthly = daily().query("date.dt.day == 1").assign(date=lambda t: t.date - pd.Timedelta(hours=8))
    with pytest.raises(diffins.InputError, match="either month"):
        read_rain(monthly)
