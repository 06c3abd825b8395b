"""The normal distributions that every estimate comes as."""

import reprlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from types import EllipsisType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from srtm._arrays import Integer, Numbers, SupportsArray, as_floats, cast, frozen_copy
from srtm._backend.arrays import (
    AnyArray,
    Scalar,
    is_traced,
    namespace,
    special_functions,
    to_host,
    to_jax,
    would_be_cut,
)
from srtm._backend.control import numpy_or_jit
from srtm._backend.linalg import diagonal
from srtm._checks import AccuracyWarning, Verdict, callers_level, tolerated_error, typechecked
from srtm._labels import as_named, checked_names, number_of, unknown_name
from srtm._results.combinations import combined
from srtm._results.lazy import ComputedOnReading, LazyCovariances, StoredCovariances
from srtm._typing import CheckedAs, Names, Real, TypeVar

_Index = Integer | slice | Sequence[Integer] | SupportsArray | EllipsisType | None
_Names = str | Sequence[str]
Built = TypeVar("Built", bound=eqx.Module, default=eqx.Module)


class Gaussian(eqx.Module):
    """A normal distribution, or a stack of them. Index it by time, `fast[::16]`, or by name.

    A name, or a list of them, keeps those entries: `fast["drift"]` has means of shape `(T, 1)`.

    Attributes:
        mean: The means.
        cov: The covariances. A state that the data do not identify has an infinite
            variance, and zeros in the rest of its row and column. Large ones are computed when
            they are first read, and nothing else here needs them.
        names: A name for each entry, if they have any.
    """

    mean: Float[AnyArray, "*time n"]
    cov: Float[AnyArray, "*time n n"]
    if not TYPE_CHECKING:
        cov = ComputedOnReading()
        # Equinox flattens a module to bind its methods, which would compute the covariances.
        __getattribute__ = object.__getattribute__
    names: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)

    @typechecked
    def __init__(
        self,
        mean: Float[AnyArray, "*time n"],
        cov: Float[AnyArray, "*time n n"],
        *,
        names: CheckedAs[Names[str] | None, object] = None,
    ) -> None:
        self.names = checked_names("names", names, mean.shape[-1])
        self.mean, self.cov = (a if isinstance(a, Array) else frozen_copy(a) for a in (mean, cov))

    @property
    def var(self) -> Float[AnyArray, "*time n"]:
        """The variance of each entry."""
        return to_jax(self._variances)

    @property
    def std(self) -> Float[AnyArray, "*time n"]:
        """The standard deviation of each entry."""
        return to_jax(std_of(self._variances))

    def interval(
        self, level: Real | Float[AnyArray, ""] = 0.95
    ) -> tuple[Float[AnyArray, "*time n"], Float[AnyArray, "*time n"]]:
        """The low and high ends of the central interval with probability `level`."""
        level = to_host(level)
        if is_traced(level):
            _warn_if_cut(self)
            quantile = ndtri(cast(jnp.asarray((1 + level) / 2), self.mean.dtype))
        elif 0 < level < 1:
            quantile = -NormalDist().inv_cdf((1 - float(level)) / 2)
        else:
            raise ValueError(f"level must lie between 0 and 1, as 0.95; got {level}.")
        return to_jax((self._quantile(-quantile), self._quantile(quantile)))

    def probability(
        self, *, above: Numbers | None = None, below: Numbers | None = None
    ) -> Float[AnyArray, "*time n"]:
        """The chance that each entry is above a limit, below one, or between two.

        It is NaN for an entry that the data do not identify.

        Args:
            above: One limit, one for each entry, `(n,)`, or one for each time too, `(T, n)`.
            below: Likewise.
        """
        if above is None and below is None:
            raise TypeError("probability needs a limit: give above=, below= or both.")
        low = self._limit("above", -np.inf if above is None else above)
        high = self._limit("below", np.inf if below is None else below)
        Verdict().forbid((low > high).any(), "No value is both above= and below= those limits.")
        with np.errstate(all="ignore"):
            low, high = self._scores(low, 1), self._scores(high, -1)
        xp, variances = namespace(low, high), self._variances
        # Take the nearer tail, since a difference of two chances near 1 has no digits.
        side, cdf = xp.where(low > 0, -1, 1).astype(low.dtype), special_functions(xp).ndtr
        chance = xp.maximum(side * (cdf(side * high) - cdf(side * low)), 0)
        return to_jax(xp.where(xp.isinf(variances), np.nan, chance))

    def project(self, c: Numbers | Mapping[str, Numbers]) -> "Gaussian":
        """Linear combinations of the entries. One that touches an unidentified state is infinite.

        Args:
            c: A weight for each entry, `(n,)`; a row for each combination, `(k, n)`; those for
                each time, `(T, k, n)`; or a dict of weights by name.
        """
        (*time, n), c = self.mean.shape, c if self.names is None else as_named(c)
        weights = _by_name(self, c) if isinstance(c, Mapping) else as_floats("c", c)
        if (
            not weights.ndim
            or weights.shape[-1] != n
            or weights.shape[:-2] not in ((), (*time[-1:],))
        ):
            at_each = f" or {(time[-1], 'k', n)}".replace("'", "") if time else ""
            raise ValueError(f"c must have shape {(n,)}, (k, {n}){at_each}; got {weights.shape}.")
        Verdict().finite("c", weights, by_row=False)
        if is_traced(weights):
            _warn_if_cut(self)
        weights = weights[(None,) * (self.mean.ndim + 1 - weights.ndim)]
        found = gaussian_of(*combined(weights, self.mean, self._stored_cov))
        return self._projected(found, to_host(weights))

    def __len__(self) -> int:
        if self.mean.ndim == 1:
            raise TypeError("A single Gaussian has no time axis.")
        return len(self.mean)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: _Index | _Names | tuple[_Index | _Names, ...]) -> "Gaussian":
        given = index if isinstance(index, tuple) and not _names_in(index) else (index,)
        if given and (names := _names_in(given[-1])):
            return _named(self[given[:-1]] if given[:-1] else self, names)
        rows: Any = tuple(np.asarray(i) if isinstance(i, list) else i for i in given)
        if sum(i is not None and i is not ... for i in rows) >= self.mean.ndim:
            raise IndexError(
                "A Gaussian is indexed by time alone, or by name; pick other states with project."
            )
        # JAX would clamp the index, and iteration would never end.
        if isinstance(rows[0], int) and not -len(self) <= rows[0] < len(self):
            raise IndexError(f"Row {rows[0]} is outside the {len(self)} rows.")
        if isinstance(lazy := self._stored_cov, LazyCovariances) and not is_traced(rows):
            if isinstance(rows[0], slice) and len(rows) == 1:
                mean = np.asarray(self.mean)[rows]
                return gaussian_of(mean, lazy.select(rows[0]), self.names)
            chosen = np.arange(len(self))[to_host(rows)]
            cov = np.asarray(lazy.select(np.ravel(chosen)).whole())
            cov = cov.reshape(*np.shape(chosen), *lazy.shape[1:])
            return gaussian_of(np.asarray(self.mean)[chosen], cov, self.names)
        (mean, cov, rows), whole = to_host((self.mean, self.cov, rows)), slice(None)
        if is_traced(rows):
            _warn_if_cut(self)
        as_array = jnp.asarray if is_traced(rows) else lambda array: array
        found = gaussian_of(
            as_array(mean)[*rows, whole], as_array(cov)[*rows, whole, whole], self.names
        )
        return self._selected(found, lambda table: as_array(table)[*rows, whole])

    @property
    def _stored_cov(self) -> Float[AnyArray, "*time n n"] | LazyCovariances:
        return vars(self)["cov"].content

    @property
    def _variances(self) -> Float[AnyArray, "*time n"]:
        cov = self._stored_cov
        return cov.variances if isinstance(cov, LazyCovariances) else diagonal(to_host(cov))

    def _limit(self, name: str, given: Numbers) -> Float[AnyArray, "*time n"]:
        limit, shape = to_host(as_floats(name, given)), self.mean.shape
        own_shape = limit.shape
        if shape[-1] == 1 and limit.ndim == 1 and len(shape) > 1:
            limit = limit[:, None]
        sizes = zip(limit.shape[::-1], shape[::-1], strict=False)
        if limit.ndim > len(shape) or any(size not in (1, own) for size, own in sizes):
            raise ValueError(
                f"{name} must be one number, or have the shape {shape[-1:]} or {shape}; "
                f"got {own_shape}."
            )
        if is_traced(limit):
            _warn_if_cut(self)
        Verdict().forbid(namespace(limit).isnan(limit).any(), f"{name} must not be NaN.")
        return namespace(limit).broadcast_to(limit.astype(self.mean.dtype), shape)

    # A subclass with another law overrides these four.

    def _quantile(self, z: Scalar) -> Float[AnyArray, "*time n"]:
        """That which goes with the quantile `z` of the standard normal law."""
        return to_host(self.mean) + z * std_of(self._variances)

    def _scores(self, limit: Float[AnyArray, "*time n"], side: int) -> Float[AnyArray, "*time n"]:
        """The inverse, for a limit that is to be passed on the `side` 1 or -1."""
        return standardised(limit - to_host(self.mean), std_of(self._variances), side)

    def _selected(self, found: "Gaussian", select: Callable[[AnyArray], AnyArray]) -> "Gaussian":
        """Some rows or entries, from their moments and what `select` picked their means with."""
        return found

    def _projected(self, found: "Gaussian", weights: Float[AnyArray, "*#time k n"]) -> "Gaussian":
        """Some linear combinations, from their moments."""
        return found

    def __repr__(self) -> str:
        names = "" if self.names is None else f", names={reprlib.repr(list(self.names))}"
        mean, cov = brief(self.mean), brief(self._stored_cov)
        return f"{type(self).__name__}(mean={mean}, cov={cov}{names})"


