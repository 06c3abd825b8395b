"""What filters and smoothers return."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from srtm._backend.arrays import AnyArray
from srtm._backend.transfer import to_device
from srtm._results.gaussian import Gaussian
from srtm._results.questions import Passes, Questions
from srtm._results.signals import Channels
from srtm._typing import Generic, TypeVar

_Arrays = AnyArray | tuple[AnyArray, ...]
_Gaussians = Gaussian | tuple[Gaussian, ...]

# The fields whose types follow the call. The defaults let a bare annotation take any result.
Innovations = TypeVar("Innovations", covariant=True, bound=_Arrays, default=_Arrays)
Aggregate = TypeVar("Aggregate", covariant=True, bound=_Gaussians, default=_Gaussians)
Predicted = TypeVar("Predicted", covariant=True, bound=_Gaussians, default=_Gaussians)
Joint = TypeVar("Joint", covariant=True, bound=Gaussian | None, default=Gaussian | None)


def _unknown() -> AnyArray:
    return to_device(np.nan)


class FilterResult(Questions, eqx.Module, Generic[Innovations, Joint, Predicted]):
    """What a `Filter` returns, for `T` fast steps in intervals of `l`.

    Its type parameters are the types of `innovations`, `joint` and `predicted`.

    Attributes:
        fast: The state at each step, given the samples complete by the end of that
            step's interval.
        slow: The rows of `fast` at each interval's last step; `T // l` of them.
        realtime: The state at each step, given the samples complete by that very step.
        joint: Each interval's `l * nx` states with their cross-covariances, step by
            step; `None` unless asked for.
        innovations: The one-step prediction errors, whitened: `(rows, channels)`, with a
            row for each row of data. NaN where a value is missing, and 0 where it was
            spent on identifying a diffuse state. A tuple, for a list of `Samples`.
        log_likelihood: The log-density of all observed values; `-inf` unless `ok`.
        ok: False if a traced call met bad values or broke down; every estimate is then NaN.
            Concrete calls raise.
        rounding: An estimate of the relative error that rounding has left. Concrete calls
            warn above 1e-6; in float32 above 1e-2, or 1e-3 with x64 off.
        predicted: Each row of data as the rows before it predict it, its noise included;
            missing rows too. A tuple, for a list of `Samples`.
    """

    fast: Gaussian
    slow: Gaussian
    realtime: Gaussian
    joint: Joint
    innovations: Innovations
    log_likelihood: Float[AnyArray, "*batch"]
    ok: Bool[AnyArray, "*batch"]
    rounding: Float[AnyArray, "*batch"] = eqx.field(default_factory=_unknown)
    predicted: Predicted = eqx.field(default=None, kw_only=True)
    _channels: Channels | None = eqx.field(default=None, kw_only=True)
    _passes: Passes | None = eqx.field(default=None, kw_only=True)


class SmootherResult(Questions, eqx.Module, Generic[Aggregate, Joint]):
    """What a `Smoother` returns, for `T` fast steps: every estimate given all data.

    Its type parameters are the types of `aggregate` and `joint`.

    Attributes:
        fast: The state at each step.
        slow: The rows of `fast` at each interval's last step; `T // l` of them.
        joint: Each interval's `l * nx` states with their cross-covariances, step by
            step; `None` unless asked for.
        aggregate: The noise-free value of each row of data, missing rows too. A tuple,
            for a list of `Samples`.
        initial: The state before the first step.
        log_likelihood: The log-density of all observed values; `-inf` unless `ok`.
        ok: False if a traced call met bad values or broke down; every estimate is then NaN.
            Concrete calls raise.
        rounding: An estimate of the relative error that rounding has left. Concrete calls
            warn above 1e-6; in float32 above 1e-2, or 1e-3 with x64 off.
    """

    fast: Gaussian
    slow: Gaussian
    joint: Joint
    aggregate: Aggregate
    initial: Gaussian
    log_likelihood: Float[AnyArray, "*batch"]
    ok: Bool[AnyArray, "*batch"]
    rounding: Float[AnyArray, "*batch"] = eqx.field(default_factory=_unknown)
    _channels: Channels | None = eqx.field(default=None, kw_only=True)
    _passes: Passes | None = eqx.field(default=None, kw_only=True)
