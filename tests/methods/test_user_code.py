import hashlib
import json
import re
import shutil
import struct
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import own_model
import pandas as pd
import pytest
import user_code
import yaml
from helpers import COLUMNS, FREE, NO_FOLDS, ROOT, given_table, long_table
from scipy import stats
from tensorboardX.proto.event_pb2 import Event

import diffins

NET, RISK = "predictor._target_=user_code.ZoneSlopes", "objective._target_=user_code.variance"


def opposite_zones():
    """Rain harms the eastern zones and helps the western ones, so no shared index can work."""
    random = np.random.default_rng(0)
    rain, east = random.normal(size=(12, 30)), np.tile([[-1], [1]], (6, 30))
    loss = np.clip(0.3 + 0.1 * east * rain + 0.02 * random.normal(size=rain.shape), 0, 1)
    return long_table(loss=loss, rain=rain, lat=0 * east, lon=10 * east)


@pytest.mark.parametrize("predictor", [user_code.ZoneSlopes, user_code.EastWest])
def test_a_predictor_sees_the_zones_number_and_coordinates(predictor, tmp_path):
    table = opposite_zones()
    data = {"features": "rain", "coordinates": ["lat", "lon"]}
    diffins.train(table, data=data, predictor=predictor, evaluate=NO_FOLDS, out=tmp_path / "run")
    shuffled = table.sample(frac=0.5, random_state=0)
    payouts = diffins.load(tmp_path / "run", predictor=predictor).pay(shuffled[["zone", "period", "rain"]])
    assert np.corrcoef(payouts.predicted_loss, shuffled.loss)[0, 1] > 0.95


def test_an_optimiser_may_gather_the_gradients_of_several_steps(table):
    moves, optimizer = [], {"_target_": optax.MultiSteps(optax.adam(0.05), 2), "steps": 6}
    settings = {"data": COLUMNS, "method": "two_stage", "evaluate": {"folds": 0}, "optimizer": optimizer}
    diffins.train(table, callback=lambda step: moves.append(step.parameters["slope"]), **settings)
    assert list(np.abs(np.diff(moves, axis=0)).max(axis=1) > 1e-6) == [True, False, True, False, True]


def test_a_users_cvar_gives_what_the_built_in_one_does():
    table, settings = given_table(), {"predictor": "given"}
    built_in, own = (
        diffins.train(table, objective={"tail": 0.1} | target, **settings).metrics["held_out"]
        for target in ({}, {"_target_": user_code.cvar})
    )
    assert own["objective_uninsured"] == pytest.approx(built_in["objective_uninsured"], rel=1e-12)
    for key in ("risk_reduction", "risk_reduction_low", "risk_reduction_high"):
        assert own[key] == pytest.approx(built_in[key], abs=0.004)


@pytest.mark.parametrize("factor", [1.0, 1e4])
def test_a_risk_in_other_units_reaches_its_closed_form(factor):
    # Among linear payouts, the regression line leaves the least variance.
    predicted = np.random.default_rng(0).uniform(0, 1, (1, 200))
    loss = 0.1 + 0.5 * predicted + 0.05 * np.random.default_rng(1).normal(size=predicted.shape)
    objective = {"_target_": user_code.variance, "factor": factor}
    run = diffins.train(
        long_table(loss=loss, predicted=predicted), **FREE, objective=objective, pricing={"max_premium": None}
    )
    least = loss.var() * (1 - np.corrcoef(loss, predicted)[0, 1] ** 2)
    assert run.metrics["train"]["objective"] == pytest.approx(factor * least, rel=0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": lambda net, weights, smoothing: net.mean()}, "weight is 0"),
        ({"objective": lambda net, weights, smoothing: weights @ net / smoothing}, "not finite at a smoothing of 0"),
        ({"objective": lambda net, weights, smoothing: weights @ (net > 0.3)}, "gradient"),
        ({"objective": lambda net, weights, smoothing: net}, "returns shape"),
        ({"objective": lambda net: net.max()}, "net_losses, weights, smoothing"),
        ({"objective": {"_target_": user_code.variance, "fator": 2}}, "Did you mean objective.factor"),
        ({"predictor": user_code.ZoneSlopes(features=6, zones=5)}, "Build it for 12 zones"),
        ({"predictor": user_code.EastWest}, "data.coordinates"),
        ({"predictor": {"_target_": "user_code.Absent"}}, "cannot be imported"),
        ({"predictor": lambda: 3}, "makes a int"),
        ({"optimizer": {"_target_": "math.pi"}}, "optax optimiser"),
        ({"optimizer": {"momentum": 0.9}}, "no setting optimizer.momentum"),
    ],
)
def test_code_that_cannot_work_is_refused_with_the_remedy(table, settings, message):
    with pytest.raises(diffins.InputError, match=message):
        diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS, **settings)


