"""The one table reader, and the one table writer."""

from .claims import read_claims
from .history import read_features, read_history
from .rows import Rows
from .sources import Source, source_name
from .table import loosely
from .write import csv_bytes, read_own_csv

__all__ = [
    "Rows",
    "Source",
    "csv_bytes",
    "loosely",
    "read_claims",
    "read_features",
    "read_history",
    "read_own_csv",
    "source_name",
]
