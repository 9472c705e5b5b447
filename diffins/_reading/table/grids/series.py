"""One variable, from all the files that hold it, as each zone's value on each date.

It is read a few million values at a time, and only where some zone lies. Cells that hold no reading go before any mean
is taken, since a code would not be seen in one. Hourly values become daily ones in the file's own clock.
The zone's mean is taken first, and then the day's highest or lowest.
"""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from ...._common.errors import InputError
from ...._settings import Data
from ...quantities import RAINS, ROLES, SETTINGS, Quantity, Unit
from ..numbers import erase_marked, gap_markers
from ..ranges import COMMON_CODES, common_code, looks_like_a_code
from ..table import header_key
from .cells import GridCells
from .field import WITH_EXTRA_DAYS, Field, Read, checked_quantity, on_standard_dates, standard_dates

_UNDECLARED_FILL = 1e19  # NetCDF's default for a value that was never written lies above this


def mask(values: np.ndarray, field: Field, unit: Unit | None, markers: set[str]) -> set[str]:
    """Erases those cells, and returns what is to be said of them."""
    erase_marked(values, markers)
    values[np.abs(values) > _UNDECLARED_FILL] = np.nan
    found = _mask_as_declared(values, field)

    if (lowest := common_code(values, (*COMMON_CODES, -99.0, -99.9, -32767.0, -32768.0))) is not None:
        raise field.error(
            f"holds {lowest:g}, which looks like a code for a gap. If so, add 'data.missing=[{lowest:g}]'."
        )
    for code in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        if _is_undeclared_code(code, values, unit):
            values[values == code] = np.nan
            found.add(f"Its cells of {code:g} are taken for a code, and left out.")
    return found


def _is_undeclared_code(code: float, values: np.ndarray, unit: Unit | None) -> bool:
    if unit in RAINS and code * unit.factor < -0.5:
        return True
    if not looks_like_a_code(code):
        return False
    if unit and unit not in RAINS:
        return abs(code * unit.factor + unit.offset) > ROLES["temperature"].possible[1]
    # Sea or desert holds its code at every time, which no weather does.
    return (len(values) > 2 and bool((values == code).all(axis=0).any())) or _stands_apart(code, values)


def _stands_apart(code: float, values: np.ndarray) -> bool:
    others = values[(values != code) & ~np.isnan(values)]
    is_repeated = np.count_nonzero(values == code) > 2
    return bool(is_repeated and len(others) and np.abs(others - code).min() > np.ptp(others) > 0)


def _mask_as_declared(values: np.ndarray, field: Field) -> set[str]:
    """The CF conventions' valid range and flag values, which xarray does not apply."""
    attributes, found = field.attributes, set()
    # A variable that has flags and nothing else is a set of classes, and those are its values.
    if "flag_values" in attributes and (field.unit or "scale_factor" in field.encoding or "valid_range" in attributes):
        meanings = str(attributes.get("flag_meanings", "")).casefold().split()
        for number, flag in enumerate(_unpacked(attributes["flag_values"], field)):
            is_flagged = np.isclose(values, flag, rtol=1e-6, atol=0)
            is_trace = "trace" in "".join(meanings[number : number + 1])
            values[is_flagged] = 0.0 if is_trace else np.nan
            if is_flagged.any():
                found.add("Its cells that hold its flag_values are left out, or are 0 for a trace.")

    low, high = _unpacked(attributes.get("valid_range", [-np.inf, np.inf]), field)[[0, -1]]
    low = _unpacked(attributes["valid_min"], field)[0] if "valid_min" in attributes else low
    high = _unpacked(attributes["valid_max"], field)[0] if "valid_max" in attributes else high
    low, high = sorted((low, high))
    is_invalid = (values < low - 1e-6 * abs(low)) | (values > high + 1e-6 * abs(high))
    values[is_invalid] = np.nan
    if is_invalid.any():
        found.add(f"Its cells outside its valid range, {low:g} to {high:g}, are left out.")
    return found


