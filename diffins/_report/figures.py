"""Matplotlib figures in one style, drawn without touching its global state."""

import io
import warnings
from typing import Any

import matplotlib
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#7a828c"


def figure(columns: int = 1, rows: int = 1, height: float = 3.2, **options: Any) -> tuple[Figure, list[Any]]:
    plot = Figure(figsize=(9.5, height * rows), layout="constrained")
    axes = list(plot.subplots(rows, columns, squeeze=False, **options).flat)
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return plot, axes


def plain(text: str, most: int = 32) -> str:
    """A user's text for a label: shortened, and with no dollar sign left to start a formula."""
    text = "".join(filter(str.isprintable, text))
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def svg(plot: Figure) -> bytes:
    buffer = io.BytesIO()
    # Text stays text, so the browser's fonts draw every script; the fixed salt makes the file repeatable.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "diffins"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot.get_layout_engine().execute(plot)  # type: ignore[union-attr]
        plot.set_layout_engine(None)  # else saving would draw everything twice
        plot.savefig(buffer, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    return buffer.getvalue()
