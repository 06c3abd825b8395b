"""From one series' inputs to its values: pins, `rho`, the estimate, and the checks of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._checks import require_memory
from srtm._disaggregation.batch import Task
from srtm._disaggregation.estimation import Estimate, check_rank, estimate_of, fits_exactly
from srtm._disaggregation.growth import preserving_growth
from srtm._disaggregation.inputs import Inputs
from srtm._disaggregation.methods import statement_of
from srtm._disaggregation.options import REGRESSIONS, Options
from srtm._disaggregation.positive import without_negatives
from srtm._disaggregation.regression import START, Regression
from srtm._disaggregation.residual import Residual
from srtm._disaggregation.rho import GRID_POINTS, best_rho

_TOLERANCE = 1e-7
_ROUNDING = 1e-11
_MOST_NAMED = 12
_COPIES = 4  # Of the regressors, at the peak.
_USUAL_RHO = 0.5  # Regressors that are collinear here are so for almost any `rho`.
_LEAST_TRUSTED, _LEAST_COMPUTED = 1e-2, 1e-100  # What the first total may keep of the start.


class Solution(NamedTuple):
    """One series in numbers.

    Attributes:
        regression: What was estimated, with its pins, for any `rho`.
        is_known: True for the steps that are fixed, or cannot be anything but zero.
        is_exact: Whether the regressors alone reproduce the totals.
    """

    inputs: Inputs
    options: Options
    regression: Regression
    rho: float
    estimate: Estimate
    values: Float[np.ndarray, " fast"]
    preliminary: Float[np.ndarray, " fast"]
    is_known: Bool[np.ndarray, " fast"]
    is_exact: bool
    bias: float | None
    notes: tuple[str, ...]

    @property
    def std(self) -> Float[np.ndarray, " fast"]:
        return np.where(self.is_known, 0, self.estimate.std[0])

    @property
    def indicator(self) -> Float[np.ndarray, " fast"] | None:
        """The one series that the values follow, if there is any."""
        given = self.inputs.indicators
        return given[:, 0] if given.shape[1] == 1 else self.preliminary if given.size else None

    @property
    def ratios(self) -> Float[np.ndarray, " slow"] | None:
        if self.indicator is None:
            return None
        slow = self.inputs.slow(self.indicator)
        return self.inputs.low / np.where(slow == 0, np.nan, slow)

    def coefficients(self) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
        """Their names, estimates and standard errors. A jump's is its size where it happens."""
        final, found = self.regression.at(self.rho), self.estimate
        rate = 1.0 if final.residual.is_integrated else self.rho
        sizes = rate ** (np.array(final.jumps, int) - final.first_reads())
        sizes = np.append(np.ones(final.X.shape[1]), sizes)
        stderr = np.sqrt(found.fit.variance[0]) * np.linalg.norm(found.root[0], axis=1)
        return final.names, sizes * found.coefficients[0], abs(sizes) * stderr


def solution_of(inputs: Inputs, options: Options) -> Task[Solution]:
    """Every method takes these steps."""
    stated, rho, preliminary, bias = statement_of(inputs, options)
    regression, known = _pinned(stated, inputs)
    is_zero = _forced_zeros(inputs, known) if options.positive else np.zeros(len(known), bool)
    is_regression, notes = options.method in REGRESSIONS, ()
    unknowns = [*regression.names, *["rho"] * isinstance(rho, str)]
    _require_values(regression, unknowns + ["the residual's variance"] * is_regression)
    _require_room(regression, GRID_POINTS if isinstance(rho, str) else 1)
    if options.method == "growth":
        assert preliminary is not None
        _require_growth_rates(inputs, known)
        check_rank(regression, 0.0)
        regression = yield from preserving_growth(regression, preliminary, options.objective)
    if isinstance(rho, str):
        check_rank(regression, _USUAL_RHO)
        rho, notes = yield from best_rho(regression, rho, options.allow_negative_rho)

    check_rank(final := regression.at(rho), rho)
    notes += _on_backcasts(final, rho)
    estimate = yield from estimate_of(final, np.array([rho]), with_variation=is_regression)
    (values,), is_known = estimate.values, ~np.isnan(known)
    if options.positive:
        values = yield from without_negatives(final, rho, values, is_zero)
    values = np.where(is_known, known, values)
    _check_totals(inputs, values)

    notes += _concerns(inputs, estimate, values)
    is_exact = is_regression and fits_exactly(final, rho)
    preliminary = estimate.fitted[0] if preliminary is None else preliminary
    is_known |= is_zero
    return Solution(
        inputs,
        options,
        regression,
        rho,
        estimate,
        values,
        preliminary,
        is_known,
        is_exact,
        bias,
        notes,
    )


def _pinned(regression: Regression, inputs: Inputs) -> tuple[Regression, np.ndarray]:
    """The regression given the values that cannot move, and those values among NaN."""
    is_still = regression.residual.scale == 0
    known = np.where(is_still, regression.base, np.nan)
    if not (inputs.fixed or is_still.any()):
        return regression, known
    steps = np.array(list(inputs.fixed), int)
    known[steps] = list(inputs.fixed.values())
    rest, room = _left_over(inputs, known)
    for row in np.flatnonzero((room == 0) & (rest != 0)):
        cause = "has an indicator of zero, and so stays zero. Use criterion='additive' or power=0"
        if any(inputs.read.start[row] - 1 < step < inputs.read.stop[row] for step in inputs.fixed):
            cause = "is fixed or zero. Free one"
        raise ValueError(
            f"low is {inputs.low[row]:.9g} at {inputs.period(row)}, but its parts miss that by "
            f"{rest[row] / inputs.divisors[row]:.6g}, and each of them {cause}."
        )
    pinned = replace(regression, base=np.where(is_still, known, regression.base))
    pinned = pinned.with_pins(steps, known[steps])
    if len(pinned.totals):
        return pinned, known
    if np.isnan(known).any():
        raise ValueError("low says nothing of the other steps: all of its own are fixed or zero.")
    # All is settled, as in a series of zeros.
    settled = Residual(regression.residual.is_integrated, inputs.read, np.ones(len(known)))
    return Regression(
        settled, inputs.slow(known) * inputs.divisors, known, pinned.X[:, :0], ()
    ), known


