import hashlib
import json
import os
import shlex
import time
from datetime import date
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd
import pytest
from mirror import CUT, dly, gazetteer, nass, serving, station_list, weather_at

import diffins
from diffins._cli.studies import panels_of
from diffins._fetching import downloads, power
from diffins._fetching.downloads import SOURCES
from diffins._reading.table.sources import files_of

MAIZE = b"adm_id,year,yield\n" + b"IL_ADAMS,2001,9.5\n" * 50
PAGE = (200, {}, b"\n<!DOCTYPE html><html>Down for maintenance</html>")
ZONES = "zone,lat,lon\n007,40.1,-88.2\nNA,40.2,-88.0\nfar,41.3,-93.5\n"
BELT, EAST, WEST = "USC00118740", "USC00011084", "USC00049999"
FLAGGED = pd.Timestamp("2000-07-04")


@pytest.fixture
def waits(monkeypatch):
    """The pauses that a fetch asks for. None is made."""
    asked = []
    clock = SimpleNamespace(
        time=time.time, monotonic=lambda: sum(asked), sleep=lambda wait: wait and asked.append(wait)
    )
    monkeypatch.setattr(downloads, "time", clock)
    return asked


@pytest.fixture
def mirror(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving() as server:
        yield server


@pytest.fixture
def fetch(cli, mirror, waits):
    Path("zones.csv").write_text(ZONES)
    return lambda *words: cli("fetch", "out=data", f"mirror={mirror.url}", "cache=cache", *words)


@pytest.fixture
def pin(mirror, monkeypatch):
    """Serve a generated file in place of a pinned one."""

    def serve(hashes, key, path, content):
        monkeypatch.setitem(hashes, key, hashlib.sha256(content).hexdigest())
        mirror.files[path] = content

    return serve


@pytest.fixture
def maize(pin):
    path = "features/maize/US/grain_maize_US.csv"
    pin(SOURCES["cybench"]["sha256"], path, path, MAIZE)


@pytest.fixture
def us(mirror, pin, monkeypatch):
    """17005 is too short, 17007 has no place, and 998 is several counties."""
    record = {str(year): 100.0 + year % 7 for year in range(1945, 2026)}
    states = {
        "17": {"001": record | {"1988": 0.0}, "003": record, "005": {"2000": 90.0}, "007": record, "998": record},
        "06": {"019": record},
    }
    for crop in ("corn", "soybeans"):
        monkeypatch.setitem(SOURCES["nass"]["sha256"], crop, hashes := {})
        for state, yields in states.items():
            pin(hashes, state, f"/data/states/{state}/crops/{crop}.json", nass(yields))
    for key, ids in {"corn_belt_counties": "17001", "corn_belt_stations": BELT, "other_stations": EAST}.items():
        monkeypatch.setitem(SOURCES, key, ids)
    places = {"17001": (40.01234, -88.5), "17003": (39.5, -88.0), "17005": (39.0, -88.0), "06019": (36.8, -119.7)}
    stations = [
        (EAST, "BREWTON", 31.0, -87.0, ""),
        (WEST, "FRESNO, EAST", 36.7, -119.7, "HCN"),
        ("USC00110001", "A GARDEN", 40.0, -88.5, ""),
        (BELT, "URBANA", 40.0842, -88.2404, "HCN"),
    ]
    mirror.files["/Gaz_counties_national.zip"] = gazetteer(places)
    mirror.files["/ghcnd-stations.txt"] = station_list(stations)
    days = weather_at(40, -88, "2000-01-01", "2000-12-31")
    record = pd.concat([days[:5].shift(-60 * 365, freq="D"), days, days[:5].shift(25 * 366, freq="D")])
    mirror.files |= {f"/all/{name}.dly": dly(name, record, [("TMAX", FLAGGED)]) for name in (BELT, EAST, WEST)}
    return days


def cached():
    return [path for path in Path("cache").rglob("*") if path.is_file()]


def printed_command(result):
    return next(shlex.split(line)[1:] for line in result.stdout.splitlines() if line.startswith("    diffins train"))


def test_listing_the_sets_and_fetching_never_import_jax(python, mirror, tmp_path):
    (tmp_path / "zones.csv").write_text("Zone;Latitude;Longitude\na;-31,5;-61,25\n")
    calls = [["fetch"], f"fetch power zones.csv years=[2000,2000] mirror={mirror.url} cache=cache out=data".split()]
    script = f"import sys; from diffins._cli import main; print([*map(main, {calls})], 'jax' in sys.modules)"
    printed = python("-c", script).stdout
    assert "us_soybeans" in printed and "[10-01,03-31]" in printed and printed.endswith("[0, 0] False\n")


def test_spanish_wheat_is_written_as_published_and_then_comes_from_the_cache(fetch, mirror, pin, capsys):
    hashes = SOURCES["cybench"]["sha256"]
    published = {Path(path).name: path.encode() for path in hashes if path.startswith("wheat")}
    for content in published.values():
        pin(hashes, content.decode(), content.decode(), content)
    result = fetch("spain_wheat")
    assert printed_command(result) == ["train", "data", "experiment=cybench"] and "CY-Bench" in result.stdout
    assert mirror.asked[0].startswith("/raw.githubusercontent.com/WUR-AI/sample_data/d4a7cf6")

    folder = diffins.fetch("spain_wheat", out="my wheat", mirror=mirror.url, cache=Path("cache"))
    assert {path.name: path.read_bytes() for path in folder.glob("*.csv")} == published and len(published) == 5
    assert len(mirror.asked) == 5 and "diffins train 'my wheat'" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fault", "cause", "wait"),
    [
        (lambda content: content.replace(b"9.5", b"9.6"), "checksum", 1),
        (CUT, "the connection was cut", 1),
        (PAGE, "a web page", 1),
        ((503, {}, b""), "503", 1),
        ((429, {"Retry-After": "7"}, b""), "429", 7),
        ((429, {"Retry-After": "soon"}, b""), "429", 60),
    ],
)
def test_a_fault_is_tried_again_and_never_leaves_a_file(fetch, mirror, maize, waits, fault, cause, wait):
    mirror.faults = [fault] * 6
    failed = fetch("us_maize")
    assert failed.returncode == 1 and len(mirror.asked) == 5 and waits[0] == wait
    assert all(word in failed.stderr.splitlines()[-1] for word in (cause, "grain_maize_US.csv", "repeat the command"))
    assert cached() == list(Path("data").iterdir()) == []
    assert fetch("us_maize").returncode == 0 and Path("data/grain_maize_US.csv").read_bytes() == MAIZE


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ((404, {}, b""), "404"),
        ((422, {"Content-Type": "application/json"}, b'{"messages": ["No such day."]}'), "No such day."),
        ((429, {"Retry-After": "7200"}, b""), "in 120 minutes"),
    ],
)
def test_a_refusal_is_not_tried_again(fetch, mirror, fault, message):
    mirror.faults = [fault]
    assert message in fetch("us_maize").stderr and len(mirror.asked) == 1


