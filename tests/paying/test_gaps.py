"""Which gaps block a payout, which hold it, and which change nothing."""

import numpy as np
import pandas as pd
import pytest
from helpers import daily_tables
from hypothesis import given, settings
from hypothesis import strategies as st
from sheets import edited, slow_money, written

import diffins

_, WEATHER = daily_tables()
SEASON = WEATHER[WEATHER.date.dt.year == 2020].reset_index(drop=True)
DAY, ZONE = SEASON.date.dt.strftime("%m-%d"), "synthetic-04"
IS_READ = {
    "rain": DAY.between("05-01", "08-31"),
    "tmax": DAY.between("06-15", "07-31"),
    "tmin": DAY.between("06-01", "06-30") | DAY.between("08-01", "08-31"),
}


def slow_payouts(season):
    return np.array([slow_money(own) / 800 for _, own in season.groupby("zone")])


@pytest.fixture(scope="module")
def due():
    return slow_payouts(SEASON)


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_days_outside_every_cover_change_nothing(priced_run, due, seed):
    random, season = np.random.default_rng(seed), SEASON.copy()
    for name, is_read in IS_READ.items():
        other_year = WEATHER[name][WEATHER.date.dt.year == random.integers(1961, 2020)].to_numpy()
        is_gap = random.random(len(season)) < random.random()
        season[name] = season[name].where(
            is_read, np.where(is_gap, np.nan, other_year if name == "rain" else season[name])
        )
    paid = priced_run.pay(season[f"09-{random.integers(0, 31):02}" >= DAY])
    np.testing.assert_allclose(paid.payout, due, atol=1e-9)


def test_a_season_is_settled_on_the_day_that_its_last_cover_ends(priced_run, due):
    np.testing.assert_allclose(priced_run.pay(SEASON[DAY <= "08-31"]).payout, due, atol=1e-9)
    assert (priced_run.pay(SEASON[DAY <= "08-30"]).unpaid_because == "the season is unfinished").all()


def test_a_variable_that_no_cover_reads_need_not_be_given(tmp_path):
    text = edited("of: tmin\n    below: 12", "of: tmax\n    below: 22", "of: tmin", "of: tmax")
    run = diffins.price(written(tmp_path, text), WEATHER, data={"features": ["tmax", "tmin", "rain"]})
    pd.testing.assert_frame_equal(run.pay(SEASON.drop(columns="tmin")), run.pay(SEASON))


@settings(max_examples=10)
@given(st.sampled_from(list(IS_READ)), st.integers(30, 140), st.integers(1, 12))
def test_a_payout_that_is_settled_despite_a_gap_is_the_true_one(priced_run, due, name, first, length):
    is_gap = SEASON.groupby("zone").cumcount().between(first, first + length - 1)
    paid = priced_run.pay(SEASON.assign(**{name: SEASON[name].mask(is_gap)})).payout
    np.testing.assert_allclose(paid.dropna(), due[paid.notna()], atol=1e-3 * 0.2)


def test_a_gap_that_may_hide_a_dry_spell_holds_the_payout_until_it_is_accepted(priced_run, caplog):
    is_own = SEASON.zone == ZONE
    dry = SEASON.assign(rain=SEASON.rain.mask(is_own & DAY.between("07-20", "08-10"), 0.0))
    gappy = dry.assign(rain=dry.rain.mask(is_own & DAY.between("07-24", "08-06")))
    held, accepted, true = priced_run.pay(gappy), priced_run.pay(gappy, accept_gaps=True), priced_run.pay(dry)
    assert held.zone[held.payout.isna()].tolist() == [ZONE] and "accept_gaps=true" in caplog.text
    assert "'rain' is missing for 14 days" in held.unpaid_because[3]
    assert accepted.payout[3] < true.payout[3] and accepted.payout.drop(3).equals(held.payout.drop(3))
    assert np.isnan(priced_run.pay(gappy, accept_extremes=True).payout[3])


def test_a_gap_is_no_matter_where_the_cap_is_paid_anyway(priced_run):
    disaster = SEASON.assign(tmax=SEASON.tmax + 4.5, rain=SEASON.rain.mask(DAY.between("05-01", "07-10"), 0.0))
    paid = priced_run.pay(disaster.assign(tmin=disaster.tmin.mask(DAY == "08-10")), accept_extremes=True)
    is_capped = slow_payouts(disaster.assign(tmin=disaster.tmin.mask(DAY == "08-10", 10.0))) == 0.2
    assert is_capped.sum() > 6 and (paid.payout[is_capped] == 0.2).all()


@pytest.mark.parametrize("with_daily_heat", [False, True])
def test_a_daily_measure_of_rain_by_dekad_is_refused_whatever_else_is_given(tmp_path, with_daily_heat):
    start = WEATHER.date - pd.to_timedelta(
        WEATHER.date.dt.day - 1 - 10 * ((WEATHER.date.dt.day - 1) // 10).clip(0, 2), "D"
    )
    rain = WEATHER.groupby(["zone", start]).rain.sum().reset_index()
    cover = "{name: Dry, measure: days, of: rain, below: 10, from: 1 May, to: 30 June, strike: 9, exit: 40, limit: 0.5}"
    sheet = written(tmp_path, f"season: [1 April, 30 September]\ncovers:\n- {cover}\n")
    tables, features = ([rain, WEATHER[["zone", "date", "tmax"]]], ["rain", "tmax"]) if with_daily_heat else (rain, [])
    with pytest.raises(diffins.InputError, match="needs daily weather"):
        diffins.price(sheet, tables, data={"features": features})
