from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import claims_table
from scipy import stats

import diffins

ANNUITY = np.sum(1.03 ** np.arange(30))


def study(table, **pool):
    tables = diffins.pool(table, pool=pool)
    return tables["models"].set_index("model"), tables


def test_steady_claims_give_the_closed_forms():
    table = claims_table().assign(liability=100.0, indemnity=8.0)
    models, tables = study(table, catastrophe_chance=0, ceded=0.25)
    loss = 3 * 4 * 8.0
    layer = loss / 10
    margins = [0, -0.25, -0.3 / 4] + [0.35, 0.35 - 0.25, 0.35 - 0.3 / 2] * 2
    initial = np.r_[[loss] * 3, [0] * 6]
    np.testing.assert_allclose(models.mean_surplus, initial * 1.03**30 + layer * ANNUITY * np.array(margins))
    assert list(models.index) == ["1", "2", "3", "A", "B", "C", "AA", "BB", "CC"] and (models.survival == 1).all()
    np.testing.assert_allclose(tables["regions"].mean_surplus, loss / 3 * 1.03**30)


@pytest.mark.parametrize("priced", [False, True])
def test_the_catastrophe_strikes_all_regions_at_once(priced):
    table = claims_table().assign(liability=100.0, indemnity=8.0)
    _, tables = study(table, catastrophe_priced=priced)
    first = tables["years"].set_index(["model", "year"]).loc["A", 1]
    premium = 1.35 * 1200 * (0.008 + priced * (0.1 - 0.008) / 30)
    assert abs(first.survival - 29 / 30) < 3 * first.survival_error
    assert first.deficit_at_ruin == pytest.approx((120 - premium) / 1.03)


def test_one_year_alone_follows_the_fitted_distribution():
    models, tables = study(claims_table(regions=1, crops=1), years=1, paths=40_000, initial_surplus=0.5)
    fitted, alone = tables["fits"].iloc[0], tables["regions"].iloc[0]
    family = {"gamma": stats.gamma, "weibull": stats.weibull_min, "log-logistic": stats.fisk}[fitted.distribution]
    law, funds = family(fitted["shape"], scale=fitted.scale), (1 + 0.5 * 1.03) * fitted.expected_loss_ratio
    exact = {
        "survival": law.cdf(funds),
        "surplus_p5": (funds - law.ppf(0.95)) * fitted.first_liability,
        "mean_surplus": 0.5 * 1.03 * fitted.expected_loss_ratio * fitted.first_liability,
    }
    for name, value in exact.items():
        assert abs(alone[name] - value) < 3.5 * alone[f"{name}_error"]
        assert alone[name] == pytest.approx(models[name]["1"])


def test_models_share_their_draws_and_dependence_widens_the_pool():
    models, tables = study(claims_table(), group_brokerage=0, selective_brokerage=0, catastrophe_chance=0)
    for family in models.mean_surplus.to_numpy().reshape(3, 3):
        np.testing.assert_allclose(family, family[0])  # free reinsurance moves no mean, draw for draw
    spread = models.surplus_p95 - models.surplus_p5
    assert spread["2"] < spread["3"] < spread["1"] and spread["AA"] > 1.3 * spread["A"]
    assert models.survival["1"] > tables["regions"].survival.max()
    assert tables["years"].groupby("model").survival.is_monotonic_decreasing.all()


def test_the_command_writes_a_study_that_its_config_repeats(cli):
    claims_table().rename(columns={"region": "State"}).to_csv("claims.csv", index=False)
    result = cli("pool", "claims.csv", "pool.paths=100", "pool.brokerage=0.5", "seed=3", "out=first")
    assert result.returncode == 0 and "CC" in result.stdout and "r2" in result.stdout
    cli("pool", "claims.csv", "--config", "first/config.yaml", "out=second")
    cli("pool", "claims.csv", "pool.paths=100", "pool.brokerage=0.5", "out=third")
    first, second, third = (Path(name, "models.csv").read_text() for name in ("first", "second", "third"))
    assert first == second != third
    assert {path.stem for path in Path("first").glob("*.svg")} == {"surplus", "survival", "deficit"}
    assert "pool.brokerage=35" in cli("pool", "claims.csv", "pool.brokerage=35").stderr


def test_a_runs_held_out_payouts_are_its_claims(cli, saved_run):
    fits = diffins.pool(saved_run, pool={"paths": 100})["fits"].query("risks == 'all'")
    np.testing.assert_allclose(fits.observed_loss_ratio, saved_run.held_out.groupby("zone").payout.mean())
    np.testing.assert_allclose(fits.last_liability, saved_run.contracts.exposure)
    assert cli("pool", saved_run.folder, "pool.regions=3", "pool.paths=100", "out=pooled").returncode == 0
    assert pd.read_csv("pooled/cession.csv").region.nunique() == 3
    assert "does not replace" in cli("pool", saved_run.folder, f"out={saved_run.folder}", "overwrite=true").stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="region"), "Set data.region"),
        (lambda t: pd.concat([t, t[5:6]]), "region 'r0', crop 'c0', year '1995' is already on row 5"),
        (lambda t: t.assign(indemnity=t.indemnity.where(t.index != 7, -1)), "row 7.*negative"),
        (lambda t: t.assign(liability=t.liability.where(t.index != 7, 0)), "row 7.*Fill in its liability"),
        (lambda t: t.assign(liability=t.indemnity, indemnity=t.liability), "Most indemnities exceed"),
        (lambda t: t[t.year == 2000], "1 year"),
    ],
)
def test_bad_claims_are_refused(change, message):
    with pytest.raises(diffins.InputError, match=message):
        diffins.pool(change(claims_table()))


def test_the_horizon_is_in_years_whatever_the_periods():
    table = claims_table()
    halves = table.assign(liability=table.liability / 2, indemnity=table.indemnity / 2)
    seasons = pd.concat(halves.assign(year=name + halves.year.astype(str)) for name in ("Kharif ", "Rabi "))
    pd.testing.assert_frame_equal(study(seasons, paths=100)[0], study(table, paths=100)[0])
    fits = study(table[table.year % 2 == 1], paths=100)[1]["fits"]
    assert fits.last_liability[0] == pytest.approx(4 * (1000 + 10 * (29 + 30)))


def test_thin_claims_are_handled_aloud(caplog):
    table = claims_table()
    table.loc[table.region == "r0", "indemnity"] = 0
    table.loc[40, "indemnity"] = np.nan
    models, tables = study(table[(table.region != "r1") | (table.year < 1993)])
    assert np.isfinite(models[["mean_surplus", "survival", "surplus_p5"]]).all(axis=None)
    assert tables["regions"].survival[0] == 1
    assert all(words in caplog.text for words in ("missing on 1 row", "their own history", "fewer than 15 years"))


@pytest.mark.slow
def test_porth_on_american_claims(cli, data_folder):
    result = cli("reproduce", "porth", data_folder / "us_crop_insurance.csv", "pool.paths=1000", "out=porth")
    rankings = pd.read_csv("porth/rankings.csv")
    assert "Canadian" in result.stdout and "American" in result.stdout and len(rankings) == 9
    assert rankings.query("measure == 'mean_surplus'").same.all()  # brokerage alone decides that order


def test_a_row_for_each_policy_is_added_up_and_a_dash_is_no_claim():
    table = claims_table()
    claimed = table.assign(liability=0.25 * table.liability + table.indemnity)
    unclaimed = table.assign(liability=table.liability - claimed.liability, indemnity="-")
    fits = (study(each, paths=100)[1]["fits"] for each in (table, pd.concat([claimed, unclaimed])))
    pd.testing.assert_frame_equal(*fits)
