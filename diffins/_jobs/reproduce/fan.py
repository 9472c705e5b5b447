"""Fan, Tan and Zhang (2023): one contract for all Illinois counties, by their random search and by our learner."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from ... import measures
from ..._common.errors import InputError, announce
from ..._data.loading import load_panel
from ..._data.panel import Panel
from ..._data.trend_choice import chosen_trend
from ..._methods import mars
from ..._methods.settings import Settings
from ..._model.design import Design
from ..._model.score import score
from ..._runtime.tracker import QUIET, Tracker
from ..._settings import Count, Data, Group
from ..._store.study import Part, Study
from .fan_published import PUBLISHED, STATISTICS, UNINSURED

_LOADING, _TAIL = 1.2, 0.05
_PRISM = Data(
    zone=("county",),
    period=("year",),
    crop_yield="yield",
    trend="line",
    features=("ppt_*", "tmin_*", "tmax_*", "tdmean_*", "vpdmin_*", "vpdmax_*"),
    coordinates=("lat", "lon"),
)
_DIFFERENCES = (
    "The sources are theirs (NASS and PRISM) but the file is not: they had 73 counties with full records, and this "
    "table has {counties}. They turn yields into dollars and do not say how they detrend. Here the loss is the "
    "shortfall in yield from each county's trend (data.trend={trend}); the trend and all min-max scaling use the "
    "training years only. A percentage fall depends on where that scaling puts zero, so levels compare only roughly.",
    "Errors resample whole years, as counties share their weather; theirs are far smaller, as resampling county-years "
    "would give. The L1 penalty is chosen by the learner on five folds of whole years, serves both methods, and spares "
    "the intercept. The paper gives no iteration count, starting distribution, box or bandwidth: here they are "
    "{iterations} iterations, normals one loss spread wide, three of their deviations, and {neighbours} neighbours.",
)


class FanOptions(Group):
    data: Data = _PRISM
    last_training_year: int = 2003
    last_test_year: int = 2017
    components: Count = 10
    neighbours: Count = 8
    seeds: Count = 40
    iterations: Count = 500
    resamples: Annotated[int, Field(ge=2)] = 200
    seed: Annotated[int, Field(ge=0)] = 0


OPTIONS = FanOptions


def reproduce(table: str, options: FanOptions, tracker: Tracker) -> Study:
    blocks: dict[str, list[pd.DataFrame]] = {"table1": [], "table2": [], "table3": []}
    races = []
    for case in ("cvar", "var", "evar", "spatial"):
        train, test, settings = _prepared(table, options, case)
        designs, race = _race(train, settings, options, tracker.within(case))
        races.append({"objective": case} | race)
        for sample, panel in (("train", train), ("test", test)):
            name = "table3" if case == "spatial" else "table1" if sample == "train" else "table2"
            blocks[name].append(_block(panel, designs, case, sample, options))
    captions = {
        "table1": "Table 1, training years. A fall is followed by its bootstrap error",
        "table2": "Table 2, test years",
        "table3": "Table 3, CVaR with spatially lagged weather",
    }
    tables = [Part(name, captions[name], pd.concat(parts)) for name, parts in blocks.items()]
    caption = "Training objective, penalty included, and seconds once compiled"
    tables.append(Part("race", caption, pd.DataFrame(races)))
    headline = blocks["table2"][0].set_index("statistic").loc["cvar_95"]
    remarks = [
        f"Test CVaR falls by {headline['learner_fall']} with the learner and by {headline['mars_fall']} with MARS. "
        "The paper has 23.2%.",
        *(text.format(counties=len(train.sites), trend=settings.data.trend, **dict(options)) for text in _DIFFERENCES),
    ]
    return Study(
        "Fan, Tan and Zhang (2023), Empirical tail risk management with model-based annealing random search",
        tables,
        remarks,
    )


def _prepared(table: str, options: FanOptions, case: str) -> tuple[Panel, Panel, Settings]:
    data = _PRISM.replace(**options.data.model_dump(exclude_unset=True))
    settings = Settings().replace(
        data=data.replace(clusters=1, neighbours=options.neighbours if case == "spatial" else None),
        predictor={"name": "linear", "scaling": "minmax", "components": options.components, "l1": "auto", "anchor": 0},
        objective={"name": "cvar" if case == "spatial" else case, "tail": _TAIL},
        pricing={"name": "loading", "loading": _LOADING, "max_premium": None},
        contract={"pooling": 0, "limit": "fixed"},
        optimizer={"steps": 300},
        seed=options.seed,
    )
    notes: list[str] = []
    panel, _ = load_panel(table, None, settings, notes)
    announce(notes if case == "cvar" else [])
    training = panel.times <= options.last_training_year
    testing = ~training & (panel.times <= options.last_test_year)
    if not (training.any() and testing.any()):
        raise InputError(f"{table} needs years on both sides of last_training_year={options.last_training_year}.")
    panel = replace(panel, trend=chosen_trend(panel, training, data.trend))
    seen = panel.observed.host & training
    loss = panel.loss.host if panel.yields is None else panel.trend_and_loss(training)[0].host - panel.yields.host
    observed = panel.observed.host & seen.any(axis=-1, keepdims=True)
    loss = (loss - loss[seen].min()) / np.ptp(loss[seen]) * observed
    panel = Panel.of(panel.fields() | {"observed": observed, "loss": loss, "yields": None})
    return panel.only(training), panel.only(testing), settings


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def _race(train: Panel, settings: Settings, options: FanOptions, tracker: Tracker) -> tuple[dict[str, Design], dict]:
    l1 = settings.method.design(train, settings, tracker).details["l1"]
    single = settings.replace(predictor=settings.predictor.replace(l1=l1))
    learner, learner_seconds = _timed(lambda: single.method.design(train, single))
    seeded = single.replace(predictor=single.predictor.replace(bags=options.seeds))
    mars.search(train, seeded, options.iterations, QUIET, stop_after=1)  # compiles
    (index, coefficients), mars_seconds = _timed(
        lambda: mars.search(train, seeded, options.iterations, tracker.within("MARS"))
    )
    bagged = mars.design_from(train, seeded, index, coefficients.mean(axis=0))

    def objective(design: Design) -> float:
        size = design.contracts.slope[0] * design.index.gain[0] * np.abs(design.index.module.weights).sum()
        return score(train, design.apply(train.weather)[1], single).objective + l1 * size

    race = {
        "l1": l1,
        "learner": objective(learner),
        "mars_bagged": objective(bagged),
        "mars_best_seed": min(objective(mars.design_from(train, single, index, own)) for own in coefficients),
        "learner_seconds": learner_seconds,
        "mars_seconds": mars_seconds,
        "mars_seconds_a_seed": mars_seconds / options.seeds,
    }
    return {"mars": bagged, "learner": learner}, race


def statistics(loss: np.ndarray, payout: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The rows of the paper's tables, with the cover priced on this very sample."""
    premium = _LOADING * np.average(payout, weights=weight)
    net = loss + premium - payout
    centred = net - (mean := np.average(net, weights=weight))
    second, third, fourth = (np.average(centred**power, weights=weight) for power in (2, 3, 4))
    downside = np.sqrt(np.average(np.maximum(centred, 0) ** 2, weights=weight))
    risks = (
        measure(net, tail, weight)
        for tail in (0.05, 0.01)
        for measure in (measures.value_at_risk, measures.cvar, measures.evar)
    )
    return np.array([premium, mean, np.sqrt(second), third / second**1.5, fourth / second**2, downside, *risks])


