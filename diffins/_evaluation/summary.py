"""The figures of a run: for each zone, for each held-out row, and in total."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from .._common.arrays import ratio
from .._common.errors import Minor, Serious, count, listing, ranked
from .._common.tracker import QUIET, Tracker
from .._data.panel import Panel
from .._job_settings import Settings
from .._model import Contracts, Design, Price, Problem
from .._model.contracts import Payouts
from .._model.score import Score, score
from .._reading.layout import suggested_checkpoint
from .._runtime import ZoneArray, fetch
from .comparison import beside_rival
from .held_out import HeldOut, back_test, failed_quote, loss_ratio, protection_by_sites
from .quality import quality

_FAR_ABOVE = 1.15  # the simulation's own noise is a few per cent


def capital_figures(
    panel: Panel, payouts: Payouts, price: Price, settings: Settings, totals: dict[str, Any]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Adds both to the `totals`. Returns the portfolio's payouts behind them, and any warning."""
    pricing, scenarios = settings.problem.pricer, totals["scenarios"]
    if not (scenarios or totals["capital_rests_on_one_period"]):
        return {"observed_payouts": price.portfolio, "observed_chance": price.chance}, []
    other = replace(pricing, scenarios=0 if scenarios else pricing.usual_scenarios).price(panel, payouts)
    observed, simulated = (other, price) if scenarios else (price, other)
    totals["capital_observed"] = observed.capital_rate * panel.total_exposure
    totals["capital_simulated"] = simulated.capital_rate * panel.total_exposure
    by_season = {"observed_payouts": observed.portfolio, "observed_chance": observed.chance}
    by_season |= {"simulated_payouts": simulated.portfolio, "simulated_chance": simulated.chance}
    if scenarios and totals["capital_observed"] > _FAR_ABOVE * totals["capital_simulated"] > 0:
        return by_season, [
            f"The observed periods call for capital of {totals['capital_observed']:.4g}, but the premiums pay for the "
            f"{totals['capital_simulated']:.4g} of the simulated seasons. To price on the record, set "
            "pricing.scenarios=0."
        ]
    if scenarios or not totals["capital"] > 0 or price.recovery:
        return by_season, []
    return by_season, [
        f"The capital figure of {totals['capital']:.4g} rests on one period: a tail of {pricing.capital_tail:g} is no "
        f"wider than the worst of these {np.count_nonzero(price.chance)}. Simulated seasons give "
        f"{totals['capital_simulated']:.4g}; to price on those, set pricing.scenarios={pricing.usual_scenarios}."
    ]


_ERAS, _PERIODS_IN_AN_ERA = 4, 5
_SIGNIFICANCE = 0.01
_NOTICEABLE = 1.5  # times the mean loss of the mildest era
_MISPRICED = 1.25  # between the mean payouts of the last era and of the whole record


def drift_warnings(panel: Panel) -> list[str]:
    """Kruskal and Wallis's test of the portfolio's loss between eras. It goes by ranks, so one disaster is no drift."""
    periods = np.flatnonzero(panel.portfolio_weight)
    if len(periods) < _ERAS * _PERIODS_IN_AN_ERA:
        return []
    losses = panel.tally.portfolio_loss[periods]
    ranks = pd.Series(losses).rank().to_numpy()
    eras = np.array_split(np.arange(len(periods)), _ERAS)
    between = sum(len(era) * (ranks[era].mean() - ranks.mean()) ** 2 for era in eras)
    means = np.array([losses[era].mean() for era in eras])
    if chdtrc(_ERAS - 1, ratio(between, ranks.var(ddof=1))) > _SIGNIFICANCE or means.max() < _NOTICEABLE * means.min():
        return []

    def described(number: np.intp) -> str:
        first, last = (panel.periods[period] for period in periods[eras[number][[0, -1]]])
        return f"{means[number]:.3g} from {first} to {last}"

    remedy = "Try another data.trend, or" if panel.yields else "Check how they were made, or"
    return [
        f"The losses drift over time: their mean is {described(means.argmax())}, but {described(means.argmin())}. "
        f"Contracts designed on all periods may not suit today. {remedy} train on the later periods alone."
    ]


