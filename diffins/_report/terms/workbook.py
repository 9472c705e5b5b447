"""A workbook of live formulas: choose a zone, paste a season's weather, and read the payout.

It follows the rules of `diffins pay`, but has no training record. So it cannot notice other units or a doubtful
reading, nor tell whether a gap changes the payout.
"""

import json
from collections.abc import Callable
from typing import Any

from openpyxl import Workbook
from openpyxl.worksheet.datavalidation import DataValidation

from ..._model.contracts import FRANCHISE_TIE
from ..._model.covers.language import composed
from ..._reading.calendar import slot_of
from .pages import in_words
from .spreadsheet import INPUT, Live, first_fault, headed, letter, paste_area, put, saved
from .weather_sheets import ZONE, DatedSheets, FeatureSheet, places_of

_ROW = "Payout!$B$12"


def workbook(sheet: dict[str, Any]) -> bytes:
    book = Workbook()
    front = book.active
    front.title = "Payout"
    book.create_sheet("Weather")
    index, zones = book.create_sheet("Index"), book.create_sheet("Zones")

    rows = [_zone_row(zone, season, sheet) for zone in sheet["zones"] for season in zone["seasons"]]
    keys = list(dict.fromkeys(key for row in rows for key in row))
    headed(zones, [_heading(key, sheet) for key in keys])
    for number, row in enumerate(rows, 2):
        put(zones, number, [row.get(key) for key in keys])
    zones.freeze_panes = "B2"

    def column(*key: Any) -> str:
        name = letter(keys.index(key) + 1)
        return f"Zones!${name}$2:${name}${len(rows) + 1}"

    def term(*key: Any) -> Live:
        """The chosen zone's."""
        return Live(f"INDEX({column(*key)},MAX({_ROW},1))").showing(rows[0].get(key))

    weather = (DatedSheets if sheet["weather"] else FeatureSheet)(book, sheet, term)
    has_strikes = sheet["form"] == "sheet"
    predicted = (_covers_sheet if has_strikes else _index_sheet)(index, sheet, weather, term)
    check, unchecked, instructions = weather.check, weather.check_when_empty, weather.instructions
    if "measured" in sheet:
        sites = SiteSheets(book, sheet, term, Live("Payout!$B$4") if sheet["weather"] else None)
        predicted = _with_shortfall(index, predicted, sites, term)
        check, unchecked = first_fault(sites.faults, check), sites.check_when_empty
        instructions += " Paste the measurements into the Measured sheet, and check the year on the Sites sheet."
    first, has_seasons = sheet["zones"][0], bool(sheet["zones"][0]["seasons"][0]["season"])
    chosen = f"EXACT({column('zone')},{ZONE})" + (f"*EXACT({column('season')},Payout!$B$4)" * has_seasons)
    when = ["Year in which the season ends", weather.year] if sheet["weather"] else []
    check = Live(f'IF({_ROW}=0,"No such zone: choose one from the list",{check})')
    lines: list[list[Any]] = [
        [instructions],
        ["Zone", first["zone"]],
        ["Season", first["seasons"][0]["season"]] if has_seasons else when,
        ["Check", check.showing(unchecked), weather.remark],
        ["Sum of the covers" if has_strikes else "Predicted loss", Live(f'IF($B$5="OK",{predicted},"")')],
        ["Payout, for each unit insured", Live(f'IF($B$5="OK",{_payout(term, len(first["knots"]))},"")')],
        ["Sum insured", sheet["sum_insured"]] if has_strikes else ["Starts paying above", term("trigger")],
        ["Money owed", Live('IF($B$5="OK",B7*B8,"")')] if has_strikes else ["Pays in full from", term("exit")],
        ["Most paid", term("cap")],
        ["Premium", term("premium")],
        ["Row in Zones", Live(f"SUMPRODUCT({chosen}*(ROW({column('zone')})-1))").showing(1), *weather.front_headings],
        *weather.front_rows,
        *(_paying_rows if has_strikes else _cover_rows)(sheet["features"]),
    ]
    title = ["Index insurance: work out a payout", " ".join(sheet["caveats"]) or None]
    headed(front, title, 32, 44, *[24] * max(len(weather.front_headings), 1))
    for number, line in enumerate(lines, 2):
        put(front, number, line, bold=number == 7)
    for address in ["B3", *["B4"] * bool(has_seasons or when), *["B8"] * has_strikes]:
        front[address].fill = INPUT
    choices = DataValidation(type="list", formula1=column("zone"))
    choices.add("B3")
    front.add_data_validation(choices)
    return saved(book, showing=(front, index))


