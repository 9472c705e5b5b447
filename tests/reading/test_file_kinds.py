"""Formats, archives and their limits, and files that are no table at all."""

import bz2
import gzip
import lzma
import pickle
import sqlite3
import zipfile

import numpy as np
import pandas as pd
import pytest
from reading import YIELDS, assert_same, read, tidy_table

import diffins
from diffins._reading.table import formats, sources

TIDY = tidy_table()
CSV = TIDY.to_csv(index=False).encode()


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return path


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_compressed_table_is_read(tmp_path, pack):
    (tmp_path / "table").write_bytes(pack(CSV))
    assert_same(read(tmp_path / "table", **YIELDS)[0], TIDY)


def test_a_zip_gives_each_table_by_its_columns_or_by_its_name(tmp_path):
    parts = {"yields_csv": TIDY.iloc[:, :3], "weather_csv": TIDY.drop(columns="yield")}
    path = zipped(tmp_path / "all.zip", notes_pdf="%PDF-", **{k: v.to_csv(index=False) for k, v in parts.items()})
    for paths in ((path, path), (path / "yields.csv", path / "w*.csv")):
        assert_same(read(*paths, **YIELDS)[0], TIDY)
    with pytest.raises(diffins.InputError, match="holds no rain.csv. It holds 'notes.pdf', 'weather.csv'"):
        read(path / "rain.csv", **YIELDS)


@pytest.mark.parametrize("version", [114, 117, 119])
def test_stata_is_read_in_each_version(tmp_path, version):
    TIDY.to_stata(tmp_path / "table.dta", write_index=False, version=version)
    assert_same(read(tmp_path / "table.dta", **YIELDS, encoding="cp1250")[0], TIDY)
    (tmp_path / "cut.dta").write_bytes((tmp_path / "table.dta").read_bytes()[:400])
    with pytest.raises(diffins.InputError, match="is a Stata file that cannot be read"):
        read(tmp_path / "cut.dta", **YIELDS)


@pytest.mark.parametrize("mark", [" ", "\t"])
@pytest.mark.parametrize("row_names", [True, False])
def test_rs_table_without_quotes(tmp_path, mark, row_names):
    table = TIDY.assign(zone=TIDY.zone.str.replace(" ", "_"))
    table.set_axis(range(5, 29)).to_csv(tmp_path / "table.txt", sep=mark, index=row_names, index_label=False)
    assert_same(read(tmp_path / "table.txt", **YIELDS)[0], table)


def test_rs_quotes_within_a_text_and_a_csvs_backslashes(tmp_path):
    (tmp_path / "r.txt").write_text('"zone" "period" "loss" "x"\n"1" "the \\"Vale\\"" 1 0.5 3\n')
    pd.DataFrame({"zone": ['a\\"b'], "period": 1, "loss": 0.5, "x": 3}).to_csv(tmp_path / "usual.csv", quoting=1)
    assert [read(tmp_path / name, features="x")[0].index[0][0] for name in ("r.txt", "usual.csv")] == [
        'the "Vale"',
        'a\\"b',
    ]


def test_a_decimal_comma_on_every_row_is_not_taken_for_row_names(tmp_path):
    (tmp_path / "table.csv").write_text("year,zone,heat,yield,rain\n2001,a,20,3,5,400\n2002,a,21,3,6,410\n")
    with pytest.raises(diffins.InputError, match="row 2: it has 6 cells"):
        read(tmp_path / "table.csv", **YIELDS)


def test_a_very_long_unused_cell_is_passed_over(tmp_path):
    shape = "POLYGON ((" + "10.25 45.125, " * 30_000 + "10.25 45.125))"
    TIDY.assign(geometry=np.where(TIDY.year == 2001, shape, "")).to_csv(tmp_path / "table.csv", index=False)
    assert_same(read(tmp_path / "table.csv", **YIELDS)[0], TIDY)
    TIDY.assign(geometry=b"\x01\x03\xff\xfe", ring=[[1.0, 2.0]] * len(TIDY)).to_parquet(tmp_path / "table.parquet")
    assert_same(read(tmp_path / "table.parquet", **YIELDS)[0], TIDY)


@pytest.mark.parametrize("above", ["", "A title\n\n"])
@pytest.mark.parametrize("below", ["", "Source: made up,,,,\n", "\n\n", ",,,,\n"])
def test_the_quick_parser_for_large_files_agrees_with_the_careful_one(tmp_path, monkeypatch, above, below):
    table = tidy_table(gaps=0.2, zones=["a, b", 'c "d"', "01001"])
    (tmp_path / "table.csv").write_text(above + table.to_csv(index=False) + below)
    careful = read(tmp_path / "table.csv", **YIELDS)
    monkeypatch.setattr(formats, "_LARGE", 200)
    if not below:
        monkeypatch.setattr(formats, "from_rows", None)
    quick = read(tmp_path / "table.csv", **YIELDS)
    assert_same(quick[0], table)
    assert quick[1] == careful[1] and "first: row" in quick[1]


