"""`disaggregate`: from its arguments to a problem for each series, and on to the result."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypedDict, Unpack, overload

import numpy as np

from srtm._arrays import Numbers
from srtm._tables import Stamp
from srtm._typing import Count, Real
from srtm._utilities.extras import require
from srtm._workflows.disaggregation.batch import one_at_a_time, run_on_one, run_on_table
from srtm._workflows.disaggregation.inputs import (
    by_series,
    inputs_of,
    is_by_series,
    with_fixed_and_breaks,
)
from srtm._workflows.disaggregation.methods import Problem, problem_of
from srtm._workflows.disaggregation.options import (
    Bias,
    Conversion,
    Criterion,
    MethodName,
    Objective,
    Options,
    RhoCriterion,
    check_choice,
    checked_options,
)
from srtm._workflows.disaggregation.panel import Panel, read_panel, sheet_of
from srtm._workflows.disaggregation.results import (
    Disaggregation,
    Disaggregations,
    result_of,
    table_of,
)
from srtm._workflows.disaggregation.solution import SOLVER

if TYPE_CHECKING:
    import pandas as pd

Errors: TypeAlias = Literal["raise", "skip"]


class _Pandas(Protocol):
    """A Series or a DataFrame. If pandas were absent, those types would match any argument."""

    @property
    def iloc(self) -> Any: ...
    def __array__(self) -> Any: ...


class _Series(_Pandas, Protocol):
    @property
    def is_unique(self) -> bool: ...  # A DataFrame's `__getattr__` gives no bool.


class _Options(TypedDict, total=False):
    ratio: Count | None
    offset: Count
    to: str | None
    stamp: Stamp | None
    method: MethodName
    conversion: Conversion
    rho: Real | RhoCriterion | None
    allow_negative_rho: bool
    intercept: bool
    criterion: Criterion
    h: Count
    power: Real
    bias: Bias | None
    objective: Objective
    positive: bool
    fixed: Any
    breaks: Any
    errors: Errors


# A pandas object is also `Numbers`, so the first overload that matches must win.
@overload
def disaggregate(  # pyright: ignore[reportOverlappingOverload]
    low: _Series, indicators: Numbers | None = None, **options: Unpack[_Options]
) -> "Disaggregation[pd.Series]": ...
@overload
def disaggregate(
    low: _Pandas, indicators: Mapping[Any, Numbers | None], **options: Unpack[_Options]
) -> Disaggregations: ...
@overload
def disaggregate(  # Its number of columns decides, which no type shows.
    low: _Pandas, indicators: Numbers | None = None, **options: Unpack[_Options]
) -> Any: ...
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
    indicators: Numbers | Mapping[Any, Numbers | None] | None = None,
    *,
    ratio: Count | None = None,
    offset: Count = 0,
    to: str | None = None,
    stamp: Stamp | None = None,
    method: MethodName = "chow-lin",
    conversion: Conversion = "sum",
    rho: Real | RhoCriterion | None = None,
    allow_negative_rho: bool = False,
    intercept: bool = True,
    criterion: Criterion = "proportional",
    h: Count = 1,
    power: Real = 1,
    bias: Bias | None = None,
    objective: Objective = "forward",
    positive: bool = False,
    fixed: Any = None,
    breaks: Any = None,
    errors: Errors = "raise",
) -> Disaggregation | Disaggregations:
    """Turn slow values into a fast series that follows `indicators` and adds up.

    The regression methods take the fast series to be `indicators @ β + e`, where `e` is
    a stationary AR(1) (Chow-Lin), a random walk (Fernández) or a random walk with AR(1)
    steps (Litterman). In the dynamic model the series also follows its own last value. The
    other methods adjust one indicator as little as the slow values allow.

    Time is linear in the number of fast steps, and the arithmetic is float64 whatever
    JAX's setting.

    Args:
        low: The slow values: an array, a pandas Series, or a table of dates and values.
            NaN marks a missing one. With several columns of values, each is a series, and the
            result is a `Disaggregations`.
        indicators: Fast series without gaps, one to a column. They may extend past
            both ends of `low`, and the result then does too. Each series of a table takes the
            column of its own name, or its entry in a dict, less any empty cells at the ends.
        ratio: For arrays: slow value `k` covers `ratio` steps from `offset + k*ratio`.
            For pandas objects with dates, the calendar decides instead.
        offset: For arrays: the number of fast steps before the first slow value.
        to: For a dated `low` with no indicators, the fast frequency: `"quarterly"`,
            `"monthly"`, `"weekly"`, `"daily"`, or a pandas alias such as `"B"`.
        stamp: Where a date lies in the week or month that it stands for: at its `"start"`, at
            its `"end"`, which includes that day, or `"inside"` the calendar month or the week
            from Monday. Or a dict of these for `"low"` and `"indicators"`. By default the
            column's name decides, as `week_start` does, and then the index's `freq`.
        method: A regression: `"chow-lin"`, `"fernandez"`, `"litterman"` or `"dynamic"`. Or
            `"denton-cholette"`, the original `"denton"`, `"cholette-dagum"`, or `"growth"`.
        conversion: What a slow value is of its fast ones: `"sum"`, `"mean"` (or
            `"average"`), `"first"` or `"last"`.
        rho: The AR(1) parameter, or the criterion whose global optimum on [0, 0.999] it takes:
            `"maxlog"`, `"reml"`, `"minrss"` or `"minrss-correlation"`. `None` is `"maxlog"`,
            but for Cholette-Dagum 0.9 in months of a year and 0.729 in quarters.
        allow_negative_rho: Search [-0.999, 0.999] instead.
        intercept: Whether the regression methods add a constant.
        criterion: The Denton methods': `"proportional"` or `"additive"`.
        h: Their order of differences: 0, 1 or 2.
        power: Cholette-Dagum's adjustments are in proportion to the indicator to this power.
        bias: Whether it first corrects the indicator by a `"ratio"` or a `"difference"`.
        objective: The growth rates that `"growth"` preserves: `"forward"`, `"backward"`,
            `"symmetric"` or `"log"`.
        positive: Whether to minimise the method's criterion over values of at least 0.
        fixed: Values that may not move: a Series, or a dict by position or date. For a table,
            a DataFrame or a dict of these by series.
        breaks: The positions or dates of the steps into which the adjustment may jump; or a dict
            that multiplies the variance of its move into each. For a table, the same for all
            series, or a dict by series.
        errors: `"skip"` lets the other series of a table finish when some fail.

    Raises:
        TypeError: If the data are not numbers.
        ValueError: For collinear indicators, too few slow values, gaps in an indicator,
            dates that fit no calendar, or options that contradict one another.
    """
    options = checked_options(
        method=method, conversion=conversion, rho=rho, allow_negative_rho=allow_negative_rho,
        intercept=intercept, positive=positive, criterion=criterion, h=h, power=power, bias=bias,
        objective=objective,
    )  # fmt: skip
    check_choice("errors", errors, ("raise", "skip"))
    needs_dates = ratio is None or to is not None
    sheet = sheet_of("low", low, needs_dates, are_series=True, stamp=stamp)
    read = functools.partial(read_panel, low, sheet, ratio=ratio, offset=offset, stamp=stamp)
    if sheet is not None and (len(sheet.names) > 1 or isinstance(indicators, Mapping)):
        names = sheet.distinct_names()
        problem_in = _problem_reader(names, read, indicators, to, options, fixed, breaks)
        outcomes = run_on_table([one_at_a_time(problem_in), *SOLVER], range(len(names)))
        columns = require("pandas").Index(names)
        return table_of(dict(zip(names, outcomes, strict=True)), columns, errors)

    panel = read(indicators, to=to)
    if panel.slow.numbers.shape[1] != 1:
        raise ValueError(
            f"low must be one series; got shape {panel.slow.numbers.shape}. Give several as a "
            "DataFrame."
        )
    everything = list(range(len(panel.fast.names)))
    inputs = inputs_of(panel, 0, everything, options.conversion, trims=False)
    problem = problem_of(with_fixed_and_breaks(inputs, fixed, breaks), options)
    return result_of(run_on_one(SOLVER, problem))


def _problem_reader(
    names: tuple[Any, ...],
    read: Callable[..., Panel],
    indicators: Any,
    to: str | None,
    options: Options,
    fixed: Any,
    breaks: Any,
) -> Callable[[int], Problem]:
    """A function from a column of `low` to its problem, which raises only for that series."""
    own_fixed, are_shared = by_series("fixed", fixed, names), not is_by_series(breaks, names)
    own_breaks = dict.fromkeys(names, breaks) if are_shared else by_series("breaks", breaks, names)
    own = by_series("indicators", indicators, names) if isinstance(indicators, Mapping) else None
    shared = read(indicators, to=to) if own is None else None

    def problem_in(column: int) -> Problem:
        name = names[column]
        if own is not None and name not in own:
            raise ValueError("indicators has no entry for it. Add one, or None for no indicator.")
        given = indicators if own is None else own[name]
        panel = shared or read(given, to=to if given is None else None)
        chosen = list(range(len(panel.fast.names)))
        if shared is not None and given is not None:
            chosen = [panel.fast.find(name, "indicators")]
        inputs = inputs_of(panel, column, chosen, options.conversion, trims=True)
        inputs = with_fixed_and_breaks(
            inputs, own_fixed.get(name), own_breaks.get(name), are_shared=are_shared
        )
        return problem_of(inputs, options)

    return problem_in
