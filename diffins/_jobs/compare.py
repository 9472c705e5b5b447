"""All methods on the same held-out folds."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._common.arrays import ratio
from .._common.errors import InputError, announce, count
from .._common.options import CUSTOM
from .._common.tracker import Callback, Progress, Tracker
from .._data.device_panel import scaled
from .._data.panel import Panel
from .._data.splits import resampled_weights, resampled_years, sample_of
from .._evaluation.comparison import Contest, at_equal_cost, figures
from .._evaluation.held_out import HeldOut, failed_quote, fit_and_hold_out, loss_ratio
from .._evaluation.quality import verdicts_of
from .._evaluation.summary import held_out_rows
from .._job_settings import Settings, idle_settings
from .._methods.baselines import Strike
from .._model import Design, Problem
from .._model.score import resampled, score
from .._reading.table import Source, csv_bytes, source_name
from .._runtime import current_hosts
from .._runtime.job import job
from .._store.folder import json_bytes
from .loading import PanelFiles, identity_of, in_panel, load_problem, on_every_host, refuse_unless_hosts_agree
from .output import logged, output, with_caveat, with_caveat_announced
from .sheets import on_basis

_DOUBT = ("risk_reduction_low", "risk_reduction_high", "zones_helped", "zones_harmed")
RATES = [
    "risk_reduction",
    "mean_premium",
    "loss_ratio",
    "share_worse_off",
    "equal_cost",
    "risk_reduction_at_equal_cost",
]
ALL_PANELS = "all panels"


def compare(
    table: Source | Mapping[str, Any] | None = None,
    weather: Source | None = None,
    *,
    out: str | os.PathLike | None = None,
    overwrite: bool = False,
    callback: Callback | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Score several methods on the same held-out periods.

    Args:
        table: The outcomes, as a DataFrame, a path or a list of paths. Without one, the built-in example is used.
            Several panels are a dict by name, of tables or of dicts with a `table` and any `weather` and `data`.
        weather: A second table that holds the features, if the first does not.
        out: A folder to write to. Without one, nothing is written.
        overwrite: Whether an earlier result in that folder may be replaced.
        callback: It is called with a `TrainingStep` after every step.
        **settings: As in `train`. `compare.methods` names the methods.

    Returns:
        One row of figures for no insurance, and one for each method. Several panels have those rows each, and
        then their means.

    Example:
        >>> rows = diffins.compare(synthetic={"zones": 12, "periods": 30}, compare={"methods": ["two_stage", "joint"]})
        >>> list(rows.method)
        ['none', 'two_stage', 'joint']
    """
    return with_caveat_announced(compare_with(table, weather, on_basis(settings), out, overwrite, callback=callback))


def compare_with(
    table: Source | Mapping[str, Any] | None,
    weather: Source | None,
    settings: Settings,
    out: str | os.PathLike | None,
    overwrite: bool = False,
    on_progress: Progress | None = None,
    callback: Callback | None = None,
) -> pd.DataFrame:
    is_several = isinstance(table, Mapping)
    panels = _panels(table, weather, settings) if isinstance(table, Mapping) else {"": (table, weather, settings)}
    with job(settings.compute), output(out, "comparison", overwrite) as result:
        tracker = Tracker(on_progress=on_progress, callback=on_every_host(callback))
        study = Comparison(tracker, out, resampled_years if is_several else resampled_weights)
        rounds = {name: study.on_panel(name, *each) for name, each in panels.items()}
        if is_several:
            mean = Contest.mean_of([each[0] for each in rounds.values()])
            zones = sum(each[0].rows["zones"].iloc[0] for each in rounds.values())
            rounds[ALL_PANELS] = [mean._replace(rows=mean.rows[RATES].assign(zones=zones))]
        reference = reference_of(settings, next(iter(rounds.values()))[-1])
        parts = [each.table(reference).assign(panel=name) for name, contests in rounds.items() for each in contests]
        rows = pd.concat(parts, ignore_index=True)
        rows = rows[["panel"] * is_several + list(rows.columns.drop("panel"))]
        caveat = " ".join(dict.fromkeys(study.caveats)) or None
        metrics = {"caveat": caveat, "reference": reference, "lp_zones": study.lp_zones, "notes": study.notes}
        metrics["methods"] = rows.astype(object).where(rows.notna(), None).to_dict("records")
        files = {"comparison.csv": csv_bytes(rows := with_caveat(rows, caveat)), "metrics.json": json_bytes(metrics)}
        files["config.yaml"] = settings.to_yaml().encode()
        if study.payouts:
            files["held_out.csv"] = csv_bytes(pd.concat(study.payouts))
        result.publish(files, table=count(len(panels), "panel") if isinstance(table, Mapping) else source_name(table))
    return rows


