"""Compile every program of each kind of job with the real CUDA and TPU compilers, which need no device.

Each job runs under the stand-in, and whatever JAX lowers for it is compiled again for the real target. The arguments
are `gpu` or `tpu`, and then any names of jobs. `make check-accelerators` installs the compilers and runs this.
"""

import os

os.environ["TPU_SKIP_MDS_QUERY"] = "1"  # or libtpu asks a cloud's metadata server where it is
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # it needs a driver
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("TPU_ACCELERATOR_TYPE", "v5litepod-4")
os.environ.setdefault("TPU_WORKER_HOSTNAMES", "localhost")

import logging
import sys
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import jax
import stand_in
from jax._src.interpreters import pxla
from jax.experimental import topologies
from reference_jobs import ON_ACCELERATORS, run_on

import diffins

TARGETS = {"gpu": ("H100", 80e9), "tpu": ("TPU v5e", 16e9)}
H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Program(NamedTuple):
    name: str
    lower_for: Callable
    is_float64: bool
    resident: int  # the bytes that the device held when the program was first wanted


def compile_only_device(platform):
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    card = " ".join(f"{key}: {value}" for key, value in H100.items())
    versions = "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 }"
    target = f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "NVIDIA H100" {versions}'
    return topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=target).devices[0]


@contextmanager
def programs_for_the_accelerator():
    programs, lower, accelerator = [], pxla.lower_sharding_computation, jax.devices()[0].client

    def lower_and_keep(jaxpr, kind, name, inputs, outputs, *rest, **options):
        def lower_for(device):
            there = jax.sharding.make_single_device_sharding(device)
            return lower(jaxpr, kind, name, (there,) * len(inputs), (there,) * len(outputs), *rest, **options)

        lowered = lower(jaxpr, kind, name, inputs, outputs, *rest, **options)
        if lowered.compile_args["backend"] is accelerator:
            resident = sum(array.nbytes for array in accelerator.live_arrays())
            programs.append(Program(name, lower_for, jax.enable_x64.value, resident))
        return lowered

    with mock.patch.object(pxla, "lower_sharding_computation", lower_and_keep):
        yield programs


def memory_of(program, device):
    """In bytes: the arguments, the results, and the working memory."""
    with jax.enable_x64(program.is_float64):
        memory = program.lower_for(device).compile().memory_analysis()
    return memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes


def million_zones():
    table = diffins.synthetic_portfolio(1_000_000, 30)
    table["rain_total"] = table.filter(like="rain").sum(axis=1)
    table["heat_peak"] = table.filter(like="heat").max(axis=1)
    data = {"features": ["rain_*", "heat_*"], "exposure": "hectares", "coordinates": ["lat", "lon"]}
    diffins.train(table, data=data, evaluate={"folds": 0})


def check(platform, name, device):
    """Prints a line for each program of the job, and returns whether all compile and fit."""
    with programs_for_the_accelerator() as programs:
        million_zones() if name == "million_zones" else run_on(platform, name)
    (target, capacity), peak, failures = TARGETS[platform], 0, 0
    print(f"\n{name + ' on the ' + target:<44}{'arguments':>11}{'results':>11}{'working':>11}  MB")
    for program in programs:
        try:
            arguments, results, working = memory_of(program, device)
        except Exception as error:  # each compiler has its own
            failures += 1
            print(f"  {program.name:<42} FAILED: {str(error)[:600]}")
            continue
        peak = max(peak, max(program.resident, arguments) + results + working)
        print(f"  {program.name:<42}{arguments / 1e6:>11.3f}{results / 1e6:>11.3f}{working / 1e6:>11.3f}")
    print(
        f"{name}: {len(programs) - failures} of {len(programs)} programs compile for the {target}. With the arrays "
        f"that it already holds, it needs at most {peak / 1e9:.3f} GB of its {capacity / 1e9:.0f}.",
        flush=True,
    )
    is_exact_only = platform == "tpu" and name in ("pay", "outlook")  # float64 is left to its host
    return bool(programs or is_exact_only) and not failures and peak <= capacity


def main(platform, *names):
    logging.getLogger("diffins").setLevel(logging.ERROR)
    jax.devices()  # registers the plug-ins
    device = compile_only_device(platform)
    jax.extend.backend.clear_backends()
    stand_in.install(platform)
    passed = [check(platform, name, device) for name in names or [job.__name__ for job in ON_ACCELERATORS]]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
