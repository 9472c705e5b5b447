"""A table and its settings as one PyTree: what `fit` and a user's own loop work on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from .._common.arrays import Array, PerCell, PerPeriod, PerSample, PerZone, Scalar
from .._common.errors import InputError, listing
from .._data.panel import Panel
from .._data.raw_panel import AnyPanel, Names, RawPanel
from .._data.splits import Fold, inner_folds
from .._model import AbstractPredictor, Index, Observation, Problem
from .._model.index.index import over_cells
from .._model.predictors.custom import Custom, for_any_module, measured_in
from .._model.predictors.linear import LinearPredictor
from .._runtime import as_one_program, fetch
from ..losses import smooth_cvar
from .forms import Ramps
from .lagrangian import (
    Priced,
    Step,
    capital_charge,
    capital_smoothing,
    net_losses,
    pooling_term,
    priced,
    priced_payouts,
)
from .solver import Solver
from .start import Setup, start
from .state import Hyperparameters, Periods, StaticConfig, Zones

# A contract that is too dear is scaled down, and so has no gradient in its size. This pulls it back to the limit.
_EXCESS_PENALTY = 0.1


class ContractTerms(NamedTuple):
    """Each row is a trigger, log slopes, log lengths of all pieces but the last, and a log limit, all of order 1."""

    common: Float[Array, " terms"]
    departures: Float[Array, "zones terms"]  # each zone's, from the common contract


class PayoutScore(NamedTuple):
    """What `Arrays.score` gives, as rates."""

    premiums: PerZone
    risks: PerZone  # of the losses net of payouts and premiums
    capital: Scalar


class Arrays(eqx.Module):
    """Hold a table's raw numbers, its settings, and a weight for each period. `diffins.arrays` makes one.

    A zone's samples are its periods, or under `data.unit` those of each of its units in turn.

    Attributes:
        zones, periods: Their names.
        period_weights: Each period's, which is 0 where it is left out.
        exposure: Each zone's insured amount.
        losses, observed: By (zone, sample), the loss and whether there is one.
        features, series: As in an `Observation`, with (zones, samples) first.
        contracts: To start from: a `common` one, and each zone's `departures` from it. They are stated against the
            index's own mean and spread, and so do not depend on its scale.
    """

    period_weights: PerPeriod
    _basis: PerPeriod  # the weights behind the trend and the normals, which for a test part are those of training
    _raw: RawPanel
    _solver: Solver
    _names: tuple[Names, Names]
    # These follow from the raw numbers and the periods' weights.
    exposure: PerZone
    contracts: ContractTerms
    _zones: Zones
    _periods: Periods
    _hyper: Hyperparameters
    _needs_the_host: tuple[str, ...] = eqx.field(static=True)  # settings that `fit` cannot honour
    _rests_on_all_periods: tuple[str, ...] = eqx.field(static=True)  # settings under which none can be left out
    _features_of: AbstractPredictor = eqx.field(static=True)

    @property
    def zones(self) -> tuple[str, ...]:
        return self._names[0].read()

    @property
    def periods(self) -> tuple[str, ...]:
        return self._names[1].read()

    @property
    def _config(self) -> StaticConfig:
        return self._solver.for_joint_training().config

    def replace(self, *, weights: ArrayLike | None = None, **numbers: ArrayLike) -> "Arrays":
        """Give the same table with other weights on its periods, or other real-valued settings. All may be traced.

        Args:
            weights: One for each period. Trends and normals follow them.
            **numbers: Each setting goes by its last name, such as `max_premium` or `tail`. No range is checked.
                `pooling`, `l1` and `uncertainty_loading` cannot be switched on where the settings have them at 0.

        Example:
            >>> arrays = diffins.arrays(synthetic={"zones": 12, "periods": 30})
            >>> float(diffins.fit(arrays.replace(max_premium=0.02)).premiums.max()) <= 0.02
            True
        """
        solver = self._solver.with_numbers(numbers)
        if weights is None:
            return _standardised(replace(self, _solver=solver))
        return self._weighted(weights, weights, solver)

    def split(self, test: Sequence[str | int] | Bool[Array, " periods"]) -> tuple["Arrays", "Arrays"]:
        """Give the training part and the test part. Both have the shape of the whole.

        The test part has the trend and the normals of the training part.

        Args:
            test: The names of the test periods, or a flag for each period.

        Example:
            >>> arrays = diffins.arrays(synthetic={"zones": 12, "periods": 30})
            >>> [int(part.observed.sum()) for part in arrays.split(arrays.periods[-10:])]
            [240, 120]
        """
        flags: Any = test if isinstance(test, jax.Array) else np.atleast_1d(test)
        if flags.dtype != bool:
            if unknown := sorted(set(map(str, flags)) - set(self.periods)):
                raise InputError(f"There is no period {listing(unknown)}. Choose from {listing(self.periods)}.")
            flags = np.isin(self.periods, list(map(str, flags)))
        group = self._raw.group  # periods that share their weather are held out together
        flags = jax.ops.segment_max(self._by_period(flags), group, len(group))[group]
        train, held_out = self.period_weights * (1 - flags), self.period_weights * flags
        return self._weighted(train, train, self._solver), self._weighted(held_out, train, self._solver)

    def _by_period(self, values: ArrayLike) -> PerPeriod:
        array = jnp.asarray(values, jnp.float32)
        if array.shape != self.period_weights.shape:
            raise InputError(f"Give one value for each of the {len(self._basis)} periods, not shape {array.shape}.")
        return array

    def _weighted(self, weights: ArrayLike, basis: ArrayLike, solver: Solver) -> "Arrays":
        if self._rests_on_all_periods:
            key = self._rests_on_all_periods[0]
            raise InputError(f"Under {key} these arrays rest on all their periods. Hold periods out with train.")
        weights = self._by_period(weights)
        if not isinstance(weights, jax.core.Tracer) and not (np.min(weights) >= 0 and 0 < np.sum(weights) < np.inf):
            raise InputError("The periods' weights must be finite and not negative, and each part needs some above 0.")
        return _standardised(replace(self, period_weights=weights, _basis=self._by_period(basis), _solver=solver))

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
        """Give a predictor's output for every sample.

        Args:
            predictor: A module, or a function of the features.
            key: Give one in training, as for dropout.

        Example:
            >>> arrays = diffins.arrays(synthetic={"zones": 12, "periods": 30})
            >>> arrays.index(lambda features: features[0]).shape
            (12, 30)
        """
        return _by_sample(over_cells(Custom(predictor), self._zones.observations(self._periods, key)))

    def objective(self, index: PerSample, contracts: ContractTerms, smoothing: Scalar | float = 0.05) -> Scalar:
        """Give the farmers' smoothed risk after premiums, plus the pull toward the common contract.

        Payouts are first scaled down into the premium limits, as they will be when they are written.

        Args:
            index: From `index`.
            contracts: Shaped like `contracts`.
            smoothing: How widely corners are rounded, in each zone's loss spreads.

        Example:
            >>> arrays = diffins.arrays(synthetic={"zones": 12, "periods": 30})
            >>> perfect, upside_down = (arrays.objective(sign * arrays.losses, arrays.contracts) for sign in (1, -1))
            >>> bool(perfect < upside_down)
            True
        """
        zones, hyper = self._zones, self._hyper
        step = Step(self._periods, hyper, None, jnp.asarray(smoothing))  # type: ignore[arg-type]
        paid, premium, asked = self._within_limits(index, contracts, step)
        risk = hyper.objective.smoothed(net_losses(zones, step, paid.credited, premium), step.width)
        total = zones.importance @ risk
        if self._config.minimax:
            total = step.width * jax.nn.logsumexp(zones.amount * risk / step.width, where=zones.importance > 0)
        excess = _EXCESS_PENALTY * zones.importance @ (asked - premium)
        pooling = pooling_term(contracts.departures, zones.importance, zones, hyper)
        return hyper.loss_unit * (total + hyper.risk_scale * (pooling + excess))

    def payouts(self, index: PerSample, contracts: ContractTerms, smoothing: Scalar | float = 0.05) -> PerSample:
        """Give each sample's smoothed payout, scaled into the premium limits as in `objective`.

        Args:
            index: From `index`.
            contracts: Shaped like `contracts`.
            smoothing: How widely corners are rounded, in each zone's loss spreads.

        Example:
            >>> arrays = diffins.arrays(synthetic={"zones": 12, "periods": 30})
            >>> arrays.payouts(arrays.losses, arrays.contracts).shape
            (12, 30)
        """
        step = Step(self._periods, self._hyper, None, jnp.asarray(smoothing))  # type: ignore[arg-type]
        return _by_sample(self._within_limits(index, contracts, step)[0].credited) * self._hyper.loss_unit

    def score(self, payouts: PerSample, smoothing: Scalar | float = 0.05) -> PayoutScore:
        """Price any payouts, and give each zone's smoothed risk with them. No limit is enforced.

        Payouts of unknown shape cannot be simulated, so capital rests on the periods that have weight.

        Args:
            payouts: A rate for each sample.
            smoothing: How widely corners are rounded, in each zone's loss spreads.

        Returns:
            Each zone's `premiums` and `risks`, and the `capital`.

        Example:
            >>> arrays = diffins.arrays(synthetic={"zones": 12, "periods": 30})
            >>> round(float(arrays.score(jnp.full_like(arrays.losses, 0.1)).premiums.mean()), 4)
            0.1
        """
        zones, hyper = self._zones._replace(seasons=None), self._hyper
        step = Step(self._periods._replace(season_chance=None), hyper, None, jnp.asarray(smoothing))  # type: ignore[arg-type]
        paid = payouts.reshape(zones.loss.shape) / hyper.loss_unit
        own = priced_payouts(self._config, paid, paid, zones, step)
        premium = own.own_premium + capital_charge(own.totals, self._config, step) * own.basis
        risk = hyper.objective.smoothed(net_losses(zones, step, paid, premium), step.width)
        rates, chance = own.totals.portfolio(step.periods)
        width = jax.lax.stop_gradient(capital_smoothing(rates, chance, step.width))
        worst = smooth_cvar(rates, hyper.pricing.capital_tail, chance, smoothing=width)
        return PayoutScore(*(hyper.loss_unit * each for each in (premium, risk, worst - chance @ rates)))

    def _within_limits(self, index: PerSample, contracts: ContractTerms, step: Step) -> tuple[Priced, PerZone, PerZone]:
        """Give the payouts and premiums once they are scaled down, and the premiums that were asked before that."""
        zones, hyper = self._zones, self._hyper
        standardised = self._in_own_spreads(zones.index_of(index.reshape(zones.loss.shape)))
        terms = Ramps.within(contracts.common + contracts.departures, hyper.cap / zones.payout_unit)
        _, asked = self._priced(terms, standardised, step, 1.0)
        factor = hyper.max_premium / jnp.maximum(asked, hyper.max_premium + 1e-12)
        factor *= hyper.budget / jnp.maximum(zones.share @ (factor * asked), hyper.budget + 1e-12)
        return *self._priced(terms, standardised, step, jnp.maximum(factor, 1e-9)), asked

    def _in_own_spreads(self, index: PerCell) -> PerCell:
        """Standardise the index as in `Scales`, so that the contracts' terms mean the same whatever the predictor's
        level and scale.
        """
        record, known = self._zones.record(self._periods), self._zones.importance > 0
        departure = index - record.mean(index)[:, None, None]
        variance = record.mean(departure**2)
        if self._solver.plan.pooled:
            variance = jnp.full_like(variance, jnp.mean(variance, where=known))
        return departure / jnp.sqrt(variance + 1e-12)[:, None, None]

    def _priced(
        self, terms: Float[Array, "zones terms"], index: PerCell, step: Step, factor: PerZone | float
    ) -> tuple[Priced, PerZone]:
        zones = self._zones._replace(payout_unit=factor * self._zones.payout_unit)
        step = step._replace(hyper=step.hyper._replace(cap=factor * step.hyper.cap))
        result = priced(self._config, terms, index, zones, step)
        return result, result.own_premium + capital_charge(result.totals, self._config, step) * result.basis


def arrays_of(panel: Panel, problem: Problem, joint: bool = True, own: Index | None = None) -> tuple[Arrays, Index]:
    """Make the arrays, and the index that a trained module then goes into. A held-out period has no column at all.

    Their features are the plain anomalies, or the inputs of the predictor's `own` index where that is given.
    """
    predictor, kept, linear = problem.predictor, panel.weather.visible, _linear_like(problem.predictor)
    if own is None and not panel.feature_names:
        raise InputError("The arrays need at least one feature. Name it in data.features, or use a built-in method.")
    problem.objective.check(panel)
    first = own or _first_index(panel, linear, inner_folds(panel, linear.inner_fold_count))
    index = for_any_module(panel, first, measured_in(panel))
    plain = replace(problem, predictor=linear).changed(optimizer={"code": None})
    setup = start(panel, index, Solver.of(panel, plain, joint=True))
    derived = fetch(_derived(panel, setup), widened=False)
    derived["_zones"], derived["_periods"] = _only(derived["_zones"], derived["_periods"], kept)

    solver = Solver.of(panel, problem.changed(pricing={"book": False}), joint and predictor.trainable)
    solver = replace(solver, plan=solver.plan._replace(keeps_inputs=solver.is_joint))
    raw, weights = RawPanel.of(panel, problem.trend, predictor.membership(panel)), panel.period_weight[kept]
    from_all = {"data.detrend": panel.raw_features or panel.raw_series, "data.clusters": panel.sites != panel.zones}
    of_book = ["pricing.book"] * problem.pricing.book
    from_all |= dict.fromkeys(of_book, True) | dict.fromkeys(predictor.needs_the_host(), own is not None)
    of_franchise = ["contract.min_payout"] * (problem.contract.min_payout > 0)
    arrays = Arrays(
        *(weights, weights, raw, solver.for_predictor(linear) if predictor.needs_the_host() else solver),
        _names=(Names.of(tuple(panel.zones)), Names.of(tuple(np.array(panel.periods)[kept].tolist()))),
        _needs_the_host=(*predictor.needs_the_host(), *problem.fits_contracts_last, *of_franchise, *of_book),
        _rests_on_all_periods=tuple(key for key, is_set in from_all.items() if is_set),
        _features_of=predictor if own else linear,
        **derived,
    )
    with jax.enable_x64(False):
        return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), arrays), index


def parts_of(arrays: Arrays, to_fit: bool = False) -> tuple[RawPanel, PerPeriod, Solver]:
    """Give the raw panel, the weights behind its trend, and the solver."""
    if to_fit and (keys := arrays._needs_the_host):  # noqa: SLF001
        raise InputError(
            f"fit is one pure function, and cannot honour {', '.join(keys)}. Leave that out, or use train."
        )
    return arrays._raw, arrays._basis, arrays._solver  # noqa: SLF001


def _linear_like(predictor: AbstractPredictor) -> LinearPredictor:
    return LinearPredictor(scaling=predictor.scaling, components=predictor.components)


def _first_index(panel: AnyPanel, predictor: AbstractPredictor, folds: list[Fold]) -> Index:
    """A user's loop needs fixed simulated seasons to take capital from, and they are those of this index."""
    return predictor.at_mean_loss(panel, predictor.start(panel, folds, 0).index)


