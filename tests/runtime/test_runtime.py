"""Padding, fits side by side, and what a real accelerator would meet."""

import json
import os
import re
import threading
from functools import lru_cache, partial
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
import stand_in
from helpers import COLUMNS, DAILY, NO_FOLDS, SUPPORT, daily_tables
from hypothesis import given
from hypothesis import strategies as st
from internals import launched, name_of, traced
from scipy.special import stdtrit

import diffins
from diffins._cli import multirun
from diffins._cli.arguments import Arguments
from diffins._cli.config import Composer
from diffins._data import panel as panel_module
from diffins._data.loading import load_panel
from diffins._data.weather import split_for
from diffins._job_settings import Settings
from diffins._jobs import device_check
from diffins._model import prices, scenarios
from diffins._runtime import blocks, compiler, devices
from diffins._runtime.arrays import fetch
from diffins._runtime.programs import program
from diffins._runtime.side_by_side import side_by_side


@given(st.integers(1, 10**7))
def test_padding_is_small_and_is_its_own_padded_size(size):
    padded = blocks.padded_size(size)
    assert size <= padded < max(1.25 * size, size + 8) and blocks.padded_size(padded) == padded


@pytest.mark.parametrize("objective", [{}, {"across": "max"}])
def test_padding_changes_no_figure(table, monkeypatch, objective):
    table = table.sample(frac=0.9, random_state=0)
    settings = {"data": COLUMNS, "evaluate": {"folds": 2}, "objective": objective, "optimizer": {"steps": 10}}
    padded = diffins.train(table, **settings)
    for module in (blocks, panel_module):
        monkeypatch.setattr(module, "padded_size", lambda size: size)
    plain = diffins.train(table, **settings)
    steady = "^(?!.*relative_insurance)"
    if not objective:  # rounding steers the fit of a perfect index a little, and its long minimax a lot
        benefits = (run.contracts.held_out_relative_insurance_benefit for run in (padded, plain))
        np.testing.assert_allclose(*benefits, rtol=3e-3)
    for name in ("contracts", "held_out"):
        tables = (getattr(run, name).filter(regex=steady) for run in (padded, plain))
        pd.testing.assert_frame_equal(*tables, rtol=1e-3, atol=1e-5)
    for part in ("train", "held_out"):
        numbers = {key: value for key, value in plain.metrics[part].items() if isinstance(value, float | int)}
        numbers = {key: value for key, value in numbers.items() if re.match(steady, key)}
        assert {key: padded.metrics[part][key] for key in numbers} == pytest.approx(numbers, rel=1e-3, abs=1e-5)


@program
def doubled(values):
    return 2 * values


def test_the_first_error_ends_the_fits_beside_it():
    def task(number):
        while number > 1:
            fetch(doubled(np.ones((3, 1))))
        raise diffins.InputError(f"task {number}")

    with pytest.raises(diffins.InputError, match="task 0"):
        list(side_by_side(blocks.ZoneSplit(3, 1.0), [partial(task, n) for n in range(4)]))


def test_fits_take_turns_on_an_accelerator_that_has_room_for_only_one(monkeypatch):
    monkeypatch.setattr(jax.Device, "platform", stand_in.platform_property("gpu", lambda device: True))
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(4), raising=False)

    def in_the_callers_thread(share_of_a_block):
        split = blocks.ZoneSplit(8, share_of_a_block * blocks._ACCELERATOR_CELLS / 8)
        return threading.get_ident() in side_by_side(split, [threading.get_ident] * 3)

    assert in_the_callers_thread(0.6) and not in_the_callers_thread(0.4)


@pytest.mark.parametrize("freedom", [4.0, 4.7, 11.3, 204.0])
def test_the_series_gives_scipys_quantiles(freedom):
    shares = np.array([1e-9, 1e-6, 0.01, 0.3, 0.99])
    with jax.enable_x64(True):
        found = scenarios._interpolated(lambda each: stdtrit(each, shares), jax.numpy.asarray(freedom))
    np.testing.assert_allclose(found, stdtrit(freedom, shares), rtol=1e-10)


