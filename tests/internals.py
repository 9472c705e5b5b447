"""Reaching the training step itself."""

import numpy as np

from diffins._methods.learner import loop, placement
from diffins._runtime import programs


def placed(setup):
    return placement.place(setup.config, setup.blocks, setup.inputs, setup.state)


def traced_chunk(setup):
    arrays, skeleton = programs.arrays_and_skeleton((setup.config, *placed(setup), np.ones(loop.CHUNK, bool)))
    return programs.jitted(loop.run_chunk, skeleton).trace(*arrays)
