"""Reading a variable a few million values at a time, and only where some zone lies."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...._settings import Data
from ..numbers import gap_markers
from ..units import Unit
from .cells import GridCells
from .field import Field, Read
from .masking import mask

_AT_A_TIME = 2_000_000
_TILE = (256, 2048)  # the least and the most cells along a side. Between them it follows the file's own chunks
Tile = tuple[dict[str, slice], np.ndarray]  # a window of the grid, and the cells that lie in it


def tiles_of(field: Field, cells: GridCells) -> list[Tile]:
    lat, lon = field.space
    height, width = (np.clip(field.chunks.get(axis, 0), *_TILE) for axis in field.space)
    members = pd.Series(cells.rows).groupby([cells.rows // height, cells.columns // width]).indices.values()
    return [({lat: _span(cells.rows[own]), lon: _span(cells.columns[own])}, own) for own in members]


def _span(positions: np.ndarray) -> slice:
    return slice(int(positions.min()), int(positions.max()) + 1)


def area_of(tile: Tile) -> int:
    return int(np.prod([span.stop - span.start for span in tile[0].values()]))


def pieces_of(
    field: Field, cells: GridCells | None, names: list[str], unit: Unit | None, data: Data, remarks: set[str]
) -> Iterator[tuple[pd.DatetimeIndex, np.ndarray]]:
    """Stretches of time in order, each with its (times, zones) values. Without `cells`, the file's places serve."""
    tiles = tiles_of(field, cells) if cells else []
    sizes = [len(cells.rows), len(cells.is_inside), *map(area_of, tiles)] if cells else map(len, field.space.values())
    steps, order = max(_AT_A_TIME // max(sizes), 1), field.times.argsort()
    markers = set().union(*(gap_markers(name, data) for name in (field.name, *names)))
    stretches = [order[start : start + steps] for start in range(0, len(order), steps)]
    for own, parts in zip(stretches, field.readers(stretches, data.where), strict=True):
        values = np.concatenate([_at_cells(read, cells, tiles) if cells else read({}) for read in parts], dtype=float)
        remarks |= mask(values, field, unit, markers)
        yield field.times[own], cells.by_zone(values) if cells else values


def _at_cells(read: Read, cells: GridCells, tiles: list[Tile]) -> np.ndarray:
    by_tile = []
    for window, members in tiles:
        top, left = (span.start for span in window.values())
        by_tile.append(read(window)[:, cells.rows[members] - top, cells.columns[members] - left])
    values = np.empty((len(by_tile[0]), len(cells.rows)))
    values[:, np.concatenate([members for _, members in tiles])] = np.hstack(by_tile)
    return values
