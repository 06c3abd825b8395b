"""The term that turns the diffuse log-likelihood into the marginal one.

The diffuse log-likelihood gains `log c` when a diffuse state is restated in units `c` times
smaller, so it rewards any parameter that shrinks such a state's effect. Francke, Koopman and de
Vos (Likelihood functions for state space models with diffuse initial conditions, 2010) add
`log|Xᵀ W X| / 2`, which loses as much. `X` is the effect of the diffuse initial states on the
observed values, and here `W` divides each channel by a fixed size.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import largest_by, sums_by
from srtm._data.call import Call, with_patterns_if_useful
from srtm._kalman.diffuse.prior import split_prior_of
from srtm._kalman.estimate import JobResult
from srtm._kalman.job import Job, Readings
from srtm._kalman.outputs import Outputs
from srtm._kalman.regressors import gradient_in_loadings
from srtm._models.noise import Poisson
from srtm._models.plant import Plant
from srtm._models.scales import Sensors
from srtm._models.system import System
from srtm._nonlinear.values import entries_of, layout_of
from srtm._runtime.run import run
from srtm._strategies.calls import quickest_filter
from srtm._workflows.fitting.parameters import Vector, magnitudes_of

Sizes = Float[np.ndarray, "U ny"]
Term = tuple[Float[np.ndarray, " U"], tuple[System, Readings] | None]

_DECAYED = 0.1  # A larger error estimate reports a direction that has decayed into rounding.


def reaches_diffuse_part(plant_at: Callable[[Vector], Plant], start: Vector) -> bool:
    """Whether the parameters change `X`. If not, the term is a constant.

    The plants are taken far to either side of the `start`, where `build` may be flat. They need
    not be valid.
    """
    if not any((plant := plant_at(start)).diffuse):
        return False
    step = np.random.default_rng(0).uniform(0.5, 1, len(start)) * magnitudes_of(start)
    here, *others = map(_diffuse_part, (plant, plant_at(start + step), plant_at(start - step)))
    return not all(all(map(np.array_equal, here, there)) for there in others)


def states_reached(plant: Plant) -> Bool[np.ndarray, " nx"]:
    """The diffuse states, and those that they drive."""
    drives = np.asarray(np.reshape(plant.A, (-1, plant.nx, plant.nx)).any(0))
    states = np.array(plant.diffuse)
    while (further := drives[:, states].any(1) & ~states).any():
        states |= further
    return states


class MarginalTerm:
    """`log|Xᵀ W X| / 2` for fixed data, given their `job` and the `plant` at the starting values.

    It has a value for each of the job's units, or one for a record. It may come with its gradient
    in the job's weights and system, with any regressors back in `C`.
    """

    def __init__(self, job: Job, plant: Plant) -> None:
        self._sizes = _channel_sizes(job, plant)
        logs = np.log(math.sqrt(2 * math.pi) * self._sizes_of_values(job))
        self._normalisers = _sums_by_unit(job, logs)
        self._ranks = np.asarray(self._run(job, with_gradient=False).outputs["ranks"])

    def of_job(self, job: Job, with_gradient: bool) -> Term:
        """The term, or `-inf` where the parameters hide a diffuse state, as a gain of zero does.

        The likelihood would there be a density of more dimensions, which cannot be compared. Close
        by, rounding can hide the state from this term alone, and so make a false peak. A state
        that merely decays before the first value is no fault of the parameters.
        """
        found = self._run(job, with_gradient)
        is_hidden = (np.asarray(found.outputs["ranks"]) < self._ranks).any()
        if (is_hidden and found.error.total < _DECAYED) or not found.ok:
            return np.full(len(self._sizes), -np.inf), None
        value = -(np.asarray(found.outputs["log_likelihoods"]) + self._normalisers)
        if not with_gradient:
            return value, None
        system, readings = jax.tree.map(lambda a: -np.asarray(a), found.outputs["gradient"])
        system = gradient_in_loadings(job, system, readings)
        zeros = jax.tree.map(np.zeros_like, job.system)
        return value, (dataclasses.replace(zeros, A=system.A, C=system.C), readings)

    def of_call(self, call: Call, with_gradient: bool) -> Term:
        """`of_job`, with the logarithm of a positive aggregate taken as a mean of logarithms."""
        job, plant = call.job, call.model.plant
        if plant.shape != "positive":
            return self.of_job(job, with_gradient)
        layout = layout_of(call.placement, job.readings)
        entries = entries_of(call.placement.sources, plant.ny, job.system.A.dtype)
        totals = entries.sums(entries.weight)[entries.value]
        totals = np.where(totals > 0, totals, 1)
        shares = entries.weight / totals
        in_logs = job._replace(readings=layout.with_weights(shares).readings)
        value, gradient = self.of_job(in_logs, with_gradient)
        if gradient is None:
            return value, None
        system, readings = gradient
        on_grid = readings.weights[: len(layout.entry)]  # Without any padding.
        in_shares = sums_by(layout.entry.ravel() + 1, on_grid.ravel(), len(shares) + 1)[1:]
        in_weights = (in_shares - entries.sums(shares * in_shares)[entries.value]) / totals
        return value, (system, layout.with_weights(in_weights).readings)

    def _run(self, job: Job, with_gradient: bool) -> JobResult:
        typical_sizes = np.exp(np.log(self._sizes).mean(0))
        regression = _regression_job(job, self._sizes_of_values(job) ** 2, typical_sizes)
        outputs = Outputs.of("log_likelihoods", "ranks", *["gradient"] * with_gradient)
        return run(regression, quickest_filter(), outputs)

    def _sizes_of_values(self, job: Job) -> Float[np.ndarray, "N m"]:
        return self._sizes[_units(job), _channels(job)]


def _regression_job(
    job: Job, variances: Float[np.ndarray, "N m"], sizes: Float[np.ndarray, " ny"]
) -> Job:
    """The job for `0 = X δ + N(0, W⁻¹)`, whose log-likelihood is a constant less the term.

    It keeps `A`, `C` and the windows, and has no inputs, no process noise and no finite prior.
    """
    readings, n = job.readings, job.system.n
    zeros, R = np.zeros((n, n)), np.diag(sizes**2)
    system = dataclasses.replace(job.system, B=None, Q=zeros, R=R, m0=np.zeros(n), P0=zeros)
    # The variance that this leaves in the recursions keeps an unstable `X` from overflowing.
    prior = split_prior_of(system, _sensors(job, sizes), may_be_wide=False)
    if job.coefficients is not None:
        cov = prior.belief.cov * ~np.isin(np.arange(n), job.coefficients)
        prior = prior._replace(belief=prior.belief._replace(cov=cov))
    m0, P0 = jax.tree.map(np.zeros_like, (readings.m0, readings.P0))
    readings = readings._replace(y=0 * variances, variance=variances, u=None, m0=m0, P0=P0)
    job = job._replace(system=system, readings=readings, prior=prior)
    return job if job.plan.example is None else job._replace(plan=with_patterns_if_useful(job))


def _channel_sizes(job: Job, plant: Plant) -> Sizes:
    """The standard deviation of each channel's values, or of their logarithms if it reads those."""
    y, channels = np.asarray(job.readings.y), _channels(job)
    laws = plant.laws or [None] * plant.ny
    is_logged = np.array([isinstance(law, Poisson) and law.link == "log" for law in laws])
    is_logged |= plant.shape == "positive"
    counts = job.readings.observed & (~is_logged[channels] | (y > 0))
    group = (_units(job) * plant.ny + channels)[counts]
    values = np.log(y, out=y.copy(), where=counts & is_logged[channels])[counts]
    groups = plant.ny * (1 + int(_units(job).max()))

    def means(terms: np.ndarray) -> np.ndarray:
        return np.bincount(group, terms, groups) / np.maximum(np.bincount(group, None, groups), 1)

    std = np.sqrt(means((values - means(values)[group]) ** 2))
    varies = largest_by(group, values, groups) > -largest_by(group, -values, groups)
    level = np.where(np.resize(is_logged, groups), 0, abs(means(values)))
    return np.select([varies, level > 0], [std, level], 1).reshape(-1, plant.ny)


