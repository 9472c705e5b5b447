import re
import zipfile

import numpy as np
from helpers import ROOT

import diffins


def test_the_wheel_runs_away_from_the_checkout(python, tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    script = "from diffins._cli import main, usage; main(['train', 'predictor=mlp', '--cfg']); print(usage.CONF)"
    script += "; from diffins._store import pretrained as p; print(p._SHIPPED, p.read_checkpoint('summer_crops').ramp)"
    script += "; main(['fetch']); main(['template'])"
    result = python("-c", script, env={"PYTHONPATH": str(tmp_path / "site")})
    assert "name: mlp" in result.stdout and str(tmp_path / "site" / "diffins" / "conf") in result.stdout
    assert f"{tmp_path / 'site' / 'diffins' / 'checkpoints'} (0." in result.stdout and "us_corn" in result.stdout
    assert "capped_dekads" in result.stdout


def test_the_scripts_use_only_public_names():
    scripts = list(ROOT.glob("scripts/*.py"))
    private = r"diffins\._[a-z]|from diffins\S* import [^\n]*\b_[a-z]"
    assert scripts and [path.name for path in scripts if re.search(private, path.read_text())] == []


def test_synthetic_weather_is_correlated_by_distance():
    table = diffins.synthetic_portfolio(zones=150, periods=200)
    places = table.groupby("zone")[["lat", "lon"]].first().to_numpy()
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    correlation = table.pivot(index="period", columns="zone", values="rain_mid").corr().to_numpy()
    assert correlation[(distance > 0) & (distance < 1)].mean() > 0.7 > 0.3 > correlation[distance > 10].mean()
    assert table.loss.between(0, 1).all()
