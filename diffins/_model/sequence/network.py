"""The network itself. Every weight is taken as positive, so its output never falls as a peril grows."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Scalar
from ..index import Observation, PredictorModule
from .perils import PERILS, STRETCHES


class PerilNetwork(PredictorModule):
    """One layer acts on each stretch alike. Overlapping windows pool its units over the season, and those are summed.

    There is no input for the year or the place. The perils set in at fixed levels, so climate still matters.
    """

    on_perils: Float[Array, "perils units"]
    bias: Float[Array, " units"]
    on_windows: Float[Array, "windows units"]

    # More of either did no better in other states and years.
    units: ClassVar[int] = 16
    windows: ClassVar[int] = 6
    # In training each peril is shifted by this much, alike through the season, so that no one of them is relied on.
    noise: ClassVar[float] = 0.25
    # Each batch has all its zones' years. Ten times as long a fit did no better.
    batch_zones: ClassVar[int] = 8
    steps: ClassVar[int] = 300

    @classmethod
    def untrained(cls, seed: int) -> Self:
        normal = np.random.default_rng(seed).normal
        on_perils = normal(0, 0.7 / np.sqrt(len(PERILS)), (len(PERILS), cls.units))
        return cls(on_perils, np.zeros(cls.units), normal(0, 0.02, (cls.windows, cls.units)))

    def __call__(self, observation: Observation) -> Scalar:
        anomalies = observation.features.reshape(STRETCHES, len(PERILS))
        if observation.key is not None:
            anomalies += self.noise * jax.random.normal(observation.key, (len(PERILS),))
        layer = anomalies @ jnp.abs(self.on_perils) + self.bias
        middles, times = np.linspace(0, 1, len(self.on_windows))[:, None], (np.arange(STRETCHES) + 0.5) / STRETCHES
        windows = np.exp(-0.5 * ((times - middles) * len(middles) / 0.8) ** 2)
        by_stretch = (windows / windows.sum(axis=1, keepdims=True)).T @ jnp.abs(self.on_windows)
        return jnp.sum(by_stretch * jax.nn.softplus(2 * layer)) / 2
