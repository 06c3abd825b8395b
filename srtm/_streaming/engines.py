"""Two ways to run the same loops: compiled for fixed sizes, or by NumPy for any."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from srtm._compiling import quick_jit
from srtm._linalg import diagonal, dot
from srtm._scans.fusion import as_one_kernel


class Engine(NamedTuple):
    """The few operations in which NumPy and JAX differ."""

    xp: ModuleType
    repeat: Callable[..., Any]  # As `lax.fori_loop`.
    put: Callable[..., Any]  # Set a row, and return the array.
    dot: Callable[..., Any]
    diagonal: Callable[..., Any]


def compiled(run: Callable[..., Any]) -> Callable[..., Any]:
    """`run(engine, ...)` as one compiled kernel."""
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0)
    engine = Engine(jnp, lax.fori_loop, put, dot, diagonal)
    return quick_jit(lambda *inputs: as_one_kernel(lambda: run(engine, *inputs)))


def interpreted(run: Callable[..., Any]) -> Callable[..., Any]:
    """`run(engine, ...)` in NumPy, as silent about overflow as JAX is."""
    engine = Engine(np, _repeat_in_python, _put_in_place, np.matmul, np.diagonal)
    return np.errstate(all="ignore")(functools.partial(run, engine))


def _repeat_in_python(start: int, stop: int, body: Callable[..., Any], carry: Any) -> Any:
    for index in range(start, stop):
        carry = body(index, carry)
    return carry


def _put_in_place(array: np.ndarray, row: np.ndarray, index: int) -> np.ndarray:
    array[index] = row
    return array
