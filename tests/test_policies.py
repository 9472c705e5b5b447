"""Money by policy, and payouts by season for a reinsurer."""

import io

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
9,synthetic-03,100,2019,Cy
9,synthetic-03,100,2018,Cy
10,Synthetic-04,100,2019,Di
11,synthetic-04,100,2020,Ed
12,synthetic-04,100,1900,Flo
13,,100,2019,Gus
14,synthetic-05,,2019,Hal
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
        *(waiting, waiting, "incomplete", "incomplete"),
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
    assert result.stderr.split()[-3:] == ["10", "13,200.50", f"{rows.owed.sum():,.2f}"]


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
