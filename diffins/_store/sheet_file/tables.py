"""Reading a sheet's tables: the terms that differ by zone, and the stations that it names."""

import difflib
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.rounding import to_digits
from ..._model.covers.language import Term
from ..._model.sheet.given import Key
from ..._reading.calendar import DATE_REMEDY, OwnSeason, month_day_of, slot_in
from ..._reading.dated.stations import MOST_BACK_UPS
from ..._reading.quantities import Unit
from ..._reading.table.numbers import read_numbers
from ..._reading.table.opening import open_table
from ..._reading.table.periods import plain_label
from ..._reading.table.request import Request
from ..._reading.table.table import Labels, Table, column_labels, column_texts, header_key, names_in, read_ids
from ..._settings import Reading
from .entries import fault_of, in_standard_unit, is_amount, split_unit, window_end_in

SEASON_COLUMNS = ("season", "season from", "season to")
NOT_USED_FOR = "not_used_for"
_BOUNDS = {"lat": (-90, 90), "lon": (-360, 360), "exposure": (0, np.inf)}
_REMARKS = ("zone", "name", "zone name", "note", "notes", "remark", "remarks", "comment", "comments")


class ZoneTable(NamedTuple):
    terms: pd.DataFrame  # as in `GivenSheet`
    places: pd.DataFrame  # as in `NamedZones`
    names: dict[str, str]
    rows: dict[str, str]  # where each zone stands
    seasons: dict[str, OwnSeason]
    units: dict[Key, Unit]


def _spelt(header: str) -> str:
    return " ".join(header_key(header).replace("_", " ").split())


def _ids(table: Table, name: str) -> Labels:
    return read_ids(table, [table.find(name, None)])


def read_zones_table(
    path: Path, of_sheet: dict[Key, Term], insured: float, reading: Reading, notes: list[str]
) -> ZoneTable:
    table = open_table(path, Request(("zone",)), reading, notes)
    ids = _ids(table, "zone")
    table.refuse(pd.Index(ids.codes).duplicated(), table.find("zone", None), "That zone already has a row. Keep one.")
    keys = {_spelt(f"{key[0]} {term.word}"): (key, term) for key, term in of_sheet.items() if term.written is None}
    spelt, known = {header: _spelt(header) for header in table.headers}, [*keys, *_BOUNDS, *SEASON_COLUMNS]
    for header, name in spelt.items():
        if name not in (*known, *_REMARKS) and (header or table[header].str.strip().any()):
            close = difflib.get_close_matches(name, known, n=1)
            raise table.error(
                f"the column {header!r} is no term of the sheet.{f' Did you mean {close[0]!r}?' if close else ''} Name "
                f"a column for its cover and its term, as in {list(keys)[-1]!r}, or remove it."
            )
        if header and list(map(_spelt, table.headers)).count(name) > 1:
            raise table.error(f"several columns are named {header!r}. Keep one.")
    if table.has("lat") != table.has("lon"):
        raise table.error("it has only one of 'lat' and 'lon'. Give both, or neither.")

    terms = {header: keys[name] for header, name in spelt.items() if name in keys}
    dates = [header for header, (_, term) in terms.items() if term.kind in ("date", "count")]
    headers = [header for header, name in spelt.items() if header not in dates and name in (*keys, *_BOUNDS)]
    units: dict[Key, Unit] = {}
    for header, (key, term) in terms.items():
        texts = column_texts(table, header)
        digits, own = zip(*(split_unit(text, term) for text in texts), strict=True)
        if list(digits) != list(texts):
            unit = next(filter(None, own), None)
            units |= {key: unit} if unit else {}
            table.refuse(np.array([x != unit for x in own]) & (texts != ""), header, "Give a column one unit.")
            table = table.with_column(header, pd.Series(digits, dtype="str"))
    columns = dict(zip(headers, read_numbers(table, headers, reading, notes, refuse_codes=False).T, strict=True))
    columns |= {header: _dates(table, header, window_end_in) for header in dates}
    for header, (key, term) in terms.items():
        if header not in dates:
            is_word = np.isnan(columns[header]) & ~np.isin(column_texts(table, header), ["", *reading.missing])
            table.refuse(is_word, header, "Write a number, or leave the cell empty for the sheet's own value.")
            values = np.array([in_standard_unit(x, units.get(key), term) for x in columns[header]])
            columns[header] = _checked(table, header, values, term, insured)
    zones = pd.Index(ids.per_row(), dtype=object)
    places = pd.DataFrame({spelt[header]: columns[header] for header in headers if header not in terms}, zones)
    for name, values in places.items():
        remedy = "Give each zone its coordinates in degrees, and no negative exposure."
        table.refuse(~values.between(*_BOUNDS[name]).to_numpy(), table.find(name, None), remedy)
    rows = {zone: f"{table.name}, {table.place(row)}" for row, zone in enumerate(zones)}
    by_zone = pd.DataFrame({key: columns[header] for header, (key, _) in terms.items()}, zones)
    return ZoneTable(by_zone, places, names_in(table, ids, ["zone"], "zone"), rows, _seasons(table, zones), units)


