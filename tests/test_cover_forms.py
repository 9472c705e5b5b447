"""Every form of cover, against a plain loop over the days."""

import jax
import numpy as np
import pytest

from diffins._model.covers.forms import FORMS

TWINS = {
    "daily": lambda values, days, threshold: sum(d * max(x - threshold, 0) for x, d in zip(values, days, strict=True)),
    "count": lambda values, days, threshold: sum(d for x, d in zip(values, days, strict=True) if x > threshold),
    "total": lambda values, days, threshold: max(sum(values) - threshold, 0),
    "mean": lambda values, days, threshold: max(np.average(values, weights=days) - threshold, 0),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_is_exact_at_no_width_and_has_a_gradient_at_some(name):
    random, form = np.random.default_rng(0), FORMS[name]
    series, days = 1.0 * random.integers(0, 12, (20, 30)), 1.0 * random.integers(1, 11, 30)
    threshold = 1.0 * random.integers(2, 8, 20) * (12 if form.is_total else 1)
    first, last = random.integers(1, 12, 20), random.integers(12, 29, 20)
    windows = map(slice, first, last + 1)
    expected = [TWINS[name](series[n, own], days[own], threshold[n]) for n, own in enumerate(windows)]

    def total(*terms):
        return form.smooth(series, *terms, days, smoothing=0.5, softness=2.0).sum()

    with jax.enable_x64(True):
        np.testing.assert_allclose(form.exact(series, threshold, first, last, days), expected, rtol=1e-12)
        assert all(np.abs(part).sum() > 0 for part in jax.grad(total, (0, 1, 2))(threshold, 1.0 * first, 1.0 * last))
