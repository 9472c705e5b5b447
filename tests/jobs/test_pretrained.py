import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import COLUMNS, DAILY, NO_FOLDS, ROOT
from hypothesis import given
from hypothesis import strategies as st

import diffins
from diffins._model.index import Observation
from diffins._model.network import PERILS, STRETCHES, PerilNetwork
from diffins._model.predictors.sequence import PretrainedPredictor
from diffins._store import workspace

PRETRAINED = {"data": DAILY, "predictor": "pretrained"}
QUICK = {"optimizer": {"least_squares_steps": 60, "steps": 20}}


def summer_crop(seed=0, periods=20, first_year=1900):
    """Its losses follow summer heat and drought. Its years are none that the shipped checkpoint saw."""
    outcomes, daily = diffins.synthetic_daily(zones=12, periods=periods, seed=seed)
    shift = first_year - outcomes.period.min()
    dates = pd.to_datetime(daily.date) + pd.DateOffset(years=shift)
    return outcomes.assign(period=outcomes.period + shift), daily.assign(date=dates)


def correlation(paid, outcomes):
    both = paid.astype({"period": int}).merge(outcomes).groupby("zone")
    return both.predicted_loss.corr(paid.astype({"period": int}).merge(outcomes).loss).mean()


@pytest.fixture(scope="module")
def untested(tmp_path_factory):
    outcomes, daily = summer_crop()
    zones = outcomes[["zone", "lat", "lon"]].drop_duplicates()
    return diffins.train(zones, daily, **PRETRAINED, out=tmp_path_factory.mktemp("untested") / "run")


@given(st.integers(0, 1000), st.integers(0, STRETCHES * len(PERILS) - 1), st.floats(0.01, 5))
def test_the_network_never_falls_as_a_peril_grows(seed, position, rise):
    random = np.random.default_rng(seed)
    network = jax.tree.map(lambda weights: random.normal(size=weights.shape), PerilNetwork.untrained(0))
    perils = random.normal(size=STRETCHES * len(PERILS))
    worse = perils + rise * (np.arange(len(perils)) == position)
    before, after = (network(Observation(each, 0, None, {})) for each in (perils, worse))
    assert after >= before - 1e-5


def test_with_no_yields_it_designs_and_prices_and_says_so(untested, cli):
    outcomes, daily = summer_crop()
    paid = untested.pay(daily, accept_extremes=True)
    assert correlation(paid, outcomes) > 0.4
    mean_payout = paid.groupby("zone").payout.mean().to_numpy()
    assert (mean_payout < untested.contracts.premium).all() and untested.contracts.premium.max() <= 0.05
    assert untested.metrics["train"]["mean_payout"] == pytest.approx(mean_payout.mean(), rel=1e-4)
    assert untested.metrics["held_out"] is None and untested.metrics["train"]["risk_reduction"] is None
    assert "UNTESTED" in untested.metrics["caveat"] and "UNTESTED" in (untested.folder / "report.html").read_text()
    assert "has no outcomes" in cli("validate", untested.folder).stderr
    with pytest.raises(diffins.InputError, match="has no outcomes"):
        diffins.compare(outcomes.drop(columns="loss"), daily, **PRETRAINED)


def test_a_column_of_yields_that_was_not_named_gets_a_note():
    outcomes, daily = summer_crop()
    run = diffins.train(outcomes.rename(columns={"loss": "harvest"}), daily, **PRETRAINED)
    assert any("'harvest'" in note and "data.crop_yield" in note for note in run.metrics["notes"])


def test_the_index_rises_with_midsummer_heat_and_drought_and_the_report_shows_it(untested):
    with np.load(untested.folder / "index.npz") as figures:
        hotter, cooler, dry, wet = figures["season_response"][:, 5]
    assert min(hotter, dry) > 0 > max(cooler, wet)
    assert "Response to heat and water" in (untested.folder / "report.html").read_text()


