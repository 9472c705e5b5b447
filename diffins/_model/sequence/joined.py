"""An index that is a weighted mean of networks and of the regional ridge."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from ..._common.arrays import Array, PerCell, PerUnit, Scalar, ratio
from ..._data.block import PanelBlock
from ..._data.panel import Panel
from ..._data.weather import WeatherBlock
from ..._runtime.arrays import ZoneArray
from ..._runtime.marks import Summed
from ..._runtime.programs import over_zones
from ..index import Index, Observation, PredictorModule
from ..index.index import BySite, Transform, over_cells
from ..index.preprocessing import site_mean
from .network import PerilNetwork
from .perils import SeasonPerils

_USUAL_DOUBT = 0.25  # a standard deviation, in the networks' share


class WithNetworks(Transform):
    """The ridge's inputs, and then each network's output. Joint training moves their weights, and not the networks."""

    for_ridge: Any  # a `Transform`
    perils: SeasonPerils
    networks: list[PerilNetwork]
    centre: BySite[np.ndarray]  # (sites, networks): the mean output

    reads_series: ClassVar[bool] = True

    @classmethod
    def of(cls, panel: Panel, for_ridge: Transform, perils: SeasonPerils, networks: list[PerilNetwork]) -> Self:
        uncentred = cls(for_ridge, perils, networks, np.zeros((len(panel.sites), len(networks))))
        sums = _last_sums(panel, uncentred.inputs(panel.weather), count=len(networks))
        return replace(uncentred, centre=site_mean(panel, sums))

    @property
    def size(self) -> int:
        return self.for_ridge.size + len(self.networks)

    def __call__(self, weather: WeatherBlock) -> Float[Array, "zones units periods inputs"]:
        cells = Observation(self.perils(weather), weather.number, None, {})
        outputs = jnp.stack([over_cells(network, cells) for network in self.networks], axis=-1)
        return jnp.concatenate([self.for_ridge(weather), outputs - self.centre[:, :, None]], axis=-1)


@over_zones
def _last_sums(
    block: PanelBlock, inputs: Float[Array, "zones units periods inputs"], *, count: int
) -> Float[Array, "zones units networks"]:
    return block.by_season(inputs[..., -count:]).sum(axis=2)


class Joined(PredictorModule):
    ridge: Any  # a `LinearModule` of the first inputs
    shares: Float[Array, " networks"]

    def __call__(self, observation: Observation) -> Scalar:
        for_ridge, outputs = observation.features[: -len(self.shares)], observation.features[-len(self.shares) :]
        return self.ridge(observation._replace(features=for_ridge)) + outputs @ jnp.maximum(self.shares, 0.0)


def joined(ridge: Index, transform: WithNetworks, shares: np.ndarray) -> Index:
    """The ridge has what the networks' `shares` leave of 1."""
    rest = 1 - shares.sum()
    context = ridge.context | {"own_weights": rest * ridge.context["own_weights"]}
    module = Joined(jax.tree.map(lambda weights: rest * weights, ridge.module), shares)
    return replace(ridge, transform=transform, module=module, context=context)


def networks_share(panel: Panel, of_ridge: ZoneArray, of_networks: ZoneArray, gain: PerUnit, usual: float) -> float:
    """From each one's predictions of periods that it was not fitted on, less their means.

    As with the ridge's penalties, the candidates are averaged, and one whose error is larger by one part in the
    number of periods counts 1/e as much. Before that, they count less the farther they are from the `usual` share.
    """
    candidates = np.linspace(0, 1, 11)
    errors = _errors(panel, of_ridge, of_networks, gain, candidates=candidates)
    log_odds = -panel.independent_periods * ratio(errors, errors.min()) - ((candidates - usual) / _USUAL_DOUBT) ** 2 / 2
    return float(softmax(log_odds) @ candidates)


@over_zones
def _errors(
    block: PanelBlock, of_ridge: PerCell, of_networks: PerCell, gain: PerUnit, *, candidates: Float[Array, " shares"]
) -> Summed:
    departure = block.loss - block.mean(block.loss)[:, None, None]

    def error(share: Scalar) -> Scalar:
        missed = share * of_networks + (1 - share) * of_ridge - departure
        return block.fitting_share @ block.mean(ratio(missed, gain[..., None]) ** 2)

    return Summed(jax.lax.map(error, candidates))
