"""A panel as a program sees it: all its zones, padded, with no names and no weather."""

from dataclasses import dataclass

import jax

from .._common.arrays import Array
from .block import PanelBlock
from .tallies import Tally, ZoneMeans


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DevicePanel(ZoneMeans):
    cells: PanelBlock
    totals: Tally
    layer: Array | None
    longer: "DevicePanel | None"  # where some cells have weather but no outcome

    @property
    def tally(self) -> Tally:
        return self.totals

    @property
    def record(self) -> "DevicePanel":
        return self.longer or self

    def for_blocks(self) -> PanelBlock:
        return self.cells.for_blocks()
