"""The slow-rate backward recursion: as a loop, and as suffixes of a scan."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, namespace, pad
from srtm._backend.linalg import dot, eye, sandwich, symmetrise
from srtm._forms.settling import settling_loop
from srtm._forms.types import Adjoint, Backward, Condensed, RecurBack, SmootherElement
from srtm._scans.base import Scan, shifted, take
from srtm._scans.loop import loop
from srtm._scans.prefixes import prefixes
from srtm._scans.series import Series, each

Suffixes = Callable[[Series[SmootherElement], Adjoint], Adjoint]


def step_back(later: Adjoint, element: SmootherElement) -> Adjoint:
    """Apply one element."""
    return Adjoint(dot(element.E, later.λ) + element.g, _earlier_cov(later.Λ, element))


def _earlier_cov(
    Λ: Float[AnyArray, "*#N n n"], element: SmootherElement
) -> Float[AnyArray, "*N n n"]:
    return symmetrise(sandwich(element.E, Λ) + element.S)


def combine(i: SmootherElement, j: SmootherElement) -> SmootherElement:
    """The smoothing operator (30): stretch `i`, then stretch `j`."""
    return SmootherElement(dot(i.E, j.E), *step_back(Adjoint(j.g, j.S), i))


def terminal_of(condensed: Condensed) -> Adjoint:
    """The adjoint after the last interval: zero, unless data follow."""
    return condensed.terminal or Adjoint(*(np.zeros(a.shape, a.dtype) for a in condensed.prior))


def back_by_loop(
    condensed: Condensed, elements: Series[SmootherElement], repeats: Bool[AnyArray, " N"] | None
) -> Backward:
    """Apply the elements one after another. A `Λ` that has settled is not recomputed."""
    terminal = terminal_of(condensed)

    def step(later: Adjoint, element: SmootherElement) -> tuple[Adjoint, Adjoint]:
        return step_back(later, element), later

    def step_at_rest(later: Adjoint, element: SmootherElement) -> tuple[Adjoint, Adjoint]:
        return Adjoint(dot(element.E, later.λ) + element.g, later.Λ), later

    if repeats is None:
        initial, adjoint = loop(step, terminal, elements, reverse=True)
        return Backward(adjoint, initial)
    like_next = pad(repeats[1:], (0, 1), fill=False)
    initial, adjoint, rests = settling_loop(
        step, step_at_rest, lambda later: later.Λ, terminal, elements, like_next, reverse=True
    )
    return Backward(adjoint, initial, repeats & rests)


def suffixes_by(scan: Scan | None) -> Suffixes:
    """Apply all elements from the last to each, starting from `zero`, by a scan."""

    def suffixes(elements: Series[SmootherElement], zero: Adjoint) -> Adjoint:
        identity = SmootherElement(eye(len(zero.Λ), zero.Λ.dtype), *zero)
        return Adjoint(*prefixes(scan, combine, elements, identity, reverse=True)[1:])

    return suffixes


def back_by(suffixes: Suffixes) -> RecurBack:
    """The backward recursion, from any way to compute suffixes."""

    def recur(condensed: Condensed, elements: Series[SmootherElement], _: object) -> Backward:
        if condensed.terminal is not None:
            elements = _ending_in(elements, condensed.terminal)
        before = suffixes(elements, terminal_of(condensed._replace(terminal=None)))
        return Backward(shifted(before, terminal_of(condensed), reverse=True), take(before, 0))

    return recur


def _ending_in(elements: Series[SmootherElement], terminal: Adjoint) -> Series[SmootherElement]:
    """The elements, with the last one applied to what lies beyond it."""
    xp = namespace(*terminal)

    def close(element: SmootherElement, is_last: AnyArray) -> SmootherElement:
        (g, S), is_last = step_back(terminal, element), is_last[..., None, None]
        return element._replace(
            g=xp.where(is_last, g, element.g), S=xp.where(is_last, S, element.S)
        )

    return each(close, elements, xp.arange(len(elements)) == len(elements) - 1)
