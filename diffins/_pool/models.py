"""Porth's nine models, as three markets run through one simulator of the surplus process.

All share their random numbers. Each market's three models buy no private reinsurance, reinsure everything, and reinsure
the ceded risks. The private layer follows the combined loss ratio, so it need not match what the pool's own layers pay.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._common.smoothing import bisect
from .._settings import Pool
from .book import Book, Series
from .distributions import attachment_for, copula, fit, layer_mean

_ROUNDING = 1e-10  # of the money that has passed through: a fund that breaks even is not ruined


@jax.jit
def accumulate(initial: jax.Array, premium: jax.Array, claims: jax.Array, interest: float) -> tuple[jax.Array, ...]:
    """`U ← U · (1 + interest) + premium − claims`, for (years, funds) premiums and (years, paths, funds) claims.

    Returns each year's surplus, whether the path has ever been ruined, and its first deficit discounted to the start.
    A ruined path stays ruined, but its surplus runs on, so that the mean counts what was lost.
    """

    def year(carry: tuple, flows: tuple) -> tuple[tuple, tuple]:
        (surplus, turnover, discount, ruined, deficit), (paid_in, paid_out) = carry, flows
        surplus, discount = surplus * (1 + interest) + paid_in - paid_out, discount / (1 + interest)
        turnover = turnover * (1 + interest) + jnp.abs(paid_in)
        short = surplus < -_ROUNDING * turnover
        deficit = jnp.where(short & ~ruined, -surplus * discount, deficit)
        return (surplus, turnover, discount, ruined | short, deficit), (surplus, ruined | short)

    zeros = jnp.zeros_like(claims[0])
    start = (initial + zeros, initial, jnp.ones((), claims.dtype), zeros > 0, zeros)
    (*_, deficit), (surplus, ruined) = jax.lax.scan(year, start, (premium, claims))
    return surplus, ruined, deficit


@dataclass(frozen=True)
class Paths:
    """One fund's simulated futures."""

    initial: float
    surplus: np.ndarray  # (years, paths)
    ruined: np.ndarray  # (years, paths)
    deficit: np.ndarray  # (paths,), 0 where never ruined

    def influence(self, year: int = -1) -> dict[str, tuple[float, np.ndarray]]:
        """Each measure with every path's pull on it. Its standard error, or a difference's, is that of the pulls."""
        ruined, surplus = self.ruined[year], self.surplus[year]
        deficit = self.deficit[ruined].mean() if ruined.any() else np.nan
        pull = ruined * (self.deficit - deficit) / ruined.mean() if ruined.sum() > 1 else np.full(len(ruined), np.nan)
        return {
            "mean_surplus": (surplus.mean(), surplus),
            "survival": (1 - ruined.mean(), 1.0 - ruined),
            "deficit_at_ruin": (deficit, pull),
        }

    def figures(self, year: int = -1) -> dict[str, float]:
        """The measures at the end of a year, each with its Monte Carlo standard error.

        The errors leave out the doubt in the fits. The deficit is a mean over ruined paths, and NaN if there are none.
        """
        figures: dict[str, float] = {}
        for name, (value, pull) in self.influence(year).items():
            figures |= {name: float(value), f"{name}_error": standard_error(pull)}
        for percent in (5, 95):
            level = percent / 100
            doubt = np.sqrt(level * (1 - level) / len(self.deficit))
            low, middle, high = np.quantile(self.surplus[year], [level - doubt, level, level + doubt])
            figures |= {f"surplus_p{percent}": middle, f"surplus_p{percent}_error": (high - low) / 2}
        return figures

    def by_year(self) -> pd.DataFrame:
        return pd.DataFrame({"year": year + 1} | self.figures(year) for year in range(len(self.surplus)))


def standard_error(pull: np.ndarray) -> float:
    return float(pull.std(ddof=1) / np.sqrt(len(pull)))


FAMILIES = {
    "Full premium pool": ("1", "2", "3"),
    "Reinsurance pool": ("A", "B", "C"),
    "Reinsurance pool, dependent regions": ("AA", "BB", "CC"),
}
COVERS = ("self-managed", "all reinsured", "part reinsured")
_SCORES = np.linspace(-6.0, 6.0, 8193)  # a distribution is drawn from by its quantiles at these normal scores


class Fitted:
    """Two series for each region: all regions' first ones, then their ceded ones.

    A region's first series is the risks that it keeps, or with `whole_regions` all its risks.
    """

    def __init__(self, book: Book, ceded: np.ndarray, whole_regions: bool, pool: Pool) -> None:
        parts = (book if whole_regions else book.part(1.0 - ceded), book.part(ceded))
        first, second = (part.by_region for part in parts)
        self.series = Series(np.r_[first.liability, second.liability], np.r_[first.indemnity, second.indemnity])
        self.is_ceded = np.repeat([False, True], len(book.regions))
        own, reinsured = (part.forecast(pool.years) for part in parts)
        self.forecast = np.c_[own, np.minimum(reinsured, own) if whole_regions else reinsured]  # (years, series)
        self.fits = [fit(ratios[~np.isnan(ratios)]) for ratios in self.series.ratios]
        curves = [each.distribution for each in self.fits]
        self.quantiles = np.array([curve.exceeded(ndtr(-_SCORES)) for curve in curves])
        self.expected = np.array([curve.limited_mean(np.inf) for curve in curves])  # loss ratio
        self.attachment = np.array([attachment_for(curve, pool.layer_width, pool.layer_share) for curve in curves])
        self.expected_layer = self.layer_means(np.full(len(curves), pool.layer_width))

    def layer_means(self, widths: np.ndarray) -> np.ndarray:
        layers = zip(self.fits, self.attachment, widths, strict=True)
        return np.array([layer_mean(each.distribution, start, width) for each, start, width in layers])


