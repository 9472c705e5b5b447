"""A predictor's caveat goes with every table of figures, as a last column."""

import pandas as pd

from .._common.errors import announce


def with_caveat(figures: pd.DataFrame, caveat: str | None) -> pd.DataFrame:
    return figures.assign(caveat=caveat) if caveat else figures


def caveats_of(figures: pd.DataFrame) -> list[str]:
    return list(figures["caveat"].dropna().unique()) if "caveat" in figures else []


def with_caveat_announced(figures: pd.DataFrame) -> pd.DataFrame:
    announce(caveats_of(figures))
    return figures
