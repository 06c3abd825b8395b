"""The sequential loop."""

from collections.abc import Callable
from typing import TypeVar

from jax import lax

from srtm._scans.base import Element, Operator, Scan, in_scan_order
from srtm._scans.fusion import as_one_kernel
from srtm._scans.series import Series, rows_of

Carry = TypeVar("Carry")
Item = TypeVar("Item")
Output = TypeVar("Output")


def loop(
    step: Callable[[Carry, Item], tuple[Carry, Output]],
    start: Carry,
    items: Series[Item],
    *,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """`lax.scan` over a series."""

    def run() -> tuple[Carry, Output]:
        return lax.scan(
            lambda carry, row: step(carry, items._build(row)),
            start,
            items._rows,
            length=len(items),
            reverse=reverse,
        )

    return as_one_kernel(run)


def recurrence(
    step: Callable[[Carry, Item], Carry],
    start: Carry,
    items: Series[Item],
    *,
    reverse: bool = False,
) -> Carry:
    """The stacked states of a recursion, each after its item."""

    def emit(carry: Carry, item: Item) -> tuple[Carry, Carry]:
        carry = step(carry, item)
        return carry, carry

    return loop(emit, start, items, reverse=reverse)[1]


class LoopScan(Scan):
    """One element after another: how a sequential strategy runs any scan."""

    def __call__(
        self, op: Operator[Element], elements: Element, *, identity: Element, reverse: bool = False
    ) -> Element:
        return self._over(op, rows_of(elements), identity, reverse)

    def _over(
        self,
        op: Operator[Element],
        elements: Series[Element],
        identity: Element,
        reverse: bool = False,
    ) -> Element:
        return recurrence(in_scan_order(op, reverse), identity, elements, reverse=reverse)
