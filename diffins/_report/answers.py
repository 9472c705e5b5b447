"""What an insurer asks of a run first. The console and the top of the report give the same answers."""

from typing import Any, NamedTuple

from .._model import AbstractObjective
from .templating import percent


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
