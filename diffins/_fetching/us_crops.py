"""US corn and soybeans by county, with the daily weather of stations. The defaults give the manual's panels."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from .._common.errors import DiffinsError, InputError, announce, count, listing
from .._reading.table import csv_bytes
from .._settings import Data
from .counties import county_places, county_yields
from .data_set import DAILY_SETTINGS, DataSet, daily_parquet
from .downloads import Downloads
from .ghcn import station_days, us_stations
from .settings import Fetch
from .sources import SOURCES

_YIELD_YEARS, _WEATHER_YEARS = (1950, 2022), (1949, 2024)
_EARTH_KM = 6371.0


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
        stations = self._stations(us_stations(downloads), table)
        names, years = downloads.each("stations", list(stations.index)), self.years or _WEATHER_YEARS
        yield daily_parquet("station", ((name, station_days(downloads, name, years)) for name in names))
        yield csv_bytes(stations[["name", "lat", "lon"]].reset_index())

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
        places = county_places(downloads)
        if unplaced := sorted(set(wanted["county"]) - set(places.index)):
            announce([f"Left out the counties that the Census Bureau does not list: {listing(unplaced)}."])
        return wanted.join(places, on="county", how="inner")

    def _stations(self, listed: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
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
    """Those that training would choose for some county."""
    usual, counties = Data(), table.drop_duplicates("county")
    lat, lon = (np.radians(counties[[axis]].to_numpy()) for axis in ("lat", "lon"))
    their_lat, their_lon = (np.radians(stations[axis].to_numpy()) for axis in ("lat", "lon"))
    closeness = np.sin(lat) * np.sin(their_lat) + np.cos(lat) * np.cos(their_lat) * np.cos(lon - their_lon)
    rank = (-closeness).argsort(axis=1).argsort(axis=1)
    is_in_reach = closeness >= np.cos(usual.station_km / _EARTH_KM)
    return stations[(is_in_reach & (rank < usual.nearest_stations)).any(axis=0)]


class UsCorn(_UsCrop):
    summary = "US corn yields by county, with the daily weather of NOAA's stations"
    crop, fewest_years, keys = "corn", 30, ("county", "year")


class UsSoybeans(_UsCrop):
    summary = "US soybean yields by county, with the same weather"
    crop, fewest_years, keys = "soybeans", 25, ("zone", "period")
