"""The compiled passes against plain references, and what a run asks of its device."""

import json
import re
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, DAILY, NO_FOLDS, OBSERVED, daily_tables, slow_cvar, small_table
from hypothesis import given
from hypothesis import strategies as st
from internals import launched, name_of, traced

import diffins
from diffins import measures
from diffins._common import tracker
from diffins._common.tracker import QUIET
from diffins._data.loading import load_panel
from diffins._data.panel import Panel
from diffins._data.splits import inner_folds, resampled_weights
from diffins._evaluation import fit_and_hold_out
from diffins._evaluation.quality import intervals
from diffins._job_settings import Settings
from diffins._model.index.preprocessing import standardised
from diffins._model.index.ridge import Ridge
from diffins._model.score import score, zone_risk
from diffins._runtime import arrays, blocks, programs
from diffins._runtime.arrays import ZoneArray

TERMS = ["slope", "intercept", "premium", "risk_after"]


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.01, 0.05, 0.2, 1 / 3, 1.0]), st.booleans())
def test_every_exact_risk_equals_its_public_measure(seed, tail, equal_weights):
    random = np.random.default_rng(seed)
    loss, observed = random.random((5, 20)).round(random.integers(1, 4)), random.random((5, 20)) < 0.8
    chance = np.ones(20) if equal_weights else random.integers(1, 4, 20) * 1.0
    panel, weights = Panel.of_arrays(loss, weights=chance, observed=observed), chance * observed
    references = {
        "cvar": measures.cvar(loss, tail, weights),
        "var": measures.value_at_risk(loss, tail, weights),
        "evar": measures.evar(loss, tail, weights),
        "shortfall": measures.shortfall_probability(loss, 0.25, weights),
        "utility": measures.certainty_equivalent_loss(loss, 2.0, weights, wealth=1.5),
    }
    for name, reference in references.items():
        measure = Settings(objective={"name": name, "tail": tail}).problem.objective
        np.testing.assert_allclose(zone_risk(panel, measure), reference, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("objective", "risk"), [("cvar", measures.cvar), ("var", measures.value_at_risk), ("evar", measures.evar)]
)
def test_one_sort_gives_the_intervals_of_scoring_each_resample(objective, risk):
    random = np.random.default_rng(0)
    loss, observed, exposure = random.random((5, 20)), random.random((5, 20)) < 0.8, random.uniform(1, 3, 5)
    observed[0] = True
    payouts = np.clip(loss + 0.2 * random.normal(size=loss.shape) - 0.6, 0, 1)
    panel, settings = Panel.of_arrays(loss, exposure, observed=observed), Settings(objective=objective)
    cells = ZoneArray(payouts[:, None])
    zones, total = intervals(panel, cells, score(panel, cells, settings.problem), settings, QUIET)

    falls, portfolio = [], exposure @ (payouts * observed) / (exposure @ observed)
    for draw in resampled_weights(panel, 200, 0):
        expected = np.average(payouts, axis=1, weights=draw * observed)
        capital = slow_cvar(portfolio, 0.01, draw) - np.average(portfolio, weights=draw)
        premium = expected * (1 + 0.15 * capital / np.average(expected, weights=exposure))
        before, after = (risk(net, 0.2, draw * observed) for net in (loss, loss + premium[:, None] - payouts))
        falls.append([*(1 - after / before), 1 - exposure @ after / (exposure @ before)])
    for end, reference in zip(("low", "high"), np.quantile(falls, [0.025, 0.975], axis=0), strict=True):
        np.testing.assert_allclose([*zones[f"risk_reduction_{end}"], total[f"risk_reduction_{end}"]], reference)


def test_the_ridge_solves_its_normal_equations(table, monkeypatch):
    monkeypatch.setattr(Ridge, "regional_penalties", (0.06,))
    own_slopes = np.repeat(np.random.default_rng(1).normal(size=12), 30)  # so that zones earn weights of their own
    table = table.assign(loss=(table.loss + 0.3 + 0.03 * own_slopes * (table.heat_late - 28)).clip(0, 1))
    panel, settings = load_panel(table, None, Settings(data=COLUMNS), [])
    index, terms = (
        standardised(panel, settings.problem.predictor),
        np.c_[np.ones(12), np.random.default_rng(0).random((12, 2))],
    )
    ridge = Ridge(panel, index, 6, terms, np.zeros((12, 0)), inner_folds(panel, 4))
    (chosen, shared, own), _ = ridge.fit(0.1, with_own_weights=True)
    inputs = ((panel.features.host - index.transform.centre[:, None]) @ index.transform.projection)[:, 0]
    target = (panel.loss.host[:, 0] - index.level[:, None]) / index.gain[:, None]
    design = np.einsum("zj,zta->ztja", terms, inputs).reshape(360, 18)
    penalties = np.diag(np.repeat([0.1, *[chosen["regional_ridge"]] * 2], 6))
    solution = np.linalg.solve(design.T @ design / 360 + penalties, design.T @ target.ravel() / 360)
    np.testing.assert_allclose(shared[-1].ravel(), solution, atol=1e-5)

    residual = target - (design @ solution).reshape(12, 30)
    systems = inputs.mT @ inputs / 30 + chosen["zone_ridge"] * np.eye(6)
    expected = np.linalg.solve(systems, inputs.mT @ residual[..., None] / 30)[..., 0]
    np.testing.assert_allclose(own[-1], expected, atol=1e-5)


