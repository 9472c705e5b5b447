"""Writes that fail or are cut short."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import daily_tables, small_table
from sheets import edited, written

import diffins


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and "unfinished" not in str(path.relative_to(folder)))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths if path.suffix != ".xlsx"}


@pytest.mark.parametrize("has_other_files", [False, True])
def test_terms_that_fail_at_any_step_leave_no_mixture_and_can_be_written_again(
    priced_run, tmp_path, monkeypatch, has_other_files
):
    later = diffins.price(written(tmp_path, edited("strike: 100", "strike: 90")), daily_tables()[1])
    zones, out = ["synthetic-01"], tmp_path / "terms"
    monkeypatch.setattr("diffins._report.terms.workbook.workbook", lambda sheet: b"slow to make")
    priced_run.terms(tmp_path / "old", zones=zones), later.terms(tmp_path / "new", zones=zones)
    old, new = files_in(tmp_path / "old"), files_in(tmp_path / "new")
    others = {"notes.txt": b"mine"} if has_other_files else {}
    for last in range(100):
        shutil.rmtree(out, ignore_errors=True)
        shutil.copytree(tmp_path / "old", out)
        for name, content in others.items():
            (out / name).write_bytes(content)
        steps = iter(range(last))

        def until_full(move, steps=steps):
            return lambda *paths: move(*paths) if next(steps, None) is not None else full()

        with monkeypatch.context() as patch:
            for name in ("rename", "replace"):
                patch.setattr(os, name, until_full(getattr(os, name)))
            try:
                later.terms(out, zones=zones)
                break
            except diffins.InputError:
                pass
        left = files_in(out)
        assert others.items() <= left.items()
        assert left.items() <= (old | others).items() or left.items() <= (new | others).items()
        assert has_other_files or left in (old, {})
        later.terms(out, zones=zones)
        assert files_in(out) == new | others and not list(tmp_path.rglob("*unfinished"))
    assert 5 < last < 99 and old != new


def full():
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_short_write_to_standard_output_is_one_line_and_an_error(saved_run, tmp_path, unbuffered):
    small_table().to_csv(tmp_path / "new.csv", index=False)
    with (tmp_path / "paid.csv").open("wb") as file:
        result = subprocess.run(
            [
                "sh",
                "-c",
                'ulimit -f 2; exec "$@"',
                "",
                sys.executable,
                "-m",
                "diffins",
                "pay",
                saved_run.folder,
                "new.csv",
            ],
            cwd=tmp_path,
            env=os.environ
            | {"PYTHONUNBUFFERED": unbuffered, "JAX_COMPILATION_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": "1"},
            stdout=file,
            stderr=subprocess.PIPE,
            text=True,
        )
    assert result.returncode == 2 and len(result.stderr.splitlines()) == 1 and "too large" in result.stderr


def test_a_folder_is_no_place_for_payouts(cli, saved_run):
    small_table().to_csv("new.csv", index=False)
    assert ".csv" in cli("pay", saved_run.folder, "new.csv", "out=.", "overwrite=true").stderr
