"""Where a sheet's training starts, and the scales that it moves in. All come from the panel's own weather."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, ratio
from ..._data.device_panel import PanelBlock, summary_of
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._runtime import Summed, exactly_over_zones
from ..covers.written import Covers
from ..index import Anomalies
from ..index.index import at_sites
from ..index.regions import Regions
from ..quantiles import value_at_risk
from .sheet import Sheet, SheetCover, SheetKinds, SheetTerms
from .smooth import SheetDraft

_MEASURE_OF_FORM = {"daily": "degree days", "count": "days", "total": "total", "mean": "mean"}


class FirstTerms(NamedTuple):
    """A learned sheet's. Covers that overlap in what they pay for, under a low cap, held up best on four crops."""

    strike: float = 0.8  # the share of a zone's seasons that stay short of it
    length: float = 2.0  # from strike to exit, in spreads of the cover's value
    limits: float = 6.0  # together, in spreads of the zone's losses
    cap: float = 1.3  # likewise
    least_spread: float = 0.25  # of a cover's value, against the typical zone's, and that against a day's
    # Of that cap: the most that a day like the worst on record pays on its own, since one reading may be wrong.
    one_day: float = 0.25


def of_covers(covers: Covers | None, sites: int) -> Sheet:
    """The searched covers, with no strikes yet. A peril that comes twice is numbered."""
    assert covers is not None
    names = [cover.name for cover in covers.kept]
    kept, columns = [], []
    for number, cover in enumerate(covers.kept):
        measure, twin = _MEASURE_OF_FORM[cover.form], names[: number + 1].count(cover.name)
        name = cover.name + f" {twin}" * (names.count(cover.name) > 1)
        is_daily = cover.form in ("daily", "count")
        kept.append(SheetCover(name, measure, cover.variable, cover.sign, 1 if is_daily else cover.sign))
        columns.append([cover.first, cover.last, cover.threshold * is_daily])
    first, last, threshold = np.reshape(columns, (len(kept), 3, sites)).transpose(1, 2, 0)
    terms = SheetTerms(first.astype(int), last.astype(int), threshold, *np.zeros((3, *first.shape)))
    return Sheet(kept, terms, np.zeros(sites), covers.slots)


def drafted(sheet: Sheet, panel: Panel) -> SheetDraft:
    record, count, start = panel.record, len(sheet.kept), FirstTerms()
    windows = at_sites(jax.tree.map(sheet.padded, sheet.terms), panel.site)
    *by_zone, variance = _scales(record, sheet.harms(panel.weather), panel.weather, windows, kinds=SheetKinds.of(sheet))
    spread, worst, worst_day = (each[panel.zone_of_site, :count] for each in by_zone)
    is_known, daily = record.known[panel.zone_of_site], np.sqrt(variance[:count])
    typical = np.median(spread[is_known], axis=0)
    # A cover that most zones never come near takes its scale from the rest, or else from its own terms.
    for other in (spread.mean(axis=0), np.abs(sheet.terms.exit - sheet.terms.strike).mean(axis=0), 1.0):
        typical = np.where(typical > 0, typical, other)
    adds_excesses = np.array([cover.measure == "degree days" for cover in sheet.kept])
    typical = np.maximum(typical, adds_excesses * start.least_spread * daily)
    worst_day = np.maximum(worst_day, np.quantile(worst_day[is_known], 0.9, axis=0)) * adds_excesses
    regions = np.zeros((len(panel.sites), 0))
    if panel.coordinates is not None or (panel.layout and panel.layout.season_names):
        regions = Regions.membership(panel, Anomalies(np.zeros(0), np.eye(sheet.slots)))
    terms = np.column_stack([np.ones(len(regions)), regions - regions.mean(axis=0)])
    spread = np.maximum(spread, start.least_spread * typical)
    return SheetDraft(sheet, spread, worst, worst_day, np.where(daily > 0, daily, 1.0), terms)


