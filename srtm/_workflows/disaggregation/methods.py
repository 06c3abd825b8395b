"""States each method as a `Regression`, with the series' breaks, fixed values and history."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from srtm._workflows.disaggregation.options import REGRESSIONS, WITH_ALTERABILITY, Options
from srtm._workflows.disaggregation.reading.inputs import Inputs, with_totals_of_history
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
        regression: On the totals and the fixed values. It gives `rho` and the variance.
        given_history: With `frozen`, the same on the history too. It gives only the values, since
            a history is itself an estimate, and smoother than the series.
        rho: The residual's autoregressive parameter; a typical value until it has been estimated.
        preliminary: For a method that adjusts one indicator, that, with any `bias` corrected.
        known: The values that are fixed, frozen or cannot move, and NaN at the other steps.
        is_zero: With `positive=True`, the other steps whose total leaves them nothing but zero.
        is_binding: Which of `inputs.low` the values meet exactly. The others may move, or lie
            within the history.
        notes: What the summary is to say.
    """

    inputs: Inputs
    options: Options
    regression: Regression
    given_history: Regression | None
    rho: float
    preliminary: Float[np.ndarray, " fast"] | None
    bias: float | None
    known: Float[np.ndarray, " fast"]
    is_zero: Bool[np.ndarray, " fast"]
    is_binding: Bool[np.ndarray, " slow"]
    notes: tuple[str, ...] = ()

    @property
    def regression_for_values(self) -> Regression:
        """The regression at `rho`, given any history."""
        return (self.given_history or self.regression).at(self.rho)

    @property
    def is_known(self) -> Bool[np.ndarray, " fast"]:
        """Which steps are fixed or frozen, or cannot be anything but zero."""
        return ~np.isnan(self.known) | self.is_zero


class _MethodModel(NamedTuple):
    """The fields of a `Problem` that the method decides. `rho` may still name a criterion."""

    regression: Regression
    rho: float | str
    preliminary: Float[np.ndarray, " fast"] | None = None
    bias: float | None = None

    @property
    def spare_totals(self) -> int:
        """How many totals are left over for the variance."""
        estimated = len(self.regression.names) + self.regression.base_dof
        return len(self.regression.totals) - estimated - isinstance(self.rho, str)


def problem_of(inputs: Inputs, options: Options) -> Problem:
    """State a series' problem, and check that it can be solved."""
    model, notes, has_history = _model_of(inputs, options), (), not np.isnan(inputs.frozen).all()
    if has_history and model.spare_totals < 1:
        extended = with_totals_of_history(inputs)
        if added := len(extended.low) - len(inputs.low):
            model = _model_of(extended, options)
            notes = (f"low has too few values for the fit, so frozen gave {added} more.",)
    regression, rho, preliminary, bias = model

    known = np.where(regression.residual.scale == 0, regression.base, np.nan)
    for given in (inputs.fixed, inputs.frozen):
        known = np.where(np.isnan(given), known, given)
    rest, free_steps = _remainders(inputs, known)
    is_exact = inputs.total_variances == 0
    is_history = is_exact & (free_steps == 0) & (inputs.slow(1.0 * ~np.isnan(inputs.frozen)) > 0)
    is_binding = is_exact & ~is_history
    _require_free_steps(inputs, rest * (is_binding & (free_steps == 0)))
    notes += history_notes("low", rest * is_history / inputs.divisors, inputs.period)
    is_zero = np.zeros(len(known), bool)
    if options.positive:
        is_zero = _forced_zeros(inputs, known, np.where(is_binding, rest, np.nan))
    if options.method == "growth":
        _require_growth_rates(inputs, (rest <= 0) & (free_steps > 0))
    if not (len(regression.totals) and regression.residual.scale.any()):
        regression = _regression_of_known(inputs, regression, known)

    _require_enough_values(regression, isinstance(rho, str), options.method in REGRESSIONS)
    given_history = regression.with_fixed(inputs.frozen) if has_history else None
    check_memory(given_history or regression, rhos=1)
    rho = _TYPICAL_RHO if isinstance(rho, str) else rho
    return Problem(
        inputs, options, regression, given_history, rho, preliminary, bias, known, is_zero,
        is_binding, notes,
    )  # fmt: skip


