"""The slow-rate smoother on adjoints (Bryson and Frazier), which inverts no covariance."""

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace, pad
from srtm._backend.linalg import dot, eye, sandwich, symmetrise
from srtm._forms.types import (
    Adjoint,
    Backward,
    Condensed,
    Forward,
    Gain,
    Interval,
    SmootherElement,
)
from srtm._scans.base import shifted, take
from srtm._scans.series import Series, each
from srtm._scans.steady_state import SteadyState, Steps


def element(
    interval: Interval,
    gain: Gain,
    innovation: Float[AnyArray, "*N m c"],
    restarts: Bool[AnyArray, "*N"] | None,
) -> SmootherElement:
    """The step from the adjoint at an interval's end to the one before it, in place of (29)."""
    H = dot(gain.whitener, interval.C)
    found = SmootherElement((interval.A - dot(gain.K, H)).mT, dot(H.mT, innovation), dot(H.mT, H))
    if restarts is None:
        return found
    return found._make(namespace(H).where(restarts[..., None, None], 0, a) for a in found)


def step_back(later: Adjoint, element: SmootherElement) -> Adjoint:
    """Apply one element."""
    E, g, S = element
    return Adjoint(dot(E, later.λ) + g, symmetrise(sandwich(E, later.Λ) + S))


def combine(i: SmootherElement, j: SmootherElement) -> SmootherElement:
    """The smoothing operator (30): the intervals of `i`, then those of `j`."""
    return SmootherElement(dot(i.E, j.E), *step_back(Adjoint(j.g, j.S), i))


def identity_like(zero: Adjoint) -> SmootherElement:
    """The element of no intervals."""
    return SmootherElement(eye(len(zero.Λ), zero.Λ.dtype), *zero)


def zero_adjoint(problem: Condensed) -> Adjoint:
    """The adjoint of a state that no data follow."""
    return Adjoint(*(np.zeros(a.shape, a.dtype) for a in problem.prior))


class AdjointSmoother:
    """The backward pass of a problem, given its forward pass.

    Attributes:
        start: The adjoint after the last interval, where a loop begins.
        intervals: The element of each interval.
        steady_state: How that loop goes on once `Λ` has converged.
    """

    combine = staticmethod(combine)

    def __init__(self, problem: Condensed, forward: Forward) -> None:
        self.problem, self.forward = problem, forward
        self.start = problem.terminal or zero_adjoint(problem)
        self.intervals = each(
            element, problem.intervals, forward.gain, forward.innovation, problem.restarts
        )
        self.steady_state = None
        if forward.repeats is not None and problem.restarts is None:
            is_like_next = pad(forward.repeats[1:], (0, 1), fill=False)
            self.steady_state = SteadyState(self.steady_step, lambda x: x.Λ, is_like_next)

    def step(self, later: Adjoint, element: SmootherElement) -> tuple[Adjoint, Adjoint]:
        """One step of the loop."""
        return step_back(later, element), later

    def steady_step(self, later: Adjoint, element: SmootherElement) -> tuple[Adjoint, Adjoint]:
        """The same, with the last `Λ`."""
        return Adjoint(dot(element.E, later.λ) + element.g, later.Λ), later

    def from_steps(self, steps: Steps) -> Backward:
        """The result of the loop."""
        repeats = None if steps.is_steady is None else steps.is_steady & self.forward.repeats
        return Backward(steps.outputs, steps.last, repeats)

    def elements(self) -> Series[SmootherElement]:
        """The elements of a scan. It starts from zeros, so the last takes in any later data."""
        if self.problem.terminal is None:
            return self.intervals
        xp, N = namespace(*self.start), len(self.intervals)

        def ended(element: SmootherElement, is_last: AnyArray) -> SmootherElement:
            (g, S), is_last = step_back(self.start, element), is_last[..., None, None]
            return element._replace(
                g=xp.where(is_last, g, element.g), S=xp.where(is_last, S, element.S)
            )

        return each(ended, self.intervals, xp.arange(N) == N - 1)

    def identity(self) -> SmootherElement:
        """The element of no intervals."""
        return identity_like(zero_adjoint(self.problem))

    def from_suffixes(self, suffixes: SmootherElement) -> Backward:
        """The result of the scan."""
        return self.from_states(suffixes.g, suffixes.S)

    def from_states(
        self, vectors: Float[AnyArray, "N s c"], matrices: Float[AnyArray, "N s s"]
    ) -> Backward:
        """The result, from the vector and the matrix after each of the `elements`."""
        before = Adjoint(vectors, matrices)
        terminal = self.problem.terminal or zero_adjoint(self.problem)
        return Backward(shifted(before, terminal, reverse=True), take(before, 0))
