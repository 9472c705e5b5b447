"""`diffins train` and `diffins price`."""

import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from operator import attrgetter
from pathlib import Path
from typing import Any

from hydra.types import RunMode

from .._common.errors import InputError, count
from .._reading.quantities import quantities_in_words
from .._report.drawing import second_process
from .arguments import Arguments
from .config import Composer, Job, started


def run_train(arguments: Arguments) -> int | None:
    overwrite, resume = arguments.switch("overwrite"), arguments.switch("resume")
    config = (composer := Composer(arguments)).config()
    if "-m" in arguments.flags or config.hydra.mode == RunMode.MULTIRUN:
        from .multirun import multirun

        return multirun(composer, config, overwrite, resume)
    start = composer.started(config, "table", "weather", "out")
    train(arguments, start, overwrite, resume, "train", attrgetter("table", "weather"))
    return None


def train(
    arguments: Arguments,
    start: AbstractContextManager[Job],
    overwrite: bool,
    resume: bool,
    command: str,
    tables: Callable[[Job], tuple],
) -> None:
    """`tables` gives the outcomes and the weather."""
    is_own_process = not arguments.flags.keys() & {"--cfg", "--info"} and "matplotlib" not in sys.modules
    with second_process() if is_own_process else nullcontext(), start as given:
        from .._jobs.train import train_with
        from .._runtime.job import job
        from .console import new_folder, progress

        with job((settings := given.settings).compute) as hosts, progress() as show:
            out = given.out or (None if hosts.number else _latest_unfinished() if resume else new_folder(command))
            first_hosts = hosts.gathered(str(out))[0]
            outcomes, weather = tables(given)
            contents = train_with(outcomes, weather, settings, out or first_hosts, overwrite, resume, show)
    if contents:
        from .._store.codec import quantities_of

        print(summary(contents.json("metrics.json"), settings.problem.objective))
        print("\nColumns:", *quantities_in_words(quantities_of(contents.json("labels.json"))), sep="\n  ")
        print(f"\nDevice: {contents.manifest['device']}.")
        if parts := contents.manifest.get("seconds_by_part"):
            print("Seconds: " + ", ".join(f"{part} {seconds:.1f}" for part, seconds in parts.items()) + ".")
        files = [
            name for name in ("contracts.csv", "history.csv", "changes.csv", "sites.csv") if name in contents.names
        ]
        print(f"Wrote {contents.folder}: see {', '.join(files)} and report.html.")


def _latest_unfinished() -> Path:
    unfinished = sorted(Path("checkpoints").glob("*_train*/unfinished/identity.json"))
    if not unfinished:
        raise InputError("There is no unfinished run under checkpoints/ to resume. Name its folder with out=.")
    return unfinished[-1].parent.parent


def _change(figures: dict[str, Any]) -> str:
    return f"{'falls' if figures['risk_reduction'] >= 0 else 'RISES'} by {abs(figures['risk_reduction']):.1%}"


def _cover(cover: dict[str, Any]) -> str:
    level = (
        ""
        if cover.get("measure") in ("total", "mean", "wettest days")
        else f" {cover['direction']} {cover['threshold']:g}"
    )
    words = f"  {cover['name']}: {cover['variable']}{level}, from {cover['from']} to {cover['to']}"
    if "strike" not in cover:
        return words
    return (
        f"{words}; strike {cover['strike']:g}, exit {cover['exit']:g} {cover['unit']}".rstrip()
        + f", limit {cover['limit']:.4g}"
    )


