import shlex

import pandas as pd
import pytest
import test_days_as_columns as days
import test_geotiff as tiffs
import test_shapes as shapes
from helpers import daily_tables
from reading import assert_same, read, tidy_table
from test_grids import OUTCOMES, hourly_files, pytestmark  # noqa: F401

from diffins._cli.arguments import parse
from diffins._cli.config import settings_of

TIDY = tidy_table(gaps=0.1)


def suggested(result):
    """What the command that it prints would read."""
    assert result.returncode == 0, result.stderr
    arguments = parse("train", shlex.split(result.stdout.splitlines()[-1])[2:])
    return read(*arguments.tables(), **settings_of(arguments).data.values())[0]


def as_paths(sources, folder):
    for number, source in enumerate(each for each in sources if each is not None):
        yield shapes.saved(source, folder / "plain" / f"{number}.csv") if hasattr(source, "to_csv") else source


@pytest.mark.parametrize(
    "shape",
    [
        shapes.years_as_columns,
        shapes.a_column_for_each_variable_and_year,
        shapes.faostat_wide,
        shapes.eurostat,
        shapes.ibge_csv,
        shapes.variables_as_rows_and_years_as_columns,
        shapes.a_file_for_each_site,
        shapes.stata,
        shapes.r_table,
    ],
)
def test_the_suggested_command_reads_the_table(cli, tmp_path, shape):
    result = cli("inspect", *as_paths(shape(TIDY, tmp_path)[:2], tmp_path))
    assert_same(suggested(result), TIDY)
    assert "4 zones" in result.stdout and "6 periods: 2001 to 2006" in result.stdout
    assert f"{TIDY['yield'].isna().sum()} gap" in result.stdout and "the outcome is missing" in " ".join(
        result.stdout.split()
    )


def test_given_settings_are_kept_and_an_outcome_is_never_a_feature(cli, tmp_path):
    path = shapes.saved(TIDY.assign(production=TIDY["yield"] * 5, acres=5, lat=40, lon=-90), tmp_path / "table.csv")
    assert list(suggested(cli("inspect", path))) == ["outcome", "exposure", "lat", "lon", "heat", "rain"]
    assert list(suggested(cli("inspect", path, "data.features=rain", "data.exposure=null")))[1:] == [
        "lat",
        "lon",
        "rain",
    ]
    refused = cli("inspect", path, "data.features=snow")
    assert refused.returncode == 2 and "no column 'snow'" in refused.stderr and "diffins train" in refused.stdout
    assert not list(tmp_path.glob("checkpoints")) and not list(tmp_path.glob("run"))


def test_an_outcome_that_is_named_on_rows_keeps_the_other_variables(cli, tmp_path):
    long = TIDY.assign(area=7).melt(["zone", "year"], var_name="Element")
    crops = pd.concat([long.assign(Item="Maize"), long[::2].assign(Item="Rice, paddy", value=1)])
    result = cli(
        "inspect", shapes.saved(crops, tmp_path / "fao.csv"), "data.crop_yield=yield", "data.features=[heat,rain]"
    )
    assert_same(suggested(result), TIDY)


def test_dated_weather_and_grids_are_recognised(cli, tmp_path):
    outcomes, daily = (table[table.zone < "synthetic-03"] for table in daily_tables())
    parts = {"YEAR": daily.date.dt.year, "DOY": daily.date.dt.day_of_year, "T2M_MAX": daily.tmax, "T2M_MIN": daily.tmin}
    result = cli("inspect", *as_paths([outcomes, daily[["zone", "rain"]].assign(**parts)], tmp_path))
    assert "soil water Jul" in suggested(result) and "from 04-01 to 09-30, by day" in result.stdout
    (tmp_path / "grid").mkdir()
    result = cli(
        "inspect",
        *as_paths([OUTCOMES], tmp_path),
        hourly_files(tmp_path / "grid", "accumulated"),
        "data.season=[07-01,07-31]",
    )
    assert "tmin 1–10 Jul" in suggested(result)


