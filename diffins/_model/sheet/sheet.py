"""A term sheet as it is paid on: each site's terms, and the exact payout of each cover."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context, ratio
from ..._common.rounding import to_digits
from ..._data.panel import Panel
from ..._data.weather import Weather
from ..._reading.layout import Layout
from ..._runtime import ZoneArray
from ..contracts import Contracts, beyond_franchise
from ..covers.language import COMPARISONS
from ..covers.stated import BySiteAndCover, StatedCover, cover_cells, padded, unit_of, wording
from ..covers.written import MEASURE_OF_FORM
from ..index import Anomalies, Index, LinearModule
from ..problem import Design

USUAL_TERMS = ("first", "last", "threshold", "strike", "exit", "limit")  # a sheet has these even if no cover does
_SEARCHED = [StatedCover.simple("", measure, 0, side, 1) for measure in MEASURE_OF_FORM.values() for side in (1, -1)]


class Sheet(eqx.Module):
    """It serves an index as its covers. The features are the covers' payouts, and the predicted loss is their sum."""

    kept: list[StatedCover]
    terms: BySiteAndCover  # dates are steps, and money is a share of the sum insured
    cap: np.ndarray  # (sites,)
    slots: int  # features beyond the covers kept are 0, so that every fold has one shape
    is_cap_pinned: bool = False
    title: str = ""
    sum_insured: float = 1.0  # what the limits are written for
    currency: str = ""
    source: str = ""  # of the weather, in the user's words
    is_franchise_pinned: bool = False
    franchise: Any = 0.0  # for all sites or for each: a smaller total is not paid
    step_slots: np.ndarray | None = None  # as `slots_for` gives them

    with_summaries: ClassVar[bool] = False

    @property
    def stated(self) -> list[StatedCover]:
        return self.kept

    def feature_names(self, summaries: list[str]) -> list[str]:
        return [cover.name for cover in self.kept] + [f"unused {n + 1}" for n in range(len(self.kept), self.slots)]

    def features(self, weather: Weather) -> ZoneArray:
        return self.cells(weather, 0.0, 1.0)

    def values(self, weather: Weather) -> ZoneArray:
        """What each cover measures."""
        return self.cells(weather, 1.0, 0.0)

    def harms(self, weather: Weather) -> ZoneArray:
        """What training sees: a plain cover's value, signed so that more is worse, and any other's payout."""
        return self.cells(weather, self.signs * self.is_plain, ~self.is_plain)

    def cells(self, weather: Weather, of_value: Any, of_payout: Any) -> ZoneArray:
        """Give so much of each cover's value, plus so much of its payout."""
        own, usual = ([(x.steps.value, x.steps.last_step) for x in each] for each in (self.kept, _SEARCHED))
        mix = np.column_stack([weight * np.ones(len(own)) for weight in (of_value, of_payout)])
        return cover_cells(weather, own, mix, self.terms, self.slots, usual, self.step_slots)

    def total(self, paid: Float[np.ndarray, "sites *seasons covers"]) -> Float[np.ndarray, "sites *seasons"]:
        return beyond_franchise(np.minimum(paid.sum(axis=-1).T, self.cap), self.franchise).T

    def padded(self, by_cover: Any, value: float = 0.0) -> np.ndarray:
        """To the number of slots, along the last axis."""
        return padded(by_cover, self.slots, value)

    @property
    def signs(self) -> np.ndarray:
        return np.array([cover.sign for cover in self.kept], float)

    @property
    def is_plain(self) -> np.ndarray:
        return np.array([cover.steps.is_plain for cover in self.kept], bool)

    def is_pinned(self, term: str) -> np.ndarray:
        return np.array([term in cover.pinned for cover in self.kept], bool)

    def keys_of(self, kind: str) -> list[str]:
        return list(dict.fromkeys(key for cover in self.kept for key in cover.of_kind(kind)))

    @property
    def scalable(self) -> np.ndarray:
        """Whether each cover's amounts may change on their own."""
        return np.array([set(cover.pinned).isdisjoint(cover.of_kind("money", "rate")) for cover in self.kept], bool)

    def with_terms(self, **changes: np.ndarray) -> "Sheet":
        return replace(self, terms=self.terms | changes)

    def with_limits(self, limit: np.ndarray) -> "Sheet":
        """A cover's other amounts change in proportion."""
        factor = np.where(self.terms["limit"] > 0, ratio(limit, self.terms["limit"]), 1.0)
        return self.with_terms(**{key: factor * self.terms[key] for key in self.keys_of("money")} | {"limit": limit})

    def of_cover(self, number: int, sites: Any = slice(None)) -> dict[str, Any]:
        """Give one cover's terms."""
        return {key: self.terms[key][sites, number] for key in self.kept[number].steps.terms if key != "rate"}

    def only(self, flags: np.ndarray) -> "Sheet":
        """Give the sheet with the flagged covers."""
        kept = [cover for cover, is_kept in zip(self.kept, flags, strict=True) if is_kept]
        return replace(self, kept=kept, terms=jax.tree.map(lambda terms: terms[:, flags], self.terms))

    def in_money(self, shares: np.ndarray) -> np.ndarray:
        return to_digits(shares * self.sum_insured)

    @property
    def most_paid(self) -> np.ndarray:
        return beyond_franchise(np.minimum(self.cap, self.terms["limit"].sum(axis=1).round(12)), self.franchise)

    @property
    def most_franchise(self) -> float:
        """Give the share of the cap that a limit on frequency may raise it to. Any more would be all or nothing."""
        return 0.0 if self.is_franchise_pinned else 0.5

    def design(self, panel: Panel, quote_factor: float = 1.0) -> Design:
        ones = np.ones(len(self.cap))
        transform = Anomalies(np.zeros((len(ones), 1, self.slots)), np.eye(self.slots))
        index = Index(transform, SumOfCovers(self.slots), 0 * ones, ones, {}, None, self)
        contracts = Contracts.ramps(1.0 * (self.most_paid > 0), 0 * ones, self.most_paid).with_franchise(self.franchise)
        return Design(index, replace(contracts, quote_factor=quote_factor * ones), panel.zone_of_site)

    def typical(self, layout: Layout) -> list[dict[str, Any]]:
        """Each cover's middling terms, and how far its window varies between sites."""
        calendar, found = layout.calendar, []
        for number, cover in enumerate(self.kept):
            terms, keys = self.of_cover(number), cover.keys
            first, last = cover.span(terms)
            middle = {key: np.sort(x)[len(x) // 2].item() for key, x in (terms | {"from": first, "to": last}).items()}
            side = next((key for key in COMPARISONS if key in keys), None)
            words = wording(cover, middle, layout, calendar, "{:.1%}".format)
            found.append(
                {
                    "name": cover.name,
                    "measure": keys.get("measure", "parts"),
                    "variable": cover.variable(layout),
                    "direction": side or ("above" if cover.sign > 0 else "below"),
                    "threshold": middle.get("threshold" if side else "strike"),
                    "from": calendar.month_day(int(middle["from"])),
                    "to": calendar.month_day(int(middle["to"]), end=True),
                    "earliest": calendar.month_day(int(first.min())),
                    "latest": calendar.month_day(int(last.max()), end=True),
                    "unit": unit_of(cover.steps.value.scale, layout),
                    "measures": cover.steps.value.words(words),
                    "pays": cover.steps.last_step.words(words),
                }
                | {key: middle.get(key) for key in ("strike", "exit", "limit")}
            )
        return found


class SumOfCovers(LinearModule):
    size: int

    def weights_at(self, context: Context) -> Float[Array, " inputs"]:
        return np.ones(self.size, np.float32)
