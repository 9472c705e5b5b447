"""A whole fetch, and its folder, whose SOURCES.md lists what was written."""

import hashlib
import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import rich.progress
from rich.console import Console

from .._common.errors import InputError
from .._common.tracker import Progress
from .._reading.table import Source, source_name
from .._store.folder import unwritable, write_whole
from .data_set import DataSet, SpainWheat, UsMaize
from .downloads import Downloads, today
from .power import Power
from .settings import Fetch
from .us_crops import UsCorn, UsSoybeans

RECORD = "SOURCES.md"


def refuse_to_replace(folder: Path, request: str, names: Iterable[str]) -> None:
    """Refuse to write over a user's files.

    Only what the same request wrote, and nobody has changed since, is brought up to date without asking.
    """
    record, remedy = folder / RECORD, "Choose another out=, or add overwrite=true."
    lines = record.read_text(encoding="utf-8", errors="replace").splitlines() if record.is_file() else []
    if record.exists() and lines[:1] != [f"# {request}"]:
        raise InputError(f"{record} describes other data than '{request}'. {remedy}")
    for path in (folder / name for name in names):
        if path.exists() and not (path.is_file() and _entry(path.name, path.read_bytes()) in lines):
            raise InputError(f"{path} exists, and is not as diffins fetch wrote it. {remedy}")


def write_folder(folder: Path, request: str, description: str, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        write_whole(folder / name, content)
    entries = "\n".join(_entry(name, content) for name, content in files.items())
    write_whole(folder / RECORD, f"# {request}\n\n{description}\n\nThe files, by SHA-256:\n\n{entries}\n".encode())


def _entry(name: str, content: bytes) -> str:
    return f"    {hashlib.sha256(content).hexdigest()}  {name}"


SETS: dict[str, Any] = {
    "spain_wheat": SpainWheat,
    "us_maize": UsMaize,
    "us_corn": UsCorn,
    "us_soybeans": UsSoybeans,
    "power": Power,
}


def fetch(
    name: str, zones: Source | None = None, *, out: str | os.PathLike, overwrite: bool = False, **settings: Any
) -> Path:
    """Download and build a public data set, and print its credit and the command that trains on it.

    Args:
        name: That of the set, such as `us_corn` or `power`.
        zones: For `power`, a table of zones and their coordinates.
        out: The folder to build it in, which is returned.
        overwrite: Whether an earlier result in that folder may be replaced.
        **settings: Any of these.
            `states` is `all`, which is the default, `corn_belt`, or a list of postal or FIPS codes.
            `years` is one year, or the first and the last. By default the US sets have yields of 1950 to 2022 and
            weather of 1949 to 2024, and `power` has every year.
            `data` says how `zones` is read, with `zone`, `coordinates`, `where`, `encoding` and the like.
            `mirror` is a server to ask in place of the publishers. It has `https://HOST/PATH` at `MIRROR/HOST/PATH`,
            as `wget --force-directories` lays files out, and for `power` it must pass the query on.
            `cache` is the folder of downloaded files, by default `~/.cache/diffins/downloads` on Linux.

    Example:
        >>> zones = diffins.synthetic_portfolio(zones=1, periods=2)[["zone", "lat", "lon"]][:1]
        >>> folder = diffins.fetch("power", zones, out="weather", years=2020)
        Wrote ...
    """
    with rich.progress.Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(name, total=None)

        def show(label: str, done: int, total: int) -> None:
            bar.update(task, description=label, completed=done, total=total)

        summary = fetch_with(name, zones, Fetch(**settings), out, overwrite, show)
    print(summary)
    return Path(out).expanduser()


def fetch_with(
    name: str, zones: Source | None, settings: Fetch, out: str | os.PathLike | None, overwrite: bool, show: Progress
) -> str:
    """Fetch a data set. It returns what to tell the user."""
    data_set = _chosen(name, zones, settings)
    if not out:
        raise InputError(f"Name a folder for the data, as in out={name}.")
    place, request = Path(out).expanduser(), _request(name, zones, settings)
    if not overwrite:
        refuse_to_replace(place, request, data_set.files)
    try:
        place.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unwritable(place, error) from None

    downloads = Downloads(settings, show)
    files = dict(zip(data_set.files, data_set.build(downloads), strict=True))  # so a failed download writes no table
    if not overwrite:  # again, since hours may have passed
        refuse_to_replace(place, request, files)
    verb = "Replaced" if any((place / each).exists() for each in files) else "Wrote"
    command = shlex.join(["diffins", "train", *map(str, data_set.training(place))])
    description = f"{data_set.credit}\n\nTo train on it:\n\n    {command}\n\n{data_set.advice}".rstrip()
    write_folder(place, request, f"Built on {today()}. {description}", files)
    downloads.forget_recent()
    return f"{verb} {', '.join(files)} and {RECORD} in {place}.\n\n{description}"


def _chosen(name: str, zones: Source | None, settings: Fetch) -> DataSet:
    if name not in SETS:
        raise InputError(f"There is no data set {name!r}. Use one of: {', '.join(SETS)}.")
    kind = SETS[name]
    if unused := sorted(settings.model_fields_set - {"mirror", "cache", *kind.takes}):
        raise InputError(f"diffins fetch {name} has no use for the setting {unused[0]}. Leave it out.")
    if kind is Power:
        if zones is None:
            raise InputError("diffins fetch power needs a table of ZONES, with the columns zone, lat and lon.")
        return Power(settings, zones)
    if zones is not None:
        raise InputError(f"diffins fetch {name} takes no table. Name the folder to write with out=.")
    return kind(settings) if kind.takes else kind()


def _request(name: str, zones: Source | None, settings: Fetch) -> str:
    """What decides which data a folder holds."""
    words = ["diffins fetch", name] if zones is None else ["diffins fetch", name, source_name(zones)]
    for key, value in settings.flat().items():
        if key in ("states", "years", "data.where") and value != Fetch().flat()[key]:
            words.append(f"{key}=[{','.join(map(str, value))}]")
    return " ".join(words)
