import jax
import numpy as np
import pytest
from scipy import integrate, stats

from diffins._pool import cession
from diffins._pool.book import Book, Series
from diffins._pool.distributions import FAMILIES, Curve, History, attachment_for, copula, fit
from diffins._pool.models import Paths, accumulate


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", [1.05, 2.5, 30])
def test_limited_means_and_the_layer_agree_with_quadrature(family, shape):
    scale = 0.06 / (shape if family == "gamma" else 1)
    curve, law = Curve(family, shape, scale, loss_chance=0.8, most=1.0), FAMILIES[family](shape, scale=scale)

    def between(low, high):
        return (
            0.8 * integrate.quad(lambda x: 1 - law.cdf(x), low, min(high, 1), points=[0.06], epsabs=1e-13, limit=200)[0]
        )

    for limit in (0, 0.01, 0.07, 0.4, np.inf):
        assert curve.limited_mean(limit) == pytest.approx(between(0, limit), abs=1e-9)
    start = attachment_for(curve, 0.1, 0.1)
    assert between(start, start + 0.1) == pytest.approx(0.1 * between(0, 1), rel=1e-6)
    assert curve.exceeded((np.arange(100_000) + 0.5) / 100_000).mean() == pytest.approx(between(0, 1), rel=1e-3)


@pytest.mark.parametrize(("family", "shape"), [("gamma", 4), ("weibull", 4), ("log-logistic", 3)])
def test_the_true_family_is_found_beside_years_without_loss(family, shape):
    losses = FAMILIES[family].rvs(shape, scale=0.02, size=3000, random_state=0)
    found = fit(np.r_[losses, np.zeros(1000)])
    curve = found.distribution
    assert (curve.family, curve.loss_chance) == (family, 0.75)
    assert (curve.shape, curve.scale) == pytest.approx((shape, 0.02), rel=0.06)
    fitted = np.sort(FAMILIES[family].cdf(losses, curve.shape, scale=curve.scale))
    assert found.statistic == pytest.approx(np.abs(fitted - (np.arange(3000) + 0.5) / 3000).max() + 0.5 / 3000)


def test_short_histories_and_infinite_means_are_not_hidden():
    assert isinstance(fit(np.array([0, 0, 0.1, 0.3, 0, 0.2])).distribution, History)
    assert fit(np.zeros(9)).distribution.limited_mean(np.inf) == 0
    heavy = fit(stats.fisk.rvs(0.7, scale=1e-4, size=300, random_state=0))
    assert heavy.distribution.family != "log-logistic" and "no finite mean" in heavy.remark


def test_liabilities_follow_their_own_years_and_stop_at_zero():
    year, series = np.array([0, 1, 3, 0, 1, 2, 3, 2]), np.array([0, 0, 0, 1, 1, 1, 1, 2])
    liability = np.array([10, 12, 16, 55, 45, 35, 25, 7.0])
    book = Book(list("abc"), ["crop"], 2000.0 + np.arange(4), series, 0 * year, year, liability, 0 * liability)
    np.testing.assert_allclose(book.forecast(4).T, [[18, 20, 22, 24], [15, 5, 0, 0], [7] * 4])


def paths(initial, premium, claims, interest):
    with jax.enable_x64(True):
        parts = accumulate(np.array([initial]), np.full((len(claims), 1), premium), claims[..., None], interest)
    return Paths(initial, *(np.asarray(part)[..., 0] for part in parts))


def test_ruin_is_final_and_its_first_deficit_is_discounted():
    fund = paths(10.0, 5.0, np.array([[5.0, 5], [19, 5], [0, 5], [30, 5]]), 0.1)
    np.testing.assert_allclose(fund.surplus.T, [[11, -1.9, 2.91, -21.799], 10 * 1.1 ** np.arange(1, 5)])
    assert fund.ruined.T.tolist() == [[False, True, True, True], [False] * 4]
    np.testing.assert_allclose(fund.deficit, [1.9 / 1.21, 0])


