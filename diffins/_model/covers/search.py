"""Which covers to keep: forward selection from a grid of perils, thresholds and windows, judged on inner folds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._common.arrays import Array, Scalar, ratio
from ..._data.splits import inner_folds
from ..._runtime.programs import run_program
from ..evidence import evidence
from .forms import FORMS
from .perils import Peril
from .training_set import TrainingSet


class Candidate(NamedTuple):
    peril: Peril
    threshold: float  # on the peril's signed scale
    spread: float  # of what the threshold is compared with
    first: int
    last: int


class Search:
    # Windows start and end at this many even divisions of the season. Gradients then place them to the day.
    divisions = 12
    # For a window's total or mean, in its standard deviations beyond the normal. The first is all but linear.
    offsets = (-2.0, -0.5, 0.5)
    folds = 4
    # Of what the best number of covers explains on the inner folds.
    tolerance = 0.15
    # Of what those before it explain. A cover that adds less is noise, and would only lengthen the term sheet.
    least_gain = 0.005
    # Among thousands of candidates some fit by chance. None is kept unless those chosen without a fold predict it, by
    # this many standard deviations, which noise reaches about one time in a hundred.
    least_evidence = 2.3
    # A cover that is hardly ever above 0 would rest on one or two periods.
    least_active = 0.05

    def __init__(self, sample: TrainingSet, perils: list[Peril]) -> None:
        self.sample, self.candidates = sample, list[Candidate]()
        edges = np.unique(np.linspace(0, len(sample.days), self.divisions + 1).round().astype(int))
        columns = [column for peril in perils for column in self._grid(peril, edges)]
        self.values = np.stack(columns) if columns else np.zeros((0, *sample.weight.shape), np.float32)

    def _grid(self, peril: Peril, edges: np.ndarray) -> list[np.ndarray]:
        sample, columns = self.sample, []
        harm, seen = sample.harm(peril), sample.weight > 0
        opens, closes = np.triu_indices(len(edges), 1)
        steps = np.arange(len(sample.days))[:, None]
        windows = (((steps >= edges[opens]) & (steps < edges[closes])) * sample.days[:, None]).astype(np.float32)
        trials = []
        if peril.over_window:
            means = harm @ (windows / windows.sum(axis=0))
            spread = means[seen].std(axis=0)
            trials = [(offset * spread, spread, np.maximum(means - offset * spread, 0)) for offset in self.offsets]
        else:
            ones, some = np.ones(len(opens)), harm[seen][:: max(seen.sum() // 1000, 1)]
            for threshold in np.unique(np.quantile(some, peril.quantiles)):
                values = run_program(_in_windows, peril.form, harm, np.asarray(threshold), windows, float64=False)
                trials.append((threshold * ones, some.std() * ones, np.asarray(values)))
        for thresholds, spreads, values in trials:
            active = np.tensordot(sample.weight, values > 0, 2) >= self.least_active
            values = np.ascontiguousarray(np.moveaxis(values, -1, 0), np.float32)
            for n in np.flatnonzero(active & (spreads > 0)):
                window = int(edges[opens[n]]), int(edges[closes[n]]) - 1
                self.candidates.append(Candidate(peril, float(thresholds[n]), float(spreads[n]), *window))
                columns.append(values[n])
        return columns

    def best(self, most: int) -> list[Candidate]:
        sample, folds = self.sample, inner_folds(self.sample.panel, self.folds)
        if not folds or not self.candidates:
            return []
        unseen = np.zeros((most + 1, *sample.weight.shape))
        for fold in folds:
            for count, (chosen, weights) in enumerate(self._paths(fold.train, most), 1):
                fitted = np.tensordot(weights, self.values[chosen], 1)
                chance = ratio(sample.weight * fold.train, (sample.weight * fold.train).sum(axis=1, keepdims=True))
                unseen[count:, :, fold.test] = (fitted - np.vecdot(fitted, chance)[:, None])[:, fold.test]
        errors = np.sum(sample.weight * (unseen - sample.target) ** 2, axis=(1, 2))
        count = int(errors.argmin())
        if not count or evidence(sample.panel, unseen[count].reshape(sample.panel.loss.shape))[0] < self.least_evidence:
            return []
        # The ridge that weighs the covers shrinks a weak one, so only those that clearly cost accuracy are left out.
        count = int(np.flatnonzero(errors <= errors.min() + self.tolerance * (errors[0] - errors.min()))[-1])
        paths = self._paths(np.ones(sample.weight.shape[1], bool), count)
        return [self.candidates[number] for number in paths[-1][0]] if paths else []

    def _paths(self, periods: np.ndarray, most: int) -> list[tuple[list[int], np.ndarray]]:
        """The covers and weights for 1, 2, … of them. After each is added, every earlier one may be swapped."""
        periods = periods & self.sample.weight.any(axis=0)
        weight = self.sample.weight[:, periods].astype(np.float32)
        columns, target = (whitened(each[..., periods], weight) for each in (self.values, self.sample.target[None]))
        sizes, relation = np.vecdot(columns, columns), columns @ target[0].astype(np.float32)
        products: dict[int, np.ndarray] = {}

        def fit(chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
            for number in set(chosen) - products.keys():
                products[number] = (columns @ columns[number]).astype(float)
            cross = np.reshape([products[number] for number in chosen], (len(chosen), len(sizes)))
            gram = cross[:, chosen] + 1e-6 * np.diag(sizes[chosen])
            return cross, np.linalg.inv(gram)

        def next_best(chosen: list[int]) -> int | None:
            """By `(x · residual)² / ‖x less its projection on the chosen‖²`, among those that raise the loss."""
            cross, inverse = fit(chosen)
            left = relation - (inverse @ relation[chosen]) @ cross
            novelty = sizes - np.sum(cross * (inverse @ cross), axis=0)
            gains = ratio(np.maximum(left, 0) ** 2, novelty * (novelty > 0.02 * sizes))
            gains[self._clashing(chosen)] = 0
            explained = relation[chosen] @ inverse @ relation[chosen]
            return int(gains.argmax()) if gains.max() > self.least_gain * explained else None

        paths, chosen = [], list[int]()
        while len(chosen) < most and (added := next_best(chosen)) is not None:
            chosen = [*chosen, added]
            for position in range(len(chosen) - 1):
                if (better := next_best(chosen[:position] + chosen[position + 1 :])) is not None:
                    chosen[position] = better
            paths.append((chosen, fit(chosen)[1] @ relation[chosen]))
        return paths

    def _clashing(self, chosen: list[int]) -> np.ndarray:
        """A peril may be covered twice only in windows that lie apart."""
        clash = np.zeros(len(self.candidates), bool)
        for one in (self.candidates[number] for number in chosen):
            clash |= [
                other.peril is one.peril and other.first <= one.last + 1 and other.last >= one.first - 1
                for other in self.candidates
            ]
        return clash


def _in_windows(
    form: str, harm: Float[Array, "rows periods steps"], threshold: Scalar, windows: Float[Array, "steps windows"]
) -> Float[Array, "rows periods windows"]:
    return FORMS[form].by_step(harm, threshold) @ windows


def whitened(
    values: Float[Array, "columns rows periods"], weight: Float[Array, "rows periods"]
) -> Float[Array, "columns cells"]:
    """(columns, rows, periods) values as regression columns. It serves NumPy and JAX arrays alike.

    Each row's mean is taken off, and what is left is scaled by the root of its weight.
    """
    values = values - (values * weight).sum(axis=2, keepdims=True) / (weight.sum(axis=1, keepdims=True) + 1e-30)
    values *= weight**0.5
    return values.reshape(len(values), -1)
