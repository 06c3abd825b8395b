"""Linear recursions, which a loop and a scan can both run."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from srtm._backend.arrays import AnyArray
from srtm._backend.linalg import dot, eye
from srtm._scans.base import Scan, prefixes
from srtm._scans.loop import recurrence
from srtm._scans.series import Series, each

State = TypeVar("State")


def linear_recurrence(
    move: Callable[[AnyArray, State], State],
    drive: Callable[..., State],
    start: State,
    transitions: Series[AnyArray],
    *series: Series,
    scan: Scan | None,
    reverse: bool = False,
) -> State:
    """The stacked states of `state = move(A, state) + drive(*items)`, each after its step.

    Args:
        move: Linear in the state, and such that two steps are one by the product of their
            transitions, the later on the left.
        scan: How to combine the steps, or `None` for a loop.
    """

    def step(state: State, A: AnyArray, added: State) -> State:
        return jax.tree.map(operator.add, move(A, state), added)

    def step_from_items(state: State, A: AnyArray, *items: Any) -> State:
        return step(state, A, drive(*items))

    if scan is None:
        return recurrence(step_from_items, start, transitions, *series, reverse=reverse)

    # A run of steps is its transition, and its response from a state of zeros.
    def combine(i: tuple, j: tuple) -> tuple:
        first, then = (j, i) if reverse else (i, j)
        return dot(j[0], i[0]), step(first[1], *then)

    elements = each(lambda A, *items: (A, drive(*items)), transitions, *series)
    A = jax.eval_shape(transitions.stack)
    identity = eye(A.shape[-1], A.dtype), jax.tree.map(jnp.zeros_like, start)
    runs = prefixes(scan, combine, elements, identity, reverse)
    return each(lambda run: step(start, *run), runs).stack()
