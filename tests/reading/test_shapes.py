"""Tables in the shapes that agencies publish. Each must give the rows of the tidy table, or a clear error."""

import calendar
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import YIELDS, assert_same, read, tidy_table

import diffins
from diffins._reading.table.opening import outcomes_and_weather

TIDY = tidy_table()


def wide(table, value="yield", heading="{}"):
    return table.pivot(index="zone", columns="year", values=value).rename(columns=heading.format)


def saved(frame, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_csv(path, **{"index": frame.index.name is not None} | options)
    return path


def weather_of(table):
    return table.drop(columns="yield")


def years_as_columns(table, folder):
    return saved(wide(table), folder / "yields.csv"), weather_of(table), {}


def a_column_for_each_variable_and_year(table, folder):
    parts = [wide(table, name, name + "_{}") for name in ("yield", "heat", "rain")]
    return saved(pd.concat(parts, axis=1), folder / "all.csv"), None, {}


def faostat_wide(table, folder):
    elements = [wide(table, heading="Y{}").assign(Element="Yield"), wide(table, "rain", "Y{}").assign(Element="Area")]
    flagged = pd.concat(elements).assign(**{f"Y{year}F": "E" for year in table.year.unique()})
    with zipfile.ZipFile(folder / "crops.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("Crops_All_Data.csv", flagged.to_csv())
        archive.writestr("Crops_Flags.csv", "Flag,Description\nE,Estimated value\n")
        archive.writestr("Crops_Elements.csv", "Element Code,Element\n5412,Yield\n")
    return folder / "crops.zip", weather_of(table), {"crop_yield": "Value", "where": {"Element": "Yield"}}


def eurostat(table, folder):
    cells = wide(table).map(
        lambda value: ": c" if np.isnan(value) else f"{value:.0f} {'pe'[int(value) % 2] * (value > 2000)}"
    )
    cells = pd.concat([cells.rename(index="A,YI,{}".format), wide(table, "rain").rename(index="A,AR,{}".format)])
    path = saved(cells.rename_axis("freq,strucpro,geo\\TIME_PERIOD"), folder / "apro.tsv.gz", sep="\t")
    names = {"zone": "geo", "period": "TIME_PERIOD", "crop_yield": "OBS_VALUE", "where": {"strucpro": "YI"}}
    return path, weather_of(table), names | {"weather_zone": "zone", "weather_period": "year"}


def ibge_rows(table, merged):
    cells, years = wide(table), sorted(set(table.year))
    ids = ["", ""] if merged else ["Cód.", "Município"]
    return [
        ["Tabela 1612 - Rendimento médio da produção"],
        ["Cód.", "Município", "Ano x Produto"],
        [*ids, *years],
        [*ids, *["Trigo (em grão)"] * len(years)],
        *([zone, f"{zone} (PR)", *("..." if np.isnan(x) else int(x) for x in row)] for zone, row in cells.iterrows()),
        ["Fonte: IBGE - Produção Agrícola Municipal"],
        ["Legenda"],
        ["...", "Valor não disponível"],
    ]


def ibge_csv(table, folder):
    lines = (";".join(f'"{cell}"' for cell in row) for row in ibge_rows(table, merged=False))
    (folder / "tabela.csv").write_text("\n".join(lines), encoding="utf-8-sig")
    return folder / "tabela.csv", weather_of(table), {"zone": "Cód.", "weather_zone": "zone"}


def ibge_workbook(table, folder):
    book = openpyxl.Workbook()
    for row in ibge_rows(table, merged=True):
        book.active.append(row)
    book.save(folder / "tabela.xlsx")
    return folder / "tabela.xlsx", weather_of(table), {"zone": "Cód.", "weather_zone": "zone"}


def variables_as_rows(table, folder):
    long = table.assign(price=3).melt(["zone", "year"], var_name="indicator").sample(frac=1, random_state=0)
    long["indicator"] = long.indicator.where(long.year % 2 == 0, long.indicator.str.upper())
    return saved(long.assign(flag=long.indicator.str[0]), folder / "long.csv"), None, {}


def variables_as_rows_and_years_as_columns(table, folder):
    parts = [wide(table, name).assign(PARAMETER=name) for name in ("heat", "rain")]
    return table[["zone", "year", "yield"]], saved(pd.concat(parts), folder / "weather.csv"), {}


def a_file_for_each_site(table, folder):
    for zone, own in weather_of(table).groupby("zone"):
        saved(own.drop(columns="zone"), folder / "weather" / f"POWER_Point_{zone}_v2.csv")
    (folder / "weather" / "README.txt").write_text("Made up, for a test.\n")
    return table[["zone", "year", "yield"]], folder / "weather", {}


def a_file_for_each_year(table, folder):
    for year, own in table.groupby("year"):
        saved(own.drop(columns="year"), folder / f"survey{year}.csv", sep=";" if year % 2 else ",")
    return str(folder / "survey*.csv"), None, {"decimal": "point"}


def a_file_for_each_site_and_year(table, folder):
    paths = [
        saved(own[["yield", "heat", "rain"]], folder / zone / f"{year}.csv")
        for (zone, year), own in table.groupby(["zone", "year"])
    ]
    return paths, None, {}


def files_with_columns_in_another_order(table, folder):
    saved(table[:5].assign(remark="x"), folder / "a.csv")
    table[5:].iloc[:, ::-1].rename(columns=str.upper).to_parquet(folder / "b.parquet")
    return folder, None, {}


def partitions(table, folder):
    table.to_parquet(folder / "table", partition_cols=["zone"])
    return folder / "table", None, {}


def stata(table, folder):
    dated = table.assign(year=pd.to_datetime(table.year.astype(str), format="%Y"), zone=table.zone.astype("category"))
    dated.to_stata(folder / "table.dta", write_index=False, version=118, convert_dates={"year": "ty"})
    return folder / "table.dta", None, {}


def r_table(table, folder, mark=" "):
    quoted = table.assign(zone='"' + table.zone + '"').astype(object).fillna("NA")
    rows = (mark.join([f'"{3 * number + 2}"', *map(str, row)]) for number, row in enumerate(quoted.to_numpy()))
    (folder / "table.txt").write_text("\n".join([mark.join(f'"{name}"' for name in table), *rows]) + "\n", "utf-8")
    return folder / "table.txt", None, {}


def r_table_with_commas(table, folder):
    return r_table(table, folder, ",")


SHAPES = [
    years_as_columns,
    a_column_for_each_variable_and_year,
    faostat_wide,
    eurostat,
    ibge_csv,
    ibge_workbook,
    variables_as_rows,
    variables_as_rows_and_years_as_columns,
    a_file_for_each_site,
    a_file_for_each_year,
    a_file_for_each_site_and_year,
    files_with_columns_in_another_order,
    partitions,
    stata,
    r_table,
    r_table_with_commas,
]


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 1000),
    zones=st.lists(
        st.sampled_from(["01001", "1001x", "Alder", "NA", "São Tomé", "Le Mans", "7"]), min_size=2, unique=True
    ),
    years=st.integers(3, 8),
    gaps=st.sampled_from([0.0, 0.3]),
)
def test_a_table_gives_the_same_rows_in_every_shape(shape, seed, zones, years, gaps):
    table = tidy_table(seed, zones, range(1998, 1998 + years), gaps)
    with tempfile.TemporaryDirectory() as folder:
        *sources, data = shape(table, Path(folder))
        assert_same(read(*sources, **YIELDS | data)[0], table)


