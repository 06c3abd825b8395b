"""Smoothing a record in chunks.

A forward sweep keeps only the state at each chunk's start. A backward sweep filters each
chunk again from there, smooths it from the adjoint that the next chunk handed back, and
writes it out.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._arrays import Integer, Numbers, as_floats
from srtm._checks import Verdict, positive_integer
from srtm._compiling import quick_jit
from srtm._kernels import wide_prior
from srtm._kernels.lower import Job, Lowered, lower
from srtm._kernels.passes import Derived, Pass, over_columns, starts_of
from srtm._kernels.wide_prior import Offsets, Triangle
from srtm._linalg import diagonal
from srtm._models.linear import DualRateLinearModel
from srtm._models.scales import PriorWidth
from srtm._models.validation import input_shape
from srtm._progress import Progress
from srtm._results import Gaussian
from srtm._strategies import dispatch
from srtm._strategies.jobs import check_span, checked_steps, job_for
from srtm._strategies.tasks import Report, RunPass, by_step, smoother_derive

if TYPE_CHECKING:
    from srtm._strategies.smoothers import Smoother

_COVARIANCE_ENTRIES = 2**23


class ChunkedRecord:
    """The arguments of a call, which are read and checked one chunk at a time."""

    def __init__(
        self,
        model: DualRateLinearModel,
        y: np.ndarray,
        u: Numbers | None,
        steps: Integer | None,
        chunk: Integer | None,
    ) -> None:
        self.plant, width = model._checked_plant(Verdict())
        self._width: PriorWidth = width
        self._y, l = np.atleast_1d(y), model.l
        self.steps = checked_steps(steps, len(self._y) * l)
        check_span(self.plant, len(self._y), self.steps)
        if u is not None and not isinstance(u, np.ndarray):
            u = np.asarray(as_floats("u", u))
        shape = input_shape(self.plant, None if u is None else u.shape, self.steps)
        self._u = None if u is None or shape is None else u.reshape(shape)
        default = max(_COVARIANCE_ENTRIES // (l * model.nx**2), 1)
        length = l * (default if chunk is None else positive_integer("chunk", chunk))
        starts = range(0, self.steps, length)
        self.chunks = [slice(t, min(t + length, self.steps)) for t in starts]

    def job(self, steps: slice) -> Job:
        """One chunk, as a record of its own."""
        l, u = self.plant.l, self._u
        rows = slice(steps.start // l, -(-steps.stop // l))
        varying = {
            name: matrix[rows if name == "R" else steps]
            for name in "ABCQR"
            if (matrix := getattr(self.plant, name)) is not None and matrix.ndim == 3
        }
        if u is not None and u.ndim == 2:
            u = u[steps]
            Verdict(steps.start).finite("u", as_floats("u", u))
        plant = dataclasses.replace(self.plant, **varying)
        length, verdict = steps.stop - steps.start, Verdict(rows.start)
        return job_for(plant, self._width, self._y[rows], u, length, verdict, "even grid")


class _Handover(NamedTuple):
    """All that the data before a chunk leave for it."""

    starts: Float[Array, "*columns n"]
    cov: Float[Array, "n n"]
    scale: Float[Array, " n"]
    offsets: Offsets | None
    triangle: Triangle | None


def smooth(
    smoother: "Smoother",
    record: ChunkedRecord,
    outputs: dict[str, np.ndarray],
    show_progress: bool | None,
) -> float:
    """Fill the outputs, and return the log-likelihood."""
    _check_outputs(outputs, record.steps, record.plant.nx)

    def run(task: dispatch.Task, steps: slice, state: object, *options: tuple) -> tuple:
        job, routing = record.job(steps), smoother._routing
        return dispatch.run(task, job, Verdict(), (smoother, state), *options, **routing)

    handovers, log_likelihood = [_begin(record.job(record.chunks[0]))], 0.0
    with Progress("Smoothing", 2 * len(record.chunks), show=show_progress) as progress:
        for steps in record.chunks:
            handover, part = run(_forward, steps, handovers[-1])
            handovers.append(handover)
            log_likelihood += float(part)
            progress.advance()

        *_, offsets, triangle = last = handovers.pop()
        adjoint = jnp.zeros_like(last.starts), jnp.zeros_like(last.cov)
        for steps in reversed(record.chunks):
            state = handovers.pop()._replace(triangle=triangle), adjoint
            results, adjoint = run(_backward, steps, state, tuple(outputs))
            for name, array in outputs.items():
                array[steps] = results[name]
            progress.advance()
    for array in outputs.values():
        if isinstance(array, np.memmap):
            array.flush()
    if offsets is not None and triangle is not None:
        log_likelihood += float(wide_prior.log_evidence(offsets, triangle))
    return log_likelihood


def _check_outputs(outputs: dict[str, np.ndarray], steps: int, nx: int) -> None:
    for name, array in outputs.items():
        shape = (steps, nx, nx) if name == "cov" else (steps, nx)
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
        if array.dtype.kind != "f" or not array.flags.writeable:
            raise ValueError(f"{name} must be a writable array of floats.")


@quick_jit
def _begin(job: Job) -> _Handover:
    lowered, offsets = lower(job)
    triangle = None if offsets is None else wide_prior.prior_triangle(offsets)
    starts = starts_of(lowered, offsets)
    return _Handover(starts, lowered.P0, lowered.scale, offsets, triangle)


def _continued(job: Job, handover: _Handover) -> Lowered:
    return lower(job)[0]._replace(P0=handover.cov, scale=handover.scale)


def _report(outcome: Pass) -> Report:
    is_finite = jnp.isfinite(outcome.innovations).all()
    return Report(outcome.health.is_good() & is_finite, outcome.health)


def _shared(cov: Array) -> Float[Array, "n n"]:
    """The covariance that any columns have in common."""
    return cov if cov.ndim == 2 else cov[0]


def _forward(
    job: Job, _: Array, given: tuple["Smoother", _Handover], run_pass: RunPass
) -> tuple[tuple[_Handover, Float[Array, ""]], Report]:
    smoother, handover = given
    outcome = over_columns(
        lambda column: run_pass(
            column,
            smoother.filter._forward,
            lambda _, forward: Derived({"end": forward.after[-1]}),
        ),
        _continued(job, handover),
        handover.starts,
    )
    end, triangle = outcome.estimates["end"], handover.triangle
    log_likelihood = outcome.log_peak.sum()
    if triangle is None:
        log_likelihood -= jnp.sum(outcome.innovations**2) / 2
    else:
        triangle = wide_prior.updated(triangle, outcome.innovations)
    handover = handover._replace(starts=end.mean, cov=_shared(end.cov), triangle=triangle)
    return (handover, log_likelihood), _report(outcome)


def _backward(
    job: Job,
    _: Array,
    given: tuple["Smoother", tuple[_Handover, tuple[Array, Array]]],
    run_pass: RunPass,
    wanted: tuple[str, ...],
) -> tuple[tuple[dict[str, Array], tuple[Array, Array]], Report]:
    (smoother, (handover, (λ, Λ))), nx = given, job.plant.nx

    def run(column: Lowered, λ: Array) -> Pass:
        derive = functools.partial(smoother_derive(smoother, nx), terminal=Gaussian(λ, Λ))
        return run_pass(column, smoother.filter._forward, derive)

    outcome = over_columns(run, _continued(job, handover), handover.starts, λ)
    fast, adjoint = outcome.estimates["fast"], outcome.estimates["initial_adjoint"]
    if handover.offsets is not None and handover.triangle is not None:
        posterior = wide_prior.posterior_from(handover.offsets, handover.triangle)
        fast = wide_prior.resolve(fast, posterior, handover.scale[:nx])
    fast = by_step(fast, job.steps)
    results = {"mean": fast.mean, "var": diagonal(fast.cov), "cov": fast.cov}
    results = {name: results[name] for name in wanted}
    return (results, (adjoint.mean, _shared(adjoint.cov))), _report(outcome)
