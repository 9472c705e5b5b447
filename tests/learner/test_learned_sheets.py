"""Term sheets that are learned, improved and renewed."""

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import DAILY, NO_FOLDS, daily_tables, slow_cvar
from sheets import edited, slow_history, written

import diffins

OUTCOMES, WEATHER = daily_tables()
SHEETS = {"data": DAILY, "contract": {"form": "sheet"}}
TWO_FOLDS = {"folds": 2, "resamples": 20}


def terms_of(run):
    sheet = run.terms()
    rows = [
        {"zone": zone["zone"], "name": feature["name"], "cap": zone["cap"]} | cover
        for zone in sheet["zones"]
        for feature, cover in zip(sheet["features"], zone["covers"], strict=True)
    ]
    return pd.DataFrame(rows)


def with_payouts(run, outcomes=OUTCOMES, weather=WEATHER):
    return outcomes.merge(run.pay(weather).astype({"period": int})[["zone", "period", "payout"]])


def fall(rows, cost=None):
    """At a fair price, and with so many units that the mean payout is `cost`."""
    payout = rows.payout * (cost / rows.payout.mean() if cost else 1)
    net = rows.loss - payout + payout.groupby(rows.zone).transform("mean")
    before, after = (each.groupby(rows.zone).agg(slow_cvar, 0.2).mean() for each in (rows.loss, net))
    return 1 - after / before


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """The last zone has weather but no outcome."""
    outcomes = OUTCOMES.assign(loss=OUTCOMES.loss.mask(OUTCOMES.zone == "synthetic-12"))
    return diffins.train(outcomes, WEATHER, **SHEETS, evaluate=TWO_FOLDS, out=tmp_path_factory.mktemp("sheet") / "run")


def test_a_learned_sheet_finds_the_planted_covers_in_terms_that_a_person_would_write(learned, tmp_path):
    covers, terms = {each["name"]: each for each in learned.metrics["method"]["covers"]}, terms_of(learned)
    assert abs(covers["heat"]["threshold"] - 30) <= 1.5 and "06-24" <= covers["heat"]["from"] <= "07-08"
    assert "08-08" <= covers["heat"]["to"] <= "08-22" and "rain deficit" in covers and len(covers) <= 3
    assert (terms[["strike", "exit"]] % 1 == 0).all().all() and (terms.limit == terms.limit.round(3)).all()
    assert (terms.limit <= terms.cap).all() and 0.04 < learned.contracts.premium.max() <= 0.05

    # Every figure is of the rounded terms, which the file states in full.
    learned.terms(tmp_path)
    again = diffins.price(tmp_path / "sheet.yaml", WEATHER)
    pd.testing.assert_frame_equal(again.pay(WEATHER), learned.pay(WEATHER), check_exact=True)
    rows = with_payouts(again).merge(learned.contracts.dropna(subset="risk_after"))
    risk = (rows.loss + rows.premium - rows.payout).groupby(rows.zone).agg(slow_cvar, 0.2)
    assert risk.to_numpy() == pytest.approx(learned.contracts.risk_after.dropna(), abs=1e-6)

    # One day that is as hot as any on record pays no more than a part of the cap.
    heat, hottest = terms.query("name == 'heat'"), WEATHER.groupby("zone").tmax.max().to_numpy()
    assert (heat.rate * (hottest - heat.threshold) < heat.cap / 2).all()


def test_it_beats_the_same_covers_at_percentiles_for_the_same_cost(learned):
    by_hand, own = learned.metrics["side_by_side"]
    assert own["risk_reduction"] == learned.metrics["held_out"]["risk_reduction"]
    assert own["equal_cost"] == by_hand["equal_cost"] == min(own["mean_premium"], by_hand["mean_premium"])
    assert own["risk_reduction_at_equal_cost"] > by_hand["risk_reduction_at_equal_cost"] + 0.02
    assert "Two sheets at equal cost" in (learned.folder / "report.html").read_text()


