import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from helpers import COLUMNS, DAILY, daily_tables, small_table
from hypothesis import settings
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from sheets import written

import diffins
from diffins._cli import main
from diffins._runtime import compiler

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Most tests train on panels of one shape, so workers and subprocesses share their compilations.
CACHE = Path(__file__).parent.parent / ".pytest_cache" / "compiled"
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(CACHE)
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # as the command sets it
jax.config.update("jax_compilation_cache_dir", str(CACHE))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
# Test panels are tiny, so compiling costs more than running. Only programs on real panels are worth optimising.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11, 1)),
)
compiler._CPU_OPTIONS = {3e6: {}, float("inf"): {"xla_backend_optimization_level": 1}}
gc.set_threshold(200_000, 20, 100)


@pytest.fixture(autouse=True)
def figures_are_built_but_not_drawn(request, monkeypatch):
    """Drawing takes two seconds a report, so it is left to the tests that are marked `draws`."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda self, figure: None)
        monkeypatch.setattr(Figure, "draw", lambda self, renderer: None)


@pytest.fixture
def no_reports(monkeypatch):
    """A run's report takes longer than a small fit, and a test of many jobs reads none of them."""
    monkeypatch.setattr("diffins._report.render", lambda contents: b"")


@pytest.fixture
def optimised(monkeypatch):
    """For a test that runs its programs on daily weather so often that optimising them pays."""
    monkeypatch.setattr(compiler, "_CPU_OPTIONS", {1e5: {}, float("inf"): {"xla_backend_optimization_level": 1}})


@pytest.fixture
def one_cosine(monkeypatch):
    """Each of a validation's five cosines takes a long fit and decides nothing, so a test may ask for one alone."""
    monkeypatch.setattr("diffins._jobs.validate._WIDTHS", (0.1,))


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("DIFFINS_DATA"):
        pytest.skip("set DIFFINS_DATA to the folder of real panels")
    return Path(os.environ["DIFFINS_DATA"])


@pytest.fixture
def table():
    return small_table()


@pytest.fixture(scope="session")
def saved_run(tmp_path_factory):
    """A default run on disk. Tests that change it work on a copy."""
    return diffins.train(small_table(), data=COLUMNS, out=tmp_path_factory.mktemp("saved") / "run")


@pytest.fixture(scope="session")
def covers_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("covers") / "run"
    return diffins.train(*daily_tables(), data=DAILY, predictor="covers", evaluate={"folds": 2}, out=out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        return subprocess.CompletedProcess(words, code, *capsys.readouterr())

    return run


@pytest.fixture
def python(tmp_path):
    """Run a fresh interpreter, from an empty folder."""

    def run(*words, env=None):
        command = [sys.executable, *map(str, words)]
        return subprocess.run(command, cwd=tmp_path, env=os.environ | (env or {}), capture_output=True, text=True)

    return run


@pytest.fixture(scope="session")
def priced_run(tmp_path_factory):
    """The sheet of `sheets.SHEET`, on weather alone."""
    folder = tmp_path_factory.mktemp("priced")
    return diffins.price(written(folder), daily_tables()[1], out=folder / "run")
