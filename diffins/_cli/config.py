"""Composing settings with Hydra, and finding a user's own code from the command line."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .._common.errors import InputError, how_to_install
from .._common.options import TARGET, unknown_key
from .._settings import Choice, Extensible, Group, Schema
from .arguments import Arguments


def look_in_current_folder() -> None:
    """Let a user's code be imported from the current folder, as `python` would, but last, so that no file there stands
    in for a library.
    """
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)


def take_user_code(arguments: Arguments, *also: str) -> dict[str, Any]:
    """Take the `predictor` and `objective` overrides out, for a command that opens a run."""
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from hydra.errors import HydraException

    given: dict[str, Any] = {}
    for word in list(arguments.overrides):
        group, dot, name = word.lstrip("+").partition("=")[0].partition(".")
        if dot and group in ("predictor", "objective", *also):
            try:
                given.setdefault(group, {})[name] = OverridesParser.create().parse_override(word).value()
            except HydraException:
                raise InputError(f"{word} cannot be parsed. Quote odd text.") from None
            arguments.overrides.remove(word)
    for group, values in given.items():
        if TARGET not in values:
            raise InputError(f"The {group} is fixed by the run. Its settings are taken only beside {group}.{TARGET}.")
        look_in_current_folder()
    return given


if TYPE_CHECKING:
    from .._job_settings import Settings

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = next(folder for folder in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if folder.is_dir())
_CHOICES = ("predictor", "method", "objective", "pricing")
_EXTENSIBLE = ("predictor", "method", "objective", "optimizer")
_PATHS = ("data.calendar", "data.stations", "data.polygons", "predictor.from_run", "predictor.checkpoint", "sheet")
_PLUGIN_LAUNCHERS = {f"hydra/launcher/{name}" for name in ("joblib", "submitit_slurm", "submitit_local")}


def prepare(arguments: Arguments) -> list[str]:
    """Register the schema's defaults with Hydra, and return the overrides in its grammar."""
    overrides = [_checked(word, Schema()) for word in arguments.overrides]
    keys = {word.partition("=")[0].lstrip("+") for word in overrides}
    path = arguments.flags.get("--config")
    base = Schema() if path is None else _without_targets(_from_file(path, Schema), keys, path)
    ConfigStore.instance().store(name="schema", node=base.model_dump(mode="json"))
    if path is not None:
        overrides = [f"{group}.name={getattr(base, group).name}" for group in _CHOICES if group not in keys] + overrides
    if "--config-dir" in arguments.flags:
        overrides.append(f"hydra.searchpath=[{quoted(str(Path(arguments.flags['--config-dir']).resolve()))}]")
    return overrides


def _without_targets(base: Schema, overridden: set[str], path: str) -> Schema:
    """A --config file may be a run's, from anyone. So code is imported only where the command itself names it."""
    for group in _EXTENSIBLE:
        own, is_named = getattr(base, group), f"{group}.{TARGET}" in overridden
        if own.target is not None and not is_named and group not in overridden:
            raise InputError(
                f"--config {path} names code to import, which only the command may do. If you trust it, add "
                f"{group}.{TARGET}={own.target_path}."
            )
        # A built-in class's keys are not arguments of the user's code, nor the other way round.
        keep_options = is_named == (own.target is not None)
        kept = {key: value for key, value in own.values().items() if keep_options or key in own.known_keys()}
        base = base.replace(**{group: kept | {TARGET: None}})
    return base


def settings_of(arguments: Arguments) -> "Settings":
    overrides = prepare(arguments)
    if sweep := next((o for o in OverridesParser.create().parse_overrides(overrides) if o.is_sweep_override()), None):
        raise InputError(f"{sweep.input_line} has several values. Write a list as [a,b], or sweep with train -m.")
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            return typed(compose("config", overrides), given_keys(arguments))
    except (HydraException, OmegaConfBaseException) as error:
        raise explained(error) from None


def show_settings(settings: Group) -> None:
    print(settings.to_yaml(), end="")


def take_grid(arguments: Arguments, as_words: bool = False) -> dict[str, list[Any]]:
    """Take the overrides that have several values out of `arguments`."""
    grid = {}
    with initialize_config_dir(str(CONF), version_base="1.3"):  # glob(*) asks Hydra what a group holds
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    for word in list(arguments.overrides):
        (override,) = parser.parse_overrides([_checked(word, Schema())])
        if override.is_sweep_override():
            if not override.is_discrete_sweep():
                raise InputError(f"{word} is not a list of values. Write a,b,c or range(start,stop,step).")
            values = list(override.sweep_string_iterator() if as_words else override.sweep_iterator())
            if not values:
                raise InputError(f"{word} gives no values. List them as a,b,c.")
            grid[override.key_or_group] = values
            arguments.overrides.remove(word)
    return grid