def test_the_percentile_method_sets_a_sheet_as_a_hand_would():
    run = diffins.train(OUTCOMES, WEATHER, **SHEETS, method="percentile", evaluate=NO_FOLDS)
    heat, values = terms_of(run).query("name == 'heat'"), run.pay(WEATHER).set_index("zone").filter(regex="heat$")
    by_hand = values.groupby("zone").quantile(0.85, interpolation="lower").to_numpy().ravel()
    assert heat.strike.to_numpy() == pytest.approx(by_hand, abs=2.6) and run.contracts.premium.max() <= 0.05


def test_a_zone_with_no_outcomes_is_priced_on_its_own_weather_and_marked(learned, tmp_path):
    contracts = learned.contracts.set_index("zone")
    own, rows = contracts.loc["synthetic-12"], with_payouts(learned).query("zone == 'synthetic-12'")
    assert contracts.untested.tolist() == [False] * 11 + [True] and np.isnan(own.risk_after)
    assert own.burn_cost == pytest.approx(rows.payout.mean(), abs=1e-6) and own.burn_cost < own.premium <= 0.05
    assert fall(rows) > 0.1  # by the losses that training was not shown
    assert "synthetic-12" not in set(learned.held_out.zone)
    learned.terms(tmp_path)
    pages = [(tmp_path / f"zones/{number}_synthetic-{number}.html").read_text() for number in (11, 12)]
    assert ["UNTESTED" in page for page in pages] == [False, True]


def test_held_out_losses_do_not_reach_a_sheet():
    held, evaluate = OUTCOMES.period > 2010, {"test": list(range(2011, 2021)), "resamples": 20}
    other = OUTCOMES.assign(loss=OUTCOMES.loss.mask(held, OUTCOMES.loss[::-1].to_numpy()))
    first, second = (diffins.train(each, WEATHER, **SHEETS, evaluate=evaluate).held_out for each in (OUTCOMES, other))
    assert first.payout.tolist() == second.payout.tolist() and first.payout.any()


def test_weather_that_says_nothing_gets_no_sheet(tmp_path):
    noise = OUTCOMES.assign(loss=daily_tables(seed=1)[0].loss)
    run = diffins.train(noise, WEATHER, **SHEETS, evaluate=NO_FOLDS, out=tmp_path / "run")
    assert not run.contracts.premium.any() and "no skill" in " ".join(run.metrics["notes"])
    run.terms()
    assert not diffins.price(run.folder / "terms/sheet.yaml", WEATHER).pay(WEATHER).payout.any()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_a_given_sheet_is_improved_around_its_pins(tmp_path):
    text = edited(
        *("limit: 80", "limit: 80\n    pin: [from, to, exit]"),
        *("limit: 30", "limit: 30\n    pin: all"),
        *("rate: 2", "rate: 2\n    pin: [above, rate]"),
        *("cap: 160", "cap: 160\npin: cap"),
    )
    run = diffins.train(
        OUTCOMES, WEATHER, data=DAILY, sheet=written(tmp_path, text), evaluate=TWO_FOLDS, out=tmp_path / "run"
    )
    terms = dict(list(terms_of(run).groupby("name")))

    def distinct(name, *keys):
        return set(terms[name][list(keys)].itertuples(index=False, name=None))

    assert distinct("Dry sowing", "from", "to", "exit") == {("05-01", "06-20", 20)}
    assert distinct("Downpour", "from", "to", "strike", "exit", "limit") == {("06-01", "07-15", 40, 100, 30 / 800)}
    assert terms["Heat"].rate.to_numpy() == pytest.approx(2 / 800) and distinct("Heat", "threshold") == {(31,)}
    assert (terms["Heat"]["from"] > "06-20").all() and (terms["Heat"]["to"] > "08-05").all()  # toward the planted dates
    assert run.metrics["method"]["dropped_covers"] and run.contracts.premium.max() <= 0.05
    stated = yaml.safe_load((run.folder / "terms/sheet.yaml").read_text())
    assert (stated["cap"], stated["pin"], stated["covers"][0]["pin"]) == ("20%", ["cap"], ["from", "to", "exit"])

    given, own = run.metrics["side_by_side"]
    assert own["risk_reduction_at_equal_cost"] > given["risk_reduction_at_equal_cost"] + 0.015
    before, after = slow_history(WEATHER).payout > 1e-7, run.pay(WEATHER).payout > 0
    assert run.metrics["changes"]["seasons_flipped"] == pytest.approx((before != after).sum(), abs=2)
    changes = pd.read_csv(run.folder / "changes.csv")
    assert "Downpour" not in set(changes.cover) and set(changes.query("cover == 'Heat' and term == 'from'").before) == {
        "15 June"
    }


