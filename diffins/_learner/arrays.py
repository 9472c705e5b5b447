"""A panel as plain arrays, with its smoothed objective as one pure function: what a user's own loop works on."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from .._common.arrays import Array, PerCell, PerSample, PerZone, Scalar, ratio
from .._common.errors import InputError
from .._data.panel import Panel
from .._model.contracts import Scales
from .._model.index import Index, Observation
from .._model.index.index import over_cells
from .._model.predictors.custom import Custom, index_for_any_module
from .._model.predictors.linear import LinearPredictor
from .._model.problem import Problem
from .._model.projection import Projected, projected
from .._runtime.arrays import ZoneArray, fetch
from .lagrangian import Priced, Step, capital_charge, net_losses, observations, pooling_term, priced
from .moves import ContractBounds
from .start import set_up
from .state import Hyperparameters, Periods, StaticConfig, Zones

# A contract that is too dear is scaled down, and so has no gradient in its size. This pulls it back to the limit.
_EXCESS_PENALTY = 0.1


class ContractTerms(NamedTuple):
    """Each row is a trigger, log slopes, log lengths of all pieces but the last, and a log limit, all of order 1."""

    common: Float[Array, " terms"]
    departures: Float[Array, "zones terms"]  # each zone's, from the common contract


class Arrays(eqx.Module):
    """A PyTree. A zone's samples are its periods, or under `data.unit` those of each of its units in turn."""

    zones: tuple[str, ...] = eqx.field(static=True)
    periods: tuple[str, ...] = eqx.field(static=True)
    exposure: PerZone
    contracts: ContractTerms  # to start from
    _zones: Zones
    _periods: Periods
    _hyper: Hyperparameters
    _config: StaticConfig = eqx.field(static=True)
    _is_pooled: bool = eqx.field(static=True)

    @property
    def weights(self) -> PerSample:
        """Each sample's probability within its zone. It is 0 where there is no outcome."""
        return _by_sample(self._zones.outcomes(self._periods).weight)

    @property
    def observed(self) -> Bool[Array, "zones samples"]:
        return self.weights > 0

    @property
    def losses(self) -> PerSample:
        return _by_sample(self._zones.loss * self._hyper.loss_unit)

    @property
    def targets(self) -> PerSample:
        """The output that would predict each loss exactly."""
        return _by_sample(self._zones.target) * self.observed

    @property
    def features(self) -> Float[Array, "zones samples features"]:
        return _by_sample(self._zones.inputs)

    @property
    def series(self) -> Float[Array, "zones samples variables steps"] | None:
        return None if self._sites.series is None else _by_sample(self._sites.series)

    @property
    def _sites(self) -> Observation:
        assert self._zones.sites is not None
        return self._zones.sites

    def index(self, predictor: Any, key: PRNGKeyArray | None = None) -> PerSample:
        """The predictor's output for every sample. Give a `key` in training, as for dropout."""
        return _by_sample(over_cells(Custom(predictor), observations(self._zones, self._periods, key)))

    def objective(self, index: PerSample, contracts: ContractTerms, smoothing: Scalar | float = 0.05) -> Scalar:
        """The farmers' smoothed risk after premiums, capital included, plus the pull toward the common contract.

        Payouts are first scaled down into the premium limits, as they will be when they are written. `smoothing` is
        in each zone's loss spreads.
        """
        zones, hyper = self._zones, self._hyper
        step = Step(self._periods, hyper, None, jnp.asarray(smoothing))  # type: ignore[arg-type]
        standardised = self._standardised(zones.index_of(index.reshape(zones.loss.shape)))
        terms = ContractBounds.within(contracts.common + contracts.departures, hyper.cap / zones.payout_unit)

        _, asked = self._priced(terms, standardised, step, 1.0)
        factor = hyper.max_premium / jnp.maximum(asked, hyper.max_premium + 1e-12)
        factor *= hyper.budget / jnp.maximum(zones.share @ (factor * asked), hyper.budget + 1e-12)
        paid, premium = self._priced(terms, standardised, step, jnp.maximum(factor, 1e-9))

        risk = hyper.objective.smoothed(net_losses(zones, step, paid.credited, premium), step.width)
        total = zones.importance @ risk
        if self._config.minimax:
            total = step.width * jax.nn.logsumexp(zones.amount * risk / step.width, where=zones.importance > 0)
        excess = _EXCESS_PENALTY * zones.importance @ (asked - premium)
        pooling = pooling_term(contracts.departures, zones.importance, zones, hyper)
        return hyper.loss_unit * (total + hyper.risk_scale * (pooling + excess))

    def _standardised(self, index: PerCell) -> PerCell:
        """As in `Scales`, so that the contracts' terms mean the same whatever the predictor's level and scale."""
        record, known = self._zones.record(self._periods), self._zones.importance > 0
        departure = index - record.mean(index)[:, None, None]
        variance = record.mean(departure**2)
        if self._is_pooled:
            variance = jnp.full_like(variance, jnp.mean(variance, where=known))
        return departure / jnp.sqrt(variance + 1e-12)[:, None, None]

    def _priced(
        self, terms: Float[Array, "zones terms"], index: PerCell, step: Step, factor: PerZone | float
    ) -> tuple[Priced, PerZone]:
        zones = self._zones._replace(payout_unit=factor * self._zones.payout_unit)
        step = step._replace(hyper=step.hyper._replace(cap=factor * step.hyper.cap))
        result = priced(self._config, terms, index, zones, step)
        return result, result.own_premium + capital_charge(result.totals, self._config, step) * result.basis

    @classmethod
    def of(cls, panel: Panel, problem: Problem) -> tuple[Self, Index]:
        """With the index that a trained module then goes into. A period that is held out has no column at all.

        The simulated seasons that capital rests on must be fixed, so they are those of a linear index.
        """
        linear = LinearPredictor(scaling=problem.predictor.scaling, components=problem.predictor.components)
        index, first = index_for_any_module(panel, linear), linear.fit(panel, 0).index
        index = replace(index, module=first.module, level=first.level)
        setup = set_up(panel, problem.replace(predictor=linear, optimizer={}), index, joint=True)

        zones, periods, params = fetch((*setup.inputs[:2], setup.state.params), widened=False)
        zones, periods = _only(zones, periods, panel.weather.visible)
        contracts = ContractTerms(params.shared.contract, params.zones.contract)
        names = tuple(panel.zones), tuple(np.array(panel.periods)[panel.weather.visible].tolist())
        arrays = jax.tree.map(jnp.asarray, (panel.exposure, contracts, zones, periods, setup.inputs.hyper))
        config = replace(setup.config, structure=None)
        return cls(*names, *arrays, _config=config, _is_pooled=problem.contract.pooling != 0), index  # type: ignore[misc]


