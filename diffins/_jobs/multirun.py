"""The folder of `diffins train -m`, as a result that has a report."""

from pathlib import Path

import pandas as pd

from .._reading.table import read_own_csv
from .._report.sweeps import sweep_study
from .._settings import Group
from .._store.folder import MANIFEST, Contents, checksum, manifest_for
from .._store.run import StoredRun


def sweep_files(rows: pd.DataFrame, first_job: Group) -> dict[str, bytes]:
    """What stands beside the jobs' own folders, but for the report. The manifest is last."""
    results = ("folder", "error", "caveat", *rows.filter(regex="^(held_out|train)_"))
    note = "Each job's run is in the folder of its number. The settings shown here are those of one job."
    study = sweep_study(f"A sweep of {len(rows)} jobs", rows, [key for key in rows if key not in results], [note])
    files = study.files(first_job)
    return files | {MANIFEST: manifest_for("study", {name: checksum(name, each) for name, each in files.items()})}


def opened_for_report(folder: Path) -> Contents:
    """Any result. A sweep of format 1 or 2 has only its table, which is enough."""
    if (folder / MANIFEST).exists() or not ((folder / "sweep.csv").exists() and (folder / "multirun.yaml").exists()):
        return Contents(folder).verified()
    rows = read_own_csv((folder / "sweep.csv").read_bytes())
    best = StoredRun(Contents(folder / str(int(rows["folder"].iloc[0])), kind="run"))
    return Contents(sweep_files(rows, best.settings))
