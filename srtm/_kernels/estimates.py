"""The estimates that a filter and a smoother derive from a forward pass."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._kernels import paper_form, smoothing
from srtm._kernels.boundary import Boundary, aggregate, boundary, predicted_aggregate, unrouted
from srtm._kernels.condense import Condensed, routes
from srtm._kernels.expand import Interior, expand, expand_jointly, interior_of
from srtm._kernels.filtering import Forward
from srtm._kernels.health import backward_loss
from srtm._kernels.lower import Lowered
from srtm._kernels.passes import Derived
from srtm._kernels.smoothing import Recur, backward_from, smoothed
from srtm._results import Gaussian
from srtm._scans.base import Scan
from srtm._scans.series import Series, constant, each, rows_of


def filter_estimates(
    condensed: Condensed, forward: Forward, *, nx: int, l: int, joint: bool, scan: Scan
) -> Derived:
    """`fast` and `joint`; `after` each interval of the grid, and `ahead` of its data."""
    lowered = condensed.lowered
    estimates = {"after": leading(forward.after, nx)}
    loss = 0.0
    if lowered.l > 1:
        interior = interior_of(condensed)
        estimates |= _inside(condensed, interior, forward, constant(None, lowered.N), nx, joint)
        before = leading(forward.before, lowered.n)
        ahead = rows_of(Boundary(before.mean, before.cov))
        estimates["ahead"] = expand(lowered, interior, ahead, nx)
    else:
        states = estimates["after"]
        if l > 1:  # The grid is finer than the model's intervals: smooth within each.
            recur = functools.partial(smoothing.suffixes, scan)
            adjoint = backward_from(condensed.problem, forward, recur, every=l).adjoint
            states, loss = _smoothed_states(lowered, forward.after, adjoint, nx)
        estimates |= _single_steps(states, joint)
    return Derived(_without_negatives(estimates), loss=loss)


def smoother_estimates(
    condensed: Condensed,
    forward: Forward,
    *,
    nx: int,
    joint: bool,
    recur: Recur,
    form: str,
    terminal: Gaussian | None = None,
) -> Derived:
    """`fast`, `joint`, `after`, `initial`, `aggregate` and its `predicted` value.

    `terminal` is the adjoint of any later data, and `initial_adjoint` passes it on.
    """
    lowered, problem = condensed.lowered, condensed.problem
    if form == "paper":
        backward = paper_form.backward_from(condensed, forward, recur, terminal)
    else:
        backward = backward_from(problem, forward, recur, terminal)
    adjoint = backward.adjoint
    after, loss = _smoothed_states(lowered, forward.after, adjoint, nx)
    initial, initial_loss = _smoothed_state(
        lowered, Gaussian(problem.m0, problem.P0), backward.initial, nx
    )
    estimates = {
        "after": after,
        "initial": initial,
        "aggregate": each(aggregate, condensed.outcomes, forward, adjoint).stack(),
        "predicted": each(predicted_aggregate, condensed.outcomes, forward.before).stack()[0],
        "initial_adjoint": backward.initial,
    }
    if lowered.l > 1:
        estimates |= _inside(condensed, interior_of(condensed), forward, adjoint, nx, joint)
    else:
        estimates |= _single_steps(after, joint)
    loss = jnp.maximum(loss, initial_loss)
    return Derived(_without_negatives(estimates), adjoint, loss, backward.sound)


def _smoothed_state(
    lowered: Lowered, filtered: Gaussian, adjoint: Gaussian, nx: int
) -> tuple[Gaussian, Float[Array, ""]]:
    """The user's states given all data, and the rounding error in their variances."""
    state = smoothed(filtered, adjoint, nx)
    return state, backward_loss(filtered, adjoint, state, lowered.scale)


def _smoothed_states(
    lowered: Lowered, filtered: Gaussian, adjoint: Gaussian, nx: int
) -> tuple[Gaussian, Float[Array, ""]]:
    smooth = functools.partial(_smoothed_state, lowered, nx=nx)
    states, losses = each(smooth, filtered, adjoint).stack()
    return states, losses.max()


def leading(states: Gaussian, n: int) -> Gaussian:
    """The first `n` entries: the states that users see come before any of the core's."""
    return Gaussian(states.mean[..., :n], states.cov[..., :n, :n])


def _inside(
    condensed: Condensed,
    interior: Interior,
    forward: Forward,
    adjoint: Gaussian | Series[None],
    nx: int,
    joint: bool,
) -> dict[str, Gaussian]:
    lowered = condensed.lowered
    boundaries = each(
        functools.partial(unrouted, n=lowered.n, p=len(lowered.taps)),
        each(boundary, condensed.problem.intervals, forward, adjoint),
        routes(lowered),
    )
    estimates = {"fast": expand(lowered, interior, boundaries, nx)}
    if joint:
        estimates["joint"] = expand_jointly(lowered, interior, boundaries, nx)
    return estimates


def _single_steps(states: Gaussian, joint: bool) -> dict[str, Gaussian]:
    """Intervals of one step have no inside."""
    return {"fast": states[:, None]} | ({"joint": states} if joint else {})


def _without_negatives(estimates: dict[str, Gaussian]) -> dict[str, Gaussian]:
    """Raise to zero the variances that rounding left below it, keeping their gradients."""

    def raised(estimate: Gaussian) -> Gaussian:
        cov = estimate.cov
        on_diagonal = jnp.broadcast_to(np.eye(cov.shape[-1], dtype=bool), cov.shape)
        deficit = jnp.where(on_diagonal & (cov < 0), jax.lax.stop_gradient(cov), 0)
        return Gaussian(estimate.mean, cov - deficit)

    return {name: raised(estimate) for name, estimate in estimates.items()}
