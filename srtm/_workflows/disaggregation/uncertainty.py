"""Bands around a disaggregated series, and its totals over other periods with standard errors."""

from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from srtm._checks import Verdict
from srtm._typing import Generic, Real, TypeVar
from srtm._utilities.reports import Report, Reported
from srtm._windows import Windows, checked_windows, require_steps
from srtm._workflows.disaggregation.inputs import Inputs
from srtm._workflows.disaggregation.options import checked_conversion
from srtm._workflows.disaggregation.regression import Estimate, Query, Regression, gls_estimates
from srtm._workflows.disaggregation.residual import Goal
from srtm._workflows.disaggregation.rho import GRID
from srtm._workflows.disaggregation.solution import Solution

_MAX_ITERATIONS, _TOLERANCE = 60, 1e-10  # For a quantile; the tolerance is on its probability.
_PERSISTENT_SHARES = (np.arange(5) + 0.5) / 5  # Of each shock's variance. Litterman's is 1.
_MIN_WEIGHT = 1e-6  # Relative to the largest. A lighter member of a mixture is left out.

Container = TypeVar("Container", covariant=True, default=Any)

_MAX_ROWS_SHOWN = 60


def normal_band(values: Any, std: Any, level: Real, is_positive: Any = False) -> tuple[Any, Any]:
    """The lower and the upper edge of a Gaussian band."""
    half_width = NormalDist().inv_cdf(_upper_probability(level)) * std
    return _clip_at_zero(values - half_width, is_positive), values + half_width


def _clip_at_zero(edge: Any, is_positive: Any) -> Any:
    """Raise the edge to zero, in the columns that must be positive."""
    return np.maximum(edge, np.broadcast_to(np.where(is_positive, 0, -np.inf), np.shape(edge)))


def _upper_probability(level: Real) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1; got {level}.")
    return float(1 + level) / 2


def full_bands(solutions: list[Solution], level: Real) -> list[Float[np.ndarray, "2 _"]]:
    """The edges of each posterior's central interval, allowing for the variance and for `rho`.

    With flat priors on the coefficients and on the variance's logarithm, each `rho` gives a
    Student's t. An estimated `rho` mixes them, by its restricted likelihood and a flat prior.
    """
    queries = [_queries_over_rho(solution) for solution in solutions]
    estimates = iter(gls_estimates([query for own in queries for query in own]))
    return [
        _full_band(solution, [next(estimates) for _ in own], level)
        for solution, own in zip(solutions, queries, strict=True)
    ]


def _queries_over_rho(solution: Solution) -> list[Query]:
    """The members of the mixture, by the midpoint rule. There are none if `rho` was given."""
    if not isinstance(solution.options.rho, str) or _is_degenerate(solution):
        return []
    edges = _rho_edges(solution)
    rhos = (edges[:-1] + edges[1:]) / 2
    return [Query(regression, rhos) for regression in _model_variants(solution.regression)]


def _rho_edges(solution: Solution) -> Float[np.ndarray, " edges"]:
    return GRID if solution.options.allow_negative_rho else GRID[GRID >= 0]


def _is_degenerate(solution: Solution) -> bool:
    """Whether the residual's variance is estimated as zero, or cannot be estimated."""
    fit = solution.estimate.fit
    return not fit.dof or not fit.rss.any() or solution.is_exact


def _full_band(
    solution: Solution, estimates: list[Estimate], level: Real
) -> Float[np.ndarray, "2 fast"]:
    probability, options = _upper_probability(level), solution.options
    if estimates:
        log_weights = np.array([one.fit.restricted_log_likelihood for one in estimates])
        widths = np.diff(_rho_edges(solution))
        weights = (widths[None] * np.exp(log_weights - log_weights.max())).ravel()
    elif _is_degenerate(solution):
        return np.array(normal_band(solution.values, solution.std, level, options.positive))
    else:
        estimates, weights = [solution.estimate], np.ones(1)
    is_kept = weights > _MIN_WEIGHT * weights.max()
    centres = np.concatenate([one.values for one in estimates])[is_kept]
    scales = np.concatenate([one.std for one in estimates])[is_kept]
    # `positive=True` moves the band as it moved the values.
    centres = centres + (solution.values - solution.estimate.values[0])[None]
    mixture = weights[is_kept] / weights[is_kept].sum(), centres, scales, estimates[0].fit.dof
    band = np.array([_quantile(p, *mixture) for p in (1 - probability, probability)])
    return np.where(
        solution.is_known[None], solution.values[None], _clip_at_zero(band, options.positive)
    )