def history_notes(
    subject: str, gaps: Float[np.ndarray, " rows"], label: Callable[[Any], str]
) -> tuple[str, ...]:
    """The note on a constraint that lies within the history, if it has any `gaps` to that."""
    if not gaps.any():
        return ()
    worst = abs(gaps).argmax()
    return (
        f"Within the frozen history {subject} is not imposed, and differs in "
        f"{np.count_nonzero(gaps)} of its rows: most at {label(worst)}, by {gaps[worst]:.3g}.",
    )


def scale_of(
    values: Float[np.ndarray, "*shape"],
    power: float | Float[np.ndarray, " n"],
    alterability: Float[np.ndarray, "*shape"],
) -> tuple[Float[np.ndarray, "*shape"], float]:
    """`sqrt(alterability) * abs(values) ** power`, as numbers of at most 1 and their unit.

    A zero gives 0 for any `power` but 0.
    """
    largest = abs(values).max(initial=0) or np.float64(1)
    size = abs(values) / largest
    scale = np.where(size > 0, size, 1) ** power * ((size > 0) | (power == 0)) * alterability**0.5
    scale *= largest ** (power - np.max(power))  # Series with different powers share the unit.
    top = scale.max(initial=0) or 1
    with np.errstate(over="ignore"):
        return scale / top, float(top * largest ** np.max(power))


