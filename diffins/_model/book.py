"""The insurer's other business, and the capital that a cover adds to it.

The book keeps its own distribution, and a Gaussian copula joins it to the cover's portfolio. Each of the cover's
seasons is set beside all that the book may then pay, so the book's own bad years need no luck of the draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Float
from scipy.special import ndtri

from .._common.arrays import Array, PerPeriod, Scalar, ratio
from .scenarios import normal_scores, order_of, quantiles_of

FEWEST_PERIODS = 15  # in common. With fewer, a correlation could be anything, and lines are taken to move together
# These are tuples, since JAX keeps an array in the precision of the first program that it met.
_RARITY = tuple(np.linspace(0, 14, 141).tolist())  # minus the log of the chance that the book pays more
_EDGES = np.linspace(0, 1, 49) ** 3  # of the slices of the book's own luck. A fifth of them lie in the worst 1%
_LUCK, _LUCK_CHANCE = (tuple(x.tolist()) for x in (-ndtri((_EDGES[1:] + _EDGES[:-1]) / 2), np.diff(_EDGES)))

BySeason = Float[Array, " seasons"]
Beside = Float[Array, "seasons slices"]  # what the book pays, for each unit of the cover's exposure


def _scores(values: BySeason, chance: BySeason) -> BySeason:
    return normal_scores(values, chance, order_of(jnp.where(chance > 0, values, jnp.inf)))


def latent_correlation(first: PerPeriod, second: PerPeriod, chance: PerPeriod) -> Scalar:
    """Estimate the copula's correlation from the normal scores of the periods that have a `chance`.

    Ties, such as years with no payout, scale a small correlation by the share `c` of the variance that they leave, and
    leave a perfect one alone. So the scores' correlation is taken to be `c ρ + (1 − c) ρ²`. The estimate
    then loses the share of its square that chance alone would give, or else a price would swing with every record.
    """
    chance = ratio(chance, chance.sum())
    x, y = _scores(first, chance), _scores(second, chance)
    untied = jnp.sqrt((chance @ x**2) * (chance @ y**2))
    found = ratio(chance @ (x * y), untied)
    latent = ratio(2 * found, untied + jnp.sqrt(untied**2 + 4 * (1 - untied) * jnp.maximum(found, 0)))
    periods = jnp.sum(chance > 0)
    by_chance = ratio(1 - found**2, periods * found**2).clip(0, 1)
    return jnp.where((periods >= FEWEST_PERIODS) & (untied > 0), ((1 - by_chance) * latent).clip(-1, 1), 1.0)


class Book(NamedTuple):
    quantiles: Float[Array, " rarities"]
    correlation: Scalar

    @classmethod
    def of(cls, amounts: PerPeriod, portfolio: PerPeriod, chance: PerPeriod) -> "Book":
        """Fit it on the periods that have a `chance`, and in which the book's amount is not NaN."""
        chance, amounts = chance * ~jnp.isnan(amounts), jnp.nan_to_num(amounts)
        order = order_of(jnp.where(chance > 0, amounts, jnp.inf))
        quantiles = quantiles_of(amounts, ratio(chance, chance.sum()), order, jnp.array(_RARITY))
        return cls(quantiles, latent_correlation(amounts, jax.lax.stop_gradient(portfolio), chance))

    def beside(self, portfolio: BySeason, chance: BySeason) -> Beside:
        shared = self.correlation * _scores(jax.lax.stop_gradient(portfolio), chance)
        scores = shared[:, None] + jnp.sqrt(1 - self.correlation**2) * jnp.array(_LUCK)
        return jnp.interp(-norm.logsf(scores), jnp.array(_RARITY), self.quantiles)


def beside_periods(amounts: PerPeriod, portfolio: PerPeriod, chance: PerPeriod) -> Beside:
    """Give what the book really paid, if that is known of all the periods and they are enough."""
    is_known = jnp.all(~jnp.isnan(amounts) | (chance == 0)) & (jnp.sum(chance > 0) >= FEWEST_PERIODS)
    modelled = Book.of(amounts, portfolio, chance).beside(portfolio, chance)
    return jnp.where(is_known, jnp.nan_to_num(amounts)[:, None], modelled)


def added_tail(
    tail: Callable[[Array, Array], Scalar], portfolio: BySeason, chance: BySeason, beside: Beside | None
) -> Scalar:
    """Give the `tail` of the book and the portfolio together, less that of the book alone."""
    if beside is None:
        return tail(portfolio, chance)
    both = jnp.outer(chance, jnp.array(_LUCK_CHANCE)).ravel()
    return tail((portfolio[:, None] + beside).ravel(), both) - tail(beside.ravel(), both)
