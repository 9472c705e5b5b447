"""Whole jobs against their frozen figures, on the CPU and on stand-ins for a GPU and a TPU."""

import json

import pytest
from helpers import SUPPORT
from reference_jobs import JOBS, ON_ACCELERATORS, assert_as_frozen

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", JOBS)
def test_a_job_gives_its_frozen_figures(name):
    assert_as_frozen(name, JOBS[name]())


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_each_kind_of_job_gives_them_on_an_accelerator(python, platform):
    script = f"""
import json, jax, stand_in
from internals import launched
from reference_jobs import ON_ACCELERATORS, run_on
stand_in.install("{platform}")
for job in ON_ACCELERATORS:
    with launched() as calls:
        figures = run_on("{platform}", job.__name__)
    places = {{(call.signature.place.devices[0] == jax.devices()[0], call.signature.place.float64) for call in calls}}
    print(json.dumps([job.__name__, figures, sorted(places)]))"""
    result = python("-c", script, env={"PYTHONPATH": str(SUPPORT)})
    assert result.returncode == 0, result.stderr
    ends = [json.loads(line) for line in result.stdout.splitlines()]
    assert len(ends) == len(ON_ACCELERATORS)
    for name, figures, places in ends:
        assert_as_frozen(name, figures)
        for is_on_accelerator, is_float64 in places:
            assert is_on_accelerator == (platform == "gpu" or not is_float64), name
