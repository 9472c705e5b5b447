import json
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import COLUMNS, DAILY, NO_FOLDS, TESTS, by_station, daily_tables, small_table
from seasons import mixed_weather, two_crops
from workbooks import pasted, recalculated

import diffins

ODD = ["=1+1", "<b>01</b>", "007", "a*"]


def dated_cases():
    outcomes, weather = daily_tables()
    stations, data = by_station(outcomes, weather)
    stations = stations.assign(tmax=1.8 * stations.tmax + 32)
    season = stations[stations.date > "2020"].sample(frac=0.9, random_state=0).query("date != '2020-07-10'")
    season = season.assign(tmax=season.tmax + 3, rain=season.rain.mask(season.index % 13 == 0))
    for predictor in ("covers", "regional"):
        run = diffins.train(
            outcomes, stations, data=DAILY | data | {"units": {"tmax": "F"}}, predictor=predictor, evaluate=NO_FOLDS
        )
        yield run, "synthetic-05", 2020, season, season

    # Each zone's own winter season, on stations and on composites by zone, of which one is missing.
    weather, data = mixed_weather()
    run = diffins.train(two_crops()[0], weather, data=data, evaluate=NO_FOLDS, method="two_stage")
    days, composites = (rows[rows.date.between("2018-10-01", "2019-03-31")] for rows in weather)
    days, composites = days.assign(tmax=days.tmax + 2), composites[composites.date != "2019-01-17"]
    rows = pd.concat([days, composites.rename(columns={"zone": "station"})])
    yield run, "synthetic-3/rabi", 2019, rows, [days, composites]

    # Rain by the pentad, beside daily temperatures.
    outcomes, weather = daily_tables()
    start = weather.date - pd.to_timedelta(
        weather.date.dt.day - 1 - 5 * ((weather.date.dt.day - 1) // 5).clip(upper=5), "D"
    )
    tables = [weather.drop(columns="rain"), weather.groupby(["zone", start]).rain.sum().reset_index()]
    run = diffins.train(outcomes, tables, data=DAILY, predictor={"covers": 0}, evaluate=NO_FOLDS, method="two_stage")
    season = [rows[rows.date > "2020"] for rows in tables]
    season[1] = season[1].assign(rain=season[1].rain * 0.6)
    yield run, "synthetic-05", 2020, pd.concat(season), season

    # Ten-daily rows by zone, dated as digits, in a season that crosses New Year and holds a leap day.
    random = np.random.default_rng(0)
    dates = pd.date_range("1960-11-01", "2020-03-31")
    dekads = (
        outcomes[["zone"]]
        .drop_duplicates()
        .merge(pd.DataFrame({"date": dates[dates.day.isin([1, 11, 21])]}), how="cross")
    )
    dekads["ndvi"] = 0.5 + 0.1 * random.normal(size=len(dekads))
    winter = dekads[dekads.date.dt.month.isin([1, 2])].groupby(["zone", dekads.date.dt.year]).ndvi.mean()
    dekads["date"] = dekads.date.dt.strftime("%Y%m%d").astype(int)
    data = {"date": "date", "season": ["11-01", "03-31"], "features": "ndvi"}
    run = diffins.train(
        outcomes.assign(loss=(2.2 - 4 * winter).clip(0, 1).to_numpy()),
        dekads,
        data=data,
        predictor="covers",
        evaluate=NO_FOLDS,
    )
    season = dekads.query("date > 20191100").assign(ndvi=lambda rows: rows.ndvi - 0.08)
    yield run, "synthetic-05", 2020, season, season


def undated_cases():
    table = small_table().replace({"zone": {f"synthetic-0{n + 1}": name for n, name in enumerate(ODD)}})
    kinds = [
        {"predictor": "linear", "contract": {"pieces": 3}},
        {"predictor": {"ceiling": 0.9, "components": 4}},
        {"method": "strike"},
        {"data": COLUMNS | {"clusters": 2}, "predictor": {"bags": 2}},
    ]
    for settings, zone in zip(kinds, ODD, strict=True):
        run = diffins.train(table, **{"data": COLUMNS} | settings, evaluate=NO_FOLDS)
        own = run.pay(table)[table.zone == zone]
        season = table[table.period == table.period[own.payout[own.payout > 0].idxmin()]]
        yield run, zone, None, season[["zone", *(feature["name"] for feature in run.terms()["features"])]], season


@pytest.mark.slow
@pytest.mark.parametrize("cases", [dated_cases, undated_cases])
def test_the_workbook_recalculates_to_what_pay_gives(cases, tmp_path):
    if not shutil.which("soffice"):
        pytest.skip("put LibreOffice on the PATH")
    paths, expected = [], []
    for number, (run, zone, when, rows, table) in enumerate(cases()):
        paths.append(pasted(run, tmp_path / f"case{number}", zone, when, rows))
        payouts = run.pay(table, accept_gaps=True)
        paid = payouts[payouts.get("location", payouts.zone) == zone].iloc[0]
        expected.append(["OK", pytest.approx(paid.predicted_loss, abs=1e-6), pytest.approx(paid.payout, abs=1e-6)])
        assert paid.payout > 0
    paths.append(
        pasted(run, tmp_path / "short", zone, when, rows[rows.date < 20200120] if when else rows[rows.zone != zone])
    )
    *found, refused = ([row[1] for row in front[4:7]] for front in recalculated(paths, tmp_path))
    assert found == expected
    assert (
        refused[0] == ("The season is unfinished" if when else "Paste exactly one row for this zone") and not refused[2]
    )


@pytest.mark.slow
def test_the_workbook_refuses_a_code_and_says_what_a_payout_rests_on(tmp_path):
    if not shutil.which("soffice"):
        pytest.skip("put LibreOffice on the PATH")
    outcomes, weather = daily_tables()
    weather, data = by_station(outcomes, weather)
    stopped = weather.assign(tmax=weather.tmax.mask((weather.station == "005") & (weather.date > "2002")))
    run = diffins.train(outcomes, stopped, data=DAILY | data, predictor="covers", evaluate=NO_FOLDS)
    season = weather[weather.date > "2020"].assign(tmax=lambda rows: rows.tmax + 3)
    season = season[(season.station != "005") | (season.date.dt.month != 6)]
    coded = season.assign(tmin=season.tmin.mask(season.date.between("2020-07-01", "2020-07-13"), -99.9))
    paths = [pasted(run, tmp_path / name, "synthetic-05", 2020, x) for name, x in (("good", season), ("coded", coded))]
    good, refused = recalculated(paths, tmp_path)
    assert refused[4][1].startswith("A value cannot be weather")

    paid = run.pay(season).set_index("zone").loc["synthetic-05"]
    assert good[4][1:3] == ("OK", "Others stood in for the nearest station on up to 30 days")
    assert good[6][1] == pytest.approx(paid.payout, abs=1e-6)
    assert [row[1:5] for row in good[12:14]] == [("005", 0, 153, 153), (good[13][1], 183, 30, 30)]
    of_covers = good[[row[0] for row in good].index("Cover") + 1 :]
    np.testing.assert_allclose([x for row in of_covers for x in row[1:3]], list(paid.filter(like="cover_")), atol=1e-6)


def test_a_workbook_of_many_variables_fits_excel_and_shows_its_terms_without_calculating(tmp_path):
    outcomes, weather = diffins.synthetic_daily(zones=3, periods=8)
    monthly = weather[weather.date.dt.day == 1][["zone", "date"]]
    names = [f"x{number}" for number in range(60)]
    monthly = monthly.join(pd.DataFrame(np.random.default_rng(0).random((len(monthly), 60)), monthly.index, names))
    data = DAILY | {"features": names, "season": ["04-01", "04-30"]}
    run = diffins.train(outcomes, monthly, data=data, predictor={"covers": 0}, method="strike", evaluate=NO_FOLDS)
    run.terms(tmp_path)
    with closing(openpyxl.load_workbook(tmp_path / "terms.xlsx", read_only=True)) as book:
        assert max(len(str(cell)) for sheet in book for row in sheet.values for cell in row) < 8192
    with closing(openpyxl.load_workbook(tmp_path / "terms.xlsx", read_only=True, data_only=True)) as book:
        shown = [row[1] for row in book["Payout"].values]
    assert shown[4].startswith("No weather")
    assert shown[7:11] == list(run.contracts.iloc[0][["trigger", "exit", "cap", "premium"]])


def test_a_zones_page_states_its_terms_in_words(covers_run, cli):
    assert cli("terms", covers_run.folder, "zones=[synthetic-05]", "out=sheet").returncode == 0
    (page,) = (path.read_text() for path in Path("sheet/zones").iterdir())
    sheet, contract = json.loads(Path("sheet/terms.json").read_text()), covers_run.contracts.iloc[4]
    (zone,) = sheet["zones"]
    assert all(zone[key] == contract[key] and f"{contract[key]:.4g}" in page for key in ("trigger", "exit"))
    assert all(
        zone[key] == contract[key] and f"{10_000 * contract[key]:,.0f}"[:-1] in page for key in ("cap", "premium")
    )
    heat = zone["covers"][[feature["name"] for feature in sheet["features"]].index("heat")]
    start = pd.Timestamp(f"2000-{heat['from']}")
    assert f"from {start.day} {start.month_name()}" in page and f"is above {heat['threshold']:g} °C" in page
    held = covers_run.held_out.query("zone == 'synthetic-05'")
    assert [row["held_out_payout"] for row in zone["history"]] == list(held.payout)
    assert "1961" in Path("sheet/review/1_synthetic-05.html").read_text() and "utility" not in page


def test_users_text_stays_text(table, tmp_path):
    table = table.replace({"zone": {f"synthetic-0{n + 1}": name for n, name in enumerate([*ODD, "../up"])}})
    table = table.rename(columns={"rain_mid": "=SUM(A1)"})
    diffins.train(table, data={"features": ["=SUM(A1)", "heat_*"]}, method="strike", evaluate=NO_FOLDS).terms(tmp_path)
    cells = [
        cell
        for sheet in openpyxl.load_workbook(tmp_path / "terms.xlsx")
        for row in sheet.iter_rows(max_row=20)
        for cell in row
    ]
    own = [
        cell
        for cell in cells
        if any(name in str(cell.value) for name in ("=1+1", "SUM(A1)", "007")) and isinstance(cell.value, str)
    ]
    assert len(own) > 5 and {cell.data_type for cell in own} == {"s"}
    pages = [path.read_text() for path in tmp_path.rglob("*.html")]
    assert len(pages) == 2 + 3 * 12 and not any("<b>01" in page for page in pages) and "&lt;b&gt;01" in "".join(pages)


def test_a_network_gets_the_reason_and_a_format_1_run_gets_its_terms(cli):
    frozen = TESTS / "format_1"
    assert "a network has none" in cli("terms", frozen / "mlp_clusters", "out=sheet").stderr
    assert cli("terms", frozen / "regional", "out=sheet").returncode == 0


def test_work_saved_in_a_workbook_is_never_lost(saved_run, table, cli):
    run = saved_run.save("run")
    assert [cli("terms", "run").returncode for _ in range(2)] == [0, 0]
    Path("run/terms/terms.xlsx").write_bytes(b"my own")
    assert "overwrite=true" in cli("terms", "run").stderr
    run.save("run", overwrite=True)
    assert (
        not Path("run/terms").exists()
        and next(Path("run").glob("terms_outdated*/terms.xlsx")).read_bytes() == b"my own"
    )
