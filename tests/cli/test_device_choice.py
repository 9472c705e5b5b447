"""Devices that cannot start, and the commands that leave an accelerator alone."""

import json
import os
from pathlib import Path

import jax
import pytest
from helpers import SUPPORT, small_table

import diffins

BUSY = """
import sys
from diffins._cli import main

class BusyPlugin:
    "As an installed plug-in would, it registers itself when JAX is imported."

    def find_spec(self, name, path, target=None):
        if name == "equinox":
            sys.meta_path.remove(self)
            from jax._src import xla_bridge

            def start():
                raise RuntimeError("ABORTED: The TPU is already in use by process with pid 4321.")

            xla_bridge.register_backend_factory("tpu", start, priority=300, fail_quietly=False)

sys.meta_path.insert(0, BusyPlugin())
sys.exit(main(sys.argv[1:]))
"""


def test_a_busy_device_is_reported_in_jaxs_words_and_the_remedy_works(python):
    small = ["train", "synthetic.zones=12", "synthetic.periods=30", "method=strike", "evaluate.folds=0"]
    refused = python("-c", BUSY, *small)
    assert refused.returncode == 2 and len(refused.stderr.splitlines()) == 1
    assert all(words in refused.stderr for words in ("in use by process with pid 4321", "end it", "compute.device=cpu"))
    assert "Install" not in refused.stderr
    assert python("-c", BUSY, *small, "compute.device=cpu").returncode == 0


def test_paying_never_starts_an_accelerator_unless_it_is_asked_to(python, saved_run, tmp_path):
    small_table().to_csv(tmp_path / "new.csv", index=False)
    assert python("-c", BUSY, "pay", saved_run.folder, "new.csv").returncode == 0
    assert "pid 4321" in python("-c", BUSY, "pay", saved_run.folder, "new.csv", "compute.device=tpu").stderr


def test_a_finished_run_works_on_the_cpu_beside_an_accelerator(python, priced_run):
    script = f"""
import json, jax, diffins, stand_in
from helpers import daily_tables
from internals import launched
stand_in.install("gpu")
run, weather = diffins.load({str(priced_run.folder)!r}), daily_tables()[1]
weather = weather[weather.date.between("2012-01-01", "2012-09-30")]
for where in ({{}}, {{"compute": {{"device": "gpu"}}}}):
    with launched() as calls:
        run.pay(weather, **where), run.outlook(weather, **where), run.terms("terms", zones=["synthetic-01"], **where)
    used = {{call.signature.place.devices[0] == jax.devices()[0] for call in calls}}
    print(json.dumps([list(used), bool(jax.devices()[0].client.live_arrays())]))"""
    result = python("-c", script, env={"PYTHONPATH": str(SUPPORT)})
    assert list(map(json.loads, result.stdout.splitlines())) == [[[False], False], [[True], True]], result.stderr


@pytest.mark.parametrize("command", ["pay", "outlook", "terms"])
def test_each_command_takes_a_device(cli, priced_run, command):
    if jax.default_backend() != "cpu":
        pytest.skip("this machine has an accelerator")
    result = cli(command, priced_run.folder, *["new.csv"] * (command != "terms"), "compute.device=gpu", "out=result")
    assert result.returncode == 2 and "JAX cannot start" in result.stderr and not Path("result").exists()
    assert "JAX_PLATFORMS" in os.environ or "[cuda13]" in result.stderr


def test_a_finished_run_refuses_the_other_settings_of_compute(saved_run, table):
    with pytest.raises(diffins.InputError, match="compute.stream"):
        saved_run.pay(table, compute={"stream": True})
