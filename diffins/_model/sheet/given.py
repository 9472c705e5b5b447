"""A term sheet as a person writes it: by zones' ids, dates and money, before it has met any weather."""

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
from .measures import MEASURES
from .sheet import Sheet, SheetCover, SheetTerms
from .starts import percentiles

CAP = "", "cap"
Key = tuple[str, str]  # a cover's name, and a field of `SheetTerms` or "rate"
UNTESTED = (
    "This sheet is UNTESTED here. With no yields or losses, nothing shows that it follows these zones' harvests, or "
    "that the cover helps. Its price rests on their weather alone."
)
_EARLIER_VERDICT = "The earlier run found that its contracts should not be sold. Only new periods can overturn that."
_USUAL_SLOTS = 6  # as a learned sheet has, so that they share their compiled programs
_RATE_TOLERANCE = 0.005  # printed sheets round a rate such as 1000 / 60


class Percentile(NamedTuple):
    """Of a cover's value, in each zone's own record."""

    share: float


class GivenCover(NamedTuple):
    name: str
    measure: str
    variable: str
    side: int
    sign: int
    pinned: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class GivenSheet:
    """A date is its place in a leap year, from 0, or −n for a season's nth day. Amounts are in money."""

    folder: Path | None  # the file, or the run
    covers: list[GivenCover]
    common: dict[Key, float | Percentile]
    terms: pd.DataFrame  # by zone and `Key`, with NaN where the common one holds
    zones: NamedZones
    data: dict[str, Any]  # how its weather is read
    is_cap_pinned: bool = False
    title: str = ""
    sum_insured: float = 1.0
    currency: str = ""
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
        table, layout = _Table(self, self._rows_for(panel), panel.sites), panel.layout
        kept = [self._cover(cover, layout) for cover in self.covers]
        first, last = _windows(table, layout)
        has_threshold = np.array([cover.measure not in ("total", "mean") for cover in kept], bool)
        table.refuse(
            np.isnan(table.of("threshold")) & has_threshold, ("threshold",), "its threshold is missing. Add it."
        )
        threshold = np.nan_to_num(table.of("threshold"))
        table.refuse(
            np.array([cover.measure == "wettest days" for cover in kept], bool) & (threshold > last - first + 1),
            ("threshold", "first", "last"),
            "its window is shorter than its number of days. Correct one of them.",
        )
        for term in ("threshold", "strike"):
            fault = f"no weather is like its {term}. A bare number is in °C or mm, so add any other unit, as in 95 °F."
            table.refuse(_is_outside(table, kept, layout, term, "possible"), (term,), fault)
        terms = SheetTerms(first, last, threshold, *np.zeros((3, *first.shape)))
        cap = table.column(CAP)
        table.refuse_cap(cap > most * self.sum_insured * (1 + 1e-12), _beyond("the cap", most, self))
        cap = np.where(np.isnan(cap), most, cap / self.sum_insured)
        about = self.is_cap_pinned, self.title, self.sum_insured, self.currency
        sheet = Sheet(kept, terms, cap, max(len(kept), _USUAL_SLOTS), *about)
        return sheet.with_terms(**_amounts(table, sheet, panel, most))

    def _cover(self, cover: GivenCover, layout: Layout) -> SheetCover:
        roles = {"tmax": layout.tmax, "tmin": layout.tmin, "rain": layout.rain}
        names = {role: name for role, name in roles.items() if name} | {header_key(x): x for x in layout.variables}
        kind, variable, place = (
            MEASURES[cover.measure],
            names.get(header_key(cover.variable)),
            self.place(cover.name, "of"),
        )
        if variable is None:
            raise InputError(
                f"{place}: the weather has no {cover.variable!r}, but {listing(layout.variables)}. Name one of those, "
                "or add its column to data.features. Soil water and water stress need tmax, tmin and rain."
            )
        if kind.needs_rain and variable != layout.rain:
            raise InputError(
                f"{place}: the measure {cover.measure!r} is for rain, and {variable!r} is not taken to be rain. If it "
                "is, set data.rain. If not, use 'mean' or 'degree days'."
            )
        # A row's rain is a total, so anything else made of it would depend on whether the run's steps are days.
        is_by_day = kind.needs_daily_rows or (variable == layout.rain and cover.measure != "total")
        if is_by_day and layout.step_of(variable) != "day":
            raise InputError(f"{place}: the measure {cover.measure!r} needs daily weather. Give that, or use 'total'.")
        self._check_units(cover, variable, layout)
        return SheetCover(cover.name, cover.measure, layout.variables.index(variable), *cover[3:])

    def _check_units(self, cover: GivenCover, variable: str, layout: Layout) -> None:
        units = {term: unit for (name, term), unit in self.units.items() if name == cover.name}
        for term, unit in units.items():
            if not (own := layout.unit_of(variable)).startswith("°C" if unit in TEMPERATURES else "mm"):
                fault = f"is in {own}. Correct one" if own else "has no known unit. Leave it out, or set data.units"
                raise InputError(
                    f"{self.place(cover.name, term)}: the {term} is in {unit.name}, but {variable!r} {fault}."
                )
        has_bare_rate = "rate" not in units and (cover.name, "rate") in (*self.common, *self.terms)
        if has_bare_rate and (unit := units.get("strike", TEMPERATURES[0])).factor != 1:
            raise InputError(f"{self.place(cover.name, 'rate')}: say what the rate is for, as in '2 per {unit.name}'.")

    def doubtful_terms(self, panel: Panel) -> list[str]:
        """Name the covers whose bare numbers may have been meant in another unit."""
        assert panel.layout is not None
        table, layout = _Table(self, self._rows_for(panel), panel.sites), panel.layout
        kept = [self._cover(cover, layout) for cover in self.covers]
        is_unlikely = np.any([_is_outside(table, kept, layout, x, "likely") for x in ("threshold", "strike")], (0, 1))
        notes = []
        for cover, unlikely in zip(kept, is_unlikely, strict=True):
            given = layout.quantity(layout.variables[cover.variable]).unit
            is_bare = not (self.is_of_a_run or any(name == cover.name for name, _ in self.units))
            if unlikely or (is_bare and given in ("F", "in")):
                other = f"have no unit, though its weather is in {'°F' if given == 'F' else 'inches'}"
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
        calendar, columns = panel.layout.calendar, {CAP: sheet.in_money(sheet.cap)}
        first, last = calendar.first_slots[sheet.terms.first], calendar.last_slots[sheet.terms.last]
        if panel.layout.own_seasons:
            first, last = -1 - sheet.terms.first, -1 - sheet.terms.last
        terms = replace(sheet.terms, first=first, last=last, limit=sheet.in_money(sheet.terms.limit))
        for number, cover in enumerate(sheet.kept):
            names = [term for term in vars(terms) if term != "threshold" or cover.measure not in ("total", "mean")]
            columns |= {(cover.name, term): 1.0 * getattr(terms, term)[:, number] for term in names}
        common: dict = {key: float(values[0]) for key, values in columns.items() if np.ptp(values) == 0}
        by_zone = pd.DataFrame({key: x for key, x in columns.items() if key not in common}, pd.Index(panel.sites))
        variables = panel.layout.variables
        covers = [GivenCover(x.name, x.measure, variables[x.variable], x.side, x.sign, x.pinned) for x in sheet.kept]
        about = sheet.is_cap_pinned, sheet.title, sheet.sum_insured, sheet.currency
        return cls(None, covers, common, by_zone, zones, data, *about)


