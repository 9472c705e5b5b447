"""The parts of benchmark.py that time whole commands."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

CHECKOUT = Path(__file__).parent.parent
CORN = ["data.zone=county", "data.period=year", "data.crop_yield=yield", "data.exposure=acres"]
CORN += ["data.features=[rain_*,temp_*,moisture_*]", "data.coordinates=[lat,lon]"]
BELT = ["data.zone=county", "data.period=year", "data.crop_yield=yield", "data.date=date", "data.season=[04-01,09-30]"]
BELT += ["data.weather_zone=station", "data.features=[tmax,tmin,rain]", "data.coordinates=[lat,lon]", "data.trend=line"]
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


def header() -> None:
    names = ["run", "seconds", "peak GB", "reading", "compiling", "device", "host", "writing", "launches", "waits"]
    print(f"| {' | '.join(names)} |\n{'|---' * len(names)}|")


def show(name: str, cost: Cost, run: Path) -> None:
    manifest, peaks = json.loads((run / "run.json").read_text()), " and ".join(f"{peak:.1f}" for peak in cost.peaks)
    parts = [f"{seconds:.1f}" for seconds in manifest["seconds_by_part"].values()]
    counts = [str(manifest.get(key, "")) for key in ("launches", "waits")]
    print(f"| {' | '.join([name, f'{cost.seconds:.1f}', peaks, *parts, *counts])} |", flush=True)


def timed_runs(cases: dict[str, list[Any]], other: Path | None, folder: Path) -> None:
    """In order, with one compile cache. Each is followed by the same command in any `other` checkout."""
    header()
    for name, words in cases.items():
        for label, checkout in (("", CHECKOUT), (", other checkout", other)):
            if checkout:
                own = [f"compute.cache={folder}/cache{len(label)}", f"out={folder}/run", "overwrite=true"]
                show(name + label, at_once(["train", *words, *own], checkout=checkout), folder / "run")


def corn(table: Path | None, other: Path | None, folder: Path) -> None:
    if table is None:
        print("Skipped: it needs --corn.")
        return
    rows = pd.read_parquet(table)
    counties = rows["county"].drop_duplicates().sample(frac=0.92, random_state=0)
    rows[rows["county"].isin(counties) & (rows["year"] >= rows["year"].min() + 4)].to_parquet(folder / "new.parquet")
    cases = {"US corn": [table.resolve(), *CORN], "the same again": [table.resolve(), *CORN]}
    timed_runs(cases | {"a new table": [folder / "new.parquet", *CORN]}, other, folder / "corn")


def corn_belt(dated: Path | None, other: Path | None, folder: Path) -> None:
    if dated is None:
        print("Skipped: it needs --dated.")
        return
    files = [dated.resolve() / name for name in ("corn_belt.parquet", "us_daily.parquet")]
    words = [*files, *BELT, f"data.stations={dated.resolve()}/us_stations.csv"]
    timed_runs({"corn belt, daily weather": words, "the same again": words}, other, folder / "belt")


def large(other: Path | None, folder: Path, hosts: int = 1) -> None:
    subprocess.run([sys.executable, "-c", WRITE_LARGE, folder / "large.parquet"], check=True)
    words = [folder / "large.parquet", "data.features=[rain_*,heat_*]", "data.exposure=hectares"]
    words += ["data.coordinates=[lat,lon]", "evaluate.folds=0"]
    if hosts == 1:
        timed_runs({"1,000,000 zones": words}, other, folder / "large")
        return
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        words += [f"compute.coordinator=127.0.0.1:{probe.getsockname()[1]}", f"compute.processes={hosts}"]
    commands = (
        ["train", *words, "compute.cache=null", f"out={folder}/hosts", f"compute.process={n}"] for n in range(hosts)
    )
    header()
    show(f"1,000,000 zones on {hosts} hosts", at_once(*commands), folder / "hosts")


def against_lp(table: Path | None, folder: Path, folds: int) -> None:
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
    first, second, _, lp = (
        at_once([*words, f"evaluate.folds={folds}", f"method={name}"]).seconds
        for name in ("joint", "joint", "lp", "lp")
    )
    print(
        f"With {folds} folds: {lp:.1f} s under method=lp from the cache. The default method takes {first:.1f} s "
        f"({lp / first:.1f}×), or {second:.1f} s ({lp / second:.1f}×) from the cache."
    )


def side_by_side(folder: Path) -> None:
    commands = [["train", f"compute.cache={folder}/cache", f"out={folder}/small{n}", "overwrite=true"] for n in (0, 1)]
    at_once(commands[0])  # fills the compile cache
    one, two = (min(at_once(*commands[:count]).seconds for _ in range(3)) for count in (1, 2))
    print(f"The built-in example: {one:.1f} s alone, and {two:.1f} s for two at once, {two / one:.2f}×.")


def sweep(table: Path | None, folder: Path) -> None:
    if table is None:
        print("Skipped: it needs --corn.")
        return
    words = [table.resolve(), *CORN, "pricing.max_premium=0.02,0.04,0.06,0.08", "predictor.anchor=0.1,1,10,100"]
    words += [f"compute.cache={folder}/cache", "overwrite=true"]
    commands = ["sweep", *words, f"out={folder}/grid"], ["train", "-m", *words, f"out={folder}/jobs"]
    at_once(commands[0])  # these two fill the compile cache
    at_once(["train", table.resolve(), *CORN, "predictor.anchor=1", *words[-2:], f"out={folder}/one"])
    together, separate = (at_once(command).seconds for command in commands)
    print(f"16 jobs: {together:.0f} s as one sweep, and {separate:.0f} s under train -m, {together / separate:.0%}.")