def _panels(panels: Mapping[str, Any], weather: Source | None, settings: Settings) -> dict[str, tuple]:
    """Give each panel's tables and settings. What a panel does not state is as for all."""
    if not panels or {"", ALL_PANELS} & set(panels):
        raise InputError(f"Give at least one panel to compare on, each with a name other than {ALL_PANELS!r}.")
    found = {}
    for name, given in panels.items():
        own: dict[str, Any] = {"weather": weather} | (dict(given) if isinstance(given, Mapping) else {"table": given})
        with in_panel(name):
            data = own.pop("data", {})
            own["data"] = settings.data.values() | data if isinstance(data, dict) else data
            if (files := PanelFiles(**own)).table is None:
                raise InputError("There is no table. Give its path as `table`.")
        found[str(name)] = files.table, files.weather, settings.replace(data=files.data)
    return found


def _shown_name(settings: Settings, name: str) -> str:
    path = settings.method.target_path
    return path.rpartition(".")[2] if path and name == CUSTOM else name


def reference_of(settings: Settings, contest: Contest) -> str:
    if (name := settings.compare.reference) != "auto":
        return _shown_name(settings, name)
    return "two_stage" if "two_stage" in contest.rows.index else contest.rows.index[1]


class _Round(NamedTuple):
    """Methods that meet on the same zones."""

    panel: Panel
    settings: Settings
    methods: list[str]
    is_sample: bool = False


@dataclass(frozen=True)
class Comparison:
    """Methods on one panel after another, and what those leave to be told."""

    tracker: Tracker
    out: str | os.PathLike | None
    resampling: Callable[[Panel, int, int], np.ndarray]
    entrant: Settings | None = None  # any predictor or method that these import joins the panels' own methods
    notes: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    lp_zones: list[str] = field(default_factory=list)
    payouts: list[pd.DataFrame] = field(default_factory=list)

    def on_panel(self, name: str, table: Source | None, weather: Source | None, settings: Settings) -> list[Contest]:
        """Compare on all zones. Slow methods meet the others on a sample, where the panel is large."""
        notes: list[str] = []
        with in_panel(name):
            panel, settings = load_problem(table, weather, settings, notes)
            if current_hosts().count > 1:
                refuse_unless_hosts_agree(current_hosts(), identity_of(panel, settings), settings.compute)
            rounds = _rounds(panel, settings, notes)
            self._tell(name, notes)
            seeds = settings.compared_seeds
            contests = [Contest.mean_of([self._contest(name, each, seed, notes) for seed in seeds]) for each in rounds]
        self._tell(name, notes)
        self.caveats.extend(filter(None, [settings.caveat(panel)]))
        self.lp_zones.extend(rounds[-1].panel.zones)
        return contests

    def _tell(self, name: str, notes: list[str]) -> None:
        named = dict.fromkeys(f"{name}: {note}" if name else note for note in notes)
        announce(new := [note for note in named if note not in self.notes])
        self.notes.extend(new)

    def _contest(self, name: str, meeting: _Round, seed: int, notes: list[str]) -> Contest:
        panel, settings, methods, is_sample = meeting
        label = ", ".join(filter(None, [name, "sample" * is_sample, f"seed {seed}" * (settings.compare.seeds != 1)]))
        results, rows, falls = [], {}, []
        entrants = {_shown_name(settings, method): settings.with_method(method) for method in methods}
        own_code = {group: getattr(self.entrant, group) for group in ("predictor", "method") if self.entrant}
        if names := [each.target_path.rpartition(".")[2] for each in own_code.values() if each.target_path]:
            entrants[f"your {' with '.join(names)}"] = settings.replace(**own_code)
        for shown, own in entrants.items():
            own, method = own.as_the_method_requires([]), own.method.name
            with logged(own, self.out, f"{label} {method}".strip()) as log:
                tracker = replace(self.tracker, label=label, on_curves=log.curves).within(shown)
                started, held = time.perf_counter(), _held_out(panel, own.replace(seed=seed), tracker, notes)
                seconds, scored = time.perf_counter() - started, score(held.panel, held.payout, own.problem)
                draws = self.resampling(held.panel, settings.evaluate.resamples, settings.seed)
                found = resampled(held.panel, held.payout, own.problem, draws)
                doubt = verdicts_of(held.panel, scored, found)[1]
                row = figures(held.panel, held.payout, own.problem) | {key: doubt[key] for key in _DOUBT}
                quoted = held.panel.weighted(held.panel.summary(held.quoted).mean)
                row["cost_over_quoted"] = float(ratio(row["mean_premium"], quoted))
                quote = loss_ratio(held, own)
                row["loss_ratio"] = quote["loss_ratio"]
                notes += [f"Under {shown}: {failed_quote(quote)}"] * quote["quote_failed"]
                log.results(own, {"held_out": row})
            rows[shown] = row | {"seconds": seconds}
            results.append(held)
            falls.append(found.falls)
            if current_hosts().anywhere(self.out is not None):  # all hosts must join in gathering the cells
                cells, ids = pd.concat(held_out_rows(held, scored, False)), {"panel": name} if name else {}
                self.payouts.append(cells.assign(**ids, method=shown, seed=seed, sample=is_sample))

        problem = settings.problem
        cost, bought = at_equal_cost(results, [row["mean_premium"] for row in rows.values()])
        nothing = figures(results[0].panel, scaled(results[0].payout, units=0.0), problem)
        table = pd.DataFrame.from_dict({"none": dict.fromkeys(row, 0) | nothing | {"seconds": 0.0}} | rows, "index")
        table["equal_cost"] = cost
        table["risk_reduction_at_equal_cost"] = [0.0, *(score(*each, problem).risk_reduction for each in bought)]
        both = np.stack([falls, [resampled(*each, problem, draws).falls for each in bought]], axis=1)
        return Contest(table, np.concatenate([0 * both[:1], both]))


