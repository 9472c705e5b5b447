"""An insurer's history of liabilities and indemnities, and the series that a simulation draws from."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._common.arrays import ratio


@dataclass(frozen=True)
class Series:
    """Groups of a book's rows, summed in each year."""

    liability: np.ndarray  # (series, years), 0 where the series has no row
    indemnity: np.ndarray

    @property
    def ratios(self) -> np.ndarray:
        """The loss-cost ratios, with NaN in years without liability."""
        return np.where(self.liability > 0, ratio(self.indemnity, self.liability), np.nan)

    @property
    def mean(self) -> np.ndarray:
        return ratio(np.nansum(self.ratios, axis=1), np.count_nonzero(self.liability, axis=1))

    @property
    def variation(self) -> np.ndarray:
        """The ratios' standard deviation over their mean; 0 with no loss or only one year."""
        squares = np.nansum((self.ratios - self.mean[:, None]) ** 2, axis=1)
        return ratio(np.sqrt(squares / np.maximum(np.count_nonzero(self.liability, axis=1) - 1, 1)), self.mean)


@dataclass(frozen=True)
class Book:
    """Rows with a liability, each of a region, a risk and a year. A risk is what can be ceded: a crop, or a zone."""

    regions: list[str]
    risks: list[str]
    times: np.ndarray  # (years,)
    region: np.ndarray  # (rows,): positions in the three above
    risk: np.ndarray
    year: np.ndarray
    liability: np.ndarray
    indemnity: np.ndarray
    steady: bool = False  # each risk keeps its mean liability, in place of a trend

    def part(self, of_each_risk: np.ndarray) -> "Book":
        share = of_each_risk[self.risk]
        return replace(self, liability=share * self.liability, indemnity=share * self.indemnity)

    @property
    def by_region(self) -> Series:
        return self._summed(self.region, len(self.regions))

    @property
    def by_risk(self) -> Series:
        return self._summed(self.risk, len(self.risks))

    def _summed(self, series: np.ndarray, size: int) -> Series:
        shape = (size, len(self.times))
        cells = (sparse.coo_array((values, (series, self.year)), shape) for values in (self.liability, self.indemnity))
        return Series(*(table.toarray() for table in cells))

    def forecast(self, years: int) -> np.ndarray:
        """(years, regions) liabilities: a straight line through each region's own years, never below zero."""
        if self.steady:
            usual = np.bincount(self.region, self.liability / np.bincount(self.risk)[self.risk], len(self.regions))
            return np.tile(usual, (years, 1))
        past = self.by_region.liability
        chance = ratio(1.0 * (past > 0), np.count_nonzero(past, axis=1)[:, None])
        centre = chance @ self.times
        elapsed = self.times - centre[:, None]
        slope = ratio(np.vecdot(chance * elapsed, past), np.vecdot(chance, elapsed**2))
        in_years = self.times[0] >= 1600 and self.times[-1] < 2200  # else one step of the table's clock is a year
        ahead = self.times[-1] + (1.0 if in_years else np.median(np.diff(self.times))) * np.arange(1, years + 1)
        return np.maximum(np.vecdot(chance, past) + slope * (ahead[:, None] - centre), 0.0)
