"""What Hydra is given to compose: the words that a user types, and YAML files.

In both, names and paths must stay text. A file is a shipped one, a user's own, or one that may have come from anyone.
"""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from .._common.errors import InputError
from .._common.options import TARGET
from .._settings import Extensible, Group, Schema
from .._settings.schema import PATHS
from .arguments import unquoted

_PATHS = (*PATHS, "out", "panels", "hydra.run.dir", "hydra.sweep.dir")
_NAMES = ("data.", "evaluate.test", "pricing.book", "table", "weather", "tasks")


def quoted(text: str) -> str:
    return QuotedString(unquoted(text.strip()), Quote.single).with_quotes()


def listed(value: str) -> list[str]:
    """The texts of `[a,"b, c"]`."""
    items = re.findall(r"""\s*('[^']*'|"[^"]*"|[^,]+)""", re.sub(r"^\[(.*)\]$", r"\1", value))
    return [unquoted(item.strip()) for item in items]


def _as_names(value: str) -> str:
    """Quote each name of `a,b`, of `[a,b]` or of `[rain (mm)],[a,b]`. A name may hold brackets."""
    if not re.fullmatch(r"\[.*\]", value):
        return ",".join(map(quoted, listed(value)))
    lists = re.split(r"""(?<=\])\s*,\s*(?=\[)""", value)
    return ",".join(f"[{','.join(map(quoted, listed(each)))}]" for each in lists)


def parsed(word: str, loader: ConfigLoader | None = None) -> Override:
    """Any key may be set without `+`. `glob(*)` asks the `loader` what a group holds."""
    key, _, value = word.partition("=")
    key = key if "hydra" in key.partition(".")[0] else key.lstrip("+")
    is_for_hydra = re.fullmatch(r"null|\[\]|(range|choice|glob|int|interval|tag)\(.*\)|\$\{.*\}", value)
    if not is_for_hydra and (key in _PATHS or (key.startswith("data.") and value.startswith("{"))):
        value = quoted(value)  # a path may hold commas, and the schema reads a mapping by column from its text
    elif not is_for_hydra and key.startswith(_NAMES):
        value = _as_names(value)
    try:
        return OverridesParser.create(loader).parse_overrides([f"{key}={value}"])[0]
    except HydraException:
        if value[:1] == "'" or any(value.count(pair[0]) != value.count(pair[1]) for pair in ("()", "[]", "{}")):
            raise InputError(f"{word} cannot be parsed. Write a list as 'key=[a,b]', and quote odd text.") from None
        return parsed(f"{key}={quoted(value)}")  # such as ~/é or [::1]:1234, which Hydra's grammar has no place for


def refuse_sweeps(overrides: Sequence[Override]) -> None:
    for each in (each for each in overrides if each.is_sweep_override()):
        raise InputError(f"{each.input_line} has several values. Write a list as [a,b], or sweep with train -m.")


def nested(words: Sequence[str], values: dict[str, Any] | None = None) -> dict[str, Any]:
    """Lay the words over any `values`, for a command that has no config groups to compose."""
    values = values or {}
    refuse_sweeps(overrides := list(map(parsed, words)))
    for each in overrides:
        group, dot, name = each.key_or_group.partition(".")
        earlier = values[group] if isinstance(values.get(group), dict) else {}
        values[group] = earlier | {name: each.value()} if dot else each.value()
    return values


JOB_KEYS = ("table", "weather", "panels", "tasks", "out")  # what a command works on. They are no part of a run
TEXT_KEYS = ("data", "evaluate", *JOB_KEYS)
SET_BY = "_set_by_"  # in a config, the file that gave each key


