"""From a caller's tables and settings to what a method works on: the panel, and any earlier run that it starts from."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from .. import __version__
from .._common.errors import InputError, announce, listing
from .._common.tracker import QUIET, Callback
from .._data.loading import load_panel
from .._data.panel import Panel, digest
from .._data.splits import held_out_folds
from .._job_settings import Settings
from .._learner.arrays import Arrays, arrays_of
from .._methods.learned import LearnedMethod
from .._model.checkpoint import Checkpoint
from .._model.covers.written import perils_of
from .._model.predictors.base import EarlierRun
from .._model.predictors.custom import as_equinox
from .._model.predictors.sequence import PretrainedPredictor
from .._model.score import zone_risk
from .._paying.payout_tables import amounts_by_period, common_periods, too_few_periods
from .._reading.insurer import read_amounts
from .._reading.table import Source, source_name
from .._runtime import Hosts, current_hosts, devices
from .._runtime.job import job
from .._settings import Compute, Data, Group
from .._settings.schema import PATHS
from .._store.codec import module_arrays
from .._store.pretrained import read_checkpoint
from .._store.run import StoredRun
from .run import Run, load, named_lines, stored
from .sheets import for_sheets

_FREE_TO_CHANGE = ("compute.cache", "compute.coordinator", "compute.stream", "tensorboard")
_OPTIMISER = "the optimiser, which only optimizer._target_ lets be recognised"
_OF_ONE_HOST = ("compute.process", _OPTIMISER, "pricing.book", *PATHS)  # what a path names is in the data


class PanelFiles(Group):
    """One of several named panels."""

    table: Any
    weather: Any
    data: Data
    credit: str = ""


@contextmanager
def in_panel(name: str) -> Iterator[None]:
    """Name the panel in any error, unless it is the only one."""
    try:
        yield
    except InputError as error:
        if not name:
            raise
        raise InputError(f"In the panel {name!r}: {error}") from None


def identity_of(panel: Panel, settings: Settings) -> dict[str, Any]:
    identity = {"diffins version": __version__, "the data": panel.fingerprint}
    # The name of a user's code does not show that it is unchanged.
    if isinstance(module := as_equinox(settings.predictor.target), eqx.Module):
        identity["the predictor"] = digest("", module_arrays(module))
    if (earlier := settings.predictor.from_run) is not None:
        identity["the earlier run"] = digest("", module_arrays(earlier.index))
    if isinstance(checkpoint := getattr(settings.predictor, "checkpoint", None), Checkpoint):
        identity["the checkpoint"] = digest(checkpoint.ramp, module_arrays(checkpoint.networks))
    if (sheet := settings.sheet) is not None:
        identity["the sheet"] = digest((sheet.covers, sheet.terms.to_csv(), sheet.common), {})
    if settings.objective.target is not None:
        risk = zone_risk(panel, settings.problem.objective)
        identity["the objective"] = digest("", {"risk": risk.astype(np.float32)})
    if not isinstance(settings.optimizer.target, str | None):
        identity[_OPTIMISER] = secrets.token_hex(8)
    # Not their model, since a requeued job gets whichever GPU is free.
    identity["the devices"] = devices.describe(settings.compute, by_model=False)
    return identity | {key: value for key, value in settings.flat().items() if key not in _FREE_TO_CHANGE}


def refuse_unless_hosts_agree(hosts: Hosts, facts: dict[str, Any], compute: Compute) -> None:
    own = {key: value for key, value in facts.items() if key not in (*_OF_ONE_HOST, *_FREE_TO_CHANGE)}
    own |= {"compute.stream": compute.stream, "the number of its devices": len(devices.local_devices(compute))}
    hosts.refuse_unless_alike(own)


def on_every_host(callback: Callback | None) -> Callback | None:
    """A callback makes the loop look up after each step, which all hosts must then do."""
    is_heard = current_hosts().anywhere(callback)
    return callback or ((lambda step: None) if is_heard else None)


def arrays(table: Source | None = None, weather: Source | None = None, **settings: Any) -> Arrays:
    """Read the tables into JAX arrays, for `fit` or for a training loop of your own. They hold all periods.

    Args:
        table: The outcomes, as a DataFrame, a path or a list of paths. Without one, the built-in example is used.
        weather: A second table that holds the features, if the first does not.
        **settings: As in `train`.

    Example:
        >>> diffins.arrays(synthetic={"zones": 12, "periods": 30}).features.shape
        (12, 30, 6)
    """
    chosen, notes = Settings(**settings), list[str]()
    if chosen.is_sheet:
        raise InputError("arrays gives the terms of ramps, and has none for a term sheet. Leave that setting out.")
    with job(chosen.compute):
        panel, chosen = load_problem(table, weather, chosen, notes)
        if chosen.evaluate.test:
            notes.append("These arrays hold every period, those of evaluate.test too. Only train holds periods out.")
        announce(notes)
        problem, method = chosen.problem, chosen.designer
        panel = panel.with_covers(method.covers_for(panel, problem, QUIET))
        return arrays_of(panel, problem, getattr(method, "trains_predictor", True))[0]


def load_problem(
    table: Source | None, weather: Source | None, settings: Settings, notes: list[str], needs_outcomes: bool = True
) -> tuple[Panel, Settings]:
    """Give the panel and the settings, with any checkpoint or earlier run opened."""
    own = settings.predictor
    refuse_unless_hosts_agree(current_hosts(), settings.flat(), settings.compute)  # before they launch anything
    if settings.is_sheet:
        settings = for_sheets(settings, notes)
    elif settings.contract.perils and (own.from_run or not settings.problem.predictor.covers_alone):
        raise InputError(
            "contract.perils limits learned covers, and this index would read all the weather regardless. Add "
            "contract.form=sheet or predictor=covers, or leave it out."
        )
    if own.from_run is not None:
        return _from_earlier_run(table, weather, settings, notes)
    if isinstance(predictor := settings.problem.predictor, PretrainedPredictor):
        settings = settings.replace(predictor=own.replace(checkpoint=read_checkpoint(predictor.checkpoint)))
    panel, settings = _panel_with_book(table, weather, settings, notes)
    if not panel.has_outcomes:
        if needs_outcomes or (settings.designer.needs_outcomes and not isinstance(settings.designer, LearnedMethod)):
            raise InputError(
                f"{source_name(table)} has no outcomes, and with none only diffins train can design contracts, by its "
                "default method. Name the column with data.crop_yield or data.loss."
            )
        settings = settings.at({"evaluate.folds": 0, "evaluate.test": ()})
    if settings.is_sheet and panel.layout is None:
        raise InputError("A term sheet needs weather by date. Give it as a second table, and set data.date.")
    if settings.sheet is not None:
        settings.sheet.on(panel, settings.contract.cap)  # its mistakes are told of before any training
        notes += settings.sheet.doubtful_terms(panel)
    elif panel.layout:
        perils_of(panel.layout, settings.contract.perils)
    settings.problem.predictor.check(panel)
    notes += settings.problem.predictor.warnings(panel)
    return panel, _with_sites_counted(panel, settings) if settings.reads_measurements else settings


def _panel_with_book(
    table: Source | None, weather: Source | None, settings: Settings, notes: list[str]
) -> tuple[Panel, Settings]:
    panel, settings = load_panel(table, weather, settings, notes, for_training=True)
    if not settings.pricing.book:
        return panel, settings
    lines, periods = {}, pd.Index(panel.periods)[panel.record.portfolio_weight > 0]
    for name, source in named_lines(settings.pricing.book).items():
        is_run = isinstance(source, StoredRun)
        lines[name] = amounts_by_period(source) if is_run else read_amounts(source, settings.data, notes)
    amounts = common_periods({"this cover": pd.Series(0.0, periods)} | lines).sum(axis=1)
    book = amounts.reindex(panel.periods).to_numpy() / panel.insured.total_exposure
    in_folds = [int(np.sum(fold.train & ~np.isnan(book))) for fold in held_out_folds(panel, settings.evaluate)]
    if not (told := too_few_periods(len(amounts))):
        told = [f"In a fold: {note}" for note in too_few_periods(min(in_folds, default=len(amounts)))]
    notes += told
    return replace(panel, book=book, fingerprint=digest(panel.fingerprint, {"book": book})), settings


def _with_sites_counted(panel: Panel, settings: Settings) -> Settings:
    """Each site is paid for, so their number must be known even where all are measured."""
    there_are, wanted = len(panel.measured_sites.zones), settings.problem.predictor.sites  # type: ignore[attr-defined]
    if (wanted or 0) > there_are:
        raise InputError(
            f"predictor.sites={wanted} is more than the {there_are:,} places that have a record. Lower it."
        )
    if settings.pricing.measurement_cost:
        settings = settings.at({"predictor.sites": wanted or there_are})
    pricing = settings.problem.pricing
    rate = pricing.gross(pricing.measurement_cost) / panel.total_exposure
    if rate and pricing.excess(panel, np.full(len(panel.zones), rate)) >= 0:
        raise InputError(
            f"The measurements alone cost {rate:.3g} for each unit insured, which leaves no room for cover. "
            "pricing.measurement_cost is in the unit of data.exposure, and without that each zone or unit counts as 1. "
            "Correct it, measure fewer predictor.sites, or raise the limit on the premium."
        )
    return settings


def _from_earlier_run(
    table: Source | None, weather: Source | None, settings: Settings, notes: list[str]
) -> tuple[Panel, Settings]:
    """The predictor becomes one of that run's kind."""
    own, given = settings.predictor, settings.predictor.from_run
    run = stored(given if isinstance(given, Run) else load(given, predictor=None if own.target is None else own))
    predictor, earlier = run.settings.predictor, run.outcomes
    if own.name not in (predictor.name, Settings().predictor.name) or own.bags > 1:
        raise InputError(
            f"predictor.from_run has predictor={predictor.name}, and starts from that one index. Leave out "
            + ("predictor.bags." if own.bags > 1 else f"predictor={own.name}.")
        )
    if run.settings.is_sheet:
        raise InputError("predictor.from_run names a run that has a term sheet. To start from that, use sheet=.")
    if predictor.name == PretrainedPredictor.name:
        raise InputError("predictor.from_run names a run of predictor=pretrained. Start from its checkpoint instead.")
    panel, settings = _panel_with_book(table, weather, settings, notes)
    _refuse_other_weather(earlier, panel)
    start = EarlierRun.of(run.contents.folder, run.design.index, earlier)
    if new := start.new_sites(panel.sites):
        notes.append(f"predictor.from_run lacks the zones {listing(new)}, so each starts as the nearest that it has.")
    return panel, settings.replace(predictor=predictor.replace(from_run=start, bags=1, anchor=own.anchor, l1=own.l1))


def _refuse_other_weather(earlier: Panel, panel: Panel) -> None:
    def described(panel: Panel) -> dict[str, Any]:
        dated = {"season and step": panel.layout.calendar} if panel.layout else {}
        return dated | {"features": panel.feature_names, "seasons of the year": panel.seasons}

    for name, theirs in described(earlier).items():
        if described(panel).get(name) != theirs:
            raise InputError(
                f"predictor.from_run was trained on other {name}: {theirs}. Give this run the same, in the same order."
            )
