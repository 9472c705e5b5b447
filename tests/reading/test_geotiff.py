"""GeoTIFF weather and shapefiles, against the values that were written."""

import gzip
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.warp
import shapefile
from reading import read
from test_grids import JULY, OUTCOMES, geojson

import diffins
from diffins._reading.table.opening import open_table
from diffins._reading.table.request import Places, Request
from diffins._settings import Data

ONE_YEAR = OUTCOMES[OUTCOMES.period == 2001]
RAIN = JULY | {"features": "rain", "season": ["06-01", "07-31"]}
DEGREES = rasterio.Affine(1, 0, -2, 0, -1, 61)
CELLS = np.arange(1, 13).reshape(3, 4)  # zone a lies in the first, and b in the last
DAYS = pd.date_range("2001-06-01", "2001-07-31")
DEKADS, PENTADS = DAYS[DAYS.day.isin([1, 11, 21])], DAYS[DAYS.day.isin(range(1, 27, 5))]
MONTHS = DAYS[DAYS.day == 1]
UTM = "EPSG:32631"


def tiff(path, values, dtype="float32", tags=None, bands=None, **profile):
    values = np.asarray(values, dtype).reshape(-1, *np.shape(values)[-2:])
    path.parent.mkdir(parents=True, exist_ok=True)
    profile = (
        dict(zip(["count", "height", "width"], values.shape, strict=True), crs="EPSG:4326", transform=DEGREES) | profile
    )
    with rasterio.open(path, "w", driver="GTiff", dtype=dtype, **profile) as file:
        file.write(values)
        file.update_tags(**tags or {})
        for name, own in (bands or {}).items():
            setattr(file, name, own)
    if path.suffix == ".gz":
        path.write_bytes(gzip.compress(path.read_bytes()))
    return path


def by_month(folder, values=CELLS, name="rain", **how):
    for date in MONTHS:
        tiff(folder / f"{name}.{date:%Y.%m}.tif", values, **how)
    return folder


def dekad(date):
    return date.day // 10 + 1


NAMES = {
    "CHIRPS by day": (DAYS, lambda date: f"{date:%Y}/chirps-v2.0.{date:%Y.%m.%d}.tif.gz"),
    "CHIRPS by dekad": (DEKADS, lambda date: f"chirps-v2.0.{date:%Y.%m}.{dekad(date)}.tif"),
    "CHIRPS by pentad": (PENTADS, lambda date: f"chirps-v2.0.{date:%Y.%m}.{date.day // 5 + 1}.tif"),
    "CHIRPS by month": (MONTHS, lambda date: f"chirps-v2.0.{date:%Y.%m}.tif"),
    "TAMSAT": (DEKADS, lambda date: f"rfe{date:%Y_%m}-dk{dekad(date)}.v3.1.TIF"),
    "MODIS": (DEKADS, lambda date: f"MOD.A{date:%Y%j}.h10v04.061.2020{date:%j}101500.tif"),
    "first and last day": (DEKADS, lambda date: f"ppt_4km_{date:%Y%m%d}_{date + pd.Timedelta(days=9):%Y%m%d}.tiff"),
    "dekads of the year": (DEKADS, lambda date: f"rain_2001_dekad{3 * date.month - 3 + dekad(date)}.tif"),
    "padded dekads": (DEKADS, lambda date: f"rain_{date:%Y_%m}_0{dekad(date)}.tif"),
    "seven digits": (DEKADS, lambda date: f"{date:%Y%m}{dekad(date)}.tif"),
    "folders": (MONTHS, lambda date: f"{date:%Y/%m}/rain.tif"),
}


@pytest.mark.parametrize("kind", NAMES)
def test_each_file_is_dated_by_its_name(tmp_path, kind):
    dates, name = NAMES[kind]
    for number, date in enumerate(dates):
        tiff(tmp_path / "grids" / name(date), CELLS * (number % 3 + 1) + date.month)
    (tmp_path / "grids/addresses.txt").write_text("none")
    request = Request(["zone"], ["time"], ["rain"], is_dated=True, places=Places(["b"], np.array([[58.6, 1.4]])))
    table = open_table(tmp_path / "grids", request, Data(), [])
    assert table["time"].tolist() == dates.tolist()
    assert table["rain"].tolist() == [12 * (number % 3 + 1) + date.month for number, date in enumerate(dates)]


@pytest.mark.parametrize(
    ("masked", "how"),
    [
        (-9999, {}),
        (255, {"dtype": "uint8", "nodata": 255, "bands": {"scales": [0.05], "offsets": [0], "units": ["cm"]}}),
        (-3000, {"dtype": "int16", "tags": {"scale_factor": "0.5", "_FillValue": "-3000", "units": "mm"}}),
        (251, {"dtype": "uint8", "tags": {"scale_factor": "0.5", "valid_range": "0, 250"}}),
    ],
)
def test_gaps_scales_and_units_are_honoured(tmp_path, masked, how):
    stored = np.where(CELLS == 1, masked, CELLS * (20 if how else 10))
    found, notes = read(ONE_YEAR, by_month(tmp_path, stored, **how), **RAIN)
    assert found["rain Jul"].tolist() == [20, 120] and "the nearest serves: 'a'" in notes


