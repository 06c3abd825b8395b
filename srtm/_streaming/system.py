"""A model in the form that a stream runs on, and what is believed of its state.

A stream lives on the host and in float64, whatever JAX's defaults are: its work is a
short chain of tiny steps, and its rounding builds up for as long as the plant runs.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srtm._arrays import is_traced
from srtm._checks import Verdict
from srtm._compiling import quick_jit
from srtm._kernels.wide_prior import Offsets, split_prior
from srtm._models.linear import DualRateLinearModel
from srtm._models.plant import Dynamics, Plant, dynamics_of
from srtm._models.scales import information, natural_variance, prior_width, sensor_noise

_natural_variance = quick_jit(natural_variance)


class System(NamedTuple):
    """A plant in discrete time, whose `n` states start with the user's `nx`.

    `scale` is a variance of the size that is natural for each state.
    """

    plant: Plant
    dynamics: Dynamics
    scale: Float[np.ndarray, " n"]


class Belief(NamedTuple):
    """What the samples complete by some step say of the state then.

    The state is the `n` of the system, then the sum so far of each reading that is under
    way. A wide or diffuse prior is kept out of it as `q` unknowns `δ`: given them, it is
    `N(mean @ [1, *δ], cov)`.

    Attributes:
        triangle: The whitened errors so far, and `δ`'s prior, have the sum of squares
            `|triangle @ [*δ, 1]|² - 1`.
        normaliser: The terms of the log-likelihood that do not depend on the values.
        precision: The prior precision of each of `δ`.
        diffuse: Whether that precision only stands in for none.
    """

    mean: Float[np.ndarray, "w 1+q"]
    cov: Float[np.ndarray, "w w"]
    triangle: Float[np.ndarray, "q+1 q+1"]
    normaliser: float
    precision: Float[np.ndarray, " q"]
    diffuse: Bool[np.ndarray, " q"]


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Run JAX on the CPU and in float64."""
    with jax.enable_x64(True), jax.default_device(_cpu()):
        yield


@functools.cache
def _cpu() -> object:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out.
        return None


def system_of(model: DualRateLinearModel) -> System:
    """Check that a model can be streamed, and discretise it."""
    if is_traced(model):
        raise TypeError("A Stream runs on the host; it cannot be built under jit or vmap.")
    plant, _ = model._checked_plant(Verdict())
    for name in "ABCQR":
        if np.ndim(getattr(plant, name)) == 3:
            raise ValueError(
                f"A Stream needs a time-invariant model, but {name} is time-varying. "
                "Inputs may vary, and each sample may bring its own variance."
            )
    plant = jax.tree.map(lambda array: np.array(array, np.float64), plant)
    dynamics, _ = _start(plant, np.zeros(input_count(plant)))
    with on_host():
        scale = _natural_variance(dynamics.A, dynamics.Q, dynamics.P0)
    return System(plant, dynamics, np.asarray(scale))


def input_count(plant: Plant) -> int:
    """The number of inputs."""
    return 0 if plant.B is None else plant.B.shape[1]


def prior_belief(plant: Plant, first_input: Float[np.ndarray, " nu"]) -> Belief:
    """The belief before step 0. The input serves a stationary mean."""
    dynamics, offsets = _start(plant, first_input)
    columns, precision, diffuse = map(np.asarray, offsets)
    mean = np.column_stack([dynamics.m0, *columns])
    triangle = np.diag(np.append(np.sqrt(precision), 1))
    return Belief(mean, np.asarray(dynamics.P0), triangle, 0.0, precision, diffuse)


def _start(plant: Plant, u: Float[np.ndarray, " nu"]) -> tuple[Dynamics, Offsets]:
    is_wide = prior_width(plant, sensor_noise(plant), plant.l) == "wide"
    wide = tuple(j for j, diffuse in enumerate(plant.diffuse) if diffuse or is_wide)
    with on_host():
        return jax.tree.map(np.asarray, _split_dynamics(plant, u, wide))


@functools.partial(quick_jit, static_argnums=2)
def _split_dynamics(
    plant: Plant, u: Float[Array, " nu"], wide: tuple[int, ...]
) -> tuple[Dynamics, Offsets]:
    """The dynamics, with the prior of the `wide` states taken out into offsets."""
    A, _, C, Q, _, P0 = dynamics = dynamics_of(plant, u)
    if not wide:
        return dynamics, Offsets(P0[:0], jnp.zeros(0), np.zeros(0, bool))
    informed = information(A, C, Q, jnp.tile(sensor_noise(plant), 2), plant.l)
    P0, offsets = split_prior(P0, wide, plant.diffuse, jnp.asarray(informed))
    return dynamics._replace(P0=P0), offsets
