"""What stands beside a figure, so that it does not flatter."""

import html

import numpy as np
import pandas as pd
import pytest
from helpers import FREE, given_table, long_table

import diffins

CAVEAT = "cannot know how a given index was made"
GIVEN = ["given.csv", "data.features=[predicted]", "predictor=given", "evaluate.folds=2", "out=result"]


def text_of(path):
    return " ".join(html.unescape(path.read_text()).split())


@pytest.mark.parametrize(
    ("command", "files"),
    [
        (["train"], ["metrics.json", "report.html"]),
        (["compare", "compare.methods=[two_stage]"], ["comparison.csv", "report.html"]),
        (["sweep", "pricing.max_premium=0.02,0.05"], ["sweep.csv", "report.html"]),
        (["train", "-m", "pricing.max_premium=0.02,0.05"], ["sweep.csv"]),
    ],
)
def test_a_given_index_is_doubted_before_any_figure(cli, tmp_path, command, files):
    given_table().to_csv("given.csv", index=False)
    assert CAVEAT in cli(*command, *GIVEN).stdout.splitlines()[0]
    assert all(CAVEAT in text_of(tmp_path / "result" / name) for name in files)


def test_python_callers_and_term_pages_are_told_too(tmp_path, caplog, saved_run):
    run = diffins.train(given_table(), data={"features": ["predicted"]}, predictor="given", evaluate={"folds": 2})
    run.terms(tmp_path)
    assert CAVEAT in caplog.text and all(CAVEAT in text_of(page) for page in tmp_path.rglob("*.html"))
    assert saved_run.metrics["caveat"] is None and CAVEAT not in text_of(saved_run.folder / "report.html")


def test_a_contract_says_what_the_premium_buys_and_its_review_has_both_verdicts(saved_run, tmp_path):
    saved_run.terms(tmp_path)
    row, held = saved_run.contracts.iloc[0], saved_run.metrics["held_out"]
    page = text_of(next(tmp_path.glob("zones/1_*.html")))
    assert f"{row.premium / row.cap:.1%}" in page and f"{row.payout_frequency:.1%}" in page
    page = text_of(next(tmp_path.glob("review/1_*.html")))
    assert f"<b>{'better' if row.held_out_certainty_equivalent_gain > 0 else 'worse'} off</b>" in page
    for text in (page, text_of(tmp_path / "review.html")):
        assert f"lowered mean CVaR by {held['risk_reduction']:.1%}" in text
        assert ("is WORSE off" in text) == (held["break_even_subsidy"] > 0) == ("is subsidised" in text)


def test_bad_periods_that_got_less_than_the_premium(saved_run):
    rows = saved_run.held_out
    bad = rows[rows.loss > rows.groupby("zone").loss.transform(np.quantile, 0.8, method="inverted_cdf")]
    shares = saved_run.contracts.set_index("zone")
    expected = (bad.payout < bad.premium).groupby(bad.zone).mean()
    pd.testing.assert_series_equal(shares.held_out_underpaid_bad_periods, expected, check_names=False)
    assert expected.mean() > shares.held_out_missed_payouts.mean()


@pytest.mark.parametrize("method", ["lp", "two_stage"])
def test_rounding_noise_is_no_payout(method):
    index = np.maximum(np.random.default_rng(0).normal(size=(6, 40)) - 0.7, 0) / 4
    table = long_table(loss=index, predicted=index)
    settings = FREE | {"method": method, "pricing": {"name": "loading", "loading": 1, "max_premium": None}}
    run = diffins.train(table, data={"features": ["predicted"]}, **settings)
    paid = run.pay(table).payout.to_numpy().reshape(index.shape)
    np.testing.assert_allclose(run.contracts.payout_frequency, (paid > 1e-7).mean(axis=1))
    assert not ((paid > 1e-15) & (paid < 1e-7)).any()
