"""The elements and gains as the paper prints them."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace
from srtm._backend.linalg import diagonal, dot, epsilon, restrict, sandwich, symmetrise, whitener
from srtm._forms.filtering import drift_of, filtered_by_scan, forward_from
from srtm._forms.smoothing import terminal_of
from srtm._forms.stable import StableForm
from srtm._forms.types import (
    Adjoint,
    Backward,
    Belief,
    Condensed,
    FirstStep,
    Forward,
    Interval,
    RecurBack,
    SmootherElement,
)
from srtm._scans.base import Scan, shifted, take
from srtm._scans.series import each


class PaperForm(StableForm):
    """It refuses the matrices that it cannot invert to within `_tolerance`."""

    takes_padding = False  # Padding adds no noise, so its predictions may be singular.

    def forward(self, condensed: Condensed, scan: Scan | None) -> Forward:
        """A scan fails at any state that a nearly singular `R_x` has quietly spoiled."""
        if scan is None:
            return super().forward(condensed, scan)
        found = filtered_by_scan(condensed, scan, 0 * condensed.prior.cov)
        forward = forward_from(condensed, found)
        drift = drift_of(condensed, forward)
        follows = drift <= _tolerance(drift)
        return forward._replace(drift=namespace(drift).where(follows, drift, np.inf))

    def backward_by(self, condensed: Condensed, forward: Forward, recur: RecurBack) -> Backward:
        """Smooth each interval's first state, and restate the result as adjoints."""
        assert condensed.first_steps is not None
        learned = forward._replace(repeats=None)
        first = each(_first_state, condensed.intervals, learned, condensed.first_steps()).stack()
        xp, N, terminal = namespace(first.pull), len(first.pull), terminal_of(condensed)

        # After the last interval, a zero pull gives the paper's E_N = 0.
        unended = condensed._replace(terminal=None)
        vector, matrix = terminal_of(unended)
        following = first.pull, first.A, first.predicted.mean
        following = shifted(following, (matrix, matrix, vector), reverse=True)
        element = functools.partial(_element, terminal=terminal)
        later, initial, *_ = recur(
            unended, each(element, first, following, xp.arange(N) == N - 1), None
        )
        before = each(_adjoint, first, shifted(later, initial)).stack()
        loss = xp.where(first.is_sound.all(), 0, np.inf).astype(matrix.dtype)
        return Backward(shifted(before, terminal, reverse=True), take(before, 0), loss=loss)


def _tolerance(array: AnyArray) -> float:
    return 1e-8 if array.dtype == np.float64 else 1e-4


class _FirstState(NamedTuple):
    """`x_{k,1}`, beside the accumulators as the previous interval left them."""

    predicted: Belief
    filtered: Belief
    cross: Float[AnyArray, "*N n n"]  # P^f_{k,1,l}
    A: Float[AnyArray, "*N n n"]
    pull: Float[AnyArray, "*N n n"]  # Aᵀ (P⁻_{k,1})⁻¹
    is_sound: Bool[AnyArray, "*N"]


def _first_state(interval: Interval, forward: Forward, step: FirstStep) -> _FirstState:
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
    loss = epsilon(cov) * diagonal(uncertain) * diagonal(root) ** 2
    pull, is_sound = dot(step.A.mT, root.mT, root), namespace(loss).all(loss < _tolerance(cov), -1)
    return _FirstState(Belief(mean, cov), filtered, cross, step.A, pull, is_sound)


def _element(
    first: _FirstState, following: tuple, is_last: Bool[AnyArray, "*N"], terminal: Adjoint
) -> SmootherElement:
    """(22) and (29)."""
    (pull, A, predicted), X = following, first.cross
    where, is_last = namespace(X).where, is_last[..., None, None]
    E = dot(X, pull)
    g = first.filtered.mean - dot(E, predicted) + where(is_last, dot(X, terminal.λ), 0)
    S = first.filtered.cov - dot(E, A, X.mT) - where(is_last, sandwich(X, terminal.Λ), 0)
    return SmootherElement(E, g, symmetrise(S))


def _adjoint(first: _FirstState, smoothed: tuple[AnyArray, AnyArray]) -> Adjoint:
    (mean, cov), predicted = smoothed, first.predicted
    λ, Λ = dot(first.pull, mean - predicted.mean), sandwich(first.pull, predicted.cov - cov)
    return Adjoint(λ, symmetrise(Λ))
