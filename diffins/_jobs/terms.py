"""Writing a run's term sheet."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._common.errors import InputError
from .._report.terms.sheet import term_sheet
from .._store.folder import TERMS, checksum, json_bytes, unwritable, write_whole
from .._store.run import StoredRun

_JSON, _WORKBOOK = "terms.json", "terms.xlsx"


def terms(
    run: StoredRun, out: str | os.PathLike | None, zones: Sequence[str] | None, overwrite: bool
) -> tuple[dict[str, Any], Path | None]:
    sheet = term_sheet(run, [zones] if isinstance(zones, str) else zones)
    folder = Path(out).expanduser() if out else run.contents.folder and run.contents.folder / TERMS
    if folder:
        _write(sheet, folder, overwrite)
    return sheet, folder


def _write(sheet: dict[str, Any], folder: Path, overwrite: bool) -> None:
    from .._report.terms.pages import pages
    from .._report.terms.workbook import workbook

    earlier = _earlier_files(folder, overwrite)
    files = pages(sheet) | {_WORKBOOK: workbook(sheet)}
    files[_JSON] = json_bytes(sheet | {"files": {name: checksum(name, content) for name, content in files.items()}})
    try:
        (folder / "zones").mkdir(parents=True, exist_ok=True)
        for page in (folder / "zones").glob("*.html"):
            if (name := f"zones/{page.name}") in earlier and name not in files:
                page.unlink()
    except OSError as error:
        raise unwritable(folder, error) from None
    for name, content in files.items():
        write_whole(folder / name, content)


def _earlier_files(folder: Path, overwrite: bool) -> dict[str, str]:
    """An earlier term sheet is replaced, unless someone has saved their own work in its workbook."""
    earlier: dict[str, str] = {}
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = dict(json.loads((folder / _JSON).read_bytes())["files"])
    for name in (_WORKBOOK, "index.html"):
        path = folder / name
        if path.is_file() and not overwrite and checksum(name, path.read_bytes()) != earlier.get(name):
            raise InputError(f"{path} is not as diffins wrote it. Choose another out=, or add overwrite=true.")
    return earlier