@pytest.mark.slow
def test_pinned_terms_that_cost_too_much_are_refused(tmp_path):
    text = edited("rate: 2", "rate: 2\n    pin: all", "strike: 30", "strike: 0")
    with pytest.raises(diffins.InputError, match=r"pinned terms cost more than pricing\.max_premium"):
        diffins.train(
            OUTCOMES, WEATHER, data=DAILY, sheet=written(tmp_path, text), method="two_stage", evaluate=NO_FOLDS
        )


def test_pricing_a_run_again_keeps_the_quote_that_its_inner_folds_called_for(learned):
    again = diffins.price(learned, WEATHER).contracts
    assert learned.contracts.quote_factor.min() > 1
    assert again.premium.to_numpy() == pytest.approx(learned.contracts.premium, rel=1e-3)


def test_one_more_year_leaves_the_terms_alone():
    earlier = diffins.train(
        OUTCOMES.query("period < 2020"), WEATHER.query("date < '2020'"), **SHEETS, evaluate=NO_FOLDS
    )
    renewed = diffins.train(
        OUTCOMES, WEATHER, data=DAILY, sheet=earlier, evaluate={"test": [2018, 2019], "resamples": 20}
    )
    same = ["zone", "name", "from", "to", "threshold", "strike", "exit"]
    pd.testing.assert_frame_equal(terms_of(renewed)[same], terms_of(earlier)[same])
    assert renewed.metrics["changes"]["seasons_flipped"] == 0 and renewed.contracts.premium.max() <= 0.05
    assert "not held out" in renewed.metrics["caveat"]


def test_a_renewal_changes_a_cover_once_new_years_show_that_it_is_wrong(tmp_path):
    """In the first fifteen years the heat mattered three weeks earlier."""
    early = WEATHER[WEATHER.date.dt.strftime("%m-%d").between("06-10", "07-25")]
    heat = (early.tmax - 30).clip(lower=0).groupby([early.zone, early.date.dt.year]).sum().to_numpy()
    outcomes = OUTCOMES.assign(loss=OUTCOMES.loss.mask(OUTCOMES.period <= 1975, 0.05 + 0.002 * heat))
    first = outcomes.assign(loss=outcomes.loss.mask(outcomes.period > 1975))
    earlier = diffins.train(first, WEATHER, **SHEETS, evaluate=NO_FOLDS)
    renewed = diffins.train(outcomes, WEATHER, data=DAILY, sheet=earlier, evaluate=NO_FOLDS, out=tmp_path / "run")
    rows = [with_payouts(run, outcomes) for run in (earlier, renewed)]
    assert fall(rows[1], 0.03) > fall(rows[0], 0.03) + 0.01

    change = pd.read_csv(renewed.folder / "changes.csv").query("cover == 'heat' and term == 'to'").iloc[0]
    paid = [run.pay(WEATHER).set_index("zone").loc[change.zone].filter(like="heat_pays") for run in (earlier, renewed)]
    assert [change.paid_before, change.paid_after] == pytest.approx([each.mean().item() for each in paid], abs=1e-6)


