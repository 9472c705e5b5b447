"""Tables as people save them. Each must give the very panel that the clean table gives, or a clear error."""

import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, NO_FOLDS
from hypothesis import given
from hypothesis import strategies as st

import diffins
from diffins._data.loading import load_panel
from diffins._job_settings import Settings
from diffins._reading.table import csv_bytes, read_own_csv

ZONES = ["01001", "NA", "NO", "São Tomé"]
CLEAN = pd.DataFrame(
    {
        "zone": np.repeat(ZONES, 3),
        "period": [2001, 2002, 2003] * 4,
        "loss": np.arange(12) * 73 / 1000,
        "rain": 1000.25 + 7 * np.arange(12),
        "acres": np.repeat([1200, 35, 1_250_000, 800], 3),
    }
)
CSV = CLEAN.to_csv(index=False)


def read(source, weather=None, **data):
    notes = []
    settings = Settings(data={"features": ["rain"], "exposure": "acres"} | data)
    return load_panel(source, weather, settings, notes)[0], " ".join(notes)


def assert_clean(panel):
    assert panel.zones == ZONES and panel.observed.host.all()
    for values, column in ((panel.loss.host, "loss"), (panel.features.host, "rain"), (panel.amount.host, "acres")):
        assert values.ravel().tolist() == CLEAN[column].tolist()


def dressed(swap="", **styles):
    cells = {name: CLEAN[name].map(style.format) for name, style in styles.items()}
    return CLEAN.assign(**{name: text.str.translate(str.maketrans(swap, swap[::-1])) for name, text in cells.items()})


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


FORMS = {
    "plain": CSV,
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "gzip": gzip.compress(CSV.encode()),
    "parquet": CLEAN.to_parquet(),
    "parquet with an index": CLEAN.set_index(["zone", "period"]).to_parquet(),
    **{codec: CSV.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "decomposed accents": CSV.replace("é", "e\u0301"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "thousands": dressed(rain="{:,.2f}", acres="{:,}").to_csv(index=False),
    "european thousands": dressed(",.", loss="{}", rain="{:,.2f}", acres="{:,}").to_csv(index=False, sep=";"),
    "percents": dressed(loss="{:.1%}").to_csv(index=False),
    "title and empty rows": "Losses by zone, 2001 on\n,,,,\n\n" + CSV.replace("\n", "\r\n\r\n") + ",,,,\n",
    "stray spaces": CSV.replace(",", " , ").replace("\n", " \n"),
    "spaces after quotes": CLEAN.to_csv(index=False, quoting=1).replace('",', '" ,').replace('"\n', '" \n'),
    "money": dressed(acres="${:,}").to_csv(index=False),
    "footer": CSV + "Made up,,,,\n\nSource: none, 2004\n",
    "capitals": CLEAN.rename(columns=str.upper).to_csv(index=False),
    "shuffled": CLEAN.sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_table(saved, form):
    assert_clean(read(saved(FORMS[form]))[0])


def test_a_workbook_is_searched_for_its_table(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Read me": ["Made up"]}).to_excel(book, sheet_name="notes")
        CLEAN.to_excel(book, sheet_name="data", startrow=3, startcol=1, index=False)
    assert_clean(read(tmp_path / "book.xlsx")[0])
    with pd.ExcelWriter(tmp_path / "book.xlsx", mode="a") as book:
        CLEAN.assign(loss=0).to_excel(book, sheet_name="draft")
    with pytest.raises(diffins.InputError, match="data.sheet"):
        read(tmp_path / "book.xlsx")
    assert_clean(read(tmp_path / "book.xlsx", sheet="data")[0])


@pytest.mark.parametrize(
    "periods",
    [
        ["2001-09-30", "2002-09-30", "2003-09-30"],
        ["30/09/2001", "01/09/2002", "02/01/2003"],
        ["9/30/2001", "1/2/2002", "1/1/2003"],
        ["30 Sep 2001", "1 Apr 2002", "1 Dec 2002"],
        ["1.999", "2.000", "2.001"],
        ["2001/02", "2002/03", "2003/04"],
        ["Spring 2001", "Autumn 2001", "Spring 2002"],
        ["Oct-97", "Apr-98", "Oct-98"],
        ["Q4 97", "Q1 98", "Q4 98"],
        ["Y1-M11", "Y1-M12", "Y2-M01"],
        [1, 2, 99],
        ["Rabi 01", "Kharif 02", "Rabi 02"],
        ["season 8", "season 9", "season 10"],
    ],
)
def test_periods_are_put_in_time_order(periods):
    panel, _ = read(CLEAN.assign(period=periods * 4)[::-1])
    assert_clean(panel)
    assert (np.diff(panel.times) > 0.2).all()


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (CSV.replace("São Tomé", "Київ").encode("cp1251"), "row 11.*data.encoding", {"encoding": "cp1251"}),
        (dressed(period="01/02/{}").to_csv(index=False), "row 2.*data.day_first", {"day_first": True}),
        ('zone,period,loss,rain,acres\na,1,0,5,"1,200"\na,2,1,6,7\n', "row 2.*data.decimal", {"decimal": "point"}),
        ("zone\tperiod\tloss\train\tacres\na\t1\t0\t5\t36.601\n", "row 2.*data.decimal", {"decimal": "comma"}),
        ("zone,period,loss,rain,acres\na,1,0,5,36.600\na,2,1,6,950\n", "row 2.*data.decimal", {"decimal": "comma"}),
        (CSV.replace("1007.25", "-"), "row 3.*zero or a gap", {"missing": ["-"]}),
        (CSV.replace("1007.25", "-999"), r"row 3.*data.missing=\[-999\]", {"missing": [-999]}),
        (CSV.replace("1007.25", "trace"), "row 3.*'trace'", {"missing": ["trace"]}),
    ],
)
def test_what_is_ambiguous_is_asked(saved, content, message, remedy):
    with pytest.raises(diffins.InputError, match=f"table.csv, {message}"):
        read(saved(content))
    assert read(saved(content), **remedy)[0].observed.host.any()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "NO,2001,0.1,5,5\n", "row 14: zone 'NO', period '2001' is already on row 8"),
        (CSV.replace("1007.25", "inf"), "row 3"),
        (CLEAN.assign(period=["98/99", "99/00", "00/01"] * 4).to_csv(index=False), "row 4.*century"),
        (CLEAN.assign(period=[98, 99, 0] * 4).to_csv(index=False), "row 4.*century"),
        (CLEAN.assign(**{"Data Item": ["GRAIN"] * 11 + ["SILAGE"]}).to_csv(), "row 13.*Keep one, as with"),
        (CSV.replace(",35\n", ",$35\n").replace(",800\n", ",800 €\n"), "one currency"),
        (CSV + "\nSão Tomé,2004,0.1\n", "row 15.*3 cells"),
        (CSV.replace("NO,2001", "Dry years follow\nNO,2001"), "row 8.*1 cells"),
        (CSV.replace("1007.25", "1e999"), "row 3.*infinity"),
        (CSV.replace(",35\n", ",-35\n"), "row 5.*negative"),
        (CLEAN.assign(loss=100 * CLEAN.loss).to_csv(index=False), "row 3.*divide percentages by 100"),
        (CSV.replace("0.073", "7.3%"), "row 4.*percent sign"),
        (CSV.replace("1007.25", "1,007.25"), "row 3.*6 cells"),
        (CSV.replace("NA,2002", ",2002"), "row 6.*needs its id"),
        (CSV.replace("NA,2002", "NA,Total"), "row 6.*other periods are numbers"),
        (CSV.replace("acres", "rain"), "no column 'acres'"),
        (gzip.compress(CSV.encode())[:-20], "cannot be read"),
        (CSV.partition("\n")[0], "no rows"),
        ("", "empty"),
    ],
)
def test_what_is_wrong_is_refused_with_its_row(saved, content, message):
    with pytest.raises(diffins.InputError, match=f"table.csv.*{message}"):
        read(saved(content))


