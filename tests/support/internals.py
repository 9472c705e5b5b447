"""Reaching the compiled programs themselves."""

from contextlib import contextmanager
from unittest import mock

import jax

from diffins._methods import training
from diffins._runtime import compiler


@contextmanager
def launched():
    """Every call that is launched meanwhile."""
    calls, launch = [], compiler.Call.launch
    with mock.patch.object(compiler.Call, "launch", lambda call: calls.append(call) or launch(call)):
        yield calls


def name_of(call):
    return call.signature.name


def traced(call):
    with jax.enable_x64(call.signature.place.float64):
        return call.signature.jitted().trace(*call.arrays)


def traced_chunk(setup):
    """With the count as part of the program, as on an accelerator."""
    with mock.patch.object(compiler.Call, "launch", autospec=True, return_value=None) as launch:
        training.advance(
            setup.blocks, config=setup.config, inputs=setup.inputs, state=setup.state, count=training.CHUNK
        )
    return traced(launch.call_args.args[0])
