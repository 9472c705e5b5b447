"""Velarde Morales (2023): two simulated zones under the strike method and the LP, with our learner beside them."""

from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field
from scipy.special import expit

from ..._common.options import Count
from ..._common.tracker import Tracker
from ..._data.panel import Panel
from ..._evaluation.comparison import figures
from ..._job_settings import Settings
from ..._methods.baselines import Strike, best_strikes
from ..._model import Contracts
from ..._reading.table import csv_bytes
from ..._runtime import ZoneArray
from ..._settings import Group, as_tuple
from ..._store.folder import Part, Study

COLUMNS = ("max_cvar", "max_var", "max_semivariance", "var_spread", "required_capital", "average_cost")

# Figures from Velarde Morales: Tables 1 to 6 of the paper (March 2023), and the slides' results (April 2023).
PUBLISHED: dict[tuple[str, str, str], tuple[float | None, ...]] = {
    ("logistic", "zero", "strike"): (0.27, 0.29, 0.24, 0.03, 0.65, 0.67),
    ("logistic", "zero", "lp"): (0.29, 0.29, 0.21, 0.01, 0.58, 0.67),
    ("logistic", "positive", "strike"): (0.27, 0.29, 0.24, 0.02, 0.91, 0.71),
    ("logistic", "positive", "lp"): (0.28, 0.28, 0.20, 0.01, 0.78, 0.71),
    ("logistic", "negative", "strike"): (0.27, 0.29, 0.25, 0.03, 0.25, 0.61),
    ("logistic", "negative", "lp"): (0.28, 0.28, 0.22, 0.01, 0.22, 0.61),
    ("logistic_cubic", "zero", "strike"): (0.50, 0.48, 0.19, 0.03, 0.63, 0.67),
    ("logistic_cubic", "zero", "lp"): (0.37, 0.35, 0.09, 0.02, 0.56, 0.67),
    ("logistic_cubic", "positive", "strike"): (0.50, 0.48, 0.13, 0.02, 0.90, 0.66),
    ("logistic_cubic", "positive", "lp"): (0.40, 0.36, 0.06, 0.01, 0.75, 0.66),
    ("logistic_cubic", "negative", "strike"): (0.51, 0.49, 0.21, 0.04, 0.31, 0.64),
    ("logistic_cubic", "negative", "lp"): (0.35, 0.34, 0.10, 0.02, 0.23, 0.64),
    ("linear", "zero", "strike"): (6.23, 6.35, 19.72, 0.87, 7.04, 6.11),
    ("linear", "zero", "lp"): (6.18, 5.98, 14.78, 0.21, 6.12, 6.08),
    ("linear", "positive", "strike"): (6.19, 6.28, 19.44, 0.77, 9.18, 6.45),
    ("linear", "positive", "lp"): (6.21, 5.94, 14.24, 0.19, 7.81, 6.41),
    ("linear", "negative", "strike"): (6.19, 6.30, 19.72, 0.85, 3.33, 5.56),
    ("linear", "negative", "lp"): (6.11, 5.98, 15.09, 0.22, 2.91, 5.53),
    ("quadratic", "zero", "strike"): (35.54, 27.43, 820.02, 2.25, 53.10, 40.94),
    ("quadratic", "zero", "lp"): (38.67, 30.61, 628.58, 2.41, 50.87, 38.31),
    ("quadratic", "positive", "strike"): (34.97, 27.15, 817.11, 1.73, 56.97, 41.51),
    ("quadratic", "positive", "lp"): (39.90, 32.20, 521.22, 1.50, 60.61, 37.17),
    # The slides give this case only in their appendix, which has fewer columns.
    ("quadratic", "negative", "strike"): (None, 27.52, None, 1.90, 25.20, 36.42),
    ("quadratic", "negative", "lp"): (None, 27.39, None, 1.84, 26.77, 36.67),
}


