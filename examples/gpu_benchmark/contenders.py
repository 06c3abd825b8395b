"""What is timed: the ways to get every step's mean and covariance of the paper's reactor."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import plain_jax
from jaxtyping import Float
from reference import Reactor

import srtm
from srtm._runtime.router import Route, routing

L = 16
REACTOR = Reactor(*(np.asarray(getattr(srtm.CSTR(L), name)) for name in Reactor._fields))

STRATEGIES = {
    "ParallelIMS": srtm.ParallelIMS().smooth,
    "ParallelIMKF": srtm.ParallelIMKF().filter,
    "SequentialIMS": srtm.SequentialIMS().smooth,
    "SequentialIMKF": srtm.SequentialIMKF().filter,
}
SCANS = {
    "BlockedScan(1)": srtm.ParallelIMS(scan=srtm.BlockedScan(1)).smooth,
    "BlockedScan(32)": srtm.ParallelIMS(scan=srtm.BlockedScan(32)).smooth,
    "TreeScan": srtm.ParallelIMS(scan=srtm.TreeScan()).smooth,
}
JIT, PLAIN, COPY = "ParallelIMS in jit", "plain JAX", "one copy"
# These two take NumPy's arrays and give results on the host. The second runs where srtm chooses.
FROM_HOST, UNFORCED = "ParallelIMS from host", "srtm.smooth"


def prepare(name: str, data: Float[np.ndarray, "N m"]) -> Callable[[], tuple[Any, Any]]:
    """The call to time, in the precision of the data."""
    reactor = Reactor(*(matrix.astype(data.dtype) for matrix in REACTOR))
    model, u = srtm.DualRateLinearModel(**reactor._asdict(), l=L), np.ones(1, data.dtype)
    y = data if name in (FROM_HOST, UNFORCED) else jax.device_put(data)

    def moments(method: Callable[..., Any], y: Any) -> tuple[Any, Any]:
        fast = method(model, y, u).fast
        return fast.mean, fast.cov

    if name == UNFORCED:
        return lambda: moments(srtm.smooth, y)
    if name == JIT:
        program = jax.jit(lambda y: moments(srtm.ParallelIMS().smooth, y))
        return lambda: program(y)
    if name == PLAIN:
        matrices = jax.device_put(reactor)
        return lambda: plain_jax.smooth(matrices, y, L)
    if name == COPY:
        shape = len(y) * L, model.nx
        mean, cov = jnp.ones(shape, data.dtype), jnp.ones((*shape, model.nx), data.dtype)
        return lambda: (mean.copy(), cov.copy())

    method = STRATEGIES["ParallelIMS"] if name == FROM_HOST else (STRATEGIES | SCANS)[name]

    def on_the_device() -> tuple[Any, Any]:
        with routing(Route.COMPILED):  # Left to itself, srtm keeps small jobs on the host.
            return moments(method, y)

    return on_the_device
