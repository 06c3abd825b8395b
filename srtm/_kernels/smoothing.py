"""The slow-rate smoother, in the adjoint form of Bryson and Frazier.

An adjoint `(λ, Λ)` is what the data after an interval say about its last state:
anything with filtered cross-covariance `X` to that state gains `X λ` in its mean and
loses `X Λ Xᵀ` of its covariance. It is held in a `Gaussian`, since `Λ` is the covariance
of `λ`. Unlike the paper's gains, it needs no inverse beyond the filter's own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srtm._kernels.condense import Interval, SlowProblem
from srtm._kernels.filtering import Forward, Gain
from srtm._linalg import dot, sandwich, symmetrise
from srtm._results import Gaussian
from srtm._scans.base import Scan, shifted
from srtm._scans.series import Series, each


class SmootherElement(NamedTuple):
    """One step backward, or a stack of them: `(m, P)` becomes `(E m + g, E P Eᵀ + S)`."""

    E: Float[Array, "*N n n"]
    g: Float[Array, "*N n"]
    S: Float[Array, "*N n n"]


Suffixes = tuple[Float[Array, "N n"], Float[Array, "N n n"]]
Recur = Callable[[Series[SmootherElement]], Suffixes]


class Backward(NamedTuple):
    """The adjoint at each interval's end, and that of the state before the first.

    `sound` is False if the paper's form met a covariance that it cannot invert.
    """

    adjoint: Gaussian
    initial: Gaussian
    sound: Bool[Array, ""] | bool = True


def step_back(later: tuple[Array, Array], element: SmootherElement) -> tuple[Array, Array]:
    """Apply one element."""
    (E, g, S), (m, P) = element, later
    return dot(E, m) + g, symmetrise(sandwich(E, P) + S)


def combine(i: SmootherElement, j: SmootherElement) -> SmootherElement:
    """The smoothing operator: stretch `i`, then stretch `j`."""
    return SmootherElement(dot(i.E, j.E), *step_back((j.g, j.S), i))


def suffixes(scan: Scan, elements: Series[SmootherElement]) -> Suffixes:
    """Apply all elements from the last to each, by a scan."""
    g = jax.eval_shape(elements.stack).g
    return scan._over(combine, elements, identity(g.shape[1], g.dtype), reverse=True)[1:]


def identity(n: int, dtype: np.dtype) -> SmootherElement:
    """The element of no interval at all."""
    return SmootherElement(jnp.eye(n, dtype=dtype), *no_adjoint(n, dtype))


def no_adjoint(n: int, dtype: np.dtype) -> tuple[Array, Array]:
    """What no data say."""
    return jnp.zeros(n, dtype), jnp.zeros((n, n), dtype)


def element(interval: Interval, gain: Gain, innovation: Array) -> SmootherElement:
    """The step from the adjoint at an interval's end to the one before it."""
    H = dot(gain.whitener, interval.C)
    E = (interval.A - dot(gain.K, H)).T
    return SmootherElement(E, dot(H.T, innovation), dot(H.T, H))


def ending_in(
    elements: Series[SmootherElement], terminal: Gaussian | None
) -> Series[SmootherElement]:
    """The elements, with the last one applied to what lies beyond it."""
    if terminal is None:
        return elements

    def close(element: SmootherElement, is_last: Array) -> SmootherElement:
        g, S = step_back((terminal.mean, terminal.cov), element)
        return SmootherElement(
            element.E, jnp.where(is_last, g, element.g), jnp.where(is_last, S, element.S)
        )

    return each(close, elements, jnp.arange(len(elements)) == len(elements) - 1)


def aligned(before: Gaussian, terminal: Gaussian | None) -> Backward:
    """From the adjoints before the intervals to those after them."""
    if terminal is None:
        terminal = Gaussian(*no_adjoint(before.mean.shape[1], before.mean.dtype))
    return Backward(shifted(before, terminal, reverse=True), before[0])


def backward_from(
    problem: SlowProblem,
    forward: Forward,
    recur: Recur,
    terminal: Gaussian | None = None,
    every: int | None = None,
) -> Backward:
    """Run the adjoint recursion. With `every`, it restarts after that many intervals."""
    elements = each(element, problem.intervals, forward.gain, forward.innovation)
    if every is not None:
        elements = each(
            lambda e, passes: jax.tree.map(lambda a: jnp.where(passes, a, 0), e),
            elements,
            jnp.arange(len(elements)) % every != 0,
        )
    return aligned(Gaussian(*recur(ending_in(elements, terminal))), terminal)


def smoothed(filtered: Gaussian, adjoint: Gaussian, nx: int) -> Gaussian:
    """The first `nx` entries of a state, given all data."""
    m, X = filtered.mean[:nx], filtered.cov[:nx]
    return Gaussian(m + dot(X, adjoint.mean), symmetrise(X[:, :nx] - sandwich(X, adjoint.cov)))
