"""Prices that hold: simulated seasons, cross-fitted quotes, the longer weather record, and what is worth selling."""

from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, DAILY, NO_FOLDS, OVERRIDES, daily_tables, given_table, long_table, paid, slow_score
from prices import factor_weather, skewed_weather

import diffins
from diffins import measures
from diffins._data.loading import load_panel
from diffins._data.panel import Panel
from diffins._job_settings import Settings
from diffins._model import scenarios
from diffins._model.contracts import Contracts
from diffins._model.scenarios import Scenarios, simulation
from diffins._model.score import score
from diffins._pool.book import book_of_runs
from diffins._runtime.arrays import ZoneArray, fetch
from diffins._settings import PoolSettings, Schema


def tail_errors(weather, periods, cap, scenarios, histories):
    """The relative error of mean plus capital from each history, against the true mean of the worst 1% of seasons."""
    trigger, fresh = 0.4, weather(200_000, 1)
    true = measures.cvar(np.clip(fresh - trigger, 0, cap).mean(axis=0), 0.01)
    contracts = Contracts.ramps(np.ones(len(fresh)), np.full(len(fresh), -trigger), cap)
    pricing = Settings(pricing={"scenarios": scenarios}).problem.pricer
    records = (weather(periods, 2 + number) for number in range(histories))
    prices = (pricing.price(Panel.of_arrays(x), contracts.payouts(ZoneArray(x[:, None]))) for x in records)
    return np.array([price.expected.mean() + price.capital_rate for price in prices]) / true - 1


def seasons_of(weather, count, observed=None):
    panel, index = Panel.of_arrays(weather, observed=observed), ZoneArray(weather[:, None])
    distributions, scenarios = fetch(simulation(panel, index, count=count))
    seasons = jax.jit(Scenarios.simulated)(scenarios, weather[:, None], panel.observed.host, distributions)
    return np.asarray(seasons)[:, 0], scenarios.chance


@pytest.mark.parametrize("cap", [1.2, 100.0])
@pytest.mark.parametrize(("freedom", "allowed"), [(None, 0.08), (6, 0.16)])
def test_thirty_periods_give_the_true_tail(freedom, allowed, cap):
    weather = cache(partial(factor_weather, freedom=freedom))
    simulated, worst_seen = (tail_errors(weather, 30, cap, scenarios, 60) for scenarios in (200, 0))
    assert abs(simulated.mean()) < allowed and np.mean(simulated**2) < np.mean(worst_seen**2)


@pytest.mark.parametrize(("correlation", "cap"), [(0.3, 1.2), (0.7, 1.2), (0.5, 3.0), (0.5, 100.0)])
def test_mean_plus_capital_is_the_true_tail_of_a_skewed_index(correlation, cap):
    errors = tail_errors(partial(skewed_weather, correlation=correlation), 60, cap, 200, 150)
    assert abs(errors.mean()) < 0.05


def test_simulated_seasons_keep_means_and_correlations():
    weather = factor_weather(200, 1, None)
    seasons, chance = seasons_of(weather, 40_000)
    np.testing.assert_allclose(seasons @ chance, weather.mean(axis=1), atol=0.04)
    np.testing.assert_allclose(np.cov(seasons, aweights=chance), np.cov(weather), atol=0.1)


def test_simulated_seasons_keep_each_zones_distribution_and_its_mass_at_zero():
    weather = skewed_weather(60, 0, 0.5) * np.linspace(1, 9, 40)[:, None]
    seasons, chance = seasons_of(weather, 20_000)
    assert seasons.min() == 0
    np.testing.assert_allclose((seasons == 0) @ chance, np.mean(weather == 0, axis=1), atol=0.06)
    for share in (0.75, 0.9):
        np.testing.assert_allclose((seasons <= np.quantile(weather, share, axis=1)[:, None]) @ chance, share, atol=0.04)
    assert (seasons @ chance).sum() == pytest.approx(weather.mean(axis=1).sum(), rel=0.05)


def test_simulated_capital_reaches_a_disaster_that_the_record_holds():
    weather = factor_weather(76, 3, None)
    weather[:, 40] += 8.0
    panel, payouts = Panel.of_arrays(weather), Contracts.ramps(np.ones(40), np.full(40, -3.0), 100.0)
    price = Settings().problem.pricer.price(panel, payouts.payouts(ZoneArray(weather[:, None])))
    assert price.capital_rate > 0.9 * measures.capital(np.maximum(weather - 3, 0)) / 40


def test_zones_that_were_never_seen_together_still_move_together():
    weather, observed = np.tile(factor_weather(30, 1, None)[0], (40, 1)), np.ones((40, 30), bool)
    observed[:20, :15] = observed[20:, 15:] = False
    seasons = seasons_of(weather, 2000, observed)[0]
    assert np.corrcoef(seasons[0], seasons[-1])[0, 1] > 0.95


