"""The workbook's sheets that take pasted weather, and turn it into the index's features."""

from collections.abc import Callable
from typing import Any

from openpyxl import Workbook

from ..._data.layout import DRY_RUN, SOIL_WATER, WATER_STRESS
from .spreadsheet import INPUT, Live, letter, put, set_widths

ZONE, _YEAR = "Payout!$B$3", "Payout!$B$4"
_LEAST_ROWS = 3_000
_KEY = 1000  # a row's key is its station's place among the zone's times this, plus its step
_BOUNDS = {"tmax": (-90, 60), "tmin": (-90, 60), "rain": (0, 1900)}


def _paste_area(book: Workbook, headings: list[str], rows: int) -> Any:
    weather = book["Weather"]
    put(weather, 1, headings, bold=True)
    for cell in weather[1]:
        cell.fill = INPUT
    for row in range(2, rows + 2):
        weather.cell(row, 1).number_format = "@"  # or 01001 would become 1001
    set_widths(weather, *[16] * (len(headings) + 4))
    weather.freeze_panes = "A2"
    return weather


class FeatureSheet:
    """For undated weather: one row of features for each zone."""

    instructions = "Paste one period's rows into the Weather sheet, in the order of its columns. Then choose a zone."
    year = None

    def __init__(self, book: Workbook, sheet: dict[str, Any], term: Callable) -> None:
        names, self.rows = [feature["name"] for feature in sheet["features"]], max(len(sheet["zones"]), _LEAST_ROWS)
        _paste_area(book, ["zone", *names], self.rows)
        ids = f"Weather!$A$2:$A${self.rows + 1}"
        self.front_rows = [["Row in Weather", Live(f"SUMPRODUCT(EXACT({ids},{ZONE})*(ROW({ids})-1))")]]
        known = f"COUNT(Index!$B$2:$B${len(names) + 1})" if names else "0"
        self.check = (
            f'IF(SUMPRODUCT(1*EXACT({ids},{ZONE}))<>1,"Paste exactly one row for this zone",'
            f'IF({known}<{len(names)},"A value is missing or is not a number","OK"))'
        )

    def feature(self, number: int, feature: dict[str, Any], row: int) -> list[Any]:
        name = letter(number + 2)
        cell = f"INDEX(Weather!${name}$2:${name}${self.rows + 1},MAX(Payout!$B$13,1))"
        return [Live(f'IF(ISNUMBER({cell}),{cell},"")')]


