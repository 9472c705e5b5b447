"""Reading a sheet's YAML. Each mistake is told of with its line."""

import json
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..._common.errors import InputError
from ..._job_settings import Settings
from ..._model.covers.language import CHOICES, COVER_KEYS, EVENTS, LISTS, Misstated
from ..._model.covers.stated import StatedCover
from ..._model.sheet.given import GivenSheet, Key
from ..._reading.calendar import month_day_of
from ..._reading.dated.named_zones import NamedZones
from ..._settings import Data, Group, Reading
from .entries import BY_ZONE, DAILY_EXCESS, OF_THE_SHEET, PRICING_KEYS, WEATHER_KEYS, Entry, split_unit, terms_of
from .tables import ZoneTable, read_stations_table, read_zones_table

_KEYS = (
    *("title", "source", "season", "sum_insured", "currency", "cap", "franchise", "percentiles", "pin", "covers"),
    *("zones", "stations", "polygons", "data", "pricing", "quote_factor", "should_not_be_sold"),
)
_MOST_COVERS, _MOST_TERMS, _MOST_ITEMS = 500, 5000, 36


def settings_of_sheet(path: Path) -> dict[str, Any]:
    """The groups `data` and `pricing`, as far as it states them."""
    top = Entry.of_file(path).mapping(_KEYS)
    pricing = _stated_settings(top.get("pricing"), PRICING_KEYS, Settings().pricing)
    return {"data": {"date": "date"} | _data(top), "pricing": pricing}