@pytest.mark.slow
def test_with_no_outcomes_a_sheet_is_fitted_to_the_pretrained_index():
    zones = OUTCOMES[["zone", "lat", "lon"]].drop_duplicates()
    index, sheet = (
        diffins.train(zones, WEATHER, data=DAILY, predictor="pretrained", contract={"form": form})
        for form in ("ramp", "sheet")
    )
    assert index.pay(WEATHER).payout.corr(sheet.pay(WEATHER).payout) > 0.75
    assert sheet.contracts.untested.all() and (sheet.contracts.premium <= index.contracts.premium + 1e-3).all()
    assert fall(with_payouts(sheet)) > 0.05


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "lp"}, "cannot express contract.form=sheet"),
        ({"predictor": "mlp"}, "cannot have predictor=mlp"),
        ({"contract": {"form": "sheet", "pieces": 2}}, "cannot have contract.pieces"),
        ({"contract": {"form": "ramp"}, "sheet": "x.yaml"}, "Leave one out"),
        ({"method": "as_written"}, "Name its file with sheet="),
        ({"contract": {"form": "sheet", "perils": ["hail"]}}, "cannot cover. Use any of: heat"),
        ({"contract": {"perils": ["heat"]}}, "would read all the weather"),
    ],
)
def test_what_a_sheet_cannot_have_is_refused(settings, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.yaml").write_text("covers: []")
    with pytest.raises(diffins.InputError, match=words):
        diffins.train(OUTCOMES, WEATHER, **SHEETS | settings)


def test_only_a_run_with_a_sheet_can_be_renewed(covers_run, priced_run):
    with pytest.raises(diffins.InputError, match="has no term sheet to start from"):
        diffins.train(OUTCOMES, WEATHER, data=DAILY, sheet=covers_run)
    with pytest.raises(diffins.InputError, match="use sheet="):
        diffins.train(OUTCOMES, WEATHER, data=DAILY, predictor={"from_run": priced_run})


def test_writing_checkpoints_changes_no_term(learned):
    outcomes = OUTCOMES.assign(loss=OUTCOMES.loss.mask(OUTCOMES.zone == "synthetic-12"))
    in_memory = diffins.train(outcomes, WEATHER, **SHEETS, evaluate=NO_FOLDS)
    pd.testing.assert_frame_equal(terms_of(in_memory), terms_of(learned))


def frequencies(run):
    paid = run.pay(WEATHER)
    return (paid.payout > 0).groupby(paid.zone).mean(), paid.payout


def test_a_sheet_keeps_its_limits_exactly_and_covers_only_the_perils_asked_for(tmp_path):
    limits = {"form": "sheet", "max_frequency": 0.2, "min_payout": 0.03, "perils": ["drought"]}
    run = diffins.train(OUTCOMES, WEATHER, data=DAILY, contract=limits, evaluate=NO_FOLDS)
    frequency, payouts = frequencies(run)
    assert frequency.between(0.1, 0.2).all() and payouts[payouts > 0].min() >= 0.03
    assert frequency.to_numpy() == pytest.approx(run.contracts.payout_frequency) and run.contracts.premium.max() <= 0.05
    names = {cover["name"].rstrip(" 12") for cover in run.metrics["method"]["covers"]}
    assert names and names <= {"rain deficit", "dry spells", "dry soil", "water stress"}
    run.terms(tmp_path)
    assert diffins.price(tmp_path / "sheet.yaml", WEATHER).pay(WEATHER).payout.tolist() == payouts.tolist()


@pytest.mark.slow
def test_strikes_move_where_a_franchise_cannot_keep_the_frequency(tmp_path):
    def trained(text, **limits):
        sheet = written(tmp_path, text)
        return diffins.train(OUTCOMES, WEATHER, data=DAILY, sheet=sheet, contract=limits, evaluate=NO_FOLDS)

    heat = "season: [1 April, 30 September]\npin: franchise\ncovers:\n- {name: Heat, measure: degree days, of: tmax, "
    heat += "above: 30, from: 1 July, to: 15 August, strike: p75, exit: p100, limit: 20%}\n"
    seldom, often = trained(heat, max_frequency=0.1), trained(heat, min_frequency=0.5, min_payout=0.01)
    assert frequencies(seldom)[0].between(0.05, 0.1).all() and "min_payout" not in seldom.contracts
    assert frequencies(often)[0].between(0.5, 0.7).all() and often.contracts.premium.max() <= 0.05
    with pytest.raises(diffins.InputError, match="No strikes pay at least"):
        trained(heat.replace("20%", "20%, pin: strike"), max_frequency=0.1)
