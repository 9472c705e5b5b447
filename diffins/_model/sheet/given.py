"""A term sheet as a person writes it: by zones' ids, dates and money, before it has met any weather."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..._common.arrays import ratio
from ..._common.errors import InputError, count, listing
from ..._common.rounding import to_digits
from ..._data.panel import Panel
from ..._reading.calendar import date_in_words
from ..._reading.dated.named_zones import NamedZones
from ..._reading.layout import Layout
from ..._reading.neighbours import on_sphere
from ..._reading.quantities import TEMPERATURES, Unit
from ..._reading.table.table import header_key
from ..covers.language import Term
from ..covers.stated import StatedCover, named, slots_for
from ..covers.steps import Event, PeriodLimit, Windowed
from ..covers.values import OverDays, RunningTotal, Spell, Total
from .sheet import USUAL_TERMS, Sheet, interpolated_percentiles, percentiles, with_normals

CAP, FRANCHISE = ("", "cap"), ("", "franchise")
Key = tuple[str, str]  # a cover's name, and the key of one of its terms
UNTESTED = (
    "This sheet is UNTESTED here. With no yields or losses, nothing shows that it follows these zones' harvests, or "
    "that the cover helps. Its price rests on their weather alone."
)
_EARLIER_VERDICT = "The earlier run found that its contracts should not be sold. Only new periods can overturn that."
_USUAL_SLOTS = 6  # as a learned sheet has, so that they share their compiled programs
_DAYS_IN = {"day": 1, "dekad": 10, "month": 30}  # where days are counted from an event
_RATE_TOLERANCE = 0.005  # printed sheets round a rate such as 1000 / 60
# The fields that a `Sheet` has too, with the same meaning.
_ABOUT = ("is_cap_pinned", "is_franchise_pinned", "title", "sum_insured", "currency", "source")


class Percentile(NamedTuple):
    """Of a cover's value, in each zone's own record."""

    share: float


@dataclass(frozen=True, eq=False)
class GivenSheet:
    """A date is its place in a leap year, from 0, or −n for the nth day of a count. Amounts are in money."""

    folder: Path | None  # the file, or the run
    covers: list[StatedCover]
    common: dict[Key, float | Percentile]
    terms: pd.DataFrame  # by zone and `Key`, with NaN where the common one holds
    zones: NamedZones
    data: dict[str, Any]  # how its weather is read
    is_cap_pinned: bool = False
    title: str = ""
    sum_insured: float = 1.0
    currency: str = ""
    source: str = ""
    is_franchise_pinned: bool = False
    interpolates: bool = False  # its percentiles
    # For messages: where each key stands, and each zone's row. A cover's own place is under its name and "".
    places: dict[Key | str, str] = field(default_factory=dict)
    periods: frozenset[str] | None = None  # whose outcomes a run was trained on
    quote_factor: float = 1.0
    premiums: pd.Series | None = None  # that run's, by zone
    should_not_be_sold: bool = False  # its verdict
    units: dict[Key, Unit] = field(default_factory=dict)  # of the terms that were written with one, and converted

    @property
    def is_of_a_run(self) -> bool:
        return self.periods is not None

    def is_new(self, panel: Panel) -> np.ndarray:
        return (panel.portfolio_weight > 0) & ~np.isin(panel.periods, list(self.periods or ()))

    def caveat(self, panel: Panel, scored: np.ndarray) -> str | None:
        doubt = self._doubt(panel, scored)
        if self.should_not_be_sold and (doubt or not scored.any()):
            return f"{_EARLIER_VERDICT} {doubt or ''}".strip()
        return doubt

    def _doubt(self, panel: Panel, scored: np.ndarray) -> str | None:
        if not panel.has_outcomes:
            return UNTESTED
        if self.periods is None:
            return (
                "diffins cannot know which years the given sheet was designed on. If it was on these, the figures are "
                "not held out, and flatter it and any sheet that starts from it."
            )
        if not (seen := [name for name in np.array(panel.periods)[scored].tolist() if name in self.periods]):
            return None
        return (
            f"These figures are not held out: the earlier terms were trained on {count(len(seen), 'period')} of those "
            "scored. The earlier run's own figures are the fair ones. Or name only new periods in evaluate.test."
        )

    def on(self, panel: Panel, most: float) -> Sheet:
        """Resolve the sheet for the panel's sites and weather.

        Nothing may pay more than `most` for each unit insured.
        """
        assert panel.layout is not None
        table, layout = self._table(panel), panel.layout
        terms = {key: _numbers(table, key, layout) for key in table.keys}
        for key, flags in _outside(table, layout, "possible"):
            fault = f"no weather is like its {key}. A bare number is in °C or mm, so add any other unit, as in 95 °F."
            table.refuse(flags, (key,), fault)
        cap = table.column(CAP)
        table.refuse_cap(cap > most * self.sum_insured * (1 + 1e-12), _beyond("the cap", most, self))
        cap = np.where(np.isnan(cap), most, cap / self.sum_insured)
        about = {name: getattr(self, name) for name in _ABOUT}
        sheet = Sheet(table.covers, terms, cap, max(len(self.covers), _USUAL_SLOTS), **about)
        franchise = np.nan_to_num(table.column(FRANCHISE)) / self.sum_insured
        fault = "the franchise is more than the cap, so nothing could be paid. Correct one."
        table.refuse_cap((franchise > cap) & (cap > 0), fault)
        sheet = replace(sheet, franchise=franchise, step_slots=slots_for(table.covers, layout, panel.sites))
        table.refuse_faults(sheet := with_normals(sheet, panel), layout)
        table.refuse_faults(sheet := sheet.with_terms(**_amounts(table, sheet, panel, most)), layout)
        return sheet

    def _table(self, panel: Panel) -> "_Table":
        assert panel.layout is not None
        covers = [self._cover(cover, panel.layout) for cover in self.covers]
        return _Table(self, covers, self._rows_for(panel), panel.sites)

    def _cover(self, cover: StatedCover, layout: Layout) -> StatedCover:
        roles = {"tmax": layout.tmax, "tmin": layout.tmin, "rain": layout.rain}
        names = {role: name for role, name in roles.items() if name} | {header_key(x): x for x in layout.variables}
        rows, place = [], self.place(cover.name, "of")
        for column in cover.steps.columns:
            if (variable := names.get(header_key(column))) is None:
                raise InputError(
                    f"{place}: the weather has no {column!r}, but {listing(layout.variables)}. Name one of those, "
                    "or add its column to data.features. Soil water and water stress need tmax, tmin and rain."
                )
            rows.append(layout.variables.index(variable))
        cover = replace(cover, rows=tuple(rows))
        for step, row in cover.reads():
            if needed := _step_needed(step, layout.variables[row], layout):
                raise InputError(
                    f"{place}: the cover {cover.name!r} needs {needed} weather for {layout.variables[row]!r}. Give "
                    "that, or use a plain 'total' of rain or a 'mean' of anything else."
                )
        self._check_units(cover, layout)
        return cover

    def _check_units(self, cover: StatedCover, layout: Layout) -> None:
        units = {key: unit for (name, key), unit in self.units.items() if name == cover.name}
        for key, unit in units.items():
            (sort, row), place = cover.steps.terms[key].scale, self.place(cover.name, key)
            own = layout.unit_of(variable := layout.variables[row or 0])
            if not own.startswith("°C" if unit in TEMPERATURES else "mm"):
                fault = f"is in {own}. Correct one" if own else "has no known unit. Leave it out, or set data.units"
                raise InputError(f"{place}: the {key} is in {unit.name}, but {variable!r} {fault}.")
            if unit.offset and sort == "sum":
                raise InputError(f"{place}: a sum of temperatures must be in °C. Convert it.")
        has_bare_rate = "rate" not in units and (cover.name, "rate") in (*self.common, *self.terms)
        if has_bare_rate and (unit := units.get("strike", TEMPERATURES[0])).factor != 1:
            raise InputError(f"{self.place(cover.name, 'rate')}: say what the rate is for, as in '2 per {unit.name}'.")

    def doubtful_terms(self, panel: Panel) -> list[str]:
        """Name the covers whose bare numbers may have been meant in another unit."""
        assert panel.layout is not None
        table, layout, notes = self._table(panel), panel.layout, []
        is_unlikely = np.any([flags for _, flags in _outside(table, layout, "likely")], (0, 1))
        for cover, unlikely in zip(table.covers, is_unlikely, strict=True):
            given = {layout.quantity(layout.variables[row]).unit for row in cover.rows or ()} & {"F", "in"}
            is_bare = not (self.is_of_a_run or any(name == cover.name for name, _ in self.units))
            if unlikely or (is_bare and given):
                other = f"have no unit, though its weather is in {'°F' if 'F' in given else 'inches'}"
                fault = "lie beyond nearly all weather" if unlikely else other
                notes.append(
                    f"{self.place(cover.name, '')}: the terms of {cover.name!r} {fault}. They are read as °C or mm. If "
                    "they are in another unit, add it, as in 95 °F or 4 in."
                )
        return notes

    def place(self, name: str, term: str) -> str:
        return self.places.get((name, term)) or self.places.get((name, "")) or str(self.folder or "the earlier run")

    def _rows_for(self, panel: Panel) -> pd.DataFrame:
        """A zone that the sheet has no terms for takes those of the nearest that it has."""
        names = np.array(panel.sites, object)
        if not self.zones.is_open and (is_new := ~np.isin(names, self.terms.index)).any():
            known = self.zones.table.reindex(self.terms.index)
            if panel.coordinates is None or "lat" not in known:
                raise InputError(
                    f"{self.place(*CAP)}: there are no terms for the zones {listing(names[is_new])}. Leave them out, "
                    "or give both the sheet and the outcomes coordinates, so that each can start as its nearest."
                )
            tree = KDTree(on_sphere(known[["lat", "lon"]].to_numpy()))
            names[is_new] = self.terms.index[tree.query(on_sphere(panel.coordinates[is_new]))[1]]
        return self.terms.reindex(names)

    @classmethod
    def of(cls, sheet: Sheet, panel: Panel, zones: NamedZones, data: dict[str, Any]) -> "GivenSheet":
        """A term that is the same in all zones is a common one."""
        assert panel.layout is not None
        layout, columns = panel.layout, {CAP: sheet.in_money(sheet.cap)}
        columns |= {FRANCHISE: sheet.in_money(sheet.franchise + 0 * sheet.cap)} if np.any(sheet.franchise) else {}
        for number, cover in enumerate(sheet.kept):
            for key, values in sheet.of_cover(number).items():
                columns[cover.name, key] = 1.0 * _as_given(cover.steps.terms[key], values, sheet, layout)
        common: dict = {key: float(values[0]) for key, values in columns.items() if np.ptp(values) == 0}
        by_zone = pd.DataFrame({key: x for key, x in columns.items() if key not in common}, pd.Index(panel.sites))
        about = {name: getattr(sheet, name) for name in _ABOUT}
        return cls(None, [named(cover, layout) for cover in sheet.kept], common, by_zone, zones, data, **about)


def _as_given(term: Term, values: np.ndarray, sheet: Sheet, layout: Layout) -> np.ndarray:
    calendar, is_end = layout.calendar, term.path[-1] == "to"
    if term.kind == "count" or (term.kind == "date" and layout.own_seasons):
        return -(values + is_end) * _DAYS_IN[calendar.step] - (not is_end)
    if term.kind == "date":
        return (calendar.last_slots if is_end else calendar.first_slots)[values.astype(int)]
    return sheet.in_money(values) if term.kind == "money" else values


def _step_needed(step: Windowed, variable: str, layout: Layout) -> str | None:
    """A row's rain is a total, and any other value stands for each of its days. So not all can be made of any rows."""
    given, is_rain = layout.step_of(variable), variable == layout.rain
    counts_days = isinstance(step, Spell) or (isinstance(step, RunningTotal) and step.count is not None)
    period = step.period if isinstance(step, PeriodLimit) else None
    needs_own_rows = isinstance(step, Event if is_rain else (Total, RunningTotal, PeriodLimit))
    is_spread = given != layout.calendar.step and needs_own_rows
    if given != "day" and (counts_days or period == "day" or is_spread or (is_rain and isinstance(step, OverDays))):
        return "daily"
    return "ten-daily or daily" if (period, given) == ("dekad", "month") else None