SITE_DETAILS = {
    "a wider table": ("latitude,longitude,elevation,timezone\n20.5,78.25,310.0,GMT\n\n", "time,rain (mm)", ","),
    "usual names": ("Station,Lat,Lon,State\nA1,20.5,78.25,MT\n", "Day of reading,rain (mm)", ","),
    "tabs": ("Nome: ALDER\n\n", "Data Medicao\tCHUVA, DIARIA, AUT (mm)\t", "\t"),
    "as wide": ("lat,lon\n20.5,78.25\n\n", "time,rain (mm)", ","),
    "a list": ("Nome: ALDER\nLatitude: -15,78\nSituacao: Operante\n\n", "Data Medicao;CHUVA, DIARIA (mm);", ";"),
    "pairs": ("Station;A1\nState;MT\nLat;-15,78\nLon;-47,9\n", "Data Medicao;CHUVA, DIARIA (mm);Dia juliano", ";"),
}


@pytest.mark.parametrize("kind", SITE_DETAILS)
def test_details_of_the_site_above_the_header_are_passed_over(cli, tmp_path, kind):
    details, header, mark = SITE_DETAILS[kind]
    for zone, own in days.DAILY.query("month == 7").groupby("zone"):
        rain = own.rain.astype(str).str.replace(".", "." if mark == "," else ",")
        rows = [
            [f"{x.year}-07-{x.day:02}", cell, str(x.doy) * (kind == "pairs")]
            for x, cell in zip(own.itertuples(), rain, strict=True)
        ]
        lines = [mark.join(row[: header.count(mark) + 1]) for row in rows]
        (tmp_path / f"site_{zone}.csv").write_text(details + "\n".join([header, *lines]))
    found = suggested(cli("inspect", *as_paths([days.OUTCOMES], tmp_path), tmp_path / "site_*.csv"))
    totals = days.DAILY.query("month == 7").groupby(["zone", "year"]).rain.sum()
    assert found.filter(like="(mm)").sum(axis=1).tolist() == pytest.approx(totals.tolist())


@pytest.mark.parametrize("shape", ["days", "variables", "months"])
def test_a_column_for_each_day_is_recognised(cli, tmp_path, shape):
    table = {
        "days": days.wide("d{}"),
        "variables": pd.concat({"rain": days.wide("VALUE{}")}, names=["element"]),
        "months": days.DAILY.pivot(index=["zone", "year", "day"], columns="month", values="rain"),
    }[shape]
    table.to_csv(path := tmp_path / ("rainfall.csv" if shape != "variables" else "ghcn.csv"))
    found = suggested(cli("inspect", *as_paths([days.OUTCOMES], tmp_path), path))
    assert found["rain Jul"].tolist() == pytest.approx(
        days.DAILY.query("month == 7").groupby(["zone", "year"]).rain.sum().tolist()
    )


def test_geotiffs_and_a_shapefile_are_recognised(cli, tmp_path):
    folder, zones = (
        tiffs.by_month(tmp_path / "grids", tiffs.CELLS * 10, "chirps-v2.0"),
        tiffs.shapes(tmp_path / "z.shp"),
    )
    result = cli("inspect", *as_paths([tiffs.NAMED], tmp_path), *sorted(folder.iterdir()), f"data.polygons={zones}")
    assert "GeoTIFF, 2 files" in result.stdout and suggested(result)["rain Jul"].iloc[1] == pytest.approx(20 / 1.5)


def test_the_features_of_several_tables_are_all_suggested(cli, tmp_path):
    daily = days.DAILY.assign(date=pd.to_datetime(days.DAILY[["year", "month", "day"]]))[["zone", "date", "rain"]]
    composites = daily[daily.date.dt.day % 8 == 1].rename(columns={"rain": "ndvi"}).assign(ndvi=0.5)
    found = suggested(cli("inspect", *as_paths([days.OUTCOMES, daily, composites], tmp_path)))
    assert found["ndvi Jul"].tolist() == pytest.approx([0.5] * len(found))
    assert found["rain Jul"].sum() == pytest.approx(days.DAILY.query("month == 7").rain.sum())
