"""Joining the other hosts before anything else can go wrong, so that they hear of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from .arguments import Arguments
from .config import settings_of


@contextmanager
def with_other_hosts(arguments: Arguments) -> Iterator[None]:
    words = [word for word in arguments.overrides if word.startswith("compute.")]
    if "--cfg" in arguments.flags or not any(word.startswith("compute.coordinator=") for word in words):
        yield
        return
    from .._runtime.job import job

    with job(settings_of(replace(arguments, overrides=words)).compute):
        yield
