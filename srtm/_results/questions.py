"""What either kind of result works out only when it is asked."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from srtm._backend.transfer import to_device
from srtm._results.gaussian import Gaussian, brief
from srtm._results.signals import Channels, shares_of, signal_of
from srtm._typing import Count


class Passes(eqx.Module):
    """How the iterations of a call ended."""

    converged: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    trust: Any


class Questions:
    """The methods of `FilterResult` and `SmootherResult`. A filter's follow its `fast`."""

    fast: Gaussian
    ok: Bool[Array, "*batch"]
    _channels: Channels | None
    _passes: Passes | None

    @property
    def signal(self) -> Gaussian:
        """Each channel's noise-free value at each step: `(T, ny)`.

        It is finite wherever the data identify it, even if they do not identify its states. For a
        `Positive` model it is lognormal.
        """
        return signal_of(_channels_of(self), self.fast)

    def decompose(self, channel: Count | str | None = None) -> dict[str, Gaussian]:
        """Each part's share of a channel's `C x`, by name: `(T, 1)` each.

        If the model was not composed of parts, each state is one.

        Args:
            channel: Its name or number; needed only if there are several.
        """
        return shares_of(_channels_of(self), self.fast, channel)

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Whether the iterations settled. A concrete call warns if they did not."""
        return self._passes.converged if self._passes else to_device(np.ones(self.ok.shape, bool))

    @property
    def iterations(self) -> Int[Array, "*batch"]:
        """How many passes that took: 1 for a filter, and for a linear Gaussian model."""
        return self._passes.iterations if self._passes else to_device(np.ones(self.ok.shape, "i4"))

    @property
    def trust(self) -> Any:
        """As `y`: the mean scale of each value's noise's precision, given the data.

        It is 1 unless that noise is a `StudentT`, and near 0 for a value that was discounted.
        """
        if self._passes is not None:
            return self._passes.trust
        like_y = vars(self).get("innovations", vars(self).get("aggregate"))
        rows = [a.mean if isinstance(a, Gaussian) else a for a in as_tuple(like_y)]
        return laid_out_as(like_y, to_device([np.ones(a.shape, a.dtype) for a in rows]))

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]  # pyright: ignore[reportArgumentType]
        names += ["converged", "iterations"] if self._passes else []
        fields = (f"  {name}={brief(getattr(self, name))},\n" for name in names)
        return f"{type(self).__name__}(\n{''.join(fields)})"


def as_tuple(like_y: Any) -> tuple:
    """A field that is laid out like the data, with an entry for each source."""
    return like_y if isinstance(like_y, tuple) else (like_y,)


def laid_out_as(like_y: Any, by_source: list) -> Any:
    """The other way round."""
    return tuple(by_source) if isinstance(like_y, tuple) else by_source[0]


def _channels_of(result: Questions) -> Channels:
    if result._channels is None:
        raise ValueError("This result knows no channels, since no filter or smoother made it.")
    return result._channels
