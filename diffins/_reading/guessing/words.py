"""What columns in each role tend to be called, the likeliest first."""

import re
from collections.abc import Iterable, Sequence

from ..table.table import header_key

_CODES = (
    "zone",
    r".*(fips|geoid|fnid|adm.?id|nuts)",
    "geo",
    "station|site",
    r".*station.?(number|no\.?|id|code)",
    r"c[oó]d\.?",
)
ZONE = (*_CODES, "county|district|munic.*", "(sub)?location|village|commune|region|province|state|area|country|id|name")
PARENT = ("state|province|region|country|uf",)
YEAR = ("period", "year|yr|a[nñ]o|jahr|année", "harvest.?year|crop.?year|time.?period|ref.?date")
SEASON = ("season( name|_name)?",)
DATE = ("date|time|valid.?time|datetime|fecha|data|datum|yyyymmdd",)
A_DATE = r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[^\W\d]{3,9})[-/. ]\d{4})(?!\d)"
MONTH, DAY, DAY_OF_YEAR = ("month|mo|mm|m[eê]s",), ("day|dy|dd|d[ií]a",), ("doy|yday|day.?of.?year",)
YIELD = ("yield|yld", r".*(yield|rendim[ie]+nto|rendement|ertrag).*")
YIELD_ROWS = (*YIELD, r"yi(_.*)?|yld_.*")  # the last are Eurostat's codes
LOSS = ("loss", r".*(loss|mortality).*")
EXPOSURE = ("exposure|liability|sum.?insured", r"area|acres|hectares|herd|.*(area|acres).?(harvested|planted)")
LATITUDE, LONGITUDE = ("lat|latitude",), ("lon|long|lng|longitude",)
ROLES = {
    "tmax": ("(.*[_.-])?t_?max.*|t2m_max|tasmax|max.*temp.*|temp.*m[aá]x.*",),
    "tmin": ("(.*[_.-])?t_?min.*|t2m_min|tasmin|min.*temp.*|temp.*m[ií]n.*",),
}
NO_FEATURE = re.compile(r"produ[cç]|price|\bcode\b|\bid\b|flag|ansi|premium|\bcv\b|^unnamed|row\.names|^value$")
# For finding the header among a file's first rows.
USUAL = {"zone", "county", "geo", "station", "state", "period", "year", "date", "yield", "loss", "value", "lat", "lon"}


def likeliest(patterns: Sequence[str], names: Iterable[str]) -> str | None:
    names = list(names)
    found = (name for pattern in patterns for name in names if re.fullmatch(pattern, header_key(name)))
    return next(found, None)
