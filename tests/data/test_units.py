import numpy as np
import pandas as pd
import pytest
from helpers import NO_FOLDS, OBSERVED, given_table, long_table, slow_cvar, slow_score

import diffins


@pytest.mark.parametrize("method", ["joint", "lp", "strike"])
def test_households_share_their_villages_contract(method):
    villages = given_table(zones=3)
    homes = villages.merge(pd.DataFrame({"home": list("abcd")}), how="cross")
    homes = homes[(homes.zone != "z0") | (homes.home < "c")]
    homes["loss"] *= np.random.default_rng(0).uniform(0.3, 1.1, len(homes))
    settings = {"predictor": "given", "method": method, "pricing": OBSERVED, "evaluate": {"folds": 2}}
    run = diffins.train(homes, data={"unit": "home"}, **settings)
    rows = homes.merge(villages[["zone", "period"]].assign(payout=run.pay(villages).payout))
    size = pd.Series({"z0": 2.0, "z1": 4.0, "z2": 4.0})
    expected, _ = slow_score(rows, size, equal=method == "lp")
    np.testing.assert_allclose(run.contracts.set_index("zone")[expected.columns], expected, atol=1e-12)
    np.testing.assert_allclose(
        run.contracts.held_out_risk_after, slow_score(run.held_out, size, equal=method == "lp")[0].risk_after
    )
    assert set(run.held_out.unit) == set("abcd") and rows.payout.any()


def two_climates():
    random = np.random.default_rng(0)
    rain = random.normal(size=(2, 30))[[0, 1, 1, 0, 1, 0, 0]] + 0.2 * random.normal(size=(7, 30))
    return long_table(loss=np.clip(0.2 - 0.15 * rain, 0, 1), rain=rain).rename(columns={"zone": "village"})


@pytest.mark.slow
def test_locations_are_clustered_on_their_weather(tmp_path):
    table = two_climates()
    run = diffins.train(table, data={"unit": "village", "clusters": 2}, out=tmp_path / "run")
    assert list(pd.read_csv(run.folder / "zones.csv").zone.str[-1]) == list("1221211")
    rows = run.pay(table)
    assert list(rows.location) == list(table.village) and rows.zone.nunique() == 2
    before = table.loss.groupby(rows.zone).agg(lambda losses: slow_cvar(losses, 0.2))
    np.testing.assert_allclose(run.contracts.risk_before, before)
    assert run.metrics["held_out"]["risk_reduction"] > 0.05
    with pytest.raises(diffins.InputError, match="clusters=8"):
        diffins.train(table, data={"unit": "village", "clusters": 8}, evaluate=NO_FOLDS)


def test_held_out_weather_does_not_shape_a_folds_clusters():
    table = two_climates()
    changed = table.copy()
    changed.loc[(table.period == 0) & (table.village < "z3"), "rain"] += 50
    runs = [diffins.train(rows, data={"zone": "village", "clusters": 2}, method="lp") for rows in (table, changed)]
    before, after = (
        run.held_out.query("fold == 0 and period != '0'").sort_values(["location", "period"]) for run in runs
    )
    assert list(before.zone) != list(after.zone)
    np.testing.assert_array_equal(before.payout, after.payout)
