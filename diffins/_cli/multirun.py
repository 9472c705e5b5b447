"""diffins train -m: one run folder for each job, through Hydra's launchers, and one ranked table."""

import itertools
import json
import math
import os
import sys
import traceback
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig, OmegaConf

from .._common.errors import DiffinsError, InputError
from .._reading.table.sources import files_of
from .config import Composer, explained, job_of, show_job
from .console import new_folder, show_sweep
from .inputs import parsed, quoted

_RECORD = ".job-{}"  # of a job's folder and settings, and of any error
_UNFINISHED = "it was stopped or never began. To continue the sweep, repeat the command with resume=true."


def multirun(composer: Composer, config: DictConfig, overwrite: bool, resume: bool) -> int:
    composer.show_what_hydra_knows(config)
    composer.refuse_the_ignored(config, is_launched=True)
    # A plug-in such as Optuna's chooses its own jobs. Hydra's are composed here, so that a bad value is refused first.
    is_plugin = config.hydra.runtime.choices["hydra/sweeper"] != "basic"
    grid = {} if is_plugin else {key: list(x.sweep_string_iterator()) for key, x in composer.swept(config).items()}
    words = [word for word in composer.words if word.partition("=")[0] not in grid]
    points = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    varied = [[f"{key}={value}" for key, value in point.items()] for point in points]
    tables = composer.arguments.tables()
    jobs = [job_of(composer.config([*words, *own]), composer.keys, tables) for own in varied]
    if "--cfg" in composer.arguments.flags:
        for number, (own, job) in enumerate(zip(varied, jobs, strict=True)):
            print(f"--- # job {number}:", *own)
            show_job(job)
        return 0
    if is_plugin and not (jobs[0].settings.evaluate.folds or jobs[0].settings.evaluate.test):
        raise InputError("A sweeper optimises the held-out objective. Give evaluate.folds=2 or more.")
    for source in {repr(each): each for job in jobs for each in (job.table, job.weather) if each}.values():
        files_of(source, [])  # a wrong path is refused once, and not by every job

    keys = [each.key_or_group for each in composer.overrides if each.is_sweep_override()]
    keys += [key.lstrip("+") for key in config.hydra.sweeper.get("params") or ()] * is_plugin
    out, folders = _folders(composer, config, keys, overwrite, resume)
    # Hydra gets the very values listed here, since shuffle() would give it others.
    words += [*folders, *(f"{key}={','.join(values)}" for key, values in grid.items()), "hydra.mode=MULTIRUN"]
    for record in out.glob(_RECORD.format("*")):  # what an earlier sweep left must not pass for this one's result
        record.unlink()
    work = _Work(out, tables, composer.keys | set(keys), keys, jobs[0].settings, overwrite, resume)
    launch(composer, words + ["hydra.sweeper.params=null"] * (not is_plugin), work)
    return _collect(work, [] if is_plugin else points)


def _folders(
    composer: Composer, config: DictConfig, keys: list[str], overwrite: bool, resume: bool
) -> tuple[Path, list[str]]:
    """Give the sweep's folder, and the overrides for it. An `out` that varies is each job's own folder."""
    unresolved: Any = OmegaConf.to_container(config)
    own = str(unresolved.get("out"))
    if is_each_jobs := any(f"${{{key}" in own for key in (*keys, "hydra.job.", "hydra:job.")):
        parent = Path(own[: own.index("${")] + "_").parent
        name = config.hydra.sweep.dir or (parent if _is_for_a_sweep(parent) else new_folder("multirun"))
    elif not (name := composer.folder(config, "sweep")) and resume:
        raise InputError("To resume a sweep, name its folder with out=.")
    out = Path(name or new_folder("multirun")).expanduser().absolute()
    if not _is_for_a_sweep(out):
        raise InputError(f"{out} exists and is not a sweep's folder. Give out= a new or an empty folder.")
    if out.exists() and any(out.iterdir()) and not (overwrite or resume):
        raise InputError(f"{out} already holds a sweep. Choose another out=, or add resume=true or overwrite=true.")
    subdir = [f"hydra.sweep.subdir={quoted(str(Path(own).expanduser().absolute()))}"] * is_each_jobs
    return out, [f"hydra.sweep.dir={quoted(str(out))}", *subdir]


