"""Wang, Shyu and Huang (2005): the cheapest indemnity on the true loss that meets a VaR limit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import tanhsinh
from scipy.optimize import brentq

from .. import measures
from .._common.errors import InputError

Form = Literal["optimal", "deductible", "upper_limit", "coinsurance"]
FORMS: tuple[Form, ...] = get_args(Form)


class Option(NamedTuple):
    kind: Literal["call", "cash_or_nothing"]  # pays max(loss − strike, 0), or 1 where loss > strike
    strike: float
    quantity: float


@dataclass(frozen=True)
class Indemnity:
    """Pays `share · min(loss − deductible, upper_limit)` for a loss above `deductible` and up to `cutoff`."""

    expected: float
    deductible: float = 0.0
    upper_limit: float = np.inf
    share: float = 1.0
    cutoff: float = np.inf

    def __call__(self, loss: ArrayLike) -> np.ndarray:
        loss = np.asanyarray(loss, dtype=np.float64)
        return self.share * np.clip(loss - self.deductible, 0.0, self.upper_limit) * (loss <= self.cutoff)

    @property
    def options(self) -> list[Option]:
        """Options on the loss that pay the same. The optimal form takes three."""
        end = min(self.deductible + self.upper_limit, self.cutoff)
        options = [
            Option("call", self.deductible, self.share),
            Option("call", end, -self.share),
            Option("cash_or_nothing", self.cutoff, -self.share * (end - self.deductible)),
        ]
        return [option for option in options if self.share > 0 and np.isfinite(option.strike)]


class _Losses(NamedTuple):
    mean: float
    quantile: float
    beyond: float  # the chance of a loss above the quantile
    limited_mean: Callable[[float], float]  # E[min(loss, x)]


def cheapest_indemnity(losses: Any, limit: float, tail: float = 0.05, form: Form = "optimal") -> Indemnity:
    """Find the indemnity of least expected cost that keeps a value at risk within a limit.

    Args:
        losses: A sample, or a frozen SciPy distribution such as `uniform(0, 10)` or `lognorm(0.5)`.
        limit: How far below its mean wealth may end. Where that holds without insurance, the result's `share` is 0.
        tail: The chance with which it may end lower.
        form: `optimal`, `deductible`, `upper_limit` or `coinsurance`.

    Returns:
        A function of the loss, with its `expected` cost, its terms `deductible`, `upper_limit`, `share` and `cutoff`,
        and the `options` that pay the same.

    Example:
        >>> from scipy.stats import uniform
        >>> round(diffins.cheapest_indemnity(uniform(0, 10), 2.0, tail=0.1, form="coinsurance").share, 6)
        0.5
    """
    if form not in FORMS:
        raise InputError(f"There is no form {form!r}. Use one of: {', '.join(FORMS)}.")
    if not (limit >= 0 and 0 < tail < 1):
        raise InputError(f"limit={limit}, tail={tail} is refused: the limit is 0 or more, and the tail is in (0, 1).")
    mean, quantile, beyond, limited_mean = _described(losses, tail)
    if quantile <= limit + mean:
        return Indemnity(0.0, share=0.0)

    def root(excess: Callable[[float], float]) -> float:
        return 0.0 if excess(0.0) >= 0 else brentq(excess, 0.0, quantile, xtol=1e-14 * quantile)

    if form == "coinsurance":
        share = 1 - limit / (quantile - mean)
        return Indemnity(share * mean, share=share)
    if form == "deductible":
        deductible = root(lambda x: x - limited_mean(x) - limit)
        return Indemnity(mean - limited_mean(deductible), deductible)
    if form == "upper_limit":
        most = root(lambda x: x - limited_mean(x) - (quantile - mean - limit))
        return Indemnity(limited_mean(most), upper_limit=most)
    up_to_cutoff = limited_mean(quantile)

    def cost(deductible: float) -> float:
        return up_to_cutoff - limited_mean(deductible) - (quantile - deductible) * beyond

    deductible = root(lambda x: x + cost(x) - limit - mean)
    return Indemnity(cost(deductible), deductible, cutoff=quantile)


def _described(losses: Any, tail: float) -> _Losses:
    if hasattr(losses, "ppf"):
        lowest, mean = float(losses.support()[0]), float(losses.mean())
        if not (lowest >= 0 and np.isfinite(mean)):
            raise InputError("The distribution must have a finite mean and no negative losses.")

        def limited_mean(x: float) -> float:
            if hasattr(losses, "pmf"):
                return x - float(losses.expect(lambda loss: np.maximum(x - loss, 0.0), ub=np.ceil(max(x, lowest))))
            return x if x <= lowest else lowest + float(tanhsinh(losses.sf, lowest, x, minlevel=5).integral)

        quantile = float(losses.isf(tail))
        return _Losses(mean, quantile, float(losses.sf(quantile)), limited_mean)
    try:
        sample = np.ma.asarray(losses, dtype=np.float64).compressed()
    except (TypeError, ValueError):
        raise InputError("Give the losses as numbers, or as a frozen distribution such as uniform(0, 10).") from None
    quantile = float(measures.value_at_risk(sample, tail))
    if sample.min() < 0:
        raise InputError(f"Loss number {int(sample.argmin())} is negative. An indemnity needs losses of 0 or more.")
    beyond = float(np.mean(sample > quantile))
    return _Losses(float(sample.mean()), quantile, beyond, lambda x: float(np.minimum(sample, x).mean()))
