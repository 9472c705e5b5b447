"""diffins inspect"""

import re
import shlex
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._common.errors import InputError, count, listing
from .._data.loading import Read, read_rows, with_any_dates
from .._reading.guessing import FileSample, guessed_settings, outcomes_sample, weather_samples
from .._reading.layout import suggested_checkpoint
from .._reading.one_folder import sorted_folder
from .._reading.quantities import quantities_in_words
from .._reading.table.headers import day_headings, month_headings, year_heading
from .._reading.table.request import where_setting
from .._reading.table.table import header_key
from .._settings import Data
from .arguments import Arguments
from .config import settings_of

_MOST_COLUMNS = 60
_CYBENCH = "crop_calendar_*_??.csv"
_NEEDED = {
    "date": (("date",), {"season", "stations", "units"}),
    "coordinates": (("lat", "lon"), {"stations", "neighbours"}),
}
_ROLES = {
    "zone": "zone",
    "weather_zone": "zone or station",
    "period": "period",
    "weather_period": "period",
    "date": "date",
    "crop_yield": "yield",
    "per_area": "area, which the yield is divided by",
    "exposure": "exposure",
    "weight": "weight",
    "unit": "unit",
    "coordinates": "coordinate",
}


def run_inspect(arguments: Arguments) -> None:
    arguments.switch("overwrite"), arguments.switch("resume")  # so that a train command can be tried as it stands
    if not arguments.overrides and len(arguments.paths) == 1 and any(Path(arguments.paths[0]).glob(_CYBENCH)):
        arguments.overrides.append("experiment=cybench")
    typed = {word.partition("=")[0].lstrip("+").removeprefix("data.") for word in arguments.overrides}
    # Some settings are refused without another, which is still to be guessed. Its usual value stands in.
    assumed = {key: usual for key, (usual, needed_by) in _NEEDED.items() if typed & needed_by and key not in typed}
    stand_ins = [_setting(key, usual) for key, usual in assumed.items()]
    settings = settings_of(replace(arguments, overrides=[*stand_ins, *arguments.overrides]))
    data, (table, weather) = settings.data, arguments.tables()
    given = ((typed & set(Data.known_keys())) | data.model_dump(exclude_defaults=True).keys()) - assumed.keys()
    outcomes, dated, _ = sorted_folder(table, data, []) if data.date and not weather else (table, weather, data)
    of_weather = weather_samples(dated, data.replace(sheet=data.weather_sheet)) if dated else []
    of_outcomes = outcomes_sample(outcomes, data)
    guesses = guessed_settings(of_outcomes, of_weather, data, given)
    guesses = assumed | {key: value for key, value in guesses.items() if getattr(data, key) != value}
    settings = settings.replace(data=data.replace(**guesses))
    for sample in (of_outcomes, *of_weather):
        print(_columns(sample, settings.data, has_features=sample is not of_outcomes or not of_weather), end="\n\n")

    notes: list[str] = []
    try:
        read, settings = with_any_dates(read_rows, table, weather, settings, notes)
    except InputError as error:
        print(_command(arguments, guesses), flush=True)
        raise InputError(f"That command would stop here: {error}") from None
    print(_panel(read), end="\n\n")
    if notes:
        paragraphs = (textwrap.fill(f"- {note}", 116, subsequent_indent="  ") for note in notes)
        print("Notes:", textwrap.indent("\n".join(paragraphs), "  "), sep="\n")
    print("\n" * bool(notes) + _command(arguments, guesses))


