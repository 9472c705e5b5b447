import numpy as np
import pytest
from helpers import COLUMNS, FREE, NO_FOLDS, given_table, long_table, paid

import diffins


@pytest.mark.parametrize("method", ["joint", "two_stage", "strike"])
@pytest.mark.parametrize(("least", "most"), [(0, 0.1), (0.6, 1), (0.2, 0.25)])
def test_frequency_limits_hold_on_the_written_contract(table, method, least, most):
    table = table.sample(frac=0.9, random_state=0)
    contract = {"min_frequency": least, "max_frequency": most}
    run = diffins.train(table, data=COLUMNS, method=method, contract=contract, evaluate=NO_FOLDS)
    frequency = (paid(run, table).payout > 0).groupby(table.zone).mean()
    assert frequency.between(least, most).all() and frequency.max() > 0
    np.testing.assert_allclose(run.contracts.payout_frequency, frequency)
    assert run.contracts.premium.max() <= 0.05


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"contract": {"min_frequency": 0.3, "max_frequency": 0.2}},
            "min_frequency=0.3.*max_frequency=0.2 in every zone",
        ),
        ({"contract": {"min_frequency": 0.3}, "pricing": {"max_premium": 0}}, "min_frequency=0.3.*max_premium=0"),
        ({"contract": {"min_frequency": 0.1, "max_frequency": 0.2}}, "0.1.*0.2.*2 zones: 'z1', 'z4'"),
        ({"contract": {"max_frequency": 0.2}, "method": "lp"}, "LP cannot express contract.max_frequency=0.2"),
    ],
)
def test_impossible_limits_name_what_clashes(settings, message):
    table = given_table()
    table.loc[table.zone == "z4", "predicted"] = 0.2
    with pytest.raises(diffins.InputError, match=message):
        diffins.train(table[(table.zone != "z1") | (table.period < 3)], predictor="given", **settings)


def test_several_pieces_follow_a_curved_loss(tmp_path):
    predicted = np.random.default_rng(0).uniform(0, 1, (2, 200))
    table = long_table(loss=0.9 * predicted**4, predicted=predicted)
    settings = FREE | {"pricing": {"name": "loading", "loading": 1.02, "max_premium": None}, "objective": {"tail": 0.1}}
    ramp = diffins.train(table, **settings)
    run = diffins.train(
        table, **settings | {"contract": {"pooling": 0, "pieces": 3, "cap": 0.85}}, out=tmp_path / "run"
    )
    assert run.metrics["train"]["objective"] < 0.95 * ramp.metrics["train"]["objective"]

    grid = np.linspace(-0.5, 3, 500)
    payout = (
        diffins.load(run.folder)
        .pay(long_table(predicted=np.stack([grid, grid])), accept_extremes=True)
        .payout.to_numpy()
        .reshape(2, -1)
    )
    for terms, own in zip(run.contracts.itertuples(), payout, strict=True):
        corners = [terms.trigger, terms.knot_2, terms.knot_3, 10]
        heights = np.cumsum([0, *np.diff(corners) * [terms.slope, terms.slope_2, terms.slope_3]])
        np.testing.assert_allclose(own, np.minimum(np.interp(grid, corners, heights), terms.cap), atol=1e-12)
        assert np.interp(terms.exit, corners, heights) == pytest.approx(terms.cap) and (np.diff(own) >= 0).all()