def test_the_optimiser_given_is_the_one_that_moves_the_parameters():
    def steps_under(optimiser):
        steps = []
        optimizer = {"_target_": optimiser, "steps": 30}
        diffins.train(given_table(), predictor="given", optimizer=optimizer, callback=steps.append, evaluate=NO_FOLDS)
        return steps

    # Log slopes have a common part and the zone's own, and this optimiser adds 0.01 to each.
    drift = optax.stateless(lambda updates, _: optax.tree.full_like(updates, 0.01))
    steps = steps_under(drift)
    assert [(step.fit, step.step) for step in steps] == [("all periods", number) for number in range(1, 31)]
    np.testing.assert_allclose(steps[-1].parameters["slope"] / steps[0].parameters["slope"], np.exp(0.58), rtol=1e-4)


@pytest.mark.parametrize(
    "optimizer",
    [
        {"_target_": "optax.sgd", "momentum": 0.5},
        {"_target_": optax.lbfgs()},
        {"_target_": optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(0.03))},
    ],
    ids=["sgd", "lbfgs", "chain"],
)
def test_optax_optimisers_come_near_the_default(optimizer):
    settings = {"predictor": "given", "evaluate": NO_FOLDS, "pricing": {"name": "loading", "max_premium": None}}
    default, own, unmoved = (
        diffins.train(given_table(), **settings, optimizer=each).metrics["train"]["risk_reduction"]
        for each in ({}, optimizer, optax.set_to_zero())
    )
    assert own - unmoved > 0.8 * (default - unmoved) > 0