def weather_drift_warnings(panel: Panel, predicted: ZoneArray, payouts: ZoneArray) -> list[str]:
    """Spearman's test of the index against time. Weather that has no outcomes shows its drift in no loss."""
    record = panel.record
    periods = np.flatnonzero(record.portfolio_weight)
    all_have_outcomes = panel.has_outcomes and len(periods) == np.count_nonzero(panel.portfolio_weight)
    if all_have_outcomes or len(periods) < _ERAS * _PERIODS_IN_AN_ERA:
        return []
    index, paid = (record.portfolio_rate(rates)[periods] for rates in (predicted, payouts))
    if not paid.any() or not np.ptp(index):
        return []
    correlation = np.corrcoef(pd.Series(index).rank(), np.arange(len(periods)))[0, 1]
    is_chance = 2 * ndtr(-abs(correlation) * np.sqrt(len(periods) - 1)) > _SIGNIFICANCE
    recent = len(periods) // _ERAS
    lately, always = paid[-recent:].mean(), paid.mean()
    if is_chance or 1 / _MISPRICED < lately / always < _MISPRICED:
        return []
    shorten = "set data.extra_weather=false" if panel.has_outcomes else "give only the later years"
    return [
        f"The weather drifts over time. The premiums rest on a mean payout of {always:.3g} over the whole record, but "
        f"it is {lately:.3g} from {panel.periods[periods[-recent]]} on. To price today's climate, name the features "
        f"that drift in data.detrend, or {shorten}."
    ]


_HELD_OUT_COLUMNS = ["zone", "period", "fold", "loss", "predicted_loss", "payout", "premium", "quoted_premium"]
_CELLS_AT_A_TIME = 1_000_000
_STILL_IMPROVING = (
    "Joint training stopped while it was still improving on the inner folds. Leave predictor.anchor and "
    "optimizer.steps at auto, or give a lower anchor and more steps, and compare the held-out figures."
)
REINSURANCE = ("reinsurance_attachment", "reinsurance_width", "reinsurance_recovery")


@dataclass(frozen=True)
class Results:
    contracts: pd.DataFrame
    held_out: Iterable[pd.DataFrame]  # a few zones at a time
    metrics: dict[str, Any]
    predicted: ZoneArray  # in sample
    by_season: dict[str, np.ndarray]  # the portfolio's payout rates and their chances, observed and simulated
    back_test: pd.DataFrame | None


