"""The constraints on a table that is to be reconciled, and the removal of redundant ones."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._windows import Windows
from srtm._workflows.disaggregation.methods import in_units_of, scale_of
from srtm._workflows.disaggregation.reading.conditions import Conditions
from srtm._workflows.disaggregation.reading.inputs import Inputs, inputs_of
from srtm._workflows.disaggregation.reading.panel import Columns, Panel
from srtm._workflows.disaggregation.reconciliation.dependencies import (
    ZERO,
    overlapping_dependencies,
    row_dependencies,
)
from srtm._workflows.disaggregation.reconciliation.identities import Identities, groups_of

_ROUNDING = 1e-9  # A gap or a distance below this relative size counts as zero.
_NEARLY = 1e-3  # Identities this close to collinear probably have rounded weights.
_CURE = "Correct a value, leave one empty, or allow for rounded data with tolerance=."


class Constraints(NamedTuple):
    """The constraints on a table of `values`, of which only those that are free may change.

    Attributes:
        values: The preliminary values, and zero where a series has none.
        scale: Each value's adjustment is this times an AR(1) with unit shocks.
        history: The frozen values, and NaN at the other steps.
        periods: The label of each of the `windows`, which are those of all the series.
        totals: The total of each series over each window, `divisors` times its slow value; or NaN.
        noise: The variance of each total, in the units of `scale`. A total binds if it is 0.
    """

    panel: Panel
    values: Float[np.ndarray, "fast n"]
    scale: Float[np.ndarray, "fast n"]
    history: Float[np.ndarray, "fast n"]
    identities: Identities
    periods: list[str]
    windows: Windows
    totals: Float[np.ndarray, "slow n"]
    noise: Float[np.ndarray, "slow n"]
    divisors: Float[np.ndarray, " slow"]

    @property
    def is_free(self) -> Bool[np.ndarray, "fast n"]:
        return (self.scale > 0) & np.isnan(self.history)

    @property
    def is_held_by_history(self) -> Bool[np.ndarray, "fast n"]:
        """The frozen values that could otherwise move, and so have an adjustment to link on to."""
        return (self.scale > 0) & ~np.isnan(self.history)

    def within_history(self) -> tuple[Bool[np.ndarray, "fast q"], Bool[np.ndarray, "slow n"]]:
        """Which of the identities, and of the totals, have frozen values and no free ones."""
        is_in, is_frozen = self.identities.weights.T != 0, ~np.isnan(self.history)
        frozen_steps, free_steps = (self.windows.totals(1.0 * a) for a in (is_frozen, self.is_free))
        return (is_frozen @ is_in) & ~(self.is_free @ is_in), (frozen_steps > 0) & (free_steps == 0)

    def without(
        self, at_steps: Bool[np.ndarray, "#fast #q"], in_periods: Bool[np.ndarray, "slow n"]
    ) -> "Constraints":
        """Leave out some of the identities and of the totals."""
        of_steps = np.where(at_steps, np.nan, self.identities.totals)
        return self._replace(
            identities=self.identities._replace(totals=of_steps),
            totals=np.where(in_periods, np.nan, self.totals),
        )

    def period(self, row: int | np.integer) -> str:
        """The label of a row of `totals`, for a message."""
        return self.periods[row]

    def published(self) -> Float[np.ndarray, "fast n"]:
        """The history where there is one, and `values` elsewhere."""
        return np.where(np.isnan(self.history), self.values, self.history)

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
    own_panels: Mapping[Any, Panel],
    identities: Identities,
    conditions: Conditions,
    conversions: Sequence[str],
    rho: Float[np.ndarray, " n"],
    power: Float[np.ndarray, " n"],
) -> Constraints:
    """Gather the identities, the slow totals, and what is given for single steps and periods.

    `own_panels` holds the panel of each series that has totals, by its name in `low`.
    """
    if not own_panels and np.any(conditions.low_alterability):
        raise ValueError(
            "low_alterability is for the totals in low. To let an identity's total move, make it "
            "a series, with a weight of -1."
        )
    fast, own_conditions = panel.fast, list(conditions.for_each(panel.fast.names).values())
    fixed, history, alterability = _tables_of(own_conditions, fast)
    values = np.nan_to_num(fast.numbers)
    shocks = np.where(rho == 1, 1, 1 - rho**2)  # Their variance, in an AR(1) of unit variance.
    scale, unit = scale_of(values, power, alterability * np.isnan(fixed) * shocks)
    values = np.where(np.isnan(fixed), values, fixed)

    series: dict[int, Inputs] = {}
    for name, own in own_panels.items():
        if (j := fast.find(name, "low has totals for a series, but indicators")) in series:
            raise ValueError(f"low has two columns for {name!r}. Drop or rename one.")
        with naming(name):
            inputs = inputs_of(own, own.slow.find(name, "low"), [j], conversions[j], trims=True)
            factors = own_conditions[j].by_period(own.slow)[inputs.rows]
        series[j] = replace(inputs, low_alterability=factors)
    periods, windows, divisors, totals, variances = _totals_by_period(series, len(fast.names))

    if not (len(identities.names) or periods):
        raise ValueError("There is nothing to meet. Give totals in low, or identities=.")
    # An identity is not imposed at a step where one of its series has no value.
    identities.totals[np.isnan(fast.numbers) @ (identities.weights.T != 0)] = np.nan
    noise = in_units_of(unit, variances)
    return Constraints(
        panel, values, scale, history, identities, periods, windows, totals, noise, divisors
    )


def _totals_by_period(
    series: Mapping[int, Inputs], n: int
) -> tuple[list[str], Windows, np.ndarray, np.ndarray, np.ndarray]:
    """The distinct periods' labels, windows and divisors, with the totals and their variances."""
    cells: dict[tuple[float, ...], list[tuple[int, int]]] = {}
    for j, one in series.items():
        stop, start = one.measured.stop + one.span.start, one.measured.start + one.span.start
        for row, key in enumerate(zip(stop, start, one.divisors, strict=True)):
            cells.setdefault(key, []).append((j, row))
    keys, labels = sorted(cells), []
    totals, variances = np.full((len(keys), n), np.nan), np.zeros((len(keys), n))
    for i, key in enumerate(keys):
        j, row = cells[key][0]
        labels.append(series[j].period(row))
        for j, row in cells[key]:
            totals[i, j] = series[j].totals[row]
            variances[i, j] = series[j].total_variances[row]
    stop, start, divisors = np.reshape(keys, (-1, 3)).T
    return labels, Windows(start, stop), divisors, totals, variances


