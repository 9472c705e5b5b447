"""Pretraining, from several pairs of tables to a checkpoint."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .._common.errors import InputError, announce
from .._common.tracker import Progress, Tracker
from .._data.loading import load_panel
from .._job_settings import Settings
from .._methods.learned import LearnedMethod
from .._methods.pretraining import Source, pretrained, stacked
from .._model.checkpoint import Checkpoint
from .._runtime.job import job
from .._store.folder import Part, Study
from .._store.pretrained import checkpoint_files
from .loading import PanelFiles, identity_of, in_panel, refuse_unless_hosts_agree
from .output import logged, output


def pretrain(
    panels: Mapping[str, Mapping[str, Any]],
    *,
    out: str | os.PathLike,
    overwrite: bool = False,
    resume: bool = False,
    **settings: Any,
) -> Path:
    """Train one checkpoint for `predictor=pretrained` on several panels, and return its folder.

    Args:
        panels: By name. Each has a `table`, its `weather` and its `data` settings as in `train`, and may have a
            `credit`.
        out: The folder to write the checkpoint to.
        overwrite: Whether an earlier result in that folder may be replaced.
        resume: Whether to go on from the checkpoints in that folder.
        **settings: Those of `train`, but for `data`, `predictor`, `evaluate`, `pricing.book` and `pricing.exposure`.

    Example:
        >>> losses, daily = diffins.synthetic_daily(zones=12, periods=60)
        >>> data = {"date": "date", "season": ["04-01", "09-30"], "features": ["tmax", "tmin", "rain"]}
        >>> panel = {"table": losses, "weather": daily, "data": data | {"coordinates": ["lat", "lon"]}}
        >>> briefly = {"method": "two_stage", "optimizer": {"least_squares_steps": 40}}
        >>> diffins.pretrain({"example": panel}, out="checkpoint", **briefly).name
        'checkpoint'
    """
    pretrain_with(panels, Settings(**settings), out, overwrite, resume)
    return Path(out).expanduser()


def pretrain_with(
    panels: Mapping[str, Mapping[str, Any]],
    settings: Settings,
    out: str | os.PathLike,
    overwrite: bool,
    resume: bool,
    on_progress: Progress | None = None,
) -> None:
    settings = _checked(panels, settings)
    assert isinstance(settings.designer, LearnedMethod)
    with job(settings.compute) as hosts, output(out, "checkpoint", overwrite, resume) as result:
        refuse_unless_hosts_agree(hosts, settings.flat(), settings.compute)
        sources, rows = zip(*(_read(str(name), files, settings) for name, files in panels.items()), strict=True)
        panel = stacked(sources, settings.compute)
        seen = [source.seen for source in sources]
        del sources  # the panel has their cells now
        if result.begin(identity := identity_of(panel, settings)):
            return
        with logged(settings, out) as log:
            tracker = Tracker("", on_progress, log.curves, None, result.checkpoints)
            checkpoint = pretrained(panel, seen, settings.problem, settings.designer.trains_predictor, tracker)
        if result.workspace:
            result.publish(_study(checkpoint, rows).files(settings) | checkpoint_files(checkpoint), identity=identity)


def _checked(panels: Mapping[str, Mapping[str, Any]], settings: Settings) -> Settings:
    if not isinstance(panels, Mapping) or not panels or not all(isinstance(each, Mapping) for each in panels.values()):
        raise InputError(
            "Pretraining needs panels by name, each with its table, weather and data. See docs/guides/pretraining.md."
        )
    usual = Settings().flat()
    changed = [key for key, value in settings.flat().items() if value != usual.get(key) and key != "predictor.anchor"]
    for key in changed:
        if key.startswith(("data.", "predictor.", "evaluate.", "compare.", "synthetic.")):
            raise InputError(f"Pretraining does not take {key}. Each panel has its own data, and the network is fixed.")
    for key in sorted({"pricing.book", "pricing.exposure"}.intersection(changed)):
        raise InputError(f"Pretraining prices no real business. Give {key} to the run that uses the checkpoint.")
    if not isinstance(settings.designer, LearnedMethod) or settings.contract.pieces > 1:
        raise InputError("Pretraining takes method=joint or two_stage, and contracts of one piece. Use those.")
    return settings.replace(predictor={"name": "sequence", "anchor": settings.predictor.anchor})


def _read(name: str, given: Mapping[str, Any], settings: Settings) -> tuple[Source, dict[str, Any]]:
    notes: list[str] = []
    with in_panel(name):
        files = PanelFiles(**given)
        panel = load_panel(files.table, files.weather, settings.replace(data=files.data), notes)[0]
        settings.problem.predictor.check(panel)
        source = Source.of(name, panel)
    announce([f"{name}: {note}" for note in notes])
    assert panel.layout is not None and panel.coordinates is not None
    latitude, longitude = (f"{values.min():.1f} to {values.max():.1f}" for values in panel.coordinates.T)
    row = {"panel": name, "zones": len(panel.zones), "outcomes": int(source.observed.sum())}
    row |= {"years": f"{source.years[0]} to {source.years[-1]}", "latitude": latitude, "longitude": longitude}
    return source, row | {"season": panel.layout.season_in_words.removeprefix("from "), "credit": files.credit}


def _study(checkpoint: Checkpoint, rows: tuple[dict[str, Any], ...]) -> Study:
    trigger, exit, limit = checkpoint.ramp
    summary = (
        f"In years that a network did not see, its correlation with a zone's losses is {checkpoint.correlation:.2f}. "
        f"Expect less in other places. The contract pays in {1 - trigger:.0%} of seasons, and in full in "
        f"{1 - exit:.0%}. Its limit is at most {limit:.1f} standard deviations of a zone's losses."
    )
    panels = Part("panels", "What it was trained on", pd.DataFrame(rows))
    return Study("A pretrained index", [panels], [], summary=summary)
