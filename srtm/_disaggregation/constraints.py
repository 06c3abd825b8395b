"""What a table must meet, less whatever follows from the rest.

The path would accept a redundant value that agrees, but only in its slow square-root form, and
it knows nothing of identities to name for one that does not.
"""

from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.orthogonal import orthogonalise
from srtm._disaggregation.groups import groups_of
from srtm._disaggregation.identities import Identities
from srtm._disaggregation.panel import Columns, Panel
from srtm._windows import Windows

_ROUNDING, _NEARLY = 1e-9, 1e-3
_ZERO = 1e-13  # What rounding leaves of a zero, among numbers of about 1.
_CURE = "Correct a value, leave one empty, or allow for rounded data with tolerance=."


class Constraints(NamedTuple):
    """On the changes to some `values`, of which only those that are `free` may change.

    Attributes:
        values: Zero where a series has none.
        rows: Those of the panel's slow values that the `windows` are of.
        totals: Of each series over each window, or NaN. Each is `divisors` times its slow value.
    """

    panel: Panel
    values: Float[np.ndarray, "fast n"]
    is_free: Bool[np.ndarray, "fast n"]
    identities: Identities
    rows: Int[np.ndarray, " slow"]
    windows: Windows
    totals: Float[np.ndarray, "slow n"]
    divisors: Float[np.ndarray, " slow"]

    def gaps(
        self, values: Float[np.ndarray, "fast n"]
    ) -> tuple[Float[np.ndarray, "fast q"], Float[np.ndarray, "slow n"]]:
        """What some values lack of each identity's total, and of their own."""
        weights, totals, _ = self.identities
        return totals - values @ weights.T, self.totals - self.windows.totals(values)

    def sizes(
        self, values: Float[np.ndarray, "fast n"]
    ) -> tuple[Float[np.ndarray, "fast q"], Float[np.ndarray, "slow n"]]:
        """The size of what cancels in each of the `gaps`."""
        weights, totals, _ = self.identities
        of_steps = np.nan_to_num(abs(totals)) + abs(values) @ abs(weights.T)
        return of_steps, np.nan_to_num(abs(self.totals)) + self.windows.totals(abs(values))


class _Steps(NamedTuple):
    """The identities at the steps that have the same free values and the same totals missing.

    Attributes:
        repeats: For each identity that follows from earlier ones, a mixture that no change moves.
        mending: The least change that closes some gaps.
        slack: The projection on the changes that keep to the identities.
    """

    is_kept: Bool[np.ndarray, " q"]
    repeats: Float[np.ndarray, "d q"]
    mending: Float[np.ndarray, "n q"]
    slack: Float[np.ndarray, "n n"]


class _Layout(NamedTuple):
    """The `kind` of each step. In these `units`, no series has only tiny weights."""

    kinds: list[_Steps]
    kind: Int[np.ndarray, " fast"]
    units: Float[np.ndarray, " n"]


def without_repeats(given: Constraints, tolerance: float) -> Constraints:
    """With NaN for the totals that the others imply. Refuse those that they contradict."""
    weights, totals, names = given.identities
    of_steps, of_periods, fast = totals.copy(), given.totals.copy(), given.panel.fast
    for series in groups_of(weights != 0, np.any(~np.isnan(given.totals), axis=0)):
        own = np.flatnonzero(weights[:, series].any(1))
        columns = Columns(fast.numbers[:, series], tuple(fast.names[j] for j in series), fast.index)
        group = given._replace(
            panel=replace(given.panel, fast=columns),
            values=given.values[:, series],
            is_free=given.is_free[:, series],
            identities=Identities(
                weights[np.ix_(own, series)], totals[:, own], [names[i] for i in own]
            ),
            totals=given.totals[:, series],
        )
        of_steps[:, own], of_periods[:, series] = _independent_totals(group, tolerance)
    return given._replace(identities=Identities(weights, of_steps, names), totals=of_periods)


