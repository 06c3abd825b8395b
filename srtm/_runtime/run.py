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

from srtm._backend.arrays import Scalar, namespace, to_numpy
from srtm._backend.compiling import is_concrete, quick_jit
from srtm._backend.control import numpy_or_jit
from srtm._backend.devices import Device, default_device, is_cpu
from srtm._backend.meshes import varying_like
from srtm._backend.precision import full_precision, is_float32_by_default
from srtm._backend.primitives.callback import redone_on_host
from srtm._backend.transfers import Packed, to_host_at_once
from srtm._checks import tolerated_error
from srtm._kalman.error import is_accurate
from srtm._kalman.estimate import JobResult, Strategy, estimate
from srtm._kalman.forms import Forms
from srtm._kalman.job import Job
from srtm._kalman.outputs import GRADIENTS, LIKELIHOOD_ONLY, Outputs
from srtm._runtime.deferral import outputs_on_accelerator
from srtm._runtime.router import Route, arrays_and_rest, choose_route, log_attempt

Result = TypeVar("Result")

_ROUGH_PASSES = 40


class DigitsLost(Exception):
    """An attempt was not accurate enough, and there is another form to fall back on."""


def run(
    job: Job, strategy: Strategy, outputs: Outputs, data_device: Device | None = None
) -> JobResult:
    """The estimates of a job. Their arrays may be NumPy's, and may end in padding.

    Those of an accelerator are fetched, unless the user's data came from it.
    """
    if not is_concrete(job, strategy):
        return _run_traced(job, strategy, outputs)
    in_form = functools.partial(attempt, job, strategy, outputs, data_device=data_device)
    return with_fallback(in_form, strategy.forms)


def run_one_pass(job: Job, strategy: Strategy, outputs: Outputs, passes: Scalar) -> JobResult:
    """`run` for an iteration that has made some `passes`.

    A pass only steers the next. So a traced one has no fallback, and a concrete one needs fewer
    digits, until the iteration has gone on for so long that rounding may be what holds it up.
    """
    if is_concrete(job, strategy):
        level = tolerated_error(job.system.A.dtype) / 10 if passes < _ROUGH_PASSES else 0
        rough = functools.partial(attempt, job, strategy, outputs, tolerance=level)
        return with_fallback(rough, strategy.forms)
    if strategy.forms[0] == "square-root":
        return run(job, strategy, outputs)
    return _through_jax(job.with_split_prior(), strategy, outputs, strategy.forms[:1])


def with_fallback(attempt: Callable[[Forms], Result], forms: Forms) -> Result:
    """Make an attempt in the first form, and if that raises `DigitsLost`, in the next."""
    with contextlib.suppress(DigitsLost):
        return attempt(forms)
    return attempt(forms[1:])


def attempt(
    job: Job,
    strategy: Strategy,
    outputs: Outputs,
    forms: Forms,
    tolerance: float = 0,
    data_device: Device | None = None,
) -> JobResult:
    """`estimate` a concrete job by the quickest route.

    This raises `DigitsLost` unless the result `is_accurate`, to any wider `tolerance`.
    """
    route, routed, device = choose_route(job, strategy, outputs, forms, data_device)
    if route is Route.NUMPY:
        return attempt_on_numpy(routed, strategy, outputs, forms, tolerance)
    log_attempt(route, forms, device)
    if device is None or is_cpu(device):
        with jax.default_device(device):
            found = _through_jax(routed, strategy, outputs, forms)
    else:
        stays = data_device is not None
        found = _on_accelerator(device, routed, strategy, outputs, forms, stays=stays)
    return _if_accurate(found, job, forms, tolerance)


def attempt_on_numpy(
    job: Job, strategy: Strategy, outputs: Outputs, forms: Forms, tolerance: float = 0
) -> JobResult:
    """`attempt` on NumPy, however large the job."""
    log_attempt(Route.NUMPY, forms)
    with np.errstate(all="ignore"):  # Overflow shows in the error estimate, as it does under JAX.
        return _if_accurate(estimate(job, strategy, outputs, forms), job, forms, tolerance)


def _if_accurate(found: JobResult, job: Job, forms: Forms, tolerance: float) -> JobResult:
    if len(forms) > 1 and not is_accurate(to_numpy(found.error), job, tolerance):
        raise DigitsLost
    return found


def _on_accelerator(
    device: Device, job: Job, strategy: Strategy, outputs: Outputs, forms: Forms, *, stays: bool
) -> JobResult:
    """`_through_jax` for a job on the host, with one transfer there and one wait.

    The results are fetched, unless they are to stay on the device.
    """
    # Arrays on the default device are left uncommitted, so that they can still go to a mesh.
    target = None if device == default_device() else device
    with jax.default_device(device):
        packed = jax.device_put(Packed.of(job, job.system.A.dtype), target)
        found = _through_jax(packed, strategy, outputs_on_accelerator(job, outputs), forms)
    if not stays:
        return to_host_at_once(found)
    to_host_at_once((found.ok, found.error))  # JAX keeps these copies, for the checks that follow.
    return found


