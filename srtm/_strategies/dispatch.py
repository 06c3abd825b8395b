"""Runs a task: compiled, by the shortest valid route, and with its failures reported."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_all
from jax import lax
from jaxtyping import Array, Float, PyTree

from srtm._arrays import is_traced
from srtm._checks import Verdict
from srtm._compiling import quick_jit, runs_now
from srtm._kernels.lower import Job
from srtm._kernels.passes import plain_pass
from srtm._kernels.steady import may_settle, steady_pass
from srtm._strategies import tasks
from srtm._strategies.failures import raise_or_warn
from srtm._strategies.tasks import Report, RunPass

Task = Callable[..., tuple[Any, Report]]


def run(
    task: Task,
    job: Job,
    verdict: Verdict,
    strategy: PyTree,
    *options: Hashable,
    shortcut: bool = False,
    paper_form: bool = False,
) -> Any:
    """A task's result. With `shortcut`, covariances that settle are not recomputed."""
    arguments = (job, np.bool_(True) if verdict.valid is True else verdict.valid, strategy)
    shortcut = shortcut and may_settle(job)
    if task is tasks.log_likelihood and is_traced(arguments):
        return _log_likelihood(arguments, shortcut=shortcut)
    result, report = _evaluate(task, options, arguments, shortcut)
    if not is_traced(report):
        raise_or_warn(report, job, paper_form)
    return result


def _evaluate(task: Task, options: tuple, arguments: tuple, shortcut: bool) -> tuple:
    call = functools.partial(_call, task, options)
    if not shortcut:
        return call(plain_pass, arguments)
    if not runs_now():
        return _either(arguments, call=call)
    # A concrete call compiles the long way round only if it turns out to need it.
    result, report = call(steady_pass, arguments)
    return (result, report) if report.health.settled else call(plain_pass, arguments)


def _call(task: Task, options: tuple, run_pass: RunPass, arguments: tuple) -> tuple:
    """`eqx.filter_jit`, without the overhead that would show beside a short call."""
    job, valid, strategy = arguments
    leaves, structure = jax.tree.flatten(strategy)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _compiled((task, options, run_pass, structure, others), job, valid, arrays)


@functools.partial(quick_jit, static_argnums=0)
def _compiled(static: tuple, job: Job, valid: Array, arrays: list) -> tuple:
    task, options, run_pass, structure, others = static
    leaves = [o if a is None else a for a, o in zip(arrays, others, strict=True)]
    with jax.default_matmul_precision("highest"):  # For users' strategies too.
        return task(job, valid, structure.unflatten(leaves), run_pass, *options)


@eqx.filter_custom_jvp
def _either(arguments: tuple, *, call: Callable) -> tuple:
    """The shortcut, if it holds for every member of any batch."""
    _, trial = call(steady_pass, arguments)
    return lax.cond(
        unvmap_all(trial.health.settled),
        lambda: call(steady_pass, arguments),
        lambda: call(plain_pass, arguments),
    )


@_either.def_jvp
def _either_jvp(primals: tuple, tangents: tuple, *, call: Callable) -> tuple:
    # A covariance may rest at its fixed point while its derivative is still moving.
    return eqx.filter_jvp(functools.partial(call, plain_pass), primals, tangents)


@eqx.filter_custom_jvp
def _log_likelihood(arguments: tuple, *, shortcut: bool) -> Float[Array, ""]:
    return _evaluate(tasks.log_likelihood, (), arguments, shortcut)[0]


@_log_likelihood.def_jvp
def _log_likelihood_jvp(primals: tuple, tangents: tuple, *, shortcut: bool) -> tuple:
    task = tasks.log_likelihood_and_gradient
    (value, gradient), _ = _evaluate(task, (), primals[0], shortcut)
    terms = jax.tree.map(
        lambda change, slope: None if change is None else jnp.sum(change * slope),
        tangents[0][0],
        gradient,
        is_leaf=lambda leaf: leaf is None,
    )
    return value, sum(jax.tree.leaves(terms), jnp.zeros_like(value))
