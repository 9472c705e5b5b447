"""Temperatures in °C and rain in millimetres, from whatever was declared. An undeclared unit is checked."""

import re

import numpy as np

from ..._common.errors import InputError, count
from ..._settings import Data
from ..layout import Layout
from ..table.quantities import (
    RAINS,
    TEMPERATURES,
    Unit,
    distinct_values,
    equal_to,
    far_code,
    looks_like_a_code,
    refuse_impossible_values,
    trace_advice,
    unit_named,
)
from ..table.table import Table, header_key

# Just beyond the world's records.
_COLDEST, _HOTTEST, _MOST_DAILY_RAIN = -90.0, 60.0, 1900.0
_DAYS_TO_JUDGE_RAIN = 1000
_HEAVY_WET_DAY = 100.0  # mm. Hardly anywhere does one wet day in ten bring so much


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
    for name, column in zip(layout.measured, values.T, strict=True):
        unit = unit_for(name, layout, data, table)
        if name not in (layout.rain, layout.tmax, layout.tmin) and training:
            refuse_impossible_values(table, name, column)
            continue
        raw = column.copy()
        is_code = _codes(name, raw, layout)
        impossible = is_code.copy()
        if unit:
            column[:] = column * unit.factor * (days if unit.is_rate else 1) + unit.offset
        # Codes are set aside first, since a few of them would hide a wrong unit.
        if name == layout.rain:
            doubt = None if unit else _rain_unit_doubt(column[~impossible], days[~impossible], layout, data, table)
            impossible |= (column < -1e-3) | (column > _MOST_DAILY_RAIN * np.sqrt(days))
            np.maximum(column, 0.0, out=column)
        elif name in (layout.tmax, layout.tmin):
            doubt = _temperature_unit_doubt(name, column[~impossible], raw[~impossible], unit)
            impossible |= (column < _COLDEST) | (column > _HOTTEST)
        else:
            doubt = None
        if training and name in (layout.rain, layout.tmax, layout.tmin) and not unit:
            doubt = _stated_unit_doubt(name, table, RAINS if name == layout.rain else TEMPERATURES, layout) or doubt
        if doubt:
            codes = raw[is_code]
            also = f" It also holds {codes[0]:g}. {_gap_advice(name, codes[0], layout)}" if len(codes) else ""
            raise table.error(f"{name!r} {doubt}{also}")

        if impossible.any():
            row = int(impossible.argmax())
            if training:
                table.refuse(impossible, name, f"No weather is like that. {_gap_advice(name, raw[row], layout)}")
            column[impossible] = np.nan
            is_slight = name == layout.rain and -10 < raw[row] < 0
            notes.append(
                f"{table.name}: {name!r} cannot be {raw[row]:g} ({table.place(row, name) or 'in a zone'}), so it "
                f"counts as missing on {count(int(impossible.sum()), 'row')}."
                + f" {trace_advice(name, raw[row])}"
                * int(is_slight)
            )
    return values


def _gap_advice(name: str, code: float, layout: Layout) -> str:
    advice = f"If it marks a gap, add 'data.missing=[{name}:{code:g}]'."
    return f"{advice} {trace_advice(name, code)}" if name == layout.rain and code < 0 else advice


def _codes(name: str, raw: np.ndarray, layout: Layout) -> np.ndarray:
    """Flag where a column holds what is a code in any unit."""
    if name == layout.rain:
        codes = [999.9, 999.99, 9999.0, *[999.0] * (layout.step_of(name) == "day")]
        values, counts = distinct_values(raw)
        if len(values) > 2 and far_code(values, counts) == values[-1] and counts[-1] > 2:
            codes.append(values[-1])
        elif len(values) and equal_to(values[-1], 99.99):  # GSOD's, for a single day too
            codes.append(99.99)
    elif name in (layout.tmax, layout.tmin):
        codes = [-99.0, -99.9, 999.9, 9999.0, 9999.9]
    else:
        ends = [end for end in (np.fmin.reduce(raw), np.fmax.reduce(raw)) if abs(end) >= 999 or end < -90]
        codes = list(filter(looks_like_a_code, ends))
    return np.any([np.zeros(len(raw), bool), *(equal_to(raw, code) for code in codes)], axis=0)


def _declare(name: str, units: list[str]) -> str:
    settings = " or ".join(f"'data.units={{{name}:{unit}}}'" for unit in units)
    return f"Look up its unit at its source, and declare it, as in {settings}"


def _stated_unit_doubt(name: str, table: Table, known: tuple[Unit, ...], layout: Layout) -> str | None:
    """Describe the doubt where its heading, or a line above the header, names another unit than °C or mm."""
    for text in re.findall(r"[(\[](?:in )?([^()\[\]]+)[)\]]", f"{name} {table.remarks.get(name, '')}"):
        unit = unit_named(text, known)
        if unit and ((unit.factor, unit.offset) != (1, 0) or (unit.is_rate and layout.step_of(name) != "day")):
            return f"is in {unit.name}, by the file's own words. If so, add 'data.units={{{name}:{unit.name}}}'."
    return None


def _temperature_unit_doubt(name: str, celsius: np.ndarray, raw: np.ndarray, unit: Unit | None) -> str | None:
    some = slice(None, None, max(len(celsius) // 100_000, 1))
    is_known = np.abs(celsius[some]) < 990
    if not is_known.any():
        return None
    celsius, raw = celsius[some][is_known], raw[some][is_known]
    usual, warm = np.quantile(celsius, [0.5, 0.9])
    if warm <= 50 and usual >= -60:
        return None
    (low, high), is_whole = np.quantile(raw, [0.1, 0.9]), not (raw % 1).any()
    fits = {
        "C": high <= 50,
        "F": 50 < high <= 125,
        "K": low > 200 and high < 330 and (not is_whole or high - low < 20),
        "0.1C": high > 50 and is_whole,
    }
    guesses = [guess for guess, is_fitting in fits.items() if is_fitting] or ["0.1C"]
    return (
        f"reaches {warm if warm > 50 else usual:.0f} °C if it is in {unit.name if unit else 'C'}, which cannot be. "
        f"{_declare(name, guesses)}."
    )


def _rain_unit_doubt(rain: np.ndarray, days: np.ndarray, layout: Layout, data: Data, table: Table) -> str | None:
    """A drought season is paid on, so only a long record can show that an undeclared unit is wrong."""
    known = rain >= 0
    rain, days, name = rain[known], days[known], str(layout.rain)
    if days.sum() < _DAYS_TO_JUDGE_RAIN or not rain.any():
        return None
    usual, most, is_whole = rain.sum() / days.sum(), np.max(rain / days), not (rain % 1).any()
    others = [unit_for(each, layout, data, table) for each in (layout.tmax, layout.tmin) if each]
    in_tenths = any(unit and unit.name == "0.1C" for unit in others) or table.has(f"{name}_ATTRIBUTES")
    is_torrential = days.max() <= 1 and np.quantile(rain[rain > 0], 0.9) > _HEAVY_WET_DAY
    if usual > 20 or (is_whole and (in_tenths or is_torrential)):
        guess = "0.1mm"
    elif usual < 0.5 and most < 20 / np.sqrt(days.mean()):
        guess = "m" if most < 0.5 / np.sqrt(days.mean()) else "in"
    else:
        return None
    for_a_day = ", as mm/day if each row is a daily mean" * bool(days.mean() > 1 and usual < 20)
    return (
        f"averages {usual:.2g} mm a day{' in whole numbers' * is_whole}, which suggests another unit. "
        f"{_declare(name, [guess])}{for_a_day}, or as mm if that is right."
    )
