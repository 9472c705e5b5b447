"""diffins validate"""

from .._common.errors import count, listing
from .._jobs.validate import validate
from .arguments import Arguments
from .user_code import take_user_code


def run(arguments: Arguments) -> int:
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
