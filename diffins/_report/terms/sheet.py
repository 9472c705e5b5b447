"""The term sheet's content. The JSON file is this, and the pages and the workbook are made from it alone."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..._common.arrays import ratio
from ..._common.errors import InputError, listing
from ..._data.dated.seasons import DAYS_OF_A_LAST_GAP
from ..._data.dated.series import GapFilling
from ..._data.panel import Panel
from ..._model import Index
from ..._model.covers.language import COMPARISONS
from ..._model.covers.stated import StatedCover, unit_of, wording
from ..._model.covers.steps import TIE
from ..._model.covers.written import Cover
from ..._model.index import Bag, BentAnomalies, LinearModule
from ..._model.predictors.custom import CustomPredictor
from ..._model.sheet.sheet import Sheet
from ..._paying.holding import steps_read
from ..._reading.calendar import Calendar, DayCount
from ..._reading.dated.stations import ORDERED_RULE, RULE, shares_of, weights_of
from ..._reading.layout import SOIL_CAPACITY, Layout
from ..._reading.quantities import quantity_of
from ..._reading.table.grids.cells import AT_COORDINATES, OVER_POLYGONS
from ..._runtime import exactly_over_zones
from ..._settings import Data
from ..._store.earlier_formats import OUTDATED_CAPITAL
from ..._store.run import Cells, StoredRun
from ..._store.tables import PastSeasons, next_year, yearly_thresholds
from ..templating import money
from ..verdict import verdicts

_NO_FORMULA = (
    "This run's index is a network, or code of your own. A term sheet is a formula that a third party can recompute by "
    "hand or in a spreadsheet, and a network has none. Train with predictor=covers, linear or regional; diffins pay "
    "still works out this run's payouts."
)


class Formula:
    """`predicted loss = base + Σ weight · (feature − normal)`, plus any bends, under any ceiling.

    Each bend adds `weight · √((mix · departures + offset)² + rounding)`.
    """

    def __init__(self, index: Index, features: list[dict[str, Any]]) -> None:
        members = index.module.members if isinstance(index.module, Bag) else [index.module]
        if not all(isinstance(member, LinearModule) for member in members):
            raise InputError(_NO_FORMULA)
        if len(members) > 1 and ("ceiling" in index.context or "neighbours" in index.context):
            raise InputError(
                "This run's index is the mean of several that each level off, which no one formula states. Train it "
                "without predictor.bags."
            )
        weights = np.mean([_weights_by_site(index.level, index.context, module=each) for each in members], axis=0)
        weights, transform = weights * index.gain[:, None], index.transform
        anomalies = transform.anomalies if isinstance(transform, BentAnomalies) else transform
        size, projection, shape = anomalies.size, anomalies.projection, anomalies.centre.shape[:2]
        self.base = index.level[:, None] + np.zeros(shape)  # (sites, seasons)
        self.offset, self.bend_weight = np.zeros((*shape, 0)), np.zeros((shape[0], 0))  # each has bends last
        self.bends: dict[str, Any] | None = None
        self.ceiling: np.ndarray | None = None
        if isinstance(transform, BentAnomalies):
            self.offset = np.pad(transform.climate, [(0, 0), (0, 0), (0, len(transform.axis_weight))])
            self.bend_weight = weights[:, size:] * np.concatenate([np.ones(size), transform.axis_weight])
            mix = np.hstack([projection, projection @ transform.axes])
            self.bends = {"mix": mix[: len(features)].T.tolist(), "rounding": transform.rounding}
            self.base -= np.vecdot(transform.bend_mean, weights[:, None, size:])
        if "ceiling" in index.context:  # (sites, 2): height and rounding, as predicted losses
            self.ceiling = index.context["ceiling"] * index.gain[:, None] + np.outer(index.level, [1, 0])
        # The slots of unused covers are always 0. Without bends, a feature with no weight anywhere can go as well.
        weight = weights[:, :size] @ projection.T
        used = [n for n, feature in enumerate(features) if self.bends or weight[:, n].any() or "cover" in feature]
        self.features = [features[n] for n in used]
        self.weight, self.normal = weight[:, used], anomalies.centre[..., used]  # (sites, [seasons,] features)

    def of_zone(self, site: int, seasons: list[str]) -> dict[str, Any]:
        terms = {"weights": self.weight[site].tolist(), "bend_weights": self.bend_weight[site].tolist()}
        terms |= {"ceiling": None if self.ceiling is None else self.ceiling[site].tolist(), "seasons": []}
        for number, season in enumerate(seasons):
            at = site, min(number, self.base.shape[1] - 1)
            own = {"season": season, "base": float(self.base[at]), "normals": self.normal[at].tolist()}
            terms["seasons"].append(own | {"bend_offsets": self.offset[at].tolist()})
        return terms


@exactly_over_zones
def _weights_by_site(level: Any, context: dict[str, Any], *, module: LinearModule) -> Any:
    return jax.vmap(module.weights_at, axis_size=len(level))(context)


SUM_OF_COVERS = (
    "Each cover pays limit · min(max((value − strike) / (exit − strike), 0), 1). One whose exit is its strike pays its "
    "limit once the value reaches that. A table of ramps or steps is a sum of such terms. The predicted loss is the "
    "sum of the covers' payouts."
)
SHOWN_SUM_INSURED = 10_000.0  # for a sheet that states none


def window(calendar: Calendar, first: int, last: int) -> dict[str, Any]:
    return {"from": calendar.month_day(first), "to": calendar.month_day(last, end=True), "steps": [first + 1, last + 1]}


class SheetContent:
    def __init__(self, sheet: Sheet, panel: Panel) -> None:
        assert panel.layout is not None
        self.sheet, self.layout, self.periods, self.past = sheet, panel.layout, panel.periods, PastSeasons(sheet, panel)
        self.sites = panel.sites
        insured = SHOWN_SUM_INSURED if sheet.sum_insured == 1 else sheet.sum_insured
        self.about: dict[str, Any] = {"title": sheet.title, "sum_insured": insured, "currency": sheet.currency}
        self.about |= {"source": sheet.source}

    def features(self) -> list[dict[str, Any]]:
        found = []
        for number, cover in enumerate(self.sheet.kept):
            pays, keys = "above" if cover.sign > 0 else "below", cover.keys
            own = {"measure": keys.get("measure", "parts"), "unit": unit_of(cover.steps.value.scale, self.layout)}
            own |= {"direction": next((key for key in COMPARISONS if key in keys), pays), "pays": pays}
            found.append(_feature(cover, number, self.layout) | own)
        return found

    def _cover(self, number: int, site: int) -> dict[str, Any]:
        cover, terms = self.sheet.kept[number], self.sheet.of_cover(number, site)
        strike, exit, limit = (float(self.sheet.terms[key][site, number]) for key in ("strike", "exit", "limit"))
        rate = limit / abs(exit - strike) if exit != strike and cover.steps.is_plain else None
        own = _cover_terms(cover, terms, self.layout, self.sites[site], lambda x: money(x * self.about["sum_insured"]))
        return own | {"strike": strike, "exit": exit, "limit": limit, "rate": rate}

    def of_zone(self, site: int, contract: pd.Series, history: list[dict[str, Any]]) -> dict[str, Any]:
        """The `history` of its outcomes is widened to every season that has weather."""
        covers, past = [self._cover(number, site) for number in range(len(self.sheet.kept))], self.past
        outcomes = {} if contract["untested"] else {row["period"]: row for row in history}
        seasons = [
            {"period": (name := self.periods[period]), "loss": None}
            | outcomes.get(name, {})
            | {"predicted_loss": float(past.paid[site, period].sum()), "payout": float(past.total[site, period])}
            for period in np.flatnonzero(past.is_recorded[site])
        ]
        figures = {"burn_cost": float(contract["burn_cost"]), "untested": bool(contract["untested"])}
        return figures | {"covers": covers, "history": seasons, "example": self._example(site)}

    def _example(self, site: int) -> dict[str, Any]:
        """The latest season that paid at least the usual amount, or else one in which every cover pays."""
        if (totals := self.past.total[site]).any():
            number = np.flatnonzero(totals >= np.median(totals[totals > 0]))[-1]
            values, paid = self.past.values[site, number].tolist(), self.past.paid[site, number].tolist()
            return {"period": self.periods[number], "values": values, "paid": paid}
        values, paid = [], []
        for number, cover in enumerate(self.sheet.kept):
            terms = self.sheet.of_cover(number, site)
            values.append(np.mean([terms[key] for key in cover.of_kind("level")[-2:]]) + cover.sign * 2 * TIE)
            paid.append(float(cover.steps.payout.paid(values[-1], terms)))  # type: ignore[union-attr]
        return {"period": None, "values": values, "paid": paid}


AREA_INDEX = (
    "A site's shortfall is max(1 − yield / threshold, 0), or its loss if losses are measured. The zone's shortfall is "
    "the weighted mean of those of its sites that were measured. If that is 0, the predicted loss is the zone's level. "
    "Else it is level + max(rate · shortfall + line − level, 0), where "
)


class SiteContent:
    def __init__(self, index: Index, panel: Panel) -> None:
        self.index, self.panel, self.names = index, panel, panel.measured_sites.names
        with jax.enable_x64(True):
            weights, rates = (jax.vmap(each)(index.context) for each in (index.module.site_weights, index.module.rate))
        self.weights, self.rates = np.asarray(weights), np.asarray(rates) * index.gain

    def of_zone(self, site: int) -> dict[str, Any]:
        places, km = (self.index.context[key][site] for key in ("neighbours", "neighbour_km"))
        sites = [
            {"site": self.names[places[n]], "weight": float(self.weights[site, n]), "km": float(km[n])}
            | {"name": self.panel.names.get(self.names[places[n]])}
            for n in np.argsort(-self.weights[site], kind="stable")
            if self.weights[site, n] > 0
        ]
        return {"sites": sites, "rate": float(self.rates[site]), "level": float(self.index.level[site])}

    def about(self, zones: list[dict[str, Any]], column: str) -> dict[str, Any]:
        """Give what is measured, and the threshold yields of those zones' sites by season and year."""
        levels = yearly_thresholds(self.panel).set_axis(self.names)
        used = {each["site"] for zone in zones for each in zone["sites"]}
        thresholds = {
            site: {season: {str(year): x for year, x in row[season].items()} for season in levels.columns.unique(0)}
            for site, row in levels[levels.index.isin(used) & (not levels.empty)].iterrows()
        }
        about = {"column": column, "year": next_year(self.panel), "are_units": bool(self.panel.units)}
        return about | {"are_yields": self.panel.yields is not None, "thresholds": thresholds}


