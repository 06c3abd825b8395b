"""Condense: integrate out the inside of each interval.

What remains is the map from the state before an interval to its outcome: its
measurements stacked on its last state. In the paper's letters, `W` is `[C̄; Ā]`.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from srtm._arrays import AnyArray
from srtm._kernels.lower import Lowered
from srtm._kernels.readings import Route
from srtm._linalg import dot, einsum, pick, restrict, symmetrise
from srtm._scans.loop import loop
from srtm._scans.series import Series, along, at_once, compact, constant, each, together


class Interval(NamedTuple):
    """One interval of the slow-rate model, or a stack of them.

    ```text
    x[k] = A x[k-1] + b + w,    cov(w) = Q
    y[k] = C x[k-1] + v,        cov(v) = R,    cov(w, v) = cross
    ```

    These are the paper's `Ā`, `B̄ū`, `Q̄`, `C̄` and `R_x`, and `y` has `D̄ū` taken off. A
    missing entry needs no care: it is a zero, with unit noise, that measures nothing.
    """

    A: Float[Array, "*N n n"]
    b: Float[Array, "*N n"]
    Q: Float[Array, "*N n n"]
    C: Float[Array, "*N m n"]
    y: Float[Array, "*N m"]
    R: Float[Array, "*N m m"]
    cross: Float[Array, "*N n m"]
    observed: Bool[Array, "*N m"]


@dataclass(frozen=True, eq=False)
class SlowProblem:
    """What a `Filter` solves: a Kalman filtering problem at the slow rate.

    Its state is the model's, followed by any accumulators that the windows need.

    Attributes:
        m0: The mean before the first interval.
        P0: The covariance before the first interval.
        intervals: The `N` intervals; `intervals.stack()` gives their arrays.
        scale: A variance of the size that is natural for each state.
    """

    m0: Float[Array, " n"]
    P0: Float[Array, "n n"]
    intervals: Series[Interval]
    scale: Float[Array, " n"]


class Outcome(NamedTuple):
    """`W x + offset + N(0, noise)`: noise-free measurements, then the next state."""

    W: Float[Array, "m+n n"]
    noise: Float[Array, "m+n m+n"]
    offset: Float[Array, " m+n"]


class Condensed(NamedTuple):
    """The slow problem, and what the way back to the fast rate needs.

    `matrices` and `offsets` make up the outcomes; they are apart since one often varies
    where the other does not. `kicks` is the covariance of each step's noise with the
    interval's readings and its last fast state.
    """

    lowered: Lowered
    problem: SlowProblem
    matrices: Series[tuple[Float[Array, "m+n n"], Float[Array, "m+n m+n"]]]
    offsets: Series[Float[Array, " m+n"]]
    kicks: Float[Array, "*N l n p+n"]

    @property
    def outcomes(self) -> Series[Outcome]:
        return each(lambda pair, c: Outcome(pair[0], pair[1], c), self.matrices, self.offsets)


def condense(lowered: Lowered) -> Condensed:
    """The slow problem. A time-invariant model is condensed once, in O(l) memory."""
    N, route = lowered.N, routes(lowered)
    W, noise, kicks, gains = at_once(
        functools.partial(_integrate, taps=lowered.taps),
        *(lowered.by_kind(array, 2) for array in (lowered.A, lowered.C, lowered.Q)),
    )
    offset = jnp.zeros(W.shape[-2], W.dtype)
    if lowered.B is not None and lowered.u is not None:
        effects = einsum("...on,...nj->...oj", lowered.longest(gains), lowered.B)
        offset = einsum("...ioj,...ij->...o", effects, lowered.u)

    accumulators = len(lowered.m0) - lowered.n
    W = jnp.pad(W, [(0, 0)] * (W.ndim - 1) + [(0, accumulators)])
    routed = functools.partial(_routed, n=lowered.n)
    matrices = each(routed, lowered.by_interval(W, 2), lowered.by_interval(noise, 2), route)
    offsets = each(mix, along(offset, 1, N), route)
    return _with_problem(lowered, matrices, offsets, kicks)


def without_values(condensed: Condensed, observed: Bool[Array, "rows m"]) -> Condensed:
    """A time-invariant problem on other rows, whose covariances are all that matters."""
    y = jnp.zeros(observed.shape, condensed.kicks.dtype)
    lowered = condensed.lowered._replace(y=y, observed=observed, B=None, u=None)
    W, noise = compact(condensed.matrices)
    matrices, offsets = constant((W, noise), len(y)), constant(jnp.zeros_like(W[:, 0]), len(y))
    return _with_problem(lowered, matrices, offsets, condensed.kicks)


def _with_problem(lowered: Lowered, matrices: Series, offsets: Series, kicks: Array) -> Condensed:
    R = along(lowered.R, 2, lowered.N)
    intervals = each(_interval, matrices, offsets, R, lowered.y, lowered.observed)
    problem = SlowProblem(lowered.m0, lowered.P0, intervals, lowered.scale)
    return Condensed(lowered, problem, matrices, offsets, kicks)


def steps_of(array: Float[Array, "*l a b"], l: int) -> Series[Array]:
    """A matrix at each step of one interval."""
    return along(array, 2, l)


def routes(lowered: Lowered) -> Series[Route | None]:
    """Each interval's route to its whole outcome: the fast states pass straight through."""
    if lowered.route is None:
        return constant(None, lowered.N)
    n, m = lowered.n, lowered.y.shape[1]

    def widened(lanes: AnyArray, states: np.ndarray) -> Series[Array]:
        middle = jnp.broadcast_to(states.astype(lanes.dtype), (*lanes.shape[:-1], n))
        return along(jnp.concatenate([lanes[..., :m], middle, lanes[..., m:]], -1), 1, lowered.N)

    through = len(lowered.taps) + np.arange(n), np.ones(n), np.full(n, -1)
    return each(Route, *map(widened, lowered.route, through))


