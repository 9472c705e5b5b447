"""What the hosts of one run tell each other outside JAX's arrays: where they are, what they were given, and failures.

JAX's own collectives give up on a host that is late, and cannot say why one has failed.
"""

import atexit
import itertools
import json
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import jax
import numpy as np
from jax._src.distributed import global_state  # its key-value store has no public name
from jax.experimental import multihost_utils

from .._common.errors import DiffinsError, InputError, listing

_POLL_MS = 250
# After a failure elsewhere, a host has this long to raise the error itself. One that is still reading a table, or
# waiting inside a training step, is then ended.
_GRACE_SECONDS = 2.0
_LOST = "A machine was lost. Start all of them again, with resume=true."
_jobs = itertools.count()


class _Channel:
    """One job's keys in the coordinator's store."""

    def __init__(self, number: int, count: int) -> None:
        self.number, self.count, self.prefix = number, count, f"diffins/{next(_jobs)}"
        self.store: Any = global_state.client
        self.rounds, self.finished = itertools.count(), threading.Event()

    def put(self, key: str, content: bytes) -> None:
        self.store.key_value_set_bytes(f"{self.prefix}/{key}", content, allow_overwrite=True)

    def delete(self, key: str) -> None:
        self.store.key_value_delete(f"{self.prefix}/{key}")

    def get(self, key: str, milliseconds: int = _POLL_MS) -> bytes | None:
        try:
            return self.store.blocking_key_value_get_bytes(f"{self.prefix}/{key}", milliseconds)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" in str(error):
                return None
            raise DiffinsError(_LOST) from None

    def wait_for(self, key: str) -> bytes:
        """Wait for a key's value for as long as it takes, since a host may be slow to read its table."""
        while (content := self.get(key)) is None:
            if failure := self.failure():
                raise failure
        return content

    def failure(self) -> DiffinsError | None:
        if (content := self.get("failure")) is None:
            return None
        host, is_input, message = json.loads(content)
        return (InputError if is_input else DiffinsError)(f"On machine {host}: {message}")

    def fail(self, error: BaseException) -> None:
        message = str(error) if isinstance(error, DiffinsError) else repr(error)
        with suppress(DiffinsError, jax.errors.JaxRuntimeError):
            if not self.failure():
                self.put("failure", json.dumps([self.number, isinstance(error, InputError), message]).encode())

    def watch(self) -> None:
        with suppress(DiffinsError):
            while not self.finished.is_set():
                if (failure := self.failure()) and not self.finished.wait(_GRACE_SECONDS):
                    print(f"diffins: error: {failure}", file=sys.stderr)
                    self.leave(failure)

    def leave(self, error: BaseException) -> NoReturn:
        """End the process without JAX's closing barrier, which would wait for hosts that are gone.

        The coordinator goes last.
        """
        sys.stdout.flush()
        sys.stderr.flush()
        with suppress(DiffinsError, jax.errors.JaxRuntimeError):
            self.put(f"left/{self.number}", b"1")
            for other in range(1, self.count if self.number == 0 else 0):
                self.get(f"left/{other}", int(3000 * _GRACE_SECONDS))
                time.sleep(0.05)
        os._exit(2 if isinstance(error, InputError) else 1)


@dataclass(frozen=True)
class Hosts:
    """All hosts must make the same calls in the same order. With one host, nothing is sent.

    They are numbered as by `compute.process`, and so are their CPUs. A TPU numbers them by their place in the slice.
    """

    number: int = 0
    count: int = 1
    channel: Any = field(default=None, compare=False)
    by_accelerator: tuple[int, ...] = (0,)  # for each host, the `process_index` of its default devices

    def gathered(self, value: Any) -> list[Any]:
        """Every host's value, in the hosts' order. It must be what JSON can hold."""
        if self.count == 1:
            return [value]
        turn = next(self.channel.rounds)
        self.channel.put(f"{turn}/{self.number}", json.dumps([value]).encode())
        contents = [self.channel.wait_for(f"{turn}/{host}") for host in range(self.count)]
        self.channel.delete(f"{turn - 1}/{self.number}")  # all have moved on from it
        return [json.loads(content)[0] for content in contents]

    def meet(self) -> None:
        self.gathered(None)

    def anywhere(self, flag: Any) -> bool:
        return any(self.gathered(bool(flag)))

    def from_first(self, content: bytes | None) -> bytes | None:
        """The first host's bytes on every host, since the others may not see its disk."""
        size = self.gathered(None if content is None else len(content))[0]
        if self.count == 1 or not size:
            return content if self.number == 0 else None if size is None else b""
        own = np.zeros(size, np.uint8) if self.number else np.frombuffer(content or b"", np.uint8)
        return multihost_utils.broadcast_one_to_all(own, is_source=self.number == 0).astype(np.uint8).tobytes()

    def refuse_unless_alike(self, facts: dict[str, Any]) -> None:
        first, *others = self.gathered(facts)
        for number, other in enumerate(others, 1):
            if differing := [key for key in first | other if first.get(key) != other.get(key)]:
                raise InputError(
                    f"Machine {number} differs from machine 0 in {listing(differing)}. Give every machine the same "
                    "tables and settings, apart from compute.process."
                )


ONE_HOST = Hosts()
_at_work: list[Hosts] = []


def current_hosts() -> Hosts:
    return _at_work[0] if _at_work else ONE_HOST


def is_first_host() -> bool:
    """One process reads and writes the run folder."""
    return global_state.process_id == 0


@contextmanager
def all_hosts() -> Iterator[Hosts]:
    """The hosts of one job. An error on any of them ends the job on all, with its message."""
    if _at_work or not jax.distributed.is_initialized() or jax.process_count() == 1:
        yield current_hosts()
        return
    atexit.unregister(_Channel.leave)
    channel = _Channel(global_state.process_id, jax.process_count())
    hosts, watcher = Hosts(channel.number, channel.count, channel), threading.Thread(target=channel.watch, daemon=True)
    watcher.start()
    try:
        _at_work.append(replace(hosts, by_accelerator=tuple(hosts.gathered(jax.process_index()))))
        yield current_hosts()
        hosts.meet()  # none reports success before the first has written the result
    except BaseException as error:
        # A host that is killed outright leaves no word, and the others see only their connection to it break.
        is_cut_off = isinstance(error, jax.errors.JaxRuntimeError) and re.search("(?i)gloo|nccl|peer", str(error))
        channel.fail(DiffinsError(f"{_LOST} ({str(error)[:200]})") if is_cut_off else error)
        atexit.register(_Channel.leave, channel, error)
        if isinstance(error, jax.errors.JaxRuntimeError) and (cause := channel.failure()):
            raise cause from None
        raise
    finally:
        _at_work.clear()
        channel.finished.set()
        watcher.join()


def tell_of_a_stop() -> None:
    """Tell the others, for a host that is about to exit on a signal."""
    for hosts in _at_work:
        hosts.channel.fail(DiffinsError("It was stopped. To continue, start all machines again with resume=true."))
        time.sleep(2 * _POLL_MS / 1000)  # the coordinator's store ends with its process
