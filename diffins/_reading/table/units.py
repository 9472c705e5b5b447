"""Units of measurement: those that diffins converts, and columns that name several."""

import re
from typing import NamedTuple

import numpy as np

from ..._common.errors import listing
from .labels import few_labels
from .table import Table, header_key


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