def test_a_damaged_cache_is_mended(fetch, mirror, maize):
    for words in (["us_maize"], ["power", "zones.csv", "years=[2000,2000]", "out=weather"]):
        fetch(*words)
        for path in cached():
            path.write_bytes(path.read_bytes()[:100])
        assert fetch(*words).returncode == 0
    assert len(mirror.asked) == 2 * 3 and Path("data/grain_maize_US.csv").read_bytes() == MAIZE


def test_only_its_own_unchanged_files_are_replaced(fetch, mirror, maize):
    assert fetch("us_maize").stdout.startswith("Wrote") and fetch("us_maize").stdout.startswith("Replaced")
    assert "describes other data" in fetch("power", "zones.csv").stderr
    (table := Path("data/grain_maize_US.csv")).write_text("mine")
    assert "overwrite=true" in fetch("us_maize").stderr and table.read_text() == "mine"
    assert fetch("us_maize", "overwrite=true").returncode == 0 and table.read_bytes() == MAIZE

    fetch("power", "zones.csv", "years=[2000,2001]", "out=weather")
    assert "describes other data" in fetch("power", "zones.csv", "years=[2001,2001]", "out=weather").stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["us_rice"], "Use one of: spain_wheat"),
        (["us_maize", "states=[IL]"], "no use for the setting states"),
        (["us_maize", "folder"], "takes no table"),
        (["us_maize", "out=zones.csv"], "zones.csv cannot be written"),
        (["us_maize", "cache=zones.csv"], "another folder with cache="),
        (["us_soybeans", "states=[IL,CA]"], "'CA', for which there are no county yields of soybeans"),
        (["power"], "needs a table of ZONES"),
        (["power", "zones.csv", "years=[1970,1990]"], "from 1981"),
        (["power", "zones.csv", "years=[2000,1990]"], "ends before it starts"),
        (["power", "zones.csv", "data.zone=county"], "Set data.zone"),
        (["power", "zones.csv", "data.coordinates=[lon,lat]"], "'lon' cannot hold the latitude"),
    ],
)
def test_bad_settings_are_refused_before_any_request(fetch, mirror, words, message):
    result = fetch(*words)
    assert result.returncode == 2 and message in result.stderr and not mirror.asked


