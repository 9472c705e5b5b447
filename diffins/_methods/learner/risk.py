"""Each zone's smoothed risk inside the loop. Thresholds are learned, so no step sorts or searches."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient

from ..._common.smoothing import for_cells, hinge, soft_log, step, step_density
from .state import Array, Hyperparameters, Zones


class Samples(NamedTuple):
    """A block's losses less payouts, and the ways to reduce them to one number for each zone."""

    retained: Array
    premium: Array
    mean: Callable[[Array], Array]
    counted: Array  # false at gaps and in held-out periods


def _cells(values: Array) -> Array:
    return values[:, None, None]


def _log_mean_exp(values: Array, samples: Samples) -> Array:
    values = jnp.where(samples.counted, values, -1e30)
    top = stop_gradient(values.max(axis=(1, 2)))
    top = jnp.where(top > -1e29, top, 0.0)
    return top + jnp.log(samples.mean(jnp.exp(values - _cells(top))) + 1e-30)


def _cvar(samples: Samples, threshold: Array, zones: Zones, hyper: Hyperparameters, width: Array) -> Array:
    level = threshold * zones.spread
    excess = hinge(samples.retained - for_cells(level, samples.retained), width * _cells(zones.spread))
    return samples.premium + level + samples.mean(excess) / hyper.tail


def _var(samples: Samples, threshold: Array, zones: Zones, hyper: Hyperparameters, width: Array) -> Array:
    """The threshold tracks the quantile. Implicitly, its gradient is that of the samples beside it."""
    level = threshold * zones.spread
    excess, reach = samples.retained - _cells(stop_gradient(level)), width * _cells(zones.spread)
    # Aim at the middle of the sample that VaR picks, not at the edge between two.
    wanted = jnp.minimum(jnp.floor(hyper.tail * zones.samples + 1e-3) + 0.5, zones.samples - 0.5) / jnp.maximum(
        zones.samples, 1
    )
    above = samples.mean(step(excess, reach))
    density = stop_gradient(samples.mean(step_density(excess, reach))) + 1e-3 / zones.spread
    tracking = (level - stop_gradient(level)) * stop_gradient(1 - above / jnp.maximum(wanted, 1e-6))
    return samples.premium + stop_gradient(level) + (above - stop_gradient(above)) / density + tracking


def _evar(samples: Samples, threshold: Array, zones: Zones, hyper: Hyperparameters, width: Array) -> Array:
    """The threshold is the log of the temperature, which the smoothing keeps from reaching zero."""
    temperature = zones.spread * (width + jnp.exp(threshold))
    return samples.premium + temperature * (
        _log_mean_exp(samples.retained / _cells(temperature), samples) - jnp.log(hyper.tail)
    )


def _exponential(samples: Samples, threshold: Array, zones: Zones, hyper: Hyperparameters, width: Array) -> Array:
    return samples.premium + _log_mean_exp(hyper.risk_aversion * samples.retained, samples) / hyper.risk_aversion


def _log_wealth(samples: Samples, hyper: Hyperparameters) -> Array:
    return soft_log(1 - (samples.retained + _cells(samples.premium)) / hyper.wealth, 1e-3)


def _crra(samples: Samples, threshold: Array, zones: Zones, hyper: Hyperparameters, width: Array) -> Array:
    power = 1 - hyper.risk_aversion
    certain = _log_mean_exp(power * _log_wealth(samples, hyper), samples) / power
    return -hyper.wealth * jnp.expm1(jnp.where(zones.importance > 0, certain, 0.0))


def _log_utility(samples: Samples, threshold: Array, zones: Zones, hyper: Hyperparameters, width: Array) -> Array:
    return -hyper.wealth * jnp.expm1(samples.mean(_log_wealth(samples, hyper)))


def _shortfall(samples: Samples, threshold: Array, zones: Zones, hyper: Hyperparameters, width: Array) -> Array:
    # Centred below the line, so that a net loss which only just clears it is still pushed down.
    reach = width * _cells(zones.spread)
    return samples.mean(step(samples.retained + _cells(samples.premium) - hyper.line + reach, 2 * reach))


RISKS = {
    "cvar": _cvar,
    "var": _var,
    "evar": _evar,
    "exponential": _exponential,
    "crra": _crra,
    "log": _log_utility,
    "shortfall": _shortfall,
}
