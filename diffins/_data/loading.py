"""From a caller's tables to a panel: how every job on a table begins."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow

from .._common.errors import InputError, Minor, count, listing
from .._reading.insurer import sums_insured
from .._reading.layout import Layout
from .._reading.one_folder import sorted_folder
from .._reading.table import Rows, Source, read_history
from .._reading.table.history import read_measured, read_zones, with_extra
from .._reading.table.periods import seasons_of
from .._reading.table.request import WeatherIsDated
from .._reading.table.sources import machine_memory
from .._reading.table.table import Table, names_in
from .._runtime import ZoneArray
from .._settings import Data, Schema
from .clusters import clustered
from .dated.join import with_dated_weather
from .dated.seasons import Seasons
from .detrending import chosen_trend, detrended
from .neighbours import MeasuredSites, in_measured_periods, shortfalls, with_lags
from .panel import Panel, digest, padded_periods, training_panel
from .scale_changes import scale_changes
from .synthetic import SYNTHETIC_COLUMNS, SYNTHETIC_DAILY_COLUMNS, synthetic_daily, synthetic_portfolio
from .trend import PERIODS_FOR_A_LEVEL

_REPEATED = 0.5  # of the cells that two periods have in common
_SYSTEMATIC = 0.3  # of all pairs of neighbouring periods: two rows for each outcome make a half

# A run's peak memory for each cell of the panel, rounded up from the benchmark at 1,000,000 zones.
_BYTES_PER_CELL, _BYTES_PER_FEATURE = 130, 24
_COPIES_OF_SERIES = 8
_SPARSE_FILL, _SPARSE_CELLS = 0.01, 5_000_000


class Read(NamedTuple):
    rows: Rows
    layout: Layout | None  # of any dated weather
    years: np.ndarray | None  # in which each period's season ends
    seasons: Seasons | None
    has_outcomes: bool
    names: dict[str, str]  # of the zones
    measured: Rows | None  # where the index reads measurements


def read_rows(
    table: Source | None, weather: Source | None, settings: Schema, notes: list[str], on_all_hosts: bool = False
) -> Read:
    """Read the tables into checked rows. Only a given sheet needs no `table`."""
    # Weather alone would price seasons in which nothing was measured.
    data, measured = settings.data.replace(extra_weather=False) if settings.reads_measurements else settings.data, None
    if data.date and weather is None:
        raise InputError("data.date names a column of the weather. Give that as a second table, after the outcomes.")
    outcomes, zones, of_zones = None, None, list[str]()
    if table is not None and not settings.needs_outcomes and (zones := read_zones(table, data, of_zones)):
        notes += of_zones
    elif table is not None:
        keeps_zones = settings.is_sheet and bool(data.date) and data.extra_weather
        cap, needs_features = settings.contract.cap, not settings.reads_measurements
        outcomes = read_history(table, weather, data, cap, notes, keeps_zones, needs_features)
        if settings.reads_measurements and data.measured is not None:
            measured = read_measured(data.measured, data, cap, notes)
            outcomes = in_measured_periods(outcomes[0], measured, notes), None
    first = outcomes[0] if outcomes else zones
    names = names_in(first.origin, first.zone, data.zone, "zone") if first else {}
    names |= settings.sheet.zones.names if settings.sheet is not None else {}
    rows, layout, years, seasons = with_extra(*outcomes, notes) if outcomes else zones, None, None, None
    if data.date:
        assert weather is not None
        rows, layout, years, seasons = with_dated_weather(
            rows, weather, settings.replace(data=data), notes, on_all_hosts
        )
        for zone, season in (layout.own_seasons or {}).items():
            if season.name and season.place_of(zone) in names:
                names.setdefault(zone, f"{names[season.place_of(zone)]}, {season.name}")
    assert rows is not None
    features = Table("", list(layout.quantities if layout else rows.quantities), [], np.zeros(0))
    for column in (column for column, _ in data.roles if not features.holds(column)):
        raise InputError(f"data.roles names {column!r}, which is not a feature. Use {listing(features.headers, 30)}.")
    if settings.data.neighbours:
        rows = _with_neighbours(rows, settings.data.neighbours, notes)
    measured = (measured or rows) if settings.reads_measurements else None
    return Read(rows, layout, years, seasons, outcomes is not None, names, measured)


def read_panel(
    table: Source | None, weather: Source | None, settings: Schema, notes: list[str], for_training: bool = False
) -> Panel:
    rows, layout, years, dated, has_outcomes, names, measured = read_rows(table, weather, settings, notes, for_training)
    slot, unit = _unit_slots(rows)
    shape = (*unit.shape, len(rows.period.names))
    _refuse_oversize(rows, shape, layout)
    cells = (rows.zone.codes, slot, rows.period.codes)

    is_dense = len(slot) == np.prod(shape) and all(
        (codes.reshape(shape) == place).all()
        for codes, place in zip(cells, np.indices(shape, sparse=True), strict=True)
    )

    def dense(values: np.ndarray, fill: float = 0) -> np.ndarray:
        if is_dense:
            return values.reshape(shape + values.shape[1:])
        array = np.full(shape + values.shape[1:], fill, values.dtype)
        array[cells] = values
        return array

    is_extra = np.isnan(rows.roles["outcome"])
    outcome, observed = dense(np.nan_to_num(rows.roles["outcome"], copy=False)), dense(~is_extra)
    seasons, season = seasons_of(rows.seasons, rows.times)
    if seasons:
        trend = " and yield trend" if settings.data.crop_yield else ""
        notes.append(
            Minor(f"{rows.origin.name}: each of the seasons {listing(seasons, 12)} has its own normal weather{trend}.")
        )
    is_brief = (observed.sum(axis=2) < PERIODS_FOR_A_LEVEL) & observed.any(axis=2) if rows.unit else np.zeros(0, bool)
    if settings.data.crop_yield and is_brief.any():
        notes.append(
            f"{rows.origin.name}: with fewer than {PERIODS_FOR_A_LEVEL} periods, {count(int(is_brief.sum()), 'unit')} "
            "cannot have a trend, so each one's yield is set against its zone's."
        )
    fields = {
        "zones": rows.zone.names,
        "sites": rows.zone.names,
        "units": rows.unit.names if rows.unit else [],
        "periods": rows.period.names,
        "seasons": seasons,
        "feature_names": rows.feature_names,
        "site": np.broadcast_to(np.arange(shape[0])[:, None], unit.shape),
        "unit": unit,
        "times": rows.times,
        "season": season,
        "group": _groups(rows, outcome, observed, settings.evaluate.whole_years, notes),
        "period_weight": _period_weights(rows, is_extra),
        "observed": observed,
        "has_weather": dense(np.ones(len(slot), bool)) if is_extra.any() else None,
        "loss": outcome,
        "features": dense(rows.features),
        "layout": layout,
        "quantities": rows.quantities,
        "has_outcomes": has_outcomes,
        "has_untested": not observed.any(axis=(1, 2)).all(),
        "names": {zone: names[zone] for zone in rows.zone.names if zone in names} if names else {},
        "yields": outcome if settings.data.crop_yield else None,
        "amount": dense(_exposures(rows, slot, is_extra, notes), np.nan) if "exposure" in rows.roles else None,
        "coordinates": rows.coordinates() if "lat" in rows.roles else None,
        "neighbour_count": settings.data.neighbours or 0,
    }
    fields |= _of_measurements(measured, fields) if measured else {}
    if dated and layout and years is not None:
        padding = padded_periods(unit.size, shape[2]) - shape[2] if for_training else 0
        has_row = np.pad(dense(np.ones(len(slot), bool)), [(0, 0), (0, 0), (0, padding)])
        fields["series"] = dated.panel_series(rows.zone.names, years, has_row)
        fields["days"] = layout.calendar.days(years)
        fields["fingerprint"] = dated.fingerprint if for_training else ""
    build = training_panel if for_training else Panel.of
    panel, origin = build(fields, settings.compute, settings.pricing.scenarios), rows.origin
    del rows, fields, outcome, dated, measured  # so that each array is freed as it goes to the device
    every_period = np.ones(len(panel.periods), bool)
    panel = replace(panel, trend=chosen_trend(panel, every_period, settings.data.trend))
    panel = panel.with_trends_of(every_period).showing_features()
    if not panel.total_exposure > 0:
        raise origin.error("every exposure or weight is 0. Check data.exposure and data.weight.")
    notes += [f"{origin.name}: {note}" for note in scale_changes(panel, settings.data.crop_yield or settings.data.loss)]
    return detrended(panel, every_period, settings.data.detrend)


def _of_measurements(measured: Rows, fields: dict[str, Any]) -> dict[str, Any]:
    sites = MeasuredSites.of(measured, fields["zones"], fields["coordinates"])
    zone, unit = np.array(fields["zones"], object)[fields["site"]], np.array(fields["units"] or [""], object)
    place = sites.numbers(zone.ravel(), unit[fields["unit"]].ravel()).reshape(zone.shape)
    table = sites.table(measured, fields["periods"])
    return {"measured_sites": sites, "measured": table, "others": shortfalls(table, None), "place": place}


def _groups(rows: Rows, outcome: np.ndarray, observed: np.ndarray, whole_years: bool, notes: list[str]) -> np.ndarray:
    """Periods with one number stay on one side of every split."""
    same_year = (np.diff(np.floor(rows.times)) == 0) & whole_years
    shared = shares_with_next(outcome, observed)
    if (shared & ~same_year).any():
        first = int(np.argmax(shared & ~same_year))
        notes.append(
            f"{rows.origin.name}: periods such as {listing(rows.period.names[first : first + 2])} repeat one outcome, "
            "so they are held out and resampled together. A contract pays once for each outcome, so it is better to "
            "give each one row, with its weather in columns."
        )
    return np.concatenate([[0], np.cumsum(~(same_year | shared))])


def _with_neighbours(rows: Rows, neighbours: int, notes: list[str]) -> Rows:
    _refuse_oversize(rows, (len(rows.zone.names), 1, len(rows.period.names)))
    lagged, present = with_lags(rows, rows.zone.codes, rows.coordinates(), neighbours)
    if (present > 0).all():
        return lagged
    if not present.any():
        raise rows.origin.error("no row has a neighbour in its period. Raise data.neighbours, or leave it out.")
    notes.append(f"{rows.origin.name}: no neighbour is present for {rows.places(present == 0)}; these are gaps.")
    return _with_neighbours(rows.take(present > 0), neighbours, notes)


def _unit_slots(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among its zone's units, and the unit in each (zone, place)."""
    if not rows.unit:
        return np.broadcast_to(0, len(rows.zone.codes)), np.zeros((len(rows.zone.names), 1), int)
    slot = pd.Series(rows.unit.codes).groupby(rows.zone.codes).rank(method="dense").to_numpy(dtype=int) - 1
    shape = (len(rows.zone.names), slot.max() + 1)
    _refuse_oversize(rows, (*shape, len(rows.period.names)))
    unit = np.zeros(shape, int)
    unit[rows.zone.codes, slot] = rows.unit.codes
    return slot, unit


