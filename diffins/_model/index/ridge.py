"""Ridge regressions whose penalties are chosen on inner folds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float, Int

from ..._common.arrays import Array, PerUnit, Scalar, ratio
from ..._data.block import PanelBlock
from ..._data.panel import Panel
from ..._data.splits import Fold
from ..._runtime.blocks import ZoneArray
from ..._runtime.passes import OnDevice, Summed, over_zones
from ..._runtime.programs import run_program
from .index import Index, at_sites


class Regressors(NamedTuple):
    """A regression's arrays, with zones and units first."""

    inputs: Float[Array, "zones units periods inputs"]
    level: PerUnit
    gain: PerUnit
    terms: Float[Array, "zones units terms"]
    membership: Float[Array, "zones units regions"]


class FoldPeriods(NamedTuple):
    """Each inner fold's own periods, padded to one length."""

    periods: Int[Array, "parts length"]
    is_real: Bool[Array, "parts length"]


class Ridge:
    """Regressions of the standardised loss `y` on the inputs `x`, with weights that vary by site.

    A site with terms `m` has the weights `Wᵀ m + u`. `shared_fit` minimises

        Σ weight · (y − xᵀ Wᵀ m)² + penalty · ‖W₀‖² + regional penalty · ‖W₁…‖²,

    and `site_fit` then each site's `Σ weight · (residual − xᵀ u)² + site penalty · ‖u‖²`. Both work from second
    moments that are summed once for each inner fold. Lists of fits hold one without each fold, then one on all.
    Like training, it works in float32.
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
        self.panel, self.anomalies, self.folds = panel, anomalies, len(folds)
        tables = at_sites(
            (index.level, index.gain, terms.astype(np.float32), membership.astype(np.float32)), panel.site
        )
        inputs = index.transform.inputs(panel.weather)
        self.rows = Regressors(_centred(panel, inputs) if recentred else inputs, *map(ZoneArray, tables))
        own = [np.flatnonzero(fold.test) for fold in folds] or [np.arange(len(panel.periods))]
        length = max(*map(len, own), -(-len(panel.periods) // len(own)))  # alike in all folds, to share a compilation
        is_real = np.arange(length) < np.array(list(map(len, own)))[:, None]
        self.parts = FoldPeriods(np.array([np.resize(periods, length) for periods in own], np.int32), is_real)

    def moments(self) -> np.ndarray:
        means = ratio(*_region_sums(self.panel, self.rows)) if self.rows.membership.shape[-1] else None
        return _moments(self.panel, self.rows, parts=self.parts, region_means=means)

    def shared_fit(self, penalty: float | str) -> tuple[dict[str, float], list[np.ndarray]]:
        """`W = (XᵀX + diag(penalties))⁻¹ Xᵀy` for `X = terms ⊗ inputs`, and the penalties of least inner-fold error.

        A short history cannot tell the best penalties from their rivals. So the fits are averaged, and one whose error
        is larger by one part in the number of periods counts 1/e as much.
        """
        panel, has_regions = self.panel, self.rows.terms.shape[-1] > 1
        shared = np.array(self.shared_penalties if isinstance(penalty, str) else (penalty,), float)
        regional = np.array(self.regional_penalties if has_regions else (1.0,))
        moments = self.moments()
        moments = np.concatenate([moments.sum(axis=0) - moments[: self.folds], moments.sum(axis=0, keepdims=True)])
        arrays = jax.tree.map(lambda values: values.astype(np.float32), (moments, shared, regional))
        arrays, sizes = (
            jax.device_put(arrays, panel.blocks.place().devices[0]),
            (self.rows.terms.shape[-1], self.anomalies),
        )
        trials = np.asarray(run_program(_solved, *arrays, *sizes, float64=False), float)
        odds = np.eye(trials.shape[-1])[-1]
        if self.folds:
            errors = _errors(panel, self.rows, parts=self.parts, trials=trials[:-1].astype(np.float32))
            odds = np.exp(-panel.independent_periods * ratio(errors - errors.min(), errors.min()))
            odds *= np.outer(shared, regional).ravel() ** (self.cautious_periods / panel.independent_periods)
        best = odds.argmax()
        chosen = {"ridge": float(shared[best // len(regional)])}
        chosen |= {"regional_ridge": float(regional[best % len(regional)])} if has_regions else {}
        return chosen, list(trials @ (odds / odds.sum()))

    def site_fit(self, weights: list[np.ndarray]) -> tuple[dict[str, float], list[np.ndarray]]:
        """From no weights of a site's own to ever freer ones, for as long as the inner folds' error falls."""
        panel, chosen, least = self.panel, {}, 0.0
        tables = np.zeros((len(panel.sites), len(weights), self.anomalies))
        keys = (np.arange(len(panel.site))[:, None] * len(panel.sites) + panel.site).ravel()
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        first_unit = (first[inverse] % panel.site.shape[1]).reshape(panel.site.shape)
        shared = np.stack(weights).astype(np.float32)
        for penalty in self.site_penalties if self.folds else ():
            error, own = _site_weights(
                panel, self.rows, first_unit, parts=self.parts, shared=shared, size=self.anomalies, penalty=penalty
            )
            if not error < least:
                break
            chosen, least = {"zone_ridge": penalty}, error
            tables[panel.site] = own
        return chosen, list(tables.swapaxes(0, 1))


@over_zones
def _centred(block: PanelBlock, inputs: Float[Array, "zones units periods inputs"]) -> OnDevice:
    means = jnp.einsum("ts,zusc->zutc", block.seasons, ratio(block.by_season(inputs), block.by_season(1.0)))
    return OnDevice(inputs - means.astype(inputs.dtype))


def _flat(block: PanelBlock, rows: Regressors) -> tuple[Float[Array, "rows ..."], ...]:
    """With one row for each unit: the inputs and then the target, the weights, the terms and the memberships."""
    target = ratio(block.loss - rows.level[..., None], rows.gain[..., None]).astype(jnp.float32)
    columns, weight = jnp.concatenate([rows.inputs, target[..., None]], axis=-1), block.fitting_weight
    arrays = (columns, weight.astype(jnp.float32), rows.terms, rows.membership)
    return jax.tree.map(lambda values: values.reshape(weight[..., 0].size, *values.shape[2:]), arrays)


@over_zones
def _region_sums(block: PanelBlock, rows: Regressors) -> tuple[Summed, Summed]:
    columns, weight, _, membership = _flat(block, rows)
    return Summed(jnp.tensordot(membership.T, columns * weight[..., None], 1)), Summed(
        (membership.T @ weight)[..., None]
    )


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


def _solved(
    moments: Float[Array, "fits pairs columns columns"],
    shared: Float[Array, " shared"],
    regional: Float[Array, " regional"],
    terms: int,
    anomalies: int,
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
            lower = jnp.linalg.cholesky(
                gram[size:, size:] + penalty * jnp.eye(len(gram) - size), symmetrize_input=False
            )
            half = solve_triangular(lower, border[size:], lower=True)
            left = border[:size] - half[:, :size].T @ half
            common = jax.vmap(lambda own: jnp.linalg.solve(left[:, :size] + own * jnp.eye(size), left[:, size]))(
                shared
            ).T
            by_region = solve_triangular(lower, half[:, size:] - half[:, :size] @ common, lower=True, trans="T")
            return jnp.concatenate([common, by_region])

        return jnp.moveaxis(jax.lax.map(of_regional, regional), 0, -1).reshape(terms, size, -1)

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
    block: PanelBlock,
    rows: Regressors,
    first_unit: Int[Array, "zones units"],
    *,
    parts: FoldPeriods,
    shared: Float[Array, "fits terms inputs"],
    size: int,
    penalty: Scalar,
) -> tuple[Summed, Float[Array, "zones units fits anomalies"]]:
    """Each site's `u = (G + penalty · I)⁻¹ r`, for `G = E[a aᵀ]` and `r = E[a · residual]` over its anomalies `a`.

    The error is `Σ uᵀ G u − 2 uᵀ r` over the left-out parts: their squared error, less that with `u = 0`.
    """
    columns, weight, terms, _ = _flat(block, rows)
    zones, units = first_unit.shape
    site = (first_unit + units * jnp.arange(zones)[:, None]).ravel()

    def at_site(values: Float[Array, "rows ..."]) -> Float[Array, "rows ..."]:
        return values if units == 1 else jax.ops.segment_sum(values, site, len(site))[site]

    residuals = columns[..., -1:] - columns[..., :-1] @ jnp.einsum("rj,fja->raf", terms, shared)
    both = jnp.concatenate([columns[..., :size], residuals], axis=-1)[:, parts.periods]
    chance = ratio(weight, at_site(weight.sum(axis=1))[:, None])[:, parts.periods] * parts.is_real
    moments = at_site((both[..., :size] * chance[..., None]).mT @ both)  # (rows, parts, size, size + fits)
    gram, relation, count = moments[..., :size], moments[..., size:], len(parts.periods)

    is_used = np.float32(np.arange(count + 1)[:, None] != np.arange(count))
    system = jnp.einsum("fp,rpab->rfab", is_used, gram) + penalty.astype(jnp.float32) * jnp.eye(size, dtype=jnp.float32)
    own = _conjugate_gradients(system, jnp.einsum("fp,rpaf->rfa", is_used, relation))
    left_out = own[:, :count]
    errors = left_out * (
        jnp.sum(gram * left_out[..., None, :], -1) - 2 * jnp.einsum("rpap->rpa", relation[..., :count])
    )
    return Summed(weight.sum(axis=1) @ errors.sum(axis=(1, 2))), own.reshape(zones, units, count + 1, size)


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
        residual = residual - length * image
        smaller = jnp.sum(residual**2, axis=0)
        return (
            step + 1,
            solution + length * direction,
            residual,
            residual + ratio(smaller, squares) * direction,
            smaller,
        )

    first = (0, jnp.zeros_like(targets), targets, targets, jnp.sum(targets**2, axis=0))
    return jnp.moveaxis(jax.lax.while_loop(is_unfinished, improved, first)[1], 0, -1)
