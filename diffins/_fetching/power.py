"""NASA POWER's daily weather for any zones, from the cell of MERRA-2's grid in which each lies.

That is a model's weather, on cells of about 55 km. Zones in one cell get the same, and a local storm may be missed.
"""

import json
from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pandas as pd

from .._common.errors import InputError, announce, count
from .._reading.table import Source, csv_bytes
from .._reading.table.numbers import read_numbers
from .._reading.table.opening import open_table
from .._reading.table.request import COORDINATE_SPELLINGS, Request
from .._reading.table.table import Table, read_ids
from .data_set import DAILY_SETTINGS, DataSet, daily_parquet
from .downloads import Downloads, WrongFile, is_recent, today
from .settings import Fetch, ZoneColumns

_SAME_PLACE = 0.05  # degrees, so that one place may be rounded in two ways
_ORDER = "data.coordinates takes latitude, then longitude, both in degrees."


def read_places(source: Source, data: ZoneColumns) -> pd.DataFrame:
    """Read the places, by zone: lat and lon. A zone may have many rows, as in a table of yields."""
    notes: list[str] = []
    spellings = [(name,) for name in data.coordinates] if data.coordinates else COORDINATE_SPELLINGS
    optional = [name for names in spellings for name in names]
    request = Request(data.zone, optional=optional, where=data.where, is_whole_input=True)
    table = open_table(source, request, data, notes)

    keys = table.find_all(data.zone, "data.zone")
    zones = read_ids(table, keys)
    table.refuse(zones.codes < 0, keys[0], "Every zone needs its whole id. Fill it in, or remove the row.")
    table.refuse(_matches(table, keys[0], r"(sub|grand )?totals?"), keys[0], "That is no zone. Remove the row.")

    headers = [table.find(next(filter(table.has, names), names[0]), "data.coordinates") for names in spellings]
    rows = _degrees(table, headers, data, notes)
    places = rows.groupby(zones.codes).median()
    for header, axis in zip(headers, rows, strict=True):
        own, usual = rows[axis].to_numpy(), places[axis].to_numpy()[zones.codes]
        table.refuse(np.isnan(usual), header, "No row says where that zone lies. Fill it in, or remove the row.")
        remedy = "Correct it, or name all the columns of the id in data.zone."
        table.refuse(np.abs(own - usual) > _SAME_PLACE, header, f"Another row puts that zone elsewhere. {remedy}")
    announce(notes)
    return places.set_axis(pd.Index(zones.names, name="zone"))


def _degrees(table: Table, headers: list[str], data: ZoneColumns, notes: list[str]) -> pd.DataFrame:
    if headers[0].lower() in COORDINATE_SPELLINGS[1] or headers[0] == headers[1]:
        raise table.error(f"{headers[0]!r} cannot hold the latitude. {_ORDER}")
    for header in headers:  # read as a status flag, the letter would be dropped, and the hemisphere with it
        remedy = "Write plain decimal degrees, with a minus sign for south and west."
        table.refuse(_matches(table, header, r".*\d\W*[nsewo]"), header, remedy)
    values = read_numbers(table, headers, data, notes)
    for header, column, limit in zip(headers, values.T, (90, 360), strict=True):
        table.refuse(np.abs(column) > limit, header, _ORDER)
    remedy = "Give the zone's place, or remove the row."
    table.refuse((values == 0).all(axis=1), headers[0], f"0° north, 0° east is open sea. {remedy}")
    return pd.DataFrame(values, columns=["lat", "lon"])


def _matches(table: Table, header: str, pattern: str) -> np.ndarray:
    return table[header].astype(str).str.strip().str.fullmatch(pattern, case=False).to_numpy(bool)


_POINT = "https://power.larc.nasa.gov/api/temporal/daily/point"
_PARAMETERS = {"tmax": ("T2M_MAX", "C"), "tmin": ("T2M_MIN", "C"), "rain": ("PRECTOTCORR", "mm/day")}
_FIRST_YEAR = 1981
_LAT_STEP, _LON_STEP = 0.5, 0.625  # the cells' centres are their multiples
_GAP = -999.0
_SPACING = 2.0  # seconds, since the service has been known to refuse more than 30 requests a minute
_DELAY = timedelta(days=14)  # after which a day should have its values
_ESTIMATED = timedelta(days=100)  # MERRA-2 replaces GEOS's first estimates within about three months
_PROVISIONAL = (
    "POWER's latest weeks are provisional, and NASA will replace them. The column 'provisional' marks the days that "
    "may still change. Keep the file that you pay on."
)

Cell = tuple[float, float]


