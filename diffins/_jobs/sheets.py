"""What a job on a term sheet begins with: the sheet opened, and the settings that follow from it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from .._common.errors import InputError
from .._common.options import TARGET
from .._job_settings import FAMILIES, Settings
from .._model.predictors.sequence import PretrainedPredictor
from .._model.sheet.given import GivenSheet
from .._reading.layout import DRY_RUN, SOIL_WATER, WATER_STRESS
from .._settings import Group
from .._settings.schema import DATA_PATHS
from .._store.run import StoredRun
from .._store.sheet_file.reading import read_sheet, settings_of_sheet
from .._store.sheet_file.writing import data_of_run, sheet_of
from .run import Run, stored

# The groups of settings that decide a price. A new run on an earlier one's sheet starts from those of that run.
_BASIS = ("data", "pricing", "objective", "contract", "seed")
# These describe one file, or name one of which the run keeps its own copy.
_OF_THE_FILES = ("encoding", "decimal", "day_first", "sheet", "weather_sheet", *DATA_PATHS)


def on_basis(given: dict[str, Any]) -> Settings:
    """The settings that are `given`, and for the rest those of any sheet or earlier run that they name.

    A value that is given wins even if it is the default. Only a renewal takes the run's predictor and optimiser too.
    """
    if (source := given.get("sheet")) is None:
        return Settings(**given)
    if run := _earlier_run(source):
        basis = _basis_of(run, ("predictor", "optimizer") * Settings(method=given.get("method", {})).alters_sheets)
    else:
        basis = settings_of_sheet(Path(source).expanduser())
    for group, value in given.items():
        if isinstance(value, Group):
            value = {key: x for key, x in value.values().items() if key in (*value.model_fields_set, TARGET)}
        value = {"name": value} if isinstance(value, str) and group in FAMILIES else value
        basis[group] = basis.get(group, {}) | value if isinstance(value, dict) and not value.get(TARGET) else value
    return Settings(**basis)


def _basis_of(run: StoredRun, also: tuple[str, ...] = ()) -> dict[str, Any]:
    """A group that names code is left out, since only the user may name that."""
    stored = run.settings.model_dump(mode="json", include={*_BASIS, *also})
    data = {key: value for key, value in stored.pop("data").items() if key not in (*_OF_THE_FILES, "season")}
    stored["pricing"] |= {"book": (), "exposure": None}  # they name files, which only the user may do
    groups = {name: x for name, x in stored.items() if not (isinstance(x, dict) and x.get(TARGET))}
    return groups | {"data": data | data_of_run(run)}


def for_sheets(settings: Settings, notes: list[str]) -> Settings:
    contract, predictor = settings.contract, settings.problem.predictor
    others = {
        f"predictor={predictor.name}": not (predictor.covers_alone or isinstance(predictor, PretrainedPredictor))
        and predictor.name != Settings().predictor.name,
        "predictor.from_run": predictor.from_run is not None,
        "contract.pieces": contract.pieces > 1,
        "data.clusters": settings.data.clusters is not None,
    }
    for key in (key for key, is_set in others.items() if is_set):
        raise InputError(
            f"A term sheet cannot have {key}. It is fitted to the outcomes or to predictor=pretrained, and starts from "
            "any sheet=. Leave that setting out."
        )
    if not isinstance(predictor, PretrainedPredictor):
        settings = settings.replace(predictor=settings.predictor.values() | {"name": "covers"})
    if settings.sheet is None:
        return settings
    sheet, data = _opened(settings, notes), settings.data
    season = sheet.data.get("season")
    if (season and data.season != season) or (sheet.zones.seasons and settings.data.common_season):
        raise InputError(f"{sheet.place('', 'season')}: its season is not data.season. Leave that setting out.")
    if not (data.features or sheet.covers):
        raise InputError(f"{sheet.place('', '')}: the sheet has no cover. List at least one under 'covers:'.")
    if not data.features:
        derived = {SOIL_WATER: ("tmax", "tmin", "rain"), WATER_STRESS: ("tmax", "tmin", "rain"), DRY_RUN: ("rain",)}
        columns = [column for cover in sheet.covers for column in cover.steps.columns]
        names = [name for column in columns for name in derived.get(column.casefold(), [column])]
        roles = {role: getattr(data, role) for role in ("tmax", "tmin", "rain")}
        data = data.replace(features=list(dict.fromkeys(roles.get(name.casefold()) or name for name in names)))
    if not (data.season or sheet.zones.seasons):
        raise InputError(f"{sheet.folder} states no season. Add a line such as 'season: [1 April, 30 September]'.")
    return settings.replace(sheet=sheet, data=data)


def _earlier_run(source: Any) -> StoredRun | None:
    return stored(source) if isinstance(source, Run) or Path(source).expanduser().is_dir() else None


def _opened(settings: Settings, notes: list[str]) -> GivenSheet:
    if isinstance(source := settings.sheet, GivenSheet):
        return source
    if (run := _earlier_run(source)) is None:
        return read_sheet(Path(source).expanduser(), settings.data, notes)
    run.contents.verified()
    sheet, panel, now = sheet_of(run), run.outcomes, settings.flat()
    has_outcomes = run.metrics["train"]["objective"] is not None
    periods = frozenset(name for name, seen in zip(panel.periods, panel.tally.has_outcomes, strict=True) if seen)
    earlier = settings.replace(**_basis_of(run)).flat() | settings.designer.requirements()
    changed = [
        f"{key} from {value} to {now.get(key)}"
        for key, value in earlier.items()
        if now.get(key) != value and key.removeprefix("data.") not in _OF_THE_FILES
    ]
    changed += [
        f"{key} is not taken over"
        for key in ("pricing.book", "pricing.exposure")
        if run.settings.flat()[key] and not now[key]
    ]
    notes += [f"These settings differ from the earlier run's: {'; '.join(changed)}."] * bool(changed)
    return replace(
        sheet,
        folder=run.contents.folder,
        periods=periods if has_outcomes else frozenset(),
        premiums=run.table("contracts.csv").set_index("zone")["premium"],
    )
