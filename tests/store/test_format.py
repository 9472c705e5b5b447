"""The folders named for a format were written by the release of that format. They never change, and must always open.

Their data are synthetic. Their reports are left out for size, and are written again here.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import TESTS
from packaging.version import Version

import diffins
from diffins._store.folder import FORMAT_VERSION

FROZEN = TESTS / "format_1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FROZEN / "regional", tmp_path / "run")


@pytest.mark.parametrize("name", ["regional", "mlp_clusters", "linear_lags", "strike"])
def test_a_format_1_run_opens_whole_and_pays_as_it_did(cli, name):
    run = diffins.load(shutil.copytree(FROZEN / name, name))
    expected = pd.read_csv(
        FROZEN / f"{name}_payouts.csv", dtype={"zone": str, "period": str, "location": str}, keep_default_na=False
    )
    assert expected.payout.any()
    pd.testing.assert_frame_equal(run.pay(FROZEN / "weather.csv"), expected, rtol=1e-12, atol=1e-14)
    assert len(run.contracts) == run.metrics["zones"] and len(run.held_out) == 4 * 16
    assert cli("report", name).returncode == 0 and "<h2>Zones" in Path(name, "report.html").read_text()
    assert cli("train", "--config", f"{name}/config.yaml", "--cfg").returncode == 0
    assert run.save("copy").metrics == run.metrics


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize(
    ("name", "weather"),
    [
        ("regional", "weather.csv"),
        ("mlp_reinsured", "weather.csv"),
        ("covers_stations", "daily.csv"),
        ("linear_grid", "grid.nc"),
    ],
)
def test_a_format_2_run_opens_whole_and_pays_as_it_did(cli, name, weather):
    frozen = FROZEN.with_name("format_2")
    run = diffins.load(shutil.copytree(frozen / name, name))
    expected = pd.read_csv(frozen / f"{name}_payouts.csv", dtype={"zone": str, "period": str, "location": str})
    assert expected.payout.any() and json.loads(Path(name, "run.json").read_text())["format_version"] == 2
    pd.testing.assert_frame_equal(run.pay(frozen / weather), expected, rtol=1e-12, atol=1e-14)
    assert len(run.contracts) == run.metrics["zones"] and len(run.held_out)
    assert cli("report", name).returncode == 0 and "<h2>Zones" in Path(name, "report.html").read_text()
    assert cli("train", "--config", f"{name}/config.yaml", "--cfg").returncode == 0
    assert cli("terms", name).returncode == (2 if "mlp" in name else 0)
    assert run.save("copy").metrics == run.metrics


@pytest.mark.parametrize(
    ("name", "weather"),
    [
        ("regional", ["weather.csv"]),
        ("sequence", ["daily.csv"]),
        ("pretrained_seasons", ["daily.csv"]),
        ("sheet_seasons", ["by_station.csv", "ndvi.csv"]),
    ],
)
def test_a_format_3_run_opens_whole_and_pays_as_it_did(cli, name, weather):
    frozen = FROZEN.with_name("format_3")
    run = diffins.load(shutil.copytree(frozen / name, name))
    expected = pd.read_csv(frozen / f"{name}_payouts.csv", dtype={"zone": str, "period": str}, keep_default_na=False)
    assert expected.payout.any() and json.loads(Path(name, "run.json").read_text())["format_version"] == 3
    is_network = name in ("sequence", "pretrained_seasons")
    # A network's weights are float32, so its last digits depend on the processor.
    tolerance = 1e-5 if is_network else 1e-12
    paid = run.pay([frozen / each for each in weather])
    pd.testing.assert_frame_equal(paid, expected, rtol=tolerance, atol=tolerance / 10)
    assert len(run.contracts) == run.metrics["zones"]
    assert cli("report", name).returncode == 0 and "<h2>Zones" in Path(name, "report.html").read_text()
    assert cli("train", "--config", f"{name}/config.yaml", "--cfg").returncode == 0
    assert cli("terms", name).returncode == (2 if is_network else 0)


@pytest.mark.parametrize(
    ("name", "table"),
    [("area", "seasons.csv"), ("area_sites", "seasons.csv"), ("book", "seasons.csv"), ("composed_covers", "daily.csv")],
)
def test_a_format_4_run_opens_whole_and_pays_as_it_did(cli, name, table):
    frozen = FROZEN.with_name("format_4")
    run = diffins.load(shutil.copytree(frozen / name, name))
    expected = pd.read_csv(frozen / f"{name}_payouts.csv", dtype={"zone": str, "period": str}, keep_default_na=False)
    assert expected.payout.any() and json.loads(Path(name, "run.json").read_text())["format_version"] == 4
    pd.testing.assert_frame_equal(run.pay(frozen / table), expected, rtol=1e-12, atol=1e-14)
    assert len(run.contracts) == run.metrics["zones"] and len(run.held_out)
    assert cli("report", name).returncode == 0 and "<h2>Zones" in Path(name, "report.html").read_text()
    assert cli("terms", name).returncode == 0
    if name == "composed_covers":  # its settings name the sheet that was priced
        shutil.copy(f"{name}/terms/sheet.yaml", "composed.yaml")
    assert cli("train", "--config", f"{name}/config.yaml", "--cfg").returncode == 0


@pytest.mark.usefixtures("one_cosine")
def test_a_format_1_run_still_validates_and_pools(folder):
    report = diffins.validate(folder)
    assert report["recompute_error"] < 1e-9 and report["passed"]
    assert len(diffins.pool(folder, pool={"paths": 100})["regions"]) == 4


@pytest.mark.slow
@pytest.mark.usefixtures("one_cosine")
def test_a_format_2_run_validates_on_its_stored_capital_and_says_so(cli):
    result = cli("validate", shutil.copytree(FROZEN.with_name("format_2") / "regional", "run"))
    assert result.returncode == 0 and "train it again before you quote" in result.stderr
    assert json.loads(Path("run/validation.json").read_text())["recompute_error"] < 1e-9


def test_the_version_is_above_that_of_every_earlier_format():
    """Else a run could be resumed by other code than began it."""
    manifests = [json.loads(path.read_text()) for path in FROZEN.parent.glob("format_*/*/run.json")]
    earlier = {Version(each["diffins"]) for each in manifests if each["format_version"] < FORMAT_VERSION}
    assert Version(diffins.__version__) > max(earlier)


@pytest.mark.parametrize("name", ["run.json", "weights.npz", "contracts.csv", "config.yaml", "panel.npz"])
@pytest.mark.parametrize("harm", [lambda path: path.write_bytes(path.read_bytes()[:-30]), Path.unlink])
def test_a_damaged_run_gets_one_clear_error(cli, folder, name, harm):
    harm(folder / name)
    for command in (["pay", folder, FROZEN / "weather.csv"], ["report", folder], ["pool", folder]):
        result = cli(*command)
        assert result.returncode == 2 and name in result.stderr and len(result.stderr.splitlines()) == 1


def test_a_newer_format_asks_for_an_upgrade_and_is_left_alone(cli, folder):
    manifest = json.loads((folder / "run.json").read_text()) | {"format_version": 99}
    (folder / "run.json").write_text(json.dumps(manifest))
    for command in (
        ["pay", folder, FROZEN / "weather.csv"],
        ["validate", folder],
        ["train", f"out={folder}", "resume=true"],
    ):
        assert "Upgrade diffins" in cli(*command).stderr
    assert json.loads((folder / "run.json").read_text()) == manifest
