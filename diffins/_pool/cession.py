"""Which risks to keep in the pool, and which to cede to a private reinsurer."""

from dataclasses import dataclass

import numpy as np

from .._common.arrays import ratio
from .book import Series

_RELAXATION_STEPS = 60
_HALF_BLOCK = 7  # local search tries every setting of twice this many risks at once
_ROUNDINGS, _PATIENCE = 3, 25
_PROGRESS = 1e-3  # a smaller fall in variance is taken, but does not prolong the search
_ROUNDING = 1e-12


def liability_shares(risks: Series) -> np.ndarray:
    return risks.liability.sum(axis=1) / risks.liability.sum()


def most_variable(risks: Series, share: float) -> np.ndarray:
    """How much of each risk lies in the `share` of liability that varies most. The one on the boundary is split."""
    order, shares = np.argsort(-risks.variation, kind="stable"), liability_shares(risks)
    before = (np.cumsum(shares[order]) - shares[order])[np.argsort(order)]
    return np.clip((share - before) / shares, 0.0, 1.0).round(12)


@dataclass(frozen=True)
class Cession:
    """Minimise `‖base + kept @ moves‖²` over flags `kept`, with `shares @ kept` within `tolerance` of `target`."""

    base: np.ndarray  # (years,): the pool's loss ratio with everything ceded, centred and scaled
    moves: np.ndarray  # (risks, years): what keeping each risk adds
    shares: np.ndarray
    target: float
    tolerance: float

    @classmethod
    def of(cls, risks: Series, width: float, share: float, target: float, tolerance: float) -> "Cession":
        """A kept risk costs the pool its loss ratio, and a ceded one that less its own layer's payment."""
        ratios, shares = risks.ratios, liability_shares(risks)
        low, high = np.zeros(len(ratios)), np.nanmax(ratios, axis=1)
        for _ in range(50):
            middle = (low + high) / 2
            pays_more = np.nanmean(np.clip(ratios - middle[:, None], 0, width), axis=1) > share * risks.mean
            low, high = np.where(pays_more, middle, low), np.where(pays_more, high, middle)
        layer = np.clip(ratios - high[:, None], 0, width)

        def centred(values: np.ndarray) -> np.ndarray:  # in a year without liability, a risk stands at its mean
            departures = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
            return shares[:, None] * departures / np.sqrt(max(ratios.shape[1] - 1, 1))

        return cls(centred(ratios - layer).sum(axis=0), centred(layer), shares, target, tolerance)

    def variance(self, kept: np.ndarray) -> np.ndarray:
        return np.sum((self.base + kept @ self.moves) ** 2, axis=-1)

    def miss(self, retained: np.ndarray) -> np.ndarray:
        """How far a retained share lies outside the tolerance. Where none lies inside, the nearest is best."""
        return np.maximum(np.abs(retained - self.target) - self.tolerance - _ROUNDING, 0.0)

    def rank(self, kept: np.ndarray) -> tuple[float, float]:
        return round(float(self.miss(self.shares @ kept)), 10), float(self.variance(kept))


def by_gradient(problem: Cession, seed: int) -> np.ndarray:
    """Solve with fractions of risks allowed, round that in several ways, and improve each by local search.

    It is a heuristic, and may miss the best set.
    """
    random, fractions = np.random.default_rng(seed), _relaxed(problem)
    doubt = _doubt(problem, fractions)
    starts = [fractions > 0.5, *(random.random(len(doubt)) < np.clip(fractions, 0.1, 0.9) for _ in range(_ROUNDINGS))]
    undecided = np.argsort(np.argsort(-doubt)) < 4 * _HALF_BLOCK
    found = [_improved(problem, np.where(undecided, start, starts[0]), doubt, random) for start in starts]
    best = min(found, key=problem.rank)
    # Where no set meets the share, the nearest from the other side is a long way off for a local search.
    return best if problem.rank(best)[0] == 0 else min(best, _improved(problem, ~best, doubt, random), key=problem.rank)


def _relaxed(problem: Cession) -> np.ndarray:
    """Accelerated projected gradient descent, in the liability kept, where all risks are on one scale."""
    shares, per_unit = problem.shares, problem.moves / problem.shares[:, None]
    rate = 1 / max(np.linalg.norm(per_unit, 2) ** 2, 1e-30)
    held = ahead = shares * problem.target
    for step in range(_RELAXATION_STEPS):
        moved = _projected(problem, ahead - rate * per_unit @ (problem.base + ahead @ per_unit))
        held, ahead = moved, moved + step / (step + 3) * (moved - held)
    return held / shares