@pytest.mark.parametrize("change", ["ten-daily", "southern"])
def test_other_steps_and_the_other_hemisphere_give_much_the_same_index(untested, change):
    outcomes, daily = summer_crop()
    zones, data, usual = (
        outcomes[["zone", "lat", "lon"]].drop_duplicates(),
        DAILY,
        untested.pay(daily, accept_extremes=True),
    )
    if change == "ten-daily":
        first_day = daily.date - pd.to_timedelta(
            daily.date.dt.day - 1 - 10 * ((daily.date.dt.day - 1) // 10).clip(0, 2), "D"
        )
        daily = daily.assign(date=first_day).groupby(["zone", "date"], as_index=False, observed=True)
        daily = daily.agg({"tmax": "mean", "tmin": "mean", "rain": "sum"})
    else:
        zones, daily = zones.assign(lat=-zones.lat), daily.assign(date=daily.date - pd.Timedelta(days=182))
        data = DAILY | {"season": ["10-02", "03-31"]}
    paid = diffins.train(zones, daily, data=data, predictor="pretrained").pay(daily, accept_extremes=True)
    both = paid.merge(usual, on=["zone", "period"])
    assert len(both) == len(usual) and both.predicted_loss_x.corr(both.predicted_loss_y) > 0.97


def like_the_checkpoints_crops(untested, noise):
    outcomes, daily = summer_crop()
    index = untested.pay(daily, accept_extremes=True).predicted_loss.to_numpy()
    other_causes = noise * index.std() * np.random.default_rng(0).normal(size=len(index))
    return outcomes.assign(loss=np.clip(0.2 + index + other_causes, 0, 1)), daily


@pytest.mark.slow
def test_local_years_move_the_index_as_far_as_they_earn_and_withdraw_it_on_noise(untested):
    outcomes, daily = like_the_checkpoints_crops(untested, noise=1.0)
    noise = outcomes.assign(loss=np.random.default_rng(0).permutation(outcomes.loss))
    april = daily[daily.date.dt.month == 4].groupby(["zone", daily.date.dt.year], observed=True).tmin.mean().to_numpy()
    by_april = outcomes.assign(loss=np.clip(0.2 + 0.08 * (april - april.mean()) / april.std(), 0, 1))
    usual, noisy, other = (
        diffins.train(each, daily, **PRETRAINED, evaluate=NO_FOLDS) for each in (outcomes, noise, by_april)
    )
    assert usual.metrics["method"]["network_share"] > 0.5 and usual.metrics["method"]["share_of_cover_kept"] == 1
    assert noisy.contracts.premium.max() == 0
    assert other.metrics["method"]["network_share"] < 0.2
    assert correlation(other.pay(daily, accept_extremes=True), by_april) > 0.8


def test_prior_skill_sells_more_than_five_years_can_prove(untested, monkeypatch):
    outcomes, daily = like_the_checkpoints_crops(untested, noise=0.0)
    outcomes = outcomes[outcomes.period < 1905]
    # Pests that strike all zones alike, and have nothing to do with the weather, leave the index a correlation of 0.3.
    by_year = outcomes.groupby("period").loss.mean()
    pests = pd.Series([1.0, -1, 0, 1, -1], by_year.index)
    pests -= np.polyval(np.polyfit(by_year, pests, 1), by_year)
    outcomes["loss"] += 0.3 + outcomes.period.map(
        3.2 * outcomes.groupby("zone").loss.std().mean() * pests / pests.std()
    )

    def cover_kept():
        run = diffins.train(outcomes, daily, **PRETRAINED, evaluate=NO_FOLDS)
        return run.metrics["method"]["share_of_cover_kept"]

    with_prior = cover_kept()
    monkeypatch.setattr(PretrainedPredictor, "prior_periods", 0)
    assert with_prior > cover_kept() + 0.2


@pytest.mark.slow
def test_years_and_places_that_the_checkpoint_saw_are_not_held_out(cli):
    outcomes, daily = summer_crop(first_year=1940)
    outcomes.assign(lat=41.0, lon=-90.0).to_csv("iowa.csv", index=False)
    outcomes.assign(lat=45.0, lon=20.0).to_csv("serbia.csv", index=False)
    daily.to_parquet("daily.parquet")
    words = ["daily.parquet", "data.date=date", "data.coordinates=[lat,lon]", "data.features=[tmax,tmin,rain]"]
    words += ["predictor=pretrained"]
    seen = cli("train", "iowa.csv", *words, "evaluate.test=[1949,1950]", "out=seen")
    assert seen.stdout.startswith("These figures are not held out") and "12 zones" in seen.stdout
    assert "1 year that it is scored on" in Path("seen/report.html").read_text()
    for table, years in (("iowa.csv", "[1948,1949]"), ("serbia.csv", "[1949,1950]")):
        unseen = cli("train", table, *words, f"evaluate.test={years}").stdout
        assert "Fall in mean CVaR" in unseen and "not held out" not in unseen
    assert "try predictor=pretrained" in cli("inspect", "serbia.csv", *words[:-1]).stdout


def test_a_far_climate_gets_a_warning_and_unfit_weather_a_remedy(untested, table):
    outcomes, daily = summer_crop()
    cold = diffins.train(
        outcomes, daily.assign(tmax=daily.tmax - 18, tmin=daily.tmin - 18), **PRETRAINED, evaluate=NO_FOLDS
    )
    assert ["far outside what the checkpoint" in " ".join(run.metrics["notes"]) for run in (cold, untested)] == [
        True,
        False,
    ]
    for tables, settings, remedy in (
        ([table], {"data": COLUMNS}, "weather by date"),
        ([outcomes, daily], {"data": DAILY | {"features": ["rain"]}}, "data.tmax"),
        ([outcomes, daily], {"data": DAILY | {"coordinates": None}}, "latitude"),
        ([outcomes, daily], {"predictor": {"name": "pretrained", "checkpoint": "winter"}}, "summer_crops"),
        ([outcomes, daily], {"predictor": {"name": "pretrained", "checkpoint": untested.folder}}, "holds a run"),
    ):
        with pytest.raises(diffins.InputError, match=remedy):
            diffins.train(*tables, **PRETRAINED | settings)


def test_a_short_record_that_sells_nothing_is_pointed_to_the_checkpoint():
    outcomes, daily = summer_crop()
    noise = outcomes.assign(loss=np.random.default_rng(0).permutation(outcomes.loss))
    run = diffins.train(noise, daily, data=DAILY, predictor={"covers": 0}, evaluate=NO_FOLDS)
    assert "try predictor=pretrained" in " ".join(run.metrics["notes"])


def two_panels():
    (early, early_weather), (late, late_weather) = summer_crop(1), summer_crop(2, first_year=1910)
    return {
        "early": {"table": early, "weather": early_weather, "data": DAILY},
        "late": {"table": late, "weather": late_weather, "data": DAILY | {"season": ["04-15", "09-15"]}},
    }


def write_panels(folder):
    panels = two_panels()
    for name, panel in panels.items():
        for part in ("table", "weather"):
            panel[part].to_parquet(folder / f"{name}_{part}.parquet")
            panel[part] = f"{name}_{part}.parquet"
    (folder / "panels.yaml").write_text(yaml.safe_dump(panels))


@pytest.mark.slow
def test_pretraining_resumes_carries_over_and_a_run_outlives_its_checkpoint(tmp_path, monkeypatch, cli):
    write_panels(tmp_path)
    words = ["pretrain", "panels.yaml", "optimizer.least_squares_steps=60", "optimizer.steps=20"]
    assert cli(*words, "out=whole").returncode == 0
    save = workspace.Checkpoints.save

    def save_and_stop(self, label, arrays):
        save(self, label, arrays)
        if label == "network 3":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workspace.Checkpoints, "save", save_and_stop)
        diffins.pretrain(two_panels(), out="resumed", **QUICK)
    diffins.pretrain(two_panels(), out="resumed", resume=True, **QUICK)
    with np.load("whole/weights.npz") as whole, np.load("resumed/weights.npz") as resumed:
        assert all(np.array_equal(whole[name], resumed[name]) for name in whole)
    assert [each["years"][0] for each in json.loads(Path("whole/checkpoint.json").read_text())["seen"]] == [1900, 1910]

    outcomes, daily = summer_crop(3)
    zones = outcomes[["zone", "lat", "lon"]].drop_duplicates()
    run = diffins.train(zones, daily, data=DAILY, predictor={"name": "pretrained", "checkpoint": "whole"}, out="run")
    paid = run.pay(daily, accept_extremes=True)
    assert correlation(paid, outcomes) > 0.6
    shutil.rmtree("whole")
    pd.testing.assert_frame_equal(diffins.load("run").pay(daily, accept_extremes=True), paid, check_exact=True)


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("- a list", [], "panels.yaml has no keys"),
        ("corn: {table: absent.csv, weather: absent.csv, data: {date: date}}", [], "In the panel 'corn'.*absent.csv"),
        ("corn: {tabel: a.csv}", [], "In the panel 'corn'"),
        ("corn: {table: [", [], "cannot be read"),
        ("corn: {}", ["data.zone=county"], "does not take data.zone"),
        ("corn: {}", ["method=lp"], "joint or two_stage"),
    ],
)
def test_a_list_of_panels_that_cannot_work_is_refused(cli, text, words, message):
    Path("panels.yaml").write_text(text)
    result = cli("pretrain", "panels.yaml", *words, "out=checkpoint")
    assert result.returncode == 2 and pd.Series(result.stderr).str.contains(message).all()
    assert not Path("checkpoint").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_sequence_predictor_holds_its_own_beside_the_ridge_and_ignores_the_year(tmp_path):
    outcomes, daily = summer_crop(periods=40)
    settings = {"data": DAILY, "evaluate": {"test": list(range(1900, 1940, 3))}}
    ridge = diffins.train(outcomes, daily, **settings)
    run = diffins.train(outcomes, daily, **settings, predictor="sequence", out=tmp_path / "run")
    own, of_ridge = (each.held_out.predicted_loss.corr(each.held_out.loss) for each in (run, ridge))
    assert own > of_ridge - 0.01 and 0.1 < run.metrics["method"]["network_share"] < 0.9
    season = daily[daily.date.dt.year == 1910]
    now, later = (
        diffins.load(tmp_path / "run").pay(
            season.assign(date=season.date + pd.DateOffset(years=years)), accept_extremes=True
        )
        for years in (0, 120)
    )
    np.testing.assert_array_equal(now.predicted_loss, later.predicted_loss)
    with pytest.raises(diffins.InputError, match="is a network"):
        run.terms()


