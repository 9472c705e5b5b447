"""From a caller's tables to a panel: how every job on a table begins."""

from typing import TypeVar

import pyarrow

from .._common.errors import InputError
from .._settings import Data, Schema
from .assemble import read_panel
from .clusters import clustered
from .panel import Panel
from .synthetic import SYNTHETIC_COLUMNS, synthetic_portfolio
from .table import Source

SomeSettings = TypeVar("SomeSettings", bound=Schema)


def load_panel(
    table: Source | None, weather: Source | None, settings: SomeSettings, notes: list[str]
) -> tuple[Panel, SomeSettings]:
    """The panel, and the settings with the built-in example's columns filled in where that is used."""
    if table is None:
        changes = settings.data.model_dump(exclude_defaults=True)
        if weather is not None or changes.keys() & {"zone", "period", "loss", "crop_yield", "unit", "weight"}:
            raise InputError("Columns are named but no table is given. Put the table's path before the settings.")
        settings = settings.replace(data=Data(**(dict(SYNTHETIC_COLUMNS) | changes)))
        table = synthetic_portfolio(settings.synthetic.zones, settings.synthetic.periods)
        notes.append("This is the built-in synthetic portfolio: its weather and losses are made up.")
    panel = read_panel(table, weather, settings, notes)
    pyarrow.default_memory_pool().release_unused()  # else the table's memory stays claimed all through training
    return clustered(panel, settings.data.clusters, settings.seed), settings