def _left_over(inputs: Inputs, known: Float[np.ndarray, " fast"]) -> tuple[np.ndarray, np.ndarray]:
    """What the known values leave of each total, and how many steps are to share it."""
    given = np.nan_to_num(known)
    taken, size, room = inputs.read.totals(np.column_stack([given, abs(given), np.isnan(known)])).T
    rest = inputs.totals - taken
    return np.where(abs(rest) > _ROUNDING * size, rest, 0), room


def _forced_zeros(inputs: Inputs, known: Float[np.ndarray, " fast"]) -> Bool[np.ndarray, " fast"]:
    """The free steps of the totals that have nothing left to share."""
    for step in np.flatnonzero(known < 0):
        raise ValueError(f"positive=True, but {known[step]:.9g} is fixed at {inputs.step(step)}.")
    rest, (row, step) = _left_over(inputs, known)[0], inputs.read.entries()
    for period in np.flatnonzero(rest < 0):
        fault = "negative" if inputs.low[period] < 0 else "less than its fixed parts give"
        raise ValueError(
            f"positive=True, but low is {fault} at {inputs.period(period)}: "
            f"{inputs.low[period]:.9g}."
        )
    return np.isin(np.arange(len(known)), step[rest[row] == 0]) & np.isnan(known)


def _require_growth_rates(inputs: Inputs, known: Float[np.ndarray, " fast"]) -> None:
    cure = "Growth rates need values above zero; use 'denton-cholette'."
    for step in np.flatnonzero((inputs.indicators <= 0).any(1) | (known <= 0)):
        name = (
            "The fixed value"
            if known[step] <= 0 and step in inputs.fixed
            else repr(inputs.names[0])
        )
        raise ValueError(f"{name} is not positive at {inputs.step(step)}. {cure}")
    rest, room = _left_over(inputs, known)
    for row in np.flatnonzero((rest <= 0) & (room > 0)):
        raise ValueError(f"low leaves its parts nothing at {inputs.period(row)}. {cure}")


def _require_values(regression: Regression, unknowns: list[str]) -> None:
    if len(regression.totals) < len(unknowns):
        named = unknowns if len(unknowns) <= _MOST_NAMED else [*unknowns[:3], "...", *unknowns[-3:]]
        raise ValueError(
            f"low has too few values: {len(regression.totals)}, where it takes "
            f"{len(unknowns)} to estimate {', '.join(named)}."
        )


def _require_room(regression: Regression, rhos: int) -> None:
    """A break is a regressor too. Its effect, like the dynamic model's, differs for each `rho`."""
    k, steps = len(regression.names), len(regression.base)
    rows = steps * (rhos if regression.jumps else 1) + len(regression.totals) * rhos
    require_memory(
        f"A regression on {k:,} indicators and breaks, over {steps:,} steps,",
        _COPIES * 8 * k * rows,
        "Take fewer, or give rho as a number.",
    )


def _check_totals(inputs: Inputs, values: Float[np.ndarray, " fast"]) -> None:
    """Return nothing that does not add up."""
    found, sizes = inputs.read.totals(np.column_stack([values, abs(values)])).T / inputs.divisors
    # A period of zeros takes its rounding from the others.
    for row in np.flatnonzero(~(abs(found - inputs.low) <= _TOLERANCE * (sizes + sizes.mean()))):
        raise ValueError(
            f"Rounding broke the value of low at {inputs.period(row)}: its parts give "
            f"{found[row]:.9g}, not {inputs.low[row]:.9g}. Try indicators of a narrower range, or "
            "a smaller rho or h."
        )


def _concerns(inputs: Inputs, estimate: Estimate, values: np.ndarray) -> tuple[str, ...]:
    notes = [] if estimate.fit.freedom else ["No slow value is left over to give std."]
    if (is_negative := values < -_ROUNDING * abs(values).max()).any():
        row, step = inputs.read.entries()
        if len(steps := np.unique(step[is_negative[step] & (inputs.low[row] >= 0)])):
            notes.append(
                f"Totals that are not negative have negative parts: {len(steps)}, the first at "
                f"{inputs.step(steps[0])}. positive=True forbids them."
            )
    return tuple(notes)


def _on_backcasts(regression: Regression, rho: float) -> tuple[str, ...]:
    """The dynamic model finds its start from the little that is left of it in the totals."""
    unseen = int(regression.first_reads()[0]) if START in regression.jumps else 0
    if abs(rho) ** unseen >= _LEAST_TRUSTED:
        return ()
    fault = (
        f"The {unseen} values before the first total run the model backward, which multiplies "
        f"any error by {1 / abs(rho):.3g} a step."
    )
    if abs(rho) ** (unseen + 1) < _LEAST_COMPUTED:
        raise ValueError(f"{fault} Trim the indicators to the start of low.")
    return (f"{fault} Do not use them.",)
