"""The insurer's questions: the back-test, one book, the real exposure, expenses, and the first screen."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, NO_FOLDS, OBSERVED, daily_tables, long_table, slow_cvar
from scipy.stats import norm

import diffins
from diffins._model.book import Book, added_tail

GIVEN = {"data": {"features": "index"}, "predictor": "given"}
TWO_FOLDS = {"folds": 2, "resamples": 50}


def line(seed, drift=0.0):
    random = np.random.default_rng(seed)
    index = random.normal(size=30) + 0.3 * random.normal(size=(12, 30)) + drift * (np.arange(30) >= 15)
    return long_table(loss=np.clip(0.1 + 0.1 * index + 0.03 * random.normal(size=index.shape), 0, 1), index=index)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lines")
    names = {"corn": 1, "wheat": 2}
    return [diffins.train(line(x), **GIVEN, evaluate=TWO_FOLDS, out=folder / name) for name, x in names.items()]


def yearly(run):
    return run.payouts()["recorded"].groupby("period", as_index=False).amount.sum()


def test_the_back_test_adds_up_the_held_out_rows(saved_run):
    rows = saved_run.held_out.merge(saved_run.contracts[["zone", "exposure"]])
    sums = rows[["quoted_premium", "payout"]].mul(rows.exposure, axis=0).groupby(rows.period.astype(int)).sum()
    found, held = pd.read_csv(saved_run.folder / "back_test.csv"), saved_run.metrics["held_out"]
    assert list(found) == ["period", "premium", "claims", "loss_ratio", "running_result"]
    assert found[["premium", "claims"]].to_numpy() == pytest.approx(sums.to_numpy())
    assert found.running_result.iloc[-1] == pytest.approx(sums.quoted_premium.sum() - sums.payout.sum())
    assert held["loss_ratio"] == pytest.approx(sums.payout.sum() / sums.quoted_premium.sum())
    assert held["loss_ratio_low"] < held["loss_ratio"] < held["loss_ratio_high"] and not held["quote_failed"]


def test_a_quote_that_failed_is_the_verdict_of_one_screen(cli, tmp_path):
    line(0, drift=1.5).to_csv("drift.csv", index=False)
    words = "drift.csv", "data.features=index", "predictor=given", "evaluate.split=forward", "evaluate.folds=1"
    result = cli("train", *words, "out=run")
    ratio = diffins.load("run").metrics["held_out"]["loss_ratio"]
    assert ratio > 2 and re.search(rf"Loss ratio: +{ratio:.0%}", result.stdout)
    assert "Do not sell at this price" in result.stdout and len(result.stdout.splitlines()) <= 15
    assert result.stderr.startswith("note: The quoted premium did not cover") and "step" not in result.stderr
    assert "Do not sell at this price" in (tmp_path / "run/report.html").read_text()
    assert f"{ratio:.4g}"[:4] in cli("compare", *words, "compare.methods=[joint]").stdout


def test_the_report_opens_with_the_contracts_that_are_sold(saved_run):
    sold, page = saved_run.metrics["train"], (saved_run.folder / "report.html").read_text()
    top = page.partition("Would it have paid?")[0]
    assert f"<strong>{sold['capital']:,.0f}</strong><span>in hectares" in top
    assert f"{np.average(saved_run.contracts.premium, weights=saved_run.contracts.exposure):.2%}" in top
    assert page.index("<h2>Appendix") < page.index("<h2>Training")


@pytest.mark.parametrize("correlation", [0.0, 0.5, 1.0])
def test_added_capital_is_that_of_normal_lines(correlation):
    random, chance = np.random.default_rng(0), np.full(2000, 1 / 2000)
    cover, other = random.normal(size=(2, 2000))
    book = Book.of(2 * (correlation * cover + np.sqrt(1 - correlation**2) * other), cover, chance)
    seasons = norm.ppf(np.cumsum(chance) - chance / 2)

    def tail(values, weights):
        return diffins.measures.cvar(np.asarray(values), 0.01, np.asarray(weights))

    truth = norm.pdf(norm.ppf(0.99)) / 0.01 * (np.sqrt(5 + 4 * correlation) - 2)
    assert added_tail(tail, seasons, chance, book.beside(seasons, chance)) == pytest.approx(truth, abs=0.12)


def test_on_the_record_a_cover_is_charged_for_the_capital_that_it_adds(runs):
    book = yearly(runs[1]).eval("amount = 3 * amount")
    pricing = OBSERVED | {"book": book, "capital_tail": 0.1, "budget": 0.3}
    run = diffins.train(line(1), **GIVEN, pricing=pricing, evaluate=NO_FOLDS)
    own, other, sold = yearly(run).amount.to_numpy(), book.amount.to_numpy(), run.metrics["train"]
    added = max(slow_cvar(own + other, 0.1) - slow_cvar(other, 0.1) - own.mean(), 0)
    assert sold["capital"] == pytest.approx(added) and sold["capital_alone"] > added
    assert own.mean() <= sold["total_cost"] == pytest.approx(own.mean() + 0.15 * added) and sold["total_cost"] <= 0.3


def test_an_unrelated_book_saves_capital_and_the_same_one_none(runs):
    apart, same = (diffins.train(line(1), **GIVEN, pricing={"book": [x]}, evaluate=TWO_FOLDS) for x in runs[::-1])
    assert apart.metrics["train"]["capital"] < 0.8 * apart.metrics["train"]["capital_alone"]
    assert same.metrics["train"]["capital"] == pytest.approx(same.metrics["train"]["capital_alone"], rel=0.05)
    assert apart.metrics["held_out"]["risk_reduction"] > runs[0].metrics["held_out"]["risk_reduction"] + 0.01


def test_the_books_held_out_periods_do_not_reach_the_quote(runs):
    book, evaluate = yearly(runs[1]), {"test": list(range(24, 30)), "resamples": 50}
    other = book.assign(amount=book.amount.mask(book.period.astype(int) >= 24, 50))
    first, second = (diffins.train(line(1), **GIVEN, pricing={"book": x}, evaluate=evaluate) for x in (book, other))
    assert first.held_out[["payout", "quoted_premium"]].equals(second.held_out[["payout", "quoted_premium"]])
    assert first.metrics["train"]["capital"] != second.metrics["train"]["capital"]


def test_few_periods_in_common_move_together_and_none_are_an_error(runs, caplog):
    book = yearly(runs[1])
    sold = diffins.train(line(1), **GIVEN, pricing={"book": book[:8]}, evaluate=NO_FOLDS).metrics["train"]
    assert sold["capital"] == pytest.approx(sold["capital_alone"], rel=1e-6) and "move together" in caplog.text
    diffins.train(line(1), **GIVEN, pricing={"book": book.assign(amount=book.amount.shift())}, evaluate=NO_FOLDS)
    assert "Write 0 where nothing was paid" in caplog.text
    mistakes = {
        "no period in common": book.assign(period=book.period + "a"),
        "earlier row too": pd.concat([book, book]),
        "cannot be negative": book.assign(amount=-1),
        "'amount' is empty": book.assign(amount=np.nan),
        "'period' and 'amount'": book.rename(columns={"amount": "claims"}),
    }
    for words, table in mistakes.items():
        with pytest.raises(diffins.InputError, match=words):
            diffins.train(line(1), **GIVEN, pricing={"book": table})


def test_several_runs_share_seasons_that_can_be_added(runs, cli):
    def together(tables):
        amounts = tables["simulated"].pivot_table("amount", ["season", "chance"], "line", "sum")
        chance = amounts.index.get_level_values("chance").to_numpy()
        covariance = np.cov(amounts.T, aweights=chance)
        return amounts, chance, covariance[0, 1] / np.sqrt(np.prod(np.diag(covariance)))

    tables = runs[0].payouts(runs[1])
    (amounts, chance, correlation), lines = together(tables), tables["lines"].set_index("line")
    assert correlation == pytest.approx(yearly(runs[0]).amount.corr(yearly(runs[1]).amount), abs=0.2)
    whole = slow_cvar(amounts.sum(axis=1), 0.01, chance) - chance @ amounts.sum(axis=1)
    assert lines.capital_share["all lines"] == pytest.approx(whole) and (lines.saving > 0).all()
    assert lines.capital_alone["corn"] == pytest.approx(runs[0].metrics["train"]["capital"], rel=0.1)
    twice = runs[0].payouts(runs[0])
    assert together(twice)[2] > 0.999 and twice["lines"].saving.abs().max() < 1e-3 * whole

    folders = [run.folder for run in runs]
    assert "cannot be added" in cli("payouts", folders[0]).stdout and "saving" in cli("payouts", *folders).stdout
    for seasons in ("observed", "simulated"):
        pooled = diffins.pool(runs, pool={"paths": 100, "years": 3, "regions": 2, "seasons": seasons})
        assert pooled["lines"].equals(tables["lines"]) and len(pooled["regions"]) == 4


def test_the_price_follows_next_seasons_sums_insured(table):
    table["hectares"] *= table.period
    settings = {"data": COLUMNS, "evaluate": NO_FOLDS, "method": "percentile"}
    latest = table.query("period == 30").set_index("zone").hectares
    run = diffins.train(table, **settings, pricing={"exposure": "latest"})
    assert run.contracts.exposure.to_numpy() == pytest.approx(latest.to_numpy())
    policies = pd.DataFrame({"zone": latest.index[[0, 0, 3]], "sum_insured": [1e6, 2e6, 5e5]})
    run = diffins.train(table, **settings, pricing={"exposure": policies})
    assert run.contracts.exposure.tolist() == pytest.approx([3e6, 0, 0, 5e5, *[0] * 8])
    assert run.metrics["train"]["capital"] == pytest.approx(3.5e6 * run.metrics["train"]["capital_rate"])
    with pytest.raises(diffins.InputError, match="'nowhere', there is no such zone"):
        diffins.train(table, **settings, pricing={"exposure": policies.assign(zone="nowhere")})


def test_expenses_are_a_share_of_the_gross_premium():
    run = diffins.train(line(1), **GIVEN, pricing=OBSERVED | {"expenses": 0.25}, evaluate=NO_FOLDS)
    sold = run.metrics["train"]
    assert sold["mean_premium"] == pytest.approx((sold["mean_payout"] + 0.15 * sold["capital_rate"]) / 0.75)
    parts = [sold["mean_payout"], 0, 0.15 * sold["capital_rate"], 0, sold["mean_premium"] / 4]
    assert list(sold["premium_parts"].values()) == pytest.approx(parts, abs=1e-12) and sold["max_premium"] <= 0.05


def test_an_outlook_gives_the_reserve_on_policies(priced_run):
    so_far = daily_tables()[1].query("'2020-04-01' <= date <= '2020-06-10'")
    zones = ["synthetic-02", "synthetic-05", "synthetic-05", "synthetic-07"]
    policies = pd.DataFrame({"policy": [*"abcd"], "zone": zones, "period": [2020] * 3 + [2019], "sum_insured": 1000})
    found, rates = priced_run.outlook(so_far, policies=policies), priced_run.outlook(so_far)["zones"].set_index("zone")
    assert 0 < found["portfolio"].reserve.iloc[-1] == pytest.approx(1000 * rates.expected[zones[:3]].sum())
