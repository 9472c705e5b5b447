import numpy as np
import pytest
from helpers import NO_FOLDS, given_table, long_table, paid, slow_score

import diffins

STRIKE = {"method": "strike", "evaluate": NO_FOLDS}


def test_the_strike_follows_the_regression_rule_on_the_selection_periods():
    table = given_table(periods=200)
    run = diffins.train(table, **STRIKE, predictor="given", pricing={"max_premium": None})

    def best(rows):
        def slope(strike):
            insured = np.maximum(rows[["predicted", "loss"]].to_numpy() - strike, 0)
            return np.linalg.lstsq(insured[:, :1], insured[:, 1])[0][0]

        return max([0.1, 0.15, 0.2, 0.25, 0.3], key=slope)

    expected = table[table.period >= 150].groupby("zone").apply(best)
    np.testing.assert_allclose(run.contracts.trigger, expected)
    assert (run.contracts.slope == 1).all() and expected.nunique() > 1


def test_each_zone_has_its_own_regression():
    rain = np.random.default_rng(0).uniform(-1, 1, (2, 40))
    table = long_table(loss=0.3 + np.array([[0.2], [-0.1]]) * rain, rain=rain)
    np.testing.assert_allclose(diffins.train(table, **STRIKE).pay(table).predicted_loss, table.loss, atol=1e-6)


@pytest.mark.parametrize("pricing", [{"max_premium": 0.01}, {"max_premium": None, "budget": 0.03}])
def test_strikes_rise_to_meet_a_limit(pricing):
    table = given_table()
    run = diffins.train(table, **STRIKE, pricing=pricing)
    premium = slow_score(paid(run, table))[0].premium
    used = premium.sum() / 0.03 if "budget" in pricing else premium.max() / 0.01
    assert 0.99 < used <= 1 and (run.contracts.slope == 1).all()