def _unpacked(stated: object, field: Field) -> np.ndarray:
    """Limits and flags are in the stored type. Decimals beside packed integers mean real values."""
    try:
        numbers = np.array(stated.replace(",", " ").split(), float) if isinstance(stated, str) else np.ravel(stated)  # type: ignore[call-overload]
    except ValueError:
        raise field.error(f"has {stated!r} as a limit or a flag, which is no number. Correct that attribute.") from None
    stored = np.dtype(field.encoding.get("dtype", float))
    if numbers.dtype.kind == "f" and stored.kind in "iu":
        return numbers.astype(float)
    if field.encoding.get("_Unsigned") == "true" and numbers.dtype.kind == "i":
        numbers = numbers.astype(f"u{stored.itemsize}")
    return numbers * float(field.encoding.get("scale_factor", 1)) + float(field.encoding.get("add_offset", 0))


_AT_A_TIME = 2_000_000
_TILE = (256, 2048)  # the least and the most cells along a side. Between them it follows the file's own chunks
Tile = tuple[dict[str, slice], np.ndarray]  # a window of the grid, and the cells that lie in it


def tiles_of(field: Field, cells: GridCells) -> list[Tile]:
    lat, lon = field.space
    height, width = (np.clip(field.encoding.get("preferred_chunks", {}).get(axis, 0), *_TILE) for axis in field.space)
    members = pd.Series(cells.rows).groupby([cells.rows // height, cells.columns // width]).indices.values()
    return [({lat: _span(cells.rows[own]), lon: _span(cells.columns[own])}, own) for own in members]


def _span(positions: np.ndarray) -> slice:
    return slice(int(positions.min()), int(positions.max()) + 1)


def area_of(tile: Tile) -> int:
    return int(np.prod([span.stop - span.start for span in tile[0].values()]))


def _at_cells(read: Read, cells: GridCells, tiles: list[Tile]) -> np.ndarray:
    by_tile = []
    for window, members in tiles:
        top, left = (span.start for span in window.values())
        by_tile.append(read(window)[:, cells.rows[members] - top, cells.columns[members] - left])
    values = np.empty((len(by_tile[0]), len(cells.rows)))
    values[:, np.concatenate([members for _, members in tiles])] = np.hstack(by_tile)
    return values


DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


class DailyReduction:
    """What each day's values of one variable come to. `add` must see them in the order of time."""

    def __init__(self, times: pd.DatetimeIndex, spacing: pd.Timedelta, places: int, wanted: Collection[str]) -> None:
        self.dates, self.spacing, self.steps = times.normalize().unique(), spacing, DAY // spacing
        shape = (len(self.dates), places)
        self.sum, self.count = np.zeros(shape), np.zeros(shape, np.int16)
        self.extremes = {name: np.full(shape, np.nan) for name in ("highest", "lowest") if name in wanted}
        self.at_end = np.full(shape, np.nan) if "total" in wanted else None  # as stamped at the next midnight
        self.lack_an_hour = np.zeros(len(self.dates), bool)
        self.falls, self.later_rises = np.zeros(self.steps), 0  # by how much at each time of day; and how often
        self.previous: tuple[pd.DatetimeIndex, np.ndarray] = times[:0], np.zeros((0, places))

    def add(self, times: pd.DatetimeIndex, values: np.ndarray) -> None:
        day, starts = np.unique(self.dates.get_indexer(times.normalize()), return_index=True)
        self.sum[day] += np.add.reduceat(np.nan_to_num(values), starts)
        self.count[day] += np.add.reduceat(~np.isnan(values), starts, dtype=np.int16)
        for name, extreme in self.extremes.items():
            function = np.fmax if name == "highest" else np.fmin
            extreme[day] = function(extreme[day], function.reduceat(values, starts))
        if self.at_end is None:
            return
        for early in (self.spacing, 0 * DAY) if self.spacing <= HOUR else (0 * DAY,):
            day = self.dates.get_indexer(times + early - DAY)
            self.at_end[day[day >= 0]], self.lack_an_hour[day[day >= 0]] = values[day >= 0], bool(early)
        self._watch(self.previous[0].append(times), np.abs(np.concatenate([self.previous[1], values])))
        self.previous = times[-1:], values[-1:]

    def _watch(self, times: pd.DatetimeIndex, sizes: np.ndarray) -> None:
        follows = np.asarray(times[1:] - times[:-1] == self.spacing)
        change, times = np.nan_to_num(np.diff(sizes, axis=0))[follows], times[1:][follows]
        step = (np.ceil((times - times.normalize()) / self.spacing).astype(int) - 1) % self.steps  # 0 ends first
        self.falls += np.bincount(step, np.maximum(-change, 0).sum(axis=1), self.steps)
        self.later_rises += int(np.count_nonzero((change[step > 0] > 0).any(axis=1)))

    def of_whole_days(self, statistic: str) -> np.ndarray:
        """A day that lacks any of its steps has no value."""
        values = self.extremes.get(statistic, self.sum / self.steps if statistic == "mean" else self.sum)
        return np.where(self.count == self.steps, values, np.nan)

    def is_accumulated(self, field: Field, declared: bool | None, advice: str) -> bool:
        """A total that runs through each day falls only just after midnight. Amounts for each step fall at any hour.

        Adding up the hours of such a total would give about twelve times too much.
        """
        share = self.falls / max(self.falls.sum(), 1e-300)
        runs_through_days = share[0] > 0.99 and self.later_rises > 2
        is_spread = np.sort(share)[-2:].sum() < 0.9 or (self.steps <= 4 and share.min() > 0)
        is_by_step = (share[0] < 0.6 and share.any() and is_spread) or not (share.any() or self.later_rises)
        if declared and (share[0] < 0.9 if share.any() else self.later_rises > 2 * self.steps):
            raise field.error(
                "is in data.accumulated, but does not start again at each midnight and only then. If each value is "
                "its own step's amount, set 'data.accumulated=[]'. Else turn it into such amounts."
            )
        if declared is False and runs_through_days and self.later_rises > 2 * self.steps:
            raise field.error(f"only ever grows from one midnight to the next. Add {field.name} to data.accumulated.")
        if declared is None and not (runs_through_days or is_by_step):
            raise ask(field, advice)
        return runs_through_days if declared is None else declared


def ask(field: Field, advice: str) -> Exception:
    return field.error(
        f"may be an accumulation. If it adds up from each midnight to the next, as ERA5-Land's does, add "
        f"'data.accumulated=[{field.name}]'. {advice}"
        "If each value is its own step's amount, add 'data.accumulated=[]'."
    )


_AMOUNT = re.compile(r"^J\b|water equivalent|^W m\S* s$")


class Variable:
    """`extremes` names the features that are made from it."""

    def __init__(self, fields: list[Field], extremes: dict[str, str | None], data: Data) -> None:
        self.fields, self.extremes, self.data = sorted(fields, key=lambda field: field.times.min()), extremes, data
        self.first, self.names = self.fields[0], list(extremes)
        self.calendar = self.first.calendar
        for field in self.fields:
            if field.calendar != self.calendar and {field.calendar, self.calendar} & set(WITH_EXTRA_DAYS):
                raise field.error(
                    f"is on the {field.calendar} calendar, but on the {self.calendar} one in {self.first.file.name}. "
                    "Convert one of them."
                )
        self.times = self.first.times.append([field.times for field in self.fields[1:]]).sort_values()
        if self.times.has_duplicates:
            twice = self.times[self.times.duplicated()][0]
            holders = " and ".join([field.name_at(twice) for field in self.fields if twice in field.times][:2])
            twice = standard_dates(pd.DatetimeIndex([twice]), self.calendar)[0]
            raise InputError(f"{holders}: {self.first.name!r} is given twice for {twice}. Keep one of the two.")
        gaps = pd.Series(self.times[1:] - self.times[:-1])
        self.spacing = gaps.mode()[0] if len(gaps) else DAY
        if self.spacing < DAY and (DAY % self.spacing or gaps.min() < self.spacing):
            raise self.first.error("has steps that do not divide the day evenly. Resample it to hours or days.")
        quantities = [checked_quantity(field, self.names, self.data) for field in self.fields]
        self.quantity, self.units = quantities[0], [each.stated_unit for each in quantities]
        self.unit = self._common_unit()
        self._is_amount = self.unit == "mm" or (not self.unit and self.quantity.is_rain)
        self._is_amount |= bool(_AMOUNT.search(self.first.unit))
        listed = set(map(header_key, data.accumulated or ())) & set(map(header_key, (self.first.name, *self.names)))
        self._declared = None if data.accumulated is None else bool(listed)  # whether it is said to accumulate
        self.remarks: set[str] = set()  # on cells that were left out, or that another variable describes
        if ancillary := self.first.attributes.get("ancillary_variables"):
            self.remarks.add(f"It has flags or errors in {ancillary!r}, which diffins does not read: mask bad cells.")

    def _common_unit(self) -> str | None:
        """What the values are converted to: C, mm or mm/day. Any other quantity keeps the files' own unit."""
        kinds = ["mm/day" if x and x.is_rate else "mm" if x in RAINS else "C" if x else None for x in self.units]
        if set(kinds) == {"mm", "mm/day"} and self.spacing == DAY:
            return "mm"
        for field, kind in zip(self.fields, kinds, strict=True):
            if kind != kinds[0] or (kind is None and field.unit != self.first.unit):
                raise field.error(
                    f"is in {field.unit!r}, but in {self.first.unit!r} in {self.first.file.name}. Convert one of them."
                )
        if self.quantity.unit == "m" and self.quantity.unit_from != SETTINGS and DAY < self.spacing < 360 * DAY:
            raise self.first.error(
                "is in metres, which in ERA5's monthly means are metres a day. Say which it is, with "
                f"'data.units={{{self.names[0]}:m/day}}' or, for each step's total, 'data.units={{{self.names[0]}:m}}'."
            )
        return kinds[0]

    def quantity_of(self, feature: str) -> Quantity:
        """A temperature's daily highest and lowest are each a role of their own."""
        if self.quantity.is_temperature and (extreme := self.extremes[feature]):
            return self.quantity._replace(role={"highest": "tmax", "lowest": "tmin"}[extreme])
        return self.quantity

    @property
    def is_yearly(self) -> bool:
        return not standard_dates(self.times, self.calendar).year.has_duplicates

    @property
    def _sampled_advice(self) -> str:
        """Scaling samples up is right on average, but misses short storms."""
        if self.spacing <= HOUR or self.unit != "mm" or self.first.unit not in ("m", "mm"):
            return ""
        return (
            "If each is one hour's amount, as in ERA5 downloaded for some hours only, download all hours, or add "
            f"'data.units={{{self.names[0]}:{self.first.unit}/h}}' to scale the samples up. "
        )

    def _pieces(self, cells: list[GridCells | None]) -> Iterator[tuple[pd.DatetimeIndex, np.ndarray]]:
        """Stretches of time in order, each with its (times, zones) values. Without cells, a file's places serve."""
        for field, own, unit in zip(self.fields, cells, self.units, strict=True):
            tiles = tiles_of(field, own) if own else []
            sizes = [len(own.rows), len(own.is_inside), *map(area_of, tiles)] if own else map(len, field.space.values())
            steps, order = max(_AT_A_TIME // max(sizes), 1), field.times.argsort()
            markers = set().union(*(gap_markers(name, self.data) for name in (field.name, *self.names)))
            stretches = [order[start : start + steps] for start in range(0, len(order), steps)]
            for stretch, readers in zip(stretches, field.readers(stretches, self.data.where), strict=True):
                values = np.concatenate([_at_cells(x, own, tiles) if own else x({}) for x in readers], dtype=float)
                self.remarks |= mask(values, field, unit, markers)
                values = own.by_zone(values) if own else values
                yield field.times[stretch], values * unit.factor + unit.offset if unit else values

    def by_date(self, cells: list[GridCells | None], places: int, notes: list[str]) -> dict[str, pd.DataFrame]:
        """Each feature, with a row for each date and a column for each place."""
        is_daily = self.spacing <= DAY and len(self.times) > 1
        adds_up = self._is_amount or self.unit == "mm/day" or bool(self._declared)
        if is_daily and self.calendar in WITH_EXTRA_DAYS:
            kept = "keeps its total" if adds_up else "keeps its level"
            self.remarks.add(f"Its {self.calendar} calendar is laid on the standard one, and each month {kept}.")
        by_own_date = self._by_own_date(cells, places, notes)
        return {name: on_standard_dates(x, self.calendar, is_daily, adds_up) for name, x in by_own_date.items()}

    def _by_own_date(self, cells: list[GridCells | None], places: int, notes: list[str]) -> dict[str, pd.DataFrame]:
        if self.spacing >= DAY:
            return dict.fromkeys(self.names, self._as_given(cells, places))
        may_add_up = self._is_amount or bool(self._declared)
        wanted = [*filter(None, self.extremes.values()), *["total"] * may_add_up]
        days = DailyReduction(self.times, self.spacing, places, wanted)
        for times, values in self._pieces(cells):
            days.add(times, values)
        is_accumulated = may_add_up and days.is_accumulated(self.first, self._declared, self._sampled_advice)
        is_sampled = self.spacing > HOUR and self.first.is_ecmwf_accumulation and not self.first.has_time_bounds
        if is_sampled and self._is_amount and not is_accumulated and self._declared is None:
            raise self.first.error(
                f"has {days.steps} values a day, and does not say what time each covers. {self._sampled_advice}"
                "If each is the amount since the one before, add 'data.accumulated=[]'."
            )
        found, how = {}, []
        for name, extreme in self.extremes.items():
            taken = extreme or ("total" if may_add_up else "mean")
            found[name] = pd.DataFrame(days.at_end if is_accumulated else days.of_whole_days(taken), days.dates)
            how.append(f"{name!r} is its {taken}")
        note = f"{self.first.name!r} has {days.steps} values a day, and {' and '.join(how)} over each day."
        if is_accumulated:
            note += " It accumulates through the day, so that total is the value at the next midnight"
            note += ", or an hour before it where the files stop there." if days.lack_an_hour.any() else "."
        notes.append(note)
        return found

    def _as_given(self, cells: list[GridCells | None], places: int) -> pd.DataFrame:
        values, dates, declared = np.empty((len(self.times), places)), self.times.normalize(), self._declared
        for times, piece in self._pieces(cells):
            values[self.times.get_indexer(times)] = piece
        if self._is_amount and self.spacing == DAY and declared is not False:
            # An accumulation's value at midnight belongs to the day before, so this must be known.
            if declared is None and self.first.is_ecmwf_accumulation:
                raise ask(self.first, self._sampled_advice)
            if declared and (dates != self.times).any():
                raise self.first.error(
                    "accumulates, but is not given at midnight, so its days are not whole. Add 00:00."
                )
            dates = dates - DAY if declared else dates
        if self._is_amount and declared is not False:
            change = np.diff(values, axis=0)
            if np.count_nonzero(change < 0) < np.count_nonzero(change > 0) / 10 > 3:
                raise self.first.error(
                    "hardly ever falls, like a running total. Turn it into each step's own amount, or if it is that "
                    "already, add 'data.accumulated=[]'."
                )
        return pd.DataFrame(values, dates)
