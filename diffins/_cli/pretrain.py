"""diffins pretrain"""

from pathlib import Path
from typing import Any

from .._common.errors import InputError
from .arguments import Arguments
from .config import CONF, read_as_text, settings_of, show_settings, with_other_hosts


def run(arguments: Arguments) -> None:
    overwrite, resume = arguments.switch("overwrite"), arguments.switch("resume")
    panels = panels_of(*arguments.paths)
    with with_other_hosts(arguments):
        settings = settings_of(arguments)
        if "--cfg" in arguments.flags:
            return show_settings(settings)
        if not arguments.out:
            raise InputError("Name the checkpoint's folder with out=.")
        from .._jobs.pretrain import pretrain_with
        from .._runtime.compile_cache import use_default_cache
        from .console import progress

        use_default_cache()
        with progress() as show:
            pretrain_with(panels, settings, arguments.out, overwrite, resume, show)
    print(f"Wrote {arguments.out}: see report.html. Use it as predictor.checkpoint={arguments.out}.")


def panels_of(name: str, data_folder: str | None = None) -> Any:
    """From a shipped list or a user's. Its paths are relative to the data folder, or else to the file's own."""
    shipped = CONF / "panels" / f"{name}.yaml"
    path = shipped if shipped.is_file() and not Path(name).is_file() else Path(name).expanduser()
    folder, panels = Path(data_folder or ("." if path == shipped else path.parent)).expanduser(), read_as_text(path)

    def located(paths: Any) -> Any:
        return list(map(located, paths)) if isinstance(paths, list) else str(folder / Path(str(paths)).expanduser())

    def with_paths(group: Any, *keys: str) -> Any:
        if not isinstance(group, dict):
            return group
        group = group | {key: located(group[key]) for key in keys if group.get(key)}
        return group | (
            {"data": with_paths(group["data"], "calendar", "stations", "polygons")} if "data" in group else {}
        )

    return (
        {key: with_paths(each, "table", "weather") for key, each in panels.items()}
        if isinstance(panels, dict)
        else panels
    )
