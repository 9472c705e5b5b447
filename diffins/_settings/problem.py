"""The settings that decide a design, given a panel."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .._common.errors import InputError
from .group import (
    Auto,
    Count,
    Group,
    NonNegative,
    Positive,
    Probability,
    Section,
    Seed,
    Share,
    as_tuple,
)

MethodName = Literal["joint", "two_stage", "lp", "strike", "mars"]


class Predictor(Section):
    """The model that turns features into a predicted loss."""

    name: Literal["regional", "linear", "mlp", "given", "custom"] = "regional"
    ridge: Positive | Auto = "auto"
    width: Count = 16
    depth: Count = 1
    ceiling: Share | Auto = "auto"
    anchor: NonNegative = 1.0
    scaling: Literal["anomaly", "minmax"] = "anomaly"
    components: Count | None = None
    l1: NonNegative | Auto = 0.0
    bags: Count = 1
    module: Any = Field(default=None, exclude=True, repr=False)  # a user's Equinox module, under the name "custom"


class Method(Section):
    """How the predictor and the contracts are found."""

    name: MethodName = "joint"
    solver: Literal["clarabel", "highs"] = "clarabel"
    max_cells: Count = 200_000
    strikes: Annotated[tuple[float, ...], BeforeValidator(as_tuple), Field(min_length=1)] = (0.1, 0.15, 0.2, 0.25, 0.3)
    iterations: Count = 500
    selection: Annotated[float, Field(ge=0, lt=1)] = 0.25


class Objective(Section):
    """The risk of a zone's net loss, and how the zones' risks combine."""

    name: Literal["cvar", "var", "evar", "utility", "shortfall"] = "cvar"
    tail: Share = 0.2
    across: Literal["mean", "max", "max_amount"] = "mean"
    utility: Literal["crra", "exponential"] = "crra"
    risk_aversion: Positive = 2.0
    wealth: Positive | Auto = "auto"
    threshold: float = 0.25

    @property
    def _is_mean_cvar(self) -> bool:
        return self.name == "cvar" and self.across == "mean"

    @property
    def label(self) -> str:
        over = {"mean": "mean", "max": "worst-zone", "max_amount": "worst-amount"}[self.across]
        names = {"cvar": "CVaR", "var": "VaR", "evar": "EVaR", "utility": "certainty-equivalent loss"}
        return f"{over} {names.get(self.name, 'chance of shortfall')}"


class Pricing(Section):
    """What the cover costs, and the most that it may cost."""

    name: Literal["capital", "loading"] = "capital"
    max_premium: NonNegative | None = 0.05
    budget: NonNegative | None = None
    cost_of_capital: Probability = 0.15
    capital_tail: Share = 0.01
    loading: Annotated[float, Field(ge=1)] = 1.2
    uncertainty_loading: NonNegative = 0.0
    brokerage: NonNegative | None = None

    @model_validator(mode="after")
    def _reinsurance_replaces_capital(self) -> Self:
        if self.brokerage is not None and self.name != "capital":
            raise InputError("pricing.brokerage buys reinsurance in place of capital. Use it with pricing=capital.")
        return self

    @property
    def charged_tail(self) -> float:
        """The tail at which capital with no reinsurance would cost what capital and the cheapest layer cost together.

        A slice of the payout that is reached with chance `p` costs `brokerage · p` to cede, and
        `cost_of_capital · (min(p / capital_tail, 1) − p)` to keep. So the slices to cede are those with
        `p < cost_of_capital / (brokerage + cost_of_capital)`, if that is above `capital_tail`, and else none.
        """
        if self.brokerage is None or self.cost_of_capital == 0:
            return self.capital_tail
        return max(self.capital_tail, self.cost_of_capital / (self.brokerage + self.cost_of_capital))

    @property
    def markup(self) -> float:
        return self.loading if self.name == "loading" else 1.0

    @property
    def capital_cost(self) -> float:
        return self.cost_of_capital if self.name == "capital" else 0.0

    def excess(self, premium: Any, exposure: Any) -> float:
        """By how much, as a rate, the premiums break the tighter limit. It is 0 or less where both hold."""
        each = -1.0 if self.max_premium is None else premium.max() - self.max_premium
        total = -1.0 if self.budget is None else (exposure @ premium - self.budget) / exposure.sum()
        return float(max(each, total))


class Contract(Section):
    """The shape of the contracts, and how much the zones share."""

    cap: Positive = 1.0
    pooling: NonNegative | Auto = "auto"
    withdraw: bool | Auto = "auto"
    pieces: Annotated[int, Field(ge=1, le=10)] = 1
    min_frequency: Probability = 0.0
    max_frequency: Probability = 1.0

    @property
    def withdraws(self) -> bool:
        """Zones set free to fit their own data are left to it, and a least frequency demands cover everywhere."""
        return self.min_frequency == 0 and (self.pooling != 0 if self.withdraw == "auto" else self.withdraw)

    @property
    def limits_frequency(self) -> bool:
        return self.min_frequency > 0 or self.max_frequency < 1


class Optimizer(Section):
    """The training loop."""

    steps: Count | Auto = "auto"
    learning_rate: Positive = 0.1


class Compute(Section):
    """Where and in what pieces the work runs. None of it changes the problem."""

    device: Literal["auto", "cpu", "gpu", "tpu"] = "auto"
    devices: Count | Auto = "auto"
    block_zones: Count | Auto = "auto"
    stream: bool = False
    cache: str | None = "auto"
    coordinator: str | None = None
    processes: Count | None = None
    process: Annotated[int, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _hosts_are_named_in_full(self) -> Self:
        stated = [value is not None for value in (self.coordinator, self.processes, self.process)]
        if (
            self.coordinator != "auto"
            and any(stated)
            and not (all(stated) and (self.process or 0) < (self.processes or 0))
        ):
            raise InputError(
                "Several hosts need compute.coordinator=HOST:PORT, compute.processes, and a compute.process below that."
            )
        return self


class Problem(Group):
    """Everything that decides a design, given a panel."""

    predictor: Predictor = Predictor()
    method: Method = Method()
    objective: Objective = Objective()
    pricing: Pricing = Pricing()
    contract: Contract = Contract()
    optimizer: Optimizer = Optimizer()
    compute: Compute = Compute()
    seed: Seed = 0

    @model_validator(mode="after")
    def _no_clash(self) -> Self:
        least, method, predictor = self.contract.min_frequency, self.method.name, self.predictor
        others = {"pricing.max_premium": self.pricing.max_premium, "pricing.budget": self.pricing.budget}
        clashes = [f"{key}=0" for key, limit in others.items() if limit == 0 and least > 0]
        clashes += [f"contract.max_frequency={self.contract.max_frequency:g}"] * (least > self.contract.max_frequency)
        if clashes:
            raise InputError(f"contract.min_frequency={least:g} clashes with {clashes[0]} in every zone. Relax one.")
        if self.contract.pieces > 1 and method in ("strike", "mars"):
            raise InputError(f"method={method} makes single ramps. Leave contract.pieces out, or use method=joint.")
        if method == "mars" and predictor.name in ("mlp", "custom"):
            raise InputError("method=mars searches a linear index. Use predictor=linear, or method=joint.")
        if predictor.l1 != 0 and (predictor.name != "linear" or method not in ("joint", "mars")):
            raise InputError(
                f"predictor.l1 needs predictor=linear and method=joint or mars, not {predictor.name} and {method}. "
                "Set those (in a comparison, through compare.methods), or leave it out."
            )
        return self

    @property
    def _wealth(self) -> float | None:
        """Wealth before any loss under CRRA utility. By default, half as much again as a total loss."""
        if self.objective.utility != "crra":
            return None
        return 1.5 * max(self.contract.cap, 1.0) if self.objective.wealth == "auto" else self.objective.wealth

    @property
    def _beyond_the_lp(self) -> list[str]:
        own, plain = self.flat(), self._for_lp().flat()
        return [f"{key.removesuffix('.name')}={own[key]}" for key in own if own[key] != plain[key]]

    def _for_lp(self) -> Self:
        """The nearest problem that the LP can express."""
        return self.replace(
            objective=self.objective.replace(name="cvar"),
            pricing=self.pricing.replace(uncertainty_loading=0, brokerage=None),
            contract=self.contract.replace(pieces=1, min_frequency=0, max_frequency=1),
        )

    def for_share(self, share: float) -> Self:
        """The same problem for a part of the portfolio, which gets its share of any budget."""
        budget = self.pricing.budget
        return self.replace(pricing=self.pricing.replace(budget=None if budget is None else budget * share))
