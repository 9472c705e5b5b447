"""A term sheet as it is paid on: each site's terms, each cover's exact payout, and how both stand to the record."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Context, ratio
from ..._common.rounding import to_digits
from ..._data.device_panel import PanelBlock, Summary, summary_of
from ..._data.panel import Panel
from ..._data.weather import Weather
from ..._reading.layout import Layout
from ..._runtime import ZoneArray, exactly_over_zones
from ..contracts import Contracts, beyond_franchise
from ..covers.language import COMPARISONS
from ..covers.stated import BySiteAndCover, StatedCover, cover_cells, padded, unit_of, wording
from ..covers.values import Against
from ..covers.written import MEASURE_OF_FORM
from ..index import Anomalies, Index, LinearModule
from ..problem import Design
from ..quantiles import value_at_risk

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


_SINGLE_PRECISION = 1.2e-7


def by_season(cells: ZoneArray, panel: Panel, covers: int) -> Float[np.ndarray, "zones periods covers"]:
    """Bring the covers' cells to the host, with NaN where a zone has no weather. Its units share their weather."""
    recorded = panel.record.observed.host
    values = np.take_along_axis(cells.host, recorded.argmax(axis=1)[:, None, :, None], 1)[:, 0, :, :covers]
    return np.where(np.asarray(recorded.any(axis=1))[..., None], values, np.nan)


def _as_read(values: np.ndarray) -> np.ndarray:
    """A run holds its weather in single precision. A total that is within that of six digits had those digits."""
    plain = to_digits(values, 6)
    return np.where(np.abs(plain - values) <= _SINGLE_PRECISION * np.abs(values), plain, values)


def at_each_site(by_zone: np.ndarray, panel: Panel) -> np.ndarray:
    """The sites that a sample leaves out get 0."""
    found = np.zeros((len(panel.sites), *by_zone.shape[1:]))
    found[panel.site[:, 0]] = by_zone
    return found


def with_normals(sheet: Sheet, panel: Panel) -> Sheet:
    """Fill in each normal and deviation that is NaN. Those of a cover's parts come before its own, which reads them."""
    found = [(n, step) for n, x in enumerate(sheet.kept) for step in x.steps.value.walk() if isinstance(step, Against)]
    for is_own in (False, True):
        if not (wanted := [(number, step) for number, step in found if (step.normal == "normal") == is_own]):
            continue
        numbers, sources = [number for number, _ in wanted], [(step.source,) for _, step in wanted]
        of_each = {key: values[:, numbers] for key, values in sheet.terms.items()}
        cells = cover_cells(panel.weather, sources, np.ones((len(wanted), 1)), of_each, slots=sheet.step_slots)
        values = np.ma.masked_invalid(_as_read(by_season(cells, panel, len(wanted))))
        figures = [at_each_site(to_digits(x.filled(0)), panel) for x in (values.mean(1), values.std(1, ddof=1))]
        terms = {key: values.copy() for key, values in sheet.terms.items()}
        for column, (number, step) in enumerate(wanted):
            for key, figure in zip(filter(None, (step.normal, step.deviation)), figures, strict=False):
                np.copyto(own := terms[key][:, number], figure[:, column], where=np.isnan(own))
        sheet = sheet.with_terms(**terms)
    return sheet


def percentiles(sheet: Sheet, panel: Panel, shares: Float[np.ndarray, "*sites covers"]) -> np.ndarray:
    """Each site's least value of each cover that so large a share of its seasons does not pass."""
    tails = np.broadcast_to(sheet.padded(1 - shares), (len(panel.sites), sheet.slots))[panel.site[:, 0]]
    return _quantiles(panel.record, sheet.values(panel.weather), tails)[panel.zone_of_site, : len(sheet.kept)]


def interpolated_percentiles(sheet: Sheet, panel: Panel, shares: Float[np.ndarray, "sites covers"]) -> np.ndarray:
    """The same as a spreadsheet takes them: on the line between the two nearest seasons."""
    values = np.sort(_as_read(by_season(sheet.values(panel.weather), panel, len(sheet.kept))), axis=1)
    rank = shares[panel.site[:, 0]] * np.maximum(np.sum(~np.isnan(values), axis=1) - 1, 0)
    low, high = (np.take_along_axis(values, to(rank).astype(int)[:, None], 1)[:, 0] for to in (np.floor, np.ceil))
    return at_each_site(np.nan_to_num(low + (rank % 1) * (high - low)), panel)


def harm_percentiles(sheet: Sheet, panel: Panel, share: float) -> np.ndarray:
    """Counted from each cover's harmless end."""
    return percentiles(sheet, panel, np.where(sheet.signs > 0, share, 1 - share))


def summaries(cells: ZoneArray, panel: Panel, covers: int) -> Summary:
    """Each figure is by site and cover."""
    return Summary(*(at_each_site(figure[:, :covers], panel) for figure in _summaries(panel.record, cells)))


@exactly_over_zones
def _summaries(block: PanelBlock, cells: Array) -> Summary:
    return jax.vmap(partial(summary_of, block), -1, 1)(cells)


@exactly_over_zones
def _quantiles(block: PanelBlock, values: Array, tails: Float[Array, "zones covers"]) -> Float[Array, "zones covers"]:
    def of_cover(cover: tuple[Array, Array]) -> Array:
        return value_at_risk(*block.samples(cover[0]), cover[1])

    return jax.lax.map(of_cover, (jnp.moveaxis(values, -1, 0), tails.T)).T