def _independent_totals(
    given: Constraints, tolerance: float
) -> tuple[Float[np.ndarray, "fast q"], Float[np.ndarray, "slow n"]]:
    """Those of the identities and of the series. The cost is cubic in the number of series."""
    weights, totals, _ = given.identities
    units = abs(weights).max(0, initial=0)
    units[units == 0] = 1
    _refuse_near_repeats(weights / units[None], given.identities.names)
    both, n = np.hstack([given.is_free, ~np.isnan(totals)]), len(units)
    patterns, pattern = np.unique(both, axis=0, return_inverse=True)
    kinds = [_steps(weights / units[None], row[:n], row[n:]) for row in patterns]
    layout = _Layout(kinds, pattern.ravel(), units)
    mended, terms = _mended(given, layout, tolerance)
    is_kept = np.array([kind.is_kept for kind in kinds])[layout.kind]
    own = _needed_totals(given, layout, mended, terms, tolerance)
    return np.where(is_kept, totals, np.nan), own


def _mended(
    given: Constraints, layout: _Layout, tolerance: float
) -> tuple[Float[np.ndarray, "fast n"], Float[np.ndarray, "fast n"]]:
    """Values that meet the identities, and the size of the terms that went into each."""
    gaps, sizes = np.nan_to_num(given.gaps(given.values)[0]), given.sizes(given.values)[0]
    mended, terms = given.values.copy(), abs(given.values)
    for i in dict.fromkeys(layout.kind.tolist()):
        kind, steps = layout.kinds[i], np.flatnonzero(layout.kind == i)
        misses = gaps[steps] @ kind.repeats.T
        allowed = tolerance + _ROUNDING * sizes[steps] @ abs(kind.repeats.T)
        for step, repeat in np.argwhere(abs(misses) > allowed):
            _refuse_step(given, int(steps[step]), kind.repeats[repeat], misses[step, repeat])
        mending = kind.mending.T / layout.units[None]
        mended[steps] += gaps[steps] @ mending
        terms[steps] += sizes[steps] @ abs(mending)
    return mended, terms


def _needed_totals(
    given: Constraints,
    layout: _Layout,
    mended: Float[np.ndarray, "fast n"],
    terms: Float[np.ndarray, "fast n"],
    tolerance: float,
) -> Float[np.ndarray, "slow n"]:
    """Of totals that repeat, the largest series' goes, since any rounding matters least to it."""
    units, windows, needed, known = layout.units, given.windows, given.totals.copy(), {}
    order = np.argsort(abs(given.values).mean(0) * units)
    gaps, sizes = np.nan_to_num(given.gaps(mended)[1]), given.sizes(terms)[1]
    for row, first in enumerate(windows.first_step):
        series = order[~np.isnan(given.totals[row, order])]
        kinds = frozenset(layout.kind[first : first + windows.lengths[row]].tolist())
        if (key := (series.tobytes(), kinds)) not in known:
            known[key] = _row_dependencies(
                np.hstack([layout.kinds[i].slack[series] for i in kinds])
            )
        distances, repeats = known[key]
        is_own = distances > 0
        repeats = repeats * units[series][None] / units[series[~is_own]][:, None]
        misses = repeats @ gaps[row, series]
        allowed = tolerance * given.divisors[row] + _ROUNDING * abs(repeats) @ sizes[row, series]
        for i in np.flatnonzero(abs(misses) > allowed):
            mixture = np.bincount(series, repeats[i], len(units))
            _refuse_period(given, row, mixture, misses[i], tolerance)
        needed[row, series[~is_own]] = np.nan
    return needed


def _steps(
    weights: Float[np.ndarray, "q n"],
    is_free: Bool[np.ndarray, " n"],
    is_imposed: Bool[np.ndarray, " q"],
) -> _Steps:
    lengths = np.linalg.norm(weights, axis=1)
    rows = weights / lengths[:, None] * (is_imposed[:, None] & is_free[None])
    distances, repeats = _row_dependencies(rows)
    is_kept = distances > 0
    repeats = (repeats * lengths[~is_kept, None] / lengths[None])[is_imposed[~is_kept]]
    mending = np.linalg.pinv(rows * is_kept[:, None], rcond=_ZERO)
    slack = np.diag(1.0 * is_free) - mending @ rows
    return _Steps(is_kept, repeats, mending / lengths[None], slack)


