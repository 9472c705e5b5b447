"""The learner as a pure function, against `train`, finite differences and NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COLUMNS, DAILY, NO_FOLDS, daily_tables, small_table

import diffins
from diffins import measures

TABLE = small_table()
YIELDS = TABLE.assign(harvest=(5 + 0.1 * TABLE.period + 0.01 * TABLE.period**2) * (1 - TABLE.loss)).drop(columns="loss")
OF_YIELDS = COLUMNS | {"crop_yield": "harvest"}
LATE = list(range(24, 31))


def assert_as_trained(solution, run, tolerance=2e-4):
    assert run.contracts.premium.max() > 0.005
    np.testing.assert_allclose(solution.premiums, run.contracts.premium, atol=tolerance)
    for term in ("slope", "intercept", "cap"):
        np.testing.assert_allclose(getattr(solution.contracts, term), run.contracts[term], atol=20 * tolerance)


@pytest.fixture(scope="module")
def arrays():
    return diffins.arrays(TABLE, data=COLUMNS)


def test_it_gives_what_train_gives(arrays):
    run, solution = diffins.train(TABLE, data=COLUMNS, evaluate=NO_FOLDS), diffins.fit(arrays)
    assert_as_trained(solution, run, 1e-6)
    np.testing.assert_allclose(solution.predictor.weights, run.predictor.weights, atol=1e-5)
    np.testing.assert_allclose(solution.payouts(arrays).ravel(), run.pay(TABLE).payout, atol=1e-5)
    assert float(solution.risk(arrays)) == pytest.approx(run.metrics["train"]["objective"], rel=1e-5)


def test_the_test_risk_is_that_of_train_at_the_quoted_premium(arrays):
    train, test = arrays.split(LATE)
    solution, held = diffins.fit(train), diffins.train(TABLE, data=COLUMNS, evaluate={"test": LATE}).held_out
    net = (held.loss - held.payout + held.quoted_premium).to_numpy().reshape(12, -1)
    expected = np.average(measures.cvar(net, 0.2), weights=test.exposure)
    assert float(solution.risk(test)) == pytest.approx(expected, rel=1e-4)
    np.testing.assert_allclose(test.index(lambda x: x[0])[:, 23:], arrays_on_early_normals(train), atol=1e-4)


def arrays_on_early_normals(train):
    rain = TABLE.filter(like="rain_").iloc[:, 0].to_numpy().reshape(12, 30)
    anomalies = rain - rain[:, :23].mean(axis=1, keepdims=True)
    return anomalies[:, 23:] * train.features[0, 0, 0] / anomalies[0, 0]


def test_a_replaced_setting_is_as_if_it_had_been_given(arrays):
    numbers = {"max_premium": 0.03, "tail": 0.3, "cost_of_capital": 0.05, "anchor": 0.2, "pooling": 0.5, "cap": 0.4}
    groups = {"pricing": ("max_premium", "cost_of_capital"), "objective": ["tail"], "predictor": ["anchor"]}
    settings = {group: {key: numbers[key] for key in keys} for group, keys in groups.items()}
    run = diffins.train(TABLE, data=COLUMNS, contract={"pooling": 0.5, "cap": 0.4}, evaluate=NO_FOLDS, **settings)
    assert_as_trained(diffins.fit(arrays.replace(**numbers)), run, 1e-5)


@pytest.mark.slow
def test_a_period_of_no_weight_changes_nothing():
    """Here the kind of trend and the regions are both chosen from all periods."""
    table = diffins.synthetic_portfolio(zones=24, periods=30)
    table = table.assign(harvest=(5 + 0.01 * table.period**2) * (1 - table.loss))
    is_late, random = table.period.isin(LATE), np.random.default_rng(0)
    changed = ["harvest", "hectares", *table.filter(regex="rain|heat")]
    other = table.assign(
        **{name: table[name].mask(is_late, table[name] * random.uniform(0.5, 1, 720)) for name in changed}
    )
    wholes = [diffins.arrays(each, data=OF_YIELDS) for each in (table, other)]
    parts = [whole.split(LATE)[0] for whole in wholes]
    first, second = map(diffins.fit, parts)
    assert eqx.tree_equal(first, second) and first.premiums.max() > 0.005
    assert eqx.tree_equal(*[(part.losses, part.features, part.targets, part.contracts) for part in parts])
    assert not np.allclose(*[diffins.fit(whole).contracts.slope for whole in wholes], rtol=0.01)


@pytest.mark.slow
def test_a_batch_of_resamples_and_other_tasks_equals_its_fits_one_by_one(arrays):
    other = diffins.arrays(small_table(1).assign(zone=lambda rows: "x" + rows.zone), data=COLUMNS)
    tasks = [arrays, other, arrays.replace(weights=np.random.default_rng(0).poisson(1.0, 30))]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *tasks)
    batch = jax.jit(jax.vmap(diffins.fit))(stacked)
    for number, task in enumerate(tasks):
        np.testing.assert_allclose(batch.contracts.trigger[number], diffins.fit(task).contracts.trigger, atol=1e-4)
        assert jax.tree.map(lambda leaf, at=number: leaf[at], stacked).zones == task.zones
    assert np.ptp(batch.contracts.trigger, axis=0).min() > 1e-3


def test_names_stay_right_under_jit(arrays):
    other = diffins.arrays(TABLE.assign(zone="x" + TABLE.zone), data=COLUMNS)
    same, first_letter = jax.jit(lambda each: each), jax.jit(lambda each: ord(each.zones[0][0]))
    assert [same(each).zones[0] for each in (arrays, other)] == ["synthetic-01", "xsynthetic-01"]
    assert [chr(first_letter(each)) for each in (arrays, other)] == ["s", "x"]


@pytest.mark.slow
def test_the_gradient_of_test_risk_against_finite_differences():
    train, test = diffins.arrays(small_table(2), data=COLUMNS).split(LATE)  # the fit has no jump near these settings
    at = {"max_premium": 0.03, "cost_of_capital": 0.15, "learning_rate": 0.1}

    def risk(numbers):
        return diffins.fit(train.replace(**numbers)).risk(test)

    for name, slope in jax.grad(risk)(at).items():
        up, down = (float(risk(at | {name: at[name] * factor})) for factor in (1.005, 0.995))
        assert float(slope) == pytest.approx((up - down) / (0.01 * at[name]), rel=0.05) and slope != 0


def farms():
    table = YIELDS.assign(farm=YIELDS.zone, zone=YIELDS.zone.str[-2:].astype(int) % 4, chance=1 + YIELDS.period % 3)
    data = OF_YIELDS | {"unit": "farm", "weight": "chance", "trend": "spline"}
    return (table.drop(table.index[::17]),), {"data": data, "pricing": {"budget": 300}}


def longer_daily_weather():
    outcomes, weather = daily_tables()
    return (outcomes[outcomes.period > 1980], weather), {"data": DAILY}


def network():
    return (TABLE,), {"data": COLUMNS, "predictor": eqx.nn.MLP(6, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))}


@pytest.mark.slow
@pytest.mark.parametrize("case", [farms, longer_daily_weather, network])
def test_other_kinds_of_problem_give_what_train_gives(case):
    tables, settings = case()
    run, module = diffins.train(*tables, **settings, evaluate=NO_FOLDS), settings.pop("predictor", None)
    solution = diffins.fit(diffins.arrays(*tables, **settings), module, jax.random.key(0))
    assert_as_trained(solution, run)
    assert type(solution.predictor) is type(run.predictor)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda arrays: arrays.split([1999]), "no period '1999'"),
        (lambda arrays: arrays.split(arrays.periods), "each part needs some"),
        (lambda arrays: arrays.replace(weights=arrays.weights), "one value for each of the 30 periods"),
        (lambda arrays: arrays.replace(weights=-np.ones(30)), "not negative"),
        (lambda arrays: arrays.replace(max_premum=0.1), "any of 'max_premium'"),
        (lambda arrays: arrays.replace(uncertainty_loading=1.0), "cannot be replaced"),
        (lambda arrays: diffins.fit(arrays, "linear"), "Name a built-in one in diffins.arrays"),
        (lambda _: diffins.fit(diffins.arrays(TABLE, data=COLUMNS, predictor={"bags": 2})), "honour predictor.bags"),
        (lambda _: diffins.arrays(TABLE, data=COLUMNS | {"detrend": ["heat_*"]}).split(LATE), "Under data.detrend"),
    ],
)
def test_what_cannot_be_done_is_refused(arrays, call, message):
    with pytest.raises(diffins.InputError, match=message):
        call(arrays)


def test_any_payouts_are_scored_as_by_the_exact_measures():
    arrays = diffins.arrays(TABLE, data=COLUMNS, pricing={"scenarios": 0}, contract={"pooling": 0})
    payouts = 0.1 * (np.asarray(arrays.losses) > 0.3)
    score = jax.jit(lambda arrays: arrays.score(payouts, 1e-5))(arrays)
    portfolio = np.average(payouts, axis=0, weights=arrays.exposure)
    capital = portfolio.max() - portfolio.mean()
    premiums = payouts.mean(axis=1) * (1 + 0.15 * capital / portfolio.mean())
    assert float(score.capital) == pytest.approx(capital, rel=1e-3)
    np.testing.assert_allclose(score.premiums, premiums, rtol=1e-3)
    np.testing.assert_allclose(score.risks, measures.cvar(arrays.losses - payouts, 0.2) + premiums, rtol=1e-3)

    @jax.jit
    def both_ways(arrays):
        risks = arrays.score(arrays.payouts(arrays.targets, arrays.contracts)).risks
        return jnp.average(risks, weights=arrays.exposure), arrays.objective(arrays.targets, arrays.contracts)

    assert np.allclose(*both_ways(arrays.replace(max_premium=None)), rtol=1e-4)


@pytest.mark.slow
def test_the_key_draws_the_built_in_networks_first_weights():
    briefly = {"optimizer": {"steps": 1, "least_squares_steps": 0}, "contract": {"pooling": 0}}
    arrays = diffins.arrays(TABLE, data=COLUMNS, predictor="mlp", **briefly)
    first, again, other = (diffins.fit(arrays, key=jax.random.key(n)).predictor.weights[0] for n in (1, 1, 2))
    assert (first == again).all() and np.mean(np.sign(first) != np.sign(other)) > 0.3


def test_tasks_stack_whatever_their_seeds(arrays):
    assert jax.tree.structure(arrays) == jax.tree.structure(diffins.arrays(TABLE, data=COLUMNS, seed=5))


def test_measured_yields_with_no_feature_are_refused_with_the_remedy():
    data = {"crop_yield": "harvest", "coordinates": ["lat", "lon"]}
    with pytest.raises(diffins.InputError, match="at least one feature.*data.features"):
        diffins.arrays(YIELDS[["zone", "period", "harvest", "lat", "lon"]], data=data, predictor="area")
