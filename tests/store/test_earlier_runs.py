import equinox as eqx
import networks
import numpy as np
import pytest
import user_code
from helpers import COLUMNS, DAILY, NO_FOLDS, daily_tables

import diffins

FIXED = {"method": "two_stage", "evaluate": NO_FOLDS}
PLACED = COLUMNS | {"coordinates": ["lat", "lon"]}


def anomalies(run, *tables):
    paid = run.pay(*tables, accept_extremes=True)
    return paid.groupby("zone").predicted_loss.transform(lambda values: (values - values.mean()) / values.std())


def test_named_periods_are_scored_by_a_run_trained_without_them(table):
    run = diffins.train(table, data=COLUMNS, evaluate={"test": [29, 30]})
    without = diffins.train(table[table.period < 29], data=COLUMNS, evaluate=NO_FOLDS)
    np.testing.assert_allclose(run.held_out.payout, without.pay(table[table.period >= 29]).payout, atol=1e-4)
    with pytest.raises(diffins.InputError, match="names '31'.*between '1' and '30'"):
        diffins.train(table, data=COLUMNS, evaluate={"test": [31]})
    with pytest.raises(diffins.InputError, match="no period to train on"):
        diffins.train(table, data=COLUMNS, evaluate={"test": [1], "split": "forward"})


def test_a_year_holds_out_all_its_seasons(table):
    table = table.assign(year=2000 + (table.period - 1) // 2, season=np.where(table.period % 2, "long", "short"))
    data = COLUMNS | {"period": ["year", "season"]}
    periods = diffins.train(table.drop(columns="period"), data=data, evaluate={"test": 2003}).held_out.period
    assert periods.nunique() == 2 and periods.str.startswith("2003").all()


def test_a_runs_predictor_is_the_module_that_it_pays_on(table, tmp_path):
    diffins.train(table, data=COLUMNS, predictor=networks.small_mlp, evaluate=NO_FOLDS, out=tmp_path / "run")
    run = diffins.load(tmp_path / "run", predictor=networks.small_mlp)
    assert isinstance(run.predictor, eqx.nn.MLP)
    index = np.asarray(diffins.arrays(table, data=COLUMNS).index(run.predictor))
    index = (index - index.mean(axis=1, keepdims=True)) / index.std(axis=1, ddof=1, keepdims=True)
    np.testing.assert_allclose(index.ravel(), anomalies(run, table), atol=1e-4)

    again = diffins.train(table, data=COLUMNS, predictor=run.predictor, optimizer={"least_squares_steps": 0}, **FIXED)
    assert eqx.tree_equal(again.predictor, run.predictor) and "cannot know" in again.metrics["caveat"]


@pytest.mark.slow
@pytest.mark.parametrize("predictor", [{"name": "regional"}, {"_target_": networks.small_mlp}])
def test_a_new_run_starts_from_the_earlier_index_and_says_what_that_saw(table, tmp_path, predictor):
    earlier = diffins.train(table[table.period <= 25], data=COLUMNS, predictor=predictor, **FIXED, out=tmp_path / "run")
    start, steps = predictor | {"from_run": tmp_path / "run"}, []
    some = table[table.zone > table.zone.min()]
    later = diffins.train(some, data=COLUMNS, predictor=start, method="two_stage", evaluate={"test": [29, 30]})
    np.testing.assert_allclose(anomalies(later, some), anomalies(earlier, some), atol=1e-6)
    assert later.metrics["caveat"] is None

    joint = diffins.train(some, data=COLUMNS, predictor=start, evaluate={"test": [25, 26]}, callback=steps.append)
    assert not any("least squares" in step.fit for step in steps)
    assert 0.9 < np.corrcoef(anomalies(joint, some), anomalies(earlier, some))[0, 1] < 1 - 1e-6
    assert "not held out" in joint.metrics["caveat"] and "'25'" in joint.metrics["caveat"]


def test_covers_come_along_and_the_new_run_needs_the_earlier_no_more(covers_run, tmp_path):
    outcomes, daily = daily_tables(seed=1)
    diffins.train(outcomes, daily, data=DAILY, predictor={"from_run": covers_run}, **FIXED, out=tmp_path / "run")
    later = diffins.load(tmp_path / "run")
    assert later.metrics["method"]["covers"] == covers_run.metrics["method"]["covers"]
    assert np.corrcoef(anomalies(later, daily), anomalies(covers_run, daily))[0, 1] > 0.999


def test_arrays_take_an_earlier_runs_covers(covers_run):
    arrays = diffins.arrays(*daily_tables(), data=DAILY, predictor={"from_run": covers_run.folder})
    in_use = np.asarray(arrays.features).any(axis=(0, 1))
    assert in_use.sum() == len(covers_run.metrics["method"]["covers"])


def test_what_the_earlier_run_cannot_serve_is_refused(table):
    first = table[table.zone > table.zone.min()]
    placed, plain = (diffins.train(first, data=data, **FIXED) for data in (PLACED, COLUMNS))
    run = diffins.train(table, data=PLACED, predictor={"from_run": placed}, **FIXED)
    assert any("starts as the nearest" in note for note in run.metrics["notes"]) and run.contracts.slope.iloc[0] > 0
    with pytest.raises(diffins.InputError, match="lacks the zones.*data.coordinates"):
        diffins.train(table, data=COLUMNS, predictor={"from_run": plain}, **FIXED)
    with pytest.raises(diffins.InputError, match="other features"):
        diffins.train(first, data={"features": "rain_*"}, predictor={"from_run": plain}, **FIXED)
    with pytest.raises(diffins.InputError, match="Leave out predictor=mlp"):
        diffins.train(first, data=COLUMNS, predictor={"name": "mlp", "from_run": plain}, **FIXED)
    by_zone = diffins.train(table, data=COLUMNS, predictor=user_code.ZoneSlopes, **FIXED)
    with pytest.raises(diffins.InputError, match="reads Observation.zone"):
        diffins.train(first, data=COLUMNS, predictor={"from_run": by_zone}, **FIXED)
