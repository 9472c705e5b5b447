"""US counties: their yields from USDA NASS, and their places from the Census Bureau."""

import io
import json
import zipfile

import pandas as pd

from .downloads import Downloads
from .sources import SOURCES

# That of 2010, which gave the manual's corn counties their coordinates.
_GAZETTEER = "https://www2.census.gov/geo/docs/maps-data/data/gazetteer/Gaz_counties_national.zip"
_SEVERAL_COUNTIES = ("998", "999")  # NASS's codes for those that it reports only together


def county_yields(downloads: Downloads, crop: str, states: list[str]) -> pd.DataFrame:
    """County, year and yield, in bushels of grain for each harvested acre."""
    pinned, rows = SOURCES["nass"], []
    for state in downloads.each("yields", states):
        url = f"{pinned['root']}/data/states/{state}/crops/{crop}.json"
        counties = downloads.get(url, json.loads, pinned["sha256"][crop][state])["counties"]
        for code in counties.keys() - _SEVERAL_COUNTIES:
            # The other series are for silage, for planted acres, or for irrigated land alone.
            for series in counties[code]["series"]:
                if series.get("canonical") and series["unit"] == "BU / ACRE":
                    rows += [(state + code, int(year), float(value)) for year, value in series["values"].items()]
    return pd.DataFrame(sorted(rows), columns=["county", "year", "yield"])


def county_places(downloads: Downloads) -> pd.DataFrame:
    """By county: lat and lon."""
    return downloads.get(_GAZETTEER, _read_gazetteer)


def _read_gazetteer(content: bytes) -> pd.DataFrame:
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("Gaz_counties_national.txt") as file:
        table = pd.read_csv(file, sep="\t", dtype=str, encoding="latin-1").rename(columns=str.strip)
    places = table.set_index("GEOID")[["INTPTLAT", "INTPTLONG"]].set_axis(["lat", "lon"], axis=1)
    return places.astype(float).round(3)
