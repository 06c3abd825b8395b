"""`disaggregate`: from its arguments to a problem for each series, and on to the result."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypedDict, Unpack, overload

import numpy as np

from srtm._arrays import Numbers
from srtm._tables import Stamp
from srtm._typing import Count, Real
from srtm._workflows.disaggregation.batch import one_at_a_time, run_on_one, run_on_table
from srtm._workflows.disaggregation.methods import Problem, problem_of
from srtm._workflows.disaggregation.options import (
    WITH_ALTERABILITY,
    Bias,
    Conversion,
    Criterion,
    MethodName,
    Objective,
    RhoCriterion,
    by_series,
    check_choice,
    options_by_series,
)
from srtm._workflows.disaggregation.reading.conditions import Conditions
from srtm._workflows.disaggregation.reading.inputs import inputs_of
from srtm._workflows.disaggregation.reading.panel import Panel
from srtm._workflows.disaggregation.reading.placement import read_low, read_panels
from srtm._workflows.disaggregation.results.series import Disaggregation, result_of
from srtm._workflows.disaggregation.results.tables import Disaggregations, table_of
from srtm._workflows.disaggregation.solution import SOLVER

if TYPE_CHECKING:
    import pandas as pd

Errors: TypeAlias = Literal["raise", "skip"]
_Rho: TypeAlias = Real | RhoCriterion | None
_ByName: TypeAlias = Mapping[Any, Numbers | None]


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
    method: MethodName | Mapping[Any, MethodName]
    conversion: Conversion | Mapping[Any, Conversion]
    rho: _Rho | Mapping[Any, _Rho]
    allow_negative_rho: bool
    intercept: bool
    criterion: Criterion
    h: Count
    power: Real | Mapping[Any, Real]
    bias: Bias | None
    objective: Objective
    positive: bool
    fixed: Any
    frozen: Any
    alterability: Any
    low_alterability: Any
    breaks: Any
    full: bool
    errors: Errors


# A pandas object is also `Numbers`, so the first overload that matches must win.
@overload
def disaggregate(  # pyright: ignore[reportOverlappingOverload]
    low: _Series, indicators: Numbers | None = None, **options: Unpack[_Options]
) -> "Disaggregation[pd.Series]": ...
@overload
def disaggregate(
    low: _Pandas, indicators: _ByName, **options: Unpack[_Options]
) -> Disaggregations: ...
@overload
def disaggregate(
    low: Mapping[Any, Numbers],
    indicators: Numbers | _ByName | None = None,
    **options: Unpack[_Options],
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
    low: Numbers | Mapping[Any, Numbers],
    indicators: Numbers | _ByName | None = None,
    *,
    ratio: Count | None = None,
    offset: Count = 0,
    to: str | None = None,
    stamp: Stamp | None = None,
    method: MethodName | Mapping[Any, MethodName] = "chow-lin",
    conversion: Conversion | Mapping[Any, Conversion] = "sum",
    rho: _Rho | Mapping[Any, _Rho] = None,
    allow_negative_rho: bool = False,
    intercept: bool = True,
    criterion: Criterion = "proportional",
    h: Count = 1,
    power: Real | Mapping[Any, Real] = 1,
    bias: Bias | None = None,
    objective: Objective = "forward",
    positive: bool = False,
    fixed: Any = None,
    frozen: Any = None,
    alterability: Any = None,
    low_alterability: Any = None,
    breaks: Any = None,
    full: bool = True,
    errors: Errors = "raise",
) -> Disaggregation | Disaggregations:
    """Turn slow values into a fast series that follows `indicators` and adds up.

    The regression methods take the fast series to be `indicators @ β + e`, where `e` is
    a stationary AR(1) (Chow-Lin), a random walk (Fernández) or a random walk with AR(1)
    steps (Litterman). In the dynamic model the series also follows its own last value. The
    other methods adjust one indicator as little as the slow values allow.

    For a table of series, `method`, `conversion`, `rho` and `power` may be dicts by series, in
    which one that is left out takes the default. An option that is given once goes to the methods
    that take it.

    Time is linear in the number of fast steps, and the arithmetic is float64 whatever
    JAX's setting.

    Args:
        low: The slow values: an array, a pandas Series, or a table of dates and values.
            NaN marks a missing one. With several columns of values, or a dict of Series, each is
            a series that may have its own periods, and the result is a `Disaggregations`.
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
        frozen: Published history, given likewise or as an array of the first steps. It stays, what
            follows links on, and the totals within it are not imposed.
        alterability: For Cholette-Dagum and the Dentons, the factor on the variance of each
            step's adjustment: a number, or given as `fixed` is. It is 1 where none is given.
        low_alterability: Likewise by period, the variance of a total over its size. With 0, the
            default, the total binds.
        breaks: The positions or dates of the steps into which the adjustment may jump; or a dict
            that multiplies the variance of its move into each. For a table, the same for all
            series, or a dict by series.
        full: Whether `std` and `interval()` allow for all that the totals leave open. With
            `False` they are the textbook's, which take the method's fitted model as true.
        errors: `"skip"` lets the other series of a table finish when some fail.

    Raises:
        TypeError: If the data are not numbers.
        ValueError: For collinear indicators, too few slow values, gaps in an indicator,
            dates that fit no calendar, or options that contradict one another.
    """
    arguments = dict(locals())
    check_choice("errors", errors, ("raise", "skip"))
    conditions = Conditions(fixed, frozen, alterability, low_alterability, breaks)
    slow = read_low(low, ratio is None or to is not None, stamp)
    names, are_own = slow.names, isinstance(indicators, Mapping)
    is_table = len(slow.names) > 1 or are_own or isinstance(low, Mapping)
    options = options_by_series(arguments, names)
    if is_table:
        alterable = [name for name in names if options[name].method in WITH_ALTERABILITY]
        own = conditions.for_each(names, alterable)
    else:
        own = {names[0]: conditions.for_one(names[0])}
    read = functools.partial(read_panels, slow, ratio=ratio, offset=offset, stamp=stamp)
    panel_of = (
        _with_own_indicators(read, indicators, names, to) if are_own else read(indicators, to=to)
    )

    def problem_for(name: Any) -> Problem:
        panel = panel_of(name)
        chosen = list(range(len(panel.fast.names)))
        if is_table and chosen and not are_own:
            chosen = [panel.fast.find(name, "indicators")]
        column = panel.slow.find(name, "low") if is_table else 0
        inputs = inputs_of(panel, column, chosen, options[name].conversion, trims=is_table)
        return problem_of(own[name].added_to(inputs), options[name])

    stages = [one_at_a_time(problem_for), *SOLVER]
    if is_table:
        return table_of(dict(zip(names, run_on_table(stages, names), strict=True)), errors)
    return result_of(run_on_one(stages, names[0]))


def _with_own_indicators(
    read: Callable[..., Callable[[Any], Panel]],
    indicators: Any,
    names: Sequence[Any],
    to: str | None,
) -> Callable[[Any], Panel]:
    """A function from a series' name to its panel, which holds its entry of `indicators`."""
    own = by_series("indicators", indicators, names)
    without_any = functools.cache(lambda: read(None, to=to))

    def panel_of(name: Any) -> Panel:
        if name not in own:
            raise ValueError("indicators has no entry for it. Add one, or None for no indicator.")
        return (without_any() if own[name] is None else read(own[name], to=None))(name)

    return panel_of
