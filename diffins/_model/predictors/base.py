"""What every predictor provides, and how one starts from an earlier run's index."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray
from scipy.spatial import KDTree

from ..._common.arrays import Array
from ..._common.errors import InputError, count, listing
from ..._common.options import Auto
from ..._data.device_panel import PanelBlock, unit_sums
from ..._data.panel import Panel
from ..._data.splits import Fold, inner_folds
from ..._data.weather import WeatherBlock
from ..._reading.neighbours import on_sphere
from ..._runtime import ByCell, ZoneArray, over_zones
from ..evidence import PriorSkill
from ..index import Index
from ..index.index import at_sites, site_arrays
from ..index.preprocessing import Preprocessing, site_mean, standardised


@dataclass(frozen=True, eq=False)
class EarlierRun:
    folder: Path | None
    index: Index
    sites: dict[str, int]  # each one's row in the index's tables
    periods: frozenset[str]  # whose outcomes it was trained on

    @classmethod
    def of(cls, folder: Path | None, index: Index, panel: Panel) -> Self:
        periods = np.array(panel.periods)[panel.tally.has_outcomes > 0]
        return cls(folder, index, {name: row for row, name in enumerate(panel.sites)}, frozenset(periods.tolist()))

    def new_sites(self, sites: list[str]) -> list[str]:
        return [name for name in sites if name not in self.sites]

    def index_for(self, panel: Panel) -> Index:
        """Give the index with its tables in the order of the panel's sites. A new site takes the row of the nearest."""
        rows = np.array([self.sites.get(name, -1) for name in panel.sites])
        if (is_new := rows < 0).any():
            if panel.coordinates is None or self.index.coordinates is None:
                raise InputError(
                    f"predictor.from_run lacks the zones {listing(self.new_sites(panel.sites))}. Give both runs "
                    "data.coordinates, so that each can start as its nearest, or leave these zones out."
                )
            rows[is_new] = KDTree(on_sphere(self.index.coordinates)).query(on_sphere(panel.coordinates[is_new]))[1]
        if (rows != np.arange(len(rows))).any() and self._reads_zone_numbers(panel):
            raise InputError(
                "The predictor of predictor.from_run reads Observation.zone, and this run's zones have other numbers. "
                "Give it the same zones."
            )
        if "neighbours" in self.index.context and (panel.measured is not None or list(self.sites) != panel.sites):
            raise InputError(
                "The index of predictor.from_run reads other places, which this run numbers otherwise. Give it the "
                "same zones, or under predictor=area train afresh."
            )
        tables, rest = site_arrays(self.index)
        index = eqx.combine(jax.tree.map(lambda table: table[rows], tables), rest)
        return index if panel.coordinates is None else replace(index, coordinates=panel.coordinates)

    def _reads_zone_numbers(self, panel: Panel) -> bool:
        index, seen = self.index, self.index.blank_observation(panel.weather)
        outputs = jax.vmap(lambda zone: index.module(seen._replace(zone=zone)))(np.arange(len(self.sites)))
        return bool(np.ptp(outputs) > 1e-5)

    def caveat(self, panel: Panel, scored: np.ndarray) -> str | None:
        """Whatever the zones, since those of one period share their weather."""
        seen = [name for name in np.array(panel.periods)[scored].tolist() if name in self.periods]
        if not seen:
            return None
        return (
            f"These figures are not held out: the run that this one starts from was trained on "
            f"{count(len(seen), 'period')} of those scored, such as {listing(seen)}. Name only periods that it did not "
            "see in evaluate.test."
        )


LeastSquares = Callable[[list[tuple[Panel, Index]]], list[Index]]  # the learner's fit of several networks


@dataclass(frozen=True)
class FirstFit:
    """The index fitted on all the panel's periods, and those fitted without each inner fold."""

    index: Index
    inner: list[tuple[Fold, Index]]
    chosen: dict[str, Any] = field(default_factory=dict)
    prior: PriorSkill = field(default_factory=PriorSkill)

    @classmethod
    def of(cls, indexes: Sequence[Index], folds: list[Fold], chosen: dict[str, Any]) -> "FirstFit":
        """Make the fit from one index for each fold, followed by that of all periods."""
        return cls(indexes[-1], list(zip(folds, indexes[:-1], strict=True)), chosen)

    @property
    def indexes(self) -> list[Index]:
        return [*(index for _, index in self.inner), self.index]

    def unseen_and_fitted(self, panel: Panel) -> tuple[ZoneArray, ZoneArray]:
        """Each period's predicted loss under the index that was fitted without it, and under that of all periods."""
        (tables, rest), tests = site_arrays(self.inner[0][1]), [fold.test for fold, _ in self.inner]
        modules, contexts = zip(*((index.module, index.context) for index in self.indexes), strict=True)
        by_unit = at_sites((tables, contexts), panel.site)
        return _unseen(panel, panel.weather, *by_unit, rest=rest, modules=modules, tests=tests)


@over_zones
def _unseen(
    block: PanelBlock,
    weather: WeatherBlock,
    tables: Index,
    contexts: tuple,
    *,
    rest: Index,
    modules: tuple,
    tests: list[Bool[Array, " periods"]],
) -> ByCell:
    """The indexes differ only in their modules and contexts, and in levels that are taken off here."""
    index = eqx.combine(tables, rest)
    inputs = index.transform(weather)
    predictions = [
        replace(index, module=module, context=context).of_inputs(inputs, weather)
        for module, context in zip(modules, contexts, strict=True)
    ]
    *inner, fitted = (each - block.mean(each)[:, None, None] for each in predictions)
    return ByCell((sum(test * each for test, each in zip(tests, inner, strict=True)), fitted))


