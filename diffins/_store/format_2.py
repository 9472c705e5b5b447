"""What a run of format 2 needs beyond its files, which are read as they are."""

from dataclasses import replace
from typing import Any

from .._common.options import recast
from .._job_settings import Settings
from .._model.pricing.rules import Capital
from .._model.problem import Problem

OUTDATED_CAPITAL = (
    "This run's capital came from simulated seasons that did not keep the skew of its index, and may be too low. Its "
    "payouts stand, but train it again before you quote its premiums."
)


class _StoredCharge(Capital):
    charge: float = 0.0

    def exact_charge(self, capital: Any, recovery: Any) -> Any:
        return self.charge


class _AtStoredCharge(Settings):
    charge: float

    @property
    def problem(self) -> Problem:
        problem = super().problem
        return replace(problem, pricing=recast(problem.pricing, _StoredCharge, charge=self.charge))


def has_outdated_capital(version: int, metrics: dict[str, Any]) -> bool:
    return version == 2 and bool(metrics["train"].get("scenarios")) and metrics["train"]["mean_payout"] > 0


def with_stored_charge(settings: Settings, metrics: dict[str, Any]) -> Settings:
    """For recomputing its premiums. Its simulated seasons cannot be drawn again, so their charge is taken as stored."""
    pricing, figures = settings.problem.pricing, metrics["train"]
    charge = pricing.exact_charge(figures["capital_rate"], figures.get("reinsurance_recovery", 0.0))
    return _AtStoredCharge(**settings.values(), charge=charge) if pricing.charges_capital else settings
