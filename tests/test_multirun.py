from pathlib import Path

import yaml


def test_cfg_prints_each_jobs_settings_and_trains_nothing(cli):
    result = cli("train", "-m", "objective.tail=0.1,0.3", "--cfg", "out=sweep")
    assert [job["objective"]["tail"] for job in yaml.safe_load_all(result.stdout)] == [0.1, 0.3]
    assert result.returncode == 0 and not Path("sweep").exists()
