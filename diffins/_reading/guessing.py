"""The likely settings for files that nobody has described yet. Only `diffins inspect` guesses; training never does."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._common.errors import InputError
from .._settings import Data
from .quantities import MAIN_WEATHER, role_of
from .table.features import is_about_accumulation, looks_like_outcome
from .table.formats import ROW_NAMES, read_file
from .table.grids import fields_of
from .table.grids.field import Field
from .table.headers import day_headings, month_headings, year_heading
from .table.opening import are_grids
from .table.outcomes import AREA, PRODUCTION, having
from .table.request import Request, chosen_rows
from .table.reshaping import (
    DAY,
    UNNAMED,
    value_column,
    variable_column,
    with_days_as_rows,
    with_variables_as_columns,
    with_years_as_rows,
)
from .table.sources import File, Source, files_of, full_name
from .table.stacking import unpacked
from .table.table import Table, column_labels, few_labels, header_key

_ZONE = (  # codes come before names
    "zone",
    r".*(fips|geoid|fnid|adm.?id|nuts)",
    "geo",
    "station|site",
    r".*station.?(number|no\.?|id|code)",
    r"c[oó]d\.?",
    "county|district|munic.*|d[eé]part[ae]?mento?",
    "(sub)?location|village|commune|region|province|state|area|country|id|name",
)
_PARENT = ("state|province|region|country|uf",)
_YEAR = ("period", "year|yr|a[nñ]o|jahr|année", "harvest.?year|crop.?year|time.?period|ref.?date")
_SEASON = ("season( name|_name)?",)
_DATE = ("date|time|valid.?time|datetime|fecha|data|datum|yyyymmdd",)
_A_DATE = r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[^\W\d]{3,9})[-/. ]\d{4})(?!\d)(?s:.*)"
_MONTH, _DAY, _DAY_OF_YEAR = ("month|mo|mm|m[eê]s",), ("day|dy|dd|d[ií]a",), ("doy|yday|day.?of.?year",)
_YIELD = ("yield|yld|rinde", r".*(yield|rendim[ie]+nto|rendement|ertrag).*", "(grain|lint)( .*)?")
_YIELD_ROWS = (*_YIELD, r"yi(_.*)?|yld_.*")  # the last are Eurostat's codes
_LOSS = ("loss", r".*(loss|mortality).*")
_EXPOSURE = ("exposure|liability|sum.?insured", r"area|acres|hectares|herd|.*(area|acres).?(harvested|planted)")
_LATITUDE, _LONGITUDE = ("lat|latitude",), ("lon|long|lng|longitude",)
_NO_FEATURE = re.compile(r"produ[cç]|price|\b(straw|stover|grain$|code|id|cv)\b|flag|ansi|premium|^unnamed|^value$")
# For finding the header among a file's first rows.
_USUAL = {"zone", "county", "geo", "station", "state", "period", "year", "date", "yield", "loss", "value", "lat", "lon"}


def likeliest(patterns: Sequence[str], names: Iterable[str]) -> str | None:
    names = list(names)
    found = (name for pattern in patterns for name in names if re.fullmatch(pattern, header_key(name)))
    return next(found, None)


_BYTES, _ROWS = 20_000_000, 200_000
_MOST_SAMPLES = 10


@dataclass(frozen=True)
class FileSample:
    name: str
    files: list[File]
    table: Table | None
    fields: list[Field]  # in place of a table, for grids
    is_partial: bool = False

    @property
    def kind(self) -> str:
        kinds = {"zip": "Excel", None: "text"}
        return " and ".join(dict.fromkeys(kinds.get(file.kind, file.kind) or "" for file in self.files))


def outcomes_sample(source: Source, data: Data) -> FileSample:
    return _sample(full_name(source), files_of(source, []), data, is_weather=False)


def weather_samples(source: Source, data: Data) -> list[FileSample]:
    """One for each set of files that have the same columns, the largest first."""
    files, kinds = files_of(source, []), dict[tuple[str, ...] | None, list[File]]()
    for file in sorted(files, key=lambda file: -file.size) if files[1:] else ():
        with suppress(InputError):  # train leaves such a file out, or tells what is wrong with it
            head = None if file.is_grid else read_file(file.first_rows, _wanted(data), data, [])
            kinds.setdefault(tuple(head.headers) if head else None, []).append(file)
    if len(kinds) < 2:
        return [_sample(full_name(source), files, data, is_weather=True)]
    return [_sample(full_name([x.path for x in own]), own, data, True) for own in list(kinds.values())[:_MOST_SAMPLES]]


def _wanted(data: Data) -> set[str]:
    keys = (*data.zone, *data.weather_zone, *data.period, *data.weather_period, *data.date)
    return _USUAL | set(map(header_key, (*keys, data.crop_yield or data.loss, *data.features)))


def _sample(name: str, files: list[File], data: Data, is_weather: bool) -> FileSample:
    """Weather may be long, and its first rows tell as much as all."""
    if are_grids(files):
        fields = {field.name: field for field in fields_of(files, [*data.zone, *data.weather_zone], data.features)}
        return FileSample(name, files, None, list(fields.values()))
    file = replace(max(files, key=lambda file: file.size), only_first=_BYTES if is_weather else None)
    table = read_file(file, _wanted(data), data, [])
    is_partial = is_weather and (len(table.row_numbers) > _ROWS or (bool(table.delimiter) and file.size > _BYTES))
    if is_partial:
        table = table.take(np.arange(min(len(table.row_numbers), _ROWS)))
    table = replace(table, columns=[table.at(position) for position in range(len(table.headers))])
    return FileSample(name, files, unpacked(table, Request(data.zone, data.period), []), [], is_partial)


_FIPS = ("State ANSI", "County ANSI")
_MOST_KINDS = 500
_MOST_NAMES = 6  # of features in a command, beyond which globs stand for them


def guessed_settings(
    outcomes: FileSample, weather: list[FileSample], data: Data, given: Collection[str]
) -> dict[str, Any]:
    """The `data` settings to add to those that are `given`. Further weather counts if it is dated as the first is."""
    found, *others = (_guessed(outcomes, sample, data, given) for sample in weather or [None])  # type: ignore[list-item]
    for own in others:
        if own.get("date", data.date) == found.get("date", data.date) != ():
            features = tuple(dict.fromkeys((*found.get("features", ()), *own.get("features", ()))))
            found = own | found | ({"features": features} if features else {})
    return found


def _guessed(outcomes: FileSample, weather: FileSample | None, data: Data, given: Collection[str]) -> dict[str, Any]:
    if outcomes.table is None:
        return {}
    known = {key: getattr(data, key) for key in given}
    table = chosen_rows(outcomes.table, data.where, required=False)
    found: dict[str, Any] = {"period": _period(table)} | known
    table = with_years_as_rows(table, Request((), found["period"], optional=[data.crop_yield or data.loss]), [])
    found = {"zone": _zone(table, found["period"], weather.table if weather else None)} | found
    if not known.keys() & {"loss", "crop_yield"}:
        found |= _outcome(table, found)
    else:  # it may be named on rows
        wanted = Request(found["zone"], found["period"], [data.crop_yield or data.loss], [data.exposure or ""])
        table = with_variables_as_columns(table, wanted, [])
    if found.get("per_area") and not table.has(found["per_area"]):
        table = with_variables_as_columns(table, Request(found["zone"], found["period"], [found["per_area"]]), [])
    found |= _one_row_each(chosen_rows(table, _pairs(found.get("where", ())), required=False), found, known)
    numbers = [header for header in table.headers if header and table.holds_numbers(header)]
    found = _beside_the_outcome(numbers, found.get("crop_yield") or "") | found
    if weather is None:
        found = {"features": _features(table, found)} | found
    elif weather.table is None:
        found = _of_grids(weather.fields, data) | found
    else:
        chosen = weather.table
        with suppress(InputError):  # its first rows may lack what is asked for
            chosen = chosen_rows(chosen, data.where, required=False)
        found = _of_weather(chosen, table, found) | found
    return {key: value for key, value in found.items() if value and (key not in given or value != known[key])}


def _pairs(where: Any) -> list[tuple[str, Sequence[str]]]:
    return [(name, [value] if isinstance(value, str) else value) for name, value in dict(where).items()]


def _names(table: Table, header: str) -> list[str]:
    return column_labels(table, header).names if table.holds_single_values(header) else []


def _columns_like(table: Table, pattern: str) -> Iterator[str]:
    """Find the columns whose first cells all have that form."""
    return (x for x in table.headers if x and table[x].iloc[:1000].astype(str).str.fullmatch(pattern).all())


def _period(table: Table) -> tuple[str, ...]:
    of_years = [header for header in _columns_like(table, r"(19|20)\d\d(\.0|[/-]\d+)?") if not year_heading(header)]
    named = likeliest(_YEAR, of_years) or likeliest(_YEAR, table.headers)
    return (named or next(iter(of_years), None) or likeliest(_DATE, table.headers) or "year",)


def _zone(table: Table, times: Sequence[str], other: Table | None) -> tuple[str, ...]:
    """The id column that shares most values with the other table, then that has most, then the best named."""
    if all(map(table.has, _FIPS)):
        return _FIPS
    theirs = {name for header in _id_columns(other, ()) for name in _names(other, header)} if other else set()

    def merit(header: str) -> tuple:
        names = _names(table, header)
        rank = next((n for n, pattern in enumerate(_ZONE) if likeliest([pattern], [header])), len(_ZONE))
        is_shared = len(names) > 1 and len(theirs.intersection(names)) > len(names) / 2
        return rank == 0, is_shared, len(names) if len(names) < len(table.row_numbers) else 1, -rank

    return (max(_id_columns(table, times), key=merit, default="zone"),)


def _id_columns(table: Table, times: Sequence[str]) -> list[str]:
    def is_id(header: str) -> bool:
        if header in times or likeliest((*_YEAR, *_SEASON, *_DATE, *_MONTH), [header]):
            return False
        is_named = likeliest(_ZONE, [header])
        if table.holds_numbers(header):
            return bool(is_named) and not likeliest(_EXPOSURE, [header])
        is_other = re.search("flag|unit|param|variable|element|item|geometry|row.names", header_key(header))
        return table.holds_single_values(header) and not is_other

    return list(filter(is_id, filter(None, table.headers)))


def _outcome(table: Table, found: dict[str, Any]) -> dict[str, Any]:
    numbers = [header for header in table.headers if header and table.holds_numbers(header)]
    for key, patterns in (("loss", _LOSS[:1]), ("crop_yield", _YIELD), ("loss", _LOSS)):
        if header := likeliest(patterns, numbers):
            # A yield is the safer of the two, since its trend is then fitted inside each fold.
            return {"crop_yield": yields} if (yields := likeliest(_YIELD[:1], numbers)) else {key: header}
    if ratio := _production_over_area(numbers):
        return ratio
    if not (value := value_column(table, Request(found["zone"], found["period"]))):
        return {}
    for header in table.headers:
        labels = few_labels(table, header, _MOST_KINDS)
        if labels and len(labels.names) > 1 and (name := likeliest(_YIELD_ROWS, labels.names)):
            return {"crop_yield": value, "where": {header: name} | dict(found.get("where", ()))}
        if labels and (ratio := _production_over_area(labels.names)):
            return ratio
    return {"crop_yield": "yield" if table.has_unnamed_values else value}


def _production_over_area(names: list[str]) -> dict[str, str]:
    for production in having(PRODUCTION, names):
        if areas := having(AREA, names, production):
            # A harvested area leaves out the fields that failed.
            area = min(areas, key=lambda name: "harvested" in name.casefold())
            return {"crop_yield": production, "per_area": area, "exposure": area}
    return {}


def _one_row_each(table: Table, found: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """Guess, where a zone and period has several rows, the further ids, or else the commonest kind of row to keep."""
    zone, period, where = found["zone"], found["period"], dict(found.get("where", ()))

    def repeats(*more: str) -> int:
        names = filter(None, (*zone, *period, found.get("unit"), *more))
        headers = table.find_all(filter(table.has, names))
        codes = pd.DataFrame({number: column_labels(table, header).codes for number, header in enumerate(headers)})
        return int(codes[(codes >= 0).all(axis=1)].duplicated().sum())

    if not all(map(table.has, (*zone, *period))):
        return {}
    for header in table.headers:
        if not repeats():
            break
        is_season = likeliest(_SEASON, [header])
        labels = column_labels(table, header) if is_season else few_labels(table, header, _MOST_KINDS)
        if not labels or not (is_season or not table.holds_numbers(header)) or repeats(header) == repeats():
            continue
        if is_season and "period" not in known:
            period = (*period, header)
        elif likeliest(_PARENT, [header]) and "zone" not in known:
            zone = (header, *zone)
        elif labels.names:
            commonest = np.bincount(labels.codes[labels.codes >= 0]).argmax()
            where[header], table = labels.names[commonest], table.take(labels.codes == commonest)
    return {"zone": zone, "period": period} | ({"where": where} if where != dict(found.get("where", ())) else {})


def _beside_the_outcome(numbers: list[str], outcome: str) -> dict[str, Any]:
    place = likeliest(_LATITUDE, numbers), likeliest(_LONGITUDE, numbers)
    exposure = likeliest(_EXPOSURE, numbers) or next(iter(having(AREA, numbers, outcome)), None)
    return {"exposure": exposure, "coordinates": place if all(place) else None}


def _features(table: Table, found: dict[str, Any]) -> tuple[str, ...]:
    """Columns of numbers that have no other role, or else the variables that the rows name."""
    roles = ("zone", "period", "weather_zone", "weather_period", "date", "coordinates")
    taken = [name for role in roles for name in found.get(role) or ()]
    taken += [found.get(role) or "" for role in ("loss", "crop_yield", "exposure", "weight", "unit")]
    request = Request(taken, (), ["?"])
    if (value := value_column(table, request)) and (naming := variable_column(table, request, value)):
        return tuple(filter(_may_be_a_feature, _names(table, naming)))
    free = [name for name in table.headers if header_key(name) not in map(header_key, ["", *taken])]
    return _as_globs([name for name in free if _may_be_a_feature(name) and table.holds_numbers(name)], table)


def _may_be_a_feature(name: str) -> bool:
    has_role = likeliest((*_ZONE, *_YEAR, *_EXPOSURE, *_LATITUDE, *_LONGITUDE), [name])
    is_an_area = having(AREA, [name]) and "leaf" not in name.casefold()
    if has_role or is_an_area or name == ROW_NAMES or is_about_accumulation(name):
        return False
    return not (looks_like_outcome(name) or _NO_FEATURE.search(header_key(name).replace("_", " ")))


def _as_globs(names: list[str], table: Table) -> tuple[str, ...]:
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(re.split(r"[_\d ]", name)[0] if len(names) > _MOST_NAMES else name, []).append(name)
    globs = {f"{os.path.commonprefix(own)}*": own for own in groups.values()}
    exact = {glob: len(own) > 2 and table.matching(glob) == own for glob, own in globs.items()}
    return tuple(name for glob, own in globs.items() for name in ([glob] if exact[glob] else own))


def _date(table: Table) -> tuple[str, ...]:
    """Guess the date's columns. Where days or months are columns, it names the column that they will become."""
    year, month, day = (likeliest(role, table.headers) for role in (_YEAR, _MONTH, _DAY))
    day_of_year, date = (likeliest(role, table.headers) for role in (_DAY_OF_YEAR, _DATE))
    months, days = month_headings(table.headers).values(), day_headings(table.headers)
    if date or not year:
        date = date or (month if days else None) or next(_columns_like(table, _A_DATE), None)
        return (date,) if date else ()
    if month:
        return tuple(filter(None, [year, month, day or (DAY if days else None)]))
    if day and months:
        return year, "month", day
    if day_of_year or len(days) >= 365:
        return year, day_of_year or DAY
    return (year,) if any(not heading.variable for heading in months) else ()


