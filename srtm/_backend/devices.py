"""The host's CPU and the accelerators, and which of them hold an array."""

from typing import Any, TypeAlias

import jax
from jax.core import Tracer
from jax.extend.backend import backends

Device: TypeAlias = Any  # JAX's own is a class of its C++ library, with no types.


def is_cpu(device: Device) -> bool:
    """Whether NumPy can read what the device holds where it lies."""
    return device.platform == "cpu"


def default_device() -> Device:
    """The one on which JAX computes, unless an argument is committed to another."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_on_cpu() -> bool:
    """Whether JAX computes on a CPU by default."""
    return is_cpu(default_device())


def host_device() -> Device:
    """JAX's device for the host's CPU, or the default one if `JAX_PLATFORMS` has left that out."""
    default = default_device()
    if is_cpu(default) or "cpu" not in backends():
        return default
    return jax.local_devices(backend="cpu")[0]


def devices_off_host(*trees: object) -> frozenset[Device]:
    """The devices of the concrete arrays that lie on an accelerator, or on several devices."""
    arrays = (a for a in jax.tree.leaves(trees) if isinstance(a, jax.Array))
    holders = (a.devices() for a in arrays if not isinstance(a, Tracer))
    return frozenset().union(*(d for d in holders if len(d) > 1 or not is_cpu(*d)))


def sole(devices: frozenset[Device]) -> Device | None:
    """The device, if there is just one."""
    return next(iter(devices)) if len(devices) == 1 else None