@jax.jit
def _standardised(arrays: Arrays) -> Arrays:
    raw, basis, solver = parts_of(arrays)
    with as_one_program(len(arrays.exposure)):
        predictor, known = arrays._features_of, raw.only(basis)  # noqa: SLF001
        first = _first_index(known, predictor, known.inner_folds(predictor.inner_fold_count))
        panel, index = raw.only(arrays.period_weights, basis), for_any_module(known, first, solver.measured)
        setup = start(panel, index, solver.for_predictor(predictor).for_joint_training())
    return replace(arrays, **_derived(panel, setup))


def _derived(panel: AnyPanel, setup: Setup) -> dict[str, Any]:
    """Give the fields of `Arrays` that a training loop reads."""
    params, (zones, periods, hyper, _) = setup.state.params, setup.inputs
    contracts = ContractTerms(params.shared.contract, params.zones.contract)
    return {"exposure": panel.exposure, "contracts": contracts, "_zones": zones, "_periods": periods, "_hyper": hyper}


def _by_sample(cells: Float[Array, "zones units periods ..."]) -> Float[Array, "zones samples ..."]:
    return cells.reshape(len(cells), -1, *cells.shape[3:])


def _only(zones: Zones, periods: Periods, kept: np.ndarray) -> tuple[Zones, Periods]:
    assert zones.sites is not None
    cells = {name: getattr(zones, name) for name in ("loss", "inputs", "observed", "recorded")}
    observed = {name: getattr(zones.sites, name) for name in ("series", "neighbours", "has_neighbour")}
    cells, observed = jax.tree.map(lambda values: values[:, :, kept], (cells, observed))
    by_period = jax.tree.map(lambda values: values[kept], periods._replace(season_chance=None, book=None))
    zones = zones._replace(**cells, sites=zones.sites._replace(**observed))
    return zones, by_period._replace(season_chance=periods.season_chance, book=periods.book)
