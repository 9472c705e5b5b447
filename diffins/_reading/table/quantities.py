"""Measured quantities: their units, the values that they cannot take, and numbers that stand for a gap."""

import re
from typing import NamedTuple

import numpy as np

from ..._common.errors import listing
from .table import Table, few_labels, header_key

_RAIN = re.compile(r"rain|prec|prcp|ppt|(?<![a-z])(pr|tp)(?![a-z])|lluvia|chuva|pluie|pluvio")
_TEMPERATURE = re.compile(r"temp|heat|(?<![a-z])t(max|min|mean|avg|2m|dmean|as)")
_DEPARTURE = re.compile(r"anom|depart|deficit|diff|change|(?<![a-z])(spi|spei|z|log|std)(?![a-z])")
COMMON_CODES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0)
_SAMPLE = 100_000
_ENOUGH_VALUES = 10  # to tell a measurement from a class such as −1, 0 or 1


def is_rain(header: str) -> bool:
    return bool(_RAIN.search(header_key(header))) and not _DEPARTURE.search(header_key(header))


def is_temperature(header: str) -> bool:
    return bool(_TEMPERATURE.search(header_key(header))) and not is_rain(header)


def equal_to(values: np.ndarray, code: float) -> np.ndarray:
    """Flag the values that equal a code, also where the column has been through float32, which turns −999.9 into
    −999.900024.
    """
    return np.abs(values - code) <= 1e-7 * abs(code) * (code != round(code) or abs(code) > 2**24)


def looks_like_a_code(value: float) -> bool:
    """Tell whether a value looks like a code for a gap, as 999, −99.9 or −8888 do."""
    return bool(re.fullmatch(r"-?(99+(\.9+)?|888+(\.8+)?)|-9(\.9+)?", f"{value:g}"))


def refuse_common_codes(table: Table, header: str, column: np.ndarray) -> None:
    lowest = np.fmin.reduce(column)
    if any(equal_to(lowest, code) for code in COMMON_CODES) and not np.any((column > lowest) & (column < lowest / 2)):
        remedy = f"That looks like a code for a gap. If so, add 'data.missing=[{lowest:g}]'."
        table.refuse(column == lowest, header, remedy)


