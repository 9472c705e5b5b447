"""Hydra as its users know it: `conf/`, experiment files, folders, flags and sweepers."""

import dataclasses
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import COLUMNS, OVERRIDES, slow_cvar

import diffins
from diffins._cli.usage import CONF
from diffins._job_settings import FAMILIES, Settings
from diffins._settings import PoolSettings, Schema

QUICK = (*OVERRIDES, "method=strike", "evaluate.folds=0")


@pytest.fixture(autouse=True)
def table_file(cli, table):
    table.to_csv("table.csv", index=False)


def experiment(text, name="mine.yaml"):
    Path("own/experiment").mkdir(parents=True, exist_ok=True)
    Path("own/experiment", name).write_text(text, encoding="utf-8")
    return "--config-dir", "own", f"experiment={Path(name).stem}"


def shown(result):
    assert result.returncode == 0, result.stderr
    return yaml.safe_load(result.stdout)


@pytest.mark.parametrize(("file", "schema"), [("config.yaml", Schema), ("pool.yaml", PoolSettings)])
def test_conf_has_every_shared_setting_with_its_default_and_a_comment(file, schema):
    text, usual = (CONF / file).read_text(), schema().model_dump(mode="json")
    for group in FAMILIES.keys() & usual.keys():
        del usual[group]["name"]  # the defaults list chooses that
    written = yaml.safe_load(text)
    assert {key: written[key] for key in usual} == usual
    settings = re.findall(r"(?m)^ *\w+: .*", text.partition("\nhydra:")[0])
    assert all(" # " in line for line in settings)


@pytest.mark.parametrize("group", FAMILIES)
def test_each_classes_file_has_its_own_settings_with_their_defaults(group):
    members = {name: each for name, each in FAMILIES[group].members.items() if name != "custom"}
    assert {path.stem for path in (CONF / group).iterdir()} == set(members)
    for name, member in members.items():
        usual, shared = (
            Settings(**{group: name}).model_dump(mode="json")[group],
            Schema().model_dump(mode="json")[group],
        )
        own = [each.name for each in dataclasses.fields(member) if each.name in usual]
        expected = {key: usual[key] for key in own if key not in shared or usual[key] != shared[key]}
        assert yaml.safe_load((CONF / group / f"{name}.yaml").read_text()) == expected | {"name": name}


@pytest.mark.parametrize(("start", "name"), [("", "mine.yaml"), ("\ufeff# @package _global_\n", "mine.yml")])
def test_an_experiment_needs_no_header_and_its_names_stay_text(cli, start, name):
    text = "data: {where: {crop: NO}, zone: 01001}\nevaluate: {test: [2019_20]}\npricing: {max_premium: 2e-2}\n"
    found = shown(cli("train", *experiment(start + text, name), "--cfg"))
    assert (found["data"]["where"], found["data"]["zone"]) == ([["crop", ["NO"]]], ["01001"])
    assert (found["evaluate"]["test"], found["pricing"]["max_premium"]) == (["2019_20"], 0.02)
    assert shown(cli("train", "evaluate.test=[2019_20]", "--cfg"))["evaluate"]["test"] == ["2019_20"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pricing: {max_premum: 0.1}", "Did you mean pricing.max_premium?"),
        ("pricng: {max_premium: 0.1}", "Did you mean pricing?"),
        ("objective: {tail: 20}", "write 0.2 for 20%"),
        ("seed: 1\nseed: 2", "duplicate key"),
        ("data: [zone", "cannot be read"),
        ("- seed", "has no keys"),
        ("seed: ${absent}", "'absent' not found"),
        ("defaults: [override /predictor: forest]", "mlp"),
    ],
)
def test_a_mistake_in_an_experiment_names_the_file_and_the_cause(cli, text, cause):
    result = cli("train", *experiment(text), "--cfg")
    assert result.returncode == 2 and len(result.stderr.splitlines()) == 1
    assert cause in result.stderr and "experiment/mine" in result.stderr


