"""Where a job's result goes. Every job claims, reports and publishes through this."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from .. import _report
from .._runtime.devices import is_first_host
from .._store.folder import MANIFEST, REPORT, Contents, manifest_for
from .._store.workspace import Workspace, claim


@dataclass(frozen=True)
class Output:
    kind: str
    workspace: Workspace | None  # None where nothing is to be written

    def publish(self, files: Mapping[str, bytes], **facts: Any) -> Contents:
        """Add a manifest of the files and the `facts`, unless there is one, and write them with their report."""
        if MANIFEST not in files:
            files = {**files, MANIFEST: manifest_for(self.kind, files, **facts)}
        if self.workspace is None:
            return Contents(files)
        self.workspace.publish({**files, REPORT: _report.render(Contents(files))})
        return Contents(self.workspace.folder)


@contextmanager
def output(out: str | os.PathLike | None, kind: str, overwrite: bool, resume: bool = False) -> Iterator[Output]:
    """Claim the folder before the work starts, so that none is spent on a result that cannot be kept."""
    if out is None or not is_first_host():
        yield Output(kind, None)
        return
    with claim(out, overwrite, resume, kind) as workspace:
        yield Output(kind, workspace)
