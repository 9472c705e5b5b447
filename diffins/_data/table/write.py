"""Writing CSV in which a user's text stays text, and reading it back exactly."""

import re

import pandas as pd
import pyarrow.csv

# A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*(?!-\d+(\.\d+)?$)[=+\-@\t\r]")
TEXT_COLUMNS = ("zone", "location", "station", "unit", "period", "region", "risk", "model")


def escape(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_text(frame: pd.DataFrame) -> str:
    """The frame as CSV. Floats keep every digit, so the file holds the very numbers that were scored."""
    safe = frame.copy(deep=False)
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            safe[name] = frame[name].map({text: escape(str(text)) for text in frame[name].dropna().unique()})
    return safe.to_csv(index=False, lineterminator="\n")


def read_own_csv(raw: bytes) -> pd.DataFrame:
    """Undo `csv_text`."""
    options = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(TEXT_COLUMNS, pyarrow.string()), null_values=[""])
    frame = pyarrow.csv.read_csv(pyarrow.BufferReader(raw), convert_options=options).to_pandas()
    for name in frame.columns.intersection(TEXT_COLUMNS):
        frame[name] = frame[name].map(unescape, na_action="ignore")
    return frame
