"""What holds training in: the contracts' bounds, the premium limits' multipliers, and a minimax's weights."""

import jax.numpy as jnp
import optax
from jaxtyping import Float

from .._common.arrays import Array, PerZone, Scalar
from .state import Parameters, StaticConfig, ZoneMultipliers, Zones


class ContractBounds:
    """Keeps every contract where it still feels a gradient, so that a zone which lost its cover can win it back."""

    # Of a standardised slope or length. Below, the gradient in the log vanishes; above, float32 loses the ramp.
    least_log, most_log = -7.0, 6.0

    @classmethod
    def within(
        cls, contract: Float[Array, "*zones terms"], cap: Float[Array, "*zones"]
    ) -> Float[Array, "*zones terms"]:
        """The `cap` on the limit is in each zone's payout unit."""
        logs = jnp.clip(contract[..., 1:], cls.least_log, cls.most_log)
        limit = jnp.minimum(logs[..., -1:], jnp.log(cap)[..., None])
        return jnp.concatenate([contract[..., :1], logs[..., :-1], limit], axis=-1)

    @classmethod
    def projected(cls, config: StaticConfig, params: Parameters, zones: Zones, cap: Scalar) -> Parameters:
        if config.sheet:  # its terms start at 0, and have no trigger to lose
            return params
        common = params.shared.contract
        contract = cls.within(common + params.zones.contract, cap / zones.payout_unit)
        trigger = jnp.clip(contract[..., 0], None if config.flat_sums else zones.lowest, zones.highest)
        return params._replace(zones=params.zones._replace(contract=contract.at[..., 0].set(trigger) - common))


class AugmentedLagrangian:
    """The method of multipliers (Hestenes; Powell) for `value ≤ limit`."""

    # For each relative excess over the limit. It makes a limit bite within a few steps, before its multiplier is known.
    penalty = 3.0
    # Multipliers that followed their prices at once would overshoot, as the parameters lag behind.
    rate = 0.1

    @classmethod
    def price(
        cls, multiplier: Float[Array, "*limits"], value: Float[Array, "*limits"], limit: Scalar
    ) -> Float[Array, "*limits"]:
        return jnp.maximum(multiplier + cls.penalty * (value - limit) / jnp.clip(limit, 1e-4, 1.0), 0.0)

    @classmethod
    def term(
        cls, multiplier: Float[Array, "*limits"], value: Float[Array, "*limits"], limit: Scalar
    ) -> Float[Array, "*limits"]:
        """What the limit adds to the Lagrangian. Its derivative in `value` is `price`."""
        price = cls.price(multiplier, value, limit)
        return (price**2 - multiplier**2) * jnp.clip(limit, 1e-4, 1.0) / (2 * cls.penalty)

    @classmethod
    def updated(
        cls, multiplier: Float[Array, "*limits"], value: Float[Array, "*limits"], limit: Scalar
    ) -> Float[Array, "*limits"]:
        return optax.incremental_update(cls.price(multiplier, value, limit), multiplier, cls.rate)


class Minimax:
    """Exponential multipliers: a softmax of the risks with a memory, so the temperature need not reach zero."""

    # In loss spreads, times the root of the smoothing. Colder, and the worst zone changes at every step.
    temperature = 0.15
    # Without this memory, the worst zone's risk ends about 0.15% higher.
    memory_rate = 0.05
    # A zone's memory stays within this of the worst one's, so that it can return when its risk rises.
    # Any lower, and zones that were dropped come back in poor local minima, which rounding then chooses between.
    least_log_weight = -3.0
    # The mean keeps this weight, which decides between designs with the same worst zone.
    tie_break = 3e-4
    # Of the learning rate. Else the common contract chases whichever zone is worst, and drags the rest along.
    common_rate = 0.03

    @staticmethod
    def worst(zones: Zones, risk: PerZone) -> Scalar:
        return jnp.max(jnp.where(zones.importance > 0, zones.amount * risk, -jnp.inf))

    @classmethod
    def updated(
        cls, multipliers: ZoneMultipliers, zones: Zones, risk: PerZone, width: Scalar, elapsed: Scalar
    ) -> ZoneMultipliers:
        real = zones.importance > 0
        risk = jnp.where(real, zones.amount * risk, -jnp.inf)
        gap = jnp.maximum(risk - risk.max(), -1e3) / (cls.temperature * jnp.sqrt(width))
        memory = multipliers.log_weight + cls.memory_rate * gap
        memory = jnp.maximum(memory - memory.max(), cls.least_log_weight)
        weight = real * jnp.exp(memory + gap - jnp.max(memory + gap))
        # Training starts on the mean, and has moved to the maximum by two thirds of the way.
        of_mean = cls.tie_break ** jnp.minimum(1.5 * elapsed, 1.0) * zones.importance
        return multipliers._replace(objective_weight=zones.amount * weight / weight.sum() + of_mean, log_weight=memory)
