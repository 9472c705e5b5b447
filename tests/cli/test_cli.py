import json
import re
from pathlib import Path

import pandas as pd
import pytest
import yaml
from helpers import OVERRIDES

from diffins._cli.usage import COMMANDS, CONF
from diffins._jobs.reproduce import fan, wang

SMALL = ["synthetic.zones=12", "synthetic.periods=30"]
QUICK = [*SMALL, "method=strike", "evaluate.folds=0"]


def test_train_prints_the_held_out_figure_first_and_repeats_from_its_config(cli, table, saved_run):
    table.to_csv("région (1), a=b.csv", index=False)
    result = cli("train", "région (1), a=b.csv", *OVERRIDES, "out=été (1)")
    metrics = json.loads(Path("été (1)/metrics.json").read_text())
    first = result.stdout.splitlines()[1]
    assert first.index(f"{metrics['held_out']['risk_reduction']:.1%}") < first.index("in sample")
    assert "fold 5 of 5" not in result.stderr and "\x1b" not in result.stderr  # a log gets no progress
    cli("train", "région (1), a=b.csv", "--config", "été (1)/config.yaml", "out=007")
    for name in ("contracts.csv", "held_out.csv", "metrics.json", "weights.npz"):
        assert Path("007", name).read_bytes() == (saved_run.folder / name).read_bytes()


def test_the_built_in_example_says_it_is_synthetic(cli):
    result = cli("train", *SMALL, "evaluate.folds=0")
    (folder,) = Path("checkpoints").iterdir()
    assert "synthetic" in result.stderr and "Nothing was held out" in result.stdout
    assert pd.read_csv(folder / "contracts.csv").zone.str.startswith("synthetic").all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["objective.tial=0.1"], "Did you mean objective.tail?"),
        (["+objective.tial=0.1"], "Did you mean objective.tail?"),
        (["max_premium=0.1"], "Did you mean pricing.max_premium?"),
        (["objective.tail=20"], "write 0.2 for 20%"),
        (["objective.tail=nan"], "objective.tail"),
        (["objective.across=median"], "'mean'"),
        (["predictor=forest"], "mlp"),
        (["experiment=nope"], "us_corn"),
        (["seed=1,2"], "-m"),
        (["seed=(1"], "cannot be parsed"),
        (["evaluate.folds=1"], "0 for none"),
        (["overwrite=maybe"], "true or false"),
        (["data.zone=county"], "no table is given"),
        (["--fast"], "no option --fast"),
        (["absent.csv"], "absent.csv does not exist"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(cli, words, message):
    result = cli("train", *words, "out=run")
    assert result.returncode == 2 and message in result.stderr
    assert len(result.stderr.splitlines()) == 1 and not list(Path().iterdir())


CONFIGS = sorted(set(CONF.glob("*/*.yaml")) - set(CONF.glob("panels/*")))


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: f"{path.parent.name}={path.stem}")
def test_every_config_composes(cli, path):
    written = yaml.safe_load(path.read_text())
    command = ["benchmark", "."] if "tasks" in written else ["compare"]
    composed = yaml.safe_load(cli(*command, f"{path.parent.name}={path.stem}", "--cfg").stdout)
    if path.parent.name == "experiment":
        inherited = [
            yaml.safe_load(path.with_stem(x).read_text()) for x in written.get("defaults", []) if x == "cybench"
        ]
        features = [name for each in (*inherited, written) for name in each.get("data", {}).get("features", [])]
        assert set(features) == set(composed["data"]["features"])
        assert all(written.get(key) == composed.get(key) for key in ("table", "panels", "tasks"))
    else:
        assert composed[path.parent.name]["name"] == path.stem


def test_column_names_stay_text(cli):
    words = ["data.zone=[State ANSI,Região]", "data.period=NO", "data.loss=01001", "data.features=[1e3,rain (mm)]"]
    data = yaml.safe_load(cli("train", *words, "--cfg").stdout)["data"]
    assert [data[key] for key in ("zone", "period", "loss")] == [["State ANSI", "Região"], ["NO"], "01001"]
    assert data["features"] == ["1e3", "rain (mm)"]