def percentiles(sheet: Sheet, panel: Panel, shares: Float[np.ndarray, "*sites covers"]) -> np.ndarray:
    """Each site's least value of each cover that so large a share of its seasons does not pass."""
    tails = np.broadcast_to(sheet.padded(1 - shares), (len(panel.sites), sheet.slots))[panel.site[:, 0]]
    return _quantiles(panel.record, sheet.values(panel.weather), tails)[panel.zone_of_site, : len(sheet.kept)]


def harm_percentiles(sheet: Sheet, panel: Panel, share: float) -> np.ndarray:
    """Counted from each cover's harmless end."""
    return percentiles(sheet, panel, np.where(sheet.signs > 0, share, 1 - share))


def first_terms(draft: SheetDraft, panel: Panel, most: float) -> SheetDraft:
    """Each cover pays the same for a millimetre or a degree in all zones, but for the size of their losses."""
    sheet, start = draft.sheet, FirstTerms()
    strike, size = harm_percentiles(sheet, panel, start.strike), loss_sizes(panel, draft)
    limit = start.limits / len(sheet.kept) * size[:, None] * draft.spread / draft.spread.mean(axis=0)
    sheet = sheet.with_terms(strike=strike, exit=strike + sheet.signs * start.length * draft.spread, limit=limit)
    cap = np.full(len(size), most) if sheet.is_cap_pinned else np.minimum(start.cap * size, most)
    most_rate = start.one_day * start.cap * size[:, None] / np.maximum(draft.worst_day, 1e-9)
    return replace(draft, sheet=replace(sheet, cap=cap), most_rate=most_rate)


def loss_sizes(panel: Panel, draft: SheetDraft) -> np.ndarray:
    """Each site's loss spread, drawn halfway in logs to the typical one. A site with no outcomes takes its region's."""
    spread, known = (each[panel.zone_of_site] for each in (panel.losses.deviation, panel.known))
    typical, membership = spread[known].mean(), draft.regions[:, 1:] - draft.regions[:, 1:].min(axis=0)
    of_regions = ratio(spread[known] @ membership[known], membership[known].sum(axis=0))
    around = ratio(membership @ of_regions + 1e-9 * typical, membership.sum(axis=1) + 1e-9)
    return np.sqrt(np.where(known, spread, around) * typical)


@exactly_over_zones
def _scales(block: PanelBlock, harms: Array, weather: WeatherBlock, terms: SheetTerms, *, kinds: SheetKinds) -> tuple:
    """Give each cover's spread, worst value and worst day in each zone, and its variable's variance by day."""

    def by_day(cover: tuple[SheetKinds, SheetTerms]) -> tuple[Array, Array]:
        window = cover[0].window(weather, cover[1].first, cover[1].last, cover[1].threshold)
        chance = ratio(window.days, window.days.sum(axis=-1, keepdims=True))
        mean, square = (block.mean(jnp.vecdot(chance, window.series**power)) for power in (1, 2))
        worst = jnp.max(window.inside * (window.days == 1) * window.beyond, axis=-1, initial=0.0)
        return block.extent(worst)[1], block.share @ jnp.maximum(square - mean**2, 0)

    worst_day, variance = jax.lax.map(by_day, (kinds, jax.tree.map(lambda each: jnp.moveaxis(each, 2, 0), terms)))
    found = jax.vmap(partial(summary_of, block), -1, 1)(harms)
    return found.deviation, found.most, worst_day.T, Summed(variance)


@exactly_over_zones
def _quantiles(block: PanelBlock, values: Array, tails: Float[Array, "zones covers"]) -> Float[Array, "zones covers"]:
    def of_cover(cover: tuple[Array, Array]) -> Array:
        return value_at_risk(*block.samples(cover[0]), cover[1])

    return jax.lax.map(of_cover, (jnp.moveaxis(values, -1, 0), tails.T)).T
