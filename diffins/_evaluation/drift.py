"""Whether the losses change over time, as they do where the yield trend is wrong."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._common.arithmetic import ratio
from .._data.panel import Panel
from .._data.tallies import exposed

_ERAS, _PERIODS_IN_AN_ERA = 4, 5
_SIGNIFICANCE = 0.01
_NOTICEABLE = 1.5  # times the mean loss of the mildest era


def drift_warnings(panel: Panel) -> list[str]:
    """Kruskal and Wallis's test of the portfolio's loss between eras. It goes by ranks, so one disaster is no drift."""
    periods = np.flatnonzero(panel.portfolio_weight)
    if len(periods) < _ERAS * _PERIODS_IN_AN_ERA:
        return []
    losses = ratio(exposed(panel, panel.loss), panel.present_share)[periods]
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
