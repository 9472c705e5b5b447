"""Each zone's own season, or its several seasons a year. Each of those is insured as a zone, such as Alder/kharif.

So each has its own trend, normal weather, strikes and premium, while all share the place's weather and one capital.
A zone has the same dates in every year, since a contract is written before its season.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._common.errors import InputError, count, listing
from ..._settings import Data
from ..calendar import DATE_REMEDY, LEAP_YEAR, OwnSeason, date_in_words, month_day_of, slot_in
from ..table import Rows
from ..table.numbers import MISSING
from ..table.opening import open_table
from ..table.periods import MONTHS, plain_label, years_of
from ..table.request import Request
from ..table.table import Labels, Table, column_labels, read_ids, relabel

_MOST_DEKADS = 36
# Against the median length. A calendar that averages days of the year across New Year makes such seasons.
_TOO_SHORT, _UNUSUAL = 0.25, 1.5


@dataclass(frozen=True)
class CropCalendar:
    source: str
    seasons: dict[tuple[str, str], OwnSeason]  # by place, or "" for every place, and by the season's name

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for _, name in self.seasons))

    def at(self, place: str, name: str) -> OwnSeason | None:
        return self.seasons.get((place, name)) or self.seasons.get(("", name))

    def zones_at(self, place: str) -> list[str]:
        return [zone_of(place, name) for name in self.names if self.at(place, name)]

    def of_zone(self, zone: str) -> OwnSeason | None:
        place, _, name = zone.rpartition("/")
        return (self.at(place, name) if place else None) or self.at(zone, "")

    def of_zones(self, zones: list[str], notes: list[str]) -> dict[str, OwnSeason]:
        found = {zone: season for zone in zones if (season := self.of_zone(zone))}
        if lacking := [zone for zone in zones if zone not in found]:
            message = f"{self.source} has no season for {count(len(lacking), 'zone')}: {listing(lacking)}."
            if not found:
                known = listing(zone_of(place or "…", name) for place, name in self.seasons)
                raise InputError(f"{message} It has {known}. Spell zones and seasons alike in both.")
            notes.append(f"{message} They get no contract.")
        return found


def zone_of(place: str, name: str) -> str:
    return f"{place}/{name}" if name else place


def read_crop_calendar(
    rows: Rows | None, of_sheet: dict[str, OwnSeason], data: Data, notes: list[str]
) -> CropCalendar | None:
    """Read each zone's seasons, or give None where all zones share one season.

    A sheet's seasons are among its terms, so they come first.
    """
    source, seasons = "the sheet", {}
    if data.named_seasons:
        source = "data.season"
        for name, ends in data.named_seasons.items():
            seasons["", plain_label(name)] = OwnSeason(*ends, plain_label(name))
    elif data.season_columns:
        source, seasons = _from_columns(rows, data, notes)
        seasons = _credible(source, seasons, notes)
    seasons |= {(own.place_of(zone), own.name): own for zone, own in of_sheet.items()}
    return CropCalendar(source, seasons) if seasons else None


def _from_columns(rows: Rows | None, data: Data, notes: list[str]) -> tuple[str, dict[tuple[str, str], OwnSeason]]:
    assert data.season_columns
    if data.calendar is not None:
        request = Request(data.zone, values=data.season_columns, where=data.where)
        table = open_table(data.calendar, request, data.replace(sheet=None), notes)
    elif rows is None or not all(map(rows.origin.has, data.season_columns)):
        raise InputError(
            f"data.season has {data.season_columns[0]!r} and {data.season_columns[1]!r}, which are not dates, nor "
            "columns of the outcomes. Write month and day, as in 'data.season=[04-01,09-30]', or name the table that "
            "has those columns with data.calendar."
        )
    else:
        table = rows.origin
    headers = table.find_all(data.season_columns, "data.season")
    names = _season_names(table, rows, data)
    if names.any() and not all(map(table.has, data.zone)):
        places = np.full(len(names), "", object)
    else:
        ids = read_ids(table, table.find_all(data.zone, "data.zone"))
        table.refuse(ids.codes < 0, table.find(data.zone[0]), "Every zone needs its whole id.")
        places = ids.per_row()
    first, last = (_slots(table, header, is_end) for header, is_end in zip(headers, (False, True), strict=True))
    days = [day for header in headers for day in map(_day_in, column_labels(table, header).names) if day is not None]
    if days and max(days) <= _MOST_DEKADS:
        table.refuse(first >= 0, headers[0], f"Such small numbers may be months, dekads or dates. {DATE_REMEDY}")
    found = pd.DataFrame({"place": places, "name": names, "first": first, "last": last})
    is_new = (first >= 0) & (last >= 0) & ~found.duplicated().to_numpy()
    differs = np.zeros(len(found), bool)
    differs[is_new] = found[is_new].duplicated(["place", "name"])
    table.refuse(
        differs,
        headers[0],
        "An earlier row gives that zone another season, and a contract has the same dates in every year. Keep one, "
        "choose a crop with data.where, or for several seasons a year add their column to data.period.",
    )
    if not is_new.any():
        raise table.error(f"no row has both {headers[0]!r} and {headers[1]!r}. Fill them in.")
    return table.name, {
        (place, name): OwnSeason(month_day_of(start), month_day_of(end), name)
        for place, name, start, end in found[is_new].itertuples(index=False)
    }


def _season_names(table: Table, rows: Rows | None, data: Data) -> np.ndarray:
    """Name the season for each row, or "" where a year has one season."""
    has_periods = rows is not None and bool(rows.period.names)
    if rows is not None and has_periods and (table is rows.origin or not any(rows.seasons)):
        periods = rows.period.codes if table is rows.origin else np.zeros(len(table.row_numbers), int)
        return np.array(rows.seasons, object)[periods]
    for header in filter(table.has, (*data.period, "season")):
        labels = column_labels(table, table.find(header))
        if (has_periods or labels.names[1:]) and not all(re.match(r"\d{4}", name) for name in labels.names):
            table.refuse(labels.codes < 0, table.find(header), "Every row needs the name of its season.")
            return np.array(list(map(plain_label, labels.names)), object)[labels.codes]
    if has_periods:
        raise table.error("the outcomes have several seasons a year, and it names none. Add a column 'season'.")
    return np.full(len(table.row_numbers), "", object)


def _day_in(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(r"\d{1,3}([.,]\d+)?", text) else None


def _slots(table: Table, header: str, is_end: bool) -> np.ndarray:
    """Give each row's slot, from dates, months, or days of a year that has no leap day. A gap is −1."""

    def slot(text: str) -> int | None:
        if text.casefold() in MISSING:
            return -1
        if month := MONTHS.get(text.casefold()):
            return int(np.flatnonzero(LEAP_YEAR.month == month)[-is_end])
        if (day := _day_in(text)) is None:
            return slot_in(text)
        return min(max(round(day) - 1 + (round(day) > 59), 0), 365) if day <= 366.5 else None

    labels = column_labels(table, header)
    slots = np.array([*map(slot, labels.names), -1], float)[labels.codes]
    table.refuse(np.isnan(slots), header, f"That is neither a date nor a day of the year. {DATE_REMEDY}")
    return slots.astype(int)


