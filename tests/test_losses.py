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
        lambda x: losses.smooth_certainty_equivalent_loss(x, 2.0, WEIGHTS, wealth=1.0, smoothing=0.1),
        lambda x: losses.smooth_certainty_equivalent_loss(x, 2.0, WEIGHTS, smoothing=0.1),
        lambda x: losses.smooth_shortfall_probability(x, 0.5, WEIGHTS, smoothing=0.1),
        lambda x: losses.smooth_capital(x, 0.05, **PORTFOLIO, smoothing=0.1),
    ],
)
def test_gradients_match_finite_differences(function):
    check_grads(jax.jit(function), (SAMPLES,), order=2, modes=["rev"], eps=1e-7, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(("measure", "tail"), [("value_at_risk", 0.2), ("evar", 0.2), ("evar", 0.001)])
def test_first_and_second_derivatives_of_the_implicit_measures(measure, tail):
    function = jax.jit(lambda x: getattr(losses, f"smooth_{measure}")(x, tail, WEIGHTS, smoothing=0.05))
    check_grads(function, (SAMPLES,), order=1, modes=["rev"], eps=1e-6, atol=1e-4, rtol=1e-4)
    slopes = jax.jit(jax.grad(lambda x: function(x).sum()))
    direction = np.random.default_rng(1).normal(size=SAMPLES.shape)
    differences = (slopes(SAMPLES + 1e-5 * direction) - slopes(SAMPLES - 1e-5 * direction)) / 2e-5
    assert np.abs(differences).max() > 1
    np.testing.assert_allclose(jax.jvp(slopes, (SAMPLES,), (direction,))[1], differences, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("measure", ["value_at_risk", "evar"])
@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_the_implicit_measures_have_finite_gradients_at_the_extremes(measure, smoothing):
    rows = np.float32([1000 * SAMPLES[0], SAMPLES[1].round(), 0 * SAMPLES[2]])
    with jax.enable_x64(False):
        function = getattr(losses, f"smooth_{measure}")
        slopes = jax.jit(jax.grad(lambda x, tail: function(x, tail, smoothing=smoothing).sum()))
        assert all(np.isfinite(slopes(rows, tail)).all() for tail in (0.001, 0.2, 1.0))


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("tail", [0.005, 0.2, 0.7])
def test_var_and_evar_bounds(tail, weights):
    var, evar = jax.jit(losses.smooth_value_at_risk), jax.jit(losses.smooth_evar)
    for width in WIDTHS:
        gap = var(SAMPLES, tail, weights, smoothing=width) - measures.value_at_risk(SAMPLES, tail, weights)
        assert np.abs(gap).max() <= width
        gap = evar(SAMPLES, tail, weights, smoothing=width) - measures.evar(SAMPLES, tail, weights)
        assert gap.min() >= -1e-9 and gap.max() <= -width * np.log(tail)


@pytest.mark.parametrize("width", WIDTHS)
def test_shortfall_bound(width):
    smooth = losses.smooth_shortfall_probability(SAMPLES, 0.6, WEIGHTS, smoothing=width)
    least, most = (measures.shortfall_probability(SAMPLES, 0.6 + shift, WEIGHTS) for shift in (width, -width))
    assert (least - 1e-12 <= smooth).all() and (smooth <= most + 1e-12).all()


@pytest.mark.parametrize(("aversion", "wealth"), [(3.0, None), (1.0, 1.2), (0.5, 1.2), (4.0, 1.2)])
def test_utility_is_exact_away_from_ruin_and_finite_at_it(aversion, wealth):
    def smooth(values):
        return losses.smooth_certainty_equivalent_loss(values, aversion, WEIGHTS, wealth=wealth, smoothing=0.1)

    np.testing.assert_allclose(
        smooth(SAMPLES), measures.certainty_equivalent_loss(SAMPLES, aversion, WEIGHTS, wealth=wealth)
    )
    assert np.isfinite(jax.grad(lambda values: smooth(values).sum())(3 * SAMPLES)).all()


def test_vmap_in_float32_with_nan_at_the_gaps():
    with jax.enable_x64(False):
        slope = jax.grad(lambda row, weights: losses.smooth_cvar(row, 0.2, weights, smoothing=0.01))
        gradient = np.array(jax.jit(jax.vmap(slope))(np.where(WEIGHTS > 0, SAMPLES, np.nan), WEIGHTS))
    np.testing.assert_allclose(gradient.sum(axis=1), 1, atol=1e-4)
    assert not gradient[WEIGHTS == 0].any()


@pytest.mark.parametrize("measure", ["cvar", "value_at_risk", "evar", "shortfall_probability"])
def test_no_smoothing_is_exact(measure):
    for values in (SAMPLES, SAMPLES.round(1)):
        smooth = getattr(losses, f"smooth_{measure}")(values, 0.2, WEIGHTS, smoothing=0.0)
        np.testing.assert_allclose(smooth, getattr(measures, measure)(values, 0.2, WEIGHTS), atol=1e-9)


def test_cvar_at_a_given_level_is_least_at_the_level_that_it_finds():
    values = np.random.default_rng(0).normal(size=(3, 50)).astype(np.float32)
    levels = np.linspace(-1, 3, 801, dtype=np.float32)
    at_levels = jax.vmap(lambda level: losses.smooth_cvar(values, 0.2, smoothing=0.1, level=level))(levels)
    np.testing.assert_allclose(at_levels.min(axis=0), losses.smooth_cvar(values, 0.2, smoothing=0.1), rtol=1e-4)