def test_bands_are_dates_or_variables_and_a_word_of_the_name_is_a_feature(tmp_path):
    stack = tiff(
        tmp_path / "all.tif",
        [CELLS * 10, CELLS * 20],
        bands={"descriptions": [f"{x:%Y%m%d}_precipitation" for x in MONTHS]},
    )
    assert read(ONE_YEAR, stack, **RAIN)[0].loc["b", ["rain Jun", "rain Jul"]].to_numpy().tolist() == [[120, 240]]
    by_month(tmp_path / "many", [CELLS + 20, CELLS], "air", bands={"descriptions": ["tmax", "tmin"]})
    by_month(tmp_path / "many", CELLS / 16, "MOD13C2_NDVI")
    by_month(tmp_path / "many/chirps", CELLS * 10, "v2")
    archive = shutil.make_archive(tmp_path / "many", "zip", tmp_path / "many")
    found, _ = read(ONE_YEAR, archive, **RAIN | {"features": ["tmax", "tmin", "ndvi", "rain"]})
    assert found.loc["b", ["tmax Jul", "tmin Jul", "ndvi Jul", "rain Jul"]].to_numpy().tolist() == [[32, 12, 0.75, 120]]


def test_pentads_of_rain_go_with_composites_of_another_step(tmp_path):
    for number, date in enumerate(PENTADS):
        tiff(tmp_path / f"chirps-v2.0.{date:%Y.%m}.{date.day // 5 + 1}.tif", CELLS * (number % 2 + 1))
    for day in range(145, 226, 16):
        tiff(tmp_path / f"MOD13Q1_NDVI_doy2001{day}.tif", CELLS / 16)
    found, _ = read(ONE_YEAR, tmp_path, **RAIN | {"features": ["NDVI", "rain"]})
    assert found.loc["b", ["rain 21–31 Jul", "NDVI 21–31 Jul"]].to_numpy().ravel() == pytest.approx([12 + 24, 0.75])


def in_degrees(*points):
    return list(zip(*rasterio.warp.transform(UTM, "EPSG:4326", *zip(*points, strict=True)), strict=True))


def test_zones_are_laid_on_a_projected_grid(tmp_path):
    by_month(tmp_path / "utm", CELLS * 10, crs=UTM, transform=rasterio.Affine(1000, 0, 400_000, 0, -1000, 6_503_000))
    lon, lat = zip(*in_degrees((400_990, 6_502_010), (403_010, 6_500_990)), strict=True)
    assert read(ONE_YEAR.assign(lat=lat, lon=lon), tmp_path / "utm", **RAIN)[0]["rain Jul"].tolist() == [10, 120]
    ring = in_degrees((400_000, 6_502_000), (401_500, 6_502_000), (401_500, 6_503_000), (400_000, 6_503_000))
    found, _ = read(ONE_YEAR, tmp_path / "utm", **RAIN, polygons=geojson(tmp_path / "zones.json", a=ring))
    assert found["rain Jul"].item() == pytest.approx((10 + 20 / 2) / 1.5, rel=1e-3)
    with pytest.raises(diffins.InputError, match=r"no zone lies on this grid, which runs from 58.6\d* to"):
        read(ONE_YEAR[:1], tmp_path / "utm", **RAIN)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_what_a_geotiff_leaves_in_doubt_is_refused(tmp_path, monkeypatch):
    def refused(message, *names, **how):
        paths = [tiff(tmp_path / "grids" / name, CELLS, **how) for name in names]
        with pytest.raises(diffins.InputError, match=message):
            read(ONE_YEAR, paths, **RAIN)

    refused("rain.tif is a GeoTIFF grid with no date", "rain.tif")
    refused("rain_2001_40.tif: its name does not give a day", "rain_2001_40.tif")
    refused("pentad_2001_07.tif: its name does not give a day", "pentad_2001_07.tif")
    refused("both give 'rain' for 2001-01-01", "rain_2001_jun.tif", "rain_2001_jul.tif")
    refused("h1.* and .*h2.tif both give 'rain' for 2001-06-10", "rain.A2001161.h1.tif", "rain.A2001161.h2.tif")
    refused("there is no variable 'rain'.*'tmax'", "tmax.2001.06.tif")
    refused("does not say where on the globe", "rain.2001.06.tif", crs=None, transform=None)
    refused("rotated", "rain.2001.06.tif", transform=DEGREES @ rasterio.Affine.rotation(5))
    cut = tiff(tmp_path / "rain.2001.06.tif", np.ones((300, 400)), transform=DEGREES @ rasterio.Affine.scale(0.01))
    cut.write_bytes(cut.read_bytes()[:9000])
    with pytest.raises(diffins.InputError, match="cannot be read as GeoTIFF"):
        read(ONE_YEAR, cut, **RAIN)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(diffins.InputError, match=r"is a GeoTIFF file.*pip install '.\[grids\]'"):
        read(ONE_YEAR, cut, **RAIN)


