"""Whether a concrete job runs on NumPy or is compiled.

NumPy needs no compiler but is slower, so it takes each job until the time spent on jobs of
that size would have paid for compiling them. That never costs more than twice the better
choice. Times are estimated and not measured, so a program always takes the same routes.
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
from srtm._backend.compiling import is_on_cpu
from srtm._kalman.estimate import Strategy
from srtm._kalman.forms import Forms
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._runtime.costs import compiling_seconds, numpy_seconds
from srtm._runtime.padding import padded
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
    """The route that is forced, if any, and the NumPy time that each size of job has cost."""

    forced: Route | None
    spent: Recent[float]


_PROCESS = _Router(None, Recent(1024))
_router = ContextVar("router", default=_PROCESS)


@contextlib.contextmanager
def routing(route: Route | None = None) -> Iterator[None]:
    """Inside, every job that has a choice takes this route; by default, that of a new process.

    This is how tests and benchmarks choose between NumPy and a compiled program.
    """
    token = _router.set(_Router(route, Recent(1024)))
    try:
        yield
    finally:
        _router.reset(token)


def log_attempt(route: Route, forms: Forms) -> None:
    """Tell the logger `srtm`, at the level `DEBUG`, where a job runs and in which form."""
    _log.debug("Estimating on the %s route, in the %s form.", route, forms[0])


def choose_route(job: Job, strategy: Strategy, outputs: Outputs, forms: Forms) -> tuple[Route, Job]:
    """The route, and the job as it would be compiled: padded, if nearby sizes can share that."""
    if not (strategy.runs_on_numpy and is_on_cpu() and is_on_host(job)):
        return Route.COMPILED, job
    # Padding adds no noise, which makes the predictions that the paper's form inverts singular.
    shared = job if forms[0] == "paper" else padded(job)
    forced, history = _router.get()
    if forced is not None:
        return forced, shared
    # Hashed here, so that each lookup need not walk the nested tuple again.
    key = hash((arrays_and_rest(strategy)[1], outputs, forms, sizes_of(shared)))
    spent, limit = history.get(key) or 0.0, compiling_seconds(strategy._traversals)
    if spent < limit:
        spent += numpy_seconds(job, strategy._traversals, outputs, forms)
    history[key] = spent
    return Route.NUMPY if spent < limit else Route.COMPILED, shared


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
