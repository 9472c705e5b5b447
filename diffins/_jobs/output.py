"""Where a job's result goes. Every job claims, reports and publishes through this."""

import contextvars
import importlib
import io
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .. import _report
from .._common.errors import announce
from .._common.tracker import timed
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
            self._meanwhile(importlib.import_module, f"{_report.__name__}.run_page")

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
