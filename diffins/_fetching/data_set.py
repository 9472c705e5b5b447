"""What every public data set provides, and CY-Bench's samples, which are written just as they are published."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import ClassVar

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from .downloads import SOURCES, Downloads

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


_CYBENCH = (
    "CY-Bench, by Kallenberg, Paudel and others of the AgML community (doi:10.5194/essd-18-3997-2026), from the "
    "repository WUR-AI/sample_data. The terms of its sources apply: "
)


class _Sample(DataSet):
    directory: str  # in the repository

    def build(self, downloads: Downloads) -> Iterator[bytes]:
        pinned = SOURCES["cybench"]
        for name in downloads.each("files", self.files):
            path = f"{self.directory}/{name}"
            yield downloads.get(f"{pinned['root']}/{path}", bytes, pinned["sha256"][path])


class SpainWheat(_Sample):
    summary = "CY-Bench's wheat yields and satellite series for Spain's provinces (4 MB)"
    credit = _CYBENCH + "yields and FPAR from the EC Joint Research Centre, and NDVI from NASA's MODIS."
    directory = "wheat/ES"
    files = tuple(f"{kind}_wheat_ES.csv" for kind in ("yield", "ndvi", "fpar", "crop_calendar", "location"))

    def training(self, folder: Path) -> list[object]:
        return [folder, "experiment=cybench"]


class UsMaize(_Sample):
    summary = "CY-Bench's maize yields and ready-made features for US counties (2 MB)"
    credit = _CYBENCH + "yields from USDA NASS, weather from AgERA5, soils from WISE, and FAPAR from Copernicus."
    directory = "features/maize/US"
    files = ("grain_maize_US.csv",)

    def training(self, folder: Path) -> list[object]:
        columns = ["data.zone=adm_id", "data.period=year", "data.crop_yield=yield", "data.features=[avg*,Z*]"]
        return [folder / self.files[0], *columns]