def power_folder(folder, unit):
    """Rain is 2 mm a day but for July's, and tmax is the month's number plus 15."""
    for number, zone in enumerate(TIDY.zone.unique()):
        lines = [
            "-BEGIN HEADER-",
            "Location: Latitude 1.5 Longitude 36.8",
            "The value for missing source data that cannot be computed: -999",
            f"PRECTOTCORR     MERRA-2 Precipitation Corrected ({unit})",
            "T2M_MAX         MERRA-2 Temperature at 2 Meters Maximum (C)",
            "-END HEADER-",
            ",".join(["PARAMETER", "YEAR", *map(str.upper, calendar.month_abbr[1:]), "ANN"]),
        ]
        for year in TIDY.year.unique():
            lines.append(f"PRECTOTCORR,{year},-999,2,2,2,2,2,{number + year - 2000},2,2,2,2,2,-999")
            lines.append(f"T2M_MAX,{year}," + ",".join(str(15 + month) for month in range(1, 14)))
        (folder / f"{zone}.csv").write_text("\n".join(lines), "utf-8")
    return TIDY[["zone", "year", "yield"]], folder


@pytest.mark.parametrize("dates", [{"date": "date"}, {"date": "YEAR"}, {"date": ["YEAR", "month"]}])
def test_months_as_columns_are_dated_weather_in_the_files_own_units(tmp_path, dates):
    data = YIELDS | {"features": ["PRECTOTCORR", "T2M_MAX"], "season": ["06-01", "07-31"]}
    found, _ = read(*power_folder(tmp_path, "mm/day"), **data | dates)
    assert found["PRECTOTCORR Jul"].tolist() == [31 * (zone + year) for zone in range(4) for year in range(1, 7)]
    assert set(found["PRECTOTCORR Jun"]) == {60} and set(found["T2M_MAX Jul"]) == {22}


def test_months_that_are_asked_for_by_name_stay_features(tmp_path):
    data = YIELDS | {"features": ["JUN", "JUL"], "where": {"PARAMETER": "T2M_MAX"}}
    assert read(*power_folder(tmp_path, "mm/day"), **data)[0][["JUN", "JUL"]].mean().tolist() == [21, 22]


