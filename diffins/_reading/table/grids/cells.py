"""Which cells of a grid each zone takes its weather from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...._common.errors import InputError, from_extra

_MOST_CELLS = 20_000_000
_LONE_CELL = 0.5  # degrees, for an axis that has one value
_COVERED = 0.95
_STRAIGHT = 0.05  # degrees
Project = Callable[[np.ndarray], np.ndarray]  # from rows of longitude and latitude to the x and y of a projected grid
AT_COORDINATES = (
    "Each value is that of the grid's cell that holds the zone's coordinates. Where that cell is masked, it is that "
    "of the nearest of the eight around it that is not."
)
OVER_POLYGONS = (
    "Each value is the mean of the grid's cells, weighted by the area that each shares with the zone's polygon. "
    "Masked cells are left out."
)


@dataclass
class GridCells:
    rows: np.ndarray  # each cell's position along the latitudes
    columns: np.ndarray
    is_inside: np.ndarray  # by zone
    is_doubtful: np.ndarray  # by zone: partly off the grid, or served by a neighbouring cell
    weights: sparse.csr_array | None = None  # (zones, cells), for polygons
    nearest: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # else (zones, 9), the best first

    def by_zone(self, values: np.ndarray) -> np.ndarray:
        """Reduce the values from (times, cells) to (times, zones)."""
        if self.weights is not None:
            is_known = ~np.isnan(values)
            total, weight = (self.weights @ part.T for part in (np.where(is_known, values, 0.0), 1.0 * is_known))
            return np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0).T
        own = values[:, self.nearest[:, 0]]
        is_masked = np.isnan(own)
        for other in self.nearest.T[1:] if is_masked.any() else ():
            own = np.where(np.isnan(own), values[:, other], own)
        self.is_doubtful |= (is_masked & ~np.isnan(own)).any(axis=0) & self.is_inside
        return np.where(self.is_inside, own, np.nan)


def _edges(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's lower and upper edge, halfway to its neighbours."""
    steps = np.diff(centres) if len(centres) > 1 else np.array([_LONE_CELL])
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError("The grid's latitudes or longitudes are not in order. Sort them.")
    before, after = (
        centres - np.r_[steps[0], steps][: len(centres)] / 2,
        centres + np.r_[steps, steps[-1]][: len(centres)] / 2,
    )
    return np.minimum(before, after), np.maximum(before, after)


def at_coordinates(lat: np.ndarray, lon: np.ndarray, coordinates: np.ndarray, project: Project | None) -> GridCells:
    lon = lon if project else np.unwrap(lon, period=360)
    (south, north), (west, east) = _edges(lat), _edges(lon)
    y, x = coordinates[:, 0], west.min() + (coordinates[:, 1] - west.min()) % 360
    width = np.cos(np.radians(y))  # of a step in x, against one in y
    if project:
        (x, y), width = project(coordinates[:, ::-1]).T, np.ones(len(y))
    is_inside = (y >= south.min()) & (y <= north.max()) & (x >= west.min()) & (x <= east.max())
    row, column = (pd.Index(axis).get_indexer(at, method="nearest") for axis, at in ((lat, y), (lon, x)))
    down, across = np.divmod([4, 0, 1, 2, 3, 5, 6, 7, 8], 3)
    rows = np.clip(row[:, None] + down - 1, 0, len(lat) - 1)
    columns = np.clip(column[:, None] + across - 1, 0, len(lon) - 1)
    distance = np.hypot(lat[rows] - y[:, None], (lon[columns] - x[:, None]) * width[:, None])
    distance[:, 0] = -1
    flat = np.take_along_axis(rows * len(lon) + columns, np.argsort(distance, kind="stable"), axis=1)
    cells, nearest = np.unique(flat, return_inverse=True)
    return GridCells(
        *np.divmod(cells, len(lon)), is_inside, np.zeros(len(y), bool), nearest=nearest.reshape(flat.shape)
    )