@dataclass(frozen=True)
class _Table:
    """A sheet's terms for some zones."""

    sheet: GivenSheet
    covers: list[StatedCover]
    rows: pd.DataFrame
    zones: list[str]

    @property
    def keys(self) -> list[str]:
        own = (key for cover in self.covers for key in cover.steps.terms if key != "rate")
        return list(dict.fromkeys([*USUAL_TERMS, *own]))

    def has(self, key: str, *kinds: str) -> np.ndarray:
        """Flag the covers that have that term, as one of those kinds."""
        return np.array([key in cover.of_kind(*kinds) for cover in self.covers], bool)

    def column(self, key: Key) -> np.ndarray:
        """NaN where it is not given, or is a percentile."""
        common = self.sheet.common.get(key)
        return np.where(self._is_own(key), self.rows.get(key, np.nan), common if isinstance(common, float) else np.nan)

    def _is_own(self, key: Key) -> np.ndarray:
        return self.rows[key].notna().to_numpy() if key in list(self.rows) else np.zeros(len(self.rows), bool)

    def of(self, term: str) -> np.ndarray:
        """(zones, covers)."""
        return np.reshape([self.column((cover.name, term)) for cover in self.sheet.covers], (-1, len(self.rows))).T

    def shares(self, term: str) -> np.ndarray:
        """(zones, covers): NaN where the term is not a percentile."""
        common = [self.sheet.common.get((cover.name, term)) for cover in self.sheet.covers]
        shares = [each.share if isinstance(each, Percentile) else np.nan for each in common]
        return np.where(np.isnan(self.of(term)), shares, np.nan)

    def refuse(self, is_wrong: np.ndarray, terms: tuple[str, ...], fault: str) -> None:
        if is_wrong.any():
            zone, number = np.argwhere(is_wrong)[0]
            name = self.sheet.covers[number].name
            self._fail(zone, [(name, term) for term in terms], f"cover {name!r}", fault, is_wrong[:, number].all())

    def refuse_faults(self, sheet: Sheet, layout: Layout) -> None:
        for number, cover in enumerate(sheet.kept):
            for sites, terms, words in cover.faults(sheet.of_cover(number), layout.last_steps(self.zones)[:, 0]):
                self.refuse(np.outer(sites, np.arange(len(sheet.kept)) == number), terms, words)

    def refuse_cap(self, is_wrong: np.ndarray, fault: str) -> None:
        if is_wrong.any():
            self._fail(int(is_wrong.argmax()), [CAP], "the sheet", fault, is_wrong.all())

    def _fail(self, zone: int, keys: list[Key], subject: str, fault: str, is_everywhere: np.bool_) -> NoReturn:
        is_own = any(self._is_own(key)[zone] for key in keys)
        stated = next((key for key in keys if key in self.sheet.common), keys[0])
        place = (is_own and self.sheet.places.get(self.rows.index[zone])) or self.sheet.place(*stated)
        where = "" if is_everywhere and not is_own else f" in zone {self.zones[zone]!r}"
        raise InputError(f"{place}: for {subject}{where}, {fault}")


