"""Reading a variable a few million values at a time, and only where some zone lies.

Cells that hold no reading go before any mean is taken, since a code would not be seen in one.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...._settings import Data
from ..numbers import erase_marked, gap_markers
from ..quantities import COMMON_CODES, RAINS, Unit, equal_to, looks_like_a_code
from .cells import GridCells
from .field import Field, Read

_UNDECLARED_FILL = 1e19  # NetCDF's default for a value that was never written lies above this
_LARGEST_INTEGERS = (32766, 32767, 65535)
_HOTTEST_SURFACE = 90.0  # °C


def mask(values: np.ndarray, field: Field, unit: Unit | None, markers: set[str]) -> set[str]:
    """Erases those cells, and returns what is to be said of them."""
    erase_marked(values, markers)
    values[np.abs(values) > _UNDECLARED_FILL] = np.nan
    found = _mask_as_declared(values, field)

    lowest = np.fmin.reduce(values, axis=None)
    is_code = any(equal_to(lowest, code) for code in (*COMMON_CODES, -99.0, -99.9, -32767.0, -32768.0))
    if is_code and not np.any((values > lowest) & (values < lowest / 2)):
        raise field.error(
            f"holds {lowest:g}, which looks like a code for a gap. If so, add 'data.missing=[{lowest:g}]'."
        )
    for code in (lowest, np.fmax.reduce(values, axis=None)):
        if _is_undeclared_code(code, values, unit):
            values[values == code] = np.nan
            found.add(f"Its cells of {code:g} are taken for a code, and left out.")
    return found


def _is_undeclared_code(code: float, values: np.ndarray, unit: Unit | None) -> bool:
    if unit in RAINS and code * unit.factor < -0.5:
        return True
    if not (looks_like_a_code(code) or code in _LARGEST_INTEGERS):
        return False
    if unit and unit not in RAINS:
        return abs(code * unit.factor + unit.offset) > _HOTTEST_SURFACE
    # Sea or desert holds its code at every time, which no weather does.
    return (len(values) > 2 and bool((values == code).all(axis=0).any())) or _stands_apart(code, values)


def _stands_apart(code: float, values: np.ndarray) -> bool:
    others = values[(values != code) & ~np.isnan(values)]
    is_repeated = np.count_nonzero(values == code) > 2
    return bool(is_repeated and len(others) and np.abs(others - code).min() > np.ptp(others) > 0)


def _mask_as_declared(values: np.ndarray, field: Field) -> set[str]:
    """The CF conventions' valid range and flag values, which xarray does not apply."""
    attributes, found = field.attributes, set()
    # A variable that has flags and nothing else is a set of classes, and those are its values.
    if "flag_values" in attributes and (field.unit or "scale_factor" in field.encoding or "valid_range" in attributes):
        meanings = str(attributes.get("flag_meanings", "")).casefold().split()
        for number, flag in enumerate(_unpacked(attributes["flag_values"], field)):
            is_flagged = np.isclose(values, flag, rtol=1e-6, atol=0)
            is_trace = "trace" in "".join(meanings[number : number + 1])
            values[is_flagged] = 0.0 if is_trace else np.nan
            if is_flagged.any():
                found.add("Its cells that hold its flag_values are left out, or are 0 for a trace.")

    low, high = _unpacked(attributes.get("valid_range", [-np.inf, np.inf]), field)[[0, -1]]
    low = _unpacked(attributes["valid_min"], field)[0] if "valid_min" in attributes else low
    high = _unpacked(attributes["valid_max"], field)[0] if "valid_max" in attributes else high
    low, high = sorted((low, high))
    is_invalid = (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
    values[is_invalid] = np.nan
    if is_invalid.any():
        found.add(f"Its cells outside its valid range, {low:g} to {high:g}, are left out.")
    return found


def _unpacked(stated: object, field: Field) -> np.ndarray:
    """Limits and flags are in the stored type. Decimals beside packed integers mean real values."""
    try:
        numbers = np.array(stated.replace(",", " ").split(), float) if isinstance(stated, str) else np.ravel(stated)  # type: ignore[call-overload]
    except ValueError:
        raise field.error(f"has {stated!r} as a limit or a flag, which is no number. Correct that attribute.") from None
    stored = np.dtype(field.encoding.get("dtype", float))
    if numbers.dtype.kind == "f" and stored.kind in "iu":
        return numbers.astype(float)
    if field.encoding.get("_Unsigned") == "true" and numbers.dtype.kind == "i":
        numbers = numbers.astype(f"u{stored.itemsize}")
    return numbers * float(field.encoding.get("scale_factor", 1)) + float(field.encoding.get("add_offset", 0))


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