def evaluate(
    panel: Panel, settings: Settings, design: Design, held: HeldOut | None, notes: list[str], tracker: Tracker = QUIET
) -> Results:
    predicted, payouts = design.apply(panel.weather, design.predicted)
    fitted = design.score or score(panel, payouts, settings.problem)
    train = totals(panel, fitted, settings.problem)
    by_season, capital_notes = capital_figures(panel.insured, payouts, fitted.price, settings, train)
    notes += capital_notes
    train["premium_parts"] = _premium_parts(panel.insured, fitted.price, settings.pricing.expenses)
    if settings.pricing.book:
        alone = replace(settings.problem.pricer, book=False).price(panel.insured, payouts)
        train["capital_alone"] = alone.capital_rate * panel.insured.total_exposure
    if panel.has_outcomes:
        notes += [*map(Serious, _warnings(panel, design, train, settings)), *drift_warnings(panel)]
    if settings.needs_outcomes and (
        settings.is_sheet or design.details.get("share_of_cover_kept", 1) < 0.5 or not train["mean_payout"]
    ):
        notes += suggested_checkpoint(panel.layout, panel.coordinates is not None, panel.independent_periods)
    notes += [_STILL_IMPROVING] * design.details.get("still_improving", False)
    notes += weather_drift_warnings(panel, predicted, payouts)
    columns = {"zone": panel.zones, **_terms(design.contracts), **_zone_figures(fitted)}
    if not panel.has_outcomes:
        train |= dict.fromkeys(("objective", "objective_uninsured", "risk_reduction", "share_worse_off"))
        columns |= dict.fromkeys(("risk_before", "risk_after"), np.nan)
    elif panel.has_untested:
        columns |= {name: np.where(panel.known, columns[name], np.nan) for name in ("risk_before", "risk_after")}
        untested = np.array(panel.zones)[~panel.known]
        notes.append(
            f"UNTESTED, as they have weather but no outcome: {count(len(untested), 'zone')}, {listing(untested)}. Each "
            "is priced on its own weather, and nothing shows that its cover helps."
        )
    metrics: dict[str, Any] = {"caveat": settings.caveat(panel), "should_not_be_sold": None}
    metrics |= {"held_out": None, "train": train}
    rows: Iterable[pd.DataFrame] = [pd.DataFrame(columns=_HELD_OUT_COLUMNS)]
    if held:
        unseen = score(held.panel, held.payout, settings.problem)
        by_zone, in_total = quality(held, unseen, settings, tracker)
        quoted = by_zone["quoted_premium"]
        figures = _zone_figures(unseen) | {"quoted_premium": quoted} | by_zone
        figures["loss_ratio"] = ratio(unseen.price.expected, quoted)
        columns |= {f"held_out_{name}": pd.Series(v).where(held.panel.known) for name, v in figures.items()}
        metrics["held_out"] = (
            totals(held.panel, unseen, settings.problem, is_held_out=True)
            | {"share_worse_off": held.panel.average(unseen.worse_off & (fitted.price.premium > 0))}
            | in_total
            | loss_ratio(held, settings)
            | {
                "cost_over_quoted": float(ratio(*map(held.panel.weighted, (unseen.price.premium, quoted)))),
                "quoted_premium": float(held.panel.weighted(quoted)),
                "folds": int(held.fold.max()) + 1,
            }
        )
        metrics["should_not_be_sold"] = unseen.risk_reduction < 0 and train["mean_payout"] > 0
        if metrics["should_not_be_sold"]:
            notes.append(do_not_sell(unseen.risk_reduction, settings.problem.objective.label))
        if metrics["held_out"]["quote_failed"]:
            notes.append(failed_quote(metrics["held_out"]))
        if "covers" in design.details:
            metrics["covers_by_fold"] = [details["covers"] for details in held.details]
        if getattr(settings.problem.predictor, "sites", None):
            metrics["by_sites"] = protection_by_sites(panel, settings, held, tracker)
        if held.rival:
            metrics["side_by_side"] = beside_rival(held, held.rival, settings.problem)
        rows = held_out_rows(held, unseen, settings.problem.pricing.reinsures)
    if settings.sheet is not None and settings.sheet.should_not_be_sold and metrics["caveat"]:
        metrics["should_not_be_sold"] = True
    if settings.sheet is not None and settings.sheet.is_of_a_run:
        columns["earlier_premium"] = earlier = settings.sheet.premiums.reindex(panel.zones).to_numpy()
        notes += _premium_changes(panel.zones, earlier, fitted.price.premium)
    if (charged := (fitted.price.premium > 1e-9) & (fitted.price.frequency == 0)).any():
        notes.append(
            f"The zones {listing(np.array(panel.zones)[charged])} are never paid, yet have a premium: capital is "
            "shared equally, as always under method=lp, so they are charged for the others'. Do not sell to them."
        )
    columns |= {"exposure": panel.insured.exposure, "periods": panel.tally.periods}
    if settings.is_sheet:
        columns |= {"burn_cost": fitted.price.expected, "untested": ~(panel.known & panel.has_outcomes)}
    columns |= {"quote_factor": design.contracts.quote_factor} if "quote_factor" in design.details else {}
    metrics |= {
        "zones": len(panel.zones),
        "periods": int(np.count_nonzero(panel.tally.has_outcomes)),
        "method": design.details,
        "notes": ranked(notes),
        "minor_notes": sum(isinstance(note, Minor) for note in notes),
        "money_unit": _money_unit(panel, settings),
    }
    metrics["is_of_units"] = bool(panel.units)
    metrics |= {"weather_periods": panel.period_count, "trend": panel.trend.kind if panel.yields else None}
    contracts = pd.DataFrame(columns | _later_pieces(design.contracts))
    return Results(contracts, rows, metrics, predicted, by_season, held and back_test(held))


