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
JIT, FACTORED, PLAIN, COPY = "ParallelIMS in jit", "square-root in jit", "plain JAX", "one copy"
BLOCKED = {f"BlockedScan({b}) in jit": srtm.BlockedScan(b) for b in (1, 8, 32)}
TREE = "TreeScan in jit"
IN_JIT = {
    JIT: srtm.ParallelIMS(),
    FACTORED: srtm.ParallelIMS(form="square-root"),
    TREE: srtm.ParallelIMS(scan=srtm.TreeScan()),
    **{name: srtm.ParallelIMS(scan=scan) for name, scan in BLOCKED.items()},
}
# These take NumPy's arrays and give results on the host. The last runs where srtm chooses.
WITH_HOST_DATA = FROM_HOST, ON_CPU, UNFORCED = "ParallelIMS from host", "on the CPU", "srtm.smooth"


def prepare(name: str, data: Float[np.ndarray, "N m"]) -> Callable[[], tuple[Any, Any]]:
    """The call to time, in the precision of the data."""
    reactor = Reactor(*(matrix.astype(data.dtype) for matrix in REACTOR))
    model, u = srtm.DualRateLinearModel(**reactor._asdict(), l=L), np.ones(1, data.dtype)
    y = data if name in WITH_HOST_DATA else jax.device_put(data)

    def moments(method: Callable[..., Any], y: Any) -> tuple[Any, Any]:
        fast = method(model, y, u).fast
        return fast.mean, fast.cov

    if name == UNFORCED:
        return lambda: moments(srtm.smooth, y)
    if name in IN_JIT:
        program = jax.jit(lambda y: moments(IN_JIT[name].smooth, y))
        return lambda: program(y)
    if name == PLAIN:
        matrices = jax.device_put(reactor)
        return lambda: plain_jax.smooth(matrices, y, L)
    if name == COPY:
        shape = len(y) * L, model.nx
        mean, cov = jnp.ones(shape, data.dtype), jnp.ones((*shape, model.nx), data.dtype)
        return lambda: (mean.copy(), cov.copy())

    method = (STRATEGIES | {FROM_HOST: srtm.ParallelIMS().smooth, ON_CPU: srtm.smooth})[name]
    device = jax.devices("cpu")[0] if name == ON_CPU else None

    def on_the_device() -> tuple[Any, Any]:
        # Left to itself, srtm keeps small jobs on NumPy.
        with routing(Route.COMPILED), jax.default_device(device):
            return moments(method, y)

    return on_the_device
