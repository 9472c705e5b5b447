"""Parquet, read a column at a time, so that a large file is never whole in memory beside its numbers."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from ..._common.errors import InputError


@dataclass(frozen=True)
class StoredColumn:
    file: pyarrow.parquet.ParquetFile
    path: Path
    field: pa.Field
    rows: np.ndarray | None = None

    @property
    def is_numeric(self) -> bool:
        return any(is_kind(self.field.type) for is_kind in (pa.types.is_floating, pa.types.is_integer))

    def load(self) -> pd.Series:
        try:
            column = self.file.read([self.field.name]).to_pandas(ignore_metadata=True).iloc[:, 0]
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{self.path} cannot be read ({error}). Give a whole Parquet file.") from None
        pa.default_memory_pool().release_unused()
        return column if self.rows is None else column.iloc[self.rows]

    def take(self, keep: Any) -> "StoredColumn":
        return replace(self, rows=(np.arange(self.file.metadata.num_rows) if self.rows is None else self.rows)[keep])


def stored_columns(path: Path) -> list[StoredColumn] | None:
    """None where the file must be read whole: if pandas has to rebuild an index, or some row may be blank."""
    schema = pyarrow.parquet.read_schema(path)
    pandas = schema.pandas_metadata or {}
    has_index = any(isinstance(level, str) or level["name"] for level in pandas.get("index_columns", []))
    is_flat = len(set(schema.names)) == len(schema) and not any(pa.types.is_nested(field.type) for field in schema)
    if has_index or len(pandas.get("column_indexes", [])) > 1 or not is_flat:
        return None
    texts = [field.name for field in schema if pa.types.is_string(field.type) or pa.types.is_large_string(field.type)]
    file = pyarrow.parquet.ParquetFile(path, read_dictionary=texts, pre_buffer=False)

    def has_no_gap(position: int) -> bool:
        counts = (file.metadata.row_group(n).column(position).statistics for n in range(file.num_row_groups))
        return all(each is not None and each.null_count == 0 for each in counts)

    if not any(has_no_gap(n) for n, field in enumerate(schema) if not pa.types.is_floating(field.type)):
        return None
    return [StoredColumn(file, path, field) for field in schema]