class DatedSheets:
    """For dated weather: `Stations` finds each station's rows, and `Season` makes the zone's series from them."""

    def __init__(self, book: Workbook, sheet: dict[str, Any], term: Callable) -> None:
        self.weather, self.term = sheet["weather"], term
        self.measured = [each["name"] for each in self.weather["measured"]]
        self.last = len(self.weather["steps"]) + 1
        self.slots = max(len(zone["stations"]) for zone in sheet["zones"])
        self.year = max(int(entry["period"][:4]) for zone in sheet["zones"] for entry in zone["history"]) + 1
        self.rows = max(_LEAST_ROWS, (self.last - 1) * max(self.slots, 1) * 2)
        whose = "the zone's stations, which are listed below" if self.slots else "the zone"
        self.instructions = f"Choose a zone and a year. Paste that season's rows for {whose} into the Weather sheet."
        self.front_rows: list[list[Any]] = [
            [f"Station {slot + 1}", Live(f'{term("station", slot)}&""')] for slot in range(self.slots)
        ]
        self.columns: dict[str, str] = {}
        self._weather_sheet(book)
        self._stations_sheet(book.create_sheet("Stations", 2))
        self._season_sheet(book.create_sheet("Season", 3))

    def _span(self, column: str) -> str:
        return f"Season!${column}$2:${column}${self.last}"

    def _weather_sheet(self, book: Workbook) -> None:
        units = [each["declared_unit"] or self.weather["units"][each["name"]] for each in self.weather["measured"]]
        headings = [f"{name} ({unit})" if unit else name for name, unit in zip(self.measured, units, strict=True)]
        weather = _paste_area(book, ["station" if self.slots else "zone", "date", *headings], self.rows)
        first = len(self.measured) + 4
        place, date, self.keys = (letter(first + offset) for offset in range(3))
        ids = f"Payout!$B$13:$B${12 + self.slots}" if self.slots else ZONE
        put(weather, 1, ["place (worked out)", "date (worked out)", "key (worked out)"], first, bold=True)
        for row in range(2, self.rows + 2):
            given, day = f"B{row}", f"{date}{row}"
            digits = f'SUBSTITUTE({given},"-","")&"01"'  # 2001-06-15, 20010615 and 2001-06 alike
            as_text = f"DATE(LEFT({digits},4),MID({digits},5,2),MID({digits},7,2))"
            inside = f"AND({day}>=Season!$B$2,{day}<=Season!$C${self.last})"
            formulas = [
                f'IF(A{row}="",0,SUMPRODUCT(EXACT({ids},A{row})*(ROW({ids})-{12 if self.slots else 2})))',
                f"IF({place}{row}=0,0,IF(AND(ISNUMBER({given}),N({given})<100000),INT({given}),IFERROR({as_text},-1)))",
                f"IF({inside},{place}{row}*{_KEY}+MATCH({day},{self._span('B')},1),0)",
            ]
            put(weather, row, map(Live, formulas), first)
        self.unread = f"COUNTIF(Weather!${date}$2:${date}${self.rows + 1},-1)"

    def _stations_sheet(self, stations: Any) -> None:
        """For each place: its row in the pasted weather at each step, and then each variable's value there."""
        places, size = max(self.slots, 1), self.rows + 1
        names = ["row", *self.measured]
        put(stations, 1, [f"{name} {slot + 1}" for name in names for slot in range(places)], bold=True)
        for row in range(2, self.last + 1):
            keys = f"Weather!${self.keys}$2:${self.keys}${size}"
            cells = [f"IFERROR(MATCH({(slot + 1) * _KEY + row - 1},{keys},0),0)" for slot in range(places)]
            for number, each in enumerate(self.weather["measured"]):
                for slot in range(places):
                    source, at = letter(number + 3), f"{letter(slot + 1)}{row}"
                    value = f"INDEX(Weather!${source}$2:${source}${size},MAX({at},1))"
                    converted = f"{value}*{each['factor']!r}+{each['offset']!r}"
                    cells.append(f'IF(AND({at}>0,ISNUMBER({value})),{converted},"")')
            put(stations, row, map(Live, cells))
        kms = [f"MAX(N({self.term('km to station', slot)}),1)" for slot in range(self.slots)] or ["1"]
        put(stations, self.last + 1, ["weights"], bold=True)
        put(stations, self.last + 2, [Live(f"1/{km}^2") for km in kms])
        self.weights = f"Stations!$A${self.last + 2}:${letter(places)}${self.last + 2}"
        found = f'COUNTIF(Stations!$A$2:${letter(places)}${self.last},">0")'
        self.repeated = f'COUNTIF(Weather!${self.keys}$2:${self.keys}${size},">0")>{found}'

    def _of_stations(self, number: int, first: int, last: int) -> str:
        places = max(self.slots, 1)
        return f"Stations!${letter((number + 1) * places + 1)}${first}:${letter((number + 2) * places)}${last}"

    def _season_sheet(self, season: Any) -> None:
        weather, roles = self.weather, self.weather["roles"]
        derived = [name for name in weather["units"] if name not in self.measured]
        names = [*(f"{name}, as reported" for name in self.measured), *self.measured, *derived]
        names += ["evaporation", "declination", "sunset angle"] * (SOIL_WATER in derived)
        self.columns = {name: letter(5 + number) for number, name in enumerate(names)}
        put(season, 1, ["step", "from", "to", "days", *names], bold=True)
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
        set_widths(season, 6, 13, 13, 6, *[17] * len(names))
        season.freeze_panes = "E2"
        self._write_check()

    def _dates(self, step: dict[str, Any], row: int) -> list[str]:
        """A leap day that the year lacks starts on 1 March and ends the day before, and so has no length."""
        year = f"{_YEAR}-1" if step["from"] >= self.weather["from"] > self.weather["to"] else _YEAR
        start, end = (step[key].replace("-", ",") for key in ("from", "to"))
        last = f"DATE({year},3,0)" if step["to"] == "02-29" else f"DATE({year},{end})"
        return [f"DATE({year},{start})", last, f"C{row}-B{row}+1"]

    def _measured_formulas(self, row: int) -> dict[str, str]:
        formulas, reach = {}, self.weather["fill_within_steps"]
        for number, name in enumerate(self.measured):
            values, column = self._of_stations(number, row, row), self.columns[f"{name}, as reported"]
            mean = f"SUMPRODUCT({values},{self.weights})/SUMPRODUCT(ISNUMBER({values})*{self.weights})"
            formulas[f"{name}, as reported"] = f'IF(COUNT({values})=0,"",{mean})'
            guess = f"AVERAGE({column}{max(row - reach, 2)}:{column}{min(row + reach, self.last)})"
            if name == self.weather["roles"]["rain"]:
                guess = f"MAX({guess},{self.weather['least_filled_rain']})"
            formulas[name] = f"IF(D{row}=0,0,IF(ISNUMBER({column}{row}),{column}{row},{guess}))"
        return formulas

    def _water_formulas(self, cells: dict[str, str], before: str | None, step: dict, row: int) -> dict[str, str]:
        tmax, tmin, rain = (cells[self.weather["roles"][role]] for role in ("tmax", "tmin", "rain"))
        capacity, place = self.weather["soil_capacity"], f"RADIANS({self.term('latitude')})"
        year, tilt, sunset = f"2*PI()*{step['day_of_year']}/365", cells["declination"], cells["sunset angle"]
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

    def _write_check(self) -> None:
        steps = f'COUNTIF({self._span("D")},">0")'
        reported = [self._span(self.columns[f"{name}, as reported"]) for name in self.measured]
        filled = [self._span(self.columns[name]) for name in self.measured]
        final = ",".join(f"INDEX({span},MATCH(Season!$C${self.last},{self._span('B')},1))" for span in reported)
        counts = ",".join(f"COUNT({span})" for span in reported)
        odd = ["FALSE"]
        for number, name in enumerate(self.measured):
            values, role = self._of_stations(number, 2, self.last), self._role(name)
            least, most = _BOUNDS.get(role, (-90, 1e300))
            most = most * (1 if self.weather["step"] == "day" or role != "rain" else 5)
            odd.append(f'COUNTIF({values},"<{least - 0.001}")+COUNTIF({values},">{most}")>0')
        faults = {
            f"COUNTA(Weather!$A:$A)>{self.rows + 1}": f"Too many rows: paste at most {self.rows}",
            f"{self.unread}>0": "A date cannot be read: write it as 2001-09-30",
            self.repeated: "A place has the same date twice",
            f"COUNT({','.join(reported)})=0": "No weather for this zone and year has been pasted",
            f"COUNT({final})=0": "The season is unfinished",
            f"OR({','.join(odd)})": "A value cannot be weather: check for codes and units",
            f"{steps}-MIN({counts})>{self.weather['max_missing']}*{steps}": "Too much is missing",
            f"COUNT({','.join(filled)})<{len(filled) * (self.last - 1)}": "A gap is too long to fill",
        }
        self.check = "".join(f'IF({fault},"{words}",' for fault, words in faults.items()) + '"OK"' + ")" * len(faults)

    def _role(self, name: str) -> str:
        return next((role for role, column in self.weather["roles"].items() if column == name), "")

    def feature(self, number: int, feature: dict[str, Any], row: int) -> list[Any]:
        """Its value, threshold, and first and last date."""
        values, days, steps = (self._span(column) for column in (self.columns[feature["variable"]], "D", "A"))
        cover = feature.get("cover")
        first, last = feature.get("steps") or [self.term(f"{end} step of cover", cover) for end in ("first", "last")]
        inside, sign = f"({steps}>={first})*({steps}<={last})", "-" if feature.get("direction") == "below" else ""
        total, mean = (
            f"SUMPRODUCT({inside}*{values})",
            f"SUMPRODUCT({inside}*{days}*{values})/SUMPRODUCT({inside}*{days})",
        )
        beyond = f"({sign}({values}-G{row}))"
        formula = {
            "sum": total,
            "average": mean,
            "daily": f"SUMPRODUCT({inside}*{days}*({beyond}>0)*{beyond})",
            "count": f"SUMPRODUCT({inside}*{days}*({beyond}>0))",
            "total": f"MAX({sign}({total}-G{row}),0)",
            "mean": f"MAX({sign}({mean}-G{row}),0)",
        }[feature["form"]]
        threshold = None if cover is None else self.term("threshold of cover", cover)
        return [
            Live(formula),
            threshold,
            Live(f"INDEX({self._span('B')},{first})"),
            Live(f"INDEX({self._span('C')},{last})"),
        ]
