"""Ridge regressions whose penalties are chosen on inner folds."""

import itertools

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._common.arithmetic import ratio
from ..._data.panel import Panel
from ..._data.splits import Fold
from .index import Index, batches
from .preprocessing import fitting_weight

_SITE_RIDGES = (0.03, 0.3, 1.0, 3.0, 10.0, np.inf)


class Ridge:
    """Regressions of the standardised loss on `terms ⊗ inputs`. Lists of fits hold one without each fold, then all."""

    def __init__(
        self,
        panel: Panel,
        index: Index,
        inputs: np.ndarray,
        terms: np.ndarray,
        membership: np.ndarray,
        folds: list[Fold],
    ) -> None:
        self.site, periods = panel.site.ravel(), len(panel.periods)
        self.inputs, self.anomalies = inputs.reshape(len(self.site), periods, -1), index.projection.shape[1]
        self.weight = fitting_weight(panel).reshape(-1, periods)
        self.target = ratio(panel.loss.reshape(-1, periods) - index.level[self.site, None], index.gain[self.site, None])
        self.terms, self.membership, self.folds = terms, membership, folds
        self.parts = [fold.test for fold in folds] or [np.ones(periods, bool)]
        self.batches = list(batches(len(self.site), periods))

    def _columns(self, batch: slice) -> np.ndarray:
        return np.concatenate([self.inputs[batch], self.target[batch, :, None]], axis=-1)

    def _moments(self) -> np.ndarray:
        """For each part of the periods, the second moments of `terms ⊗ (inputs, target)`.

        Errors are shared by whole regions, so half of each region's mean in each period is first taken off: a step
        toward generalised least squares, which learns more from how neighbours differ.
        """
        regions, (_, periods, size) = self.membership.shape[1], self.inputs.shape
        means = np.zeros((regions, periods * (size + 1)))
        for batch in self.batches if regions else []:
            weighted = self._columns(batch) * self.weight[batch, :, None]
            means += self.membership[self.site[batch]].T @ weighted.reshape(len(weighted), -1)
        means = ratio(means, np.repeat(self.membership[self.site].T @ self.weight, size + 1, axis=1))

        terms = self.terms.shape[1]
        first, second = np.triu_indices(terms)
        moments = np.zeros((len(self.parts), len(first), (size + 1) ** 2))
        for batch in self.batches:
            columns, own = self._columns(batch), self.terms[self.site[batch]]
            columns -= 0.5 * (self.membership[self.site[batch]] @ means).reshape(columns.shape)
            columns *= np.sqrt(self.weight[batch, :, None])
            for total, part in zip(moments, self.parts, strict=True):
                total += (own[:, first] * own[:, second]).T @ (columns[:, part].mT @ columns[:, part]).reshape(
                    len(own), -1
                )
        whole = np.empty((len(self.parts), terms, terms, (size + 1) ** 2))
        whole[:, first, second] = whole[:, second, first] = moments
        return whole.reshape(-1, terms, terms, size + 1, size + 1).swapaxes(2, 3)

    def shared_fit(self, candidates: list[tuple[float, float]]) -> tuple[tuple[float, float], list[np.ndarray]]:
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
        return candidates[best], [trial[..., best] for trial in trials] + [solve(total, [candidates[best]])[..., 0]]

    def site_fit(self, weights: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
        """Each site's own linear terms, fitted to what the shared weights leave."""
        sites, size = len(self.terms), self.anomalies
        if not self.folds:
            return np.inf, [np.zeros((sites, size)) for _ in weights]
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
            own = [solve(fit, ridge) for fit in range(len(self.parts))]
            return float(
                sum(mass @ np.vecdot(u, np.matvec(gram[k], u) - 2 * relation[k, k]) for k, u in enumerate(own))
            )

        best = min(reversed(_SITE_RIDGES), key=error)
        return best, [solve(fit, best) for fit in range(len(weights))]