def _seasons(table: Table, zones: pd.Index) -> dict[str, OwnSeason]:
    name, *ends = ({_spelt(header): header for header in table.headers}.get(key) for key in SEASON_COLUMNS)
    if not (name or any(ends)):
        return {}
    if not (ends[0] and ends[1]):
        raise table.error(f"a zone's season needs both {SEASON_COLUMNS[1]!r} and {SEASON_COLUMNS[2]!r}. Add them.")
    first, last = (_dates(table, header, slot_in) for header in (ends[0], ends[1]))
    table.refuse(np.isnan(first + last), ends[0], "Every zone needs the first and last day of its season.")
    names = [""] * len(zones)
    if name:
        names = list(map(plain_label, column_texts(table, name)))
        is_odd = [bool(own) and not zone.endswith(f"/{own}") for zone, own in zip(zones, names, strict=True)]
        table.refuse(np.array(is_odd), name, "The zone's id must end in its season, as in Alder/kharif.")
    return {
        zone: OwnSeason(month_day_of(int(start)), month_day_of(int(end)), own)
        for zone, start, end, own in zip(zones, first, last, names, strict=True)
    }


def _dates(table: Table, header: str, slot_of: Callable[[str], int | None]) -> np.ndarray:
    cells = column_labels(table, header)
    slots = np.array([*map(slot_of, cells.names), None], float)[cells.codes]
    table.refuse(np.isnan(slots) & (cells.codes >= 0), header, DATE_REMEDY)
    return slots


def _checked(table: Table, header: str, values: np.ndarray, term: Term, insured: float) -> np.ndarray:
    is_share = table[header].astype(str).str.contains("%", na=False).to_numpy() & (term.path[-1] != "weight")
    fault = "Only an amount can be a percentage. Write it in mm, °C or days."
    table.refuse(is_share & (not is_amount(term)), header, fault)
    faults = np.array([(not np.isnan(value) and fault_of(term, value)) or "" for value in values])
    table.refuse(faults != "", header, faults[np.argmax(faults != "")])
    return np.where(is_share, to_digits(values * insured), values)


def read_stations_table(
    path: Path, reading: Reading, notes: list[str]
) -> tuple[dict, dict[str, list[str]], dict[str, str], bool]:
    """Give the four fields of `NamedZones` that are about stations. Those with no distance count alike."""
    table = open_table(path, Request(("zone", "station")), reading, notes)
    known = ("zone", "station", "km", "order", "name", "station name", _spelt(NOT_USED_FOR))
    for header in (header for header in table.headers if header and _spelt(header) not in known):
        raise table.error(f"a table of stations has no column {header!r}. Use only: {', '.join(known)}.")
    zones, stations = _ids(table, "zone"), _ids(table, "station")
    rows = pd.DataFrame({"zone": zones.per_row(), "station": stations.per_row(), "km": 0.0})
    table.refuse(rows.duplicated().to_numpy(), table.find("station", None), "That zone already has it. Keep one row.")
    if table.has("km"):
        rows["km"] = read_numbers(table, [header := table.find("km", None)], reading, notes, refuse_codes=False)[:, 0]
        table.refuse(~(rows["km"].to_numpy() >= 0), header, "Give each station its distance, or remove the column.")
    if is_ordered := table.has("order"):
        rows["order"] = read_numbers(table, [header := table.find("order", None)], reading, notes)[:, 0]
        rank = rows.groupby("zone")["order"].rank(method="first")
        is_odd = (rows["order"] != rank) | (rank > MOST_BACK_UPS + 1)
        remedy = f"Give a zone's reference station 1, and up to {MOST_BACK_UPS} back-ups 2, 3 and so on."
        table.refuse(is_odd.to_numpy(), header, remedy)
    ceased = {}
    for header in (header for header in table.headers if _spelt(header) == known[-1]):
        words = [sorted(filter(None, re.split(r" *(?:[;,/&+]| and ) *", text))) for text in column_texts(table, header)]
        ceased = dict(zip(rows["station"], words, strict=True))
        differs = np.array([own != ceased[station] for station, own in zip(rows["station"], words, strict=True)])
        table.refuse(differs, header, "A station serves all zones alike. Write the same on each of its rows.")
    by_zone = rows.sort_values("order" if is_ordered else "km", kind="stable").groupby("zone", sort=False)
    named = {zone: dict(zip(own["station"], own["km"], strict=True)) for zone, own in by_zone}
    ceased = {station: own for station, own in ceased.items() if own}
    return named, ceased, names_in(table, stations, ["station"], "station"), is_ordered