def read_sheet(path: Path, reading: Data, notes: list[str]) -> GivenSheet:
    whole = Entry.of_file(path)
    top = whole.mapping(_KEYS)
    if "covers" not in top:
        whole.fail("the sheet has no 'covers:'. Add a list of them.")
    insured = top["sum_insured"].number(is_money=True) if "sum_insured" in top else 1.0
    if insured <= 0:
        top["sum_insured"].fail("the sum insured must be above 0. Correct it.")
    quote_factor = top["quote_factor"].number() if "quote_factor" in top else 1.0
    if quote_factor <= 0:
        top["quote_factor"].fail("the quote factor must be above 0. Correct it.")
    verdict = top["should_not_be_sold"].one_of(("true", "false"), "answer") if "should_not_be_sold" in top else None
    covers, entries, places = _covers(top["covers"])
    entries |= {("", key): top[key] for key in OF_THE_SHEET if key in top}
    terms = terms_of(covers)
    common: dict = {key: term.written for key, term in terms.items() if term.written is not None}
    common |= {key: entry.term(terms[key], insured) for key, entry in entries.items()}
    units = {key: split_unit(entry.text, terms[key])[1] for key, entry in entries.items()}
    places |= {key: entry.place for key, entry in entries.items()} | {("", ""): whole.place}
    places |= {("", "season"): top["season"].place} if "season" in top else {}

    table = ZoneTable(pd.DataFrame(), pd.DataFrame(), {}, {}, {}, {})
    if "zones" in top:
        table = _table(partial(read_zones_table, _beside(top["zones"]), terms, insured), reading, notes)
    stated = common.keys() | set(table.terms)
    for cover in covers:
        if lacking := _lacking(cover, stated):
            remedy = "Add that here, or to a table of zones."
            raise InputError(f"{places[cover.name, '']}: the cover {cover.name!r} lacks {lacking[0]}. {remedy}")
    stations: tuple[Any, ...] = ({},)
    if "stations" in top:
        stations = _table(partial(read_stations_table, _beside(top["stations"])), reading, notes)
    zones = table.places.index.union(list(stations[0]), sort=False)
    is_open = not any(_lacking(cover, set(common)) for cover in covers)
    data, pins = _data(top), [each.one_of(OF_THE_SHEET, "term") for each in top["pin"].items()] if "pin" in top else []
    if table.seasons and "season" in data:
        top["season"].fail(f"the table of zones gives each its own season. Write 'season: {BY_ZONE}' here.")
    return GivenSheet(
        folder=path,
        covers=[_with_normals_held(cover, stated) for cover in covers],
        common=common,
        terms=table.terms.reindex(zones),
        zones=replace(NamedZones(table.places.reindex(zones), is_open, table.names, *stations), seasons=table.seasons),
        data=data,
        is_cap_pinned="cap" in pins,
        is_franchise_pinned="franchise" in pins,
        title=top["title"].text if "title" in top else "",
        sum_insured=insured,
        currency=top["currency"].text if "currency" in top else "",
        source=top["source"].text if "source" in top else "",
        interpolates="percentiles" in top
        and top["percentiles"].one_of(("observed", "interpolated"), "way") != "observed",
        places=places | table.rows,
        quote_factor=quote_factor,
        should_not_be_sold=verdict == "true",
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


def _covers(listed: Entry) -> tuple[list[StatedCover], dict[Key, Entry], dict[Any, str]]:
    covers, entries, places = list[StatedCover](), dict[Key, Entry](), dict[Any, str]()
    if len(listed.items()) > _MOST_COVERS:
        listed.fail(f"a sheet may have at most {_MOST_COVERS} covers. Join some, or make several sheets.")
    for item in listed.items():
        own: dict[tuple, Entry] = {(): item}
        cover = _cover(_statement(item, ("name", *COVER_KEYS, "pin"), (), own), own)
        if cover.name.casefold() in (other.name.casefold() for other in covers):
            own["name",].fail(f"another cover is already named {cover.name!r}. Give each its own name.")
        covers.append(cover)
        entries |= {(cover.name, key): own[term.path] for key, term in cover.steps.terms.items() if term.path in own}
        if len(entries) > _MOST_TERMS:
            item.fail(f"a sheet may have at most {_MOST_TERMS:,} terms. Make several sheets.")
        column = next((own[path] for path in cover.steps.columns.values() if path in own), item)
        places |= {(cover.name, ""): item.place, (cover.name, "of"): column.place}
    # A term with no number of its own leaves that to the table.
    return covers, {key: entry for key, entry in entries.items() if entry.text != BY_ZONE}, places


def _statement(entry: Entry, keys: Collection[str], path: tuple, entries: dict[tuple, Entry]) -> dict[str, Any]:
    """Give the keys with "" for each number, and add their entries by their paths."""
    found: dict[str, Any] = {}
    for key, own in entry.mapping(keys).items():
        entries[*path, key], found[key] = own, own.text if key in ("of", "formula") else ""
        if key in CHOICES:
            choices = [*CHOICES[key], *[DAILY_EXCESS] * (key == "measure")]
            found[key] = own.one_of(choices, "way to pay" if key == "pays" else key).replace(
                DAILY_EXCESS, "degree days"
            )
        elif key in EVENTS:
            found[key] = _statement(own, EVENTS[key], (*path, key), entries)
        elif key in LISTS:
            if not 0 < len(items := own.items()) <= _MOST_ITEMS:
                own.fail(f"{own.key} needs a list of 1 to {_MOST_ITEMS}. Correct it.")
            entries |= {(*path, key, n): item for n, item in enumerate(items)}
            found[key] = [_statement(item, LISTS[key], (*path, key, n), entries) for n, item in enumerate(items)]
    return found


def _cover(keys: dict[str, Any], own: dict[tuple, Entry]) -> StatedCover:
    if keys.pop("name", None) is None:
        own[()].fail("this cover lacks 'name'. Add it.")
    if not (name := own["name",].text)[0].isalnum():
        own["name",].fail("a cover's name must begin with a letter or a digit. Rename it.")
    if "pays" not in keys and ("parts" in keys or keys.get("measure") in ("total", "mean", "driest days")):
        own[()].fail(f"the cover {name!r} does not say which way it pays. Add 'pays: below' or 'pays: above'.")
    pins = own["pin",].items() if keys.pop("pin", None) is not None else []
    cover = StatedCover(name, json.dumps({"pays": "above"} | keys))
    try:
        terms = cover.steps.terms
    except Misstated as fault:
        own.get(fault.path, own[()]).fail(f"the cover {name!r} {fault.words}")
    # A key pins every term at or below it, so that `weight` pins all the weights.
    words = {key: ["all", term.word, *(x for x in term.path if isinstance(x, str))] for key, term in terms.items()}
    pinned = {pin.one_of(dict.fromkeys(word for each in words.values() for word in each), "term") for pin in pins}
    return replace(cover, pinned=tuple(key for key in terms if pinned.intersection(words[key])))


def _with_normals_held(cover: StatedCover, stated: set[Any]) -> StatedCover:
    """A normal that is stated holds only for the dates and thresholds that it was worked out for, so it pins them."""
    pinned, terms = set(cover.pinned), list(cover.steps.terms.items())
    for number, (key, term) in enumerate(terms):
        if term.kind == "record" and (cover.name, key) in stated:
            pinned |= {name for name, x in terms[: number + 1] if x.path[: len(term.path) - 1] == term.path[:-1]}
    return replace(cover, pinned=tuple(key for key, _ in terms if key in pinned))


def _lacking(cover: StatedCover, stated: set[Any]) -> list[str]:
    terms = cover.steps.terms
    lacking = [key for key, term in terms.items() if (cover.name, key) not in stated and term.kind != "record"]
    top = "event limit" if "event limit" in terms else "limit"
    of_a_ramp = [key for key in lacking if key in ("exit", "rate", top) and "rate" in terms]
    words = [repr(terms[key].word) for key in lacking if key not in of_a_ramp]
    return words + [f"two of 'exit', 'rate' and {top!r}"] * (len(of_a_ramp) > 1)


def _data(top: dict[str, Entry]) -> dict[str, Any]:
    data: dict[str, Any] = {"weather_zone": "station"} if "stations" in top else {}
    if "polygons" in top:
        data["polygons"] = str(_beside(top["polygons"]))
    if "season" in top and top["season"].plain() != BY_ZONE:
        if len(ends := top["season"].items()) != 2:
            top["season"].fail("a season is its first and last day. Write it as [1 April, 30 September].")
        data["season"] = tuple(month_day_of(end.date()) for end in ends)
    return data | _stated_settings(top.get("data"), WEATHER_KEYS, Data(date=("date",)))


def _stated_settings(group: Entry | None, keys: Collection[str], usual: Group) -> dict[str, Any]:
    values = {}
    for key, entry in group.mapping(keys).items() if group else ():
        value = entry.plain()
        try:
            values[key] = getattr(usual.replace(**{key: value}), key)
        except InputError as error:
            entry.fail(str(error))
    return values
