"""The sequential loop."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar, is_on_host, namespace, stop_gradient
from srtm._backend.control import branch, scan
from srtm._backend.linalg import diagonal, epsilon
from srtm._scans.series import Series, in_blocks, rows_of

Carry = TypeVar("Carry")
Output = TypeVar("Output")


def loop(
    step: Callable[..., tuple[Carry, Output]], start: Carry, *series: Series, reverse: bool = False
) -> tuple[Carry, Output]:
    """`lax.scan`, with `step(carry, *items)` taking an item of each series."""
    if not all(s._is_on_host for s in series):
        start = jax.tree.map(jnp.asarray, start)

    def on_rows(carry: Carry, rows: list[Any]) -> tuple[Carry, Output]:
        return step(carry, *[s._build(row) for s, row in zip(series, rows, strict=True)])

    return scan(on_rows, start, [s._rows for s in series], len(series[0]), reverse=reverse)


def recurrence(
    step: Callable[..., Carry], start: Carry, *series: Series, reverse: bool = False
) -> Carry:
    """The stacked states of a recursion, each after its item."""

    def emit(carry: Carry, *items: Any) -> tuple[Carry, Carry]:
        carry = step(carry, *items)
        return carry, carry

    return loop(emit, start, *series, reverse=reverse)[1]


Step = Callable[[Any, Any], tuple[Any, Any]]

_LONGEST_BLOCK = 8


class SteadyState(NamedTuple):
    """How a recursion goes on once its covariance has converged.

    Attributes:
        step: The cheaper step, which updates only the mean.
        cov_of: Picks the covariance out of the loop's state.
        is_unchanged: True for the items whose matrices equal those of the item before.
    """

    step: Step
    cov_of: Callable[[Any], AnyArray]
    is_unchanged: Bool[AnyArray, " N"]


class Steps(NamedTuple):
    """A loop's last state, its stacked outputs, and which items took the steady-state step."""

    last: Any
    outputs: Any
    is_steady: Bool[AnyArray, " N"] | None = None


def step_through(
    step: Step, start: Any, items: Series, steady_state: SteadyState | None, reverse: bool = False
) -> Steps:
    """`lax.scan` over the items, which takes the `steady_state` step wherever that is exact."""
    if steady_state is None:
        return Steps(*loop(step, start, items, reverse=reverse))
    steady_step, cov_of, is_unchanged = steady_state
    N, xp = len(items), namespace(is_unchanged)
    # A compiled branch copies all that it reads, so it is taken for a block of items at a time.
    size = max(size for size in range(1, _LONGEST_BLOCK + 1) if N % size == 0)
    size = 1 if is_on_host(is_unchanged) else size

    def through_block(step: Step, state: Any, block: Any) -> tuple:
        return step(state, block) if size == 1 else loop(step, state, block, reverse=reverse)

    def step_keeping_last_cov(pair: tuple, item: Any) -> tuple:
        state, output = step(pair[0], item)
        return (state, cov_of(pair[0])), output

    def next_block(carry: tuple[Any, Scalar], block: Any, is_unchanged: Scalar) -> tuple:
        state, is_steady = carry[0], carry[1] & is_unchanged

        def in_full() -> tuple:
            (after, old), outputs = through_block(
                step_keeping_last_cov, (state, cov_of(state)), block
            )
            return after, outputs, _has_converged(cov_of(after), old)

        def means_only() -> tuple:
            return *through_block(steady_step, state, block), is_steady

        after, outputs, has_converged = branch(is_steady, means_only, in_full)
        return (after, has_converged), (outputs, is_steady)

    blocks = items if size == 1 else in_blocks(items, size)
    unchanged_blocks = rows_of(xp.all(is_unchanged.reshape(-1, size), axis=1))
    (last, _), (outputs, is_steady) = loop(
        next_block, (start, np.False_), blocks, unchanged_blocks, reverse=reverse
    )
    if size > 1:
        outputs = jax.tree.map(lambda a: a.reshape(N, *a.shape[2:]), outputs)
    return Steps(last, outputs, xp.repeat(is_steady, size))


def _has_converged(new: Float[AnyArray, "n n"], old: Float[AnyArray, "n n"]) -> Scalar:
    """Whether two successive covariances agree to rounding: any more drifts over a long record."""
    new, old = stop_gradient((new, old))
    std = namespace(new).sqrt(abs(diagonal(new)))
    rounding = 4 * epsilon(new) if new.dtype == np.float64 else 0
    return (abs(new - old) <= rounding * std[:, None] * std[None]).all(axis=1).all()