_MOST_ZONES = 20_000
PAYOUT = "payout = min(max(slope · predicted_loss + intercept, 0), cap), with the slope changing at any knots"
_FRANCHISE = ". A payout under min_payout is not made"
INDEX = (
    "line = base + Σ weight · (feature − normal) + Σ bend weight · √((Σ mix · (feature − normal) + offset)² + "
    "rounding). The predicted loss is that, or under a ceiling line − (line − height + √((line − height)² + "
    "rounding²)) / 2."
)


def term_sheet(run: StoredRun, zones: Sequence[str] | None) -> dict[str, Any]:
    if isinstance(run.settings.problem.predictor, CustomPredictor):
        raise InputError(_NO_FORMULA)
    if run.settings.data.neighbours:
        raise InputError(
            "Under data.neighbours a zone's payout depends on other zones' rows, so it has no term sheet of its own. "
            "Train without it, or give the weather by station."
        )
    panel, index, table = run.outcomes, run.design.index, run.table("contracts.csv")
    own = SheetContent(index.covers, run.panel) if run.settings.is_sheet else None
    covers: list[Cover] = index.covers.kept if index.covers and not own else []
    features = own.features() if own else _features(panel, covers, not index.covers or index.covers.with_summaries)
    formula, layout = Formula(index, features), panel.layout
    history = _History(panel, run.training_cells, run.held_out_cells)
    sites = SiteContent(index, panel) if "neighbours" in index.context else None
    read = steps_read(run) if layout else np.zeros(0)

    def zone_terms(site: int) -> dict[str, Any]:
        row, name = table.iloc[panel.zone_of_site[site]], panel.sites[site]
        pieces = range(2, run.settings.contract.pieces + 1)
        terms = {"zone": name, "name": panel.names.get(name), "contract": row["zone"]}
        terms |= {key: _finite(row[key]) for key in ("trigger", "exit", "slope", "intercept", "cap", "premium")}
        terms["knots"] = [{"at": float(row[f"knot_{n}"]), "slope": float(row[f"slope_{n}"])} for n in pieces]
        terms["verdict"] = row["held_out_verdict"] if isinstance(row.get("held_out_verdict"), str) else None
        terms["certainty_equivalent_gain"] = _finite(row.get("held_out_certainty_equivalent_gain", np.nan))
        terms |= {key: _finite(row.get(f"held_out_{key}", np.nan)) for key in ("risk_before", "risk_after")}
        terms["min_payout"] = float(row.get("min_payout", 0.0))
        terms["payout_frequency"] = float(row["payout_frequency"])
        terms["premium_over_cap"] = float(ratio(row["premium"], row["cap"]))
        terms |= formula.of_zone(site, panel.seasons or [""])
        if layout:
            calendar = layout.calendar_of(name)
            terms |= {"place": layout.place_of(name), "season": window(calendar, 0, calendar.steps - 1)}
            if isinstance(layout.calendar, DayCount):
                terms["parts"] = [window(calendar, *ends) for ends in layout.calendar.parts_of(calendar.steps).values()]
            flags = ("".join(map(str, 1 * steps)) for steps in read[site])
            terms["steps_read"] = dict(zip(layout.measured, flags, strict=True))
            terms["stations"] = _stations(layout, name)
            terms["latitude"] = 0.0 if panel.coordinates is None else float(panel.coordinates[site, 0])
            terms["covers"] = []
            for number, cover in enumerate(covers):
                of_cover = {key: values[site, number] for key, values in index.covers.terms.items()}
                terms["covers"].append(_cover_terms(cover.stated, of_cover, layout, name))
        terms |= {"history": history.of(site)} | (sites.of_zone(site) if sites else {})
        return terms | own.of_zone(site, row, terms["history"]) if own else terms

    chosen, data = [zone_terms(site) for site in _chosen_sites(panel, zones)], run.settings.data
    return {
        "table": run.contents.manifest.get("table"),
        "form": "sheet" if own else "ramp",
        **(own.about if own else {}),
        **({"measured": sites.about(chosen, data.crop_yield or data.loss)} if sites else {}),
        "caveats": [text for text in (run.caveat, run.has_outdated_capital and OUTDATED_CAPITAL) if text],
        "should_not_be_sold": run.metrics.get("should_not_be_sold"),
        "verdicts": verdicts(run.metrics["held_out"], run.settings.problem.objective),
        "index": SUM_OF_COVERS if own else AREA_INDEX * bool(sites) + INDEX,
        "payout": PAYOUT + _FRANCHISE * ("min_payout" in table),
        "objective": run.settings.problem.objective.label,
        "weather": _weather(layout, run.settings.data) if layout else None,
        "features": formula.features,
        "bends": formula.bends,
        "zones": chosen,
    }


