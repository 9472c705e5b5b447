"""A result that is a set of tables and remarks, such as a sweep or a reproduction."""

from dataclasses import dataclass, field

import pandas as pd

from .._reading.table import csv_bytes
from .._settings import Group
from .folder import json_bytes


@dataclass(frozen=True)
class Part:
    name: str
    caption: str
    rows: pd.DataFrame


@dataclass(frozen=True)
class Study:
    title: str
    tables: list[Part]
    remarks: list[str]
    extra_files: dict[str, bytes] = field(default_factory=dict)
    summary: str = ""

    def files(self, options: Group) -> dict[str, bytes]:
        captions = {f"{part.name}.csv": part.caption for part in self.tables}
        metrics = {"title": self.title, "summary": self.summary, "tables": captions, "notes": self.remarks}
        return {
            **{f"{part.name}.csv": csv_bytes(part.rows) for part in self.tables},
            **self.extra_files,
            "metrics.json": json_bytes(metrics),
            "config.yaml": options.to_yaml().encode(),
        }
