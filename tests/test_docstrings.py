"""Every public function documents its arguments, and has an example that runs."""

import doctest
import inspect
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import pytest
from mirror import serving

import diffins
from diffins._fetching import job

HOLDERS = (diffins, diffins.covers, diffins.losses, diffins.measures)
PUBLIC = {name: getattr(holder, name) for holder in HOLDERS for name in holder.__all__}
PUBLIC |= {f"Run.{name}": value for name, value in vars(diffins.Run).items()}
PUBLIC |= {f"Arrays.{name}": getattr(diffins.Arrays, name) for name in vars(diffins.Arrays)}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value) and "._" not in name}
FUNCTIONS |= {"LPLayer": diffins.LPLayer, "Payout": diffins.Payout}
SLOW = dict.fromkeys(("validate", "pretrain"), pytest.mark.slow)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_argument_is_described(name):
    wanted = set(inspect.signature(FUNCTIONS[name]).parameters) - {"self"}
    assert wanted and [each for each in wanted if f"{each}: " not in FUNCTIONS[name].__doc__] == []


@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW.get(name, ())) for name in FUNCTIONS])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    names = {"diffins": diffins, "eqx": eqx, "jnp": jnp, "Path": Path}
    example = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, names, name, None, None)
    with serving() if name == "fetch" else nullcontext() as mirror:
        monkeypatch.setattr(job, "Fetch", partial(job.Fetch, mirror=mirror and mirror.url, cache="cache"))
        failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed
