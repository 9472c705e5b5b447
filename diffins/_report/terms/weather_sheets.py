"""The workbook's sheets that take pasted weather, and turn it into the index's features."""

import json
from collections.abc import Callable
from typing import Any

from openpyxl import Workbook

from ..._model.covers.language import composed
from ..._reading.dated.dates import MOST_EXTRA_DAYS, STARTS_IN_MONTH
from ..._reading.layout import DRY_RUN, SOIL_WATER, WATER_STRESS
from .pages import role_in
from .spreadsheet import Live, StepCells, first_fault, headed, letter, paste_area, put

ZONE, _YEAR = "Payout!$B$3", "Payout!$B$4"
_LEAST_ROWS = 3_000
_KEY = 100_000  # a row's key is its station's place among the zone's times this, plus its step or its date
_BOUNDS = {"tmax": (-90, 60), "tmin": (-90, 60), "rain": (0, 1900)}


class FeatureSheet:
    """For undated weather: one row of features for each zone."""

    instructions = "Paste one period's rows into the Weather sheet, in the order of its columns. Then choose a zone."
    check_when_empty = "Paste exactly one row for this zone"
    year, remark, front_headings = None, None, ()

    def __init__(self, book: Workbook, sheet: dict[str, Any], term: Callable) -> None:
        names, self.rows = [feature["name"] for feature in sheet["features"]], max(len(sheet["zones"]), _LEAST_ROWS)
        paste_area(book["Weather"], ["zone", *names], self.rows)
        ids = f"Weather!$A$2:$A${self.rows + 1}"
        self.front_rows = [["Row in Weather", Live(f"SUMPRODUCT(EXACT({ids},{ZONE})*(ROW({ids})-1))")]]
        faults = {f"SUMPRODUCT(1*EXACT({ids},{ZONE}))<>1": self.check_when_empty}
        faults[f"COUNT(Index!$B$2:$B${len(names) + 1})<{len(names)}"] = "A value is missing or is not a number"
        self.check = first_fault(faults, '"OK"')
        if not names:
            self.instructions, self.check, self.front_rows = "Choose a zone.", '"OK"', []
            del book["Weather"]

    def feature(self, number: int, feature: dict[str, Any]) -> list[Any]:
        name = letter(number + 2)
        cell = f"INDEX(Weather!${name}$2:${name}${self.rows + 1},MAX(Payout!$B$13,1))"
        return [Live(f'IF(ISNUMBER({cell}),{cell},"")')]


def places_of(zone: dict[str, Any], weather: dict[str, Any]) -> list[dict[str, Any]]:
    """The ids whose rows are pasted: its stations, and its own place for what is given by zone. None if only its id."""
    own = {each["name"]: 1.0 for each in weather["measured"] if each["is_by_zone"]}
    if not own or not (zone["stations"] or zone["place"] != zone["zone"]):
        return zone["stations"]
    if any(each["station"] == zone["place"] for each in zone["stations"]):
        return [x | {"shares": x["shares"] | own} if x["station"] == zone["place"] else x for x in zone["stations"]]
    return [*zone["stations"], {"station": zone["place"], "km": 0.0, "weight": 1.0, "shares": own}]


class DatedSheets:
    """For dated weather: `Stations` finds each station's rows, and `Season` makes the zone's series from them.

    `Checks` has a row for each variable, since one formula for all would pass Excel's limit on length.
    """

    check_when_empty = "No weather for this zone and year has been pasted"

    def __init__(self, book: Workbook, sheet: dict[str, Any], term: Callable) -> None:
        self.weather, self.term = sheet["weather"], term
        self.measured = [each["name"] for each in self.weather["measured"]]
        self.last = len(self.weather["steps"]) + 1
        self.slots = max(len(places_of(zone, self.weather)) for zone in sheet["zones"])
        self.places = max(self.slots, 1)  # without stations, the zone itself
        self.year = max(int(entry["period"][:4]) for zone in sheet["zones"] for entry in zone["history"]) + 1
        self.rows = max(_LEAST_ROWS, (self.last - 1) * self.places * 2)
        whose = "the zone's stations, which are listed below" if self.slots else "the zone"
        self.instructions = f"Choose a zone and a year. Paste that season's rows for {whose} into the Weather sheet."
        self.spread = {x["name"]: x["step"] for x in self.weather["measured"] if x["step"] != self.weather["step"]}
        if self.spread or len({x["is_by_zone"] for x in self.weather["measured"]}) > 1:
            self.instructions += " Several tables go one below another, and each row has the date of its first day."
        self._weather_sheet(book)
        self._stations_sheet(book.create_sheet("Stations", 2))
        self.season = book.create_sheet("Season", 3)
        self._season_sheet(self.season)
        self._checks_sheet(book.create_sheet("Checks", 4))
        self.steps = headed(book.create_sheet("Steps", 5), ["cover", "term or step", "value"], 24, 28, 14)
        step = self.weather["step"]
        self.front_headings = [f"{step}s of {name} as the nearest" for name in self.measured if self.slots]
        self.front_rows = [self._front_row(slot) for slot in range(self.slots)]

    def _front_row(self, slot: int) -> list[Any]:
        """Name a station, and count the steps on which it was the nearest that reported."""
        station = self.term("station", slot)
        nearest = (self._span(self.columns[f"{name}, nearest station"]) for name in self.measured)
        served = (Live(f"COUNTIF({column},{slot + 1})") for column in nearest)
        return [f"Station {slot + 1}", Live(f'{station}&""').showing(station.shown), *served]

    def _is_named(self, number: int, slot: int) -> str:
        """Whether the contract takes that variable from that station."""
        return f"N({self.term(f'share of variable {number + 1} from station', slot)})>0" if self.slots else "TRUE"

    def _span(self, column: str) -> str:
        return f"Season!${column}$2:${column}${self.last}"

    def _weather_sheet(self, book: Workbook) -> None:
        units = [each["declared_unit"] or self.weather["units"][each["name"]] for each in self.weather["measured"]]
        headings = [f"{name} ({unit})" if unit else name for name, unit in zip(self.measured, units, strict=True)]
        weather = paste_area(book["Weather"], ["station" if self.slots else "zone", "date", *headings], self.rows)
        first = len(self.measured) + 4
        place, date, *self.keys = (letter(first + offset) for offset in range(2 + len(self.measured)))
        ids = f"Payout!$B$13:$B${12 + self.slots}" if self.slots else ZONE
        worked_out = ["place", "date", *(f"key of {name}" for name in self.measured)]
        put(weather, 1, [f"{name} (worked out)" for name in worked_out], first, bold=True)
        for row in range(2, self.rows + 2):
            given, day = f"B{row}", f"{date}{row}"
            digits = f'SUBSTITUTE({given},"-","")&"0101"'  # 2001-06-15, 20010615, 2001-06 and 2001 alike
            as_text = f"DATE(LEFT({digits},4),MID({digits},5,2),MID({digits},7,2))"
            is_serial = f"AND(N({given})>3000,N({given})<100000)"
            inside = f"AND({day}>=Season!$B$2,{day}<=Season!$C${self.last})"
            formulas = [
                f'IF(A{row}="",0,SUMPRODUCT(EXACT({ids},A{row})*(ROW({ids})-{12 if self.slots else 2})))',
                f"IF({place}{row}=0,0,IF({is_serial},INT({given}),IFERROR({as_text},-1)))",
            ]
            for number, name in enumerate(self.measured):
                counts = f"{day}>0" if name in self.spread else inside
                key = day if name in self.spread else f"MATCH({day},{self._span('B')},1)"
                formulas.append(f"IF(AND({counts},ISNUMBER({letter(number + 3)}{row})),{place}{row}*{_KEY}+{key},0)")
            put(weather, row, map(Live, formulas), first)
        self.unread = f"COUNTIF(Weather!${date}$2:${date}${self.rows + 1},-1)"

    def _stations_sheet(self, stations: Any) -> None:
        """Write, for each variable and place, its value at each step."""
        places = self.places
        headed(stations, [f"{name} {slot + 1}" for name in ("weight", *self.measured) for slot in range(places)])
        for row in range(2, self.last + 1):
            cells = []
            for number, each in enumerate(self.weather["measured"]):
                for slot in range(places):
                    is_named = f"${letter((number + 1) * places + slot + 1)}${self.last + 2}"
                    value = f"{self._pasted(number, slot, row)}*{each['factor']!r}+{each['offset']!r}"
                    cells.append(f'IF(AND({is_named},Season!$D${row}>0),IFERROR({value},""),"")')
            put(stations, row, map(Live, cells), places + 1)
        weights = [f"N({self.term('weight of station', slot)})" for slot in range(self.slots)] or ["1"]
        named = (self._is_named(number, slot) for number in range(len(self.measured)) for slot in range(places))
        put(stations, self.last + 1, ["weights", *[None] * (places - 1), "named in the contract"], bold=True)
        put(stations, self.last + 2, map(Live, [*weights, *named]))
        self.weights = f"Stations!$A${self.last + 2}:${letter(places)}${self.last + 2}"

    def _column(self, name: str) -> str:
        return f"Weather!${name}$2:${name}${self.rows + 1}"

    def _pasted(self, number: int, slot: int, row: int) -> str:
        """A place's value on one step, or an error where it has none. It mirrors `spans`."""
        name, keys, base = self.measured[number], self._column(self.keys[number]), (slot + 1) * _KEY
        if name not in self.spread:
            return f"INDEX({self._column(letter(number + 3))},MATCH({base + row - 1},{keys},0))"
        day = f"Season!$B${row}"
        if starts := STARTS_IN_MONTH.get(self.spread[name]):
            first, after = (",".join(map(str, days)) for days in (starts, (*starts[1:], 99)))
            first, after = (f"LOOKUP(DAY({day}),{{{first}}},{{{each}}})" for each in (first, after))
            key, length = f"{base}+{day}-DAY({day})+{first}", f"MIN({after},DAY(EOMONTH({day},0))+1)-{first}"
        elif self.spread[name] == "year":
            key, length = f"{base}+DATE(YEAR({day}),1,1)", f"DATE(YEAR({day})+1,1,1)-DATE(YEAR({day}),1,1)"
        else:
            usual, key = int(self.spread[name].split()[0]), f"SUMPRODUCT(MAX(({keys}<={base}+{day})*{keys}))"
            gap = f"SUMPRODUCT(MIN({keys}+({keys}<={base}+{day})*1E+9))-{key}"
            length = f"IF({gap}<={min(usual + MOST_EXTRA_DAYS, 2 * usual - 1)},{gap},{usual})"
        share = f"/({length})" if name == self.weather["roles"]["rain"] else ""
        found = f"INDEX({self._column(letter(number + 3))},MATCH({key},{keys},0)){share}"
        return f"IF({base}+{day}-({key})<{length},{found},NA())"

    def _of_stations(self, number: int, first: int, last: int) -> str:
        start = (number + 1) * self.places
        return f"Stations!${letter(start + 1)}${first}:${letter(start + self.places)}${last}"

    def _season_sheet(self, season: Any) -> None:
        weather, roles = self.weather, self.weather["roles"]
        derived = [name for name in weather["units"] if name not in self.measured]
        names = [*(f"{name}, as reported" for name in self.measured), *self.measured, *derived]
        names += ["evaporation", "declination", "sunset angle"] * (SOIL_WATER in derived)
        names += [f"{name}, {kind}" for kind in ("nearest station", "is read") for name in self.measured]
        self.columns = {name: letter(5 + number) for number, name in enumerate(names)}
        headed(season, ["step", "from", "to", "days", *names], 6, 13, 13, 6, *[17] * len(names))
        for row, step in enumerate(weather["steps"], 2):
            cells = {name: f"{column}{row}" for name, column in self.columns.items()}
            earlier = {name: f"{column}{row - 1}" for name, column in self.columns.items()}
            formulas = self._measured_formulas(row)
            if SOIL_WATER in derived:
                formulas |= self._water_formulas(cells, earlier[SOIL_WATER] if row > 2 else None, step, row)
            if DRY_RUN in derived:
                formulas[DRY_RUN] = f"IF({cells[roles['rain']]}>=0.9999,0,{earlier[DRY_RUN] if row > 2 else 0}+D{row})"
            put(season, row, [row - 1, *map(Live, self._dates(step, row)), *(Live(formulas[name]) for name in names)])
            for cell in season[row][1:3]:
                cell.number_format = "d mmm yyyy"
        season.freeze_panes = "E2"

    def _dates(self, step: dict[str, Any], row: int) -> list[str]:
        """A leap day that the year lacks starts on 1 March and ends the day before, and so has no length."""
        if self.weather["has_own_seasons"]:
            return [*self._own_dates(row), f"C{row}-B{row}+1"]
        year = f"{_YEAR}-1" if step["from"] >= self.weather["from"] > self.weather["to"] else _YEAR
        start, end = (step[key].replace("-", ",") for key in ("from", "to"))
        last = f"DATE({year},3,0)" if step["to"] == "02-29" else f"DATE({year},{end})"
        return [f"DATE({year},{start})", last, f"C{row}-B{row}+1"]

    def _own_slot(self, row: int) -> str:
        """A step's place in a leap year from 0, which goes on past 365 after New Year."""
        return f"({self.term('first day of the season, in a leap year')}+{row - 3})"

    def _own_dates(self, row: int) -> tuple[str, str]:
        """A step after the zone's last has no length either."""
        slot, days = self._own_slot(row), self.term("days in the season")
        year = f"{_YEAR}-INT(({self._own_slot(1)}+{days})/366)+INT({slot}/366)"
        in_leap_year = f"DATE(2000,1,1+MOD({slot},366))"
        first = f"DATE({year},MONTH({in_leap_year}),DAY({in_leap_year}))"
        last = f"IF(MOD({slot},366)=59,DATE({year},3,0),B{row})"
        return f"IF({row - 1}>{days},N(C{row - 1})+1,{first})", f"IF({row - 1}>{days},B{row}-1,{last})"

    def _measured_formulas(self, row: int) -> dict[str, str]:
        formulas, reach = {}, self.weather["fill_within_steps"]
        for number, name in enumerate(self.measured):
            values, column = self._of_stations(number, row, row), self.columns[f"{name}, as reported"]
            mean = f"SUMPRODUCT({values},{self.weights})/SUMPRODUCT(ISNUMBER({values})*{self.weights})"
            formulas[f"{name}, as reported"] = f'IF(COUNT({values})=0,"",{mean})'
            nearest = self._first_slot(number, f"ISNUMBER({values})")
            formulas[f"{name}, nearest station"] = f'IF(COUNT({values})=0,"",{nearest})'
            guess = f"AVERAGE({column}{max(row - reach, 2)}:{column}{min(row + reach, self.last)})"
            if name == self.weather["roles"]["rain"]:
                guess = f"MAX({guess},{self.weather['least_filled_rain']})"
            flags = self.term("steps read of variable", number)
            formulas[f"{name}, is read"] = f'(D{row}>0)*(MID({flags},A{row},1)="1")'
            guess = f"IF({self.columns[f'{name}, is read']}{row}=0,0,{guess})"
            formulas[name] = f"IF(D{row}=0,0,IF(ISNUMBER({column}{row}),{column}{row},{guess}))"
        return formulas

    def _first_slot(self, number: int, flags: str) -> str:
        """The first of a variable's stations whose flag is true, counted from 1."""
        places, own = self.places, self._of_stations(number, 1, 1)
        return f"{places + 1}-SUMPRODUCT(MAX({flags}*({(number + 2) * places + 1}-COLUMN({own}))))"

    def _water_formulas(self, cells: dict[str, str], before: str | None, step: dict, row: int) -> dict[str, str]:
        tmax, tmin, rain = (cells[self.weather["roles"][role]] for role in ("tmax", "tmin", "rain"))
        capacity, place = self.weather["soil_capacity"], f"RADIANS({self.term('latitude')})"
        day = f"(MOD({self._own_slot(row)},366)+1)" if self.weather["has_own_seasons"] else step["day_of_year"]
        year, tilt, sunset = f"2*PI()*{day}/365", cells["declination"], cells["sunset angle"]
        height = f"({sunset}*SIN({place})*SIN({tilt})+COS({place})*COS({tilt})*SIN({sunset}))"
        radiation = f"24*60/PI()*0.082*(1+0.033*COS({year}))*{height}"
        kept = f"{before or capacity}*MAX(1-D{row}*{cells['evaporation']}/{capacity},0)"
        return {
            "declination": f"0.409*SIN({year}-1.39)",
            "sunset angle": f"ACOS(MAX(MIN(-TAN({place})*TAN({tilt}),1),-1))",
            "evaporation": f"0.0023*0.408*{radiation}*MAX(({tmax}+{tmin})/2+17.8,0)*SQRT(MAX({tmax}-{tmin},0))",
            SOIL_WATER: f"MIN({kept}+{rain},{capacity})",
            WATER_STRESS: f"{cells['evaporation']}*(1-{cells[SOIL_WATER]}/{capacity})",
        }

    def _checks_sheet(self, checks: Any) -> None:
        weather, days, steps = self.weather, self._span("D"), self._span("A")
        headings = ["variable", "steps reported", "steps with a value", "impossible values", "days still to come"]
        headed(checks, [*headings, "steps without the nearest station", "repeated rows", "gaps read"], *[24] * 8)
        length = f"SUMPRODUCT(1*({days}>0))"
        for number, name in enumerate(self.measured):
            own = (self.columns[f"{name}, {kind}"] for kind in ("as reported", "nearest station", "is read"))
            reported, nearest, is_read = map(self._span, own)
            values, role = self._of_stations(number, 2, self.last), role_in(weather, name)
            least, most = _BOUNDS.get(role, (-90, 1e300))
            most = most * (1 if weather["step"] == "day" or role != "rain" else 5)
            is_later = f"{is_read}*({steps}>SUMPRODUCT(MAX(ISNUMBER({reported})*{steps})))"
            if weather["step"] == "day" and weather["to"] == "12-31":  # Daymet's years lack a leap year's last day
                is_later += f"*({self._span('B')}<DATE({_YEAR},1,366))"
            keys = self._column(self.keys[number])
            main = self._first_slot(number, self._of_stations(number, self.last + 2, self.last + 2))
            formulas = [
                f"COUNT({reported})",
                f"COUNT({self._span(self.columns[name])})",
                # Not COUNTIF, which reads the number in its text by the locale's decimal mark.
                f"IF(OR(MIN({values})<{least - 0.001},MAX({values})>{most}),1,0)",
                f"SUMPRODUCT({is_later}*{days})",
                f"SUMPRODUCT({is_read}*({nearest}<>{main}))",
                f'COUNTIF({keys},">0")-SUMPRODUCT((FREQUENCY({keys},{keys})>0)*1)+(COUNTIF({keys},0)>0)',
                f"SUMPRODUCT({is_read}*NOT(ISNUMBER({reported})))",
            ]
            put(checks, number + 2, [name, *map(Live, formulas)])

        columns = (f"Checks!${x}$2:${x}${len(self.measured) + 1}" for x in "BCDEFGH")
        reported, filled, odd, to_come, stood_in, repeated, gaps = columns
        faults = {
            f"COUNTA(Weather!$A:$A)>{self.rows + 1}": f"Too many rows: paste at most {self.rows}",
            f"{self.unread}>0": "A date cannot be read: write it as 2001-09-30",
            f"MAX({repeated})>0": "A place has the same date twice",
            f"MAX({reported})=0": self.check_when_empty,
            f"OR(MIN({to_come})>0,MAX({to_come})>{weather['days_of_a_last_gap']})": "The season is unfinished",
            f"MAX({odd})>0": "A value cannot be weather: check for codes and units",
            f"MAX({gaps})>{weather['max_missing']}*{length}": "Too much is missing",
            f"MIN({filled})<{self.last - 1}": "A gap is too long to fill",
        }
        self.check = first_fault(faults, '"OK"')
        others = "Others stood in for the nearest station" if self.slots else "The values around stood in"
        warning = f'IF(MAX({gaps})>0,". Some were filled in, so diffins pay may hold this payout","")'
        told = f'"{others} on up to "&MAX({stood_in})&" {weather["step"]}s"&{warning}'
        self.remark = Live(f'IF(AND($B$5="OK",MAX({stood_in})>0),{told},"")')

    def feature(self, number: int, feature: dict[str, Any]) -> list[Any]:
        """Give a feature's cells: its value, and any payout. A summary is a plain total or mean."""
        variables, measure = list(self.weather["units"]), "total" if feature.get("form") == "sum" else "mean"
        rows = feature.get("rows") or [variables.index(feature["variable"])]
        steps = composed(json.dumps(feature.get("statement", {"measure": measure, "of": ""})), tuple(rows))

        def term(key: str) -> Any:
            if "steps" in feature:
                return feature["steps"][key == "last"]
            kind = "cover" if "cover" in feature else "part"
            return self.term(f"{key} of {kind}", feature[kind])

        book = StepCells(self.season, self.steps, feature["name"], [self.columns[x] for x in variables], self.last)
        for key, own in steps.terms.items():
            if key != "rate":
                book.add_term(key, own.word + " (step)" * (own.kind in ("date", "count")), term(key))
        return [Live(step.formula(book)) for step in (steps.value, steps.payout) if step]
