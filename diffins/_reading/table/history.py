"""A table of outcomes and features, or of zones alone: its columns given their roles, joined and checked.

Rows that have weather but no outcome are kept too. They tell a zone's normal weather, and what its cover will cost.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._common.errors import InputError, Minor, count, listing
from ..._settings import Data
from ..quantities import quantity_of
from .features import choose_features, mixed_units
from .headers import year_heading
from .numbers import read_numbers, read_numbers_into
from .opening import open_table
from .outcomes import as_yields, check_complete_rows, check_outcomes, refuse_mixed_statistics
from .ranges import refuse_impossible_values
from .request import Places, Request, WeatherIsDated, refuse_idle_filters
from .rows import Ids, Rows, cell_key, identified
from .sources import Source
from .table import Labels, Table, loosely, read_ids

Named = dict[str, tuple[str, str]]  # by role: its column, and the setting that names it


def read_history(
    source: Source,
    weather: Source | None,
    data: Data,
    cap: float,
    notes: list[str],
    keeps_zones: bool = False,
    needs_features: bool = True,
) -> tuple[Rows, Rows | None]:
    """The rows that have an outcome and every feature, from one table or from two, and any that have only weather.

    Under `keeps_zones`, a zone with no outcome at all keeps its rows.
    """
    named = _columns_by_role(data)
    values = [named["outcome"][0], *(data.features if weather is None and not data.date else ())]
    request = _request(data, values, [*(name for name, _ in named.values()), *filter(None, [data.per_area])])
    table = open_table(source, replace(request, is_whole_input=weather is None), data, notes)
    ids = [table.find(name) for name in (*data.zone, data.unit) if name and table.has(name)]
    refuse_mixed_statistics(table, named["outcome"][0], ids)
    rows = _keyed(table, data, data.zone, data.period, notes, "data.", need_unit=True)
    if weather is None or data.date:  # dated weather is joined later
        has_features = not data.date and (needs_features or bool(data.features))
        rows = _with_values(rows, named, data, notes, has_features)
        weather_rows, has_outcome = rows, ~np.isnan(rows.roles["outcome"])
    else:
        here = {role: pair for role, pair in named.items() if role == "outcome" or table.has(pair[0])}
        rows = _with_values(rows, here, data, notes, with_features=False)
        there = {role: pair for role, pair in named.items() if role not in here}
        places = Places(rows.zone.names, rows.coordinates() if "lat" in rows.roles else None)
        wanted = _request(data, data.features, [name for name, _ in there.values()], places)
        other = _weather_rows(weather, wanted, data.replace(sheet=data.weather_sheet), notes, "data.weather_")
        refuse_idle_filters(data.where, table, other.origin.chosen_by)
        notes += mixed_units(other.origin)
        used = [*rows.id_headers, *(table.find(*pair) for pair in here.values())]
        if unused := [header for name in data.features for header in table.matching(name) if header not in used]:
            notes.append(f"{table.name}: features come from the second table alone, so not from {listing(unused)}.")
        other = _with_values(other, there, data, notes, with_features=True)
        rows, has_outcome = _joined(rows, other, data, notes)
        weather_rows = other
    outcome = table.find(*named["outcome"])
    check_outcomes(rows, outcome, data, cap, notes)
    rows = _complete(rows, notes, keeps_zones)
    check_complete_rows(rows, outcome, [name for name, _ in named.values()], data, notes)
    is_extra = data.extra_weather and not data.date and not has_outcome.all()
    return rows, weather_rows.with_all_periods(~has_outcome) if is_extra else None


def _columns_by_role(data: Data) -> Named:
    setting = "data.crop_yield" if data.crop_yield else "data.loss, or for yields data.crop_yield,"
    named = {"outcome": (data.crop_yield or data.loss, setting)}
    named |= {role: (name, f"data.{role}") for role in ("exposure", "weight") if (name := getattr(data, role))}
    if data.coordinates:
        named |= {axis: (name, "data.coordinates") for axis, name in zip(("lat", "lon"), data.coordinates, strict=True)}
    return named


def read_measured(source: Source, data: Data, cap: float, notes: list[str]) -> Rows:
    """Read the yields or losses of measured sites. A site is named as an outcome is, or in a column `site`."""
    named = _columns_by_role(data.replace(exposure=None, weight=None))
    request = _request(data, [named["outcome"][0]], [*(data.coordinates or ()), *filter(None, [data.per_area])])
    request = replace(request, other_ids=["site"], units=[*request.units, "site"])
    table = open_table(source, request, data, notes)
    ids = request.ids_in(table)
    unit = next((name for name in request.units if table.has(name) and name not in ids), None)
    rows = _keyed(table, data.replace(unit=unit, clusters=None), ids, data.period, notes, "data.", need_unit=False)
    named = {role: pair for role, pair in named.items() if role == "outcome" or table.has(pair[0])}
    rows = _with_values(rows, named, data, notes, with_features=False)
    check_outcomes(rows, table.find(*named["outcome"]), data, cap, notes)
    if np.isnan(rows.roles["outcome"]).all():
        raise table.error(f"no row has a value of {named['outcome'][0]!r}. Give the measurements there.")
    return rows.take(~np.isnan(rows.roles["outcome"]))


def read_features(source: Source, data: Data, names: Sequence[str], places: Places, notes: list[str]) -> Rows:
    """Every row of a table of new periods, with the features that a run was trained on."""
    rows = _weather_rows(source, _request(data, names, [], places), data, notes, "data.")
    table = rows.origin
    if lacking := [name for name in names if not table.has(name)]:
        raise table.error(f"it lacks {listing(lacking, 30)}, which the run's index needs. Add each as a column.")
    features = read_numbers(table, table.find_all(names), data, notes)
    return replace(rows, feature_names=list(names), features=features)


def _request(data: Data, values: Sequence[str], optional: Sequence[str], places: Places | None = None) -> Request:
    """Say what is wanted of a table. With `places` it is for weather, whose id columns may have names of their own."""
    request = Request(data.zone, data.period, values, optional, [data.unit] if data.unit else [], where=data.where)
    if places is None:
        return request
    ids, times = data.weather_zone or data.zone, data.weather_period or data.period
    return replace(request, ids=ids, times=times, other_ids=data.zone, other_times=data.period, places=places)


def _weather_rows(source: Source, request: Request, data: Data, notes: list[str], prefix: str) -> Rows:
    table = open_table(source, request, data, notes)
    return _keyed(table, data, request.ids_in(table), request.times_in(table), notes, prefix, need_unit=False)


def _keyed(
    table: Table, data: Data, zone: Sequence[str], period: Sequence[str], notes: list[str], prefix: str, need_unit: bool
) -> Rows:
    unit = [data.unit] if data.unit and (need_unit or table.has(data.unit)) else []
    if data.clusters and unit and tuple(zone) == ("zone",) and not table.has("zone"):
        zone, unit = unit, []  # the locations to be clustered stand in for the zones
    ids = Ids(zone, "zone", f"{prefix}zone"), Ids(period, "period", f"{prefix}period"), Ids(unit, "unit", "data.unit")
    return identified(table, *ids, data, notes)


def _with_values(rows: Rows, named: Named, data: Data, notes: list[str], with_features: bool) -> Rows:
    table = rows.origin
    headers = {role: table.find(*pair) for role, pair in named.items()}
    taken = [*rows.id_headers, *headers.values(), *table.matching(data.per_area or "")]
    names = choose_features(table, data.features, headers.get("outcome"), taken, notes) if with_features else []
    quantities = {name: table.quantities.get(name) or quantity_of([name], data) for name in names}
    table, size = replace(table, quantities=quantities), len(table.row_numbers)
    roles, features = {role: np.empty(size) for role in headers}, np.empty((size, len(names)), order="F")
    read_numbers_into(
        [*roles.values(), *features.T], table, [*headers.values(), *names], data, notes, refuse_codes=True
    )
    for role in roles.keys() & {"exposure", "weight"}:
        marker = f"{headers[role]}:{np.fmin.reduce(roles[role]):g}"
        remedy = f"Correct the cell, or if it marks a gap, add 'data.missing=[{marker}]'."
        table.refuse(roles[role] < 0, headers[role], f"data.{role} cannot be negative. {remedy}")
    for axis, limit in {"lat": 90, "lon": 360}.items():
        if axis in roles:
            remedy = "data.coordinates takes latitude, then longitude, both in degrees."
            table.refuse(np.abs(roles[axis]) > limit, headers[axis], remedy)
    for name, column in zip(names, features.T, strict=True):
        refuse_impossible_values(table, name, column, quantities[name], is_dated=False)
    rows = replace(rows, feature_names=names, features=features, roles=roles, quantities=quantities)
    return as_yields(rows, data, notes) if data.crop_yield and "outcome" in roles else rows


def _joined(outcomes: Rows, weather: Rows, data: Data, notes: list[str]) -> tuple[Rows, np.ndarray]:
    """The joined rows, and whether each row of the weather has an outcome."""
    match = pd.Index(cell_key(weather, weather)).get_indexer(cell_key(outcomes, weather))
    if (match < 0).all():
        if all(re.fullmatch(r"\d{4}", name) for name in outcomes.period.names) and all(
            re.fullmatch(r"\d{4}-?\d\d(-?\d\d)?", name) for name in weather.period.names
        ):
            raise WeatherIsDated(f"{weather.origin.name} has several rows a year. Name its dates with data.date.")
        raise outcomes.origin.error(
            f"no row matches {weather.origin.name}: one has {outcomes.describe(0)} and the other "
            f"{weather.describe(0)}. Spell zones and periods alike in both, leading zeros too."
            + " If the two are parts of one table, give their folder, or a pattern in quotes such as 'data/*.csv'."
            * (outcomes.origin.headers == weather.origin.headers)
        )
    unused = np.bincount(match[match >= 0], minlength=len(weather.zone.codes)) == 0
    if data.extra_weather:  # then only that of other zones is left out
        unused &= weather.zone.positions_in(outcomes.zone.names) < 0
    for rows, alone, other in ((outcomes, match < 0, weather), (weather, unused, outcomes)):
        if alone.any():
            notes.append(f"{rows.origin.name}: left out {rows.places(alone)} with no match in {other.origin.name}.")
    notes += _zones_lost(outcomes, weather, match >= 0)
    roles = outcomes.roles | {role: values[match] for role, values in weather.roles.items()}
    names, features = weather.feature_names, weather.features[match]
    joined = replace(outcomes, feature_names=names, features=features, roles=roles, quantities=weather.quantities)
    with_outcome = match[(match >= 0) & ~np.isnan(outcomes.roles["outcome"])]
    return joined.take(match >= 0), np.bincount(with_outcome, minlength=len(weather.zone.codes)) > 0


def _zones_lost(outcomes: Rows, weather: Rows, matched: np.ndarray) -> list[str]:
    kept = np.bincount(outcomes.zone.codes[matched], minlength=len(outcomes.zone.names)) > 0
    lost = [name for name, is_kept in zip(outcomes.zone.names, kept, strict=True) if not is_kept]
    if not lost:
        return []
    note = f"No contract for {count(len(lost), 'zone')} without a row in {weather.origin.name}: {listing(lost)}."
    spelling = {loosely(name): name for name in set(weather.zone.names) - set(outcomes.zone.names)}
    if twins := [name for name in lost if loosely(name) in spelling]:
        note += (
            f" {len(twins):,} of them differ from an id there only in leading zeros or typing, as {twins[0]!r} "
            f"does from {spelling[loosely(twins[0])]!r}. Ids are text: spell them alike in both tables."
        )
    return [note]


def _complete(rows: Rows, notes: list[str], keeps_zones: bool) -> Rows:
    no_outcome = np.isnan(rows.roles["outcome"])
    holes = np.isnan(rows.features)
    no_feature = holes.any(axis=1) & ~no_outcome
    if no_outcome.any():
        notes.append(f"{rows.origin.name}: the outcome is missing on {rows.places(no_outcome)}; these are gaps.")
    if no_feature.any():
        names = listing(np.array(rows.feature_names)[holes[no_feature].any(axis=0)])
        notes.append(f"{rows.origin.name}: {names} missing on {rows.places(no_feature)}; these are gaps.")
    if (no_outcome | no_feature).all():
        empty = np.array(rows.feature_names)[holes.all(axis=0)]
        culprit = f" Empty throughout: {listing(empty)}." if len(empty) else ""
        raise rows.origin.error(f"no row has an outcome and every feature.{culprit} Check the columns named.")
    is_untested = keeps_zones & (np.bincount(rows.zone.codes, ~no_outcome) == 0)[rows.zone.codes]
    complete = rows.take(~(no_outcome | no_feature) | is_untested)
    if lost := sorted(set(rows.zone.names) - set(complete.zone.names)):
        notes.append(f"No contract for {count(len(lost), 'zone')} without a complete row: {listing(lost)}.")
    return complete


def read_zones(source: Source, data: Data, notes: list[str]) -> Rows | None:
    """One row for each zone, with no period yet. None if the table or the settings speak of outcomes."""
    if data.crop_yield or data.loss != "loss" or not data.coordinates or not data.date:
        return None
    named = {role: pair for role, pair in _columns_by_role(data).items() if role not in ("outcome", "weight")}
    request = Request(data.zone, optional=[name for name, _ in named.values()], where=data.where, is_whole_input=True)
    table = open_table(source, request, data, notes)
    if table.has(data.loss) or any(year_heading(header) for header in table.headers):
        return None
    if data.unit or data.weight:
        raise InputError(
            "data.unit and data.weight need outcomes. Leave them out, or name data.loss or data.crop_yield."
        )
    keys = table.find_all(data.zone, "data.zone")
    zones = read_ids(table, keys)
    table.refuse(zones.codes < 0, keys[0], "Every zone needs its whole id.")
    rows = Rows(table, zones, Labels(0 * zones.codes, []), np.zeros(0), [], None, id_headers=keys)
    rows = _with_values(rows, named, data, notes, with_features=False)
    used = [*keys, *(table.find(*pair) for pair in named.values())]
    used += [table.find(name) for name in (*(data.season_columns or ()), "season") if table.has(name)]
    if unused := [name for name in table.headers if name not in used]:
        notes.append(
            f"{table.name} is read as a list of zones with no outcomes, so {listing(unused)} are not used. If one of "
            "them holds yields or losses, name it with data.crop_yield or data.loss."
        )
    return rows


def with_extra(rows: Rows, extra: Rows | None, notes: list[str]) -> Rows:
    """The rows, and after them those of `extra` that belong to their zones, units and seasons, with no outcome.

    `extra` must name every period of `rows`, so that it gives the order of all.
    """
    if extra is None:
        return rows
    zone, unit = extra.zone.positions_in(rows.zone.names), None
    usable = (zone >= 0) & ~np.isnan(extra.features).any(axis=1)
    if (lacking := (zone >= 0) & ~usable).any():
        left_out = f"{count(int(lacking.sum()), 'season')} with no outcome and incomplete weather"
        notes.append(Minor(f"{extra.origin.name}: the price leaves out {left_out}: {extra.by_period(lacking)}."))
    if len(set(rows.seasons)) < len(rows.seasons):
        usable &= np.isin(extra.seasons, rows.seasons)[extra.period.codes]
    source = np.flatnonzero(usable)
    if rows.unit:  # weather that is given by zone serves each of its units
        own = pd.DataFrame({"zone": zone[source], "source": source})
        own = own.assign(unit=extra.unit.positions_in(rows.unit.names)[source]) if extra.unit else own
        own = own.merge(pd.DataFrame({"zone": rows.zone.codes, "unit": rows.unit.codes}).drop_duplicates())
        source, unit = own["source"].to_numpy(), Labels(np.r_[rows.unit.codes, own["unit"]], rows.unit.names)
    if not len(source):
        return rows
    period = Labels(np.r_[rows.period.positions_in(extra.period.names), extra.period.codes[source]], extra.period.names)
    used = np.bincount(period.codes, minlength=len(period.names)) > 0
    use = (
        f"weather of {count(len(source), 'row')} with no outcome is used for normals, premiums and capital. To leave "
        "it out, set data.extra_weather=false."
    )
    if told := [number for number, note in enumerate(notes) if "the outcome is missing" in note and use not in note]:
        notes[told[-1]] += f" The {use}"
    else:
        notes.append(Minor(f"{extra.origin.name}: the {use}"))
    roles = {role: np.full(len(source), np.nan) for role in rows.roles}
    roles |= {"weight": extra.roles["weight"][source]} if "weight" in extra.roles else {}
    return replace(
        rows,
        origin=rows.origin.with_added_rows(len(source)),
        zone=Labels(np.r_[rows.zone.codes, zone[source]], rows.zone.names),
        unit=unit,
        period=period.take(np.ones(len(period.codes), bool)),
        times=extra.times[used],
        seasons=[season for season, is_used in zip(extra.seasons, used, strict=True) if is_used],
        features=np.concatenate([rows.features, extra.features[source]]),
        roles={role: np.r_[values, roles[role]] for role, values in rows.roles.items()},
    )
