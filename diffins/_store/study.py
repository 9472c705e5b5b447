"""A result that is a set of tables and remarks, such as a sweep or a reproduction."""

from dataclasses import dataclass, field

import pandas as pd

from .._data.table import csv_text
from .._settings import Group
from . import codec
from .folder import MANIFEST, json_bytes, manifest_for
from .workspace import Workspace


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


def publish(study: Study, options: Group, workspace: Workspace) -> None:
    files = {f"{part.name}.csv": csv_text(part.rows).encode() for part in study.tables} | study.extra_files
    captions = {f"{part.name}.csv": part.caption for part in study.tables}
    files["metrics.json"] = json_bytes(
        {"title": study.title, "summary": study.summary, "tables": captions, "notes": study.remarks}
    )
    files["config.yaml"] = codec.settings_bytes(options)
    files[MANIFEST] = manifest_for("study", files)
    workspace.publish(files)
