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
