"""The insurer's own tables: its policies, its other business, and its claims by region, crop and year.

No row of policies is refused for what it lacks, since each must be accounted for.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .._common.errors import InputError, count, listing
from .._settings import Claims, Data, Reading
from .table.numbers import CURRENCY, amounts_in, gap_markers, read_numbers
from .table.opening import open_table
from .table.outcomes import named_totals
from .table.periods import read_periods, years_of
from .table.request import Request
from .table.rows import Ids, Rows, cell_key, identified
from .table.sources import Source, source_name
from .table.table import Table, column_texts, header_key, label_of

_POLICY = ("policy", "policy id", "policy number", "policy no")
_YEAR = re.compile(r"^([12])[,. ]?(\d{3})(?:[.,]0+)?$")
_SUM_INSURED = ("sum insured", "insured amount", "liability", "sum assured", "insured sum", "amount insured")
_OF_A_PERIOD = re.compile(r"(?<![a-z])(period|year|yr|season|campaign|fy|a[nñ]o|ann[ée]e|safra|campa[gñ]|saison)")
_OF_A_FARMER = re.compile("birth|born|since")


def read_policies(
    source: Source, data: Data, notes: list[str], needs_ids: bool = True
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`policy`, `zone`, `sum_insured`, `fault` and any `period` and `unit`; and the table's other columns, as text."""
    wanted = {"policy": _POLICY, "zone": ("zone", *data.zone[: len(data.zone) == 1]), "sum_insured": _SUM_INSURED}
    wanted |= {"period": ("period", *data.period[: len(data.period) == 1]), "unit": ("unit", data.unit or "unit")}
    names = [spelling for own in wanted.values() for name in own for spelling in (name, name.replace(" ", "_"))]
    reading = Reading(encoding=data.encoding, decimal=data.decimal, missing=data.missing)
    table = open_table(source, Request((), optional=names), reading, notes)
    headers = {role: header for role, own in wanted.items() if (header := _header(table, own))}
    for role in (role for role in [*["policy"] * needs_ids, "zone", "sum_insured"] if role not in headers):
        raise table.error(
            f"a table of policies needs a column {role!r}. Add it, or rename one of {listing(table.headers, 30)}."
        )
    if "period" not in headers and (header := _column_of_years(table)):
        headers["period"] = header
    amounts, faults = _amounts(table, headers["sum_insured"], reading, notes)
    policies = {role: column_texts(table, header) for role, header in headers.items() if role != "sum_insured"}
    if "period" in policies:
        policies["period"] = _with_plain_years(policies["period"])
    others = {
        header: ["" if pd.isna(cell) else label_of(cell) for cell in table[header]]
        for header in table.headers
        if header and header not in headers.values() and table.holds_single_values(header)
    }
    columns = policies | {"sum_insured": amounts, "fault": faults}
    return pd.DataFrame(columns), pd.DataFrame(others, range(len(amounts)))


def sums_insured(source: Source, data: Data, zones: list[str], period: str | None, notes: list[str]) -> np.ndarray:
    """Add up the policies of each zone. Of a list that has several periods, those of one count: by default the last."""
    policies, name = read_policies(source, data, notes, needs_ids=False)[0], source_name(source)
    if "period" in policies:
        years, labels = pd.Series(years_of(list(policies["period"]))[0].astype(str)), policies["period"]
        is_kept = (labels == period) | (years == period) if period else labels == labels[years.astype(int).idxmax()]
        if not is_kept.all():
            others = labels[~is_kept]
            notes.append(f"{name}: left out {count(len(others), 'row')} of {listing(others.unique())}.")
        policies = policies[is_kept]
    for row in policies[(policies["fault"] != "") | ~policies["zone"].isin(zones)].itertuples():
        fault = row.fault or f"there is no such zone. Choose from {listing(zones)}"
        raise InputError(f"{name}: for a row of the zone {row.zone!r}, {fault}. Correct or remove it.")
    if "policy" in policies and (repeated := policies["policy"][policies.duplicated(["policy", "zone"])]).size:
        notes.append(
            f"{name}: the policies {listing(repeated.unique())} are on several rows of a zone, and each counts."
        )
    if not policies["sum_insured"].sum() > 0:
        raise InputError(f"{name} has no sum insured{f' for {period}' if period else ''}. Give next season's.")
    return policies.groupby("zone")["sum_insured"].sum().reindex(zones, fill_value=0.0).to_numpy()


