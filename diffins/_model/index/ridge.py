"""Ridge regressions whose penalties are chosen on inner folds."""

import itertools

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._common.arithmetic import ratio
from ..._data.panel import Panel
from ..._data.splits import Fold
from .index import Index, batches
from .preprocessing import fitting_weight


class Ridge:
    """Regressions of the standardised loss `y` on the inputs `x`, with weights that vary by site.

    A site with terms `m` has the weights `Wᵀ m + u`. `shared_fit` minimises

        Σ weight · (y − xᵀ Wᵀ m)² + penalty · ‖W₀‖² + regional penalty · ‖W₁…‖²,

    and `site_fit` then each site's `Σ weight · (residual − xᵀ u)² + site penalty · ‖u‖²`. Both work from second
    moments that are summed once for each inner fold. Lists of fits hold one without each fold, then one on all.
    """

    # The penalties to choose from, relative to a typical input's variance. Each grid spans next to none to heavy.
    shared_penalties = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
    regional_penalties = (0.003, 0.015, 0.06, 0.5)
    site_penalties = (0.03, 0.3, 1.0, 3.0, 10.0, np.inf)
    # Errors are shared by whole regions, so this much of each region's mean in each period is first taken off: a step
    # toward generalised least squares, which learns more from how neighbours differ.
    regional_demeaning = 0.5

    def __init__(
        self,
        panel: Panel,
        index: Index,
        inputs: np.ndarray,
        anomalies: int,
        terms: np.ndarray,
        membership: np.ndarray,
        folds: list[Fold],
    ) -> None:
        """The first `anomalies` inputs are the linear ones, on which a site has weights of its own."""
        self.site, periods = panel.site.ravel(), len(panel.periods)
        self.inputs, self.anomalies = inputs.reshape(len(self.site), periods, -1), anomalies
        self.weight = fitting_weight(panel).reshape(-1, periods)
        self.target = ratio(panel.loss.reshape(-1, periods) - index.level[self.site, None], index.gain[self.site, None])
        self.terms, self.membership, self.folds = terms, membership, folds
        self.parts = [fold.test for fold in folds] or [np.ones(periods, bool)]
        self.batches = list(batches(len(self.site), periods))

    def _columns(self, batch: slice) -> np.ndarray:
        return np.concatenate([self.inputs[batch], self.target[batch, :, None]], axis=-1)

    def _moments(self) -> np.ndarray:
        """`M[part, j, a, k, b] = Σ weight · m_j m_k · c_a c_b`, for terms `m` and columns `c = (inputs, target)`."""
        regions, (_, periods, size) = self.membership.shape[1], self.inputs.shape
        # Each region's weighted mean of each column in each period.
        means = np.zeros((regions, periods * (size + 1)))
        for batch in self.batches if regions else []:
            weighted = self._columns(batch) * self.weight[batch, :, None]
            means += self.membership[self.site[batch]].T @ weighted.reshape(len(weighted), -1)
        means = ratio(means, np.repeat(self.membership[self.site].T @ self.weight, size + 1, axis=1))

        terms = self.terms.shape[1]
        first, second = np.triu_indices(terms)  # M is symmetric in j and k
        moments = np.zeros((len(self.parts), len(first), (size + 1) ** 2))
        for batch in self.batches:
            columns, own = self._columns(batch), self.terms[self.site[batch]]
            columns -= self.regional_demeaning * (self.membership[self.site[batch]] @ means).reshape(columns.shape)
            columns *= np.sqrt(self.weight[batch, :, None])
            for total, part in zip(moments, self.parts, strict=True):
                total += (own[:, first] * own[:, second]).T @ (columns[:, part].mT @ columns[:, part]).reshape(
                    len(own), -1
                )
        whole = np.empty((len(self.parts), terms, terms, (size + 1) ** 2))
        whole[:, first, second] = whole[:, second, first] = moments
        return whole.reshape(-1, terms, terms, size + 1, size + 1).swapaxes(2, 3)

    def shared_fit(self, penalty: float | str) -> tuple[dict[str, float], list[np.ndarray]]:
        """`W = (XᵀX + diag(penalties))⁻¹ Xᵀy` for `X = terms ⊗ inputs`, at the penalties of least inner-fold error."""
        has_regions = self.terms.shape[1] > 1
        shared = self.shared_penalties if isinstance(penalty, str) else (penalty,)
        candidates = list(itertools.product(shared, self.regional_penalties if has_regions else (1.0,)))
        moments, shape = self._moments(), (self.terms.shape[1], self.inputs.shape[-1])

        def solve(moment: np.ndarray, choices: list[tuple[float, float]]) -> np.ndarray:
            moment = moment / (np.diagonal(moment[0, :, 0])[: self.anomalies].mean() or 1.0)
            gram, relation = moment[:, :-1, :, :-1].reshape(np.prod(shape), -1), moment[:, :-1, 0, -1].ravel()
            penalties = (np.repeat([shared, *[regional] * (shape[0] - 1)], shape[1]) for shared, regional in choices)
            solved = [cho_solve(cho_factor(gram + np.diag(p), check_finite=False), relation) for p in penalties]
            return np.stack(solved, axis=-1).reshape(*shape, -1)

        total = moments.sum(axis=0)
        trials = [solve(total - moment, candidates) for moment in moments[: len(self.folds)]]
        errors = np.zeros(len(candidates))
        for (fold, trial), batch in itertools.product(zip(self.folds, trials, strict=True), self.batches):
            fitted = self.inputs[batch][:, fold.test] @ np.tensordot(self.terms[self.site[batch]], trial, 1)
            errors += np.tensordot(
                self.weight[batch][:, fold.test], (fitted - self.target[batch][:, fold.test, None]) ** 2, 2
            )
        best = int(errors.argmin()) if self.folds else len(candidates) - 1
        chosen = {"ridge": candidates[best][0]} | ({"regional_ridge": candidates[best][1]} if has_regions else {})
        return chosen, [trial[..., best] for trial in trials] + [solve(total, [candidates[best]])[..., 0]]

    def site_fit(self, weights: list[np.ndarray]) -> tuple[dict[str, float], list[np.ndarray]]:
        """Each site's `u = (G + penalty · I)⁻¹ r`, for `G = E[a aᵀ]` and `r = E[a · residual]` over its anomalies."""
        sites, size = len(self.terms), self.anomalies
        if not self.folds:
            return {}, [np.zeros((sites, size)) for _ in weights]
        # gram[part], and relation[fit, part] between the anomalies and that fit's residuals
        gram = np.zeros((len(self.parts), sites, size, size))
        relation = np.zeros((len(weights), len(self.parts), sites, size))
        mass = np.bincount(self.site, self.weight.sum(axis=1), sites)
        for batch in self.batches:
            site, anomalies = self.site[batch], self.inputs[batch, :, :size]
            weighted = (anomalies * ratio(self.weight[batch], mass[site, None])[..., None]).mT
            left = self.target[batch, :, None] - self.inputs[batch] @ np.tensordot(
                self.terms[site], np.stack(weights, -1), 1
            )
            for number, part in enumerate(self.parts):
                np.add.at(gram[number], site, weighted[..., part] @ anomalies[:, part])
                np.add.at(relation[:, number].transpose(1, 2, 0), site, weighted[..., part] @ left[:, part])

        def solve(fit: int, ridge: float) -> np.ndarray:
            if ridge == np.inf:
                return np.zeros((sites, size))
            used = np.arange(len(self.parts)) != fit
            return np.linalg.solve(
                gram[used].sum(axis=0) + ridge * np.eye(size), relation[fit, used].sum(axis=0)[..., None]
            )[..., 0]

        def error(ridge: float) -> float:
            """`Σ uᵀ G u − 2 uᵀ r` over the left-out parts: their squared error, less that with `u = 0`."""
            own = [solve(fit, ridge) for fit in range(len(self.parts))]
            return float(
                sum(mass @ np.vecdot(u, np.matvec(gram[k], u) - 2 * relation[k, k]) for k, u in enumerate(own))
            )

        best = min(reversed(self.site_penalties), key=error)
        return {"zone_ridge": best} if best < np.inf else {}, [solve(fit, best) for fit in range(len(weights))]