def _projected(problem: Cession, held: np.ndarray) -> np.ndarray:
    """The nearest amounts that lie between none and all of each risk, and sum to a share within the tolerance."""
    shares = problem.shares
    wanted = np.clip(np.clip(held, 0, shares).sum(), *(problem.target + problem.tolerance * np.array([-1, 1])))
    # The sum is piecewise linear in a common shift, and bends where a risk enters or fills up.
    bends = np.concatenate([-held, shares - held])
    order = np.argsort(bends)
    rising = np.cumsum(np.where(order < len(held), 1, -1))[:-1]
    sums = np.cumulative_sum(rising * np.diff(bends[order]), include_initial=True)
    return np.clip(held + np.interp(wanted, sums, bends[order]), 0, shares)


def _doubt(problem: Cession, fractions: np.ndarray) -> np.ndarray:
    """High for risks that the relaxation could almost as well have decided the other way, and for large ones."""
    slope = problem.moves @ (problem.base + fractions @ problem.moves) / problem.shares
    margin = np.abs(slope - slope[np.abs(fractions - 0.5).argmin()])
    return np.log(problem.shares) / 2 - ratio(margin, margin.mean())


def _improved(problem: Cession, kept: np.ndarray, doubt: np.ndarray, random: np.random.Generator) -> np.ndarray:
    best, idle, size = problem.rank(kept), 0, min(2 * _HALF_BLOCK, len(kept))
    settings = [1.0 * (np.arange(2**n)[:, None] >> np.arange(n) & 1) for n in (size // 2, size - size // 2)]
    while idle < (_PATIENCE if size < len(kept) else 1):
        keys = random.gumbel(size=len(kept)) + doubt * random.uniform(0, 1.5)
        trial = _best_in_block(problem, kept, np.argpartition(-keys, size - 1)[:size], settings)
        rank = problem.rank(trial)
        idle = 0 if rank < (best[0], best[1] * (1 - _PROGRESS)) else idle + 1
        if rank < best:
            kept, best = trial, rank
    return kept


def _best_in_block(problem: Cession, kept: np.ndarray, block: np.ndarray, settings: list[np.ndarray]) -> np.ndarray:
    """Every setting of the block with the other risks fixed, as a table of its two halves' settings."""
    trial = kept.copy()
    trial[block] = False
    halves = np.split(block, [settings[0].shape[1]])
    left, right = (flags @ problem.moves[half] for flags, half in zip(settings, halves, strict=True))
    left += problem.base + trial @ problem.moves
    added = [flags @ problem.shares[half] for flags, half in zip(settings, halves, strict=True)]
    off = np.abs(np.add.outer(added[0] + problem.shares @ trial - problem.target, added[1])).ravel()
    allowed = np.flatnonzero(off <= max(off.min(), problem.tolerance) + _ROUNDING)
    variance = (2 * left) @ right.T
    variance += np.vecdot(left, left)[:, None]
    variance += np.vecdot(right, right)
    row, column = divmod(int(allowed[variance.ravel()[allowed].argmin()]), len(right))
    trial[block] = np.concatenate([settings[0][row], settings[1][column]]) > 0
    return trial


def by_genetic_algorithm(problem: Cession, seed: int, generations: int = 200, population: int = 100) -> np.ndarray:
    """The thesis's search, in PyGAD. Any selection within the tolerance is fitter than any outside it."""
    import pygad

    worst = (np.linalg.norm(problem.base) + np.linalg.norm(problem.moves, axis=1).sum()) ** 2 + 1e-30

    def fitness(_: object, kept: np.ndarray, __: object) -> np.ndarray:
        miss = problem.miss(kept @ problem.shares)
        return -np.where(miss > 0, 1 + miss, problem.variance(kept) / worst)

    random, size = np.random.default_rng(seed), len(problem.shares)
    search = pygad.GA(
        num_generations=generations,
        num_parents_mating=population // 2,
        initial_population=1 * (random.random((population, size)) < problem.target),
        gene_type=int,
        fitness_func=fitness,
        fitness_batch_size=population,
        parent_selection_type="tournament",
        crossover_type="uniform",
        mutation_type=lambda offspring, _: offspring ^ (random.random(offspring.shape) < 1 / (size + 1)),
        keep_elitism=2,
        random_seed=seed,
        suppress_warnings=True,
    )
    search.run()
    return min(search.population > 0, key=problem.rank)
