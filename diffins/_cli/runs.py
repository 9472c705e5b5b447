"""The commands on a finished folder: `pay`, `outlook`, `payouts`, `terms`, `report` and `validate`."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._common.errors import InputError, count, listing
from .._common.options import TARGET
from .._jobs.run import OWN_SEASONS, in_words, load
from .._jobs.sweep import opened_for_report
from .._jobs.validate import validate
from .._paying.outlook import Outlook
from .._paying.paying import Switches
from .._paying.policies import totals_of
from .._reading.table import csv_bytes
from .._report import render
from .._settings import Data, Group
from .._store.folder import REPORT, TERMS, write_whole
from .arguments import Arguments
from .config import look_in_current_folder, plain_settings
from .console import new_folder, show_lines
from .inputs import listed, nested

_ROUNDING = 1e-8
_PAYOUTS = rb"zone,period,predicted_loss,payout(,location|,unit|,unpaid_because)*(,stood_in(,\"?cover_.*)?)?"
_OWED = rb"policy,zone,period,sum_insured,payout,owed,status,unpaid_because.*"


class _Reading(Group):
    data: Data = Data()


def take_user_code(arguments: Arguments, *also: str) -> dict[str, Any]:
    """Take out the overrides that name a run's own code again."""
    groups = tuple(f"{group}." for group in ("predictor", "objective", *also))
    words = [word for word in arguments.overrides if word.lstrip("+").startswith(groups)]
    arguments.overrides = [word for word in arguments.overrides if word not in words]
    for group, values in (given := nested(words)).items():
        if TARGET not in values:
            raise InputError(f"The {group} is fixed by the run. Its settings are taken only beside {group}.{TARGET}.")
        look_in_current_folder()
    return given


def _payment_arguments(arguments: Arguments, switches: Sequence[str]) -> dict[str, Any]:
    """Take what `Run.pay` and `Run.outlook` are given besides the weather. No other override may be left."""
    given: dict[str, Any] = {key: arguments.switch(key) for key in switches if arguments.value_of(key) is not None}
    given |= {"policies": arguments.take_path("policies"), "compute": arguments.take_device()}
    return given | {"data": plain_settings(arguments, _Reading).get("data")}


def run_pay(arguments: Arguments) -> None:
    overwrite, user_code = arguments.switch("overwrite"), take_user_code(arguments)
    given = _payment_arguments(arguments, Switches._fields)
    rows = load(arguments.paths[0], **user_code).pay(arguments.paths[1:], **given)
    written = write_table(rows, arguments.out, overwrite, _OWED if given["policies"] else _PAYOUTS)
    if given["policies"]:
        totals = totals_of(rows).to_string(index=False, float_format="{:,.2f}".format, na_rep="-")
        print(*[f"{written}."] * bool(written), totals, sep="\n", file=sys.stdout if written else sys.stderr)
    elif written:
        paid, empty = int((rows["payout"] > _ROUNDING).sum()), int(rows["payout"].isna().sum())
        unsettled = f", and {empty:,} are left empty" if empty else ""
        print(f"{written}: {paid:,} of {len(rows):,} rows are paid{unsettled}.")


def write_table(rows: pd.DataFrame, path: str | None, overwrite: bool, header: bytes) -> str:
    """To standard output, or to a file, which is replaced if it has such a `header`. Returns what was done to that."""
    content = csv_bytes(rows)
    if path is None:
        sys.stdout.buffer.write(content)
        sys.stdout.flush()
        return ""
    out = Path(path).expanduser()
    if out.is_dir() or out.suffix.lower() in (".xlsx", ".xls", ".parquet", ".gz"):
        raise InputError(f"out={out}: payouts are written as CSV. Give a name that ends in .csv.")
    if out.exists() and not overwrite and not _has_header(out, header):
        raise InputError(f"{out} exists and does not hold payouts. Choose another out=, or add overwrite=true.")
    verb = "Replaced" if out.exists() else "Wrote"
    write_whole(out, content)
    return f"{verb} {out}"


def _has_header(path: Path, pattern: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        header = file.readline(10_000).strip()
    return not header or bool(re.fullmatch(pattern, header))


_HEADER = rb"zone,period,expected,low,high,chance.*"


def run_outlook(arguments: Arguments) -> None:
    overwrite, run = arguments.switch("overwrite"), load(arguments.paths[0], **take_user_code(arguments))
    given = _payment_arguments(arguments, ("skip_unknown", "accept_extremes"))
    is_one_file = (arguments.out or "").lower().endswith(".csv")
    folder = None if is_one_file else arguments.out or new_folder("outlook")
    found = Outlook(**run.outlook(arguments.paths[1:], out=folder, overwrite=overwrite, **given))
    where = f"Wrote {folder}: see report.html, outlook.csv and portfolio.csv."
    if is_one_file:
        where = write_table(found.zones, arguments.out, overwrite, _HEADER) + "."
    elif arguments.out is None:
        write_table(found.zones, None, overwrite, _HEADER)
    print(in_words(found), where, sep="\n", file=sys.stdout if arguments.out else sys.stderr)


def run_payouts(arguments: Arguments) -> None:
    overwrite, seasons = arguments.switch("overwrite"), arguments.take("seasons")
    arguments.refuse_the_rest("payouts", takes_out=True)
    out = arguments.out or new_folder("payouts")
    if seasons is not None and not seasons.isdecimal():
        raise InputError(f"seasons={seasons} is refused: write a whole number.")
    run, others = load(arguments.paths[0]), arguments.paths[1:]
    tables = run.payouts(*others, seasons=None if seasons is None else int(seasons), out=out, overwrite=overwrite)
    periods, drawn = tables["recorded"]["period"].nunique(), tables["simulated"]["season"].nunique()
    print(
        f"Wrote {out}: recorded.csv has {periods:,} periods, and simulated.csv {drawn:,} seasons, each with its chance."
    )
    show_lines(tables)
    if "lines" not in tables:
        print(OWN_SEASONS)


def run_terms(arguments: Arguments) -> None:
    overwrite, zones, compute = arguments.switch("overwrite"), arguments.take("zones"), arguments.take_device()
    arguments.refuse_the_rest("terms", takes_out=True)
    run, folder = load(arguments.paths[0]), Path(arguments.out or Path(arguments.paths[0], TERMS)).expanduser()
    sheet = run.terms(folder, zones=listed(zones) if zones else None, overwrite=overwrite, compute=compute)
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