@pytest.mark.slow
def test_a_streamed_run_sends_single_blocks_and_equals_a_resident_one():
    settings = {"data": DAILY, "evaluate": {"folds": 2}, "optimizer": {"steps": 5}, "predictor": {"covers": 0}}
    resident = diffins.train(*daily_tables(), **settings)
    with launched() as calls:
        streamed = diffins.train(*daily_tables(), **settings, compute={"stream": True, "block_zones": 4})
    pd.testing.assert_frame_equal(streamed.contracts, resident.contracts, rtol=2e-3, atol=1e-5)
    passes = [
        call for call in calls if call.signature.place.streams and call.signature.function.__name__ == "whole_program"
    ]
    assert {"zone_seasons", "_moments", "_of_block", "risks"} <= set(map(name_of, passes))
    assert {call.signature.place.zones for call in passes if name_of(call) in ("_of_block", "risks")} == {4}
    assert not any("callback" in str(traced(call).jaxpr) for call in {name_of(call): call for call in passes}.values())


def test_a_platform_without_the_cpu_gets_it_added(monkeypatch):
    monkeypatch.setattr(devices, "devices", lambda compute: ())
    jax.devices()
    before = jax.config.jax_platforms
    try:
        jax.config.update("jax_platforms", "tpu")
        devices.start(diffins.Compute())
        assert jax.config.jax_platforms == "tpu,cpu"
    finally:
        jax.config.update("jax_platforms", before)


def test_a_device_that_has_float64_never_asks_for_the_cpu(table, monkeypatch):
    found, local = jax.devices, jax.local_devices

    def without_cpu(function, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return function()

    monkeypatch.setattr(jax, "devices", partial(without_cpu, found))
    monkeypatch.setattr(jax, "local_devices", partial(without_cpu, local))
    monkeypatch.setattr("diffins._jobs.run.has_cpu", lambda: False)
    assert diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS).pay(table).payout.max() > 0
    monkeypatch.setattr(blocks, "has_float64", lambda device: False)
    with pytest.raises(diffins.InputError, match="JAX_PLATFORMS=tpu,cpu"):
        diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS)


@pytest.mark.slow
def test_nothing_goes_to_a_default_device_that_was_not_asked_for(python):
    script = """
import jax, diffins
from internals import launched
jax.config.update("jax_default_device", jax.devices()[1])
with launched() as calls:
    diffins.train(synthetic={"zones": 12, "periods": 30}, evaluate={"folds": 2}, compute={"devices": 1})
print(sorted({d.id for c in calls for *_, sharding in c.signature.kinds for d in sharding.device_set}))
print(sorted({d.id for array in jax.live_arrays() for d in array.devices()}))"""
    result = python("-c", script, env={"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": str(SUPPORT)})
    assert result.stdout.split() == ["[0]", "[0]"], result.stderr


@pytest.mark.slow
def test_a_sweep_uses_every_device(python):
    script = """
import json, diffins
from internals import launched
settings = {"synthetic": {"zones": 12, "periods": 30}, "evaluate": {"folds": 0}, "grid": {"objective.tail": [0.1, 0.3]}}
with launched() as calls:
    rows = diffins.sweep(**settings)
one = diffins.sweep(**settings, compute={"devices": 1})
used = {len(call.signature.place.devices) for call in calls}
risks = list(rows.train_objective), list(one.train_objective)
print(json.dumps([list(used), *risks]))"""
    result = python("-c", script, env={"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": str(SUPPORT)})
    used, on_two, on_one = json.loads(result.stdout or pytest.fail(result.stderr))
    assert used == [2] and on_two == pytest.approx(on_one, rel=1e-4)


def test_an_accelerators_blocks_leave_room_for_the_ridges_matrices(monkeypatch):
    """By XLA's own count of the temporaries, for as many features as make them outweigh the inputs."""
    table = diffins.synthetic_portfolio(16, 16)
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(table), 100))).add_prefix("x")
    panel, settings = load_panel(table.join(noise), None, Settings(data={"features": ["x*"]}), [])
    with launched() as calls:
        settings.problem.predictor.fit(panel, 0)
    call = next(call for call in calls if name_of(call) == "_fitted")
    for_each_zone = traced(call).lower().compile().memory_analysis().temp_size_in_bytes / 16

    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 8e9})
    monkeypatch.setattr(blocks, "local_devices", lambda compute: (gpu,))
    count, block = split_for((100_000, 1, 16, 100), None, diffins.Compute()).shape
    assert count > 1 and block * for_each_zone < 8e9 / 4


