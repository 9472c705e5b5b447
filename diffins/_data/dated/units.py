"""Temperatures in °C and rain in millimetres, from whatever was declared. An undeclared unit is checked."""

import numpy as np

from ..._common.errors import InputError, count, listing
from ..._settings import Data
from ..layout import Layout
from ..table.gap_codes import looks_like_a_code, refuse_impossible_values
from ..table.table import Table, header_key
from ..table.units import RAINS, TEMPERATURES, Unit, unit_named

# Just beyond the world's records.
_COLDEST, _HOTTEST, _MOST_DAILY_RAIN = -90.0, 60.0, 1900.0
_DAYS_TO_JUDGE_RAIN = 1000


def unit_for(name: str, layout: Layout, data: Data, table: Table | None = None) -> Unit | None:
    """The unit that data.units declares for a column, or else that its table states."""
    known = RAINS if name == layout.rain else TEMPERATURES if name in (layout.tmax, layout.tmin) else ()
    stated = unit_named(table.units.get(name, ""), known) if table else None
    declared = next((units[0] for column, units in data.units if header_key(column) == header_key(name)), None)
    if declared is None or (table and table.is_from_netcdf):
        return stated
    if (unit := unit_named(declared, known)) is None:
        names = ", ".join(each.name for each in known)
        remedy = f"Use one of: {names}." if known else "Only tmax, tmin and rain are converted."
        raise InputError(f"data.units: {declared!r} is no unit for {name!r}. {remedy}")
    if table and stated and stated.name.partition("/")[0] != unit.name.partition("/")[0]:
        raise table.error(f"it gives {name!r} in {stated.name}, but data.units says {declared}. Correct that setting.")
    return unit


def in_standard_units(
    table: Table, values: np.ndarray, days: np.ndarray, layout: Layout, data: Data, training: bool, notes: list[str]
) -> np.ndarray:
    """A value that cannot be is refused in training. In paying it becomes a missing one, with a note."""
    stray = [column for column, _ in data.units if header_key(column) not in map(header_key, layout.measured)]
    if stray and not (table.is_from_netcdf or layout.is_from_grid):
        raise InputError(f"data.units names {stray[0]!r}, which is not a feature. Use {listing(layout.measured)}.")
    for name, column in zip(layout.measured, values.T, strict=True):
        raw, unit = column.copy(), unit_for(name, layout, data, table)
        declared = unit.name if unit else None
        if unit:
            column[:] = column * unit.factor * (days if unit.is_rate else 1) + unit.offset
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
                f"{table.name}: {name!r} cannot be {raw[row]:g} ({table.place(row, name) or 'in a zone'}), so it "
                f"counts as missing on {count(int(impossible.sum()), 'row')}."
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
        for_a_day = ", as mm/day if each row is a daily mean" * bool(days.mean() > 1 and usual < 20)
        raise table.error(
            f"{name!r} averages {usual:.2g} mm a day, which suggests another unit. Declare it, as in "
            f"'data.units={{{name}:{guess}}}'{for_a_day}, or as mm if that is right."
        )
