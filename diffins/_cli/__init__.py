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
from functools import partial
from types import FrameType
from typing import NoReturn
from unittest import mock

import psutil

from .. import __version__
from .._common.errors import DiffinsError, InputError, Minor
from .arguments import Shown, parse
from .usage import COMMANDS, overview


def command() -> NoReturn:
    """The program itself. Collecting cycles among JAX's many objects would take seconds, above all at exit."""
    gc.set_threshold(200_000, 20, 100)
    # On some CPUs, XLA logs a false error for each cached program (JAX's bug 38445). Real ones are raised too.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if isinstance(raw := sys.stdout.buffer, io.RawIOBase):  # as under PYTHONUNBUFFERED. It lets a short write pass
        sys.stdout = io.TextIOWrapper(io.BufferedWriter(raw), sys.stdout.encoding, line_buffering=True)
    code = main()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # what could not be written would fail again at exit
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        code = _run(*words or ["help"])
        sys.stdout.flush()
        return code
    except Shown:
        return 0
    except DiffinsError as error:
        print(f"diffins: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # as under `| head`
        return 1
    except OSError as error:
        fault = f"{error.filename or 'The output'} cannot be used: {error.strerror or error}"
        print(f"diffins: error: {fault}. Check the path, and that its disk has room.", file=sys.stderr)
        return 2


def _run(name: str, *words: str) -> int:
    if name in ("-h", "--help", "help", "--version"):
        print(f"diffins {__version__}" if name == "--version" else overview())
        return 0
    if name not in COMMANDS:
        raise InputError(f"There is no command {name!r}. Use one of: {', '.join(COMMANDS)}.")
    if {"-h", "--help"} & set(words):
        print(COMMANDS[name].help(name))
        return 0
    arguments = parse(name, list(words))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console that cannot show a name must not end the command
        sys.stdout.reconfigure(errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    handler.addFilter(lambda record: name not in ("train", "price") or not isinstance(record.msg, Minor))
    logging.getLogger("diffins").addHandler(handler)
    earlier = {number: signal.signal(number, partial(_stop, name)) for number in (signal.SIGINT, signal.SIGTERM)}
    # JAX starts every device that it finds, which claims a GPU's memory and fails if the device is busy.
    is_cpu = (arguments.value_of("compute.device") or COMMANDS[name].device) == "cpu"
    try:
        with mock.patch.dict(os.environ, {"JAX_PLATFORMS": "cpu"} if is_cpu else {}):
            module = importlib.import_module(f".{COMMANDS[name].module}", __name__)
            return getattr(module, f"run_{name}")(arguments) or 0
    finally:
        logging.getLogger("diffins").removeHandler(handler)
        for number, action in earlier.items():
            signal.signal(number, action)


def _stop(name: str, number: int, _: FrameType | None) -> NoReturn:
    # Every write is already safe against kill -9. An exception could be swallowed inside a library instead.
    advice = b" To continue training, add resume=true." * (name in ("train", "pretrain", "benchmark"))
    os.write(2, b"\x1b[?25h" * os.isatty(2) + b"\ndiffins: stopped." + advice + b"\n")
    for worker in psutil.Process().children(recursive=True):  # a sweep's, which would go on training
        with suppress(psutil.Error):
            worker.kill()
    if hosts := sys.modules.get("diffins._runtime.hosts"):  # if it is not loaded, there are none
        hosts.tell_of_a_stop()
    os._exit(128 + number)
