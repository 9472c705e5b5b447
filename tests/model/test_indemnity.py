import numpy as np
import pandas as pd
import pytest
from scipy import stats

from diffins import InputError, cheapest_indemnity

pytestmark = pytest.mark.draws

FORMS = ["optimal", "deductible", "upper_limit", "coinsurance"]
H, MU, SIGMA, TAIL = 100, 3, 0.75, 0.05
UNIFORM, LOGNORMAL = stats.uniform(0, H), stats.lognorm(SIGMA, scale=np.exp(MU))


@pytest.mark.parametrize("v", [1, 18, 44])
def test_uniform_equations_38_to_46(v):
    optimal, deductible, limited, shared = (cheapest_indemnity(UNIFORM, v, TAIL, form) for form in FORMS)
    root, most = np.sqrt(2 * H * (v + TAIL * H)), H * np.sqrt(1 - 2 * TAIL - 2 * v / H)
    assert [optimal.deductible, optimal.expected] == pytest.approx([root - TAIL * H, v + H / 2 + TAIL * H - root])
    assert [shared.share, shared.expected] == pytest.approx([1 - v / ((0.5 - TAIL) * H), H / 2 - v / (1 - 2 * TAIL)])
    assert [deductible.deductible, deductible.expected] == pytest.approx(
        [np.sqrt(2 * v * H), H / 2 + v - np.sqrt(2 * v * H)]
    )
    assert [limited.upper_limit, limited.expected] == pytest.approx([most, most - (0.5 - TAIL) * H + v])


@pytest.mark.parametrize("v", [1, 17, 40])
def test_lognormal_equations_52_to_60(v):
    optimal, deductible, limited, shared = (cheapest_indemnity(LOGNORMAL, v, TAIL, form) for form in FORMS)
    mean, top, cdf = np.exp(MU + SIGMA**2 / 2), np.exp(MU + SIGMA * stats.norm.ppf(1 - TAIL)), LOGNORMAL.cdf

    def partial(x):
        return mean * stats.norm.cdf((np.log(x) - MU) / SIGMA - SIGMA)

    x, d, m = optimal.deductible, deductible.deductible, limited.upper_limit
    assert optimal.cutoff == pytest.approx(top)
    assert [partial(top) - partial(x) - x * (1 - TAIL - cdf(x)), v + mean - x] == pytest.approx([optimal.expected] * 2)
    assert [shared.share, shared.expected] == pytest.approx([1 - v / (top - mean), mean - v / (top / mean - 1)])
    assert [mean - partial(d) - d * (1 - cdf(d)), v + mean - d] == pytest.approx([deductible.expected] * 2)
    assert [partial(m) - m * cdf(m), limited.expected] == pytest.approx([v + mean - top, v + mean - top + m])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("losses", [UNIFORM, LOGNORMAL])
def test_samples_converge_and_meet_the_limit(losses, form):
    exact, errors = cheapest_indemnity(losses, 15, TAIL, form).expected, []
    for size in (300, 100_000):
        samples = [losses.rvs(size, random_state=seed) for seed in range(4)]
        covers = [cheapest_indemnity(sample, 15, TAIL, form) for sample in samples]
        errors.append(np.mean([abs(cover.expected / exact - 1) for cover in covers]))
        retained = samples[0] - covers[0](samples[0])
        assert np.mean(retained > retained.mean() + 15 + 1e-9) <= TAIL < np.mean(retained > retained.mean() + 14.99)
    assert errors[1] < min(0.02, errors[0] / 4)


@pytest.mark.parametrize("form", FORMS)
def test_options_replicate_the_indemnity(form):
    cover, loss = cheapest_indemnity(LOGNORMAL, 15, TAIL, form), np.linspace(0, 200, 1001)
    legs = [
        q * (np.maximum(loss - strike, 0) if kind == "call" else loss > strike) for kind, strike, q in cover.options
    ]
    np.testing.assert_allclose(sum(legs), cover(loss), atol=1e-12)
    assert (len(legs) == 3) == (form == "optimal")
    assert cover.expected >= cheapest_indemnity(LOGNORMAL, 15, TAIL).expected


def test_a_loose_limit_needs_no_insurance_and_nonsense_is_refused():
    cover = cheapest_indemnity(UNIFORM, 46, TAIL)
    assert cover.expected == 0 and not cover([10, 99]).any() and cover.options == []
    for arguments in ((UNIFORM, -1), (stats.norm(), 1), ([1, -2, 3], 1), (UNIFORM, 1, TAIL, "franchise")):
        with pytest.raises(InputError):
            cheapest_indemnity(*arguments)


def test_the_command_prints_and_plots(cli, tmp_path):
    assert "cash-or-nothing" in cli("reproduce", "wang", "out=study").stdout
    rows = pd.read_csv("study/uniform.csv")
    np.testing.assert_allclose(rows.sampled, rows.expected, atol=0.15)
    assert "VaR limit" in (tmp_path / "study" / "cost.svg").read_text()


@pytest.mark.parametrize("form", ["optimal", "deductible", "upper_limit", "coinsurance"])
def test_a_discrete_distribution_costs_what_it_pays(form):
    losses, counts = stats.poisson(20), np.arange(200)
    cover = cheapest_indemnity(losses, 3.2, form=form)
    assert 0 < cover.expected == pytest.approx(losses.pmf(counts) @ cover(counts))
