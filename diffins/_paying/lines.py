"""Several runs as the lines of one book: seasons that can be added, and the capital of each and of all."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from .._common.arrays import ratio
from .._common.errors import InputError, listing
from .._model.book import FEWEST_PERIODS, latent_correlation
from .._store.run import StoredRun
from .payout_tables import amounts_by_period, simulated_seasons, with_amounts

USUAL_SEASONS = 2048
_POWER = 2.5  # as in a single run's seasons, the bad ones of the whole are drawn more often


def common_periods(lines: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Set the lines' amounts side by side, in the periods that all of them have."""
    table = pd.concat(lines, axis=1, join="inner")
    if table.empty:
        found = "; ".join(f"{name} has {listing(own.index, 3)}" for name, own in lines.items())
        raise InputError(
            f"The lines have no period in common: {found}. Periods are matched by their labels, so name them alike. "
            "Lines that share no period must be priced apart."
        )
    return table


def too_few_periods(periods: int) -> list[str]:
    return [
        f"The lines have only {periods} periods in common to learn from, and it takes {FEWEST_PERIODS} to tell how "
        "they depend on one another. So they are assumed to move together, and no capital is saved."
    ] * (periods < FEWEST_PERIODS)


class JointSeasons:
    """In each joint season, every line has one of its own simulated seasons. A Gaussian copula chooses which."""

    def __init__(self, runs: Mapping[str, StoredRun], count: int, notes: list[str]) -> None:
        recorded = common_periods({name: amounts_by_period(run) for name, run in runs.items()})
        notes += too_few_periods(len(recorded))
        if len(units := {run.metrics.get("money_unit") for run in runs.values()}) > 1:
            notes.append(
                f"The lines' exposures are added as they stand, though they are in {listing(sorted(units, key=str))}."
            )
        latent, self.chance = _latent_seasons(_correlations(recorded), recorded.std().fillna(1).to_numpy(), count)
        self.runs, self.payouts = runs, {}
        for (name, run), scores in zip(runs.items(), latent, strict=True):
            payouts, chance = simulated_seasons(run)
            order = np.argsort(-run.outcomes.insured.exposure @ payouts, kind="stable")
            rank = np.searchsorted(np.cumsum(chance[order])[:-1], ndtr(-scores))
            self.payouts[name] = payouts[:, order[rank]]

    def simulated(self) -> pd.DataFrame:
        return by_line({name: with_amounts(run, self.payouts[name], self.chance) for name, run in self.runs.items()})

    def capital(self) -> pd.DataFrame:
        """A line's share is in proportion to what it pays in the worst seasons of the whole, beyond its mean."""
        amounts = np.array([run.outcomes.insured.exposure @ self.payouts[name] for name, run in self.runs.items()])
        tail = min(run.settings.pricing.capital_tail for run in self.runs.values())
        excess = amounts - (amounts @ self.chance)[:, None]

        def worst(values: np.ndarray) -> np.ndarray:
            """Give each season's weight in the tail of those values."""
            order, weights = np.argsort(-values), np.zeros(len(values))
            weights[order] = np.diff(np.cumsum(self.chance[order]).clip(max=tail), prepend=0) / tail
            return weights

        parts = excess @ worst(excess.sum(axis=0))
        share = parts.sum() * ratio(parts.clip(0), parts.clip(0).sum())  # so that none is priced below its mean payout
        columns = {"expected_payout": amounts @ self.chance, "capital_alone": [x @ worst(x) for x in excess]}
        table = pd.DataFrame(columns | {"capital_share": share}, list(self.runs))
        table = pd.concat([table, table.sum().to_frame("all lines").T]).rename_axis("line").reset_index()
        return table.assign(saving=table["capital_alone"] - table["capital_share"])


def by_line(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["line"]).reset_index("line").reset_index(drop=True)


def _correlations(recorded: pd.DataFrame) -> np.ndarray:
    with jax.enable_x64(True):
        amounts, chance = recorded.to_numpy().T, np.ones(len(recorded))
        with_each = jax.vmap(latent_correlation, (None, 0, None))
        return np.asarray(jax.jit(jax.vmap(with_each, (0, None, None)))(amounts, amounts, chance))


def _latent_seasons(correlation: np.ndarray, sizes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give (lines, seasons) normal scores, and each season's chance. They are the same at every call."""
    variances, axes = np.linalg.eigh(correlation)
    mixing = axes * np.sqrt(variances.clip(0))
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    direction = (sizes + 1e-30) @ mixing + 1e-9 * sizes.sum() * mixing[0]
    direction /= np.linalg.norm(direction)
    edges = np.linspace(0, 1, count + 1) ** _POWER
    across = ndtri(qmc.Halton(len(sizes), rng=0).random(count)).T
    along = -ndtri((edges[1:] + edges[:-1]) / 2)
    return mixing @ (across + np.outer(direction, along - direction @ across)), np.diff(edges)
