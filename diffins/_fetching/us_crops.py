"""US corn and soybeans by county, with the daily weather of stations. The defaults give the manual's panels."""

import io
import json
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from .._common.errors import DiffinsError, InputError, announce, count, listing
from .._reading.neighbours import EARTH_KM, on_sphere
from .._reading.table import csv_bytes
from .._settings import Data
from .data_set import DAILY_SETTINGS, DataSet, daily_parquet
from .downloads import SOURCES, Downloads, NotThere, WrongFile
from .settings import Fetch

# That of 2010, which gave the manual's corn counties their coordinates. The shipped checkpoint's soybean counties had
# others.
_GAZETTEER = "https://www2.census.gov/geo/docs/maps-data/data/gazetteer/Gaz_counties_national.zip"
_SEVERAL_COUNTIES = ("998", "999")  # NASS's codes for those that it reports only together


def county_yields(downloads: Downloads, crop: str, states: list[str]) -> pd.DataFrame:
    """County, year and yield, in bushels of grain for each harvested acre."""
    pinned, rows = SOURCES["nass"], []
    for state in downloads.each("yields", states):
        url = f"{pinned['root']}/data/states/{state}/crops/{crop}.json"
        counties = downloads.get(url, json.loads, pinned["sha256"][crop][state])["counties"]
        for code in counties.keys() - _SEVERAL_COUNTIES:
            # The other series are for silage, for planted acres, or for irrigated land alone.
            for series in counties[code]["series"]:
                if series.get("canonical") and series["unit"] == "BU / ACRE":
                    rows += [(state + code, int(year), float(value)) for year, value in series["values"].items()]
    return pd.DataFrame(sorted(rows), columns=["county", "year", "yield"])