def in_units_of(unit: float, variances: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The totals' variances, for a scale that has been divided by `unit`."""
    return variances / unit / unit if variances.any() else variances


def _model_of(inputs: Inputs, options: Options) -> _MethodModel:
    is_alterable = (inputs.alterability != 1).any() or inputs.low_alterability.any()
    if is_alterable and options.method not in WITH_ALTERABILITY:
        raise ValueError(
            "alterability and low_alterability belong to "
            f"{', '.join(map(repr, WITH_ALTERABILITY))}, not to {options.method!r}."
        )
    if options.method in REGRESSIONS:
        model = _regression_on_indicators(inputs, options)
    elif options.method == "cholette-dagum":
        model = _cholette_dagum(inputs, options)
    else:  # Growth-rates preservation starts from Denton's regression too.
        model = _denton(inputs, options)
    regression = _with_breaks(model.regression, inputs).with_fixed(inputs.fixed)
    return model._replace(regression=regression)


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
    free, power = 0 if options.method == "denton" else h, int(options.criterion == "proportional")
    scale, unit = scale_of(indicator, power, inputs.alterability)
    scale, base = scale * np.sign(indicator) ** power, indicator
    # A free level absorbs any multiple of `scale`, and subtracting that would cost digits.
    if free:
        share = np.sqrt(inputs.alterability / (inputs.alterability.max() or 1))
        base = indicator - share * (indicator if power else indicator[0])
    regression = _adjustment(inputs, base, scale, unit, h > 0, free)
    return _MethodModel(regression, float(h == 2), indicator)


def _cholette_dagum(inputs: Inputs, options: Options) -> _MethodModel:
    """The adjustment is an AR(1). As in G-Series, a fixed value does not pull on its neighbours."""
    indicator, bias = _one_indicator(inputs, options), None
    # With no indicator a constant stands in, and its level has to be estimated.
    kind = options.bias or (None if inputs.names else "ratio")
    if kind is not None:
        bias = _bias(inputs, indicator, kind)
        indicator = indicator + bias if kind == "difference" else indicator * bias
    alterability, rho = inputs.alterability * np.isnan(inputs.fixed), options.rho
    if rho is None:
        rho = _YEARLY_RHO ** (1 / inputs.period_length)
    scale, unit = scale_of(indicator, options.power, alterability)
    regression = _adjustment(inputs, indicator, scale, unit, rho == 1, free=int(rho == 1))
    regression = replace(regression, base_dof=int(bias is not None and rho != 1))
    return _MethodModel(regression, 0.0 if rho == 1 else rho, indicator, bias)


def _adjustment(
    inputs: Inputs,
    base: Float[np.ndarray, " fast"],
    scale: Float[np.ndarray, " fast"],
    unit: float,
    is_integrated: bool,
    free: int,
) -> Regression:
    """`base + unit * scale * e`, where the first `free` of `e`'s level and slope are unknown."""
    noise = in_units_of(unit, inputs.total_variances)
    residual = Residual(is_integrated, inputs.measured, scale, noise=noise if noise.any() else None)
    X = scale[:, None] * (np.arange(len(scale))[:, None] / len(scale)) ** np.arange(free)[None]
    names = ("the starting level", "the starting slope")[:free]
    return Regression(residual, inputs.totals, base, X, names)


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


def _regression_of_known(
    inputs: Inputs, regression: Regression, known: Float[np.ndarray, " fast"]
) -> Regression:
    """If every value is known, as in a series of zeros, any residual will do."""
    if np.isnan(known).any():
        raise ValueError("low says nothing of the other steps: all of its own are fixed or zero.")
    residual = Residual(regression.residual.is_integrated, inputs.measured, np.ones(len(known)))
    totals = inputs.slow(known) * inputs.divisors
    return Regression(residual, totals, known, regression.X[:, :0], ())


def _remainders(inputs: Inputs, known: Float[np.ndarray, " fast"]) -> tuple[np.ndarray, np.ndarray]:
    """What the known values leave of each total, and the number of free steps in it."""
    given = np.nan_to_num(known)
    taken, size, free_steps = inputs.measured.totals(
        np.column_stack([given, abs(given), np.isnan(known)])
    ).T
    rest = inputs.totals - taken
    return np.where(abs(rest) > _ROUNDING * size, rest, 0), free_steps


def _require_free_steps(inputs: Inputs, unmet: Float[np.ndarray, " slow"]) -> None:
    """Raise for a total that is `unmet`, and has no step left that could move."""
    for row in np.flatnonzero(unmet):
        cause = "has an indicator of zero, and so stays zero. Use criterion='additive' or power=0"
        if inputs.slow(1.0 * (~np.isnan(inputs.fixed) | (inputs.alterability == 0)))[row]:
            cause = "is fixed or zero. Free one"
        raise ValueError(
            f"low is {inputs.low[row]:.9g} at {inputs.period(row)}, but its parts miss that by "
            f"{unmet[row] / inputs.divisors[row]:.6g}, and each of them {cause}."
        )


def _forced_zeros(
    inputs: Inputs, known: Float[np.ndarray, " fast"], rest: Float[np.ndarray, " slow"]
) -> Bool[np.ndarray, " fast"]:
    """Which free steps must be zero, because the known values leave no `rest` of their total."""
    for step in np.flatnonzero((known < 0) & np.isnan(inputs.frozen)):
        raise ValueError(f"positive=True, but {known[step]:.9g} is fixed at {inputs.step(step)}.")
    for period in np.flatnonzero(rest < 0):
        kind = "frozen" if inputs.slow(1.0 * ~np.isnan(inputs.frozen))[period] else "fixed"
        fault = "negative" if inputs.low[period] < 0 else f"less than its {kind} parts give"
        raise ValueError(
            f"positive=True, but low is {fault} at {inputs.period(period)}: "
            f"{inputs.low[period]:.9g}."
        )
    row, step = inputs.measured.entries()
    return np.isin(np.arange(len(known)), step[rest[row] == 0]) & np.isnan(known)


def _require_growth_rates(inputs: Inputs, is_used_up: Bool[np.ndarray, " slow"]) -> None:
    cure = "Growth rates need values above zero; use 'denton-cholette'."
    subjects = {"The fixed value": inputs.fixed, "The frozen value": inputs.frozen}
    subjects |= dict(zip(map(repr, inputs.names), inputs.indicators.T, strict=True))
    for subject, values in subjects.items():
        for step in np.flatnonzero(values <= 0):
            raise ValueError(f"{subject} is not positive at {inputs.step(step)}. {cure}")
    for row in np.flatnonzero(is_used_up | (inputs.low <= 0)):
        raise ValueError(f"low leaves its parts nothing at {inputs.period(row)}. {cure}")


def _require_enough_values(regression: Regression, has_rho: bool, has_variance: bool) -> None:
    unknowns = [*regression.names, *["rho"] * has_rho, *["the residual's variance"] * has_variance]
    if len(regression.totals) < len(unknowns):
        named = unknowns if len(unknowns) <= _MAX_NAMED else [*unknowns[:3], "...", *unknowns[-3:]]
        raise ValueError(
            f"low has too few values: {len(regression.totals)}, where it takes "
            f"{len(unknowns)} to estimate {', '.join(named)}."
        )
