"""Posterior draws as smoothed means.

Draw all the model's noise, and hand it to the smoother as known inputs. The mean that
comes back is an exact draw from the posterior. No path is simulated on the way, so an
unstable model cannot overflow, and the span is the smoother's own.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from srtm._backend.arrays import AnyArray, concatenate, namespace, pad, pick
from srtm._backend.control import numpy_or_jit
from srtm._backend.factorisations import square_root
from srtm._backend.linalg import dot
from srtm._backend.random import standard_normals
from srtm._kalman.diffuse.prior import for_columns, states_of_unknowns
from srtm._kalman.job import Job
from srtm._kalman.lower import noise_of
from srtm._scans.series import as_table

_FAR = 1e11  # An unidentified state is drawn from this many times its natural spread.


def with_drawn_noise(key: PRNGKeyArray, job: Job, steps: int, draws: int) -> Job:
    """The job with a column of data for each draw, which has noise of its own added throughout."""
    job = job.with_split_prior()
    n, nx, q = job.system.n, job.system.nx, len(job.prior.information.precision)
    shapes = [(n + nx, draws), (steps, n, draws), (*job.readings.y.shape, draws)]
    start, *later = standard_normals(key, shapes, job.system.A.dtype)
    # Each unknown has its state's own row, so that a traced call draws what a concrete one does.
    rows = np.concatenate([np.arange(n), n + states_of_unknowns(job.system.diffuse, q)])
    return _add_noise(job, pick(start, rows), *later)


@numpy_or_jit
def _add_noise(
    job: Job,
    start_noise: Float[AnyArray, "_ draws"],
    process_noise: Float[AnyArray, "T n draws"],
    sensor_noise: Float[AnyArray, "N m draws"],
) -> Job:
    system, readings, (steps, n, draws) = job.system, job.readings, process_noise.shape
    B, u = square_root(system.Q), process_noise
    if system.B is not None and readings.u is not None:
        given = namespace(u).broadcast_to(readings.u[..., None], (steps, system.B.shape[-1], draws))
        B, u = concatenate([system.B, B], -1), concatenate([given, u], -2)
    y = readings.y[..., None] + dot(square_root(as_table(noise_of(job))), sensor_noise)

    prior = for_columns(job.prior, draws)
    (mean, cov), of_unknowns = prior.belief, (0, len(start_noise) - n)
    mean = mean + pad(dot(square_root(cov), start_noise[:n]), of_unknowns)
    factor = prior.information.factor + pad(start_noise[n:], of_unknowns)
    return job._replace(
        system=dataclasses.replace(system, B=B),
        readings=readings._replace(y=y, u=u),
        prior=prior._replace(
            belief=prior.belief._replace(mean=mean),
            information=prior.information._replace(factor=factor),
            unidentified_draws=start_noise[n:] * _FAR if any(system.diffuse) else None,
        ),
    )