def _read_gazetteer(content: bytes) -> pd.DataFrame:
    """Read the places, by county: lat and lon."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("Gaz_counties_national.txt") as file:
        table = pd.read_csv(file, sep="\t", dtype=str, encoding="latin-1").rename(columns=str.strip)
    places = table.set_index("GEOID")[["INTPTLAT", "INTPTLONG"]].set_axis(["lat", "lon"], axis=1)
    return places.astype(float).round(3)


_ROOT = "https://www.ncei.noaa.gov/pub/data/ghcn/daily"
_ELEMENTS = {"tmax": b"TMAX", "tmin": b"TMIN", "rain": b"PRCP"}  # in tenths of °C and of mm
_GAP = -9999
_DAY = np.dtype([("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")])
_LINE = np.dtype([("station", "S11"), ("year", "S4"), ("month", "S2"), ("element", "S4"), ("days", _DAY, 31)])


def _read_stations(content: bytes) -> pd.DataFrame:
    """Read the stations: name, lat, lon, and whether each is in the Historical Climatology Network of long records."""
    lines = [line for line in content.decode(errors="replace").splitlines() if line.startswith("US")]
    if not lines or not content.endswith(b"\n"):
        raise WrongFile("the file is not the whole list of stations")
    rows = [(x[:11], x[41:71].strip(), float(x[12:20]), float(x[21:30]), x[76:79] == "HCN") for x in lines]
    return pd.DataFrame(rows, columns=["station", "name", "lat", "lon", "is_historical"]).set_index("station")


def _read_days(station: str, content: bytes) -> pd.DataFrame:
    """Each line holds a month of one element. A value that failed any of NOAA's checks is a gap.

    So is one with the flag P, which nobody measured: NOAA only presumes that the day was dry.
    """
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
    is_good &= records["days"]["measurement"] != b"P"
    return pd.Series(values[is_good] / 10, pd.DatetimeIndex(dates[is_good]))


_YIELD_YEARS, _WEATHER_YEARS = (1950, 2022), (1949, 2024)


class _UsCrop(DataSet):
    credit = (
        "Yields from USDA NASS, through the repository ProductOfAmerica/usda-county-yields, and coordinates from the "
        "US Census Bureau, both in the public domain. Weather from NOAA NCEI's GHCN-Daily (CC0), less the values that "
        "failed NOAA's checks."
    )
    takes = ("states", "years")
    crop: str
    fewest_years: int  # that a county must have among `_YIELD_YEARS`
    keys: tuple[str, str]  # the columns of the county and the year, as the scripts name them

    def __init__(self, settings: Fetch) -> None:
        words = [word.lower() for word in settings.states]
        self.region = words[0] if words in (["all"], ["corn_belt"]) else None
        self.states = self._codes_of(settings.states)
        self.years = settings.years
        is_the_belt = (self.crop, self.region) == ("corn", "corn_belt")
        table = "corn_belt" if is_the_belt else f"us_{self.crop}"
        self.files = (f"{table}.parquet", "us_daily.parquet", "us_stations.csv")

    def _codes_of(self, states: tuple[str, ...]) -> list[str]:
        """Their FIPS codes."""
        known = SOURCES["nass"]["sha256"][self.crop]
        if self.region == "all":
            return sorted(known)
        if self.region == "corn_belt":
            return sorted({county[:2] for county in SOURCES["corn_belt_counties"].split()})
        codes = {state: SOURCES["states"].get(state.upper(), state.zfill(2)) for state in states}
        if unknown := [state for state, code in codes.items() if code not in known]:
            choices = ", ".join(sorted(state for state, code in SOURCES["states"].items() if code in known))
            raise InputError(
                f"states= has {listing(unknown)}, for which there are no county yields of {self.crop}. Write "
                f"states=all, states=corn_belt, or a list of postal or FIPS codes from: {choices}."
            )
        return sorted(set(codes.values()))

    def build(self, downloads: Downloads) -> Iterator[bytes]:
        table = self._table(downloads)
        yield table.rename(columns=dict(zip(("county", "year"), self.keys, strict=True))).to_parquet(index=False)
        stations = self._stations(downloads.get(f"{_ROOT}/ghcnd-stations.txt", _read_stations), table)
        withdrawn: list[str] = []
        yield daily_parquet("station", self._weather(downloads, list(stations.index), withdrawn))
        yield csv_bytes(stations[["name", "lat", "lon"]].drop(withdrawn).reset_index())

    def _weather(
        self, downloads: Downloads, stations: list[str], withdrawn: list[str]
    ) -> Iterator[tuple[str, pd.DataFrame]]:
        """NOAA's list, or the cache's copy of it, may name a station whose file is gone. Those go to `withdrawn`."""
        first, last = self.years or _WEATHER_YEARS
        for name in downloads.each("stations", stations):
            try:
                days = downloads.get(f"{_ROOT}/all/{name}.dly", partial(_read_days, name), last_year=last)
                yield name, days.loc[str(first) : str(last)]
            except NotThere:
                withdrawn.append(name)
                if len(withdrawn) > len(stations) / 2:  # then it is the address that is wrong
                    raise
        if withdrawn:
            announce([f"Left out {count(len(withdrawn), 'station')} that NOAA has withdrawn: {listing(withdrawn)}."])

    def _table(self, downloads: Downloads) -> pd.DataFrame:
        rows = county_yields(downloads, self.crop, self.states)
        if self.region == "corn_belt":
            rows = rows[rows["county"].isin(SOURCES["corn_belt_counties"].split())]
        if zeros := int((rows["yield"] == 0).sum()):
            announce([f"Left out {count(zeros, 'yield')} of 0, which cannot be told from a gap."])
        rows = rows[rows["yield"] > 0]

        lengths = rows["year"].between(*_YIELD_YEARS).groupby(rows["county"]).sum()
        enough = f"{self.fewest_years} yields from {_YIELD_YEARS[0]} to {_YIELD_YEARS[1]}"
        rows = rows[rows["county"].map(lengths) >= self.fewest_years]
        if rows.empty:
            raise InputError(f"No county of those states has {enough}. Choose other states=.")
        if short := list(lengths.index[lengths < self.fewest_years]):
            announce([f"Left out the counties with fewer than {enough}: {listing(short, 4)}."])

        wanted = rows[rows["year"].between(*self.years or _YIELD_YEARS)]
        if wanted.empty:
            raise InputError(f"The yields run from {rows['year'].min()} to {rows['year'].max()}. Widen years=.")
        places = downloads.get(_GAZETTEER, _read_gazetteer)
        if unplaced := sorted(set(wanted["county"]) - set(places.index)):
            announce([f"Left out the counties that the Census Bureau does not list: {listing(unplaced)}."])
        return wanted.join(places, on="county", how="inner")

    def _stations(self, listed: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
        """Choose the pinned stations for `all` and `corn_belt`, and each county's nearest for a list of states.

        No pinned one lies west of 105°, so the western states get their weather only when they are named.
        """
        pinned = SOURCES["corn_belt_stations"].split()
        if self.region != "corn_belt":
            pinned += SOURCES["other_stations"].split()
        if self.region:
            if withdrawn := sorted(set(pinned) - set(listed.index)):
                announce([f"NOAA no longer lists {count(len(withdrawn), 'station')}: {listing(withdrawn)}."])
            chosen = listed[listed.index.isin(pinned)]
        else:
            chosen = _nearest(listed[listed.index.isin(pinned) | listed["is_historical"]], table)
        if chosen.empty:
            raise DiffinsError("NOAA's list has no station for these counties. Use 'diffins fetch power' for them.")
        return chosen

    def training(self, folder: Path) -> list[object]:
        table, daily, stations = (folder / name for name in self.files)
        columns = [f"data.zone={self.keys[0]}", f"data.period={self.keys[1]}", "data.crop_yield=yield"]
        return [table, daily, f"data.stations={stations}", *columns, *DAILY_SETTINGS, "data.season=[04-01,09-30]"]


def _nearest(stations: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Keep the stations that training would choose for some county."""
    usual, counties = Data(), table.drop_duplicates("county")
    closeness = on_sphere(counties[["lat", "lon"]].to_numpy()) @ on_sphere(stations[["lat", "lon"]].to_numpy()).T
    rank = (-closeness).argsort(axis=1).argsort(axis=1)
    is_in_reach = closeness >= np.cos(usual.station_km / EARTH_KM)
    return stations[(is_in_reach & (rank < usual.nearest_stations)).any(axis=0)]


class UsCorn(_UsCrop):
    summary = "US corn yields by county, with the daily weather of NOAA's stations"
    crop, fewest_years, keys = "corn", 30, ("county", "year")


class UsSoybeans(_UsCrop):
    summary = "US soybean yields by county, with the same weather"
    crop, fewest_years, keys = "soybeans", 25, ("zone", "period")
