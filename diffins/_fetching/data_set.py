"""What every public data set provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from .downloads import Downloads

WEATHER = ("tmax", "tmin", "rain")
DAILY_SETTINGS = ("data.date=date", "data.features=[tmax,tmin,rain]", "data.coordinates=[lat,lon]")


class DataSet(ABC):
    """Making one checks its settings, and downloads nothing."""

    summary: ClassVar[str]
    credit: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ()  # of the settings that only some sets have
    advice: str = ""
    files: tuple[str, ...]

    @abstractmethod
    def build(self, downloads: Downloads) -> Iterable[bytes]:
        """The content of each of `files`."""

    @abstractmethod
    def training(self, folder: Path) -> list[object]:
        """The words after `diffins train`."""


def daily_parquet(key: str, places: Iterable[tuple[str, pd.DataFrame]], flags: Iterable[str] = ()) -> bytes:
    """Make one Parquet file from each place's weather by date.

    It is written place by place, as all the rows together may fill the memory.
    """
    values = dict.fromkeys(WEATHER, pa.float32()) | dict.fromkeys(flags, pa.bool_())
    schema = pa.schema({key: pa.string(), "date": pa.timestamp("ms")} | values)
    sink = pa.BufferOutputStream()
    # Left to the default, the dates would take most of the file.
    encoding = {"use_dictionary": [key, *WEATHER], "column_encoding": {"date": "DELTA_BINARY_PACKED"}}
    with pyarrow.parquet.ParquetWriter(sink, schema, compression="zstd", **encoding) as writer:
        for name, days in places:
            rows = days.assign(**{key: name, "date": days.index})
            writer.write_table(pa.Table.from_pandas(rows, schema, preserve_index=False).replace_schema_metadata())
    return sink.getvalue().to_pybytes()
