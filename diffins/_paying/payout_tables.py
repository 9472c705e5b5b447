"""Payouts by zone in recorded and simulated seasons, for one run or for several as the lines of one book."""

from collections.abc import Mapping

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from .._common.arrays import ratio
from .._common.errors import InputError, listing
from .._model.book import FEWEST_PERIODS, latent_correlation
from .._model.scenarios import simulated_zones, simulation
from .._runtime import ZoneArray, fetch
from .._store.run import StoredRun

_MOST_ROWS = 50_000_000


def unit_means(weight: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Give each zone's mean in each period, and NaN where it has no weight."""
    return np.where(weight.any(axis=1), ratio(np.sum(weight * cells, axis=1), weight.sum(axis=1)), np.nan)


def recorded_payouts(run: StoredRun) -> pd.DataFrame:
    """List the recorded payouts under the final contracts, and where there is one under those that were trained without
    the period.
    """
    panel, held = run.outcomes, run.held_out_cells
    payouts = unit_means(panel.record.weight, run.contracts.payout(run.predicted))
    zone, period = np.nonzero(~np.isnan(payouts))
    table = pd.DataFrame({"zone": np.array(panel.zones)[zone], "period": np.array(panel.periods)[period]})
    table = _amounts(table, payouts[zone, period], panel.insured.exposure[zone])
    return table.assign(held_out_payout=unit_means(held.weight, held.payout)[zone, period]) if held else table


def amounts_by_period(run: StoredRun) -> pd.Series:
    """Give what the whole of a run's exposure would have been paid in each recorded period."""
    panel = run.outcomes.record
    rates = panel.portfolio_rate(ZoneArray(run.contracts.payout(run.predicted)))
    return pd.Series(rates * run.outcomes.insured.total_exposure, panel.periods)[panel.portfolio_weight > 0]


def check_seasons(seasons: int | None, zones: int) -> None:
    if seasons is not None and not 1 <= seasons <= _MOST_ROWS // zones:
        raise InputError(f"seasons={seasons} is refused. Give from 1 to {_MOST_ROWS // zones:,} for so many zones.")


def simulated_payouts(run: StoredRun, seasons: int | None) -> pd.DataFrame:
    """Bad seasons are drawn more often than their `chance`."""
    return with_amounts(run, *simulated_seasons(run, seasons))


def with_amounts(run: StoredRun, payouts: np.ndarray, chance: np.ndarray) -> pd.DataFrame:
    """Lay (zones, seasons) payouts out as rows."""
    panel, (zone, season) = run.outcomes, np.indices(payouts.shape).reshape(2, -1)
    table = pd.DataFrame({"zone": np.array(panel.zones)[zone], "season": season + 1, "chance": chance[season]})
    return _amounts(table, payouts.ravel(), panel.insured.exposure[zone])


def simulated_seasons(run: StoredRun, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Give the (zones, seasons) payouts and the chances, by default in the seasons that its capital came from, or would
    have.
    """
    panel, pricing, predicted = run.outcomes.record, run.settings.problem.pricer, ZoneArray(run.predicted)
    count = count or pricing.scenario_count(panel) or pricing.usual_scenarios
    distributions, scenarios = simulation(panel, predicted, count=count)
    seasons = fetch(scenarios)
    return simulated_zones(panel, predicted, distributions, run.contracts, scenarios=seasons).host, seasons.chance


def _amounts(table: pd.DataFrame, payouts: np.ndarray, exposure: np.ndarray) -> pd.DataFrame:
    return table.assign(payout=payouts, exposure=exposure, amount=payouts * exposure)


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