def _premium_parts(panel: Panel, price: Price, expenses: float) -> dict[str, float]:
    """Build the mean premium rate up. The margin has any loading, and what the inner folds add to the quote."""
    premium, payout, capital, measuring = (
        float(panel.weighted(each)) for each in (price.premium, price.expected, price.allocated, price.measuring)
    )
    net = 1 - expenses
    margin = net * (premium - capital - measuring) - payout
    parts = {"expected payout": payout, "margin": margin, "charge for capital": net * capital}
    return parts | {"measurements": net * measuring, "expenses": expenses * premium}


def _money_unit(panel: Panel, settings: Settings) -> str:
    if (source := settings.flat()["pricing.exposure"]) not in (None, "latest"):
        return getattr(settings.sheet, "currency", "") or f"in the currency of {Path(source).name}"
    if settings.data.exposure:
        return f"in {settings.data.exposure}"
    return f"times one {'unit' if panel.units else 'zone'}'s sum insured"


def _premium_changes(zones: list[str], earlier: np.ndarray, now: np.ndarray) -> list[str]:
    both = pd.DataFrame({"old": earlier, "new": now}, zones).dropna()
    if np.allclose(both["old"], both["new"]):
        return []
    zone = (both["new"] - both["old"]).abs().idxmax()
    return [
        f"The zones' mean premium was {both['old'].mean():.4g} in the earlier run, and is {both['new'].mean():.4g} "
        f"now. The largest change is from {both['old'][zone]:.4g} to {both['new'][zone]:.4g}, in {zone!r}. The column "
        "earlier_premium of contracts.csv has all."
    ]


def do_not_sell(fall: float, measure: str) -> str:
    return Serious(
        f"These contracts should not be sold. In periods that they were not trained on, they raise {measure} by "
        f"{-fall:.2%}: farmers would do better without them."
    )


def _warnings(panel: Panel, design: Design, train: dict[str, Any], settings: Settings) -> list[str]:
    kept = design.details.get("share_of_cover_kept", 1.0)
    if not settings.alters_sheets:
        return []
    for key in (key for key in ("max_premium", "budget") if getattr(settings.pricing, key) == 0):
        return [f"Nothing is sold, since pricing.{key}=0 leaves no room for a premium. Raise it, or set it to null."]
    if design.details.get("covers") == [] and settings.problem.predictor.covers_alone and kept == 1:
        return ["The weather has no skill: no cover predicts losses on the inner folds, so nothing is sold."]
    if kept < 0.5 and (design.details["break_even_correlation"] or design.details["skill_evidence"] < 2):
        found, needed = design.details["inner_correlation"], design.details["break_even_correlation"]
        evidence = design.details["skill_evidence"]
        skill = "has no skill" if evidence < 2 else "is too weak for this price"
        reason = f"and cover is worth its price only well above {needed:.2f}"
        if evidence < 2 and found > needed:
            skill = "may have skill, but the record is too short or too uneven to show it"
            reason = (
                f"which would be worth its price, but over {count(panel.independent_periods, 'period')} lies only "
                f"{evidence:.1f} standard errors above chance"
            )
        elif evidence < 2 and design.details["inner_correlation_of_zones"] > needed:
            skill = "may have skill for whole zones, but is too weak for a single farm at this price"
        fate = f"cover is cut to {kept:.0%}" if kept else "nothing is sold"
        return [
            f"The index {skill}. On inner folds its correlation with the losses is {found:z.2f}, {reason}. So {fate}."
        ]
    if not design.contracts.slope.any():
        return [
            "Nothing is sold: no contract was found that beats no insurance, even in sample. The cover may cost more "
            "than it is worth; contract.pooling=0 or a lower optimizer.learning_rate searches further."
        ]
    if design.details.get("skill_unproven"):
        return ["The history hardly tells the index's skill from chance. Cover is sold regardless, so beware."]
    return ["Even in sample these contracts do worse than no insurance."] * (train["risk_reduction"] < 0)