def given_keys(arguments: Arguments) -> set[str]:
    """Name the keys that the command or its --config file gives a value, even if that is the default."""
    keys = {word.partition("=")[0].lstrip("+") for word in arguments.overrides}
    if path := arguments.flags.get("--config"):
        for group, values in read_as_text(Path(path)).items():
            keys |= {f"{group}.{key}" for key, x in values.items() if x} if isinstance(values, dict) else {group}
    return keys | {f"{group}.name" for group in _CHOICES if group in keys}


def typed(config: DictConfig, given: set[str]) -> "Settings":
    values: Any = OmegaConf.to_container(config, resolve=True)
    checked = Schema(**values | ({"data": {}} if values["sheet"] else {}))  # most mistakes are found before JAX loads
    from .._job_settings import Settings
    from .._jobs.sheets import on_basis

    for group in (getattr(checked, name) for name in _EXTENSIBLE):
        if group.target is not None:
            look_in_current_folder()
            group.code.loaded  # noqa: B018  a wrong name is told of at once
    if values["sheet"]:  # what is neither given nor changed is left to the sheet
        for key, usual in Settings().flat().items():
            group, _, name = key.rpartition(".")
            own = values[group] if group else values
            if key not in given and own.get(name, usual) == usual:
                own.pop(name, None)
    return on_basis(values)


def explained(error: Exception) -> InputError:
    if isinstance(error, MissingConfigException) and error.missing_cfg_file in _PLUGIN_LAUNCHERS:
        return InputError(f"This launcher is missing. {how_to_install('sweep')}")
    if isinstance(error, MissingConfigException) and error.options:
        choice = "=".join((error.missing_cfg_file or "").rsplit("/", 1))
        return InputError(f"There is no {choice}. Use one of: {', '.join(error.options)}.")
    return InputError(" ".join(str(error).split("\n\n")[0].split()) + " Check the settings with --cfg.")


def plain_settings(arguments: Arguments, base: Group) -> dict[str, Any]:
    """The overrides as nested values, for commands that have no config groups to compose."""
    path = arguments.flags.get("--config")
    config = OmegaConf.create({} if path is None else _from_file(path, type(base)).model_dump(mode="json"))
    for override in OverridesParser.create().parse_overrides([_checked(word, base) for word in arguments.overrides]):
        if override.is_sweep_override():
            raise InputError(f"{override.input_line} has several values. Write a list as [a,b].")
        OmegaConf.update(config, override.key_or_group, override.value())
    values: Any = OmegaConf.to_container(config)
    return values


def _from_file(path: str, schema: type[Group]) -> Any:
    try:
        # Every value is read as text and typed by the schema: YAML alone turns 01001 into 513 and NO into false.
        text = Path(path).read_text(encoding="utf-8-sig")
        values = yaml.load(text, _TextLoader)
        for group in _EXTENSIBLE:  # the arguments of a user's code have no schema to type them
            if group in values and isinstance(values[group], dict) and values[group].get(TARGET):
                values[group] = yaml.safe_load(text)[group]
        _refuse_resolvers(values)
        return schema(**values)
    except (OSError, UnicodeError, yaml.YAMLError, TypeError, InputError) as error:
        raise InputError(f"--config {path} cannot be used: {' '.join(str(error).split())}") from None


def read_as_text(path: Path) -> Any:
    """A YAML file whose values are all text, for a schema to type."""
    try:
        return yaml.load(path.read_text(encoding="utf-8-sig"), _TextLoader)
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise InputError(
            f"{path} cannot be read: {' '.join(str(error).split())}. Check the path and its YAML."
        ) from None


def _refuse_resolvers(value: Any) -> None:
    """The file may have come from anyone, and a resolver could copy the environment's secrets into a result."""
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            _refuse_resolvers(part)
    elif isinstance(value, str) and "${" in re.sub(r"\$\{[\w.]+\}", "", value):
        raise InputError(
            f"{value} calls a resolver. A file may only refer to another setting, as in ${{data.sheet}}. Write the "
            "value itself, or give it in the command."
        )


class _TextLoader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [resolver for resolver in resolvers if resolver[0].endswith(":null")]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


def quoted(text: str) -> str:
    text = text.strip()
    return text if re.fullmatch(r"""(['"]).*\1""", text) else "'" + text.replace("'", r"\'") + "'"