def test_what_is_left_in_doubt_names_its_setting(tmp_path):
    def refusal(*sources, **data):
        with pytest.raises(diffins.InputError) as caught:
            read(*sources, **YIELDS | data)
        return str(caught.value)

    *sources, data = eurostat(TIDY, tmp_path)
    assert "'data.where={strucpro:YI}'" in refusal(*sources, **data | {"where": {}})
    long = TIDY.melt(["zone", "year"])
    assert "'data.where={crop:maize}'" in refusal(pd.concat([long.assign(crop="maize"), long.assign(crop="rice")]))
    only_heat = wide(TIDY, "heat").assign(PARAMETER="T2M")
    assert "Name one of 'T2M'" in refusal(TIDY.iloc[:, :3], only_heat, features="rain")
    for cell in ("12 kg", "3 bn", "2 m", "301k", "450 G"):
        assert "data.flags" in refusal(
            TIDY.astype(str).assign(rain=lambda own, cell=cell: own.rain.mask(own.index == 3, cell))
        )
    flagged = TIDY.assign(rain=TIDY.rain.astype(str) + "G")
    found, notes = read(flagged, **YIELDS, flags="G")
    assert_same(found, TIDY)
    assert "status flags 'G'" in notes


def test_an_error_names_the_file_and_row_that_the_cell_came_from(tmp_path):
    outcomes, folder, _ = a_file_for_each_site(
        TIDY.astype({"rain": str}).replace({TIDY.rain.astype(str)[8]: "wet"}), tmp_path
    )
    with pytest.raises(diffins.InputError, match=r"POWER_Point_Alder_v2.csv, row 4: column 'rain' holds 'wet'"):
        read(outcomes, folder, **YIELDS)
    long = TIDY.melt(["zone", "year"]).astype(object)
    long.loc[50, "value"] = "wet"
    with pytest.raises(diffins.InputError, match=r"long.csv, row 52: column 'rain' holds 'wet'"):
        read(saved(long, tmp_path / "long.csv"), **YIELDS)
    saved(weather_of(TIDY).query("zone == 'NA'")[["year", "rain"]], folder / "POWER_Point_NA_v2.csv")
    with pytest.raises(diffins.InputError, match=r"NA_v2.csv: it has no column 'heat'"):
        read(outcomes, folder, **YIELDS)


def test_the_paths_that_a_shell_makes_of_patterns_are_sorted_into_two_tables(tmp_path):
    states = [str(saved(own.iloc[:, :3], tmp_path / f"y{n}.csv")) for n, (_, own) in enumerate(TIDY.groupby("zone"))]
    sites = [str(saved(weather_of(own), tmp_path / f"w{n}.csv")) for n, (_, own) in enumerate(TIDY.groupby("zone"))]
    assert outcomes_and_weather([*states, *sites]) == (states, sites)
    assert outcomes_and_weather([states[0], *sites]) == (states[:1], sites)
    assert outcomes_and_weather(states) == (states, None)


def test_pay_takes_the_shapes_that_train_does(saved_run, table, cli, tmp_path):
    new = table[table.period > 27].drop(columns="loss")
    for zone, own in new.groupby("zone"):
        saved(own.drop(columns="zone").melt("period"), tmp_path / "new" / f"{zone}.csv")
    assert cli("pay", saved_run.folder, *sorted(tmp_path.glob("new/*")), "out=paid.csv").returncode == 0
    np.testing.assert_allclose(pd.read_csv("paid.csv").predicted_loss, saved_run.pay(new).predicted_loss, rtol=1e-12)
    alone = saved_run.pay(tmp_path / "new" / f"{zone}.csv")
    assert alone.zone.tolist() == [zone] * 3


@pytest.mark.parametrize("name", ["Yield (Ton./Ha.)", "Yield (Ton./Ha"])
def test_a_heading_keeps_its_brackets_and_its_span_of_years(name):
    table = tidy_table()
    frame = table.pivot(index="zone", columns="year", values="yield")
    frame = frame.rename(columns=lambda year: f"{year} - {year + 1} Yield (Ton./Ha.)").reset_index()
    weather = table.drop(columns="yield").assign(year=[f"{year} - {year + 1}" for year in table.year])
    found, notes = read(frame, weather, **YIELDS | {"crop_yield": name})
    assert found.outcome.tolist() == table["yield"].tolist() and "'Yield (Ton./Ha.)'" in notes


@pytest.mark.parametrize("remark", ["Previsão (¹)", "(p)", "*"])
def test_a_last_year_that_is_marked_as_a_forecast_is_read_with_a_note(remark):
    table = tidy_table()
    frame = table.pivot(index="zone", columns="year", values="yield").rename(columns={2006: f"2006 {remark}"})
    found, notes = read(frame.reset_index(), weather_of(table), **YIELDS)
    assert_same(found, table)
    assert "may not be final" in notes