class Market(NamedTuple):
    """What the simulator needs to know about the series. The pool pays each one's `clip(X − attachment, 0, width)`."""

    quantiles: np.ndarray  # (series, scores)
    mixing: np.ndarray
    attachment: np.ndarray
    width: float
    written: np.ndarray  # (years, series): the liability that the pool covers
    ceded: np.ndarray  # (years, series): the liability that the third model reinsures
    rate: np.ndarray  # the expected payment that premiums are set by
    loading: float
    initial: float  # surplus, in first-year expected payments
    catastrophe_chance: float = 0.0


def full_pool(data: Fitted, pool: Pool) -> Market:
    """Regions are independent, which flatters the pool.

    A region's ceded part only sets the recoveries, and moves with the region.
    """
    region = np.arange(len(data.fits)) % (len(data.fits) // 2)
    return Market(
        quantiles=data.quantiles,
        mixing=copula(data.series.ratios, region[:, None] == region).mixing,
        attachment=0 * data.attachment,
        width=np.inf,
        written=data.forecast * ~data.is_ceded,
        ceded=data.forecast * data.is_ceded,
        rate=data.expected,
        loading=pool.premium_loading,
        initial=pool.initial_surplus,
    )


def reinsurance_pools(data: Fitted, mixing: np.ndarray, pool: Pool) -> tuple[Market, Market]:
    """The pool writes each series' layer: once with a common catastrophe, and once with a copula in its place."""
    dependent = Market(
        quantiles=data.quantiles,
        mixing=mixing,
        attachment=data.attachment,
        width=pool.layer_width,
        written=data.forecast,
        ceded=data.forecast * data.is_ceded,
        rate=data.expected_layer,
        loading=pool.brokerage,
        initial=pool.initial_reserve,
    )
    # In a catastrophe the part of the layer below its loss ratio is paid for sure.
    sure = np.clip(pool.catastrophe_loss - data.attachment, 0.0, pool.layer_width)
    rate = data.expected_layer + pool.catastrophe_priced * pool.catastrophe_chance * (sure - data.layer_means(sure))
    independent = dependent._replace(mixing=np.eye(len(rate)), catastrophe_chance=pool.catastrophe_chance, rate=rate)
    return independent, dependent


@partial(jax.jit, static_argnums=(2, 3, 4))
def _claims(
    market: Market, key: jax.Array, terms: tuple[float, ...], paths: int, regions: int
) -> tuple[jax.Array, ...]:
    """Give, for each year and path, the pool's claims, the two private layers' recoveries, and the first regions'
    claims.
    """
    layer_width, layer_share, catastrophe_loss = terms

    def recovery(ratios: jax.Array, liability: jax.Array) -> jax.Array:
        # The reinsurer's layer is on the loss ratio of all that it covers, and is set anew on each year's paths.
        overall = ratios @ liability / jnp.maximum(liability.sum(), 1e-300)

        def payment(attachment: jax.Array) -> jax.Array:
            return jnp.clip(overall - attachment, 0.0, layer_width)

        wanted = layer_share * overall.mean()
        return liability.sum() * payment(bisect(lambda x: payment(x).mean() > wanted, 0 * wanted, overall.max()))

    def year(inputs: tuple) -> tuple[jax.Array, ...]:
        (for_losses, for_catastrophe), written, ceded = jax.random.split(inputs[0]), *inputs[1:]
        scores = jax.random.normal(for_losses, (paths, len(written))) @ market.mixing
        place = jnp.clip((scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0]), 0, len(_SCORES) - 1.000001)
        series, below = jnp.arange(len(written)), place.astype(int)
        low, high = (jnp.asarray(market.quantiles)[series, node] for node in (below, below + 1))
        struck = jax.random.uniform(for_catastrophe, (paths, 1)) < market.catastrophe_chance
        ratios = jnp.maximum(low + (place - below) * (high - low), struck * catastrophe_loss)
        paid = jnp.clip(ratios - market.attachment, 0.0, market.width) * written
        return paid.sum(axis=1), jnp.stack([recovery(ratios, written), recovery(ratios, ceded)], 1), paid[:, :regions]

    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(len(market.written)))
    return jax.lax.map(year, (keys, market.written, market.ceded))


def simulate(market: Market, pool: Pool, seed: int, regions: int = 0) -> list[Paths]:
    """The market's three models, and then each of its first `regions` series as a fund of its own."""
    # Money needs float64, which not every accelerator has, and the work is small.
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        terms = pool.layer_width, pool.layer_share, pool.catastrophe_loss
        gross, recovered, alone = map(np.asarray, _claims(market, jax.random.key(seed), terms, pool.paths, regions))
        own = market.written * market.rate
        expected = np.c_[np.repeat(own.sum(axis=1, keepdims=True), 3, axis=1), own[:, :regions]]
        premium, initial = (1 + market.loading) * expected, market.initial * expected[0]
        premium[:, 1:3] -= recovered.mean(axis=1) * (1 + np.array([pool.group_brokerage, pool.selective_brokerage]))
        claims = np.concatenate([gross[..., None], gross[..., None] - recovered, alone], axis=-1)
        outcome = [np.asarray(part) for part in accumulate(initial, premium, claims, pool.interest)]
    return [Paths(float(initial[fund]), *(part[..., fund] for part in outcome)) for fund in range(len(initial))]
