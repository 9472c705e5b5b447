"""diffins compare"""

from .arguments import Arguments
from .config import settings_of, show_settings, with_other_hosts


def run(arguments: Arguments) -> None:
    with with_other_hosts(arguments):
        _compare(arguments)


def _compare(arguments: Arguments) -> None:
    overwrite = arguments.switch("overwrite")
    settings = settings_of(arguments)
    if "--cfg" in arguments.flags:
        return show_settings(settings)
    from .._jobs.caveats import caveats_of
    from .._jobs.compare import compare_with
    from .._runtime.compile_cache import use_default_cache
    from .console import new_folder, progress, show_table

    use_default_cache()
    out = arguments.out or new_folder("compare")
    with progress() as show:
        table = compare_with(*arguments.tables(), settings, out, overwrite, show)
    print(*caveats_of(table), "Held out and re-priced:\n", sep="\n\n")
    first = ["zones", "risk_reduction", "mean_premium", "risk_reduction_at_equal_cost", "equal_cost"]
    columns = table.set_index("method").drop(columns="caveat", errors="ignore")
    show_table(columns[[*first, *columns.columns.drop(first)]].astype(object).T, index=True)
    print("\nmean_premium is what each costs. At equal cost, so much of each is bought that all cost equal_cost.")
    print(f"\nWrote {out}: see comparison.csv and report.html.")
