"""Laying out and saving figures takes most of a report's time, so a command lets a second process take a share."""

import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

_helpers: list[Any] = []


@contextmanager
def second_process() -> Iterator[None]:
    """Start the process that draws.

    It starts now, so that it has imported Matplotlib when the figures come. It ends when this process does.
    """
    if (os.cpu_count() or 1) < 2:
        yield
        return
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    start = f"import sys; sys.path[:] = {sys.path!r}; from {__name__} import serve; serve()"
    _helpers.append(helper := subprocess.Popen([sys.executable, "-c", start], **pipes))
    try:
        yield
    finally:
        _helpers.clear()
        helper.kill()
        helper.communicate()


def serve() -> None:
    from .figures import figure, svg

    svg(figure()[0])  # loads the fonts
    while True:
        pickle.dump(svg(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.flush()


def drawn(plots: dict[str, Any]) -> dict[str, bytes | None]:
    """Each figure as SVG. Whichever process is free takes the next."""
    from .figures import svg

    done: dict[str, bytes | None] = dict.fromkeys(plots)
    left = iter([name for name in plots if plots[name]])

    def send_to(helper: Any) -> None:
        with suppress(Exception):  # whatever the helper fails at is drawn here
            for name in left:
                pickle.dump(plots[name], helper.stdin)
                helper.stdin.flush()
                done[name] = pickle.load(helper.stdout)

    with ThreadPoolExecutor(1) as sender:
        sender.map(send_to, _helpers)
        for name in left:
            done[name] = svg(plots[name])
    return {name: done[name] or (plot and svg(plot)) for name, plot in plots.items()}