def test_running_out_of_device_memory_names_the_remedy(cli, monkeypatch):
    def exhausted(call):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 3600000000 bytes.")

    monkeypatch.setattr(compiler.Call, "launch", exhausted)
    result = cli("train", "synthetic.zones=12", "out=run")
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert all(word in result.stderr for word in ("3600000000", "compute.block_zones", "compute.stream=true"))


@pytest.mark.parametrize(("given", "seen"), [({}, "false"), ({"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.4"}, None)])
def test_a_sweeps_workers_take_gpu_memory_only_as_they_need_it(tmp_path, monkeypatch, given, seen):
    monkeypatch.chdir(tmp_path)
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    found = []
    composer = Composer(Arguments(overrides=["seed=0", "hydra.sweep.dir=jobs"]))
    multirun.launch(composer, composer.words, lambda _: found.append(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE")))
    assert found == [seen]


def test_the_device_check_passes_and_can_fail(cli, monkeypatch):
    small = {"synthetic": {"zones": 12, "periods": 30}, "method": "two_stage", "evaluate": {"folds": 2}}
    monkeypatch.setattr(device_check, "EXAMPLES", {"small": small})
    result = cli("device")
    assert result.returncode == 0 and "| small | 12 × 30 |" in result.stdout and "| yes |" in result.stdout

    train, sides = device_check.train_with, iter([0.01, 0.01, 0.05, 0.05])
    monkeypatch.setattr(
        device_check,
        "train_with",
        lambda *given: train(None, None, given[2].at({"pricing.max_premium": next(sides)}), None),
    )
    result = cli("device")
    assert result.returncode == 1 and "| NO |" in result.stdout
    assert cli("device", "seed=1").returncode == 2


def test_a_panel_that_counts_as_large_gives_the_same_contracts(table, monkeypatch):
    table = table.sample(frac=0.9, random_state=0)
    settings = {"data": COLUMNS, "evaluate": NO_FOLDS, "compute": {"block_zones": 5}}
    usual = diffins.train(table, **settings).contracts
    monkeypatch.setattr(blocks, "_LARGE", 0)
    monkeypatch.setattr(prices, "_MOST_KEPT", 0)
    monkeypatch.setattr(compiler, "_slot_for", lru_cache(compiler._slot_for.__wrapped__))
    with launched() as calls:
        pd.testing.assert_frame_equal(diffins.train(table, **settings).contracts, usual, rtol=1e-4)
    assert "cell_inputs" in map(name_of, calls)


@pytest.mark.skipif(not compiler._MAPS.exists(), reason="only Linux counts memory maps")
def test_old_programs_are_let_go_before_the_process_runs_out_of_memory_maps(python):
    script = """
import jax, numpy as np
from diffins._runtime import compiler
from diffins._runtime.programs import over_zones

def maps():
    return compiler._MAPS.read_bytes().count(b"\\n")

def launched(sizes):
    for size in sizes:
        assert over_zones(lambda x: x.cumsum(axis=1) * 2)(np.ones((8, size)))[0, -1] == 2 * size
    return maps()

first = launched([1])
each = (launched(range(2, 8)) - first) / 6
compiler._MOST_MAPS = maps()
print(each, (launched(range(8, 38)) - compiler._MOST_MAPS) / each)
"""
    each, kept = map(float, python("-c", script).stdout.split())
    assert each > 0 and kept < 15


def test_this_jax_sums_long_arrays_rightly(python):
    """On a CPU, JAX 0.10.2 is wrong in the last of these rows. It needs the compiler's own flags to show that."""
    script = """
import jax, numpy as np
rows = np.random.default_rng(0).normal(size=(32_769, 3)).astype(np.float32)
lengths = jax.jit(jax.vmap(lambda row: ((jax.numpy.eye(3) @ row) ** 2).sum()))(rows)
print(np.abs(lengths - (rows**2).sum(axis=1)).max())"""
    assert float(python("-c", script, env={"XLA_FLAGS": "", "JAX_COMPILATION_CACHE_DIR": ""}).stdout) < 1e-4
