"""Each cover's value in a season, and its share of the payout."""

from dataclasses import replace

import numpy as np

from .._common.arrays import ratio
from .._data.weather import Weather
from .._model.index import BentAnomalies, Index
from .._model.sheet.sheet import Sheet
from .._runtime.arrays import ZoneArray
from .._store.sheet_tables import cover_column


def cover_columns(index: Index, weather: Weather, payouts: np.ndarray) -> dict[str, np.ndarray]:
    """A share is in proportion to how far the predicted loss would fall if that cover were 0.

    Where the index also has monthly summaries, their share is by how far it would fall if they were normal.
    """
    if not (index.covers and index.covers.kept) or index.transform.reads_series:  # networks read past the covers
        return {}
    if isinstance(index.covers, Sheet):
        return _of_sheet(index.covers, weather)
    features, plain = index.covers.features(weather).host, replace(index, covers=None)
    summaries = features.shape[-1] - index.covers.slots

    def predicted(columns: int | slice, value: float | np.ndarray) -> np.ndarray:
        changed = features.copy()
        changed[:, 0, 0, columns] = value
        return plain.predict(replace(weather, features=ZoneArray(changed))).host.ravel()

    names = [cover_column(number, cover.name) for number, cover in enumerate(index.covers.kept)]
    without = {name: predicted(summaries + number, 0.0) for number, name in enumerate(names)}
    if summaries:
        anomalies = index.transform.anomalies if isinstance(index.transform, BentAnomalies) else index.transform
        without["other_weather"] = predicted(slice(summaries), anomalies.centre[weather.site[:, 0], 0, :summaries])
    whole = predicted(slice(0), 0.0)
    rises = {name: np.maximum(whole - lower, 0.0) * (payouts > 0) for name, lower in without.items()}
    total = sum(rises.values())

    columns = {}
    for number, (name, rise) in enumerate(rises.items()):
        if name in names:
            columns[name] = features[:, 0, 0, summaries + number]
        columns[f"{name}_share"] = ratio(rise, total)
    return columns


def _of_sheet(sheet: Sheet, weather: Weather) -> dict[str, np.ndarray]:
    values, paid = sheet.values(weather).host[:, 0, 0], sheet.features(weather).host[:, 0, 0]
    columns: dict[str, np.ndarray] = {}
    for number, cover in enumerate(sheet.kept):
        name, share = cover_column(number, cover.name), ratio(paid[:, number], paid.sum(axis=1))
        columns |= {name: values[:, number], f"{name}_pays": paid[:, number], f"{name}_share": share}
    return columns
