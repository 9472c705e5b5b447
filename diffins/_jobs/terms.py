"""Writing a run's term sheet."""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._common.errors import InputError
from .._report.terms.sheet import term_sheet
from .._store.folder import TERMS, checksum, json_bytes, unwritable
from .._store.run import StoredRun
from .._store.sheet_file.writing import sheet_files, sheet_of
from .._store.workspace import replace_files

_JSON, _WORKBOOK = "terms.json", "terms.xlsx"


def terms(
    run: StoredRun, out: str | os.PathLike | None, zones: Sequence[str] | None, overwrite: bool
) -> tuple[dict[str, Any], Path | None]:
    sheet = term_sheet(run, [zones] if isinstance(zones, str) else zones)
    folder = Path(out).expanduser() if out else run.contents.folder and run.contents.folder / TERMS
    if folder:
        own = sheet_files(sheet_of(run), [zone["zone"] for zone in sheet["zones"]]) if run.settings.is_sheet else {}
        _write(sheet, own, folder, overwrite)
    return sheet, folder


def _write(sheet: dict[str, Any], own: dict[str, bytes], folder: Path, overwrite: bool) -> None:
    from .._report.terms.pages import pages
    from .._report.terms.workbook import workbook

    earlier = _earlier_files(folder, [_WORKBOOK, "index.html", *own], overwrite)
    try:
        files = pages(sheet) | own | {_WORKBOOK: workbook(sheet)}
    except OSError as error:  # the workbook is made in temporary files
        raise unwritable(folder, error) from None
    sums = {name: checksum(name, content) for name, content in files.items()}
    replace_files(folder, {_JSON: json_bytes(sheet | {"files": sums})} | files, [*earlier, _JSON])


def _earlier_files(folder: Path, editable: list[str], overwrite: bool) -> dict[str, str]:
    """An earlier term sheet is replaced, unless someone has saved their own work in one of its files."""
    earlier: dict[str, str] = {}
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = dict(json.loads((folder / _JSON).read_bytes())["files"])
    earlier = {name: found for name, found in earlier.items() if re.fullmatch(r"(zones/)?[^/\\:]+\.\w+", name)}
    for name in (*editable, *(name for name in earlier if "/" not in name)):
        path = folder / name
        if path.is_file() and not overwrite and checksum(name, path.read_bytes()) != earlier.get(name):
            raise InputError(f"{path} is not as diffins wrote it. Choose another out=, or add overwrite=true.")
    return earlier
