"""The choices that `disaggregate` and `reconcile` take, checked against one another."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from srtm._labels import nearest_hint
from srtm._windows import AggregationName

MethodName: TypeAlias = Literal[
    "chow-lin",
    "fernandez",
    "litterman",
    "dynamic",
    "denton-cholette",
    "denton",
    "cholette-dagum",
    "growth",
]
Conversion: TypeAlias = Literal["sum", "mean", "average", "first", "last"]
Criterion: TypeAlias = Literal["proportional", "additive"]
Bias: TypeAlias = Literal["ratio", "difference"]
Objective: TypeAlias = Literal["forward", "backward", "symmetric", "log"]
RhoCriterion: TypeAlias = Literal["maxlog", "reml", "minrss", "minrss-correlation"]

REGRESSIONS = ("chow-lin", "fernandez", "litterman", "dynamic")
WITH_ALTERABILITY = ("cholette-dagum", "denton-cholette", "denton")
_WITH_RHO = ("chow-lin", "litterman", "dynamic", "cholette-dagum")
# Options that only some methods take, and those methods.
_OWNERS = {
    ("criterion", "h"): ("denton-cholette", "denton"),
    ("power", "bias"): ("cholette-dagum",),
    ("objective",): ("growth",),
}
_METHODS_OF = {name: owners for names, owners in _OWNERS.items() for name in names}
_METHODS_OF |= {"rho": _WITH_RHO}
_BY_SERIES = "method", "conversion", "rho", "power"  # The options that may be dicts by series.


@dataclass(frozen=True)
class Options:
    """The options of `disaggregate`. `rho` is `None` only where the method chooses it."""

    method: MethodName = "chow-lin"
    conversion: AggregationName = "sum"
    rho: float | str | None = None
    allow_negative_rho: bool = False
    intercept: bool = True
    positive: bool = False
    full: bool = True
    criterion: str = "proportional"
    h: int = 1
    power: float = 1.0
    bias: str | None = None
    objective: str = "forward"


_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Options)}


def options_by_series(arguments: Mapping[str, Any], names: Sequence[Any]) -> dict[Any, Options]:
    """Each series' options, from the arguments of a call.

    An option that is given once goes to the methods that take it, or if none does, to them all.
    """
    own = {
        option: by_series(option, arguments[option], names)
        for option in _BY_SERIES
        if isinstance(arguments[option], Mapping)
    }
    shared = {option: arguments[option] for option in _DEFAULTS if option not in own}
    if not own:
        return dict.fromkeys(names, _checked_options(shared))
    chosen = {
        name: _DEFAULTS | shared | {key: own[key][name] for key in own if name in own[key]}
        for name in names
    }
    for option in shared.keys() & _METHODS_OF.keys():
        others = [given for given in chosen.values() if given["method"] not in _METHODS_OF[option]]
        for given in others if len(others) < len(names) else ():
            given[option] = _DEFAULTS[option]
    options = {}
    for name, given in chosen.items():
        try:
            options[name] = _checked_options(given)
        except (TypeError, ValueError) as error:
            raise type(error)(f"For the series {name!r}: {error}") from None
    return options


def _checked_options(given: dict[str, Any]) -> Options:
    """Check the options, and refuse any that the method would ignore."""
    method = given["method"]
    check_choice("method", method, get_args(MethodName))
    check_choice("criterion", given["criterion"], get_args(Criterion))
    check_choice("h", given["h"], (0, 1, 2))
    check_choice("bias", given["bias"], (None, *get_args(Bias)))
    check_choice("objective", given["objective"], get_args(Objective))
    for name in ("positive", "full"):
        if np.ndim(given[name]) or given[name] not in (True, False):
            raise TypeError(f"{name} must be True or False; got {given[name]!r}.")
    given |= {"conversion": checked_conversion(given["conversion"]), "h": int(given["h"])}
    given |= {"power": checked_number("power", given["power"])}
    for names, owners in _OWNERS.items():
        if method not in owners and any(given[name] != _DEFAULTS[name] for name in names):
            verb = "belong" if len(names) > 1 else "belongs"
            raise ValueError(
                f"{' and '.join(names)} {verb} to {' and '.join(map(repr, owners))}, "
                f"not to {method!r}."
            )
    given["rho"] = _rho_of(method, given["rho"])
    return Options(**given)


def by_series(argument: str, given: Any, names: Sequence[Any]) -> dict[Any, Any]:
    """What a table or a dict holds for each series."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) or (hasattr(given, "columns") and hasattr(given, "index"))):
        raise TypeError(
            f"For a table of series, {argument} must be a DataFrame or a dict by series, with "
            f"pandas' index to label the steps; got {type(given).__name__}."
        )
    for name in (name for name in given if name not in names):
        hint = nearest_hint(str(name), list(map(str, names)))
        raise ValueError(f"{argument} names {name!r}, which is none of the series.{hint}")
    return {name: given[name] for name in given}


def checked_conversion(conversion: Any) -> AggregationName:
    check_choice("conversion", conversion, get_args(Conversion))
    return "mean" if conversion == "average" else conversion


def checked_rho(rho: Any, may_be_one: bool) -> float:
    rho = checked_number("rho", rho, is_finite=False)
    if not (-1 < rho < 1 or (may_be_one and rho == 1)):
        raise ValueError(
            f"rho must lie strictly between -1 and 1{', or be 1' * may_be_one}; got {rho}."
        )
    return rho


def checked_number(name: str, value: Any, *, is_finite: bool = True) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if is_finite and not np.isfinite(value):
        raise ValueError(f"{name} must be finite; got {value}.")
    return float(value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def _rho_of(method: str, rho: Any) -> float | str | None:
    if method == "fernandez" and rho in (None, 0):
        return 0.0
    if rho is None:
        return "maxlog" if method in REGRESSIONS else None
    if method not in _WITH_RHO:
        raise ValueError(f"{method!r} has no rho; {', '.join(map(repr, _WITH_RHO))} do.")
    if not isinstance(rho, str):
        return checked_rho(rho, may_be_one=method == "cholette-dagum")
    if rho not in get_args(RhoCriterion):
        listed = ", ".join(map(repr, get_args(RhoCriterion)))
        raise TypeError(f"rho must be a number, or one of {listed} to estimate it; got {rho!r}.")
    if (method, rho) == ("litterman", "minrss-correlation"):
        raise ValueError("A random walk has no correlation matrix. Use rho='minrss'.")
    return rho