def test_a_fair_walk_survives_as_sparre_andersen_says():
    claims = 3 + np.random.default_rng(0).laplace(size=(30, 20_000))
    figures = paths(0.0, 3.0, claims, 0.0).figures()
    exact = {"survival": stats.binom.pmf(30, 60, 0.5), "deficit_at_ruin": 1, "mean_surplus": 0}  # overshoots forget
    for name, value in exact.items():
        assert abs(figures[name] - value) < 3 * figures[f"{name}_error"] < 0.2


def test_monte_carlo_errors_match_the_spread_over_seeds():
    runs = [paths(2.0, 1.1, np.random.default_rng(s).exponential(size=(10, 1000)), 0.03).figures() for s in range(200)]
    for name in ("mean_surplus", "survival", "deficit_at_ruin", "surplus_p5", "surplus_p95"):
        spread, stated = np.std([run[name] for run in runs]), np.mean([run[f"{name}_error"] for run in runs])
        assert stated == pytest.approx(spread, rel=0.15)


def test_the_copula_keeps_rank_correlations_and_repairs_impossible_ones():
    random = np.random.default_rng(0)
    ratios = np.exp(random.normal(size=(3, 3)) @ random.normal(size=(3, 200)))
    mixing, repair = copula(ratios)
    drawn = stats.spearmanr(random.normal(size=(200_000, 3)) @ mixing).statistic
    np.testing.assert_allclose(drawn, stats.spearmanr(ratios.T).statistic, atol=0.006)
    rise, gap = np.arange(6.0), np.full(6, np.nan)
    mixing, large = copula(np.array([np.r_[rise, rise, gap], np.r_[rise, gap, rise], np.r_[gap, rise, -rise]]))
    assert repair < 1e-9 and large == pytest.approx(0.5)
    np.testing.assert_allclose(np.diag(mixing.T @ mixing), 1)


def random_risks(size, seed):
    random = np.random.default_rng(seed)
    weather = random.normal(size=(size, 3)) @ random.normal(size=(3, 30)) / 2 + random.normal(size=(size, 30)) / 2
    liability = np.tile(random.lognormal(0, seed % 3, (size, 1)), 30)
    return Series(liability, liability * np.minimum(0.05 * np.exp(weather), 1))


@pytest.mark.parametrize("seed", range(12))
def test_cession_equals_brute_force(seed):
    size = (1, 2, 9, 15, 17, 18, 18, 18, 18, 18, 18, 18)[seed]
    risks = random_risks(size, seed)
    ratios, shares = risks.ratios, risks.liability[:, 0] / risks.liability[:, 0].sum()
    layers = np.array([np.clip(own - attachment_for(History(own), 0.1, 0.1), 0, 0.1) for own in ratios])

    def judged(kept):
        pool = shares @ ratios - ((1 - kept) * shares) @ layers
        return np.maximum(np.abs(kept @ shares - 0.5) - 0.01, 0).round(9), pool.var(axis=-1, ddof=1)

    miss, variance = judged(np.arange(2**size)[:, None] >> np.arange(size) & 1)
    found = judged(cession.by_gradient(cession.Cession.of(risks, 0.1, 0.1, 0.5, 0.01), seed=0))
    assert found == pytest.approx((miss.min(), variance[miss == miss.min()].min()), rel=1e-9)


def test_the_genetic_algorithm_searches_well_but_no_better():
    problem = cession.Cession.of(random_risks(80, 1), 0.1, 0.1, 0.5, 0.01)
    ours, evolved, unevolved = map(
        problem.rank, [cession.by_gradient(problem, 0), *(cession.by_genetic_algorithm(problem, 0, n) for n in (60, 1))]
    )
    assert ours <= evolved < unevolved and unevolved[0] == 0


def test_the_most_variable_fifth_is_ceded():
    ratios = 0.1 + np.array([[0.01], [0.09], [0.03], [0.07], [0.05]]) * [1, -1]
    liability = np.tile([[50.0], [12], [20], [9], [9]], 2)
    assert cession.most_variable(Series(liability, liability * ratios), 0.2).tolist() == pytest.approx(
        [0, 1, 0, 8 / 9, 0]
    )
