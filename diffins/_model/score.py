"""The one exact scorer: hard payouts and exact risk measures, in float64, for every method alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._common.arrays import Array, PerCell, PerZone, Scalar, ratio
from .._data.device_panel import DevicePanel, PanelBlock
from .._data.panel import Panel
from .._runtime import ZoneArray, exact_program, exactly_over_zones, fetch
from .contracts import Contracts
from .objectives import AbstractObjective
from .prices import Paid, Price, priced
from .problem import Problem

ByCase = Float[Array, "zones cases"]


class Score(NamedTuple):
    price: Price
    risk_before: PerZone
    risk_after: PerZone
    objective_before: Scalar
    objective: Scalar

    @property
    def risk_reduction(self) -> float:
        return float(fall(np.asarray(self.objective_before), np.asarray(self.objective)))

    @property
    def worse_off(self) -> np.ndarray:
        return self.risk_after > self.risk_before + 1e-12 * np.abs(self.risk_before)

    def marked(self) -> "Score":
        """Mark the score as a program's result."""
        return self._replace(price=self.price.marked())

    def check(self, panel: Panel, measure: AbstractObjective, payouts: Callable[[], ZoneArray]) -> None:
        if not np.isfinite(self.risk_before).all():
            measure.refuse_undefined(panel, panel.loss.host)
        if not np.isfinite(self.risk_after).all():
            measure.refuse_undefined(panel, panel.loss.host + self.price.premium[:, None, None] - payouts().host)


def fall(before: Float[Array, "*zones"], after: Float[Array, "*zones"]) -> Float[Array, "*zones"]:
    """The relative fall in risk. It is positive for an improvement even where risks are negative."""
    return ratio(before - after, abs(before))


def zone_risk(panel: Panel, measure: AbstractObjective) -> np.ndarray:
    """Each zone's risk with no insurance."""
    nothing = np.zeros((len(panel.zones), 1))
    risk = risks(panel, panel.loss, nothing, nothing, measure=measure)[:, 0]
    if not np.isfinite(risk).all():
        measure.refuse_undefined(panel, panel.loss.host)
    return risk


@exactly_over_zones
def risks(block: PanelBlock, payouts: PerCell, premium: ByCase, units: ByCase, *, measure: AbstractObjective) -> ByCase:
    """Give the exact risks of `loss + premium − units · payouts`.

    The cases take turns, so that the measure is compiled once.
    """

    def of_case(case: Float[Array, "2 zones 1 1"]) -> PerZone:
        return measure.exact(*block.samples(block.loss + case[0] - case[1] * payouts))

    return jax.lax.map(of_case, jnp.stack([premium.T, units.T], axis=1)[..., None, None]).T


def scored(panel: DevicePanel, paid: Paid, price: Price, factor: PerZone, measure: AbstractObjective) -> Score:
    """Give the score, inside a program, for the payouts times each zone's `factor`, which have that `price`."""
    cases = jnp.arange(2.0)  # without and with the cover
    credited = paid.cells if paid.credited is None else paid.credited
    premium, units = jnp.outer(price.premium, cases), jnp.outer(factor, cases)
    before, after = jnp.unstack(risks(panel, credited, premium, units, measure=measure), axis=1)
    return Score(price, before, after, measure.combined(panel, before), measure.combined(panel, after))


@exact_program
def unfetched_score(
    panel: DevicePanel, paid: Paid, *, measure: AbstractObjective, has_untested: bool, **pricing: Any
) -> Score:
    price = priced(panel.record if has_untested else panel, paid, **pricing)
    return scored(panel, paid, price, jnp.ones_like(paid.quote_factor), measure).marked()


def score(panel: Panel, payouts: ZoneArray, problem: Problem, credited: ZoneArray | None = None) -> Score:
    """Price the payouts on the panel's own periods, and measure each zone's risk with and without them."""
    paid, measure = Paid.of(panel, payouts, problem.pricer.scenario_count(panel), credited), problem.objective
    terms = {"measure": measure, "has_untested": panel.has_untested, **problem.pricer.arguments}
    result = fetch(unfetched_score(panel, paid, **terms))
    result.check(panel, measure, lambda: credited or payouts)
    return result


def score_contracts(
    panel: Panel, problem: Problem, contracts: Contracts, predicted: ZoneArray, surrogate: bool = False
) -> Score:
    charged, credited = contracts.bounds(predicted) if surrogate else (contracts.payouts(predicted), None)
    return score(panel, charged, problem, credited)
