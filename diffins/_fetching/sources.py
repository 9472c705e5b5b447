"""The pinned addresses, hashes and ids."""

from pathlib import Path
from typing import Any

import yaml

# Every value is read as text: YAML alone would turn the state 01 into a number.
SOURCES: dict[str, Any] = yaml.load(Path(__file__).with_suffix(".yaml").read_bytes(), yaml.BaseLoader)
