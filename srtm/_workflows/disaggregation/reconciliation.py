"""`reconcile`: series that meet their own totals and the identities between them, at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool

from srtm._arrays import Numbers, SupportsArray
from srtm._tables import Stamp
from srtm._typing import Count, Names, Real
from srtm._utilities.extras import require
from srtm._utilities.reports import Report, Reported
from srtm._workflows.disaggregation.methods import scale_of
from srtm._workflows.disaggregation.options import (
    Conversion,
    checked_conversion,
    checked_number,
    checked_rho,
)
from srtm._workflows.disaggregation.panel import (
    Columns,
    Panel,
    read_panel,
    read_steps_only,
    sheet_of,
)
from srtm._workflows.disaggregation.results import Frame
from srtm._workflows.disaggregation.uncertainty import normal_band

Identity: TypeAlias = tuple[Mapping[Any, Real] | SupportsArray, Numbers]


@dataclass(frozen=True, eq=False, repr=False)
class Reconciliation(Reported):
    """What `reconcile` returns. Print it for a row on each series.

    Attributes:
        values: The series, empty where the indicators were.
        std: Their standard deviations, from the one variance that all the adjustments share.
            With `rho=1` they are infinite for a series that is under no constraint.
        adjustments: `values`, less the indicators.
        notes: What the summary says about the result.
    """

    values: Frame
    std: Frame
    adjustments: Frame
    notes: tuple[str, ...]
    _is_positive: Any = field(kw_only=True)

    def interval(self, level: Real = 0.95) -> tuple[Frame, Frame]:
        """The lower and upper edges of a Gaussian band around `values`."""
        return normal_band(self.values, self.std, level, self._is_positive)

    def summary(self) -> str:
        """Each series' mean and largest adjustment, as text."""
        return self._report().text()

    def _report(self) -> Report:
        rows = [
            (str(name), f"{own.mean():.4g}", f"{own.abs().max():.4g}", str(own.abs().idxmax()))
            for name, own in self.adjustments.dropna(axis=1, how="all").items()
        ]
        title = f"Reconciliation of {len(rows)} series over {len(self.values)} steps"
        return Report(title, ["", "mean adjustment", "largest", "at"], rows, self.notes)


