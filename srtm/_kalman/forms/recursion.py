"""What each form supplies for a pass, so that a strategy can run it as a loop or as a scan."""

import abc
from typing import Any, Generic, TypeVar

from srtm._scans.base import Scan, prefixes
from srtm._scans.loop import SteadyState, Steps, step_through
from srtm._scans.series import Series

Element = TypeVar("Element")
Result = TypeVar("Result")


class Recursion(abc.ABC, Generic[Element, Result]):
    """The equations of a filter or a smoother, for one problem.

    Attributes:
        start: The state with which a loop begins.
        intervals: What the loop's step takes for each interval.
        steady_state: How the loop can go on once its covariance has converged.
    """

    start: Any
    intervals: Series
    steady_state: SteadyState | None = None

    @abc.abstractmethod
    def step(self, state: Any, interval: Any, /) -> tuple[Any, Any]:
        """One step of the loop: the next state, and what to keep of this interval."""

    @abc.abstractmethod
    def from_steps(self, steps: Steps, /) -> Result:
        """The pass's result, from that of the loop."""

    @abc.abstractmethod
    def elements(self) -> Series[Element]:
        """The element of each interval, for a scan."""

    @abc.abstractmethod
    def combine(self, i: Element, j: Element, /) -> Element:
        """The scan's associative operator: the intervals of `i`, then those of `j`."""

    @abc.abstractmethod
    def identity(self) -> Element:
        """The element of no intervals."""

    @abc.abstractmethod
    def from_scan(self, scanned: Element, /) -> Result:
        """The pass's result, from a filter's prefixes or a smoother's suffixes."""

    def by_loop(self, *, reverse: bool = False) -> Result:
        """The pass, one interval after another."""
        steps = step_through(self.step, self.start, self.intervals, self.steady_state, reverse)
        return self.from_steps(steps)

    def by_scan(self, scan: Scan, *, reverse: bool = False) -> Result:
        """The pass, as an associative scan."""
        scanned = prefixes(scan, self.combine, self.elements(), self.identity(), reverse=reverse)
        return self.from_scan(scanned)
