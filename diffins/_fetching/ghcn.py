"""NOAA's GHCN-Daily: the list of stations, and a station's days. Its readme.txt gives the columns."""

from functools import partial

import numpy as np
import pandas as pd

from .downloads import Downloads, WrongFile

_ROOT = "https://www.ncei.noaa.gov/pub/data/ghcn/daily"
_ELEMENTS = {"tmax": b"TMAX", "tmin": b"TMIN", "rain": b"PRCP"}  # in tenths of °C and of mm
_GAP = -9999
_DAY = np.dtype([("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")])
_LINE = np.dtype([("station", "S11"), ("year", "S4"), ("month", "S2"), ("element", "S4"), ("days", _DAY, 31)])


def us_stations(downloads: Downloads) -> pd.DataFrame:
    """By station: name, lat, lon, and whether it is in the Historical Climatology Network of long records."""
    return downloads.get(f"{_ROOT}/ghcnd-stations.txt", _read_stations)


def station_days(downloads: Downloads, station: str, years: tuple[int, int]) -> pd.DataFrame:
    days = downloads.get(f"{_ROOT}/all/{station}.dly", partial(_read_days, station), last_year=years[1])
    return days.loc[str(years[0]) : str(years[1])]


def _read_stations(content: bytes) -> pd.DataFrame:
    lines = [line for line in content.decode(errors="replace").splitlines() if line.startswith("US")]
    if not lines or not content.endswith(b"\n"):
        raise WrongFile("the file is not the whole list of stations")
    rows = [(x[:11], x[41:71].strip(), float(x[12:20]), float(x[21:30]), x[76:79] == "HCN") for x in lines]
    return pd.DataFrame(rows, columns=["station", "name", "lat", "lon", "is_historical"]).set_index("station")


def _read_days(station: str, content: bytes) -> pd.DataFrame:
    """Each line holds a month of one element. A value that failed any of NOAA's checks is a gap."""
    lines = content.splitlines()
    if not lines or any(len(line) != _LINE.itemsize or not line.startswith(station.encode()) for line in lines):
        raise WrongFile(f"the file is not the whole record of {station}")
    records = np.frombuffer(b"".join(lines), _LINE)
    columns = {name: _series(records[records["element"] == element]) for name, element in _ELEMENTS.items()}
    return pd.DataFrame(columns).sort_index()


def _series(records: np.ndarray) -> pd.Series:
    months = (12 * (records["year"].astype(int) - 1970) + records["month"].astype(int) - 1).astype("datetime64[M]")
    dates = months[:, None].astype("datetime64[D]") + np.arange(31).astype("timedelta64[D]")
    values = records["days"]["value"].astype(int)
    is_in_month = dates.astype("datetime64[M]") == months[:, None]
    is_good = is_in_month & (values != _GAP) & (records["days"]["quality"] == b" ")
    return pd.Series(values[is_good] / 10, pd.DatetimeIndex(dates[is_good]))
