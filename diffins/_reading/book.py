"""A table of what the insurer's other business paid in each period."""

import pandas as pd

from .._common.errors import listing
from .._settings import Data, Reading
from .table import Source
from .table.numbers import read_numbers
from .table.opening import open_table
from .table.periods import read_periods
from .table.request import Request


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
