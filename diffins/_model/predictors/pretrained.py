"""A checkpoint's networks as they stand, with as much of a local ridge as the inner folds speak for."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, field_serializer

from ..._data.panel import Panel
from ..._data.splits import Fold
from ..evidence import PriorSkill
from ..index.preprocessing import standardised
from ..sequence.checkpoint import Checkpoint
from ..sequence.joined import WithNetworks
from ..sequence.perils import SeasonPerils
from .base import FirstFit
from .regional import Regional
from .sequence import NetworksAndRidge

UNTESTED = (
    "These contracts are UNTESTED here. With no yields or losses, nothing shows that the index follows these zones' "
    "harvests, or that the cover helps. Only the premiums rest on local data, which is the weather."
)


class PretrainedPredictor(NetworksAndRidge):
    name: str = "pretrained"
    checkpoint: Any = "summer_crops"  # a shipped name or a folder, which a job opens as a `Checkpoint`
    covers: Annotated[int, Field(ge=0, le=20)] = 0  # a search would be left to the few local years

    needs_outcomes: ClassVar[bool] = False
    usual_share: ClassVar[float] = 1.0
    # A cautious guess at the share of its correlation that a checkpoint keeps elsewhere. Crops and farming differ so
    # much that it counts only as this many local periods.
    transfer: ClassVar[float] = 0.8
    prior_periods: ClassVar[int] = 10

    @field_serializer("checkpoint", when_used="json")
    def _by_name(self, checkpoint: Any) -> str:
        return str(getattr(checkpoint, "folder", checkpoint))

    def start(self, panel: Panel, folds: list[Fold], seed: int) -> FirstFit:
        networks = self.checkpoint.networks
        alike = np.full(len(networks), 1 / len(networks))
        ridge = self.ridge_fit(panel, folds) if panel.has_outcomes else self._no_ridge(panel)
        transform = WithNetworks.of(panel, ridge.index.transform, SeasonPerils.of(panel), networks)
        fit = self.with_ridge(panel, ridge, transform, np.tile(alike, (len(ridge.inner), 1)))
        prior = PriorSkill(
            self.transfer * self.checkpoint.correlation, 1.0 * self.prior_periods * fit.chosen["network_share"]
        )
        return replace(fit, prior=prior)

    def _no_ridge(self, panel: Panel) -> FirstFit:
        """Every zone is taken to have the losses of the checkpoint's typical one."""
        index, ones = standardised(panel, self), np.ones(len(panel.sites))
        context = {"terms": ones[:, None], "own_weights": 0 * ones[:, None]}
        level, gain = self.checkpoint.mean_loss * ones, self.checkpoint.loss_spread * ones
        module = Regional(np.zeros((1, index.transform.size)))
        return FirstFit(replace(index, module=module, level=level, gain=gain, context=context), [])

    @property
    def prior_ramp(self) -> tuple[float, float, float] | None:
        return self.checkpoint.ramp

    def warnings(self, panel: Panel) -> list[str]:
        return self.checkpoint.climate_warnings(panel)

    def caveat(self, panel: Panel, scored: np.ndarray) -> str | None:
        if not isinstance(self.checkpoint, Checkpoint):  # a stored run has only its name, and has the caveat already
            return None
        return self.checkpoint.overlap(panel, scored) if panel.has_outcomes else UNTESTED
