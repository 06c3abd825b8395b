"""The contract of a user's own `recur`, which knows nothing of the columns of a mean."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from srtm._backend.arrays import AnyArray
from srtm._checks import describe
from srtm._kalman.forms.smoothing import combine, identity_like, step_back
from srtm._kalman.forms.types import (
    Adjoint,
    Belief,
    CondensedProblem,
    FormName,
    ForwardPass,
    Interval,
    SmootherElement,
)
from srtm._results import Gaussian, gaussian_of
from srtm._scans.base import Scan, prefixes
from srtm._scans.loop import recurrence
from srtm._scans.series import Series, each

Moments = tuple[Float[Array, "N n"], Float[Array, "N n n"]]


@dataclass(frozen=True, eq=False)
class SlowProblem:
    """What a `Filter` solves: a Kalman filtering problem at the slow rate.

    Its state is the model's, followed by any accumulators that the windows need.

    Attributes:
        m0: The mean before the first interval.
        P0: The covariance before the first interval.
        intervals: The `N` intervals; `intervals.stack()` gives their arrays.
        scale: A variance of the size that is natural for each state.
    """

    m0: Float[Array, " n"]
    P0: Float[Array, "n n"]
    intervals: Series[Interval]
    scale: Float[Array, " n"]


def filtered_by_recur(
    recur: Callable[[SlowProblem], Gaussian], owner: str, problem: CondensedProblem
) -> Belief:
    """The filtered states, from a `Filter.recur`."""
    (m0, P0), shape = problem.prior, (len(problem.intervals), len(problem.scale))

    def column(j: Array | int) -> Moments:
        intervals = each(lambda k: k._replace(b=k.b[..., j], y=k.y[..., j]), problem.intervals)
        filtered = recur(
            SlowProblem(
                jnp.asarray(m0)[:, j], jnp.asarray(P0), intervals, jnp.asarray(problem.scale)
            )
        )
        if not isinstance(filtered, Gaussian) or filtered.mean.shape != shape:
            raise TypeError(
                f"{owner}.recur must return a Gaussian whose mean has shape {shape}; "
                f"got {describe(filtered)}."
            )
        return jnp.asarray(filtered.mean), jnp.asarray(filtered.cov)

    return Belief(*_for_each(column, m0.shape[1]))


def smoothed_by_recur(
    recur: Callable[[Series[SmootherElement]], Moments],
    elements: Series[SmootherElement],
    columns: int,
) -> tuple[Float[AnyArray, "N n c"], Float[AnyArray, "N n n"]]:
    """The vectors and the matrix after each element, from a `Smoother.recur`."""
    return _for_each(lambda j: recur(each(lambda k: k._replace(g=k.g[..., j]), elements)), columns)


def _for_each(column: Callable[[Array | int], Moments], count: int) -> tuple[AnyArray, AnyArray]:
    """The means side by side, and the covariances that they share."""
    if count == 1:
        mean, cov = column(0)
        return mean[..., None], cov
    means, covs = jax.vmap(column)(jnp.arange(count))
    return jnp.moveaxis(means, 0, -1), covs[0]


def filter_recur(
    forward: Callable[[CondensedProblem], ForwardPass], form: FormName, problem: SlowProblem
) -> Gaussian:
    """A `Filter.recur`, from its `forward`."""
    intervals = each(lambda k: k._replace(b=k.b[..., None], y=k.y[..., None]), problem.intervals)
    prior, m = Belief(problem.m0[:, None], problem.P0), jax.eval_shape(intervals.stack).y.shape[1]
    form = "paper" if form == "paper" else "stable"  # The problem holds no factors.
    mean, cov = forward(CondensedProblem(prior, problem.scale, intervals, m, form)).after
    return gaussian_of(mean[..., 0], cov)


def smoother_recur(scan: Scan | None, elements: Series[SmootherElement]) -> Moments:
    """A `Smoother.recur` by a scan, or by a loop if there is none."""
    elements = each(lambda k: k._replace(g=k.g[..., None]), elements)
    _, g, S = jax.eval_shape(elements.stack)
    zero = Adjoint(*(jnp.zeros(a.shape[1:], a.dtype) for a in (g, S)))
    if scan is None:
        g, S = recurrence(step_back, zero, elements, reverse=True)
    else:
        _, g, S = prefixes(scan, combine, elements, identity_like(zero), reverse=True)
    return jnp.asarray(g)[..., 0], jnp.asarray(S)
