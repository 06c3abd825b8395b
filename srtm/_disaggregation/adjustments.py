"""The adjustments of a reconciled table: a state for each series, and constraints as data."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.orthogonal import orthogonalise
from srtm._core.job import Wanted
from srtm._core.plan import Column
from srtm._core.readings import Source
from srtm._disaggregation.constraints import Constraints
from srtm._disaggregation.groups import groups_of, require_room
from srtm._disaggregation.job import job_of
from srtm._disaggregation.positive import above_floors
from srtm._models.system import System
from srtm._strategies.routes import run_on_host
from srtm._windows import Windows, single_steps

_MOST_SLOTS = 256  # For the identities of one interval.
_LONGEST_INTERVAL = 32
_MANY_SERIES = 16  # The square-root form then takes a hundred times as long as the default.
_SETTLED = 1e-12  # Constraints that leave a value less of its variance determine it.


class Adjustments(NamedTuple):
    """Their means and variances, with the sum of squares and its degrees of freedom."""

    means: Float[np.ndarray, "fast n"]
    variances: Float[np.ndarray, "fast n"]
    squares: float
    freedom: int


class _Group(NamedTuple):
    """Some series, with the gaps that their adjustments must close."""

    weights: Float[np.ndarray, "q n"]
    scale: Float[np.ndarray, "fast n"]
    of_steps: Float[np.ndarray, "fast q"]
    of_periods: Float[np.ndarray, "slow n"]
    windows: Windows
    rho: float


def adjustments_of(
    constraints: Constraints,
    scale: Float[np.ndarray, "fast n"],
    rho: float,
    is_positive: Bool[np.ndarray, " n"],
) -> Adjustments:
    """`scale * e`, for AR(1) series `e` with unit shocks that meet independent constraints.

    Only the means heed that some series must be positive.
    """
    values, (of_steps, of_periods) = constraints.values, constraints.gaps(constraints.values)
    weights = constraints.identities.weights * (~np.isnan(of_steps.T) @ (scale > 0))
    means, squares, freedom = np.zeros(scale.shape), 0.0, 0
    variances = np.where(scale > 0, np.inf, 0) if rho == 1 else scale**2 / (1 - rho**2)
    for series in groups_of(weights != 0, _has_values(of_periods)):
        own = weights[:, series].any(1)
        gaps = of_steps[:, own], of_periods[:, series]
        group = _Group(weights[own][:, series], scale[:, series], *gaps, constraints.windows, rho)
        found = _smoothed(group)
        if (is_unknown := np.isinf(found.variances).any(0)).any():
            names = ", ".join(repr(constraints.panel.fast.names[j]) for j in series[is_unknown])
            raise ValueError(
                f"With rho=1, nothing says how {names} are to share their adjustment. Give them "
                "totals in low, or take a rho below 1."
            )
        means[:, series] = _bounded(group, found, values[:, series], is_positive[series])
        variances[:, series] = found.variances
        squares, freedom = squares + found.squares, freedom + found.freedom
    return Adjustments(means, variances, squares, freedom)


def _bounded(
    group: _Group,
    found: Adjustments,
    values: Float[np.ndarray, "fast n"],
    is_positive: Bool[np.ndarray, " n"],
) -> Float[np.ndarray, "fast n"]:
    can_move = is_positive[None] & (found.variances > _SETTLED * group.scale**2)
    size = (abs(values) + abs(found.means)).max(0, keepdims=True)
    size[size == 0] = 1

    def solve(pins: Float[np.ndarray, "fast n"], softness: float) -> Float[np.ndarray, "fast n"]:
        return _smoothed(group, pins, softness * found.variances).means

    least = (
        1e-6 if len(is_positive) > _MANY_SERIES else 1e-12
    )  # Stiffer takes the square-root form.
    return above_floors(solve, found.means, np.where(can_move, -values, -np.inf), size, least)


def _has_values(table: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " columns"]:
    return np.any(~np.isnan(table), axis=0)


def _smoothed(
    group: _Group,
    pins: Float[np.ndarray, "fast n"] | None = None,
    noise: Float[np.ndarray, "fast n"] | None = None,
) -> Adjustments:
    """Given the gaps, and any `pins` that are not NaN, each measured with some `noise`."""
    weights, scale, of_steps, of_periods, windows, rho = group
    (q, n), l = weights.shape, _interval_length(windows, len(weights))
    # Idle steps go first, so that intervals end with the periods and need no accumulators.
    idle = -int(windows.stop[0]) % l if len(windows) else 0
    totalled, T = np.flatnonzero(_has_values(of_periods)), idle + len(scale)
    require_room(n, T, l * q)
    rows, of_steps = _orthonormal_identities(scale[:, None] * weights[None], of_steps)
    identity = np.eye(n)
    C = np.concatenate([rows, scale[:, None] * identity[None]], axis=1)
    C = np.pad(C, ((idle, 0), (0, 0), (0, 0)))
    P0, R = 0 * identity if rho == 1 else identity / (1 - rho**2), np.zeros((q + n, q + n))
    system = System(rho * identity, None, C, identity, R, np.zeros(n), P0, (rho == 1,) * n, l)

    def source(at: Windows, read: np.ndarray, values: np.ndarray, own: Any = None) -> Source:
        columns = tuple(Column(at, row, "sum", row) for row in read.tolist())
        return Source(columns, values, (None,) * len(columns), own)

    periods = Windows(windows.start + idle, windows.stop + idle)
    sources = [
        source(single_steps(np.arange(idle, T)), np.arange(q), of_steps),
        source(periods, q + totalled, of_periods[:, totalled]),
    ]
    if pins is not None and noise is not None:
        for j, steps in enumerate(map(np.flatnonzero, ~np.isnan(pins.T))):
            numbers = pins[steps, j, None], noise[steps, j, None]
            sources.append(source(single_steps(idle + steps), np.array([q + j]), *numbers))
    job, _ = job_of(system, [one for one in sources if one.values.size], T, keeps_grid=True)
    found = run_on_host(job, Wanted.MEANS | Wanted.VARIANCES, is_costly=n > _MANY_SERIES)
    if not found.ok:
        raise ValueError(
            "The smoother broke down, since the series differ too much in size for these "
            "constraints. Try a smaller rho or power."
        )
    means, variances = (np.asarray(a)[idle:T] for a in (found.means, found.variances))
    squares = np.sum((means[1:] - rho * means[:-1]) ** 2) + (1 - rho**2) * means[0] @ means[0]
    freedom = np.sum(job.readings.observed) - n * (rho == 1)
    variances = scale**2 * np.where(scale > 0, variances, 0)
    return Adjustments(scale * means, variances, float(squares), int(freedom))


def _orthonormal_identities(
    rows: Float[np.ndarray, "fast q n"], gaps: Float[np.ndarray, "fast q"]
) -> tuple[Float[np.ndarray, "fast q n"], Float[np.ndarray, "fast q"]]:
    """Equivalent identities, orthonormal at each step.

    Otherwise two that differ only in a small series would be nearly collinear.
    """
    _, q, n = rows.shape
    if q == 0:
        return rows, gaps
    is_missing = np.isnan(gaps)
    augmented = np.concatenate([rows, gaps[..., None]], axis=2)
    augmented[is_missing] = 0
    # With no weight in the inner product, the gaps only follow the row operations.
    augmented = np.asarray(orthogonalise(augmented, q, weights=np.append(np.ones(n), 0))[0])
    return augmented[..., :n], np.where(is_missing, np.nan, augmented[..., n])


def _interval_length(windows: Windows, identities: int) -> int:
    """The distance between the periods, or the largest part of it that is not too costly."""
    longest = min(max(_MOST_SLOTS // max(identities, 1), 1), _LONGEST_INTERVAL)
    period = round(float(np.median(np.diff(windows.stop)))) if len(windows) > 1 else 4
    return max(part for part in range(1, longest + 1) if period % part == 0)
