"""The term sheet in plain words: a page for each zone, and one that lists them."""

import re
from datetime import datetime
from typing import Any

from ..._model.covers.forms import FORMS
from ..._model.sheet.measures import MEASURES
from ..templating import environment

_SERIES = {"tmax": "the day's highest temperature", "tmin": "the day's lowest temperature", "rain": "the day's rain"}


def pages(sheet: dict[str, Any]) -> dict[str, bytes]:
    templates = environment()
    templates.globals |= {"in_words": lambda feature, zone: in_words(feature, zone, sheet["weather"]), "day": day}
    templates.globals |= {"money": lambda share: money(share * sheet["sum_insured"]), "as_written": as_written}
    # Numbered, since ids may differ only in letter case, or hold what no file name may.
    paths = [
        f"zones/{n + 1}_{re.sub(r'[^A-Za-z0-9-]+', '_', zone['zone'])[:40]}.html"
        for n, zone in enumerate(sheet["zones"])
    ]
    page = templates.get_template("zone_sheet.html" if sheet["form"] == "sheet" else "zone_terms.html")
    files = {
        path: page.render(sheet=sheet, zone=zone).encode() for path, zone in zip(paths, sheet["zones"], strict=True)
    }
    return files | {"index.html": templates.get_template("terms.html").render(sheet=sheet, paths=paths).encode()}


def day(month_day: str) -> str:
    date = datetime.strptime(f"2000-{month_day}", "%Y-%m-%d")
    return f"{date.day} {date:%B}"


def money(amount: float) -> str:
    return f"{amount:,.2f}".removesuffix(".00") if amount >= 1 or not amount else f"{amount:.3g}"


def as_written(term: float) -> str:
    return f"{term:,.12g}".replace("-", "−")


def in_words(feature: dict[str, Any], zone: dict[str, Any], weather: dict[str, Any] | None) -> str:
    if weather is None:
        return feature["name"]
    terms = zone["covers"][feature["cover"]] if "cover" in feature else feature
    terms = zone["parts"][feature["part"]] if "part" in feature and zone else terms
    variable, unit = feature["variable"], weather["units"][feature["variable"]]
    role = next((role for role, name in weather["roles"].items() if name == variable), "")
    steps = {each["name"]: each["step"] for each in weather["measured"]}
    series = _SERIES.get(role, variable) if steps.get(variable) == "day" else variable
    dates = f"from {day(terms['from'])} to {day(terms['to'])}" if "from" in terms else "in that part of the season"
    if "cover" not in feature:
        what = "Total rain" if feature["form"] == "sum" else f"The average of {series}"
        return f"{what} {dates}, in {unit}" if unit else f"{what} {dates}"
    level = f"{terms['threshold']:g} {unit}".strip()
    if "measure" in feature:
        return MEASURES[feature["measure"]].in_words(series, f"{feature['direction']} {level}", terms["threshold"])
    wording = FORMS[feature["form"]].in_words(series, feature["direction"], level, dates)
    return f"{feature['name'][:1].upper()}{feature['name'][1:]}: {wording}"
