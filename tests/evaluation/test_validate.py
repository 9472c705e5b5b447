import hashlib
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import COLUMNS, NO_FOLDS

import diffins
from diffins._jobs import validate
from diffins._model.contracts import Scales


@pytest.fixture
def folder(saved_run, tmp_path):
    return shutil.copytree(saved_run.folder, tmp_path / "run")


@pytest.mark.slow
def test_a_sound_run_passes_and_its_cosines_rise(folder, cli):
    assert cli("validate", folder).returncode == 0
    report = json.loads((folder / "validation.json").read_text())
    assert report["passed"] and report["whole_run"] and report["gradient_error"] <= 1e-3
    for row in report["by_across"].values():
        assert -1e-6 <= row["surrogate_gap"] <= 1e-3 and row["gain_over_lp"] >= 0
    cosines = [row["cosine"] for row in report["gradient_cosines"]]
    assert cosines[-1] > max(cosines[0], 0.95)


@pytest.mark.parametrize("column", ["slope", "premium", "risk_after"])
@pytest.mark.usefixtures("one_cosine")
def test_a_tampered_contract_fails(folder, cli, column):
    contracts = pd.read_csv(folder / "contracts.csv")
    contracts.loc[4, column] *= 1.01
    contracts.to_csv(folder / "contracts.csv", index=False)
    result = cli("validate", folder)
    assert result.returncode == 1 and "do not recompute" in result.stdout
    assert json.loads((folder / "validation.json").read_text())["recompute_error"] > 1e-5


@pytest.mark.usefixtures("one_cosine")
def test_a_learner_stopped_early_fails(table):
    report = diffins.validate(diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS, optimizer={"steps": 5}))
    assert not report["passed"] and report["surrogate_gap"] > 1e-3 and report["recompute_error"] < 1e-9


@pytest.mark.slow
@pytest.mark.usefixtures("one_cosine")
def test_a_large_run_is_checked_on_a_named_sample(table, monkeypatch):
    monkeypatch.setattr(validate, "_LP_CELLS", 100)
    monkeypatch.setattr(validate, "_LAYER_CELLS", 100)
    settings = {"predictor": "given", "data": {"features": "heat_mid"}, "evaluate": NO_FOLDS, "method": "lp"}
    report = diffins.validate(diffins.train(table, **settings))
    alone = diffins.train(table[table.zone.isin(report["zones"])], **settings)
    assert len(report["zones"]) == 3 and not report["whole_run"]
    assert report["lp_optimum"] == pytest.approx(alone.metrics["method"]["lp_optimum"])


@pytest.mark.usefixtures("one_cosine")
def test_ties_are_said_to_make_the_gradient_non_unique(table):
    tied = table.assign(loss=table.loss.round(1), index=(table.loss + 0.02 * table.heat_mid).round(1))
    report = diffins.validate(diffins.train(tied, predictor="given", data={"features": "index"}, evaluate=NO_FOLDS))
    assert not report["gradient_unique"] and report["passed"]


@pytest.mark.slow
@pytest.mark.usefixtures("one_cosine")
def test_a_minimax_in_which_small_zones_hedge_the_rest_still_meets_the_lp():
    table = diffins.synthetic_portfolio(6, 30, seed=11)
    table = table[np.random.default_rng(11).random(len(table)) > 0.15]
    settings = {"objective": {"across": "max"}, "pricing": {"max_premium": 0.1}, "evaluate": {"folds": 0}}
    report = diffins.validate(diffins.train(table, data=COLUMNS, method="two_stage", **settings))
    assert report["surrogate_gap"] < 1e-3 and report["gain_over_lp"] > 0


@pytest.mark.slow
@pytest.mark.usefixtures("one_cosine")
def test_contracts_worse_than_a_refit_fail_though_their_figures_add_up(table, monkeypatch):
    contracts = Scales.contracts
    with monkeypatch.context() as patch:
        patch.setattr(Scales, "contracts", lambda *parts: contracts(*parts).scaled(np.full(12, 0.3)))
        run = diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS)
    report = diffins.validate(run)
    assert report["recompute_error"] < 1e-9 and report["stored_gain_over_lp"] < -0.05
    assert not report["passed"] and "own settings give" in report["failures"][0]


@pytest.mark.usefixtures("one_cosine")
def test_a_run_from_other_devices_validates_here(folder):
    config, manifest = folder / "config.yaml", json.loads((folder / "run.json").read_text())
    compute = {"device": "tpu", "devices": 8, "coordinator": "127.0.0.1:1", "processes": 2, "process": 0}
    config.write_text(yaml.safe_dump(yaml.safe_load(config.read_text()) | {"compute": compute}))
    manifest["files"]["config.yaml"] = hashlib.sha256(config.read_bytes()).hexdigest()
    (folder / "run.json").write_text(json.dumps(manifest))
    report = diffins.validate(folder)
    assert report["passed"] and report["stored_risk_reduction"] == pytest.approx(report["refit_risk_reduction"])
