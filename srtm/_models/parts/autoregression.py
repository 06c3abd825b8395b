"""Stationary autoregressions, of one series or of several."""

import operator
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from srtm._arrays import Integer, Numbers, as_floats
from srtm._backend.arrays import AnyArray, is_traced, namespace, pad
from srtm._backend.linalg import epsilon
from srtm._checks import Verdict
from srtm._models.parts.algebra import Part
from srtm._models.parts.arguments import finite, nonnegative, require_room, required
from srtm._models.parts.block import Block


class ARMA(Part):
    """A stationary series with a mean of zero, from a stationary start.

    ```text
    x[t] = ar[0] x[t-1] + ar[1] x[t-2] + … + e[t] + ma[0] e[t-1] + …,    e ~ N(0, variance)
    ```
    """

    ar: Float[AnyArray, " p"]
    ma: Float[AnyArray, " q"]
    variance: Float[AnyArray, ""]

    def __init__(
        self, ar: Numbers = (), ma: Numbers = (), *, variance: Numbers, name: str | None = None
    ) -> None:
        self.name = name
        self.ar = ar = finite(self, "ar", ar, is_vector=True)
        self.ma = ma = finite(self, "ma", ma, is_vector=True)
        self.variance = nonnegative(self, "variance", variance)
        n = max(len(ar), len(ma) + 1)
        require_room(self, n, "ar and ma are its coefficients, and not the series itself.")
        if len(ar):
            _require_stationary(self, ar[:, None, None])

    def matrices(self) -> Mapping[str, Any]:
        """Harvey's form, whose first state is the series."""
        if (n := max(len(self.ar), len(self.ma) + 1)) == 1:
            # In closed form, a model with many such parts has no loop to compile for each.
            pole = self.ar.reshape(()) if len(self.ar) else np.zeros(())
            pole = required(self, "ar", pole, abs(pole) < 1, "between -1 and 1")
            return {"A": pole, "Q": self.variance, "P0": self.variance / (1 - pole) / (1 + pole)}
        A = pad(self.ar[:, None], (0, n - len(self.ar)), (0, n - 1)) + np.eye(n, k=1)
        loading = pad(pad(self.ma, (1, 0), fill=1), (0, n - 1 - len(self.ma)))
        return {"A": A, "Q": self.variance * loading[:, None] * loading[None], "P0": "stationary"}


class VAR(Part):
    """Several stationary series with means of zero, from a stationary start.

    ```text
    x[t] = coefficients[0] @ x[t-1] + coefficients[1] @ x[t-2] + … + e[t],    e ~ N(0, cov)
    ```

    `var[i]` is the part for series `i`, and `gdp, ip = var` unpacks them. They share their states.

    Args:
        coefficients: `(lags, k, k)`. Row `i` of each matrix is the equation of series `i`.
        cov: `(k, k)`.
    """

    coefficients: Float[AnyArray, "lags k k"]
    cov: Float[AnyArray, "k k"]

    def __init__(self, coefficients: Numbers, cov: Numbers, *, name: str | None = None) -> None:
        self.name = name
        coefficients = as_floats(f"The coefficients of {self!r}", coefficients)
        cov, shape = as_floats(f"The cov of {self!r}", cov), coefficients.shape
        if len(shape) != 3 or shape[1] != shape[2] or not coefficients.size:
            hint = " For one lag, put the matrix in a list." if len(shape) == 2 else ""
            raise ValueError(
                f"The coefficients of {self!r} must have shape (lags, k, k), for k series; "
                f"got {shape}.{hint}"
            )
        if cov.shape != shape[1:]:
            raise ValueError(
                f"The cov of {self!r} must have shape {shape[1:]}, for {shape[1]} series; "
                f"got {cov.shape}."
            )
        require_room(self, shape[0] * shape[1], "Take fewer lags or series.")
        self.coefficients, self.cov = (
            finite(self, argument, array.ravel(), is_vector=True).reshape(array.shape)
            for argument, array in {"coefficients": coefficients, "cov": cov}.items()
        )
        if not is_traced(cov):  # Otherwise the model finds the fault, in its `Q`.
            Verdict().covariance(f"The cov of {self!r}", np.asarray(cov))
        _require_stationary(self, self.coefficients)

    def matrices(self) -> Mapping[str, Any]:
        """The companion form, whose states are the series and then their lags."""
        lags, k, _ = self.coefficients.shape
        earlier = (0, (lags - 1) * k)
        return {
            "A": _companion(self.coefficients),
            "C": np.eye(k, lags * k),
            "Q": pad(self.cov, earlier, earlier),
            "P0": "stationary",
            "states": [f"{i}.lag{j}" if j else str(i) for j in range(lags) for i in range(k)],
        }

    def __len__(self) -> int:
        return len(self.cov)

    def __getitem__(self, series: Integer) -> Part:
        if not hasattr(series, "__index__"):
            raise TypeError(f"A series of {self!r} is chosen by its number; got {series!r}.")
        if not -len(self) <= (index := operator.index(series)) < len(self):
            raise IndexError(f"{self!r} has {len(self)} series, so it has no series {index}.")
        return VARSeries(self, index % len(self))

    def __iter__(self) -> Iterator[Part]:
        return map(self.__getitem__, range(len(self)))

    @staticmethod
    def _row(part: Any, block: Block, aggregation: str) -> Float[AnyArray, "1 n"]:
        raise ValueError(
            f"{part!r} holds {len(part)} series, and a channel reads one number. Choose a series "
            "by its index, as in var[0], or add several, as in var[0] + 0.5 * var[1]."
        )