class AbstractPredictor(Preprocessing):
    """A subclass needs a `name`, and a `start` that gives its index before any gradient step."""

    ridge: float | Auto = "auto"
    anchor: float | Auto = "auto"
    l1: float | Auto = 0.0
    bags: int = 1
    covers: int = 6
    from_run: Any = None  # an `EarlierRun`

    name: ClassVar[str]
    needs_outcomes: ClassVar[bool] = True
    # Whether `start` is already the least-squares fit. If not, the learner fits it first.
    closed_form: ClassVar[bool] = False
    trainable: ClassVar[bool] = True
    reads_measurements: ClassVar[bool] = False  # of yields or losses at other places. It then needs no features
    draws_weights: ClassVar[bool] = False  # whether `start` reads its seed
    trains_networks: ClassVar[bool] = False  # in `start_with`
    # Whether dated weather reaches it through the learned covers alone, and not through monthly summaries too.
    covers_alone: ClassVar[bool] = False
    # Whether its parameters are the `weights` of a linear index, which an L1 penalty can thin out.
    sparse: ClassVar[bool] = False
    # Joint training's pull toward the least-squares weights. The more weights there are to overfit with, the stronger.
    weight_decay: ClassVar[float] = 0.5
    # Enough to choose a penalty by, while each fit keeps three quarters of the periods.
    inner_fold_count: ClassVar[int] = 4
    # How far apart the members of a bag start, as a share of the weights' typical size.
    jitter: ClassVar[float] = 0.3

    def __check_init__(self) -> None:
        if self.l1 != 0 and not self.sparse:
            raise InputError(f"predictor.l1 needs predictor=linear, not {self.name}. Set that, or leave it out.")

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        raise NotImplementedError

    def start_with(self, least_squares: LeastSquares, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        """Give `start`, for a start that has networks to train."""
        return self.start(panel, folds, seed)

    def fit(self, panel: Panel, seed: int, least_squares: LeastSquares | None = None) -> FirstFit:
        folds = inner_folds(panel, self.inner_fold_count)
        if self.from_run is not None:  # on the scale of this panel's losses
            index = replace(self.from_run.index_for(panel), covers=None, gain=standardised(panel, self).gain)
            fit = FirstFit(index, [(fold, index) for fold in folds])
        elif least_squares:
            fit = self.start_with(least_squares, panel, folds, seed)
        else:
            fit = self.start(panel, folds, seed)
        return replace(fit, index=self.at_mean_loss(panel, fit.index))

    def membership(self, panel: Panel) -> np.ndarray:
        """Give each site's membership of the regions that `start` would use, which only the host can work out."""
        return np.zeros((len(panel.sites), 0))

    def needs_the_host(self) -> list[str]:
        """Name the settings under which `start` cannot be traced."""
        causes = {
            f"predictor={self.name}": self.trains_networks or self.prior_ramp,
            "predictor.l1=auto": self.l1 == "auto",
        }
        return [name for name, is_set in (causes | {"predictor.from_run": self.from_run}).items() if is_set]

    def has_longer_normal(self, panel: Panel) -> bool:
        """Whether the normals are of other periods than have outcomes, so that anomalies do not average 0 in those."""
        has_other_periods = panel.has_weather is not None or self.from_run is not None
        return self.trainable and self.scaling == "anomaly" and has_other_periods

    def at_mean_loss(self, panel: Panel, index: Index) -> Index:
        """Give the index with the level at which the predictions average the losses, in the periods that have both."""
        if not self.has_longer_normal(panel):
            return index
        loss, predicted = (unit_sums(panel, x) for x in (panel.loss, index.predict(panel.weather)))
        return replace(index, level=index.level + site_mean(panel, loss - predicted))

    def another_start(self, panel: Panel, first: Index, seed: int) -> Index:
        """A start for a further member of a bag."""
        random = np.random.default_rng(seed)

        def moved(leaf: Any) -> Any:
            if not eqx.is_inexact_array(leaf) or not leaf.size:
                return leaf
            return leaf + self.jitter * np.sqrt(np.mean(np.square(leaf))) * random.normal(size=leaf.shape)

        return replace(first, module=jax.tree.map(moved, first.module))

    def redrawn(self, index: Index, key: PRNGKeyArray) -> Index:
        """Give the index of `start` with any random weights drawn again. Unlike a seed, the key may be traced."""
        return index

    def check(self, panel: Panel) -> None:
        """Refuse features that this predictor cannot use."""

    def warnings(self, panel: Panel) -> list[str]:
        return []

    @property
    def prior_ramp(self) -> tuple[float, float, float] | None:
        """A `Ramp` that the contracts leave only as far as the panel earns it."""
        return None

    def caveat(self, panel: Panel, scored: np.ndarray) -> str | None:
        """Why the figures of the `scored` periods may not be held out."""
        return None

    def rebuilt(self, index: Index, sites: int, seed: int) -> Any:
        """The module into which stored weights are put, where the files alone do not describe it."""
        return None
