"""Names in a PyTree of arrays. They stay on the host, so that tasks with other names stack and share a compilation."""

import hashlib
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import UInt32

from .._common.arrays import Array

_BY_DIGEST: dict[bytes, tuple[str, ...]] = {}


class _Labels:
    """Any two of one length are equal to JAX, until a traced function reads one and so comes to depend on it."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names, self.was_traced = names, False

    def __hash__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Labels) or len(self.names) != len(other.names):
            return False
        return not (self.was_traced or other.was_traced) or self.names == other.names


class Names(eqx.Module):
    digest: UInt32[Array, "2"]  # tells whose they are, once a task is taken out of a stack or comes back from `jit`
    labels: _Labels = eqx.field(static=True)

    @classmethod
    def of(cls, names: tuple[str, ...]) -> Self:
        digest = hashlib.sha256(repr(names).encode()).digest()[:8]
        return cls(np.frombuffer(digest, np.uint32), _Labels(_BY_DIGEST.setdefault(digest, names)))

    def read(self) -> tuple[str, ...]:
        """Give the names. Those of a stack of tasks are its first task's."""
        if isinstance(self.digest, jax.core.Tracer):
            self.labels.was_traced = True
            return self.labels.names
        return _BY_DIGEST.get(np.asarray(self.digest).tobytes(), self.labels.names)
