"""Which yield trend to use. It is chosen on a sample of zones, in the given periods alone."""

import numpy as np

from .._common.arrays import ratio
from .lines import Lines
from .panel import Panel
from .parts import first_zones, shuffled_rank
from .splits import split
from .trend import Trend

_CELLS = 8_000  # neighbours share their history, so more add time and hardly any evidence
_FOLDS = 4
_PERIODS_FOR_A_CURVE = 20  # on fewer, a curve follows runs of good and bad years
_MARGIN = 0.98  # each trend must cut the squared error of the simpler ones to this share
# And by this many standard errors over the periods. Zones share their bad years, and a curve that sags through a run
# of those would hide the very losses that are to be insured.
_PROOF = 1.5


def chosen_trend(panel: Panel, periods: np.ndarray, kind: str) -> Trend:
    if panel.yields is None or kind in ("line", "none"):
        return Trend("line" if panel.yields is None else kind)
    sizes = np.full(len(panel.zones), panel.site.shape[1] * panel.period_count)
    zones = first_zones(shuffled_rank(panel, 0), sizes, _CELLS)
    yields, observed = panel.yields.take(zones), panel.observed.take(zones)
    weights = observed * panel.period_weight * periods
    used = weights.any(axis=(0, 1))
    if not used.any() or (kind == "auto" and len(np.unique(panel.group[used])) < _PERIODS_FOR_A_CURVE):
        return Trend()
    yields, weights, times, seasons = yields[..., used], weights[..., used], panel.times[used], panel.season_flags[used]
    relative = ratio(yields, Lines(weights, times, seasons).mean(yields))
    knots = times[0] + np.ptp(times) / 3, times[0] + 2 * np.ptp(times) / 3

    def fitted_to(kind: str, weights: np.ndarray) -> Trend:
        trend = Trend(kind, (float(knots[0]), float(knots[1])))
        if kind != "bend":
            return trend
        first, second = trend.changes_of_slope(Lines(weights, times, seasons), relative, shared=True)
        return trend._replace(bend=(float(first), float(second)))

    def unseen_errors(kind: str) -> np.ndarray:
        errors = np.zeros(len(times))
        for fold in split(panel.group[used], "interleaved", _FOLDS):
            trend = fitted_to(kind, weights * fold.train).fitted(relative, weights * fold.train, times, seasons)
            errors += np.sum(weights * fold.test * (trend > 0) * (relative - trend) ** 2, axis=(0, 1))
        return np.bincount(np.unique(panel.group[used], return_inverse=True)[1], errors)

    if kind == "auto":
        kind, least = "line", unseen_errors("line")
        for rival in ("none", "bend", "spline"):
            errors = unseen_errors(rival)
            gain = least - errors
            if errors.sum() < _MARGIN * least.sum() and gain.sum() > _PROOF * gain.std() * np.sqrt(len(gain)):
                kind, least = rival, errors
    return fitted_to(kind, weights)
