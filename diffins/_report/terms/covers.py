"""The part of a term sheet's content that states covers with strikes, exits and limits."""

from typing import Any

import numpy as np
import pandas as pd

from ..._common.arrays import ratio
from ..._data.panel import Panel
from ..._model.sheet.sheet import Sheet, cover_payout
from ..._reading.calendar import Calendar
from ..._store.sheet_tables import PastSeasons

SUM_OF_COVERS = (
    "Each cover pays limit · min(max((value − strike) / (exit − strike), 0), 1). One whose exit is its strike pays its "
    "limit once the value reaches that. The predicted loss is the sum of those payouts."
)
_SHOWN_SUM_INSURED = 10_000.0  # for a sheet that states none


def window(calendar: Calendar, first: int, last: int) -> dict[str, Any]:
    return {"from": calendar.month_day(first), "to": calendar.month_day(last, end=True), "steps": [first + 1, last + 1]}


class SheetContent:
    def __init__(self, sheet: Sheet, panel: Panel) -> None:
        assert panel.layout is not None
        self.sheet, self.layout, self.periods, self.past = sheet, panel.layout, panel.periods, PastSeasons(sheet, panel)
        self.sites = panel.sites
        insured = _SHOWN_SUM_INSURED if sheet.sum_insured == 1 else sheet.sum_insured
        self.about = {"title": sheet.title, "sum_insured": insured, "currency": sheet.currency}

    def features(self) -> list[dict[str, Any]]:
        return [
            {"name": cover.name, "cover": number, "variable": self.layout.variables[cover.variable]}
            | {"measure": cover.measure, "unit": cover.unit(self.layout)}
            | {"direction": "above" if cover.side > 0 else "below", "pays": "above" if cover.sign > 0 else "below"}
            for number, cover in enumerate(self.sheet.kept)
        ]

    def of_zone(self, site: int, contract: pd.Series, history: list[dict[str, Any]]) -> dict[str, Any]:
        """The `history` of its outcomes is widened to every season that has weather."""
        terms, past = self.sheet.at(np.array(site)).terms, self.past
        rate = ratio(terms.limit, np.abs(terms.exit - terms.strike))
        covers = [
            {name: float(getattr(terms, name)[number]) for name in ("threshold", "strike", "exit", "limit")}
            | {"rate": float(rate[number]) if terms.exit[number] != terms.strike[number] else None}
            | window(self.layout.calendar_of(self.sites[site]), int(terms.first[number]), int(terms.last[number]))
            for number in range(len(self.sheet.kept))
        ]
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
        """The latest season that paid at least the usual amount, or else one that is halfway to every exit."""
        terms, totals = self.sheet.at(np.array(site)).terms, self.past.total[site]
        values, period = (terms.strike + terms.exit) / 2, None
        if totals.any():
            number = np.flatnonzero(totals >= np.median(totals[totals > 0]))[-1]
            values, period = self.past.values[site, number], self.periods[number]
        return {
            "period": period,
            "values": values.tolist(),
            "paid": cover_payout(values, terms, self.sheet.signs).tolist(),
        }
