"""States each method as a `Regression`, with the series' breaks and fixed values."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._workflows.disaggregation.inputs import Inputs
from srtm._workflows.disaggregation.options import REGRESSIONS, Options
from srtm._workflows.disaggregation.regression import START, Regression, check_memory
from srtm._workflows.disaggregation.residual import Residual

_YEARLY_RHO = 0.9**12  # G-Series advises 0.9 for the months of a year, and its cube for quarters.
_TYPICAL_RHO = 0.5  # Regressors that are collinear here are so for almost any `rho`.
_ROUNDING = 1e-11  # Fixed values that miss a total by less than this share of it meet it.
_MAX_NAMED = 12


@dataclass(frozen=True, eq=False)
class Problem:
    """One series, stated as a regression.

    Attributes:
        rho: The residual's autoregressive parameter; a typical value until it has been estimated.
        preliminary: For a method that adjusts one indicator, that, with any `bias` corrected.
        known: The values that cannot move, and NaN at the other steps.
        is_zero: With `positive=True`, the other steps whose total leaves them nothing but zero.
        notes: What the summary is to say about `rho`.
    """

    inputs: Inputs
    options: Options
    regression: Regression
    rho: float
    preliminary: Float[np.ndarray, " fast"] | None
    bias: float | None
    known: Float[np.ndarray, " fast"]
    is_zero: Bool[np.ndarray, " fast"]
    notes: tuple[str, ...] = ()


class _MethodModel(NamedTuple):
    """The fields of a `Problem` that the method decides. `rho` may still name a criterion."""

    regression: Regression
    rho: float | str
    preliminary: Float[np.ndarray, " fast"] | None = None
    bias: float | None = None


def problem_of(inputs: Inputs, options: Options) -> Problem:
    """State a series' problem, and check that it can be solved."""
    is_regression = options.method in REGRESSIONS
    if is_regression:
        regression, rho, preliminary, bias = _regression_on_indicators(inputs, options)
    elif options.method == "cholette-dagum":
        regression, rho, preliminary, bias = _cholette_dagum(inputs, options)
    else:  # Growth-rates preservation starts from Denton's regression too.
        regression, rho, preliminary, bias = _denton(inputs, options)
    regression, known = _with_fixed_values(_with_breaks(regression, inputs), inputs)
    is_zero = _forced_zeros(inputs, known) if options.positive else np.zeros(len(known), bool)

    unknowns = list(regression.names)
    if isinstance(rho, str):
        rho = _TYPICAL_RHO
        unknowns.append("rho")
    if is_regression:
        unknowns.append("the residual's variance")
    _require_enough_values(regression, unknowns)
    check_memory(regression, rhos=1)
    if options.method == "growth":
        _require_growth_rates(inputs, known)
    return Problem(inputs, options, regression, rho, preliminary, bias, known, is_zero)


def scale_of(values: Float[np.ndarray, "*shape"], power: float) -> Float[np.ndarray, "*shape"]:
    """`abs(values) ** power`, normalised to at most 1. A zero gives 0 for any `power` but 0."""
    size = abs(values) / (abs(values).max(initial=0) or 1)
    scale = np.where(size > 0, size, 1) ** power * ((size > 0) | (power == 0))
    return scale / (scale.max(initial=0) or 1)


def _regression_on_indicators(inputs: Inputs, options: Options) -> _MethodModel:
    """Chow-Lin, Fernández, Litterman, or the dynamic model."""
    X, names, ones = inputs.indicators, inputs.names, np.ones(len(inputs.indicators))
    if options.intercept:
        X, names = np.column_stack([ones, X]), ("intercept", *names)
    residual = Residual(options.method in ("fernandez", "litterman"), inputs.measured, ones)
    regression = Regression(residual, inputs.totals, 0 * ones, X, names)
    if options.method == "dynamic":
        regression = replace(regression, names=(*names, "start"), jumps=(START,), is_dynamic=True)
    assert options.rho is not None
    return _MethodModel(regression, options.rho)


def _denton(inputs: Inputs, options: Options) -> _MethodModel:
    """The adjustment is white noise integrated `h` times. In Cholette's form its start is free."""
    indicator, h = _one_indicator(inputs, options), options.h
    free, scale = 0 if options.method == "denton" else h, np.ones(len(indicator))
    # A free level absorbs any multiple of `scale`, and subtracting that would cost digits.
    base = indicator - indicator[0] if free else indicator
    if options.criterion == "proportional":
        base, scale = indicator * (not free), indicator / (abs(indicator).max() or 1)
    X = scale[:, None] * (np.arange(len(scale))[:, None] / len(scale)) ** np.arange(free)[None]
    names = ("the starting level", "the starting slope")[:free]
    regression = Regression(Residual(h > 0, inputs.measured, scale), inputs.totals, base, X, names)
    return _MethodModel(regression, float(h == 2), indicator)


