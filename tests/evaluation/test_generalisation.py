import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, NO_FOLDS, OBSERVED, given_table, long_table, paid, slow_cvar, slow_score, small_table

import diffins

WEATHER = ["rain_*", "temp_*", "moisture_*"]


@pytest.mark.parametrize("seed", range(4))
def test_noise_sells_next_to_nothing_and_says_so(seed):
    run = diffins.train(small_table(seed).assign(loss=small_table(seed + 100).loss), data=COLUMNS)
    assert max(run.metrics[part]["mean_premium"] for part in ("train", "held_out")) < 0.01
    assert any("no skill" in note for note in run.metrics["notes"])


def test_cover_is_withdrawn_only_from_the_zones_without_skill():
    table = given_table(zones=10, periods=200)
    blind = table.zone >= "z7"
    table.loc[blind, "predicted"] = np.random.default_rng(1).normal(0.2, 0.15, blind.sum())
    settings = {"predictor": "given", "evaluate": NO_FOLDS}
    guarded, unguarded = (
        diffins.train(table, **settings, contract={"pooling": 5, "withdraw": w}).contracts for w in (True, False)
    )
    assert (unguarded.slope > 0).all() and (guarded.slope[:7] > 0).all()
    assert guarded.slope[7:].sum() < 0.2 * unguarded.slope[7:].sum()


@pytest.mark.slow
@pytest.mark.parametrize("coordinates", [["lat", "lon"], None])
def test_distant_regions_may_respond_in_opposite_ways(coordinates):
    random = np.random.default_rng(0)
    rain, east = random.normal(size=(40, 30)), np.repeat([[-1], [1]], 20, axis=0)
    loss = np.clip(0.3 + 0.1 * east * rain + 0.05 * random.normal(size=rain.shape), 0, 1)
    table = long_table(loss=loss, rain=rain, lat=random.normal(size=(40, 1)) + 0 * rain, lon=10 * east + 0 * rain)
    data = {"features": "rain", "coordinates": coordinates}
    regional, shared = (
        diffins.train(table, data=data, predictor=name, method="two_stage").metrics["held_out"]
        for name in ("regional", "linear")
    )
    assert regional["risk_reduction"] > 0.1 > 0.02 > shared["risk_reduction"]


def test_drought_and_flood_both_pay():
    random = np.random.default_rng(0)
    rain = random.normal(size=(12, 30))
    table = long_table(loss=np.clip(0.15 * np.abs(rain) + 0.02 * random.normal(size=rain.shape), 0, 1), rain=rain)
    run = diffins.train(table, evaluate=NO_FOLDS)
    dry, usual, wet = run.pay(pd.DataFrame({"zone": "z0", "period": [1, 2, 3], "rain": [-2, 0, 2]})).payout
    assert usual == 0 and min(dry, wet) > 0.1


def test_basis_risk_and_utility_figures_recompute(saved_run):
    rows, zones = saved_run.held_out, saved_run.contracts.set_index("zone")
    for zone, own in rows.groupby("zone"):
        ranked, pays = np.sort(own.loss), own.payout > 0
        sure = [1 / np.mean(1 / (1.5 - net)) for net in (own.loss, own.loss + own.premium - own.payout)]
        expected = {
            "held_out_missed_payouts": 1 - pays[own.loss > ranked[-7]].mean(),
            "held_out_false_payouts": (own.loss[pays] <= ranked[14]).mean(),
            "held_out_certainty_equivalent_gain": sure[1] - sure[0],
            "held_out_quoted_premium": own.quoted_premium.mean(),
        }
        assert zones.loc[zone, list(expected)].to_dict() == pytest.approx(expected)
    total = saved_run.metrics["held_out"]
    assert total["cost_over_quoted"] == pytest.approx(total["mean_premium"] / total["quoted_premium"])


def test_intervals_resample_whole_periods():
    # Copies of one zone add no evidence, so the portfolio's interval is as wide as that zone's.
    one = given_table(zones=1, noise=0.4)
    run = diffins.train(
        pd.concat(one.assign(zone=f"z{n}") for n in range(6)), predictor="given", evaluate={"resamples": 600}
    )
    rows = run.held_out.query("zone == 'z0'")
    drawn = np.random.default_rng(5).integers(40, size=(2000, 40))
    loss, payout = rows.loss.to_numpy()[drawn], rows.payout.to_numpy()[drawn]
    falls = 1 - (slow_cvar(loss - payout, 0.2) + 0.85 * payout.mean(axis=1) + 0.15 * payout.max(axis=1)) / slow_cvar(
        loss, 0.2
    )
    total, zone = run.metrics["held_out"], run.contracts.iloc[0]
    expected = pytest.approx(np.quantile(falls, [0.025, 0.975]), abs=0.015)
    assert [total["risk_reduction_low"], total["risk_reduction_high"]] == expected
    assert [zone.held_out_risk_reduction_low, zone.held_out_risk_reduction_high] == expected
    assert zone.held_out_verdict == total["verdict"] == "helps" and total["zones_helped"] == 6


def test_a_perfect_index_has_a_relative_benefit_near_one():
    table = given_table()
    benefit = [
        diffins.train(rows, predictor="given").metrics["held_out"]["relative_insurance_benefit"]
        for rows in (table, table.assign(predicted=table.loss))
    ]
    assert 0.2 < benefit[0] < 0.85 < benefit[1] < 1.1


def test_the_perfect_index_keeps_the_frequency_limit():
    table = given_table().assign(predicted=lambda rows: rows.loss)
    run = diffins.train(table, predictor="given", contract={"max_frequency": 0.05}, evaluate={"folds": 2})
    held = run.metrics["held_out"]
    possible = (held["objective_uninsured"] - held["objective"]) / held["relative_insurance_benefit"]
    # Two periods of 40 may pay, so a zone's eight worst can at best become its third to tenth worst.
    ranked = np.sort(table.loss.to_numpy().reshape(6, 40))
    assert 0 < possible <= np.mean(ranked[:, -8:]) - np.mean(ranked[:, -10:-2])


def test_the_uncertainty_loading_is_the_bootstrap_error_of_the_mean_payout():
    table = given_table()
    run = diffins.train(
        table,
        predictor="given",
        pricing=OBSERVED | {"uncertainty_loading": 1.5},
        contract={"cap": 0.1},
        evaluate=NO_FOLDS,
    )
    rows = paid(run, table)
    means = (
        rows.payout.to_numpy().reshape(6, 40)[:, np.random.default_rng(0).integers(40, size=(20_000, 40))].mean(axis=-1)
    )
    loading = run.contracts.premium - slow_score(rows)[0].premium.to_numpy()
    np.testing.assert_allclose(loading, 1.5 * means.std(axis=1), rtol=0.03)
    assert 0.045 < run.contracts.premium.max() <= 0.05


@pytest.mark.slow
def test_held_out_protection_on_county_corn(data_folder):
    data = {"zone": "county", "period": "year", "features": WEATHER, "coordinates": ["lat", "lon"]}
    joint = diffins.compare(data_folder / "us_corn_complete.parquet", data=data, compare={"methods": "joint"}).iloc[1]
    assert joint.risk_reduction > 0.095 and joint.share_worse_off <= 0.15
