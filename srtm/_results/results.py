"""What filters and smoothers return."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import AnyArray, is_traced, namespace, to_host, to_jax
from srtm._checks import IdentificationWarning, callers_level
from srtm._results.gaussian import Gaussian, brief
from srtm._results.signals import Channels, shares_of, signal_of, unidentified_in
from srtm._typing import Count, Generic, TypeVar


class Passes(eqx.Module):
    """How the iterations of a call ended."""

    converged: Bool[AnyArray, "*batch"]
    iterations: Int[AnyArray, "*batch"]
    trust: Any


class ResultMethods:
    """The methods of `FilterResult` and `SmootherResult`. A filter's follow its `fast`."""

    fast: Gaussian
    ok: Bool[AnyArray, "*batch"]
    _channels: Channels
    _passes: Passes | None
    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__  # As for a `Gaussian`.

    @property
    def signal(self) -> Gaussian:
        """Each channel's noise-free value at each step: `(T, ny)`.

        It is finite wherever the data identify it, even if they do not identify its states. For a
        `Positive` model it is in the units of the data, and its bands are positive.

        Warns:
            IdentificationWarning: If the data do not identify it, with the part that is the cause.
        """
        signal = self._signal()
        warn_unless_identified(self, signal)
        return signal

    def decompose(self, channel: Count | str | None = None) -> dict[str, Gaussian]:
        """Each part's share of a channel's `C x`, by name: `(T, 1)` each.

        If the model was not composed of parts, each state is one.

        Args:
            channel: Its name or number; needed only if there are several.
        """
        shares = self._shares(channel)
        if not is_traced(shares):
            steps = _informed_steps(self)
            if names := [n for n, g in shares.items() if np.isinf(g.var)[..., steps, :].any()]:
                warnings.warn(
                    f"The data do not identify the parts {names}: where a std is infinite, the "
                    "mean has no meaning. Leave out what repeats another part or what the windows "
                    "sum away, or give it a prior.",
                    IdentificationWarning,
                    stacklevel=callers_level(),
                )
        return shares

    @property
    def converged(self) -> Bool[AnyArray, "*batch"]:
        """Whether the iterations settled. A concrete call warns if they did not."""
        return self._passes.converged if self._passes else _ones_like(self.ok, bool)

    @property
    def iterations(self) -> Int[AnyArray, "*batch"]:
        """How many passes that took: 1 for a filter, and for a linear Gaussian model."""
        return self._passes.iterations if self._passes else _ones_like(self.ok, np.int32)

    @property
    def trust(self) -> Any:
        """As `y`: the mean scale of each value's noise's precision, given the data.

        It is 1 unless that noise is a `StudentT`, and near 0 for a value that was discounted.
        """
        if self._passes is not None:
            return self._passes.trust
        like_y = vars(self).get("innovations", vars(self).get("aggregate"))
        rows = [a.mean if isinstance(a, Gaussian) else a for a in as_tuple(like_y)]
        ok = to_host(self.ok)
        xp = namespace(ok)
        ones = xp.where(ok, 1, np.nan)[..., None, None]
        return laid_out_as(
            like_y, to_jax([xp.broadcast_to(ones.astype(a.dtype), a.shape) for a in rows])
        )

    def _signal(self) -> Gaussian:
        return signal_of(self._channels, self.fast)

    def _shares(self, channel: Count | str | None) -> dict[str, Gaussian]:
        return shares_of(self._channels, self.fast, channel)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]  # pyright: ignore[reportArgumentType]
        names += ["converged", "iterations"] if self._passes else []
        fields = (f"  {name}={brief(getattr(self, name))},\n" for name in names)
        return f"{type(self).__name__}(\n{''.join(fields)})"


def why_unidentified(result: ResultMethods, signal: Gaussian | None = None) -> str | None:
    """Which part keeps the data from identifying a concrete result's signal, if any does."""
    signal = result._signal() if signal is None else signal
    return unidentified_in(result._channels, signal, _informed_steps(result))


def warn_unless_identified(result: ResultMethods, signal: Gaussian | None = None) -> None:
    """`why_unidentified`, as a warning."""
    if cause := why_unidentified(result, signal):
        warnings.warn(cause, IdentificationWarning, stacklevel=callers_level())


def _informed_steps(result: ResultMethods) -> slice:
    """The steps that all the data inform. Any filter with a diffuse start begins unidentified."""
    return slice(-1, None) if hasattr(result, "realtime") else slice(None)


def as_tuple(like_y: Any) -> tuple:
    """A field that is laid out like the data, with an entry for each source."""
    return like_y if isinstance(like_y, tuple) else (like_y,)


def laid_out_as(like_y: Any, by_source: list) -> Any:
    """The other way round."""
    return tuple(by_source) if isinstance(like_y, tuple) else by_source[0]


def _ones_like(array: AnyArray, dtype: type) -> AnyArray:
    """In the same library as the array, with nothing compiled."""
    ones = np.ones(array.shape, dtype)
    return ones if isinstance(array, np.ndarray) else to_jax(ones)


_Arrays = AnyArray | tuple[AnyArray, ...]
_Gaussians = Gaussian | tuple[Gaussian, ...]

# The fields whose types follow the call. The defaults let a bare annotation take any result.
Innovations = TypeVar("Innovations", covariant=True, bound=_Arrays, default=_Arrays)
Aggregate = TypeVar("Aggregate", covariant=True, bound=_Gaussians, default=_Gaussians)
Predicted = TypeVar("Predicted", covariant=True, bound=_Gaussians, default=_Gaussians)
Joint = TypeVar("Joint", covariant=True, bound=Gaussian | None, default=Gaussian | None)


class FilterResult(ResultMethods, eqx.Module, Generic[Innovations, Joint, Predicted]):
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
    rounding: Float[AnyArray, "*batch"]
    predicted: Predicted
    _channels: Channels
    _passes: Passes | None


class SmootherResult(ResultMethods, eqx.Module, Generic[Aggregate, Joint]):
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
    rounding: Float[AnyArray, "*batch"]
    _channels: Channels
    _passes: Passes | None