def test_a_premium_is_its_quoted_payout_and_its_share_of_simulated_capital(saved_run, table):
    contracts, figures = saved_run.contracts, saved_run.metrics["train"]
    expected = paid(saved_run, table).groupby("zone").payout.mean().to_numpy()
    seasons = np.load(saved_run.folder / "index.npz")
    rates, chance = seasons["simulated_payouts"], seasons["simulated_chance"]
    capital = measures.cvar(rates, 0.01, chance) - figures["mean_payout"]
    assert chance @ rates == pytest.approx(figures["mean_payout"], rel=0.1)
    charge = 0.15 * capital * expected / np.average(expected, weights=contracts.exposure)
    np.testing.assert_allclose(contracts.premium, contracts.quote_factor * expected + charge, rtol=1e-9)
    assert contracts.premium.max() <= 0.05 and contracts.quote_factor.min() >= 1
    assert figures["scenarios"] == len(rates) == 200 and not figures["capital_rests_on_one_period"]
    assert figures["capital"] == figures["capital_simulated"] == pytest.approx(capital * contracts.exposure.sum())
    exposure = contracts.set_index("zone").exposure
    assert figures["capital_observed"] == pytest.approx(slow_score(paid(saved_run, table), exposure)[1])
    assert "Portfolio payout by return period" in (saved_run.folder / "report.html").read_text()


def test_contracts_trained_on_simulated_seasons_do_better_on_them(table):
    settings = Settings(data=COLUMNS, pricing={"max_premium": None})
    panel, settings = load_panel(table, None, settings, [], for_training=True)
    designs = (settings.designer.design(panel, settings.at({"pricing.scenarios": count}).problem) for count in (200, 0))
    against, blind = (score(panel, design.apply(panel.weather)[1], settings.problem) for design in designs)
    assert against.objective < blind.objective and against.price.capital_rate < blind.price.capital_rate


def test_capital_that_rests_on_one_period_has_the_simulated_figure_beside_it(table):
    metrics = diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS, pricing={"scenarios": 0}).metrics
    figures = metrics["train"]
    assert figures["capital_rests_on_one_period"] and figures["capital_simulated"] > figures["capital"] > 0
    assert any(f"Simulated seasons give {figures['capital_simulated']:.4g}" in note for note in metrics["notes"])


def test_a_pool_draws_on_the_runs_seasons(saved_run):
    book = book_of_runs({"run": saved_run._stored}, None, PoolSettings(pool={"seasons": "simulated"}), [])
    rates, seasons = (
        book.by_region.indemnity.sum(axis=0) / book.liability.sum() * 500,
        np.load(saved_run.folder / "index.npz"),
    )
    assert np.abs(rates[:, None] - seasons["simulated_payouts"]).min(axis=1).max() < 1e-12
    assert rates.mean() == pytest.approx(seasons["simulated_chance"] @ seasons["simulated_payouts"], rel=0.05)


def with_short_history(table, first=15):
    return table.assign(loss=table.loss.where(table.period > first))


def test_weather_without_outcomes_sets_the_normals_and_the_premiums(table):
    short, pricing = with_short_history(table), {"scenarios": 0, "cross_fit": False}
    run = diffins.train(short, data=COLUMNS, pricing=pricing)
    exposure = run.contracts.set_index("zone").exposure
    np.testing.assert_allclose(run.contracts.premium, slow_score(paid(run, table), exposure)[0].premium)
    normal = table.groupby("zone")[run._stored.labels["feature_names"]].mean()
    np.testing.assert_allclose(run._stored.design.index.transform.anomalies.centre[:, 0], normal)
    recent = run.pay(short.dropna()).groupby("zone").predicted_loss.mean()
    np.testing.assert_allclose(recent, short.groupby("zone").loss.mean())
    assert (run.metrics["periods"], run.metrics["weather_periods"]) == (15, 30) and run.held_out.period.nunique() == 15

    outcomes, weather = short.dropna()[["zone", "period", "loss", "hectares"]], table.drop(columns=["loss", "hectares"])
    pd.testing.assert_frame_equal(
        diffins.train(outcomes, weather, data=COLUMNS, pricing=pricing).contracts, run.contracts
    )


def test_the_longer_record_can_be_left_out(table):
    short, settings = with_short_history(table), {"method": "strike", "evaluate": NO_FOLDS}
    without = diffins.train(short, data=COLUMNS | {"extra_weather": False}, **settings)
    pd.testing.assert_frame_equal(without.contracts, diffins.train(short.dropna(), data=COLUMNS, **settings).contracts)


def test_dated_seasons_without_outcomes_are_those_that_were_read_with_them():
    outcomes, weather = daily_tables()
    whole, short = (
        load_panel(t, weather, Schema(data=DAILY), [])[0] for t in (outcomes, outcomes[outcomes.period > 1990])
    )
    np.testing.assert_array_equal(short.series.host, whole.series.host)
    assert short.has_weather.host.all() and short.observed.host.sum() == np.sum(outcomes.period > 1990)


