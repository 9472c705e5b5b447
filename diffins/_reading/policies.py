"""A table of policies. No row is refused for what it lacks, since each must be accounted for."""

import re

import numpy as np
import pandas as pd

from .._common.errors import listing
from .._settings import Data, Reading
from .table import Source
from .table.labels import column_labels, label_of
from .table.numbers import read_numbers
from .table.opening import open_table
from .table.request import Request
from .table.table import Table, header_key

_POLICY = ("policy", "policy id", "policy number", "policy no")
_YEAR = re.compile(r"^([12])[,. ]?(\d{3})(?:[.,]0+)?$")
_SUM_INSURED = ("sum insured", "insured amount", "liability")


def read_policies(source: Source, data: Data, notes: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`policy`, `zone`, `sum_insured` and any `period` and `unit`; and the table's other columns, as text."""
    wanted = {"policy": _POLICY, "zone": ("zone", *data.zone[: len(data.zone) == 1]), "sum_insured": _SUM_INSURED}
    wanted |= {
        "period": ("period", *data.period[: len(data.period) == 1], "year"),
        "unit": ("unit", data.unit or "unit"),
    }
    names = [spelling for own in wanted.values() for name in own for spelling in (name, name.replace(" ", "_"))]
    reading = Reading(encoding=data.encoding, decimal=data.decimal)
    table = open_table(source, Request((), optional=names), reading, notes)
    headers = {role: header for role, own in wanted.items() if (header := _header(table, own))}
    for role in (role for role in ("policy", "zone", "sum_insured") if role not in headers):
        raise table.error(
            f"a table of policies needs a column {role!r}. Add it, or rename one of {listing(table.headers, 30)}."
        )
    amounts = read_numbers(table, [headers["sum_insured"]], reading, notes, refuse_codes=False)[:, 0]
    policies = {role: _texts(table, header) for role, header in headers.items() if role != "sum_insured"}
    if "period" in policies:  # a spreadsheet may have written a year as it does any number
        policies["period"] = np.array([_YEAR.sub(r"\1\2", text) for text in policies["period"]], object)
    others = {
        header: ["" if pd.isna(cell) else label_of(cell) for cell in table[header]]
        for header in table.headers
        if header and header not in headers.values() and table.holds_single_values(header)
    }
    return pd.DataFrame(policies | {"sum_insured": amounts}), pd.DataFrame(others, range(len(amounts)))


def _header(table: Table, names: tuple[str, ...]) -> str | None:
    def spelt(name: str) -> str:
        return header_key(name).replace("_", " ").rstrip(".")

    found = [header for name in names for header in table.headers if spelt(header) == spelt(name)]
    return table.find(found[0], None) if found else None


def _texts(table: Table, header: str) -> np.ndarray:
    labels = column_labels(table, header)
    return np.array([*labels.names, ""], object)[labels.codes]
