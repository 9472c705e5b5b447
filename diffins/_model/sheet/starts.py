"""Where a sheet's training starts, and the scales that it moves in. All come from the panel's own weather."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._common.arrays import Array, ratio
from ..._data.device_panel import PanelBlock
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._runtime import Summed, exactly_over_zones
from ..covers.stated import StatedCover, cover_cells
from ..covers.steps import Season, Values, Windowed
from ..covers.values import DegreeDays
from ..covers.written import MEASURE_OF_FORM, Covers
from ..index import Anomalies
from ..index.regions import Regions
from ..problem import Problem
from .record import harm_percentiles, summaries
from .sheet import USUAL_TERMS, Sheet
from .smooth import SheetDraft


class FirstTerms(NamedTuple):
    """A learned sheet's. Covers that overlap in what they pay for, under a low cap, held up best on four crops."""

    strike: float = 0.8  # the share of a zone's seasons that stay short of it
    length: float = 2.0  # from strike to exit, in spreads of the cover's value
    limits: float = 6.0  # together, in spreads of the zone's losses
    cap: float = 1.2  # likewise
    least_spread: float = 0.25  # of a cover's value, against the typical zone's, and that against a day's
    # Of that cap: the most that a day like the worst on record pays on its own, since one reading may be wrong.
    one_day: float = 0.25


def of_covers(covers: Covers | None, panel: Panel, problem: Problem) -> Sheet:
    """The searched covers, with no strikes yet. A peril that comes twice is numbered."""
    assert covers is not None
    names, sites = [cover.name for cover in covers.kept], len(panel.sites)
    kept, columns = [], []
    for number, cover in enumerate(covers.kept):
        measure, twin = MEASURE_OF_FORM[cover.form], names[: number + 1].count(cover.name)
        name = cover.name + f" {twin}" * (names.count(cover.name) > 1)
        is_daily = cover.form in ("daily", "count")
        kept.append(StatedCover.simple(name, measure, cover.variable, cover.sign, 1 if is_daily else cover.sign))
        columns.append([cover.first, cover.last, cover.threshold * is_daily])
    first, last, threshold = np.reshape(columns, (len(kept), 3, sites)).transpose(1, 2, 0)
    terms = dict(zip(USUAL_TERMS, [first, last, threshold, *np.zeros((3, *first.shape))], strict=True))
    return Sheet(kept, terms, np.zeros(sites), covers.slots, franchise=problem.contract.min_payout)


def drafted(sheet: Sheet, panel: Panel, earlier: SheetDraft | None = None) -> SheetDraft:
    """An `earlier` draft on the same panel lends what does not depend on the terms."""
    record, start = summaries(sheet.values(panel.weather), panel, len(sheet.kept)), FirstTerms()
    daily = earlier.daily_spread if earlier else np.sqrt(_daily_variance(panel.record, panel.weather))
    spread, daily = record.deviation, np.where(daily > 0, daily, 1.0)
    typical = np.median(spread[panel.record.known[panel.zone_of_site]], axis=0)
    # A cover that most zones never come near takes its scale from the rest, or else from its own terms.
    for other in (spread.mean(axis=0), np.abs(sheet.terms["exit"] - sheet.terms["strike"]).mean(axis=0), 1.0):
        typical = np.where(typical > 0, typical, other)
    scales = [cover.steps.value.scale for cover in sheet.kept]
    of_a_day = [daily[row] if sort == "degree days" and row is not None else 0.0 for sort, row in scales]
    spread = np.maximum(spread, start.least_spread * np.maximum(typical, start.least_spread * np.array(of_a_day)))
    return SheetDraft(sheet, record, spread, daily, earlier.regions if earlier else _regions(panel, sheet.slots))


def _regions(panel: Panel, slots: int) -> np.ndarray:
    regions = np.zeros((len(panel.sites), 0))
    if panel.coordinates is not None or (panel.layout and panel.layout.season_names):
        regions = Regions.membership(panel, Anomalies(np.zeros(0), np.eye(slots)))
    return np.column_stack([np.ones(len(regions)), regions - regions.mean(axis=0)])


class _WorstDay(Windowed):
    def value(self, season: Season) -> Values:
        added = self.window.value(season) * (season.weather.days == 1) * self.series.value(season)
        return added.max(axis=-1, keepdims=True)


def worst_days(sheet: Sheet, panel: Panel) -> np.ndarray:
    """Give, by site, the most that one day has added to each cover on degree days, or that it adds in most sites."""
    usual = [StatedCover.simple("", "degree days", 0, side, 1).steps.value for side in (1, -1)]
    own = [cover.steps.value if isinstance(cover.steps.value, DegreeDays) else None for cover in sheet.kept]
    steps = [(_WorstDay(step.series, step.window),) for step in [*usual, *(step or usual[0] for step in own)]]  # type: ignore[attr-defined]
    mix = np.array([[step is not None] for step in own])
    cells = cover_cells(panel.weather, steps[2:], mix, sheet.terms, sheet.slots, steps[:2])
    worst = summaries(cells, panel, len(own)).most
    return np.maximum(worst, np.quantile(worst[panel.record.known[panel.zone_of_site]], 0.9, axis=0))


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
def _daily_variance(block: PanelBlock, weather: WeatherBlock) -> Summed:
    chance = ratio(weather.days, weather.days.sum(axis=-1, keepdims=True))

    def of_variable(row: Array) -> Array:
        series = weather.variable(row).astype(float)
        mean, square = (block.mean(jnp.vecdot(chance, series**power)) for power in (1, 2))
        return block.share @ jnp.maximum(square - mean**2, 0)

    return Summed(jax.lax.map(of_variable, jnp.arange(weather.series.shape[-2])))