@pytest.fixture(scope="module")
def default_calls():
    with launched() as calls:
        diffins.train(small_table(), data=COLUMNS, evaluate={"folds": 2})
        diffins.train(*daily_tables(), data=DAILY, evaluate=NO_FOLDS)
    return {name_of(call): call for call in calls}


def test_every_program_of_a_default_run_lowers_for_accelerators_at_full_precision(default_calls):
    assert {"advance", "_fitted", "_projected", "_resampled", "zone_seasons", "_search"} <= set(default_calls)
    for call in default_calls.values():
        with jax.enable_x64(call.signature.place.float64):
            program = traced(call)
            for platform in ("cuda", "tpu"):
                text = program.lower(lowering_platforms=(platform,)).as_text()
                assert "callback" not in text
                assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_fitting_is_in_float32_and_factorises_no_batches(default_calls):
    """Two batches of factorisations at once can hang XLA's CPU threads."""
    for name in ("_fitted", "_set_up", "advance", "_unseen", "verdict", "_search", "_least_squares"):
        text = traced(default_calls[name]).lower().as_text()
        assert not re.search(r"stablehlo\.(add|multiply|dot_general|reduce)\b.*f64", text), name
        assert not re.search(r'num_batch_dims = "[1-9]', text), name
    assert 'num_batch_dims = "0"' in traced(default_calls["_fitted"]).lower().as_text()
    assert default_calls["_projected"].signature.place.float64


def test_a_default_run_makes_few_launches_and_waits(saved_run):
    manifest = json.loads((saved_run.folder / "run.json").read_text())
    assert 0 < manifest["waits"] <= 90 and manifest["waits"] < manifest["launches"] <= 520  # most are of the trials


def test_the_panel_goes_to_the_device_once_and_no_cells_come_back(table, monkeypatch):
    panel, settings = load_panel(table, None, Settings(data=COLUMNS, evaluate={"folds": 2}), [], for_training=True)
    panel = panel.map_zones(lambda values: np.array(values.host), panel.zones)
    pad, on_host, moved = arrays.padded_rows, ZoneArray.on_host, []

    def noted(direction, values):
        moved.extend([direction] * (len(panel.periods) in values.shape[2:3]))
        return values

    for module in (arrays, programs):
        monkeypatch.setattr(module, "padded_rows", lambda values, place: pad(noted("up", values), place))
    monkeypatch.setattr(
        ZoneArray, "on_host", lambda self, padded: on_host(self if self.is_on_host else noted("down", self), padded)
    )
    fit_and_hold_out(panel, settings, QUIET, [])
    assert moved == ["up"] * 4  # the mask, the losses, the features and the exposures


def test_a_device_without_float64_still_writes_exact_figures(table, monkeypatch):
    settings = {
        "data": COLUMNS,
        "evaluate": NO_FOLDS,
        "pricing": OBSERVED | {"max_premium": 0.02, "allocation": "equal"},
    }
    usual = diffins.train(table, **settings)
    monkeypatch.setattr(blocks, "has_float64", lambda device: False)
    monkeypatch.setattr(blocks.Place, "for_storage", property(lambda self: replace(self, block=0)))
    run = diffins.train(table, **settings)
    np.testing.assert_allclose(run.contracts[TERMS], usual.contracts[TERMS], rtol=2e-3)
    payouts = run.pay(table).payout.to_numpy().reshape(12, 30)
    premium = measures.premium(payouts, exposure=run.contracts.exposure)
    np.testing.assert_allclose(run.contracts.premium, premium, rtol=1e-12)
    assert 0.02 - 1e-9 < premium.max() <= 0.02


def test_a_run_records_where_its_seconds_went(saved_run):
    manifest = json.loads((saved_run.folder / "run.json").read_text())
    parts = pd.Series(manifest["seconds_by_part"])
    assert list(parts.index) == ["reading", "compiling", "device", "host", "writing"] and (parts > 0).all()


def test_the_stopwatch_gives_each_moment_to_the_innermost_part(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(tracker, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    with tracker.stopwatch() as watch:
        clock.now += 1
        with tracker.timed("device"):
            clock.now += 2
            with tracker.timed("compiling"):
                clock.now += 4
            clock.now += 8
    assert watch.seconds == {"reading": 0, "compiling": 4, "device": 10, "host": 1, "writing": 0}