class Power(DataSet):
    summary = "NASA POWER's daily temperatures and rain since 1981, for your own table of ZONES"
    credit = (
        "Weather from the POWER Project of NASA's Langley Research Center, which is funded by NASA's Earth Science "
        "Directorate. It is drawn from the MERRA-2 reanalysis, and is free to use with this credit."
    )
    advice = (
        "Set data.season to your crop's. That command needs no yields. If you have them, give their table in place of "
        "power_zones.csv, and name its columns with data.zone, data.period, data.crop_yield and data.coordinates."
    )
    takes = ("years", "data")
    files = ("power_zones.csv", "power_daily.parquet")

    def __init__(self, settings: Fetch, zones: Source) -> None:
        yesterday = today() - timedelta(days=1)  # today may not have begun where the server is
        first, last = settings.years or (_FIRST_YEAR, yesterday.year)
        if not _FIRST_YEAR <= first <= yesterday.year:
            raise InputError(
                f"years= starts in {first}. Start it from {_FIRST_YEAR}, as POWER does, to {yesterday.year}."
            )
        self.start, self.end = date(first, 1, 1), min(date(last, 12, 31), yesterday)
        self.zones = _with_cells(read_places(zones, settings.data))

    def build(self, downloads: Downloads) -> Iterator[bytes]:
        yield csv_bytes(self.zones.reset_index())
        zones = self.zones.groupby(["cell_lat", "cell_lon"]).groups
        cells = {cell: self._weather(downloads, cell, zones[cell][0]) for cell in downloads.each("grid cells", zones)}
        last_day = min(days.index[-1] for days in cells.values())
        sizes = f"{count(len(self.zones), 'zone')} in {count(len(cells), 'grid cell')}"
        notes = [f"The weather of {sizes} runs from {self.start} to {last_day:%Y-%m-%d}."]
        if is_provisional := any(days["provisional"].any() for days in cells.values()):
            notes.append(_PROVISIONAL)
            self.advice += f"\n\n{_PROVISIONAL}"
        announce(notes)
        by_zone = ((zone, days) for cell, days in cells.items() for zone in zones[cell])
        yield daily_parquet("zone", by_zone, flags=["provisional"] * is_provisional)

    def _weather(self, downloads: Downloads, cell: Cell, zone: str) -> pd.DataFrame:
        days = downloads.get(self._url(cell), partial(self._read, cell), last_year=self.end.year, spacing=_SPACING)
        if days.dropna().empty:
            raise InputError(f"POWER has no weather for zone {zone!r} since {self.start} yet. Widen years=.")
        is_new = days.index > pd.Timestamp(today() - _DELAY)  # such days are listed before they have values
        days = days[~is_new | (days.index <= days.dropna().index[-1])]
        if gaps := int(days.isna().any(axis=1).sum()):
            announce([f"POWER has gaps on {count(gaps, 'day')} for zone {zone!r}. A later fetch asks for them again."])
        if gaps or days["provisional"].any():
            downloads.do_not_keep_last()
        return days

    def _url(self, cell: Cell) -> str:
        query = {
            "parameters": ",".join(name for name, _ in _PARAMETERS.values()),
            "community": "AG",
            "latitude": cell[0],
            "longitude": cell[1],
            "start": f"{self.start:%Y%m%d}",
            "end": f"{self.end:%Y%m%d}",
            "time-standard": "LST",  # a day in UTC would cut through the afternoon's heat in much of the world
            "format": "JSON",
        }
        return f"{_POINT}?{urlencode(query, safe=',')}"

    def _read(self, cell: Cell, content: bytes) -> pd.DataFrame:
        answer = json.loads(content)
        if "properties" not in answer:
            raise WrongFile(f"the answer holds no weather, but {json.dumps(answer)[:300]}")
        lon, lat = answer["geometry"]["coordinates"][:2]
        if not np.allclose((lat, lon), cell, atol=0.01):
            raise WrongFile(f"the answer is for another place, at latitude {lat} and longitude {lon}")
        for name, unit in _PARAMETERS.values():
            if (stated := answer["parameters"][name]["units"]) != unit:
                raise WrongFile(f"{name} is in {stated}, and not in {unit}")

        values = answer["properties"]["parameter"]
        days = pd.DataFrame({own: values[name] for own, (name, _) in _PARAMETERS.items()}, dtype=float)
        days.index = pd.to_datetime(days.index, format="%Y%m%d")
        wanted = pd.date_range(self.start, self.end)
        if not days.index.equals(wanted[: len(days)] if is_recent(self.end.year) else wanted):
            raise WrongFile(f"the answer does not hold the days from {self.start} to {self.end}")
        days = days.mask(days.isin([_GAP, answer["header"].get("fill_value", _GAP)]))
        if self.start < today() - _DELAY and (empty := list(days.columns[days.isna().all()])):
            raise WrongFile(f"the service is at fault, as its answer has only {_GAP:g} for {', '.join(empty)}")
        # The header names its sources, but not the day on which one takes over from the other.
        has_estimates = any(name.upper().startswith("GEOS") for name in answer["header"].get("sources", []))
        return days.assign(provisional=has_estimates & (days.index > pd.Timestamp(self.end - _ESTIMATED)))

    def training(self, folder: Path) -> list[object]:
        season = "[04-01,09-30]" if self.zones["lat"].median() >= 0 else "[10-01,03-31]"
        tables = [folder / name for name in self.files]
        return [*tables, "data.weather_zone=zone", *DAILY_SETTINGS, f"data.season={season}", "predictor=pretrained"]


def _with_cells(zones: pd.DataFrame) -> pd.DataFrame:
    lat = np.floor(zones["lat"] / _LAT_STEP + 0.5) * _LAT_STEP
    lon = np.floor(zones["lon"] / _LON_STEP + 0.5) * _LON_STEP
    return zones.assign(cell_lat=lat, cell_lon=(lon + 180) % 360 - 180)