def _refuse_oversize(rows: Rows, shape: tuple[int, ...], layout: Layout | None = None) -> None:
    zones, units, periods = map(int, shape)
    cells, filled = zones * units * periods, len(rows.zone.codes)
    series = _COPIES_OF_SERIES * 4 * len(layout.variables) * layout.calendar.steps if layout else 0
    need = cells * (_BYTES_PER_CELL + _BYTES_PER_FEATURE * len(rows.feature_names) + series)
    size = f"{count(zones, 'zone')} × {f'{units:,} units × ' if units > 1 else ''}{count(periods, 'period')}"
    if need > machine_memory():
        limit = (
            f"would need about {need / 1e9:,.0f} GB, and the limit is this machine's {machine_memory() / 1e9:.0f} GB"
        )
    elif cells > _SPARSE_CELLS and filled < _SPARSE_FILL * cells:
        limit = f"is nearly empty, and the limit is {_SPARSE_CELLS:,} cells when under {_SPARSE_FILL:.0%} are filled"
    else:
        return
    raise rows.origin.error(
        f"its {filled:,} rows make a panel of {size}, which {limit}. Check that data.zone and data.period name "
        "the right columns; if they do, split the zones over several runs."
    )


def _period_weights(rows: Rows, is_extra: np.ndarray) -> np.ndarray:
    if "weight" not in rows.roles:
        return np.ones(len(rows.period.names))
    stated = rows.roles["weight"]
    weights = pd.Series(stated).groupby(rows.period.codes).first().to_numpy()
    if (differs := ~is_extra & (stated != weights[rows.period.codes])).any():
        raise rows.origin.error(
            f"data.weight is missing or differs within a period on {rows.places(differs)}. Give all rows of a "
            "period one weight; a zone's size belongs in data.exposure."
        )
    return np.where(np.isnan(weights), np.nanmean(weights), weights)  # for weather alone, with no weight given


