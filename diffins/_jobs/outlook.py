"""An outlook, from new weather to its tables and its page."""

import os
from typing import Any

from .._common.errors import announce, count
from .._paying.outlook import Outlook, outlook
from .._paying.paying import Switches
from .._reading.table import Source
from .._store.run import StoredRun
from .._store.study import Part, Study
from .output import output


def outlook_of(
    run: StoredRun,
    weather: Source,
    changes: dict[str, Any],
    switches: Switches,
    out: str | os.PathLike | None,
    overwrite: bool,
) -> Outlook:
    notes: list[str] = []
    with output(out, "study", overwrite) as result:
        found = outlook(run, weather, changes, switches, notes)
        announce(notes)
        if out is not None:
            from .._report.outlook_plots import plots

            tables = [
                Part("portfolio", "The portfolio, for each unit insured", found.portfolio),
                Part("outlook", "Each zone, for each unit insured", found.zones),
                Part("years", "The portfolio's payout if the rest of the season is as in each past year", found.years),
            ]
            title, figures = (
                f"Outlook for the season of {found.portfolio['period'].iloc[0]}",
                plots(found, run.panel.coordinates),
            )
            result.publish(Study(title, tables, notes, figures, in_words(found)).files(run.settings))
    return found


def in_words(found: Outlook) -> str:
    now = found.portfolio.iloc[-1]
    if found.years["payout"].nunique() == 1:
        return f"With the weather up to {now['as_of']}, the portfolio pays {now['expected']:.2%} of the sum insured."
    return (
        f"With the weather up to {now['as_of']}, the portfolio is expected to pay {now['expected']:.2%} of the sum "
        f"insured, and between {now['low']:.2%} and {now['high']:.2%} in 8 seasons of 10. Its chance of paying "
        f"anything is {now['chance']:.0%}. This rests on {count(len(found.years), 'past year')}, and is no weather "
        "forecast."
    )