def _outside(table: _Table, layout: Layout, span: str) -> Iterator[tuple[str, np.ndarray]]:
    """Flag, for each key and by zone and cover, a level of the weather that lies outside that range of its role."""
    for key in (key for key in table.keys if key != "exit"):
        values, found = table.of(key), np.zeros(table.of(key).shape, bool)
        for number, cover in enumerate(table.covers):
            sort, row = cover.steps.terms[key].scale if key in cover.steps.terms else ("", None)
            own = layout.quantity(variable := layout.variables[row or 0])
            if sort == "level" and (layout.unit_of(variable) or not own.kind.units):
                low, high = getattr(own.kind, span)
                found[:, number] = (values[:, number] < low) | (values[:, number] > high)
        yield key, found


def _numbers(table: _Table, key: str, layout: Layout) -> np.ndarray:
    """Give a term as a `Sheet` has it. A normal is NaN if the record must give it, and the payouts' terms are 0."""
    values, is_needed = table.of(key), table.has(key, "date", "count", "days", "setting", "fixed")
    word = {"first": "from", "last": "to"}.get(key, key)
    table.refuse(np.isnan(values) & is_needed, (key,), f"{word!r} is missing. Add it.")
    values = np.where(is_needed | table.has(key, "record"), values, 0.0)
    if (is_count := table.has(key, "count")).any():
        table.refuse(is_count & (values >= 0), (key,), f"{word!r} counts from its event. Write it as 'day 1'.")
        steps, rest = np.divmod(-values - (not word.endswith("to")), length := _DAYS_IN[layout.calendar.step])
        cuts = f"{word!r} cuts through a {layout.calendar.step}, which counts as {length} days. Move it to its edge."
        table.refuse(is_count & (rest != 0), (key,), cuts)
        values = np.where(is_count, steps - word.endswith("to"), values)
    is_date = table.has(key, "date")
    return np.where(is_date, _steps(table, key, word, layout), values) if is_date.any() else values


