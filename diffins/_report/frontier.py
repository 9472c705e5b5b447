"""A sweep's protection against its premium."""

import pandas as pd

from .figures import BLUE, GREY, figure, svg


def frontier(result: pd.DataFrame) -> bytes:
    plot, (axis,) = figure(height=4)
    for part, label, colour in (("train", "in sample", GREY), ("held_out", "held out", BLUE)):
        if f"{part}_objective" in result:
            premium, fall = result[f"{part}_mean_premium"], 100 * result[f"{part}_risk_reduction"]
            axis.plot(premium, fall, "o", color=colour, label=label)
    axis.set(xlabel="mean premium rate", ylabel="fall in risk, %", title="Protection against premium")
    axis.legend()
    return svg(plot)
