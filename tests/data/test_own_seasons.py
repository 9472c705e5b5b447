"""A season for each zone, and several seasons a year."""

import numpy as np
import pandas as pd
import pytest
from helpers import NO_FOLDS
from reading import read
from seasons import DATA, between, mixed_weather, two_crops
from sheets import written

import diffins
from diffins._reading.calendar import Calendar, own_days
from diffins._reading.dated.crop_calendar import read_crop_calendar
from diffins._settings import Data

OUTCOMES, WEATHER, CALENDAR = two_crops()
DAILY = DATA | {"features": ["tmax", "tmin", "rain"], "calendar": CALENDAR}
ZONE = "synthetic-3"


def in_season(zone, year):
    place, name = zone.split("/")
    first, last = CALENDAR.set_index(["zone", "season"]).loc[place, name]
    season = {"from": first, "to": last}
    return between(WEATHER[WEATHER.zone == place], season, year)(season)


def seasons_of(table, **data):
    notes = []
    data = Data(**{"date": "date", "season": ["sos", "eos"], "calendar": table} | data)
    seasons = read_crop_calendar(None, {}, data, notes).seasons
    return {place: season[:2] for (place, _), season in seasons.items()}, " ".join(notes)


@pytest.mark.parametrize(
    ("first", "last"), [("11-01", "03-31"), ("02-10", "01-20"), ("01-05", "02-29"), ("04-01", "06-01")]
)
def test_a_zones_days_are_those_of_its_calendar(first, last):
    calendar, years = Calendar(first, last, "day"), np.arange(1896, 1906)
    days = own_days(np.array([calendar.slots[0], calendar.steps - 1]), years, 366)
    assert days[:, : calendar.steps].tolist() == calendar.days(years).tolist() and not days[:, calendar.steps :].any()


