"""Two hosts, as two processes on loopback."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import swapped_hosts
import two_hosts
from test_pretrained import QUICK, two_panels, write_panels

import diffins
from diffins._model.index.regions import Regions
from diffins._runtime import devices


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run_both(folder, words_of):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives listen at the host's name, which is not loopback here")
    port = free_port()
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    jobs = [
        subprocess.Popen([sys.executable, *map(str, words_of(n, port))], cwd=folder, env=direct, **pipes)
        for n in (0, 1)
    ]
    try:
        return [(*job.communicate(timeout=400), job.returncode) for job in jobs]
    finally:
        for job in jobs:
            job.kill()


@pytest.mark.slow
def test_two_hosts_share_the_work_and_every_failure(tmp_path, monkeypatch):
    monkeypatch.setattr(Regions, "sampled_sites", two_hosts.SAMPLED_SITES)
    ends = run_both(tmp_path, lambda number, port: [two_hosts.__file__, number, port])
    assert [code for *_, code in ends] == [0, 0], "".join(error[-3000:] for _, error, _ in ends)
    first, second = (json.loads(printed.splitlines()[-1]) for printed, *_ in ends)

    for name, (tables, settings) in two_hosts.cases().items():
        alone, shared = diffins.train(*tables, **settings), diffins.load(tmp_path / f"{name}0")
        assert first[name] == second[name] == shared.metrics and not (tmp_path / f"{name}1").exists()
        for table in ("contracts", "held_out"):
            pd.testing.assert_frame_equal(getattr(shared, table), getattr(alone, table), rtol=1e-2, atol=2e-4)
        np.testing.assert_allclose(shared.pay(tables[-1]).payout, alone.pay(tables[-1]).payout, atol=2e-4)
        for part in ("train", "held_out") if name == "default" else ("train",):
            numbers = {key: value for key, value in alone.metrics[part].items() if isinstance(value, float | int)}
            assert {key: shared.metrics[part][key] for key in numbers} == pytest.approx(numbers, rel=2e-3, abs=2e-4)

    messages = {
        "taken": "already holds a run",
        "other settings": "differs from machine 0 in 'seed'",
        "other table": "differs from machine 0 in 'the data'",
        "bad table": "no column 'loss'",
        "interrupted": "Interruption",
    }
    for said in (first, second):
        assert all(message in said[name] for name, message in messages.items()), said
        assert said["finished"] == said["resumed"] == said["default"]
        assert said["checkpoints"] >= 3 and said["steps repeated"] == 0
        assert [56, 112] in said["zones trained here"]  # with the padding. Only the trials' sample is whole on each
    assert not (tmp_path / "again1").exists()


@pytest.mark.slow
def test_a_pod_that_numbers_its_hosts_otherwise_gives_each_zone_its_own_contract(tmp_path):
    slice_port = free_port()
    ends = run_both(tmp_path, lambda number, port: [swapped_hosts.__file__, number, port, slice_port])
    assert [code for *_, code in ends] == [0, 0], "".join(error[-3000:] for _, error, _ in ends)
    alone, shared = diffins.train(**swapped_hosts.SETTINGS), diffins.load(tmp_path / "run0")
    for table in ("contracts", "held_out"):
        pd.testing.assert_frame_equal(getattr(shared, table), getattr(alone, table), rtol=1e-2, atol=2e-4)
    assert all(json.loads(printed.splitlines()[-1]) == shared.contracts.premium.tolist() for printed, *_ in ends)
    assert not (tmp_path / "run1").exists()


@pytest.mark.slow
def test_two_hosts_pretrain_together_from_host_memory(tmp_path):
    write_panels(tmp_path)

    def words(number, port):
        hosts = [f"compute.coordinator=127.0.0.1:{port}", "compute.processes=2", f"compute.process={number}"]
        sizes = ["optimizer.least_squares_steps=60", "optimizer.steps=20", "compute.stream=true"]
        return ["-m", "diffins", "pretrain", "panels.yaml", *hosts, *sizes, f"out=shared{number}"]

    ends = run_both(tmp_path, words)
    assert [code for *_, code in ends] == [0, 0], "".join(error[-3000:] for _, error, _ in ends)
    alone = diffins.pretrain(two_panels(), out=tmp_path / "alone", **QUICK)
    shared, alone = (json.loads((each / "checkpoint.json").read_text()) for each in (tmp_path / "shared0", alone))
    assert shared["correlation"] == pytest.approx(alone["correlation"], abs=0.03) and shared["seen"] == alone["seen"]
    assert shared["loss_spread"] == pytest.approx(alone["loss_spread"]) and not (tmp_path / "shared1").exists()


def test_a_bad_setting_on_one_host_ends_another_that_is_still_reading(tmp_path):
    os.mkfifo(tmp_path / "slow.csv")  # nothing ever writes to it

    def words(number, port):
        compute = f"compute.coordinator=127.0.0.1:{port}", "compute.processes=2", f"compute.process={number}"
        return ["-m", "diffins", "train", "slow.csv", *compute, f"objective.tail={20 if number else 0.2}"]

    for _, error, code in run_both(tmp_path, words):
        assert code == 2 and "objective.tail" in error and "Traceback" not in error
    assert not list(Path(tmp_path).rglob("run.json"))


@pytest.mark.parametrize(("tasks", "gpus"), [("2", [0, 1, 2, 3]), ("8", None)])
def test_a_slurm_task_alone_on_its_node_takes_all_its_gpus(monkeypatch, tasks, gpus):
    asked = []
    for name, value in {"SLURM_NTASKS": tasks, "SLURM_STEP_NUM_NODES": "2", "CUDA_VISIBLE_DEVICES": "4,5,6,7"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *arguments, **_: asked.append(arguments[3]))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    devices.start(diffins.Compute(coordinator="auto"))
    assert asked == [gpus]