class _TextLoader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        first: [resolver for resolver in resolvers if resolver[0].endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


def read_yaml(path: Path, text_keys: Collection[str] | None = None) -> dict[str, Any]:
    """Read a file, with its values as text, or only those under `text_keys`. YAML makes 513 of 01001, and NO false."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        if not isinstance(as_text := yaml.load(text, _TextLoader) or {}, dict):
            raise InputError(f"{path} has no keys. Write each as 'key: value'.")
        typed: Any = as_text if text_keys is None else OmegaConf.to_container(OmegaConf.create(text))
    except (OSError, UnicodeError, yaml.YAMLError, OmegaConfBaseException) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path} cannot be read: {cause}. Check the path and its YAML.") from None
    return typed | {key: as_text[key] for key in text_keys or () if key in as_text}


def as_config(values: dict[str, Any], path: Path | None) -> DictConfig:
    if isinstance(data := values.get("data"), dict):  # a mapping by column replaces another, and is not merged with it
        values["data"] = {key: list(x.items()) if isinstance(x, dict) else x for key, x in data.items()}
    sections = [key for key, own in values.items() if isinstance(own, dict) and key != "hydra"]
    flat = values | {f"{name}.{key}": x for name in sections for key, x in values[name].items()}
    known = [name for name in sections if name in Schema.known_keys()]
    given = {key: str(path) for key, x in flat.items() if path and x not in (None, []) and key not in known}
    config = OmegaConf.create(values | {SET_BY: given})
    for name in sections:  # the schema checks their keys, since a chosen class or a user's code may take more
        OmegaConf.set_struct(config[name], False)
    return config


class ConfigFolder(FileConfigSource):
    """Names stay text, an experiment needs no `@package` line, and a file may end in `.yml`."""

    @staticmethod
    def scheme() -> str:
        return "folder"

    def _file(self, config_path: str) -> Path:
        path = Path(self.path, self._normalize_file_name(config_path.removesuffix(".yml")))
        return path if path.is_file() else path.with_suffix(".yml")

    def is_group(self, config_path: str) -> bool:
        return config_path not in JOB_KEYS and super().is_group(config_path)  # panels/ holds lists, and no settings

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def load_config(self, config_path: str) -> ConfigResult:
        values = read_yaml(path := self._file(config_path), TEXT_KEYS)
        header = self._get_header_dict(path.read_text(encoding="utf-8-sig"))
        header["package"] = header["package"] or ("_global_" if config_path.startswith("experiment/") else None)
        is_global = header["package"] == "_global_" or "/" not in config_path
        source = None if config_path.removesuffix(".yaml") == "config" else path  # that one has only the defaults
        config = as_config(values, source) if is_global else OmegaConf.create(values)
        return ConfigResult(self.provider, self.full_path(), config, header)


def from_anyone(path: Path, schema: type[Group], typed_keys: Collection[str]) -> dict[str, Any]:
    """Read a file such as a run's. It may call no resolver, and import only the code that the command names too."""
    values = read_yaml(path, TEXT_KEYS)
    job = {key: values.pop(key) for key in JOB_KEYS if key in values}
    try:
        # A resolver could copy the environment's secrets into a result.
        if "${" in re.sub(r"\$\{[\w.]+\}", "", str((values, job))):
            raise InputError("it calls a resolver, and may only refer to another setting, as in ${data.sheet}.")
        values = (settings := schema(**values)).model_dump(mode="json", exclude_unset=True)
    except (TypeError, InputError) as error:
        raise InputError(f"{path} cannot be used: {error}") from None
    for name, own in ((name, own) for name, own in settings if isinstance(own, Extensible) and name in values):
        is_named = f"{name}.{TARGET}" in typed_keys
        if own.target is not None and not is_named and name not in typed_keys:
            raise InputError(
                f"{path} names code to import, which only the command may do. If you trust it, add "
                f"{name}.{TARGET}={own.target_path}."
            )
        # A built-in class's keys are not arguments of the user's code, nor the other way round.
        kept = values[name] if is_named == (own.target is not None) else own.known_keys()
        values[name] = {key: x for key, x in values[name].items() if key in kept and key != TARGET}
    return values | job
