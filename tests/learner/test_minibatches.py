import json

import networks
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import COLUMNS, NO_FOLDS, SUPPORT

import diffins
from diffins._store import workspace

PLAIN = {"data": COLUMNS, "contract": {"withdraw": False}, "pricing": {"cross_fit": False}, "evaluate": NO_FOLDS}
NETWORK = PLAIN | {"predictor": networks.small_mlp}


@pytest.fixture(scope="module")
def wide_table():
    return diffins.synthetic_portfolio(zones=96, periods=30)


@pytest.fixture(scope="module")
def in_batches(wide_table):
    return diffins.train(wide_table, **NETWORK, optimizer={"batch_zones": 20})


def test_minibatches_reach_the_full_batch_objective_and_keep_the_cap(wide_table, in_batches):
    anchored = {"predictor": {"_target_": networks.small_mlp, "anchor": 1}, "optimizer": {"steps": 40}}
    whole, sampled = diffins.train(wide_table, **NETWORK | anchored).metrics["train"], in_batches.metrics["train"]
    assert sampled["objective"] == pytest.approx(whole["objective"], rel=0.01)
    assert sampled["objective"] != whole["objective"] and sampled["risk_reduction"] > 0.1
    assert 0.0499 < in_batches.contracts.premium.max() <= 0.05


def test_a_step_moves_only_the_batch_and_estimates_the_whole(wide_table):
    """Under an optimiser that stands still but for a drift, the mean over batches is the full batch's objective."""

    def drifting(learning_rate):
        def drifted(updates, _):
            still = optax.tree.zeros_like(updates)
            return still._replace(zones=still.zones._replace(contract=still.zones.contract + learning_rate))

        return optax.stateless(drifted)

    def steps_with(batch_zones, drift):
        steps, predictor = [], {"name": "linear", "anchor": 1}
        optimizer = {"_target_": drifting, "learning_rate": drift, "steps": 60, "batch_zones": batch_zones}
        diffins.train(wide_table, **PLAIN, predictor=predictor, optimizer=optimizer, callback=steps.append)
        return steps[:60]

    first, second = (step.parameters["slope"] for step in steps_with(20, 0.01)[:2])
    assert np.count_nonzero(np.abs(second / first - 1) > 1e-3) == 20
    whole, sampled = (np.array([step.objective for step in steps_with(size, 1e-20)]) for size in (None, 20))
    assert sampled.mean() == pytest.approx(whole.mean(), rel=0.02) and (sampled - whole).std() > 1e-3


@pytest.mark.parametrize("fit", ["least squares 1", "member 1", "least squares 1, early stopping"])
def test_an_interrupted_run_resumes_to_the_same_result(wide_table, tmp_path, monkeypatch, fit):
    settings = NETWORK | {"optimizer": {"batch_zones": 20, "early_stopping": 60 if "early" in fit else None}}
    monkeypatch.setattr(workspace, "_SECONDS_BETWEEN_CHECKPOINTS", -1)
    save, saved = workspace.Checkpoints.save, []

    def save_and_stop(self, label, arrays):
        save(self, label, arrays)
        saved.append((label, len(arrays["history"])))
        if saved[-1] == (f"all periods, {fit}", 40):
            raise KeyboardInterrupt

    whole = diffins.train(wide_table, **settings)
    monkeypatch.setattr(workspace.Checkpoints, "save", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        diffins.train(wide_table, **settings, out=tmp_path / "run")
    resumed = diffins.train(wide_table, **settings, out=tmp_path / "run", resume=True)
    pd.testing.assert_frame_equal(resumed.contracts, whole.contracts, check_exact=True)
    assert len(set(saved)) == len(saved)


def test_each_phase_has_its_own_length(table):
    steps = []
    diffins.train(table, **NETWORK, optimizer={"least_squares_steps": 7, "steps": 5}, callback=steps.append)
    assert {step.fit: step.step for step in steps} == {"all periods, least squares 1": 7, "all periods": 5}


def test_early_stopping_ends_on_noise_and_goes_on_where_there_is_signal(table):
    def steps_on(table):
        steps, optimizer = [], {"least_squares_steps": 400, "early_stopping": 50, "learning_rate": 0.01}
        diffins.train(table, **NETWORK, method="two_stage", optimizer=optimizer, callback=steps.append)
        return sum("least squares" in step.fit for step in steps)

    noise = table.assign(loss=np.random.default_rng(0).uniform(0, 0.3, len(table)))
    assert steps_on(noise) < 100 < steps_on(table)


def test_streamed_batches_are_the_same(wide_table, in_batches):
    streamed = diffins.train(wide_table, **NETWORK, optimizer={"batch_zones": 20}, compute={"stream": True})
    assert streamed.metrics["train"]["objective"] == pytest.approx(in_batches.metrics["train"]["objective"], rel=1e-4)


@pytest.mark.slow
def test_batches_on_three_devices_reach_the_same_objective(python, tmp_path, wide_table, in_batches):
    wide_table.to_csv(tmp_path / "table.csv", index=False)
    words = ["predictor._target_=networks.small_mlp", "optimizer.batch_zones=20", "evaluate.folds=0", "out=run"]
    words += ["data.features=[rain_*,heat_*]", "data.exposure=hectares", "contract.withdraw=false"]
    words += ["pricing.cross_fit=false", "compute.block_zones=9"]
    env = {"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": str(SUPPORT)}
    result = python("-m", "diffins", "train", "table.csv", *words, env=env)
    assert result.returncode == 0, result.stderr
    assert "3 " in json.loads((tmp_path / "run/run.json").read_text())["device"]
    figures = diffins.load(tmp_path / "run").metrics["train"]
    assert figures["objective"] == pytest.approx(in_batches.metrics["train"]["objective"], rel=0.01)
    assert figures["max_premium"] <= 0.05
