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
from ..._common.options import Count
from ..._common.tracker import QUIET, Tracker
from ..._data.detrending import chosen_trend
from ..._data.loading import load_panel
from ..._data.panel import Panel
from ..._job_settings import Settings
from ..._methods import mars
from ..._model import Design
from ..._model.score import score
from ..._settings import Data, Group
from ..._store.folder import Part, Study

# fmt: off
STATISTICS = (
    "price", "mean", "standard_deviation", "skewness", "kurtosis", "semi_deviation",
    "var_95", "cvar_95", "evar_95", "var_99", "cvar_99", "evar_99",
)
UNINSURED = {
    "train": (0.0, 0.3615, 0.1402, 0.7325, 4.0653, 0.1076, 0.6084, 0.7157, 0.7933, 0.7812, 0.8641, 0.8966),
    "test": (0.0, 0.3586, 0.1442, 1.6419, 6.6568, 0.1207, 0.6643, 0.8068, 0.8671, 0.8754, 0.9505, 0.9688),
}
# Each statistic with insurance and, where they are given, its fall and that fall's bootstrap error.
# Figures from Tables 1 to 3 of Fan, Tan and Zhang (2023).
PUBLISHED: dict[tuple[str, str], tuple[tuple[float, ...], ...]] = {
    ("cvar", "train"): (
        (0.046,), (0.3692,), (0.1213, 0.135, 0.0084), (0.1809,), (2.9969,), (0.0876, 0.1857, 0.0104),
        (0.5744, 0.0558, 0.0113), (0.6317, 0.1174, 0.0113), (0.6875, 0.1334, 0.0138),
        (0.6661, 0.1474, 0.0112), (0.7122, 0.1757, 0.0113), (0.7675, 0.144, 0.0137),
    ),
    ("var", "train"): (
        (0.0327,), (0.367,), (0.1183, 0.1565, 0.0064), (0.3351,), (3.1833,), (0.087, 0.1916, 0.0084),
        (0.5682, 0.0662, 0.0103), (0.6318, 0.1172, 0.0103), (0.6955, 0.1233, 0.0105),
        (0.6687, 0.144, 0.0102), (0.7316, 0.1533, 0.0103), (0.777, 0.1334, 0.0103),
    ),
    ("evar", "train"): (
        (0.0594,), (0.3714,), (0.1259, 0.1022, 0.0104), (-0.0721,), (3.3257,), (0.0883, 0.1795, 0.0112),
        (0.5784, 0.0493, 0.0117), (0.6322, 0.1167, 0.0118), (0.6863, 0.1349, 0.0138),
        (0.6603, 0.1548, 0.0116), (0.7104, 0.1778, 0.0116), (0.7642, 0.1477, 0.0137),
    ),
    ("spatial", "train"): (
        (0.0369,), (0.3677,), (0.1255, 0.1045, 0.0084), (0.1744,), (3.2838,), (0.0908, 0.1556, 0.0096),
        (0.5839, 0.0403, 0.011), (0.6448, 0.099, 0.0109), (0.6993, 0.1186, 0.0114),
        (0.6811, 0.1282, 0.0109), (0.7339, 0.1506, 0.011), (0.7785, 0.1317, 0.0113),
    ),
    ("cvar", "test"): (
        (0.0489,), (0.3668,), (0.1034, 0.2829, 0.0215), (0.5379,), (4.2888,), (0.0777, 0.3559, 0.021),
        (0.5419, 0.1843, 0.0443), (0.6197, 0.2319, 0.0448), (0.6795, 0.2164, 0.015),
        (0.6999, 0.2005, 0.0441), (0.7389, 0.2226, 0.0443), (0.749, 0.2268, 0.0152),
    ),
    ("var", "test"): (
        (0.0353,), (0.3645,), (0.1057, 0.267, 0.0164), (0.8344,), (4.5424,), (0.0819, 0.321, 0.017),
        (0.5467, 0.1771, 0.0392), (0.6416, 0.2048, 0.0399), (0.6976, 0.1955, 0.0121),
        (0.7167, 0.1812, 0.039), (0.7566, 0.204, 0.0393), (0.7709, 0.2043, 0.0122),
    ),
    ("evar", "test"): (
        (0.0628,), (0.3691,), (0.1118, 0.225, 0.0269), (0.1381,), (4.7703,), (0.0806, 0.3318, 0.0231),
        (0.556, 0.163, 0.0458), (0.6283, 0.2212, 0.0462), (0.6919, 0.2021, 0.0161),
        (0.6924, 0.2091, 0.0455), (0.7547, 0.206, 0.0459), (0.7643, 0.211, 0.0164),
    ),
    ("spatial", "test"): (
        (0.0392,), (0.3652,), (0.1196, 0.1706, 0.021), (0.6078,), (4.7168,), (0.0906, 0.2494, 0.0198),
        (0.5764, 0.1324, 0.0425), (0.6673, 0.1729, 0.0425), (0.7357, 0.1516, 0.0134),
        (0.7578, 0.1344, 0.0421), (0.8024, 0.1558, 0.042), (0.8184, 0.1552, 0.0133),
    ),
}
# fmt: on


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
    title = "Fan, Tan and Zhang (2023), Empirical tail risk management with model-based annealing random search"
    return Study(title, tables, remarks)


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
    l1 = settings.designer.design(train, settings.problem, tracker).details["l1"]
    single = settings.problem.changed(predictor={"l1": l1})
    learner, learner_seconds = _timed(lambda: settings.designer.design(train, single))
    seeded = single.changed(predictor={"bags": options.seeds})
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
    random = np.random.default_rng(options.seed)
    draws = random.multinomial(len(years), [1 / len(years)] * len(years), options.resamples)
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