def _steps(table: _Table, key: str, word: str, layout: Layout) -> np.ndarray:
    calendars, is_date = np.array([layout.calendar_of(zone) for zone in table.zones], object), table.has(key, "date")
    dates, end = np.where(is_date, table.of(key), -1), "last" if word.endswith("to") else "first"
    steps = np.zeros(dates.shape, int)
    for calendar in dict.fromkeys(calendars):
        is_own, days = (calendars == calendar)[:, None] & is_date, len(calendar.slots)
        slots = np.where(dates < 0, calendar.slots[(-1 - dates).clip(0, days - 1).astype(int)], dates).astype(int)
        if calendar.step != "day" and end == "last":  # February's last step ends with any leap day
            slots = np.where(slots == 58, 59, slots)
        step, edges = calendar.locate(0 * slots, slots)[1], getattr(calendar, f"{end}_slots")
        is_outside = (step < 0) | ((-dates > days) & (end == "first"))  # a count of days stops at the season's end
        season = " to ".join(map(date_in_words, calendar.slots[[0, -1]]))
        table.refuse(is_own & is_outside, (key,), f"{word!r} lies outside the season, {season}. Correct one of them.")
        cuts = f"{word!r} cuts through a {calendar.step} of the weather. Give the {end} day of one."
        table.refuse(is_own & (edges[step] != slots), (key,), cuts)
        steps += is_own * step
    return steps


