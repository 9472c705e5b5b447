import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import EQUAL, FREE, given_table, paid, slow_score

import diffins
from diffins._methods.linear_program import program

LP = FREE | {"method": "lp"}


def optimum(table, **settings):
    return diffins.train(table, **LP | settings).metrics["method"]["lp_optimum"]


def gappy_table():
    table = given_table(zones=3, periods=25).sample(frac=0.85, random_state=1)
    return table.assign(size=table.zone.map({"z0": 1.0, "z1": 2.5, "z2": 4.0}), w=1.0 + table.period % 3)


def plain_lp(table, across, pricing):
    """The paper's equations 24 to 29, written zone by zone."""
    size, chance = table.groupby("zone")["size"].first(), table.groupby("period").w.first()
    chance, present = chance / chance.sum(), table.groupby("period")["size"].sum()

    def cvar(values, weights, tail):
        level = cp.Variable()
        return level + weights @ cp.pos(values - level) / tail

    zones = []
    for zone, rows in table.groupby("zone"):
        line = cp.Variable(nonneg=True) * rows.predicted.to_numpy() + cp.Variable()
        to_periods = (chance.index.to_numpy()[:, None] == rows.period.to_numpy()) * (size[zone] / present.to_numpy())[
            :, None
        ]
        zones.append((rows, rows.w.to_numpy() / rows.w.sum(), cp.pos(line), cp.minimum(line, 1), to_periods))
    capital = cvar(sum(z[4] @ z[2] for z in zones), chance.to_numpy(), 0.01) - chance.to_numpy() @ sum(
        z[4] @ z[3] for z in zones
    )
    premium = cp.hstack([weights @ charged + 0.15 * capital for _, weights, charged, _, _ in zones])
    risk = premium + cp.hstack([cvar(rows.loss.to_numpy() - low, weights, 0.2) for rows, weights, _, low, _ in zones])
    size = size.to_numpy()
    goal = {"mean": size @ risk / size.sum(), "max": cp.max(risk), "max_amount": cp.max(cp.multiply(size, risk))}
    limit = size @ premium <= pricing["budget"] if "budget" in pricing else premium <= pricing["max_premium"]
    return cp.Problem(cp.Minimize(goal[across]), [limit]).solve(solver="CLARABEL")


@pytest.mark.parametrize("across", ["mean", "max", "max_amount"])
@pytest.mark.parametrize("pricing", [{"max_premium": 0.04}, {"max_premium": None, "budget": 0.2}])
def test_with_gaps_weights_and_exposures(across, pricing):
    table = gappy_table()
    settings = {
        "data": {"exposure": "size", "weight": "w"},
        "objective": {"across": across},
        "pricing": EQUAL | pricing,
    }
    expected = plain_lp(table, across, pricing)
    for solver in ("clarabel", "highs"):
        assert optimum(table, **settings, method={"name": "lp", "solver": solver}) == pytest.approx(expected, rel=1e-6)
    learned = diffins.train(table, **FREE, **settings).metrics["train"]
    assert learned["objective"] < expected
    assert learned["total_cost"] <= pricing.get("budget", 0.3) + 1e-12


@pytest.mark.parametrize(
    ("across", "limit", "expected"),
    [("mean", 0.05, 0.41072), ("mean", 0.3, 0.36098), ("max", 0.05, 0.52941), ("max", 0.3, 0.45683)],
)
def test_hundred_zones_optima(data_folder, across, limit, expected):
    settings = {"objective": {"across": across}, "pricing": {"max_premium": limit}}
    assert optimum(data_folder / "hundred_zones.parquet", **settings) == pytest.approx(expected, abs=1e-5)


def test_the_real_payout_does_no_worse_than_the_bound():
    table = given_table()
    run = diffins.train(table, **LP)
    scored, _ = slow_score(paid(run, table), equal=True)
    assert scored.risk_after.mean() <= run.metrics["method"]["lp_optimum"] and scored.premium.max() <= 0.05


def test_a_wrong_answer_from_the_solver_is_caught(monkeypatch):
    solve = program._run

    def careless(lp, *arguments):
        solve(lp, *arguments)
        for variable in lp.variables():
            variable.value = 1.05 * variable.value

    monkeypatch.setattr(program, "_run", careless)
    with pytest.raises(diffins.SolveError, match="discarded"):
        optimum(given_table())


def test_a_failed_solve_and_a_size_past_the_limit_are_errors(monkeypatch):
    with pytest.raises(diffins.InputError, match="240 observations.*max_cells=100"):
        optimum(given_table(), method={"name": "lp", "max_cells": 100})

    def failing(*_, **__):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", failing)
    with pytest.raises(diffins.SolveError, match="method.solver"):
        optimum(given_table())


@pytest.mark.parametrize("money", [1, 1e4])
def test_layer_gradients_match_finite_differences(money):
    table = given_table(zones=3, periods=33)
    loss, predicted = (table[name].to_numpy().reshape(3, -1) * money for name in ("loss", "predicted"))
    layer = diffins.LPLayer(loss, contract={"cap": money}, pricing={"max_premium": 0.05 * money})
    features = np.stack([predicted, money * np.random.default_rng(0).normal(size=loss.shape)], axis=-1)

    def outputs(point):
        result = layer(features @ point[:2], max_premium=point[2] * money, cost_of_capital=point[3])
        return jnp.stack([result.optimum / money, result.slope[0], result.intercept[1] / money])

    with jax.enable_x64(True):
        point = jnp.array([1.0, 0.02, 0.05, 0.15])
        _, pull_back = jax.vjp(outputs, point)
        gradients = np.array([pull_back(row)[0] for row in jnp.eye(3)])
        differences = np.array([(outputs(point + step) - outputs(point - step)) / 2e-6 for step in 1e-6 * jnp.eye(4)]).T
    np.testing.assert_allclose(gradients, differences, rtol=2e-3, atol=1e-4)
    assert np.abs(gradients[:, 1:]).min() > 1e-3


def test_layer_and_direct_solve_agree_in_float32_too():
    table = given_table(zones=3, periods=33)
    loss, predicted = (table[name].to_numpy().reshape(3, -1) for name in ("loss", "predicted"))
    layer, direct = diffins.LPLayer(loss), diffins.train(table, **LP).metrics["method"]
    value, slopes = jax.value_and_grad(lambda *terms: layer(predicted, *terms).optimum, argnums=(0, 1))(0.05, 0.15)
    assert value == pytest.approx(direct["lp_optimum"], rel=1e-5)
    np.testing.assert_allclose(slopes, list(direct["sensitivities"].values()), rtol=1e-3)
    with pytest.raises(diffins.InputError, match="max_premium"):
        layer(predicted, max_premium=-0.1)
    with pytest.raises(diffins.InputError, match="not jit"):
        jax.jit(lambda values: layer(values).optimum)(predicted)
