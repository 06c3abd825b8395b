"""The adjustments that reconcile a table, and the checks and notes on the result."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.factorisations import orthogonalise
from srtm._checks import callers_level
from srtm._data.call import job_of_exact_values
from srtm._data.placement import Source
from srtm._data.schedule import Column
from srtm._kalman.outputs import Outputs
from srtm._models.system import System
from srtm._strategies.calls import run_on_host
from srtm._windows import Windows, single_steps
from srtm._workflows.disaggregation.constraints import Constraints
from srtm._workflows.disaggregation.identities import check_group_memory, groups_of
from srtm._workflows.disaggregation.positive import bounded_table

# An interval's cost is cubic in its measurement rows, so these two bound it.
_MAX_IDENTITY_ROWS = 256
_MAX_INTERVAL = 32
_MANY_SERIES = 16  # Above this, the square-root form takes a hundred times as long as the default.
_DETERMINED = 1e-12  # A value that keeps less than this share of its variance cannot move.

_TOLERANCE = 1e-7  # The relative error with which the values must meet their constraints.
_ROUNDING = 1e-9  # A gap or a negative value below this relative size counts as zero.
_NEIGHBOURS = 1e-4  # The share of its identities' size that counts towards a series' magnitude.


class Adjustments(NamedTuple):
    """The adjustments' means and variances, their sum of squares, and its degrees of freedom."""

    means: Float[np.ndarray, "fast n"]
    variances: Float[np.ndarray, "fast n"]
    rss: float
    dof: int


class _Group(NamedTuple):
    """Linked series, with the gaps in their identities (`of_steps`) and totals (`of_periods`)."""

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
    """Estimate `scale * e`, where `e` is an AR(1) with unit shocks, given independent constraints.

    `is_positive` bounds the means, and does not affect the variances.
    """
    values, (of_steps, of_periods) = constraints.values, constraints.gaps(constraints.values)
    weights = constraints.identities.weights * (~np.isnan(of_steps.T) @ (scale > 0))
    means, rss, dof = np.zeros(scale.shape), 0.0, 0
    variances = np.where(scale > 0, np.inf, 0) if rho == 1 else scale**2 / (1 - rho**2)
    for series in groups_of(weights != 0, _has_values(of_periods)):
        own = weights[:, series].any(1)
        gaps = of_steps[:, own], of_periods[:, series]
        group = _Group(weights[own][:, series], scale[:, series], *gaps, constraints.windows, rho)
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


def _has_values(table: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " columns"]:
    return np.any(~np.isnan(table), axis=0)


def _smooth_group(
    group: _Group,
    targets: Float[np.ndarray, "fast n"] | None = None,
    noise: Float[np.ndarray, "fast n"] | None = None,
) -> Adjustments:
    """Smooth a model with a state for each series, in which the gaps are exact measurements.

    Any `targets` that are not NaN are further measurements of single values, with some `noise`.
    """
    weights, scale, of_steps, of_periods, windows, rho = group
    (q, n), l = weights.shape, _interval_length(windows, len(weights))
    # Empty steps go first, so that intervals end with the periods and need no accumulators.
    padding = -int(windows.stop[0]) % l if len(windows) else 0
    totalled, T = np.flatnonzero(_has_values(of_periods)), padding + len(scale)
    check_group_memory(n, T, l * q)
    rows, of_steps = _orthonormal_identities(scale[:, None] * weights[None], of_steps)
    identity = np.eye(n)
    C = np.concatenate([rows, scale[:, None] * identity[None]], axis=1)
    C = np.pad(C, ((padding, 0), (0, 0), (0, 0)))
    P0, R = 0 * identity if rho == 1 else identity / (1 - rho**2), np.zeros((q + n, q + n))
    system = System(rho * identity, None, C, identity, R, np.zeros(n), P0, (rho == 1,) * n, l)

    def source(at: Windows, read: np.ndarray, values: np.ndarray, own: Any = None) -> Source:
        columns = tuple(Column(at, row, "sum", row) for row in read.tolist())
        return Source(columns, values, (None,) * len(columns), own)

    periods = Windows(windows.start + padding, windows.stop + padding)
    sources = [
        source(single_steps(np.arange(padding, T)), np.arange(q), of_steps),
        source(periods, q + totalled, of_periods[:, totalled]),
    ]
    if targets is not None and noise is not None:
        for j, steps in enumerate(map(np.flatnonzero, ~np.isnan(targets.T))):
            numbers = targets[steps, j, None], noise[steps, j, None]
            sources.append(source(single_steps(padding + steps), np.array([q + j]), *numbers))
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
    dof = np.sum(job.readings.observed) - n * (rho == 1)
    variances = scale**2 * np.where(scale > 0, variances, 0)
    return Adjustments(scale * means, variances, float(rss), int(dof))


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
    period = round(float(np.median(np.diff(windows.stop)))) if len(windows) > 1 else 4
    return max(part for part in range(1, longest + 1) if period % part == 0)


