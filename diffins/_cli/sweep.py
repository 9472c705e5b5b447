"""diffins sweep"""

from .arguments import Arguments
from .config import settings_of, take_grid

_FRONTIER = {"pricing.max_premium": [0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15]}


def run(arguments: Arguments) -> None:
    overwrite, grid = arguments.switch("overwrite"), take_grid(arguments)
    settings = settings_of(arguments)
    from .._jobs.caveats import caveats_of
    from .._jobs.sweep import sweep_with
    from .._runtime.compile_cache import use_default_cache
    from .console import new_folder, progress, show_table

    use_default_cache()
    out, grid = arguments.out or new_folder("sweep"), grid or _FRONTIER
    with progress() as show:
        table = sweep_with(*arguments.tables(), settings, grid, out, overwrite, show)
    print(*caveats_of(table), "Held out and in sample:", sep="\n\n")
    show_table(table[[*grid, *table.filter(regex="(reduction|mean_premium)$")]])
    print(f"\nWrote {out}: see sweep.csv and report.html.")
