"""The settings of a whole job. They are checked against the classes that they choose, and make its `Problem`."""

import importlib
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Annotated, Any, Generic, Self, TypeVar

import equinox as eqx
import numpy as np
from pydantic import BeforeValidator, ConfigDict, create_model, model_validator

from ._common.errors import InputError
from ._common.options import CUSTOM, TARGET, recast, unknown_key
from ._data.panel import Panel
from ._data.splits import held_out_folds
from ._methods.base import AbstractMethod
from ._model import AbstractObjective, AbstractPricing, Problem
from ._model.predictors.base import AbstractPredictor, EarlierRun
from ._model.predictors.custom import as_equinox
from ._model.problem import ContractRules, TrainingRules
from ._model.sheet.given import GivenSheet
from ._settings import Choice, MethodSettings, ObjectiveSettings, PredictorSettings, PricingSettings, Schema

Member = TypeVar("Member", bound=eqx.Module)


@dataclass(frozen=True)
class Family(Generic[Member]):
    """The classes that a `group` of settings chooses between, which are found in the files beside their `base`."""

    base: type[Member]
    group: type[Choice]

    @cached_property
    def members(self) -> dict[str, type[Member]]:
        package, found = self.base.__module__.rpartition(".")[0], {}
        for entry in pkgutil.iter_modules(importlib.import_module(package).__path__):
            for value in vars(importlib.import_module(f"{package}.{entry.name}")).values():
                if isinstance(value, type) and issubclass(value, self.base) and "name" in vars(value):
                    found[vars(value)["name"]] = value
        return dict(sorted(found.items()))

    @cached_property
    def _with_all_keys(self) -> type[Choice]:
        """The group with every class's own fields, so that one config serves a sweep over the classes."""
        every = (field for name, member in self.members.items() if name != CUSTOM for field in fields(member))
        own: Any = {each.name: (each.type, each.default) for each in every if each.name not in self.group.model_fields}
        return create_model(self.group.__name__, __base__=self.group, **own)

    def named(self, name: Any) -> type[Member]:
        if not isinstance(name, str) or name not in self.members:
            built_in = ", ".join(other for other in self.members if other != CUSTOM)
            raise InputError(f"There is no {self.group.section}={name}. Use one of: {built_in}.")
        return self.members[name]

    def owners(self, key: str) -> list[str]:
        """Name the classes that read this key."""
        return [name for name, member in self.members.items() if key in ("name", *(x.name for x in fields(member)))]

    def checked(self, value: Any) -> Any:
        """Give the whole group, from its object, a dict, a name or a user's own code."""
        values = self.group.as_values(value)
        member = self.named(name := values.get("name", self.group.model_fields["name"].default))
        if name != CUSTOM:  # else any further key is for the user's code to take or refuse
            known = self._with_all_keys.known_keys()
            for key in values.keys() - set(known):
                raise InputError(unknown_key(self.group.prefix() + key, [each for each in known if each != TARGET]))
            own_defaults: Any = {
                each.name: each.default for each in fields(member) if each.name in member.__annotations__
            }
            values = self._with_all_keys(**own_defaults | values).values()
        self.built(group := self.group(**values))  # a class may refuse its values
        return group

    def built(self, group: Choice, **changes: Any) -> Member:
        return recast(group, self.named(group.name), **changes)


PREDICTORS = Family(AbstractPredictor, PredictorSettings)
METHODS = Family(AbstractMethod, MethodSettings)
OBJECTIVES = Family(AbstractObjective, ObjectiveSettings)
PRICING_RULES = Family(AbstractPricing, PricingSettings)
FAMILIES: dict[str, Family] = {each.group.section: each for each in (PREDICTORS, METHODS, OBJECTIVES, PRICING_RULES)}


class _Checked(Choice):
    """A public group, which is checked as soon as it is made."""

    def __init__(self, /, **values: Any) -> None:
        super().__init__(**FAMILIES[self.section].checked(values).values())


class Predictor(_Checked, PredictorSettings):
    """The model that turns features into a predicted loss.

    `diffins train --help` gives each key's default. A class may have keys of its own, such as `width` under `mlp`.

    Attributes:
        name: `regional`, `linear`, `mlp`, `covers`, `sequence`, `pretrained`, `area` or `given`.
        module: A `PredictorModule` of your own, or what makes one. It is given any further key.
        ridge, l1: The penalties on the squares and on the sizes of the shared weights.
        anchor: The pull of joint training toward least squares. At 0 there is none.
        scaling, components: How the features are scaled, and how many principal components are kept.
        bags: How many seeds' predictors are averaged.
        covers: The most covers that are learned from dated weather. 0 leaves only its monthly summaries.
        from_run: A `Run` or its folder, whose index to start from. The features must be the same.
    """

    @property
    def module(self) -> Any:
        """Another spelling of `_target_`."""
        return self.target


