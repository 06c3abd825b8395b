"""The constraints on a table that is to be reconciled, and the removal of redundant ones."""

from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.factorisations import orthogonalise
from srtm._windows import Windows
from srtm._workflows.disaggregation.identities import Identities, groups_of
from srtm._workflows.disaggregation.inputs import by_series, inputs_of, read_fixed
from srtm._workflows.disaggregation.panel import Columns, Panel

_ROUNDING = 1e-9  # A gap or a distance below this relative size counts as zero.
_NEARLY = 1e-3  # Identities this close to collinear probably have rounded weights.
_ZERO = 1e-13  # What rounding leaves of a zero, among numbers of about 1.
_CURE = "Correct a value, leave one empty, or allow for rounded data with tolerance=."


class Constraints(NamedTuple):
    """The constraints on a table of `values`, of which only those that are free may change.

    Attributes:
        values: The preliminary values, and zero where a series has none.
        rows: The row of the panel's slow values for each of the `windows`.
        totals: The total of each series over each window, `divisors` times its slow value; or NaN.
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
        """The amounts by which some values fall short of the identities, and of the totals."""
        weights, totals, _ = self.identities
        return totals - values @ weights.T, self.totals - self.windows.totals(values)

    def sizes(
        self, values: Float[np.ndarray, "fast n"]
    ) -> tuple[Float[np.ndarray, "fast q"], Float[np.ndarray, "slow n"]]:
        """The magnitude of the terms in each of the `gaps`, to which its rounding is relative."""
        weights, totals, _ = self.identities
        of_steps = np.nan_to_num(abs(totals)) + abs(values) @ abs(weights.T)
        return of_steps, np.nan_to_num(abs(self.totals)) + self.windows.totals(abs(values))


class _Pattern(NamedTuple):
    """The identities at the steps that have the same free values and the same totals missing.

    Attributes:
        is_kept: Which identities are independent of the earlier ones.
        dependencies: For each of the others, a combination that no free value enters.
        pseudo_inverse: Maps gaps to the smallest change that closes them.
        null_projection: Projects onto the changes that preserve the identities.
    """

    is_kept: Bool[np.ndarray, " q"]
    dependencies: Float[np.ndarray, "d q"]
    pseudo_inverse: Float[np.ndarray, "n q"]
    null_projection: Float[np.ndarray, "n n"]


class _Patterns(NamedTuple):
    """The distinct patterns, the number of each step's own, and each series' largest weight.

    The patterns are for series multiplied by these `units`, so that none has only tiny weights.
    """

    distinct: list[_Pattern]
    number: Int[np.ndarray, " fast"]
    units: Float[np.ndarray, " n"]


def constraints_of(
    panel: Panel,
    identities: Identities,
    fixed: Any,
    conversion: str,
    is_free: Bool[np.ndarray, "fast n"],
) -> Constraints:
    """Gather the identities, the slow totals and the fixed values of a table."""
    fast, slow = panel.fast, panel.slow
    values, is_free = np.nan_to_num(fast.numbers), is_free.copy()
    for name, own in by_series("fixed", fixed, fast.names).items():
        column = fast.find(name, "indicators")
        is_empty = np.isnan(fast.numbers[:, column]).all()
        held = read_fixed(own, fast, range(0) if is_empty else fast.filled_span([column]))
        values[list(held), column], is_free[list(held), column] = list(held.values()), False

    low, taken = np.full((len(slow.numbers), len(fast.names)), np.nan), set()
    for column, name in enumerate(slow.names):
        if (own := fast.find(name, "low has totals for a series, but indicators")) in taken:
            raise ValueError(f"low has two columns for {name!r}. Drop or rename one.")
        taken.add(own)
        if np.isnan(slow.columns([column])).all():
            continue
        try:
            inputs = inputs_of(panel, column, [own], conversion, trims=True)
        except ValueError as error:
            raise ValueError(f"The series {name!r} failed: {error}") from None
        low[inputs.rows, own] = inputs.low
    rows = np.flatnonzero(~np.isnan(low).all(1))
    windows = Windows(panel.start[rows], panel.stop[rows])
    divisors = windows.widths if conversion == "mean" else np.ones(len(rows))

    if not (len(identities.names) or len(rows)):
        raise ValueError("There is nothing to meet. Give totals in low, or identities=.")
    # An identity is not imposed at a step where one of its series has no value.
    identities.totals[np.isnan(fast.numbers) @ (identities.weights.T != 0)] = np.nan
    totals = low[rows] * divisors[:, None]
    measured = windows.read_by(conversion)
    return Constraints(panel, values, is_free, identities, rows, measured, totals, divisors)


def without_redundant(given: Constraints, tolerance: float) -> Constraints:
    """Set to NaN the totals that the others imply, and raise for any that they contradict.

    The smoother would accept a redundant value that agrees, but only in its slow square-root form,
    and it could not name the identity behind one that does not.
    """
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
    """The independent totals of the identities and of the series, at a cost cubic in `n`."""
    weights, totals, _ = given.identities
    units = abs(weights).max(0, initial=0)
    units[units == 0] = 1
    _refuse_nearly_collinear(weights / units[None], given.identities.names)
    masks, n = np.hstack([given.is_free, ~np.isnan(totals)]), len(units)
    masks, number = np.unique(masks, axis=0, return_inverse=True)
    distinct = [_analyse_pattern(weights / units[None], row[:n], row[n:]) for row in masks]
    patterns = _Patterns(distinct, number.ravel(), units)
    feasible, terms = _meet_identities(given, patterns, tolerance)
    is_kept = np.array([pattern.is_kept for pattern in distinct])[patterns.number]
    own = _needed_totals(given, patterns, feasible, terms, tolerance)
    return np.where(is_kept, totals, np.nan), own


def _meet_identities(
    given: Constraints, patterns: _Patterns, tolerance: float
) -> tuple[Float[np.ndarray, "fast n"], Float[np.ndarray, "fast n"]]:
    """Values that meet the identities, and the size of the terms that went into each."""
    gaps, sizes = np.nan_to_num(given.gaps(given.values)[0]), given.sizes(given.values)[0]
    feasible, terms = given.values.copy(), abs(given.values)
    for i in dict.fromkeys(patterns.number.tolist()):
        pattern, steps = patterns.distinct[i], np.flatnonzero(patterns.number == i)
        misses = gaps[steps] @ pattern.dependencies.T
        allowed = tolerance + _ROUNDING * sizes[steps] @ abs(pattern.dependencies.T)
        for step, dependency in np.argwhere(abs(misses) > allowed):
            _refuse_step(
                given, int(steps[step]), pattern.dependencies[dependency], misses[step, dependency]
            )
        pseudo_inverse = pattern.pseudo_inverse.T / patterns.units[None]
        feasible[steps] += gaps[steps] @ pseudo_inverse
        terms[steps] += sizes[steps] @ abs(pseudo_inverse)
    return feasible, terms


def _needed_totals(
    given: Constraints,
    patterns: _Patterns,
    feasible: Float[np.ndarray, "fast n"],
    terms: Float[np.ndarray, "fast n"],
    tolerance: float,
) -> Float[np.ndarray, "slow n"]:
    """The series' totals, less those that follow from the identities and the other totals.

    Of dependent totals the largest series' is dropped, since rounding matters least to it.
    """
    units, windows, needed, cache = patterns.units, given.windows, given.totals.copy(), {}
    order = np.argsort(abs(given.values).mean(0) * units)
    gaps, sizes = np.nan_to_num(given.gaps(feasible)[1]), given.sizes(terms)[1]
    for row, first in enumerate(windows.first_step):
        series = order[~np.isnan(given.totals[row, order])]
        numbers = frozenset(patterns.number[first : first + windows.lengths[row]].tolist())
        if (key := (series.tobytes(), numbers)) not in cache:
            cache[key] = _row_dependencies(
                np.hstack([patterns.distinct[i].null_projection[series] for i in numbers])
            )
        distances, dependencies = cache[key]
        is_own = distances > 0
        dependencies = dependencies * units[series][None] / units[series[~is_own]][:, None]
        misses = dependencies @ gaps[row, series]
        allowed = (
            tolerance * given.divisors[row] + _ROUNDING * abs(dependencies) @ sizes[row, series]
        )
        for i in np.flatnonzero(abs(misses) > allowed):
            combination = np.bincount(series, dependencies[i], len(units))
            _refuse_period(given, row, combination, misses[i], tolerance)
        needed[row, series[~is_own]] = np.nan
    return needed


def _analyse_pattern(
    weights: Float[np.ndarray, "q n"],
    is_free: Bool[np.ndarray, " n"],
    is_imposed: Bool[np.ndarray, " q"],
) -> _Pattern:
    lengths = np.linalg.norm(weights, axis=1)
    rows = weights / lengths[:, None] * (is_imposed[:, None] & is_free[None])
    distances, dependencies = _row_dependencies(rows)
    is_kept = distances > 0
    dependencies = (dependencies * lengths[~is_kept, None] / lengths[None])[is_imposed[~is_kept]]
    pseudo_inverse = np.linalg.pinv(rows * is_kept[:, None], rcond=_ZERO)
    null_projection = np.diag(1.0 * is_free) - pseudo_inverse @ rows
    return _Pattern(is_kept, dependencies, pseudo_inverse / lengths[None], null_projection)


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


def _refuse_nearly_collinear(weights: Float[np.ndarray, "q n"], names: list[str]) -> None:
    """Refuse nearly collinear identities, since their weights' last digits would set the series."""
    distances, _ = _row_dependencies(weights / np.linalg.norm(weights, axis=1, keepdims=True))
    for i in np.flatnonzero((distances > 0) & (distances <= _NEARLY)):
        raise ValueError(
            f"The {names[i]} all but follows from those before it. Leave it out, or give its "
            "weights in full, as 1/3 for 0.333."
        )