def summary(metrics: dict[str, Any], objective: Any) -> str:
    from .._evaluation.summary import do_not_sell
    from .._report.verdict import (
        changes_in_words,
        joint_training_sentences,
        loss_band,
        utility_sentence,
        whom_it_is_for,
    )

    measure = objective.label
    held, fitted = metrics["held_out"], metrics["train"]
    if held:
        does_harm = metrics.get("should_not_be_sold") and held["risk_reduction"] < 0
        lines = [do_not_sell(held["risk_reduction"], measure), ""] if does_harm else []
        lines += ["No cover is sold: see the note above."] * (fitted["mean_payout"] == 0)
        lines += [
            f"Held-out {measure} {_change(held)} (in sample it {_change(fitted)}).",
            f"Held-out fall, 95% interval: {held['risk_reduction_low']:.1%} to {held['risk_reduction_high']:.1%}.",
            f"Zones clearly helped: {held['zones_helped']:,}; clearly harmed: {held['zones_harmed']:,}; "
            f"unclear: {held['zones_unclear']:,}.",
            utility_sentence(held, objective),
            *filter(None, [whom_it_is_for(metrics)]),
        ]
    elif fitted["objective"] is None:
        lines = ["Only the contracts' price is known."]
    else:
        lines = [f"No held-out figure. In sample, {measure} {_change(fitted)}, which flatters."]
    lines += joint_training_sentences(metrics["method"])
    lines = [*(f"{text}\n" for text in (*metrics.get("odd_covers", ()), metrics.get("caveat")) if text), *lines]
    parts = {"held out": held, "in sample": fitted} if held else {"in sample": fitted}
    rows = {
        "risk without cover": ("objective_uninsured", ".5g"),
        "risk with cover": ("objective", ".5g"),
        "fall in CVaR at tail 0.05": ("risk_reduction_at_tail_0.05", ".1%"),
        "fall at the quoted premium": ("risk_reduction_at_quote", ".1%"),
        "burn cost (mean payout)": ("mean_payout", ".4g"),
        "mean premium": ("mean_premium", ".4g"),
        "  as quoted in training": ("quoted_premium", ".4g"),
        "  share paid back": ("payouts_over_premium", ".1%"),
        "periods paid": ("payout_frequency", ".1%"),
        "capital / exposure": ("capital_rate", ".4g"),
        "capital, from observed periods": ("capital_observed", ".4g"),
        "capital, from simulated seasons": ("capital_simulated", ".4g"),
        "reinsurance attaches at": ("reinsurance_attachment", ".4g"),
        "  and is this wide": ("reinsurance_width", ".4g"),
        "zones worse off": ("share_worse_off", ".1%"),
        f"relative benefit, in {objective.measure_name}": ("relative_insurance_benefit", ".1%"),
        "relative benefit, in utility": ("utility_relative_benefit", ".1%"),
        "  were both at a fair price": ("utility_relative_benefit_at_fair_price", ".1%"),
        "bad periods unpaid": ("missed_payouts", ".1%"),
        "  or paid less than the premium": ("underpaid_bad_periods", ".1%"),
        "zones with no cover": ("zones_without_cover", ","),
    }
    width = max(map(len, rows)) + 2
    size = f"{metrics['zones']:,} zones, {metrics['periods']:,} periods"
    lines += ["", size.ljust(width) + "".join(f"{name:>12}" for name in parts)]
    for label, (key, style) in rows.items():
        cells = [
            "" if key not in part else "-" if part[key] is None else format(part[key], style) for part in parts.values()
        ]
        if any(cells):
            lines.append((label.ljust(width) + "".join(f"{cell:>12}" for cell in cells)).rstrip())
    if covers := metrics["method"].get("covers"):
        lines += ["", "Covers, in a typical zone:"]
        lines += map(_cover, covers)
    if dropped := metrics["method"].get("dropped_covers"):
        lines.append(f"Dropped, as they add nothing on the inner folds: {', '.join(dropped)}.")
    if both := metrics.get("side_by_side"):
        lines += [
            "",
            f"held out, both at a premium of {both[0]['equal_cost']:.4g}".ljust(width)
            + f"{'fall':>12}{'at 0.05':>12}{'own premium':>13}",
        ]
        lines += [
            f"{row['sheet']:<{width}}{row['risk_reduction_at_equal_cost']:>12.1%}"
            f"{row['risk_reduction_at_equal_cost_and_tail_0.05']:>12.1%}{row['mean_premium']:>13.4g}"
            for row in both
        ]
    if (changes := metrics.get("changes")) is not None:
        lines += ["", changes_in_words(changes)]
        lines += [
            f"  {row['cover']}: {row['terms']} in {count(row['zones'], 'zone')}; it would have paid "
            f"{row['paid_after']:.4g} a season, against {row['paid_before']:.4g}"
            for row in changes["covers"]
        ]
    if bands := held and held.get("payout_by_loss"):
        lines += [
            "",
            "held out, by size of loss".ljust(width) + f"{'how often':>12}{'mean loss':>12}{'mean payout':>13}",
        ]
        lines += [
            f"{loss_band(band):<{width}}{band['chance']:>12.1%}{band['mean_loss']:>12.3g}{band['mean_payout']:>13.3g}"
            for band in bands
        ]
    return "\n".join(lines)


def run_price(arguments: Arguments) -> None:
    overwrite, (sheet, *paths) = arguments.switch("overwrite"), arguments.paths
    for word in (word for word in arguments.overrides if word.startswith(("method=", "sheet="))):
        raise InputError(f"diffins price does not take {word}. To change a sheet, use diffins train with sheet=.")
    arguments.paths = paths

    def tables(job: Job) -> tuple[Any, Any]:
        """Dated weather may be several tables of any kind, so the outcomes are told by their columns."""
        from .._reading.table.opening import is_dated_weather

        others = [path for path in paths[1:] if not is_dated_weather(path, job.settings.data)]
        if len(others) == len(paths) - 1:
            return arguments.tables()[::-1]
        return others or None, [path for path in paths if path not in others]

    arguments.overrides += ["method=as_written", f"sheet={sheet}"]
    train(arguments, started(arguments, "out"), overwrite, False, "price", tables)