class Method(_Checked, MethodSettings):
    """How the predictor and the contracts are found.

    A function of your own takes an `Arrays` of one fold's training periods. It is given a `key` and a `predictor` if it
    names them, and any further key. It returns a module, a module and its contracts, or a `Payout`.

    Attributes:
        name: `joint`, `two_stage`, `lp`, `strike`, `baseline`, `percentile`, `mars` or `as_written`. Each may have keys
            of its own, which conf/method lists.
        _target_: That function, or its import path.
    """


class Objective(_Checked, ObjectiveSettings):
    """The risk of a zone's net loss, and how the zones' risks combine.

    A JAX function of your own takes one zone's `(net_losses, weights, smoothing)`, and gives its risk in any units. A
    sample of weight 0 must not count. The smoothing is in the units of the loss, and at 0 the risk must be exact. The
    function is given `tail`, `risk_aversion` and `wealth` if it names them, and any further key.

    Attributes:
        name: `cvar`, `var`, `evar`, `utility`, or `shortfall`, which has a `threshold`.
        _target_: That function, or its import path.
        tail: The share of worst periods.
        across: The zones' `mean` risk by exposure, their `max`, or as `max_amount` the largest in money.
        utility, risk_aversion, wealth: The farmer's, for the objective `utility` and for every run's figures of
            welfare.
    """


class Pricing(_Checked, PricingSettings):
    """What the cover costs, and the most that it may cost.

    `diffins train --help` gives each key's default.

    Attributes:
        name: `capital`, which has `cost_of_capital` and `brokerage`, or `loading`, which has `loading`.
        max_premium, budget: The caps on each zone's premium rate and on the total in money. Both apply unless None.
        capital_tail, scenarios: The share of worst seasons that capital covers, and how many seasons are simulated.
        allocation: Whether the zones share the charge for capital by expected `payout`, or at an `equal` rate.
        uncertainty_loading: How many standard errors of the mean payout are added.
        cross_fit: Whether to raise the quote where the index pays more in periods that it was not fitted on.
        measurement_cost, expenses: The cost of one measured site in a period, and other costs as a share of the
            premium.
        exposure, book: The sums insured that are priced, and the insurer's other business.
    """


