"""The typed schema of every setting. The Python API and the Hydra configs share it."""

import difflib
from typing import Annotated, Any, Literal, Self

import pydantic
import yaml
from pydantic import BeforeValidator, Field, model_validator

from ._errors import InputError


def as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


Names = Annotated[tuple[str, ...], BeforeValidator(as_tuple)]
Share = Annotated[float, Field(gt=0, le=1)]
Probability = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Auto = Literal["auto"]
MethodName = Literal["joint", "two_stage", "lp", "strike", "mars"]


class Group(pydantic.BaseModel):
    """A group of settings: immutable, and checked when it is made."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    def __init__(self, /, **values: Any) -> None:
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            raise InputError(_explain(type(self), error.errors()[0])) from None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) and "name" in cls.model_fields else value

    def _with(self, **changes: Any) -> Self:
        return type(self)(**{**dict(self), **changes})

    @classmethod
    def _keys(cls) -> list[str]:
        return [name for name, field in cls.model_fields.items() if not field.exclude]

    def _yaml(self) -> str:
        return yaml.safe_dump(self.model_dump(mode="json"), sort_keys=False, allow_unicode=True)

    def _flat(self) -> dict[str, Any]:
        """Every value as JSON, under its dotted key."""
        flat: dict[str, Any] = {}
        for name, value in self.model_dump(mode="json").items():
            flat |= {f"{name}.{key}": part for key, part in value.items()} if isinstance(value, dict) else {name: value}
        return flat


def _explain(group: type[Group], problem: Any) -> str:
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    name = str(problem["loc"][0])
    key = f"{group.__name__.lower()}.{name}" if group.__name__ in GROUP_NAMES else name
    if problem["type"] == "extra_forbidden":
        return unknown_key(key, group._keys())
    hint = ""
    if problem["type"].startswith("less_than") and problem["ctx"].get("le", problem["ctx"].get("lt")) == 1:
        hint = " It is a share: write 0.2 for 20%."
    return f"{key}={problem['input']!r} is refused: {problem['msg'].replace('Input', 'it', 1)}.{hint}"


def unknown_key(key: str, known: list[str]) -> str:
    parent, dot, name = key.rpartition(".")
    close = difflib.get_close_matches(name, known, n=1)
    remedy = f"Did you mean {parent}{dot}{close[0]}?" if close else f"Use one of: {', '.join(known)}."
    return f"There is no setting {key}. {remedy}"


class Data(Group):
    """Which column holds what, and how to read a file that does not say."""

    zone: Names = Field(default=("zone",), min_length=1)
    period: Names = Field(default=("period",), min_length=1)
    loss: str = "loss"
    crop_yield: str | None = None
    features: Names = ()
    exposure: str | None = None
    weight: str | None = None
    unit: str | None = None
    coordinates: tuple[str, str] | None = None
    clusters: Count | None = None
    neighbours: Count | None = None
    weather_zone: Names = ()
    weather_period: Names = ()
    missing: Names = ()
    encoding: str | None = None
    decimal: Literal["point", "comma"] | None = None
    day_first: bool | None = None
    sheet: str | None = None

    @model_validator(mode="after")
    def _one_outcome(self) -> Self:
        if self.crop_yield is not None and self.loss != "loss":
            raise InputError("data.loss and data.crop_yield both name the outcome. Keep one of them.")
        if self.neighbours and not self.coordinates:
            raise InputError("data.neighbours needs to know where zones lie. Add 'data.coordinates=[lat,lon]'.")
        return self


class Predictor(Group):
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


class Method(Group):
    """How the predictor and the contracts are found."""

    name: MethodName = "joint"
    solver: Literal["clarabel", "highs"] = "clarabel"
    max_cells: Count = 200_000
    strikes: Annotated[tuple[float, ...], BeforeValidator(as_tuple), Field(min_length=1)] = (0.1, 0.15, 0.2, 0.25, 0.3)
    iterations: Count = 500
    selection: Annotated[float, Field(ge=0, lt=1)] = 0.25


class Objective(Group):
    """The risk of a zone's net loss, and how the zones' risks combine."""

    name: Literal["cvar", "var", "evar", "utility", "shortfall"] = "cvar"
    tail: Share = 0.2
    across: Literal["mean", "max", "max_amount"] = "mean"
    utility: Literal["crra", "exponential"] = "crra"
    risk_aversion: Positive = 2.0
    wealth: Positive | Auto = "auto"
    threshold: float = 0.25

    @property
    def _label(self) -> str:
        over = {"mean": "mean", "max": "worst-zone", "max_amount": "worst-amount"}[self.across]
        names = {"cvar": "CVaR", "var": "VaR", "evar": "EVaR", "utility": "certainty-equivalent loss"}
        return f"{over} {names.get(self.name, 'chance of shortfall')}"


class Pricing(Group):
    """What the cover costs, and the most that it may cost."""

    name: Literal["capital", "loading"] = "capital"
    max_premium: NonNegative | None = 0.05
    budget: NonNegative | None = None
    cost_of_capital: Probability = 0.15
    capital_tail: Share = 0.01
    loading: Annotated[float, Field(ge=1)] = 1.2
    uncertainty_loading: NonNegative = 0.0

    @property
    def _markup(self) -> float:
        return self.loading if self.name == "loading" else 1.0

    @property
    def _capital_cost(self) -> float:
        return self.cost_of_capital if self.name == "capital" else 0.0

    def _excess(self, premium: Any, exposure: Any) -> float:
        """By how much, as a rate, the premiums break the tighter limit. It is 0 or less where both hold."""
        each = -1.0 if self.max_premium is None else premium.max() - self.max_premium
        total = -1.0 if self.budget is None else (exposure @ premium - self.budget) / exposure.sum()
        return float(max(each, total))


class Contract(Group):
    """The shape of the contracts, and how much the zones share."""

    cap: Positive = 1.0
    pooling: NonNegative | Auto = "auto"
    withdraw: bool | Auto = "auto"
    pieces: Annotated[int, Field(ge=1, le=10)] = 1
    min_frequency: Probability = 0.0
    max_frequency: Probability = 1.0

    @property
    def _withdraws(self) -> bool:
        """Zones set free to fit their own data are left to it, and a least frequency demands cover everywhere."""
        return self.min_frequency == 0 and (self.pooling != 0 if self.withdraw == "auto" else self.withdraw)

    @property
    def _limits_frequency(self) -> bool:
        return self.min_frequency > 0 or self.max_frequency < 1


class Evaluate(Group):
    """How periods are held out."""

    folds: Annotated[int, Field(ge=0)] = 5
    split: Literal["interleaved", "blocks", "forward", "leave_one_out"] = "interleaved"
    whole_years: bool = False
    resamples: Annotated[int, Field(ge=20)] = 200

    @model_validator(mode="after")
    def _something_left_to_train_on(self) -> Self:
        if self.folds == 1 and self.split in ("interleaved", "blocks"):
            raise InputError("evaluate.folds=1 leaves nothing to train on. Use 2 or more, or 0 for none.")
        return self


class Optimizer(Group):
    """The training loop."""

    steps: Count | Auto = "auto"
    learning_rate: Positive = 0.1


class Compute(Group):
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


class Synthetic(Group):
    """The size of the built-in example, used when no table is given."""

    zones: Count = 200
    periods: Annotated[int, Field(ge=2)] = 40


class Compare(Group):
    """What `diffins compare` sets side by side."""

    methods: Annotated[tuple[MethodName, ...], BeforeValidator(as_tuple), Field(min_length=1)] = (
        "strike",
        "lp",
        "two_stage",
        "joint",
    )
    match_cost: bool = False
    lp_cells: Count = 15_000


class Problem(Group):
    """Everything that decides a design, given a panel."""

    predictor: Predictor = Predictor()
    method: Method = Method()
    objective: Objective = Objective()
    pricing: Pricing = Pricing()
    contract: Contract = Contract()
    optimizer: Optimizer = Optimizer()
    compute: Compute = Compute()
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0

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
                "predictor.l1 needs predictor=linear, and method=joint or mars. Set those, or leave it out."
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
        own, plain = self._flat(), self._for_lp()._flat()
        return [f"{key.removesuffix('.name')}={own[key]}" for key in own if own[key] != plain[key]]

    def _for_lp(self) -> Self:
        """The nearest problem that the LP can express."""
        return self._with(
            objective=self.objective._with(name="cvar"),
            pricing=self.pricing._with(uncertainty_loading=0),
            contract=self.contract._with(pieces=1, min_frequency=0, max_frequency=1),
        )

    def _for_share(self, share: float) -> Self:
        """The same problem for a part of the portfolio, which gets its share of any budget."""
        budget = self.pricing.budget
        return self._with(pricing=self.pricing._with(budget=None if budget is None else budget * share))


class Settings(Problem):
    """A whole run: the problem, its data and its evaluation."""

    data: Data = Data()
    synthetic: Synthetic = Synthetic()
    evaluate: Evaluate = Evaluate()
    compare: Compare = Compare()


GROUP_NAMES = {name.capitalize() for name in Settings.model_fields}
