import json
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, NO_FOLDS, OVERRIDES, ROOT, SUPPORT, small_table
from internals import traced_chunk

import diffins
from diffins._data.loading import load_panel
from diffins._job_settings import Settings
from diffins._methods.training import set_up

TERMS = ["slope", "intercept", "premium", "risk_after"]


@pytest.mark.parametrize("compute", [{"block_zones": 5}, {"block_zones": 5, "stream": True}])
def test_blocks_and_streaming_equal_the_full_batch(table, compute):
    table = table.sample(frac=0.9, random_state=0)
    whole, parts = (diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS, compute=c).contracts for c in ({}, compute))
    np.testing.assert_allclose(parts[TERMS], whole[TERMS], rtol=1e-3)


@pytest.mark.slow
def test_1_3_and_8_devices_give_equal_results(python):
    script = """
import json, diffins
table = diffins.synthetic_portfolio(zones=13, periods=30).sample(frac=0.9, random_state=0)
print(json.dumps([[
    diffins.train(table, data={"features": ["rain_*", "heat_*"], "exposure": "hectares"}, evaluate={"folds": 0},
        predictor={"ceiling": 0.9}, objective={"across": across}, optimizer={"steps": 40}, compute={"devices": devices}
    ).contracts[["slope", "intercept", "risk_after"]].to_numpy().tolist()
    for across in ("mean", "max")] for devices in (1, 3, 8)]))"""
    one, three, eight = json.loads(python("-c", script, env={"JAX_NUM_CPU_DEVICES": "8"}).stdout)
    np.testing.assert_allclose(three, one, rtol=1e-3)
    np.testing.assert_allclose(eight, one, rtol=1e-3)
    assert np.min(np.array(one)[..., 0]) > 0


@pytest.mark.slow
def test_under_a_minimax_the_worst_risk_agrees_across_devices_at_the_default_steps(python):
    """Rounding alone sends a few runs to another local minimum, so the median of five nearly equal runs is compared."""
    script = """
import json, diffins
print(json.dumps([[
    diffins.train(synthetic={"zones": 13, "periods": 30}, evaluate={"folds": 0}, objective={"across": "max"},
        optimizer={"learning_rate": 0.1 + 1e-7 * run}, compute={"devices": devices}).metrics["train"]
    for run in range(5)] for devices in (1, 4)]))"""
    one, four = map(pd.DataFrame, json.loads(python("-c", script, env={"JAX_NUM_CPU_DEVICES": "4"}).stdout))
    assert four["objective"].median() == pytest.approx(one["objective"].median(), rel=0.002)
    assert min(one["risk_reduction"].min(), four["risk_reduction"].min()) > 0.1


def test_nothing_the_size_of_the_zones_crosses_devices(python):
    script = """
from internals import traced_chunk
from diffins._data.loading import load_panel
from diffins._methods.training import set_up
from diffins._job_settings import Settings
panel, settings = load_panel(None, None, Settings(synthetic={"zones": 999}, predictor="linear"), [])
s = set_up(panel, settings.problem, settings.problem.predictor.fit(panel, 0).index, joint=True)
print(traced_chunk(s).lower().compile().as_text())"""
    program = python("-c", script, env={"JAX_NUM_CPU_DEVICES": "3", "PYTHONPATH": str(SUPPORT)}).stdout
    assert not re.search("all-gather|all-to-all|collective-permute", program)
    results = " ".join(re.findall(r"= (.*) all-reduce\(", program))
    assert set(re.findall(r"f32\[(\d+)[\],]", results)) == {"64", "6", "3"}  # seasons, weights, the common contract


def traced_steps(objective):
    panel, settings = load_panel(
        small_table(), None, Settings(data=COLUMNS, objective=objective), [], for_training=True
    )
    return traced_chunk(set_up(panel, settings.problem, settings.problem.predictor.fit(panel, 0).index, joint=True))


def test_the_loop_is_a_float32_scan_that_never_sorts_or_asks_the_host():
    program = str(traced_steps("cvar").jaxpr)
    assert "scan[" in program and "length=40" in program
    assert not any(word in program for word in ("sort[", "top_k", "callback", "f64", "cond[", "while["))