class Settings(Schema):
    model_config = ConfigDict(validate_default=True)

    predictor: Annotated[PredictorSettings, BeforeValidator(PREDICTORS.checked)] = PredictorSettings()
    objective: Annotated[ObjectiveSettings, BeforeValidator(OBJECTIVES.checked)] = ObjectiveSettings()
    pricing: Annotated[PricingSettings, BeforeValidator(PRICING_RULES.checked)] = PricingSettings()
    method: Annotated[MethodSettings, BeforeValidator(METHODS.checked)] = MethodSettings()

    @property
    def problem(self) -> Problem:
        # Under `auto`, wealth is half as much again as a total loss.
        wealth = 1.5 * max(self.contract.cap, 1.0) if self.objective.wealth == "auto" else self.objective.wealth
        predictor, objective = PREDICTORS.built(self.predictor), OBJECTIVES.built(self.objective, wealth=wealth)
        sites = getattr(predictor, "sites", None) or 0
        in_all = float(sites * self.pricing.measurement_cost)
        rules = (
            PRICING_RULES.built(self.pricing, measurement_cost=in_all, book=bool(self.pricing.book)),
            recast(self.contract, ContractRules),
            recast(self.optimizer, TrainingRules),
        )
        return Problem(predictor, objective, *rules, self.seed, self.sheet, self.is_sheet, self.data.trend)

    @property
    def designer(self) -> AbstractMethod:
        return METHODS.built(self.method)

    @property
    def needs_outcomes(self) -> bool:
        return self.problem.predictor.needs_outcomes and self.designer.needs_outcomes

    @property
    def alters_sheets(self) -> bool:
        return self.designer.alters_sheets

    @property
    def reads_measurements(self) -> bool:
        return self.problem.predictor.reads_measurements

    @model_validator(mode="after")
    def _compared_methods_exist(self) -> Self:
        for name in self.compared_methods:
            METHODS.named(name)
        if CUSTOM in self.compared_methods and self.method.target is None:
            raise InputError("A method of your own needs its function. Add method._target_=MODULE.NAME.")
        return self

    def with_method(self, name: str) -> Self:
        if name == self.method.name:
            return self
        return self.replace(method=({} if self.method.name == CUSTOM else self.method.values()) | {"name": name})

    @property
    def compared_methods(self) -> list[str]:
        """Name the methods to compare. A user's own and the reference always join them."""
        own, reference = [CUSTOM] * (self.method.name == CUSTOM), {self.compare.reference} - {"auto", "none"}
        return list(dict.fromkeys([*self.compare.methods, *reference, *own]))

    @property
    def compared_seeds(self) -> list[int]:
        seeds = self.compare.seeds
        return [(self.seed + n) % 2**32 for n in range(seeds)] if isinstance(seeds, int) else list(dict.fromkeys(seeds))

    def caveat(self, panel: Panel) -> str | None:
        """Why the held-out figures may not be held out. It is shown before them, wherever they appear."""
        tests = [fold.test for fold in held_out_folds(panel, self.evaluate)]
        scored = np.any([np.zeros(len(panel.periods)), *tests], 0)
        if isinstance(self.sheet, GivenSheet) and (caveat := self.sheet.caveat(panel, scored)):
            return caveat
        if isinstance(self.predictor.from_run, EarlierRun):
            return self.predictor.from_run.caveat(panel, scored)
        if isinstance(as_equinox(self.predictor.target), eqx.Module) and self.optimizer.least_squares_steps == 0:
            return (
                "diffins cannot know what the given module was trained on. If it saw these same periods, its figures "
                "are not held out. Give its training as `method`, or name only later periods in evaluate.test."
            )
        return self.problem.predictor.caveat(panel, scored)

    def at(self, values: Mapping[str, Any]) -> Self:
        """Give the settings with values changed under their dotted keys."""
        settings = self
        for key, value in values.items():
            group, _, name = key.partition(".")
            settings = settings.replace(**{group: getattr(settings, group).replace(**{name: value}) if name else value})
        return settings

    def as_the_method_requires(self, notes: list[str]) -> Self:
        changes = {key: value for key, value in self.designer.requirements().items() if self.flat()[key] != value}
        # No note is needed for what was left to diffins, or for a limit that the method has no means to keep.
        overruled = {key: value for key, value in changes.items() if self.flat()[key] != "auto" and value is not None}
        words = ", ".join(f"{key}={str(value).lower()}" for key, value in overruled.items())
        notes += [f"{self.designer.label} is the published model, so it has {words}."] * bool(overruled)
        return self.at(changes)


def idle_settings(alternatives: Sequence[Settings]) -> list[str]:
    """A note for each changed setting that acts in none of the alternatives."""
    found = [_idle(settings) for settings in alternatives]
    return [
        f"{key} has no effect here: it needs {need}." for key, need in found[0].items() if all(key in f for f in found)
    ]


def _idle(settings: Settings) -> dict[str, str]:
    usual, problem, method, idle = Settings().flat(), settings.problem, settings.designer, {}
    for key, value in settings.flat().items():
        group, _, name = key.partition(".")
        is_usual = value in (usual.get(key), method.requirements().get(key, usual.get(key)))
        # The exposure changes the panel, and no class reads it.
        if is_usual or key == "pricing.exposure" or (name == TARGET and group in FAMILIES):
            continue
        if group in FAMILIES and getattr(settings, group).name not in (CUSTOM, *FAMILIES[group].owners(name)):
            idle[key] = f"{group}={' or '.join(FAMILIES[group].owners(name))}"
        elif key in method.unused(problem):
            users = [
                name for name, kind in METHODS.members.items() if name != CUSTOM and key not in kind().unused(problem)
            ]
            idle[key.removesuffix(".name")] = f"method={' or '.join(users)}" if users else "another predictor"
    if settings.evaluate.test and settings.evaluate.folds != usual["evaluate.folds"]:
        idle["evaluate.folds"] = "evaluate.test=[]"
    if settings.data.measured is not None and not settings.reads_measurements:
        idle["data.measured"] = "predictor=area"
    if settings.pricing.measurement_cost and not settings.reads_measurements:
        idle["pricing.measurement_cost"] = "predictor=area"
    if settings.pricing.book and not problem.pricing.charges_capital:
        idle["pricing.book"] = "pricing=capital to change the price"
    if settings.data.trend != "auto" and not settings.data.crop_yield:
        idle["data.trend"] = "data.crop_yield"
    return idle