def _of_weather(table: Table, outcomes: Table, found: dict[str, Any]) -> dict[str, Any]:
    months, own = month_headings(table.headers), dict[str, Any]()
    if date := _date(table):
        own["date"] = date
    else:
        own["weather_period"] = () if all(map(table.has, found["period"])) else _period(table)
    own |= {key: found[key] for key in own.keys() & found.keys()}
    times = own.get("date") or own.get("weather_period") or found["period"]
    if not all(map(table.has, found["zone"])) and _id_columns(table, times):
        own["weather_zone"] = _zone(table, times, outcomes)
    request = Request(found["zone"], times, [UNNAMED], is_dated="date" in own)
    table = with_days_as_rows(table, request, [])
    if table.may_have_unreal_days:
        table = table.only([header for header in table.headers if header != DAY])
        if table.has_unnamed_values and not variable_column(table, request, UNNAMED):
            own["features"] = (_quantity_named_in(table.name),)
    elif any(not heading.variable for heading in months.values()):
        table = table.only([header for n, header in enumerate(table.headers) if n not in months and header != "ANN"])
        table = table.with_column("value", pd.Series(np.zeros(len(table.row_numbers))))
    features = found.get("features") or own.get("features")
    own["features"] = features or _features(with_years_as_rows(table, Request((), times), []), own | found)
    if own.get("date"):
        names = [name for name in own["features"] if "*" not in name]
        own |= _main_weather({name: role_of(name)[0] for name in names})
    return own