def _through_jax(
    job: Job | Packed, strategy: Strategy, outputs: Outputs, forms: Forms
) -> JobResult:
    """`eqx.filter_jit(estimate)`, without the overhead that would show beside a short call."""
    arrays, rest = arrays_and_rest(strategy)
    # Cast any later, a derivative would sum over devices inside a branch that not all take.
    return _compiled((rest, outputs, forms), varying_like(job), arrays)


@functools.partial(quick_jit, static_argnums=0)
def _compiled(static: tuple, given: Job | Packed, arrays: list) -> JobResult:
    rest, outputs, forms = static
    job = given.unpacked() if isinstance(given, Packed) else jax.tree.map(jnp.asarray, given)
    with full_precision():  # For users' strategies too.
        return estimate(job, rest.with_arrays(arrays), outputs, forms)


def _run_traced(job: Job, strategy: Strategy, outputs: Outputs) -> JobResult:
    if "square-root" in strategy.forms:
        return _traced_with_fallback(job, strategy, outputs)
    return _nan_unless_ok(_through_jax(job.with_split_prior(), strategy, outputs, strategy.forms))


@eqx.filter_custom_jvp
def _traced_with_fallback(job: Job, strategy: Strategy, outputs: Outputs) -> JobResult:
    """The program holds the first form alone. Where that loses digits, it calls back to NumPy."""
    forms = strategy.forms
    if len(forms) == 1:
        return _nan_unless_ok(_through_jax(job.with_split_prior(), strategy, outputs, forms))
    found = _through_jax(job, strategy, outputs, forms)
    is_lost = ~is_accurate(found.error, job) & job.valid
    arrays, rest = arrays_and_rest(strategy)

    def redo(given: tuple[Job, list]) -> JobResult:
        job, on_host = given[0], rest.with_arrays(given[1])
        # A traced prior may merely be wide, and then splitting it is the cheaper cure.
        again = functools.partial(attempt_on_numpy, job.with_split_prior(), on_host, outputs)
        return _nan_unless_ok(
            with_fallback(again, forms[1:] if job.prior.sensors is None else forms)
        )

    failed_if_lost = _nan_unless_ok(found._replace(ok=found.ok & ~is_lost))
    return redone_on_host(is_lost, failed_if_lost, redo, (job, arrays))


@_traced_with_fallback.def_jvp
def _derivative_of_estimates(primals: tuple, tangents: tuple) -> tuple[JobResult, JobResult]:
    """The factor of a singular matrix has no derivative, so take that of the covariance form.

    The error estimate is then that form's too. The log-likelihood has a derivative of its own.
    """
    job, strategy, outputs = primals
    found = _traced_with_fallback(*primals)

    def in_covariance_form(job: Job) -> JobResult:
        estimates = _through_jax(job.with_split_prior(), strategy, outputs, ("stable",))
        # `filter` and `smooth` also return the log-likelihood. Its own derivative needs a backward
        # pass over the whole record, which a filter's `closing` would cut at each interval's end.
        if outputs.have_covariances:
            whole = job._replace(plan=job.plan._replace(closing=None))
            estimates = estimates._replace(log_likelihood=traced_log_likelihood(whole, strategy))
        return _nan_unless_ok(estimates._replace(ok=estimates.ok & found.ok))

    plain, derivatives = eqx.filter_jvp(in_covariance_form, (job,), tangents[:1])
    return _nan_unless_ok(found._replace(ok=plain.ok, error=plain.error)), derivatives


@eqx.filter_custom_jvp
def traced_log_likelihood(job: Job, strategy: Strategy) -> Float[Array, ""]:
    """The log-likelihood, whose derivative costs one backward pass."""
    return jnp.asarray(_run_traced(job, strategy, LIKELIHOOD_ONLY).log_likelihood)


@traced_log_likelihood.def_jvp
def _derivative_of_log_likelihood(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    estimates = _run_traced(primals[0], primals[1], Outputs.of("gradient"))
    # The gradient is in the system's own prior, so it covers that of `job.prior`.
    terms = jax.tree.map(
        lambda change, gradient: None if change is None else jnp.sum(change * gradient),
        (tangents[0].system, tangents[0].readings),
        estimates.outputs["gradient"],
        is_leaf=lambda leaf: leaf is None,
    )
    value = jnp.asarray(estimates.log_likelihood)
    return value, sum(jax.tree.leaves(terms), jnp.zeros_like(value))


@numpy_or_jit
def _nan_unless_ok(estimates: JobResult) -> JobResult:
    """A traced call cannot raise, so a failure must show in its numbers.

    Nor can it warn. So if it is in float32 by JAX's default, what would draw a warning fails.
    """
    ok, error = estimates.ok, estimates.error
    if is_float32_by_default(error.total):
        ok = ok & (error.total <= tolerated_error(error.total.dtype))

    def unless_ok(failed: float, output: Any) -> Any:
        return jax.tree.map(lambda a: namespace(a, ok).where(ok, a, failed), output)

    outputs = {
        name: unless_ok(0 if name in GRADIENTS else np.nan, output)
        for name, output in estimates.outputs.items()
    }
    return JobResult(unless_ok(-np.inf, estimates.log_likelihood), ok, error, outputs)
