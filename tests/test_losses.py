import jax
import numpy as np
import pytest
from jax.test_util import check_grads

from diffins import losses, measures

WIDTHS = [0.3, 0.03, 1e-3, 1e-6]
SAMPLES, WEIGHTS = np.random.default_rng(0).random((2, 5, 40))
WEIGHTS[WEIGHTS < 0.2] = 0
PORTFOLIO = {"exposure": np.arange(1.0, 6), "weights": WEIGHTS[0], "observed": WEIGHTS > 0}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("width", WIDTHS)
def test_payout_bound(width):
    predicted = np.linspace(-1, 2, 3001)
    smooth = losses.smooth_payout(predicted, 2.0, -0.5, 0.8, smoothing=width)
    assert np.abs(smooth - measures.payout(predicted, 2.0, -0.5, 0.8)).max() == pytest.approx(width / 4)
    assert smooth.min() >= 0 and smooth.max() <= 0.8 + 1e-12


@pytest.mark.parametrize("tail", [0.005, 0.2, 0.7, 1.0])
def test_cvar_bound(tail):
    smooth = jax.jit(losses.smooth_cvar)
    for width in WIDTHS:
        for values in (SAMPLES, SAMPLES.round()):
            gap = smooth(values, tail, WEIGHTS, smoothing=width) - measures.cvar(values, tail, WEIGHTS)
            assert gap.min() >= -1e-12 and gap.max() <= width * min(1, 1 / (4 * tail)) + 1e-12


@pytest.mark.parametrize("width", WIDTHS)
def test_capital_bound(width):
    gap = losses.smooth_capital(SAMPLES, 0.1, **PORTFOLIO, smoothing=width) - measures.capital(
        SAMPLES, 0.1, **PORTFOLIO
    )
    assert -1e-12 <= gap <= width * 15


@pytest.mark.parametrize(
    "function",
    [
        lambda x: losses.smooth_payout(x, 3 * x[:, :1], -x[:, 1:2], 0.5, smoothing=0.1),
        lambda x: losses.smooth_cvar(x, 0.2, WEIGHTS, smoothing=0.1),
        lambda x: losses.smooth_capital(x, 0.05, **PORTFOLIO, smoothing=0.1),
    ],
)
def test_gradients_match_finite_differences(function):
    check_grads(jax.jit(function), (SAMPLES,), order=2, modes=["rev"], eps=1e-7, atol=1e-5, rtol=1e-5)


def test_vmap_in_float32_with_nan_at_the_gaps():
    with jax.enable_x64(False):
        slope = jax.grad(lambda row, weights: losses.smooth_cvar(row, 0.2, weights, smoothing=0.01))
        gradient = np.array(jax.jit(jax.vmap(slope))(np.where(WEIGHTS > 0, SAMPLES, np.nan), WEIGHTS))
    np.testing.assert_allclose(gradient.sum(axis=1), 1, atol=1e-4)
    assert not gradient[WEIGHTS == 0].any()
