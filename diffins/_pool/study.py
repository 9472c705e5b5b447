"""All nine models on one book, and their tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._common.errors import InputError, count, listing
from .._settings import Pool
from .._store.folder import Part, Study
from . import cession, models
from .book import Book, Series
from .distributions import FEWEST_LOSS_YEARS, copula
from .models import Paths

_MOST_REGIONS, _MOST_DRAWS = 1_000, 200_000_000
_SHORT_HISTORY = 15
_PARTS_IN_3, _PARTS_IN_C = ("all", "ceded in model 3"), ("kept in model C", "ceded in model C")


@dataclass(frozen=True)
class PoolOutcome:
    funds: dict[str, Paths]  # by model
    study: Study
    years: pd.DataFrame  # each model's figures, year by year


def study(book: Book, pool: Pool, seed: int, title: str, notes: list[str]) -> PoolOutcome:
    size = len(book.regions)
    if size > _MOST_REGIONS or pool.paths * pool.years * (size + 3) > _MOST_DRAWS:
        raise InputError(
            f"{count(size, 'region')} × {pool.paths:,} paths × {pool.years:,} years is beyond the limits of "
            f"{_MOST_REGIONS:,} regions and {_MOST_DRAWS:,} draws. Use larger regions, or lower pool.paths."
        )
    risks = book.by_risk
    variable, optimised = cession.most_variable(risks, pool.ceded), _optimised(risks, pool, seed, notes)
    whole, split = models.Fitted(book, variable, True, pool), models.Fitted(book, optimised, False, pool)
    dependence = copula(split.series.ratios)
    first = models.simulate(models.full_pool(whole, pool), pool, seed, regions=size)
    markets = models.reinsurance_pools(split, dependence.mixing, pool)
    paths = first[:3] + [fund for market in markets for fund in models.simulate(market, pool, seed)]
    funds = dict(zip((name for names in models.FAMILIES.values() for name in names), paths, strict=True))

    fits = pd.concat([_fits(book, whole, _PARTS_IN_3), _fits(book, split, _PARTS_IN_C)], ignore_index=True)
    shares = cession.liability_shares(risks)
    ceded = {"ceded_in_model_3": variable, "ceded_in_model_c": optimised}
    by_risk = pd.DataFrame({"risk": book.risks, "liability_share": shares, "variation": risks.variation} | ceded)
    if book.steady:
        by_risk["region"] = pd.Series(np.array(book.regions)[book.region]).groupby(book.risk).first()
    kinds = {"model": list(funds), "pool": np.repeat(list(models.FAMILIES), 3), "cover": models.COVERS * 3}
    by_model = _final(kinds, paths)
    by_region = _final({"region": book.regions, "variation": whole.series.variation[:size]}, first[3:])
    years = pd.concat({name: fund.by_year() for name, fund in funds.items()}, names=["model"]).reset_index("model")

    notes.append(
        f"Model 3 cedes {shares @ variable:.1%} of the liability, and models C and CC {shares @ optimised:.1%}."
    )
    notes += _on_the_fits(fits, pool)
    if dependence.repair > 1e-6:
        notes.append(
            f"The correlation matrix was not positive definite; repair moved entries by up to {dependence.repair:.2f}."
        )
    tables = [
        Part("models", f"The models after {count(pool.years, 'year')}", by_model),
        Part("regions", "Each region alone, on the terms of model 1", by_region),
        Part("fits", "The distribution and the layer of each series", fits),
        Part("cession", "What is ceded", by_risk),
        Part("years", "The models year by year", years.reset_index(drop=True)),
    ]
    return PoolOutcome(funds, Study(title, tables, notes, summary=_summary(by_model, by_region, pool)), years)


def _optimised(risks: Series, pool: Pool, seed: int, notes: list[str]) -> np.ndarray:
    problem = cession.Cession.of(risks, pool.layer_width, pool.layer_share, pool.retained, pool.retained_tolerance)
    kept = (cession.by_gradient if pool.search == "gradient" else cession.by_genetic_algorithm)(problem, seed)
    if problem.miss(problem.shares @ kept) > 0:
        notes.append(f"No set of risks was found that holds pool.retained={pool.retained:g}, so the nearest is kept.")
    return 1.0 - kept


def _summary(funds: pd.DataFrame, regions: pd.DataFrame, pool: Pool) -> str:
    best = funds.loc[funds.groupby("pool", sort=False)["survival"].idxmax()].itertuples()
    return (
        f"The median region alone survives {count(pool.years, 'year')} with a chance of "
        f"{regions['survival'].median():.0%}. In each kind of pool, the best chance is that of "
        f"{', '.join(f'model {row.model} ({row.survival:.0%})' for row in best)}. "
        "Models 1 to 3 pool all claims, and the others only a layer of them. Reinsurance costs brokerage, and follows "
        "the combined loss ratio, which can miss what single layers pay. "
        "Only AA, BB and CC let regions move together as they have in the past. "
        f"Figures are over {pool.paths:,} paths, ± one Monte Carlo error."
    )


def _final(labels: dict, funds: list[Paths]) -> pd.DataFrame:
    return pd.DataFrame(labels).join(pd.DataFrame({"initial_surplus": fund.initial} | fund.figures() for fund in funds))


def _fits(book: Book, data: models.Fitted, parts: tuple[str, str]) -> pd.DataFrame:
    curves = [each.distribution for each in data.fits]
    columns = {
        "region": book.regions * 2,
        "risks": np.repeat(parts, len(book.regions)),
        "years": np.count_nonzero(data.series.liability, axis=1),
        "years_without_loss": np.sum(data.series.ratios == 0, axis=1),
        "distribution": [getattr(curve, "family", "history") for curve in curves],
        **{name: [getattr(curve, name, np.nan) for curve in curves] for name in ("shape", "scale")},
        "ks_statistic": [each.statistic for each in data.fits],
        "observed_loss_ratio": data.series.mean,
        "expected_loss_ratio": data.expected,
        "layer_attachment": data.attachment,
        "layer_expected": data.expected_layer,
        "first_liability": data.forecast[0],
        "last_liability": data.forecast[-1],
        "remark": [each.remark for each in data.fits],
    }
    return pd.DataFrame(columns).query("years > 0")


def _on_the_fits(fits: pd.DataFrame, pool: Pool) -> list[str]:
    observed, expected = fits["observed_loss_ratio"], fits["expected_loss_ratio"]
    lacks_a_mean = fits["remark"].str.contains("finite mean")
    pays_less = fits["layer_expected"] < pool.layer_share * expected * (1 - 1e-6)
    cases = {
        "have years without a loss, which get a chance of their own beside the curve": fits["years_without_loss"] > 0,
        f"have fewer than {FEWEST_LOSS_YEARS} different losses, and are drawn from their own history, so never do "
        "worse than they have": fits["distribution"] == "history",
        f"have fewer than {_SHORT_HISTORY} years, which say little about their tails": fits["years"] < _SHORT_HISTORY,
        "are closest to a log-logistic with no finite mean, and take the next best curve": lacks_a_mean,
        "have a fitted mean more than a fifth away from the observed one": (expected - observed).abs() > observed / 5,
        "have no layer that pays pool.layer_share, and take the one from zero": pays_less,
        "have a liability trend that reaches zero, and stays there": fits["last_liability"] == 0,
    }
    return [
        f"{flags.sum():,} of {len(fits):,} series {words}: in {listing(fits['region'][flags].unique(), 4)}."
        for words, flags in cases.items()
        if flags.any()
    ]
