"""The plants whose states are estimated, by name."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np


class Plant(NamedTuple):
    """The matrices, as NumPy or JAX arrays. Without an input, `B` has no columns."""

    A: Any
    B: Any
    C: Any
    Q: Any
    R: Any


def reactor(measured: list[int]) -> Plant:
    """The paper's stirred tank, with a channel for each of these states."""
    A = np.array(
        [
            [0.8499, 0.0350, 0.0240, 0.0431],
            [1.2081, 0.0738, 0.0763, 0.4087],
            [0.7331, 0.0674, 0.0878, 0.8767],
            [0.0172, 0.0047, 0.0114, 0.9123],
        ]
    )
    identity = np.eye(4)
    return Plant(A, identity[:, 3:], identity[measured], identity, np.eye(len(measured)))


def random_plant(nx: int, ny: int, driven: bool = False) -> Plant:
    """A stable plant with dense matrices, and independent noises."""
    rng = np.random.default_rng(1)
    A = rng.normal(size=(nx, nx))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(nx, 1)), rng.normal(size=(ny, nx))
    return Plant(A, B if driven else B[:, :0], C, np.eye(nx), np.eye(ny))


def autoregression() -> Plant:
    """One state, slow enough that a mean over a year of days says something about it."""
    one = np.eye(1)
    return Plant(0.99 * one, np.empty((1, 0)), one, one, 0.1 * one)


PLANTS: dict[str, Callable[[], Plant]] = {
    "reactor": partial(reactor, [0, 3]),
    "probed reactor": partial(reactor, [0, 3, 1]),
    "32 states": partial(random_plant, 32, 8, driven=True),
    "50 states": partial(random_plant, 50, 8),
    "200 channels": partial(random_plant, 5, 200),
    "AR(1)": autoregression,
}
