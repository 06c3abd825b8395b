"""The choices that `disaggregate` and `reconcile` take, checked against one another."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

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
_WITH_RHO = ("chow-lin", "litterman", "dynamic", "cholette-dagum")
# Options that only some methods take, and those methods.
_OWNERS = {
    ("criterion", "h"): ("denton-cholette", "denton"),
    ("power", "bias"): ("cholette-dagum",),
    ("objective",): ("growth",),
}


@dataclass(frozen=True)
class Options:
    """The options of `disaggregate`. `rho` is `None` only where the method chooses it."""

    method: MethodName
    conversion: AggregationName
    rho: float | str | None
    allow_negative_rho: bool
    intercept: bool
    positive: bool
    criterion: str = "proportional"
    h: int = 1
    power: float = 1.0
    bias: str | None = None
    objective: str = "forward"


def checked_options(**given: Any) -> Options:
    """Check the options, and refuse any that the method would ignore."""
    method = given["method"]
    check_choice("method", method, get_args(MethodName))
    check_choice("criterion", given["criterion"], get_args(Criterion))
    check_choice("h", given["h"], (0, 1, 2))
    check_choice("bias", given["bias"], (None, *get_args(Bias)))
    check_choice("objective", given["objective"], get_args(Objective))
    if np.ndim(given["positive"]) or given["positive"] not in (True, False):
        raise TypeError(f"positive must be True or False; got {given['positive']!r}.")
    given |= {"conversion": checked_conversion(given["conversion"]), "h": int(given["h"])}
    given |= {"power": checked_number("power", given["power"])}
    defaults = {field.name: field.default for field in dataclasses.fields(Options)}
    for names, owners in _OWNERS.items():
        if method not in owners and any(given[name] != defaults[name] for name in names):
            verb = "belong" if len(names) > 1 else "belongs"
            raise ValueError(
                f"{' and '.join(names)} {verb} to {' and '.join(map(repr, owners))}, "
                f"not to {method!r}."
            )
    given["rho"] = _rho_of(method, given["rho"])
    return Options(**given)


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
