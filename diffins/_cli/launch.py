"""Running a sweep's jobs through Hydra's launchers, so that one that dies does not end the command."""

import importlib.util
import os
import re
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext, suppress
from typing import Any
from unittest import mock

import hydra
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import HydraException
from omegaconf import DictConfig

from .._common.errors import InputError
from .config import CONF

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
