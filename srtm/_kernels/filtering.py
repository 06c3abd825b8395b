"""The slow-rate filter: one step of it, and its elements for a parallel scan."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srtm._kernels.condense import Interval, SlowProblem
from srtm._linalg import diagonal, dot, inverse, sandwich, symmetrise, whitener
from srtm._results import Gaussian
from srtm._scans.base import shifted
from srtm._scans.loop import loop
from srtm._scans.series import constant, each, together


class Gain(NamedTuple):
    """The paper's gain `L` as `K @ whitener`, where `whitener` is `chol(S)⁻¹`.

    The whitener's rows for missing entries are zero.
    """

    whitener: Float[Array, "*N m m"]
    K: Float[Array, "*N n m"]


class Forward(NamedTuple):
    """The filtered state before and after each interval, and what it learned there."""

    before: Gaussian
    after: Gaussian
    gain: Gain
    innovation: Float[Array, "*N m"]


def gain_from(interval: Interval, P: Float[Array, "n n"]) -> Gain:
    """The gain of an interval that starts with covariance `P`."""
    PC = dot(P, interval.C.T)
    W = whitener(dot(interval.C, PC) + interval.R)
    W = jnp.where(interval.observed[:, None], W, 0)
    return Gain(W, dot(dot(interval.A, PC) + interval.cross, W.T))


def innovation_from(interval: Interval, gain: Gain, m: Float[Array, " n"]) -> Float[Array, " m"]:
    """The whitened error of predicting the interval's measurements."""
    return dot(gain.whitener, interval.y - dot(interval.C, m))


def next_mean(interval: Interval, gain: Gain, m: Float[Array, " n"]) -> Float[Array, " n"]:
    """The filtered mean at the interval's end."""
    correction = dot(gain.K, innovation_from(interval, gain, m))
    return dot(interval.A, m) + interval.b + correction


def next_cov(interval: Interval, gain: Gain, P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The filtered covariance at the interval's end."""
    return symmetrise(sandwich(interval.A, P) + interval.Q - dot(gain.K, gain.K.T))


def filter_step(before: Gaussian, interval: Interval, gain: Gain | None = None) -> Forward:
    """Predict and update across one interval."""
    gain = gain_from(interval, before.cov) if gain is None else gain
    after = Gaussian(next_mean(interval, gain, before.mean), next_cov(interval, gain, before.cov))
    return Forward(before, after, gain, innovation_from(interval, gain, before.mean))


def forward_by_loop(problem: SlowProblem, gains: Gain | None = None) -> Forward:
    """Filter one interval after another, with gains that may be known already."""

    def step(state: Gaussian, item: tuple[Interval, Gain | None]) -> tuple[Gaussian, Forward]:
        forward = filter_step(state, *item)
        return forward.after, forward

    items = together(
        problem.intervals, constant(None, len(problem.intervals)) if gains is None else gains
    )
    return loop(step, Gaussian(problem.m0, problem.P0), items)[1]


def forward_from(problem: SlowProblem, filtered: Gaussian) -> Forward:
    """Derive the gains and innovations from the filtered states, all intervals at once."""
    before = shifted(filtered, Gaussian(problem.m0, problem.P0))
    steps = each(filter_step, before, problem.intervals).stack()
    return Forward(before, filtered, steps.gain, steps.innovation)


def verified(problem: SlowProblem, filtered: Gaussian, tolerance: float) -> Gaussian:
    """The states, with NaN for any that does not follow from the one before."""
    before = shifted(filtered, Gaussian(problem.m0, problem.P0))
    after = each(filter_step, before, problem.intervals).stack().after
    size = jnp.abs(after.var) + problem.scale[None]
    follows = jnp.abs(filtered.var - after.var) <= tolerance * size
    follows &= (filtered.mean - after.mean) ** 2 <= tolerance**2 * (size + after.mean**2)
    follows = follows.all(axis=1)
    return Gaussian(filtered.mean, jnp.where(follows[:, None, None], filtered.cov, jnp.nan))


class FilterElement(NamedTuple):
    """A stretch of intervals, as a function of the state `x` before it.

    The state after it is `N(F x + d, D)`, and its measurements have a likelihood with
    information vector `eta` and matrix `J`.
    """

    F: Float[Array, "*N n n"]
    d: Float[Array, "*N n"]
    D: Float[Array, "*N n n"]
    eta: Float[Array, "*N n"]
    J: Float[Array, "*N n n"]


def element(
    interval: Interval, is_first: Bool[Array, ""], prior: Gaussian, shift: Array
) -> FilterElement:
    """An interval's element, with the covariance `shift` taken out of each state's.

    A zero shift gives the paper's elements, which invert `R_x`. Any other gives the
    same results under the same operator, and inverts `C̄ shift C̄ᵀ + R_x` instead.
    """
    m = jnp.where(is_first, prior.mean, 0)
    P = jnp.where(is_first, prior.cov, shift)
    gain = gain_from(interval, P)
    H = jnp.where(is_first, 0, dot(gain.whitener, interval.C))
    return FilterElement(
        F=jnp.where(is_first, 0, interval.A) - dot(gain.K, H),
        d=next_mean(interval, gain, m),
        D=next_cov(interval, gain, P) - shift,
        eta=dot(H.T, innovation_from(interval, gain, m)),
        J=dot(H.T, H),
    )


def identity(n: int, dtype: np.dtype) -> FilterElement:
    """The element of no interval at all."""
    vector, matrix = jnp.zeros(n, dtype), jnp.zeros((n, n), dtype)
    return FilterElement(jnp.eye(n, dtype=dtype), vector, matrix, vector, matrix)


def combine(i: FilterElement, j: FilterElement) -> FilterElement:
    """The filtering operator: stretch `i`, then stretch `j`."""
    # Scaling row k by sqrt(J[k, k]) frees the choice of pivots from the states' units.
    scale = jnp.sqrt(jnp.maximum(diagonal(j.J), jnp.finfo(j.J.dtype).tiny))
    M = inverse(np.eye(len(i.d), dtype=i.D.dtype) + dot(i.D, j.J), scale)
    FM, MF = dot(j.F, M), dot(M, i.F)
    return FilterElement(
        F=dot(j.F, MF),
        d=dot(FM, i.d + dot(i.D, j.eta)) + j.d,
        D=symmetrise(dot(FM, i.D, j.F.T) + j.D),
        eta=dot(MF.T, j.eta - dot(j.J, i.d)) + i.eta,
        J=symmetrise(dot(MF.T, j.J, i.F) + i.J),
    )