def _stations(layout: Layout, zone: str) -> list[dict[str, Any]]:
    shares, stations = shares_of(layout, zone), (layout.stations or {}).get(zone, {})
    weights = weights_of(stations, layout.are_stations_ordered)
    return [
        {"station": station, "name": layout.station_names.get(station), "km": km, "weight": weights[station]}
        | {"shares": {name: own.get(station, 0.0) for name, own in shares.items()}}
        for station, km in stations.items()
    ]


def _chosen_sites(panel: Panel, zones: Sequence[str] | None) -> list[int]:
    position = {name: number for number, name in enumerate(panel.sites)}
    if unknown := [zone for zone in zones or () if zone not in position]:
        raise InputError(f"The run has no zone {listing(unknown)}. Its zones are {listing(panel.sites)}.")
    chosen = [position[zone] for zone in dict.fromkeys(zones or panel.sites)]
    if len(chosen) > _MOST_ZONES:
        raise InputError(f"A term sheet takes at most {_MOST_ZONES:,} zones. Name those you need, with 'zones=[a,b]'.")
    return chosen


def _features(panel: Panel, covers: list[Cover], with_summaries: bool) -> list[dict[str, Any]]:
    if not (layout := panel.layout):
        return [{"name": name} for name in panel.feature_names]
    parts = list(layout.calendar.parts.values())
    summaries = [
        {"name": name, "variable": variable, "form": "sum" if variable == layout.rain else "average"}
        | ({"part": parts.index((first, last))} if layout.own_seasons else window(layout.calendar, first, last))
        for name, (variable, first, last) in layout.summaries.items()
    ]
    own = [_feature(x.stated, n, layout) | {"form": x.form, "direction": x.direction} for n, x in enumerate(covers)]
    return summaries + own if with_summaries else own


