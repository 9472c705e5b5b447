"""Values that a column cannot hold: numbers that stand for a gap, and those outside the ranges of its role."""

import re

import numpy as np

from ..._common.errors import count
from ..quantities import SETTINGS, Quantity, Unit, unit_named
from .table import Table

COMMON_CODES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)
_SAMPLE = 100_000
_ENOUGH_VALUES = 10  # to tell a measurement from a class such as −1, 0 or 1
_MOST_ADDED_UP = 50  # readings in one undated value, as in a season's sum of NDVI
_DAYS_TO_JUDGE_RAIN = 1000
_HEAVY_WET_DAY = 100.0  # mm. Hardly anywhere does one wet day in ten bring so much


def equal_to(values: np.ndarray, code: float) -> np.ndarray:
    """Flag the values that equal a code, also where float32 has turned −999.9 into −999.900024."""
    return np.abs(values - code) <= 1e-7 * abs(code) * (code != round(code) or abs(code) > 2**24)


def looks_like_a_code(value: float) -> bool:
    """Tell whether a value looks like a code for a gap, as 999, −99.9, −8888 or the end of 16 bits do."""
    return bool(re.fullmatch(r"-?(99+(\.9+)?|888+(\.8+)?|3276[678])|-9(\.9+)?|-3000|65535", f"{value:g}"))


def common_code(values: np.ndarray, codes: tuple[float, ...] = COMMON_CODES) -> float | None:
    """Give the lowest value, if it is one of the codes and no other comes near it."""
    lowest = np.fmin.reduce(values, axis=None)
    is_code = any(equal_to(lowest, code) for code in codes)
    return lowest if is_code and not np.any((values > lowest) & (values < lowest / 2)) else None


