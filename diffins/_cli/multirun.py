"""diffins train -m: one run folder for each job, through Hydra's launchers, and one ranked table."""

import importlib.util
import itertools
import json
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import HydraException
from omegaconf import DictConfig

from .._common.errors import DiffinsError, InputError, announce
from .._reading.table.sources import files_of
from .._settings import Group
from .arguments import Arguments
from .config import CONF, given_keys, prepare, quoted, settings_of, show_settings, take_grid, typed
from .console import new_folder, show_table

# Workers may share a GPU, of which each would else take three quarters at its start.
_MEMORY_AS_NEEDED = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def _sets_gpu_memory() -> bool:
    return any(name.startswith(("XLA_PYTHON_CLIENT_", "XLA_CLIENT_MEM")) for name in os.environ)


def launch(words: list[str], work: Callable[[DictConfig], None]) -> None:
    """Return when no job is running. Each job records its own outcome."""

    @hydra.main(str(CONF), "config", version_base="1.3")
    def job(config: DictConfig) -> None:
        work(config)

    # Only then is submitit imported, which reconfigures logging.
    on_slurm = any(re.search("hydra/launcher=(slurm|submitit)", word) for word in words)
    with (
        mock.patch.object(sys, "argv", words),
        mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"),  # or Hydra prints the error and exits
        mock.patch.dict(os.environ, {} if _sets_gpu_memory() else _MEMORY_AS_NEEDED),
        _waiting_past_dead_jobs() if on_slurm else nullcontext(),
        suppress(BrokenExecutor),  # joblib stops all its workers when one dies
    ):
        try:
            job()
        except HydraException as error:
            raise InputError(f"The sweep could not be launched: {error} Check the hydra.* settings.") from None


@contextmanager
def _waiting_past_dead_jobs() -> Iterator[None]:
    """Hydra's Slurm launcher raises at the first dead job while the others still run, and has no setting for it."""
    if importlib.util.find_spec("submitit") is None:
        yield
        return
    from submitit import Job
    from submitit.core.utils import UncompletedJobError

    results = Job.results

    def results_or_nothing(job: Any) -> list[Any]:
        try:
            return results(job)
        except UncompletedJobError:
            return [JobReturn(status=JobStatus.COMPLETED)]

    with mock.patch.object(Job, "results", results_or_nothing):
        yield


_STATE = ".job-{}"  # holds one of the two texts below, or the job's error
_FINISHED = "finished"
_UNFINISHED = "it was stopped or never began. To continue the sweep, repeat the command with resume=true."
_FIGURES = ("objective", "risk_reduction", "mean_premium", "share_worse_off")


def multirun(arguments: Arguments, overwrite: bool, resume: bool) -> int:
    grid = take_grid(fixed := replace(arguments, overrides=list(arguments.overrides)), as_words=True)
    points = [dict(zip(grid, words, strict=True)) for words in itertools.product(*grid.values())]
    varied = [[f"{key}={word}" for key, word in point.items()] for point in points]
    # Composed here, so that a bad value is refused before any job starts.
    jobs = [settings_of(replace(fixed, overrides=[*fixed.overrides, *own])) for own in varied]
    if "--cfg" in arguments.flags:
        for number, (own, settings) in enumerate(zip(varied, jobs, strict=True)):
            print(f"--- # job {number}:", *own)
            show_settings(settings)
        return 0
    if resume and not arguments.out:
        raise InputError("To resume a sweep, name its folder with out=.")
    out = Path(arguments.out or new_folder("multirun")).expanduser().absolute()
    if out.exists() and not (out.is_dir() and ((out / "multirun.yaml").exists() or not any(out.iterdir()))):
        raise InputError(f"{out} exists and is not a sweep's folder. Give out= a new or an empty folder.")
    if (out / "multirun.yaml").exists() and not (overwrite or resume):
        raise InputError(f"{out} already holds a sweep. Choose another out=, or add resume=true or overwrite=true.")
    tables = replace(arguments, paths=[str(Path(path).absolute()) for path in arguments.paths]).tables()
    for source in filter(None, tables):
        files_of(source, [])  # a wrong path is refused once, and not by every job

    quiet = ["hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.job.chdir=false"]
    # Hydra gets the very values listed here, since shuffle() would give it others.
    listed = replace(fixed, overrides=[*fixed.overrides, *(f"{key}={','.join(words)}" for key, words in grid.items())])
    words = ["diffins", "-m", *prepare(listed), f"hydra.sweep.dir={quoted(str(out))}", *quiet]
    for number in range(len(points)):  # what an earlier sweep left must not pass for this one's result
        (out / _STATE.format(number)).unlink(missing_ok=True)
    launch(words, partial(_job, tables, given_keys(listed), overwrite, resume))
    return _collect(out, points, jobs[0])


