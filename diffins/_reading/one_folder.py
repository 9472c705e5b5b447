"""A folder that holds all of a run's tables, as CY-Bench publishes one. Each file's columns say what it is."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .._common.errors import InputError, listing
from .._settings import Data
from .table import Source
from .table.formats import read_file
from .table.sources import files_of, full_name
from .table.table import header_key


def sorted_folder(source: Source, data: Data, notes: list[str]) -> tuple[Source, Source | None, Data]:
    """The outcomes with any coordinates, the weather, and the settings for what the folder has."""
    if isinstance(source, pd.DataFrame) or len(files := files_of(source, notes)) < 2:
        return source, None, data
    outcome, name = data.crop_yield or data.loss, full_name(source)
    wanted = set(map(header_key, (*data.zone, *data.date, outcome)))
    heads = {file.path: read_file(file.first_rows, wanted, data, []) for file in files}

    def having(columns: Sequence[str] | None) -> list[Path]:
        return [path for path, table in heads.items() if columns and all(map(table.has, columns))]

    if not (outcomes := having([outcome])):
        raise InputError(f"{name}: no file has the column {outcome!r}. Name the outcomes with data.crop_yield.")
    dated = {path: heads[path] for path in having(data.date) if path not in outcomes}
    held = {each: [path for path, x in dated.items() if x.holds(each)] for each in data.features}
    features = [each for each, paths in held.items() if paths]
    if not features:
        raise InputError(
            f"{name}: no file has the column {data.date[0]!r} and any of the features {listing(data.features)}. Check "
            "data.date and data.features, or give the weather as a second table."
        )
    weather = list(dict.fromkeys(path for paths in held.values() for path in paths))
    places, calendars = (
        [] if set(outcomes) & set(own) else [path for path in own if path not in weather]
        for own in (having(data.coordinates), having(data.season_columns))
    )
    calendar = data.calendar if data.calendar is not None else calendars or None
    changes: dict = {"features": features, "calendar": calendar}
    absent = [each for each in data.features if each not in features]
    changes |= {role: None for role in ("tmax", "tmin", "rain") if getattr(data, role) in absent}
    if data.coordinates and not having(data.coordinates):
        changes["coordinates"], absent = None, [*absent, *data.coordinates]
    roles = {"outcomes": outcomes, "weather": weather, "coordinates": places, "seasons": calendars}
    found = "; ".join(f"{role} from {listing((path.name for path in own), 6)}" for role, own in roles.items() if own)
    notes.append(f"{name}: {found}." + f" No file has {listing(absent)}, so the run does without." * bool(absent))
    return [*outcomes, *places], weather, data.replace(**changes)