def test_gaps_and_zero_yields_are_counted_aloud(saved):
    table = CLEAN.assign(loss=["", "NA", " (D)", -999, 0, *range(50, 57)]).rename(columns={"loss": "yield"})
    panel, notes = read(saved(table.to_csv(index=False)), crop_yield="yield", missing=[-999])
    assert "missing on 4 rows" in notes and "total loss on 1 row" in notes and "No contract for 1 zone" in notes
    assert panel.observed.host[0, 0].tolist() == [False, True, True] and panel.loss.host[0, 0, 1] == 1


def test_dates_of_each_zones_own_are_refused_and_gaps_are_not(table):
    table = table.assign(rain=table.heat_mid, acres=1)
    harvests = (1980 + table.period).astype(str) + "-10-" + table.zone.str[-2:]
    with pytest.raises(diffins.InputError, match="dates of their own"):
        read(table.assign(period=harvests))
    months = table.assign(period=pd.date_range("2001", periods=31, freq="MS")[table.period])
    for seed in range(10):
        assert read(months.sample(frac=0.3, random_state=seed))[0].observed.host.sum() == 108


def test_a_marker_can_hold_for_one_column_and_strays_are_named(table):
    table = table.rename(columns={"loss": "yield"}).assign(acres=1, rain=np.arange(len(table)) % 50)
    table["yield"] = 100.0 + np.arange(len(table))
    table.loc[[1, 2], "yield"], table.loc[3, "rain"] = [0, 9999], -99
    _, notes = read(table, crop_yield="yield")
    assert all(f"'data.missing=[{marker}]'" in notes for marker in ("yield:0", "yield:9999", "rain:-99"))
    panel, notes = read(table, crop_yield="yield", missing=["yield:0", "Yield:9999", "rain:-99"])
    assert np.flatnonzero(~panel.observed.host).tolist() == [1, 2, 3] and "far from" not in notes
    assert "'rian:0' names no column" in read(table, crop_yield="yield", missing=["rian:0"])[1]


