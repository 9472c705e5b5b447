"""The parts of benchmark.py that time whole commands."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

CHECKOUT = Path(__file__).parent.parent
CORN = ["data.zone=county", "data.period=year", "data.crop_yield=yield", "data.exposure=acres"]
CORN += ["data.features=[rain_*,temp_*,moisture_*]", "data.coordinates=[lat,lon]"]
PRICED_AS_BEFORE = ["pricing.scenarios=0", "pricing.cross_fit=false", "data.trend=line"]  # as the first release does
WRITE_LARGE = """
import sys, diffins
table = diffins.synthetic_portfolio(1_000_000, 30)
table["rain_total"], table["heat_peak"] = table.filter(like="rain").sum(axis=1), table.filter(like="heat").max(axis=1)
table.to_parquet(sys.argv[1])
"""


class Cost(NamedTuple):
    seconds: float
    peaks: list[float]  # in GB, for each process


def at_once(*commands: list[Any], checkout: Path = CHECKOUT) -> Cost:
    """Run each `diffins` command in a process of its own, with the code of that checkout."""
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": checkout, "env": direct}
    started, peaks = time.perf_counter(), []
    for job in [subprocess.Popen([sys.executable, "-m", "diffins", *map(str, words)], **quiet) for words in commands]:
        _, job.returncode, usage = os.wait4(job.pid, 0)
        if job.returncode:
            raise SystemExit(f"This failed: {job.args}")
        peaks.append(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9)
    return Cost(time.perf_counter() - started, peaks)


def parts_of(run: Path) -> str:
    parts = json.loads((run / "run.json").read_text())["seconds_by_part"]
    cells = " | ".join(f"{seconds:.1f}" for seconds in parts.values())
    return f"{cells} | {parts['device'] / (parts['device'] + parts['host']):.0%}"


def header(*first: str) -> None:
    names = [*first, "reading", "compiling", "device", "host", "writing", "on the device"]
    print(f"| {' | '.join(names)} |\n{'|---' * len(names)}|")


def against_earlier(earlier: Path | None, corn: Path | None, folder: Path) -> None:
    if earlier is None:
        print("Skipped: it needs --earlier, a checkout of another commit.")
        return
    cases = [("built-in, 20,000 × 50, first run", ["synthetic.zones=20000", "synthetic.periods=50"], [])]
    if corn:
        for name, own in (("national corn", []), ("the same, priced as before", PRICED_AS_BEFORE)):
            cases += [(f"{name}, {turn} run", [corn.resolve(), *CORN], own) for turn in ("first", "second")]
    header("run", "earlier, seconds", "seconds", "ratio", "peak GB")
    for name, words, own in cases:
        words = ["train", *words, f"compute.cache={folder}/cache{len(words)}-{len(own)}", "overwrite=true"]
        before = at_once([*words, f"out={folder}/0"], checkout=earlier)
        now = at_once([*words, *own, f"out={folder}/1"])
        times = f"{before.seconds:.0f} | {now.seconds:.1f} | {before.seconds / now.seconds:.1f}"
        print(f"| {name} | {times} | {now.peaks[0]:.1f} | {parts_of(folder / '1')} |", flush=True)


def large(folder: Path) -> None:
    subprocess.run([sys.executable, "-c", WRITE_LARGE, folder / "large.parquet"], check=True)
    words = ["train", folder / "large.parquet", "data.features=[rain_*,heat_*]", "data.exposure=hectares"]
    words += [
        "data.coordinates=[lat,lon]",
        "evaluate.folds=0",
        "compute.cache=null",
        f"out={folder}/large",
        "overwrite=true",
    ]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        hosts = [f"compute.coordinator=127.0.0.1:{probe.getsockname()[1]}", "compute.processes=2"]
    header("1,000,000 zones × 30 periods × 8 features", "seconds", "peak GB")
    for name, commands in {
        "one host": [words],
        "two hosts": [[*words, *hosts, f"compute.process={n}"] for n in (0, 1)],
    }.items():
        cost = at_once(*commands)
        peaks = " and ".join(f"{peak:.1f}" for peak in cost.peaks)
        print(f"| {name} | {cost.seconds:.0f} | {peaks} | {parts_of(folder / 'large')} |", flush=True)


def against_lp(table: Path | None, folder: Path) -> None:
    if table is None:
        print("Skipped: it needs --table.")
        return
    words = [
        "train",
        table.resolve(),
        "predictor=given",
        f"compute.cache={folder}/cache",
        f"out={folder}/race",
        "overwrite=true",
    ]
    for folds in (0, 5):
        first, second, lp = (
            at_once([*words, f"evaluate.folds={folds}", f"method={name}"]).seconds for name in ("joint", "joint", "lp")
        )
        print(
            f"With {folds} folds: {lp:.0f} s under method=lp, and else {first:.1f} s ({lp / first:.1f}×), or "
            f"{second:.1f} s ({lp / second:.1f}×) from the compile cache."
        )


def side_by_side(folder: Path) -> None:
    commands = [["train", f"compute.cache={folder}/cache", f"out={folder}/small{n}", "overwrite=true"] for n in (0, 1)]
    at_once(commands[0])  # fills the compile cache
    one, two = (min(at_once(*commands[:count]).seconds for _ in range(3)) for count in (1, 2))
    print(f"The built-in example: {one:.1f} s alone, and {two:.1f} s for two at once, {two / one:.2f}×.")


def sweep(folder: Path) -> None:
    caps = np.linspace(0.01, 0.1, 32).round(4)
    common = ["evaluate.folds=0", f"compute.cache={folder}/cache"]
    together = at_once(
        ["sweep", f"pricing.max_premium={','.join(map(str, caps))}", *common, f"out={folder}/grid"]
    ).seconds
    separate = sum(
        at_once(["train", f"pricing.max_premium={cap}", *common, f"out={folder}/{cap}"]).seconds for cap in caps
    )
    print(
        f"32 premium caps: {together:.1f} s as one sweep and {separate:.0f} s as 32 runs, {separate / together:.1f}×."
    )
