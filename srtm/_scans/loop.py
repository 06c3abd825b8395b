"""The sequential loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from srtm._backend.control import scan
from srtm._scans.series import Series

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
