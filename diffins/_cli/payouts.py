"""diffins payouts"""

from .._common.errors import InputError
from .._jobs.run import load
from .arguments import Arguments
from .console import new_folder


def run(arguments: Arguments) -> None:
    overwrite, seasons, out = (
        arguments.switch("overwrite"),
        arguments.take("seasons"),
        arguments.out or new_folder("payouts"),
    )
    arguments.out = None
    arguments.refuse_the_rest("payouts")
    if seasons is not None and not seasons.isdecimal():
        raise InputError(f"seasons={seasons} is refused: write a whole number.")
    tables = load(arguments.paths[0]).payouts(
        seasons=None if seasons is None else int(seasons), out=out, overwrite=overwrite
    )
    sizes = tables["recorded"]["period"].nunique(), tables["simulated"]["season"].nunique()
    print(
        f"Wrote {out}: recorded.csv has {sizes[0]:,} periods, and simulated.csv {sizes[1]:,} seasons, each with its "
        "chance."
    )