def test_ids_as_bytes_are_decoded_and_ids_as_lists_are_refused():
    assert_same(read(TIDY.assign(zone=TIDY.zone.map(str.encode)), **YIELDS)[0], TIDY)
    with pytest.raises(diffins.InputError, match="column 'zone' holds lists"):
        read(TIDY.assign(zone=TIDY.zone.map(list)), **YIELDS)


def test_a_colon_is_a_gap_and_no_column_of_its_own():
    found, notes = read(TIDY.astype(str).replace({"yield": {"2001.0": ":"}}), **YIELDS, missing=[":"])
    assert len(found) == (TIDY["yield"] != 2001).sum() and "names no column" not in notes


def test_a_negative_exposure_is_offered_as_a_gap():
    table = TIDY.assign(area=np.where(TIDY.index == 3, -1, 50))
    with pytest.raises(diffins.InputError, match=r"'data.missing=\[area:-1\]'"):
        read(table, **YIELDS, exposure="area")
    assert read(table, **YIELDS, exposure="area", missing=["area:-1"])[0].exposure.isna().sum() == 1


def database(path):
    with (connection := sqlite3.connect(path)):
        TIDY.to_sql("yields", connection)
    connection.close()


OTHER_KINDS = {
    "a PDF": lambda path: path.write_bytes(b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n"),
    "GRIB": lambda path: path.write_bytes(b"GRIB\0\0\0\x02" + bytes(range(256))),
    "GeoTIFF": lambda path: path.write_bytes(b"II*\0" + bytes(100)),
    "an R data file": lambda path: path.write_bytes(gzip.compress(b"X\n\0\0\0\x03\xff\xfe")),
    "SQLite": database,
    "Feather": TIDY.to_feather,
    "pickle": lambda path: path.write_bytes(pickle.dumps(TIDY)),
    "JSON": lambda path: TIDY.to_json(path, orient="records"),
    "a web page with no whole table": lambda path: path.write_text("<!DOCTYPE html><html><p>Log in</p></html>"),
    "Word": lambda path: zipped(path, **{"word/document_xml": "<w/>"}),
    "binary file of an unknown kind": lambda path: path.write_bytes(np.random.default_rng(0).bytes(5000)),
    "cannot be read": lambda path: path.write_bytes(zipped(path, table_csv=CSV).read_bytes()[:-30]),
}


@pytest.mark.parametrize("encoding", [None, "cp1250"])
@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_another_kind_of_file_is_named_for_what_it_is(tmp_path, kind, encoding):
    OTHER_KINDS[kind](tmp_path / "table.csv")
    with pytest.raises(diffins.InputError, match=kind) as caught:
        read(tmp_path / "table.csv", **YIELDS, encoding=encoding)
    assert "encoding" not in str(caught.value).replace(str(tmp_path), "")


def test_archives_and_tables_past_their_limits_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_SMALL", 1000)
    (tmp_path / "blank.gz").write_bytes(gzip.compress(b"\n" * 10**6))
    for path in (tmp_path / "blank.gz", zipped(tmp_path / "blank.zip", table_csv="\n" * 10**6)):
        with pytest.raises(diffins.InputError, match="limit of 300 times its size"):
            read(path, **YIELDS)
    monkeypatch.setattr(sources, "machine_memory", lambda: 2400)
    TIDY.to_parquet(tmp_path / "table.parquet")
    (tmp_path / "table.csv").write_bytes(CSV)
    for name, message in (("table.parquet", "has 24 rows, and the limit is 20"), ("table.csv", "a sixth of")):
        with pytest.raises(diffins.InputError, match=message):
            read(tmp_path / name, **YIELDS)


def test_cmd_exes_single_quotes_and_a_sweep_over_odd_names(cli):
    result = cli("train", "'data.features=[rain", "(mm),heat]'", "'seed=3'", "--cfg")
    assert "- rain (mm)\n  - heat\n" in result.stdout and "seed: 3" in result.stdout
    jobs = cli("train", "-m", 'data.features=[rain (mm)],[heat [C],"a, b"]', "--cfg").stdout.split("--- #")[1:]
    assert ["- rain (mm)\n" in jobs[0], "- heat [C]\n  - a, b\n" in jobs[1], len(jobs)] == [True, True, 2]


def test_jax_platforms_is_named_when_it_asks_for_what_is_absent(python):
    result = python("-m", "diffins", "train", env={"JAX_PLATFORMS": "no_such_device"})
    assert result.returncode == 2 and "JAX_PLATFORMS" in result.stderr and len(result.stderr.splitlines()) == 1


def test_a_dataframe_that_is_wide_is_read_too():
    years = TIDY.pivot(index="zone", columns="year", values="yield")
    assert_same(read(years, TIDY.drop(columns="yield"), **YIELDS)[0], TIDY)
    with pytest.raises(diffins.InputError, match="not this Series"):
        read(pd.Series([1, 2]), **YIELDS)