def test_the_corn_belt_has_its_own_counties_stations_and_years(fetch, us):
    result = fetch("us_corn", "states=corn_belt")
    table, daily = (pd.read_parquet(f"data/{name}.parquet") for name in ("corn_belt", "us_daily"))
    assert table.iloc[0].to_dict() == {"county": "17001", "year": 1950, "yield": 104.0, "lat": 40.012, "lon": -88.5}
    assert (
        list(table["year"]) == [year for year in range(1950, 2023) if year != 1988] and "1 yield of 0" in result.stderr
    )
    assert Path("data/us_stations.csv").read_text() == f"station,name,lat,lon\n{BELT},URBANA,40.0842,-88.2404\n"
    us.loc[FLAGGED, "tmax"] = np.nan
    assert list(daily["date"]) == list(us.index) and set(daily["station"]) == {BELT}
    np.testing.assert_allclose(daily[["tmax", "tmin", "rain"]], us, atol=1e-5)


def test_named_states_take_the_stations_near_them(fetch, us):
    fetch("us_corn", "states=[ca]", "years=[2000,2025]")
    assert list(pd.read_csv("data/us_stations.csv")["name"]) == ["FRESNO, EAST"]
    assert pd.read_parquet("data/us_corn.parquet")["year"].max() == 2025
    assert pd.read_parquet("data/us_daily.parquet")["date"].max().year == 2025

    result = fetch("us_soybeans", "states=[17,IL]", "out=beans")
    assert set(pd.read_parquet("beans/us_soybeans.parquet")["zone"]) == {"17001", "17003"}
    assert "'17005'" in result.stderr and "'17007'" in result.stderr and "17998" not in result.stderr


def test_the_checkpoints_list_finds_what_is_fetched(fetch, us):
    fetch("us_corn", "out=data/dated")
    fetch("us_soybeans", "out=data/panels")
    for panel in panels_of("summer_crops", "data").values():
        sources = panel["table"], panel["weather"], panel["data"]["stations"]
        (table,), (daily,), (stations,) = ([file.path for file in files_of(each, [])] for each in sources)
        keys = {panel["data"].get(key, key) for key in ("zone", "period")}
        assert keys < set(pd.read_parquet(table).columns)
        assert set(pd.read_parquet(daily)["station"]) == set(pd.read_csv(stations)["station"]) == {BELT, EAST}


@pytest.mark.parametrize("file", [f"/all/{BELT}.dly", "/ghcnd-stations.txt", "/Gaz_counties_national.zip"])
@pytest.mark.parametrize("spoil", [lambda content: content[:-20], lambda _: b"Service unavailable\n"])
def test_a_file_with_no_hash_is_checked_by_its_content(fetch, mirror, us, file, spoil):
    whole, mirror.files[file] = mirror.files[file], spoil(mirror.files[file])
    failed = fetch("us_corn", "states=corn_belt")
    assert failed.returncode == 1 and file in failed.stderr and not list(Path("data").iterdir())
    mirror.files[file], mirror.asked = whole, []
    assert fetch("us_corn", "states=corn_belt").returncode == 0 and mirror.asked[0].endswith(file)


