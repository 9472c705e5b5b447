"""The commands that train or simulate many times: `compare`, `benchmark`, `sweep` and the like."""

import fnmatch
import importlib
import logging
import platform
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import yaml

from .. import __version__
from .._common.errors import InputError, listing
from .._settings import PoolSettings, as_tuple
from .._settings.schema import DATA_PATHS
from .arguments import Arguments
from .config import Composer, plain_settings, settings_of, started
from .console import new_folder, progress, show_lines, show_sweep, show_table
from .inputs import SET_BY, read_yaml
from .usage import CONF


def run_compare(arguments: Arguments) -> None:
    overwrite = arguments.switch("overwrite")
    with started(arguments, "table", "weather", "panels", "out") as job, progress() as show:
        if job.panels and job.table:
            raise InputError(f"panels= names every table, so leave out {job.table}.")
        from .._jobs.compare import compare_with
        from .._jobs.output import caveats_of

        out, source = job.out or new_folder("compare"), panels_of(job.panels) if job.panels else job.table
        table = compare_with(source, job.weather, job.settings, out, overwrite, show)
    print(*caveats_of(table), "Held out and re-priced:", sep="\n\n")
    first = ["zones", "risk_reduction", "mean_premium", "loss_ratio", "risk_reduction_at_equal_cost", "equal_cost"]
    first += list(table.filter(regex="^lead"))
    for name, rows in table.groupby(table.get("panel", lambda row: ""), sort=False):
        columns = rows.set_index("method").drop(columns=["caveat", "panel"], errors="ignore")
        print(f"\n{name}".rstrip("\n"))
        show_table(columns[[*first, *columns.columns.drop(first)]].astype(object).T.dropna(how="all"), index=True)
    print("\nmean_premium is what each costs. At equal cost, so much of each is bought that all cost equal_cost.")
    print("Those premiums are set with hindsight. loss_ratio is the claims over the premium that was quoted before.")
    print("A lead is over compare.reference, whose own is 0. Its 95% interval is from the same resampled periods.")
    print(f"\nWrote {out}: see comparison.csv, held_out.csv and report.html.")


_FRONTIER = {"pricing.max_premium": [0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15]}


def run_sweep(arguments: Arguments) -> None:
    overwrite, composer = arguments.switch("overwrite"), Composer(arguments)
    swept = composer.swept(composer.config())
    grid: Any = {key: list(each.sweep_iterator()) for key, each in swept.items()} or _FRONTIER
    with composer.started(composer.config(), "table", "weather", "out", is_grid=True) as job, progress() as show:
        from .._jobs.sweep import sweep_with

        out = job.out or new_folder("sweep")
        show_sweep(*sweep_with(job.table, job.weather, job.settings, grid, out, overwrite, show), list(grid))
    print(f"\nWrote {out}: see sweep.csv and report.html.")


_FIXED_BY_THE_SUITE = ("data.", "evaluate.split", "evaluate.folds", "evaluate.test", "synthetic.")


