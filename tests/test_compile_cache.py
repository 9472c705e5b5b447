"""Compiled programs that outlive their process."""

import json

import jax
import numpy as np
import pytest
from helpers import COLUMNS

import diffins
from diffins._model.contracts import Contracts
from diffins._runtime import compile_cache, compiler
from diffins._runtime.arrays import ZoneArray
from diffins._runtime.blocks import ZoneSplit

WATCHED = """
import json, sys, jax, diffins
from diffins._runtime import compiler
traced, jitted = [], compiler.Signature.jitted
compiler.Signature.jitted = lambda self: traced.append(self) or jitted(self)
zones, periods = map(int, sys.argv[1:])
run = diffins.train(synthetic={"zones": zones, "periods": periods}, compute={"cache": "cache"})
print(json.dumps([len(traced), run.metrics["held_out"]["objective"]]))
"""


@pytest.mark.slow
def test_a_second_run_and_a_table_of_about_that_size_trace_nothing(python):
    ends = [
        python("-c", WATCHED, *size, env={"JAX_COMPILATION_CACHE_DIR": ""}) for size in ((11, 30), (11, 30), (14, 27))
    ]
    (traced, first), (again, second), (for_another, third) = (json.loads(end.stdout) for end in ends)
    assert 0 < traced < 25 and again == for_another == 0  # the folds share them too
    assert first == second != third


@pytest.fixture
def paid(tmp_path, monkeypatch):
    """Runs one small program as a new process would, and tells whether that had to compile."""
    compiled, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *given: compiled.append(1) or compile(*given))

    def run():
        monkeypatch.setattr(compiler, "_kept", type(compiler._kept)())
        compiled.clear()
        with compile_cache.cache_of(diffins.Compute(cache=str(tmp_path))):
            payouts = Contracts.ramps(np.ones(2), -np.ones(2), 1.5).payouts(ZoneArray(np.arange(4.0).reshape(2, 1, 2)))
        assert payouts.host.ravel().tolist() == [0, 0, 1, 1.5]
        return bool(compiled)

    return run


@pytest.mark.parametrize("kind", ["program", "signature"])
def test_a_damaged_entry_is_replaced(paid, tmp_path, kind):
    assert paid() and not paid()
    (entry,) = tmp_path.glob(f"*.{kind}")
    entry.write_bytes(entry.read_bytes()[:100])
    assert paid() == (kind == "program") and not paid() and entry.stat().st_size > 100


def test_an_entry_that_others_can_write_is_never_loaded(paid, tmp_path):
    paid()
    for entry in tmp_path.iterdir():
        entry.chmod(0o666)
    assert paid()


def test_a_change_to_the_source_is_traced_again(paid, tmp_path, monkeypatch):
    paid()
    monkeypatch.setattr(compile_cache, "_own_source", lambda: "edited")
    assert not paid() and len(list(tmp_path.glob("*.signature"))) == 2


def test_a_users_code_is_never_taken_from_the_cache_by_its_name(table, tmp_path):
    def risk_with(multiple):
        def risk(net_losses, weights, smoothing):
            return multiple * weights @ net_losses**2

        risk.__qualname__, risk.__module__ = "risk", "mine"
        settings = {"objective": risk, "method": "percentile", "evaluate": {"folds": 0}}
        return diffins.train(table, data=COLUMNS, **settings).metrics["train"]["objective_uninsured"]

    assert risk_with(2.0) == pytest.approx(2 * risk_with(1.0))
    assert compile_cache.description_of((risk_with, ZoneSplit(1, 1.0).place())) is None