def test_each_season_is_summarised_over_its_own_dates():
    found, notes = read(OUTCOMES, WEATHER, **DAILY)
    assert len(found) == len(OUTCOMES) and "from 5 October 1990 to 28 March 1991" in notes
    for zone, year in [(f"{ZONE}/kharif", 2003), (f"{ZONE}/rabi", 2003), ("synthetic-1/rabi", 2004)]:
        row, days = found.loc[zone, str(year)], in_season(zone, year)
        assert row.filter(like="rain part").sum() == pytest.approx(days.rain.sum())
        assert row["tmax part 1 of 5"] == pytest.approx(
            days.tmax[: -(-(len(days) + (zone == f"{ZONE}/rabi")) // 5)].mean()
        )
    own = OUTCOMES.query("zone == @ZONE and season == 'Rabi'")
    assert found.loc[f"{ZONE}/rabi"].outcome.tolist() == own.loss.tolist()


def test_seasons_may_be_named_in_the_settings_or_beside_the_outcomes_and_years_may_be_spans():
    dates = {"kharif": ["04-05", "09-25"], "rabi": ["10-05", "03-28"]}
    named = read(OUTCOMES, WEATHER, **DAILY | {"calendar": None, "season": dates})[0]
    start = OUTCOMES.year - (OUTCOMES.season == "Rabi")
    ends = pd.DataFrame(dates, ["sowing", "harvest"]).T.rename(index=str.title)
    spans = OUTCOMES.assign(year=[f"{year}-{(year + 1) % 100:02}" for year in start]).join(ends, on="season")
    pd.testing.assert_frame_equal(read(spans, WEATHER, **DAILY | {"calendar": None})[0], named)


def test_a_calendar_may_give_dates_months_or_days_of_the_year():
    table = pd.DataFrame({"zone": list("abcde"), "sos": ["1 May", "May", "121", "120.6", "2001-05-01"]})
    seasons, _ = seasons_of(table.assign(eos=["09-30", "Sep", "273", "273.4", "30 Sep 2001"]))
    assert set(seasons.values()) == {("05-01", "09-30")} and len(seasons) == 5


def test_a_season_that_is_not_credible_takes_the_median_one():
    seasons, notes = seasons_of(
        pd.DataFrame({"zone": list("abcd"), "sos": [330, 330, 190, 100], "eos": [180, 180, 193, 190]})
    )
    assert seasons["c"] == seasons["a"] == ("11-26", "06-29") and seasons["d"] == ("04-10", "07-09")
    assert "'c: 4 days' are not credible" in notes and "'d: 91 days' are used as they stand" in notes


@pytest.mark.parametrize(
    ("outcomes", "data", "message"),
    [
        (OUTCOMES, {"calendar": CALENDAR.replace("04-13", "12/04")}, "row 2: column 'sowing'.*neither a date"),
        (OUTCOMES, {"calendar": CALENDAR.assign(sowing=4, harvest=9)}, "months, dekads or dates"),
        (OUTCOMES, {"calendar": CALENDAR.assign(sowing=15.04, harvest=20.09)}, "months, dekads or dates"),
        (OUTCOMES, {"calendar": CALENDAR.assign(season="kharif")}, "row 6.*another season"),
        (OUTCOMES, {"calendar": CALENDAR.drop(columns="season")}, "Add a column 'season'"),
        (OUTCOMES, {"calendar": CALENDAR.assign(zone="x" + CALENDAR.zone)}, "no season for 12 zones"),
        (OUTCOMES, {"calendar": None}, "data.calendar"),
        (OUTCOMES, {"calendar": None, "season": ["04-01", "09-30"]}, "kharif:"),
        (
            OUTCOMES.query("season == 'Rabi'"),
            {"calendar": None, "period": "year", "season": "{a:[04-01,09-30]}"},
            "year,season",
        ),
        (OUTCOMES, {"season": ["04-01", "09-30"]}, "names of its columns"),
    ],
)
def test_what_cannot_be_read_is_refused(outcomes, data, message):
    with pytest.raises(diffins.InputError, match=message):
        read(outcomes, WEATHER, **DAILY | data)


SHEET = """\
covers:
  - {name: Dry start, measure: total, of: rain, from: day 11, to: day 50, pays: below, strike: 70, exit: 10, limit: 0.1}
  - {name: Heat, measure: degree days, of: tmax, above: 27, from: day 91, to: day 300,
     strike: 60, exit: 260, limit: 0.2}
"""


def slow_payout(days):
    leap_day = (days.date.dt.month == 3).argmax() if days.date.dt.month.iloc[0] == 10 else 999
    number = np.arange(1, len(days) + 1) + (np.arange(len(days)) >= leap_day) * (not days.date.iloc[-1].is_leap_year)
    rain, heat = days.rain[(number >= 11) & (number <= 50)].sum(), (days.tmax[number >= 91] - 27).clip(lower=0).sum()
    return np.interp(rain, [10, 70], [0.1, 0]) + np.interp(heat, [60, 260], [0, 0.2])


@pytest.fixture(scope="module")
def priced(tmp_path_factory):
    data = {"date": "date", "season": ["sowing", "harvest"], "calendar": CALENDAR}
    return diffins.price(written(tmp_path_factory.mktemp("sheet"), SHEET), WEATHER, data=data)


def test_a_sheets_days_count_from_each_zones_start_and_stop_at_its_end(priced):
    paid = priced.pay(WEATHER[WEATHER.date > "2018-10"], accept_extremes=True)
    assert len(paid) == 24 and paid.payout.gt(0).sum() > 12
    expected = [slow_payout(in_season(row.zone, int(row.period))) for row in paid.itertuples()]
    assert paid.payout.to_numpy() == pytest.approx(expected)
    zone = next(each for each in priced.terms()["zones"] if each["zone"] == f"{ZONE}/rabi")
    assert [(cover["from"], cover["to"]) for cover in zone["covers"]] == [("10-23", "12-01"), ("01-11", "03-18")]


def test_a_zone_is_paid_once_its_own_season_has_ended(priced):
    paid = priced.pay(WEATHER[WEATHER.date.between("2019-10-01", "2020-03-18")], accept_extremes=True)
    assert paid.zone.str.endswith("/rabi").all()
    assert paid.unpaid_because.tolist() == ["the season is unfinished"] * 2 + [""] * 4


def test_policies_name_their_season_in_a_column_or_in_the_period(priced):
    policies = {
        "policy": ["a", "a", "b", "c"],
        "zone": ZONE,
        "sum_insured": 1000,
        "season": ["Kharif", "Rabi", None, None],
    }
    policies["period"] = ["2020", "2020", "2019-20 kharif", "2020"]
    owed = priced.pay(WEATHER[WEATHER.date > "2019"], policies=pd.DataFrame(policies), accept_extremes=True)
    seasons = [("kharif", 2020), ("rabi", 2020), ("kharif", 2019)]
    assert owed.payout[:3].tolist() == pytest.approx(
        [slow_payout(in_season(f"{ZONE}/{x}", year)) for x, year in seasons]
    )
    assert "Give a column 'season'" in owed.unpaid_because[3]


def test_the_outlook_finishes_each_zones_own_season(priced):
    found = priced.outlook(WEATHER[WEATHER.date.between("2018-10-01", "2019-01-20")])
    zones = found["zones"].set_index("zone")
    assert set(zones.period) == {"2019"} and found["portfolio"].as_of.iloc[-1] == "20 January"
    so_far, years = in_season(f"{ZONE}/rabi", 2019).query("date <= '2019-01-20'"), set(range(1991, 2021)) - {2019}
    expected = {"kharif": [slow_payout(in_season(f"{ZONE}/kharif", year)) for year in years], "rabi": []}
    for year in years:
        days = in_season(f"{ZONE}/rabi", year).query("date.dt.strftime('%m-%d') != '02-29'").copy()
        days.loc[days.index[: len(so_far)], ["tmax", "rain"]] = so_far[["tmax", "rain"]].to_numpy()
        expected["rabi"].append(slow_payout(days))
    for name, payouts in expected.items():
        assert zones.expected[f"{ZONE}/{name}"] == pytest.approx(np.mean(payouts), abs=1e-6)


def test_a_wrong_reading_holds_only_the_season_that_it_lies_in(priced):
    weather = WEATHER[WEATHER.date > "2019-10"].copy()
    weather.loc[(weather.zone == ZONE) & (weather.date == "2020-02-03"), "tmax"] = 59.0
    paid = priced.pay(weather).set_index("zone")
    assert "2020-02-03" in paid.unpaid_because[f"{ZONE}/rabi"] and paid.payout.isna().sum() == 1


@pytest.mark.slow
def test_the_pretrained_index_reads_each_zone_as_a_run_with_its_season_alone_would():
    places = OUTCOMES[["zone", "lat", "lon"]].drop_duplicates()
    own = diffins.train(places, WEATHER, data=DAILY, predictor="pretrained").pay(WEATHER, accept_extremes=True)
    data = DAILY | {"calendar": None, "season": ["10-13", "03-18"]}
    alone = diffins.train(places, WEATHER, data=data, predictor="pretrained").pay(WEATHER, accept_extremes=True)
    expected = alone[alone.zone == ZONE].predicted_loss.to_numpy()
    assert own[own.zone == f"{ZONE}/rabi"].predicted_loss.to_numpy() == pytest.approx(expected, abs=1e-5)
    assert expected.std() > 0.005


@pytest.mark.slow
def test_a_learned_sheet_on_stations_and_composites_prices_from_its_file_as_it_pays(tmp_path):
    weather, data = mixed_weather()
    run = diffins.train(OUTCOMES, weather, data=data, contract={"form": "sheet"}, evaluate=NO_FOLDS)
    terms = run.terms(tmp_path / "terms")
    for zone in terms["zones"]:
        assert all(
            1 <= cover["steps"][0] <= cover["steps"][1] <= zone["season"]["steps"][1] for cover in zone["covers"]
        )
    again = diffins.price(tmp_path / "terms/sheet.yaml", weather)
    paid = run.pay(weather, accept_extremes=True)
    assert paid.payout.gt(0).mean() > 0.1 and run.metrics["train"]["risk_reduction"] > 0.03
    pd.testing.assert_frame_equal(again.pay(weather, accept_extremes=True), paid)
