"""What a run of format 2 needs beyond its files, which are read as they are."""

from typing import Any

from .._job_settings import Settings
from .._model.pricing.rules import Capital

OUTDATED_CAPITAL = (
    "This run's capital came from simulated seasons that did not keep the skew of its index, and may be too low. Its "
    "payouts stand, but train it again before you quote its premiums."
)


class _StoredCharge(Capital):
    charge: float = 0.0

    def exact_charge(self, capital: Any, recovery: Any) -> Any:
        return self.charge


def has_outdated_capital(version: int, metrics: dict[str, Any]) -> bool:
    return version == 2 and bool(metrics["train"].get("scenarios")) and metrics["train"]["mean_payout"] > 0


def with_stored_charge(settings: Settings, metrics: dict[str, Any]) -> Settings:
    """For recomputing its premiums. Its simulated seasons cannot be drawn again, so their charge is taken as stored."""
    if not isinstance(settings.pricing, Capital):
        return settings
    figures = metrics["train"]
    charge = settings.pricing.exact_charge(figures["capital_rate"], figures.get("reinsurance_recovery", 0.0))
    return settings.model_copy(update={"pricing": _StoredCharge(**settings.pricing.values(), charge=charge)})
