"""Training and pricing, from a table to a run."""

import gc
import os
from collections.abc import Callable
from typing import Any

from .._common.errors import InputError, announce
from .._common.tracker import Callback, Progress, Stopwatch, Tracker, stopwatch, timed
from .._data.splits import held_out_folds
from .._evaluation import HeldOut, evaluate, fit_and_hold_out
from .._job_settings import Settings, idle_settings
from .._model.predictors.custom import users_module
from .._reading.table import Source, source_name
from .._runtime import Hosts, devices
from .._runtime.job import job
from .._store import codec
from .._store.folder import MANIFEST, Contents
from .._store.run import StoredRun, run_files
from .loading import identity_of, load_problem, on_every_host, refuse_unless_hosts_agree
from .output import logged, output
from .run import Run
from .sheets import on_basis


def train(
    table: Source | None = None,
    weather: Source | None = None,
    *,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    callback: Callback | None = None,
    **settings: Any,
) -> Run:
    """Learn an index and its contracts, and measure them on held-out periods.

    Args:
        table: The outcomes, as a DataFrame, a path or a list of paths. Without one, the built-in example is used.
        weather: A second table that holds the features, if the first does not.
        out: A folder to write to. Without one, nothing is written.
        overwrite: Whether an earlier result in that folder may be replaced.
        resume: Whether to go on from the checkpoints in that folder.
        callback: It is called with a `TrainingStep` after every step.
        **settings: The groups `data`, `predictor`, `method`, `objective`, `pricing`, `contract`, `evaluate`,
            `optimizer` and `compute`, and the `seed`. Give a group as its object, as a dict or by name. The
            `predictor`, `method`, `objective` and `optimizer` may be your own code. `sheet` names a term sheet to
            improve or a run to renew, `synthetic` sizes the built-in example, and `tensorboard` is a folder for logs.

    Example:
        >>> table = diffins.synthetic_portfolio(zones=12, periods=30)
        >>> run = diffins.train(table, data={"features": ["rain_*", "heat_*"], "exposure": "hectares"})
        >>> run.metrics["held_out"]["risk_reduction"] > 0
        True
    """
    chosen = on_basis(settings)
    user_code = {group: getattr(chosen, group) for group in ("predictor", "objective", "optimizer")}
    with job(chosen.compute) as hosts:
        contents = train_with(table, weather, chosen, out, overwrite, resume, callback=callback, user_code=user_code)
        run = StoredRun(_sent_to_all(hosts, contents), user_code)
    announce(filter(None, [*run.metrics.get("odd_covers", ()), run.caveat]))
    return Run(run)


def _sent_to_all(hosts: Hosts, contents: Contents | None) -> Contents:
    """The first host's files, since the others may not see its disk."""
    names = hosts.gathered(contents and [MANIFEST, *contents.names])[0] if hosts.count > 1 else []
    files = {name: hosts.from_first(contents.unchecked(name) if contents else None) or b"" for name in names}
    return contents or Contents(files)


def train_with(
    table: Source | None,
    weather: Source | None,
    settings: Settings,
    out: str | os.PathLike | None,
    overwrite: bool = False,
    resume: bool = False,
    on_progress: Progress | None = None,
    callback: Callback | None = None,
    user_code: dict[str, Any] | None = None,
    further_files: Callable[[HeldOut | None], dict[str, bytes]] = lambda held: {},
) -> Contents | None:
    """The run's files. Of several hosts, only the first gets them.

    Files hold no code, so `user_code` is given any module that a user's method or an earlier run brought along.
    """
    with job(settings.compute) as hosts, stopwatch() as watch:
        if resume and out is None:
            raise InputError("resume=true needs out=, the folder of the run to continue.")
        notes = idle_settings([settings])
        settings = settings.as_the_method_requires(notes)
        settings.designer.check(settings.problem)
        with output(out, "run", overwrite, resume) as result:
            with timed("reading"):
                panel, settings = load_problem(table, weather, settings, notes, needs_outcomes=False)
                identity = identity_of(panel, settings)
            held_out_folds(panel, settings.evaluate)  # a wrong period is refused before any training
            refuse_unless_hosts_agree(hosts, identity, settings.compute)
            announce(notes)
            if result.begin(identity):
                return Contents(result.workspace.folder) if result.workspace else None
            keep = result.add_meanwhile if hosts.number == 0 else lambda files: None
            keep({"panel.npz": codec.npz(codec.panel_arrays(panel))})
            result.prepare_report()
            told = len(notes)
            with logged(settings, out) as log:
                tracker = Tracker("", on_progress, log.curves, on_every_host(callback), result.checkpoints)
                (design,), held = fit_and_hold_out(panel, settings, tracker, notes)
                if user_code is not None and (settings.method.target or settings.predictor.from_run is not None):
                    user_code["predictor"] = users_module(design.index.module)
                results = evaluate(panel, settings, design, held, notes, tracker)
                log.results(settings, {part: results.metrics[part] for part in ("held_out", "train")})
            announce(notes[told:])
            with timed("writing"):
                keep(run_files(panel, settings, design, results) | further_files(held))
            result.finish_writing()
            del panel, design, held, results  # the report needs their memory
            gc.collect(1)
            name = source_name(weather if table is None else table)
            facts = {"table": name, "device": devices.describe(settings.compute), "identity": identity}
            return None if hosts.number else result.publish({}, lambda: _costs(watch), **facts)


def _costs(watch: Stopwatch) -> dict[str, Any]:
    parts = watch.seconds
    return {"seconds": sum(parts.values()), "seconds_by_part": parts, **watch.counts}


def price(sheet: str | os.PathLike | Run, weather: Source, outcomes: Source | None = None, **arguments: Any) -> Run:
    """Work out the history, burn cost, capital and premium of a term sheet, and change none of its terms.

    Args:
        sheet: A sheet's file, or a run that has one.
        weather: Dated weather.
        outcomes: With these, the sheet is also scored as a trained contract is.
        **arguments: Those of `train`.

    Example:
        >>> losses, daily = diffins.synthetic_daily(zones=12, periods=60)
        >>> _ = Path("sheet.yaml").write_text(
        ...     "season: [1 April, 30 September]\\n"
        ...     "covers: [{name: Dry, measure: total, of: rain, from: 1 May, to: 20 June, pays: below, strike: 100,"
        ...     " exit: 20, limit: 50%}]"
        ... )
        >>> contracts = diffins.price("sheet.yaml", daily).contracts
        >>> bool((contracts.premium >= contracts.burn_cost).all())
        True
    """
    return train(outcomes, weather, sheet=sheet, method="as_written", **arguments)
