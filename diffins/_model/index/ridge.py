"""Ridge regressions whose penalties are chosen on inner folds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from ..._common.arrays import Array, PerUnit, Scalar, namespace, ratio
from ..._data.device_panel import DevicePanel, PanelBlock
from ..._data.panel import Panel
from ..._data.raw_panel import AnyPanel, TracedPanel
from ..._data.splits import Fold
from ..._data.weather import WeatherBlock
from ..._runtime import ByCell, Common, Summed, compiled_whole, fetch, over_zones, program
from .index import Index, Inputs, Transform, at_sites, cell_inputs, site_arrays

_TINY = 256  # entries of a matrix


class Regressors(NamedTuple):
    """A regression's arrays, with zones and units first."""

    inputs: Inputs
    level: PerUnit
    gain: PerUnit
    terms: Float[Array, "zones units terms"]
    membership: Float[Array, "zones units regions"]


class FoldPeriods(NamedTuple):
    """Each inner fold's own periods, padded to one length."""

    periods: Int[Array, "parts length"]
    is_real: Bool[Array, "parts length"]

    @classmethod
    def of(cls, panel: AnyPanel, folds: list[Fold]) -> "FoldPeriods":
        xp = namespace(panel.loss)
        tests = xp.stack([fold.test for fold in folds] or [np.ones(panel.loss.shape[-1], bool)])
        length = -(-tests.shape[1] // len(tests))  # alike in all folds, to share a compilation
        length = length * panel.raw.most_in_a_group if isinstance(panel, TracedPanel) else max(length, *tests.sum(1))
        periods = xp.argsort(~tests, axis=1, stable=True)[:, :length]
        return cls(periods.astype(np.int32), xp.take_along_axis(tests, periods, axis=1))


class _Plan(NamedTuple):
    """What is the same for all zones."""

    transform: Transform  # without its tables by site
    parts: FoldPeriods
    folds: int  # with none, the one part has all periods
    anomalies: int
    recentred: bool


class Penalties(NamedTuple):
    shared: Float[Array, " shared"]
    regional: Float[Array, " regional"]
    site: Float[Array, " site"] | None


class RidgeFit(NamedTuple):
    chosen: dict[str, float]
    weights: list[np.ndarray]  # (terms, inputs) each
    own_weights: list[np.ndarray]  # (sites, anomalies) each


class Ridge:
    """Regressions of the standardised loss `y` on the inputs `x`, with weights that vary by site.

    A site with terms `m` has the weights `Wᵀ m + u`. `_shared_fit` minimises

        Σ weight · (y − xᵀ Wᵀ m)² + penalty · ‖W₀‖² + regional penalty · ‖W₁…‖²,

    and `_site_fit` then each site's `Σ weight · (residual − xᵀ u)² + site penalty · ‖u‖²`. Both work from second
    moments that are summed once for each inner fold. Lists of fits hold one without each fold, then one on all.
    All of it is one program.
    """

    # The penalties to choose from, relative to a typical input's variance. Each grid spans next to none to heavy.
    shared_penalties = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
    regional_penalties = (0.003, 0.015, 0.06, 0.5)
    # Before the data, a penalty's odds are its size to the power of this over the number of periods. So on a short
    # record a light penalty must earn its place by more.
    cautious_periods = 20
    site_penalties = (10.0, 3.0, 1.0, 0.3, 0.03)
    # Errors are shared by whole regions, so this much of each region's mean in each period is first taken off: a step
    # toward generalised least squares, which learns more from how neighbours differ.
    regional_demeaning = 0.7

    def __init__(
        self,
        panel: Panel,
        index: Index,
        anomalies: int,
        terms: np.ndarray,
        membership: np.ndarray,
        folds: list[Fold],
        recentred: bool = False,
    ) -> None:
        """The first `anomalies` inputs are the linear ones, on which a site has weights of its own.

        There is no intercept, so inputs whose normal is that of a longer record must be `recentred` on the panel's.
        """
        self.panel, self.has_regions = panel, terms.shape[-1] > 1
        tables, transform = site_arrays(index.transform)
        by_site = tables, index.level, index.gain, terms.astype(np.float32), membership.astype(np.float32)
        self._by_zone = panel, panel.weather, at_sites(by_site, panel.site)
        self._plan = _Plan(transform, FoldPeriods.of(panel, folds), len(folds), anomalies, recentred)

    def moments(self) -> np.ndarray:
        return fetch(_moments_alone(*self._by_zone, plan=self._plan))

    def fit(self, penalty: float | str, with_own_weights: bool = False, index: Any = None) -> tuple["RidgeFit", Any]:
        """An `index` that is still on the devices comes to the host with the results."""
        grids = Penalties(
            np.array(self.shared_penalties if isinstance(penalty, str) else (penalty,), float),
            np.array(self.regional_penalties if self.has_regions else (1.0,)),
            np.array(self.site_penalties) if with_own_weights else None,
        )
        results = _fitted(*self._by_zone, plan=self._plan, penalties=grids)
        (weights, best, own, freedom), index = self.panel.on_sites((results, index))
        own = [] if own is None else [own[..., number, :] for number in range(len(weights))]
        if isinstance(self.panel, TracedPanel):
            return RidgeFit({}, list(weights), own), index
        shared, regional = divmod(int(best), len(grids.regional))
        chosen = {"ridge": float(grids.shared[shared])}
        chosen |= {"regional_ridge": float(grids.regional[regional])} if self.has_regions else {}
        chosen |= {"zone_ridge": self.site_penalties[freedom - 1]} if freedom else {}
        return RidgeFit(chosen, list(weights), own), index


def _regressors(
    panel: DevicePanel, weather: WeatherBlock, by_site: tuple, plan: _Plan
) -> tuple[Regressors, Float[Array, "parts pairs columns columns"]]:
    inputs = cell_inputs(weather, by_site[0], rest=plan.transform)
    rows = Regressors(_centred(panel, inputs) if plan.recentred else inputs, *by_site[1:])
    means = ratio(*_region_sums(panel, rows)) if rows.membership.shape[-1] else None
    return rows, _moments(panel, rows, parts=plan.parts, region_means=means)


@program
def _moments_alone(panel: DevicePanel, weather: WeatherBlock, by_site: tuple, *, plan: _Plan) -> Common:
    return Common(_regressors(panel, weather, by_site, plan)[1])


@program
def _fitted(panel: DevicePanel, weather: WeatherBlock, by_site: tuple, *, plan: _Plan, penalties: Penalties) -> tuple:
    rows, moments = _regressors(panel, weather, by_site, plan)
    weights, best = _shared_fit(panel, rows, moments, plan, penalties)
    own, freedom = (None, None) if penalties.site is None else _site_fit(panel, rows, weights, plan, penalties.site)
    return Common(weights), best, own, freedom


def _shared_fit(
    panel: DevicePanel, rows: Regressors, moments: Array, plan: _Plan, penalties: Penalties
) -> tuple[Float[Array, "fits terms inputs"], Int[Array, ""]]:
    """`W = (XᵀX + diag(penalties))⁻¹ Xᵀy` for `X = terms ⊗ inputs`, and the penalties of least inner-fold error.

    A short history cannot tell the best penalties from their rivals. So the fits are averaged, and one whose error
    is larger by one part in the number of periods counts 1/e as much.
    """
    left_out = jnp.concatenate([moments, 0 * moments[:1]]) if plan.folds else 0 * moments
    trials = _solved(moments.sum(axis=0) - left_out, penalties, rows.terms.shape[-1], plan.anomalies)
    odds = jnp.eye(trials.shape[-1])[-1]
    if plan.folds:
        errors, periods = _errors(panel, rows, parts=plan.parts, trials=trials[:-1]), panel.tally.independent_periods
        log_odds = -periods * ratio(errors - errors.min(), errors.min())
        sizes = jnp.maximum(jnp.outer(penalties.shared, penalties.regional).ravel(), 1e-30)
        odds = jax.nn.softmax(log_odds + Ridge.cautious_periods / periods * jnp.log(sizes))
    return trials @ odds, odds.argmax()


def _site_fit(
    panel: DevicePanel, rows: Regressors, shared: Array, plan: _Plan, penalties: Array
) -> tuple[Float[Array, "zones units fits anomalies"], Int[Array, ""]]:
    """Fit each site's own weights.

    It goes from no weights of a site's own to ever freer ones, for as long as the inner folds' error falls.

    Returns the weights, and how many of the penalties did so.
    """
    none = jnp.zeros((*rows.level.shape, plan.folds + 1, plan.anomalies))
    if not plan.folds:
        return none, jnp.int32(0)

    def freer(state: tuple) -> tuple:
        tried, passed, least, kept = state
        error, own = _site_weights(panel, rows, plan=plan, shared=shared, penalty=jnp.asarray(penalties)[tried])
        is_better = error < least
        return tried + 1, passed + is_better, error, jnp.where(is_better, own, kept)

    def goes_on(state: tuple) -> Bool[Array, ""]:
        return (state[0] == state[1]) & (state[0] < len(penalties))

    _, passed, _, own = jax.lax.while_loop(goes_on, freer, (jnp.int32(0), jnp.int32(0), jnp.float32(0), none))
    return own, passed


@over_zones
def _centred(block: PanelBlock, inputs: Inputs) -> ByCell:
    means = jnp.einsum("ts,zusc->zutc", block.seasons, ratio(block.by_season(inputs), block.by_season(1.0)))
    return ByCell(inputs - means.astype(inputs.dtype))


def _flat(block: PanelBlock, rows: Regressors) -> tuple[Float[Array, "rows ..."], ...]:
    """Flatten the arrays, with one row for each unit: the inputs and then the target, the weights, the terms and the
    memberships.
    """
    target = ratio(block.loss - rows.level[..., None], rows.gain[..., None]).astype(jnp.float32)
    columns, weight = jnp.concatenate([rows.inputs, target[..., None]], axis=-1), block.fitting_weight
    arrays = (columns, weight.astype(jnp.float32), rows.terms, rows.membership)
    return jax.tree.map(lambda values: values.reshape(weight[..., 0].size, *values.shape[2:]), arrays)


@over_zones
def _region_sums(block: PanelBlock, rows: Regressors) -> tuple[Summed, Summed]:
    columns, weight, _, membership = _flat(block, rows)
    totals = jnp.tensordot(membership.T, columns * weight[..., None], 1)
    return Summed(totals), Summed((membership.T @ weight)[..., None])


@over_zones
def _moments(
    block: PanelBlock,
    rows: Regressors,
    *,
    parts: FoldPeriods,
    region_means: Float[Array, "regions periods columns"] | None,
) -> Summed:
    """`M[part, pair, a, b] = Σ weight · m_j m_k · c_a c_b`, for pairs `j ≤ k` of terms and the columns `c`."""
    columns, weight, terms, membership = _flat(block, rows)
    if region_means is not None:
        columns -= Ridge.regional_demeaning * jnp.tensordot(membership, region_means.astype(jnp.float32), 1)
    columns *= jnp.sqrt(weight)[..., None]
    first, second = np.triu_indices(terms.shape[1])
    pairs = terms[:, first] * terms[:, second]

    def of_part(part: FoldPeriods) -> Float[Array, "..."]:
        own = columns[:, part.periods] * part.is_real[:, None]
        return jnp.tensordot(pairs.T, own.mT @ own, 1)

    return Summed(jax.lax.map(of_part, parts))


@compiled_whole
def _solved(
    moments: Float[Array, "fits pairs columns columns"], penalties: Penalties, terms: int, anomalies: int
) -> Float[Array, "fits terms inputs candidates"]:
    """(fits, terms, inputs, candidates). The regional weights are eliminated once for all shared penalties."""
    pair, size = np.zeros((terms, terms), int), moments.shape[-1] - 1
    pair[np.triu_indices(terms)] = np.arange(moments.shape[1])
    pair = np.maximum(pair, pair.T)

    def of_fit(moment: Float[Array, "pairs columns columns"]) -> Float[Array, "terms inputs candidates"]:
        unit = jnp.diagonal(moment[0])[:anomalies].mean()
        moment = (moment / jnp.where(unit > 0, unit, 1.0))[pair].swapaxes(1, 2)
        gram = moment[:, :-1, :, :-1].reshape(terms * size, -1)
        # The shared weights' columns, and then the target's.
        border = jnp.column_stack([gram[:, :size], moment[:, :-1, 0, -1].ravel()])

        def of_regional(penalty: Scalar) -> Float[Array, "weights shared"]:
            penalised = gram[size:, size:] + penalty * jnp.eye(len(gram) - size)
            lower = jnp.linalg.cholesky(penalised, symmetrize_input=False)
            half = solve_triangular(lower, border[size:], lower=True)
            left = border[:size] - half[:, :size].T @ half
            common = jax.lax.map(
                lambda own: jnp.linalg.solve(left[:, :size] + own * jnp.eye(size), left[:, size]), penalties.shared
            ).T
            by_region = solve_triangular(lower, half[:, size:] - half[:, :size] @ common, lower=True, trans="T")
            return jnp.concatenate([common, by_region])

        return jnp.moveaxis(jax.lax.map(of_regional, penalties.regional), 0, -1).reshape(terms, size, -1)

    return jax.lax.map(of_fit, moments)


@over_zones
def _errors(
    block: PanelBlock, rows: Regressors, *, parts: FoldPeriods, trials: Float[Array, "parts terms inputs candidates"]
) -> Summed:
    columns, weight, terms, _ = _flat(block, rows)

    def of_part(part_and_trial: tuple[FoldPeriods, Float[Array, "terms inputs candidates"]]) -> Float[Array, "..."]:
        part, trial = part_and_trial
        own = columns[:, part.periods]
        residual = own[..., :-1] @ jnp.tensordot(terms, trial, 1) - own[..., -1:]
        return jnp.tensordot(weight[:, part.periods] * part.is_real, residual**2, 2)

    return Summed(jax.lax.map(of_part, (parts, trials)).sum(axis=0))


@over_zones
def _site_weights(
    block: PanelBlock, rows: Regressors, *, plan: _Plan, shared: Float[Array, "fits terms inputs"], penalty: Scalar
) -> tuple[Summed, Float[Array, "zones units fits anomalies"]]:
    """Each site's `u = (G + penalty · I)⁻¹ r`, for `G = E[a aᵀ]` and `r = E[a · residual]` over its anomalies `a`.

    The error is `Σ uᵀ G u − 2 uᵀ r` over the left-out parts: their squared error, less that with `u = 0`.
    """
    columns, weight, terms, _ = _flat(block, rows)
    (zones, units), parts, size = rows.level.shape, plan.parts, plan.anomalies

    def at_site(values: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        return block.at_site(values.reshape(zones, units, *values.shape[1:])).reshape(values.shape)

    residuals = columns[..., -1:] - columns[..., :-1] @ jnp.einsum("rj,fja->raf", terms, shared)
    both = jnp.concatenate([columns[..., :size], residuals], axis=-1)[:, parts.periods]
    chance = ratio(weight, at_site(weight.sum(axis=1))[:, None])[:, parts.periods] * parts.is_real
    moments = at_site(_products(both[..., :size] * chance[..., None], both))  # (rows, parts, size, size + fits)
    gram, relation, count = moments[..., :size], moments[..., size:], len(parts.periods)

    # Each fit's sums are those of all parts less its own. As a product with a mask, XLA cannot tile them for a GPU.
    of_own_part = jnp.diagonal(relation, axis1=1, axis2=3).mT
    none_left_out = ((0, 0), (0, 1), (0, 0))
    system = gram.sum(axis=1, keepdims=True) - jnp.pad(gram, (*none_left_out, (0, 0)))
    system += penalty.astype(jnp.float32) * jnp.eye(size, dtype=jnp.float32)
    own = _conjugate_gradients(system, relation.sum(axis=1).mT - jnp.pad(of_own_part, none_left_out))
    left_out = own[:, :count]
    errors = left_out * (jnp.sum(gram * left_out[..., None, :], -1) - 2 * of_own_part)
    return Summed(weight.sum(axis=1) @ errors.sum(axis=(1, 2))), own.reshape(zones, units, count + 1, size)


def _products(left: Float[Array, "*batch rows a"], right: Float[Array, "*batch rows b"]) -> Float[Array, "*batch a b"]:
    """Compute `leftᵀ right`. For tiny matrices, a CPU's plain sum is ten times quicker than its matrix product."""
    if left.shape[-2] * left.shape[-1] > _TINY:
        return left.mT @ right
    return jnp.sum(left[..., :, None] * right[..., None, :], axis=-3)


def _conjugate_gradients(
    systems: Float[Array, "*batch size size"], targets: Float[Array, "*batch size"]
) -> Float[Array, "*batch size"]:
    """Thousands of tiny systems at once, which a library would factor one by one."""
    systems, targets = jnp.moveaxis(systems, (-2, -1), (0, 1)), jnp.moveaxis(targets, -1, 0)
    enough = 1e-12 * jnp.sum(targets**2, axis=0) + 1e-30

    def is_unfinished(state: tuple) -> Bool[Array, ""]:
        return (state[0] < 4 * len(targets)) & jnp.any(state[-1] > enough)

    def improved(state: tuple) -> tuple:
        step, solution, residual, direction, squares = state
        image = sum(systems[:, column] * direction[column] for column in range(len(direction)))
        length = jnp.where(squares > enough, ratio(squares, jnp.sum(direction * image, axis=0)), 0.0)
        solution, residual = solution + length * direction, residual - length * image
        smaller = jnp.sum(residual**2, axis=0)
        return step + 1, solution, residual, residual + ratio(smaller, squares) * direction, smaller

    first = (0, jnp.zeros_like(targets), targets, targets, jnp.sum(targets**2, axis=0))
    return jnp.moveaxis(jax.lax.while_loop(is_unfinished, improved, first)[1], 0, -1)