def _exposures(rows: Rows, slot: np.ndarray, is_extra: np.ndarray, notes: list[str]) -> np.ndarray:
    amounts = rows.roles["exposure"]
    if (unstated := np.isnan(amounts) & ~is_extra).any():
        never = pd.Series(unstated | is_extra).groupby([rows.zone.codes, slot]).transform("all").to_numpy()
        if never.any():
            raise rows.origin.error(f"no period gives an exposure for {rows.places(never)}. Fill in at least one.")
        notes.append(
            Minor(f"{rows.origin.name}: exposure is missing on {rows.places(unstated)}; the mean uses the rest.")
        )
    return amounts


def shares_with_next(outcome: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Tell, for (zones, units, periods) outcomes, whether each period but the last has the outcome of the next."""
    both = observed[..., :-1] & observed[..., 1:]
    same = both & (outcome[..., :-1] == outcome[..., 1:])
    # No loss twice running is common, and so is a total loss, or a series that never changes.
    varies = outcome.max(-1, where=observed, initial=-np.inf) > outcome.min(-1, where=observed, initial=np.inf)
    telling = both & varies[..., None] & ~(same & np.isin(outcome[..., 1:], (0, 1)))
    repeats, cells = (same & telling).sum(axis=(0, 1)), telling.sum(axis=(0, 1))
    repeated = repeats > _REPEATED * cells
    if repeated.sum() >= max(_SYSTEMATIC * np.count_nonzero(cells), 3):
        return repeated | ((cells == 0) & both.any(axis=(0, 1)))
    return repeated & (repeats >= 3) & (repeats == cells)  # in fewer zones it may be chance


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
    panel = _with_exposure(panel, settings.pricing.exposure, settings.data, notes)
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


def _with_exposure(panel: Panel, source: Source | None, data: Data, notes: list[str]) -> Panel:
    """Put the sums insured that are priced in place of each zone's mean exposure on record.

    Each zone has the same total in every period. Its units keep their shares of that.
    """
    if source is None:
        return panel
    if isinstance(source, str) and source == "latest":
        wanted = _latest_exposure(panel, notes)
    else:
        wanted = sums_insured(source, data, panel.zones, None, notes)

    def with_amounts(by_unit: np.ndarray) -> Panel:
        return replace(panel, amount=ZoneArray(by_unit[..., None] + np.zeros(panel.loss.shape), panel.blocks))

    shares = panel.insured.tally.unit_weight
    priced = with_amounts(shares * (wanted / with_amounts(shares).insured.exposure)[:, None])
    return replace(priced, fingerprint=digest(panel.fingerprint, {"exposure": wanted}))


def _latest_exposure(panel: Panel, notes: list[str]) -> np.ndarray:
    if panel.amount is None:
        raise InputError("pricing.exposure=latest needs a column of sums insured. Name it with data.exposure.")
    is_stated = panel.record.observed.host & ~np.isnan(panel.amount.host)
    last = np.max(is_stated.any(axis=1) * np.arange(len(panel.periods)), axis=1)
    if (is_old := last < last.max()).any():
        notes.append(
            f"{count(int(is_old.sum()), 'zone')} lack an exposure for {panel.periods[last.max()]}, and are priced on "
            f"their own last one: {listing(np.array(panel.zones)[is_old])}."
        )
    return np.where(is_stated, panel.amount.host, 0.0).sum(axis=1)[np.arange(len(last)), last]