def _row_dependencies(
    rows: Float[np.ndarray, "r c"],
) -> tuple[Float[np.ndarray, " r"], Float[np.ndarray, "d r"]]:
    """Find which rows, of about unit length, are linear combinations of earlier ones.

    Returns:
        Each row's distance from the span of the earlier ones, which is 0 for a dependent row;
        and for each dependent row, the combination of rows that vanishes.
    """
    r, c = rows.shape
    if r == 0:
        return np.zeros(0), np.zeros((0, 0))
    # An identity matrix with no weight in the inner product records the row operations.
    augmented, weights = np.hstack([rows, np.eye(r)]), np.append(np.ones(c), np.zeros(r))
    reduced, triangle = orthogonalise(augmented, r, weights, floor=np.full(r, _ROUNDING))
    distances = np.diagonal(triangle)
    combinations = np.asarray(reduced)[distances == 0, c:]
    return distances, np.where(abs(combinations) > _ZERO, combinations, 0)


def _refuse_near_repeats(weights: Float[np.ndarray, "q n"], names: list[str]) -> None:
    """Refuse nearly collinear identities, since their weights' last digits would set the series."""
    distances, _ = _row_dependencies(weights / np.linalg.norm(weights, axis=1, keepdims=True))
    for i in np.flatnonzero((distances > 0) & (distances <= _NEARLY)):
        raise ValueError(
            f"The {names[i]} all but follows from those before it. Leave it out, or give its "
            "weights in full, as 1/3 for 0.333."
        )


def _refuse_step(
    given: Constraints, step: int, mixture: Float[np.ndarray, " q"], gap: float
) -> NoReturn:
    *others, last = (given.identities.names[i] for i in np.flatnonzero(mixture))
    cause = f"contradicts {' and '.join(others)}" if others else "has only fixed values or zeros"
    raise ValueError(
        f"At {given.panel.fast.row(step)}, {last} {cause}, and misses its total by a gap of "
        f"{gap:.6g}. {_CURE}"
    )


def _refuse_period(
    given: Constraints, row: int, mixture: Float[np.ndarray, " n"], gap: float, tolerance: float
) -> NoReturn:
    """Name one identity if it fails alone, and else all that the `mixture` of series rests on."""
    (weights, totals, names), windows, panel = given.identities, given.windows, given.panel
    period, divisor = panel.slow.row(given.rows[row]), given.divisors[row]
    steps = windows.first_step[row] + np.arange(windows.lengths[row])
    is_free, own = given.is_free[steps].any(0), windows.totals(given.values)[row]
    has_total = ~np.isnan(given.totals[row])
    slow, wanted = np.where(has_total, given.totals[row], own), windows.totals(totals)[row]
    found, allowed = weights @ slow, tolerance * divisor + _ROUNDING * abs(weights) @ abs(slow)
    is_settled = ~weights[:, is_free & ~has_total].any(1) & weights[:, mixture != 0].any(1)
    for i in np.flatnonzero(is_settled & (abs(found - wanted) > allowed)):
        raise ValueError(
            f"For {period}, low contradicts {names[i]}: the series' own totals give "
            f"{found[i] / divisor:.9g} and the identity's give {wanted[i] / divisor:.9g}, a gap of "
            f"{(found[i] - wanted[i]) / divisor:.6g}. {_CURE}"
        )
    rows = weights * np.outer(np.any(~np.isnan(totals[steps]), axis=0), is_free)
    shares = np.linalg.lstsq(rows.T, mixture * is_free)[0]
    involved = [names[i] for i in np.flatnonzero(abs(shares) > 1e-6 * abs(shares).max(initial=0))]
    series = ", ".join(repr(panel.fast.names[j]) for j in np.flatnonzero(mixture))
    raise ValueError(
        f"For {period}, low's totals of {series} contradict "
        f"{' and '.join(involved) or 'the values that are fixed or zero'}, by a gap of "
        f"{gap / divisor:.6g}. {_CURE}"
    )
