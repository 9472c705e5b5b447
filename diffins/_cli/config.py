"""From a command's words to its settings, tables and folder, as Hydra composes them."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import yaml
from hydra import version
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, read_write
from omegaconf.errors import OmegaConfBaseException

from .._common.errors import InputError, announce, how_to_install
from .._common.options import TARGET, unknown_key
from .._settings import Compute, Extensible, Group, Schema
from .arguments import Arguments, Shown
from .inputs import (
    JOB_KEYS,
    SET_BY,
    TEXT_KEYS,
    ConfigFolder,
    as_config,
    from_anyone,
    nested,
    parsed,
    read_yaml,
    refuse_sweeps,
)
from .usage import CONF

if TYPE_CHECKING:
    from .._job_settings import Settings

_CHOICES = ("predictor", "method", "objective", "pricing")
# A run's folder holds only the run, and the command shows its own progress. So these stay as conf/config.yaml has them.
_FIXED = ("job.chdir", "output_subdir", "verbose", "job_logging.handlers", "hydra_logging.handlers")
_OF_SWEEPS = ("callbacks", "job.env_set")


@contextmanager
def explained(files: dict[str, str] | None = None) -> Iterator[None]:
    """Make one plain error of Hydra's. One about a key names the file, of those by key, that gave it."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, InputError) as error:
        text = " ".join(str(error if str(error) else error.__cause__).split("\n\n")[0].split())
        if isinstance(error, MissingConfigException) and (name := error.missing_cfg_file or ""):
            wanted_by = "".join(re.findall(r"^In 'experiment/[^']*': ", text))
            options = f" Use one of: {', '.join(error.options)}." if error.options else " Check --config-dir."
            is_extra = name in [f"hydra/launcher/{each}" for each in ("joblib", "submitit_slurm", "submitit_local")]
            text = f"{wanted_by}There is no {'='.join(name.rsplit('/', 1))}.{options}"
            text = f"This launcher is missing. {how_to_install('sweep')}" if is_extra else text
        elif not isinstance(error, InputError):
            text = f"{text.rstrip('.')}. Correct that setting."
        named = (file for key, file in (files or {}).items() if re.search(rf"(?<![\w.]){re.escape(key)}\b", text))
        raise InputError(": ".join([*islice(named, 1), text])) from None


class Job(NamedTuple):
    settings: "Settings"
    table: Any = None
    weather: Any = None
    panels: str | None = None
    tasks: Any = None
    out: str | None = None


