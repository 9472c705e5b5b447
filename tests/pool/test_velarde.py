import re

import numpy as np
import pandas as pd
import pytest

from diffins._jobs.reproduce import velarde


@pytest.mark.parametrize("correlation", [0, 0.8, -0.8])
def test_the_slides_generator(correlation):
    signal, loss = np.concatenate(
        [velarde.simulate("linear", correlation, np.random.default_rng(s)) for s in range(20)], axis=-1
    )
    np.testing.assert_allclose(np.cov(signal), 2 * np.array([[1, correlation], [correlation, 1]]), atol=0.1)
    assert [loss.mean(), np.std(loss - 1.5 * signal)] == pytest.approx([7.5, 1], abs=0.05)


@pytest.mark.slow
def test_our_rows_stand_beside_the_published_ones(cli):
    result = cli("reproduce", "velarde", "replications=2", "generators=[logistic,logistic_cubic]", "out=study")
    table, each = pd.read_csv("study/logistic.csv"), pd.read_csv("study/replications.csv")
    assert list(table.source[:5]) == ["ours", "published", "ours", "published", "ours"]
    strike = each.query("generator == 'logistic' and correlation == 'zero' and method == 'strike'")
    assert table.required_capital[0].startswith(f"{strike.required_capital.median():.3g} [")
    assert "joint, mlp" in set(each.method)
    capital = each.query("generator == 'logistic'").pivot_table(
        "required_capital", ["correlation", "replication"], "method"
    )
    saving = (100 * (1 - capital.lp / capital.strike)).groupby("correlation").median()
    printed = re.search(r"logistic: the LP needs (\S+)% to (\S+)% less capital", result.stdout).groups()
    assert list(map(float, printed)) == pytest.approx([saving.min(), saving.max()], abs=0.6) and saving.median() > 0
