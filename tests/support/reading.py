"""What the reader makes of a table, without any training."""

import numpy as np
import pandas as pd

from diffins._data.loading import read_rows, with_any_dates
from diffins._settings import Schema

YIELDS = {"period": "year", "crop_yield": "yield", "features": ["heat", "rain"]}


def read(table, weather=None, **data):
    """The rows that would be trained on, by zone and period, and the notes."""
    notes = []
    rows = with_any_dates(read_rows, table, weather, Schema(data=data), notes)[0].rows
    columns = rows.roles | dict(zip(rows.feature_names, rows.features.T, strict=True))
    frame = pd.DataFrame(columns, pd.MultiIndex.from_arrays([rows.zone.per_row(), rows.period.per_row()]))
    return frame.dropna(subset="outcome").sort_index(), " ".join(notes)


def tidy_table(seed=0, zones=("01001", "Alder", "NA", "São Tomé"), years=range(2001, 2007), gaps=0.0):
    random = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([zones, years], names=["zone", "year"]).to_frame(index=False)
    table["yield"] = np.where(random.random(len(table)) < gaps, np.nan, random.integers(1900, 2100, len(table)))
    table.loc[table.year == years[0], "yield"] = 2001.0  # every zone has one, and it looks like a year
    return table.assign(
        heat=random.uniform(20, 30, len(table)).round(1), rain=random.integers(300, 600, len(table)) + 0.5
    )


def assert_same(found, table):
    expected = table.dropna(subset="yield").astype({"year": str}).set_index(["zone", "year"]).sort_index()
    assert found.index.tolist() == expected.index.tolist()
    assert (
        found[["outcome", "heat", "rain"]].to_numpy().tolist()
        == expected[["yield", "heat", "rain"]].to_numpy().tolist()
    )
