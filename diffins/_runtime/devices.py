"""The devices and hosts that a run uses."""

import importlib.util
import os
import re
from typing import Any

import jax

from .._common.errors import InputError
from .._settings import Compute
from .hosts import current_hosts

_SILENCE = 20  # seconds, after which a host that was killed outright ends the others
_PLUGINS = {"gpu": "jax_plugins", "tpu": "libtpu"}
_EXTRAS = {"gpu": "[cuda] or [cuda13]", "tpu": "[tpu]"}


def start(compute: Compute) -> None:
    """Apply the settings that act on the whole process, and refuse devices that are absent, before any work."""
    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):  # the first stays the default
        jax.config.update("jax_platforms", f"{platforms},cpu")
    if compute.coordinator and not jax.distributed.is_initialized():
        jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
        managed = compute.coordinator == "auto"  # Slurm and TPU pods tell each process where it stands
        address = None if managed else compute.coordinator
        try:
            # Unless told otherwise, the coordinator would listen on every interface.
            jax.distributed.initialize(
                address,
                compute.processes,
                compute.process,
                _gpus_under_slurm(),
                coordinator_bind_address=address,
                heartbeat_timeout_seconds=_SILENCE,
            )
        except (RuntimeError, ValueError) as error:
            raise InputError(
                f"The machines could not be joined ({error}). Check compute.coordinator, .processes and .process, and "
                "train before any other use of JAX."
            ) from None
    if not all(map(_is_local, devices(compute))) and not jax.distributed.is_initialized():
        raise InputError("These devices lie on several machines. Add compute.coordinator=auto on each of them.")


def _gpus_under_slurm() -> list[int] | None:
    """All of them, for a task that has its node to itself. JAX would give it one."""
    tasks, nodes, visible = map(os.environ.get, ("SLURM_NTASKS", "SLURM_STEP_NUM_NODES", "CUDA_VISIBLE_DEVICES"))
    if tasks and tasks == nodes and visible and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        return list(range(len(visible.split(","))))
    return None


def devices(compute: Compute) -> tuple[Any, ...]:
    """List the devices: under `auto`, those of the kind that JAX puts new arrays on, which a job sets."""
    default = jax.default_device.value
    try:
        found = jax.devices(getattr(default, "client", default) if compute.device == "auto" else compute.device)
    except (RuntimeError, AssertionError) as error:  # it asserts where its only platform has no hardware
        raise InputError(_not_started(compute.device, error)) from None
    found = sorted(found, key=lambda device: device.process_index)  # so that a host's zones lie together
    if compute.devices == "auto":
        return tuple(found)
    if compute.devices > len(found) or (jax.process_count() > 1 and compute.devices != len(found)):
        raise InputError(
            f"compute.devices={compute.devices}, but there are {len(found)}. Leave it out to use them all."
        )
    return tuple(found[: compute.devices])


def _not_started(device: str, error: Exception) -> str:
    platforms = jax.config.values["jax_platforms"] or ""
    reason = " ".join(re.sub(r"\([^()]*JAX_PLATFORMS[^()]*\)$", "", str(error)).split()).rstrip(".") or "none was found"
    asked = f"compute.device={device}" + (f", under JAX_PLATFORMS={platforms}" if platforms else "")
    kind = "tpu" if device == "tpu" or (device != "gpu" and "tpu" in f"{platforms} {reason}".lower()) else "gpu"
    if platforms and device != "auto" and device not in re.sub("cuda|rocm", "gpu", platforms).split(","):
        remedy = "Unset JAX_PLATFORMS, which leaves that device out."
    elif re.search("(?i)(unable|failed) to initialize", reason) and "known backends" not in reason:
        remedy = f"Another process may hold the {kind.upper()}: end it, or else check the driver."
    elif importlib.util.find_spec(_PLUGINS[kind]):
        remedy = f"JAX's plug-in is installed, so check that this process can see a {kind.upper()} and its driver."
    else:
        remedy = f"Install diffins with its {_EXTRAS[kind]} extra, on a machine that has a {kind.upper()}."
    return (
        f"JAX cannot start its devices ({asked}): {reason}. {remedy} To use the CPU instead, add compute.device=cpu to "
        "the command, or set JAX_PLATFORMS=cpu before Python starts."
    )


def local_devices(compute: Compute) -> tuple[Any, ...]:
    return tuple(filter(_is_local, devices(compute)))


def _is_local(device: Any) -> bool:
    return device.process_index == device.client.process_index()


def host_cpus(devices: tuple[Any, ...]) -> tuple[Any, ...]:
    """One on each host of these accelerators, in their order, so that a host has the same zones on both."""
    try:
        by_host = {cpu.process_index: cpu for cpu in reversed(jax.devices("cpu"))}
    except RuntimeError:
        raise InputError(
            "This device has no float64, so exact figures need the CPU, which JAX was started without. Add it, as in "
            "JAX_PLATFORMS=tpu,cpu."
        ) from None
    if all(map(_is_local, devices)):
        return (by_host[jax.process_index("cpu")],)
    in_order = dict.fromkeys(device.process_index for device in devices)
    return tuple(by_host[current_hosts().by_accelerator.index(host)] for host in in_order)


def has_cpu() -> bool:
    """Tell whether JAX may use the CPU, without starting any device."""
    return "cpu" in (jax.config.values["jax_platforms"] or "cpu").split(",")


def memory_of(device: Any) -> float:
    """Give the device's memory in bytes. It is infinite where the device does not tell."""
    return (device.memory_stats() or {}).get("bytes_limit", float("inf"))


def has_float64(device: Any) -> bool:
    return device.platform != "tpu"


def describe(compute: Compute, by_model: bool = True) -> str:
    used = devices(compute)
    hosts = f" on {jax.process_count()} machines" if jax.process_count() > 1 else ""
    return f"{len(used)} × {used[0].device_kind if by_model else used[0].platform}{hosts}"