def _tables_of(conditions: Sequence[Conditions], fast: Columns) -> tuple[np.ndarray, ...]:
    """`fixed`, `frozen` and `alterability`, with a column for each series."""
    defaults = {"fixed": np.nan, "frozen": np.nan, "alterability": 0.0}
    tables = {key: np.full(fast.numbers.shape, empty) for key, empty in defaults.items()}
    for column, (name, own) in enumerate(zip(fast.names, conditions, strict=True)):
        if np.isnan(fast.numbers[:, column]).all():
            continue
        span = fast.filled_span([column])
        with naming(name):
            for key, numbers in own.by_step(fast, span).items():
                tables[key][span.start : span.stop, column] = numbers
    return tuple(tables.values())


@contextlib.contextmanager
def naming(name: Any) -> Iterator[None]:
    """Put the series' name into any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"The series {name!r} failed: {error}") from None


def has_free_level(given: Constraints, rho: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Which random walks have no totals, and a level that their identities do not determine."""
    weights, is_moving = given.identities.weights, (given.scale > 0).any(0)
    is_free = np.asarray(np.isnan(given.totals).all(0) & weights.any(0) & is_moving & (rho == 1))
    if is_free.any():
        own = weights[:, is_free] / abs(weights[:, is_free]).max(0, keepdims=True)
        is_free[is_free] = np.diagonal(np.linalg.pinv(own) @ own) < 1 - _ROUNDING
    return is_free


