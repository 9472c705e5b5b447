"""Porth (2011): how the nine pooling and reinsurance models rank."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ..._common.tracker import Tracker
from ..._pool.models import FAMILIES, Paths, standard_error
from ..._reading.table import Source
from ..._settings import PoolSettings
from ..._store.folder import Part, Study
from ..pool import pool_study

OPTIONS = PoolSettings

# Best first, in the order of FAMILIES.
_PUBLISHED = {
    "2.4": {"mean_surplus": "1 > 3 > 2", "survival": "2 > 1 > 3", "deficit_at_ruin": "3 > 2 > 1"},
    "3.3": {"mean_surplus": "A > C > B", "survival": "A > C > B", "deficit_at_ruin": "B > C > A"},
    "4.4": {"mean_surplus": "AA > CC > BB", "survival": "AA > CC > BB", "deficit_at_ruin": "BB > CC > AA"},
}
_PUBLISHED_SURVIVAL = (0.568, 0.628, 0.536, 0.407, 0.188, 0.332, 0.400, 0.239, 0.349)  # Tables 2.3, 3.2 and 4.3
_REMARKS = [
    "The thesis's data are Canadian: 10 provinces and 279 crops, 1978–2009. The table that this "
    "command is meant for is American, from the USDA's Risk Management Agency. So rankings compare, and levels do not.",
    "Rankings run from best to worst. ≈ marks a difference within two Monte Carlo errors, on common random numbers. "
    "A model that is never ruined has the best deficit.",
    "Equations 3.12–3.14 have garbled signs and Table 2.2 swaps its layer labels; the prose is followed. It leaves "
    "open whether the catastrophe is priced (pool.catastrophe_priced) and how it is added (here every loss ratio is "
    "raised to at least pool.catastrophe_loss).",
]


def reproduce(table: Source, options: PoolSettings, tracker: Tracker) -> Study:
    outcome, rows = pool_study(table, options), []
    for names, (number, published) in zip(FAMILIES.values(), _PUBLISHED.items(), strict=True):
        for measure, theirs in published.items():
            ours = ranking({name: outcome.funds[name] for name in names}, measure)
            rows.append(
                {"table": number, "measure": measure, "published": theirs, "ours": ours, "same": ours == theirs}
            )
    models = outcome.study.tables[0]
    figures = models.rows[["model", "mean_surplus", "deficit_at_ruin", "survival"]]
    tables = [
        Part("rankings", "The models' ranks, beside Tables 2.4, 3.3 and 4.4", pd.DataFrame(rows)),
        replace(models, rows=figures.assign(published_survival=_PUBLISHED_SURVIVAL)),
    ]
    title = "Porth (2011), A Portfolio Optimization Model Combining Pooling and Group Buying of Reinsurance"
    return replace(outcome.study, title=title, tables=tables, summary="", remarks=_REMARKS + outcome.study.remarks)


def ranking(funds: dict[str, Paths], measure: str) -> str:
    sign = -1 if measure == "deficit_at_ruin" else 1
    results = {name: fund.influence()[measure] for name, fund in funds.items()}
    merit = {name: sign * np.nan_to_num(value) for name, (value, _) in results.items()}
    order = sorted(funds, key=lambda name: -merit[name])
    words = order[:1]
    for better, worse in pairwise(order):
        error = np.nan_to_num(standard_error(results[better][1] - results[worse][1]))
        words += [">" if merit[better] - merit[worse] > 2 * error else "≈", worse]
    return " ".join(words)
