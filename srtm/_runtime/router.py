"""Where a concrete job runs: on NumPy, compiled for the CPU, or compiled for an accelerator.

Each is quicker than the one before for a large job, but first needs a compilation. So a job moves
on only once the time lost by jobs of its size would have paid for that, which never costs more than
twice the better choice. Times are estimated and not measured, so a program always takes the same
routes.
"""

import contextlib
import enum
import logging
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import equinox as eqx
import jax

from srtm._backend.arrays import is_on_host
from srtm._backend.compiling import runs_now
from srtm._backend.devices import Device, default_device, host_device, is_cpu, is_on_cpu
from srtm._kalman.estimate import Strategy
from srtm._kalman.forms import Forms
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._runtime.costs import (
    ACCELERATOR_COMPILING_SECONDS,
    accelerator_bytes,
    compiling_seconds,
    numpy_seconds,
    seconds_saved_by_accelerator,
)
from srtm._runtime.deferral import outputs_on_accelerator
from srtm._runtime.padding import padded
from srtm._scans.built_in import devices_of_meshes
from srtm._utilities.memory_limit import memory_limit
from srtm._utilities.recent import Recent

_log = logging.getLogger("srtm")


class Route(enum.StrEnum):
    """Where a concrete job runs.

    `PADDED` is never chosen, only forced. It gives NumPy the job that would be compiled, so that
    an index which strays beyond the padding raises, where XLA would read whatever lies there.
    """

    NUMPY = "numpy"
    COMPILED = "compiled"
    PADDED = "padded"


class _Router(NamedTuple):
    """The route that is forced, if any, and the time that each size of job has lost on a route."""

    forced: Route | None
    spent: Recent[float]


_PROCESS = _Router(None, Recent(1024))
_router = ContextVar("router", default=_PROCESS)


@contextlib.contextmanager
def routing(route: Route | None = None) -> Iterator[None]:
    """Inside, every job that has a choice takes this route; by default, that of a new process.

    This is how tests and benchmarks choose between NumPy and a compiled program. That is then
    compiled for the device of the data, or else for JAX's default one.
    """
    token = _router.set(_Router(route, Recent(1024)))
    try:
        yield
    finally:
        _router.reset(token)


def log_attempt(route: Route, forms: Forms, device: Device | None = None) -> None:
    """Tell the logger `srtm`, at the level `DEBUG`, where a job runs and in which form."""
    place = "" if device is None else f", on {device}"
    _log.debug("Estimating on the %s route, in the %s form%s.", route, forms[0], place)


class Choice(NamedTuple):
    """A route, and the job as it takes it: padded, if nearby sizes can share a program.

    A compiled job has a `device`, unless its arrays lie on several.
    """

    route: Route
    job: Job
    device: Device | None = None


def choose_route(
    job: Job, strategy: Strategy, outputs: Outputs, forms: Forms, data_device: Device | None
) -> Choice:
    """The quickest way for a job, whose data may have come from an accelerator."""
    if not is_on_host(job):
        return Choice(Route.COMPILED, job)
    if not strategy.runs_on_numpy:
        return Choice(Route.COMPILED, job, data_device or _device_for(strategy))
    # Padding adds no noise, which makes the predictions that the paper's form inverts singular.
    shared = job if forms[0] == "paper" else padded(job)
    forced, history = _router.get()
    if forced is Route.COMPILED:
        return Choice(forced, shared, data_device or default_device())
    if forced is not None:
        return Choice(Route.NUMPY, shared if forced is Route.PADDED else job)

    # Hashed here, so that each lookup need not walk the nested tuple again.
    key = hash((arrays_and_rest(strategy)[1], outputs, forms, sizes_of(shared)))
    traversals = strategy._traversals
    spent, limit = history.get(key) or 0.0, compiling_seconds(traversals)
    if spent < limit:
        spent += numpy_seconds(job, traversals, outputs, forms)
    history[key] = spent
    if spent < limit:
        return Choice(Route.NUMPY, job)

    device = data_device or default_device()
    # An accelerator is slow over a loop, and the square-root form takes it 25 times the launches.
    if is_cpu(device) or "scan" not in traversals or forms[0] == "square-root":
        return Choice(Route.COMPILED, shared, host_device())
    outputs, stays = outputs_on_accelerator(job, outputs), data_device is not None
    saving = seconds_saved_by_accelerator(job, traversals, outputs, forms, is_fetched=not stays)
    lost = history[key, device] = (history.get((key, device)) or 0.0) + saving
    # If the data lie on the accelerator, any saving will do, since the results are wanted there.
    pays = saving > 0 and (stays or lost >= ACCELERATOR_COMPILING_SECONDS - limit)
    if pays and accelerator_bytes(shared, outputs) <= memory_limit([device])[0]:
        return Choice(Route.COMPILED, shared, device)
    return Choice(Route.COMPILED, shared, host_device())


def required_devices(strategy: Strategy, data_devices: frozenset[Device]) -> frozenset[Device]:
    """The devices that a call must use, given those that hold its data; none if it has a choice.

    A traced call may turn out to be spread over all that there are.
    """
    if not runs_now():
        return frozenset() if is_on_cpu() else frozenset(default_device().client.devices())
    if strategy.runs_on_numpy:
        return data_devices if len(data_devices) > 1 else frozenset()
    return devices_of_meshes(strategy) or data_devices or frozenset([_device_for(strategy)])


def _device_for(strategy: Strategy) -> Device:
    """That of a strategy that is always compiled: a scan that the user chose, or their own loop."""
    return default_device() if "scan" in strategy._traversals else host_device()


def sizes_of(job: Job) -> Hashable:
    """What jobs must have in common to share a program."""
    leaves, structure = jax.tree.flatten(job)
    return structure, job.system.A.dtype, *[getattr(leaf, "shape", ()) for leaf in leaves]


class WithoutArrays(NamedTuple):
    """A pytree's structure and other leaves, which can be hashed."""

    structure: Any
    leaves: tuple

    def with_arrays(self, arrays: list) -> Any:
        pairs = zip(arrays, self.leaves, strict=True)
        return self.structure.unflatten(leaf if a is None else a for a, leaf in pairs)


def arrays_and_rest(tree: Any) -> tuple[list, WithoutArrays]:
    """`eqx.partition` into arrays and all else, with each part as `jax.jit` takes it."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return [a if eqx.is_array(a) else None for a in leaves], WithoutArrays(structure, others)