def without_redundant(given: Constraints, tolerance: float) -> Constraints:
    """Set to NaN the binding totals that the others imply, and raise for any that they contradict.

    The smoother would accept a redundant value that agrees, but only in its slow square-root form,
    and it could not name the identity behind one that does not.
    """
    weights, totals, names = given.identities
    of_steps, of_periods = totals.copy(), np.where(given.noise == 0, given.totals, np.nan)
    values, fast = given.published(), given.panel.fast
    for series in groups_of(weights != 0, np.any(~np.isnan(of_periods), axis=0)):
        own = np.flatnonzero(weights[:, series].any(1))
        columns = Columns(fast.numbers[:, series], tuple(fast.names[j] for j in series), fast.index)
        group = given._replace(
            panel=replace(given.panel, fast=columns),
            values=values[:, series],
            scale=given.scale[:, series],
            history=given.history[:, series],
            identities=Identities(
                weights[np.ix_(own, series)], totals[:, own], [names[i] for i in own]
            ),
            totals=of_periods[:, series],
            noise=given.noise[:, series],
        )
        of_steps[:, own], of_periods[:, series] = _independent_totals(group, tolerance)
    return given.without(np.isnan(of_steps), np.isnan(of_periods) & (given.noise == 0))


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
    for row in np.flatnonzero(~np.isnan(given.totals).all(1)).tolist():
        first, series = windows.first_step[row], order[~np.isnan(given.totals[row, order])]
        numbers = frozenset(patterns.number[first : first + windows.lengths[row]].tolist())
        if (key := (series.tobytes(), numbers)) not in cache:
            cache[key] = row_dependencies(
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

    projections = [patterns.distinct[i].null_projection for i in patterns.number]
    magnitudes = windows.totals(abs(given.values)) * units[None]
    for cells, factors in overlapping_dependencies(
        windows, ~np.isnan(needed), magnitudes, projections
    ):
        (rows, series), row = cells.T, int(cells[0, 0])
        factors = factors * units[series] / units[series[0]]
        allowed = tolerance * given.divisors[row] + _ROUNDING * abs(factors) @ sizes[rows, series]
        if abs(miss := float(factors @ gaps[rows, series])) > allowed:
            combination = np.bincount(series, factors * windows.widths[rows], len(units))
            _refuse_period(given, row, combination, miss, tolerance)
        needed[row, series[0]] = np.nan
    return needed


def _analyse_pattern(
    weights: Float[np.ndarray, "q n"],
    is_free: Bool[np.ndarray, " n"],
    is_imposed: Bool[np.ndarray, " q"],
) -> _Pattern:
    lengths = np.linalg.norm(weights, axis=1)
    rows = weights / lengths[:, None] * (is_imposed[:, None] & is_free[None])
    distances, dependencies = row_dependencies(rows)
    is_kept = distances > 0
    dependencies = (dependencies * lengths[~is_kept, None] / lengths[None])[is_imposed[~is_kept]]
    pseudo_inverse = np.linalg.pinv(rows * is_kept[:, None], rcond=ZERO)
    null_projection = np.diag(1.0 * is_free) - pseudo_inverse @ rows
    return _Pattern(is_kept, dependencies, pseudo_inverse / lengths[None], null_projection)


def _refuse_nearly_collinear(weights: Float[np.ndarray, "q n"], names: list[str]) -> None:
    """Refuse nearly collinear identities, since their weights' last digits would set the series."""
    distances, _ = row_dependencies(weights / np.linalg.norm(weights, axis=1, keepdims=True))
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
    period, divisor = given.period(row), given.divisors[row]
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
