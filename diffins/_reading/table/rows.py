"""A table's rows, each known by its ids."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.errors import count, listing
from ..._settings import Reading
from ..quantities import Quantity
from .periods import read_periods
from .request import where_setting
from .table import Labels, Table, few_labels, loosely, read_ids, tidy

_SUMS = r".*\b(sub)?totals?\b.*|all( (crops|commodities|counties|states|regions|zones|districts))?"


class Ids(NamedTuple):
    columns: Sequence[str]
    word: str
    setting: str


@dataclass(frozen=True)
class Rows:
    """One entry for each row of a table. Numbers are NaN at the gaps."""

    origin: Table
    zone: Labels
    period: Labels
    times: np.ndarray  # of each period
    seasons: list[str]  # likewise: its name without the year
    unit: Labels | None
    feature_names: list[str] = field(default_factory=list)
    features: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    roles: dict[str, np.ndarray] = field(default_factory=dict)  # such as outcome, exposure and weight
    words: tuple[str, ...] = ("zone", "unit", "period")  # what messages call the ids
    series: np.ndarray | None = None  # (rows, variables, steps) of dated weather that is to be paid
    quantities: dict[str, Quantity] = field(default_factory=dict)  # of undated features
    id_headers: Sequence[str] = ()  # the columns that the ids came from

    def take(self, keep: np.ndarray) -> "Rows":
        if keep.all():
            return self
        period = self.period.take(keep)
        kept = np.isin(self.period.names, period.names)
        return replace(
            self,
            origin=self.origin.take(keep),
            zone=self.zone.take(keep),
            period=period,
            times=self.times[kept],
            seasons=list(itertools.compress(self.seasons, kept)),
            unit=self.unit.take(keep) if self.unit else None,
            features=self.features[keep] if len(self.features) else self.features,
            roles={role: values[keep] for role, values in self.roles.items()},
            series=None if self.series is None else self.series[keep],
        )

    def with_all_periods(self, keep: np.ndarray) -> "Rows":
        """`take`, but the periods that are left without a row keep their names and places."""
        period = Labels(self.period.codes[keep], self.period.names)
        return replace(self.take(keep), period=period, times=self.times, seasons=self.seasons)

    def coordinates(self) -> np.ndarray:
        """Each zone's latitude and longitude."""
        coordinates = np.empty((len(self.zone.names), 2))
        for medians, values in zip(coordinates.T, (self.roles["lat"], self.roles["lon"]), strict=True):
            medians[self.zone.codes] = values
            if not np.array_equal(medians[self.zone.codes], values):
                medians[:] = pd.Series(values).groupby(self.zone.codes).median()
        if (unplaced := np.isnan(coordinates).any(axis=1)).any():
            zones = listing(np.array(self.zone.names)[unplaced])
            raise self.origin.error(f"no row gives coordinates for zone {zones}. Add them, or drop data.coordinates.")
        return coordinates

    def describe(self, row: int) -> str:
        parts = zip(self.words, (self.zone, self.unit, self.period), strict=True)
        return ", ".join(f"{name} {ids.names[ids.codes[row]]!r}" for name, ids in parts if ids)

    def by_period(self, flags: np.ndarray) -> str:
        """Every period that has flagged rows, with their zones."""
        zones = pd.Series(self.zone.per_row()[flags]).groupby(self.period.codes[flags]).unique()
        return ", ".join(f"{self.period.names[period]!r} ({listing(own, 5)})" for period, own in zones.items())

    def places(self, flags: np.ndarray) -> str:
        """How many rows are flagged, and the first of them."""
        row = int(np.argmax(flags))
        first = ", ".join(filter(None, [self.origin.place(row), self.describe(row)]))
        return f"{count(int(flags.sum()), 'row')} (first: {first})"


