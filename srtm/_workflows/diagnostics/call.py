"""`diagnose`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

from srtm._arrays import Numbers
from srtm._results import FilterResult
from srtm._tables.fleet import Fleet
from srtm._tables.record import Record
from srtm._typing import Count, Real
from srtm._workflows.diagnostics.fleets import FleetDiagnostics, diagnose_fleet
from srtm._workflows.diagnostics.innovations import innovation_columns, with_record_labels
from srtm._workflows.diagnostics.report import Diagnostics, diagnostics_of, require_values


@overload
def diagnose(
    result: Mapping[Any, FilterResult | Numbers],
    *,
    lags: Count | None = None,
    significance: Real = 0.05,
    record: Fleet | None = None,
) -> FleetDiagnostics: ...


@overload
def diagnose(
    result: FilterResult | Numbers,
    *,
    lags: Count | None = None,
    significance: Real = 0.05,
    record: Record | None = None,
) -> Diagnostics: ...


def diagnose(
    result: FilterResult | Numbers | Mapping[Any, FilterResult | Numbers],
    *,
    lags: Count | None = None,
    significance: Real = 0.05,
    record: Record | Fleet | None = None,
) -> Diagnostics | FleetDiagnostics:
    """Test a model against its data.

    Under a right model the whitened innovations are independent standard normals.
    Each column is tested for whiteness, normality, size and bias, in the order of its
    rows. Missing values are skipped, and so are the exact zeros of a diffuse start.

    Args:
        result: A `FilterResult`, or its `innovations`: an array `(rows, channels)` or
            `(rows,)`, or a tuple of such arrays. For a fleet, its `FleetResult`, or a dict
            of any of these by unit.
        lags: How many lags the whiteness test sums. By default 10, or a fifth of a
            column's values if that is fewer. A unit that is too short for them takes the default.
        significance: The accepted chance of rejecting a right model.
        record: The `Record` or the `Fleet` that was filtered. The summary then names its
            tables' rows and their times.

    Returns:
        A `Diagnostics`, or for a fleet a `FleetDiagnostics`.

    Raises:
        TypeError: If `result` holds no innovations.
        ValueError: If no column has 8 values to test, or the filter broke down.
    """
    if not 0 < significance < 1:
        raise ValueError(f"significance must lie between 0 and 1; got {significance}.")
    if lags is not None and not (isinstance(lags, Count) and lags > 0):
        raise ValueError(f"lags must be a positive integer; got {lags!r}.")
    if isinstance(result, Mapping):
        if record is not None and not isinstance(record, Fleet):
            raise TypeError(f"For a fleet, record must be the Fleet; got {type(record).__name__}.")
        return diagnose_fleet(result, lags, float(significance), record)
    if isinstance(record, Fleet):
        raise TypeError("For one unit's result, record must be its own: fleet[name].y.")
    columns = innovation_columns(result)
    require_values(columns)
    report = diagnostics_of(columns, lags, float(significance))
    if record is None:
        return report
    return replace(report, channels=with_record_labels(record, report.channels))