def test_real_files_give_the_manuals_rows(fetch, mirror, data_folder):
    raw, belt = data_folder / "raw", pd.read_parquet(data_folder / "dated/corn_belt.parquet").drop(columns="acres")
    belt = belt[belt["county"].str.startswith("17")].reset_index(drop=True)
    mirror.files = {
        "/17/crops/corn.json": (raw / "nass/17_corn.json").read_bytes(),
        f"/{BELT}.dly": (raw / f"ghcn/{BELT}.dly").read_bytes(),
        "/ghcnd-stations.txt": station_list([(BELT, "URBANA", 40.0842, -88.2404, "")]),
        ".zip": gazetteer({row.county: (row.lat, row.lon) for row in belt.itertuples()}),
    }
    fetch("us_corn", "states=[IL]")
    pd.testing.assert_frame_equal(pd.read_parquet("data/us_corn.parquet"), belt)
    daily = pd.read_parquet(data_folder / "dated/us_daily.parquet", filters=[("station", "==", BELT)])
    presumed_dry = [
        pd.Timestamp(int(line[11:15]), int(line[15:17]), day + 1)
        for line in mirror.files[f"/{BELT}.dly"].decode().splitlines()
        for day in range(31)
        if line[17:21] == "PRCP" and line[26 + 8 * day] == "P"
    ]
    daily.loc[daily["date"].isin(presumed_dry), "rain"] = np.nan
    pd.testing.assert_frame_equal(pd.read_parquet("data/us_daily.parquet"), daily, check_exact=True)


def test_power_is_asked_once_for_each_cell_at_its_centre(fetch, mirror, waits):
    Path("zones.csv").write_text(ZONES + "007,40.1,-88.2\ndate line,-16.8,179.9\neast of 180,41.3,266.5\n")
    fetch("power", "zones.csv", "years=[1999,2000]")
    queries = [dict(parse_qsl(urlsplit(address).query)) for address in mirror.asked]
    centres = [(float(query["latitude"]), float(query["longitude"])) for query in queries]
    assert centres == [(-17, -180), (40, -88.125), (41.5, -93.75)] and waits == [2, 2]
    assert queries[0]["time-standard"] == "LST"
    daily = pd.read_parquet("data/power_daily.parquet").set_index(["zone", "date"])
    for zone, centre in {"007": 1, "NA": 1, "far": 2, "east of 180": 2, "date line": 0}.items():
        np.testing.assert_allclose(daily.loc[zone], weather_at(*centres[centre], "1999", "2000-12-31"), atol=1e-5)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("007,45,-88.2", "Another row puts that zone elsewhere"),
        ("new,,-88", "row 5: column 'lat'"),
        ("new,-93.5,41.3", "latitude, then longitude"),
        ("new,31.2 s,61.4", "a minus sign for south"),
        ("Total,81.4,-269.7", "That is no zone"),
        ("new,0,0", "open sea"),
        ("new,40,-999", "-999"),
        (",40,-88", "row 5"),
    ],
)
def test_a_zone_with_no_one_place_is_refused(fetch, mirror, row, message):
    Path("zones.csv").write_text(f"{ZONES}{row}\n")
    result = fetch("power", "zones.csv")
    assert result.returncode == 2 and message in result.stderr and not mirror.asked


def changed(change):
    def fault(content):
        change(answer := json.loads(content))
        return json.dumps(answer).encode()

    return fault


def first_days(answer):
    series = answer["properties"]["parameter"]
    series |= {name: dict(list(days.items())[:99]) for name, days in series.items()}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda _: b'{"messages": ["The archive is busy."]}', "The archive is busy."),
        (changed(lambda answer: answer["geometry"].update(coordinates=[0, 0])), "another place"),
        (changed(lambda answer: answer["parameters"]["T2M_MIN"].update(units="K")), "T2M_MIN is in K"),
        (changed(first_days), "does not hold the days"),
    ],
)
def test_a_wrong_answer_from_power_is_not_used(fetch, mirror, fault, message):
    mirror.faults = [fault] * 5
    result = fetch("power", "zones.csv", "years=[2000,2000]")
    assert result.returncode == 1 and message in result.stderr and cached() == []


def test_powers_code_for_a_gap_is_a_gap(fetch, mirror):
    mirror.faults = [changed(lambda answer: answer["properties"]["parameter"]["T2M_MAX"].update({"20000704": -999}))]
    fetch("power", "zones.csv", "years=[2000,2000]")
    gaps = pd.read_parquet("data/power_daily.parquet").set_index(["zone", "date"]).isna().stack()
    assert list(gaps.index[gaps]) == [("007", FLAGGED, "tmax"), ("NA", FLAGGED, "tmax")]


