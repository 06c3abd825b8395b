"""The four methods, each stated as a regression with an autoregressive residual."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypedDict, Unpack, get_args, overload

import jax
import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers
from srtm._disaggregation.inputs import Inputs, read_inputs
from srtm._disaggregation.regression import Regression
from srtm._disaggregation.residual import Process
from srtm._disaggregation.result import Disaggregation, MethodName
from srtm._disaggregation.rho import LIMIT, most_likely_rhos
from srtm._typing import Count, Real

if TYPE_CHECKING:
    import pandas as pd

Conversion = Literal["sum", "mean", "average", "first", "last"]
Criterion = Literal["proportional", "additive"]

_PROCESS_OF_RHO: dict[str, Callable[[float], Process]] = {
    "chow-lin": lambda rho: Process(rho, 0, is_stationary=True),
    "fernandez": lambda _: Process(1, 0),
    "litterman": lambda rho: Process(1, rho),
}
_DENTON = "denton-cholette"
_TOLERANCE = 1e-7


class _Pandas(Protocol):
    """A Series or a DataFrame. Where pandas is absent, their names would match anything."""

    @property
    def iloc(self) -> Any: ...
    def __array__(self) -> Any: ...


class _Options(TypedDict, total=False):
    ratio: Count | None
    offset: Count
    to: str | None
    method: MethodName
    conversion: Conversion
    rho: Real | None
    allow_negative_rho: bool
    intercept: bool
    criterion: Criterion
    h: Count


# A pandas object is also `Numbers`, so the first overload that matches must win.
@overload
def disaggregate(  # pyright: ignore[reportOverlappingOverload]
    low: _Pandas, indicators: Numbers | None = None, **options: Unpack[_Options]
) -> "Disaggregation[pd.Series]": ...
@overload
def disaggregate(
    low: Numbers, indicators: _Pandas, **options: Unpack[_Options]
) -> "Disaggregation[pd.Series]": ...
@overload
def disaggregate(
    low: Numbers, indicators: Numbers | None = None, **options: Unpack[_Options]
) -> Disaggregation[np.ndarray]: ...
def disaggregate(
    low: Numbers,
    indicators: Numbers | None = None,
    *,
    ratio: Count | None = None,
    offset: Count = 0,
    to: str | None = None,
    method: MethodName = "chow-lin",
    conversion: Conversion = "sum",
    rho: Real | None = None,
    allow_negative_rho: bool = False,
    intercept: bool = True,
    criterion: Criterion = "proportional",
    h: Count = 1,
) -> Disaggregation:
    """Turn slow values into a fast series that follows `indicators` and adds up.

    The regression methods take the fast series to be `indicators @ β + e`, where `e` is
    a stationary AR(1) (Chow-Lin), a random walk (Fernández) or a random walk with AR(1)
    steps (Litterman). Denton-Cholette keeps the `h`-th differences of the series' ratio
    to one indicator, or of its distance from it, as small as the slow values allow.

    Time is linear in the number of fast steps, and the arithmetic is float64 whatever
    JAX's setting. Values are not clipped: positive totals can have negative parts.

    Args:
        low: The slow values: an array, a pandas Series, or a table of dates and values.
            NaN marks a missing one.
        indicators: Fast series without gaps, one to a column. They may extend past
            both ends of `low`, and the result then does too.
        ratio: For arrays: slow value `k` covers `ratio` steps from `offset + k*ratio`.
            For pandas objects with dates, the calendar decides instead.
        offset: For arrays: the number of fast steps before the first slow value.
        to: For a dated `low` with no indicators, the fast frequency: `"quarterly"`,
            `"monthly"`, `"weekly"`, `"daily"`, or a pandas alias such as `"B"`.
        method: `"chow-lin"`, `"fernandez"`, `"litterman"` or `"denton-cholette"`.
        conversion: What a slow value is of its fast ones: `"sum"`, `"mean"` (or
            `"average"`), `"first"` or `"last"`.
        rho: The AR(1) parameter of Chow-Lin and Litterman. `None` takes the global
            maximum of the likelihood on [0, 0.999].
        allow_negative_rho: Search [-0.999, 0.999] instead.
        intercept: Whether the regression methods add a constant.
        criterion: Denton-Cholette's: `"proportional"` or `"additive"`.
        h: Denton-Cholette's order of differences: 0, 1 or 2.

    Raises:
        TypeError: If the data are not numbers.
        ValueError: For collinear indicators, too few slow values, gaps in an indicator,
            dates that fit no calendar, or options that contradict one another.
    """
    _check_choice("method", method, get_args(MethodName))
    _check_choice("conversion", conversion, get_args(Conversion))
    _check_choice("criterion", criterion, get_args(Criterion))
    _check_choice("h", h, (0, 1, 2))
    if method != _DENTON and (criterion, h) != ("proportional", 1):
        raise ValueError(f"criterion and h belong to {_DENTON!r}, not to {method!r}.")
    rho = _checked_rho(rho, method)
    conversion = "mean" if conversion == "average" else conversion

    with jax.enable_x64(True):
        inputs = read_inputs(low, indicators, ratio, offset, to)
        if method == _DENTON:
            fields = _denton_cholette(inputs, conversion, criterion, int(h))
        else:
            fields = _regress(inputs, conversion, method, rho, allow_negative_rho, intercept)
    _check_totals(inputs, conversion, fields["values"])
    for series in ("values", "std"):
        fields[series] = inputs.labelled(fields[series], inputs.fast_index)
    return Disaggregation(
        **fields,
        method=method,
        conversion=conversion,
        low=inputs.labelled(inputs.low, inputs.slow_index),
        start=inputs.windows.start,
        stop=inputs.windows.stop,
    )


def _regress(
    inputs: Inputs,
    conversion: str,
    method: str,
    rho: float | None,
    allow_negative_rho: bool,
    intercept: bool,
) -> dict[str, Any]:
    X, names, ones = inputs.indicators, inputs.names, np.ones(len(inputs.indicators))
    if intercept:
        X, names = np.column_stack([ones, X]), ("intercept", *names)
    _require_values(inputs, [*names, *(["rho"] if rho is None else []), "the residual's variance"])
    divisors = _divisors(inputs, conversion)
    windows = inputs.windows.read_by(conversion)
    regression = Regression(inputs.low * divisors, windows, X, names, scale=ones)

    process_of, notes = _PROCESS_OF_RHO[method], ()
    if rho is None:
        rho, notes = _estimate_rho(regression, process_of, allow_negative_rho)
    estimate = regression.estimate(process_of(rho))
    values, std = regression.predict(process_of(rho), estimate)
    return {
        "values": values,
        "std": std,
        "rho": rho,
        "coefficients": inputs.labelled(estimate.coefficients, list(names)),
        "stderr": inputs.labelled(estimate.stderr, list(names)),
        "names": names,
        # The density of the means is that of the totals times the Jacobian.
        "log_likelihood": estimate.log_likelihood + float(np.log(divisors).sum()),
        "notes": notes,
    }


def _estimate_rho(
    regression: Regression, process_of: Callable[[float], Process], allow_negative: bool
) -> tuple[float, tuple[str, ...]]:
    if regression.is_exact:
        return 0.0, ("The regression fits exactly, so rho was set to 0.",)
    allowed, best = most_likely_rhos(
        lambda rhos: regression.log_likelihoods([*map(process_of, rhos)])
    )
    rho, notes = best if allow_negative else allowed, []
    if rho != best:
        notes.append(
            f"The most likely rho, {best:.4f}, is negative and was set to {rho:.4g}, "
            "the most likely of the rest."
        )
    if abs(rho) > LIMIT - 1e-6:
        notes.append("rho is at the limit of the search, with the likelihood still rising.")
    return rho, tuple(notes)


def _denton_cholette(inputs: Inputs, conversion: str, criterion: str, h: int) -> dict[str, Any]:
    """Smooth an `h` times integrated noise whose starting level and slope are free."""
    steps, count = inputs.indicators.shape
    if count > 1:
        raise ValueError(f"{_DENTON!r} takes at most one indicator; got {count}.")
    indicator = inputs.indicators[:, 0] if count else np.ones(steps)
    if criterion == "proportional" and not indicator.all():
        raise ValueError(
            f"{inputs.names[0]!r} is zero in row {np.argmin(indicator != 0)}, where no "
            "ratio to it exists. Use criterion='additive'."
        )
    scale = indicator / abs(indicator).max() if criterion == "proportional" else np.ones(steps)
    # A free level absorbs any multiple of `scale`, and subtracting that would cost digits.
    base = indicator
    if h > 0:
        base = np.zeros(steps) if criterion == "proportional" else indicator - indicator[0]
    names = ("the starting level", "the starting slope")[:h]
    _require_values(inputs, list(names))
    X = scale[:, None] * np.vander(np.linspace(0, 1, steps), h, increasing=True)
    windows = inputs.windows.read_by(conversion)
    totals = inputs.low * _divisors(inputs, conversion)
    discrepancy = totals - windows.totals(base[:, None])[:, 0]
    regression = Regression(discrepancy, windows, X, names, scale)

    process = Process(a=float(h > 0), b=float(h > 1))
    adjustment, std = regression.predict(process, regression.estimate(process))
    undefined = dict.fromkeys(["rho", "coefficients", "stderr", "log_likelihood"])
    notes = ("No slow value is left over to give std.",) if len(totals) == h else ()
    return {"values": base + adjustment, "std": std, "names": (), "notes": notes, **undefined}


def _check_totals(inputs: Inputs, conversion: str, values: Float[np.ndarray, " fast"]) -> None:
    """Return nothing that does not add up."""
    sums = inputs.windows.read_by(conversion).totals(np.column_stack([values, abs(values)]))
    found, sizes = sums.T / _divisors(inputs, conversion)
    # A period of zeros takes its rounding from the others.
    for row in np.flatnonzero(~(abs(found - inputs.low) <= _TOLERANCE * (sizes + sizes.mean()))):
        label = row if inputs.slow_index is None else inputs.slow_index[row]
        raise ValueError(
            f"Rounding broke the value of low at {label}: its parts give {found[row]:.9g}, "
            f"not {inputs.low[row]:.9g}. Try indicators of a narrower range, or a smaller rho or h."
        )


def _divisors(inputs: Inputs, conversion: str) -> Float[np.ndarray, " slow"]:
    """What each window's total was divided by to give the slow value."""
    return inputs.windows.widths if conversion == "mean" else np.ones(len(inputs.low))


def _require_values(inputs: Inputs, unknowns: list[str]) -> None:
    if len(inputs.low) < len(unknowns):
        raise ValueError(
            f"low has too few values: {len(inputs.low)}, where it takes "
            f"{len(unknowns)} to estimate {', '.join(unknowns)}."
        )


def _checked_rho(rho: Any, method: str) -> float | None:
    if method == "fernandez" and rho in (None, 0):
        return 0.0
    if rho is None:
        return None
    if method in ("fernandez", _DENTON):
        raise ValueError(f"{method!r} has no rho; 'chow-lin' and 'litterman' do.")
    if np.ndim(rho) or np.asarray(rho).dtype.kind not in "fi":
        raise TypeError(f"rho must be a number, or None to estimate it; got {rho!r}.")
    if not -1 < rho < 1:
        raise ValueError(f"rho must lie strictly between -1 and 1; got {rho}.")
    return float(rho)


def _check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")
