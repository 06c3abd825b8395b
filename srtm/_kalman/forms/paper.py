"""The elements and gains as the paper prints them."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace
from srtm._backend.linalg import diagonal, dot, epsilon, restrict, sandwich, symmetrise, whitener
from srtm._kalman.forms.filtering import CovarianceFilter, FilterElement
from srtm._kalman.forms.smoothing import AdjointSmoother, zero_adjoint
from srtm._kalman.forms.types import (
    Adjoint,
    BackwardPass,
    Belief,
    CondensedProblem,
    FirstStep,
    ForwardPass,
    Interval,
    SmootherElement,
)
from srtm._scans.base import shifted
from srtm._scans.loop import Steps
from srtm._scans.series import Series, each


class PaperFilter(CovarianceFilter):
    """The filter whose elements have no shift, and so invert `R_x`. Its loop is the default's."""

    def __init__(self, problem: CondensedProblem) -> None:
        super().__init__(problem)
        self.shift = 0 * problem.scale

    def from_scan(self, prefixes: FilterElement) -> ForwardPass:
        """A nearly singular `R_x` spoils states quietly, so any that has drifted is a failure."""
        forward = super().from_scan(prefixes)
        drift = forward.drift
        assert drift is not None
        drift = namespace(drift).where(drift <= _tolerance(drift), drift, np.inf)
        return forward._replace(drift=drift)


class PaperSmoother(AdjointSmoother):
    """The smoother on each interval's first state, whose gains invert predicted covariances."""

    def __init__(self, problem: CondensedProblem, forward: ForwardPass) -> None:
        assert problem.first_steps is not None
        self.problem, self.start = problem, zero_adjoint(problem)
        filtered = ForwardPass(*forward[:4])
        self.first = each(_first_state, problem.intervals, filtered, problem.first_steps()).stack()

        # After the last interval, a zero pull gives the paper's E_N = 0.
        first, (vector, matrix), N = self.first, self.start, len(problem.intervals)
        following = first.inverse_gain, first.A, first.predicted.mean
        following = shifted(following, (matrix, matrix, vector), reverse=True)
        element = functools.partial(_element, terminal=problem.terminal or self.start)
        self.intervals = each(element, first, following, namespace(first.A).arange(N) == N - 1)

    def elements(self) -> Series[SmootherElement]:
        return self.intervals

    def from_steps(self, steps: Steps) -> BackwardPass:
        return self.from_states(*shifted(steps.outputs, steps.last))

    def from_states(
        self, vectors: Float[AnyArray, "N s c"], matrices: Float[AnyArray, "N s s"]
    ) -> BackwardPass:
        """Restate the smoothed first states as adjoints, which the rest of srtm reads."""
        before = each(_adjoint, self.first, (vectors, matrices)).stack()
        error = namespace(matrices).where(self.first.is_sound.all(), 0, np.inf)
        return super().from_states(*before)._replace(error=error.astype(matrices.dtype))


def _tolerance(array: AnyArray) -> float:
    return 1e-8 if array.dtype == np.float64 else 1e-4


class _FirstState(NamedTuple):
    """`x_{k,1}`, beside the accumulators as the previous interval left them."""

    predicted: Belief
    filtered: Belief
    cross: Float[AnyArray, "*N n n"]  # P^f_{k,1,l}
    A: Float[AnyArray, "*N n n"]
    inverse_gain: Float[AnyArray, "*N n n"]  # Aᵀ (P⁻_{k,1})⁻¹
    is_sound: Bool[AnyArray, "*N"]


def _first_state(interval: Interval, forward: ForwardPass, step: FirstStep) -> _FirstState:
    """The first blocks of (15) and (17)."""
    (W, L), m = forward.gain, interval.C.shape[-2]
    AP, kick = dot(step.A, forward.before.cov), dot(step.Q, step.gain.mT)
    mean, cov = dot(step.A, forward.before.mean) + step.b, symmetrise(dot(AP, step.A.mT) + step.Q)
    K = dot(dot(AP, interval.C.mT) + kick[..., :m], W.mT)
    filtered = Belief(mean + dot(K, forward.innovation), cov - dot(K, K.mT))
    cross = dot(AP, interval.A.mT) + kick[..., m:] - dot(K, L.mT)

    # A state that is known exactly, such as an idle accumulator, needs no gain.
    uncertain = restrict(cov, diagonal(cov) != 0)
    root = whitener(uncertain)
    error = epsilon(cov) * diagonal(uncertain) * diagonal(root) ** 2
    inverse_gain, is_sound = (
        dot(step.A.mT, root.mT, root),
        namespace(error).all(error < _tolerance(cov), -1),
    )
    return _FirstState(Belief(mean, cov), filtered, cross, step.A, inverse_gain, is_sound)


def _element(
    first: _FirstState, following: tuple, is_last: Bool[AnyArray, "*N"], terminal: Adjoint
) -> SmootherElement:
    """(22) and (29)."""
    (inverse_gain, A, predicted), X = following, first.cross
    where, is_last = namespace(X).where, is_last[..., None, None]
    E = dot(X, inverse_gain)
    g = first.filtered.mean - dot(E, predicted) + where(is_last, dot(X, terminal.λ), 0)
    S = first.filtered.cov - dot(E, A, X.mT) - where(is_last, sandwich(X, terminal.Λ), 0)
    return SmootherElement(E, g, symmetrise(S))


def _adjoint(first: _FirstState, smoothed_statistic: tuple[AnyArray, AnyArray]) -> Adjoint:
    (mean, cov), predicted = smoothed_statistic, first.predicted
    λ, Λ = (
        dot(first.inverse_gain, mean - predicted.mean),
        sandwich(first.inverse_gain, predicted.cov - cov),
    )
    return Adjoint(λ, symmetrise(Λ))
