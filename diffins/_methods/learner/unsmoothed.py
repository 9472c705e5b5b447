"""The exact objective in JAX, for a search that scores thousands of candidates. Tests hold it to the scorer."""

import jax
import jax.numpy as jnp

from ..._model.objectives.base import HAIRLINE
from .lagrangian import own_premium, reducers, samples_of
from .state import Array, Inputs, StaticConfig


def exact_objective(config: StaticConfig, inputs: Inputs, coefficients: Array) -> Array:
    """Of one linear payout line, in standardised units and with the L1 penalty.

    A zone over a premium limit is first scaled down to it.
    """
    zones, periods, hyper = jax.tree.map(lambda blocks: blocks[0], inputs.zones), inputs.periods, inputs.hyper
    mean, portfolio = reducers(zones, periods)
    gain = jnp.where(zones.target_gain > 0, 1 / zones.target_gain, 0.0)
    gain = mean(jnp.broadcast_to(gain[..., None], zones.loss.shape))
    line = gain[:, None, None] * (coefficients[0] + zones.inputs @ coefficients[1:])

    def priced(line: Array) -> tuple[Array, Array]:
        payout = jnp.clip(line, 0.0, hyper.cap)
        rates = portfolio(payout) * periods.presence * hyper.loss_unit
        charge = hyper.pricing.smoothed_charge(rates, rates, periods.portfolio_weight, HAIRLINE) / hyper.loss_unit
        basis = hyper.pricing.allocation_basis(mean(payout))
        return payout, own_premium(hyper, payout, mean) + charge * basis / (zones.share @ basis + 1e-12)

    premium = priced(line)[1] + 1e-12
    affordable = jnp.minimum(hyper.max_premium / premium, hyper.budget / (zones.share @ premium))
    payout, premium = priced(line * jnp.minimum(affordable, 1.0)[:, None, None])
    samples = samples_of(zones, periods, payout, premium, hyper.loss_unit)
    risk = hyper.objective.unsmoothed(samples) / hyper.risk_scale

    worst = jnp.max(jnp.where(zones.importance > 0, zones.amount * risk, -jnp.inf))
    penalty = hyper.l1 * (zones.importance @ gain) * jnp.abs(coefficients[1:]).sum()
    return (worst if config.minimax else zones.importance @ risk) + penalty
