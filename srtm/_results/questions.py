"""What either kind of result works out only when it is asked."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int

from srtm._backend.arrays import AnyArray, is_traced, namespace, to_host
from srtm._backend.transfer import to_device
from srtm._checks import IdentificationWarning, callers_level
from srtm._results.gaussian import Gaussian, brief
from srtm._results.signals import Channels, shares_of, signal_of, unidentified_in
from srtm._typing import Count


class Passes(eqx.Module):
    """How the iterations of a call ended."""

    converged: Bool[AnyArray, "*batch"]
    iterations: Int[AnyArray, "*batch"]
    trust: Any


class Questions:
    """The methods of `FilterResult` and `SmootherResult`. A filter's follow its `fast`."""

    fast: Gaussian
    ok: Bool[AnyArray, "*batch"]
    _channels: Channels | None
    _passes: Passes | None

    @property
    def signal(self) -> Gaussian:
        """Each channel's noise-free value at each step: `(T, ny)`.

        It is finite wherever the data identify it, even if they do not identify its states. For a
        `Positive` model it is lognormal.

        Warns:
            IdentificationWarning: If the data do not identify it, with the part that is the cause.
        """
        signal = signal_of(_channels_of(self), self.fast)
        warn_unless_identified(self, signal)
        return signal

    def decompose(self, channel: Count | str | None = None) -> dict[str, Gaussian]:
        """Each part's share of a channel's `C x`, by name: `(T, 1)` each.

        If the model was not composed of parts, each state is one.

        Args:
            channel: Its name or number; needed only if there are several.
        """
        shares = shares_of(_channels_of(self), self.fast, channel)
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
            like_y, to_device([xp.broadcast_to(ones.astype(a.dtype), a.shape) for a in rows])
        )

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]  # pyright: ignore[reportArgumentType]
        names += ["converged", "iterations"] if self._passes else []
        fields = (f"  {name}={brief(getattr(self, name))},\n" for name in names)
        return f"{type(self).__name__}(\n{''.join(fields)})"


def why_unidentified(result: Questions, signal: Gaussian | None = None) -> str | None:
    """Which part keeps the data from identifying a concrete result's signal, if any does."""
    channels = _channels_of(result)
    signal = signal_of(channels, result.fast) if signal is None else signal
    return unidentified_in(channels, signal, _informed_steps(result))


def warn_unless_identified(result: Questions, signal: Gaussian | None = None) -> None:
    """`why_unidentified`, as a warning."""
    if cause := why_unidentified(result, signal):
        warnings.warn(cause, IdentificationWarning, stacklevel=callers_level())


def _informed_steps(result: Questions) -> slice:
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
    return ones if isinstance(array, np.ndarray) else to_device(ones)


def _channels_of(result: Questions) -> Channels:
    if result._channels is None:
        raise ValueError("This result knows no channels, since no filter or smoother made it.")
    return result._channels
