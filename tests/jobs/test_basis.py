"""What a run keeps when its sheet is priced again or renewed."""

import numpy as np
import pandas as pd
import pytest
from helpers import NO_FOLDS, by_station, daily_tables
from sheets import OF_ZONES, edited, written

import diffins

OUTCOMES, WEATHER = daily_tables()
PRICES = ["premium", "burn_cost", "cap"]


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("seed", range(3))
def test_pricing_a_run_again_changes_nothing(tmp_path, seed):
    random = np.random.default_rng(seed)
    pricing = [{"name": "loading", "loading": 1.8}, {"cost_of_capital": 0.3}, {"uncertainty_loading": 1}][seed]
    warming = WEATHER.assign(tmax=WEATHER.tmax + random.uniform(0.02, 0.04) * (WEATHER.date.dt.year - 2020))
    settings = {"pricing": pricing, "data": {"detrend": ["tmax"]}, "seed": int(random.integers(1, 99))}
    first = diffins.price(written(tmp_path), warming, **settings, out=tmp_path / "first")
    again = diffins.price(first.folder, warming)
    pd.testing.assert_frame_equal(again.contracts[PRICES], first.contracts[PRICES], rtol=1e-9)
    assert not any("differ" in note for note in again.metrics["notes"])


def test_a_run_keeps_its_stations_and_the_past_of_those_that_closed(tmp_path):
    weather, stations = by_station(OUTCOMES, WEATHER)
    year = weather.date.dt.year
    weather = weather[(year < 1990) == (weather.station.str[-1].astype(int) % 2 == 0)]
    data = OF_ZONES | stations | {"station_km": 2000, "nearest_stations": 4, "where": {"crop": "maize"}}
    outcomes = OUTCOMES.assign(crop="maize")
    first = diffins.price(written(tmp_path), weather, outcomes, data=data, evaluate=NO_FOLDS)
    assert first.metrics["weather_periods"] == 60
    for tables in ((weather, outcomes), (weather,)):
        again = diffins.price(first, *tables, evaluate=NO_FOLDS)
        np.testing.assert_allclose(again.contracts.burn_cost, first.contracts.burn_cost, rtol=1e-9)


@pytest.mark.usefixtures("no_reports")
def test_a_typed_value_wins_even_if_it_is_the_default_and_the_change_is_listed(cli, tmp_path):
    WEATHER.to_parquet("weather.parquet")
    sheet = written(tmp_path, edited("cap: 160", "cap: 160\ndata: {max_missing: 0.3}"))
    assert "max_missing: 0.3" in cli("price", sheet, "weather.parquet", "--cfg").stdout
    assert "max_missing: 0.1" in cli("price", sheet, "weather.parquet", "data.max_missing=0.1", "--cfg").stdout
    cli("price", sheet, "weather.parquet", "pricing=loading", "pricing.loading=1.8", "out=first")
    told = cli("price", "first", "weather.parquet", "pricing.loading=1.2", "out=again").stderr
    first, again = diffins.load("first").contracts, diffins.load("again").contracts
    np.testing.assert_allclose(again.premium, 1.2 * first.burn_cost)
    assert again.earlier_premium.equals(first.premium) and "no effect" not in told
    assert "pricing.loading from 1.8 to 1.2" in told and f"was {first.premium.mean():.4g} in the earlier run" in told
    in_python = diffins.price("first", WEATHER, pricing="capital", data=diffins.Data(max_missing=0.1)).metrics["notes"]
    assert all(change in " ".join(in_python) for change in ("from loading to capital", "from 0.3 to 0.1"))


def test_a_verdict_against_selling_is_kept(cli, tmp_path):
    unrelated = OUTCOMES.assign(loss=np.random.default_rng(0).permutation(OUTCOMES.loss))
    first = diffins.price(written(tmp_path), WEATHER, unrelated, evaluate={"folds": 2})
    again = diffins.price(diffins.price(first, WEATHER), WEATHER, out="again")
    assert first.metrics["should_not_be_sold"] and again.metrics["should_not_be_sold"] and again.terms()
    assert all("should not be sold" in page.read_text() for page in again.folder.rglob("*.html"))
    assert diffins.price("again/terms/sheet.yaml", WEATHER).metrics["should_not_be_sold"]


def test_a_sheet_that_was_written_out_is_priced_as_its_run_was(tmp_path):
    sheet = written(tmp_path, edited("cap: 160", "cap: 160\nquote_factor: 1.1\npricing: {name: loading, loading: 1.5}"))
    first = diffins.price(sheet, WEATHER, pricing={"expenses": 0.2})
    np.testing.assert_allclose(first.contracts.premium, 1.1 * 1.5 * first.contracts.burn_cost / 0.8)
    first.terms(tmp_path / "terms")
    again = diffins.price(tmp_path / "terms/sheet.yaml", WEATHER)
    np.testing.assert_allclose(again.contracts.premium, first.contracts.premium)
    assert not again.metrics["should_not_be_sold"]


def test_a_price_on_weather_alone_is_named_for_that_file_and_tells_of_its_drift(tmp_path):
    WEATHER.assign(rain=WEATHER.rain * (WEATHER.date.dt.year - 1950) / 40).to_parquet(tmp_path / "wetter.parquet")
    run = diffins.price(written(tmp_path), tmp_path / "wetter.parquet", out=tmp_path / "run")
    assert "insurance for wetter.parquet" in (run.folder / "report.html").read_text()
    assert "The weather drifts" in " ".join(run.metrics["notes"])
    assert "drifts" not in " ".join(diffins.price(written(tmp_path), WEATHER).metrics["notes"])


def test_every_season_that_a_price_leaves_out_is_named(tmp_path):
    year, is_own = WEATHER.date.dt.year, WEATHER.zone == "synthetic-02"
    weather = WEATHER[~(is_own & (year < 1973) & (WEATHER.date.dt.month == 5)) & (year != 1980)]
    for outcomes in (None, OUTCOMES[OUTCOMES.period > 1990]):
        notes = " ".join(diffins.price(written(tmp_path), weather, outcomes, evaluate=NO_FOLDS).metrics["notes"])
        assert all(notes.count(f"'{each}' ('synthetic-02')") == 1 for each in range(1961, 1973))
        assert "no row in '1980'" in notes
