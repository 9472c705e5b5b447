import numpy as np
import pytest
from helpers import COLUMNS

import diffins

pytestmark = pytest.mark.draws

CASES = {
    "a constant feature": (lambda t: t.assign(rain_mid=5.0), {}),
    "only constant features": (lambda t: t.assign(**dict.fromkeys(t.filter(regex="rain|heat"), 5.0)), {}),
    "a zone with no losses": (lambda t: t.assign(loss=t.loss * (t.zone != "synthetic-03")), {}),
    "a zone with one yield": (
        lambda t: t.assign(crop=(1 - t.loss * (t.zone != "synthetic-03")) * 123.4),
        {"data": {"crop_yield": "crop"}},
    ),
    "no losses at all": (lambda t: t.assign(loss=0.0), {}),
    "a zone with two periods": (lambda t: t[(t.zone != "synthetic-03") | (t.period < 3)], {}),
    "two periods in all": (lambda t: t[t.period < 3], {}),
    "one zone": (lambda t: t[t.zone == "synthetic-03"], {}),
    "a premium cap of 0": (lambda t: t, {"pricing": {"max_premium": 0}}),
}


@pytest.mark.parametrize("case", CASES)
def test_thin_data_give_finite_figures(table, case, tmp_path):
    change, settings = CASES[case]
    table = change(table)
    data = COLUMNS | {"coordinates": ["lat", "lon"]} | settings.get("data", {})
    run = diffins.train(table, **settings | {"data": data}, out=tmp_path / "run")
    contracts, payouts = run.contracts, run.pay(table)
    assert not any(frame.isna().any(axis=None) for frame in (contracts, run.held_out, payouts))
    assert np.isfinite(contracts.drop(columns=["trigger", "exit"]).select_dtypes("number")).all(axis=None)
    assert run.metrics["train"]["risk_reduction"] >= 0
    if case in ("only constant features", "no losses at all", "a premium cap of 0"):
        assert not payouts.payout.any() and not contracts.premium.any()
    if case in ("a zone with no losses", "a zone with one yield"):
        assert contracts.slope[2] == contracts.held_out_risk_before[2] == contracts.held_out_missed_payouts[2] == 0