@pytest.mark.parametrize(
    "objective",
    ["cvar", "var", "evar", "shortfall", "utility", {"name": "utility", "utility": "exponential", "across": "max"}],
)
def test_the_step_lowers_for_accelerators_at_full_precision(objective):
    steps = traced_steps(objective)
    for platform in ("cuda", "tpu"):
        text = steps.lower(lowering_platforms=(platform,)).as_text()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


def test_an_absent_device_is_an_error(cli):
    if jax.default_backend() != "cpu":
        pytest.skip("this machine has an accelerator")
    for setting, remedy in (("compute.device=gpu", "[cuda]"), ("compute.devices=99", "Leave it out")):
        result = cli("train", setting)
        assert result.returncode == 2 and remedy in result.stderr


def test_a_grid_equals_separate_runs(table):
    grid = {"pricing.max_premium": [0.02, 0.08], "objective.tail": [0.1, 0.3]}
    rows = diffins.sweep(table, data=COLUMNS, evaluate={"folds": 2}, grid=grid)
    for _, row in rows.iloc[[0, 3]].iterrows():
        own = {"pricing": {"max_premium": row["pricing.max_premium"]}, "objective": {"tail": row["objective.tail"]}}
        metrics = diffins.train(table, data=COLUMNS, evaluate={"folds": 2}, **own).metrics
        for part in ("train", "held_out"):
            assert row[f"{part}_objective"] == pytest.approx(metrics[part]["objective"], rel=1e-4)


@pytest.mark.draws
def test_the_frontier_rises_with_the_premium(cli):
    small = ["synthetic.zones=12", "synthetic.periods=30", "evaluate.folds=0"]
    assert cli("sweep", *small, "pricing.max_premium=0.01,0.03,0.06,0.1", "out=frontier").returncode == 0
    assert (np.diff(pd.read_csv("frontier/sweep.csv").train_risk_reduction) > 0).all()
    assert "Protection against premium" in Path("frontier/frontier.svg").read_text()
    assert "train -m" in cli("sweep", *small, "contract.pieces=1,2").stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher", ["basic", *(pytest.param(name, marks=pytest.mark.slow) for name in ("parallel", "slurm_local"))]
)
def test_multirun_gives_each_job_a_folder_and_ranks_them(python, tmp_path, launcher):
    small_table().to_csv(tmp_path / "é (1).csv", index=False)
    words = ["-m", "diffins", "train", "é (1).csv", *OVERRIDES, "method=strike", "-m", "pricing.max_premium=0.002,0.05"]
    result = python(*words, f"hydra/launcher={launcher}", "out=my sweep")
    assert result.returncode == 0, result.stderr
    rows = pd.read_csv(tmp_path / "my sweep" / "sweep.csv")
    assert list(rows.folder) == [1, 0] and rows.held_out_objective.is_monotonic_increasing
    assert diffins.load(tmp_path / "my sweep" / "0").metrics["train"]["max_premium"] <= 0.002
    assert python(*words, "out=my sweep").returncode == 2


@pytest.mark.parametrize("launcher", ["parallel", "slurm"])
def test_a_launcher_without_its_extra_names_the_extra(python, launcher):
    without_plugins = (
        "import runpy, sys; sys.modules['hydra_plugins'] = None; runpy.run_module('diffins', None, '__main__')"
    )
    result = python("-c", without_plugins, "train", "-m", "method=strike,joint", f"hydra/launcher={launcher}")
    assert result.returncode == 2 and "[sweep]" in result.stderr


def test_multirun_refuses_a_bad_value_first_and_the_slurm_config_composes(cli):
    assert cli("train", "-m", "objective.tail=0.1,20", "out=sweep").returncode == 2 and not Path("sweep").exists()
    assert cli("train", "hydra/launcher=slurm", "hydra.launcher.partition=gpu", "--cfg").returncode == 0


@pytest.mark.slow
def test_the_optuna_example_runs(python):
    result = python(ROOT / "scripts" / "tune_with_optuna.py", 2)
    assert float(re.search(r"falls by (.*)%", result.stdout)[1]) > 0
