"""A sheet against each zone's own record: its percentiles, its normals, and what it would have paid."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array
from ..._common.rounding import to_digits
from ..._data.device_panel import PanelBlock, Summary, summary_of
from ..._data.panel import Panel
from ..._runtime import ZoneArray, exactly_over_zones
from ..covers.stated import cover_cells
from ..covers.values import Against
from ..quantiles import value_at_risk
from .sheet import Sheet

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
