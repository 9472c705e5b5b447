"""Composing settings with Hydra."""

import re
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .._common.errors import InputError
from .._settings import Group, Settings, unknown_key
from .arguments import Arguments

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = next(folder for folder in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if folder.is_dir())
_CHOICES = ("predictor", "method", "objective", "pricing")


def prepare(arguments: Arguments, schema: type[Settings] = Settings) -> list[str]:
    """Register the schema's defaults with Hydra, and return the overrides in its grammar."""
    base = _from_file(arguments.flags["--config"], schema) if "--config" in arguments.flags else schema()
    ConfigStore.instance().store(name="schema", node=base.model_dump(mode="json"))
    overrides = [_checked(word, base) for word in arguments.overrides]
    keys = {word.partition("=")[0] for word in overrides}
    if "--config" in arguments.flags:
        overrides = [f"{group}={getattr(base, group).name}" for group in _CHOICES if group not in keys] + overrides
    if "--config-dir" in arguments.flags:
        overrides.append(f"hydra.searchpath=[{quoted(str(Path(arguments.flags['--config-dir']).resolve()))}]")
    return overrides


def settings_of(arguments: Arguments, schema: type[Settings] = Settings) -> Any:
    overrides = prepare(arguments, schema)
    if sweep := next((o for o in OverridesParser.create().parse_overrides(overrides) if o.is_sweep_override()), None):
        raise InputError(f"{sweep.input_line} has several values. Write a list as [a,b], or sweep with train -m.")
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            return typed(compose("config", overrides), schema)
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
        (override,) = parser.parse_overrides([_checked(word, Settings())])
        if override.is_sweep_override():
            if not override.is_discrete_sweep():
                raise InputError(f"{word} is not a list of values. Write a,b,c or range(start,stop,step).")
            values = list(override.sweep_string_iterator() if as_words else override.sweep_iterator())
            if not values:
                raise InputError(f"{word} gives no values. List them as a,b,c.")
            grid[override.key_or_group] = values
            arguments.overrides.remove(word)
    return grid


def typed(config: DictConfig, schema: type[Settings] = Settings) -> Any:
    values: Any = OmegaConf.to_container(config, resolve=True)
    return schema(**values)


def explained(error: Exception) -> InputError:
    if isinstance(error, MissingConfigException) and error.options:
        extra = " Launchers need diffins's [sweep] extra." * ("launcher" in str(error))
        choice = (error.missing_cfg_file or "").replace("/", "=")
        return InputError(f"There is no {choice}. Use one of: {', '.join(error.options)}.{extra}")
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
        values = yaml.load(Path(path).read_text(encoding="utf-8-sig"), _TextLoader)
        return schema(**values)
    except (OSError, UnicodeError, yaml.YAMLError, TypeError, InputError) as error:
        raise InputError(f"--config {path} cannot be used: {' '.join(str(error).split())}") from None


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
        if key != "experiment" or not isinstance(base, Settings):
            _refuse_unknown(key, base)
    if (
        key.startswith("data.")
        and not re.search(r"\]\s*,\s*\[", value)
        and value not in ("null", "[]")
        and not _is_plain(value)
    ):
        # Column names are text, whatever Hydra's grammar would make of them.
        listed = re.fullmatch(r"\[(.*)\]", value)
        items = re.findall(r"""\s*('[^']*'|"[^"]*"|[^,]+)""", listed[1] if listed else value)
        value = ",".join(map(quoted, items))
        value = f"[{value}]" if listed else value
    try:
        OverridesParser.create().parse_overrides([f"{key}={value}"])
    except HydraException:
        raise InputError(f"{word} cannot be parsed. Write a list as 'key=[a,b]', and quote odd text.") from None
    return f"{key}={value}"


def _is_plain(value: str) -> bool:
    return bool(re.fullmatch(r"(range|choice|glob)\(.*\)|\$\{.*\}", value))


def _refuse_unknown(key: str, base: Group) -> None:
    node: Any = base
    parts = key.split(".")
    for depth, part in enumerate(parts):
        known = node.known_keys() if isinstance(node, Group) else []
        if part not in known:
            if elsewhere := [full for full in base.flat() if full.rpartition(".")[2] == parts[-1]]:
                raise InputError(f"There is no setting {key}. Did you mean {elsewhere[0]}?")
            raise InputError(unknown_key(".".join(parts[: depth + 1]), known))
        node = getattr(node, part)
