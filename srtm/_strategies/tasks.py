"""What each call computes: lower, condense, recur, expand, and lay out the results.

A task is a pure function of a job, a strategy, and the way to run a pass.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from srtm._kernels import score, wide_prior
from srtm._kernels.draws import perturbed
from srtm._kernels.estimates import filter_estimates, smoother_estimates
from srtm._kernels.health import Health
from srtm._kernels.lower import Job, Lowered, lower
from srtm._kernels.passes import Derive, Pass, RecurForward, derive_nothing, over_columns, starts_of
from srtm._kernels.wide_prior import Offsets, Posterior, posterior_from, resolve
from srtm._linalg import diagonal
from srtm._results import FilterResult, Gaussian, SmootherResult
from srtm._scans.base import shifted, take

if TYPE_CHECKING:
    from srtm._strategies.filters import Filter
    from srtm._strategies.smoothers import Smoother

RunPass = Callable[[Lowered, RecurForward, Derive], Pass]


class Report(NamedTuple):
    """Whether a task's result can be trusted, and if not, why."""

    ok: Bool[Array, ""]
    health: Health


class _Run(NamedTuple):
    lowered: Lowered
    offsets: Offsets | None
    outcome: Pass
    posterior: Posterior | None
    log_likelihood: Float[Array, ""]
    report: Report


def _run(
    problem: tuple[Lowered, Offsets | None],
    valid: Bool[Array, ""],
    filter: "Filter",
    run_pass: RunPass,
    derive: Derive,
    prior_draw: Float[Array, " q"] | None = None,
) -> _Run:
    lowered, offsets = problem
    outcome = over_columns(
        lambda column: run_pass(column, filter._forward, derive),
        lowered,
        starts_of(lowered, offsets),
    )
    if offsets is None:
        posterior, fit = None, -jnp.sum(outcome.innovations**2) / 2
    else:
        triangle = wide_prior.prior_triangle(offsets)
        if prior_draw is not None:
            triangle = triangle.at[:-1, -1].set(prior_draw)
        triangle = wide_prior.updated(triangle, outcome.innovations)
        posterior = posterior_from(offsets, triangle)
        fit = wide_prior.log_evidence(offsets, triangle)
    total = fit + outcome.log_peak.sum()
    ok = valid & outcome.health.is_good() & jnp.isfinite(total)
    total = jnp.where(ok, total, -jnp.inf)
    return _Run(lowered, offsets, outcome, posterior, total, Report(ok, outcome.health))


def log_likelihood(
    job: Job, valid: Array, filter: "Filter", run_pass: RunPass
) -> tuple[Float[Array, ""], Report]:
    """The log-likelihood alone."""
    run = _run(lower(job), valid, filter, run_pass, derive_nothing)
    return run.log_likelihood, run.report


def log_likelihood_and_gradient(
    job: Job, valid: Array, filter: "Filter", run_pass: RunPass
) -> tuple[tuple[Float[Array, ""], Job], Report]:
    """The log-likelihood, and its gradient in the job's numbers: zero unless `ok`."""
    derive = functools.partial(score.score_estimates, scan=filter._scan)
    run = _run(lower(job), valid, filter, run_pass, derive)
    estimates = run.outcome.estimates
    if run.posterior is not None:
        estimates = score.resolved(estimates, run.posterior)
    gradient = eqx.filter_grad(lambda job: score.surrogate(*lower(job), estimates))(job)
    gradient = jax.tree.map(lambda g: jnp.where(run.report.ok, g, 0), gradient)
    return (run.log_likelihood, gradient), run.report


def filtered(
    job: Job, valid: Array, filter: "Filter", run_pass: RunPass, joint: bool
) -> tuple[FilterResult, Report]:
    """Everything that `Filter.filter` returns."""
    nx, l = job.plant.nx, job.plant.l
    derive = functools.partial(filter_estimates, nx=nx, l=l, joint=joint, scan=filter._scan)
    run = _run(lower(job), valid, filter, run_pass, derive)
    estimates, innovations = run.outcome.estimates, run.outcome.innovations
    if run.offsets is not None:
        estimates, innovations = _resolved_as_data_arrive(job, run, run.offsets, filter)

    realtime = estimates["after"][:, None]
    if "ahead" in estimates:
        realtime = jax.tree.map(
            lambda ahead, end: jnp.concatenate([ahead[:, :-1], end], axis=1),
            estimates["ahead"],
            realtime,
        )
    result = FilterResult(
        **_state_fields(job, run, estimates),
        realtime=by_step(realtime, job.steps),
        innovations=job.data.values_of(jnp.where(run.lowered.observed, innovations, jnp.nan)),
    )
    return result, run.report


