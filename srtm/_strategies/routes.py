"""Running `estimate`: on NumPy or compiled, and again in square-root form if it lost digits."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._backend.callback import redone_on_host
from srtm._backend.compiling import quick_jit
from srtm._backend.meshes import varying_like
from srtm._backend.precision import is_float32_by_default
from srtm._backend.settle import is_concrete, zero_if_none
from srtm._checks import tolerated_loss
from srtm._core.health import is_accurate
from srtm._core.job import Estimates, Job, Wanted
from srtm._core.path import Strategy, estimate
from srtm._forms import Forms
from srtm._strategies import finishing
from srtm._strategies.router import Route, arrays_and_rest, choose_route, log_attempt

Result = TypeVar("Result")


class DigitsLost(Exception):
    """An attempt was not accurate enough, and there is another form to fall back on."""


def run(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    """The estimates of a job. Their arrays may be NumPy's, and may end in padding."""
    if not is_concrete(job, strategy):
        return _run_traced(job, strategy, wanted)
    return with_fallback(functools.partial(attempt, job, strategy, wanted), strategy.forms)


def with_fallback(attempt: Callable[[Forms], Result], forms: Forms) -> Result:
    """Make an attempt in the first form, and if that raises `DigitsLost`, in the next."""
    with contextlib.suppress(DigitsLost):
        return attempt(forms)
    return attempt(forms[1:])


def attempt(job: Job, strategy: Strategy, wanted: Wanted, forms: Forms) -> Estimates:
    """`estimate` of a concrete job, by the quickest route. It may raise `DigitsLost`."""
    route, padded = choose_route(job, strategy, wanted, forms)
    if route is not Route.COMPILED:
        return attempt_on_numpy(job if route is Route.NUMPY else padded, strategy, wanted, forms)
    log_attempt(route, forms)
    if finishing.suits_the_host(job, strategy, wanted, forms):
        pending = _through_jax(padded, strategy, wanted | Wanted.PENDING, forms)
        return _if_accurate(finishing.finished(pending, job), job, forms)
    return _if_accurate(_through_jax(padded, strategy, wanted, forms), job, forms)


def attempt_on_numpy(
    job: Job, strategy: Strategy, wanted: Wanted, forms: Forms, is_costly: bool = False
) -> Estimates:
    """`attempt`, on NumPy however large the job is. `is_costly` is as for `is_accurate`."""
    log_attempt(Route.NUMPY, forms)
    with np.errstate(all="ignore"):  # Overflow shows in the error estimate, as it does under JAX.
        return _if_accurate(estimate(job, strategy, wanted, forms), job, forms, is_costly)


