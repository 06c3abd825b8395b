"""When a covariance recursion has reached its fixed point, and need not go on."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray, Scalar, is_on_host, namespace, stop_gradient
from srtm._backend.control import branch
from srtm._backend.linalg import diagonal, epsilon
from srtm._scans.loop import loop
from srtm._scans.series import Series, in_blocks, rows_of

Carry = TypeVar("Carry")
Output = TypeVar("Output")

_LONGEST_BLOCK = 8


def settling_loop(
    step: Callable[[Carry, Any], tuple[Carry, Output]],
    step_at_rest: Callable[[Carry, Any], tuple[Carry, Output]],
    cov_of: Callable[[Carry], AnyArray],
    start: Carry,
    items: Series,
    alike: Bool[AnyArray, " N"],
    reverse: bool = False,
) -> tuple[Carry, Output, Bool[AnyArray, " N"]]:
    """`loop`, but once the covariance has settled, items `alike` the last take the cheaper step.

    A compiled branch copies all that it reads, so it is taken for a block of items at a time.

    Returns:
        The last carry, the outputs, and which items took `step_at_rest`.
    """
    N, xp = len(items), namespace(alike)
    size = max(size for size in range(1, _LONGEST_BLOCK + 1) if N % size == 0)
    size = 1 if is_on_host(alike) else size

    def through(step: Callable, start: Any, block: Any) -> tuple:
        return step(start, block) if size == 1 else loop(step, start, block, reverse=reverse)

    def across(state: tuple[Carry, Scalar], block: Any, is_alike: Scalar) -> tuple:
        start, is_at_rest = state[0], state[1] & is_alike

        def moving() -> tuple:
            def noting(pair: tuple, item: Any) -> tuple:
                carry, output = step(pair[0], item)
                return (carry, cov_of(pair[0])), output

            (carry, old), outputs = through(noting, (start, cov_of(start)), block)
            return carry, outputs, has_settled(cov_of(carry), old)

        def resting() -> tuple:
            return *through(step_at_rest, start, block), is_at_rest

        carry, outputs, is_settled = branch(is_at_rest, resting, moving)
        return (carry, is_settled), (outputs, is_at_rest)

    blocks = items if size == 1 else in_blocks(items, size)
    are_alike = rows_of(xp.all(alike.reshape(-1, size), axis=1))
    (carry, _), (outputs, rests) = loop(
        across, (start, np.False_), blocks, are_alike, reverse=reverse
    )
    if size > 1:
        outputs = jax.tree.map(lambda a: a.reshape(N, *a.shape[2:]), outputs)
    return carry, outputs, xp.repeat(rests, size)


def has_settled(new: Float[AnyArray, "n n"], old: Float[AnyArray, "n n"]) -> Scalar:
    """Whether two successive covariances agree to rounding: any more drifts over a long record."""
    new, old = stop_gradient((new, old))
    std = namespace(new).sqrt(abs(diagonal(new)))
    rounding = 4 * epsilon(new) if new.dtype == np.float64 else 0
    return (abs(new - old) <= rounding * std[:, None] * std[None]).all(axis=1).all()
