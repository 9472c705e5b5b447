"""Wang, Shyu and Huang (2005): what each form of indemnity costs under a VaR limit."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import stats

from ..._common.options import Count, Positive
from ..._common.tracker import Tracker
from ..._model.indemnity import FORMS, cheapest_indemnity
from ..._report.figures import figure, svg
from ..._settings import Group
from ..._store.folder import Part, Study

_SHARES_OF_THE_NEED = (0.1, 0.4, 0.7, 1.1)  # the last limit is met without insurance


class WangOptions(Group):
    tail: Annotated[float, Field(gt=0, lt=0.5)] = 0.05
    upper: Positive = 100.0  # of the uniform loss
    mu: Annotated[float, Field(ge=-50, le=50)] = 3.0
    sigma: Annotated[float, Field(gt=0, le=3)] = 0.75
    samples: Count = 200_000
    seed: Annotated[int, Field(ge=0)] = 0


OPTIONS = WangOptions


def reproduce(options: WangOptions, tracker: Tracker) -> Study:
    distributions = {
        "uniform": stats.uniform(0, options.upper),
        "lognormal": stats.lognorm(options.sigma, scale=np.exp(options.mu)),
    }
    tables, remarks = [], []
    plot, axes = figure(columns=2)
    for (name, losses), axis in zip(distributions.items(), axes, strict=True):
        need = max(losses.isf(options.tail) - losses.mean(), 0.0)
        sample = losses.rvs(options.samples, random_state=options.seed)
        rows = pd.DataFrame(
            [_row(losses, sample, need * share, options.tail, form) for share in _SHARES_OF_THE_NEED for form in FORMS]
        )
        tables.append(Part(name, f"{name.capitalize()} losses, with mean {losses.mean():.4g}", rows))
        limits = np.linspace(0, 1.1 * need, 45)
        for form in FORMS:
            costs = [cheapest_indemnity(losses, limit, options.tail, form).expected for limit in limits]
            axis.plot(limits, costs, label=form.replace("_", " "))
        axis.set(title=name, xlabel="VaR limit", ylabel="expected indemnity")
        legs = cheapest_indemnity(losses, 0.4 * need, options.tail).options
        held = ", ".join(f"{leg.quantity:+.4g} × {leg.kind.replace('_', '-')} at {leg.strike:.4g}" for leg in legs)
        remarks.append(
            f"{name}: a limit of {need:.4g} or more needs no insurance. At {0.4 * need:.4g} the optimal form is: "
            f"{held or 'none'}."
        )
    axes[0].legend()
    remarks.append(
        "The paper gives formulas and no numbers, so `expected` solves its equations and `sampled` solves them on "
        f"{options.samples:,} draws. The optimal form pays nothing above its cutoff: VaR does not see the worst losses."
    )
    title = "Wang, Shyu and Huang (2005), Optimal Insurance Design Under a Value-at-Risk Framework"
    return Study(title, tables, remarks, {"cost.svg": svg(plot)})


def _row(losses: Any, sample: np.ndarray, limit: float, tail: float, form: Any) -> dict[str, Any]:
    exact = cheapest_indemnity(losses, limit, tail, form)
    terms = {name: getattr(exact, name) for name in ("deductible", "cutoff", "upper_limit", "share", "expected")}
    return {"limit": limit, "form": form, **terms, "sampled": cheapest_indemnity(sample, limit, tail, form).expected}
