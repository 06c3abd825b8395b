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
JIT, FROM_NUMPY, PLAIN, COPY = "ParallelIMS in jit", "srtm.smooth of NumPy", "plain JAX", "one copy"


def prepare(name: str, data: Float[np.ndarray, "N m"]) -> Callable[[], tuple[Any, Any]]:
    """The call to time, in the precision of the data. They are on the device beforehand."""
    reactor = Reactor(*(matrix.astype(data.dtype) for matrix in REACTOR))
    model, u = srtm.DualRateLinearModel(**reactor._asdict(), l=L), np.ones(1, data.dtype)
    y = jax.device_put(data)

    def moments(method: Callable[..., Any], y: Any) -> tuple[Any, Any]:
        fast = method(model, y, u).fast
        return fast.mean, fast.cov

    if name == FROM_NUMPY:  # Wherever srtm chooses to run it, with the results back on the host.
        return lambda: moments(srtm.smooth, data)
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

    def on_the_device() -> tuple[Any, Any]:
        with routing(Route.COMPILED):  # Left to itself, srtm keeps small jobs on the host.
            return moments((STRATEGIES | SCANS)[name], y)

    return on_the_device
