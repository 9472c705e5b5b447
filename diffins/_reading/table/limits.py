"""How large a file may be. Each limit is checked before the memory is taken."""

from pathlib import Path

import psutil

from ..._common.errors import InputError

MOST_FILES = 100_000
_COPIES_OF_TEXT = 6  # at the peak of reading it
_BYTES_PER_ROW = 120  # of a dated table, likewise
# Real tables shrink by up to about fifty times. A small archive may do better, and does no harm.
_MOST_RATIO, _SMALL = 300, 200_000_000


def most_bytes(packed: int | None = None) -> int:
    """Of text, or of what an archive of `packed` bytes unpacks to."""
    most = machine_memory() // _COPIES_OF_TEXT
    return most if packed is None else min(most, max(_SMALL, _MOST_RATIO * packed))


def refuse_too_many_bytes(name: str, size: int, packed: int | None = None) -> None:
    if size <= most_bytes(packed):
        return
    if size > most_bytes():
        limit = f"{most_bytes() / 1e9:.1f} GB, a sixth of this machine's memory"
        raise InputError(f"{name} holds more than the limit of {limit}. Keep fewer rows, or save them as Parquet.")
    raise InputError(
        f"{name} unpacks to more than the limit of {_MOST_RATIO} times its size. If it is sound, unpack it yourself."
    )


def refuse_too_many_rows(name: str, rows: int) -> None:
    if rows > (most := machine_memory() // _BYTES_PER_ROW):
        raise InputError(
            f"{name} has {rows:,} rows, and the limit is {most:,}, at {_BYTES_PER_ROW} bytes of this machine's memory "
            "for each. Keep only the places and months that you need."
        )


def refuse_too_many_files(name: str, files: int) -> None:
    if files > MOST_FILES:
        raise InputError(f"{name} holds more than the limit of {MOST_FILES:,} files. Join them into fewer.")


def machine_memory() -> int:
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    return min(psutil.virtual_memory().total, int(limit)) if limit.isdigit() else psutil.virtual_memory().total
