"""diffins compare"""

from .arguments import Arguments
from .config import settings_of, show_settings


def run(arguments: Arguments) -> None:
    overwrite = arguments.switch("overwrite")
    settings = settings_of(arguments)
    if "--cfg" in arguments.flags:
        return show_settings(settings)
    from .._jobs.compare import compare_with
    from .._runtime.devices import use_default_cache
    from .console import new_folder, progress, show_table

    use_default_cache(settings.compute)
    out = arguments.out or new_folder("compare")
    with progress() as show:
        table = compare_with(arguments.path(0), arguments.path(1), settings, out, overwrite, show)
    print("Held out and re-priced:\n")
    show_table(table.set_index("method").astype(object).T, index=True)
    print(f"\nWrote {out}: see comparison.csv and report.html.")
