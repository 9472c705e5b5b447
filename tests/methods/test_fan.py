import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, NO_FOLDS, long_table, paid, slow_cvar

import diffins
from diffins._data.loading import load_panel
from diffins._job_settings import Settings
from diffins._jobs.reproduce import fan
from diffins._methods import mars
from diffins._methods.training import set_up
from diffins._model.score import score
from diffins._runtime.arrays import fetch

FAN = {
    "data": {"features": ["rain_*", "heat_*"], "clusters": 1},
    "predictor": {"name": "linear", "scaling": "minmax", "anchor": 0},
    "pricing": {"name": "loading", "max_premium": None},
    "contract": {"pooling": 0},
    "optimizer": {"steps": 300},
    "evaluate": NO_FOLDS,
}


def with_predictor(**changes):
    return FAN | {"predictor": FAN["predictor"] | changes}


def test_one_contract_serves_all_zones_with_risk_over_all_zone_periods(table):
    run = diffins.train(table, **FAN)
    rows = paid(run, table)
    assert run.metrics["train"]["objective"] == pytest.approx(
        slow_cvar(rows.loss + 1.2 * rows.payout.mean() - rows.payout, 0.2)
    )
    same_weather = table[table.period == 1].assign(**table.loc[rows.payout.idxmax()].filter(regex="rain|heat"))
    assert len(run.contracts) == 1 and run.pay(same_weather).payout.to_numpy() == pytest.approx(rows.payout.max())


def test_the_index_lies_in_the_leading_components_of_min_max_scaled_features(table):
    features = table.filter(regex="rain|heat")
    scaled = ((features - features.min()) / np.ptp(features, axis=0)).to_numpy()
    scores = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)[0]
    predicted = diffins.train(table, **with_predictor(components=2)).pay(table).predicted_loss
    loadings = np.abs(scores.T @ (predicted - predicted.mean()))
    assert loadings[:2].min() > 1e-3 and loadings[2:].max() < 1e-9


def test_cross_validation_picks_a_penalty_that_drops_noise():
    random = np.random.default_rng(0)
    weather = random.normal(size=(15, 1, 30)) + 0.1 * random.normal(size=(15, 12, 30))
    loss = np.clip(0.3 - 0.1 * weather[0] + 0.1 * random.normal(size=30), 0, 1)
    table = long_table(loss=loss, **{f"rain_{n:02}": values for n, values in enumerate(weather)})
    runs = [
        diffins.train(table, **with_predictor(l1=l1) | {"data": {"features": "rain_*", "clusters": 1}})
        for l1 in (0, "auto")
    ]
    free, sparse = (run.predictor.weights for run in runs)
    assert runs[1].metrics["method"]["l1"] > 0
    assert np.count_nonzero(sparse) < np.count_nonzero(free) and np.abs(sparse).argmax() == 0


def test_a_bag_is_the_mean_of_its_seeds_and_reloads(table, tmp_path):
    settings = {"data": COLUMNS, "evaluate": NO_FOLDS, "method": "two_stage"}
    bag = diffins.train(table, **settings, predictor={"name": "mlp", "bags": 2}, out=tmp_path / "run")
    singles = [
        diffins.train(table, **settings, predictor="mlp", seed=seed).pay(table).predicted_loss for seed in (0, 1)
    ]
    np.testing.assert_allclose(diffins.load(bag.folder).pay(table).predicted_loss, np.mean(singles, axis=0))
    jointly = diffins.train(table, **with_predictor(bags=3)).metrics["train"]["objective"]
    assert jointly == pytest.approx(diffins.train(table, **FAN).metrics["train"]["objective"], rel=0.01)


def test_mars_schedules():
    assert np.array(mars.schedules(1.0, -2.0)) == pytest.approx([101**-0.501, 4, 2 / np.log(2)])
    assert mars.schedules(1000.0, 1.0)[1] == 32


@pytest.mark.parametrize("objective", ["cvar", "var", "evar", "utility", "shortfall"])
def test_mars_scores_candidates_as_the_exact_scorer_does(table, objective):
    groups = {"objective": {"name": objective, "risk_aversion": 8}, "pricing": {"max_premium": None, "scenarios": 0}}
    panel, settings = load_panel(
        table, None, Settings(data=COLUMNS, predictor="linear", **groups), [], for_training=True
    )
    panel, problem = panel.only(np.arange(len(panel.periods)) % 4 > 0), settings.problem
    index = problem.predictor.fit(panel, 0).index
    setup, coefficients = set_up(panel, problem, index, joint=True), np.r_[-0.3, index.module.weights]
    design = mars.design_from(panel, problem, index, coefficients)
    exact = score(panel, design.apply(panel.weather)[1], problem)
    fixed = {"config": setup.config, "inputs": setup.inputs}
    value = fetch(mars.exact_objective(panel.blocks, **fixed, coefficients=coefficients))
    assert value * setup.inputs.hyper.loss_unit * setup.inputs.hyper.risk_scale == pytest.approx(
        exact.objective, rel=1e-4
    )
    assert exact.risk_reduction > 0


def test_mars_gets_most_of_the_way_and_the_learner_further(table):
    searched = diffins.train(table, **with_predictor(bags=3), method={"name": "mars", "iterations": 200})
    falls = [run.metrics["train"]["risk_reduction"] for run in (searched, diffins.train(table, **FAN))]
    assert 0.6 * falls[1] < falls[0] <= falls[1]


def test_mars_keeps_a_given_prediction_and_the_premium_cap(table):
    table["predicted"] = 0.8 * table.loss + 0.02
    run = diffins.train(
        table,
        data={"features": "predicted"},
        predictor="given",
        method={"name": "mars", "iterations": 100},
        evaluate=NO_FOLDS,
    )
    np.testing.assert_array_equal(run.pay(table).predicted_loss, table.predicted)
    assert run.metrics["train"]["max_premium"] <= 0.05 and run.metrics["train"]["risk_reduction"] > 0.1


@pytest.mark.parametrize("trend", ["auto", "bend"])
def test_the_test_years_yields_do_not_reach_the_reproductions_training(trend):
    table = diffins.synthetic_portfolio(8, 45)
    year = table.period.rank(method="dense")
    table = table.assign(county=table.zone, year=1973 + year, crop=(100 + year) * (1 - 0.2 * table.loss))
    options = fan.FanOptions(data={"crop_yield": "crop", "features": ["rain_*"], "trend": trend})
    boom = table.assign(crop=table.crop + 8 * np.maximum(year - 30, 0))
    usual, changed = (fan._prepared(each, options, "cvar")[0].loss.host for each in (table, boom))
    assert usual.any()
    np.testing.assert_allclose(changed, usual, atol=1e-12)


@pytest.mark.slow
def test_the_tables_stand_beside_the_published_ones(data_folder, cli):
    quick = ["seeds=2", "iterations=10", "resamples=3", "out=study"]
    table = pd.read_parquet(data_folder / "illinois_prism.parquet")
    table[table.county.isin(table.county.unique()[::4])].to_parquet("a_quarter.parquet")
    printed = cli("reproduce", "fan", "a_quarter.parquet", *quick).stdout
    row = pd.read_csv("study/table2.csv").query("objective == 'cvar' and statistic == 'cvar_95'").iloc[0]
    assert row.learner_fall.startswith(f"{1 - row.learner / row.uninsured:.1%}") and row.published == 0.6197
    assert f"Test CVaR falls by {row.learner_fall} with the learner" in printed and row.learner < 0.9 * row.uninsured
    race = pd.read_csv("study/race.csv")
    assert (race.learner <= race[["mars_bagged", "mars_best_seed"]].min(axis=1)).all()
