"""A run's payouts by zone, in the recorded seasons and in simulated ones."""

import numpy as np
import pandas as pd

from .._common.arrays import ratio
from .._common.errors import InputError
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
