"""Yearly loss-cost ratios as distributions, and the Gaussian copula that joins them."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.optimize import brentq

FEWEST_LOSS_YEARS = 5  # different ones; through fewer, any two-parameter curve fits
FAMILIES = {"gamma": stats.gamma, "weibull": stats.weibull_min, "log-logistic": stats.fisk}


@dataclass(frozen=True)
class History:
    """The observed ratios, each as likely as the others."""

    ratios: np.ndarray

    @property
    def most(self) -> float:
        return float(self.ratios.max())

    def limited_mean(self, limit: float) -> float:
        """`E[min(X, limit)]`."""
        return float(np.minimum(self.ratios, limit).mean())

    def exceeded(self, chance: np.ndarray) -> np.ndarray:
        """The ratio that is exceeded with each chance."""
        return np.quantile(self.ratios, 1 - chance, method="inverted_cdf")


@dataclass(frozen=True)
class Curve:
    """No loss with chance `1 − loss_chance`, and otherwise a draw from the family, cut off at `most`."""

    family: str
    shape: float
    scale: float
    loss_chance: float = 1.0
    most: float = np.inf

    @property
    def has_a_mean(self) -> bool:
        return self.family != "log-logistic" or self.shape > 1

    def limited_mean(self, limit: float) -> float:
        shape, x = self.shape, np.float64(min(limit, self.most) / self.scale)
        if x <= 0:
            return 0.0
        with np.errstate(over="ignore", divide="ignore"):
            if self.family == "gamma":
                below, beyond = shape * special.gammainc(shape + 1, x), special.gammaincc(shape, x)
            elif self.family == "weibull":
                below = special.gamma(1 + 1 / shape) * special.gammainc(1 + 1 / shape, x**shape)
                beyond = np.exp(-(x**shape))
            else:
                a, b, beyond = 1 + 1 / shape, 1 - 1 / shape, 1 / (1 + x**shape)
                below = special.beta(a, b) * special.betaincc(b, a, beyond)
        return float(self.loss_chance * self.scale * (below + (x * beyond if beyond > 0 else 0.0)))

    def exceeded(self, chance: np.ndarray) -> np.ndarray:
        given_a_loss = np.minimum(chance / self.loss_chance, 1.0)
        return np.minimum(FAMILIES[self.family].isf(given_a_loss, self.shape, scale=self.scale), self.most)


Distribution = History | Curve


class DistributionFit(NamedTuple):
    distribution: Distribution
    statistic: float = np.nan  # Kolmogorov–Smirnov, on the years with a loss
    remark: str = ""


def fit(ratios: np.ndarray) -> DistributionFit:
    """The family nearest the years with a loss, by maximum likelihood. Years without one count apart."""
    losses = ratios[ratios > 0]
    if len(np.unique(losses)) < FEWEST_LOSS_YEARS or losses.std() < 1e-3 * losses.mean():
        history = History(ratios if len(ratios) else np.zeros(1))
        return DistributionFit(history, remark="too few different losses to fit")
    fits = []
    for name, family in FAMILIES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # the optimiser overflows on its way
            shape, _, scale = family.fit(losses / losses.mean(), floc=0)
            curve = Curve(name, shape, scale * losses.mean(), len(losses) / len(ratios), max(1.0, losses.max()))
            fits.append((stats.ks_1samp(losses, family.cdf, (shape, 0, curve.scale), method="asymp").statistic, curve))
    fits.sort(key=lambda pair: pair[0])
    statistic, curve = next(pair for pair in fits if pair[1].has_a_mean)
    remark = "" if fits[0][1].has_a_mean else "a closer log-logistic has no finite mean"
    return DistributionFit(curve, statistic, remark)


def layer_mean(distribution: Distribution, attachment: float, width: float) -> float:
    return distribution.limited_mean(attachment + width) - distribution.limited_mean(attachment)


def attachment_for(distribution: Distribution, width: float, share: float) -> float:
    """Find the attachment where a layer of this width is expected to pay `share` of the expected loss; 0 if none pays
    that much.
    """
    wanted = share * distribution.limited_mean(np.inf)
    if layer_mean(distribution, 0.0, width) <= wanted:
        return 0.0
    return brentq(lambda start: layer_mean(distribution, start, width) - wanted, 0.0, distribution.most, xtol=1e-14)


_FEWEST_COMMON_YEARS = 5


class Copula(NamedTuple):
    mixing: np.ndarray  # independent normals times this have the copula's correlations
    repair: float  # the most that making the matrix valid moved a correlation


def copula(ratios: np.ndarray, linked: np.ndarray | bool = True) -> Copula:
    """Fit a copula from (series, years) ratios with NaN at the gaps. Pairs that are not `linked` are independent."""
    ranks = pd.DataFrame(ratios.T).corr("spearman", min_periods=_FEWEST_COMMON_YEARS).fillna(0.0).to_numpy()
    wanted = 2 * np.sin(np.pi * ranks * linked / 6)  # the normals' correlation that gives this rank correlation
    np.fill_diagonal(wanted, 1.0)
    # Gaps, and more series than years, leave negative eigenvalues. They become zero, and the variances 1 again.
    values, vectors = np.linalg.eigh(wanted)
    # Of all roots, the symmetric one stays nearest the independent draws, which other models share.
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    mixing = root / np.linalg.norm(root, axis=0)
    return Copula(mixing, float(np.abs(mixing.T @ mixing - wanted).max()))
