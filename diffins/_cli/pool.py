"""diffins pool"""

from .._settings import PoolSettings
from .arguments import Arguments
from .config import plain_settings, show_settings

_SHOWN = ["mean_surplus", "surplus_p5", "surplus_p95", "survival", "deficit_at_ruin"]
_MOST_REGIONS_SHOWN = 60


def run(arguments: Arguments) -> None:
    overwrite = arguments.switch("overwrite")
    settings = PoolSettings(**plain_settings(arguments, PoolSettings()))
    if "--cfg" in arguments.flags:
        return show_settings(settings)
    from .._jobs.pool import pool
    from .console import new_folder, show_table

    out = arguments.out or new_folder("pool")
    tables = pool(
        arguments.paths[0] if len(arguments.paths) == 1 else arguments.paths,
        out=out,
        overwrite=overwrite,
        **dict(settings),
    )
    models, regions = tables["models"], tables["regions"]
    print(f"After {settings.pool.years} years, over {settings.pool.paths:,} paths:\n")
    show_table(models[["model", "cover", *_SHOWN]])
    print(
        f"\nMonte Carlo errors are at most {models['mean_surplus_error'].max():,.4g} in mean surplus and "
        f"{models['survival_error'].max():.3f} in survival.\n\nEach region alone, on the terms of model 1:\n"
    )
    show_table(regions[["region", *_SHOWN]].head(_MOST_REGIONS_SHOWN))
    print(f"\nWrote {out}: see report.html, models.csv and, for all {len(regions):,} regions, regions.csv.")
