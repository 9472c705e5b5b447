"""A run's sheet, and the files that state it."""

from dataclasses import replace
from functools import reduce
from operator import getitem
from typing import Any

import numpy as np
import pandas as pd
import yaml

from ..._common.errors import InputError
from ..._job_settings import Settings
from ..._model.covers.language import COVER_KEYS, Term
from ..._model.covers.stated import StatedCover
from ..._model.covers.steps import Formula, Number
from ..._model.sheet.given import GivenSheet
from ..._reading.calendar import date_in_words, slot_of
from ..._reading.dated.named_zones import PLACE, NamedZones
from ..._reading.dated.records import weather_ids
from ..._reading.table import csv_bytes
from ..._settings import Data
from ..folder import json_bytes
from ..run import StoredRun
from .entries import BY_ZONE, DAILY_EXCESS, OF_THE_SHEET, PRICING_KEYS, WEATHER_KEYS, terms_of
from .tables import NOT_USED_FOR, SEASON_COLUMNS

SHEET = "sheet.yaml"
_HEAD = """\
# A term sheet. `diffins price` prices it as it stands, and `diffins train ... sheet=FILE` improves it.
# Strikes and exits are in mm, °C or days. Limits and the cap are shares of the sum insured.
"""


def data_of_run(run: StoredRun) -> dict[str, Any]:
    """The `data` settings that its sheet states."""
    if not run.settings.is_sheet or (layout := run.layout) is None:
        raise InputError(
            f"{run.contents.folder or 'That run'} has no term sheet to start from. Train it with contract.form=sheet."
        )
    found = {"weather_zone": weather_ids(run.settings.data), "features": tuple(layout.measured)}
    found |= {role: name for role in ("tmax", "tmin", "rain") if (name := getattr(layout, role)) and name != role}
    usual, own = Data().values(), run.settings.data.values() | found
    own |= {} if layout.by_zone else {"zone": usual["zone"]}  # it is then no column of the weather
    reading = {key: own[key] for key in WEATHER_KEYS if own[key] != usual[key]}
    return reading | ({} if layout.own_seasons else {"season": (layout.calendar.first, layout.calendar.last)})


def sheet_of(run: StoredRun) -> GivenSheet:
    reading, panel = data_of_run(run), run.outcomes
    layout, table = panel.layout, pd.DataFrame(index=pd.Index(panel.sites, dtype=object))
    assert layout is not None
    if panel.coordinates is not None:
        table[PLACE] = panel.coordinates
    if panel.amount is not None:
        table["exposure"] = run.table("contracts.csv")["exposure"].to_numpy()
    stations = layout.stations or {}, layout.ceased, layout.station_names, layout.are_stations_ordered
    seasons, chosen_by = layout.own_seasons or {}, tuple(name for name, _ in run.settings.data.where)
    zones = NamedZones(table, False, panel.names, *stations, layout.polygons, seasons, layout.former, chosen_by)
    return replace(
        GivenSheet.of(run.design.index.covers, panel, zones, reading),
        quote_factor=float(run.contracts.quote_factor[0]),
        should_not_be_sold=bool(run.metrics.get("should_not_be_sold")),
    )


def sheet_files(run: StoredRun, wanted: list[str]) -> dict[str, bytes]:
    """Write a run's sheet for the `wanted` zones. It states how it was priced, so that an edit is priced alike."""
    sheet, pricing, usual = sheet_of(run), run.settings.pricing.values(), Settings().pricing.values()
    zones, data, own = sheet.zones, dict(sheet.data), _common_terms(sheet, "")
    files = {"zones.csv": csv_bytes(_zones_table(sheet).query("zone in @wanted"))}
    top: dict[str, Any] = {
        "title": sheet.title,
        "source": sheet.source,
        "season": [date_in_words(slot_of(end)) for end in data.pop("season", ())] or BY_ZONE,
        "sum_insured": _number(sheet.sum_insured),
        "currency": sheet.currency,
        **{key: in_words(term, own[key], sheet) for key, term in OF_THE_SHEET.items() if key in own},
        "pin": ["cap"] * sheet.is_cap_pinned + ["franchise"] * sheet.is_franchise_pinned or None,
        "covers": [_cover(cover, sheet) for cover in sheet.covers],
        "zones": "zones.csv",
    }
    if zones.stations:
        top["stations"] = "stations.csv"
        files["stations.csv"] = csv_bytes(_stations_table(zones).query("zone in @wanted"))
    if zones.polygons:
        shapes = [{"type": "Feature", "id": zone, "geometry": shape} for zone, shape in zones.polygons.items()]
        top["polygons"] = "zones.geojson"
        files["zones.geojson"] = json_bytes({"type": "FeatureCollection", "features": shapes})
    top["data"] = {key: _setting(key, value) for key, value in data.items()}
    top["pricing"] = {key: pricing[key] for key in PRICING_KEYS if pricing[key] != usual[key]} or None
    top["quote_factor"] = None if sheet.quote_factor == 1 else sheet.quote_factor
    top["should_not_be_sold"] = sheet.should_not_be_sold or None
    stated = {key: value for key, value in top.items() if value not in ("", None)}
    return {SHEET: (_HEAD + yaml.dump(stated, Dumper=_Dumper, sort_keys=False, allow_unicode=True)).encode()} | files