def checked_values(
    given: Constraints,
    needed: Constraints,
    values: Float[np.ndarray, "fast n"],
    is_positive: Bool[np.ndarray, " n"],
) -> Float[np.ndarray, "fast n"]:
    """Check the bounds and the constraints, and clip any rounding below zero."""
    fast, size = given.panel.fast, _magnitudes(given, values)
    for step, column in np.argwhere(is_positive[None] & (values < -_ROUNDING * size)):
        raise ValueError(
            f"{fast.names[column]!r} cannot be kept from going negative: at {fast.row(step)} the "
            f"constraints leave it {values[step, column]:.6g}. Check its totals and identities, "
            "or leave it out of positive=."
        )
    values = np.where(is_positive[None], np.maximum(values, 0), values)
    for gaps, sizes in zip(needed.gaps(values), needed.sizes(size), strict=True):
        if not np.isfinite(values).all() or (abs(gaps) > _TOLERANCE * sizes).any():
            raise ValueError(
                f"Rounding broke a constraint, by {np.nanmax(abs(gaps)):.3g}. Try series of a "
                "narrower range, or a smaller rho or power."
            )
    return values


def summary_notes(
    given: Constraints, values: Float[np.ndarray, "fast n"], dof: int, rho: float
) -> tuple[str, ...]:
    """The notes for the summary. If the levels are weakly identified, this also warns."""
    fast, (_, totals, names), size = given.panel.fast, given.identities, _magnitudes(given, values)
    notes = [] if dof else ["No constraint is left over to give std."]
    if rho == 1 and (free := _undetermined_levels(given)):
        notes.append(
            f"With rho=1 and no totals, only changes in the proportions of {free} settle their "
            "levels, which may move far. Give them totals in low, or take a rho below 1."
        )
        warnings.warn(notes[-1], stacklevel=callers_level())
    notes += [
        f"The {name} lacks a value at {is_missing.sum()} of the steps, the first "
        f"{fast.row(is_missing.argmax())}, and is not imposed there."
        for name, is_missing in zip(names, np.isnan(totals).T, strict=True)
        if is_missing.any()
    ]

    of_steps, of_periods = (
        np.where(abs(gaps) > _ROUNDING * sizes, abs(gaps), 0)
        for gaps, sizes in zip(given.gaps(values), given.sizes(size), strict=True)
    )
    subjects = [f"The {name}" for name in names] + [f"A total of {name!r}" for name in fast.names]
    misses = *of_steps.max(0), *(of_periods / given.divisors[:, None]).max(0, initial=0)
    notes += [
        f"{subject} gave way, by up to {miss:.3g}."
        for subject, miss in zip(subjects, misses, strict=True)
        if miss
    ]

    is_negative = (values < -_ROUNDING * size) & (given.values.min(0, keepdims=True) >= 0)
    notes += [
        f"{name!r} was never negative, and is now, first at {fast.row(own.argmax())}. "
        "positive=True forbids that."
        for name, own in zip(fast.names, is_negative.T, strict=True)
        if own.any()
    ]
    return tuple(notes)


def _magnitudes(
    given: Constraints, values: Float[np.ndarray, "fast n"]
) -> Float[np.ndarray, "fast n"]:
    """The magnitude to which each value's rounding is relative, which is not 0 for a zero."""
    own, weights = np.maximum(abs(values), abs(given.values)).max(0), abs(given.identities.weights)
    beside = (weights @ own)[:, None] / np.where(weights > 0, weights, np.inf)
    return np.broadcast_to(own + _NEIGHBOURS * beside.max(0, initial=0), values.shape)


def _undetermined_levels(given: Constraints) -> str:
    """The names of the series with no totals whose levels the identities do not determine."""
    weights, is_moving = given.identities.weights, given.is_free.any(0)
    (series,) = np.nonzero(np.isnan(given.totals).all(0) & weights.any(0) & is_moving)
    if not len(series):
        return ""
    own = weights[:, series] / abs(weights[:, series]).max(0, keepdims=True)
    is_undetermined = np.diagonal(np.linalg.pinv(own) @ own) < 1 - _ROUNDING
    return ", ".join(repr(given.panel.fast.names[j]) for j in series[is_undetermined])