def shapes(path, encoding="utf-8", crs=None):
    """Città has the first cell and half of the next, and 7 has the last two but for a hole in the last."""
    rings = {
        "Città": [[(-2, 60), (-2, 61), (-0.5, 61), (-0.5, 60)]],
        "7": [[(0, 58), (0, 59), (2, 59), (2, 58)], [(1.25, 58.25), (1.75, 58.25), (1.75, 58.75), (1.25, 58.75)]],
    }
    with shapefile.Writer(path, shapefile.POLYGON, encoding=encoding) as writer:
        writer.field("NAME_2", "C")
        writer.null(), writer.record("nowhere")
        for zone, own in rings.items():
            if crs:
                own = [
                    list(zip(*rasterio.warp.transform("EPSG:4326", crs, *np.transpose(x)), strict=True)) for x in own
                ]
            writer.poly(own), writer.record(zone)
    if crs:
        path.with_suffix(".prj").write_text(rasterio.CRS.from_user_input(crs).to_wkt(version="WKT1_ESRI"))
    return path


NAMED = ONE_YEAR.assign(zone=["Città", "7"]).drop(columns=["lat", "lon"])


@pytest.mark.parametrize(
    ("encoding", "crs", "within"),
    [("utf-8", None, "zones.shp"), ("cp1252", UTM, ".zip"), ("cp850", "EPSG:4326", ""), ("cp850", None, ".zip")],
)
def test_a_shapefile_gives_the_zones_their_means(tmp_path, encoding, crs, within):
    path = shapes(tmp_path / "shapes/zones.shp", encoding, crs)
    if encoding == "cp850" and within:  # the language byte of the table's header
        table = path.with_suffix(".dbf").read_bytes()
        path.with_suffix(".dbf").write_bytes(table[:29] + b"\x02" + table[30:])
    elif encoding == "cp850":
        path.with_suffix(".cpg").write_text("850")
    path = shutil.make_archive(path.parent, "zip", tmp_path, "shapes") if within == ".zip" else path.parent / within
    found, _ = read(NAMED, by_month(tmp_path / "rain", CELLS * 10), **RAIN | {"coordinates": None}, polygons=path)
    assert found["rain Jul"].tolist() == pytest.approx([(110 + 0.75 * 120) / 1.75, (10 + 20 / 2) / 1.5], rel=1e-6)


def test_what_a_shapefile_lacks_is_named(tmp_path):
    def refused(message, path):
        with pytest.raises(diffins.InputError, match=message):
            read(NAMED, by_month(tmp_path / "rain"), **RAIN | {"coordinates": None}, polygons=path)

    path = shapes(tmp_path / "shapes/zones.shp", crs=UTM)
    shapes(tmp_path / "shapes/states.shp")
    refused(
        "'states.shp', 'zones.shp'. Name the one.*shapes.zip/states.shp",
        shutil.make_archive(path.parent, "zip", path.parent),
    )
    path.with_suffix(".prj").write_text("Transverse something")
    refused("cannot be placed by its projection", path)
    path.with_suffix(".prj").unlink()
    refused("not an area in degrees.*with its .prj", path)
    path.write_bytes(path.read_bytes()[:-40])
    refused("cannot be read as a shapefile", path)
    path.with_suffix(".dbf").unlink()
    refused("needs zones.dbf beside it", path)


@pytest.mark.parametrize("packing", ["folder", "zip", "gz"])
def test_a_scale_in_a_sidecar_is_honoured_however_the_files_are_packed(tmp_path, packing):
    source = by_month(tmp_path / "rain", CELLS * 100, dtype="int16")
    for path in list(source.iterdir()):
        band = '<PAMRasterBand band="1"><UnitType>mm</UnitType><Scale>0.1</Scale></PAMRasterBand>'
        path.with_suffix(".tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
        if packing == "gz":
            path.rename(packed := path.with_suffix(".tif.gz")).write_bytes(gzip.compress(packed.read_bytes()))
    found, notes = read(ONE_YEAR, shutil.make_archive(source, "zip", source) if packing == "zip" else source, **RAIN)
    assert found["rain Jul"].tolist() == pytest.approx([10, 120]) and "left out" not in notes


def test_imerg_in_whole_tenths_is_refused_until_its_unit_is_given(tmp_path):
    for date in DAYS:
        name = f"3B-DAY-GIS.MS.MRG.3IMERG.{date:%Y%m%d}-S000000-E235959.0000.V07B.tif"
        tiff(tmp_path / "rain" / name, 10 * CELLS, "uint16")
    with pytest.raises(diffins.InputError, match=r"data.units=\{rain:0.1mm\}"):
        read(ONE_YEAR, tmp_path / "rain", **RAIN)
    found = read(ONE_YEAR, tmp_path / "rain", **RAIN, units={"rain": "0.1mm"})[0]
    assert found.iloc[:, -1].tolist() == pytest.approx([11 * 1, 11 * 12])  # the last eleven days of July
