"""One pass forward that picks where to linearise, and each site, from the data so far.

The extended filter's estimates are then those of an ordinary filter on that linear job.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from srtm._backend.arrays import AnyArray, pad, pick, stop_gradient, to_host
from srtm._backend.compiling import on_cpu, quick_jit
from srtm._backend.linalg import (
    diagonal,
    dot,
    epsilon,
    on_diagonal,
    sandwich,
    symmetrise,
)
from srtm._kalman.condense import interval_of
from srtm._kalman.forms.filtering import filter_step
from srtm._kalman.forms.types import Belief
from srtm._models.functions import Functions
from srtm._models.system import System
from srtm._nonlinear import sites
from srtm._nonlinear.linearisation import drive_of
from srtm._nonlinear.outliers import Runs
from srtm._nonlinear.positive.logarithms import LogLinearisation
from srtm._nonlinear.problem import Path, Problem
from srtm._nonlinear.values import Layout, Values, Vector


class ExtendedFilterPass(NamedTuple):
    """The states before and after each step's data, and what each value was taken as.

    Attributes:
        added_noise: What each step adds to `Q`, where heavy tails led the filter to start over.
    """

    predicted: Path
    filtered: Path
    added_noise: Float[AnyArray, "T n n"] | None
    site: sites.Site | None
    trust: Vector | None
    cavity: sites.Cavity | None


def extended_filter(problem: Problem, linear: LogLinearisation | None) -> ExtendedFilterPass:
    """Filter a problem on single steps. A positive model brings its `linear`."""
    job, system, layout = problem.job, problem.job.system, problem.layout
    offsets, known = np.zeros(len(problem.values.y), system.A.dtype), None
    if linear is not None:
        layout, offsets = layout.with_weights(linear.weights(problem.entries)), linear.offsets
    if any(system.diffuse):  # Only the sites rest on this pass, and any wide prior serves them.
        is_diffuse = pad(np.array(system.diffuse), (0, system.n - system.nx), fill=False)
        wide = is_diffuse * job.prior.scale / epsilon(system.A) ** 0.6
        system = dataclasses.replace(system, P0=system.P0 + on_diagonal(wide))
        known = on_diagonal(job.prior.scale / epsilon(system.A) ** 0.3)
    drive = problem.u if problem.functions else drive_of(problem)
    return to_host(
        _filter(system, problem.functions, layout, problem.values, drive, offsets, known)
    )


@on_cpu()
@quick_jit
def _filter(
    system: System,
    functions: Functions | None,
    layout: Layout,
    values: Values,
    drive: Array | None,
    offsets: Array,
    known: Array | None,
) -> ExtendedFilterPass:
    plan, weights, n, dtype = layout.plan, layout.readings.weights[:, 0], system.n, system.A.dtype
    (T, m), size = layout.value.shape, n + weights.shape[1] - layout.value.shape[1]
    on_grid = jax.tree.map(
        lambda a: layout.to_grid(jnp.broadcast_to(a, offsets.shape)), (values, offsets)
    )

    def step(state: tuple, item: tuple) -> tuple:
        (mean, cov, runs, doubt), (t, drive, (own, offsets)) = state, item
        kind = t if plan.kind is None else plan.kind[t]

        def now(table: AnyArray) -> Array:
            return jnp.asarray(table)[kind if len(table) > 1 else 0]

        weight, row, channel, sample = map(now, (weights, plan.row, plan.channel, plan.sample))
        A, C, Q = (a if a.ndim == 2 else a[t] for a in (system.A, system.C, system.Q))
        if functions is None:
            x = dot(A, mean[:n, None])[:, 0] + drive
            readings = dot(C, x[:, None])[:, 0]
        else:
            x, A, carried, _ = functions.step(mean[:n], drive, Q)
            Q = Q if carried is None else carried
            readings, C = functions.h(x)
        added = None if doubt is None else symmetrise(sandwich(A, doubt))
        Q = Q if added is None else Q + added

        # The outcome is the step's measurement rows, its state, and its accumulators.
        def outcome(of_rows: Array, of_state: AnyArray) -> Array:
            return jnp.concatenate([of_rows[:m], of_state, of_rows[m:]])

        H = outcome(weight[:, None] * pick(C, row), jnp.eye(n, dtype=dtype))
        W, ahead = dot(H, A), outcome(weight * pick(readings, row), x)
        if plan.held is not None:
            adds = (now(plan.held)[:, None] == np.arange(size - n)[None]).astype(dtype)
            adds = outcome(adds, jnp.zeros((n, size - n), dtype))
            W, ahead = jnp.concatenate([W, adds], 1), ahead + dot(adds, mean[n:, None])[:, 0]
        noise, ahead = symmetrise(sandwich(H, Q)), ahead + pad(offsets, (0, size))

        targets, found = sites.targets_of(own, None), None
        if own.has_sites:
            joint = sandwich(W, cov) + noise
            variance = diagonal(joint)[:m]
            cavity = sites.proper_moments(own, ahead[:m], variance)
            is_diffuse_guess = (
                None if known is None else variance > diagonal(sandwich(H[:m], known))
            )
            found = _site_given_prediction(own, *cavity, is_diffuse_guess)
            targets = sites.targets_of(own, sites.sites_from(found[0]))
            if runs is not None:
                runs, doubt = _doubt(runs, own, channel, ahead[:m], found[1], joint, C)
        R = jnp.where(sample[:, None] == sample[None], system.R[channel[:, None], channel[None]], 0)
        R = jnp.where(targets.variance[:, None] < 0, R, on_diagonal(targets.variance))
        # The step is a slow-rate interval in the state's error, whose mean before it is zero.
        offset, y = ahead[:, None], targets.y[:, None]
        interval = interval_of(W, noise, offset, R, y, own.observed)
        after = filter_step(Belief(jnp.zeros((size, 1), dtype), cov), interval).after
        return (after.mean[:, 0], after.cov, runs, doubt), (x, after.mean[:n, 0], added, found)

    empty, runs, doubt = (0, size - n), None, None
    if values.df is not None:
        runs, doubt = Runs(*jnp.zeros((4, len(system.R)), dtype)), jnp.zeros((n, n), dtype)
    start = pad(system.m0, empty), pad(system.P0, empty, empty), runs, doubt
    _, (*by_step, found) = lax.scan(step, start, (jnp.arange(T), drive, on_grid))
    return ExtendedFilterPass(*by_step, *jax.tree.map(layout.from_grid, found or (None,) * 3))


def _doubt(
    runs: Runs,
    values: Values,
    channel: Int[Array, " m"],
    mean: Vector,
    trust: Vector,
    joint: Float[AnyArray, "outcomes outcomes"],
    C: Float[AnyArray, "rows n"],
) -> tuple[Runs, Float[AnyArray, "n n"]]:
    """The runs after a step, and what to add to its states' covariance if one shows them wrong.

    That makes the error an ordinary one, and touches each state as far as the value bears on it.
    `joint` is the predicted covariance of the values' aggregates and then the states.
    """
    m, n = len(mean), C.shape[1]
    variance, cross, P = diagonal(joint)[:m], joint[:m, m : m + n], joint[m : m + n, m : m + n]

    def squared_correlations(rows: Float[AnyArray, "k n"]) -> Float[Array, "m k"]:
        product = variance[:, None] * diagonal(sandwich(rows, P))[None]
        return jnp.minimum(dot(cross, rows.T) ** 2 / jnp.where(product > 0, product, np.inf), 1)

    relevance = squared_correlations(C[: len(runs.cost)])
    runs, is_lost = runs.after(values, channel, mean, variance, trust, relevance, n)
    errors = sites.first_guess(values).mean - mean
    growth = jnp.where(is_lost, errors**2 / jnp.where(variance > 0, variance, np.inf), 0)
    growth = (growth[:, None] * squared_correlations(jnp.eye(n, dtype=P.dtype))).max(0)
    factors = stop_gradient(growth) ** 0.5
    return runs, P * factors[:, None] * factors[None]


def _site_given_prediction(
    values: Values, mean: Vector, variance: Vector, is_diffuse_guess: AnyArray | None
) -> tuple[sites.Site, Vector, sites.Cavity]:
    """Each value's site, trust and cavity, given the belief before it.

    Where it `is_diffuse_guess`, the belief is a wide prior in place of a diffuse one. Its mean must
    not make a value an outlier, and its width must not place one that is a one-sided bound.
    """
    if is_diffuse_guess is None:
        site, trust, log_density = sites.match_moments(values, mean, variance)
    else:
        guess, is_bound = sites.first_guess(values), jnp.zeros_like(is_diffuse_guess)
        if values.side is not None:
            is_bound |= values.side != 0
        if values.counts is not None:
            is_bound |= values.is_count & (values.y == 0)
        is_guessed = is_diffuse_guess & is_bound
        mean = jnp.where(is_diffuse_guess, guess.mean, mean)
        variance = jnp.where(is_guessed, 1 / guess.precision, variance)
        site, trust, log_density = sites.match_moments(values, mean, variance)
        site = sites.Site(*(jnp.where(is_guessed, a, b) for a, b in zip(guess, site, strict=True)))
    return site, trust, sites.Cavity(mean, variance, log_density)