def _resolved_as_data_arrive(
    job: Job, run: _Run, offsets: Offsets, filter: "Filter"
) -> tuple[dict[str, Gaussian], Float[Array, "N m"]]:
    """A filter knows `δ` only from the data so far."""
    (N, m), innovations = run.lowered.y.shape, run.outcome.innovations
    triangles = wide_prior.running_triangles(
        offsets, innovations, lambda op, rows, zero: filter._scan(op, rows, identity=zero)
    )
    running = posterior_from(offsets, triangles)
    after = take(running, slice(m, None, m))
    at_interval_end = after
    if (finer := job.plant.l // run.lowered.l) > 1:
        ends = (jnp.arange(N) // finer + 1) * finer
        at_interval_end = take(after, jnp.minimum(ends, N) - 1)
    known = {
        "after": after,
        "joint": after,
        "fast": take(at_interval_end, (slice(None), None)),
        "ahead": take(shifted(after, take(running, 0)), (slice(None), None)),
    }
    estimates = {
        name: resolve(estimate, known[name], _floor(job, run, name))
        for name, estimate in run.outcome.estimates.items()
    }
    return estimates, wide_prior.whitened_anew(innovations, take(running, slice(-1)))


def smoothed(
    job: Job, valid: Array, smoother: "Smoother", run_pass: RunPass, joint: bool
) -> tuple[SmootherResult, Report]:
    """Everything that `Smoother.smooth` returns."""
    derive = smoother_derive(smoother, job.plant.nx, joint)
    run = _run(lower(job), valid, smoother.filter, run_pass, derive)
    estimates = run.outcome.estimates
    if run.posterior is not None:
        estimates = {
            name: resolve(estimates[name], run.posterior, _floor(job, run, name))
            for name in estimates.keys() - {"predicted", "initial_adjoint"}
        }
    aggregate = estimates["aggregate"]
    if (defined := run.lowered.defined) is not None:
        both = defined[:, :, None] & defined[:, None, :]
        aggregate = Gaussian(
            jnp.where(defined, aggregate.mean, jnp.nan), jnp.where(both, aggregate.cov, jnp.nan)
        )
    result = SmootherResult(
        **_state_fields(job, run, estimates),
        aggregate=job.data.gaussians_of(aggregate),
        initial=estimates["initial"],
    )
    return result, run.report


def smoother_derive(smoother: "Smoother", nx: int, joint: bool = False) -> Callable:
    """`smoother_estimates`, by this smoother's recursion and form."""
    return functools.partial(
        smoother_estimates, nx=nx, joint=joint, recur=smoother.recur, form=smoother.form
    )


def sampled(
    job: Job,
    valid: Array,
    smoother_and_key: tuple["Smoother", PRNGKeyArray],
    run_pass: RunPass,
    draws: int,
) -> tuple[Float[Array, "draws T nx"], Report]:
    """Posterior paths. A traced call has no `ok` to return, so a failed one gives NaN."""
    smoother, key = smoother_and_key
    lowered, offsets = lower(job)
    derive = smoother_derive(smoother, job.plant.nx)

    def draw(key: PRNGKeyArray) -> tuple[Array, Report]:
        noise_key, prior_key = jax.random.split(key)
        prior_draw = jax.random.normal(prior_key, (len(job.wide),), lowered.y.dtype)
        problem = perturbed(noise_key, lowered), offsets
        run = _run(problem, valid, smoother.filter, run_pass, derive, prior_draw)
        fast = run.outcome.estimates["fast"]
        if run.posterior is not None:
            fast = resolve(fast, run.posterior)
        return jnp.where(run.report.ok, by_step(fast, job.steps).mean, jnp.nan), run.report

    paths, reports = jax.vmap(draw)(jax.random.split(key, draws))
    return paths, take(reports, 0)


def _floor(job: Job, run: _Run, name: str) -> Array | None:
    """The natural size of an estimate's variances, if any of them may be infinite."""
    if not any(job.plant.diffuse):
        return None
    if name == "aggregate":
        return diagonal(run.outcome.estimates["predicted"].cov[0]) * 1e-3
    return jnp.tile(run.lowered.scale[: job.plant.nx], job.plant.l if name == "joint" else 1)


def _state_fields(job: Job, run: _Run, estimates: dict[str, Gaussian]) -> dict[str, Any]:
    """The fields that a filter's result shares with a smoother's."""
    l, joint = job.plant.l, estimates.get("joint")
    fast = by_step(estimates["fast"], job.steps)
    whole_intervals = slice(job.steps // l)
    is_models_grid = run.lowered.l == l and run.lowered.uneven is None
    slow = estimates["after"][whole_intervals] if is_models_grid else fast[l - 1 :: l]
    return {
        "fast": fast,
        "slow": slow,
        "joint": None if joint is None else joint[whole_intervals],
        "log_likelihood": run.log_likelihood,
        "ok": run.report.ok,
    }


def by_step(by_interval: Gaussian, steps: int) -> Gaussian:
    """From a row for each interval to a row for each step."""
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:steps], by_interval)