@pytest.mark.parametrize(("split", "unseen"), [("interleaved", "period == 1"), ("forward", "period >= 16")])
def test_no_held_out_or_later_weather_reaches_a_folds_quote(table, split, unseen):
    """In those periods only some zones have outcomes, and the last have none at all."""
    table = table.assign(
        loss=table.loss.where((table.period < 30) & ((table.zone < "synthetic-07") | (table.period % 5 != 1)))
    )
    changed = table.assign(heat_mid=table.heat_mid + 3 * table.eval(unseen))
    settings = {"data": COLUMNS | {"detrend": ["heat_*"]}, "evaluate": {"split": split}, "method": "two_stage"}
    before, after = (
        diffins.train(each, **settings).held_out.groupby("fold").quoted_premium.mean() for each in (table, changed)
    )
    assert before[0] == after[0] and before[1] != after[1]


@pytest.mark.parametrize(("warming", "detrend", "warns"), [(0.05, [], True), (0.05, ["heat"], False), (0.0, [], False)])
def test_a_longer_record_that_drifts_is_pointed_out(warming, detrend, warns):
    random = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([list("abcdef"), range(60)], names=["zone", "period"]).to_frame(index=False)
    table["heat"] = warming * (table.period - 50) + random.normal(size=len(table))
    table["loss"] = (0.3 + 0.08 * table.heat + 0.02 * random.normal(size=len(table))).where(table.period >= 40)
    run = diffins.train(table, data={"features": "heat", "detrend": detrend}, method="two_stage", evaluate={"folds": 0})
    assert run.contracts.premium.all()
    assert any("data.detrend" in note for note in run.metrics["notes"]) == warns


def test_detrended_weather_prices_todays_climate():
    random, warming = np.random.default_rng(0), np.linspace(-3, 0, 40)
    anomaly = random.normal(size=(6, 40))
    table = long_table(loss=np.clip(0.1 * anomaly + 0.03 * random.normal(size=(6, 40)), 0, 1), heat=anomaly + warming)
    today = long_table(heat=random.normal(size=(6, 4000)))

    def cost_over_quote(**data):
        run = diffins.train(table, data=data, predictor="linear", pricing="loading", evaluate=NO_FOLDS)
        return 1.2 * run.pay(today).payout.mean() / run.contracts.premium.mean()

    assert cost_over_quote() > 2 and cost_over_quote(detrend=["heat"]) == pytest.approx(1, abs=0.3)
    with pytest.raises(diffins.InputError, match="data.detrend: 'rain' matches no feature"):
        cost_over_quote(detrend=["rain"])


def test_the_same_index_is_sold_at_a_low_price_and_not_at_a_high_one():
    table = given_table(noise=2.0)
    cheap, dear = (
        diffins.train(
            table, predictor="given", pricing={"name": "loading", "loading": loading}, evaluate=NO_FOLDS
        ).metrics
        for loading in (1.1, 3.0)
    )
    assert cheap["method"]["inner_correlation"] == dear["method"]["inner_correlation"] > 0.3
    assert cheap["method"]["share_of_cover_kept"] > 0.9 and dear["train"]["mean_payout"] == 0


def test_the_break_even_correlation_is_the_load_over_what_a_spread_is_worth():
    table, settings = given_table(zones=1), {"predictor": "given", "pricing": "loading", "evaluate": NO_FOLDS}
    payouts = diffins.train(table, contract={"withdraw": False}, **settings).pay(table).payout
    worth = (measures.cvar(table.loss, 0.2) - table.loss.mean()) / table.loss.std(ddof=0)
    found = diffins.train(table, **settings).metrics["method"]["break_even_correlation"]
    assert found == pytest.approx(0.2 * payouts.mean() / (worth * payouts.std(ddof=0)))


def test_a_harmful_design_says_first_that_it_should_not_be_sold(cli, table):
    table.assign(loss=np.random.default_rng(0).permutation(table.loss)).to_csv("noise.csv", index=False)
    printed = cli("train", "noise.csv", *OVERRIDES, "contract.withdraw=false", "out=forced").stdout
    metrics = diffins.load("forced").metrics
    assert metrics["held_out"]["risk_reduction"] < 0 and metrics["should_not_be_sold"]
    assert printed.startswith("These contracts should not be sold.")
    assert "<b>These contracts should not be sold." in Path("forced/report.html").read_text()
    assert (
        cli("terms", "forced").returncode == 0 and "should not be sold" in Path("forced/terms/index.html").read_text()
    )

    metrics = diffins.train("noise.csv", data=COLUMNS).metrics
    assert metrics["train"]["mean_payout"] == metrics["held_out"]["share_worse_off"] == 0
    assert not metrics["should_not_be_sold"]


@pytest.mark.parametrize("periods", [1, 7, 48, 49])
def test_a_short_record_is_ordered_as_a_stable_sort_orders_it(periods):
    values = np.random.default_rng(periods).choice([0.0, 0.5, 1.0, -2.0, np.inf], (5, 2, periods))
    np.testing.assert_array_equal(scenarios.order_of(jnp.asarray(values)), np.argsort(values, kind="stable"))
