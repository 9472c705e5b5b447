"""What a sweep shows, whether it ran as one program or as many jobs."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._store.study import Part, Study
from .figures import BLUE, GREY, figure, plain, svg

_MOST_IN_A_LEGEND = 10


def sweep_study(title: str, rows: pd.DataFrame, keys: Sequence[str], notes: list[str]) -> Study:
    """`keys` are the columns of the settings that were varied."""
    done = rows.dropna(subset="train_objective")
    varied = [key for key in keys if done[key].nunique() > 1]
    plots = {f"against {re.sub(r'[^A-Za-z0-9_.]', '_', key)}.svg": _against(done, key, varied) for key in varied}
    remark = "The best held-out figure of many is itself a little too good. Confirm it on later periods."
    caveats = " ".join(rows["caveat"].dropna().unique()) if "caveat" in rows else ""
    tables, notes = [Part("sweep", "Every setting", rows)], [*idle_in_sweep(rows, keys), remark, *notes]
    return Study(title, tables, notes, plots | {"frontier.svg": _frontier(done)}, summary=caveats)


def idle_in_sweep(rows: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    """A note for each setting whose values all gave the same figures."""
    rows, notes = rows.dropna(subset="train_objective"), []
    for key in keys:
        lines = [line for _, line in _lines(rows, key, keys) if line[key].nunique() > 1]
        figures = [line.filter(regex="^(held_out|train)_").to_numpy(float) for line in lines]
        if lines and all(np.allclose(each, each[0], rtol=1e-7, atol=0, equal_nan=True) for each in figures):
            why = " Nothing in this fit is random, so seeds say nothing of its doubt." if key == "seed" else ""
            notes.append(f"Varying {key} changed nothing: all its values gave the same figures.{why}")
    return notes


def _lines(rows: pd.DataFrame, key: str, keys: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    """The rows that differ only in `key`, with the other settings' values as a label."""
    others = [other for other in keys if other != key]
    labels = [", ".join(f"{other}={row[other]}" for other in others) for row in rows.to_dict("records")]
    return [(str(label), line) for label, line in rows.groupby(np.array(labels), sort=False)]


def _against(rows: pd.DataFrame, key: str, keys: Sequence[str]) -> bytes:
    plot, (axis,) = figure(height=3.6)
    part, numbers = "held_out" if "held_out_objective" in rows else "train", pd.to_numeric(rows[key], errors="coerce")
    if is_numeric := bool(numbers.notna().all()):
        rows = rows.assign(position=numbers)
    else:
        position, names = pd.factorize(rows[key].astype(str), sort=True)
        rows = rows.assign(position=position)
        axis.set_xticks(range(len(names)), list(map(plain, names)))
    lines = _lines(rows.sort_values("position"), key, keys)
    for label, line in lines:
        style = "o-" if is_numeric else "o"
        axis.plot(line["position"], 100 * line[f"{part}_risk_reduction"], style, label=plain(label, 80))
    axis.set(xlabel=plain(key, 80), ylabel=f"{'held-out' if part == 'held_out' else 'in-sample'} fall in risk, %")
    if 1 < len(lines) <= _MOST_IN_A_LEGEND:
        axis.legend()
    return svg(plot)


def _frontier(result: pd.DataFrame) -> bytes:
    plot, (axis,) = figure(height=4)
    for part, label, colour in (("train", "in sample", GREY), ("held_out", "held out", BLUE)):
        if f"{part}_objective" in result:
            premium, fall = result[f"{part}_mean_premium"], 100 * result[f"{part}_risk_reduction"]
            axis.plot(premium, fall, "o", color=colour, label=label)
    axis.set(xlabel="mean premium rate", ylabel="fall in risk, %", title="Protection against premium")
    axis.legend()
    return svg(plot)