def _integrate(
    A: Float[Array, "*l n n"],
    C: Float[Array, "*l p n"],
    Q: Float[Array, "*l n n"],
    taps: Float[Array, "p l"],
) -> tuple[Array, Array, Array, Array]:
    """Walk back through an interval, with each step's gain on `[readings; last state]`."""
    (p, l), n = taps.shape, A.shape[-1]

    def step_back(carry: tuple[Array, Array], step: tuple) -> tuple[tuple, tuple]:
        (later, noise), (A, C, Q, tap) = carry, step
        gain = later + jnp.pad(tap[:, None] * C, ((0, n), (0, 0)))
        kick = dot(Q, gain.T)
        return (dot(gain, A), noise + dot(gain, kick)), (kick, gain)

    end = jnp.eye(p + n, n, -p, dtype=A.dtype), jnp.zeros((p + n, p + n), A.dtype)
    steps = together(steps_of(A, l), steps_of(C, l), steps_of(Q, l), taps.T)
    (W, noise), (kicks, gains) = loop(step_back, end, steps, reverse=True)
    return W, symmetrise(noise), kicks, gains


def mix(rows: Float[Array, "p+n ..."], route: Route | None) -> Float[Array, "m+n+a ..."]:
    """From `[readings; fast state]` to `[measurements; fast state; accumulators]`."""
    if route is None:
        return rows
    return lax.expand_dims(route.gain, range(1, rows.ndim)) * pick(rows, route.source)


def _routed(W: Array, noise: Array, route: Route | None, n: int) -> tuple[Array, Array]:
    if route is None:
        return W, noise
    held = (route.held[:, None] == np.arange(W.shape[1])[None] - n) & (route.held[:, None] >= 0)
    return mix(W, route) + held, mix(mix(noise, route).T, route)


def _interval(
    matrices: tuple[Array, Array], offset: Array, R: Array, y: Array, observed: Array
) -> Interval:
    (W, noise), m = matrices, len(y)
    return Interval(
        A=W[m:],
        b=offset[m:],
        Q=noise[m:, m:],
        C=jnp.where(observed[:, None], W[:m], 0),
        y=jnp.where(observed, y - offset[:m], 0),
        R=restrict(noise[:m, :m] + R, observed),
        cross=jnp.where(observed[None], noise[m:, :m], 0),
        observed=observed,
    )
