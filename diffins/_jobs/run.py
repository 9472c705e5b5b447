"""A finished run as users hold it, and the terms and outlooks that are written from it."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import pandas as pd

from .._common.errors import InputError, announce, count, listing
from .._model.predictors.custom import Custom
from .._paying.outlook import Outlook, outlook
from .._paying.paying import Switches, pay, reading_of
from .._paying.payout_tables import (
    USUAL_SEASONS,
    JointSeasons,
    by_line,
    check_seasons,
    recorded_payouts,
    simulated_payouts,
)
from .._paying.policies import owed
from .._reading.insurer import read_policies
from .._reading.table import Source, source_name
from .._report.terms.sheet import term_sheet
from .._runtime.devices import has_cpu
from .._runtime.job import on_device
from .._settings import Compute, Data, Group
from .._store.folder import MANIFEST, TERMS, WORK, Contents, Part, Study, checksum, json_bytes, unwritable
from .._store.run import StoredRun
from .._store.sheet_file.writing import sheet_files
from .._store.workspace import replace_files
from .output import output

LINES = "Each line's capital alone, its share of that of the whole, and the saving"
OWN_SEASONS = "These simulated seasons cannot be added to another run's. To get some that can, give both runs at once."


def _outlook_study(found: Outlook, run: StoredRun, notes: list[str]) -> Study:
    from .._report.study_plots import outlook_plots

    tables = [
        Part("portfolio", "The portfolio, for each unit insured", found.portfolio),
        Part("outlook", "Each zone, for each unit insured", found.zones),
        Part("years", "The portfolio's payout if the rest of the season is as in each past year", found.years),
    ]
    title = f"Outlook for the season of {found.portfolio['period'].iloc[0]}"
    return Study(title, tables, notes, outlook_plots(found, run.panel.coordinates), in_words(found))


def in_words(found: Outlook) -> str:
    now = found.portfolio.iloc[-1]
    words = (
        f"With the weather up to {now['as_of']}, the portfolio is expected to pay {now['expected']:.2%} of the sum "
        f"insured, and between {now['low']:.2%} and {now['high']:.2%} in 8 seasons of 10. Its chance of paying "
        f"anything is {now['chance']:.0%}. This rests on {count(len(found.years), 'past year')}, and is no weather "
        "forecast."
    )
    if found.years["payout"].nunique() == 1:
        words = f"With the weather up to {now['as_of']}, the portfolio pays {now['expected']:.2%} of the sum insured."
    if "reserve" in now:
        words += (
            f" On policies that insure {now['exposure']:,.0f}, the reserve is {now['reserve']:,.0f} in their currency, "
            f"and the range ends at {now['reserve_high']:,.0f}."
        )
    return words


_JSON, _WORKBOOK = "terms.json", "terms.xlsx"


def _write_terms(run: StoredRun, sheet: dict[str, Any], folder: Path, overwrite: bool) -> None:
    from .._report.terms.pages import pages
    from .._report.terms.workbook import workbook

    own = sheet_files(run, [zone["zone"] for zone in sheet["zones"]]) if run.settings.is_sheet else {}
    earlier = _earlier_files(folder, [_WORKBOOK, "index.html", *own], overwrite)
    try:
        files = pages(sheet) | own | {_WORKBOOK: workbook(sheet)}
    except OSError as error:  # the workbook is made in temporary files
        raise unwritable(folder, error) from None
    sums = {name: checksum(name, content) for name, content in files.items()}
    replace_files(folder, {_JSON: json_bytes(sheet | {"files": sums})} | files, [*earlier, _JSON])


def _earlier_files(folder: Path, editable: list[str], overwrite: bool) -> dict[str, str]:
    """An earlier term sheet is replaced, unless someone has saved their own work in one of its files."""
    earlier: dict[str, str] = {}
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = dict(json.loads((folder / _JSON).read_bytes())["files"])
    earlier = {
        name: found for name, found in earlier.items() if re.fullmatch(r"((zones|annex|review)/)?[^/\\:]+\.\w+", name)
    }
    for name in (*editable, *(name for name in earlier if "/" not in name)):
        path = folder / name
        if path.is_file() and not overwrite and checksum(name, path.read_bytes()) != earlier.get(name):
            raise InputError(f"{path} is not as diffins wrote it. Choose another out=, or add overwrite=true.")
    return earlier


class Run:
    """Contracts, the index they pay on, and their figures. `diffins.train` and `diffins.load` return one."""

    def __init__(self, stored: StoredRun) -> None:
        self._stored = stored
        self._by_device: dict[str, StoredRun] = {}

    def __repr__(self) -> str:
        return f"<diffins.Run of {self.metrics['zones']} zones, {self.folder or 'not saved'}>"

    @property
    def folder(self) -> Path | None:
        """Give the folder where the run is stored, if it is."""
        return self._stored.contents.folder

    @property
    def contracts(self) -> pd.DataFrame:
        """One row for each zone, as in contracts.csv."""
        return self._stored.table("contracts.csv")

    @property
    def held_out(self) -> pd.DataFrame:
        """One row for each held-out zone and period, as in held_out.csv."""
        return self._stored.table("held_out.csv")

    @property
    def metrics(self) -> dict[str, Any]:
        """The totals, as in metrics.json."""
        return self._stored.metrics

    @property
    def predictor(self) -> Any:
        """The trained module: your own as you gave it, with its new weights. A bag has them as its `members`."""

        def public(node: Any) -> Any:
            return node.module if isinstance(node, Custom) else node

        module = jax.tree.map(public, self._stored.design.index.module, is_leaf=lambda node: isinstance(node, Custom))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, module)

    def pay(
        self,
        table: Source,
        *,
        data: Data | dict | None = None,
        skip_unknown: bool = False,
        accept_extremes: bool = False,
        accept_unfinished: bool = False,
        accept_gaps: bool = False,
        explain: bool | None = None,
        policies: Source | None = None,
        compute: Compute | dict | None = None,
    ) -> pd.DataFrame:
        """Work out the predicted loss and the payout rate for each row of new weather.

        Args:
            table: The weather. It needs no outcomes.
            data: Settings that change how the table is read, as where its id columns have other names.
            skip_unknown: Whether a zone that has no contract is left unpaid, and is not an error.
            accept_extremes: Whether to pay on weather that seems to be in other units, or on a doubtful reading.
            accept_unfinished: Whether to pay a season that has not ended.
            accept_gaps: Whether to pay where the payout depends on how a gap is filled.
            explain: Whether to add the stations that stood in, and each cover's value and share of the payout. It is on
                by default for dated weather, except in a run of format 2.
            policies: With this table, the result is the money `owed` on each of its rows, or why none can be given.
            compute: Only its `device` is read. The default is the CPU.

        Returns:
            A row that cannot be paid has NaN, and a reason in `unpaid_because`. That is so where it lacks a feature or
            holds a code for a gap, and in each case that an `accept_` argument names.

        Example:
            >>> run = diffins.train(synthetic={"zones": 12, "periods": 30}, evaluate={"folds": 0})
            >>> len(run.pay(diffins.synthetic_portfolio(zones=12, periods=30).query("period == 30")))
            12
        """
        changes, notes = _changes(data), list[str]()
        listed = None if policies is None else read_policies(policies, reading_of(self._stored, changes), notes)
        switches = Switches(skip_unknown, accept_extremes, accept_unfinished, explain, accept_gaps)
        with self._opened_on(compute) as run:
            payouts = pay(run, table, changes, switches, notes)
            payouts = payouts if listed is None else owed(run, payouts, *listed, notes)
        announce(notes)
        return payouts

    def outlook(
        self,
        weather: Source,
        *,
        data: Data | dict | None = None,
        skip_unknown: bool = False,
        accept_extremes: bool = False,
        policies: Source | None = None,
        out: str | os.PathLike | None = None,
        overwrite: bool = False,
        compute: Compute | dict | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Estimate the payouts of a season that is under way, by finishing it with each past year's weather.

        Args:
            weather: Dated weather, whose latest season is meant.
            data: Settings that change how the table is read, as where its id columns have other names.
            skip_unknown: Whether a zone that has no contract is left unpaid, and is not an error.
            accept_extremes: Whether to pay on weather that seems to be in other units, or on a doubtful reading.
            policies: With this table, the portfolio is that of its sums insured, and has a `reserve` in money.
            out: A folder to write to. Without one, nothing is written.
            overwrite: Whether an earlier result in that folder may be replaced.
            compute: Only its `device` is read. The default is the CPU.

        Returns:
            The tables `zones`, `portfolio` and `years`.

        Example:
            >>> losses, daily = diffins.synthetic_daily(zones=12, periods=60)
            >>> _ = Path("sheet.yaml").write_text(
            ...     "season: [1 April, 30 September]\\n"
            ...     "covers: [{name: Dry, measure: total, of: rain, from: 1 May, to: 20 June, pays: below, strike: 100,"
            ...     " exit: 20, limit: 50%}]"
            ... )
            >>> so_far = daily[daily.date.between("2020-04-01", "2020-05-31")]
            >>> len(diffins.price("sheet.yaml", daily).outlook(so_far)["zones"])
            12
        """
        switches, notes = Switches(skip_unknown, accept_extremes, False, False), list[str]()
        with self._opened_on(compute) as run, output(out, "study", overwrite) as result:
            found = outlook(run, weather, _changes(data), switches, policies, notes)
            announce(notes)
            if out is not None:
                result.publish(_outlook_study(found, run, notes).files(run.settings))
        return found._asdict()

    def payouts(
        self,
        *others: "Run | str | os.PathLike",
        seasons: int | None = None,
        out: str | os.PathLike | None = None,
        overwrite: bool = False,
    ) -> dict[str, pd.DataFrame]:
        """List each zone's payouts for a reinsurer, as the tables `recorded` and `simulated`.

        Args:
            *others: Further runs. All then share their simulated seasons, so that those can be added, and the table
                `lines` has each one's capital alone, its share of the whole, and the saving.
            seasons: How many to simulate. By default, as many as the run was priced on.
            out: A folder to write to. Without one, nothing is written.
            overwrite: Whether an earlier result in that folder may be replaced.

        Example:
            >>> run = diffins.train(synthetic={"zones": 12, "periods": 30}, evaluate={"folds": 0})
            >>> sorted(run.payouts())
            ['recorded', 'simulated']
        """
        runs, notes = named_lines([self, *others]), list[str]()
        if not all(isinstance(run, StoredRun) for run in runs.values()):
            raise InputError(f"Payouts are listed for runs, and one of {listing(runs)} is none. Give run folders.")
        check_seasons(seasons or (USUAL_SEASONS if others else seasons), sum(x.metrics["zones"] for x in runs.values()))
        with output(out, "study", overwrite) as result:
            if others:
                joint = JointSeasons(runs, seasons or USUAL_SEASONS, notes)
                recorded, simulated = by_line({x: recorded_payouts(run) for x, run in runs.items()}), joint.simulated()
            else:
                recorded, simulated = recorded_payouts(self._stored), simulated_payouts(self._stored, seasons)
            tables = [Part("lines", LINES, joint.capital())] if others else []
            tables += [Part("recorded", "In the recorded seasons", recorded)]
            tables += [Part("simulated", "In simulated seasons, which count by their chance", simulated)]
            announce(notes)
            if out is not None:
                study = Study("Payouts by zone and season", tables, notes if others else [OWN_SEASONS])
                result.publish(study.files(self._stored.settings))
        return {part.name: part.rows for part in tables}

    def terms(
        self,
        out: str | os.PathLike | None = None,
        *,
        zones: Sequence[str] | None = None,
        overwrite: bool = False,
        compute: Compute | dict | None = None,
    ) -> dict[str, Any]:
        """Write the term sheet, and return it as in terms.json.

        Args:
            out: A folder to write to. The default is `terms` in the run's folder, if it has one.
            zones: Those to include. The default is all.
            overwrite: Whether an earlier result in that folder may be replaced.
            compute: Only its `device` is read. The default is the CPU.

        Example:
            >>> run = diffins.train(synthetic={"zones": 12, "periods": 30}, evaluate={"folds": 0})
            >>> len(run.terms(zones=["synthetic-01"])["zones"])
            1
        """
        with self._opened_on(compute) as run:
            sheet = term_sheet(run, [zones] if isinstance(zones, str) else zones)
            folder = Path(out).expanduser() if out else self.folder and self.folder / TERMS
            if folder:
                _write_terms(run, sheet, folder, overwrite)
        return sheet

    def save(self, out: str | os.PathLike, *, overwrite: bool = False) -> "Run":
        """Write the run folder, and return the run as it is stored there.

        Args:
            out: The folder.
            overwrite: Whether an earlier result in that folder may be replaced.

        Example:
            >>> run = diffins.train(synthetic={"zones": 12, "periods": 30}, evaluate={"folds": 0})
            >>> run.save("my_run").folder.name
            'my_run'
        """
        contents = self._stored.contents
        files = {name: contents.read(name) for name in contents.names} | {MANIFEST: contents.unchecked(MANIFEST)}
        with output(out, "run", overwrite) as result:
            return Run(StoredRun(result.publish(files), self._stored.user_code))

    @contextmanager
    def _opened_on(self, compute: Compute | dict | None) -> Iterator[StoredRun]:
        """The run with its arrays on `compute.device`. That is the CPU by default, as the work is small."""
        given: dict[str, Any] = {"device": "cpu" if has_cpu() else "auto"} | _changes(compute)
        if others := given.keys() - {"device"}:
            raise InputError(f"A finished run takes only compute.device. Leave out compute.{min(others)}.")
        with on_device(Compute(**given)):
            yield self._by_device.setdefault(given["device"], StoredRun(self._stored.contents, self._stored.user_code))