def _model_variants(regression: Regression) -> list[Regression]:
    """The regressions to average over.

    Litterman's increments may also hold white noise, which totals can hardly detect.
    """
    residual = regression.residual
    if not residual.is_integrated:
        return [regression]
    shocks = np.ones(len(residual.scale)) if residual.shocks is None else residual.shocks
    return [
        replace(regression, residual=residual._replace(shocks=shocks / share))
        for share in _PERSISTENT_SHARES
    ]


def _quantile(
    probability: float,
    weights: Float[np.ndarray, " members"],
    centres: Float[np.ndarray, "members fast"],
    scales: Float[np.ndarray, "members fast"],
    dof: int,
) -> Float[np.ndarray, " fast"]:
    """A quantile of a mixture of t distributions, by Newton's method with a bisection safeguard."""
    from scipy.special import beta, stdtr, stdtrit  # Slow to import.

    own = centres + stdtrit(dof, probability) * scales
    low, high, edge = own.min(0), own.max(0), weights @ own
    for _ in range(_MAX_ITERATIONS):
        with np.errstate(all="ignore"):
            z = (edge[None] - centres) / scales
            excess = weights @ stdtr(dof, z) - probability
            density = weights @ ((1 + z**2 / dof) ** (-(dof + 1) / 2) / scales)
            guess = edge - excess / density * np.sqrt(dof) * beta(0.5, dof / 2)
        if not ((abs(excess) > _TOLERANCE) & (high - low > 1e-12 * abs(edge))).any():
            break
        low, high = np.where(excess < 0, edge, low), np.where(excess < 0, high, edge)
        edge = np.where((low <= guess) & (guess <= high), guess, (low + high) / 2)
    return edge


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
    _is_positive: bool = field(kw_only=True)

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
        more = [f"And {len(cells) - _MAX_ROWS_SHOWN} more."] * (len(cells) > _MAX_ROWS_SHOWN)
        header = ["", "value", "std", "covered"]
        return Report(f"Totals over {len(values)} periods", header, cells[:_MAX_ROWS_SHOWN], more)


class TargetPeriods(NamedTuple):
    """The periods that touch a solved series, over which it is to be aggregated.

    Attributes:
        windows: The steps that count in each period, or `None` if there is no period.
        covered: The share of each period that lies within the series.
    """

    solution: Solution
    index: Any
    conversion: str
    windows: Windows | None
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
    windows = Windows(first[kept], last[kept]).read_by(conversion) if kept.any() else None
    covered = (last - first)[kept] / (stop - start)[kept]
    return TargetPeriods(solution, index[kept], conversion, windows, covered)


def totals_over(targets: list[TargetPeriods]) -> list[Totals]:
    """Aggregate each series over its periods. The standard errors take another smoothing pass."""
    queries = {
        i: Query(one.regression.at(one.rho), np.array([one.rho]), Goal.AGGREGATES, windows)
        for i, (one, _, _, windows, _) in enumerate(targets)
        if windows is not None
    }
    estimates = dict(zip(queries, gls_estimates(list(queries.values())), strict=True))
    totals = []
    for i, (solution, index, conversion, windows, covered) in enumerate(targets):
        values = std = np.zeros(0)
        if windows is not None:
            sums, free = windows.totals(np.column_stack([solution.values, ~solution.is_known])).T
            divisors = windows.widths if conversion == "mean" else 1
            values, std = sums / divisors, np.where(free > 0, estimates[i].std[0], 0) / divisors
        series = (solution.inputs.labelled(a, index) for a in (values, std, covered))
        totals.append(Totals(*series, _is_positive=solution.options.positive))
    return totals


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
    from srtm._workflows.disaggregation.tables import periods_by

    index, start, stop = periods_by(inputs.panel.dates, len(inputs.panel.fast.numbers), by)
    return index, start - inputs.span.start, stop - inputs.span.start
