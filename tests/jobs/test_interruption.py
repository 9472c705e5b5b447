import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import COLUMNS, NO_FOLDS, OVERRIDES

import diffins
from diffins._store.workspace import Checkpoints

RESULTS = ("contracts.csv", "held_out.csv", "metrics.json", "weights.npz")
TRAIN = ("train", "table.csv", *OVERRIDES, "out=run")


class Crash(BaseException):
    pass


def results(folder):
    return [Path(folder, name).read_bytes() for name in RESULTS]


def started(checkpoints):
    process = subprocess.Popen([sys.executable, "-m", "diffins", *TRAIN], stderr=subprocess.PIPE, text=True)
    while len(list(Path("run/unfinished").glob("*.npz"))) < checkpoints:
        assert process.poll() is None
        time.sleep(0.002)
    return process


@pytest.mark.slow
@pytest.mark.parametrize(("number", "checkpoints"), [(signal.SIGINT, 1), (signal.SIGTERM, 4), (signal.SIGKILL, 6)])
def test_a_stopped_run_resumes_to_the_same_result(cli, table, saved_run, number, checkpoints):
    table.to_csv("table.csv", index=False)
    process = started(checkpoints)
    process.send_signal(signal.SIGSTOP)
    assert "Another run is writing" in cli(*TRAIN, "overwrite=true").stderr
    process.send_signal(number)
    process.send_signal(signal.SIGCONT)
    assert "Traceback" not in process.communicate()[1] and process.returncode in (128 + number, -signal.SIGKILL)
    assert "resume=true" in cli("pay", "run", "table.csv").stderr
    assert "differs in 'seed'" in cli(*TRAIN, "resume=true", "seed=1").stderr
    table.assign(loss=table.loss.shift(fill_value=0)).to_csv("other.csv", index=False)
    assert "differs in 'the data'" in cli("train", "other.csv", *TRAIN[2:], "resume=true").stderr
    assert cli(*TRAIN, "resume=true").returncode == 0
    assert results("run") == results(saved_run.folder) and not Path("run/unfinished").exists()


@pytest.mark.parametrize("resume", [True, False])
def test_starting_again_within_a_fit_repeats_no_step(table, tmp_path, monkeypatch, resume):
    settings = {"data": COLUMNS, "evaluate": NO_FOLDS, "predictor": "linear", "optimizer": {"steps": 200}}
    whole, steps, save = diffins.train(table, **settings, out=tmp_path / "whole"), [], Checkpoints.save

    def crashing(self, label, arrays):
        save(self, label, arrays)
        steps.append(len(arrays["history"]))
        if len(steps) == 3:
            raise Crash

    monkeypatch.setattr(Checkpoints, "save", crashing)
    monkeypatch.setattr(Checkpoints, "is_due", lambda self: True)
    with pytest.raises(Crash):
        diffins.train(table, **settings, out=tmp_path / "run")
    resumed = diffins.train(table, **settings, out=tmp_path / "run", resume=resume)
    assert results(resumed.folder) == results(whole.folder) and steps == list(range(40, 201, 40))
    (resumed.folder / "weights.npz").write_bytes(b"x")
    with pytest.raises(diffins.InputError, match="damaged: weights.npz"):
        diffins.train(table, **settings, out=resumed.folder, resume=True)


@pytest.mark.parametrize("fault", [Crash(), OSError(errno.ENOSPC, "No space left on device")], ids=["crash", "full"])
def test_a_fault_at_any_write_leaves_the_old_run_or_the_new(table, saved_run, tmp_path, monkeypatch, fault):
    new = diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS, out=tmp_path / "new")
    calls, outcomes = [], []
    monkeypatch.setattr("diffins._report.render", lambda contents: b"quicker than the real page")

    def failing(original):
        def call(*arguments):
            calls.append(original)
            if len(calls) == len(outcomes) + 1:
                raise fault
            return original(*arguments)

        return call

    while len(calls) >= len(outcomes):
        folder = shutil.copytree(saved_run.folder, tmp_path / str(len(outcomes)))
        calls.clear()
        with monkeypatch.context() as patch:
            for name in ("fsync", "replace", "rename"):
                patch.setattr(os, name, failing(getattr(os, name)))
            try:
                new.save(folder, overwrite=True)
            except (Crash, diffins.InputError) as error:
                assert error is fault or "No space left" in str(error)
        outcomes.append([saved_run.metrics, new.metrics].index(diffins.load(folder).metrics))
        assert new.save(folder, overwrite=True).metrics == new.metrics and not (folder / "unfinished").exists()
    assert outcomes == sorted(outcomes) and outcomes.count(0) > 10 < outcomes.count(1)
