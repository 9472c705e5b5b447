"""Reading a sheet's YAML. Each mistake is told of with its line."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..._common.errors import InputError
from ..._common.rounding import to_digits
from ..._model.sheet.given import CAP, GivenCover, GivenSheet, Key, Percentile
from ..._model.sheet.measures import MEASURES
from ..._reading.calendar import month_day_of
from ..._reading.dated.named_zones import NamedZones
from ..._settings import Data, Reading
from .entries import (
    AMOUNTS,
    BY_ZONE,
    DAILY_EXCESS,
    UNIT_REMEDY,
    WEATHER_KEYS,
    Entry,
    fault_of,
    in_standard_unit,
    split_unit,
    words_for,
)
from .tables import ZoneTable, read_stations_table, read_zones_table

_KEYS = ("title", "season", "sum_insured", "currency", "cap", "pin", "covers", "zones", "stations", "polygons", "data")
_COVER_KEYS = ("name", "measure", "of", "above", "below", "days", "from", "to", "pays")
_COVER_KEYS += ("strike", "exit", "rate", "limit", "pin")  # type: ignore[assignment]
_MOST_COVERS = 500
_PERCENTILE = re.compile(r"(?i)p(\d+(?:\.\d+)?)|(\d+(?:\.\d+)?)(?:st|nd|rd|th)? percentile")


def data_of_sheet(path: Path) -> dict[str, Any]:
    """The `data` settings that it states."""
    return _data(Entry.of_file(path).mapping(_KEYS))


def read_sheet(path: Path, reading: Data, notes: list[str]) -> GivenSheet:
    whole = Entry.of_file(path)
    top = whole.mapping(_KEYS)
    if "covers" not in top:
        whole.fail("the sheet has no 'covers:'. Add a list of them.")
    insured = top["sum_insured"].number(is_money=True) if "sum_insured" in top else 1.0
    if insured <= 0:
        top["sum_insured"].fail("the sum insured must be above 0. Correct it.")
    covers, entries, places = _covers(top["covers"])
    entries |= {CAP: top["cap"]} if "cap" in top else {}
    by_name = {cover.name: cover for cover in covers}
    common = {key: _term(entry, by_name.get(key[0]), key[1], insured) for key, entry in entries.items()}
    units = {key: split_unit(entry.text, by_name.get(key[0]), key[1])[1] for key, entry in entries.items()}
    places |= {key: entry.place for key, entry in entries.items()} | {("", ""): whole.place}
    places |= {("", "season"): top["season"].place} if "season" in top else {}

    table = ZoneTable(pd.DataFrame(), pd.DataFrame(), {}, {}, {}, {})
    if "zones" in top:
        table = _table(partial(read_zones_table, _beside(top["zones"]), covers, insured), reading, notes)
    lacking = [(cover, term) for cover in covers for term in _lacking(cover, common.keys() | set(table.terms))]
    for cover, words in lacking:
        raise InputError(
            f"{places[cover.name, '']}: the cover {cover.name!r} lacks {words}. Add that here, or to a table of zones."
        )
    stations: tuple[Any, ...] = ({},)
    if "stations" in top:
        stations = _table(partial(read_stations_table, _beside(top["stations"])), reading, notes)
    zones = table.places.index.union(list(stations[0]), sort=False)
    is_open = not any(_lacking(cover, set(common)) for cover in covers)
    data = _data(top)
    if table.seasons and "season" in data:
        top["season"].fail(f"the table of zones gives each its own season. Write 'season: {BY_ZONE}' here.")
    return GivenSheet(
        folder=path,
        covers=covers,
        common=common,
        terms=table.terms.reindex(zones),
        zones=replace(NamedZones(table.places.reindex(zones), is_open, table.names, *stations), seasons=table.seasons),
        data=data,
        is_cap_pinned="pin" in top and bool([each.one_of(["cap"], "term") for each in top["pin"].items()]),
        title=top["title"].text if "title" in top else "",
        sum_insured=insured,
        currency=top["currency"].text if "currency" in top else "",
        places=places | table.rows,
        units={key: unit for key, unit in units.items() if unit} | table.units,
    )


def _beside(entry: Entry) -> Path:
    if not (file := entry.file.parent / entry.text).is_file():
        entry.fail(f"there is no file {file}. Give its path from the sheet's own folder.")
    return file


def _table(read: Callable[[Reading, list[str]], Any], data: Data, notes: list[str]) -> Any:
    """The run's code page and decimal mark may be those of its other files, so they serve only where needed."""
    plain, found = Reading(missing=data.missing, flags=data.flags), list[str]()
    try:
        table = read(plain, found)
    except InputError:
        return read(plain.replace(encoding=data.encoding, decimal=data.decimal), notes)
    notes += found
    return table


