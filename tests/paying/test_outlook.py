"""The outlook in mid-season."""

import numpy as np
import pandas as pd
import pytest
from helpers import daily_tables
from sheets import slow_history, written

import diffins

_, WEATHER = daily_tables()
YEAR, DAY = WEATHER.date.dt.year, WEATHER.date.dt.strftime("%m-%d")


def up_to(year, day):
    return WEATHER[(year == YEAR) & (day >= DAY)]


def finished_by_each_year(year, day):
    """The season so far, under each other year's dates, with that year's own weather after it."""
    others, known = WEATHER[year != YEAR].copy(), up_to(year, day)
    for name in ("tmax", "tmin", "rain"):
        by_zone = known[name].to_numpy().reshape(12, 1, -1)
        others.loc[day >= DAY, name] = np.repeat(by_zone, 59, axis=1).ravel()
    return others


def test_it_finishes_the_season_with_each_past_year_alike_in_all_zones(priced_run):
    found = priced_run.outlook(up_to(2012, "07-10"))
    slow = slow_history(finished_by_each_year(2012, "07-10")).pivot(index="zone", columns="period", values="payout")
    zones, ranked = found["zones"], np.sort(slow, axis=1)
    assert list(zones) == ["zone", "period", "expected", "low", "high", "chance", "as_of"] and set(zones.period) == {
        "2012"
    }
    expected = np.column_stack([slow.mean(axis=1), ranked[:, 5], ranked[:, -6], (slow > 1e-7).mean(axis=1)])
    assert zones.iloc[:, 2:6].to_numpy() == pytest.approx(expected, abs=1e-5)
    assert found["years"].payout.to_numpy() == pytest.approx(slow.mean(), abs=1e-5)
    now = found["portfolio"].iloc[-1]
    assert (now.as_of, now.high) == ("10 July", pytest.approx(np.sort(slow.mean())[-6], abs=1e-5))


def test_soil_water_runs_on_from_the_true_weather_for_any_run(covers_run):
    paid = covers_run.pay(finished_by_each_year(2005, "06-30"), accept_extremes=True).groupby("zone").payout.mean()
    assert covers_run.outlook(up_to(2005, "06-30"))["zones"].expected.to_numpy() == pytest.approx(paid, abs=1e-5)


@pytest.mark.slow
def test_the_range_holds_its_share_of_past_payouts(priced_run):
    paid = priced_run.pay(WEATHER).set_index(["zone", "period"]).payout
    rows = pd.concat(priced_run.outlook(up_to(year, "06-25"))["zones"] for year in range(1961, 2021, 3))
    rows = rows.join(paid, on=["zone", "period"])
    # Payouts tie at 0, so a range can hold more than its share, but no more than a tenth should lie above it.
    assert 0.05 < (rows.payout > rows.high + 1e-6).mean() < 0.15 and (rows.payout < rows.low - 1e-6).mean() < 0.15
    assert rows.chance.mean() == pytest.approx((rows.payout > 0).mean(), abs=0.05)


def test_it_closes_on_the_payout_at_the_seasons_end(priced_run):
    paid = priced_run.pay(up_to(2012, "09-30")).payout
    early, late, last = (priced_run.outlook(up_to(2012, day))["zones"] for day in ("05-01", "09-01", "09-30"))
    assert (early.high - early.low).min() > 0.01
    for name in ("expected", "low", "high"):
        assert late[name].to_numpy() == pytest.approx(paid, abs=1e-5)  # every window has closed
        assert last[name].tolist() == paid.tolist()


def test_a_zone_that_can_never_be_paid_has_no_outlook_and_other_units_are_refused(priced_run):
    known = up_to(2012, "07-10")
    gappy = known[(known.zone != "synthetic-01") | ~known.date.between("2012-05-01", "2012-05-25")]
    zones = priced_run.outlook(gappy.query("zone != 'synthetic-02'"))["zones"]
    assert zones.expected.isna().tolist() == [True, True] + [False] * 10
    assert "too much" in zones.no_outlook_because[0] and "no row" in zones.no_outlook_because[1]
    for changes in ({"rain": known.rain / 25.4}, {"tmin": known.tmin * 1.8 + 32}):
        with pytest.raises(diffins.InputError, match="units"):
            priced_run.outlook(known.assign(**changes))


def test_the_command_writes_a_page_and_refuses_undated_runs(cli, covers_run, saved_run, tmp_path):
    up_to(2012, "07-10").to_csv("so_far.csv", index=False)
    assert "8 seasons of 10" in cli("outlook", covers_run.folder, "so_far.csv", "out=july").stdout
    page = (tmp_path / "july/report.html").read_text()
    assert 'alt="Map"' in page and 'alt="How the outlook has moved"' in page
    assert cli("outlook", covers_run.folder, "so_far.csv").stdout == (tmp_path / "july/outlook.csv").read_text()
    assert "needs a run on dated weather" in cli("outlook", saved_run.folder, "so_far.csv").stderr


def test_it_says_how_far_each_zones_weather_reaches(priced_run, caplog):
    known = up_to(2012, "07-10")
    found = priced_run.outlook(known[(known.zone == "synthetic-01") | (known.date <= "2012-06-20")])
    assert found["zones"].as_of.tolist() == ["10 July", *["20 June"] * 11] and "earlier in 11 zones" in caplog.text
    assert found["portfolio"].as_of.iloc[-1] == "20 June in some zones and 10 July in others"
    caplog.clear()
    assert set(priced_run.outlook(known)["zones"].as_of) == {"10 July"} and "earlier" not in caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_the_portfolio_is_the_mean_of_its_zones_and_within_their_caps_whatever_years_they_lack(tmp_path, seed):
    random, zones = np.random.default_rng(seed), WEATHER.zone.unique()
    caps = "zone,cap\n" + "".join(f"{zone},{random.integers(5, 160)}\n" for zone in zones)
    is_lacking = (random.random((12, 60)) < 0.3)[WEATHER.zone.factorize()[0], YEAR - YEAR.min()]
    run = diffins.price(written(tmp_path, zones=caps), WEATHER[~is_lacking])
    known = up_to(2012, "07-25")
    found = run.outlook(known.assign(tmax=known.tmax + 2), accept_extremes=True)
    assert found["portfolio"].expected.iloc[-1] == pytest.approx(found["zones"].expected.mean())
    assert max(found["years"].payout.max(), found["portfolio"].high.max()) <= run.contracts.cap.mean() + 1e-12
