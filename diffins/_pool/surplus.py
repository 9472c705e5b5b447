"""The surplus process, and what its paths say about solvency."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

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
        """The measures at the end of a year, each with its Monte Carlo standard error."""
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
