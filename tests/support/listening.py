"""Strategies that report the problems that they are given, through `forward` and `backward`."""

import functools
from typing import NamedTuple

import jax
import numpy as np


class Pass(NamedTuple):
    """The sizes of a slow-rate problem, and where the pass over it was in its steady state."""

    direction: str
    form: str
    intervals: int
    values: int
    states: int
    is_steady: np.ndarray | None


_heard = []  # A compiled program outlives its test, and goes on reporting here.


def listening(strategy):
    """The same built-in strategy, but for its reports. Earlier ones are forgotten."""
    passes()
    return _subclass(type(strategy))(form=strategy.form)


def passes(direction=None):
    """Those since the last call."""
    jax.effects_barrier()
    heard, _heard[:] = _heard[:], []
    return [one for one in heard if direction in (None, one.direction)]


@functools.cache
def _subclass(base):
    class Listening(base):
        def forward(self, problem):
            return _reported("forward", problem, super().forward(problem))

        def backward(self, problem, forward):
            return _reported("backward", problem, super().backward(problem, forward))

    return Listening


def _reported(direction, problem, result):
    sizes = direction, problem.form, len(problem.intervals), problem.m, len(problem.scale)

    def note(is_steady):
        _heard.append(Pass(*sizes, jax.tree.map(np.array, is_steady)))

    if isinstance(problem.scale, np.ndarray):
        note(result.is_steady)
    else:
        jax.debug.callback(note, result.is_steady)
    return result