def identified(
    table: Table, zone: Ids, period: Ids, unit: Ids, data: Reading, notes: list[str], may_list_parts: bool = False
) -> Rows:
    """The rows with their ids. Only a list of parts may repeat its ids."""
    zone_headers, period_headers, unit_headers = (table.find_all(x.columns, x.setting) for x in (zone, period, unit))
    zones = read_ids(table, zone_headers)
    if (partial := zones.codes < 0).any():
        first = table.place(int(np.argmax(partial)))
        notes.append(
            f"{table.name}: left out {count(int(partial.sum()), 'row')} with only part of a {zone.word} id, such as "
            f'USDA\'s "other counties" (first: {first}).'
        )
        table, zones = table.take(~partial), zones.take(~partial)
        if partial.all():
            raise table.error(f"no row has all of {listing(zone_headers)}. Check {zone.setting}.")
    periods, times, seasons = read_periods(table, period_headers, data.day_first, notes)
    units = read_ids(table, unit_headers) if unit_headers else None
    rows = Rows(table, zones, periods, times, seasons, units, words=(zone.word, unit.word, period.word))

    notes += _doubts(table, zones, zone.word) + (_doubts(table, units, unit.word) if units else [])

    key = cell_key(rows, rows)
    cells = pd.Index(key)  # which needs no hashing where the rows are in order
    if not (cells.is_unique or (may_list_parts and _lists_parts(table, cells))):
        row = int(np.argmax(cells.duplicated()))
        twin = int(np.argmax(key == key[row]))
        raise table.error(
            f"{rows.describe(row)} is already on {table.place(twin) or 'another row'}.{what_differs(table, row, twin)} "
            "Remove one, or if they are different seasons or farms, name the column that tells them apart in "
            f"{period.setting} or {unit.setting}."
            + " If they are dates of one season, put the weather in a second table and set data.date."
            * (zone.word == "zone"),
            row,
        )
    return replace(rows, id_headers=zone_headers + period_headers + unit_headers)


def _lists_parts(table: Table, cells: pd.Index) -> bool:
    """Tell whether most rows share their ids with another, though none is a copy."""
    whole = pd.DataFrame({number: table.at(number).astype(str).to_numpy() for number in range(len(table.headers))})
    return cells.duplicated(keep=False).mean() > 0.5 and not whole.duplicated().any()


def what_differs(table: Table, row: int, twin: int) -> str:
    """Say how two rows differ, for the refusal of a repeated row."""
    columns = ((header, table.at(position)) for position, header in enumerate(table.headers))
    differing = [header for header, column in columns if str(column.iloc[row]) != str(column.iloc[twin])]
    if not differing:
        return " If one file is a copy of another, name only the one that you want." * bool(table.files)
    kinds = [header for header in differing if not table.holds_numbers(header) and few_labels(table, header, 500)]
    words = f" The two differ in {listing(differing, 4)}."
    if kinds:
        words += f" To keep one kind of row, add '{where_setting({kinds[0]: tidy(table[kinds[0]].iloc[twin])})}'."
    return words


def _doubts(table: Table, ids: Labels, word: str) -> list[str]:
    names = pd.Series(ids.names, ids.names, dtype=object).map(loosely)
    doubts = {
        "differ only in leading zeros or typing, and are kept apart. If they are the same, spell them alike": (
            names[names.duplicated(keep=False)].sort_values()
        ),
        f"count like any other {word}. If those rows are sums, remove them": names[names.str.fullmatch(_SUMS)],
    }
    return [f"{table.name}: the {word}s {listing(found.index)} {text}." for text, found in doubts.items() if len(found)]


def cell_key(rows: Rows, like: Rows) -> np.ndarray:
    """A number for each row's cell in the labels of `like`, or −1 where `like` lacks a label."""
    pairs = [(rows.zone, like.zone), (rows.period, like.period)]
    if rows.unit and like.unit:
        pairs.append((rows.unit, like.unit))
    codes = [own.codes if own is other else own.positions_in(other.names) for own, other in pairs]
    key = np.ravel_multi_index(tuple(codes), [len(other.names) for _, other in pairs], mode="clip")
    key[np.logical_or.reduce([each < 0 for each in codes])] = -1
    return key