def _held_out(panel: Panel, settings: Settings, tracker: Tracker, notes: list[str]) -> HeldOut:
    designer = partial(at_strike_cost, settings) if settings.compare.match_cost else None
    panel = panel if settings.data.extra_weather else panel.without_extra_weather()
    held = fit_and_hold_out(panel, settings, tracker, notes, designer, and_all_periods=False)[1]
    if held is None:
        raise InputError("A comparison needs held-out periods. Give evaluate.folds=2 or more, and two periods.")
    return held


def _rounds(panel: Panel, settings: Settings, notes: list[str]) -> list[_Round]:
    methods = _able_methods(settings, notes)
    notes += idle_settings([settings.with_method(name) for name in methods])
    if settings.compare.match_cost:
        notes.append("Under compare.match_cost no premium is capped: the strike method's cost is the one limit.")
    slow = [name for name in methods if settings.with_method(name).designer.slow]
    sample = sample_of(panel, settings.compare.lp_cells, settings.seed) if slow else panel
    if len(sample.zones) == len(panel.zones):
        return [_Round(panel, settings, methods)]
    budget = settings.problem.for_share(sample.total_exposure / panel.total_exposure).pricing.budget
    notes.append(
        f"{settings.with_method(slow[0]).designer.label} is slow beyond compare.lp_cells={settings.compare.lp_cells} "
        f"observations, so it meets the other methods on a sample of {len(sample.zones):,} zones."
    )
    quick = [name for name in methods if name not in slow]
    on_sample = _Round(sample, settings.at({"pricing.budget": budget, "data.clusters": None}), methods, is_sample=True)
    return [_Round(panel, settings, quick), on_sample] if quick else [on_sample]


def _able_methods(settings: Settings, notes: list[str]) -> list[str]:
    able = []
    for name in settings.compared_methods:
        method = settings.with_method(name).designer
        if clashes := method.clashes(settings.at(method.requirements()).problem):
            notes.append(f"{method.label} is left out, as it cannot express {', '.join(clashes)}.")
            if name == settings.compare.reference:
                raise InputError(f"{notes[-1]} Choose another compare.reference.")
        else:
            able.append(name)
    if not able:
        raise InputError(f"No method is left to compare. {notes[-1]} Add one to compare.methods.")
    return able


def at_strike_cost(settings: Settings, panel: Panel, problem: Problem, tracker: Tracker) -> Design:
    """Design by the strike method with no premium limit, or by another with what that costs as its budget."""
    unlimited = problem.changed(pricing={"max_premium": None, "budget": None})
    status_quo = settings.with_method("strike").designer.design(panel, unlimited)
    if isinstance(settings.designer, Strike):
        return status_quo
    premium = unlimited.pricer.price(panel, status_quo.apply(panel.weather)[1]).premium
    budget = float(panel.total_exposure * panel.weighted(premium))
    return settings.designer.design(panel, unlimited.changed(pricing={"budget": budget}), tracker)
