"""One run over a lowered problem: forward, then whatever the call derives from that."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srtm._kernels.condense import Condensed, SlowProblem, condense
from srtm._kernels.filtering import Forward
from srtm._kernels.health import Health, forward_health
from srtm._kernels.lower import Lowered
from srtm._kernels.wide_prior import Offsets
from srtm._linalg import diagonal
from srtm._results import Gaussian


class Derived(NamedTuple):
    """Estimates by name, with a row for each interval unless they concern the start.

    `adjoint` is there if a backward pass was run; `loss` and `sound` are its health.
    """

    estimates: dict[str, Gaussian]
    adjoint: Gaussian | None = None
    loss: Float[Array, ""] | float = 0.0
    sound: Bool[Array, ""] | bool = True


class Pass(NamedTuple):
    """The outcome of a run. `log_peak` is `-log(det(2 π S)) / 2` for each interval."""

    estimates: dict[str, Gaussian]
    innovations: Float[Array, "*columns N m"]
    log_peak: Float[Array, " N"]
    health: Health


RecurForward = Callable[[SlowProblem], Forward]
Derive = Callable[[Condensed, Forward], Derived]


def derive_nothing(condensed: Condensed, forward: Forward) -> Derived:
    """For the likelihood, which needs the innovations alone."""
    return Derived({})


def plain_pass(lowered: Lowered, recur: RecurForward, derive: Derive) -> Pass:
    """Compute every interval's means and covariances."""
    condensed = condense(lowered)
    forward = recur(condensed.problem)
    return pass_from(condensed, forward, derive(condensed, forward))


def pass_from(condensed: Condensed, forward: Forward, derived: Derived) -> Pass:
    """Gather the results of a run."""
    health = forward_health(condensed, forward)
    loss = jnp.maximum(health.loss, derived.loss)
    peaks = diagonal(forward.gain.whitener) / math.sqrt(2 * math.pi)
    return Pass(
        derived.estimates,
        forward.innovation,
        jnp.log(jnp.where(condensed.lowered.observed, peaks, 1)).sum(1),
        health._replace(loss=loss, sound=derived.sound),
    )


def starts_of(lowered: Lowered, offsets: Offsets | None) -> Float[Array, "*columns n"]:
    """The mean that the data start from, then that of each wide column if there are any."""
    if offsets is None:
        return lowered.m0
    return jnp.concatenate([lowered.m0[None], offsets.columns])


def over_columns(
    run: Callable[..., Pass], lowered: Lowered, starts: Float[Array, "*columns n"], *extras: Array
) -> Pass:
    """Run once for each start. Only the first has data, and `vmap` shares the rest."""
    if starts.ndim == 1:
        return run(lowered._replace(m0=starts), *extras)

    def column(m0: Array, has_data: Array, *extras: Array) -> Pass:
        y, u = jax.tree.map(lambda a: jnp.where(has_data, a, 0), (lowered.y, lowered.u))
        return run(lowered._replace(m0=m0, y=y, u=u), *extras)

    passes = jax.vmap(column)(starts, np.arange(len(starts)) == 0, *extras)
    log_peak, health = jax.tree.map(lambda a: a[0], passes[2:])
    return Pass(passes.estimates, passes.innovations, log_peak, health)