class Composer:
    """Hydra, with a command's folders and overrides."""

    def __init__(self, arguments: Arguments) -> None:
        self.arguments, flags = arguments, arguments.flags
        self.name, given = flags.get("--config-name", "config"), flags.get("--config")
        version.setbase("1.3")
        search = create_config_search_path(f"{ConfigFolder.scheme()}://{CONF}")
        SourcesRegistry.instance().register(ConfigFolder)
        for flag in (flag for flag in ("--config-dir", "--config-path") if flag in flags):
            if not (folder := Path(flags[flag]).expanduser().resolve()).is_dir():
                raise InputError(f"{flag} {flags[flag]} is not a folder. Name the one that holds experiment/.")
            primary, is_first = (folder / self.name).with_suffix(".yaml"), flag == "--config-path"
            is_first |= "--config-name" in flags
            if is_first and primary.is_file() and "defaults" not in read_yaml(primary):  # as a run's config.yaml
                self.name, given, is_first = "config", str(primary), False
            elif not is_first:
                announce(_hidden_files(folder))
            before = SearchPathQuery(provider="main" if is_first else "schema")
            search.prepend("command-line", f"{ConfigFolder.scheme()}://{folder}", before)
        self.hydra = Hydra("diffins", ConfigLoaderImpl(search))
        words = [*arguments.overrides, *([f"out={arguments.out}"] if arguments.out else [])]
        self.overrides = [parsed(word, self.hydra.config_loader) for word in words]
        self.keys = {each.key_or_group for each in self.overrides}
        for key in (key for key in self.keys if not key.startswith(("hydra.", "hydra/"))):
            _refuse_unknown(key, Schema, ("experiment", *JOB_KEYS))
        self.overrides[:0] = map(parsed, self._stored(Path(given) if given else None))

    def _stored(self, path: Path | None) -> list[str]:
        """Hand Hydra the values of any --config file. Its classes are chosen by the overrides that are returned."""
        values, names = from_anyone(path, Schema, self.keys) if path else {}, []
        for group in values.keys() & _CHOICES:
            usual, name = getattr(Schema(), group).values(), values[group].pop("name", None)
            if group in self.keys:  # the class that is typed brings its own defaults
                values[group] = {key: x for key, x in values[group].items() if x != usual.get(key)}
            elif name and f"{group}.{TARGET}" not in self.keys:
                names.append(f"{group}.name={name}")
        ConfigStore.instance().store("config_file", as_config(values, path))
        return names

    @property
    def words(self) -> list[str]:
        return [str(each.input_line) for each in self.overrides]

    def config(self, words: Sequence[str] | None = None) -> DictConfig:
        """Compose. An override of several values is passed over, unless `words` have one of them in its place."""
        experiment = self.arguments.value_of("experiment")
        with explained(dict.fromkeys({*_CHOICES} - self.keys, f"experiment/{experiment}") if experiment else {}):
            config = self.hydra.compose_config(self.name, list(words or self.words), RunMode.MULTIRUN)
            HydraConfig.instance().set_config(config)
        return config

    def swept(self, config: DictConfig) -> dict[str, Override]:
        """Take in `hydra.sweeper.params`, after which come the typed overrides. Give those with several values."""
        params = config.hydra.sweeper.get("params") or {}
        own = [parsed(f"{key}={value}", self.hydra.config_loader) for key, value in params.items()]
        self.overrides[:0] = [each for each in own if each.key_or_group not in self.keys]
        self.keys |= {each.key_or_group for each in own}
        swept = {each.key_or_group: each for each in self.overrides if each.is_sweep_override()}
        for each in swept.values():
            if not (each.is_discrete_sweep() and list(each.sweep_iterator())):
                raise InputError(f"{each.input_line} is not a list of values. Write a,b,c or range(start,stop,step).")
        return swept

    @explained()
    def show_what_hydra_knows(self, config: DictConfig) -> None:
        flags, words = self.arguments.flags, [str(x.input_line) for x in self.overrides if not x.is_sweep_override()]
        if "--info" in flags:
            self.hydra.show_info(flags["--info"], self.name, words)
            raise Shown
        if flags.get("--cfg", "job") != "job":
            if "--resolve" in flags:
                with read_write(config.hydra):
                    OmegaConf.resolve(config)
            keys = [str(key) for key in config if key != SET_BY and flags["--cfg"] in (key, "all")]
            print(OmegaConf.to_yaml(OmegaConf.masked_copy(config, keys)), end="")
            raise Shown

    def refuse_the_ignored(self, config: DictConfig, is_launched: bool, is_grid: bool = False) -> None:
        """Refuse what was asked of Hydra and would not be done."""
        hydra, idle = config.hydra, ("hydra.run",) if is_launched else ("hydra.sweep", "hydra.launcher", "hydra/")
        for key in (key for key in _FIXED + _OF_SWEEPS * (not is_launched) if OmegaConf.select(hydra, key)):
            remedy = "It needs train -m." if key in _OF_SWEEPS else "Leave it as conf/config.yaml has it."
            raise InputError(f"diffins does not honour hydra.{key.removesuffix('.handlers')}. {remedy}")
        idle_keys = [key for key in self.keys if key.startswith(idle) and "logging" not in key]
        idle_keys = [key for key in idle_keys if not (is_grid and key.startswith("hydra.sweep"))]
        if not (is_launched or is_grid or hydra.mode == RunMode.RUN) and (hydra.mode or hydra.sweeper.get("params")):
            idle_keys.append("the sweep of hydra.mode or hydra.sweeper.params")
        if idle_keys and "--cfg" not in self.arguments.flags:
            remedy = "Set hydra.sweep.dir." if is_launched else "Use train -m, or for one job set hydra.mode=RUN."
            raise InputError(f"This command does not honour {idle_keys[0]}. {remedy}")

    def folder(self, config: DictConfig, kind: str) -> str | None:
        """Give `out`, or else the folder that Hydra has for a `run` or a `sweep`. What is typed comes first."""
        if {"out", key := f"hydra.{kind}.dir"} <= self.keys:
            raise InputError(f"out= and {key} both name the folder. Keep one of them.")
        with explained():
            return (None if key in self.keys else config.get("out")) or config.hydra[kind].dir or None

    @contextmanager
    def started(self, config: DictConfig, *takes: str, is_grid: bool = False) -> Iterator[Job]:
        """Check the one job of a command, which `takes` some of the `JOB_KEYS`, and meet any other machines."""
        self.show_what_hydra_knows(config)
        refuse_sweeps([] if is_grid else self.overrides)
        self.refuse_the_ignored(config, False, is_grid)
        out = self.folder(config, "sweep" if is_grid and config.hydra.sweep.dir else "run")
        with _other_hosts(config) if "--cfg" not in self.arguments.flags else nullcontext():
            job = job_of(config, self.keys, self.arguments.tables() if "table" in takes else ())._replace(out=out)
            for key in (key for key in JOB_KEYS if getattr(job, key) and key not in takes):
                raise InputError(f"This command does not take {key}. Leave it out, or set {key}=null.")
            if "--cfg" in self.arguments.flags:
                show_job(job)
                raise Shown
            from .._runtime.job import use_default_cache

            use_default_cache()
            yield job