def _covers(listed: Entry) -> tuple[list[GivenCover], dict[Key, Entry], dict[Any, str]]:
    covers, entries, places = list[GivenCover](), dict[Key, Entry](), dict[Any, str]()
    if len(listed.items()) > _MOST_COVERS:
        listed.fail(f"a sheet may have at most {_MOST_COVERS} covers. Join some, or make several sheets.")
    for item in listed.items():
        own = item.mapping(_COVER_KEYS)
        cover = _cover(item, own)
        if cover.name.casefold() in (other.name.casefold() for other in covers):
            own["name"].fail(f"another cover is already named {cover.name!r}. Give each its own name.")
        covers.append(cover)
        entries |= {(cover.name, term): own[word] for term, word in words_for(cover).items() if word in own}
        places |= {(cover.name, ""): item.place, (cover.name, "of"): own.get("of", item).place}
    # A side with no number of its own leaves that to the table.
    return covers, {key: entry for key, entry in entries.items() if entry.text != BY_ZONE}, places


def _cover(item: Entry, own: dict[str, Entry]) -> GivenCover:
    for key in (key for key in ("name", "measure") if key not in own):
        item.fail(f"this cover lacks {key!r}. Add it.")
    if not (name := own["name"].text)[0].isalnum():
        own["name"].fail("a cover's name must begin with a letter or a digit. Rename it.")
    measure = own["measure"].one_of([*MEASURES, DAILY_EXCESS], "measure").replace(DAILY_EXCESS, "degree days")
    kind, sides = MEASURES[measure], [side for side in ("above", "below") if side in own]
    if "of" not in own and not kind.needs_rain:
        item.fail(f"the cover {name!r} does not say what weather it is on. Add a line such as 'of: tmax'.")
    if kind.has_daily_threshold and len(sides) != 1:
        item.fail(f"the cover {name!r} needs one daily threshold. Give it either 'above:' or 'below:'.")
    if "pays" not in own and measure in ("total", "mean"):
        item.fail(f"the cover {name!r} does not say which way it pays. Add 'pays: below' or 'pays: above'.")
    sign = -1 if "pays" in own and own["pays"].one_of(("above", "below"), "way to pay") == "below" else 1
    side = sign if not sides else -1 if sides == ["below"] else 1
    cover = GivenCover(name, measure, own["of"].text if "of" in own else "rain", side, sign, ())
    words = words_for(cover)
    for key in (key for key in ("above", "below", "days") if key in own and key != words.get("threshold")):
        own[key].fail(f"the measure {measure!r} takes no {key!r}. Remove it; payment begins at the 'strike'.")
    pins = {each.one_of([*words.values(), "all"], "term") for each in own["pin"].items()} if "pin" in own else set()
    return cover._replace(pinned=tuple(term for term, word in words.items() if pins & {word, "all"}))


def _term(entry: Entry, cover: GivenCover | None, term: str, insured: float) -> float | Percentile:
    if term in ("first", "last"):
        return float(entry.date(may_count_days=True))
    if term in ("strike", "exit") and (found := _PERCENTILE.fullmatch(entry.text)):
        if (share := float(found[1] or found[2]) / 100) > 1:
            entry.fail("a percentile lies between 0 and 100. Correct it.")
        return Percentile(share)
    if term in AMOUNTS and entry.text.endswith("%"):
        value = float(to_digits(entry.number(digits=entry.text[:-1]) / 100 * insured))
    else:
        remedy = UNIT_REMEDY + " A percentile is written as '20th percentile'." * (term in ("strike", "exit"))
        digits, unit = split_unit(entry.text, cover, term)
        value = in_standard_unit(entry.number(remedy, digits, is_money=term in ("limit", "cap")), unit, cover, term)
    if fault := fault_of(cover, term, value):
        entry.fail(f"{entry.key} is {entry.text}. {fault}")
    return value


def _lacking(cover: GivenCover, stated: set[Any]) -> list[str]:
    words = {word: (cover.name, term) in stated for term, word in words_for(cover).items()}
    amounts = [words.pop(term) for term in ("exit", "rate", "limit")]
    lacking = [repr(word) for word, is_stated in words.items() if not is_stated]
    return lacking + ["two of 'exit', 'rate' and 'limit'"] * (sum(amounts) < 2)


def _data(top: dict[str, Entry]) -> dict[str, Any]:
    data: dict[str, Any] = {"weather_zone": "station"} if "stations" in top else {}
    if "polygons" in top:
        data["polygons"] = str(_beside(top["polygons"]))
    if "season" in top and top["season"].plain() != BY_ZONE:
        if len(ends := top["season"].items()) != 2:
            top["season"].fail("a season is its first and last day. Write it as [1 April, 30 September].")
        data["season"] = tuple(month_day_of(end.date()) for end in ends)
    for key, entry in top["data"].mapping(WEATHER_KEYS).items() if "data" in top else ():
        value = entry.plain()
        try:
            data[key] = getattr(Data(**{"date": "date", key: value}), key)
        except InputError as error:
            entry.fail(str(error))
    return data
