"""Notes that must give the real reason."""

import pandas as pd
import pytest
from helpers import COLUMNS, NO_FOLDS, given_table

import diffins
from diffins._common.arrays import share_of


@pytest.mark.parametrize("key", ["max_premium", "budget"])
def test_a_limit_of_zero_is_named_as_the_reason_that_nothing_is_sold(table, key):
    notes = diffins.train(table, data=COLUMNS, pricing={key: 0}, evaluate=NO_FOLDS).metrics["notes"]
    assert any(f"pricing.{key}=0" in note for note in notes)


def test_a_zone_that_pays_for_the_capital_of_others_is_named():
    table = given_table()
    table.loc[table.zone == "z0", "predicted"] = 0.1
    run = diffins.train(table, predictor="given", method="lp", evaluate=NO_FOLDS)
    assert run.contracts.premium[0] > 0 and "The zones 'z0' are never paid" in " ".join(run.metrics["notes"])


def test_a_share_of_next_to_nothing_is_left_out():
    assert [share_of(*pair) for pair in ((1, 4), (-2, 1), (-2, 0.1), (0, 0), (1, -4))] == [0.25, -2, None, None, None]


def test_arrays_say_that_they_hold_the_test_periods(table, caplog):
    diffins.arrays(table, data=COLUMNS, evaluate={"test": [29, 30]})
    assert "hold every period" in caplog.text


@pytest.mark.slow
def test_an_index_that_is_only_unproven_is_not_said_to_have_no_skill(data_folder):
    herds = pd.read_parquet(data_folder / "farms/marsabit_households.parquet")
    seasons = pd.read_csv(data_folder / "kenya_livestock.csv").drop(columns=["mortality_rate", "herd"])
    seasons = seasons.rename(columns={"sublocation": "zone"})
    data = {"period": ["year", "season"], "unit": "household", "loss": "mortality_rate"}
    table = herds.assign(mortality_rate=herds.mortality_rate.clip(upper=1)).merge(seasons)
    settings = {"data": data | {"features": ["rainfall", "ndvi_*"]}, "evaluate": NO_FOLDS}
    notes = " ".join(diffins.train(table, **settings).metrics["notes"])
    assert "no skill" not in notes and "too weak for a single farm" in notes
    run = diffins.train(table, **settings, pricing={"cost_of_capital": 0.05})
    found, notes = run.metrics["method"], " ".join(run.metrics["notes"])
    assert found["inner_correlation"] > found["break_even_correlation"] and found["share_of_cover_kept"] < 0.5
    assert "no skill" not in notes and "standard errors above chance" in notes
