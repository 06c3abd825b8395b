"""The slow-rate filter: as a loop, and as elements for a parallel scan."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace
from srtm._backend.linalg import (
    diagonal,
    dot,
    eye,
    inverse,
    on_diagonal,
    sandwich,
    symmetrise,
    whitener,
)
from srtm._kalman.forms.recursion import Recursion
from srtm._kalman.forms.types import Belief, CondensedProblem, ForwardPass, Gain, Interval
from srtm._scans.base import shifted
from srtm._scans.loop import SteadyState, Steps
from srtm._scans.series import Series, each


def gain_from(interval: Interval, P: Float[AnyArray, "*#N n n"]) -> Gain:
    """The gain (12) of an interval that starts with covariance `P`."""
    PC = dot(P, interval.C.mT)
    W = whitener(dot(interval.C, PC) + interval.R)
    W = namespace(W).where(interval.observed[..., None], W, 0)
    return Gain(W, dot(dot(interval.A, PC) + interval.cross, W.mT))


def innovation_from(
    interval: Interval, gain: Gain, m: Float[AnyArray, "*#N n c"]
) -> Float[AnyArray, "*N m c"]:
    """The whitened error of predicting the interval's measurements (10)."""
    return dot(gain.whitener, interval.y - dot(interval.C, m))


def next_mean(
    interval: Interval,
    gain: Gain,
    m: Float[AnyArray, "*#N n c"],
    innovation: Float[AnyArray, "*N m c"],
) -> Float[AnyArray, "*N n c"]:
    """The filtered mean at the interval's end, (9) and (12)."""
    return dot(interval.A, m) + interval.b + dot(gain.K, innovation)


def next_cov(
    interval: Interval, gain: Gain, P: Float[AnyArray, "*#N n n"]
) -> Float[AnyArray, "*N n n"]:
    """The filtered covariance at the interval's end, (9) and (12)."""
    return symmetrise(sandwich(interval.A, P) + interval.Q - dot(gain.K, gain.K.mT))


def filter_step(before: Belief, interval: Interval) -> ForwardPass:
    """Predict and update across one interval."""
    gain = gain_from(interval, before.cov)
    return _with_means(before, interval, gain, next_cov(interval, gain, before.cov))


def _with_means(
    before: Belief, interval: Interval, gain: Gain, cov: Float[AnyArray, "*N n n"]
) -> ForwardPass:
    innovation = innovation_from(interval, gain, before.mean)
    after = Belief(next_mean(interval, gain, before.mean, innovation), cov)
    return ForwardPass(before, after, gain, innovation)


def forward_from(problem: CondensedProblem, filtered: Belief) -> ForwardPass:
    """Derive the gains and innovations from the filtered states, all intervals at once."""

    def gain_and_innovation(before: Belief, interval: Interval) -> tuple[Gain, AnyArray]:
        gain = gain_from(interval, before.cov)
        return gain, innovation_from(interval, gain, before.mean)

    before = shifted(filtered, problem.prior)
    return ForwardPass(
        before, filtered, *each(gain_and_innovation, before, problem.intervals).stack()
    )


def drift_of(problem: CondensedProblem, forward: ForwardPass) -> Float[AnyArray, " N"]:
    """How far each state of a scan is from what one step makes of the state before it."""

    def drift(k: Interval, before: Belief, after: Belief, gain: Gain, e: AnyArray) -> AnyArray:
        variance = (dot(k.A, before.cov) * k.A).sum(-1) + diagonal(k.Q) - (gain.K**2).sum(-1)
        redone = next_mean(k, gain, before.mean, e), variance
        return drift_between((after.mean, diagonal(after.cov)), redone, problem.scale)

    return each(drift, problem.intervals, *forward[:4]).stack()


def drift_between(found: tuple, redone: tuple, scale: Float[AnyArray, " n"]) -> AnyArray:
    """The largest difference of two pairs of a mean and variances, over their natural size."""
    xp, (mean, variance) = namespace(*found), redone
    size = abs(variance) + scale[(None,) * (variance.ndim - 1)]
    in_mean = abs(found[0] - mean)[..., 0] / (abs(mean[..., 0]) + xp.sqrt(size))
    return xp.where(size == 0, 0, xp.maximum(abs(found[1] - variance) / size, in_mean)).max(-1)


class FilterElement(NamedTuple):
    """A run of intervals, as a function of the state `x` before it.

    The state after it is `N(F x + d, D)`, and its measurements have a likelihood with
    information vector `eta` and matrix `J`.
    """

    F: Float[AnyArray, "*N n n"]
    d: Float[AnyArray, "*N n c"]
    D: Float[AnyArray, "*N n n"]
    eta: Float[AnyArray, "*N n c"]
    J: Float[AnyArray, "*N n n"]


