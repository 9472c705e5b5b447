"""What every method is given and what it returns: a `Problem`, and the `Design` that solves it."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._common.options import Auto, UsersCode
from .._data.panel import Panel
from .._data.weather import Weather
from .._runtime import ZoneArray, fetch
from .contracts import Contracts, Payouts
from .index import Index
from .objectives import AbstractObjective
from .predictors import AbstractPredictor
from .pricing import AbstractPricing


@dataclass(frozen=True)
class ContractRules:
    cap: float
    limit: str
    pooling: float | Auto
    withdraw: bool | Auto
    pieces: int
    min_frequency: float
    max_frequency: float
    min_payout: float
    perils: tuple[str, ...]

    @property
    def withdraws(self) -> bool:
        """Zones set free to fit their own data are left to it, and a least frequency demands cover everywhere."""
        return self.min_frequency == 0 and (self.pooling != 0 if self.withdraw == "auto" else self.withdraw)

    @property
    def limits_frequency(self) -> bool:
        return self.min_frequency > 0 or self.max_frequency < 1


@dataclass(frozen=True)
class TrainingRules:
    steps: int | Auto
    least_squares_steps: int | Auto
    early_stopping: int | None
    batch_zones: int | None
    learning_rate: float
    code: UsersCode | None  # an optax optimiser


@dataclass(frozen=True)
class Problem:
    """Everything that a method needs besides a panel. Its fields are named as the settings that it is made from."""

    predictor: AbstractPredictor
    objective: AbstractObjective
    pricing: AbstractPricing
    contract: ContractRules
    optimizer: TrainingRules
    seed: int
    sheet: Any  # a `GivenSheet` to start from
    is_sheet: bool
    trend: str  # how that of the yields is chosen

    def changed(self, **groups: dict[str, Any]) -> Self:
        """Change fields of its parts, as in `changed(pricing={"scenarios": 0})`."""
        return replace(self, **{name: replace(getattr(self, name), **fields) for name, fields in groups.items()})

    @property
    def pricer(self) -> AbstractPricing:
        """The pricing rule, with `auto` worked out: zones that are set free to fit their own data are priced on it."""
        is_pooled, pricing = self.contract.pooling != 0, self.pricing
        worked_out: dict = {"cross_fit": is_pooled} if pricing.cross_fit == "auto" else {}
        worked_out |= {"scenarios": 0} if pricing.scenarios == "auto" and not is_pooled else {}
        return replace(pricing, **worked_out)

    @property
    def fits_contracts_last(self) -> list[str]:
        """The settings under which joint training keeps only its predictor, and the contracts are then fitted to that.

        A bag's index, and the triggers that frequency limits allow, are known only once the predictors are final.
        Batches and an early stop leave each zone's own terms unfinished.
        """
        causes = {
            "predictor.bags": self.predictor.bags > 1,
            "frequency limits": self.contract.limits_frequency,
            "optimizer.batch_zones": self.optimizer.batch_zones,
            "optimizer.early_stopping": self.optimizer.early_stopping,
        }
        return [name for name, is_set in causes.items() if is_set]

    @property
    def as_ramp(self) -> Self:
        return replace(self, sheet=None, is_sheet=False)

    def for_share(self, share: float) -> Self:
        """Give the same problem for a part of the portfolio, which gets its share of any budget or fixed cost."""
        budget, cost = self.pricing.budget and self.pricing.budget * share, self.pricing.measurement_cost * share
        return self.changed(pricing={"budget": budget, "measurement_cost": cost})

    def for_member(self, number: int) -> Self:
        """Give a member of a bag a seed of its own."""
        return replace(self, seed=(self.seed + number) % 2**32)


@dataclass(frozen=True)
class Design:
    index: Index
    contracts: Contracts
    zone_of_site: np.ndarray  # the contract that each site holds
    details: dict[str, Any] = field(default_factory=dict)  # what the method found or chose, for metrics.json
    state: dict[str, np.ndarray] = field(default_factory=dict)  # where the training loop stopped
    score: Any = None  # its `Score` in sample, where the method has it at hand
    predicted: Any = None  # its predictions in sample, likewise
    seasons: Any = None  # their `Simulation`, until it is settled
    rival: "Design | None" = None  # the term sheet that a learned one is set beside

    def fetched(self, panel: Panel, problem: Problem) -> "Design":
        """The learner leaves contracts and figures on the devices, in case another program takes them from there."""
        contracts, details, score = fetch((self.contracts, self.details, self.score))
        score.check(panel, problem.objective, lambda: contracts.payouts(self.index.predict(panel.weather)))
        details = {key: x.item() if isinstance(x, np.generic) else x for key, x in details.items()}
        return replace(self, contracts=contracts, details=details, score=score, seasons=None)

    def with_covers(self, covers: Any, panel: Panel) -> "Design":
        """Convert from a design on `panel.with_covers(covers)` to one on the dated weather itself."""
        if covers is None:
            return self
        details = self.details | {"covers": [cover.typical(panel) for cover in covers.kept]}
        return replace(self, index=replace(self.index, covers=covers), details=details)

    def on_features(self, panel: Panel) -> tuple["Design", Panel]:
        """The other way round, for what treats the covers as it does any feature."""
        return replace(self, index=replace(self.index, covers=None)), panel.with_covers(self.index.covers)

    def apply(self, weather: Weather, predicted: ZoneArray | None = None) -> tuple[ZoneArray, Payouts]:
        """Give the predicted losses, unless the caller has them already, and the payouts."""
        predicted = predicted or self.index.predict(weather)
        return predicted, self.contracts.payouts(predicted, self.zone_of_site[weather.site])
