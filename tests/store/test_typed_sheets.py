"""Sheets as people type them, and their slips."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import by_station, daily_tables
from sheets import SHEET, edited, written

import diffins

OUTCOMES, WEATHER = daily_tables()


def test_dates_and_amounts_are_taken_as_people_type_them(tmp_path, priced_run):
    text = edited(
        *("sum_insured: 800", "sum_insured: Rs. 8,00,000/-", "cap: 160", "cap: 160 000", "30 September", "Sept. 30"),
        *(
            "limit: 80",
            "limit: ₹80,000",
            "limit: 30",
            "limit: INR 30000",
            "rate: 0.5",
            "rate: 500",
            "rate: 2",
            "rate: 2000",
        ),
        *("limit: 20", "limit: 20.000,00", "limit: 25", "limit: 25'000", "below: 2.5", "below: 2,5"),
        *("1 May", "the 1st of May", "20 June", "20/06", "31 August", "August 31, 2024", "31 July", "31.07.2024"),
    )
    np.testing.assert_allclose(
        diffins.price(written(tmp_path, text), WEATHER).contracts.premium, priced_run.contracts.premium
    )


@pytest.mark.parametrize(
    ("text", "tables", "message"),
    [
        (edited("1 May", "01/05"), {}, "not a date"),
        (edited("rate: 2", "rate: 1,500"), {}, "not a number"),
        (edited("limit: 80", "limit: 2 lakh"), {}, "not a number"),
        (SHEET, {"zones": "zone,Heat strike\nsynthetic-01,none\n"}, "leave the cell empty"),
        (SHEET + "pin: " + "[" * 2000 + "]" * 2000, {}, "nested over 10 deep"),
        (SHEET + "#" * 250_000, {}, "over 250,000 bytes"),
        ("covers: [" + "{name: A}, " * 501 + "]", {}, "at most 500 covers"),
        ("season: [1 May, 1 July]\ncovers: []", {}, "line 1: the sheet has no cover"),
    ],
    ids=range(8),
)
def test_what_is_not_understood_is_refused(tmp_path, text, tables, message):
    with pytest.raises(diffins.InputError, match=message):
        diffins.price(written(tmp_path, text, **tables), WEATHER)


@pytest.mark.parametrize(
    ("content", "data"),
    [
        ('zone,Dry sowing strike\nsynthetic-01,"90,000"\n', {"decimal": "comma"}),
        ("zone,Dry sowing strike\nsynthetic-01,90\nsynthetic-02,-\n", {"missing": ["-"]}),
        ("zone,Dry sowing strike\nsynthetic-01,90.000\nsynthetic-02,99.5\n", {"decimal": "comma"}),
    ],
)
def test_a_sheets_tables_are_read_with_the_runs_settings_where_they_need_them(tmp_path, content, data):
    run = diffins.price(written(tmp_path, zones=content), WEATHER, data=data)
    assert run.terms()["zones"][0]["covers"][0]["strike"] == 90


def test_a_stations_unused_variables_are_honoured_or_refused(tmp_path):
    weather = by_station(OUTCOMES, WEATHER)[0]

    def shares(*rows):
        sheet = written(tmp_path, stations="\n".join(["zone,station,not_used_for", *rows]))
        return diffins.price(sheet, weather).terms()["zones"][0]["stations"][0]["shares"]

    assert shares('A,001,"Rain, TMAX"', "A,002,") == {"rain": 0, "tmax": 0, "tmin": 0.5}
    with pytest.raises(diffins.InputError, match="'rian', which is no variable"):
        shares("A,001,rian", "A,002,")
    with pytest.raises(diffins.InputError, match="row 2.*each of its rows"):
        shares("A,001,rain", "A,002,", "B,001,")


def test_the_last_zone_of_a_plain_list_is_no_footer(tmp_path):
    weather = WEATHER.replace({"zone": {"synthetic-12": "San Juan"}})
    sheet = written(tmp_path, zones="zone\nsynthetic-01\nSan Juan\n")
    assert "footer" not in " ".join(diffins.price(sheet, weather).metrics["notes"])


def test_another_sum_insured_in_an_exported_sheet_is_the_same_product(tmp_path, priced_run):
    priced_run.terms(tmp_path / "terms")
    sheet = tmp_path / "terms/sheet.yaml"
    sheet.write_text(sheet.read_text().replace("sum_insured: 800", "sum_insured: 35000"))
    run = diffins.price(sheet, WEATHER)
    assert run.terms()["sum_insured"] == 35000
    np.testing.assert_allclose(run.contracts.premium, priced_run.contracts.premium, rtol=1e-9)


def test_odd_covers_come_first_and_weather_may_be_several_files(cli, tmp_path):
    text = edited("above: 31", "above: 58", "strike: 17\n", "strike: 1\n", "limit: 80", "limit: 0.1")
    WEATHER.drop(columns="rain").to_parquet("heat.parquet")
    WEATHER[["zone", "date", "rain"]].to_parquet("rain.parquet")
    OUTCOMES.to_csv("losses.csv", index=False)
    tables = "heat.parquet", "rain.parquet", "losses.csv"
    printed = cli("price", written(tmp_path, text), *tables, "evaluate.folds=0", "out=run").stdout
    first = " ".join(printed.split("\n\n")[:4])
    for words in ("'Heat' never pays", "'Warm August' pays in every season", "'Dry sowing' can pay under 0.1%"):
        assert words in first and words.rpartition("' ")[2] in Path("run/report.html").read_text()
    assert pd.read_csv("run/contracts.csv").risk_before.notna().all()
