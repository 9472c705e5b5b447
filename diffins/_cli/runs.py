"""The commands that need only a finished folder: `payouts`, `terms`, `report` and `validate`."""

from pathlib import Path

from .._common.errors import InputError, count, listing
from .._jobs.run import load, opened_on, terms
from .._jobs.sweep import opened_for_report
from .._jobs.validate import validate
from .._report import render
from .._store.folder import REPORT, write_whole
from .arguments import Arguments
from .config import listed, take_user_code
from .console import new_folder


def run_payouts(arguments: Arguments) -> None:
    overwrite, seasons, out = (
        arguments.switch("overwrite"),
        arguments.take("seasons"),
        arguments.out or new_folder("payouts"),
    )
    arguments.out = None
    arguments.refuse_the_rest("payouts")
    if seasons is not None and not seasons.isdecimal():
        raise InputError(f"seasons={seasons} is refused: write a whole number.")
    tables = load(arguments.paths[0]).payouts(
        seasons=None if seasons is None else int(seasons), out=out, overwrite=overwrite
    )
    sizes = tables["recorded"]["period"].nunique(), tables["simulated"]["season"].nunique()
    print(
        f"Wrote {out}: recorded.csv has {sizes[0]:,} periods, and simulated.csv {sizes[1]:,} seasons, each with its "
        "chance."
    )


def run_terms(arguments: Arguments) -> None:
    overwrite, zones, out = arguments.switch("overwrite"), arguments.take("zones"), arguments.out
    arguments.out, compute = None, arguments.take_device()
    arguments.refuse_the_rest("terms")
    with opened_on(load(arguments.paths[0]), compute) as opened:
        sheet, folder = terms(opened, out, listed(zones) if zones else None, overwrite)
    size = count(len(sheet["zones"]), "zone")
    files = "index.html, " + "sheet.yaml, " * (sheet["form"] == "sheet") + "terms.json and terms.xlsx"
    print(f"Wrote the terms of {size} to {folder}: see {files}.")


def run_report(arguments: Arguments) -> None:
    arguments.refuse_the_rest("report")
    folder = Path(arguments.paths[0]).expanduser()
    write_whole(folder / REPORT, render(opened_for_report(folder)))
    print(f"Wrote {folder / REPORT}.")


def run_validate(arguments: Arguments) -> int:
    user_code = take_user_code(arguments, "optimizer")
    arguments.refuse_the_rest("validate")
    report = validate(arguments.paths[0], **user_code)
    zones = count(len(report["zones"]), "zone")
    scope = f"all {zones}" if report["whole_run"] else f"a sample of {zones}, as a problem of its own"
    lines = [f"Solved on {scope}: {listing(report['zones'])}."]
    if report["left_out"]:
        lines.append(f"The LP cannot express {', '.join(report['left_out'])}, so these checks go without.")
    lines.append(
        f"\n{'across':<12}{'lp_optimum':>14}{'surrogate_gap':>16}{'gain_over_lp':>15}{'stored_gain_over_lp':>22}"
    )
    lines += [
        f"{across:<12}{row['lp_optimum']:>14.6g}{row['surrogate_gap']:>16.1e}{row['gain_over_lp']:>15.3%}"
        f"{row['stored_gain_over_lp']:>22.3%}"
        for across, row in report["by_across"].items()
    ]
    ties = "" if report["gradient_unique"] else "; ties make the gradient non-unique, so this is not judged"
    unjudged = "" if report["refit_judged"] else ", which is not judged, as it does not repeat the run"
    cosines = (f"{row['cosine']:.4f} at {row['smoothing']:g}" for row in report["gradient_cosines"] if row["cosine"])
    lines += [
        f"\ngradient_error: {report['gradient_error']:.1e} on {count(len(report['gradient_zones']), 'zone')}{ties}",
        f"cosine of the smoothed and exact gradients, by smoothing: {', '.join(cosines) or 'none, as nothing is sold'}",
        f"in sample the stored contracts lower the risk by {report['stored_risk_reduction']:.2%}, and a refit by "
        f"{report['refit_risk_reduction']:.2%}{unjudged}",
        f"stored figures recompute to within {report['recompute_error']:.1e}",
        "\nPassed." if report["passed"] else "\nFAILED.",
        *report["failures"],
    ]
    print("\n".join(lines))
    return 0 if report["passed"] else 1
