"""NetCDF files whose time is not that of the standard calendar, or comes in several versions."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reading import read
from test_grids import JULY, OUTCOMES, grid, pytestmark  # noqa: F401

import diffins

RAIN = JULY | {"features": "rain"}


def everywhere(series):
    return np.broadcast_to(np.asarray(series)[:, None, None], (len(series), 3, 4))


@pytest.mark.parametrize("form", ["dimension", "coordinate"])
def test_era5s_final_and_early_values_are_joined(tmp_path, form):
    times = pd.date_range("2001-07-01", "2001-07-31 23:00", freq="h")
    rain = np.random.default_rng(0).exponential(0.2, len(times))
    whole, is_early = grid(times, tp=(everywhere(rain / 1000), "m")), times >= "2001-07-20 07:00"
    if form == "dimension":  # on the 19th both have values, and the final ones count
        versions = [whole.isel(time=times >= "2001-07-19") * 1, whole.isel(time=~is_early)]
        versions[0].tp.loc[{"time": "2001-07-19"}] = 0.5
        whole = xr.concat(versions, pd.Index([5, 1], name="expver"), join="outer").transpose("time", ...)
        whole.tp.attrs["units"] = "m"
    else:
        whole = whole.assign_coords(expver=("time", np.where(is_early, "0005", "0001")), number=0)
    whole.to_netcdf(tmp_path / "era5.nc")
    found, _ = read(OUTCOMES, tmp_path / "era5.nc", **RAIN)
    assert found.filter(like="rain ").filter(like="Jul").sum(axis=1).tolist() == pytest.approx([rain.sum()] * 2)
    if form == "dimension":
        with pytest.raises(diffins.InputError, match="the season is unfinished"):
            read(OUTCOMES, tmp_path / "era5.nc", **RAIN, where={"expver": "1"})


def modelled(path, counts, units, calendar, **variables):
    attributes = {"units": units} | ({"calendar": calendar} if calendar else {})
    own = {name: (everywhere(series), unit) for name, (series, unit) in variables.items()}
    grid(("time", counts, attributes), **own).to_netcdf(path)
    return path


@pytest.mark.parametrize(
    ("calendar", "steps", "months"),
    [
        ("360_day", 1, [30] * 8),
        ("360", 4, [30] * 8),
        ("all_leap", 1, [31, 29, 31, 30, 31, 30, 31, 31]),
        ("365", 1, [31, 28, 31, 30, 31, 30, 31, 31]),
    ],
)
def test_a_models_months_keep_their_rain_and_the_season_is_whole(tmp_path, calendar, steps, months):
    month, random = np.repeat(np.arange(8), np.multiply(months, steps)), np.random.default_rng(1)
    rain, heat = random.exponential(3, len(month)), random.uniform(10, 30, len(month))
    variables = {"pr": (rain * steps / 86_400, "kg m-2 s-1"), "tas": (heat + 273.15, "K")}
    path = modelled(
        tmp_path / "a.nc", (np.arange(len(month)) + 0.5) / steps, "days since 2001-01-01", calendar, **variables
    )
    data = JULY | {"features": ["rain", "tas"], "season": ["01-01", "08-31"], "max_missing": 0}
    found, notes = read(OUTCOMES, path, **data)
    assert found.filter(regex=r"^rain \w+$").iloc[0].tolist() == pytest.approx(np.bincount(month, rain), rel=1e-5)
    assert found["tas Aug"].iloc[0] == pytest.approx(heat[month == 7].mean(), rel=1e-5)
    assert "missing values" not in notes


def test_a_leap_day_that_the_calendar_lacks_is_not_waited_for(tmp_path):
    path = modelled(tmp_path / "a.nc", np.arange(90), "days since 2003-12-01", "noleap", pr=(np.arange(90) % 4.0, "mm"))
    found, _ = read(OUTCOMES[:1].assign(period=2004), path, **RAIN | {"season": ["12-01", "02-29"]})
    assert found["rain Feb"].item() == pytest.approx(42)


@pytest.mark.parametrize(("calendar", "stamp"), [("360", 0.5), ("standard", 0), (None, 0.5), ("360_day", 0.99)])
def test_months_since_a_date_are_months_of_the_year(tmp_path, calendar, stamp):
    rain = np.random.default_rng(2).uniform(20, 200, 36)
    path = modelled(
        tmp_path / "a.nc", 492 + np.arange(36) + stamp, "months since 1960-01-01", calendar, pr=(rain, "mm")
    )
    found, _ = read(OUTCOMES, path, **RAIN | {"season": ["01-01", "12-31"]})
    assert found.loc["a"].filter(regex=r"^rain \w+$").to_numpy().ravel() == pytest.approx(rain, rel=1e-5)


def test_an_unknown_calendar_and_two_calendars_are_named(tmp_path):
    def days(year, calendar):
        rain = (np.arange(360) % 4.0, "mm")
        return modelled(tmp_path / f"{year}.nc", np.arange(360), f"days since {year}-01-01", calendar, pr=rain)

    with pytest.raises(diffins.InputError, match="'time' counts 'days since 2001-01-01' on the calendar 'lunar'"):
        read(OUTCOMES, days(2001, "lunar"), **RAIN)
    with pytest.raises(diffins.InputError, match="on the 360_day calendar, but on the standard one in .*2001.nc"):
        read(OUTCOMES, [days(2001, None), days(2003, "360_day")], **RAIN)
