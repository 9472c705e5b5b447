"""A run's held-out result in sentences, for the console and the page alike."""

from typing import Any

from .._model import AbstractObjective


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