@pytest.mark.parametrize(
    "words",
    [
        ["hydra.job.chdir=true"],
        ["hydra.output_subdir=.hydra"],
        ["hydra/job_logging=default"],
        ["hydra.sweep.dir=jobs"],
        ["hydra/launcher=parallel"],
        ["-m", "seed=0,1", "hydra.run.dir=run"],
        ["out=a", "hydra.run.dir=b"],
        ["panels=many_countries"],
        ["table.csv", "table=table.csv"],
        ["--resolve"],
        ["--config-dir", "absent"],
    ],
)
def test_what_would_be_ignored_is_refused(cli, words):
    result = cli("train", *words)
    assert result.returncode == 2 and [path.name for path in Path().iterdir()] == ["table.csv"]


@pytest.mark.usefixtures("no_reports")
def test_the_folder_and_the_tables_may_come_from_hydra_or_an_experiment(cli):
    assert cli("train", "table.csv", *QUICK, "hydra.run.dir=by/${hydra:runtime.choices.method}").returncode == 0
    assert cli("train", *experiment("table: table.csv\nout: runs/s${seed}"), *QUICK, "seed=7").returncode == 0
    assert diffins.load("by/strike").contracts.zone.equals(diffins.load("runs/s7").contracts.zone)
    assert json.loads(Path("runs/s7/run.json").read_text())["table"] == "table.csv"


def test_hydras_flags_print_and_train_nothing(cli):
    words = "hydra.run.dir=s${seed}", "seed=3", "--cfg", "hydra"
    assert shown(cli("train", *words))["hydra"]["run"]["dir"] == "s${seed}"
    assert shown(cli("train", *words, "--resolve"))["hydra"]["run"]["dir"] == "s3"
    assert [path.name for path in Path().iterdir()] == ["table.csv"]


def test_info_says_where_the_settings_came_from(python):
    assert "predictor: mlp" in python("-m", "diffins", "train", "predictor=mlp", "--info", "defaults-tree").stdout


def test_a_copy_of_conf_can_be_edited_and_another_file_can_be_the_primary_one(cli, monkeypatch):
    shutil.copytree(CONF, "copy")
    Path("copy/config.yaml").write_text(Path("copy/config.yaml").read_text().replace("tail: 0.2", "tail: 0.3"))
    Path("copy/mine.yaml").write_text("defaults: [config, _self_]\nseed: 5")
    assert shown(cli("train", "--config-path", "copy", "--cfg"))["objective"]["tail"] == 0.3
    assert "config.yaml is not read" in cli("train", "--config-dir", "copy", "--cfg").stderr
    found = shown(cli("train", "--config-dir", "copy", "--config-name", "mine", "method=lp", "--cfg"))
    assert (found["seed"], found["method"]["name"]) == (5, "lp")
    monkeypatch.setenv("SECRET", "swordfish")
    Path("copy/theirs.yaml").write_text("data: {zone: '${oc.env:SECRET}'}")
    result = cli("train", "--config-dir", "copy", "--config-name", "theirs", "--cfg")
    assert result.returncode == 2 and "resolver" in result.stderr and "swordfish" not in result.stderr


@pytest.mark.usefixtures("no_reports")
def test_an_experiment_may_hold_a_sweep_of_settings_and_tables(cli, table):
    table[table.zone > "synthetic-03"].to_csv("fewer.csv", index=False)
    sweep = "hydra: {mode: MULTIRUN, sweeper: {params: {seed: '1,2', table: 'table.csv,fewer.csv'}}}"
    words = *experiment(sweep), *QUICK
    assert cli("train", *words, "out=runs/s${seed} ${table}").returncode == 0
    rows = pd.read_csv("runs/sweep.csv")
    assert sorted(rows.folder) == [f"s{seed} {name}.csv" for seed in (1, 2) for name in ("fewer", "table")]
    assert [len(diffins.load(f"runs/s2 {name}.csv").contracts) for name in ("fewer", "table")] == [9, 12]
    assert "another job has the folder" in cli("train", *words, "out=again/s${seed}", "overwrite=true").stdout
    assert "train -m" in cli("compare", *words).stderr


