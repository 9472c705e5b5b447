"""What pretraining leaves: networks, the shape of a good contract, and what they were trained on. It holds no code."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from .._common.arrays import Array
from .._common.errors import count, listing
from .._data.device_panel import PanelBlock
from .._data.panel import Panel
from .._data.weather import WeatherBlock
from .._reading.neighbours import on_sphere
from .._runtime import over_zones
from .index.preprocessing import site_mean
from .network import PerilNetwork

# Zones within two degrees, or about 220 km, of those that it saw share their good and bad years.
_NEARBY = np.radians(2.0)
# A climate is far outside the checkpoint's once it is beyond the range seen by this share of that range.
_FAR = 0.25
_CLIMATE = {"mean tmax": "°C", "mean tmin": "°C", "rain": "mm a day"}
# The stretches are then this many times as long or as short as those that it was trained on.
_OTHER_LENGTH = 1.6


class Seen(NamedTuple):
    """One panel that a checkpoint was trained on."""

    years: list[int]
    squares: list[list[float]]  # the centres of the one-degree squares that hold its zones
    climate: list[list[float]]  # the least and the most of each of `_CLIMATE`
    days: int  # in its season

    @classmethod
    def of(cls, panel: Panel) -> "Seen":
        assert panel.coordinates is not None and panel.layout is not None
        years, climate = panel.times[panel.tally.has_outcomes > 0].astype(int), _climate(panel).round(1)
        squares = np.unique(np.floor(panel.coordinates) + 0.5, axis=0)
        extremes = climate.min(axis=0).tolist(), climate.max(axis=0).tolist()
        return cls(years.tolist(), squares.tolist(), list(extremes), panel.layout.calendar.usual_length)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    folder: str  # as it was named
    networks: list[PerilNetwork]
    ramp: tuple[float, float, float]  # a `Ramp`
    correlation: float  # within zones, in years that a network was not trained on
    mean_loss: float  # of a typical zone, for those that have no outcomes
    loss_spread: float
    seen: list[Seen]

    def overlap(self, panel: Panel, scored: np.ndarray) -> str | None:
        assert panel.coordinates is not None
        zones, years = np.zeros(len(panel.sites), bool), set[int]()
        for seen in self.seen:
            is_near = KDTree(on_sphere(np.array(seen.squares))).query(on_sphere(panel.coordinates))[0] < _NEARBY
            if (shared := set(seen.years) & set(panel.times[scored].astype(int).tolist())) and is_near.any():
                zones, years = zones | is_near, years | shared
        if not years:
            return None
        return (
            f"These figures are not held out. The checkpoint {self.folder} was trained on yields in or near "
            f"{count(int(zones.sum()), 'zone')} of this run, in {count(len(years), 'year')} that it is scored "
            f"on ({min(years)} to {max(years)}). Use predictor=sequence, or name only other years in evaluate.test."
        )

    def climate_warnings(self, panel: Panel) -> list[str]:
        assert panel.layout is not None
        least = np.min([each.climate[0] for each in self.seen], 0)
        most = np.max([each.climate[1] for each in self.seen], 0)
        climate, allowed, found = _climate(panel), _FAR * (most - least), []
        for number, (name, unit) in enumerate(_CLIMATE.items()):
            values = climate[:, number]
            if (is_far := (values < least[number] - allowed[number]) | (values > most[number] + allowed[number])).any():
                found.append(
                    f"the season's {name} is {values[is_far][0]:.1f} {unit} where it saw {least[number]:g} to "
                    f"{most[number]:g}, in {listing(np.array(panel.sites)[is_far], 3)}"
                )
        days = panel.layout.calendar.usual_length
        if all(max(days / each.days, each.days / days) > _OTHER_LENGTH for each in self.seen):
            found.append(f"the season has {days} days where it saw {self.seen[0].days}")
        return [
            f"This climate is far outside what the checkpoint {self.folder} was trained on: {'; '.join(found)}. Its "
            "index may mean little here. Check that data.season runs from sowing to harvest."
        ] * bool(found)


def _climate(panel: Panel) -> np.ndarray:
    """(sites, 3): the usual season's `_CLIMATE`."""
    layout, record = panel.layout, panel.record
    assert layout is not None
    return site_mean(record, _daily_sums(record, record.weather, rows=layout.weather_rows))


@over_zones
def _daily_sums(block: PanelBlock, weather: WeatherBlock, *, rows: tuple[int, ...]) -> Float[Array, "zones units 3"]:
    tmax, tmin, rain = map(weather.variable, rows)
    totals = jnp.stack([tmax * weather.days, tmin * weather.days, rain]).sum(axis=-1)
    return jnp.einsum("zut,vzut->zuv", block.weight, totals / weather.days.sum(axis=-1))