def reconcile(
    indicators: Numbers,
    low: Numbers | None = None,
    *,
    identities: Sequence[Identity] | Mapping[str, Identity] = (),
    rho: Real = 1,
    power: Real = 1,
    positive: bool | Names[Any] = False,
    fixed: Any = None,
    conversion: Conversion = "sum",
    tolerance: Real = 0,
    ratio: Count | None = None,
    offset: Count = 0,
    stamp: Stamp | None = None,
) -> Reconciliation:
    """Adjust a table of series to their own slow totals, and to identities at every step.

    Each series moves by `abs(indicator) ** power` times an AR(1), and these are as small as the
    constraints allow. Raking is `rho=0, power=0.5`. Constraints that follow from others are
    fine. Time is linear in the number of steps, and the arithmetic is float64. It needs pandas.

    Args:
        indicators: The preliminary series, one to a column. Each may start late or end early.
        low: The slow values of some or all of them, by the same names. NaN marks a missing one.
        identities: Pairs of weights by column and a total, which is a Series or a number; or a
            dict of these by name. One holds wherever its total and all its series have a value.
        rho: The AR(1) parameter. With 1, the adjustments are random walks with a free start, as
            in Denton-Cholette.
        power: 1 adjusts in proportion, and 0 by differences.
        positive: Whether to keep every series from going negative, or the names of some.
        fixed: Values that may not move: a DataFrame that is empty elsewhere, or by series what
            `disaggregate` takes.
        conversion: As for `disaggregate`. So are `ratio` and `offset`, for tables with no dates.
        tolerance: The gap that redundant constraints may have, as from rounded data. The total of
            the largest series gives way, or the later of two identities.
        stamp: As for `disaggregate`: where a date lies in the week or month that it stands for.

    Raises:
        ValueError: If constraints contradict one another. The message names the identity, the
            period and the gap.
    """
    pandas = require("pandas")
    # These import pandas and scipy.sparse.
    from srtm._workflows.disaggregation.adjustments import (
        adjustments_of,
        checked_values,
        summary_notes,
    )
    from srtm._workflows.disaggregation.constraints import constraints_of, without_redundant
    from srtm._workflows.disaggregation.identities import read_identities

    rho, power = checked_rho(rho, may_be_one=True), checked_number("power", power)
    if (tolerance := checked_number("tolerance", tolerance)) < 0:
        raise ValueError(f"tolerance must be at least 0; got {tolerance}.")
    panel = _read_tables(indicators, low, ratio, offset, stamp)
    fast, is_present = panel.fast, ~np.isnan(panel.fast.numbers)
    equations = read_identities(identities, fast)
    _require_whole_series(fast)
    scale = scale_of(np.nan_to_num(fast.numbers), power) * is_present
    given = constraints_of(panel, equations, fixed, checked_conversion(conversion), scale > 0)
    needed = without_redundant(given, tolerance)
    is_positive = _positive_columns(positive, fast)
    found = adjustments_of(needed, scale * given.is_free, rho, is_positive)
    values = checked_values(given, needed, given.values + found.means, is_positive)

    variance = found.rss / found.dof if found.dof else np.inf
    is_finite = (found.variances > 0) & (found.variances < np.inf)
    variances = np.where(is_finite, variance, 1) * np.maximum(found.variances, 0)
    row, step = given.windows.entries()
    entry, column = np.nonzero((given.totals[row] == 0) & is_positive[None])
    variances[step[entry], column] = 0  # Positive parts of a total of zero are known.
    frames = (
        pandas.DataFrame(np.where(is_present, table, np.nan), fast.index, list(fast.names))
        for table in (values, np.sqrt(variances), values - fast.numbers)
    )
    notes = summary_notes(given, values, found.dof, rho)
    return Reconciliation(*frames, notes=notes, _is_positive=is_positive)


def _read_tables(
    indicators: Any, low: Any, ratio: Count | None, offset: Count, stamp: Any
) -> Panel:
    pandas = require("pandas")
    for name, table in [("indicators", indicators), *[("low", low)] * (low is not None)]:
        if not (isinstance(table, pandas.DataFrame | pandas.Series) or hasattr(table, "to_pandas")):
            raise TypeError(
                f"{name} must be a table with a column for each series; got {type(table).__name__}."
            )
    indicators, low = (t.to_pandas() if hasattr(t, "to_pandas") else t for t in (indicators, low))
    if low is None or not getattr(low, "columns", low).size:
        panel = read_steps_only(indicators, stamp)
    else:
        sheet = sheet_of("low", low, needs_dates=ratio is None, are_series=True, stamp=stamp)
        panel = read_panel(low, sheet, indicators, ratio, offset, None, stamp, are_series=True)
    if not panel.fast.numbers.size:
        raise ValueError("indicators holds no series.")
    return panel


def _require_whole_series(fast: Columns) -> None:
    """Raise if two series have one name, or if one has a gap between its ends."""
    for column, name in enumerate(fast.names):
        fast.find(name, "indicators")
        if not np.isnan(fast.columns([column])).all():  # A skipped series is empty.
            fast.require_finite([column], fast.filled_span([column]))


def _positive_columns(positive: Any, fast: Columns) -> Bool[np.ndarray, " n"]:
    if isinstance(positive, bool | np.bool_):
        return np.full(len(fast.names), positive)
    if not np.iterable(positive):
        raise TypeError(f"positive must be True, False or a list of series; got {positive!r}.")
    names = [positive] if isinstance(positive, str) else positive
    columns = [fast.find(name, "positive names a series, but indicators") for name in names]
    return np.isin(np.arange(len(fast.names)), columns)
