"""The exact objective in JAX, for a search that scores thousands of candidates. Tests hold it to the scorer."""

import jax
import jax.numpy as jnp

from .._common.smoothing import bisect
from ..losses import smooth_cvar, smooth_evar
from .learner.block import reducers
from .learner.risk import RISKS, Samples
from .learner.state import Array, Inputs, StaticConfig

_HALVINGS = 16  # close enough for the next sample down to be the quantile, or within float32 of it
_HAIRLINE = 1e-5  # a smoothing below what float32 tells apart in a risk


def exact_objective(config: StaticConfig, inputs: Inputs, coefficients: Array) -> Array:
    """In standardised units, with the L1 penalty. A zone over a premium limit is first scaled down to it."""
    zones, periods, hyper = jax.tree.map(lambda blocks: blocks[0], inputs.zones), inputs.periods, inputs.hyper
    mean, portfolio, counted = reducers(zones, periods)
    weight = (counted * zones.unit_weight[..., None] * periods.weight).reshape(len(zones.loss), -1)
    weight = jnp.where(zones.importance[:, None] > 0, weight, 1.0)
    gain = mean(
        jnp.broadcast_to(jnp.where(zones.target_gain > 0, 1 / zones.target_gain, 0.0)[..., None], zones.loss.shape)
    )
    line = gain[:, None, None] * (coefficients[0] + zones.inputs @ coefficients[1:])

    def priced(line: Array) -> tuple[Array, Array]:
        payout = jnp.clip(line, 0.0, hyper.cap)
        totals, chance = portfolio(payout) * periods.presence, periods.portfolio_weight
        capital = smooth_cvar(totals, hyper.capital_tail, chance, smoothing=_HAIRLINE) - chance @ totals
        return payout, hyper.markup * mean(payout) + hyper.cost_of_capital * capital

    premium = priced(line)[1] + 1e-12
    payout, premium = priced(
        line
        * jnp.minimum(jnp.minimum(hyper.max_premium / premium, hyper.budget / (zones.share @ premium)), 1.0)[
            :, None, None
        ]
    )
    retained = zones.loss - payout
    flat = retained.reshape(weight.shape)
    if config.objective == "evar":
        risk = premium + smooth_evar(flat, hyper.tail, weight, smoothing=_HAIRLINE)
    elif config.objective in ("var", "cvar"):
        level = bisect(
            lambda t: jnp.where(flat > t[:, None], weight, 0.0).sum(axis=1) > hyper.tail * (1 + 1e-5),
            flat.min(axis=1) - _HAIRLINE,
            flat.max(axis=1),
            _HALVINGS,
        )
        level = jnp.where((flat <= level[:, None]) & (weight > 0), flat, -jnp.inf).max(axis=1)
        risk = (
            premium
            + level
            + (config.objective == "cvar") * mean(jnp.maximum(retained - level[:, None, None], 0.0)) / hyper.tail
        )
    else:
        risk = RISKS[config.objective](Samples(retained, premium, mean, counted), None, zones, hyper, _HAIRLINE)
    worst = jnp.max(jnp.where(zones.importance > 0, zones.amount * risk, -jnp.inf))
    penalty = hyper.l1 * (zones.importance @ gain) * jnp.abs(coefficients[1:]).sum()
    return (worst if config.minimax else zones.importance @ risk) + penalty
