import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, EQUAL, FREE, given_table, paid, slow_cvar

import diffins


def charge(totals, attachment, width, brokerage, tail=0.01):
    ceded = np.clip(totals - attachment, 0, width)
    return brokerage * ceded.mean(-1) + 0.15 * (slow_cvar(totals - ceded, tail) - (totals - ceded).mean(-1))


@pytest.mark.parametrize(("brokerage", "tail"), [(0, 0.01), (0.35, 0.01), (2, 0.01), (0.35, 0.11), (2, 0.11)])
def test_no_layer_is_cheaper_than_the_one_bought(brokerage, tail):
    table = given_table()
    run = diffins.train(table, **FREE, pricing=EQUAL | {"brokerage": brokerage, "capital_tail": tail})
    rows, figures = paid(run, table), run.metrics["train"]
    totals = rows.groupby("period").payout.mean().to_numpy()
    own = charge(totals, figures["reinsurance_attachment"], figures["reinsurance_width"], brokerage, tail)
    np.testing.assert_allclose(run.contracts.premium, rows.groupby("zone").payout.mean() + own, atol=1e-12)
    assert run.contracts.premium.max() <= 0.05
    bottom, top = np.meshgrid(*[np.r_[totals, np.linspace(0, totals.max(), 25)]] * 2)
    assert own == pytest.approx(
        charge(totals, bottom[..., None], np.maximum(top - bottom, 0)[..., None], brokerage, tail).min()
    )


def test_cheap_reinsurance_changes_the_contracts_and_dear_reinsurance_is_not_bought():
    table = given_table()
    none, cheap, dear = (diffins.train(table, **FREE, pricing={"brokerage": b}) for b in (None, 0.1, 20))
    assert cheap.metrics["train"]["objective"] < none.metrics["train"]["objective"] - 1e-3
    assert cheap.metrics["train"]["mean_payout"] > none.metrics["train"]["mean_payout"]
    assert cheap.metrics["train"]["capital"] < none.metrics["train"]["capital"] / 2
    assert dear.metrics["train"]["reinsurance_width"] == 0
    pd.testing.assert_frame_equal(dear.contracts, none.contracts)


def test_held_out_periods_get_the_layer_of_their_own_fold(table):
    settings = {"data": {"features": COLUMNS["features"]}, "pricing": EQUAL | {"brokerage": 0.35}}
    run = diffins.train(table, **settings, method="two_stage")
    rows = run.held_out
    by_period = rows.groupby("period")[["payout", "reinsurance_attachment", "reinsurance_width"]].mean()
    expected = rows.groupby("zone").payout.mean() + charge(*by_period.to_numpy().T, 0.35)
    np.testing.assert_allclose(run.contracts.held_out_premium, expected)
    table.loc[table.period % 5 == 1, ["rain_mid", "loss"]] *= [0.3, 0.5]
    again = diffins.train(table, **settings, method="two_stage").held_out
    assert list(again.reinsurance_width == rows.reinsurance_width) == list(rows.fold == 0)


@pytest.mark.parametrize("other", [{"method": "lp"}, {"pricing": {"name": "loading", "brokerage": 0.3}}])
def test_what_cannot_price_a_layer_says_so(other):
    with pytest.raises(diffins.InputError, match="pricing.brokerage"):
        diffins.train(given_table(), **FREE, **({"pricing": {"brokerage": 0.3}} | other))
