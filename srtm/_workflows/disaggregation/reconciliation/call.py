"""`reconcile`: series that meet their own totals and the identities between them, at once."""

import itertools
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
from srtm._workflows.disaggregation.options import (
    Conversion,
    by_series,
    checked_conversion,
    checked_number,
    checked_rho,
)
from srtm._workflows.disaggregation.reading.conditions import Conditions
from srtm._workflows.disaggregation.reading.panel import Columns, Panel
from srtm._workflows.disaggregation.reading.placement import read_low, read_panels, read_steps_only
from srtm._workflows.disaggregation.results.bands import Band, positive_bounds
from srtm._workflows.disaggregation.results.series import Frame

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
    _band: Band = field(kw_only=True)

    def interval(self, level: Real = 0.95) -> tuple[Frame, Frame]:
        """The lower and upper edges of a Gaussian band around `values`."""
        frame = require("pandas").DataFrame
        low, high = (frame(edge, *self.values.axes) for edge in self._band.interval(level))
        return low, high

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
    low: Numbers | Mapping[Any, Numbers] | None = None,
    *,
    identities: Sequence[Identity] | Mapping[str, Identity] = (),
    rho: Real | Mapping[Any, Real] = 1,
    power: Real | Mapping[Any, Real] = 1,
    positive: bool | Names[Any] = False,
    fixed: Any = None,
    frozen: Any = None,
    alterability: Any = None,
    low_alterability: Any = None,
    conversion: Conversion | Mapping[Any, Conversion] = "sum",
    tolerance: Real = 0,
    ratio: Count | None = None,
    offset: Count = 0,
    stamp: Stamp | None = None,
) -> Reconciliation:
    """Adjust a table of series to their own slow totals, and to identities at every step.

    Each series moves by `sqrt(alterability) * abs(indicator) ** power` times an AR(1) of unit
    variance, and these are as small as the constraints allow. Raking is `rho=0, power=0.5`.
    Constraints that follow from others are fine. Time is linear in the number of steps, and the
    arithmetic is float64. It needs pandas.

    Args:
        indicators: The preliminary series, one to a column. Each may start late or end early.
        low: The slow values of some or all of them, by the same names. NaN marks a missing one.
            Each may have its own periods, in a table or a dict, as for `disaggregate`.
        identities: Pairs of weights by column and a total, which is a Series or a number; or a
            dict of these by name. One holds wherever its total and all its series have a value.
        rho: The AR(1) parameter. With 1, the adjustments are random walks with a free start, as
            in Denton-Cholette. It, `power` and `conversion` may be dicts by series.
        power: 1 adjusts in proportion, and 0 by differences.
        positive: Whether to keep every series from going negative, or the names of some.
        fixed: Values that may not move: a DataFrame that is empty elsewhere, or by series what
            `disaggregate` takes.
        frozen: Published history, given likewise. It stays, what follows links on, and the totals
            and identities within it are not imposed. One that it leaves no way to meet gives way.
        alterability: The factor on the variance of each adjustment: a number, a dict by series,
            or a table by step. It is 1 where none is given, and with 0 a value stays.
        low_alterability: Likewise by period, the variance of a total over its size. With 0, the
            default, the total binds.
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
    from srtm._workflows.disaggregation.reconciliation.adjustments import (
        adjustments_of,
        adjustments_without_history,
    )
    from srtm._workflows.disaggregation.reconciliation.checks import checked_values, summary_notes
    from srtm._workflows.disaggregation.reconciliation.constraints import (
        constraints_of,
        without_redundant,
    )
    from srtm._workflows.disaggregation.reconciliation.identities import read_identities

    if (tolerance := checked_number("tolerance", tolerance)) < 0:
        raise ValueError(f"tolerance must be at least 0; got {tolerance}.")
    panel, own_panels = _read_tables(indicators, low, ratio, offset, stamp)
    fast, is_present = panel.fast, ~np.isnan(panel.fast.numbers)
    equations = read_identities(identities, fast)
    _require_whole_series(fast)
    conditions = Conditions(fixed, frozen, alterability, low_alterability)
    rhos = np.array([checked_rho(one, may_be_one=True) for one in _for_each("rho", rho, fast, 1)])
    powers = np.array([checked_number("power", one) for one in _for_each("power", power, fast, 1)])
    conversions = list(map(checked_conversion, _for_each("conversion", conversion, fast, "sum")))
    given = constraints_of(panel, own_panels, equations, conditions, conversions, rhos, powers)
    is_positive, is_frozen = _positive_columns(positive, fast), ~np.isnan(given.history)
    imposed = given.without(*given.within_history())
    needed = without_redundant(imposed._replace(history=given.history * np.nan), tolerance)
    if is_frozen.any():  # The data agree. Where the history contradicts them, it prevails.
        needed = without_redundant(imposed, np.inf)
    found = adjustments_of(needed, rhos, is_positive)
    values = checked_values(given, needed, given.published() + found.means, is_positive)

    if is_frozen.any():
        found = adjustments_without_history(given, rhos)
    variance = found.rss / found.dof if found.dof else np.inf
    is_finite = (found.variances > 0) & (found.variances < np.inf)
    variances = np.where(is_finite, variance, 1) * np.maximum(found.variances, 0)
    floor, ceiling = np.full(values.shape, -np.inf), np.full(values.shape, np.inf)
    for j in np.flatnonzero(is_positive):
        periods = given.windows.take(~np.isnan(given.totals[:, j]) & (given.noise[:, j] == 0))
        floor[:, j], ceiling[:, j] = positive_bounds(values[:, j], ~given.is_free[:, j], periods)
    scale = np.where(is_present, np.sqrt(np.where(is_frozen, 0, variances)), np.nan)
    band = Band(np.where(is_present, values, np.nan), scale, floor=floor, ceiling=ceiling)
    notes = summary_notes(given, values, found.dof, rhos)
    frames = (
        pandas.DataFrame(table, fast.index, list(fast.names), copy=True)
        for table in (band.values, band.std, values - fast.numbers)
    )
    return Reconciliation(*frames, notes=notes, _band=band)


def _read_tables(
    indicators: Any, low: Any, ratio: Count | None, offset: Count, stamp: Any
) -> tuple[Panel, dict[Any, Panel]]:
    """A panel for the steps, and by name that of each series that has totals."""
    from srtm._workflows.disaggregation.reconciliation.constraints import naming

    indicators, own_panels = _as_pandas("indicators", indicators), {}
    if not isinstance(low, Mapping | None):
        low = _as_pandas("low", low)
    if low is None or not len(getattr(low, "columns", low)):
        panel = read_steps_only(indicators, stamp)
    else:
        slow = read_low(low, ratio is None, stamp)
        panel_of = read_panels(slow, indicators, ratio, offset, None, stamp, are_series=True)
        has_values = np.concatenate([sheet.filled_cells.any(0) for sheet in slow.sheets])
        for name in itertools.compress(slow.names, has_values):
            with naming(name):
                own_panels[name] = panel_of(name)
        panel = next(iter(own_panels.values()), None) or panel_of(slow.names[0])
    if not panel.fast.numbers.size:
        raise ValueError("indicators holds no series.")
    return panel, own_panels


def _as_pandas(name: str, table: Any) -> Any:
    if hasattr(table, "to_pandas"):
        return table.to_pandas()
    pandas = require("pandas")
    if not isinstance(table, pandas.DataFrame | pandas.Series):
        raise TypeError(
            f"{name} must be a table with a column for each series; got {type(table).__name__}."
        )
    return table


def _for_each(argument: str, given: Any, fast: Columns, default: Any) -> list[Any]:
    """An option's value for each series. One that a dict leaves out takes the default."""
    if not isinstance(given, Mapping):
        return [given] * len(fast.names)
    own = by_series(argument, given, fast.names)
    return [own.get(name, default) for name in fast.names]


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
