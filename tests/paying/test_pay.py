import io

import numpy as np
import pandas as pd
import pytest

import diffins


def test_pay_follows_the_written_contract_and_needs_no_outcomes(saved_run, table, cli):
    season = table[table.period > 20].drop(columns=["loss", "hectares"]).sample(frac=0.5, random_state=0)
    season.to_csv("next (é), a=b.csv", index=False)
    result = cli("pay", saved_run.folder, "next (é), a=b.csv")
    rows = pd.read_csv(io.StringIO(result.stdout))
    assert list(rows) == ["zone", "period", "predicted_loss", "payout"]
    terms = saved_run.contracts.set_index("zone").loc[rows.zone].reset_index()
    np.testing.assert_allclose(rows.payout, np.clip(terms.slope * rows.predicted_loss + terms.intercept, 0, terms.cap))
    assert ((rows.payout > 0) == (rows.predicted_loss > terms.trigger)).all() and rows.payout.any()
    np.testing.assert_allclose(rows.payout, saved_run.pay(table).payout[season.index])


def test_unknown_zones_and_lacking_features_are_named(saved_run, table, caplog):
    with pytest.raises(diffins.InputError, match="lacks 'heat_mid'"):
        saved_run.pay(table.drop(columns="heat_mid"))
    table.loc[table.zone == "synthetic-02", "zone"] = "Atlantis"
    with pytest.raises(diffins.InputError, match="row 30.*'Atlantis'.*skip_unknown"):
        saved_run.pay(table)
    assert list(saved_run.pay(table, skip_unknown=True).payout.isna()) == list(table.zone == "Atlantis")
    assert "no row for 1 zone of the run: 'synthetic-02'" in caplog.text


def test_no_payout_is_made_up_and_odd_weather_is_flagged(saved_run, table, caplog):
    saved_run.pay(table)
    assert not caplog.text
    table.loc[3, "rain_mid"] = np.nan
    table.loc[5, "heat_mid"] = 42
    assert list(np.flatnonzero(saved_run.pay(table).payout.isna())) == [3]
    assert "row 3" in caplog.text and "'heat_mid' is far outside the training range" in caplog.text


def test_pay_does_not_write_over_its_input(saved_run, table, cli):
    table.to_csv("next.csv", index=False)
    assert cli("pay", saved_run.folder, "next.csv", "out=next.csv").returncode == 2
    assert [cli("pay", saved_run.folder, "next.csv", "out=paid.csv").returncode for _ in range(2)] == [0, 0]
    assert len(pd.read_csv("paid.csv")) == len(table) and "rain_mid" in pd.read_csv("next.csv")