def distinct_values(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct values with their counts.

    Of a very long column, only those at either end are complete, and the rest are a sample.
    """
    if len(column) > 10 * _SAMPLE and len(some := distinct_values(column[:: len(column) // _SAMPLE])[0]) > 100:
        ends = column[(column <= some[20]) | (column >= some[-21])]
        column = np.concatenate([ends, some[21:-21]])
    return np.unique(column[~np.isnan(column)], return_counts=True)


def refuse_impossible_values(table: Table, header: str, column: np.ndarray) -> None:
    """Refuse, in a feature that is to be trained on, negative rain, and a repeated value that stands apart from all
    others.
    """
    values, counts = distinct_values(column)
    if len(values) < _ENOUGH_VALUES:
        return
    if (code := _negative_code(header, values, counts)) is None:
        code = far_code(values, counts)
    if code is not None:
        table.refuse(
            column == code,
            header,
            f"Beside the other values that cannot be a measurement. If it marks a gap, add "
            f"'data.missing=[{header}:{code:g}]'. "
            + (trace_advice(header, code) if is_rain(header) else "If it is real, add a constant to the whole column."),
        )


def trace_advice(header: str, code: float) -> str:
    return f"If it marks a trace of rain, that is a dry day and no gap: add 'data.trace=[{header}:{code:g}]'."


def _negative_code(header: str, values: np.ndarray, counts: np.ndarray) -> float | None:
    negatives = np.count_nonzero(values < 0)
    if not 0 < negatives <= 3 or abs(values[0]) < 1e-3:  # a hair below zero is a model's rounding
        return None
    real, lowest = values[negatives:], values[0]
    if is_rain(header) and (counts[0] > 1 or np.median(real) > -3 * values[negatives - 1]):
        return float(lowest)
    # Zones may share their weather, so a real record is repeated too. Only the usual codes are suspected.
    if is_temperature(header) or negatives > 1 or counts[0] == 1 or not (lowest == -1 or looks_like_a_code(lowest)):
        return None
    apart = real[0] - lowest > 10 * np.median(np.diff(real[:_ENOUGH_VALUES]))
    piled_up = counts[0] > 3 * counts[1:][real > 0][:5].max()
    return float(lowest) if apart or piled_up else None


def far_code(values: np.ndarray, counts: np.ndarray) -> float | None:
    """Among distinct values in order, one at either end that is repeated, looks like a code and stands apart."""
    for end, gap in ((0, values[1] - values[0]), (-1, values[-1] - values[-2])):
        if counts[end] > 1 and looks_like_a_code(values[end]) and gap > 0.25 * (values[-2] - values[1]):
            return float(values[end])
    return None


class Unit(NamedTuple):
    """`value · factor + offset` is in °C or mm, and for a rate in mm a day."""

    name: str
    factor: float
    offset: float = 0.0

    @property
    def is_rate(self) -> bool:
        return "/" in self.name


TEMPERATURES = (Unit("C", 1.0), Unit("F", 1 / 1.8, -32 / 1.8), Unit("K", 1.0, -273.15), Unit("0.1C", 0.1))
_DEPTHS = (Unit("mm", 1.0), Unit("cm", 10.0), Unit("in", 25.4), Unit("m", 1000.0), Unit("0.1mm", 0.1))
_RATES = (
    Unit("mm/day", 1.0),
    Unit("mm/h", 24.0),
    Unit("mm/s", 86_400.0),
    Unit("m/day", 1e3),
    Unit("m/h", 24e3),
    Unit("m/s", 8.64e7),
)
RAINS = (*_DEPTHS, *_RATES)
# In order, from the spellings of the CF conventions and of agencies. A kilogram of water on a square metre is 1 mm.
_SPELLINGS = {
    r"°|\*\*|\^|^deg(rees?)?[_ ]*| of water.*|/(month|mon|dekad|pentad|year)$| (month|mon)-1$": "",
    r"kg ?(m-2|/m2)": "mm",
    r"( per |/| )(d|day)(-1)?$": "/day",
    r"( per |/| )(h|hr|hour)(-1)?$": "/h",
    r"( per |/| )(s|sec)(-1)?$": "/s",
    r"^(celsius|fahrenheit|kelvin)$": lambda found: found[1][0],
    r"^inch(es)?": "in",
    r"^millimet(er|re)s?": "mm",
    r"^met(er|re)s?": "m",
    r"^(0[.,]1|tenths of) *(deg(rees?)? *)?(?=[cm])(c(elsius)?|(mm))$": lambda found: f"0.1{found[6] or 'c'}",
}
_MEASURES = r"/|%|°|\b(per|k?g|hg|t|mt|tonnes?|tons?|ha|acres?|bu|bushels?|lbs?|cwt|mm|cm|in|inch(es)?|[cfk])\b"
_MOST_UNITS = 50


def unit_named(text: str, known: tuple[Unit, ...]) -> Unit | None:
    plain = header_key(text)
    for spelling, usual in _SPELLINGS.items():
        plain = re.sub(spelling, usual, plain).strip()  # type: ignore[call-overload]
    return next((unit for unit in known if unit.name.casefold() == plain), None)


def mixed_units(table: Table, rows: np.ndarray | slice = slice(None)) -> list[str]:
    """A note on each column that names units of measurement, and names several."""
    notes = []
    for header in table.headers:
        is_of_units = re.search(r"\b(units?|uom|unidade?)\b", header_key(header).replace("_", " "))
        if not (labels := is_of_units and few_labels(table, header, _MOST_UNITS)):
            continue
        names = [labels.names[code] for code in np.unique(labels.codes[rows]) if code >= 0]
        if len(names) > 1 and all(re.search(_MEASURES, name.casefold()) for name in names):
            notes.append(
                f"{table.name}: column {header!r} holds several units of measurement, {listing(names, 4)}, and nothing "
                "is converted. Convert the values to one, or keep one with data.where."
            )
    return notes
