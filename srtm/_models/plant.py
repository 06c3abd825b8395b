"""A model's numbers, apart from its class."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Bool, Float

from srtm._arrays import Numbers, as_floats
from srtm._backend.arrays import AnyArray
from srtm._labels import NO_LABELS, Labels, by_number
from srtm._models.delays import Delays
from srtm._models.noise import Laws, LogNormal, StudentT
from srtm._windows import AGGREGATIONS, AggregationName, Windows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plant:
    """The arguments of a model, in NumPy unless they are traced.

    `m0` or `P0` is `None` where it is stationary, and `dt` where time is discrete. If only some
    states' means are stationary, `at_rest` marks them.
    Channels of a `"positive"` shape are `exp(C x)`. With `"any"`, functions stand for `A`, `B`
    and `C`, which are zeros, and `B` has no columns.
    """

    A: Float[AnyArray, "*time nx nx"]
    B: Float[AnyArray, "*time nx nu"] | None
    C: Float[AnyArray, "*time ny nx"]
    Q: Float[AnyArray, "*time nx nx"]
    R: Float[AnyArray, "*rows ny ny"]
    m0: Float[AnyArray, " nx"] | None
    P0: Float[AnyArray, "nx nx"] | None
    dt: Float[AnyArray, ""] | None
    weights: tuple[Float[AnyArray, " _"] | None, ...]
    aggregation: tuple[str, ...] = field(metadata={"static": True})
    diffuse: tuple[bool, ...] = field(metadata={"static": True})
    l: int = field(metadata={"static": True})
    labels: Labels = field(default=NO_LABELS, metadata={"static": True})
    laws: Laws = None
    shape: Literal["linear", "positive", "any"] = field(default="linear", metadata={"static": True})
    delays: Delays | None = None
    at_rest: tuple[bool, ...] = field(default=(), metadata={"static": True})

    @property
    def is_exact(self) -> bool:
        """Whether it is linear, with normal noise."""
        return self.shape == "linear" and self.laws is None

    @property
    def resting_states(self) -> Bool[np.ndarray, " nx"]:
        """Those whose prior mean is stationary."""
        return (np.array(self.at_rest or False) | (self.m0 is None)) & ~np.array(self.diffuse)

    @property
    def starts_from_inputs(self) -> bool:
        """Whether the prior mean depends on the first inputs."""
        return self.B is not None and (self.m0 is None or any(self.at_rest))

    def with_delayed(self, u: Float[AnyArray, "... nu"] | None) -> Float[AnyArray, "... _"] | None:
        """The inputs as `System.B` takes them."""
        return u if u is None or self.delays is None else self.delays.inputs(u)

    def after_inputs(self, u: Float[np.ndarray, "T nu"]) -> "Plant":
        """The plant once these inputs have passed, with those that a dead time still delays."""
        return self if self.delays is None else replace(self, delays=self.delays.after_inputs(u))

    @property
    def is_linear_sde(self) -> bool:
        """Whether it is linear and in continuous time, so that any window is read exactly."""
        return self.dt is not None and self.shape == "linear"

    @property
    def weight_in_sums(self) -> Float[AnyArray, ""] | None:
        """`dt`, for a positive model in continuous time, whose sums approximate integrals."""
        return None if self.is_linear_sde else self.dt

    @property
    def has_heavy_tails(self) -> bool:
        return any(isinstance(law, StudentT) for law in self.laws or ())

    @property
    def are_lognormal(self) -> Bool[np.ndarray, " ny"]:
        return np.array([isinstance(law, LogNormal) for law in self.laws or [None] * self.ny])

    def require_laws_to_suit(self) -> None:
        """For a model in use. A linear one may hold any law, as it may yet be made `Positive`."""
        if self.shape != "positive" and self.are_lognormal.any():
            raise ValueError(
                "LogNormal noise is for positive quantities. Use srtm.Positive(model), whose "
                "states are logarithms."
            )

    @property
    def nx(self) -> int:
        return len(self.diffuse)

    @property
    def ny(self) -> int:
        return len(self.aggregation)

    @property
    def window_lengths(self) -> tuple[int, ...]:
        """How many steps each channel's measurement spans."""
        return tuple(self.l if weights is None else len(weights) for weights in self.weights)

    @property
    def intervals_before(self) -> list[int]:
        """For each channel, how many earlier intervals its weights reach into."""
        return [(length - 1) // self.l for length in self.window_lengths]

    def weights_of(self, channel: int) -> Float[AnyArray, " steps"]:
        """A channel's weight on each step of a measurement."""
        if (weights := self.weights[channel]) is not None:
            return weights
        interval = Windows(np.zeros(1), np.full(1, float(self.l)))
        weights = interval.weights(self.aggregation[channel]).astype(self.A.dtype)
        factor = self.weight_in_sums if self.aggregation[channel] == "sum" else None
        return weights if factor is None else weights * factor

    def row_read(self, channel: int, aggregation: str) -> int:
        """The row of `System.C` that an aggregation of a channel reads."""
        block = {"first": 1, "last": 1, "sum": 2}.get(aggregation, 0)
        return channel + self.ny * block if self.is_linear_sde else channel


Aggregation = (
    AggregationName
    | Numbers
    | Mapping[int, AggregationName | Numbers]
    | Mapping[str, AggregationName | Numbers]
)


def parse_aggregation(
    aggregation: Aggregation, ny: int, names: tuple[str, ...] | None
) -> tuple[tuple[str, ...], tuple[AnyArray | None, ...]]:
    """Each channel's aggregation by name, and its weights where they are explicit."""
    if not isinstance(aggregation, Mapping):
        aggregation = dict.fromkeys(range(ny), aggregation)
    given = by_number("aggregation", aggregation, Labels(channels=names), ny)
    parsed = [_parse_channel(given.get(channel, "mean")) for channel in range(ny)]
    return tuple(name for name, _ in parsed), tuple(weights for _, weights in parsed)


def _parse_channel(aggregation: Any) -> tuple[str, AnyArray | None]:
    if isinstance(aggregation, str):
        if aggregation not in AGGREGATIONS:
            raise ValueError(
                f"aggregation must be one of {AGGREGATIONS}, or weights; got {aggregation!r}."
            )
        return aggregation, None
    weights = as_floats("aggregation", aggregation)
    if weights.ndim != 1 or not weights.size:
        raise ValueError(
            f"aggregation weights must be a non-empty vector; got shape {weights.shape}. "
            "Use a dict to give each channel its own."
        )
    return "weights", weights