class _Dumper(yaml.SafeDumper):
    """A list of plain values stands on one line."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        is_plain = not any(isinstance(item, dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_plain)


_Dumper.add_representer(list, _Dumper.represent_list)


def _setting(key: str, value: Any) -> Any:
    if key == "units":
        return {name: unit[0] for name, unit in value}
    return value if not isinstance(value, tuple) else value[0] if len(value) == 1 else list(value)


def _number(value: Any) -> int | float:
    return int(value) if float(value).is_integer() else float(value)


def in_words(term: Term, value: Any, sheet: GivenSheet) -> Any:
    """An amount is a share, so that it stays the same product under another sum insured."""
    if term.kind == "money":
        return f"{100 * value / sheet.sum_insured:.15g}%"
    if term.kind not in ("date", "count"):
        return _number(value)
    return f"day {-value:.0f}" if value < 0 else date_in_words(value)


def _common_terms(sheet: GivenSheet, cover: str) -> dict[str, Any]:
    return {key: value for (name, key), value in sheet.common.items() if name == cover}


def _cover(cover: StatedCover, sheet: GivenSheet) -> dict[str, Any]:
    keys, terms, own = cover.keys, cover.steps.terms, _common_terms(sheet, cover.name)
    if keys.get("measure") == "degree days" and keys.get("of") not in [sheet.data.get(x, x) for x in ("tmax", "tmin")]:
        keys["measure"] = DAILY_EXCESS if "of" in keys else "degree days"
    texts: dict[Any, Any] = {
        term.path: in_words(term, own[key], sheet) if key in own else BY_ZONE
        for key, term in terms.items()
        if term.written is None
    }
    for step in (step for step in cover.steps.value.walk() if isinstance(step, Formula)):
        numbers = [each.term for each in step.walk() if isinstance(each, Number)]
        digits = {key: np.format_float_positional(own[key], trim="-") for key in numbers}
        texts |= {terms[key].path[:-1]: step.text.format_map(digits) for key in digits}
    for path, text in texts.items():
        reduce(getitem, path[:-1], keys)[path[-1]] = text
    stated = {"name": cover.name} | {key: keys[key] for key in COVER_KEYS if key in keys and key != "rate"}
    return stated | ({"pin": [terms[key].word for key in cover.pinned]} if cover.pinned else {})


def _zones_table(sheet: GivenSheet) -> pd.DataFrame:
    terms, table = terms_of(sheet.covers), pd.DataFrame({"zone": sheet.terms.index})
    if sheet.zones.names:
        table["name"] = table["zone"].map(sheet.zones.names)
    columns = {name: values.to_numpy() for name, values in sheet.zones.table.items()}
    if own := [sheet.zones.seasons[zone] for zone in table["zone"] if sheet.zones.seasons]:
        cells = [(x.name, date_in_words(slot_of(x.first)), date_in_words(slot_of(x.last))) for x in own]
        columns |= {name: each for name, each in zip(SEASON_COLUMNS, np.transpose(cells), strict=True) if any(each)}
    for key, values in sheet.terms.items():
        columns[f"{key[0]} {terms[key].word}".strip()] = np.array([str(in_words(terms[key], x, sheet)) for x in values])
    return table.assign(**columns)


def _stations_table(zones: NamedZones) -> pd.DataFrame:
    rows = [(zone, station, km) for zone, own in zones.stations.items() for station, km in own.items()]
    table = pd.DataFrame(rows, columns=["zone", "station", "km"])
    table = table.assign(order=table.groupby("zone").cumcount() + 1) if zones.are_stations_ordered else table
    lacking = {station: "; ".join(variables) for station, variables in zones.ceased.items()}
    further = {"name": zones.station_names, NOT_USED_FOR: lacking}
    return table.assign(**{header: table["station"].map(texts) for header, texts in further.items() if texts})