def _credible(source: str, seasons: dict[tuple[str, str], OwnSeason], notes: list[str]) -> dict:
    found = dict(seasons)
    for name in dict.fromkeys(name for _, name in seasons):
        lengths = pd.Series({place: own.calendar.steps for (place, each), own in seasons.items() if each == name})
        usual = seasons[lengths.sort_values(kind="stable").index[len(lengths) // 2], name]
        length = usual.calendar.steps
        shares = lengths / length
        short, odd = shares < _TOO_SHORT, (shares >= _TOO_SHORT) & ~shares.between(1 / _UNUSUAL, _UNUSUAL)
        dates = " to ".join(map(date_in_words, usual.calendar.slots[[0, -1]]))
        replaced = f"are not credible, and are replaced by the median one, {dates}"
        for flags, fate in ((short, replaced), (odd, "are used as they stand. Check them")):
            if zones := listing(f"{zone_of(place, name)}: {days} days" for place, days in lengths[flags].items()):
                notes.append(f"{source}: most seasons last about {length} days, so those of {zones} {fate}.")
        found |= {(place, name): usual for place in lengths.index[short]}
    return found


def by_own_season(rows: Rows, calendar: CropCalendar, notes: list[str]) -> Rows:
    """Give the rows with a zone for each place and season, and as its periods the years in which the seasons end."""
    places = rows.zone.per_row()
    if not rows.period.names:  # a list of places, each of which has all its seasons
        pairs = [(row, zone) for row, place in enumerate(places) for zone in calendar.zones_at(place) or [place]]
        source, zones = np.array([row for row, _ in pairs]), [zone for _, zone in pairs]
        ids, roles = relabel(np.arange(len(zones)), zones), {role: own[source] for role, own in rows.roles.items()}
        return replace(rows, origin=rows.origin.take(source), zone=ids, period=Labels(0 * source, []), roles=roles)
    if any(calendar.names) and not any(rows.seasons):
        raise rows.origin.error(
            f"its periods name none of the seasons {listing(calendar.names)}. Add their column, as in "
            "'data.period=[year,season]'."
        )
    zones = list(map(zone_of, places, np.array(rows.seasons)[rows.period.codes]))
    rows = replace(rows, zone=relabel(np.arange(len(zones)), zones))
    seasons = calendar.of_zones(rows.zone.names, notes)
    rows = rows.take(rows.zone.positions_in(list(seasons)) >= 0)
    years, are_spans = years_of(rows.period.names)
    if (unknown := (years < 0)[rows.period.codes]).any():
        row = int(unknown.argmax())
        raise rows.origin.error(f"{rows.describe(row)} has no year of four digits, which data.date needs.", row)
    later = np.array([are_spans and seasons[zone].calendar.ends_in_second_year for zone in rows.zone.names])
    ends = years[rows.period.codes] + later[rows.zone.codes]
    notes += _examples(rows, seasons, ends)
    times, codes = np.unique(ends, return_inverse=True)
    return replace(rows, period=Labels(codes, list(map(str, times))), times=1.0 * times, seasons=[""] * len(times))


def _examples(rows: Rows, seasons: dict[str, OwnSeason], ends: np.ndarray) -> list[str]:
    """Agencies differ in which year they name a winter crop for, and a shift of one would go unseen."""
    own = [seasons[zone] for zone in rows.zone.names]
    kinds = pd.DataFrame([(each.name, each.calendar.crosses_new_year) for each in own]).iloc[rows.zone.codes]
    texts = []
    for row in np.flatnonzero(~kinds.duplicated()).tolist():
        calendar = own[rows.zone.codes[row]].calendar
        first, last = map(date_in_words, calendar.slots[[0, -1]])
        texts.append(f"{rows.describe(row)} from {first} {ends[row] - calendar.crosses_new_year} to {last} {ends[row]}")
    advice = " If years are named for the sowing, write them as 2001/02." * bool(kinds[1].any())
    return [f"{rows.origin.name}: each zone has its own season, such as {'; and '.join(texts)}.{advice}"]
