"""From one system of coordinates to another. Each is given as WKT."""

import numpy as np

from ...._common.errors import InputError, from_extra

DEGREES = "EPSG:4326"


def transformed(points: np.ndarray, source: str, target: str, name: str) -> np.ndarray:
    """Rows of x and y, or of longitude and latitude."""
    rasterio, warp = (from_extra(x, "grids", f"The projection of {name}") for x in ("rasterio", "rasterio.warp"))
    try:
        with rasterio.Env():
            systems = (
                rasterio.CRS.from_epsg(4326) if x == DEGREES else rasterio.CRS.from_wkt(x) for x in (source, target)
            )
            found = np.column_stack(warp.transform(*systems, *points.T))
    except Exception as error:  # GDAL's have no public class
        fault = str(error)[:200]
    else:
        if np.isfinite(found).all():
            return found
        fault = "a point lies beyond its reach"
    raise InputError(
        f"{name}: the zones cannot be placed by its projection ({fault}). Check them, or save it in WGS 84."
    )
