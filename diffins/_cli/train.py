"""`diffins train` and `diffins price`."""

import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from hydra.types import RunMode

from .._common.errors import InputError, count
from .._report.drawing import second_process
from .arguments import Arguments
from .config import Composer, Job, started


def run_train(arguments: Arguments) -> int | None:
    overwrite, resume = arguments.switch("overwrite"), arguments.switch("resume")
    config = (composer := Composer(arguments)).config()
    if "-m" in arguments.flags or config.hydra.mode == RunMode.MULTIRUN:
        from .multirun import multirun

        return multirun(composer, config, overwrite, resume)
    _train("train", arguments, composer.started(config, "table", "weather", "out"), overwrite, resume)
    return None


def _train(name: str, arguments: Arguments, start: AbstractContextManager[Job], overwrite: bool, resume: bool) -> None:
    is_own_process = not arguments.flags.keys() & {"--cfg", "--info"} and "matplotlib" not in sys.modules
    with second_process() if is_own_process else nullcontext(), start as given:
        from .._jobs.train import train_with
        from .._runtime.job import job
        from .console import new_folder, progress

        with job((settings := given.settings).compute) as hosts, progress() as show:
            out = given.out or (None if hosts.number else _latest_unfinished() if resume else new_folder(name))
            first_hosts = hosts.gathered(str(out))[0]
            outcomes, weather = _tables_to_price(arguments, given) if name == "price" else (given.table, given.weather)
            contents = train_with(outcomes, weather, settings, out or first_hosts, overwrite, resume, show)
    if contents:
        print(*summary(contents.json("metrics.json"), settings.problem.objective), sep="\n")
        files = ("contracts.csv", "back_test.csv", "history.csv", "changes.csv", "sites.csv")
        seen = ", ".join(name for name in files if name in contents.names)
        spent = f" in {seconds:.0f} s" if (seconds := contents.manifest.get("seconds")) else ""
        print(f"Wrote {contents.folder}{spent} on {contents.manifest['device']}: see {seen} and report.html.")


def _latest_unfinished() -> Path:
    unfinished = sorted(Path("checkpoints").glob("*_train*/unfinished/identity.json"))
    if not unfinished:
        raise InputError("There is no unfinished run under checkpoints/ to resume. Name its folder with out=.")
    return unfinished[-1].parent.parent


def summary(metrics: dict[str, Any], objective: Any) -> list[str]:
    """Give at most 14 lines. The report has the rest."""
    from .._report.verdict import answers, changes_in_words, utility_sentence, verdict, whom_it_is_for

    lines = [metrics.get("caveat"), " ".join(metrics.get("odd_covers", ())), verdict(metrics, objective)]
    lines += [f"  {each.question + ':':<21} {each.figure} {each.detail}" for each in answers(metrics, objective)]
    if held := metrics["held_out"]:
        lines += [utility_sentence(held, objective), whom_it_is_for(metrics)]
    if both := metrics.get("side_by_side"):
        falls = " and ".join(f"{row['risk_reduction_at_equal_cost']:.1%} under {row['sheet']}" for row in both)
        lines.append(f"At an equal premium of {both[0]['equal_cost']:.2%}, the held-out fall is {falls}.")
    if "changes" in metrics:
        lines.append(changes_in_words(metrics["changes"]))
    if minor := metrics.get("minor_notes"):
        lines.append(f"The report has {count(minor, 'lesser note')} too.")
    return list(filter(None, lines))


def run_price(arguments: Arguments) -> None:
    overwrite, (sheet, *paths) = arguments.switch("overwrite"), arguments.paths
    for word in (word for word in arguments.overrides if word.startswith(("method=", "sheet="))):
        raise InputError(f"diffins price does not take {word}. To change a sheet, use diffins train with sheet=.")
    arguments.paths = paths
    arguments.overrides += ["method=as_written", f"sheet={sheet}"]
    _train("price", arguments, started(arguments, "out"), overwrite, resume=False)


def _tables_to_price(arguments: Arguments, job: Job) -> tuple[Any, Any]:
    """Dated weather may be several tables of any kind, so the outcomes are told by their columns."""
    from .._reading.table.opening import is_dated_weather

    others = [path for path in arguments.paths[1:] if not is_dated_weather(path, job.settings.data)]
    if len(others) == len(arguments.paths) - 1:
        return arguments.tables()[::-1]
    return others or None, [path for path in arguments.paths if path not in others]
