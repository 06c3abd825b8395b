"""Calendarisation: a fast series' totals over other periods, with their standard errors."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from srtm._disaggregation.bands import normal_band
from srtm._disaggregation.batch import Task
from srtm._disaggregation.estimation import estimate_of
from srtm._disaggregation.inputs import Inputs
from srtm._disaggregation.options import checked_conversion
from srtm._disaggregation.residual import Goal
from srtm._disaggregation.solution import Solution
from srtm._tables import Report, Reported
from srtm._typing import Generic, Real, TypeVar
from srtm._windows import Windows, checked_windows

Container = TypeVar("Container", covariant=True, default=Any)

_MOST_ROWS_SHOWN = 60


@dataclass(frozen=True, eq=False, repr=False)
class Totals(Reported, Generic[Container]):
    """A disaggregated series over other periods, in the container that its values have.

    Attributes:
        values: The total of each period, or whatever the conversion says.
        std: Its standard error, which counts the correlations between the steps.
        covered: The share of the period that lies within the series. The total is of that part.
    """

    values: Container
    std: Container
    covered: Container
    _is_positive: bool = field(default=False, kw_only=True)

    def interval(self, level: Real = 0.95) -> tuple[Container, Container]:
        """The lower and upper edges of a Gaussian band around `values`."""
        return normal_band(self.values, self.std, level, self._is_positive)

    def _report(self) -> Report:
        values = cast(Any, self.values)
        if values.ndim > 1:
            title = f"Totals of {values.shape[1]} series over {len(values)} periods"
            return Report(title, notes=["values, std and covered hold them as tables."])
        labels = map(str, getattr(values, "index", range(len(values))))
        rows = zip(labels, values, cast(Any, self.std), cast(Any, self.covered), strict=True)
        cells = [(label, f"{x:.6g}", f"{se:.3g}", f"{share:.0%}") for label, x, se, share in rows]
        more = [f"And {len(cells) - _MOST_ROWS_SHOWN} more."] * (len(cells) > _MOST_ROWS_SHOWN)
        header = ["", "value", "std", "covered"]
        return Report(f"Totals over {len(values)} periods", header, cells[:_MOST_ROWS_SHOWN], more)


class Asked(NamedTuple):
    """Periods as the steps of a panel, to whose ends they have not yet been cut."""

    index: Any
    start: Float[np.ndarray, " periods"]
    stop: Float[np.ndarray, " periods"]


def totals_of(
    solution: Solution, by: Any, start: Any, stop: Any, conversion: Any, *, in_table: bool = False
) -> Task[Totals]:
    """A period that misses a series is an error, unless it is `in_table` or of a calendar."""
    inputs = solution.inputs
    conversion = checked_conversion(conversion or inputs.conversion)
    index, start, stop = _asked(inputs, by, start, stop, in_table)
    first, last = (edge.clip(0, len(inputs.span)) for edge in (start, stop))
    if not (kept := first < last).all() and by is None and not in_table:
        raise ValueError(
            f"The window in row {kept.argmin()} lies beyond the series' {len(inputs.span)} steps."
        )
    if not kept.any() and not in_table:
        raise ValueError(f"No period touches the series, which starts at {inputs.step(0)}.")
    values = std = np.zeros(0)
    if kept.any():
        windows = Windows(first[kept], last[kept]).read_by(conversion)
        regression, rhos = solution.regression.at(solution.rho), np.array([solution.rho])
        (std,) = (yield from estimate_of(regression, rhos, Goal.AGGREGATES, windows)).std
        values, unknown = windows.totals(np.column_stack([solution.values, ~solution.is_known])).T
        divisors = windows.widths if conversion == "mean" else 1
        values, std = values / divisors, np.where(unknown > 0, std, 0) / divisors
    covered = (last - first)[kept] / (stop - start)[kept]
    series = (inputs.labelled(a, index[kept]) for a in (values, std, covered))
    return Totals(*series, _is_positive=solution.options.positive)


def _asked(inputs: Inputs, by: Any, start: Any, stop: Any, in_table: bool) -> Asked:
    if (by is None) == (start is None) or (start is None) != (stop is None):
        raise TypeError('Give by, such as "monthly"; or else both start= and stop=, in steps.')
    if by is None:
        windows, origin = checked_windows(start, stop), inputs.span.start * in_table
        return Asked(np.arange(len(windows)), windows.start - origin, windows.stop - origin)
    if inputs.panel.dates is None:
        raise ValueError("This series was not placed by dates, so give start= and stop= in steps.")
    from srtm._disaggregation.dates import periods_by

    index, start, stop = periods_by(inputs.panel.dates, len(inputs.panel.fast.numbers), by)
    return Asked(index, start - inputs.span.start, stop - inputs.span.start)