@pytest.mark.usefixtures("no_reports")
def test_jobs_of_other_objectives_are_ranked_on_one_cvar_with_paired_leads(cli):
    words = "table.csv", *OVERRIDES, "method=two_stage", "evaluate.folds=2", "objective.tail=0.2,0.5"
    printed = cli("train", "-m", *words, "hydra.sweep.dir=jobs").stdout
    assert "one common CVaR, at a tail of 0.2" in printed
    rows = pd.read_csv("jobs/sweep.csv", index_col="folder")
    for folder, row in rows.iterrows():
        run = diffins.load(f"jobs/{folder}")
        held, exposure = run.held_out, run.contracts.set_index("zone").exposure
        risks = (held.loss + held.premium - held.payout).groupby(held.zone).agg(slow_cvar, 0.2)
        assert row.common_cvar == pytest.approx(np.average(risks, weights=exposure[risks.index]))
    assert rows.common_cvar.is_monotonic_increasing and list(rows["rank"]) == [1, 2]
    best, other = rows.iloc[0], rows.iloc[1]
    assert best.lead == best.lead_low == best.lead_high == 0
    assert other.lead == pytest.approx(other.common_cvar_reduction - best.common_cvar_reduction)
    assert other.lead_low < other.lead < other.lead_high < other.lead_low + 0.1  # each one's own is 0.2 wide or more
    assert cli("sweep", *words, "out=grid").returncode == 0
    columns = ["common_cvar", "lead", "lead_low", "lead_high"]
    np.testing.assert_allclose(pd.read_csv("grid/sweep.csv")[columns], rows.sort_index()[columns], atol=1e-4)


def test_a_grid_takes_any_real_number_and_equals_separate_runs(table):
    grid = {"predictor.anchor": [0.01, 3], "predictor.ridge": [0.1, 10], "contract.pooling": [0.5]}
    common = {"data": COLUMNS, "evaluate": {"folds": 0}, "optimizer": {"steps": 40}}
    rows = diffins.sweep(table, grid=grid, **common)
    assert rows.train_objective.nunique() == 4
    for _, row in rows.iloc[[1, 2]].iterrows():
        own = {key: row[f"predictor.{key}"] for key in ("anchor", "ridge")}
        run = diffins.train(table, predictor=own, contract={"pooling": 0.5}, **common)
        assert row.train_objective == pytest.approx(run.metrics["train"]["objective"], rel=1e-5)


SWEEPER = """
import json
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper

class Two(Sweeper):
    def setup(self, **given):
        self.launcher = Plugins.instance().instantiate_launcher(**given)

    def sweep(self, arguments):
        others = [word for word in arguments if "interval" not in word]
        jobs = self.launcher.launch([[*others, f"pricing.max_premium={x}"] for x in (0.002, 0.05)], 0)
        json.dump([job.return_value for job in jobs], open("returned.json", "w"))

ConfigStore.instance().store("two", {"_target_": "hydra_plugins.two.Two"}, "hydra/sweeper")
"""


@pytest.mark.slow
def test_a_sweeper_plug_in_is_given_each_held_out_objective(python):
    Path("hydra_plugins").mkdir()
    Path("hydra_plugins/two.py").write_text(SWEEPER)
    words = "table.csv", *OVERRIDES, "method=strike", "evaluate.folds=2", "pricing.max_premium=interval(0,0.1)"
    result = python("-m", "diffins", "train", "-m", *words, "hydra/sweeper=two", "out=jobs")
    assert result.returncode == 0, result.stderr
    rows = pd.read_csv("jobs/sweep.csv", index_col="folder").sort_index()
    assert json.loads(Path("returned.json").read_text()) == pytest.approx(list(rows.held_out_objective))
    assert list(rows["pricing.max_premium"]) == [0.002, 0.05]
