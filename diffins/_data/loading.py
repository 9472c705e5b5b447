"""From a caller's tables to a panel: how every job on a table begins."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import pyarrow

from .._common.errors import InputError
from .._reading.one_folder import sorted_folder
from .._reading.table import Source
from .._reading.table.request import WeatherIsDated
from .._settings import Schema
from .assemble import read_panel
from .clusters import clustered
from .panel import Panel
from .synthetic import SYNTHETIC_COLUMNS, SYNTHETIC_DAILY_COLUMNS, synthetic_daily, synthetic_portfolio

SomeSettings = TypeVar("SomeSettings", bound=Schema)
Result = TypeVar("Result")


def load_panel(
    table: Source | None, weather: Source | None, settings: SomeSettings, notes: list[str], for_training: bool = False
) -> tuple[Panel, SomeSettings]:
    """The panel, and the settings with the built-in example's columns filled in where that is used."""
    if table is None and (settings.sheet is None or weather is None):
        table, weather, settings = _built_in(weather, settings, notes)
    panel, settings = with_any_dates(partial(read_panel, for_training=for_training), table, weather, settings, notes)
    pyarrow.default_memory_pool().release_unused()  # else the table's memory stays claimed all through training
    return clustered(panel, settings.data.clusters, settings.seed), settings


def with_any_dates(
    read: Callable[..., Result], table: Source | None, weather: Source | None, settings: SomeSettings, notes: list[str]
) -> tuple[Result, SomeSettings]:
    """Weather that turns out to have several values a year is read again, as dated."""
    if settings.data.date and table is not None and weather is None:
        table, weather, data = sorted_folder(table, settings.data, notes)
        settings = settings.replace(data=data)
    try:
        result = read(table, weather, settings, found := list[str]())
    except WeatherIsDated as error:
        dates = settings.data.weather_period or settings.data.period
        found = [f"{str(error).partition('. Name its')[0]}, so it is read as with data.date={','.join(dates)}."]
        settings = settings.replace(data=settings.data.replace(date=dates, weather_period=()))
        result = read(table, weather, settings, found)
    notes += found
    return result, settings


def _built_in(
    weather: Source | None, settings: SomeSettings, notes: list[str]
) -> tuple[Source, Source | None, SomeSettings]:
    changes = settings.data.model_dump(exclude_defaults=True)
    if weather is not None or changes.keys() & {"zone", "period", "loss", "crop_yield", "unit", "weight"}:
        raise InputError("Columns are named but no table is given. Put the table's path before the settings.")
    notes.append("This is the built-in synthetic portfolio: its weather and losses are made up.")
    size, is_daily = (settings.synthetic.zones, settings.synthetic.periods), settings.synthetic.daily
    columns = SYNTHETIC_DAILY_COLUMNS if is_daily else SYNTHETIC_COLUMNS
    table, weather = synthetic_daily(*size) if is_daily else (synthetic_portfolio(*size), None)
    return table, weather, settings.replace(data=columns.replace(**changes))
