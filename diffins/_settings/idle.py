"""Settings that were changed, but that the other choices leave without effect."""

from collections.abc import Sequence

from .problem import Problem

_FITTED = ("regional", "linear", "mlp", "custom")
_LEARNED = ("joint", "two_stage")
_Choices = dict[str, tuple[str, ...]]
_INDEXED: _Choices = {"method": (*_LEARNED, "lp", "mars"), "predictor": _FITTED}  # strike has its own regressions
# For each key, the choices under which it acts.
_NEEDS: dict[str, _Choices] = {
    "pricing.loading": {"pricing": ("loading",)},
    "pricing.cost_of_capital": {"pricing": ("capital",)},
    "objective.threshold": {"objective": ("shortfall",)},
    "predictor.name": {"method": _INDEXED["method"]},
    **{f"predictor.{key}": _INDEXED for key in ("ridge", "scaling", "components")},
    **{f"predictor.{key}": _INDEXED | {"predictor": ("mlp",)} for key in ("width", "depth")},
    "predictor.ceiling": {"method": (*_LEARNED, "lp"), "predictor": ("regional",)},
    **{f"contract.{key}": {"method": _LEARNED} for key in ("pooling", "withdraw")},
    **{f"method.{key}": {"method": ("strike",)} for key in ("strikes", "selection")},
    "method.iterations": {"method": ("mars",)},
}


def idle_settings(problems: Sequence[Problem]) -> list[str]:
    """A note for each changed setting that acts in none of the problems."""
    found = [_idle(problem) for problem in problems]
    return [
        f"{key} has no effect here: it needs {need}." for key, need in found[0].items() if all(key in f for f in found)
    ]


def _idle(problem: Problem) -> dict[str, str]:
    needs, own, usual = dict(_NEEDS), problem.flat(), Problem().flat()
    if problem.predictor.name == "given":
        del needs["predictor.name"]
    if problem.predictor.name not in ("mlp", "custom"):  # least squares then has a closed form
        needs["predictor.bags"] = {"method": ("joint", "mars"), "predictor": _FITTED}
        needs["predictor.anchor"] = {"method": ("joint",)}
        needs["optimizer.steps"] = needs["optimizer.learning_rate"] = {"method": _LEARNED}
    if problem.contract.pooling == 0:  # no other method pulls zones toward each other
        del needs["contract.pooling"]
    return {
        key.removesuffix(".name"): f"{group}={' or '.join(names)}"
        for key, groups in needs.items()
        for group, names in groups.items()
        if own[key] != usual[key] and own[f"{group}.name"] not in names
    }