def _job(tables: tuple[Any, Any], given: set[str], overwrite: bool, resume: bool, config: DictConfig) -> None:
    from .._jobs.train import train_with
    from .._runtime.job import use_default_cache
    from .._store.folder import write_whole

    settings, folder = typed(config, given), Path(HydraConfig.get().runtime.output_dir)
    use_default_cache()
    if settings.tensorboard:  # jobs are named by number, which every sweep's are
        settings = settings.replace(tensorboard=str(Path(settings.tensorboard, folder.parent.name)))
    print(f"job {folder.name}: {HydraConfig.get().job.override_dirname}", file=sys.stderr, flush=True)
    state = folder.with_name(_STATE.format(folder.name))
    requeued = state.exists()
    write_whole(state, _UNFINISHED.encode())
    try:
        train_with(*tables, settings, folder, overwrite, resume or requeued)
        outcome = _FINISHED
    except DiffinsError as error:  # the other jobs go on
        outcome = str(error)
    except Exception as error:  # such as a device that runs out of memory
        traceback.print_exc()
        outcome = f"{type(error).__name__}: {error}"
    write_whole(state, outcome.encode(errors="backslashreplace"))


def _collect(out: Path, points: list[dict[str, Any]], first_job: Group) -> int:
    from .._jobs.output import caveats_of
    from .._jobs.sweep import sweep_files
    from .._report import render
    from .._report.study_plots import idle_in_sweep
    from .._store.folder import REPORT, Contents, write_whole

    rows, failures = [], []
    for number, point in enumerate(points):
        row: dict[str, Any] = {"folder": str(number), **point}
        state = out / _STATE.format(number)
        outcome = state.read_text(encoding="utf-8") if state.exists() else _UNFINISHED
        if outcome != _FINISHED:
            failures.append(f"job {number} failed: {outcome}")
            row["error"] = failures[-1]
        else:
            metrics = json.loads((out / str(number) / "metrics.json").read_bytes())
            row |= {
                f"{part}_{key}": metrics[part][key]
                for part in ("held_out", "train")
                if metrics[part]
                for key in _FIGURES
            }
            row |= {"caveat": metrics["caveat"]} if metrics.get("caveat") else {}
        rows.append(row)
    if len(failures) == len(rows):
        raise InputError(f"Every job failed. The first, {failures[0]}")
    table = pd.DataFrame(rows)
    # Risks under different objectives, or of different periods, are not on one scale, but their falls are.
    one_scale = not any(
        key.startswith(("objective", "data", "experiment", "evaluate", "synthetic")) for key in points[0]
    )
    part = "held_out" if "held_out_objective" in table else "train"
    table = table.sort_values(
        f"{part}_{'objective' if one_scale else 'risk_reduction'}", ascending=one_scale, kind="stable"
    )
    files = sweep_files(table, first_job)
    for name, content in ({REPORT: render(Contents(files))} | files).items():
        write_whole(out / name, content)
    announce(idle_in_sweep(table, list(points[0])))
    heading = "Best first, by held-out risk:" if part == "held_out" else "Ranked in sample only, which flatters:"
    print(*caveats_of(table), heading, sep="\n\n")
    show_table(table[["folder", *points[0], *table.filter(regex=f"^{part}_")]])
    print(*failures, f"\nWrote {out}: sweep.csv, report.html, and a run folder for each job.", sep="\n")
    if (out / str(len(points))).exists():
        print(f"The folders from {len(points)} on are left from an earlier sweep, and are not in the table.")
    return 1 if failures else 0
