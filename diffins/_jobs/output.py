"""Where a job's result and its TensorBoard logs go. Every job claims, reports and publishes through this."""

import contextvars
import importlib
import io
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import _report
from .._common.errors import InputError, announce, from_extra
from .._common.tracker import timed
from .._job_settings import Settings
from .._runtime import current_hosts
from .._runtime.hosts import is_first_host
from .._store.folder import MANIFEST, REPORT, Content, Contents, checksum, manifest_for, write_to
from .._store.workspace import Checkpoints, Workspace, claim


def with_caveat(figures: pd.DataFrame, caveat: str | None) -> pd.DataFrame:
    return figures.assign(caveat=caveat) if caveat else figures


def caveats_of(figures: pd.DataFrame) -> list[str]:
    return list(figures["caveat"].dropna().unique()) if "caveat" in figures else []


def with_caveat_announced(figures: pd.DataFrame) -> pd.DataFrame:
    announce(caveats_of(figures))
    return figures


@dataclass(frozen=True)
class Output:
    kind: str
    workspace: Workspace | None  # None where nothing is to be written
    _in_memory: dict[str, bytes] = field(default_factory=dict)
    _checksums: dict[str, str] = field(default_factory=dict)
    _under_way: list[Future] = field(default_factory=list)

    def begin(self, identity: dict[str, Any]) -> bool:
        """Whether the folder already holds this very result."""
        return current_hosts().anywhere(self.workspace and self.workspace.begin(identity))

    @property
    def checkpoints(self) -> Checkpoints:
        return self.workspace.checkpoints if self.workspace else Checkpoints(None)

    def add(self, files: Mapping[str, Content]) -> None:
        """Files that are ready before the rest, and so need not wait in memory."""
        for name, content in files.items():
            with timed("writing"):
                self._checksums[name] = self._put(name, content)

    def add_meanwhile(self, files: Mapping[str, Content]) -> None:
        """`add`, while the job goes on."""
        self._meanwhile(self.add, files)

    def prepare_report(self) -> None:
        if self.workspace:
            self._meanwhile(importlib.import_module, f"{_report.__name__}.pages")

    def _meanwhile(self, work: Callable, argument: Any) -> None:
        thread = ThreadPoolExecutor(1)
        self._under_way.append(thread.submit(contextvars.copy_context().run, work, argument))
        thread.shutdown(wait=False)

    def finish_writing(self) -> None:
        with timed(None):
            while self._under_way:
                self._under_way.pop().result()

    def _put(self, name: str, content: Content) -> str:
        if self.workspace:
            return self.workspace.stage(name, content)
        write_to(buffer := io.BytesIO(), content)
        self._in_memory[name] = buffer.getvalue()
        return checksum(name, self._in_memory[name])

    def publish(self, files: Mapping[str, Content], last_facts: Callable[[], dict] = dict, **facts: Any) -> Contents:
        """Add a manifest of the files and the `facts`, unless there is one, and write them with their report.

        `last_facts` gives those that are known only once everything else is written.
        """
        self.add(files)
        self.finish_writing()

        def put_manifest() -> None:
            if MANIFEST not in self._checksums:
                sums = dict(sorted(self._checksums.items()))
                self._put(MANIFEST, manifest_for(self.kind, sums, **facts, **last_facts()))

        put_manifest()
        if self.workspace is None:
            return Contents(self._in_memory)
        with timed("writing"):
            self._put(REPORT, _report.render(Contents(self.workspace.staging)))
        put_manifest()
        self.workspace.publish()
        return Contents(self.workspace.folder)


@contextmanager
def output(out: str | os.PathLike | None, kind: str, overwrite: bool, resume: bool = False) -> Iterator[Output]:
    """Claim the folder before the work starts, so that none is spent on a result that cannot be kept."""
    if out is None or not is_first_host():
        yield Output(kind, None)
        return
    with claim(out, overwrite, resume, kind) as workspace:
        result = Output(kind, workspace)
        try:
            yield result
        finally:
            with suppress(Exception):  # the job has failed already, or nothing is left
                result.finish_writing()


_CURVES = ("objective", "premium", "squared_error")


class Log:
    """One TensorBoard run. Without a writer it does nothing."""

    def __init__(self, writer: Any = None) -> None:
        self._writer = writer
        self._steps_written: dict[str, int] = {}

    def curves(self, fit: str, history: np.ndarray) -> None:
        if self._writer is None:
            return
        section = fit.replace(", ", "/").replace(" ", "_")
        for step in range(self._steps_written.get(fit, 0), len(history)):
            for name, value in zip(_CURVES, history[step], strict=True):
                self._writer.add_scalar(f"{name}/{section}", value, step + 1)
        self._steps_written[fit] = len(history)

    def results(self, settings: Settings, figures: Mapping[str, Mapping[str, Any] | None]) -> None:
        """`figures` are in sections, such as `held_out` and `train`."""
        if self._writer is None:
            return
        numbers = {
            f"{section}/{name}": float(value)
            for section, part in figures.items()
            for name, value in (part or {}).items()
            if isinstance(value, int | float)
        }
        plain = {
            key: value if isinstance(value, int | float | str) else str(value) for key, value in settings.flat().items()
        }
        for record in from_extra("tensorboardX.summary", "tensorboard").hparams(plain, numbers):
            self._writer.file_writer.add_summary(record)
        for tag, value in numbers.items():
            self._writer.add_scalar(tag, value, 0)


@contextmanager
def logged(settings: Settings, out: str | os.PathLike | None, part: str = "") -> Iterator[Log]:
    """Logs go to a folder under `settings.tensorboard` that is named like the result's."""
    if settings.tensorboard is None or not is_first_host():
        yield Log()
        return
    name = Path(out).absolute().name if out else f"{datetime.now():%Y-%m-%d_%H%M%S}_{secrets.token_hex(2)}"
    folder = Path(settings.tensorboard).expanduser().absolute() / name / part
    tensorboardx = from_extra("tensorboardX", "tensorboard")
    try:
        # A run that is repeated or resumed replaces the curves that were logged under its name.
        writer = tensorboardx.SummaryWriter(str(folder), flush_secs=2, purge_step=0, filename_suffix=f".{os.getpid()}")
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Give tensorboard= another folder.") from None
    try:
        yield Log(writer)
    finally:
        writer.close()
