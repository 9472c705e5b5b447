"""A design problem: the chosen predictor, objective and pricing rule, with the limits on the contracts."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from .._common.errors import InputError
from .._settings import ProblemSchema
from .objectives import OBJECTIVES, AbstractObjective
from .predictors import PREDICTORS, AbstractPredictor
from .pricing import PRICING_RULES, AbstractPricing


class Problem(ProblemSchema):
    """Everything that a method needs besides a panel."""

    predictor: Annotated[SerializeAsAny[AbstractPredictor], BeforeValidator(PREDICTORS.build)] = Field(
        default_factory=lambda: PREDICTORS.build({})
    )
    objective: Annotated[SerializeAsAny[AbstractObjective], BeforeValidator(OBJECTIVES.build)] = Field(
        default_factory=lambda: OBJECTIVES.build({})
    )
    pricing: Annotated[SerializeAsAny[AbstractPricing], BeforeValidator(PRICING_RULES.build)] = Field(
        default_factory=lambda: PRICING_RULES.build({})
    )

    @model_validator(mode="after")
    def _frequency_limits_can_be_met(self) -> Self:
        least, most = self.contract.min_frequency, self.contract.max_frequency
        limits = {"pricing.max_premium": self.pricing.max_premium, "pricing.budget": self.pricing.budget}
        clashes = [f"{key}=0" for key, limit in limits.items() if limit == 0 and least > 0]
        if least > most:
            clashes.append(f"contract.max_frequency={most:g}")
        if clashes:
            raise InputError(f"contract.min_frequency={least:g} clashes with {clashes[0]} in every zone. Relax one.")
        return self

    @property
    def measure(self) -> AbstractObjective:
        """The objective, with whatever it takes from the contract's cap filled in."""
        return self.objective.under_cap(self.contract.cap)

    @property
    def pricer(self) -> AbstractPricing:
        """The pricing rule, with `auto` worked out: zones that are set free to fit their own data are priced on it."""
        is_pooled, pricing = self.contract.pooling != 0, self.pricing
        worked_out: dict = {"cross_fit": is_pooled} if pricing.cross_fit == "auto" else {}
        worked_out |= {"scenarios": 0} if pricing.scenarios == "auto" and not is_pooled else {}
        return pricing.model_copy(update=worked_out)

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
        return self.model_copy(update={"sheet": None, "contract": self.contract.replace(form="ramp")})

    def for_share(self, share: float) -> Self:
        """The same problem for a part of the portfolio, which gets its share of any budget."""
        budget = self.pricing.budget
        return self.replace(pricing=self.pricing.replace(budget=None if budget is None else budget * share))

    def for_member(self, number: int) -> Self:
        """Each member of a bag has a seed of its own."""
        return self.model_copy(update={"seed": (self.seed + number) % 2**32})