def _cholette_dagum(inputs: Inputs, options: Options) -> _MethodModel:
    """The adjustment is an AR(1). As in G-Series, a fixed value does not pull on its neighbours."""
    indicator, bias = _one_indicator(inputs, options), None
    # With no indicator a constant stands in, and its level has to be estimated.
    kind = options.bias or (None if inputs.names else "ratio")
    if kind is not None:
        bias = _bias(inputs, indicator, kind)
        indicator = indicator + bias if kind == "difference" else indicator * bias
    scale, rho = scale_of(indicator, options.power), options.rho
    scale[list(inputs.fixed)] = 0
    if rho is None:
        rho = _YEARLY_RHO ** (1 / float(np.median(inputs.windows.widths)))
    residual, free = Residual(rho == 1, inputs.measured, scale), int(rho == 1)
    names = ("the starting level",)[:free]
    regression = Regression(residual, inputs.totals, indicator, scale[:, None][:, :free], names)
    regression = replace(regression, base_dof=int(bias is not None and not free))
    return _MethodModel(regression, 0.0 if free else rho, indicator, bias)


def _bias(inputs: Inputs, indicator: Float[np.ndarray, " fast"], kind: str) -> float:
    covered, size = inputs.measured.totals(np.column_stack([indicator, abs(indicator)])).sum(0)
    if kind == "difference":
        return float((inputs.totals.sum() - covered) / inputs.measured.widths.sum())
    if size and abs(covered) <= 1e-12 * size:
        raise ValueError("The indicator sums to zero over low's periods. Use bias='difference'.")
    return float(inputs.totals.sum() / covered) if size else 1.0


def _one_indicator(inputs: Inputs, options: Options) -> Float[np.ndarray, " fast"]:
    steps, count = inputs.indicators.shape
    if count > 1:
        raise ValueError(f"{options.method!r} takes at most one indicator; got {count}.")
    return inputs.indicators[:, 0] if count else np.ones(steps)


def _with_breaks(regression: Regression, inputs: Inputs) -> Regression:
    """A break of infinite variance becomes a jump, and any other scales its step's shock."""
    if not inputs.breaks:
        return regression
    free = sorted(step for step, factor in inputs.breaks.items() if factor == np.inf)
    shocks = np.ones(len(regression.base))
    shocks[list(inputs.breaks)] = list(inputs.breaks.values())
    shocks[free] = 1
    return replace(
        regression,
        residual=regression.residual._replace(shocks=None if (shocks == 1).all() else shocks),
        names=(*regression.names, *(f"the break at {inputs.step(step)}" for step in free)),
        jumps=(*regression.jumps, *free),
    )


def _with_fixed_values(regression: Regression, inputs: Inputs) -> tuple[Regression, np.ndarray]:
    """Condition on the values that cannot move. Return those too, with NaN at the other steps."""
    is_immovable = regression.residual.scale == 0
    known = np.where(is_immovable, regression.base, np.nan)
    if not (inputs.fixed or is_immovable.any()):
        return regression, known
    steps = np.array(list(inputs.fixed), int)
    known[steps] = list(inputs.fixed.values())
    rest, free_steps = _remainders(inputs, known)
    for row in np.flatnonzero((free_steps == 0) & (rest != 0)):
        cause = "has an indicator of zero, and so stays zero. Use criterion='additive' or power=0"
        if any(
            inputs.measured.start[row] - 1 < step < inputs.measured.stop[row]
            for step in inputs.fixed
        ):
            cause = "is fixed or zero. Free one"
        raise ValueError(
            f"low is {inputs.low[row]:.9g} at {inputs.period(row)}, but its parts miss that by "
            f"{rest[row] / inputs.divisors[row]:.6g}, and each of them {cause}."
        )
    conditioned = replace(regression, base=np.where(is_immovable, known, regression.base))
    conditioned = conditioned.with_fixed(steps, known[steps])
    if len(conditioned.totals):
        return conditioned, known
    if np.isnan(known).any():
        raise ValueError("low says nothing of the other steps: all of its own are fixed or zero.")
    # Every value is known, as in a series of zeros, so any residual will do.
    residual = Residual(regression.residual.is_integrated, inputs.measured, np.ones(len(known)))
    totals = inputs.slow(known) * inputs.divisors
    return Regression(residual, totals, known, conditioned.X[:, :0], ()), known


def _remainders(inputs: Inputs, known: Float[np.ndarray, " fast"]) -> tuple[np.ndarray, np.ndarray]:
    """What the known values leave of each total, and the number of free steps in it."""
    given = np.nan_to_num(known)
    taken, size, free_steps = inputs.measured.totals(
        np.column_stack([given, abs(given), np.isnan(known)])
    ).T
    rest = inputs.totals - taken
    return np.where(abs(rest) > _ROUNDING * size, rest, 0), free_steps


def _forced_zeros(inputs: Inputs, known: Float[np.ndarray, " fast"]) -> Bool[np.ndarray, " fast"]:
    """Which free steps must be zero, because the known values use up their total."""
    for step in np.flatnonzero(known < 0):
        raise ValueError(f"positive=True, but {known[step]:.9g} is fixed at {inputs.step(step)}.")
    rest, (row, step) = _remainders(inputs, known)[0], inputs.measured.entries()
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
    rest, free_steps = _remainders(inputs, known)
    for row in np.flatnonzero((rest <= 0) & (free_steps > 0)):
        raise ValueError(f"low leaves its parts nothing at {inputs.period(row)}. {cure}")


def _require_enough_values(regression: Regression, unknowns: list[str]) -> None:
    if len(regression.totals) < len(unknowns):
        named = unknowns if len(unknowns) <= _MAX_NAMED else [*unknowns[:3], "...", *unknowns[-3:]]
        raise ValueError(
            f"low has too few values: {len(regression.totals)}, where it takes "
            f"{len(unknowns)} to estimate {', '.join(named)}."
        )
