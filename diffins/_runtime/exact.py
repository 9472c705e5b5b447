"""Running a compiled function in float64, for the figures that are written."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def in_float64(function: Callable, *arguments: Any) -> Any:
    """The result as NumPy arrays. A TPU has no float64, so there the host does the work."""
    backend = "cpu" if jax.default_backend() == "tpu" else None
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend=backend)[0]):
        return jax.tree.map(lambda result: np.array(result, np.float64), function(*arguments))
