"""The predictive distribution of measured values, as a mixture over the parameters."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " values"]
Components = Float[np.ndarray, "draws values"]
Nodes = Float[np.ndarray, "draws values _"]

_LOG_ROOT_TAU = math.log(2 * math.pi) / 2
_NEWTON_STEPS, _TOLERANCE = 100, 1e-8  # The second is in standard deviations.

# Gauss-Legendre panels have their edges about the aggregate, in its standard deviations; about the
# value, in units of the noise; on the way from one to the other; and between the value and zero.
_ABOUT_AGGREGATE = np.linspace(-7.5, 7.5, 11)
_ABOUT_VALUE = np.outer([-1, 1], [0, 1, 2, 4, 8, 16, 64, 256, 1024]).ravel()[1:]
_ON_THE_WAY = np.linspace(0.1, 0.9, 9)
_TOWARDS_ZERO = np.array([0, 1e-4, 1e-2, 0.1, 0.4])
_FARTHEST = 100  # Standard deviations.
_NODES = 6


@dataclass(frozen=True)
class Predictive:
    """The law of some values of one channel. For each draw of the parameters, that is

    ```text
    s ~ N(location, scale²),    aggregate = exp(s) if is_log else s,    y = aggregate + noise
    ```

    Attributes:
        weights: Those of the draws, which sum to 1.
        law: That of the noise. With `"none"` any noise is a part of `s`, and with `"rounded"` the
            value is a whole number too. The others are integrated over `s` by quadrature.
        noise: The scale of normal or Student's t noise.
        df: The degrees of freedom of the second.
    """

    weights: Float[np.ndarray, " draws"]
    location: Components
    scale: Components
    is_log: bool = False
    law: Literal["none", "rounded", "normal", "student", "poisson"] = "none"
    noise: Components | None = None
    df: Float[np.ndarray, " draws"] | None = None

    @property
    def is_count(self) -> bool:
        return self.law in ("rounded", "poisson")

    def select(self, values: np.ndarray) -> Self:
        noise = None if self.noise is None else self.noise[:, values]
        location, scale = self.location[:, values], self.scale[:, values]
        return replace(self, location=location, scale=scale, noise=noise)

    @np.errstate(all="ignore")
    def log_tail(self, y: Vector, side: int) -> Vector:
        """The log-probability of a value below `y` if `side` is 1, or above it if that is -1.

        For counts, `y` lies halfway between two.
        """
        from scipy import special  # Slow to import.

        if self.law in ("none", "rounded"):
            return self._mixed(special.log_ndtr(side * self._standardised(y[None, :, None])), 0.0)
        (aggregate, log_weights), at = self._quadrature(y), y[None, :, None]
        if self.law == "poisson":
            tail = special.gammaincc if side == 1 else special.gammainc
            chance = np.where(at > -0.5, tail(at + 0.5, aggregate.clip(0)), side == -1)
            return self._mixed(np.log(chance), log_weights)
        error = side * (at - aggregate) / self._noise
        if self.law == "normal":
            return self._mixed(special.log_ndtr(error), log_weights)
        return self._mixed(np.log(special.stdtr(self._df, error)), log_weights)

    @np.errstate(all="ignore")
    def log_density(self, y: Vector) -> Vector:
        """That of `y`, or for a count its log-probability."""
        from scipy import special

        at = y[None, :, None]
        if self.law == "rounded":  # The difference keeps its digits in the nearer tail.
            below, above = self.log_tail(y + 0.5, 1), self.log_tail(y - 0.5, -1)
            beyond = np.where(below < above, self.log_tail(y - 0.5, 1), self.log_tail(y + 0.5, -1))
            return np.minimum(below, above) + np.log(-np.expm1(beyond - np.minimum(below, above)))
        if self.law == "none":
            found = self._mixed(_log_normal(self._standardised(at)), -np.log(self.scale)[..., None])
            return found - np.log(y) if self.is_log else found
        aggregate, log_weights = self._quadrature(y)
        if self.law == "poisson":
            rate = aggregate.clip(0)
            return self._mixed(
                special.xlogy(at, rate) - rate - special.gammaln(at + 1), log_weights
            )
        error, log_weights = (at - aggregate) / self._noise, log_weights - np.log(self._noise)
        if self.law == "normal":
            return self._mixed(_log_normal(error), log_weights)
        df = self._df
        constant = -special.betaln(df / 2, 0.5) - np.log(df) / 2
        return self._mixed(constant - (df + 1) / 2 * np.log1p(error**2 / df), log_weights)

    @np.errstate(all="ignore")
    def quantile(self, probability: float) -> Vector:
        """By Newton's method on the normal scores, kept inside a bracket by bisection."""
        from scipy.special import ndtri

        centre = self.weights @ self.location
        y = np.exp(centre) if self.is_log else centre
        y = y.clip(0) if self.is_count else y
        low, high = np.full((2, len(y)), [[-0.5 if self.is_count else -np.inf], [np.inf]])
        open_ = np.arange(len(y))
        for _ in range(_NEWTON_STEPS):
            law, at = self.select(open_), y[open_]
            score = ndtri(np.exp(law.log_tail(at, 1)).clip(max=1))
            miss = score - ndtri(probability)
            low[open_[miss < 0]], high[open_[miss > 0]] = at[miss < 0], at[miss > 0]
            left, right = low[open_], high[open_]
            moved = at - miss * np.exp(_log_normal(score) - law.log_density(at))
            halved = np.select(
                [np.isinf(left), np.isinf(right)],
                [at - abs(at), at + abs(at) + 1],
                (left + right) / 2,
            )
            moved = np.where((left < moved) & (moved < right), moved, halved)
            is_found = (abs(miss) < _TOLERANCE) | (moved == at)
            if self.is_count:
                is_found |= np.floor(left + 0.5) == np.ceil(right - 0.5)
            y[open_], open_ = np.where(is_found, at, moved), open_[~is_found]
            if not len(open_):
                break
        return np.ceil(y - 0.5) + 0.0 if self.is_count else y

    @property
    def _noise(self) -> Float[np.ndarray, "draws values 1"]:
        assert self.noise is not None
        return self.noise[..., None]

    @property
    def _df(self) -> Float[np.ndarray, "draws 1 1"]:
        assert self.df is not None
        return self.df[:, None, None]

    def _standardised(self, aggregate: Float[np.ndarray, "#draws values _"]) -> Nodes:
        s = np.log(aggregate.clip(0)) if self.is_log else aggregate
        return (s - self.location[..., None]) / self.scale[..., None]

    def _quadrature(self, y: Vector) -> tuple[Nodes, Nodes]:
        """Aggregates, and the logarithms of their weights, for integrands that peak near `y`."""
        at = np.broadcast_to(y, self.location.shape)[..., None]
        width = np.sqrt(at + 1) if self.law == "poisson" else self._noise
        near = np.concatenate([at + width * _ABOUT_VALUE, (abs(at) + width) * _TOWARDS_ZERO], -1)
        near, value = (
            np.nan_to_num(self._standardised(a)).clip(-_FARTHEST, _FARTHEST) for a in (near, at)
        )
        fixed = np.broadcast_to(_ABOUT_AGGREGATE, (*self.location.shape, len(_ABOUT_AGGREGATE)))
        edges = np.sort(np.concatenate([fixed, near, value * _ON_THE_WAY], -1))[..., None]
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        halves = np.diff(edges, axis=-2) / 2
        z = (edges[..., :-1, :] + halves * (nodes + 1)).reshape(*self.location.shape, -1)
        s = self.location[..., None] + self.scale[..., None] * z
        aggregate = np.exp(s).clip(max=np.finfo(float).max) if self.is_log else s
        return aggregate, np.log(halves * weights).reshape(z.shape) + _log_normal(z)

    def _mixed(self, logs: Nodes, log_weights: Nodes | float) -> Vector:
        """The logarithm of a weighted mean over the draws and the nodes."""
        terms = logs + log_weights + np.log(self.weights)[:, None, None]
        top = np.nan_to_num(terms.max((0, 2)), neginf=0)
        return top + np.log(np.exp(terms - top[:, None]).sum((0, 2)))


def _log_normal(z: np.ndarray) -> np.ndarray:
    return -(z**2) / 2 - _LOG_ROOT_TAU