def run_plainly(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    """`run` for one pass of an iteration. A traced one has no fallback."""
    if is_concrete(job, strategy) or strategy.forms[0] == "square-root":
        return run(job, strategy, wanted)
    return _through_jax(job.with_split_prior(), strategy, wanted, strategy.forms[:1])


def _if_accurate(found: Estimates, job: Job, forms: Forms, is_costly: bool = False) -> Estimates:
    if len(forms) > 1 and not is_accurate(jax.tree.map(np.asarray, found.health), job, is_costly):
        raise DigitsLost
    return found


def _through_jax(job: Job, strategy: Strategy, wanted: Wanted, forms: Forms) -> Estimates:
    """`eqx.filter_jit(estimate)`, without the overhead that would show beside a short call."""
    # Cast any later, a derivative would sum over devices inside a branch that not all take.
    job = varying_like(job)
    arrays, rest = arrays_and_rest(strategy)
    return _compiled((rest, wanted, forms), job, arrays)


@functools.partial(quick_jit, static_argnums=0)
def _compiled(static: tuple, job: Job, arrays: list) -> Estimates:
    rest, wanted, forms = static
    with jax.default_matmul_precision("highest"):  # For users' strategies too.
        return estimate(jax.tree.map(jnp.asarray, job), rest.with_arrays(arrays), wanted, forms)


def _run_traced(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    if "square-root" in strategy.forms:
        return _nan_unless_ok(_traced_with_fallback(job, strategy, wanted))
    return _nan_unless_ok(_through_jax(job.with_split_prior(), strategy, wanted, strategy.forms))


@jax.jit
def _nan_unless_ok(estimates: Estimates) -> Estimates:
    """A traced call cannot raise, so a failure must show in its numbers.

    Nor can it warn. So if it is in float32 by JAX's default, what would draw a warning fails.
    """
    ok, health = estimates.ok, estimates.health
    if is_float32_by_default(health.loss):
        ok &= health.rounding <= tolerated_loss(health.loss.dtype)
    found = estimates._replace(ok=None, health=None, log_likelihood=None, gradient=None)
    return jax.tree.map(lambda a: jnp.where(ok, a, np.nan), found)._replace(
        ok=ok,
        health=health,
        log_likelihood=jnp.where(ok, estimates.log_likelihood, -np.inf),
        gradient=jax.tree.map(lambda a: jnp.where(ok, a, 0), estimates.gradient),
    )


@eqx.filter_custom_jvp
def _traced_with_fallback(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    """The program holds the first form alone. Where that loses digits, it calls back to NumPy."""
    forms = strategy.forms
    if len(forms) == 1:
        return _through_jax(job.with_split_prior(), strategy, wanted, forms)
    found = _through_jax(job, strategy, wanted, forms)
    is_lost = ~is_accurate(found.health, job) & job.valid
    # On NumPy a strategy reads none of its own arrays, and the callback must hold no tracer.
    on_host: Any = eqx.filter(strategy, eqx.is_array, inverse=True)

    def redo(job: Job) -> Estimates:
        # If the prior was traced, it may only be wide, and splitting it is the cheaper cure.
        again = functools.partial(attempt_on_numpy, job.with_split_prior(), on_host, wanted)
        return with_fallback(again, forms[1:] if job.split is None else forms)

    return redone_on_host(is_lost, found._replace(ok=found.ok & ~is_lost), redo, job)


@_traced_with_fallback.def_jvp
def _with_slopes(primals: tuple, tangents: tuple) -> tuple[Estimates, Estimates]:
    """The factor of a singular matrix has no derivative, so the estimates borrow theirs.

    The health is that of those slopes. The log-likelihood has its own, which is always right.
    """
    job, strategy, wanted = primals

    def sloped(job: Job) -> Estimates:
        estimates = _through_jax(job.with_split_prior(), strategy, wanted, ("stable",))
        if Wanted.SLOW not in wanted:  # No result shows it.
            return estimates
        whole = job._replace(plan=job.plan._replace(closing=None))
        return estimates._replace(log_likelihood=traced_log_likelihood(whole, strategy))

    (borrowed, slopes), found = (
        eqx.filter_jvp(sloped, (job,), tangents[:1]),
        _traced_with_fallback(*primals),
    )
    found = found._replace(ok=found.ok & borrowed.ok, health=borrowed.health)
    return found, jax.tree.map(zero_if_none, found, slopes)


@eqx.filter_custom_jvp
def traced_log_likelihood(job: Job, strategy: Strategy) -> Float[Array, ""]:
    """The log-likelihood, whose derivative costs one backward pass."""
    return jnp.asarray(_run_traced(job, strategy, Wanted.LIKELIHOOD).log_likelihood)


@traced_log_likelihood.def_jvp
def _with_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    estimates = _run_traced(primals[0], primals[1], Wanted.GRADIENT)
    # The gradient is in the system's own prior, so it covers that of `job.prior`.
    terms = jax.tree.map(
        lambda change, slope: None if change is None else jnp.sum(change * slope),
        (tangents[0].system, tangents[0].readings),
        estimates.gradient,
        is_leaf=lambda leaf: leaf is None,
    )
    value = jnp.asarray(estimates.log_likelihood)
    return value, sum(jax.tree.leaves(terms), jnp.zeros_like(value))


def run_on_host(job: Job, wanted: Wanted, *, is_costly: bool = False) -> Estimates:
    from srtm._strategies import quickest

    return quickest.run_on_host(job, wanted, is_costly=is_costly)
