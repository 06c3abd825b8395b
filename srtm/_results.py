"""What filters and smoothers return."""

import dataclasses
from collections.abc import Sequence
from statistics import NormalDist
from types import EllipsisType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from srtm._arrays import Integer, SupportsArray, on_device
from srtm._backend.arrays import AnyArray, is_traced, namespace, to_host
from srtm._backend.linalg import diagonal
from srtm._backend.transfer import to_device
from srtm._checks import typechecked
from srtm._typing import Generic, Real, TypeVar

_Index = Integer | slice | Sequence[Integer] | SupportsArray | EllipsisType | None
Built = TypeVar("Built", bound=eqx.Module, default=eqx.Module)


class Gaussian(eqx.Module):
    """A normal distribution, or a stack of them. Index it by time: `fast[::16]`.

    Attributes:
        mean: The means.
        cov: The covariances. A state that the data do not identify has an infinite
            variance, and zeros in the rest of its row and column.
    """

    mean: Float[Array, "*time n"]
    cov: Float[Array, "*time n n"]

    @typechecked
    def __init__(self, mean: Float[AnyArray, "*time n"], cov: Float[AnyArray, "*time n n"]) -> None:
        self.mean, self.cov = (a if isinstance(a, Array) else on_device(a) for a in (mean, cov))

    @property
    def var(self) -> Float[Array, "*time n"]:
        """The variance of each entry."""
        return to_device(diagonal(to_host(self.cov)))

    @property
    def std(self) -> Float[Array, "*time n"]:
        """The standard deviation of each entry."""
        return to_device(_std(to_host(self.cov)))

    def interval(
        self, level: Real | Float[Array, ""] = 0.95
    ) -> tuple[Float[Array, "*time n"], Float[Array, "*time n"]]:
        """The low and high ends of the central interval with probability `level`."""
        mean, cov, level = to_host((self.mean, self.cov, level))
        if is_traced(level):
            quantile = ndtri(jnp.asarray((1 + level) / 2, mean.dtype))
        elif 0 < level < 1:
            quantile = -NormalDist().inv_cdf((1 - float(level)) / 2)
        else:
            raise ValueError(f"level must lie between 0 and 1, as 0.95; got {level}.")
        reach = quantile * _std(cov)
        return to_device((mean - reach, mean + reach))

    def __len__(self) -> int:
        if self.mean.ndim == 1:
            raise TypeError("A single Gaussian has no time axis.")
        return len(self.mean)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> "Gaussian":
        given = index if isinstance(index, tuple) else (index,)
        rows = tuple(np.asarray(i) if isinstance(i, list) else i for i in given)
        if sum(i is not None and i is not ... for i in rows) >= self.mean.ndim:
            raise IndexError(
                "A Gaussian is indexed by time alone; pick states from its mean or cov."
            )
        # JAX would clamp the index, and iteration would never end.
        if isinstance(rows[0], int) and not -len(self) <= rows[0] < len(self):
            raise IndexError(f"Row {rows[0]} is outside the {len(self)} rows.")
        mean, cov, whole = self.mean, self.cov, slice(None)
        if not is_traced(rows):
            mean, cov, rows = to_host((mean, cov, rows))
        return gaussian_of(mean[*rows, whole], cov[*rows, whole, whole])

    def __repr__(self) -> str:
        return f"Gaussian(mean={_brief(self.mean)}, cov={_brief(self.cov)})"


def gaussian_of(mean: Float[AnyArray, "*time n"], cov: Float[AnyArray, "*time n n"]) -> Gaussian:
    """A `Gaussian` of srtm's own arrays, which need neither checking nor copying."""
    mean, cov = to_device((mean, cov))
    return assembled(Gaussian, mean=mean, cov=cov)


def assembled(kind: type[Built], **fields: Any) -> Built:
    """A module with these fields. Equinox's own checks would show beside a short call."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def _std(cov: Float[AnyArray, "*time n n"]) -> Float[AnyArray, "*time n"]:
    xp, var = namespace(cov), diagonal(cov)
    # The inner `where` keeps gradients finite at a variance of 0 or infinity.
    regular = (var > 0) & (var < np.inf)
    return xp.where(regular, xp.sqrt(xp.where(regular, var, 1)), var)


_Arrays = Array | tuple[Array, ...]
_Gaussians = Gaussian | tuple[Gaussian, ...]

# The fields whose types follow the call. The defaults let a bare annotation take any result.
Innovations = TypeVar("Innovations", covariant=True, bound=_Arrays, default=_Arrays)
Aggregate = TypeVar("Aggregate", covariant=True, bound=_Gaussians, default=_Gaussians)
Joint = TypeVar("Joint", covariant=True, bound=Gaussian | None, default=Gaussian | None)


def _unknown() -> Array:
    return to_device(np.nan)


class FilterResult(eqx.Module, Generic[Innovations, Joint]):
    """What a `Filter` returns, for `T` fast steps in intervals of `l`.

    Its type parameters are the types of `innovations` and `joint`.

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
        ok: False if a traced call met bad values or broke down. Concrete calls raise.
        rounding: An estimate of the relative error that rounding has left. Concrete calls
            warn above 1e-6, or 1e-2 in float32.
    """

    fast: Gaussian
    slow: Gaussian
    realtime: Gaussian
    joint: Joint
    innovations: Innovations
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    rounding: Float[Array, "*batch"] = eqx.field(default_factory=_unknown)

    def __repr__(self) -> str:
        return _summary(self)


class SmootherResult(eqx.Module, Generic[Aggregate, Joint]):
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
        ok: False if a traced call met bad values or broke down. Concrete calls raise.
        rounding: An estimate of the relative error that rounding has left. Concrete calls
            warn above 1e-6, or 1e-2 in float32.
    """

    fast: Gaussian
    slow: Gaussian
    joint: Joint
    aggregate: Aggregate
    initial: Gaussian
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    rounding: Float[Array, "*batch"] = eqx.field(default_factory=_unknown)

    def __repr__(self) -> str:
        return _summary(self)


def _summary(result: FilterResult | SmootherResult) -> str:
    names = [field.name for field in dataclasses.fields(result)]
    fields = (f"  {name}={_brief(getattr(result, name))},\n" for name in names)
    return f"{type(result).__name__}(\n{''.join(fields)})"


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    if not isinstance(value, AnyArray):
        return repr(value)
    if value.size <= 6 and not is_traced(value):
        return " ".join(str(value).split())
    return f"{value.dtype}{list(value.shape)}"
