"""The words that a sheet's files have for the terms, in reading and in writing."""

from ..._model.sheet.given import GivenCover
from ..._model.sheet.measures import MEASURES

# Degree days under a name that suits rain or soil water.
DAILY_EXCESS = "daily excess"
# The `data` settings that say how weather is read, and so belong to a sheet.
WEATHER_KEYS = (
    *("date", "zone", "weather_zone", "features", "tmax", "tmin", "rain", "units", "max_missing"),
    *("missing", "trace", "flags", "accumulated"),
)
BY_ZONE = "by zone"
SEASON_COLUMNS = ("season", "season from", "season to")
NOT_USED_FOR = "not_used_for"
AMOUNTS = ("limit", "rate", "cap")


def words_for(cover: GivenCover) -> dict[str, str]:
    """For each term that the cover can have."""
    words = {"first": "from", "last": "to"}
    if MEASURES[cover.measure].has_daily_threshold:
        words["threshold"] = "above" if cover.side > 0 else "below"
    elif cover.measure == "wettest days":
        words["threshold"] = "days"
    return words | {term: term for term in ("strike", "exit", "rate", "limit")}


def fault_of(cover: GivenCover | None, term: str, value: float) -> str | None:
    """Why no cover can have that number."""
    if (term in AMOUNTS and value < 0) or (term == "rate" and value == 0):
        return f"A {term} cannot be {'negative' if value else '0'}. For no cover, write a limit of 0."
    if cover and cover.measure == "wettest days" and term == "threshold" and (value < 1 or value % 1):
        return "The number of days must be whole, and at least 1."
    return None
