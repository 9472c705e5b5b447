"""Capital from the observed periods beside capital from simulated seasons."""

from typing import Any

import numpy as np

from .._data.panel import Panel
from .._methods.settings import Settings
from .._model.contracts import Payouts
from .._model.pricing import Price

_FAR_ABOVE = 1.15  # the simulation's own noise is a few per cent


def capital_figures(
    panel: Panel, payouts: Payouts, price: Price, settings: Settings, totals: dict[str, Any]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Adds both to the `totals`. Returns the portfolio's payouts behind them, and any warning."""
    pricing, scenarios = settings.pricer, totals["scenarios"]
    if not (scenarios or totals["capital_rests_on_one_period"]):
        return {"observed_payouts": price.portfolio, "observed_chance": price.chance}, []
    other = pricing.model_copy(update={"scenarios": 0 if scenarios else pricing.usual_scenarios}).price(panel, payouts)
    observed, simulated = (other, price) if scenarios else (price, other)
    totals["capital_observed"] = observed.capital_rate * panel.total_exposure
    totals["capital_simulated"] = simulated.capital_rate * panel.total_exposure
    by_season = {"observed_payouts": observed.portfolio, "observed_chance": observed.chance}
    by_season |= {"simulated_payouts": simulated.portfolio, "simulated_chance": simulated.chance}
    if scenarios and totals["capital_observed"] > _FAR_ABOVE * totals["capital_simulated"] > 0:
        return by_season, [
            f"The observed periods call for capital of {totals['capital_observed']:.4g}, but the premiums pay for the "
            f"{totals['capital_simulated']:.4g} of the simulated seasons. To price on the record, set "
            "pricing.scenarios=0."
        ]
    if scenarios or not totals["capital"] > 0 or price.recovery:
        return by_season, []
    return by_season, [
        f"The capital figure of {totals['capital']:.4g} rests on one period: a tail of {pricing.capital_tail:g} is no "
        f"wider than the worst of these {np.count_nonzero(price.chance)}. Simulated seasons give "
        f"{totals['capital_simulated']:.4g}; to price on those, set pricing.scenarios={pricing.usual_scenarios}."
    ]