def started(arguments: Arguments, *takes: str) -> AbstractContextManager[Job]:
    composer = Composer(arguments)
    return composer.started(composer.config(), *takes)


def settings_of(arguments: Arguments) -> "Settings":
    composer = Composer(arguments)
    refuse_sweeps(composer.overrides)
    return job_of(composer.config(), composer.keys).settings


def show_job(job: Job) -> None:
    named = {key: getattr(job, key) for key in JOB_KEYS if getattr(job, key)}
    print(yaml.safe_dump(named, allow_unicode=True) * bool(named) + job.settings.to_yaml(), end="")


def job_of(config: DictConfig, typed_keys: set[str], tables: Sequence[Any] = ()) -> Job:
    """Check a config. The command's own `tables` take the place of its `table` and `weather`."""
    files = dict(config.get(SET_BY, {}))
    with explained({key: file for key, file in files.items() if key not in typed_keys}):
        own = OmegaConf.masked_copy(config, [str(key) for key in config if key not in ("hydra", "out", SET_BY)])
        values: Any = OmegaConf.to_container(own, resolve=True)
        named = {key: values.pop(key) for key in JOB_KEYS if key in values}
        if any(tables) and typed_keys & {"table", "weather"}:
            raise InputError("The tables are given both as paths and as table= or weather=. Keep one of the two.")
        named |= {"table": tables[0], "weather": tables[1]} if any(tables) else {}
        given = typed_keys | files.keys() | {f"{group}.name" for group in _CHOICES if group in typed_keys}
        return Job(_settings(values, given), **named)


def _settings(values: Any, given: set[str]) -> "Settings":
    has_sheet = bool(values.get("sheet"))
    checked = Schema(**values | ({"data": {}} if has_sheet else {}))  # most mistakes are found before JAX loads
    from .._job_settings import Settings
    from .._jobs.sheets import on_basis

    own_code = {name: group.code for name, group in checked if isinstance(group, Extensible) and group.code}
    shipped = read_yaml(CONF / "config.yaml", TEXT_KEYS)
    as_text = {f"{group}.{name}": x for group in ("data", "evaluate") for name, x in shipped[group].items()}
    for key, usual in (Settings().flat() | as_text).items():
        group, _, name = key.rpartition(".")
        own = values.get(group) if group else values
        # A default is left to any sheet, and that of a built-in class is no argument for a user's code.
        is_spare = has_sheet or (group in own_code and name not in own_code[group].other_keys)
        if is_spare and key not in given and isinstance(own, dict) and own.get(name, usual) == usual:
            own.pop(name, None)
    for each in own_code.values():
        look_in_current_folder()
        each.loaded  # noqa: B018  a wrong name is told of at once
    return on_basis(values)


def _other_hosts(config: DictConfig) -> AbstractContextManager:
    """They must meet before JAX starts its devices, as opening a run would."""
    if not OmegaConf.select(config, "compute.coordinator"):
        return nullcontext()
    from .._runtime.job import job

    return job(Compute(**config.compute))


def _hidden_files(folder: Path) -> list[str]:
    shipped = {folder / path.relative_to(CONF): path.read_bytes() for path in CONF.glob("**/*.yaml")}
    hidden = [path for path, content in shipped.items() if path.is_file() and path.read_bytes() != content]
    return [f"{path} is not read, as diffins has one of that name. Use --config-path {folder}." for path in hidden]


def _refuse_unknown(key: str, schema: type[Group], others: Sequence[str] = ()) -> None:
    """Refuse a key that is in no group. Each group checks its own."""
    group, dot, _ = key.partition(".")
    if group in others or (group in schema.known_keys() and (not dot or isinstance(getattr(schema(), group), Group))):
        return
    if schema is Schema:
        from .._job_settings import Settings as schema  # it has the keys of each class too
    for full in (full for full in schema().flat() if full.endswith(f".{key}")):
        raise InputError(f"There is no setting {key}. Did you mean {full}?")
    raise InputError(unknown_key(group, [*schema.known_keys(), *others]))


def plain_settings(arguments: Arguments, schema: type[Group]) -> dict[str, Any]:
    """Give the values of a command that has no config groups to compose."""
    for word in arguments.overrides:
        _refuse_unknown(parsed(word).key_or_group, schema)
    path = arguments.flags.get("--config")
    return nested(arguments.overrides, from_anyone(Path(path), schema, ()) if path else {})


def look_in_current_folder() -> None:
    """Import from the current folder as `python` would, but last, so that no file there stands in for a library."""
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
