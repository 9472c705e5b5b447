import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import COLUMNS, NO_FOLDS

import diffins


@pytest.fixture
def folder(saved_run, tmp_path):
    return shutil.copytree(saved_run.folder, tmp_path / "run")


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_folder_holds_plain_files(saved_run):
    header = "zone,slope,intercept,cap,trigger,exit,premium,payout_frequency,risk_before,risk_after,held_out"
    assert (saved_run.folder / "contracts.csv").read_text().startswith(header)
    assert (
        (saved_run.folder / "held_out.csv")
        .read_text()
        .startswith("zone,period,fold,loss,predicted_loss,payout,premium")
    )
    for part in ("train", "held_out"):
        assert {"objective", "risk_reduction", "capital", "mean_premium"} <= saved_run.metrics[part].keys()
    for name in ("weights.npz", "state.npz", "panel.npz"):
        with np.load(saved_run.folder / name, allow_pickle=False) as arrays:
            assert dict(arrays)


def test_a_run_is_never_overwritten_unasked(folder, table):
    (folder / "my notes.txt").write_text("mine")
    before = snapshot(folder)
    settings = {"data": COLUMNS, "evaluate": NO_FOLDS, "out": folder}
    with pytest.raises(diffins.InputError, match="overwrite=true"):
        diffins.train(table, **settings)
    with pytest.raises(diffins.InputError, match="no column"):
        diffins.train(table.drop(columns="loss"), **settings, overwrite=True)
    assert snapshot(folder) == before
    assert diffins.train(table, **settings, overwrite=True).metrics["held_out"] is None
    assert (folder / "my notes.txt").read_text() == "mine"


def test_a_folder_of_other_things_is_left_alone(saved_run, tmp_path):
    (tmp_path / "contracts.csv").write_text("mine")
    with pytest.raises(diffins.InputError, match="not a run folder"):
        saved_run.save(tmp_path, overwrite=True)
    assert snapshot(tmp_path) == {"contracts.csv": b"mine"}


def test_the_seed_decides_the_result(table, tmp_path):
    first, again, other = (
        diffins.train(table, data=COLUMNS, predictor="mlp", evaluate=NO_FOLDS, seed=s) for s in (1, 1, 2)
    )
    assert first.folder is None
    pd.testing.assert_frame_equal(first.contracts, again.contracts, check_exact=True)
    assert not first.contracts.equals(other.contracts)
    pd.testing.assert_frame_equal(first.save(tmp_path / "run").pay(table), first.pay(table), check_exact=True)
