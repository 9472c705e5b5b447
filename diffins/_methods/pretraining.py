"""One bag of networks for several panels at once, and the shape of the contracts that suit it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from .._common.arrays import Array, PerCell, PerZone, ratio
from .._common.errors import InputError
from .._common.tracker import Tracker
from .._data.device_panel import PanelBlock
from .._data.panel import Panel, plain_fields, training_panel
from .._data.splits import inner_folds
from .._data.weather import WeatherBlock
from .._model import Design, FirstFit, Index, Problem
from .._model.checkpoint import Checkpoint, Seen
from .._model.contracts import is_paid
from .._model.evidence import evidence
from .._model.index import Bag
from .._model.index.index import Transform
from .._model.index.preprocessing import Preprocessing, standardised
from .._model.network import SeasonPerils
from .._model.predictors.sequence import bag_of_networks
from .._model.projection import Ramp
from .._runtime import over_zones
from .._settings import Compute
from .learned import fit_networks, for_network
from .training import fit_contracts, fit_predictor


class Source(NamedTuple):
    """A panel as the network reads it. Panels of any season and step then have one shape."""

    zones: list[str]
    years: np.ndarray
    perils: Float[Array, "zones 1 years inputs"]
    loss: PerCell
    observed: PerCell
    seen: Seen

    @classmethod
    def of(cls, name: str, panel: Panel) -> "Source":
        if panel.units or panel.sites != panel.zones:
            raise InputError("Pretraining takes one row for each zone and year. Leave out data.unit and data.clusters.")
        perils, kept = SeasonPerils.of(panel), panel.tally.has_outcomes > 0
        inputs, loss, observed = (
            x.host[:, :, kept] for x in (perils.inputs(panel.weather), panel.loss, panel.observed)
        )
        zones = [f"{name} {zone}" for zone in panel.zones]
        return cls(zones, panel.times[kept].astype(int), inputs, loss, observed, Seen.of(panel))


def stacked(sources: Sequence[Source], compute: Compute) -> Panel:
    """All their zones, over all their years. Every zone counts alike, and a year is held out of all panels at once."""
    years = np.unique(np.concatenate([source.years for source in sources]))
    zones = [zone for source in sources for zone in source.zones]

    def in_all_years(name: str) -> np.ndarray:
        first, start = getattr(sources[0], name), 0
        cells = np.zeros((len(zones), 1, len(years), *first.shape[3:]), first.dtype)
        for source in sources:
            cells[start : start + len(source.zones), :, np.searchsorted(years, source.years)] = getattr(source, name)
            start += len(source.zones)
        return cells

    return training_panel(plain_fields(zones, years, *map(in_all_years, ("perils", "loss", "observed"))), compute)


class ReadyPerils(Transform):
    """The features of a `stacked` panel are already the network's inputs."""

    inputs_per_cell: int

    recentred: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.inputs_per_cell

    def __call__(self, weather: WeatherBlock) -> Float[Array, "zones units periods inputs"]:
        return weather.features


def index_without_a_network(panel: Panel) -> Index:
    return replace(standardised(panel, Preprocessing()), transform=ReadyPerils(len(panel.feature_names)))


def pretrained(panel: Panel, seen: list[Seen], problem: Problem, joint: bool, tracker: Tracker) -> Checkpoint:
    """Least squares, and then with `joint` the insurance objective. `panel` is `stacked`."""
    folds = inner_folds(panel, problem.predictor.inner_fold_count)
    if not folds:
        raise InputError("Pretraining needs at least two years of outcomes. Give it more.")
    index = index_without_a_network(panel)
    networks = bag_of_networks(partial(fit_networks, problem, tracker), panel, index, folds, problem.seed)
    for number, fold in enumerate(folds if joint else ()):
        start, own = replace(index, module=networks[number]), tracker.within(f"network {number + 1}, with contracts")
        networks[number] = fit_predictor(panel.only(fold.train), for_network(problem, number), start, own).module

    members = [replace(index, module=module) for module in (*networks, Bag(list(networks)))]
    found = evidence(panel, FirstFit.of(members, folds, {}).unseen_and_fitted(panel)[0])
    design = fit_contracts(panel, problem, members[-1], tracker.within("contracts"), joint=False)
    correlation, mean, spread = map(panel.average, (found.correlation, panel.losses.mean, panel.losses.deviation))
    return Checkpoint("", networks, _ramp_of(panel, design), correlation, mean, spread, seen)


def _ramp_of(panel: Panel, design: Design) -> Ramp:
    """The covered zones' mean percentiles, which carry over to an index on any scale."""
    contracts, has_cover = design.contracts, design.contracts.slope > 0
    if not has_cover.any():
        raise InputError("No contract helps on these panels, so there is no shape to learn. Check their seasons.")
    shares = _paid_and_in_full(panel, design.apply(panel.weather)[1], contracts.cap)
    paid, in_full = (float(each[has_cover].mean()) for each in shares)
    # The premium cap holds most zones' limits down, and another run's cap may not.
    limit = np.quantile(ratio(contracts.cap, panel.losses.deviation)[has_cover], 0.75)
    return Ramp(1 - paid, 1 - in_full, float(limit))


@over_zones
def _paid_and_in_full(block: PanelBlock, payouts: PerCell, cap: PerZone) -> tuple[PerZone, PerZone]:
    return block.mean(is_paid(block.masked(payouts))), block.mean(payouts >= 0.999 * cap[:, None, None])
