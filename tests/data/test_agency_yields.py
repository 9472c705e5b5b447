"""Yield tables as agencies publish them, against the values that were written."""

import numpy as np
import pandas as pd
import pytest
from helpers import NO_FOLDS, slow_cvar
from reading import YIELDS, assert_same, read, tidy_table

import diffins

OF_PRODUCTION = YIELDS | {"crop_yield": "production", "per_area": "area"}


def with_areas(seed=0, **how):
    table = tidy_table(seed, **how)
    table["area"] = 2.0 ** np.random.default_rng(seed).integers(5, 12, len(table))
    return table.assign(production=table["yield"] * table.area)


def test_a_yield_may_be_production_over_area(cli, tmp_path):
    table = with_areas(years=range(2001, 2021))
    assert_same(read(table.drop(columns="yield"), **OF_PRODUCTION)[0], table)
    table.drop(columns="yield").to_csv(tmp_path / "table.csv", index=False)
    assert "data.crop_yield=production data.per_area=area" in cli("inspect", "table.csv").stdout


@pytest.mark.parametrize("data", [YIELDS, OF_PRODUCTION])
def test_a_year_in_which_nothing_was_sown_is_no_loss_but_a_failed_crop_is(data):
    table = with_areas()
    table.loc[[2, 9], ["yield", "production"]] = 0.0
    table.loc[2, "area"] = 0.0
    found, notes = read(table, **data)
    assert_same(found, table.drop(index=2))
    assert "nothing was sown" in notes


def test_no_harvested_area_is_a_total_loss_where_some_was_sown():
    table = with_areas().rename(columns={"area": "area harvested"}).assign(**{"area sown": 5000})
    table.loc[2, ["yield", "area harvested"]] = 0.0
    assert_same(read(table, **YIELDS)[0], table)


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_row_that_is_the_sum_of_others_is_named_whatever_it_is_called(seed, is_first):
    table = with_areas(seed, zones=list("abcdef"))
    assert "total" not in read(table, **YIELDS)[1]
    north = table[table.zone < "d"].groupby("year").sum(numeric_only=True).reset_index().assign(zone="Highlands")
    parts = [table[table.zone < "d"], north][:: -1 if is_first else 1]
    notes = read(pd.concat([*parts, table[table.zone >= "d"]]), **YIELDS)[1]
    assert "zones 'Highlands' is the sum of others" in notes


@pytest.mark.parametrize("flag", ["E", "r", " (p)", "*", " (¹)"])
def test_a_known_flag_after_a_number_or_a_year_is_read(tmp_path, flag):
    table = tidy_table()
    flagged = table.astype({"yield": str, "year": str})
    flagged.loc[5, ["yield", "year"]] += flag
    flagged.to_csv(tmp_path / "table.csv", index=False)
    assert_same(read(tmp_path / "table.csv", **YIELDS)[0], table)


def test_a_download_that_is_a_web_page_is_read(tmp_path):
    table = tidy_table()
    page = f"<html><body><table><tr><td>Menu</td></tr></table>{table.to_html(index=False)}</body></html>"
    (tmp_path / "report.xls").write_text(page.replace(".5</td>", ".5<sup>2</sup></td>"), encoding="utf-8")
    assert_same(read(tmp_path / "report.xls", **YIELDS)[0], table)
    (tmp_path / "report.xls").write_text(page[: page.rindex(".5</td>") - 1], encoding="utf-8")
    with pytest.raises(diffins.InputError, match="no whole table"):
        read(tmp_path / "report.xls", **YIELDS)


def test_a_table_with_no_header_is_named_as_such(tmp_path):
    tidy_table(zones=list("abcd")).to_csv(tmp_path / "table.csv", index=False, header=False)
    with pytest.raises(diffins.InputError, match="table.csv.*no header"):
        read(tmp_path / "table.csv", **YIELDS)


def test_plots_that_are_new_each_year_are_set_against_their_zone():
    random = np.random.default_rng(0)
    ids = pd.MultiIndex.from_product([list("ab"), range(2001, 2021), range(4)], names=["zone", "period", "plot"])
    cuts = ids.to_frame(index=False).assign(plot=range(len(ids)))
    cuts["rain"] = np.repeat(random.uniform(200, 600, 40), 4)
    cuts["yield"] = cuts.rain / 200 + random.uniform(0, 0.5, len(cuts))
    data = {"unit": "plot", "crop_yield": "yield", "features": "rain", "trend": "none"}
    unchecked = {"contract": {"withdraw": False}, "pricing": {"cross_fit": False}}
    run = diffins.train(cuts, data=data, method="two_stage", predictor="linear", evaluate=NO_FOLDS, **unchecked)
    zones = run.contracts
    loss = (1 - cuts["yield"] / cuts.groupby("zone")["yield"].transform("mean")).clip(lower=0)
    assert zones.risk_before.to_numpy() == pytest.approx(loss.groupby(cuts.zone).agg(slow_cvar, 0.2), abs=1e-6)
    assert run.metrics["train"]["capital"] > 0.1  # a plot's one year would need no capital
