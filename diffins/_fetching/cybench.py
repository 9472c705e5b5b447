"""CY-Bench's samples, as they are published."""

from collections.abc import Iterator
from pathlib import Path

from .data_set import DataSet
from .downloads import SOURCES, Downloads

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