def element(
    interval: Interval, is_first: Bool[AnyArray, "*N"], prior: Belief, shift: Float[AnyArray, "n n"]
) -> FilterElement:
    """An interval's element, (25) and (26), with the covariance `shift` taken out of each state's.

    A zero shift gives the paper's elements, which invert `R_x`. Any other gives the
    same results under the same operator, and inverts `C̄ shift C̄ᵀ + R_x` instead.
    """
    where, is_first = namespace(is_first).where, is_first[..., None, None]
    start = Belief(where(is_first, prior.mean, 0), where(is_first, prior.cov, shift))
    _, after, gain, innovation, *_ = filter_step(start, interval)
    H = where(is_first, 0, dot(gain.whitener, interval.C))
    F = where(is_first, 0, interval.A) - dot(gain.K, H)
    return FilterElement(F, after.mean, after.cov - shift, dot(H.mT, innovation), dot(H.mT, H))


def combine(i: FilterElement, j: FilterElement, scale: Float[AnyArray, " n"]) -> FilterElement:
    """The filtering operator (27): the intervals of `i`, then those of `j`."""
    xp, n, dtype = namespace(j.J), j.J.shape[-1], j.J.dtype
    # Scaling rows by their states' precision frees the choice of pivots from units. That in `J`
    # alone will not do: it is only rounding for a season that a window sums away.
    natural = 1 / namespace(scale).where(scale > 0, scale, np.inf)
    precision = abs(diagonal(j.J)) + natural[(None,) * (j.J.ndim - 2)]
    M = inverse(eye(n, dtype) + dot(i.D, j.J), xp.sqrt(precision + np.finfo(dtype).tiny))
    FM, MF = dot(j.F, M), dot(M, i.F)
    return FilterElement(
        F=dot(j.F, MF),
        d=dot(FM, i.d + dot(i.D, j.eta)) + j.d,
        D=symmetrise(dot(FM, i.D, j.F.mT) + j.D),
        eta=dot(MF.mT, j.eta - dot(j.J, i.d)) + i.eta,
        J=symmetrise(dot(MF.mT, j.J, i.F) + i.J),
    )


class CovarianceFilter(Recursion[FilterElement, ForwardPass]):
    """The filter on means and covariances, which inverts only the innovations' covariance.

    The loop's state is a belief and the last gain, which the steady state reuses.

    Attributes:
        shift: The variances that a scan takes out of each state's; see `element`.
    """

    def __init__(self, problem: CondensedProblem) -> None:
        self.problem, self.intervals, self.shift = problem, problem.intervals, problem.scale
        m, n, dtype = problem.m, len(problem.scale), problem.prior.cov.dtype
        self.start = problem.prior, Gain(np.zeros((m, m), dtype), np.zeros((n, m), dtype))
        if problem.is_unchanged is not None:
            self.steady_state = SteadyState(
                self.steady_step, lambda x: x[0].cov, problem.is_unchanged
            )

    def step(self, state: tuple[Belief, Gain], interval: Interval) -> tuple[tuple, ForwardPass]:
        found = filter_step(state[0], interval)
        return (found.after, found.gain), found

    @staticmethod  # Bound, it would close a cycle that keeps the job's arrays alive.
    def steady_step(state: tuple[Belief, Gain], interval: Interval) -> tuple[tuple, ForwardPass]:
        """`step`, with the last gain and covariance."""
        before, gain = state
        found = _with_means(before, interval, gain, before.cov)
        return (found.after, gain), found

    def from_steps(self, steps: Steps) -> ForwardPass:
        return steps.outputs._replace(is_steady=steps.is_steady)

    def elements(self) -> Series[FilterElement]:
        prior, shift = self.problem.prior, on_diagonal(self.shift)
        is_first = namespace(prior.cov).arange(len(self.intervals)) == 0
        return each(lambda k, first: element(k, first, prior, shift), self.intervals, is_first)

    def identity(self) -> FilterElement:
        vector, matrix = (np.zeros(a.shape, a.dtype) for a in self.problem.prior)
        return FilterElement(eye(len(matrix), matrix.dtype), vector, matrix, vector, matrix)

    def combine(self, i: FilterElement, j: FilterElement) -> FilterElement:
        return combine(i, j, self.problem.scale)

    def from_scan(self, prefixes: FilterElement) -> ForwardPass:
        filtered = Belief(prefixes.d, prefixes.D + on_diagonal(self.shift)[None])
        forward = forward_from(self.problem, filtered)
        return forward._replace(shift=self.shift, drift=drift_of(self.problem, forward))