def gaussian_of(
    mean: Float[AnyArray, "*time n"],
    cov: Float[AnyArray, "*time n n"] | LazyCovariances,
    names: tuple[str, ...] | None = None,
) -> Gaussian:
    """A `Gaussian` of srtm's own arrays, which need neither checking nor copying."""
    cov = cov if isinstance(cov, LazyCovariances) else to_jax(cov)
    return assembled(Gaussian, mean=to_jax(mean), cov=StoredCovariances(cov), names=names)


def assembled(kind: type[Built], **fields: Any) -> Built:
    """A module with these fields. Equinox's own checks would show beside a short call."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def _names_in(index: Any) -> list[str]:
    is_text = getattr(getattr(index, "dtype", None), "kind", None) in ("O", "U")
    items = (
        list(index) if isinstance(index, list | tuple) or (is_text and np.ndim(index)) else [index]
    )
    return [str(item) for item in items] if all(isinstance(i, str) for i in items) else []


def _named(whole: Gaussian, keys: list[str]) -> Gaussian:
    """The entries of some names. That of a part stands for all its states, if none has it."""
    names, entries = list(whole.names or ()), []
    for key in keys:
        own = [i for i, name in enumerate(names) if name == key]
        if not (own := own or [i for i, name in enumerate(names) if name.startswith(f"{key}.")]):
            raise ValueError(unknown_name(key, whole.names, "state or channel"))
        entries += own
    mean, cov, at = to_host(whole.mean), whole._stored_cov, np.array(entries)
    if isinstance(cov, LazyCovariances):
        cov = cov.combined(np.eye(len(names), dtype=cov.dtype)[None, at])
    else:
        cov = to_host(cov)[..., at, :][..., at]
    found = gaussian_of(mean[..., at], cov, tuple(names[i] for i in entries))
    return whole._selected(found, lambda table: table[..., at])


def _by_name(whole: Gaussian, weights: Mapping[str, Numbers]) -> Float[AnyArray, " n"]:
    n = whole.mean.shape[-1]
    total = np.zeros(n, whole.mean.dtype)
    for key, given in weights.items():
        if (weight := as_floats(f"c[{key!r}]", given)).ndim:
            raise ValueError(f"c[{key!r}] must be one number; got shape {weight.shape}.")
        total = total + weight * (np.arange(n) == number_of(key, whole.names, n, "state"))
    return total


def _warn_if_cut(whole: Gaussian) -> None:
    """For a float64 estimate that meets a traced argument, which with x64 off is float32."""
    if is_traced(whole) or not would_be_cut(whole.mean):
        return
    mean, std, single = np.asarray(whole.mean), np.asarray(whole.std), np.dtype(np.float32)
    if ((std > 0) & (abs(mean.astype(single) - mean) > tolerated_error(single) * std)).any():
        warnings.warn(
            "A traced argument cuts these means to float32, which is too coarse beside their "
            'std. Call jax.config.update("jax_enable_x64", True) first.',
            AccuracyWarning,
            stacklevel=callers_level(),
        )


@numpy_or_jit
def std_of(var: Float[AnyArray, "*time n"]) -> Float[AnyArray, "*time n"]:
    """The square roots of variances."""
    xp = namespace(var)
    # The inner `where` keeps gradients finite at a variance of 0 or infinity.
    regular = (var > 0) & (var < np.inf)
    return xp.where(regular, xp.sqrt(xp.where(regular, var, 1)), var)


def standardised(
    distance: Float[AnyArray, "*time n"], std: Float[AnyArray, "*time n"], side: int
) -> Float[AnyArray, "*time n"]:
    """A limit's distance in standard deviations. A certain entry at its limit has not passed it."""
    xp = namespace(distance, std)
    is_certain = (std == 0) | xp.isinf(distance)
    scores = xp.where(is_certain, 0, distance) / xp.where(is_certain | xp.isinf(std), 1, std)
    is_ahead = xp.where(distance == 0, side > 0, distance > 0)
    return xp.where(is_certain, xp.where(is_ahead, np.inf, -np.inf).astype(scores.dtype), scores)


def brief(value: Any) -> str:
    """A field, in a few words."""
    if isinstance(value, tuple):
        return f"({', '.join(map(brief, value))})"
    if not isinstance(value, AnyArray | LazyCovariances):
        return repr(value)
    if isinstance(value, AnyArray) and value.size <= 6 and not is_traced(value):
        return " ".join(str(value).split())
    return f"{value.dtype}{list(value.shape)}"
