"""Whether the losses change over time, as under a wrong yield trend, or the weather does, as in a warming climate."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from .._common.arrays import ratio
from .._data.panel import Panel
from .._runtime.arrays import ZoneArray

_ERAS, _PERIODS_IN_AN_ERA = 4, 5
_SIGNIFICANCE = 0.01
_NOTICEABLE = 1.5  # times the mean loss of the mildest era
_MISPRICED = 1.25  # between the mean payouts of the last era and of the whole record


def drift_warnings(panel: Panel) -> list[str]:
    """Kruskal and Wallis's test of the portfolio's loss between eras. It goes by ranks, so one disaster is no drift."""
    periods = np.flatnonzero(panel.portfolio_weight)
    if len(periods) < _ERAS * _PERIODS_IN_AN_ERA:
        return []
    losses = panel.tally.portfolio_loss[periods]
    ranks = pd.Series(losses).rank().to_numpy()
    eras = np.array_split(np.arange(len(periods)), _ERAS)
    between = sum(len(era) * (ranks[era].mean() - ranks.mean()) ** 2 for era in eras)
    means = np.array([losses[era].mean() for era in eras])
    if chdtrc(_ERAS - 1, ratio(between, ranks.var(ddof=1))) > _SIGNIFICANCE or means.max() < _NOTICEABLE * means.min():
        return []

    def described(number: np.intp) -> str:
        first, last = (panel.periods[period] for period in periods[eras[number][[0, -1]]])
        return f"{means[number]:.3g} from {first} to {last}"

    remedy = "Try another data.trend, or" if panel.yields else "Check how they were made, or"
    return [
        f"The losses drift over time: their mean is {described(means.argmax())}, but {described(means.argmin())}. "
        f"Contracts designed on all periods may not suit today. {remedy} train on the later periods alone."
    ]


def weather_drift_warnings(panel: Panel, predicted: ZoneArray, payouts: ZoneArray) -> list[str]:
    """Spearman's test of the index against time. Weather that has no outcomes shows its drift in no loss."""
    record = panel.record
    periods = np.flatnonzero(record.portfolio_weight)
    if len(periods) == np.count_nonzero(panel.portfolio_weight) or len(periods) < _ERAS * _PERIODS_IN_AN_ERA:
        return []
    index, paid = (record.portfolio_rate(rates)[periods] for rates in (predicted, payouts))
    if not paid.any() or not np.ptp(index):
        return []
    correlation = np.corrcoef(pd.Series(index).rank(), np.arange(len(periods)))[0, 1]
    is_chance = 2 * ndtr(-abs(correlation) * np.sqrt(len(periods) - 1)) > _SIGNIFICANCE
    recent = len(periods) // _ERAS
    lately, always = paid[-recent:].mean(), paid.mean()
    if is_chance or 1 / _MISPRICED < lately / always < _MISPRICED:
        return []
    return [
        f"The weather drifts over time. The premiums rest on a mean payout of {always:.3g} over the whole record, but "
        f"it is {lately:.3g} from {panel.periods[periods[-recent]]} on. To price today's climate, name the features "
        "that drift in data.detrend, or set data.extra_weather=false."
    ]