def totals(panel: Panel, result: Score, problem: Problem, is_held_out: bool = False) -> dict[str, Any]:
    price, share_worse_off, panel = result.price, panel.average(result.worse_off), panel.insured
    premium, payout = float(panel.weighted(price.premium)), float(panel.weighted(price.expected))
    layer = [*np.sum(price.layer * price.chance, axis=1).tolist(), price.recovery]
    scenarios = 0 if is_held_out else problem.pricer.scenario_count(panel)
    return {
        "objective": result.objective,
        "objective_uninsured": result.objective_before,
        "risk_reduction": result.risk_reduction,
        "capital": result.price.capital_rate * panel.total_exposure,
        "capital_rate": result.price.capital_rate,
        "capital_rests_on_one_period": not scenarios and problem.pricing.capital_rests_on_one_period(panel),
        "scenarios": scenarios,
        "mean_premium": premium,
        "max_premium": panel.largest(price.premium),
        "total_cost": premium * panel.total_exposure,
        "mean_payout": payout,
        "payouts_over_premium": float(ratio(payout, premium)),
        "payout_frequency": float(panel.weighted(price.frequency)),
        "share_worse_off": share_worse_off,
        "zones_without_cover": int(np.sum(panel.known & (price.frequency == 0))),
    } | (dict(zip(REINSURANCE, layer, strict=True)) if problem.pricing.reinsures else {})


def _terms(contracts: Contracts) -> dict[str, Any]:
    terms = {name: getattr(contracts, name) for name in ("slope", "intercept", "cap", "trigger", "exit")}
    return terms | ({} if contracts.franchise is None else {"min_payout": contracts.franchise})


def _later_pieces(contracts: Contracts) -> dict[str, np.ndarray]:
    return {
        f"{name}_{piece + 2}": values[:, piece]
        for piece in range(contracts.knots.shape[1])
        for name, values in (("knot", contracts.knots), ("slope", contracts.slopes))
    }


def _zone_figures(result: Score) -> dict[str, np.ndarray]:
    return {
        "premium": result.price.premium,
        "payout_frequency": result.price.frequency,
        "risk_before": result.risk_before,
        "risk_after": result.risk_after,
    }


def held_out_rows(held: HeldOut, result: Score, reinsured: bool) -> Iterator[pd.DataFrame]:
    panel = held.panel
    names = panel.zones, panel.periods, panel.sites, panel.units
    zones, periods, sites, units = (pd.Index(each, dtype="str") for each in names)
    observed, *cells = fetch((panel.observed, panel.loss, held.predicted, held.payout, held.quoted))
    size = max(_CELLS_AT_A_TIME // observed[0].size, 1)

    def from_zone(first: int) -> pd.DataFrame:
        zone, unit, period = np.nonzero(observed[first : first + size])
        zone += first
        loss, predicted, payout, quoted = (values[zone, unit, period] for values in cells)
        ids = zones[zone], periods[period], held.fold[period]
        values = *ids, loss, predicted, payout, result.price.premium[zone], quoted
        rows = pd.DataFrame(dict(zip(_HELD_OUT_COLUMNS, values, strict=True)))
        if reinsured:
            rows["reinsurance_attachment"], rows["reinsurance_width"] = result.price.layer[:, period]
        if panel.sites != panel.zones:
            rows["location"] = sites[panel.site[zone, unit]]
        if panel.units:
            rows["unit"] = units[panel.unit[zone, unit]]
        return rows

    return map(from_zone, range(0, len(observed), size))
