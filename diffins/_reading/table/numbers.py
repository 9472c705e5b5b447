"""Number columns, as people write them: decimal commas, thousands separators, percents, money, flags and gaps."""

import numbers
import re
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from ..._common.errors import listing
from ..._settings import Data, Reading
from .features import apply_flags
from .ranges import common_code, equal_to
from .table import Table, header_key

# Eurostat's letters, but for those that could be a unit or a multiplier: c, m, and the pair bn.
_LETTERS = "(?!bn)[bdefinprsuvz]{1,3}"
# Statistics Canada writes its letters with no space, and others mark a footnote.
KNOWN_FLAGS = rf"[*†‡]+|[eprEPR]|(?<= ){_LETTERS}|[(\[](?:{_LETTERS}|[EPR¹²³]|\*+)[)\]]"


def _unit_letters(table: Table, header: str) -> set[str]:
    """List the letters that are no flag in this column, but inches, Fahrenheit or a hemisphere."""
    hemispheres = "nsewNSEW" if re.match(r"(?i)lat|lon|lng", header) else ""
    return {"in", *"f" * table.quantity(header).is_temperature, *hemispheres}


def _without_flags(cells: pd.Series, units: set[str], declared: Sequence[str]) -> tuple[pd.Series, list[str]]:
    """The cells, and the flags that were taken off them. A gap's own flag, as in `: c`, goes too."""
    flagged = re.compile(rf"(.*[\d%]|:) *({'|'.join([*map(re.escape, declared), KNOWN_FLAGS])})|(:) *(\S{{1,3}})")
    plain, flags = {}, []
    for position, cell in cells[cells.str.contains(r"\D$") | bool(declared)].items():
        if (found := flagged.fullmatch(cell)) and (found[2] not in units or found[2] in declared):
            plain[position] = found[1] or found[3]
            flags += [found[2]] if plain[position] != ":" else []
    if plain:
        cells = cells.copy()
        cells.loc[list(plain)] = list(plain.values())
    return cells, sorted(set(flags))


# The bracketed ones are USDA's codes for withheld or unavailable figures.
MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "(d)", "(na)", "(x)", "(s)"}
MISSING |= {":", ".", "..", "...", "…"}  # of Eurostat, Stata, the World Bank and IBGE
_TRACE = {"t", "tr", "trace"}  # in dated rain
# Only known names count, since a word beside an amount may as well be "lakh" or "million".
_CURRENCY_NAMES = (
    "USD EUR GBP CHF CAD AUD NZD JPY CNY RMB INR PKR BDT LKR NPR IDR PHP VND THB KHR MMK KZT UAH RUB TRY PLN EGP MAD "
    "KES TZS UGX RWF ETB NGN GHS ZAR ZMW MWK MZN XOF XAF CFA FCFA BRL ARS MXN COP PEN CLP BOB UYU PYG GTQ "
    "Rs KSh TSh USh Rp Tk Birr"
)
CURRENCY = rf"(?:(?:US|R|C|A|GH)?[$€£¥₹₦₱₫₵₽₺₴৳฿]|(?i:{'|'.join(_CURRENCY_NAMES.split())})\.?)"
_AROUND_AN_AMOUNT = rf"^(-?){CURRENCY} *| *(?:{CURRENCY}|/[-=])$"


