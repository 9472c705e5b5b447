"""Reading a variable a few million values at a time, and only where some zone lies."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ...._settings import Data
from ..numbers import gap_markers
from ..units import Unit
from .cells import Cells
from .field import Field
from .masking import mask
from .netcdf import opened

_AT_A_TIME = 2_000_000
_TILE = (256, 2048)  # the least and the most cells along a side. Between them it follows the file's own chunks
Tile = tuple[dict[str, slice], np.ndarray]  # a window of the grid, and the cells that lie in it


def tiles_of(field: Field, cells: Cells) -> list[Tile]:
    lat, lon = field.space
    height, width = (np.clip(field.chunks.get(axis, 0), *_TILE) for axis in field.space)
    members = pd.Series(cells.rows).groupby([cells.rows // height, cells.columns // width]).indices.values()
    return [({lat: _span(cells.rows[own]), lon: _span(cells.columns[own])}, own) for own in members]


def _span(positions: np.ndarray) -> slice:
    return slice(int(positions.min()), int(positions.max()) + 1)


def area_of(tile: Tile) -> int:
    return int(np.prod([span.stop - span.start for span in tile[0].values()]))


def pieces_of(
    field: Field, cells: Cells | None, names: list[str], unit: Unit | None, data: Data, remarks: set[str]
) -> Iterator[tuple[pd.DatetimeIndex, np.ndarray]]:
    """Stretches of time in order, each with its (times, zones) values. Without `cells`, the file's places serve."""
    tiles = tiles_of(field, cells) if cells else []
    sizes = [len(cells.rows), len(cells.is_inside), *map(area_of, tiles)] if cells else map(len, field.space.values())
    steps, order = max(_AT_A_TIME // max(sizes), 1), field.times.argsort()
    markers = set().union(*(gap_markers(name, data) for name in (field.name, *names)))
    with opened(field.file) as dataset:
        array = dataset[field.name].variable.isel(field.chosen(data.where))
        for start in range(0, len(order), steps):
            own = order[start : start + steps]
            when = {field.time: _span(own) if (np.diff(own) == 1).all() else own}

            values = _at_cells(array, field, when, cells, tiles) if cells else _window(array, field, when).astype(float)
            remarks |= mask(values, field, unit, markers)
            yield field.times[own], cells.by_zone(values) if cells else values


def _window(array: Any, field: Field, window: dict[str, Any]) -> np.ndarray:
    return array.isel(window).load().transpose(field.time, *field.space).values


def _at_cells(array: Any, field: Field, when: dict[str, Any], cells: Cells, tiles: list[Tile]) -> np.ndarray:
    values = np.empty((len(field.times[when[field.time]]), len(cells.rows)))
    for window, members in tiles:
        top, left = (span.start for span in window.values())
        values[:, members] = _window(array, field, when | window)[
            :, cells.rows[members] - top, cells.columns[members] - left
        ]
    return values
