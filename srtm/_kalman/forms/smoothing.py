"""The slow-rate smoother on adjoints (Bryson and Frazier), which inverts no covariance."""

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace, pad
from srtm._backend.linalg import dot, eye, sandwich, symmetrise
from srtm._kalman.forms.recursion import Recursion
from srtm._kalman.forms.types import (
    Adjoint,
    BackwardPass,
    CondensedProblem,
    ForwardPass,
    Gain,
    Interval,
    SmootherElement,
)
from srtm._scans.base import shifted, take
from srtm._scans.loop import SteadyState, Steps
from srtm._scans.series import Series, each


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


def zero_adjoint(problem: CondensedProblem) -> Adjoint:
    """The adjoint of a state that no data follow."""
    return Adjoint(*(np.zeros(a.shape, a.dtype) for a in problem.prior))


class AdjointSmoother(Recursion[SmootherElement, BackwardPass]):
    """The smoother that goes with a `CovarianceFilter`. The loop's state is an `Adjoint`."""

    def __init__(self, problem: CondensedProblem, forward: ForwardPass) -> None:
        self.problem, self.forward = problem, forward
        self.start = problem.terminal or zero_adjoint(problem)
        self.intervals = each(
            element, problem.intervals, forward.gain, forward.innovation, problem.restarts
        )
        if forward.is_steady is not None and problem.restarts is None:
            is_like_next = pad(forward.is_steady[1:], (0, 1), fill=False)
            self.steady_state = SteadyState(self.steady_step, lambda x: x.Λ, is_like_next)

    def step(self, later: Adjoint, element: SmootherElement) -> tuple[Adjoint, Adjoint]:
        return step_back(later, element), later

    def steady_step(self, later: Adjoint, element: SmootherElement) -> tuple[Adjoint, Adjoint]:
        """`step`, with the last `Λ`."""
        return Adjoint(dot(element.E, later.λ) + element.g, later.Λ), later

    def from_steps(self, steps: Steps) -> BackwardPass:
        is_steady = self.forward.is_steady
        is_steady = (
            None if steps.is_steady is None or is_steady is None else steps.is_steady & is_steady
        )
        return BackwardPass(steps.outputs, steps.last, is_steady)

    def elements(self) -> Series[SmootherElement]:
        """A scan starts from zeros, so the last element takes in any later data."""
        if self.problem.terminal is None:
            return self.intervals
        xp, N = namespace(*self.start), len(self.intervals)

        def ended(element: SmootherElement, is_last: AnyArray) -> SmootherElement:
            (g, S), is_last = step_back(self.start, element), is_last[..., None, None]
            return element._replace(
                g=xp.where(is_last, g, element.g), S=xp.where(is_last, S, element.S)
            )

        return each(ended, self.intervals, xp.arange(N) == N - 1)

    def combine(self, i: SmootherElement, j: SmootherElement) -> SmootherElement:
        return combine(i, j)

    def identity(self) -> SmootherElement:
        return identity_like(zero_adjoint(self.problem))

    def from_scan(self, suffixes: SmootherElement) -> BackwardPass:
        return self.from_states(suffixes.g, suffixes.S)

    def from_states(
        self, vectors: Float[AnyArray, "N s c"], matrices: Float[AnyArray, "N s s"]
    ) -> BackwardPass:
        """The result, from the vector and the matrix after each of the `elements`."""
        before = Adjoint(vectors, matrices)
        terminal = self.problem.terminal or zero_adjoint(self.problem)
        return BackwardPass(shifted(before, terminal, reverse=True), take(before, 0))