def _levels(table: _Table, sheet: Sheet, panel: Panel, key: str) -> np.ndarray:
    if np.isnan(share := table.shares(key)).all():
        return table.of(key)
    find, digits = (interpolated_percentiles, 12) if table.sheet.interpolates else (percentiles, 4)
    found = to_digits(find(sheet, panel, np.nan_to_num(share, nan=0.5)), digits)
    return np.where(np.isnan(share), table.of(key), found)


def _amounts(table: _Table, sheet: Sheet, panel: Panel, most: float) -> dict[str, np.ndarray]:
    """Give the terms of the payouts. Any two of a ramp's exit, rate and limit give the third."""
    given, signs, rate = table.sheet, sheet.signs, table.of("rate")
    terms = {key: _levels(table, sheet, panel, key) for key in ("strike", "exit", *sheet.keys_of("level"))}
    terms |= {key: table.of(key) for key in ("limit", "event limit", *sheet.keys_of("money"))}
    is_by_event, strike, exit = table.has("event limit", "money"), terms["strike"], terms["exit"]
    has_ramp, top = table.has("rate", "rate"), np.where(is_by_event, terms["event limit"], terms["limit"])
    table.refuse(has_ramp & np.isnan(strike), ("strike",), "the strike is missing. Add it.")
    lacking = has_ramp & (np.isnan([exit, top, rate]).sum(axis=0) > 1)
    table.refuse(lacking, ("exit", "limit", "rate"), "two of 'exit', 'rate' and 'limit' are needed. Add one.")
    terms["exit"] = exit = np.where(np.isnan(exit), to_digits(strike + signs * ratio(top, rate)), exit)
    at_rate = to_digits(rate * np.abs(exit - strike))
    differs = (np.abs(at_rate - top) > _RATE_TOLERANCE * top) & (signs * (exit - strike) >= 0)
    fault = "the rate from strike to exit does not come to the limit. Correct one, or leave one out."
    table.refuse(differs, ("rate", "limit", "exit", "strike"), fault)
    # Two percentiles tie where the weather has hardly ever reached the cover. It would then pay in every season.
    is_tied = (exit == strike) & (np.abs(table.shares("exit") - table.shares("strike")) > 0)
    terms["event limit"] = top = np.where(np.isnan(top), at_rate, top)
    terms["limit"] = np.where(has_ramp & ~is_by_event, top, terms["limit"])
    for key, values in terms.items():
        table.refuse(np.isnan(values) & table.has(key, "level", "money"), (key,), f"{key!r} is missing. Add it.")
        if table.has(key, "money").any():
            is_over = values > most * given.sum_insured * (1 + 1e-12)
            table.refuse(is_over, (key, "rate"), _beyond("the limit", most, given))
            terms[key] = values / given.sum_insured * ~is_tied
    return {key: np.where(table.has(key, "level", "money"), x, 0.0) for key, x in terms.items() if key in sheet.terms}


def _beyond(what: str, most: float, sheet: GivenSheet) -> str:
    return (
        f"{what} is more than the sum insured of {most * sheet.sum_insured:g}. If it is money, state sum_insured at "
        "the top of the sheet. Else write it as a share, such as 0.2 or 20%."
    )