def _columns(sample: FileSample, data: Data, has_features: bool) -> str:
    files = f", {count(len(sample.files), 'file')}" * (len(sample.files) > 1)
    if (table := sample.table) is None:
        lines = [f"{sample.name}: {sample.kind}{files}"]
        for field in sample.fields:
            size = " × ".join(f"{len(values):,} {name}" for name, values in field.space.items())
            lines.append(f"  {field.name}: {field.unit or 'no unit'}, {size}, {field.description.strip()}".rstrip(", "))
        return "\n".join(lines)
    rows = count(len(table.row_numbers), "row")
    seen = f"the first {rows}" if sample.is_partial else rows
    lines = [f"{sample.name}: {sample.kind}{files}. Looked at {seen}{f' of {table.name}' * bool(files)}."]
    cells = [("column", "first value", "likely role")]
    steps = {table.headers[position]: "day" for position in day_headings(table.headers)}
    steps |= {table.headers[position]: "month" for position in month_headings(table.headers)}
    for position, header in enumerate(table.headers):
        is_feature = has_features and any(header in table.matching(x) or header == x for x in data.features)
        role = _role(header, data) or ("feature" if is_feature else None)
        if role is None and header in steps and data.date and has_features:
            role = f"values for a {steps[header]}"
        elif role is None and year_heading(header) and not all(map(table.has, data.period)):
            role = "values for a period"
        first = " ".join(str(next(iter(table.at(position).iloc[:1]), ""))[:24].split())
        if role and role.startswith("values") and cells[-1][2] == role:  # one line for a run of them
            cells[-1] = (f"{cells[-1][0].partition(' … ')[0]} … {header}", *cells[-1][1:])
        else:
            cells.append((header, first, role or "no role"))
    widths = [max(len(row[number]) for row in cells) for number in range(2)]
    lines += [f"  {header:<{widths[0]}}  {first:<{widths[1]}}  {role}" for header, first, role in cells[:_MOST_COLUMNS]]
    return "\n".join(lines + [f"  and {len(cells) - _MOST_COLUMNS:,} more columns"] * (len(cells) > _MOST_COLUMNS))


def _role(header: str, data: Data) -> str | None:
    named = {key: getattr(data, key) for key in _ROLES} | {"where": tuple(name for name, _ in data.where)}
    for key, names in (named | {"loss": None if data.crop_yield else data.loss}).items():
        if header_key(header) in map(header_key, (names,) if isinstance(names, str) else names or ()):
            return {**_ROLES, "where": "chooses the rows", "loss": "loss"}[key]
    return None


def _panel(read: Read) -> str:
    rows, layout = read.rows, read.layout
    has_outcome = ~np.isnan(rows.roles["outcome"])
    seen = rows.take(has_outcome)
    zones, periods = seen.zone.names, seen.period.names
    cells = np.unique(seen.zone.codes.astype(np.int64) * len(periods) + seen.period.codes)
    by_zone = np.bincount(cells // len(periods))
    gaps = len(zones) * len(periods) - int(by_zone.sum())
    lines = [
        f"{count(len(zones), 'zone')}: {listing(zones, 4)}",
        f"{count(len(periods), 'period')}: {periods[0]} to {periods[-1]}",
        f"{count(len(seen.zone.codes), 'row')} to train on, and {np.sum(~has_outcome):,} of weather alone",
        f"{count(gaps, 'gap')}"
        + f": zone {zones[by_zone.argmin()]!r} has fewest periods, {by_zone.min():,}" * (gaps > 0),
        f"outcomes from {seen.roles['outcome'].min():g} to {seen.roles['outcome'].max():g}",
        f"{count(len(rows.feature_names), 'feature')}: {listing(rows.feature_names, 6)}",
        *(f"  {line}" for line in quantities_in_words(layout.quantities if layout else rows.quantities)),
    ]
    if layout:
        lines.append(f"a season {layout.season_in_words}, by {layout.calendar.step}")
    if not read.has_outcomes:
        lines[2:5] = ["no outcomes, so the contracts will be untested"]
    lines += suggested_checkpoint(layout, "lat" in rows.roles, len(periods) * read.has_outcomes)
    return "\n  ".join(["What train would use:", *lines])


def _command(arguments: Arguments, guesses: dict[str, Any]) -> str:
    kept = [word for word in arguments.overrides if word.partition("=")[0].removeprefix("data.") not in guesses]
    flags = [word for flag in arguments.flags.items() for word in flag]
    added = [_setting(key, guesses[key]) for key in Data.known_keys() if key in guesses]
    command = shlex.join(["diffins", "train", *arguments.paths, *flags, *added, *kept, f"out={arguments.out or 'run'}"])
    advice = "The roles are guesses, so check them, and that each feature is known by the time of payment."
    return f"{advice if guesses else 'To train:'}\n\n{command}"


def _setting(key: str, value: Any) -> str:
    if key == "where":
        return where_setting(value)
    names = [value] if isinstance(value, str) else value
    typed = [f'"{name}"' if re.search(r"[,\[\]]", name) else name for name in names]
    return f"data.{key}=" + (typed[0] if len(typed) == 1 and key != "features" else f"[{','.join(typed)}]")