def _by_sample(cells: Float[Array, "zones units periods ..."]) -> Float[Array, "zones samples ..."]:
    return cells.reshape(len(cells), -1, *cells.shape[3:])


def _only(zones: Zones, periods: Periods, kept: np.ndarray) -> tuple[Zones, Periods]:
    assert zones.sites is not None
    cells = {name: getattr(zones, name) for name in ("loss", "inputs", "observed", "recorded")}
    cells, series = jax.tree.map(lambda values: values[:, :, kept], (cells, zones.sites.series))
    by_period = jax.tree.map(lambda values: values[kept], periods._replace(season_chance=None))
    zones = zones._replace(**cells, sites=zones.sites._replace(series=series))
    return zones, by_period._replace(season_chance=periods.season_chance)


def written_contracts(panel: Panel, problem: Problem, contracts: ContractTerms, predicted: ZoneArray) -> Projected:
    """The exact terms that `Arrays.objective` stood for, within the limits."""
    terms = np.asarray(contracts.common + contracts.departures)
    if terms.shape != (len(panel.zones), 2 * problem.contract.pieces + 1) or not np.isfinite(terms).all():
        raise InputError("The method's contracts are not finite, or not shaped like `arrays.contracts`. Train those.")
    scales = Scales.of(
        panel, panel.record.summary(predicted), problem.contract.pooling != 0, problem.pricing.max_premium or np.inf
    )
    terms = np.asarray(ContractBounds.within(terms, ratio(problem.contract.cap, scales.loss_unit * scales.payout_unit)))
    is_limited = problem.contract.limit == "learned"
    written = scales.contracts(terms, 0 * scales.spread, problem.contract.cap, is_limited)
    return projected(panel, problem, written, predicted, lowers_caps=is_limited).fetched(panel, problem, predicted)
