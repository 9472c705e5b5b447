"""Daily weather with a column for each day or month, against the same weather with a row for each day."""

import numpy as np
import pandas as pd
import pytest
from reading import read

import diffins

DATES = pd.date_range("2003-01-01", "2004-12-31")
DAILY = pd.concat(
    pd.DataFrame({"zone": zone, "year": DATES.year, "month": DATES.month, "day": DATES.day, "doy": DATES.day_of_year})
    for zone in "ab"
).reset_index(drop=True)
DAILY["rain"] = np.random.default_rng(0).exponential(3, len(DAILY)).round(1)
DAILY["tmax"] = np.random.default_rng(1).uniform(15, 35, len(DAILY)).round(1)
OUTCOMES = pd.DataFrame({"zone": ["a", "a", "b", "b"], "period": [2003, 2004] * 2, "loss": 0.1})
DATA = {"date": ["year", "month", "day"], "features": ["rain"], "season": ["01-01", "12-31"], "max_missing": 0}


def wide(heading="{}", junk=None, values="rain"):
    table = DAILY.pivot(index=["zone", "year", "month"], columns="day", values=values).astype(object)
    return (table if junk is None else table.fillna(junk)).rename(columns=heading.format)


def assert_rain(weather, **changes):
    found, _ = read(OUTCOMES, weather, **DATA | changes)
    totals = DAILY.groupby(["zone", "year", "month"]).rain.sum()
    assert found.filter(regex=r"^rain \w+$").to_numpy().ravel() == pytest.approx(totals.to_numpy(), rel=1e-5)
    return found


@pytest.mark.parametrize(
    ("heading", "junk"), [("{}", None), ("d{}", -99.9), ("Day{:02}", "***"), ("VALUE{}", -9999), ("rain_d{}", 12.5)]
)
def test_days_become_rows_whatever_stands_under_31_june(tmp_path, heading, junk):
    wide(heading, junk).assign(Total=500).to_csv(tmp_path / "rain.csv")
    assert_rain(tmp_path / "rain.csv")


def test_a_workbook_and_a_file_for_each_year_and_zone(tmp_path):
    wide().rename(columns=int).reset_index().to_excel(tmp_path / "rain.xlsx", index=False, startrow=2)
    assert_rain(tmp_path / "rain.xlsx")
    for (zone, year), own in wide(junk="-").groupby(["zone", "year"]):
        own.droplevel([0, 1]).to_csv(tmp_path / f"{zone}_{year}.csv", sep=";")
    assert_rain(tmp_path / "*.csv")


def test_a_row_may_stop_at_its_months_end_but_not_before(tmp_path):
    lines = [line.rstrip(",") for line in wide().to_csv().splitlines()]
    (path := tmp_path / "rain.csv").write_text("\n".join(lines))
    assert_rain(path)
    lines[7] = lines[7].rpartition(",")[0]
    path.write_text("\n".join(lines))
    with pytest.raises(diffins.InputError, match="row 8: it has fewer cells than its month has days"):
        assert_rain(path)


def test_variables_on_rows_keep_their_flags(tmp_path):
    table = pd.concat({name: wide("VALUE{}", -9999, name) for name in ("rain", "tmax")}, names=["element"])
    table = table.join(pd.DataFrame("", table.index, [f"QFLAG{day}" for day in range(1, 32)]))
    table.loc[("tmax", "a", 2003, 7), ["VALUE4", "QFLAG4"]] = [55.0, "X"]
    table.to_csv(tmp_path / "ghcn.csv")
    found = assert_rain(tmp_path / "ghcn.csv", features=["rain", "tmax"], max_missing=0.1)
    july = DAILY.query("zone == 'a' and year == 2003 and month == 7 and day != 4").tmax
    assert found["tmax Jul"].iloc[0] == pytest.approx(july.mean(), abs=0.3)


@pytest.mark.parametrize("layout", ["{0}-{1:02}", "01/{1:02}/{0}"])
def test_one_column_may_give_the_month(layout):
    table = wide(junk=0).reset_index()
    assert_rain(table.assign(date=list(map(layout.format, table.pop("year"), table.pop("month")))), date="date")


def test_months_beside_rows_of_days_and_the_days_of_a_year():
    by_day = DAILY.assign(month=np.tile(DATES.strftime("%b"), 2))
    assert_rain(by_day.pivot(index=["zone", "year", "day"], columns="month", values="rain").fillna(-99).reset_index())
    assert_rain(DAILY.pivot(index=["zone", "year"], columns="doy", values="rain").reset_index(), date=["year", "day"])


@pytest.mark.parametrize("date", [["year", "month"], ["year", "day"], "year", "date"])
def test_a_date_that_leaves_the_days_out_is_told_of_the_shape(date):
    with pytest.raises(diffins.InputError, match=r"a column for each day, from '1' on.*data.date=\[year,month,day\]"):
        assert_rain(wide().reset_index(), date=date)
