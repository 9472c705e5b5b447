"""The one table reader, and the one table writer."""

from .history import read_features as read_features
from .history import read_history as read_history
from .rows import Rows as Rows
from .sources import Source as Source
from .sources import source_name as source_name
from .table import loosely as loosely
from .write import csv_bytes as csv_bytes
from .write import read_own_csv as read_own_csv