def _feature(cover: StatedCover, number: int, layout: Layout) -> dict[str, Any]:
    """A cover's `rows` are the places of its columns among the weather's `units`."""
    about = {"name": cover.name, "cover": number, "variable": cover.variable(layout)}
    return about | {"statement": cover.keys, "rows": list(cover.rows or ())}


def _cover_terms(cover: StatedCover, terms: dict, layout: Layout, zone: str, money: Callable = str) -> dict[str, Any]:
    calendar, own = layout.calendar_of(zone), {key: float(terms[key]) for key in cover.steps.terms if key in terms}
    words, (first, last) = wording(cover, own, layout, calendar, money), cover.span(own)
    found = {"threshold": float(terms.get("threshold", 0)), "terms": own, "measures": cover.steps.value.words(words)}
    found |= {"pays": cover.steps.payout.words(words)} if cover.steps.payout else {}
    return found | window(calendar, int(first), int(last))


def _measured(name: str, layout: Layout, data: Data) -> dict[str, Any]:
    """The workbook takes a grid's values, and rain that was given as a rate, in °C and in mm for each row."""
    with_role = data.replace(roles={name: layout.quantity(name).role})
    unit = None if layout.is_from_grid else quantity_of([name], with_role).stated_unit
    declared, factor, offset = unit if unit and not unit.is_rate else (None, 1.0, 0.0)
    source = {"step": layout.step_of(name), "is_by_zone": layout.stations is None or name in layout.by_zone}
    return {"declared_unit": declared, "factor": factor, "offset": offset, "name": name} | source