def _is_for_a_sweep(folder: Path) -> bool:
    names = {path.name for path in folder.iterdir()} if folder.is_dir() else set()
    return not folder.is_file() and (not names or bool(names & {"multirun.yaml", _RECORD.format(0)}))


class _Work(NamedTuple):
    """One job, which records its own outcome and gives its held-out objective. That of a failed job is infinite."""

    out: Path
    tables: tuple[Any, Any]
    given_keys: set[str]
    swept_keys: list[str]
    first_job: Any  # its settings
    overwrite: bool
    resume: bool

    def __call__(self, config: DictConfig) -> float:
        from .._jobs.sweep import trained_in_a_sweep
        from .._store.folder import write_whole

        hydra = HydraConfig.get()
        values = {parsed(word).key_or_group: word.partition("=")[2] for word in hydra.overrides.task}
        folder, file = Path(hydra.runtime.output_dir), self.out / _RECORD.format(hydra.job.num)
        record = {"folder": os.path.relpath(folder, self.out)} | {key: values[key] for key in self.swept_keys}
        print(f"job {hydra.job.num}:", *(f"{key}={values[key]}" for key in self.swept_keys), file=sys.stderr)
        is_requeued, objective, error = file.exists(), math.inf, None
        is_shared = any(x["folder"] == record["folder"] for n, x in _records(self.out).items() if n != hydra.job.num)
        write_whole(file, json.dumps(record | {"error": _UNFINISHED}).encode())
        try:
            if is_shared:
                raise InputError(f"another job has the folder {folder}. Put every swept key in its name.")
            job = job_of(config, self.given_keys, self.tables)
            objective = trained_in_a_sweep(*job[:3], self.first_job, folder, self.overwrite, self.resume or is_requeued)
        except DiffinsError as cause:  # the other jobs go on
            error = str(cause)
        except Exception as cause:  # such as a device that runs out of memory
            traceback.print_exc()
            error = f"{type(cause).__name__}: {cause}"
        write_whole(file, json.dumps(record | {"error": error}).encode())
        return objective


def _records(out: Path) -> dict[int, dict[str, Any]]:
    files = ((path.name.removeprefix(_RECORD.format("")), path) for path in out.glob(_RECORD.format("*")))
    return {int(number): json.loads(path.read_bytes()) for number, path in files if number.isdecimal()}


def launch(composer: Composer, words: list[str], work: Any) -> None:
    """Return when no job is running."""
    # Workers may share a GPU, of which each would else take three quarters at its start.
    sets_memory = any(name.startswith(("XLA_PYTHON_CLIENT_", "XLA_CLIENT_MEM")) for name in os.environ)
    # Only then is submitit imported, which reconfigures logging.
    on_slurm = "submitit" in composer.config().hydra.launcher["_target_"]
    with (
        mock.patch.dict(os.environ, {} if sets_memory else {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}),
        _waiting_past_dead_jobs() if on_slurm else nullcontext(),
        suppress(BrokenExecutor),  # joblib stops all its workers when one dies
        explained(),
    ):
        composer.hydra.multirun(composer.name, work, words, with_log_configuration=False)


@contextmanager
def _waiting_past_dead_jobs() -> Iterator[None]:
    """Hydra's Slurm launcher raises at the first dead job while the others still run, and has no setting for it."""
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


def _collect(work: _Work, points: list[dict[str, Any]]) -> int:
    from .._jobs.sweep import ranked_runs

    records = {n: {"folder": str(n), **point, "error": _UNFINISHED} for n, point in enumerate(points)}
    records |= _records(work.out)
    jobs = [own | {"error": own["error"] and f"job {n} failed: {own['error']}"} for n, own in sorted(records.items())]
    if len(failures := [job["error"] for job in jobs if job["error"]]) == len(jobs):
        raise InputError(f"Every job failed. The first, {failures[0] if jobs else _UNFINISHED}")
    show_sweep(*ranked_runs(work.out, jobs, work.swept_keys, work.first_job), ["folder", *work.swept_keys])
    print(*failures, f"\nWrote {work.out}: sweep.csv, report.html, and a run folder for each job.", sep="\n")
    if (work.out / str(len(jobs))).exists():
        print(f"The folders from {len(jobs)} on are left from an earlier sweep, and are not in the table.")
    return 1 if failures else 0