def _cover_rows(features: list[dict[str, Any]]) -> list[list[Any]]:
    """Each cover's value and, where covers are the whole index, its share of the payout."""
    rows = [row for row, feature in enumerate(features, 2) if "cover" in feature]
    if not rows:
        return []
    has_shares = len(rows) == len(features)
    whole = f"SUMPRODUCT(Index!$B$2:$B${rows[-1]},Index!$E$2:$E${rows[-1]})"
    lines: list[list[Any]] = [[], ["Cover", "Value", "Share of the payout" if has_shares else None]]
    for row in rows:
        share = Live(f'IF($B$5="OK",IF(AND($B$7>0,{whole}>0),Index!B{row}*Index!E{row}/{whole},0),"")')
        lines.append([features[row - 2]["name"], Live(f'IF($B$5="OK",Index!B{row},"")'), share if has_shares else None])
    return lines


def _paying_rows(features: list[dict[str, Any]]) -> list[list[Any]]:
    lines: list[list[Any]] = [[], ["Cover", "Value", "Pays, for each unit insured"]]
    for row, feature in enumerate(features, 2):
        lines.append([feature["name"], *(Live(f'IF($B$5="OK",Index!{column}{row},"")') for column in "BC")])
    return lines


def _covers_sheet(index: Any, sheet: dict[str, Any], weather: Any, term: Any) -> str:
    """Writes each cover's payout, and returns the address of their sum."""
    headed(index, ["Cover", "Value", "Pays"], 24, 13, 13)
    for number, feature in enumerate(sheet["features"]):
        put(index, number + 2, [feature["name"], *weather.feature(number, feature)])
    end = len(sheet["features"]) + 1
    put(index, end + 1, ["sum", None, Live(f"SUM(C1:C{end})")], bold=True)
    return f"Index!$C${end + 1}"


def _zone_row(zone: dict[str, Any], season: dict[str, Any], sheet: dict[str, Any]) -> dict[tuple, Any]:
    weather = sheet["weather"]
    places = places_of(zone, weather) if weather else []
    row: dict[tuple, Any] = {("zone",): zone["zone"], ("season",): season["season"] or None, ("base",): season["base"]}
    row |= {(key,): "never" if zone[key] is None else zone[key] for key in ("trigger", "exit")}
    numbers = ("slope", "intercept", "cap", "min_payout", "premium", "latitude", "level", "rate")
    row |= {(key,): zone[key] for key in numbers if key in zone}
    row |= dict(zip((("ceiling",), ("ceiling rounding",)), zone["ceiling"] or (), strict=False))
    numbered = {
        "knot": [knot["at"] for knot in zone["knots"]],
        "slope from knot": [knot["slope"] for knot in zone["knots"]],
        "station": [each["station"] for each in places],
        "km to station": [each["km"] for each in places],
        "weight of station": [each["weight"] for each in places],
        "site": [each["site"] for each in zone.get("sites", ())] or [None] * ("sites" in zone),
        "weight of site": [each["weight"] for each in zone.get("sites", ())] or [None] * ("sites" in zone),
        "normal": season["normals"],
        "weight": zone["weights"],
        "offset of bend": season["bend_offsets"],
        "weight of bend": zone["bend_weights"],
    }
    if "example" in zone:  # a sheet's covers have no normals or weights
        del numbered["normal"], numbered["weight"]
    for feature in (feature for feature in sheet["features"] if "cover" in feature):
        terms, number = composed(json.dumps(feature["statement"])).terms, feature["cover"]
        for key, value in zone["covers"][number]["terms"].items():  # the workbook counts its steps from 1
            row[f"{key} of cover", number] = value + (terms[key].kind in ("date", "count"))
    for number, each in enumerate(weather["measured"] if weather else ()):
        numbered[f"share of variable {number + 1} from station"] = [x["shares"].get(each["name"], 0) for x in places]
    numbered["steps read of variable"] = list(zone.get("steps_read", {}).values())
    if "parts" in zone:
        row["first day of the season, in a leap year",] = slot_of(zone["season"]["from"]) + 1
        row["days in the season",] = zone["season"]["steps"][1]
        for end, name in enumerate(("first of part", "last of part")):
            numbered[name] = [part["steps"][end] for part in zone["parts"]]
    return row | {(name, number): value for name, values in numbered.items() for number, value in enumerate(values)}