def _weather(layout: Layout, data: Data) -> dict[str, Any]:
    calendar = layout.calendar
    return {
        "from": calendar.month_day(0),
        "to": calendar.month_day(calendar.steps - 1, end=True),
        "step": calendar.step,
        "has_own_seasons": bool(layout.own_seasons),
        "steps": [
            {"from": calendar.month_day(step), "to": calendar.month_day(step, end=True), "day_of_year": float(day)}
            for step, day in enumerate(calendar.day_of_year)
        ],
        "measured": [_measured(name, layout, data) for name in layout.measured],
        "units": {name: layout.unit_of(name) for name in layout.variables},
        "roles": {"tmax": layout.tmax, "tmin": layout.tmin, "rain": layout.rain},
        "station_rule": (ORDERED_RULE if layout.are_stations_ordered else RULE) if layout.stations else None,
        "are_stations_ordered": layout.are_stations_ordered,
        "grid_rule": (OVER_POLYGONS if layout.polygons else AT_COORDINATES) if layout.is_from_grid else None,
        "fill_within_steps": GapFilling.reach[calendar.step],
        "least_filled_rain": GapFilling.least_daily_rain if calendar.step == "day" else 0.0,
        "max_missing": data.max_missing,
        "days_of_a_last_gap": DAYS_OF_A_LAST_GAP,
        "soil_capacity": SOIL_CAPACITY,
    }


class _History:
    """Each site's past periods, as means over its units."""

    def __init__(self, panel: Panel, seen: Cells, held: Cells | None) -> None:
        self.periods = panel.periods

        def by_site(weight: np.ndarray, values: np.ndarray) -> np.ndarray:
            total, mass = panel.by_site((weight > 0) * values), panel.by_site(1.0 * (weight > 0))
            return np.where(mass > 0, ratio(total, mass), np.nan)

        self.columns = {
            "loss": by_site(seen.weight, seen.loss),
            "predicted_loss": by_site(seen.weight, seen.predicted),
            "payout": by_site(seen.weight, seen.payout),
        } | ({"held_out_payout": by_site(held.weight, held.payout)} if held else {})

    def of(self, site: int) -> list[dict[str, Any]]:
        return [
            {"period": self.periods[period]}
            | {key: _finite(values[site, period]) for key, values in self.columns.items()}
            for period in np.flatnonzero(~np.isnan(self.columns["loss"][site]))
        ]


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None
