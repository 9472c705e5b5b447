"""A table of liabilities and indemnities by region, crop and year."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._common.errors import count
from ..._settings import Claims
from .numbers import gap_markers, read_numbers
from .opening import open_table
from .outcomes import named_totals
from .request import Request
from .rows import Ids, Rows, cell_key, identified
from .sources import Source


def read_claims(source: Source, columns: Claims, notes: list[str]) -> Rows:
    """The rows with a liability and an indemnity. A row's zone is its region, and its unit is its crop."""
    money = {"liability": columns.liability, "indemnity": columns.indemnity}
    regions, otherwise = (columns.region, ()) if columns.region else (("region",), ("state",))
    request = Request(regions, columns.year, list(money.values()), units=[columns.crop or "crop"], other_ids=otherwise)
    table = open_table(source, request, columns, notes)
    region = columns.region or ("state" if table.has("state") and not table.has("region") else "region",)
    crop = columns.crop or ("crop" if table.has("crop") else None)
    ids = (Ids(region, "region", "data.region"), Ids(columns.year, "year", "data.year"))
    crops = Ids([crop] if crop else [], "crop", "data.crop")
    rows = identified(table, *ids, crops, columns, notes, may_list_parts=True)
    table = rows.origin
    headers = [table.find(name, f"data.{role}") for role, name in money.items()]
    dashes = {"-", "–", "—"}.intersection(table[headers[1]].astype(str).str.strip()) - gap_markers(headers[1], columns)
    if dashes:  # they are read as a trace is
        columns = columns.replace(trace=(*columns.trace, *(f"{headers[1]}:{dash}" for dash in dashes)))
        notes.append(f"{table.name}: a dash in {headers[1]!r} means no claim. If it is a gap, list it in data.missing.")
    liability, indemnity = values = read_numbers(table, headers, columns, notes).T
    remedy = "It cannot be negative. Correct it, or if it marks a gap, list it in data.missing."
    for header, column in zip(headers, values, strict=True):
        table.refuse(column < 0, header, remedy)
    table.refuse((liability == 0) & (indemnity > 0), headers[0], "The row has an indemnity. Fill in its liability.")
    gaps, above = np.isnan(values).any(axis=0), indemnity > liability
    usable = ~gaps & (liability > 0)
    if above.sum() > usable.sum() / 2:
        table.refuse(above, headers[1], "Most indemnities exceed their liability. Check both columns and their units.")
    remarks = {
        "a liability or an indemnity is missing on {}; these are gaps": gaps,
        "nothing is insured on {}; these are left out": ~gaps & ~usable,
        "the indemnity exceeds the liability on {}; these are kept": above,
    }
    notes += [f"{table.name}: {words.format(rows.places(flags))}." for words, flags in remarks.items() if flags.any()]
    if (years := len(np.unique(rows.period.codes[usable]))) < 2:
        raise table.error(f"it has liabilities and indemnities for {count(years, 'year')}. Give at least two.")
    if not crop:
        notes.append(
            f"{table.name} has no crop column, so whole regions are kept or ceded. To name one, set data.crop."
        )
    notes += named_totals(rows, [liability])
    return _summed(replace(rows, roles={"liability": liability, "indemnity": indemnity}).take(usable), notes)


def _summed(rows: Rows, notes: list[str]) -> Rows:
    """Add up the policies of each region, crop and year."""
    key = pd.Series(cell_key(rows, rows))
    if not (is_further := key.duplicated().to_numpy()).any():
        return rows
    notes.append(
        f"{rows.origin.name}: {rows.places(is_further)} repeat a region, crop and year, and are added up as its "
        "policies. If some are totals or other versions, remove those."
    )
    totals = {role: pd.Series(values).groupby(key).transform("sum").to_numpy() for role, values in rows.roles.items()}
    return replace(rows, roles=totals).take(~is_further)