def distinct_values(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct values with their counts.

    Of a very long column, only those at either end are complete, and the rest are a sample.
    """
    if len(column) > 10 * _SAMPLE and len(some := distinct_values(column[:: len(column) // _SAMPLE])[0]) > 100:
        ends = column[(column <= some[20]) | (column >= some[-21])]
        column = np.concatenate([ends, some[21:-21]])
    return np.unique(column[~np.isnan(column)], return_counts=True)


def refuse_impossible_values(table: Table, header: str, column: np.ndarray, own: Quantity, is_dated: bool) -> None:
    """Refuse a fill value, or one that its role cannot take, in a feature that is to be trained on as it is given.

    The ranges of rain and temperature are not applied here. `convert_dated` applies them, where the unit is known.
    """
    if (own.role, own.role_from) == ("none", SETTINGS):
        return
    vouch = f"If it is real, add 'data.roles={{{header}:none}}'."
    values, counts = distinct_values(column)
    if len(values) >= _ENOUGH_VALUES and (code := _fill_value(values, counts, own)) is not None:
        remedy = f"{_gap_advice(header, code, own)} {vouch}"
        table.refuse(column == code, header, f"Beside the other values that cannot be a measurement. {remedy}")
    if not own.kind.units and len(values):  # else its range depends on a unit that is not known
        low, high = np.multiply(own.kind.possible, 1 if is_dated else _MOST_ADDED_UP)
        remedy = "If the column is scaled, divide it by its scale; if that marks a gap, list it in data.missing."
        table.refuse((column < low) | (column > high), header, f"No {own.role.upper()} is like that. {remedy} {vouch}")


def _fill_value(values: np.ndarray, counts: np.ndarray, own: Quantity) -> float | None:
    """Find one among distinct values in order. Zones may share their weather, so a real record is repeated too."""
    negatives, lowest, highest = np.count_nonzero(values < 0), values[0], values[-1]
    if 0 < negatives <= 3 and lowest < -1e-3 and not own.is_temperature:  # a hair below zero is a model's rounding
        real = values[negatives:]
        if own.is_rain and (counts[0] > 1 or np.median(real) > -3 * values[negatives - 1]):
            return lowest
        is_apart = real[0] - lowest > 10 * np.median(np.diff(real[:_ENOUGH_VALUES]))
        is_piled_up = counts[0] > 3 * counts[1:][real > 0][:5].max() if negatives == 1 else False
        is_usual = negatives == 1 and counts[0] > 1 and (lowest == -1 or looks_like_a_code(lowest))
        if is_usual and (is_apart or is_piled_up):
            return lowest
    gaps = np.array([values[1] - lowest, highest - values[-2]]) / (values[-2] - values[1])
    for value, times, gap in zip((lowest, highest), counts[[0, -1]], gaps, strict=True):
        is_known = not own.kind.units and any(equal_to(value, code) for code in own.kind.fill_values)
        # One storm may be far beyond all other rain, and a small count is a real value of most things.
        is_whole = value % 1 == 0 and not own.is_rain and (own.role != "none" or not 0 <= value < 99)
        is_far = is_whole and gap > (1 if value < 0 < values[1] and not own.is_temperature else 3)
        if (is_known and gap > 0.25) or (times > 1 and is_far):
            return value
    return _far_code(values, counts)


def _far_code(values: np.ndarray, counts: np.ndarray) -> float | None:
    """Find a value at either end that is repeated, looks like a code and stands apart."""
    for end, gap in ((0, values[1] - values[0]), (-1, values[-1] - values[-2])):
        if counts[end] > 1 and looks_like_a_code(values[end]) and gap > 0.25 * (values[-2] - values[1]):
            return float(values[end])
    return None


def _gap_advice(name: str, code: float, own: Quantity) -> str:
    trace = f" If it marks a trace of rain, that is a dry day and no gap: add 'data.trace=[{name}:{code:g}]'."
    return f"If it marks a gap, add 'data.missing=[{name}:{code:g}]'." + trace * bool(own.is_rain and code < 0)


def convert_dated(
    table: Table, values: np.ndarray, days: np.ndarray, units: dict[str, Quantity], is_training: bool, notes: list[str]
) -> None:
    """Turn each column of `values` that has a unit into °C or mm, in place. `days` has the length of each row.

    A value that cannot be is refused in training. In paying it becomes a missing one, with a note.
    """
    in_tenths = any(own.unit == "0.1C" for own in units.values())
    some = slice(None, None, max(len(values) // _SAMPLE, 1))
    for (name, own), column in zip(units.items(), values.T, strict=True):
        if is_training and not own.unit:
            refuse_impossible_values(table, name, column, own, is_dated=True)
            continue
        # Codes are set aside first, since a few of them would hide a wrong unit.
        impossible = _codes(column, own, days)
        code = column[impossible.argmax()] if impossible.any() else None
        readings, their_days = column[some][~impossible[some]], days[some][~impossible[some]]
        doubt = _unit_in_heading(table, name, own, days) if is_training else None
        if doubt := doubt or _unit_doubt(table, name, own, readings, their_days, in_tenths):
            also = "" if code is None else f" It also holds {code:g}. {_gap_advice(name, code, own)}"
            raise table.error(f"{name!r} {doubt}{also}")
        standard, unit = column, own.stated_unit
        if unit and unit != own.kind.units[0]:
            standard = column * unit.factor * (days if unit.is_rate else 1) + unit.offset
        if own.unit or not own.kind.units:
            low, high = own.kind.possible
            impossible |= (standard < low - 1e-3) | (standard > (high * np.sqrt(days) if own.is_rain else high))
        if impossible.any():
            value = column[row := int(impossible.argmax())]
            if is_training:
                table.refuse(impossible, name, f"No weather is like that. {_gap_advice(name, value, own)}")
            notes.append(
                f"{table.name}: {name!r} cannot be {value:g} ({table.place(row, name) or 'in a zone'}), so it counts "
                f"as missing on {count(int(impossible.sum()), 'row')}. {_gap_advice(name, value, own)}"
            )
        np.maximum(standard, 0.0 if own.is_rain and own.unit else -np.inf, out=column)
        column[impossible] = np.nan


def _codes(column: np.ndarray, own: Quantity, days: np.ndarray) -> np.ndarray:
    """Flag where a column holds what is a code in any unit."""
    codes = list(own.kind.fill_values) if own.unit or not own.kind.units else []
    lowest, highest = np.fmin.reduce(column), np.fmax.reduce(column)
    if not own.unit:
        codes += [end for end in (lowest, highest) if (abs(end) >= 999 or end < -90) and looks_like_a_code(end)]
    elif own.is_rain:
        codes += [999.0] * bool(days.max() <= 1) + [99.99] * bool(equal_to(highest, 99.99))  # the last is GSOD's
        values, counts = distinct_values(column) if looks_like_a_code(highest) else (np.zeros(0), np.zeros(0))
        codes += [highest] * bool(len(values) > 2 and _far_code(values, counts) == highest and counts[-1] > 2)
    flags = np.zeros(len(column), bool)
    for code in (code for code in codes if lowest - 1 < code < highest + 1):
        flags |= equal_to(column, code)
    return flags


def _unit_in_heading(table: Table, name: str, own: Quantity, days: np.ndarray) -> str | None:
    """Say what to declare, where a column's heading or remark names another unit than the one assumed."""
    for text in re.findall(r"[(\[](?:in )?([^()\[\]]+)[)\]]", f"{name} {table.remarks.get(name, '')}"):
        unit = None if own.stated_unit else unit_named(text, own.kind.units)
        if unit and ((unit.factor, unit.offset) != (1, 0) or (unit.is_rate and days.max() > 1)):
            return f"is in {unit.name}, by the file's own words. If so, add 'data.units={{{name}:{unit.name}}}'."
    return None


def _unit_doubt(
    table: Table, name: str, own: Quantity, readings: np.ndarray, days: np.ndarray, in_tenths: bool
) -> str | None:
    """Say why a column's readings do not seem to be in its unit, and what to declare."""
    if not own.unit or (own.stated_unit and not own.is_temperature):
        return None
    if own.is_temperature:
        fault, guesses = _temperature_doubt(readings, own.stated_unit or own.kind.units[0], own)
    else:
        in_tenths = in_tenths or table.has(f"{name}_ATTRIBUTES") or "imerg" in f"{name} {table.name}".casefold()
        fault, guesses = _rain_doubt(readings[readings >= 0], days[readings >= 0], in_tenths)
    settings = " or ".join(f"'data.units={{{name}:{guess}}}'" for guess in guesses)
    return f"{fault} Look up its unit at its source, and declare it, as in {settings}." if guesses else None


def _temperature_doubt(given: np.ndarray, unit: Unit, own: Quantity) -> tuple[str, list[str]]:
    """A record whose warm days stay below 50 °F cannot be told from one in °C."""
    given = given[np.abs(given * unit.factor + unit.offset) < 990]
    low, usual, high = np.quantile(given, [0.1, 0.5, 0.9]) if len(given) else np.full(3, -unit.offset / unit.factor)
    (coldest, hottest), (middle, warm) = own.kind.likely, np.multiply([usual, high], unit.factor) + unit.offset
    if warm <= hottest and middle >= coldest:
        return "", []
    is_whole = not (given % 1).any()
    fits = {
        "C": high <= hottest,
        "F": hottest < high <= 125,
        "K": low > 200 and high < 330 and (not is_whole or high - low < 20),
        "0.1C": high > hottest and is_whole,
    }
    fault = f"reaches {warm if warm > hottest else middle:.0f} °C if it is in {unit.name}, which cannot be."
    return fault, [guess for guess, is_fitting in fits.items() if is_fitting] or ["0.1C"]


def _rain_doubt(rain: np.ndarray, days: np.ndarray, is_known_in_tenths: bool) -> tuple[str, list[str]]:
    """A drought season is paid on, so only a long record, or what is known of a product, shows that a unit is wrong."""
    # Centimetres may pass as a dry climate. GHCN and IMERG publish whole tenths of a millimetre.
    wet, is_long = rain[rain > 0], days.sum() >= _DAYS_TO_JUDGE_RAIN
    if not len(wet) or not (is_long or len(wet) >= _ENOUGH_VALUES):
        return "", []
    usual, most, is_whole = rain.sum() / days.sum(), np.max(rain / days), not (wet % 1).any()
    is_torrential = is_long and is_whole and days.max() <= 1 and np.quantile(wet, 0.9) > _HEAVY_WET_DAY
    if (is_long and usual > 20) or (is_whole and is_known_in_tenths) or is_torrential:
        guesses = ["0.1mm"]
    elif is_long and usual < 0.5 and most < 20 / np.sqrt(days.mean()):
        guesses = ["m" if most < 0.5 / np.sqrt(days.mean()) else "in"]
    else:
        return "", []
    fault = f"averages {usual:.2g} mm a day{' in whole numbers' * is_whole}, which suggests another unit."
    return fault, [*guesses, *["mm/day"] * bool(days.mean() > 1 and usual < 20), "mm"]
