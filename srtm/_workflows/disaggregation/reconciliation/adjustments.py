"""The adjustments that reconcile a table, by the smoother."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.factorisations import orthogonalise
from srtm._data.call import job_of_exact_values
from srtm._data.placement import Source
from srtm._data.schedule import Column
from srtm._kalman.outputs import Outputs
from srtm._models.system import System
from srtm._strategies.calls import run_on_host
from srtm._windows import Windows, single_steps
from srtm._workflows.disaggregation.positive import bounded_table
from srtm._workflows.disaggregation.reconciliation.constraints import (
    Constraints,
    has_free_level,
    without_redundant,
)
from srtm._workflows.disaggregation.reconciliation.identities import check_group_memory, groups_of

# An interval's cost is cubic in its measurement rows, so these two bound it.
_MAX_IDENTITY_ROWS = 256
_MAX_INTERVAL = 32
_MANY_SERIES = 16  # Above this, the square-root form takes a hundred times as long as the default.
_DETERMINED = 1e-12  # A value that keeps less than this share of its variance cannot move.


class Adjustments(NamedTuple):
    """The adjustments' means and variances, their sum of squares, and its degrees of freedom."""

    means: Float[np.ndarray, "fast n"]
    variances: Float[np.ndarray, "fast n"]
    rss: float
    dof: int


class _Group(NamedTuple):
    """Linked series, with the gaps in their identities (`of_steps`) and totals (`of_periods`).

    Attributes:
        links: The adjustments at the ends of a history, and NaN at the other steps.
    """

    weights: Float[np.ndarray, "q n"]
    scale: Float[np.ndarray, "fast n"]
    links: Float[np.ndarray, "fast n"]
    of_steps: Float[np.ndarray, "fast q"]
    of_periods: Float[np.ndarray, "slow n"]
    noise: Float[np.ndarray, "slow n"]
    windows: Windows
    rho: Float[np.ndarray, " n"]


def adjustments_without_history(given: Constraints, rho: Float[np.ndarray, " n"]) -> Adjustments:
    """The adjustments that give the variances, since a history is smoother than the series.

    Only a level that nothing else determines is taken from it.
    """
    is_known = given.is_held_by_history
    is_last = is_known & (is_known[::-1].cumsum(0)[::-1] == 1)
    history = np.where(is_last & has_free_level(given, rho)[None], given.history, np.nan)
    needed = without_redundant(given._replace(history=history), np.inf)
    return adjustments_of(needed, rho, np.zeros(history.shape[1], bool))


def adjustments_of(
    constraints: Constraints, rho: Float[np.ndarray, " n"], is_positive: Bool[np.ndarray, " n"]
) -> Adjustments:
    """Estimate `scale * e`, where `e` is an AR(1) with unit shocks, given independent constraints.

    The means are relative to the published values, and so 0 in a history. `is_positive` bounds
    them, and does not affect the variances.
    """
    values, is_free, links = constraints.published(), constraints.is_free, _links(constraints)
    scale, windows = constraints.scale * (is_free | ~np.isnan(links)), constraints.windows
    of_steps, of_periods = constraints.gaps(values)
    weights = constraints.identities.weights * (~np.isnan(of_steps.T) @ is_free)
    means, rss, dof = np.zeros(scale.shape), 0.0, 0
    variances = np.where((scale > 0) & (rho == 1), np.inf, scale**2 * _first_variance(rho))
    for series in groups_of(weights != 0, _has_values(of_periods) | _has_values(links)):
        own, rows = weights[:, series].any(1), _has_values(of_periods[:, series].T)
        group = _Group(
            weights[own][:, series], scale[:, series], links[:, series], of_steps[:, own],
            of_periods[np.ix_(rows, series)], constraints.noise[np.ix_(rows, series)],
            windows.take(rows), rho[series],
        )  # fmt: skip
        found = _smooth_group(group)
        if (is_unknown := np.isinf(found.variances).any(0)).any():
            names = ", ".join(repr(constraints.panel.fast.names[j]) for j in series[is_unknown])
            raise ValueError(
                f"With rho=1, nothing says how {names} are to share their adjustment. Give them "
                "totals in low, or take a rho below 1."
            )
        means[:, series] = _bounded_means(group, found, values[:, series], is_positive[series])
        variances[:, series] = found.variances
        rss, dof = rss + found.rss, dof + found.dof
    return Adjustments(means, variances, rss, dof)


def _links(constraints: Constraints) -> Float[np.ndarray, "fast n"]:
    """The adjustments that a history implies at its ends. To an AR(1) the rest add nothing."""
    is_known = constraints.is_held_by_history
    beside = np.pad(is_known, ((1, 1), (0, 0)), constant_values=True)
    is_end = is_known & ~(beside[:-2] & beside[2:])
    return np.where(is_end, constraints.history - constraints.values, np.nan)