class VARSeries(Part):
    """One series of a `VAR`, with the states of them all."""

    var: VAR
    index: int = eqx.field(static=True)

    def __init__(self, var: VAR, index: int) -> None:
        self.var, self.index, self.name, self._identity = var, index, var.name, var._identity

    def matrices(self) -> Mapping[str, Any]:
        return self.var.matrices()

    @property
    def _kind(self) -> str:
        return self.var._kind

    @staticmethod
    def _row(part: Any, block: Block, aggregation: str) -> Float[AnyArray, "1 n"]:
        return block.C[part.index : part.index + 1]

    def __repr__(self) -> str:
        return f"{self.var!r}[{self.index}]"


def _companion(coefficients: Float[AnyArray, "lags k k"]) -> Float[AnyArray, "n n"]:
    lags, k, _ = coefficients.shape
    equations = coefficients.transpose(1, 0, 2).reshape(k, lags * k)
    return namespace(equations).concatenate([equations, np.eye((lags - 1) * k, lags * k)])


def _require_stationary(part: Part, coefficients: Float[AnyArray, "lags k k"]) -> None:
    """If they are traced, the stationary start becomes NaN instead, which any call then reports."""
    if not is_traced(coefficients) and (growth := _growth(np.asarray(coefficients))) >= 1:
        raise ValueError(
            f"{part!r} is not stationary: it is explosive or has a unit root, as it grows by a "
            f"factor of {growth:.6g} a step. Take smaller coefficients, and a Level or a Trend "
            "for what wanders."
        )


def _growth(coefficients: Float[np.ndarray, "lags k k"]) -> float:
    """The largest root; 1 if only rounding keeps one inside the unit circle.

    A root with a neighbour has few digits, but the lag polynomial beside it on the circle has
    them all. Bauer's condition number tells whether that is singular, in any units.
    """
    (lags, k, _), roots = coefficients.shape, np.linalg.eigvals(_companion(coefficients))
    powers = np.exp(-1j * np.outer(np.unique(abs(np.angle(roots))), np.arange(1, lags + 1)))
    try:
        inverses = np.linalg.inv(np.eye(k) - np.tensordot(powers, coefficients, 1))
        sizes = np.eye(k) + abs(coefficients).sum(0)
        condition = abs(np.linalg.eigvals(abs(inverses) @ sizes)).max()
    except np.linalg.LinAlgError:
        condition = np.inf
    return max(
        float(abs(roots).max()), float(4 * lags * k * epsilon(coefficients) * condition >= 1)
    )