def _diffuse_part(plant: Plant) -> list[np.ndarray]:
    """All the numbers that `X` is made of."""
    states = states_reached(plant)
    return jax.tree.leaves((plant.A[..., states], plant.C[..., states], plant.dt, plant.weights))


def _channels(job: Job) -> Int[np.ndarray, "N m"]:
    plan = job.plan
    channels = plan.channel if plan.kind is None else plan.channel[plan.kind]
    return np.broadcast_to(channels, job.readings.observed.shape)


def _units(job: Job) -> Int[np.ndarray, "N 1"]:
    unit = job.plan.unit
    return np.zeros((len(job.readings.y), 1), int) if unit is None else np.asarray(unit)[:, None]


def _sums_by_unit(job: Job, terms: Float[np.ndarray, "N m"]) -> Float[np.ndarray, " U"]:
    """Those over the observed values."""
    return np.bincount(_units(job)[:, 0], np.where(job.readings.observed, terms, 0).sum(1))


def _sensors(job: Job, sizes: Float[np.ndarray, " ny"]) -> Sensors:
    """Each row of `C`, read with its channel's size as noise through the largest of its weights."""
    weights, rows = np.asarray(job.readings.weights), np.arange(job.system.C.shape[-2])
    read, totals = np.broadcast_arrays(job.plan.row, abs(weights).sum(1))
    largest = np.zeros(len(rows))
    np.maximum.at(largest, read, totals)
    with np.errstate(divide="ignore"):
        noise = (sizes[rows % len(sizes)] / largest) ** 2
    return Sensors(tuple(rows.tolist()), weights.shape[1], noise)
