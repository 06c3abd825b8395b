"""Filtering with a diffuse start that is folded into the covariance once the data identify it.

A filter solves for the unknowns `δ` after every value. But soon they add little to any variance,
and the rest of the record is an ordinary job, whose prior is the state so far.
"""

import dataclasses
import functools

import jax
import numpy as np

from srtm._backend.arrays import aligned_empty, is_on_host, to_numpy
from srtm._backend.compiling import is_concrete
from srtm._backend.devices import Device
from srtm._backend.linalg import diagonal, is_small
from srtm._kalman.diffuse.information import (
    StartInformation,
    is_known_to_be_identified,
    posterior_of,
)
from srtm._kalman.diffuse.prior import Prior
from srtm._kalman.diffuse.resolve import Estimate, integrate_out
from srtm._kalman.error import good_enough
from srtm._kalman.estimate import JobResult, Strategy
from srtm._kalman.job import Job, part_of
from srtm._kalman.outputs import Outputs
from srtm._runtime.run import run

_MOST_INFLATION = 100  # Of a variance, by `δ`. The covariance then holds both parts to 14 digits.


def run_filter(
    job: Job, strategy: Strategy, outputs: Outputs, data_device: Device | None
) -> JobResult:
    """`run` for filtered outputs, in two parts if that is quicker."""
    if (folded := _fold(job, strategy)) is not None:
        count, prior = folded
        rest = part_of(job, slice(count, None))
        system = dataclasses.replace(rest.system, diffuse=(False,) * job.system.nx)
        jobs = part_of(job, slice(count)), rest._replace(system=system, prior=prior)
        head, tail = (to_numpy(run(part, strategy, outputs)) for part in jobs)
        if head.ok and tail.ok:  # Otherwise the whole record will say where it broke down.
            return _joined(head, tail, count, jobs[0])
    return run(job, strategy, outputs, data_device)


def _fold(job: Job, strategy: Strategy) -> tuple[int, Prior] | None:
    """After how many intervals to fold, and the prior there."""
    q, (N, m), plan = len(job.prior.information.precision), job.readings.y.shape, job.plan
    is_even = plan.interval is None and plan.closing is None
    if is_small(q) or not (is_even and is_on_host(job) and is_concrete(strategy)):
        return None
    count = -(-2 * q // m)
    while 2 * count < N:
        found = to_numpy(run(part_of(job, slice(count)), strategy, Outputs.of("next_prior")))
        prior = found.outputs["next_prior"]
        δ = posterior_of(prior.information)
        belief = integrate_out(prior.belief, δ)
        is_settled = (diagonal(belief.cov) <= _MOST_INFLATION * diagonal(prior.belief.cov)).all()
        is_accurate = found.ok and found.error.total <= good_enough(belief.cov.dtype)
        if is_known_to_be_identified(δ) and is_settled and is_accurate:
            none, zero = np.zeros(0, belief.cov.dtype), np.zeros(1, belief.cov.dtype)
            so_far = StartInformation(
                found.log_likelihood, zero, none[:, None], none, none > 0, none
            )
            return count, prior._replace(belief=belief, information=so_far, root=None)
        count *= 2
    return None


def _joined(head: JobResult, tail: JobResult, count: int, first: Job) -> JobResult:
    """The head's rows, without any padding, and then the tail's."""
    steps, plan = count * first.readings.weights.shape[1], first.plan
    rows = {"fast": steps, "realtime": steps, "slow": steps // first.system.l}
    rows["predicted"] = count * (1 if plan.sample_rows is None else plan.sample_rows.shape[1])
    done: dict[tuple[int, int], np.ndarray] = {}  # With steps for intervals, outputs share arrays.

    def join(length: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if (key := (id(a), id(b))) not in done:
            out = aligned_empty((length + len(b), *b.shape[1:]), b.dtype)
            done[key] = np.concatenate([a[:length], b], out=out)
        return done[key]

    outputs = {}
    for name, later in tail.outputs.items():
        earlier = head.outputs[name]
        if isinstance(earlier, Estimate) and earlier.unidentified is not None:
            shape = len(later.mean), *earlier.unidentified.shape[1:]
            none = np.broadcast_to(np.zeros((), later.cov.dtype), shape)
            later = later._replace(finite=later.cov, unidentified=none)
        outputs[name] = jax.tree.map(functools.partial(join, rows.get(name, count)), earlier, later)
    return tail._replace(error=jax.tree.map(np.maximum, head.error, tail.error), outputs=outputs)
