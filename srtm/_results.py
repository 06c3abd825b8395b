"""What filters and smoothers return."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from srtm._arrays import AnyArray, is_traced, on_device
from srtm._checks import typechecked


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
        return jnp.diagonal(self.cov, axis1=-2, axis2=-1)

    @property
    def std(self) -> Float[Array, "*time n"]:
        """The standard deviation of each entry."""
        var = self.var
        # The inner `where` keeps gradients finite at a variance of 0 or infinity.
        regular = (var > 0) & (var < jnp.inf)
        return jnp.where(regular, jnp.sqrt(jnp.where(regular, var, 1)), var)

    def interval(
        self, level: float | Float[Array, ""] = 0.95
    ) -> tuple[Float[Array, "*time n"], Float[Array, "*time n"]]:
        """The low and high ends of the central interval with probability `level`."""
        if not is_traced(level) and not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, as 0.95; got {level}.")
        reach = ndtri(jnp.asarray((1 + level) / 2, self.mean.dtype)) * self.std
        return self.mean - reach, self.mean + reach

    def __len__(self) -> int:
        if self.mean.ndim == 1:
            raise TypeError("A single Gaussian has no time axis.")
        return len(self.mean)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Gaussian":
        index = index if isinstance(index, tuple) else (index,)
        index = tuple(jnp.asarray(i) if isinstance(i, list) else i for i in index)
        if sum(i is not None and i is not ... for i in index) >= self.mean.ndim:
            raise IndexError(
                "A Gaussian is indexed by time alone; pick states from its mean or cov."
            )
        # JAX would clamp the index, and iteration would never end.
        if isinstance(index[0], int) and not -len(self) <= index[0] < len(self):
            raise IndexError(f"Row {index[0]} is outside the {len(self)} rows.")
        whole = slice(None)
        return Gaussian(self.mean[*index, whole], self.cov[*index, whole, whole])

    def __repr__(self) -> str:
        return f"Gaussian(mean={_brief(self.mean)}, cov={_brief(self.cov)})"


class FilterResult(eqx.Module):
    """What a `Filter` returns, for `T` fast steps in intervals of `l`.

    Attributes:
        fast: The state at each step, given the samples complete by the end of that
            step's interval.
        slow: The rows of `fast` at each interval's last step; `T // l` of them.
        realtime: The state at each step, given the samples complete by that very step.
        joint: Each interval's `l * nx` states with their cross-covariances, step by
            step; `None` unless asked for.
        innovations: The one-step prediction errors, whitened, with a row for each row
            of data. NaN where a value is missing, and 0 where it was spent on
            identifying a diffuse state. A tuple, for a list of `Samples`.
        log_likelihood: The log-density of all observed values; `-inf` unless `ok`.
        ok: False if a traced call met bad values or broke down. Concrete calls raise.
    """

    fast: Gaussian
    slow: Gaussian
    realtime: Gaussian
    joint: Gaussian | None
    innovations: Float[Array, "*batch rows channels"] | tuple[Array, ...]
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]

    def __repr__(self) -> str:
        return _summary(self)


class SmootherResult(eqx.Module):
    """What a `Smoother` returns, for `T` fast steps: every estimate given all data.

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
    """

    fast: Gaussian
    slow: Gaussian
    joint: Gaussian | None
    aggregate: Gaussian | tuple[Gaussian, ...]
    initial: Gaussian
    log_likelihood: Float[Array, "*batch"]
    ok: Bool[Array, "*batch"]

    def __repr__(self) -> str:
        return _summary(self)


def _summary(result: FilterResult | SmootherResult) -> str:
    fields = (f"  {name}={_brief(value)},\n" for name, value in vars(result).items())
    return f"{type(result).__name__}(\n{''.join(fields)})"


def _brief(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_brief, value))})"
    if not isinstance(value, AnyArray):
        return repr(value)
    if value.size <= 6 and not is_traced(value):
        return " ".join(str(value).split())
    return f"{value.dtype}{list(value.shape)}"
