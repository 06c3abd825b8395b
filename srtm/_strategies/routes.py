"""Where a job runs: on NumPy at once, compiled for a padded length, or through JAX as it is.

NumPy needs no compiler but is slower, so it takes each job until the time spent on jobs of
that size would have paid for compiling them. That never costs more than twice the better
choice. Times are estimated and not measured, so a program always takes the same routes.
"""

import functools
from collections.abc import Callable, Hashable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srtm._backend.arrays import AnyArray, is_on_host, is_traced
from srtm._backend.compiling import is_on_cpu, quick_jit
from srtm._backend.control import sharing_across_batch
from srtm._backend.meshes import varying_like
from srtm._backend.precision import is_float32_by_default
from srtm._backend.settle import is_concrete, zero_if_none
from srtm._checks import tolerated_loss
from srtm._core.health import is_accurate
from srtm._core.job import Estimates, Job, Wanted
from srtm._core.padding import padded
from srtm._core.path import Strategy, estimate
from srtm._forms import STABLE
from srtm._recent import Recent
from srtm._strategies import finishing
from srtm._strategies.costs import compiling_seconds, numpy_seconds
from srtm._strategies.recursions import LOOP_OR_TREE

Attempt = Callable[[Job, Strategy, Wanted], Estimates]

_FEWEST_TO_SHARE = 32
_QUICKEST = Strategy(LOOP_OR_TREE, LOOP_OR_TREE)

# The NumPy time that each kind of job has cost.
_spent: Recent[float] = Recent(1024)


