import numpy as np
import pytest
from helpers import slow_cvar
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from diffins import InputError, measures

samples = st.lists(st.tuples(st.floats(-5, 5), st.integers(1, 3)), min_size=1, max_size=25).map(np.array)
tails = st.sampled_from([0.01, 0.05, 0.1, 0.2, 0.25, 1 / 3, 0.5, 0.9, 1.0])
each_measure = pytest.mark.parametrize(
    "measure",
    [
        measures.cvar,
        measures.value_at_risk,
        measures.evar,
        lambda losses, tail, weights=None: measures.shortfall_probability(losses, tail, weights),
        lambda losses, tail, weights=None: measures.certainty_equivalent_loss(losses, tail, weights),
        lambda losses, tail, weights=None: measures.certainty_equivalent_loss(losses, 2 * tail, weights, wealth=6),
    ],
)


@pytest.mark.parametrize(
    ("losses", "tail", "expected"),
    [([0, 1, 2, 3, 4], 0.25, 3.8), ([0] * 19 + [1], 0.1, 0.5), ([1, 7, 2], 0.01, 7), ([1, 7, 1], 1, 3)],
)
def test_cvar_counts_the_boundary_sample_in_part(losses, tail, expected):
    assert measures.cvar(losses, tail) == pytest.approx(expected)


@pytest.mark.parametrize("tail", [0.05, 1 - 0.95, 0.15 - 0.1])
def test_var_is_not_moved_by_rounding_in_the_tail(tail):
    assert measures.value_at_risk(np.arange(1, 101), tail) == 95


def test_normal_closed_forms():
    losses = norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    assert measures.value_at_risk(losses, 0.1) == pytest.approx(norm.ppf(0.9), abs=1e-4)
    assert measures.cvar(losses, 0.1) == pytest.approx(norm.pdf(norm.ppf(0.9)) / 0.1, abs=1e-4)


@given(samples, tails)
def test_against_the_definitions(pairs, tail):
    losses, weights = pairs.T
    assert measures.cvar(losses, tail, weights) == pytest.approx(slow_cvar(losses, tail, weights), abs=1e-9)
    least = min(t for t in losses if np.average(losses > t, weights=weights) <= tail + 1e-12)
    assert measures.value_at_risk(losses, tail, weights) == least


@each_measure
@given(samples, tails)
def test_a_weight_is_a_repeat_and_a_gap_is_nothing(measure, pairs, tail):
    losses, weights = pairs.T
    expected = pytest.approx(measure(np.repeat(losses, weights.astype(int)), tail), abs=1e-7)
    assert measure(losses, tail, weights) == expected
    assert measure([np.nan, *losses, 1e9, -1e9], tail, [0, *weights, 0, 0]) == expected


@each_measure
def test_batched_equals_one_by_one(measure):
    losses, weights = np.random.default_rng(0).random((2, 7, 30))
    weights[weights < 0.3] = 0
    each = [measure(row, 0.2, row_weights) for row, row_weights in zip(losses, weights, strict=True)]
    np.testing.assert_allclose(measure(losses, 0.2, weights), each)


@pytest.mark.parametrize("measure", [measures.cvar, measures.value_at_risk, measures.evar])
def test_tail_measures_scale_with_money(measure):
    losses = np.random.default_rng(0).normal(size=50)
    assert measure(losses * 1e9, 0.1) == pytest.approx(1e9 * measure(losses, 0.1))


def test_evar_closed_forms():
    losses = norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    assert measures.evar(losses, 0.2) == pytest.approx(np.sqrt(-2 * np.log(0.2)), abs=1e-3)
    assert [measures.evar([0, 0, 1, 5], tail) for tail in (0.01, 0.25)] == [5, 5]
    assert measures.evar([0, 0, 1, 5], 0.25 + 1e-9) == pytest.approx(5, abs=1e-6)
    assert measures.evar([0, 0, 1, 5], 1) == pytest.approx(1.5) and measures.evar([2, 2], 0.5) == 2


@given(samples, tails)
def test_var_cvar_evar_and_the_maximum_are_in_order(pairs, tail):
    losses, weights = pairs.T
    risks = [measure(losses, tail, weights) for measure in (measures.value_at_risk, measures.cvar, measures.evar)]
    assert np.diff([*risks, losses.max()]).min() >= -1e-9


def test_utility_closed_forms():
    def certain(aversion, **wealth):
        return measures.certainty_equivalent_loss([0, 0.75], aversion, **wealth)

    assert certain(1, wealth=1) == pytest.approx(0.5) and certain(2, wealth=1) == pytest.approx(0.6)
    assert certain(4) == pytest.approx(np.log((1 + np.exp(3)) / 2) / 4) and certain(1e6) == pytest.approx(
        0.75, abs=1e-5
    )
    with pytest.raises(InputError, match="positive wealth"):
        certain(2, wealth=0.75)


def test_capital_and_premium_with_a_gap():
    payouts, observed = [[0, 0.2, 0.4], [0.3, np.nan, 0]], [[1, 1, 1], [1, 0, 1]]
    # The portfolio pays 0.9, 0.8 and 0.4: in the middle period the first zone's rate stands for all 4 of exposure.
    assert measures.capital(payouts, exposure=[1, 3], observed=observed) == pytest.approx(0.2)
    premium = measures.premium(payouts, exposure=[1, 3], observed=observed)
    np.testing.assert_allclose(premium, np.array([0.2, 0.15]) + 0.15 * 0.2 / 4)


@pytest.mark.parametrize("arguments", [([1, 2], 20), ([1, np.nan], 0.2), ([1, 2], 0.2, [0, 0]), ([], 0.2)])
def test_nonsense_is_refused(arguments):
    with pytest.raises(InputError):
        measures.cvar(*arguments)