_TRAIN, _SELECT, _TEST = 300, 50, 100
_CORRELATIONS = {"zero": 0.0, "positive": 0.8, "negative": -0.8}
_SIGNAL_TO_NOISE = 4.5  # that of the slides' linear generator, 1.5² · 2 / 1
_MISSPECIFIED = ("logistic_cubic", "quadratic")
Generator = Literal["logistic", "logistic_cubic", "linear", "quadratic"]

_OPEN_PARAMETERS = (
    "Left open by the sources, and fixed here without regard to their results: the logistic slope is uniform on "
    "[0.5, 1.5], the cubic's coefficients are standard normal and scaled to the same spread, both zones share "
    "them, and the signal has 4.5 times the noise's variance. "
    "The slides get the paper's covariance, and a payout cap equal to the largest training loss. "
    "Strikes are 10% to 30% of the cap. The other methods get the strike contracts' total training cost as a budget."
)
_DEFINITIONS = (
    "The published CVaR and VaR lie below the mean loss, so they seem to leave the premium out; ours include it. "
    "CVaR here is of the worst net losses, so it is never below VaR; the slides condition on the gross loss. "
    "Semi-variance here is the mean square of net loss above the uninsured mean. So compare those columns "
    "between methods, not between sources. The paper gives medians, and the slides give means."
)


class VelardeOptions(Group):
    replications: Count = 100
    generators: Annotated[tuple[Generator, ...], BeforeValidator(as_tuple), Field(min_length=1)] = Generator.__args__  # type: ignore[attr-defined]
    seed: Annotated[int, Field(ge=0)] = 0