def _header(table: Table, names: tuple[str, ...]) -> str | None:
    def spelt(name: str) -> str:
        words = re.sub(r"[\s_.,()\[\]]+", " ", name).strip()
        return header_key(re.sub(rf"( in)? {CURRENCY}$", "", words))

    found = [header for name in names for header in table.headers if spelt(header) == spelt(name)]
    return table.find(found[0]) if found else None


def _with_plain_years(texts: np.ndarray) -> np.ndarray:
    """A spreadsheet may have written a year as it does any number."""
    return np.array([_YEAR.sub(r"\1\2", text) for text in texts], object)


def _column_of_years(table: Table) -> str | None:
    """One that has a word for a period in its heading. Of several, those that name years must agree."""
    keys = {header: header_key(re.sub("(?<=[a-z])(?=[A-Z])", " ", header)) for header in table.headers}
    headers = [header for header, key in keys.items() if _OF_A_PERIOD.search(key) and not _OF_A_FARMER.search(key)]
    years = {header: years_of(list(_with_plain_years(column_texts(table, header))))[0] for header in headers}
    dated = [header for header in headers if (years[header] > 0).any()]
    if any((years[header] != years[dated[0]]).any() for header in dated):
        raise table.error(f"the columns {listing(dated)} name different years. Head the one that is insured 'period'.")
    of_years = (header for header in headers if re.search(r"(year|yr|fy)$", keys[header]))
    return next(iter(dated), None) or next(of_years, None)


def _amounts(table: Table, header: str, reading: Reading, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's sum insured, and why it has none. Money has no three decimals, unless `data.decimal` says so.

    One mark before three digits groups them only if the column's other cells agree. Where none tells, a comma does so
    unless semicolons part the cells. Any other such amount is ambiguous.
    """
    texts = column_texts(table, header)
    stored = {text: cell for text, cell in zip(texts, table[header], strict=True) if isinstance(cell, float)}
    meanings = {text: {"stored": stored[text]} if text in stored else amounts_in(text) for text in set(texts)}
    marks = {next(iter(own)) for own in meanings.values() if len(own) == 1} - {"stored"}
    marks = marks or ({"point"} if table.delimiter != ";" else set())

    def read(text: str, own: dict[str, float]) -> tuple[float, str]:
        values = set(own.values())
        if len(values) > 1 and (reading.decimal or marks == {max(own, key=own.__getitem__)}):
            values = {own[reading.decimal or min(marks)]}
        if len(values) > 1:
            return np.nan, f"its sum insured {text!r} is ambiguous: retype it, or set data.decimal=point or comma"
        if not values or header_key(text) in gap_markers(header, reading) or not np.isfinite(min(values)):
            return np.nan, f"its sum insured {text!r} is not an amount" if text else "its sum insured is missing"
        return min(values), "its sum insured is negative" * (min(values) < 0)

    found = {text: read(text, own) for text, own in meanings.items()}
    signs = {sign[0] for text in found if meanings[text] and (sign := re.search(CURRENCY, text))}
    if len(signs) > 1:
        notes.append(f"{table.name} mixes {listing(sorted(signs))}. Each row is owed in its own, and totals mix them.")
    return np.array([found[text][0] for text in texts]), np.array([found[text][1] for text in texts], str)


def read_amounts(source: Source, data: Data, notes: list[str]) -> pd.Series:
    """Give the amounts by period. An empty one is left out."""
    reading, request = Reading(missing=data.missing), Request((), ["period"], ["amount"], other_times=data.period)
    table = open_table(source, request, reading, notes)
    if not table.has("amount") or request.lacking_times(table):
        raise table.error("a table of pricing.book needs the columns 'period' and 'amount'. Add or rename them.")
    headers, header = table.find_all(request.times_in(table)), table.find("amount")
    periods = read_periods(table, headers, None, notes)[0].per_row()
    amounts = read_numbers(table, [header], reading, notes)[:, 0]
    table.refuse(amounts < 0, header, "An amount is what was paid in claims, and cannot be negative. Correct it.")
    remedy = "That period is on an earlier row too. Add the two up, or give each line as a file of its own."
    table.refuse(pd.Index(periods).duplicated(), headers[0], remedy)
    by_period = pd.Series(amounts, periods)
    if by_period.isna().all():
        raise table.error("the column 'amount' is empty. Give what was paid in claims in each period.")
    if gaps := list(by_period.index[by_period.isna()]):
        notes.append(f"{table.name}: left out {listing(gaps)}, with no amount. Write 0 where nothing was paid.")
    return by_period.dropna()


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
