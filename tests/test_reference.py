"""Whole jobs against their frozen figures."""

import pytest
from reference_jobs import JOBS, assert_as_frozen

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", JOBS)
def test_a_job_gives_its_frozen_figures(name):
    assert_as_frozen(name, JOBS[name]())
