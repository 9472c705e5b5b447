"""Opening one file as a `Table`, whatever its format."""

import io
import struct
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from ..._common.errors import InputError
from ..._settings import Reading
from .kinds import OLD_EXCEL, PARQUET, STATA, ZIP, kind_of, refuse_other_kinds
from .limits import refuse_too_many_rows
from .parquet import stored_columns
from .sources import File
from .table import Table, tidy
from .text import from_text
from .workbooks import from_workbook


def read_file(file: File, wanted: set[str], data: Reading, notes: list[str], is_alone: bool = True) -> Table:
    """The header is the row that holds most of the `wanted` names or globs."""
    kind = kind_of(file.head)
    if kind == PARQUET:
        return _from_parquet(file, is_alone)
    if kind == STATA:
        return _from_stata(file)
    if kind in (ZIP, OLD_EXCEL):
        return from_workbook(file.read(), file.name, wanted, data.sheet, notes)
    refuse_other_kinds(file.head, file.name)
    return from_text(file, wanted, data.encoding, notes)


def from_frame(frame: pd.DataFrame, name: str, first_row: int) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    table = Table(name, list(map(tidy, frame.columns)), columns, np.arange(len(frame)) + first_row)
    filled = frame.notna().any(axis=1).to_numpy()
    return table if filled.all() else table.take(filled)


def _from_parquet(file: File, is_alone: bool) -> Table:
    """One of many is read whole, since they could not all be held open."""
    try:
        content = file.path if file.is_on_disk else pa.BufferReader(file.read())
        refuse_too_many_rows(file.name, rows := pyarrow.parquet.read_metadata(content).num_rows)
        if is_alone and file.is_on_disk and (columns := stored_columns(file.path)):
            numbers = np.arange(1, rows + 1, dtype=np.int32)
            return Table(file.name, [tidy(column.field.name) for column in columns], columns, numbers)
        with pyarrow.parquet.ParquetFile(content) as whole:
            return from_frame(whole.read().to_pandas(), file.name, first_row=1)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{file.name} cannot be read ({error}). Give a whole Parquet file.") from None


def _from_stata(file: File) -> Table:
    """A value that has a label is read as that label, as Stata shows it."""
    raw = file.read()
    try:
        with warnings.catch_warnings(action="ignore"):
            stored = pd.read_stata(io.BytesIO(raw), convert_categoricals=False, convert_dates=False)
            try:
                frame = pd.read_stata(io.BytesIO(raw))
            except ValueError:  # two values share a label
                frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    except (ValueError, LookupError, struct.error, MemoryError) as error:
        raise InputError(f"{file.name} is a Stata file that cannot be read ({error}). Export it as CSV.") from None
    for name in frame.select_dtypes("datetime"):
        if (frame[name].dt.year == stored[name]).any():  # a year, which pandas has made its first day
            frame[name] = stored[name]
    return from_frame(frame, file.name, first_row=1)