def _changes(group: Group | dict | None) -> dict:
    return group.model_dump(exclude_unset=True) if isinstance(group, Group) else group or {}


def load(folder: str | os.PathLike, *, predictor: Any = None, objective: Any = None) -> Run:
    """Open a run folder. It holds no code, so give any of your own again.

    Args:
        folder: That of a run.
        predictor: Your own, as you gave it to `train`. Paying needs it.
        objective: Likewise. Validating needs it.

    Example:
        >>> run = diffins.train(synthetic={"zones": 12, "periods": 30}, evaluate={"folds": 0})
        >>> diffins.load(run.save("my_run").folder).contracts.equals(run.contracts)
        True
    """
    contents = Contents(Path(folder).expanduser(), kind="run").verified()
    return Run(StoredRun(contents, {"predictor": predictor, "objective": objective}))


def stored(run: Run | str | os.PathLike) -> StoredRun:
    """Give the files of a run or its folder. Unlike `load`, it checks each only when that is read."""
    if isinstance(run, Run):
        return run._stored  # noqa: SLF001
    return StoredRun(Contents(Path(run).expanduser(), kind="run"))


def named_lines(sources: Sequence[Any]) -> dict[str, Any]:
    """Open each run among the sources, and leave the tables as they are. A name that comes twice is numbered."""
    lines: dict[str, Any] = {}
    for number, source in enumerate(sources, 1):
        folder = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
        if folder and any((folder / name).exists() for name in (MANIFEST, WORK, "contracts.csv")):
            source = load(folder)
        if isinstance(source, Run):
            name = source.folder.resolve().name if source.folder else "run"
            source = stored(source)
        else:
            name = source_name(source)
        lines[f"{name} {number}" if name in lines else name] = source
    return lines