def _checked(word: str, base: Group) -> str:
    key, _, value = word.partition("=")
    bare = key.lstrip("+")
    if not bare.startswith("hydra"):
        key = bare
        if key != "experiment" or not isinstance(base, Schema):
            _refuse_unknown(key, base)
        if _is_a_classes_own(key, base):
            key = f"++{key}"
    if key in ("data.where", "data.units", "data.roles") and value not in ("null", "[]"):
        return _by_column(key, value)
    if key == "data.season" and value.startswith("{"):
        return _by_column(key, value)
    if key.lstrip("+") in _PATHS and value != "null":  # a path may hold commas
        return f"{key}={quoted(value)}"
    if key.startswith("data.") and value not in ("null", "[]") and not _is_plain(value):
        value = ",".join(map(_as_text, _lists(value)))
    try:
        OverridesParser.create().parse_overrides([f"{key}={value}"])
    except HydraException:
        if any(value.count(opening) != value.count(closing) for opening, closing in ("()", "[]", "{}")):
            raise InputError(f"{word} cannot be parsed. Write a list as 'key=[a,b]', and quote odd text.") from None
        return f"{key}={quoted(value)}"  # such as ~/é or [::1]:1234, which Hydra's grammar has no place for
    return f"{key}={value}"


def _lists(value: str) -> list[str]:
    """Split the lists of a sweep, as in `[rain (mm)],[heat, rain]`.

    A name may hold brackets, and in quotes commas too.
    """
    if not re.fullmatch(r"\[.*\]", value):
        return [value]
    parts, depth = [""], 0
    for token in re.findall(r"""(?<=[\[,])\s*(?:'[^']*'|"[^"]*")|.""", value):
        depth += (token == "[") - (token == "]")
        parts[-1:] = [parts[-1], ""] if token == "," and depth == 0 else [parts[-1] + token]
    return [part.strip() for part in parts]


def _as_text(value: str) -> str:
    """Column names are text, whatever Hydra's grammar would make of them."""
    items = ",".join(map(quoted, _items(value)))
    return f"[{items}]" if re.fullmatch(r"\[.*\]", value) else items


def _items(value: str) -> list[str]:
    return re.findall(r"""\s*('[^']*'|"[^"]*"|[^,]+)""", re.sub(r"^\[(.*)\]$", r"\1", value))


def listed(value: str) -> list[str]:
    """The texts of `[a,"b, c"]`."""
    return [re.sub(r"""^(['"])(.*)\1$""", r"\2", item.strip()) for item in _items(value)]


def _by_column(key: str, value: str) -> str:
    """Hydra's grammar has no quoted keys, and column names need them. So the mapping goes as text, for the schema."""
    if not re.fullmatch(r"\{.*\}", value):
        raise InputError(f"{key}={value} cannot be parsed. Write it as '{key}={{column:value}}'.")
    return f"{key}={quoted(value)}"


def _is_plain(value: str) -> bool:
    return bool(re.fullmatch(r"(range|choice|glob)\(.*\)|\$\{.*\}", value))


def _is_a_classes_own(key: str, base: Group) -> bool:
    """Such a key is not in the schema. The class that it is for checks it."""
    group, dot, name = key.partition(".")
    node = getattr(base, group, None)
    return bool(dot) and isinstance(node, Choice | Extensible) and name not in node.known_keys()


def _refuse_unknown(key: str, base: Group) -> None:
    node: Any = base
    parts = key.split(".")
    for depth, part in enumerate([] if _is_a_classes_own(key, base) else parts):
        known = node.known_keys() if isinstance(node, Group) else []
        if part not in known:
            if elsewhere := [full for full in _every_key(base) if full.rpartition(".")[2] == parts[-1]]:
                raise InputError(f"There is no setting {key}. Did you mean {elsewhere[0]}?")
            raise InputError(unknown_key(".".join(parts[: depth + 1]), known))
        node = node.values()[part]


def _every_key(base: Group) -> list[str]:
    if not isinstance(base, Schema):
        return list(base.flat())
    from .._job_settings import Settings

    return list(Settings().flat())


@contextmanager
def with_other_hosts(arguments: Arguments) -> Iterator[None]:
    words = [word for word in arguments.overrides if word.startswith("compute.")]
    if "--cfg" in arguments.flags or not any(word.startswith("compute.coordinator=") for word in words):
        yield
        return
    from .._runtime.job import job

    with job(settings_of(replace(arguments, overrides=words)).compute):
        yield
