"""What passes between the hosts of one run, outside the training step: small sums, and word of a failure."""

import atexit
import io
import itertools
import json
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn

import jax
import numpy as np
from jax._src.distributed import global_state  # its key-value store has no public name

from .._common.errors import DiffinsError, InputError

_POLL_MS = 250
_MESSAGE_BYTES = 2**24
# After a failure elsewhere, a host has this long to raise the error itself. One that is still reading a table, or
# waiting inside a training step, is then ended.
_GRACE_SECONDS = 2.0
_LOST = "A host was lost. Start all of them again, with resume=true."
_jobs = itertools.count()


class _Channel:
    """One job's keys in the coordinator's store."""

    def __init__(self, number: int, count: int) -> None:
        self.number, self.count, self.prefix = number, count, f"diffins/{next(_jobs)}"
        self.store: Any = global_state.client
        self.rounds, self.transfers, self.finished = itertools.count(), itertools.count(), threading.Event()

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
        """For as long as it takes, since a host may be slow to read its table."""
        while (content := self.get(key)) is None:
            if failure := self.failure():
                raise failure
        return content

    def failure(self) -> DiffinsError | None:
        if (content := self.get("failure")) is None:
            return None
        host, is_input, message = json.loads(content)
        return (InputError if is_input else DiffinsError)(f"On host {host}: {message}")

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
        """Without JAX's closing barrier, which would wait for hosts that are gone. The coordinator goes last."""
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
    """All hosts must make the same calls in the same order. With one host, nothing is sent."""

    number: int = 0
    count: int = 1
    channel: Any = field(default=None, compare=False)

    def gathered(self, tree: Any) -> list[Any]:
        """Every host's arrays, in the hosts' order."""
        if self.count == 1:
            return [tree]
        leaves, structure = jax.tree.flatten(tree)
        turn = next(self.channel.rounds)
        self.channel.put(f"{turn}/{self.number}", _packed(leaves))
        contents = [self.channel.wait_for(f"{turn}/{host}") for host in range(self.count)]
        self.channel.delete(f"{turn - 1}/{self.number}")  # all have moved on from it
        return [jax.tree.unflatten(structure, _unpacked(content)) for content in contents]

    def total(self, tree: Any) -> Any:
        return jax.tree.map(lambda first, *rest: sum(rest, first), *self.gathered(tree))

    def largest(self, values: Any) -> Any:
        return np.max(self.gathered(values), axis=0)

    def anywhere(self, flag: Any) -> bool:
        return bool(self.largest(bool(flag)))

    def joined(self, tree: Any) -> Any:
        return tree if self.count == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *self.gathered(tree))

    def gathered_json(self, value: Any) -> list[Any]:
        """`gathered`, for what JSON can hold."""
        return [json.loads(str(text)) for text in self.gathered(json.dumps(value))]

    def joined_on_first(self, tree: Any) -> Any:
        """`joined` for results of any size. Only the first host gets them, and the others keep their own."""
        if self.count == 1:
            return tree
        return jax.tree.map(self._join_on_first, tree)

    def _join_on_first(self, own: np.ndarray) -> np.ndarray:
        parts = [own]
        for host in range(1, self.count):
            content = self.passed(_packed([own]) if host == self.number else b"", host, 0)
            parts += _unpacked(content) if self.number == 0 else []
        return np.concatenate(parts) if self.number == 0 else own

    def passed(self, content: bytes, sender: int, receiver: int) -> bytes:
        """The sender's bytes, on the receiver."""
        key = f"passed/{next(self.channel.transfers)}"
        if self.number == sender:
            starts = range(0, len(content), _MESSAGE_BYTES)
            self.channel.put(f"{key}/pieces", str(len(starts)).encode())
            for piece, start in enumerate(starts):
                self.channel.put(f"{key}/{piece}", content[start : start + _MESSAGE_BYTES])
        elif self.number == receiver:
            content = b"".join(
                self.channel.wait_for(f"{key}/{n}") for n in range(int(self.channel.wait_for(f"{key}/pieces")))
            )
            self.channel.delete(key)
        return content


ONE_HOST = Hosts()
_at_work: list[Hosts] = []


def _packed(leaves: list[Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, *leaves, allow_pickle=False)
    return buffer.getvalue()


def _unpacked(content: bytes) -> list[Any]:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        return [archive[name][()] for name in archive]


@contextmanager
def all_hosts() -> Iterator[Hosts]:
    """The hosts of one job. An error on any of them ends the job on all, with its message."""
    if _at_work or not jax.distributed.is_initialized() or jax.process_count() == 1:
        yield _at_work[0] if _at_work else ONE_HOST
        return
    atexit.unregister(_leave)
    channel = _Channel(jax.process_index(), jax.process_count())
    hosts, watcher = Hosts(channel.number, channel.count, channel), threading.Thread(target=channel.watch, daemon=True)
    watcher.start()
    _at_work.append(hosts)
    try:
        yield hosts
        hosts.gathered(0)  # none reports success before the first has written the result
    except BaseException as error:
        # A host that is killed outright leaves no word, and the others see only their connection to it break.
        is_cut_off = isinstance(error, jax.errors.JaxRuntimeError) and re.search("(?i)gloo|nccl|peer", str(error))
        channel.fail(DiffinsError(f"{_LOST} ({str(error)[:200]})") if is_cut_off else error)
        atexit.register(_leave, channel, error)
        if isinstance(error, jax.errors.JaxRuntimeError) and (cause := channel.failure()):
            raise cause from None
        raise
    finally:
        _at_work.clear()
        channel.finished.set()
        watcher.join()


def _leave(channel: _Channel, error: BaseException) -> None:
    channel.leave(error)


def tell_of_a_stop() -> None:
    """For a host that is about to exit on a signal."""
    for hosts in _at_work:
        hosts.channel.fail(DiffinsError("It was stopped. To continue, start all hosts again with resume=true."))
        time.sleep(2 * _POLL_MS / 1000)  # the coordinator's store ends with its process
