"""Each method, stated as a `Regression` of one series."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._disaggregation.inputs import Inputs
from srtm._disaggregation.options import REGRESSIONS, Options
from srtm._disaggregation.regression import START, Regression
from srtm._disaggregation.residual import Residual

_YEARLY_RHO = 0.9**12  # G-Series advises 0.9 for the months of a year, and its cube for quarters.


class Statement(NamedTuple):
    """A method's regression, with its `rho` or the criterion for one.

    A method that adjusts one indicator has that as `preliminary`, with any `bias` corrected.
    """

    regression: Regression
    rho: float | str
    preliminary: Float[np.ndarray, " fast"] | None = None
    bias: float | None = None


def statement_of(inputs: Inputs, options: Options) -> Statement:
    """The regression, with its breaks but not yet its pins."""
    if options.method in REGRESSIONS:
        statement = _on_indicators(inputs, options)
    elif options.method == "cholette-dagum":
        statement = _cholette_dagum(inputs, options)
    else:
        statement = _denton(inputs, options)
    return statement._replace(regression=_with_breaks(statement.regression, inputs))


def scale_of(values: Float[np.ndarray, "*shape"], power: float) -> Float[np.ndarray, "*shape"]:
    """`abs(values) ** power`, at most 1. Unless `power` is 0, a zero has none."""
    size = abs(values) / (abs(values).max(initial=0) or 1)
    scale = np.where(size > 0, size, 1) ** power * ((size > 0) | (power == 0))
    return scale / (scale.max(initial=0) or 1)


def _on_indicators(inputs: Inputs, options: Options) -> Statement:
    X, names, ones = inputs.indicators, inputs.names, np.ones(len(inputs.indicators))
    if options.intercept:
        X, names = np.column_stack([ones, X]), ("intercept", *names)
    residual = Residual(options.method in ("fernandez", "litterman"), inputs.read, ones)
    regression = Regression(residual, inputs.totals, 0 * ones, X, names)
    if options.method == "dynamic":
        regression = replace(regression, names=(*names, "start"), jumps=(START,), is_dynamic=True)
    assert options.rho is not None
    return Statement(regression, options.rho)


def _denton(inputs: Inputs, options: Options) -> Statement:
    """An `h` times integrated noise. Cholette freed its starting level and slope."""
    indicator, h = _one_indicator(inputs, options), options.h
    free, scale = 0 if options.method == "denton" else h, np.ones(len(indicator))
    # A free level absorbs any multiple of `scale`, and subtracting that would cost digits.
    base = indicator - indicator[0] if free else indicator
    if options.criterion == "proportional":
        base, scale = indicator * (not free), indicator / (abs(indicator).max() or 1)
    X = scale[:, None] * (np.arange(len(scale))[:, None] / len(scale)) ** np.arange(free)[None]
    names = ("the starting level", "the starting slope")[:free]
    regression = Regression(Residual(h > 0, inputs.read, scale), inputs.totals, base, X, names)
    return Statement(regression, float(h == 2), indicator)


def _cholette_dagum(inputs: Inputs, options: Options) -> Statement:
    """As in G-Series, a fixed value takes no part in the adjustment of its neighbours."""
    indicator, bias = _one_indicator(inputs, options), None
    way = options.bias or (None if inputs.names else "ratio")  # A constant has no size of its own.
    if way is not None:
        bias = _bias(inputs, indicator, way)
        indicator = indicator + bias if way == "difference" else indicator * bias
    scale, rho = scale_of(indicator, options.power), options.rho
    scale[list(inputs.fixed)] = 0
    if rho is None:
        rho = _YEARLY_RHO ** (1 / float(np.median(inputs.windows.widths)))
    residual, free = Residual(rho == 1, inputs.read, scale), int(rho == 1)
    names = ("the starting level",)[:free]
    regression = Regression(residual, inputs.totals, indicator, scale[:, None][:, :free], names)
    regression = replace(regression, spent=int(bias is not None and not free))
    return Statement(regression, 0.0 if free else rho, indicator, bias)


def _bias(inputs: Inputs, indicator: Float[np.ndarray, " fast"], way: str) -> float:
    covered, size = inputs.read.totals(np.column_stack([indicator, abs(indicator)])).sum(0)
    if way == "difference":
        return float((inputs.totals.sum() - covered) / inputs.read.widths.sum())
    if size and abs(covered) <= 1e-12 * size:
        raise ValueError("The indicator sums to zero over low's periods. Use bias='difference'.")
    return float(inputs.totals.sum() / covered) if size else 1.0


def _one_indicator(inputs: Inputs, options: Options) -> Float[np.ndarray, " fast"]:
    steps, count = inputs.indicators.shape
    if count > 1:
        raise ValueError(f"{options.method!r} takes at most one indicator; got {count}.")
    return inputs.indicators[:, 0] if count else np.ones(steps)


def _with_breaks(regression: Regression, inputs: Inputs) -> Regression:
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