def over_polygons(
    lat: np.ndarray, lon: np.ndarray, zones: Sequence[str], polygons: Mapping[str, Any], project: Project | None
) -> GridCells:
    shapely = from_extra("shapely", "grids", "data.polygons")
    (south, north), (west, east) = _edges(lat), _edges(lon if project else np.unwrap(lon, period=360))
    shapes = {number: _shape(shapely, zone, polygons[zone]) for number, zone in enumerate(zones) if zone in polygons}
    if project:  # a straight edge is curved on the map
        shapes = {n: shapely.transform(shapely.segmentize(shape, _STRAIGHT), project) for n, shape in shapes.items()}
        shapes = {number: shapely.make_valid(shape) for number, shape in shapes.items()}
        shapely.prepare(list(shapes.values()))
    windows = [
        (number, np.flatnonzero((north > bottom) & (south < top)), columns, turn)
        for number, shape in shapes.items()
        for left, bottom, right, top in shapely.bounds([shape] if project else _sides_of_the_date_line(shapely, shape))
        for turn in ((0,) if project else (-360, 0, 360))
        if len(columns := np.flatnonzero((east + turn > left) & (west + turn < right)))
    ]
    if (size := sum(len(rows) * len(columns) for _, rows, columns, _ in windows)) > _MOST_CELLS:
        raise InputError(f"The polygons span {size:,} cells, and the limit is {_MOST_CELLS:,}. Use a coarser grid.")

    entries, shared = [np.zeros((3, 0))], np.zeros(len(zones))
    for number, rows, columns, turn in windows:
        row, column = (each.ravel() for each in np.meshgrid(rows, columns))
        boxes = shapely.box(west[column] + turn, south[row], east[column] + turn, north[row])
        area = shapely.area(boxes) * (is_within := shapely.contains_properly(shapes[number], boxes))
        is_cut = ~is_within & shapely.intersects(shapes[number], boxes)
        area[is_cut] = shapely.area(shapely.intersection(boxes[is_cut], shapes[number]))
        shared[number] += area.sum() / shapes[number].area
        on_the_globe = area if project else area * np.cos(np.radians(lat[row]))
        entries.append(np.stack([on_the_globe, np.full(len(row), number), row * len(lon) + column])[:, area > 0])
    weights, zone, flat = np.concatenate(entries, axis=1)
    cells, cell = np.unique(flat.astype(int), return_inverse=True)
    matrix = sparse.csr_array((weights, (zone.astype(int), cell)), (len(zones), len(cells)))
    return GridCells(*np.divmod(cells, len(lon)), shared > 0, (shared > 0) & (shared < _COVERED), matrix)


def centroids(zones: Sequence[str], polygons: Mapping[str, Any]) -> np.ndarray:
    """Each zone's latitude and longitude."""
    shapely, found = from_extra("shapely", "grids", "data.polygons"), []
    for zone in zones:
        sides = _sides_of_the_date_line(shapely, _shape(shapely, zone, polygons[zone]))
        centre = max(sides, key=shapely.area).centroid
        found.append((centre.y, centre.x))
    return np.array(found)


def _shape(shapely: Any, zone: str, geometry: Any) -> Any:
    try:
        parts = [shapely.make_valid(part) for part in shapely.get_parts(shapely.geometry.shape(geometry))]
        shape = shapely.union_all(parts)
    except (ValueError, TypeError, LookupError, shapely.errors.ShapelyError) as error:
        raise InputError(f"data.polygons: the shape of {zone!r} is damaged ({error}). Mend or remove it.") from None
    if not shape.area > 0 or max(map(abs, shape.bounds[1::2])) > 90 or max(map(abs, shape.bounds)) > 360:
        raise InputError(
            f"data.polygons: the shape of {zone!r} is not an area in degrees. "
            "Save it in WGS 84, longitude first, or give a shapefile with its .prj."
        )
    shapely.prepare(shape)
    return shape


def _sides_of_the_date_line(shapely: Any, shape: Any) -> list[Any]:
    """Apart, so that a zone with islands on both sides does not span the globe."""
    if shape.bounds[2] - shape.bounds[0] < 180:
        return [shape]
    parts = shapely.get_parts(shape)
    sides = [parts[shapely.bounds(parts)[:, 2] < 0], parts[shapely.bounds(parts)[:, 0] > 0]]
    return (
        [shapely.union_all(side) for side in sides]
        if all(map(len, sides)) and sum(map(len, sides)) == len(parts)
        else [shape]
    )
