"""One pass forward that picks where to linearise, and each site, from the data so far.

The extended filter's estimates are then those of an ordinary filter on that linear job.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from srtm._approximate import sites
from srtm._approximate.tangent import Path, Problem, Tangent, drive_of
from srtm._approximate.values import Layout, Values, Vector
from srtm._backend.arrays import AnyArray, pad, pick, to_host
from srtm._backend.compiling import quick_jit
from srtm._backend.linalg import (
    diagonal,
    dot,
    epsilon,
    on_diagonal,
    restrict,
    sandwich,
    symmetrise,
    whitener,
)
from srtm._models.functions import Functions
from srtm._models.system import System


class Sweep(NamedTuple):
    """The states before and after each step's data, and what each value was taken as."""

    predicted: Path
    filtered: Path
    site: sites.Site | None
    trust: Vector | None
    log_likelihood: Vector | None


def sweep_of(problem: Problem, layout: Layout, tangent: Tangent | None) -> Sweep:
    """Filter on a `layout` of single steps. A positive model brings its `tangent`."""
    job, values, system = problem.job, problem.values, problem.job.system
    offsets = totals = known = None
    if tangent is not None:
        system, offsets, totals = (
            dataclasses.replace(system, C=tangent.C),
            tangent.d,
            tangent.totals,
        )
    if any(system.diffuse):  # Only the sites rest on this pass, and any wide prior serves them.
        is_diffuse = pad(np.array(system.diffuse), (0, system.n - system.nx), fill=False)
        wide = is_diffuse * job.prior.scale / epsilon(system.A) ** 0.6
        system = dataclasses.replace(system, P0=system.P0 + on_diagonal(wide))
        known = on_diagonal(job.prior.scale / epsilon(system.A) ** 0.3)
    if system.R.ndim == 3:
        system, values = (
            dataclasses.replace(system, R=system.R[0]),
            dataclasses.replace(values, own=values.noise),
        )
    drive = problem.u if problem.functions else drive_of(problem)
    return to_host(_sweep(system, problem.functions, layout, values, drive, offsets, totals, known))


@quick_jit
def _sweep(
    system: System,
    functions: Functions | None,
    layout: Layout,
    values: Values,
    drive: Array | None,
    offsets: Array | None,
    totals: Array | None,
    known: Array | None,
) -> Sweep:
    plan, taps, n, dtype = layout.plan, layout.readings.taps[:, 0], system.n, system.A.dtype
    (T, m), size = layout.value.shape, n + taps.shape[1] - layout.value.shape[1]
    in_slots = jax.tree.map(layout.in_slots, (values, totals))

    def step(belief: tuple, item: tuple) -> tuple:
        (mean, cov), (t, drive, d, (own, totals)) = belief, item
        kind = t if plan.kind is None else plan.kind[t]

        def now(table: AnyArray) -> Array:
            return jnp.asarray(table)[kind if len(table) > 1 else 0]

        tap, row, channel, sample = map(now, (taps, plan.row, plan.channel, plan.sample))
        A, C, Q = (a if a.ndim == 2 else a[t] for a in (system.A, system.C, system.Q))
        if functions is None:
            x = dot(A, mean[:n, None])[:, 0] + drive
            readings = dot(C, x[:, None])[:, 0] + (0 if d is None else d)
        else:
            x, A = functions.f(mean[:n], drive)
            readings, C = functions.h(x)

        # The outcome is the step's slots, its state, and its accumulators.
        def outcome(of_lanes: Array, of_state: Array) -> Array:
            return jnp.concatenate([of_lanes[:m], of_state, of_lanes[m:]])

        H = outcome(tap[:, None] * pick(C, row), jnp.eye(n, dtype=dtype))
        W, ahead = dot(H, A), outcome(tap * pick(readings, row), x)
        if plan.held is not None:
            adds = (now(plan.held)[:, None] == np.arange(size - n)[None]).astype(dtype)
            adds = outcome(adds, jnp.zeros((n, size - n), dtype))
            W, ahead = jnp.concatenate([W, adds], 1), ahead + dot(adds, mean[n:, None])[:, 0]
        joint = symmetrise(sandwich(W, cov) + sandwich(H, Q))

        targets, found = sites.targets_of(own, None), None
        if own.has_sites:
            cavity = sites.on_sites_scale(own, ahead[:m], diagonal(joint)[:m], totals)
            is_blind = None if known is None else diagonal(joint - sandwich(H, known))[:m] > 0
            found = _taken_as(own, *cavity, is_blind)
            targets = sites.linear_targets(
                own, sites.targets_of(own, sites.sites_from(found[0])), totals
            )
        R = jnp.where(sample[:, None] == sample[None], system.R[channel[:, None], channel[None]], 0)
        R = jnp.where(targets.variance[:, None] < 0, R, on_diagonal(targets.variance))
        white = jnp.where(
            own.observed[:, None], whitener(restrict(joint[:m, :m] + R, own.observed)), 0
        )
        K, error = dot(joint[m:, :m], white.T), jnp.where(own.observed, targets.y - ahead[:m], 0)
        mean = ahead[m:] + dot(K, white, error[:, None])[:, 0]
        return (mean, joint[m:, m:] - dot(K, K.T)), (x, mean[:n], found)

    empty = (0, size - n)
    start = pad(system.m0, empty), pad(system.P0, empty, empty)
    _, (predicted, filtered, found) = lax.scan(
        step, start, (jnp.arange(T), drive, offsets, in_slots)
    )
    return Sweep(predicted, filtered, *jax.tree.map(layout.of_slots, found or (None,) * 3))


def _taken_as(
    values: Values, mean: Vector, variance: Vector, is_blind: AnyArray | None
) -> tuple[sites.Site, Vector, Vector]:
    """Each value's site, trust and term of the likelihood, given the belief before it.

    A belief that `is_blind` is the stand-in for a diffuse start. Its mean must not make a value an
    outlier, and its width must not place one that is a bound on one side only.
    """
    if is_blind is None:
        site, trust, log_density = sites.matched(values, mean, variance)
    else:
        guess, is_bound = sites.first_guess(values), jnp.zeros_like(is_blind)
        if values.side is not None:
            is_bound |= values.side != 0
        if values.counts is not None:
            is_bound |= (values.counts > 0) & (values.y == 0)
        is_guessed = is_blind & is_bound
        mean = jnp.where(is_blind, guess.mean, mean)
        variance = jnp.where(is_guessed, 1 / guess.precision, variance)
        site, trust, log_density = sites.matched(values, mean, variance)
        site = sites.Site(*(jnp.where(is_guessed, a, b) for a, b in zip(guess, site, strict=True)))
    return site, trust, sites.correction(values, site, log_density, mean, variance)