def run(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    """`estimate`, in the square-root form if need be. Its arrays may be NumPy's, and padded."""
    if not is_concrete(job, strategy):
        return _traced(job, strategy, wanted)
    return _until_accurate(attempt, job, strategy, wanted)


def run_plainly(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    """Likewise, but a traced job does not hand over, which would be most of its program."""
    if is_concrete(job, strategy) or strategy.is_factored:
        return run(job, strategy, wanted)
    return _through_jax(job.with_split_prior(), strategy, wanted | Wanted.AS_IS)


def run_on_host(
    job: Job, wanted: Wanted, strategy: Strategy = _QUICKEST, *, is_costly: bool = False
) -> Estimates:
    """Likewise, on NumPy however large the job is. `is_costly` is as for `is_accurate`."""
    on_host = functools.partial(_attempt_on_host, is_costly=is_costly)
    return _until_accurate(on_host, job, strategy, wanted, is_costly)


def _until_accurate(
    attempt: Attempt, job: Job, strategy: Strategy, wanted: Wanted, is_costly: bool = False
) -> Estimates:
    estimates = attempt(job, strategy, wanted)
    if strategy.successor is None:
        return estimates
    if is_accurate(jax.tree.map(np.asarray, estimates.health), job, is_costly):
        return estimates
    return attempt(job, strategy.successor, wanted)


def attempt(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    """`estimate` for a concrete job, in the strategy's own form and by the quickest route."""
    may_take_numpy = strategy.filter.on_host and strategy.smoother.on_host and is_on_cpu()
    if not (may_take_numpy and is_on_host(job)):
        return _through_jax(job, strategy, wanted)
    shared = padded(job) if all(half.form.takes_padding for half in strategy) else job
    key = strategy, wanted, sizes_of(shared)
    spent, limit = _spent.get(key) or 0.0, compiling_seconds(strategy.is_parallel)
    if spent < limit:
        spent += _stand_ins(job, strategy, wanted)[0][0]
    _spent[key] = spent
    if spent < limit:
        return _attempt_on_host(job, strategy, wanted)
    if not finishing.suits_the_host(job, strategy, wanted):
        return _through_jax(shared, strategy, wanted)
    return finishing.finished(_through_jax(shared, strategy, wanted | Wanted.PENDING), job)


def _attempt_on_host(
    job: Job, strategy: Strategy, wanted: Wanted, is_costly: bool = False
) -> Estimates:
    """NumPy is as silent about overflow here as JAX is."""
    options = [stand_in for _, stand_in in _stand_ins(job, strategy, wanted)]
    with np.errstate(all="ignore"):
        estimates = estimate(job, options[0], wanted)
        # A tree multiplies long runs of transitions, which can lose what a loop does not.
        is_good = estimates.ok and is_accurate(estimates.health, job, is_costly)
        if not is_good and options[0].is_parallel and len(options) > 1:
            estimates = estimate(job, options[1], wanted)
    return estimates


def sizes_of(job: Job) -> Hashable:
    """What jobs must have in common to share a program."""
    leaves, structure = jax.tree.flatten(job)
    return structure, job.system.A.dtype, *[getattr(leaf, "shape", ()) for leaf in leaves]


def _stand_ins(job: Job, strategy: Strategy, wanted: Wanted) -> list[tuple[float, Strategy]]:
    """The strategies that NumPy may take, each with its time, the quickest first."""
    stand_ins = map(Strategy, strategy.filter.on_host, strategy.smoother.on_host)
    options = [(numpy_seconds(job, s, wanted), s) for s in stand_ins]
    return sorted(options, key=lambda option: option[0])


def _through_jax(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    """`eqx.filter_jit`, without the overhead that would show beside a short call."""
    # Cast any later, a derivative would sum over devices inside a branch that not all take.
    job = varying_like(job)
    leaves, structure = jax.tree.flatten(strategy)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    static = wanted, structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    may_share = not strategy.is_parallel and len(job.readings.y) >= _FEWEST_TO_SHARE
    if may_share and is_traced(job.readings.observed):
        return _compiled_for_batch(static, job, arrays)
    return _compiled(static, job, arrays)


@functools.partial(quick_jit, static_argnums=0)
def _compiled(static: tuple, job: Job, arrays: list) -> Estimates:
    wanted, structure, others = static
    strategy = structure.unflatten(
        o if a is None else a for a, o in zip(arrays, others, strict=True)
    )
    with jax.default_matmul_precision("highest"):  # For users' strategies too.
        return estimate(jax.tree.map(jnp.asarray, job), strategy, wanted)


@functools.partial(jax.jit, static_argnums=0)
def _compiled_for_batch(static: tuple, job: Job, arrays: list) -> Estimates:
    """Series of one model that have the same gaps have the same covariances."""
    system, readings = job.system, job.readings

    def with_gaps(observed: Bool[AnyArray, "N m"]) -> Estimates:
        return _compiled(
            static, job._replace(readings=readings._replace(observed=observed)), arrays
        )

    model = system.A, system.C, system.Q, system.R, system.P0, readings.taps, readings.variance
    return sharing_across_batch(with_gaps, readings.observed, model)


def _traced(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    if strategy.successor is None and not strategy.is_factored:
        return _nan_unless_ok(_through_jax(job.with_split_prior(), strategy, wanted))
    return _nan_unless_ok(_handing_over(job, strategy, wanted))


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
def _handing_over(job: Job, strategy: Strategy, wanted: Wanted) -> Estimates:
    job = job.with_split_prior() if strategy.is_factored else job
    return _through_jax(job, strategy, wanted | Wanted.ACCURACY)


@_handing_over.def_jvp
def _with_slopes(primals: tuple, tangents: tuple) -> tuple[Estimates, Estimates]:
    """The factor of a singular matrix has no derivative, so the estimates borrow theirs.

    The health is that of those slopes. The log-likelihood has its own, which is always right.
    """
    job, strategy, wanted = primals

    def sloped(job: Job) -> Estimates:
        plain = Strategy(*(half._replace(form=STABLE) for half in strategy))
        estimates = _through_jax(job.with_split_prior(), plain, wanted | Wanted.AS_IS)
        if Wanted.SLOW not in wanted:  # No result shows it.
            return estimates
        whole = job._replace(plan=job.plan._replace(closing=None))
        return estimates._replace(log_likelihood=traced_log_likelihood(whole, strategy))

    (borrowed, slopes), found = (
        eqx.filter_jvp(sloped, (job,), tangents[:1]),
        _handing_over(*primals),
    )
    found = found._replace(ok=found.ok & borrowed.ok, health=borrowed.health)
    return found, jax.tree.map(zero_if_none, found, slopes)


@eqx.filter_custom_jvp
def traced_log_likelihood(job: Job, strategy: Strategy) -> Float[Array, ""]:
    """The log-likelihood, whose derivative costs one backward pass."""
    return jnp.asarray(_traced(job, strategy, Wanted.LIKELIHOOD).log_likelihood)


@traced_log_likelihood.def_jvp
def _with_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    estimates = _traced(primals[0], primals[1], Wanted.GRADIENT)
    # The gradient is in the system's own prior, so it covers that of `job.prior`.
    terms = jax.tree.map(
        lambda change, slope: None if change is None else jnp.sum(change * slope),
        (tangents[0].system, tangents[0].readings),
        estimates.gradient,
        is_leaf=lambda leaf: leaf is None,
    )
    value = jnp.asarray(estimates.log_likelihood)
    return value, sum(jax.tree.leaves(terms), jnp.zeros_like(value))
