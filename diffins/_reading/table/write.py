"""Writing CSV in which a user's text stays text, and reading it back exactly."""

import re

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

# A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*(?!-\d+(\.\d+)?$)[=+\-@\t\r]")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_SAMPLE = 1000
TEXT_COLUMNS = ("panel", "zone", "location", "station", "unit", "period", "region", "risk", "model")


def escape(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_bytes(frame: pd.DataFrame, header: bool = True) -> bytes:
    """The frame as UTF-8 CSV. Floats keep every digit, so the file holds the very numbers that were scored."""
    first = ",".join(_quoted(escape(str(name))) for name in frame.columns).encode() + b"\n" if header else b""
    if frame.empty:
        return first
    # Arrow's own writer would quote all text, and write 1.0 as 1. pandas's takes ten times as long.
    cells = [_as_text(column).cast(pa.large_string()).fill_null("") for _, column in frame.items()]
    lines = pc.binary_join_element_wise(*cells, pa.scalar(",", pa.large_string()))
    text = pc.binary_join(pa.LargeListArray.from_arrays([0, len(lines)], lines), pa.scalar("\n", pa.large_string()))
    return first + text[0].as_buffer().to_pybytes() + b"\n"


def _as_text(column: pd.Series) -> pa.Array:
    is_number = pd.api.types.is_float_dtype(column) or pd.api.types.is_integer_dtype(column)
    if is_number and column.iloc[:_SAMPLE].nunique() > _SAMPLE / 4:
        return _numbers_as_text(column)
    codes, values = pd.factorize(column)  # what is repeated, as a zone's premium is, is spelt out once
    texts = _numbers_as_text(values) if is_number else pa.array([_quoted(escape(str(x))) for x in values], pa.string())
    return texts.take(pa.array(codes, mask=codes < 0))


def _numbers_as_text(numbers: pd.Series | pd.Index) -> pa.Array:
    text = pa.array(numbers, from_pandas=True).cast(pa.string())
    if pd.api.types.is_integer_dtype(numbers):
        return text
    return pc.if_else(pc.ascii_is_decimal(pc.ascii_ltrim(text, "-")), pc.binary_join_element_wise(text, ".0", ""), text)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def read_own_csv(raw: bytes) -> pd.DataFrame:
    """Undo `csv_bytes`."""
    options = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(TEXT_COLUMNS, pa.string()), null_values=[""])
    frame = pyarrow.csv.read_csv(pa.BufferReader(raw), convert_options=options).to_pandas()
    for name in frame.columns.intersection(TEXT_COLUMNS):
        if frame[name].str.startswith("'").any():
            frame[name] = frame[name].map(unescape, na_action="ignore")
    return frame
