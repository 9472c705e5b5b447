from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import DAILY

from diffins._cli.usage import CONF
from diffins._job_settings import Settings
from diffins._jobs import benchmark
from diffins._jobs.benchmark import GENERATORS, Task
from diffins._jobs.compare import Comparison

TASKS = {name: Task(**entry) for name, entry in yaml.safe_load((CONF / "benchmark.yaml").read_text())["tasks"].items()}
TWO = "tasks=[dev*/upside*40*linear,dev*/square*40*]"


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(benchmark, "FRESH_PERIODS", 56)
    monkeypatch.setattr(benchmark, "DRAWS", 1)


@pytest.mark.parametrize("name", GENERATORS)
def test_the_best_fall_is_that_of_a_search_with_the_true_distribution(name):
    """The best payout is the excess of one of the loss's conditional quantiles over some level."""
    noise, *_ = normals = np.random.default_rng(1).normal(size=(7, 100_000))
    mean, deviation = GENERATORS[name](normals[1:])
    loss, falls = np.clip(mean + deviation * noise, 0, 1), []

    def cvar(values):
        return np.partition(values, -20_000)[-20_000:].mean()

    for quantile in (0.4, 0.6, 0.8) if np.ndim(deviation) else (0,):
        for level in np.arange(0.05, 0.5, 0.003):
            payout = np.maximum(mean + quantile * deviation - level, 0)
            if (premium := 1.2 * np.mean(payout)) <= 0.05:
                falls.append(1 - (cvar(loss - payout) + premium) / cvar(loss))
    (stated,) = {task.best_fall for task in TASKS.values() if task.generator == name}
    assert max(falls) == pytest.approx(stated, abs=0.005)


def test_no_state_or_generator_is_in_both_parts():
    development, test = (
        {each for name, task in TASKS.items() if name.startswith(part) for each in (*task.states, task.generator)}
        for part in ("development", ("test/generated", "test/long", "test/20", "test/forward"))
    )
    assert development & test == {None}
    assert not any(task.quick for name, task in TASKS.items() if name.startswith("test"))


def test_own_code_joins_and_an_interrupted_run_resumes(cli, small, monkeypatch):
    words = "benchmark", ".", TWO, "compare.methods=[two_stage,joint]", "method._target_=user_code.least_squares"
    assert cli(*words, "out=whole").returncode == 0
    rows = pd.read_csv("whole/benchmark.csv").set_index(["task", "method"])
    falls = rows.risk_reduction.unstack()
    assert list(falls) == ["joint", "two_stage", "your least_squares"] and len(falls) == 3
    np.testing.assert_allclose(falls.loc["development/generated/mean"], falls.drop("development/generated/mean").mean())
    np.testing.assert_allclose(rows.lead.unstack(), falls.sub(falls.two_stage, axis=0), atol=1e-12)
    assert (rows.lead_low.unstack().joint > 0).all() and "your least_squares" in Path("whole/report.html").read_text()

    started, on_panel = [], Comparison.on_panel

    def failing_once(self, name, *tables):
        started.append(name)
        if len(started) == 2:
            raise KeyboardInterrupt
        return on_panel(self, name, *tables)

    monkeypatch.setattr(Comparison, "on_panel", failing_once)
    with pytest.raises(KeyboardInterrupt):
        cli(*words, "out=cut")
    assert "objective.tail" in cli(*words, "objective.tail=0.1", "out=cut", "resume=true").stderr
    assert cli(*words, "out=cut", "resume=true").returncode == 0
    assert started[1:] == [started[1]] * 2  # the first task was not run again
    assert Path("cut/benchmark.csv").read_text() == Path("whole/benchmark.csv").read_text()


@pytest.mark.parametrize(
    ("word", "said"),
    [
        ("tasks=*Spanish*", "diffins fetch spain_wheat"),
        ("tasks=barley", "matches no task"),
        ("data.trend=none", "The suite fixes data.trend"),
        ("tasks=*long/Iowa corn", "has 1 of a task's"),
        ("tasks=*long/Iowa soybeans", "us_soybeans.parquet cannot be used"),
    ],
)
def test_what_the_suite_cannot_run_on_is_refused(cli, word, said):
    pd.DataFrame({"county": ["19001"], "year": 2000, "yield": 1, "lat": 42, "lon": -94}).to_parquet("corn_belt.parquet")
    for name in ("us_soybeans.parquet", "us_daily.parquet", "us_stations.csv"):
        Path(name).write_text("cut short")
    result = cli("benchmark", ".", word, "out=result")
    assert result.returncode == 2 and said in result.stderr


def test_the_real_tables_have_each_tasks_yields(data_folder):
    for task in TASKS.values():
        if task.years:
            keys = {"zone": "county", "period": "year"} if "corn" in task.fetch.split()[0] else {}
            table, weather, _ = task.panels(data_folder, Settings(data=keys | DAILY))[0]
            assert len(table) == task.yields and (weather is None or weather.is_file())