def _heading(key: tuple, sheet: dict[str, Any]) -> str:
    if key[0] in ("normal", "weight"):
        return f"{key[0]} of {sheet['features'][key[1]]['name']}"
    return f"{key[0]} {key[1] + 1}" if key[1:] else key[0]


def _index_sheet(index: Any, sheet: dict[str, Any], weather: Any, term: Any) -> str:
    """Writes the sum that makes the predicted loss, and returns that cell's address."""
    features, bends = sheet["features"], sheet["bends"]["mix"] if sheet["bends"] else []
    headings = ["Term", "Value", "Normal", "Departure", "Weight", "Adds", "Meaning"]
    headed(index, [*headings, *(f"Mix in bend {number + 1}" for number in range(len(bends)))], 24, *[13] * 5, 70)
    for number, feature in enumerate(features):
        row = number + 2
        own = [term("normal", number), Live(f"B{row}-C{row}"), term("weight", number), Live(f"D{row}*E{row}")]
        value, meaning = weather.feature(number, feature)[0], _meaning(feature, sheet)
        put(index, row, [feature["name"], value, *own, meaning, *(mix[number] for mix in bends)])
    end = len(features) + 1
    for number in range(len(bends)):
        row, mix = end + 1 + number, letter(len(headings) + 1 + number)
        level = Live(f"SUMPRODUCT($D$2:$D${end},{mix}2:{mix}{end})+{term('offset of bend', number)}")
        size = Live(f"SQRT(B{row}^2+{sheet['bends']['rounding']})")
        weight = term("weight of bend", number)
        put(index, row, [f"bend {number + 1}", level, None, size, weight, Live(f"D{row}*E{row}")])
    row = end + len(bends) + 1
    put(index, row, ["base", *[None] * 4, term("base")])
    put(index, row + 1, ["sum", *[None] * 4, Live(f"SUM(F1:F{row})")], bold=True)
    if sheet["zones"][0]["ceiling"]:
        above = f"(F{row + 1}-{term('ceiling')})"
        under_ceiling = Live(f"F{row + 1}-({above}+SQRT({above}^2+{term('ceiling rounding')}^2))/2")
        put(index, row + 2, ["under the ceiling", *[None] * 4, under_ceiling], bold=True)
    return f"Index!$F${index.max_row}"


