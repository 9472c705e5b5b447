"""The measured sites in a term sheet: each zone's list of them, and the workbook's sheets that make its shortfall."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from openpyxl import Workbook

from ..._data.panel import Panel
from ..._model import Index
from ..._store.tables import next_year, yearly_thresholds
from .spreadsheet import INPUT, Live, letter, paste_area, put, set_widths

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
        levels, used = (
            yearly_thresholds(self.panel).set_axis(self.names),
            {x["site"] for z in zones for x in z["sites"]},
        )
        thresholds = {
            site: {season: {str(year): x for year, x in row[season].items()} for season in levels.columns.unique(0)}
            for site, row in levels[levels.index.isin(used) & (not levels.empty)].iterrows()
        }
        about = {"column": column, "year": next_year(self.panel), "are_units": bool(self.panel.units)}
        return about | {"are_yields": self.panel.yields is not None, "thresholds": thresholds}


class SiteSheets:
    """`Measured` takes the season's rows, and `Sites` works out the chosen zone's shortfall."""

    check_when_empty = "Paste the measurements of this zone's sites into the Measured sheet"

    def __init__(self, book: Workbook, sheet: dict[str, Any], term: Callable, year: Any) -> None:
        about, slots = sheet["measured"], max(1, *(len(zone["sites"]) for zone in sheet["zones"]))
        rows = max(500, 2 * len(about["thresholds"]), len(sheet["zones"]))
        paste_area(book.create_sheet("Measured", 1), ["site", about["column"]], rows)
        ids, values = (f"Measured!${name}$2:${name}${rows + 1}" for name in "AB")
        sites, threshold = book.create_sheet("Sites", 2), _thresholds_sheet(book, about)
        put(sites, 1, ["Year", year or about["year"]], bold=True)
        sites["B1"].fill = INPUT
        put(sites, 2, ["site", "weight", "threshold", "rows", "measured", "shortfall"], bold=True)
        for slot, row in enumerate(range(3, 3 + slots)):
            is_own = f'EXACT({ids},A{row})*(A{row}<>"")*ISNUMBER({values})'
            shortfall = f"IFERROR(1-E{row}/C{row},0)" if threshold else f"E{row}"
            cells = [f'{term("site", slot)}&""', f"N({term('weight of site', slot)})"]
            cells += [f'IF(A{row}="","",{threshold(f"A{row}") if threshold else 0})', f"SUMPRODUCT({is_own})"]
            cells += [f"SUMPRODUCT({is_own},{values})", f"MAX({shortfall},0)"]
            put(sites, row, map(Live, cells))
        set_widths(sites, 24, *[13] * 5)
        weights, levels, counts, measured, short = (f"Sites!${x}$3:${x}${2 + slots}" for x in "BCDEF")
        self.shortfall = f"IFERROR(SUMPRODUCT({weights},{counts},{short})/SUMPRODUCT({weights},{counts}),0)"
        faults = {
            f"SUM({counts})=0": self.check_when_empty,
            f"MAX({counts})>1": "A site has several rows in the Measured sheet",
        }
        if threshold:
            faults[f"MIN({measured})<0"] = "A yield is negative"
            faults[f"MIN({levels})<=0"] = "The Sites sheet has no threshold for this year"
        self.faults = {f"AND(SUM({weights})>0,{test})": words for test, words in faults.items()}

    def check(self, otherwise: str) -> str:
        for test, words in reversed(self.faults.items()):
            otherwise = f'IF({test},"{words}",{otherwise})'
        return otherwise


def _thresholds_sheet(book: Workbook, about: dict[str, Any]) -> Callable[[str], str] | None:
    """Write the table, and give the formula that finds a site's threshold in it."""
    rows = [(site, *each) for site, own in about["thresholds"].items() for each in own.items()]
    if not rows:
        return None
    table, years = book.create_sheet("Thresholds"), sorted({year for *_, own in rows for year in own}, key=int)
    put(table, 1, ["site", "season", *map(int, years)], bold=True)
    for number, (site, season, own) in enumerate(rows, 2):
        put(table, number, [site, season or None, *map(own.get, years)])
    last, end = len(rows) + 1, letter(len(years) + 2)
    in_season = f"*EXACT(Thresholds!$B$2:$B${last},Payout!$B$4)" * bool(rows[0][1])
    in_year = f"(Thresholds!$C$1:${end}$1=$B$1)*Thresholds!$C$2:${end}${last}"
    return lambda site: f"SUMPRODUCT(EXACT(Thresholds!$A$2:$A${last},{site}){in_season}*{in_year})"