@dataclass(frozen=True)
class _Table:
    """A sheet's terms for some zones."""

    sheet: GivenSheet
    rows: pd.DataFrame
    zones: list[str]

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

    def refuse_cap(self, is_wrong: np.ndarray, fault: str) -> None:
        if is_wrong.any():
            self._fail(int(is_wrong.argmax()), [CAP], "the sheet", fault, is_wrong.all())

    def _fail(self, zone: int, keys: list[Key], subject: str, fault: str, is_everywhere: np.bool_) -> NoReturn:
        is_own = any(self._is_own(key)[zone] for key in keys)
        stated = next((key for key in keys if key in self.sheet.common), keys[0])
        place = (is_own and self.sheet.places.get(self.rows.index[zone])) or self.sheet.place(*stated)
        where = "" if is_everywhere and not is_own else f" in zone {self.zones[zone]!r}"
        raise InputError(f"{place}: for {subject}{where}, {fault}")


def _is_outside(table: _Table, covers: list[SheetCover], layout: Layout, term: str, span: str) -> np.ndarray:
    """(zones, covers): whether a term that is a level of the weather lies outside that range of its role."""
    values, found = table.of(term), np.zeros(table.of(term).shape, bool)
    for number, cover in enumerate(covers):
        own = layout.quantity(variable := layout.variables[cover.variable])
        is_level = cover.kind.has_daily_threshold if term == "threshold" else cover.measure == "mean"
        if is_level and (layout.unit_of(variable) or not own.kind.units):
            low, high = getattr(own.kind, span)
            found[:, number] = (values[:, number] < low) | (values[:, number] > high)
    return found


