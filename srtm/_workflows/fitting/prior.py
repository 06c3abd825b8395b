"""The user's prior as a function of a vector, and its sum with a likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from srtm._backend.programs import program_in_double
from srtm._checks import describe
from srtm._workflows.fitting.building import differentiating
from srtm._workflows.fitting.likelihood import Likelihood
from srtm._workflows.fitting.parameters import Layout, Vector, magnitudes_of

Prior = Callable[[Vector], tuple[float, Vector]]
"""Gives the log-density, which is `-inf` outside the support, and its gradient."""


def prior_of(density: Callable[[Any], Any] | None, layout: Layout, start: Vector) -> Prior | None:
    """The user's function of a pytree, checked at the starting values."""
    if density is None:
        return None

    def log_density(x: Array) -> Array:
        found = density(layout.unpack(x))
        if not isinstance(found, jax.Array | np.ndarray | np.number | float | int):
            raise TypeError(f"prior must return a log-density; got {describe(found)}.")
        if np.ndim(found):
            raise ValueError(
                f"prior must return one number; got shape {np.shape(found)}. Sum its terms."
            )
        return jnp.asarray(found, x.dtype)

    with differentiating("prior"):
        program = program_in_double(jax.value_and_grad(log_density), start)

    value, gradient = program(start)
    if not np.isfinite(value):
        raise ValueError(f"prior is {value} at the starting values. Start where it is finite.")
    if not np.isfinite(gradient).all():
        names = layout.listed(~np.isfinite(gradient))
        raise ValueError(f"The gradient of prior in {names} is not finite at the starting values.")

    def prior(x: Vector) -> tuple[float, Vector]:
        value, gradient = program(x)
        return (float(value), gradient) if np.isfinite(value) else (-np.inf, np.zeros_like(x))

    return prior


def is_covered(prior: Prior | None, x: Vector) -> Bool[np.ndarray, " p"]:
    """Which parameters the prior depends on near `x`."""
    if prior is None:
        return np.zeros(len(x), bool)
    step = 1e-6 * magnitudes_of(x) * np.random.default_rng(0).random(len(x))
    return np.any([prior(near)[1] != 0 for near in (x, x + step, x - step)], axis=0)


class Penalised:
    """A log-likelihood plus a log-prior, if there is one. It has the methods of a `Likelihood`."""

    def __init__(self, likelihood: Likelihood, prior: Prior | None) -> None:
        self.likelihood, self.step = likelihood, likelihood.step
        self._prior = prior or (lambda x: (0.0, np.zeros_like(x)))

    def __call__(self, x: Vector, sizes: Vector | None = None) -> tuple[float, Vector]:
        density, slope = self._prior(x)
        if density == -np.inf:
            return density, slope
        value, gradient = self.likelihood(x, sizes)
        return value + density, gradient + slope

    def value(self, x: Vector) -> float:
        density = self._prior(x)[0]
        return density if density == -np.inf else density + self.likelihood.value(x)

    def is_valid(self, x: Vector) -> bool:
        return self._prior(x)[0] > -np.inf and self.likelihood.is_valid(x)