class SiteSheets:
    """`Measured` takes the season's rows, and `Sites` works out the chosen zone's shortfall."""

    check_when_empty = "Paste the measurements of this zone's sites into the Measured sheet"

    def __init__(self, book: Workbook, sheet: dict[str, Any], term: Callable, year: Any) -> None:
        about, slots = sheet["measured"], max(1, *(len(zone["sites"]) for zone in sheet["zones"]))
        rows = max(500, 2 * len(about["thresholds"]), len(sheet["zones"]))
        paste_area(book.create_sheet("Measured", 1), ["site", about["column"]], rows)
        ids, values = (f"Measured!${name}$2:${name}${rows + 1}" for name in "AB")
        sites, threshold = book.create_sheet("Sites", 2), _thresholds_sheet(book, about)
        headed(sites, ["Year", year or about["year"]], 24, *[13] * 5)
        sites["B1"].fill = INPUT
        put(sites, 2, ["site", "weight", "threshold", "rows", "measured", "shortfall"], bold=True)
        for slot, row in enumerate(range(3, 3 + slots)):
            is_own = f'EXACT({ids},A{row})*(A{row}<>"")*ISNUMBER({values})'
            shortfall = f"IFERROR(1-E{row}/C{row},0)" if threshold else f"E{row}"
            cells = [f'{term("site", slot)}&""', f"N({term('weight of site', slot)})"]
            cells += [f'IF(A{row}="","",{threshold(f"A{row}") if threshold else 0})', f"SUMPRODUCT({is_own})"]
            cells += [f"SUMPRODUCT({is_own},{values})", f"MAX({shortfall},0)"]
            put(sites, row, map(Live, cells))
        weights, levels, counts, measured, short = (f"Sites!${x}$3:${x}${2 + slots}" for x in "BCDEF")
        self.shortfall = f"IFERROR(SUMPRODUCT({weights},{counts},{short})/SUMPRODUCT({weights},{counts}),0)"
        faults = {f"SUM({counts})=0": self.check_when_empty}
        faults[f"MAX({counts})>1"] = "A site has several rows in the Measured sheet"
        if threshold:
            faults[f"MIN({measured})<0"] = "A yield is negative"
            faults[f"MIN({levels})<=0"] = "The Sites sheet has no threshold for this year"
        self.faults = {f"AND(SUM({weights})>0,{test})": words for test, words in faults.items()}


def _thresholds_sheet(book: Workbook, about: dict[str, Any]) -> Callable[[str], str] | None:
    """Write the table, and give the formula that finds a site's threshold in it."""
    rows = [(site, *each) for site, own in about["thresholds"].items() for each in own.items()]
    if not rows:
        return None
    table, years = book.create_sheet("Thresholds"), sorted({year for *_, own in rows for year in own}, key=int)
    headed(table, ["site", "season", *map(int, years)])
    for number, (site, season, own) in enumerate(rows, 2):
        put(table, number, [site, season or None, *map(own.get, years)])
    last, end = len(rows) + 1, letter(len(years) + 2)
    in_season = f"*EXACT(Thresholds!$B$2:$B${last},Payout!$B$4)" * bool(rows[0][1])
    in_year = f"(Thresholds!$C$1:${end}$1=$B$1)*Thresholds!$C$2:${end}${last}"
    return lambda site: f"SUMPRODUCT(EXACT(Thresholds!$A$2:$A${last},{site}){in_season}*{in_year})"


def _with_shortfall(index: Any, line: str, sites: SiteSheets, term: Any) -> str:
    row, level = index.max_row + 1, term("level")
    put(index, row, ["shortfall of the sites", Live(sites.shortfall), None, None, term("rate"), Live(f"B{row}*E{row}")])
    predicted = Live(f"{level}+IF(B{row}>0,MAX(F{row}+{line}-{level},0),0)")
    put(index, row + 1, ["predicted loss", *[None] * 4, predicted], bold=True)
    return f"Index!$F${row + 1}"


def _meaning(feature: dict[str, Any], sheet: dict[str, Any]) -> str | None:
    if "cover" not in feature:
        return in_words(feature, {}, sheet["weather"]) if sheet["weather"] else None
    return "The Steps sheet has its terms, and the zone's annex its words"


def _payout(term: Any, knots: int) -> str:
    line, slope = f"{term('slope')}*$B$6+{term('intercept')}", term("slope")
    for number in range(knots):
        line += f"+({term('slope from knot', number)}-{slope})*MAX($B$6-{term('knot', number)},0)"
        slope = term("slope from knot", number)
    due, least = f"MIN(MAX({line},0),{term('cap')})", term("min_payout")
    return f"IF({due}<{1 - FRANCHISE_TIE}*{least},0,MAX({due},{least}))"