def simulate(generator: str, correlation: float, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The signal and the loss, each of shape (2, samples)."""
    covariance = 2 * np.array([[1, correlation], [correlation, 1]])
    signal = random.multivariate_normal(np.zeros(2), covariance, _TRAIN + _SELECT + _TEST, method="cholesky").T
    noise = random.normal(size=signal.shape)
    if generator in ("linear", "quadratic"):
        return signal + 5, 1.5 * (signal + 5) ** (1 if generator == "linear" else 2) + noise
    effect = random.uniform(0.5, 1.5) * signal
    if generator == "logistic_cubic":
        cubic = np.polyval(random.normal(size=4), signal)
        effect = cubic * effect.std() / cubic.std()  # unscaled, it would push nearly every loss to 0 or 1
    return signal, expit(-effect - noise * effect.std() / np.sqrt(_SIGNAL_TO_NOISE))


def replicate(generator: str, correlation: float, random: np.random.Generator) -> dict[str, dict[str, float]]:
    signal, loss = simulate(generator, correlation, random)
    train, select, test = slice(_TRAIN), slice(_TRAIN, -_TEST), slice(-_TEST, None)
    predicted = np.array([np.polyval(np.polyfit(x[train], y[train], 1), x) for x, y in zip(signal, loss, strict=True)])
    cap = 1.0 if generator.startswith("logistic") else float(loss[:, train].max())

    def panel(part: slice, feature: np.ndarray) -> Panel:
        return Panel.of_arrays(loss[:, part], features=feature[:, part, None])

    settings = Settings().replace(objective={"across": "max"}, contract={"cap": cap, "pooling": 0, "limit": "fixed"})
    candidates, periods = np.array(Strike().strikes) * cap, np.ones(_SELECT, bool)
    strikes = best_strikes(panel(select, predicted), ZoneArray(predicted[:, None, select]), periods, candidates)
    status_quo = Contracts.ramps(np.ones(2), -strikes, cap).payout(predicted[:, None])
    budget = settings.problem.pricing.price(panel(train, predicted), ZoneArray(status_quo[..., train])).premium.sum()
    settings = settings.replace(pricing={"max_premium": None, "budget": float(budget), "allocation": "equal"})

    payouts = {"strike": ZoneArray(status_quo[..., test])}
    contenders = {"lp": ("lp", "given", predicted), "joint": ("joint", "linear", signal)}
    if generator in _MISSPECIFIED:
        contenders["joint, mlp"] = ("joint", "mlp", signal)
    for name, (method, predictor, feature) in contenders.items():
        own = settings.replace(method=method, predictor=predictor)
        design = own.designer.design(panel(train, feature), own.problem)
        unseen = panel(test, feature)
        payouts[name] = design.apply(unseen.weather)[1]
    return {name: figures(panel(test, signal), paid, settings.problem) for name, paid in payouts.items()}


OPTIONS = VelardeOptions


def reproduce(options: VelardeOptions, tracker: Tracker) -> Study:
    records = []
    for generator in options.generators:
        for case, correlation in _CORRELATIONS.items():
            for number in range(options.replications):
                tracker.within(f"{generator}/{case}").progress(number + 1, options.replications)
                outcome = replicate(generator, correlation, np.random.default_rng([options.seed, number]))
                ids = {"generator": generator, "correlation": case, "replication": number}
                records += [
                    ids | {"method": name} | {key: row[key] for key in COLUMNS} for name, row in outcome.items()
                ]
    results = pd.DataFrame(records)
    caption = "Generator '{}': median [5%, 95%] of " + f"{options.replications} replications"
    tables = [
        Part(name, caption.format(name), _table(name, rows)) for name, rows in results.groupby("generator", sort=False)
    ]
    claims = _claims(results)
    tables.append(Part("claims", "Each method against the strike method: medians of paired changes", claims))
    title = "Velarde Morales (2023), Agricultural Index Insurance Design: An Optimization Approach"
    remarks = [*_verdicts(claims), _OPEN_PARAMETERS, _DEFINITIONS]
    return Study(title, tables, remarks, {"replications.csv": csv_bytes(results)})


def _table(generator: str, results: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (case, method), own in results.groupby(["correlation", "method"], sort=False):
        ranges = ("{:.3g} [{:.2g}, {:.2g}]".format(*own[key].quantile([0.5, 0.05, 0.95])) for key in COLUMNS)
        rows.append([case, method, "ours", *ranges])
        if theirs := PUBLISHED.get((generator, case, method)):
            rows.append([case, method, "published", *("" if value is None else f"{value:g}" for value in theirs)])
    return pd.DataFrame(rows, columns=["correlation", "method", "source", *COLUMNS])


def _claims(results: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (generator, case), group in results.groupby(["generator", "correlation"], sort=False):
        by_method = {name: own.set_index("replication") for name, own in group.groupby("method", sort=False)}
        base = by_method.pop("strike")
        for name, own in by_method.items():
            changes = {
                f"{key}_%": 100 * (own[key] / base[key] - 1).median()
                for key in ("required_capital", "max_cvar", "average_cost")
            }
            gap = {"var_gap_smaller_%": 100 * (own["var_spread"] < base["var_spread"]).mean()}
            rows.append({"generator": generator, "correlation": case, "method": name} | changes | gap)
    return pd.DataFrame(rows).round(1)


def _verdicts(claims: pd.DataFrame) -> list[str]:
    lines = []
    for generator, rows in claims[claims["method"] == "lp"].groupby("generator", sort=False):
        saving, smaller = -rows["required_capital_%"], rows["var_gap_smaller_%"]
        if generator in _MISSPECIFIED:
            own = claims[claims["generator"] == generator].groupby("method")["max_cvar_%"].mean()
            lines.append(
                f"{generator} (misspecified): against the strike method, max CVaR changes by {own['lp']:+.0f}% with "
                f"the LP, and by {own['joint, mlp']:+.0f}% with joint training of an MLP."
            )
            continue
        lines.append(
            f"{generator}: the LP needs {saving.min():.0f}% to {saving.max():.0f}% less capital, so the claim of "
            f"11–14% {_holds(saving.round() >= 11)} (as a floor). Its VaR gap is the smaller in "
            f"{smaller.min():.0f}% to {smaller.max():.0f}% of replications, so that claim {_holds(smaller > 50)}."
        )
    return lines


def _holds(cases: pd.Series) -> str:
    return "holds" if cases.all() else "holds in part" if cases.any() else "does not hold"