def _refuse_step(
    given: Constraints, step: int, combination: Float[np.ndarray, " q"], gap: float
) -> NoReturn:
    *others, last = (given.identities.names[i] for i in np.flatnonzero(combination))
    cause = f"contradicts {' and '.join(others)}" if others else "has only fixed values or zeros"
    raise ValueError(
        f"At {given.panel.fast.row(step)}, {last} {cause}, and misses its total by a gap of "
        f"{gap:.6g}. {_CURE}"
    )


def _refuse_period(
    given: Constraints, row: int, combination: Float[np.ndarray, " n"], gap: float, tolerance: float
) -> NoReturn:
    """Raise for contradictory totals. Name one identity if it fails alone, or else all involved."""
    (weights, totals, names), windows, panel = given.identities, given.windows, given.panel
    period, divisor = panel.slow.row(given.rows[row]), given.divisors[row]
    steps = windows.first_step[row] + np.arange(windows.lengths[row])
    is_free, own = given.is_free[steps].any(0), windows.totals(given.values)[row]
    has_total = ~np.isnan(given.totals[row])
    slow, wanted = np.where(has_total, given.totals[row], own), windows.totals(totals)[row]
    found, allowed = weights @ slow, tolerance * divisor + _ROUNDING * abs(weights) @ abs(slow)
    is_determined = ~weights[:, is_free & ~has_total].any(1) & weights[:, combination != 0].any(1)
    for i in np.flatnonzero(is_determined & (abs(found - wanted) > allowed)):
        raise ValueError(
            f"For {period}, low contradicts {names[i]}: the series' own totals give "
            f"{found[i] / divisor:.9g} and the identity's give {wanted[i] / divisor:.9g}, a gap of "
            f"{(found[i] - wanted[i]) / divisor:.6g}. {_CURE}"
        )
    rows = weights * np.outer(np.any(~np.isnan(totals[steps]), axis=0), is_free)
    shares = np.linalg.lstsq(rows.T, combination * is_free)[0]
    involved = [names[i] for i in np.flatnonzero(abs(shares) > 1e-6 * abs(shares).max(initial=0))]
    series = ", ".join(repr(panel.fast.names[j]) for j in np.flatnonzero(combination))
    raise ValueError(
        f"For {period}, low's totals of {series} contradict "
        f"{' and '.join(involved) or 'the values that are fixed or zero'}, by a gap of "
        f"{gap / divisor:.6g}. {_CURE}"
    )