def test_a_callback_follows_the_run_and_changes_nothing(table, saved_run):
    steps = []
    run = diffins.train(table, data=COLUMNS, callback=steps.append)
    pd.testing.assert_frame_equal(run.contracts, saved_run.contracts, check_exact=True)
    assert {step.fit for step in steps} == {"all periods", *(f"fold {number} of 5" for number in range(1, 6))}
    last, figures = [step for step in steps if step.fit == "all periods"][-1], run.metrics["train"]
    assert [last.objective, last.premium] == pytest.approx([figures["objective"], figures["mean_premium"]], rel=0.1)
    np.testing.assert_allclose(last.parameters["trigger"], run.contracts.trigger, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("one_cosine")
def test_targets_serve_every_command(cli):
    opposite_zones().query("zone < 'z2'").drop(columns=["lat", "lon"]).to_csv("table.csv", index=False)
    own = ["table.csv", NET, "predictor.start=0.1", RISK, "evaluate.folds=2", "contract.withdraw=false"]
    assert cli("train", "-m", *own, "method=two_stage,joint", "out=jobs").returncode == 0
    assert (pd.read_csv("jobs/sweep.csv").held_out_risk_reduction > 0.2).all()
    assert "mean variance" in Path("jobs/1/report.html").read_text()

    assert cli("compare", *own, "compare.methods=[lp,joint]", "out=methods").returncode == 0
    compared = pd.read_csv("methods/comparison.csv").set_index("method").risk_reduction
    assert compared.to_dict() == pytest.approx(
        {"none": 0, "joint": diffins.load("jobs/1").metrics["held_out"]["risk_reduction"]}
    )

    assert "add predictor._target_" in cli("pay", "jobs/1", "table.csv").stderr
    assert cli("pay", "jobs/1", "table.csv", NET).stdout.count("\n") == 1 + 4 * 30
    assert "add objective._target_" in cli("validate", "jobs/1", NET).stderr
    assert cli("validate", "jobs/1", NET, RISK).returncode == 0
    again = yaml.safe_load(cli("train", "--config", "jobs/1/config.yaml", NET, RISK, "--cfg").stdout)
    assert again == yaml.safe_load(Path("jobs/1/config.yaml").read_text())


@pytest.mark.parametrize("group", ["predictor", "method", "objective", "optimizer"])
@pytest.mark.parametrize("key", ["_target_", "module", "target"])
def test_opening_a_run_imports_nothing_that_it_names(cli, saved_run, table, monkeypatch, group, key):
    Path("planted.py").write_text("open('imported', 'w').close()\nthing = None")
    monkeypatch.syspath_prepend(Path.cwd())
    folder = shutil.copytree(saved_run.folder, Path("run"))
    config, manifest = (
        yaml.safe_load((folder / "config.yaml").read_text()),
        json.loads((folder / "run.json").read_text()),
    )
    config[group][key] = "planted.thing"
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    manifest["files"]["config.yaml"] = hashlib.sha256((folder / "config.yaml").read_bytes()).hexdigest()
    (folder / "run.json").write_text(json.dumps(manifest))
    table.to_csv("table.csv", index=False)

    cli("pay", "run", "table.csv")
    assert cli("train", "--config", "run/config.yaml", "--cfg").returncode == 2
    assert not Path("imported").exists() and "planted" not in sys.modules


def test_resuming_notices_a_changed_objective(tmp_path):
    settings = {"predictor": "given", "evaluate": NO_FOLDS, "out": tmp_path / "run", "resume": True}
    diffins.train(given_table(), objective=lambda net, weights, _: weights @ net**2, **settings)
    with pytest.raises(diffins.InputError, match="differs in 'the objective'"):
        diffins.train(given_table(), objective=lambda net, weights, _: weights @ net**4, **settings)


def scalars_in(folder):
    found = {}
    for path in Path(folder).glob("events.*"):
        rest = path.read_bytes()
        while rest:  # each record is a length, a checksum, the event and a checksum
            (size,) = struct.unpack("<Q", rest[:8])
            event, rest = Event.FromString(rest[12 : 12 + size]), rest[16 + size :]
            for value in event.summary.value:
                found.setdefault(value.tag, []).append(value.metadata.plugin_data.content or value.simple_value)
    return found


def test_tensorboard_gets_the_curves_settings_and_held_out_figures(table, tmp_path):
    run = diffins.train(table, data=COLUMNS, tensorboard=str(tmp_path / "logs"), out=tmp_path / "first")
    logged = scalars_in(tmp_path / "logs" / "first")
    with np.load(run.folder / "state.npz") as state:
        np.testing.assert_allclose(logged["objective/all_periods"], state["history"][:, 0])
    assert len(logged["premium/fold_5_of_5"]) == len(logged["objective/all_periods"])
    assert logged["held_out/risk_reduction"] == pytest.approx([run.metrics["held_out"]["risk_reduction"]])
    assert b"pricing.max_premium" in logged["_hparams_/session_start_info"][0]


def test_tensorboard_without_its_extra_names_the_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboardX", None)
    assert "[tensorboard]" in cli("train", "tensorboard=logs").stderr


def test_the_walk_throughs_expectile_is_exact(table):
    run = diffins.train(table, data=COLUMNS, objective=own_model.expectile, evaluate={"folds": 2})
    net = run.held_out.eval("loss + premium - payout").groupby(run.held_out.zone)
    np.testing.assert_allclose(run.contracts.held_out_risk_after, net.agg(stats.expectile, alpha=0.95), rtol=1e-9)


@pytest.mark.slow
def test_the_objective_in_the_architecture_page_needs_only_its_file_and_a_line(python, tmp_path):
    for folder in ("diffins", "conf"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (source,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text(), re.DOTALL)
    (tmp_path / "diffins/_model/objectives/semideviation.py").write_text(source)
    (tmp_path / "conf/objective/semideviation.yaml").write_text("name: semideviation")
    given_table().to_csv(tmp_path / "table.csv", index=False)
    words = ["table.csv", "predictor=given", "objective=semideviation", "objective.multiple=3", "evaluate.folds=0"]
    assert python("-m", "diffins", "train", *words, "out=run").returncode == 0
    contracts, loss = pd.read_csv(tmp_path / "run/contracts.csv"), given_table().loss.to_numpy().reshape(6, -1)
    above = np.maximum(loss - loss.mean(axis=1, keepdims=True), 0)
    np.testing.assert_allclose(contracts.risk_before, loss.mean(axis=1) + 3 * np.sqrt(np.mean(above**2, axis=1)))
    assert contracts.risk_after.mean() < 0.95 * contracts.risk_before.mean()


def test_the_groups_as_objects_know_their_classes_keys():
    assert (diffins.Predictor().width, diffins.Objective().threshold, diffins.Pricing().loading) == (16, 0.25, 1.2)
    assert diffins.Method(name="lp", solver="highs").solver == "highs" and diffins.Method().iterations == 500
    for group, values in ((diffins.Predictor, {"widht": 3}), (diffins.Pricing, {"loading": 0.5})):
        with pytest.raises(diffins.InputError, match="width|loading"):
            group(**values)
    assert jnp.shape(diffins.Predictor(name="custom", module=user_code.EastWest()).module.weight) == ()
