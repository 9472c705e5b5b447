"""What a GeoTIFF holds. Only its name says so."""

import re
from collections.abc import Collection, Sequence

from ..gap_codes import is_rain, is_temperature
from ..table import header_key

_RAIN_PRODUCTS = re.compile(r"chirps?(?![a-z])|imerg|tamsat|persiann|cmorph|mswep|(?<![a-z])(rfe|arc2)(?![a-z])")
_QUANTITIES = {"ndvi", "evi", "fpar", "lai", "lst", "pet", "et", "eto", "soil", "anom", "anomaly"}


def without_date(name: str, date: re.Match[str]) -> str:
    """Nor the other long numbers, such as a last day or the time at which it was made, nor folders of years."""
    rest = re.sub(r"(?<![^/])\d+/", "", name.replace(date[0], " "))
    rest = re.sub(r"(19|20)\d\d([-_.])\d\d\2\d\d|\d{4,}", " ", rest)
    return re.sub(r"[-_./ ]{2,}|[/ ]", "_", rest).strip("-_.")


def described(name: str) -> str:
    return f"{name} precipitation" if _RAIN_PRODUCTS.search(header_key(name)) else name


def renamed(names: Collection[str], wanted: Sequence[str]) -> dict[str, str]:
    """Each name, or the wanted one that it stands for."""
    found = {name: name for name in names}
    for want in wanted:
        if header_key(want) in map(header_key, names) or re.search(r"[*?\[]", want):
            continue
        fitting = [name for name in names if _words(want) <= _words(name)]
        if not fitting and len(names) == len(wanted) == 1:
            fitting = [name for name in names if not _is_something_else(name, want)]
        found |= dict.fromkeys(fitting, want)
    return found


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", header_key(name)))


def _is_something_else(name: str, wanted: str) -> bool:
    if is_rain(described(name)):
        return not is_rain(wanted)
    return is_temperature(name) or bool(_words(name) & _QUANTITIES)
