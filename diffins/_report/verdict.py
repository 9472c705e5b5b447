"""A run's result in sentences, and what an insurer asks of it first. The console and the report say the same."""

from typing import Any, NamedTuple

from .._model import AbstractObjective
from .templating import percent


def verdicts(held: dict[str, Any] | None, objective: AbstractObjective) -> list[str]:
    """Give the verdicts by the run's objective and by expected utility.

    They can disagree, so neither is shown alone.
    """
    if not held:
        return ["No period was held out, so nothing shows that the cover helps in new periods."]
    fall, doubt = held["risk_reduction"], "" if held["verdict"] != "unclear" else ", which may be chance"
    change = f"{'lowered' if fall >= 0 else 'RAISED'} {objective.label} by {abs(fall):.1%}{doubt}"
    claims = [f"Its claims came to {held['loss_ratio']:.0%} of the quoted premium."] if "loss_ratio" in held else []
    return [f"In periods that it was not designed on, the cover {change}.", *claims, utility_sentence(held, objective)]


def whom_it_is_for(metrics: dict[str, Any]) -> str:
    if metrics.get("is_of_units", True):
        return ""
    return "These figures are for whole zones. A single farm usually gains less, and only data.unit measures that."


def utility_sentence(held: dict[str, Any], objective: AbstractObjective) -> str:
    kind = "relative" if objective.utility == "crra" else "absolute"
    farmer = f"a farmer with {kind} risk aversion {objective.risk_aversion:g}"
    gain = held["certainty_equivalent_gain"]
    if gain is None:
        return "Expected utility is undefined, as some net loss takes all of objective.wealth."
    if gain == 0:
        return f"By expected utility, nothing changes for {farmer}."
    change = "better" if gain > 0 else "WORSE"
    sentence = f"By expected utility, {farmer} is {change} off, by a sure {abs(gain):.3g} for each unit insured."
    if gain < 0 and held.get("break_even_subsidy") is not None:
        sentence += f" It breaks even if {held['break_even_subsidy']:.0%} of the premium is subsidised."
    return sentence


def joint_training_sentences(method: dict[str, Any]) -> list[str]:
    if "inner_gain" not in method:
        return []
    return [
        f"Joint training, at an anchor of {method['anchor']:g}, moved the index to a correlation of "
        f"{method['least_squares_correlation']:.3f} with its least-squares start. On inner folds that changed the "
        f"fall in risk by {100 * method['inner_gain']:+z.1f} points."
    ]


def loss_band(band: dict[str, Any]) -> str:
    if band["above"] is None:
        return "none"
    return f"above {band['above']:g}" if band["up_to"] is None else f"{band['above']:g} to {band['up_to']:g}"


def changes_in_words(changes: dict[str, Any]) -> str:
    if not changes["covers"]:
        return "No term of the given sheet was changed."
    flipped, paying = changes["seasons_flipped"], changes["paying_seasons"]
    share = f", which is {flipped / paying:.1%} of the {paying:,} in which it paid" if paying else ""
    return f"The changes to the given sheet start or stop a payout in {flipped:,} past seasons of single zones{share}."


class Answer(NamedTuple):
    question: str
    figure: str
    detail: str
    is_bad: bool = False


def verdict(metrics: dict[str, Any], objective: AbstractObjective) -> str:
    held, fitted, measure = metrics["held_out"], metrics["train"], objective.label
    if metrics.get("should_not_be_sold") or (held and held["risk_reduction"] < 0 < fitted["mean_payout"]):
        return f"These contracts should not be sold. They raise {measure} in periods that they were not trained on."
    if fitted["mean_payout"] == 0:
        return "No cover is sold. Trained on all periods, every contract is empty."
    if fitted["objective"] is None:
        return "With no outcomes, only the contracts' price is known."
    if not held:
        return "Nothing was held out. Every figure is in sample, and flatters the contracts."
    if held.get("quote_failed"):
        return "Do not sell at this price. In held-out periods the quoted premium did not cover the claims."
    doubt = "The cover lowers" if held["verdict"] == "helps" else "It is unclear whether the cover lowers"
    return f"{doubt} {measure} in periods that it was not trained on."


def in_money(amount: float, metrics: dict[str, Any]) -> str:
    digits = f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"
    return f"{digits} {metrics.get('money_unit') or 'units of exposure'}"


def answers(metrics: dict[str, Any], objective: AbstractObjective) -> list[Answer]:
    """The premium and the capital are those of the contracts that will be sold."""
    held, sold, found = metrics["held_out"] or {}, metrics["train"], []
    if held:
        doubt = f"95% interval {percent(held['risk_reduction_low'])} to {percent(held['risk_reduction_high'])}"
        detail = f"held out, {doubt}; {percent(sold['risk_reduction'])} in sample"
        found.append(
            Answer(f"Fall in {objective.label}", percent(held["risk_reduction"]), detail, held["risk_reduction"] < 0)
        )
    elif sold["objective"] is not None:
        found.append(Answer(f"Fall in {objective.label}", percent(sold["risk_reduction"]), "in sample", True))
    total = in_money(sold["total_cost"], metrics)
    found.append(Answer("Premium", f"{sold['mean_premium']:.2%}", f"of the sum insured, or {total} in all"))
    if "loss_ratio" in held:
        doubt = f"95% interval {held['loss_ratio_low']:.0%} to {held['loss_ratio_high']:.0%}"
        detail = f"of the quoted premium was paid in claims, held out; {doubt}"
        found.append(Answer("Loss ratio", f"{held['loss_ratio']:.0%}", detail, held["loss_ratio"] > 1))
    else:
        paid_back = sold["mean_payout"] / (sold["mean_premium"] or 1)
        found.append(Answer("Loss ratio", f"{paid_back:.0%}", "of the premium is paid in claims, in sample"))
    basis = "held out" if held else "in sample"
    found.append(Answer("Pays in", percent((held or sold)["payout_frequency"]), f"of a zone's periods, {basis}"))
    if "missed_payouts" in held:
        detail = f"of a zone's worst {objective.tail:.0%} of periods got no payout, held out"
        found.append(Answer("Bad periods missed", percent(held["missed_payouts"]), detail))
    alone = f"; alone it would need {in_money(sold['capital_alone'], metrics)}" if "capital_alone" in sold else ""
    figure, _, unit = in_money(sold["capital"], metrics).partition(" ")
    detail = (
        f"{unit}{', added to the book' * bool(alone)}, or {percent(sold['capital_rate'])} of the sum insured{alone}"
    )
    return [*found, Answer("Capital", figure, detail)]
