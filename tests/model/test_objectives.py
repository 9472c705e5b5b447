import numpy as np
import pytest
from helpers import COLUMNS, FREE, NO_FOLDS, OBSERVED, given_table, paid, slow_score

import diffins
from diffins import measures

OBJECTIVES = {
    "var": ({"name": "var"}, lambda net: measures.value_at_risk(net, 0.2)),
    "evar": ({"name": "evar"}, lambda net: measures.evar(net, 0.2)),
    "evar at the maximum": ({"name": "evar", "tail": 0.001}, lambda net: np.max(net, axis=-1)),
    "crra": (
        {"name": "utility", "wealth": 1.2, "risk_aversion": 5},
        lambda net: 1.2 - np.mean((1.2 - net) ** -4, -1) ** -0.25,
    ),
    "log": (
        {"name": "utility", "wealth": 1.1, "risk_aversion": 1},
        lambda net: 1.1 - np.exp(np.mean(np.log(1.1 - net), -1)),
    ),
    "exponential": (
        {"name": "utility", "utility": "exponential", "risk_aversion": 8},
        lambda net: np.log(np.mean(np.exp(8 * net), -1)) / 8,
    ),
    "shortfall": ({"name": "shortfall", "threshold": 0.35}, lambda net: np.mean(net > 0.35, axis=-1)),
}
LOADED = {"name": "loading", "loading": 1.05, "max_premium": 0.1}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_each_objective_comes_close_to_a_grid(name):
    objective, risk = OBJECTIVES[name]
    table = given_table(zones=1, periods=300, noise=0.4)
    loss, predicted = table.loss.to_numpy(), table.predicted.to_numpy()
    slopes, triggers = np.meshgrid(np.geomspace(0.2, 5, 40), np.linspace(0, 0.5, 40))
    payouts = np.clip(slopes.reshape(-1, 1) * (predicted - triggers.reshape(-1, 1)), 0, 1)
    payouts = payouts[1.05 * payouts.mean(axis=1) <= 0.1]
    best = risk(loss + 1.05 * payouts.mean(axis=1, keepdims=True) - payouts).min()
    run = diffins.train(table, **FREE, objective=objective, pricing=LOADED)
    payout = run.pay(table).payout.to_numpy()
    reached = risk(loss + 1.05 * payout.mean() - payout)
    assert run.metrics["train"]["objective"] == pytest.approx(reached)
    share_needed = 0.85 if name in ("var", "shortfall") else 0.99  # those two jump from sample to sample
    assert risk(loss) - reached >= share_needed * (risk(loss) - best) > 0


@pytest.mark.parametrize("name", ["var", "evar", "crra", "shortfall"])
def test_each_objective_trains_jointly_on_a_panel_with_gaps(table, name):
    objective, risk = OBJECTIVES[name]
    table = table.sample(frac=0.9, random_state=0)
    run = diffins.train(
        table, data=COLUMNS, objective=objective, pricing=OBSERVED, evaluate=NO_FOLDS, compute={"block_zones": 5}
    )
    expected, _ = slow_score(
        paid(run, table), table.groupby("zone").hectares.mean(), lambda net: float(risk(net.to_numpy()))
    )
    np.testing.assert_allclose(run.contracts.set_index("zone")[expected.columns], expected, atol=1e-9)
    assert run.metrics["train"]["risk_reduction"] > 0.02


def test_ruin_under_crra_names_the_place_and_the_remedy(table):
    table.loc[33, "loss"] = 1.0
    with pytest.raises(diffins.InputError, match="'synthetic-02' in period '4'.*objective.wealth=1"):
        diffins.train(table, data=COLUMNS, objective={"name": "utility", "wealth": 1})


@pytest.mark.parametrize(
    ("objective", "common_ramp"), [({"name": "shortfall"}, 0.021), ({"name": "var", "across": "max"}, 0.063)]
)
def test_pooled_contracts_beat_the_best_common_ramp(data_folder, objective, common_ramp):
    # The ramps' falls are from a grid over one slope and trigger for all zones.
    table = data_folder / "hundred_zones.parquet"
    run = diffins.train(table, predictor="given", objective=objective, evaluate=NO_FOLDS)
    assert run.metrics["train"]["risk_reduction"] > common_ramp
