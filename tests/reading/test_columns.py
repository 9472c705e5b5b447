"""Each column's role and unit: where they come from, and the checks that follow from them."""

import html
import json

import numpy as np
import pandas as pd
import pytest
from helpers import NO_FOLDS, daily_tables, small_table
from reading import read
from sheets import SHEET, edited, slow_history, written

import diffins
from diffins._data.scale_changes import scale_changes
from diffins._reading.quantities import quantity_of
from diffins._settings import Data

ROLES = {
    "rain": ["rain", "rain_jul", "Rainfall (mm)", "PRECTOTCORR", "prcp", "totalPrecip", "lluvia", "ppt_07"],
    "temperature": ["temp", "airtemp", "heat_aug", "T2M", "Temperatura media"],
    "tmax": ["tmax", "T2M_MAX", "tasmax", "max temp", "temp_máxima"],
    "tmin": ["TMIN", "tmin_apr", "minimum temperature"],
    "ndvi": ["NDVI", "ndvi_jul", "evi"],
    "none": ["grain", "terrain_wetness", "wheat", "drainage", "rain_anomaly", "rain_days", "precipitable_water", "spi"],
}
JULY = {"date": "date", "season": ["06-01", "08-31"], "crop_yield": "yield"}


@pytest.mark.parametrize("role", ROLES)
def test_only_a_whole_word_gives_a_role(role):
    assert {name: quantity_of([name], Data()).role for name in ROLES[role]} == dict.fromkeys(ROLES[role], role)


def test_the_settings_come_before_the_file_and_the_file_before_the_name():
    stated = {"unit": "kg m-2 s-1", "description": "precipitation flux"}
    assert quantity_of(["heat"], Data(), **stated) == ("rain", "the file", "mm/s", "the file")
    assert quantity_of(["heat"], Data(roles={"h*": "none"}), **stated)[:3] == ("none", "the settings", "")
    with pytest.raises(diffins.InputError, match="'snow' is no role for 'heat'. Use one of: rain"):
        quantity_of(["heat"], Data(roles={"heat": "snow"}))


def monthly(name, low, high, seed=0):
    """Outcomes, and a monthly record of one variable in whole numbers."""
    random = np.random.default_rng(seed)
    zones, months = list("abcd"), pd.date_range("2001-01-01", "2020-12-01", freq="MS")
    outcomes = pd.MultiIndex.from_product([zones, range(2001, 2021)], names=["zone", "period"]).to_frame(index=False)
    weather = pd.MultiIndex.from_product([zones, months], names=["zone", "date"]).to_frame(index=False)
    outcomes["yield"], weather[name] = random.uniform(2, 3, len(outcomes)), random.integers(low, high, len(weather))
    return outcomes, weather


def test_a_fill_value_stops_training_until_it_is_declared():
    outcomes, weather = monthly("NDVI", 3000, 8000)
    weather.loc[[6, 30, 500], "NDVI"] = -3000
    with pytest.raises(diffins.InputError, match=r"row.*'data.missing=\[NDVI:-3000\]'"):
        read(outcomes, weather, **JULY, features="NDVI")
    found, _ = read(outcomes, weather, **JULY, features="NDVI", missing="NDVI:-3000")
    assert found.drop(columns="outcome").min().min() >= 3000


def test_an_ndvi_in_the_millions_is_refused_and_the_same_values_with_no_role_are_read():
    outcomes, weather = monthly("ndvi", 30_000_000, 80_000_000)
    with pytest.raises(diffins.InputError, match="No NDVI is like that.*divide it by its scale"):
        read(outcomes, weather, **JULY, features="ndvi")
    assert len(read(outcomes, weather, **JULY, features="ndvi", roles={"ndvi": "none"})[0]) == 80
    assert len(read(outcomes, weather.rename(columns={"ndvi": "biomass"}), **JULY, features="biomass")[0]) == 80


@pytest.mark.parametrize("name", ["frost_on_grain", "terrain", "wheat_balance"])
def test_a_column_with_no_role_may_be_negative(name):
    table = small_table().assign(**{name: lambda rows: np.linspace(1, 30, len(rows))})
    table.loc[[3, 40], name] = -0.8
    assert read(table, features=name)[0][name].min() == -0.8
    with pytest.raises(diffins.InputError, match="-0.8"):
        read(table, features=name, roles={name: "rain"})