def test_a_workbook_shows_its_padded_ids_and_holds_both_tables(tmp_path):
    path, numbered = tmp_path / "book.xlsx", CLEAN.assign(zone=[1001] * 3 + list(CLEAN.zone[3:]))
    with pd.ExcelWriter(path) as book:
        numbered.drop(columns="rain").to_excel(book, sheet_name="losses", index=False)
        CLEAN[["zone", "period", "rain"]].to_excel(book, sheet_name="weather", index=False)
        for row in (2, 3, 4):
            book.sheets["losses"].cell(row, 1).number_format = "00000"
        book.sheets["weather"].cell(16, 1, "Source: made up")
    assert_clean(read(path, path)[0])
    CLEAN.assign(rain=[True, *CLEAN.rain[1:]]).to_excel(path)
    with pytest.raises(diffins.InputError, match="row 2.*'True'"):
        read(path)


def test_ids_that_look_like_slips_are_kept_and_named():
    panel, notes = read(CLEAN.replace({"zone": {"NA": "1001", "NO": "Total"}}))
    assert len(panel.zones) == 4 and "'01001', '1001' differ only" in notes and "'Total' count like" in notes
    assert read(CLEAN)[1] == ""


def test_two_tables_are_joined_and_the_unmatched_are_named(saved):
    weather = CLEAN[["zone", "period", "rain"]][::-1]
    assert_clean(read(CLEAN.drop(columns="rain"), weather)[0])
    weather = saved(weather.replace({"zone": {"NO": "SE"}})[1:].to_csv(index=False), "weather.csv")
    panel, notes = read(CLEAN.drop(columns="rain"), weather)
    assert "left out 4 rows (first: row 6, zone 'NO'" in notes and "weather.csv: left out 3 rows" in notes
    assert panel.observed.host.sum() == 8


def test_a_quick_stats_export_meets_weather_by_fips(saved):
    export = saved(
        '"Program","Year","Period","State ANSI","County","County ANSI","Value","CV (%)"\n'
        '"SURVEY","2002","YEAR","01","AUTAUGA","001","1,100.5",""\n'
        '"SURVEY","2001","YEAR","01","AUTAUGA","001","900",""\n'
        '"SURVEY","2001","YEAR","01","OTHER (COMBINED) COUNTIES","","80",""\n'
        '"SURVEY","2001","YEAR","01","OTHER COUNTIES","","85",""\n'
        '"SURVEY","2001","YEAR","17","ADAMS","1","                 (D)",""\n'
        '"SURVEY","2002","YEAR","17","ADAMS","1","150",""\n'
    )
    weather = pd.DataFrame({"fips": ["01001", "17001"] * 2, "year": [2001, 2001, 2002, 2002], "rain": [1, 2, 3, 4]})
    ids = {"zone": ["State ANSI", "County ANSI"], "period": "Year", "weather_zone": "fips"}
    panel, notes = read(export, weather, **ids, crop_yield="Value", exposure=None)
    assert panel.zones == ["01001", "17001"] and panel.yields.host[:, 0].tolist() == [[900, 1100.5], [0, 150]]
    assert "left out 2 rows with only part of a zone id" in notes and "missing on 1 row" in notes


def test_a_wrong_period_column_is_refused_before_the_panel_is_made():
    table = pd.DataFrame({"zone": np.arange(80_000) // 2, "period": np.arange(80_000), "loss": 0.1, "rain": 1.0})
    with pytest.raises(diffins.InputError, match="40,000 zones × 80,000 periods.*the limit is.*data.period"):
        read(table, exposure=None)


def test_ids_survive_to_the_contracts_and_back_to_pay(cli, table):
    names = [*ZONES, "1001", "<b>", "=1+1", "-x", "@a", "l'Est", 'a,"b"', "1e3"]
    table["zone"] = np.repeat(names, 30)
    run = diffins.train(table, data=COLUMNS, evaluate=NO_FOLDS, out="run")
    written = pd.read_csv("run/contracts.csv", dtype=str, keep_default_na=False).zone
    assert sorted(run.contracts.zone) == sorted(names)
    assert set(ZONES) < set(written) and not written.str.match("[=+@-]").any()
    table.assign(zone=table.zone.map(dict(zip(run.contracts.zone, written, strict=True)))).to_excel("next.xlsx")
    paid = read_own_csv(cli("pay", "run", "next.xlsx").stdout.encode())
    assert list(paid.zone) == list(table.zone)
    np.testing.assert_allclose(paid.payout, run.pay(table).payout, atol=1e-12)


@given(st.lists(st.text("'=+-@ ,\"a1é", min_size=1), min_size=1))
def test_any_name_round_trips_through_a_written_table(names):
    assert list(read_own_csv(csv_bytes(pd.DataFrame({"zone": names, "n": 1}))).zone) == names