def _quantity_named_in(path: str) -> str:
    """Guess the quantity from the file's name, for cells that have no heading but their day."""
    role = role_of(Path(path).stem)[0]
    return role if role in MAIN_WEATHER else UNNAMED


def _main_weather(roles: dict[str, str]) -> dict[str, str]:
    """Give the settings that name the first column of each main role, where its own name does not."""
    first = {role: name for name, role in reversed(roles.items()) if role in MAIN_WEATHER}
    return {role: name for role, name in first.items() if role not in map(header_key, roles)}


def _of_grids(fields: list[Field], data: Data) -> dict[str, Any]:
    """Hourly temperature gives tmax and tmin, and the one kind of precipitation is rain."""
    if not fields or not fields[0].dates.year.has_duplicates:
        return {"features": tuple(field.name for field in fields)}
    rains = [field.name for field in fields if field.quantity(data).is_rain]
    air = {field.name: field.quantity(data).role for field in fields if field.is_of_the_air(data)}
    features = ["rain" if rains == [field.name] else field.name for field in fields]
    if len(air) == 1 and fields[0].times.normalize().has_duplicates:
        features, air = ["tmax", "tmin", *(name for name in features if name not in air)], {}
    return {"date": (fields[0].time,), "features": tuple(features)} | _main_weather(air)
