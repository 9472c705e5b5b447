"""Temperatures in °C and rain in millimetres, from whatever was declared. An undeclared unit is checked."""

import numpy as np

from ..._common.errors import InputError, count, listing
from ..._settings import Data
from ..layout import Layout
from ..table.gap_codes import looks_like_a_code, refuse_impossible_values
from ..table.table import Table, header_key

# Each is a factor, and then an offset.
_TEMPERATURE = {"C": (1.0, 0.0), "F": (1 / 1.8, -32 / 1.8), "K": (1.0, -273.15), "0.1C": (0.1, 0.0)}
_RAIN = {"mm": (1.0, 0.0), "cm": (10.0, 0.0), "in": (25.4, 0.0), "m": (1000.0, 0.0), "0.1mm": (0.1, 0.0)}
_SPELLINGS = {"celsius": "c", "fahrenheit": "f", "kelvin": "k", "inch": "in", "inches": "in"}
# Just beyond the world's records.
_COLDEST, _HOTTEST, _MOST_DAILY_RAIN = -90.0, 60.0, 1900.0
_DAYS_TO_JUDGE_RAIN = 1000


def conversion(name: str, layout: Layout, data: Data) -> tuple[str | None, float, float]:
    """The unit that was declared for a column, if any, and the factor and offset that convert it."""
    known = _RAIN if name == layout.rain else _TEMPERATURE if name in (layout.tmax, layout.tmin) else {}
    for column, (unit, *_) in data.units:
        if header_key(column) == header_key(name):
            plain = header_key(unit).replace("°", "").removeprefix("deg").strip("_ ")
            if (match := next((key for key in known if key.casefold() == _SPELLINGS.get(plain, plain)), None)) is None:
                remedy = f"Use one of: {', '.join(known)}." if known else "Only tmax, tmin and rain are converted."
                raise InputError(f"data.units: {unit!r} is no unit for {name!r}. {remedy}")
            return match, *known[match]
    return None, 1.0, 0.0


def in_standard_units(
    table: Table, values: np.ndarray, days: np.ndarray, layout: Layout, data: Data, training: bool, notes: list[str]
) -> np.ndarray:
    """A value that cannot be is refused in training. In paying it becomes a missing one, with a note."""
    if stray := [column for column, _ in data.units if header_key(column) not in map(header_key, layout.measured)]:
        raise InputError(f"data.units names {stray[0]!r}, which is not a feature. Use {listing(layout.measured)}.")
    for name, column in zip(layout.measured, values.T, strict=True):
        declared, factor, offset = conversion(name, layout, data)
        raw, column[:] = column.copy(), column * factor + offset
        if name == layout.rain:
            _check_rain(table, name, column / days, days, declared)
            impossible = (column < -1e-3) | (column > _MOST_DAILY_RAIN * np.sqrt(days))
            impossible |= np.isin(raw, (999.9, 9999.0) if layout.calendar.step != "day" else (999.0, 999.9, 9999.0))
            np.maximum(column, 0.0, out=column)
        elif name in (layout.tmax, layout.tmin):
            _check_temperature(table, name, column, declared)
            impossible = (column < _COLDEST) | (column > _HOTTEST) | np.isin(raw, (-99.0, -99.9))
        elif training:
            refuse_impossible_values(table, name, column)
            continue
        else:
            ends = [end for end in (np.fmin.reduce(raw), np.fmax.reduce(raw)) if abs(end) >= 999 or end < -90]
            impossible = np.isin(raw, list(filter(looks_like_a_code, ends)))
        if impossible.any():
            row = int(impossible.argmax())
            if training:
                remedy = f"No weather is like that. If it marks a gap, add 'data.missing=[{name}:{raw[row]:g}]'."
                table.refuse(impossible, name, remedy)
            column[impossible] = np.nan
            notes.append(
                f"{table.name}: {name!r} cannot be {raw[row]:g} (row {table.row_numbers[row]}), so it counts as "
                f"missing on {count(int(impossible.sum()), 'row')}."
            )
    return values


def _check_temperature(table: Table, name: str, celsius: np.ndarray, declared: str | None) -> None:
    known = celsius[:: max(len(celsius) // 100_000, 1)]
    known = known[~np.isnan(known) & (np.abs(known) < 990)]
    if not len(known):
        return
    low, usual, high = np.quantile(known, [0.1, 0.5, 0.9])
    if high > 50 or usual < -60:
        guess = "K" if low > 200 and high < 330 else "0.1C" if high > 125 else "F" if high > 50 else "C"
        raise table.error(
            f"{name!r} reaches {high if high > 50 else usual:.0f} °C if it is in {declared or 'C'}, which cannot be. "
            f"Declare its unit, as in 'data.units={{{name}:{guess}}}'."
        )


def _check_rain(table: Table, name: str, daily: np.ndarray, days: np.ndarray, declared: str | None) -> None:
    """A drought season is paid on, so only a long record can show that the unit is wrong."""
    known = (daily >= 0) & (daily < 900)
    if declared or days[known].sum() < _DAYS_TO_JUDGE_RAIN:
        return
    usual, most = daily[known].mean(), daily[known].max()
    if (0 < usual < 0.5 and most < 20 / np.sqrt(days.mean())) or usual > 20:
        guess = "0.1mm" if usual > 20 else "m" if most < 0.5 / np.sqrt(days.mean()) else "in"
        raise table.error(
            f"{name!r} averages {usual:.2g} mm a day, which suggests another unit. Declare it, as in "
            f"'data.units={{{name}:{guess}}}', or as mm if that is right."
        )
