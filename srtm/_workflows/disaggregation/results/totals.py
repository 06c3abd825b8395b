"""A disaggregated series' totals over other periods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from srtm._checks import Verdict
from srtm._utilities.reports import Report
from srtm._windows import Windows, checked_windows, require_steps
from srtm._workflows.disaggregation.options import checked_conversion
from srtm._workflows.disaggregation.reading.inputs import Inputs
from srtm._workflows.disaggregation.results.bands import Banded, Container
from srtm._workflows.disaggregation.solution import Solution, Target

_MAX_ROWS_SHOWN = 60


@dataclass(frozen=True, eq=False, repr=False)
class Totals(Banded[Container]):
    """A disaggregated series over other periods, in the container that its values have.

    Its `std` and `interval()` count the correlations between the steps.

    Attributes:
        values: The total of each period, or whatever the conversion says.
        covered: The share of the period that lies within the series. The total is of that part.
    """

    values: Container
    covered: Container

    def _report(self) -> Report:
        values = cast(Any, self.values)
        if values.ndim > 1:
            title = f"Totals of {values.shape[1]} series over {len(values)} periods"
            return Report(title, notes=["values, std and covered hold them as tables."])
        labels = map(str, getattr(values, "index", range(len(values))))
        rows = zip(labels, values, cast(Any, self.std), cast(Any, self.covered), strict=True)
        cells = [(label, f"{x:.6g}", f"{se:.3g}", f"{share:.0%}") for label, x, se, share in rows]
        more = [f"And {len(cells) - _MAX_ROWS_SHOWN} more."] * (len(cells) > _MAX_ROWS_SHOWN)
        header = ["", "value", "std", "covered"]
        return Report(f"Totals over {len(values)} periods", header, cells[:_MAX_ROWS_SHOWN], more)


class TargetPeriods(NamedTuple):
    """The periods that touch a series, their labels, and the share of each that lies within it."""

    target: Target
    index: Any
    covered: Float[np.ndarray, " periods"]


def target_periods(
    solution: Solution, by: Any, start: Any, stop: Any, conversion: Any, *, in_table: bool = False
) -> TargetPeriods:
    """Read the arguments of `aggregate`.

    A period that misses the series is an error, unless it comes from `by` or is for a table.
    """
    inputs = solution.inputs
    conversion = checked_conversion(conversion or inputs.conversion)
    index, start, stop = _period_edges(inputs, by, start, stop, in_table)
    first, last = (edge.clip(0, len(inputs.span)) for edge in (start, stop))
    if not (kept := first < last).all() and by is None and not in_table:
        raise ValueError(
            f"The window in row {kept.argmin()} lies beyond the series' {len(inputs.span)} steps."
        )
    if not kept.any() and not in_table:
        raise ValueError(f"No period touches the series, which starts at {inputs.step(0)}.")
    windows = Windows(first[kept], last[kept]).read_by(conversion)
    target = Target(solution, windows, windows.widths if conversion == "mean" else 1.0)
    return TargetPeriods(target, index[kept], (last - first)[kept] / (stop - start)[kept])


def totals_over(
    periods: Sequence[TargetPeriods], lay_out: Callable[[Sequence[np.ndarray]], Any]
) -> Totals:
    """Aggregate each series over its periods. `lay_out` labels an array for each."""
    targets = [one.target for one in periods]
    values, covered = [target.values for target in targets], [one.covered for one in periods]
    return Totals(lay_out(values), lay_out(covered), _targets=targets, _lay_out=lay_out)


def _period_edges(
    inputs: Inputs, by: Any, start: Any, stop: Any, in_table: bool
) -> tuple[Any, Float[np.ndarray, " periods"], Float[np.ndarray, " periods"]]:
    """The periods' labels, and their edges in the series' own steps, which they may overrun."""
    if (by is None) == (start is None) or (start is None) != (stop is None):
        raise TypeError('Give by, such as "monthly"; or else both start= and stop=, in steps.')
    if by is None:
        windows, origin = checked_windows(start, stop), inputs.span.start * in_table
        require_steps(windows, Verdict())
        return np.arange(len(windows)), windows.start - origin, windows.stop - origin
    if inputs.panel.dates is None:
        raise ValueError("This series was not placed by dates, so give start= and stop= in steps.")
    from srtm._workflows.disaggregation.reading.dates import periods_by

    index, start, stop = periods_by(inputs.panel.dates, len(inputs.panel.fast.numbers), by)
    return index, start - inputs.span.start, stop - inputs.span.start