def _bounded_means(
    group: _Group,
    found: Adjustments,
    values: Float[np.ndarray, "fast n"],
    is_positive: Bool[np.ndarray, " n"],
) -> Float[np.ndarray, "fast n"]:
    """The adjustments' means, bounded so that the positive series stay at or above zero."""
    can_move = is_positive[None] & (found.variances > _DETERMINED * group.scale**2)
    size = (abs(values) + abs(found.means)).max(0, keepdims=True)
    size[size == 0] = 1

    def smooth(targets: Float[np.ndarray, "fast n"], noise: float) -> Float[np.ndarray, "fast n"]:
        return _smooth_group(group, targets, noise * found.variances).means

    # Noise below 1e-6 needs the square-root form, which is too slow for a large group.
    min_noise = 1e-6 if len(is_positive) > _MANY_SERIES else 1e-12
    return bounded_table(smooth, found.means, np.where(can_move, -values, -np.inf), size, min_noise)


def _first_variance(rho: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The stationary variance with unit shocks, or 0 for a random walk, whose start is diffuse."""
    return 1 / np.where(rho == 1, np.inf, 1 - rho**2)


def _has_values(table: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " columns"]:
    return np.any(~np.isnan(table), axis=0)


def _smooth_group(
    group: _Group,
    targets: Float[np.ndarray, "fast n"] | None = None,
    noise: Float[np.ndarray, "fast n"] | None = None,
) -> Adjustments:
    """Smooth a model with a state for each series, in which the gaps are measurements.

    Any `targets` that are not NaN are further measurements of single values, with some `noise`.
    """
    weights, scale, links, of_steps, of_periods, _, windows, rho = group
    (q, n), l = weights.shape, _interval_length(windows, len(weights))
    # Empty steps go first, so that intervals end with the periods and need no accumulators.
    padding = -int(windows.stop[0]) % l if len(windows) else 0
    totalled, T = np.flatnonzero(_has_values(of_periods)), padding + len(scale)
    check_group_memory(n, T, l * q)
    # The gaps count the links as published, and the rows that read the totals count them again.
    of_periods = of_periods + windows.totals(np.nan_to_num(links))
    free_scale = scale * np.isnan(links)
    rows, of_steps = _orthonormal_identities(free_scale[:, None] * weights[None], of_steps)
    identity = np.eye(n)
    C = np.concatenate([rows, scale[:, None] * identity[None]], axis=1)
    C = np.pad(C, ((padding, 0), (0, 0), (0, 0)))
    P0, R, diffuse = np.diag(_first_variance(rho)), np.zeros((q + n, q + n)), (rho == 1).tolist()
    system = System(np.diag(rho), None, C, identity, R, np.zeros(n), P0, tuple(diffuse), l)

    def source(at: Windows, read: np.ndarray, values: np.ndarray, own: Any = None) -> Source:
        columns = tuple(Column(at, row, "sum", row) for row in read.tolist())
        return Source(columns, values, (None,) * len(columns), own)

    periods = Windows(windows.start + padding, windows.stop + padding)
    own_noise = group.noise[:, totalled] if group.noise.any() else None
    sources = [
        source(single_steps(np.arange(padding, T)), np.arange(q), of_steps),
        source(periods, q + totalled, of_periods[:, totalled], own_noise),
    ]

    def of_single_values(table: np.ndarray, own: np.ndarray | None = None) -> Iterator[Source]:
        for j, steps in enumerate(map(np.flatnonzero, ~np.isnan(table.T))):
            numbers = table[steps, j, None], None if own is None else own[steps, j, None]
            if len(steps):
                yield source(single_steps(padding + steps), np.array([q + j]), *numbers)

    sources += of_single_values(links)
    if targets is not None:
        sources += of_single_values(targets, noise)
    job, _ = job_of_exact_values(
        system, [one for one in sources if one.values.size], T, keeps_grid=True
    )
    found = run_on_host(job, Outputs.of("means", "variances"), is_fallback_slow=n > _MANY_SERIES)
    if not found.ok:
        raise ValueError(
            "The smoother broke down, since the series differ too much in size for these "
            "constraints. Try a smaller rho or power."
        )
    means, variances = (found.outputs[name][padding:T] for name in ("means", "variances"))
    rss = np.sum((means[1:] - rho * means[:-1]) ** 2) + (1 - rho**2) * means[0] @ means[0]
    misses = np.nan_to_num(of_periods - windows.totals(scale * means))
    rss += np.sum(misses**2 / np.where(group.noise > 0, group.noise, np.inf))
    dof = np.sum(job.readings.observed) - sum(diffuse)
    variances = free_scale**2 * np.where(free_scale > 0, variances, 0)
    return Adjustments(free_scale * means, variances, float(rss), int(dof))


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
    """The spacing of the periods, or its largest divisor that is not too costly."""
    longest = min(max(_MAX_IDENTITY_ROWS // max(identities, 1), 1), _MAX_INTERVAL)
    gaps = np.diff(np.unique(windows.stop))
    period = round(float(np.median(gaps))) if len(gaps) else 4
    return max(part for part in range(1, longest + 1) if period % part == 0)