def run_benchmark(arguments: Arguments) -> None:
    overwrite, resume, quick = map(arguments.switch, ("overwrite", "resume", "quick"))
    config = (composer := Composer(arguments)).config()
    if fixed := sorted(key for key in {*composer.keys, *config[SET_BY]} if key.startswith(_FIXED_BY_THE_SUITE)):
        raise InputError(f"The suite fixes {fixed[0]}. Leave it out, or use diffins compare.")
    with composer.started(config, "tasks", "out") as job:
        from .._jobs.benchmark import Task, benchmark
        from .._reading.table import read_own_csv

    settings, patterns, experiment = job.settings, as_tuple(job.tasks or "*"), arguments.take("experiment")
    words, suite = arguments.overrides, yaml.safe_load((CONF / "benchmark.yaml").read_text())
    if settings.predictor.target or settings.method.target:  # it joins the built-in ones, which keep their settings
        words = [word for word in words if not word.lstrip("+").startswith(("predictor", "method"))]

    def settings_for(task: Task) -> Any:
        own = replace(arguments, overrides=[*suite["settings"], *task.settings, *words])
        experiments = ",".join(filter(None, [own.take("experiment"), experiment]))
        own.overrides = [x for x in own.overrides if x in words or x.partition("=")[0] not in config[SET_BY]]
        return settings_of(replace(own, overrides=[*own.overrides, f"experiment=[{experiments}]"]))

    tasks = {name: Task(**entry) for name, entry in suite["tasks"].items()}
    tasks = {name: task for name, task in tasks.items() if task.quick or not quick}
    for pattern in (pattern for pattern in patterns if not fnmatch.filter(tasks, pattern)):
        raise InputError(f"tasks={pattern} matches no task. Use * for any text, or choose from {listing(tasks, 6)}.")
    names = [name for name in tasks if any(fnmatch.fnmatch(name, pattern) for pattern in patterns)]
    chosen = {name: (tasks[name], settings_for(tasks[name])) for name in names}
    out, title = job.out or new_folder("benchmark"), f"The diffins benchmark, version {suite['version']}"
    with progress() as show:
        result = benchmark(title, chosen, Path(arguments.paths[0]).expanduser(), settings, out, overwrite, resume, show)
    print(*filter(None, [title, result.json("metrics.json")["summary"]]), sep="\n\n")
    rows = read_own_csv(result.read("benchmark.csv")).set_index(["task", "method"])
    shown = ["risk_reduction", "mean_premium", "loss_ratio", "lead", "lead_low", "lead_high", "best_fall"]
    show_table(rows[shown].round(4), index=True)
    print(f"\nWrote {out}: see benchmark.csv, benchmark.svg and report.html.")


def run_pretrain(arguments: Arguments) -> None:
    overwrite, resume = arguments.switch("overwrite"), arguments.switch("resume")
    panels = panels_of(*arguments.paths)
    with started(arguments, "out") as job, progress() as show:
        if not job.out:
            raise InputError("Name the checkpoint's folder with out=.")
        from .._jobs.pretrain import pretrain_with

        pretrain_with(panels, job.settings, job.out, overwrite, resume, show)
    print(f"Wrote {job.out}: see report.html. Use it as predictor.checkpoint={job.out}.")


def panels_of(name: str, data_folder: str | None = None) -> Any:
    """Read a list of panels, from the shipped ones or a user's file.

    Its paths are relative to the data folder, or else to the file's own.
    """
    shipped = CONF / "panels" / f"{name}.yaml"
    path = shipped if shipped.is_file() and not Path(name).is_file() else Path(name).expanduser()
    folder, panels = Path(data_folder or ("." if path == shipped else path.parent)).expanduser(), read_yaml(path)

    def located(paths: Any) -> Any:
        return list(map(located, paths)) if isinstance(paths, list) else str(folder / Path(str(paths)).expanduser())

    def with_paths(group: Any, *keys: str) -> Any:
        if not isinstance(group, dict):
            return group
        data = {"data": with_paths(group["data"], *DATA_PATHS)} if "data" in group else {}
        return group | {key: located(group[key]) for key in keys if group.get(key)} | data

    if not panels:
        raise InputError(f"{path} has no panels. List each by name, with its table, weather and data.")
    return {key: with_paths(each, "table", "weather") for key, each in panels.items()}


_SHOWN = ["mean_surplus", "surplus_p5", "surplus_p95", "survival", "deficit_at_ruin"]
_MOST_REGIONS_SHOWN = 60


