"""What a job on a term sheet begins with: the sheet opened, and the settings that follow from it."""

from dataclasses import replace
from pathlib import Path

from .._common.errors import InputError
from .._methods.settings import Settings
from .._model.predictors.pretrained import PretrainedPredictor
from .._model.sheet.given import GivenSheet
from .._reading.layout import DRY_RUN, SOIL_WATER, WATER_STRESS
from .._store.folder import Contents
from .._store.run import StoredRun
from .._store.sheet_file.reading import read_sheet
from .._store.sheet_file.writing import sheet_of
from .run import Run, stored


def for_sheets(settings: Settings, notes: list[str]) -> Settings:
    contract, predictor = settings.contract, settings.predictor
    others = {
        f"predictor={predictor.name}": not (predictor.covers_alone or isinstance(predictor, PretrainedPredictor))
        and predictor.name != Settings().predictor.name,
        "predictor.from_run": predictor.from_run is not None,
        "contract.pieces": contract.pieces > 1,
        "contract.min_frequency": contract.min_frequency > 0,
        "contract.max_frequency": contract.max_frequency < 1,
        "data.clusters": settings.data.clusters is not None,
    }
    for key in (key for key, is_set in others.items() if is_set):
        raise InputError(
            f"A term sheet cannot have {key}. It is fitted to the outcomes or to predictor=pretrained, and starts from "
            "any sheet=. Leave that setting out."
        )
    if not isinstance(predictor, PretrainedPredictor):
        settings = settings.replace(predictor=predictor.values() | {"name": "covers"})
    if settings.sheet is None:
        return settings
    sheet, usual = _opened(settings, notes), Settings().data.values()
    own = {key: x for key, x in settings.data.values().items() if key in ("calendar", "stations") or x != usual[key]}
    season = sheet.data.get("season")
    if (season and own.get("season", season) != season) or (sheet.zones.seasons and settings.data.common_season):
        raise InputError(f"{sheet.place('', 'season')}: its season is not data.season. Leave that setting out.")
    data = settings.data.replace(**{"date": "date"} | sheet.data | own)
    if not data.features:
        derived = {SOIL_WATER: ("tmax", "tmin", "rain"), WATER_STRESS: ("tmax", "tmin", "rain"), DRY_RUN: ("rain",)}
        names = [name for cover in sheet.covers for name in derived.get(cover.variable.casefold(), [cover.variable])]
        roles = {role: getattr(data, role) for role in ("tmax", "tmin", "rain")}
        data = data.replace(features=list(dict.fromkeys(roles.get(name.casefold()) or name for name in names)))
    if not (data.season or sheet.zones.seasons):
        raise InputError(f"{sheet.folder} states no season. Add a line such as 'season: [1 April, 30 September]'.")
    return settings.replace(sheet=sheet, data=data)


def _opened(settings: Settings, notes: list[str]) -> GivenSheet:
    source = settings.sheet
    if isinstance(source, GivenSheet):
        return source
    if not isinstance(source, Run) and not (path := Path(source).expanduser()).is_dir():
        return read_sheet(path, notes)
    run = stored(source) if isinstance(source, Run) else StoredRun(Contents(path, kind="run").verified())
    sheet, panel, earlier = sheet_of(run), run.outcomes, run.settings.flat()
    has_outcomes = run.metrics["train"]["objective"] is not None
    periods = frozenset(name for name, seen in zip(panel.periods, panel.tally.has_outcomes, strict=True) if seen)
    changed = [
        f"{key}={value}"
        for key, value in earlier.items()
        if key.startswith(("pricing.", "objective.", "data.trend")) and settings.flat().get(key) != value
    ]
    if changed and settings.method.alters_sheets and run.settings.method.alters_sheets:
        notes.append(
            f"The earlier run had {', '.join(changed)}, and this one does not. To keep its settings, add --config with "
            "its config.yaml."
        )
    return replace(
        sheet,
        folder=run.contents.folder,
        periods=periods if has_outcomes else frozenset(),
        quote_factor=float(run.contracts.quote_factor[0]),
    )
