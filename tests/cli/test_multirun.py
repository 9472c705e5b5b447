import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import pandas as pd
import psutil
import pytest
import yaml
from helpers import COLUMNS, NO_FOLDS, OVERRIDES

import diffins
from diffins._cli import multirun
from diffins._jobs import train
from diffins._runtime import blocks, devices, job
from diffins._store.workspace import Checkpoints, Workspace

SWEEP = ("train", "table.csv", *OVERRIDES, "evaluate.folds=0", "-m", "seed=0,1", "out=sweep")


@pytest.fixture(autouse=True)
def table_file(cli, table):
    table.to_csv("table.csv", index=False)


def started(launcher):
    """A sweep, and its processes once job 0 is training."""
    command = [sys.executable, "-m", "diffins", *SWEEP, f"hydra/launcher={launcher}"]
    process = psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    while not Path("sweep/0/unfinished/identity.json").exists():
        assert process.poll() is None
        time.sleep(0.01)
    return process, process.children(recursive=True)


def test_cfg_prints_each_jobs_settings_and_trains_nothing(cli):
    result = cli("train", "-m", "objective.tail=0.1,0.3", "--cfg", "out=sweep")
    assert [job["objective"]["tail"] for job in yaml.safe_load_all(result.stdout)] == [0.1, 0.3]
    assert result.returncode == 0 and not Path("sweep").exists()


@pytest.mark.slow
def test_stopping_a_sweep_stops_its_workers_and_it_resumes(cli):
    process, workers = started("parallel")
    process.terminate()
    process.communicate(timeout=60)  # which returns only when no worker holds the pipe
    assert workers and not list(Path("sweep").glob("*/metrics.json"))
    assert cli(*SWEEP, "resume=true").returncode == 0 and len(pd.read_csv("sweep/sweep.csv")) == 2


@pytest.mark.slow
def test_a_dead_slurm_job_leaves_the_others_to_finish(cli):
    process, workers = started("slurm_local")
    (first,) = (each for each in workers if any("sweep/0/" in file.path for file in each.open_files()))
    first.kill()
    said = process.communicate(timeout=240)[0]
    assert process.returncode == 1 and "Traceback" not in said and "resume=true" in said
    rows = pd.read_csv("sweep/sweep.csv", index_col="folder")
    assert (
        "stopped" in rows.error[0] and rows.train_objective[1] == diffins.load("sweep/1").metrics["train"]["objective"]
    )


@pytest.mark.usefixtures("no_reports")
def test_a_job_that_crashes_is_not_ranked_on_an_earlier_sweeps_result(cli, monkeypatch):
    assert cli(*SWEEP).returncode == 0
    train_with = train.train_with

    def crash(table, weather, settings, *rest, **named):
        if settings.seed == 0:
            raise MemoryError("none left")
        return train_with(table, weather, settings, *rest, **named)

    monkeypatch.setattr(train, "train_with", crash)
    assert cli(*SWEEP, "overwrite=true").returncode == 1
    rows = pd.read_csv("sweep/sweep.csv", index_col="folder")
    assert "none left" in rows.error[0] and list(rows.train_objective.isna().sort_index()) == [True, False]


@pytest.mark.usefixtures("no_reports")
def test_a_requeued_job_keeps_its_checkpoints_even_under_overwrite(cli, monkeypatch):
    job, kept = multirun._Work.__call__, []

    def time_out(workspace):
        raise KeyboardInterrupt

    def requeued(*arguments):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Workspace, "publish", time_out)
            job(*arguments)
        with monkeypatch.context() as patch:
            load = Checkpoints.load
            patch.setattr(Checkpoints, "load", lambda *args: kept.append(load(*args)) or kept[-1])
            return job(*arguments)

    monkeypatch.setattr(multirun._Work, "__call__", requeued)
    assert cli(*SWEEP, "overwrite=true").returncode == 0
    assert kept and all(arrays is not None for arrays in kept)


@pytest.mark.usefixtures("no_reports")
def test_a_run_resumes_on_another_model_of_device(table, monkeypatch):
    arguments = {"data": COLUMNS, "evaluate": NO_FOLDS, "out": "run", "resume": True}
    first = diffins.train(table, **arguments)
    monkeypatch.setattr(devices, "local_devices", lambda _: tuple(jax.devices()))
    monkeypatch.setattr(devices, "_is_local", lambda _: True)
    for module in (job, blocks):
        monkeypatch.setattr(module, "local_devices", devices.local_devices)
    monkeypatch.setattr(devices, "devices", lambda _: [SimpleNamespace(device_kind="another", platform="cpu")])
    assert diffins.train(table, **arguments).metrics == first.metrics
    monkeypatch.setattr(devices, "devices", lambda _: [SimpleNamespace(device_kind="another", platform="gpu")])
    with pytest.raises(diffins.InputError, match="the devices"):
        diffins.train(table, **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("command", [("sweep",), ("train", "-m")])
def test_a_sweep_plots_each_varied_setting_and_notes_one_that_does_nothing(cli, command):
    small = ["synthetic.zones=12", "synthetic.periods=30", "evaluate.folds=2"]
    result = cli(*command, *small, "seed=0,1", "pricing.cost_of_capital=0.1,0.2", "out=jobs")
    assert "Varying seed changed nothing" in result.stderr and "Varying pricing" not in result.stderr
    assert {"against seed.svg", "against pricing.cost_of_capital.svg"} <= {path.name for path in Path("jobs").iterdir()}
    Path("jobs/report.html").unlink()
    if "-m" in command:  # as in the earlier formats
        assert cli("report", "jobs").returncode == 0
        Path("jobs/run.json").unlink()
    assert cli("report", "jobs").returncode == 0
    page = Path("jobs/report.html").read_text()
    assert "Varying seed changed nothing" in page and "Against pricing.cost_of_capital" in page