def _block(panel: Panel, designs: dict[str, Design], case: str, sample: str, options: FanOptions) -> pd.DataFrame:
    loss, year = panel.loss.host[panel.observed.host], np.nonzero(panel.observed.host)[2]
    years, year = np.unique(year, return_inverse=True)
    draws = np.random.default_rng(options.seed).multinomial(
        len(years), [1 / len(years)] * len(years), options.resamples
    )
    weights = np.vstack([np.ones(len(years)), draws])[:, year]
    before = np.array([statistics(loss, 0 * loss, weight) for weight in weights])
    theirs = PUBLISHED[case, sample]
    columns = {"objective": case, "sample": sample, "statistic": STATISTICS, "uninsured": before[0]}
    for name, design in designs.items():
        payout = design.apply(panel.weather)[1].host[panel.observed.host]
        after = np.array([statistics(loss, payout, weight) for weight in weights])
        falls = [1 - after[:, row] / before[:, row] if cell[1:] else None for row, cell in enumerate(theirs)]
        columns |= {name: after[0], f"{name}_fall": ["" if f is None else _fall(f[0], f[1:].std()) for f in falls]}
    columns |= {"published_uninsured": UNINSURED[sample], "published": [cell[0] for cell in theirs]}
    return pd.DataFrame(columns | {"published_fall": [_fall(*cell[1:]) if cell[1:] else "" for cell in theirs]})


def _fall(value: float, error: float) -> str:
    return f"{100 * value:.1f}% ({100 * error:.1f})"
