"""The scan for accelerators."""

import jax
from jax import lax

from srtm._scans.base import Element, Operator, Scan, in_scan_order
from srtm._scans.series import each


class TreeScan(Scan):
    """`jax.lax.associative_scan`: the shortest span, and the default on a GPU or TPU.

    It compiles the operator about `2 log2(N)` times, so its first call is slow.
    """

    def __call__(
        self, op: Operator[Element], elements: Element, *, identity: Element, reverse: bool = False
    ) -> Element:
        """See `Scan.__call__`."""
        combine = jax.jit(in_scan_order(op, reverse))
        return lax.associative_scan(
            lambda *pair: each(combine, *pair).stack(), elements, reverse=reverse
        )
