"""Compiled programs that outlive their process."""

import json
from functools import lru_cache

import jax
import numpy as np
import pytest
from helpers import COLUMNS
from jax._src import monitoring

import diffins
from diffins._model.contracts import Contracts
from diffins._runtime import compiler, job
from diffins._runtime.arrays import ZoneArray
from diffins._runtime.blocks import ZoneSplit

WATCHED = """
import json, sys, pathlib, diffins
zones, periods = map(int, sys.argv[1:])
run = diffins.train(synthetic={"zones": zones, "periods": periods}, compute={"cache": "cache"})
print(json.dumps([len(list(pathlib.Path("cache").glob("*/*"))), run.metrics["held_out"]["objective"]]))
"""


@pytest.mark.slow
def test_a_second_run_and_a_table_of_about_that_size_compile_nothing(python):
    ends = [
        python("-c", WATCHED, *size, env={"JAX_COMPILATION_CACHE_DIR": ""}) for size in ((11, 30), (11, 30), (14, 27))
    ]
    (entries, first), (again, second), (for_another, third) = (json.loads(end.stdout) for end in ends)
    assert 0 < entries < 30 and again == for_another == entries  # the folds share them too
    assert first == second != third


@pytest.fixture
def paid(tmp_path, monkeypatch):
    """Runs one small program as a new process would, and tells whether that had to compile."""
    events = []
    monkeypatch.setattr(monitoring, "record_event", events.append)

    def run():
        monkeypatch.setattr(compiler, "_slot_for", lru_cache(compiler._slot_for.__wrapped__))
        events.clear()
        with job.cache_of(diffins.Compute(cache=str(tmp_path))):
            payouts = Contracts.ramps(np.ones(2), -np.ones(2), 1.5).payouts(ZoneArray(np.arange(4.0).reshape(2, 1, 2)))
        assert payouts.host.ravel().tolist() == [0, 0, 1, 1.5]
        return "/jax/compilation_cache/cache_hits" not in events

    return run


def test_a_damaged_entry_is_replaced_and_jax_gets_its_settings_back(paid, tmp_path):
    before = dict(jax.config.values)
    assert paid() and not paid() and jax.config.values == before
    (entry,) = tmp_path.glob("*/*")
    entry.write_bytes(entry.read_bytes()[:100])
    assert paid() and not paid() and entry.stat().st_size > 100


def test_a_folder_that_others_can_write_is_never_used(paid, tmp_path):
    paid()
    (entry,) = tmp_path.glob("*/*")
    entry.write_bytes(b"planted")
    entry.parent.chmod(0o777)
    paid()
    assert entry.read_bytes() == b"planted"  # reading it would have failed, and replaced it


def test_a_batch_of_factorisations_runs_alone():
    def runs_alone(*shape):
        call = compiler.Call.of(jax.numpy.linalg.cholesky, ZoneSplit(1, 1.0).place(), (np.ones(shape),))
        return compiler._compiled(call.signature, call.arrays).runs_alone

    assert runs_alone(3, 2, 2) and not runs_alone(2, 2)


def test_a_users_code_is_never_taken_from_the_cache_by_its_name(table, tmp_path):
    def risk_with(multiple):
        def risk(net_losses, weights, smoothing):
            return multiple * weights @ net_losses**2

        risk.__qualname__, risk.__module__ = "risk", "mine"
        settings = {"objective": risk, "method": "percentile", "evaluate": {"folds": 0}}
        return diffins.train(table, data=COLUMNS, **settings).metrics["train"]["objective_uninsured"]

    assert risk_with(2.0) == pytest.approx(2 * risk_with(1.0))