def test_help_and_bad_settings_never_import_jax(python):
    calls = [["--help"], ["train", "objective.tail=20"], *([name, "--help"] for name in COMMANDS)]
    result = python(
        "-c", f"import sys; from diffins._cli import main; [*map(main, {calls})]; print('jax' in sys.modules)"
    )
    assert "diffins train" in result.stdout and result.stdout.endswith("False\n")


@pytest.mark.parametrize(("name", "paper"), [("fan", fan), ("wang", wang)])
def test_the_help_gives_a_papers_own_defaults(cli, name, paper):
    (line,) = (line for line in cli("reproduce", "--help").stdout.splitlines() if line.startswith(f"  {name} "))
    stated = {key: float(value) for key, value in re.findall(r"(\w+)=([\d.]+)", line)}
    assert stated and stated == {key: getattr(paper.OPTIONS(), key) for key in stated}


@pytest.mark.slow
def test_the_api_needs_no_hydra_and_changes_no_jax_setting(python):
    script = """
import sys, jax
before = dict(jax.config.values)
import diffins
[getattr(diffins, name) for name in diffins.__all__]
diffins.train(synthetic={"zones": 12, "periods": 30}, evaluate={"folds": 0})
print("hydra" in sys.modules, {key for key in before if jax.config.values[key] != before[key]})"""
    assert python("-c", script).stdout == "False set()\n"


@pytest.mark.parametrize(
    ("word", "note"),
    [
        ("pricing.loading=2", "pricing=loading"),
        ("objective.threshold=0.1", "objective=shortfall"),
        ("predictor=mlp", "method=joint"),
    ],
)
@pytest.mark.usefixtures("no_reports")
def test_a_setting_without_effect_gets_a_note(cli, word, note):
    assert f"has no effect here: it needs {note}" in cli("train", *QUICK, word).stderr


@pytest.mark.usefixtures("no_reports")
def test_a_setting_with_effect_gets_none(cli):
    result = cli("train", *QUICK, "pricing=loading", "pricing.loading=2")
    assert result.returncode == 0 and "no effect" not in result.stderr


@pytest.mark.usefixtures("no_reports")
def test_a_multirun_labels_each_job_with_its_own_values(cli):
    assert cli("train", "-m", *QUICK, "pricing=glob(*)", "seed=shuffle(1,2,3)", "out=jobs").returncode == 0
    rows = pd.read_csv("jobs/sweep.csv")
    used = [yaml.safe_load(Path(f"jobs/{folder}/config.yaml").read_text()) for folder in rows.folder]
    labels = list(zip(rows.pricing, rows.seed, strict=True))
    assert len(rows) == 6 and [(each["pricing"]["name"], each["seed"]) for each in used] == labels


def test_a_comparison_of_nothing_is_refused(cli):
    result = cli("compare", *SMALL, "compare.methods=[lp]", "objective=evar")
    assert result.returncode == 2 and "No method is left" in result.stderr


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("compute.cache", "~/c"),
        ("tensorboard", "~/tb"),
        ("tensorboard", "été/a b"),
        ("compute.coordinator", "[::1]:1234"),
    ],
)
def test_paths_and_addresses_need_no_quotes(cli, key, value):
    hosts = ["compute.processes=2", "compute.process=0"] * ("coordinator" in key)
    settings = yaml.safe_load(cli("train", f"{key}={value}", *hosts, "--cfg").stdout)
    assert pd.json_normalize(settings)[key][0] == value


@pytest.mark.parametrize("value", ["${oc.env:SECRET}", "a ${ oc.env : SECRET }", "${${data.zone}:SECRET}"])
def test_a_config_file_cannot_read_the_environment(cli, monkeypatch, value):
    monkeypatch.setenv("SECRET", "swordfish")
    Path("theirs.yaml").write_text(yaml.safe_dump({"data": {"zone": "oc.env", "features": [value]}}))
    result = cli("train", "--config", "theirs.yaml", "--cfg")
    assert result.returncode == 2 and "resolver" in result.stderr and "swordfish" not in result.stdout + result.stderr
    Path("ours.yaml").write_text(yaml.safe_dump({"data": {"sheet": "corn", "weather_sheet": "${data.sheet}"}}))
    assert "weather_sheet: corn" in cli("train", "--config", "ours.yaml", "--cfg").stdout