def _pattern(point: str, group: str) -> str:
    western = "|".join(rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" for mark in (group, " ", "['’]"))
    indian = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"[+-]?(?:(?:\d+|{western}|{indian})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"


_PATTERNS = {"point": _pattern(r"\.", ","), "comma": _pattern(",", r"\.")}
_GROUPING = {"point": "[ '’,]", "comma": "[ '’.]"}


def amounts_in(text: str) -> dict[str, float]:
    """What one typed amount may mean, by its decimal mark. Two that differ leave it ambiguous."""
    digits = re.sub(_AROUND_AN_AMOUNT, r"\1", text.replace("−", "-"))
    marks = [mark for mark, pattern in _PATTERNS.items() if re.fullmatch(pattern, digits)]
    return {mark: float(re.sub(_GROUPING[mark], "", digits).replace(",", ".")) for mark in marks}


class _Text:
    """The text cells of one column. Each distinct one is parsed once."""

    def __init__(self, table: Table, header: str, texts: pd.Series, is_text: np.ndarray, data: Reading) -> None:
        self.table, self.header = table, header
        codes, distinct = pd.factorize(texts.array[is_text])
        cells = pd.Series(distinct).astype("str").str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
        cells, gaps = cells.str.strip().str.replace("−", "-"), _gaps(table, header, data)
        is_gap = cells.str.lower().isin(gaps)
        cells, self.status_flags = _without_flags(cells.mask(is_gap, ""), _unit_letters(table, header), data.flags)
        known = ~cells.str.lower().isin(gaps).to_numpy()
        self.rows, is_known = is_text.copy(), known[codes]  # flags for the rows whose text is no gap
        self.rows[is_text] = is_known
        # Each of those rows has a place among the distinct cells.
        cells, self.codes = cells[known], (np.cumsum(known, dtype=np.int32) - 1)[codes][is_known]
        self.digits, self.currencies = cells.str.removesuffix("%").str.rstrip(), []
        if (is_money := cells.str.contains(f"^-?{CURRENCY} *[-0-9]|[0-9] *(?:{CURRENCY}|/[-=])$")).any():
            self.currencies = list(cells[is_money].str.extract(f"({CURRENCY})", expand=False).dropna().unique())
            self.digits = self.digits.mask(is_money, self.digits.str.replace(_AROUND_AN_AMOUNT, r"\1", regex=True))
        self.fits = {mark: self.digits.str.fullmatch(form).to_numpy(dtype=bool) for mark, form in _PATTERNS.items()}
        self.percent = cells.str.endswith("%").to_numpy(dtype=bool)

    def marks(self) -> set[str]:
        """The decimal marks that some cell can only be read with."""
        point, comma = self.fits["point"], self.fits["comma"]
        return {mark for mark, only in (("point", point & ~comma), ("comma", comma & ~point)) if only.any()}

    def mark(self, file_marks: set[str]) -> str:
        """The column's decimal mark: by its own cells, or else by those of the other columns."""
        own = self.marks()
        if len(own) == 2:
            return max(own, key=lambda mark: (self.fits[mark][self.codes].sum(), mark))
        if len(own or file_marks) == 1:
            return next(iter(own or file_marks))
        # A file that has no use for commas may come from where points separate thousands. So may 36.600 beside 950.
        padded = self.digits.str.contains(r"\.\d\d0").any() and self.digits.str.fullmatch(r"[1-9]\d*").any()
        doubtful = "[.,]" if self.table.delimiter not in (",", None) or file_marks or padded else ","
        unsure = self.digits.str.contains(doubtful).to_numpy(dtype=bool) & self.fits["point"]
        remedy = "Set data.decimal=point or data.decimal=comma."
        self._refuse(unsure, f"Its mark may separate thousands or decimals. {remedy}")
        return "point"

    def parse(self, mark: str) -> np.ndarray:
        """Give the number of each of `rows`."""
        if len(self.currencies) > 1:
            mixed = listing(self.currencies)
            raise self.table.error(f"column {self.header!r} mixes {mixed}. Convert it to one currency.")
        is_dash = self.digits.isin(["-", "–", "—"]).to_numpy()
        self._refuse(is_dash, "A dash may be a zero or a gap. For a zero, write 0; for a gap, list it in data.missing.")
        self._refuse(
            ~self.fits[mark],
            f"That is not a finite number with a decimal {mark}. Correct it, or if it marks a gap, list it in "
            "data.missing. For a trace of rain, use data.trace, and for a status flag at its end, data.flags.",
        )
        plain = self.digits.str.replace(_GROUPING[mark], "", regex=True).str.replace(",", ".")
        values = plain.astype("float64").to_numpy(copy=True)
        if self.percent.any():
            is_bare = ~self.percent & (values != 0)
            self._refuse(is_bare, "Other cells of the column have a percent sign. Write them all one way.")
            # Moving the point in decimal keeps 7.3% the very same number as 0.073.
            values[self.percent] = [float(Decimal(cell).scaleb(-2)) for cell in plain[self.percent]]
        return values[self.codes]

    def _refuse(self, bad_cells: np.ndarray, message: str) -> None:
        bad_rows = np.zeros(len(self.rows), bool)
        bad_rows[self.rows] = bad_cells[self.codes]
        self.table.refuse(bad_rows, self.header, message)


def read_numbers(
    table: Table, headers: Sequence[str], data: Reading, notes: list[str], refuse_codes: bool = True
) -> np.ndarray:
    """The columns as a (rows, columns) array, with NaN at the gaps."""
    values = np.empty((len(table.row_numbers), len(headers)), order="F")
    read_numbers_into(list(values.T), table, headers, data, notes, refuse_codes)
    return values


def read_numbers_into(
    columns: list[np.ndarray], table: Table, headers: Sequence[str], data: Reading, notes: list[str], refuse_codes: bool
) -> None:
    pairs = list(zip(headers, columns, strict=True))
    traces = {header: _trace_markers(table, header, data, notes) for header in headers}
    texts = [_split(table, header, traces[header], column, data) for header, column in pairs]
    marks = set().union(*(text.marks() for text in texts if text))
    for (header, column), text in zip(pairs, texts, strict=True):
        if text:
            column[text.rows] = text.parse(data.decimal or text.mark(marks))
        if text and text.status_flags:
            notes.append(
                f"{table.name}: some numbers in {header!r} carry the status flags {listing(text.status_flags)}, as "
                "provisional or estimated ones do. They are used like the others."
            )
        erase_marked(column, _gaps(table, header, data))
        table.refuse(np.isinf(column), header, "Replace the infinity with a number, or leave the cell empty.")
    apply_flags(table, headers, columns, notes)
    for header, column in pairs if refuse_codes else ():
        if (code := common_code(column)) is not None:
            remedy = f"That looks like a code for a gap. If so, add 'data.missing=[{code:g}]'."
            table.refuse(column == code, header, remedy)


def _gaps(table: Table, header: str, data: Reading) -> set[str]:
    return gap_markers(header, data) | set(table.gap_codes)


def _trace_markers(table: Table, header: str, data: Reading, notes: list[str]) -> set[str]:
    """What stands for rain too slight to measure, which is a dry day and no gap.

    As a gap it would take the rain of other stations or days.
    """
    stated = {table.trace_codes[header]} if header in table.trace_codes else set()
    gaps = _gaps(table, header, data)
    if stated & gaps:
        notes.append(f"{table.name} says that {min(stated)} in {header!r} is a trace, so it is 0 and not a gap.")
    is_dated_rain = isinstance(data, Data) and data.date and table.quantity(header).is_rain
    return stated | _for_column(header, data.trace) | (_TRACE - gaps if is_dated_rain else set())


def _without_traces(column: pd.Series, markers: set[str]) -> pd.Series:
    if not markers:
        return column
    codes = pd.to_numeric(pd.Series(sorted(markers)), errors="coerce").dropna()
    if pd.api.types.is_numeric_dtype(column):
        if codes.empty:
            return column
        return column.mask(np.isin(column.to_numpy(np.float32, na_value=np.nan), np.float32(codes)), 0)
    cells = pd.Series(column.dropna().unique(), dtype=object)
    texts = cells.astype(str).str.strip().str.lower()
    found = cells[texts.isin(markers) | pd.to_numeric(texts, errors="coerce").isin(codes)]
    return column.astype(object).mask(column.isin(found), "0") if len(found) else column


def erase_marked(values: np.ndarray, markers: set[str]) -> None:
    sentinels = pd.to_numeric(pd.Series(sorted(markers)), errors="coerce").dropna().to_numpy()
    for sentinel in sentinels:  # an infinity may be declared too
        values[equal_to(values, sentinel) if np.isfinite(sentinel) else values == sentinel] = np.nan


def gap_markers(header: str, data: Reading) -> set[str]:
    return MISSING | _for_column(header, data.missing)


def _for_column(header: str, markers: Sequence[str]) -> set[str]:
    """One written as `column:marker` holds for that column alone."""
    own = f"{header_key(header)}:"
    return {header_key(marker).removeprefix(own).strip().replace("−", "-") for marker in markers}


def _split(table: Table, header: str, traces: set[str], values: np.ndarray, data: Reading) -> _Text | None:
    """Copy the cells that are numbers already into `values`, and return the others."""
    column = _without_traces(table[header], traces)
    if pd.api.types.is_numeric_dtype(column):
        values[:] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return None
    values[:], is_text = np.nan, column.notna().to_numpy()
    kind = column.dtype.categories.dtype if isinstance(column.dtype, pd.CategoricalDtype) else column.dtype
    if not isinstance(kind, pd.StringDtype):
        typed = np.array([isinstance(cell, numbers.Real | Decimal) for cell in column], bool)
        truth = np.array([isinstance(cell, bool) for cell in column], bool)
        if (typed & ~truth).any():  # a column of nothing else is an indicator, but among numbers TRUE is a slip
            typed &= ~truth
        values[typed] = column[typed].to_numpy(dtype=np.float64)
        is_text, column = is_text & ~typed, column.astype("str")
    return _Text(table, header, column, is_text, data)
