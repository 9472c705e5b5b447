"""The term sheet in plain words: each zone's contract, its annex of formulas, and the actuary's review.

The review is no part of the contract.
"""

import re
from typing import Any

from ..._model.covers.stated import SERIES
from ..._reading.calendar import date_in_words, slot_of
from ..templating import environment, money
from .sheet import SHOWN_SUM_INSURED

_LISTS = {"index.html": "terms.html", "review.html": "review.html"}
_OF_A_ZONE = {"zones": "zone_contract.html", "annex": "zone_annex.html", "review": "zone_review.html"}


def pages(sheet: dict[str, Any]) -> dict[str, bytes]:
    templates, insured = environment(), sheet.get("sum_insured", SHOWN_SUM_INSURED)
    templates.globals |= {"in_words": lambda feature, zone: in_words(feature, zone, sheet["weather"]), "day": day}
    templates.globals |= {"money": lambda share: money(share * insured), "sheet": sheet}
    # Numbered, since ids may differ only in letter case, or hold what no file name may.
    names = [f"{n + 1}_{re.sub(r'[^A-Za-z0-9-]+', '_', x['zone'])[:40]}.html" for n, x in enumerate(sheet["zones"])]
    files = {path: templates.get_template(template).render(names=names) for path, template in _LISTS.items()}
    for folder, template in _OF_A_ZONE.items():
        page = templates.get_template(template)
        for name, zone in zip(names, sheet["zones"], strict=True):
            files[f"{folder}/{name}"] = page.render(zone=zone, name=name)
    return {path: text.encode() for path, text in files.items()}


def day(month_day: str) -> str:
    return date_in_words(slot_of(month_day))


def role_in(weather: dict[str, Any], variable: str) -> str:
    return next((role for role, name in weather["roles"].items() if name == variable), "")


def in_words(feature: dict[str, Any], zone: dict[str, Any], weather: dict[str, Any] | None) -> str:
    if weather is None:
        return feature["name"]
    if "cover" in feature:
        return f"{feature['name'][:1].upper()}{feature['name'][1:]}: {zone['covers'][feature['cover']]['measures']}"
    terms = zone["parts"][feature["part"]] if "part" in feature and zone else feature
    variable, unit = feature["variable"], weather["units"][feature["variable"]]
    steps = {each["name"]: each["step"] for each in weather["measured"]}
    series = SERIES.get(role_in(weather, variable), variable) if steps.get(variable) == "day" else variable
    dates = f"from {day(terms['from'])} to {day(terms['to'])}" if "from" in terms else "in that part of the season"
    what = "Total rain" if feature["form"] == "sum" else f"The average of {series}"
    return f"{what} {dates}, in {unit}" if unit else f"{what} {dates}"
