"""The one table reader, and the one table writer."""

from .files import Source
from .rows import Rows, read_features, read_history
from .write import csv_text, read_own_csv

__all__ = ["Rows", "Source", "csv_text", "read_features", "read_history", "read_own_csv"]
