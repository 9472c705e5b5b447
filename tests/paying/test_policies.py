"""Money by policy, and payouts by season for a reinsurer."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import daily_tables, paid, slow_cvar, small_table
from sheets import slow_history

import diffins

_, WEATHER = daily_tables()
POLICIES = """\
Policy,Zone,Sum insured,year,=farmer
007,synthetic-01,"10,000",2019,=Ann
8,synthetic-02,2500.50,2019.0,Bo
9,synthetic-02,100,2019,Cy
9,synthetic-02,200,2019,Cy
9,synthetic-03,100,2018,Cy
10,Synthetic-04,100,2019,Di
11,synthetic-04,100,2020,Ed
12,synthetic-04,100,1900,Flo
13,,100,2019,Gus
14,synthetic-05,,2019,Hal
15,synthetic-05,-100,2019,Ida
"""


def test_every_policy_is_paid_or_listed_with_its_reason(cli, priced_run, tmp_path):
    (tmp_path / "policies.csv").write_text(POLICIES)
    weather = WEATHER[WEATHER.date.between("2018", "2020-08-01")]
    weather.to_csv("weather.csv", index=False)
    result = cli("pay", priced_run.folder, "weather.csv", "policies=policies.csv")
    rows = pd.read_csv(io.StringIO(result.stdout), dtype={"policy": str})
    waiting = "cannot yet be settled"
    assert rows.status.tolist() == [
        *("settled", "settled", "repeated", "repeated", "settled", "no such zone"),
        *(waiting, waiting, "incomplete", "incomplete", "incomplete"),
    ]
    rates = slow_history(weather).set_index(["zone", "period"]).payout
    owed = [
        10_000 * rates["synthetic-01", 2019],
        2500.5 * rates["synthetic-02", 2019],
        100 * rates["synthetic-03", 2018],
    ]
    assert rows.owed.dropna().tolist() == pytest.approx(owed, abs=0.0051) and sum(owed) > 0
    assert (rows.policy[0], rows["'=farmer"][0]) == ("007", "'=Ann")
    assert "it has 'synthetic-04'" in rows.unpaid_because[5] and "unfinished" in rows.unpaid_because[6]
    assert result.stderr.split()[-3:] == ["11", "13,300.50", f"{rows.owed.sum():,.2f}"]


def test_policies_need_a_period_only_where_the_weather_has_several(saved_run):
    table, policies = small_table(), pd.DataFrame({"policy": [1], "zone": "synthetic-03", "sum_insured": 1e6})
    row = paid(saved_run, table).query("zone == 'synthetic-03'").nlargest(1, "payout")
    owed = saved_run.pay(table[table.period == row.period.item()], policies=policies).owed
    assert owed.item() == round(1e6 * row.payout.item(), 2)
    with pytest.raises(diffins.InputError, match="a column 'period'"):
        saved_run.pay(table, policies=policies)
    with pytest.raises(diffins.InputError, match="needs a column 'sum_insured'"):
        saved_run.pay(table, policies=policies.drop(columns="sum_insured"))


def test_a_reinsurers_tables_give_back_the_runs_payouts_and_its_capital(cli, saved_run):
    assert cli("payouts", saved_run.folder, "out=tables").returncode == 0
    recorded, simulated = (pd.read_csv(f"tables/{name}.csv") for name in ("recorded", "simulated"))
    assert recorded.payout.to_numpy() == pytest.approx(paid(saved_run, small_table()).payout)
    assert recorded.held_out_payout.to_numpy() == pytest.approx(saved_run.held_out.payout)
    seasons = simulated.groupby("season").agg({"amount": "sum", "chance": "first"})
    capital = slow_cvar(seasons.amount, 0.01, seasons.chance) - recorded.groupby("period").amount.sum().mean()
    assert capital == pytest.approx(saved_run.metrics["train"]["capital"], rel=1e-6)
    assert (
        np.isclose(seasons.chance.sum(), 1) and "whole number" in cli("payouts", saved_run.folder, "seasons=x").stderr
    )


@pytest.fixture
def settle(priced_run, tmp_path, monkeypatch):
    """The statuses and the sums insured that are read from a list, with the weather of 2019."""
    monkeypatch.chdir(tmp_path)

    def of_list(text, **switches):
        Path("policies.csv").write_text(text, encoding="utf-8")
        return priced_run.pay(WEATHER[WEATHER.date.dt.year == 2019], policies="policies.csv", **switches)

    return of_list


def with_amounts(*amounts, heading="sum_insured", mark=","):
    rows = [[f"P{number}", "synthetic-01", f'"{amount}"'] for number, amount in enumerate(amounts)]
    return "\n".join(mark.join(row) for row in [["policy", "zone", f'"{heading}"'], *rows])


@pytest.mark.parametrize(
    ("amounts", "values"),
    [
        (["Rs. 20,000", "₹1,25,000/-", "INR 500.50"], [20_000, 125_000, 500.5]),
        (["20.000 €", "1.250.000,50", "12 500"], [20_000, 1_250_000.5, 12_500]),
        (["KSh 20,000", "CHF 1'000"], [20_000, 1000]),
        (["20.000", "15000"], [None, 15_000]),
        (["20.000", "2500.50", "1,500"], [None, 2500.5, 1500]),
        (["100", "-", "pending", "#DIV/0!", "2 lakh", "5%", "1e999"], [100, *[None] * 6]),
    ],
)
def test_an_amount_is_read_as_offices_type_it_or_holds_only_its_own_row(settle, amounts, values):
    rows = settle(with_amounts(*amounts, heading="Sum Insured (Rs.)"))
    np.testing.assert_array_equal(rows.sum_insured, np.array(values, float))
    assert (rows.status == "settled").tolist() == [value is not None for value in values]
    assert all(repr(amounts[row]) in reason for row, reason in rows.unpaid_because.items() if reason)


def test_the_remedy_for_an_ambiguous_amount_works(settle):
    text = with_amounts("20.000", "1,500", mark=";")
    assert settle(text).unpaid_because.str.contains("data.decimal").all()
    assert settle(text, data={"decimal": "comma"}).sum_insured.tolist() == [20_000, 1.5]
    with pytest.raises(diffins.InputError, match="sum_insured"):
        settle(with_amounts("1.5", heading="Sum insured (lakh)"))


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Crop Year", "2019 2018"),
        ("policyYear", "2019.0 2020"),
        ("Season", "Kharif-2019-20 Rabi-2017-18"),
        ("Año", "2019 1"),
    ],
)
def test_policies_of_other_years_wait(settle, heading, cells):
    lines = [f"P{number},synthetic-01,100,1970,{cell}" for number, cell in enumerate(cells.split())]
    rows = settle("\n".join([f"policy,zone,sum_insured,Year of birth,{heading}", *lines]))
    assert rows.status.tolist() == ["settled", "cannot yet be settled"]


def test_years_and_seasons_that_leave_doubt_are_queried(settle):
    with pytest.raises(diffins.InputError, match="name different years"):
        settle("policy,zone,sum_insured,Sale year,Crop year\nP1,synthetic-01,100,2018,2019")
    rows = settle("policy,zone,sum_insured,year,season\nP1,synthetic-01,100,2019,Kharif\nP2,synthetic-01,100,2019,Rabi")
    assert rows.unpaid_because.str.contains("several seasons").all()


def test_a_policy_may_have_several_plots_but_no_plot_twice(settle):
    plots = [("01", 1), ("01", 2), ("02", 1), ("03", 1), ("03", 1)]
    lines = [f"{number},P1,synthetic-{zone},100,{plot}" for number, (zone, plot) in enumerate(plots)]
    rows = settle("\n".join(["No.,policy,zone,sum_insured,Plot No", *lines]))
    assert rows.status.tolist() == ["settled"] * 3 + ["repeated"] * 2