def rain_as(value, days):
    def change(answer):
        rain = answer["properties"]["parameter"]["PRECTOTCORR"]
        rain |= dict.fromkeys(list(rain)[days], value)

    return changed(change)


def test_an_answer_with_no_rain_at_all_is_blamed_on_the_service(fetch, mirror):
    mirror.faults = [rain_as(-999, slice(None))] * 5
    result = fetch("power", "zones.csv", "years=2000")
    assert result.returncode == 1 and "only -999 for rain" in result.stderr and cached() == []


@pytest.mark.parametrize("hole", [slice(100, 130), slice(-30, None)])
def test_an_answer_with_a_hole_is_used_once_and_then_asked_for_again(fetch, mirror, hole):
    mirror.faults = [rain_as(-999, hole)]
    assert "gaps on 30 days for zone '007'" in fetch("power", "zones.csv", "years=2000").stderr
    assert pd.read_parquet("data/power_daily.parquet").rain.isna().sum() == 2 * 30
    assert "gaps" not in fetch("power", "zones.csv", "years=2000").stderr and len(mirror.asked) == 3
    assert pd.read_parquet("data/power_daily.parquet").rain.notna().sum() == 3 * 366


def test_provisional_weeks_are_marked_and_not_kept(fetch, mirror):
    mirror.faults = [changed(lambda answer: answer["header"].update(sources=["MERRA2", "GEOSIT"]))]
    assert "provisional" in fetch("power", "zones.csv", "years=2000").stderr
    marked = pd.read_parquet("data/power_daily.parquet").query("provisional")
    assert set(marked.zone) == {"007", "NA"} and len(marked) == 2 * 100 and marked.date.min().month == 9
    assert "provisional" in Path("data/SOURCES.md").read_text()
    fetch("power", "zones.csv", "years=2000")
    assert len(mirror.asked) == 3 and "provisional" not in pd.read_parquet("data/power_daily.parquet")


def test_a_withdrawn_station_is_left_out_unless_most_are_gone(fetch, mirror, us):
    del mirror.files[f"/all/{EAST}.dly"]
    assert f"has withdrawn: '{EAST}'" in fetch("us_corn").stderr
    assert set(pd.read_csv("data/us_stations.csv").station) == set(pd.read_parquet("data/us_daily.parquet").station)
    assert set(pd.read_csv("data/us_stations.csv").station) == {BELT}
    del mirror.files[f"/all/{BELT}.dly"]
    failed = fetch("us_corn", "cache=other")
    assert failed.returncode == 1 and "has moved" in failed.stderr and "later" not in failed.stderr


def test_recent_weather_resumes_but_never_hides_newer_days(fetch, mirror, monkeypatch):
    for module in (downloads, power):
        monkeypatch.setattr(module, "today", lambda: date(2020, 10, 3))

    def last_day_after(requests):
        mirror.asked = []
        assert fetch("power", "zones.csv", "years=2020").returncode == 0 and len(mirror.asked) == requests
        return str(pd.read_parquet("data/power_daily.parquet")["date"].max().date())

    def interrupt():
        mirror.faults = [None, (403, {}, b"")]
        assert fetch("power", "zones.csv", "years=2020").returncode == 1

    mirror.last_day = "2020-09-28"
    interrupt()
    assert last_day_after(requests=1) == "2020-09-28"
    mirror.last_day = "2020-09-30"
    assert last_day_after(requests=2) == "2020-09-30" and "end=20201002" in mirror.asked[0]
    interrupt()
    os.utime(cached()[0], (0, time.time() - 25 * 3600))
    assert last_day_after(requests=2) == "2020-09-30"


@pytest.mark.slow
def test_the_printed_command_trains_on_powers_weather_and_a_new_season_is_paid(fetch, cli):
    trained = cli(*printed_command(fetch("power", "zones.csv", "years=[1995,2019]")), "out=run")
    assert trained.returncode == 0, trained.stderr
    fetch("power", "zones.csv", "years=2020", "out=new")
    payouts = diffins.load("run").pay("new/power_daily.parquet")
    assert list(payouts["zone"]) == ["007", "NA", "far"] and set(payouts["period"].astype(int)) == {2020}
    assert payouts["payout"].notna().all()
