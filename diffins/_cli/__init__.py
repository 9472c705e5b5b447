"""The command line. Nothing heavy is imported until a command runs."""

import gc
import importlib
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from types import FrameType
from typing import NoReturn
from unittest import mock

import psutil

from .. import __version__
from .._common.errors import DiffinsError, InputError
from .arguments import parse
from .usage import COMMANDS, overview


def command() -> NoReturn:
    """The program itself. Collecting cycles among JAX's many objects would take seconds, above all at exit."""
    gc.set_threshold(200_000, 20, 100)
    code = main()
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] in ("-h", "--help", "help"):
        print(overview())
        return 0
    if words[0] == "--version":
        print(f"diffins {__version__}")
        return 0
    try:
        return _run(words[0], words[1:])
    except DiffinsError as error:
        print(f"diffins: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _run(name: str, words: list[str]) -> int:
    if name not in COMMANDS:
        raise InputError(f"There is no command {name!r}. Use one of: {', '.join(COMMANDS)}.")
    if {"-h", "--help"} & set(words):
        print(COMMANDS[name].help(name))
        return 0
    arguments = parse(name, words)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console that cannot show a name must not end the command
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    logging.getLogger("diffins").addHandler(handler)
    earlier = {number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)}
    # JAX starts every device that it finds, which claims a GPU's memory and fails if the device is busy.
    is_cpu = (arguments.value_of("compute.device") or COMMANDS[name].device) == "cpu"
    try:
        with mock.patch.dict(os.environ, {"JAX_PLATFORMS": "cpu"} if is_cpu else {}):
            return importlib.import_module(f".{name}", __name__).run(arguments) or 0
    finally:
        logging.getLogger("diffins").removeHandler(handler)
        for number, action in earlier.items():
            signal.signal(number, action)


def _stop(number: int, _: FrameType | None) -> NoReturn:
    # Every write is already safe against kill -9. An exception could be swallowed inside a library instead.
    os.write(2, b"\x1b[?25h" * os.isatty(2) + b"\ndiffins: stopped. To continue training, add resume=true.\n")
    for worker in psutil.Process().children(recursive=True):  # a sweep's, which would go on training
        with suppress(psutil.Error):
            worker.kill()
    if hosts := sys.modules.get("diffins._runtime.hosts"):  # if it is not loaded, there are none
        hosts.tell_of_a_stop()
    os._exit(128 + number)