def _windows(table: _Table, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    calendars, ends = np.array([layout.calendar_of(zone) for zone in table.zones], object), []
    for term, word in (("first", "from"), ("last", "to")):
        table.refuse(np.isnan(dates := table.of(term)), (term,), f"{word!r} is missing. Add a date, such as 1 July.")
        ends.append(steps := np.zeros(dates.shape, int))
        for calendar in dict.fromkeys(calendars):
            is_own, days = (calendars == calendar)[:, None], len(calendar.slots)
            slots = np.where(dates < 0, calendar.slots[(-1 - dates).clip(0, days - 1).astype(int)], dates).astype(int)
            if calendar.step != "day" and term == "last":  # February's last step ends with any leap day
                slots = np.where(slots == 58, 59, slots)
            step, edges = calendar.locate(0 * slots, slots)[1], getattr(calendar, f"{term}_slots")
            is_outside = (step < 0) | ((-dates > days) & (term == "first"))  # a count of days stops at the season's end
            season = " to ".join(map(date_in_words, calendar.slots[[0, -1]]))
            outside = f"{word!r} lies outside the season, {season}. Correct one of them."
            table.refuse(is_own & is_outside, (term,), outside)
            cuts = f"{word!r} cuts through a {calendar.step} of the weather. Give the {term} day of one."
            table.refuse(is_own & (edges[step] != slots), (term,), cuts)
            steps += is_own * step
    table.refuse(ends[1] < ends[0], ("last", "first"), "'to' comes before 'from' in the season. Correct one of them.")
    return ends[0], ends[1]


def _amounts(table: _Table, sheet: Sheet, panel: Panel, most: float) -> dict[str, np.ndarray]:
    """Any two of the exit, the rate and the limit give the third."""
    given, levels = table.sheet, {term: table.of(term) for term in ("strike", "exit")}
    shares = {term: table.shares(term) for term in levels}
    for term, share in shares.items():
        if not np.isnan(share).all():
            found = to_digits(percentiles(sheet, panel, np.nan_to_num(share, nan=0.5)), 4)
            levels[term] = np.where(np.isnan(share), levels[term], found)
    (strike, exit), limit, rate, signs = levels.values(), table.of("limit"), table.of("rate"), sheet.signs
    table.refuse(np.isnan(strike), ("strike",), "the strike is missing. Add it.")
    lacking = np.isnan([exit, limit, rate]).sum(axis=0) > 1
    table.refuse(lacking, ("exit", "limit", "rate"), "two of 'exit', 'rate' and 'limit' are needed. Add one.")
    exit = np.where(np.isnan(exit), to_digits(strike + signs * ratio(limit, rate)), exit)
    wrong_way = "the exit lies on the harmless side of the strike. Swap them, or correct 'pays'."
    table.refuse(signs * (exit - strike) < 0, ("exit", "strike"), wrong_way)
    at_rate = to_digits(rate * np.abs(exit - strike))
    differs = np.abs(at_rate - limit) > _RATE_TOLERANCE * limit
    table.refuse(
        differs,
        ("rate", "limit", "exit", "strike"),
        "the rate from strike to exit does not come to the limit. Correct one, or leave one out.",
    )
    limit = np.where(np.isnan(limit), at_rate, limit) / given.sum_insured
    table.refuse(limit > most * (1 + 1e-12), ("limit", "rate"), _beyond("the limit", most, given))
    # Two percentiles tie where the weather has hardly ever reached the cover. It would then pay in every season.
    is_tied = (exit == strike) & (np.abs(shares["exit"] - shares["strike"]) > 0)
    return {"strike": strike, "exit": exit, "limit": limit * ~is_tied}


def _beyond(what: str, most: float, sheet: GivenSheet) -> str:
    return (
        f"{what} is more than the sum insured of {most * sheet.sum_insured:g}. If it is money, state sum_insured at "
        "the top of the sheet. Else write it as a share, such as 0.2 or 20%."
    )
