"""TensorBoard logs of a job's curves, settings and figures."""

import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from .._common.errors import InputError, from_extra
from .._job_settings import Settings
from .._runtime.hosts import is_first_host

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