def run_pool(arguments: Arguments) -> None:
    overwrite = arguments.switch("overwrite")
    settings = PoolSettings(**plain_settings(arguments, PoolSettings))
    if "--cfg" in arguments.flags:
        return print(settings.to_yaml(), end="")
    from .._jobs.pool import pool

    out = arguments.out or new_folder("pool")
    claims = arguments.paths[0] if len(arguments.paths) == 1 else arguments.paths
    tables = pool(claims, out=out, overwrite=overwrite, **dict(settings))
    models, regions = tables["models"], tables["regions"]
    print(f"After {settings.pool.years} years, over {settings.pool.paths:,} paths:\n")
    show_table(models[["model", "cover", *_SHOWN]])
    print(
        f"\nMonte Carlo errors are at most {models['mean_surplus_error'].max():,.4g} in mean surplus and "
        f"{models['survival_error'].max():.3f} in survival.\n\nEach region alone, on the terms of model 1:\n"
    )
    show_table(regions[["region", *_SHOWN]].head(_MOST_REGIONS_SHOWN))
    show_lines(tables)
    print(f"\nWrote {out}: see report.html, models.csv and, for all {len(regions):,} regions, regions.csv.")


_PAPERS = {"velarde": None, "fan": "county yields and monthly weather", "wang": None, "porth": "crop insurance claims"}


def run_reproduce(arguments: Arguments) -> None:
    name, table = arguments.paths[0], arguments.paths[1:] or None
    if name not in _PAPERS:
        raise InputError(f"There is no paper {name!r}. Use one of: {', '.join(_PAPERS)}.")
    if (table is None) != (_PAPERS[name] is None):
        needs = f"needs a TABLE of {_PAPERS[name]}" if _PAPERS[name] else "takes no table"
        raise InputError(f"diffins reproduce {name} {needs}.")
    from .._common.tracker import Tracker
    from .._jobs.output import output

    overwrite, paper = arguments.switch("overwrite"), importlib.import_module(f".._jobs.reproduce.{name}", __package__)
    options = paper.OPTIONS(**plain_settings(arguments, paper.OPTIONS))
    out = arguments.out or new_folder(name)
    with output(out, "study", overwrite) as result:
        with progress() as show:
            study = paper.reproduce(*([table] if table else []), options, Tracker(on_progress=show))
        result.publish(study.files(options))
    print(study.title)
    for part in study.tables:
        print(f"\n{part.caption}")
        show_table(part.rows)
    print("", *study.remarks, f"\nWrote {out}.", sep="\n")


_COLUMNS = (
    *("example", "zones × periods", "device, first run", "device, again", "CPU, first run", "CPU, again"),
    *("payouts differ by", "held-out falls differ by", "error in written risks", "agrees"),
)


def run_device(arguments: Arguments) -> int:
    others = [x for x in arguments.overrides if not x.startswith(("compute.device", "compute.block", "compute.stream"))]
    replace(arguments, overrides=others).refuse_the_rest("device")
    compute = settings_of(arguments).compute
    import jax

    from .._jobs.device_check import comparisons
    from .._runtime import devices

    devices.start(compute)
    # The notes would be about the made-up data.
    with mock.patch.object(logging.getLogger("diffins"), "disabled", True), progress() as show:
        rows = list(comparisons(compute, show))

    versions = f"diffins {__version__}, JAX {jax.__version__}, {platform.platform(terse=True)}"
    print(f"Device: {devices.describe(compute)}. {versions}.")
    if devices.devices(compute)[0].platform == "cpu":
        print("JAX is using no accelerator, so both sides ran on the CPU, and may have shared their compiled programs.")
    print(f"\n| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|")
    for row in rows:
        gaps = f"{row.payout_gap:.2%}", f"{100 * row.fall_gap:.2f} points", f"{row.error:.0e}"
        cells = row.example, row.size, *(f"{each:.1f} s" for each in row.seconds), *gaps, "yes" if row.agrees else "NO"
        print(f"| {' | '.join(cells)} |")
    if all(row.agrees for row in rows):
        return 0
    print("\nFAILED. Do not rely on contracts from this device: train with compute.device=cpu.")
    return 1
