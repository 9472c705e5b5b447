"""Weighted straight lines through time, one for each row and season. It serves NumPy and JAX arrays alike."""

from .._common.arrays import Array, ratio

_PERIODS_FOR_A_SLOPE = 5  # through fewer, a line explains the bad years away


class Lines:
    """Periods are the last axis. Each result has, in every period, the value for that period's season."""

    def __init__(self, weights: Array, times: Array, seasons: Array) -> None:
        self.seasons, self.times = seasons, times
        self.count = self.total(1.0 * (weights > 0))
        self.chance = ratio(weights, self.total(weights))
        self.middle = self.mean(times)
        self.variance = self.mean((times - self.middle) ** 2) * (self.count >= _PERIODS_FOR_A_SLOPE)

    def total(self, values: Array) -> Array:
        if self.seasons.shape[1] == 1:
            return values.sum(axis=-1, keepdims=True)
        return values @ self.seasons @ self.seasons.T

    def mean(self, values: Array) -> Array:
        return self.total(self.chance * values)

    def slope(self, values: Array) -> Array:
        return ratio(self.mean((self.times - self.middle) * values), self.variance)

    def through(self, values: Array, at: Array = None) -> Array:
        return self.mean(values) + self.slope(values) * ((self.times if at is None else at) - self.middle)
