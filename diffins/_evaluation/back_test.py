"""What the insurer would have taken in and paid out, at the premiums that were quoted before each period."""

from typing import Any

import numpy as np
import pandas as pd

from .._common.arrays import ratio
from .._common.errors import Serious
from .._data.device_panel import exposed
from .._data.splits import resampled_weights
from .._job_settings import Settings
from .._model.resampling import interval
from .held_out import HeldOut

_FEWEST_PERIODS = 5  # fewer resample to much the same, which would look like certainty


def back_test(held: HeldOut) -> pd.DataFrame:
    """Give a row for each held-out period, in the unit of the exposure. Its index is the period's number."""
    panel = held.panel
    premium, claims = (panel.total_exposure * exposed(panel, cells) for cells in (held.quoted, held.payout))
    rows = pd.DataFrame({"period": panel.periods, "premium": premium, "claims": claims})[panel.portfolio_weight > 0]
    return rows.assign(
        loss_ratio=rows["claims"] / rows["premium"].where(rows["premium"] > 0),
        running_result=(rows["premium"] - rows["claims"]).cumsum(),
    )


def loss_ratio(held: HeldOut, settings: Settings) -> dict[str, Any]:
    """Give the claims over the quoted premiums of all periods, with an interval from resamples of those."""
    rows, panel = back_test(held), held.panel
    weights = np.vstack([panel.period_weight, resampled_weights(panel, settings.evaluate.resamples, settings.seed)])
    whole, *resampled = ratio(*(weights[:, rows.index] @ rows[name].to_numpy() for name in ("claims", "premium")))
    low, high = interval(np.array(resampled))
    has_failed = panel.independent_periods >= _FEWEST_PERIODS and low > 1 - settings.pricing.expenses
    return {"loss_ratio": float(whole), "loss_ratio_low": low, "loss_ratio_high": high, "quote_failed": has_failed}


def failed_quote(held: dict[str, Any]) -> str:
    return Serious(
        f"The quoted premium did not cover the claims. Held out, they came to {held['loss_ratio']:.0%} of it, which is "
        "beyond chance. Look for a drift in the back-test, and train on later periods or raise the price."
    )
