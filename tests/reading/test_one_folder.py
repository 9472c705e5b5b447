"""A folder in CY-Bench's layout."""

import numpy as np
import pandas as pd
import pytest
import yaml
from reading import read

import diffins
from diffins._cli.usage import CONF

DATA = yaml.safe_load((CONF / "experiment/cybench.yaml").read_text())["data"]
ZONES = ["XX01", "XX02", "XX03"]


def published(folder):
    random, days = np.random.default_rng(0), pd.date_range("2001-01-01", "2006-12-31")

    def dated(dates, **ranges):
        rows = pd.MultiIndex.from_product([ZONES, dates.strftime("%Y%m%d")], names=["adm_id", "date"]).to_frame(
            index=False
        )
        return rows.assign(**{name: random.uniform(*ends, len(rows)).round(2) for name, ends in ranges.items()})

    years = pd.MultiIndex.from_product([ZONES, range(2002, 2007)], names=["adm_id", "harvest_year"]).to_frame(
        index=False
    )
    tables = {
        "yield": years.assign(**{"yield": np.r_[0, random.uniform(2, 4, 14).round(2)]}, production=9.5),
        "meteo": dated(days, tmin=(0, 9), tmax=(10, 25), prec=(0, 5), rad=(1e6, 2e7), cwb=(-3, 3)),
        "fpar": dated(days[days.day.isin([1, 11, 21])], fpar=(10, 60)),
        "ndvi": dated(days[days.day_of_year % 8 == 1], ndvi=(0.2, 0.8)),
        "soil_moisture": dated(days, ssm=(2, 6)),
        "soil": pd.DataFrame({"adm_id": ZONES, "awc": 12.0}),
        "crop_calendar": pd.DataFrame({"adm_id": ZONES, "sos": [304.6, 320.0, 15.2], "eos": [181.0, 190.4, 170.0]}),
        "location": pd.DataFrame({"adm_id": ZONES[::-1], "latitude": [43.0, 42.0, 41.0], "longitude": -3.5}),
    }
    for name, table in tables.items():
        table.assign(crop_name="wheat").to_csv(folder / f"{name}_wheat_XX.csv", index=False)
    return tables


def test_each_file_takes_its_role(tmp_path, cli):
    tables = published(tmp_path)
    result = cli("inspect", tmp_path)
    assert result.returncode == 0 and "14 rows to train on" in result.stdout and "=cybench" in result.stdout, (
        result.stderr
    )
    found, _ = read(tmp_path, **DATA)
    assert found.lat.groupby(level=0).first().tolist() == [41, 42, 43]
    rain = tables["meteo"].query("adm_id == 'XX01' and '20021101' <= date <= '20030630'").prec.sum()
    assert found.loc["XX01", "2003"].filter(like="prec part").sum() == pytest.approx(rain)
    assert {name.split()[0] for name in found if "part" in name} == {
        "tmax",
        "tmin",
        "prec",
        "fpar",
        "ndvi",
        "soil",
        "water",
    }


def test_it_does_without_what_the_folder_lacks_and_says_so(tmp_path):
    published(tmp_path)
    for name in ("meteo", "location"):
        (tmp_path / f"{name}_wheat_XX.csv").unlink()
    found, notes = read(tmp_path, **DATA)
    assert len(found) == 14 and "No file has 'tmax', 'tmin', 'prec', 'latitude', 'longitude'" in notes
    (tmp_path / "yield_wheat_XX.csv").unlink()
    with pytest.raises(diffins.InputError, match="no file has the column 'yield'"):
        read(tmp_path, **DATA)


def test_a_zone_with_no_place_is_named_and_a_wrong_place_is_found_in_its_file(tmp_path):
    places = published(tmp_path)["location"]
    places[1:].to_csv(tmp_path / "location_wheat_XX.csv", index=False)
    found, notes = read(tmp_path, **DATA)
    assert len(found) == 9 and "no row for 1 zone" in notes
    places.replace(42.0, 420.0).to_csv(tmp_path / "location_wheat_XX.csv", index=False)
    with pytest.raises(diffins.InputError, match="location_wheat_XX.csv, row 3: column 'latitude'"):
        read(tmp_path, **DATA)