def test_roles_are_reported_and_stored_and_paying_asks_them(cli, tmp_path):
    table = small_table().assign(cut=lambda rows: 60 - 45 * rows.loss)
    table.assign(wet=table.cut).to_csv(tmp_path / "table.csv", index=False)
    for name, roles in (("cut", "{}"), ("wet", "{wet:rain}")):
        words = f"data.features=[{name}]", f"data.roles={roles}", "method=strike", "evaluate.folds=0", f"out={name}"
        cli("train", "table.csv", *words)
        printed = html.unescape((tmp_path / name / "report.html").read_text())
        assert {"cut": "'cut': no known role", "wet": "'wet': rain, by the settings"}[name] in printed
    assert json.loads((tmp_path / "wet" / "labels.json").read_text())["quantities"]["wet"][0] == "rain"
    new = pd.DataFrame({"zone": table.zone.unique()[:2], "period": 2050, "cut": [2.0, 55], "wet": [2.0, 55]})
    assert diffins.load(tmp_path / "cut").pay(new).payout[0] > 0
    assert np.isnan(diffins.load(tmp_path / "wet").pay(new).payout[0])  # 2 inches would be ordinary


@pytest.fixture(scope="module")
def owed():
    return slow_history(daily_tables()[1]).payout


def test_terms_with_their_units_pay_as_the_same_terms_in_degrees_and_millimetres(tmp_path, owed):
    weather = daily_tables()[1]
    text = edited(
        *("above: 31", "above: 87.8 °F", "strike: 30", "strike: 54 °F days", "exit: 90", "exit: 162 F"),
        *("rate: 2\n", "rate: 2 per °C\n", "strike: 100", "strike: 10 cm", "exit: 20", "exit: 20 mm"),
        *("strike: 18", "strike: 18 days", "strike: 17", "strike: 62.6F", "rate: 0.5", "rate: 12.7 per inch"),
    )
    paid = diffins.price(written(tmp_path, text), weather).pay(weather)
    assert paid.payout.to_numpy() == pytest.approx(owed, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (("above: 31", "above: 95"), "no weather is like its threshold.*95 °F"),
        (("above: 31", "above: 2 in"), "the threshold is in in, but 'tmax' is in °C"),
        (("strike: 18", "strike: 18 mm"), "not a number.*a unit that fits it"),
        (("strike: 40", "strike: 2 in"), "say what the rate is for"),
    ],
)
def test_a_term_that_its_role_cannot_take_is_refused(tmp_path, changes, message):
    with pytest.raises(diffins.InputError, match=rf"sheet.yaml, line \d+.*{message}"):
        diffins.price(written(tmp_path, edited(*changes)), daily_tables()[1])


def test_bare_terms_beside_weather_in_inches_keep_their_meaning_and_get_a_note(tmp_path, caplog, owed):
    weather = daily_tables()[1]
    inches = weather.assign(rain=weather.rain / 25.4)
    run = diffins.price(written(tmp_path, SHEET + "data: {units: {rain: in}}\n"), inches)
    assert "the terms of 'Dry sowing' have no unit, though its weather is in inches" in caplog.text
    assert run.pay(inches).payout.mean() == pytest.approx(owed.mean(), abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_dry_month_is_no_change_of_unit_but_a_lasting_change_is(seed, monkeypatch):
    random, found = np.random.default_rng(seed), []
    monkeypatch.setattr("diffins._data.loading.scale_changes", lambda *given: found.append(scale_changes(*given)) or [])
    table = small_table()
    period = pd.factorize(table.period)[0]
    october = random.gamma(6, 10, 30)[period] * random.uniform(0.9, 1.1, len(table))
    for rain in (np.where(period == 29, october / 40, october), np.where(period >= 18, october / 100, october)):
        diffins.train(table.assign(rain_oct=rain), data={"features": "rain_oct"}, method="strike", evaluate=NO_FOLDS)
    assert found[0] == []
    assert "'rain_oct' moves to a wholly different level" in found[1][0]