def test_the_percentile_ramp_is_what_its_name_says(table):
    run = diffins.train(table, data=COLUMNS, method="percentile", pricing={"max_premium": None}, evaluate=NO_FOLDS)
    predicted = run.pay(table).predicted_loss.to_numpy().reshape(12, -1)
    ends = np.quantile(predicted, [0.68, 0.92], axis=1, method="inverted_cdf")
    np.testing.assert_allclose(run.contracts[["trigger", "exit"]].T, ends, atol=1e-9)
    np.testing.assert_allclose(run.contracts.cap, 1.5 * table.groupby("zone").loss.std(ddof=0))
    assert diffins.train(table, data=COLUMNS, method="percentile", evaluate=NO_FOLDS).contracts.premium.max() <= 0.05


def test_the_shipped_list_of_panels_looks_for_its_files_in_the_data_folder(cli):
    result = cli("pretrain", "summer_crops", "somewhere", "out=checkpoint")
    assert result.returncode == 2 and "In the panel 'corn'" in result.stderr
    assert str(Path("somewhere/**/us_corn.parquet")) in result.stderr


def test_the_shipped_checkpoint_is_small_and_holds_no_code():
    files = list((ROOT / "checkpoints/summer_crops").iterdir())
    assert sum(path.stat().st_size for path in files) < 2e6
    assert {path.suffix for path in files} == {".json", ".npz", ".csv", ".yaml", ".html", ".md"}


@pytest.mark.slow
@pytest.mark.usefixtures("one_cosine")
@pytest.mark.usefixtures("optimised")
def test_the_shipped_checkpoint_carries_over_to_argentine_maize(data_folder):
    table = pd.read_parquet(data_folder / "abroad/argentina_maize.parquet").query("period >= 2004")
    data = DAILY | {"season": ["10-01", "03-31"], "weather_zone": "station"}
    data["stations"] = data_folder / "abroad/argentina_stations.csv"
    run = diffins.train(table, data_folder / "abroad/argentina_daily.parquet", data=data, predictor="pretrained")
    assert run.metrics["held_out"]["risk_reduction"] > 0.08 and run.metrics["caveat"] is None
    assert diffins.validate(run)["passed"]


def test_pretraining_refuses_the_insurers_own_business(tmp_path):
    for key in ("book", "exposure"):
        with pytest.raises(diffins.InputError, match=f"Give pricing.{key} to the run"):
            diffins.pretrain({"north": {}}, out=tmp_path / "out", pricing={key: "business.csv"})
