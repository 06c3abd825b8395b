"""A positive model as a linear one in the logarithms of its aggregates.

Near a path, such a logarithm is a weighted mean of `C x` over the window, and each step's weight is
its share of the total. The linear job is the model itself, with those weights.

The shares and the total are those of the steps' posterior means, `exp(mean + variance / 2)`, and
not of their modes. This is statistical linearisation about the posterior.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, namespace, pick, stop_gradient
from srtm._backend.linalg import diagonal, epsilon
from srtm._kalman.diffuse.resolve import Estimate
from srtm._nonlinear.problem import ByChannel, ByEntry, Jensen, Problem
from srtm._nonlinear.values import Entries, Mask, Values, Vector
from srtm._results.combinations import combined_estimate
from srtm._results.gaussian import std_of
from srtm._scans.base import take

_LARGEST_VARIANCE = 50  # Of a logarithm. A larger one would decide the shares alone, and overflow.


class LogLinearisation(NamedTuple):
    """The logarithm of each aggregate is `intercept + Σ share · C x`.

    A value is `scale` times that, plus `shift`. Those are 1 and 0 where it `is_logged`, and
    otherwise make a tangent to the exponential.
    """

    shares: ByEntry
    intercept: Vector
    scale: Vector
    shift: Vector

    @property
    def offsets(self) -> Vector:
        return self.scale * self.intercept + self.shift

    def weights(self, entries: Entries) -> ByEntry:
        return self.shares * pick(self.scale, entries.value)

    def in_logs(self, mean: Vector, variance: Vector) -> tuple[Vector, Vector]:
        """From the moments of the job's aggregates to those of the logarithms."""
        return mean / self.scale + self.intercept, variance / self.scale**2


def log_totals(
    entries: Entries, logs: Float[AnyArray, "entries ..."], is_geometric: Mask
) -> tuple[Float[AnyArray, "values ..."], Float[AnyArray, "entries ..."]]:
    """The logarithm of each aggregate of `exp(logs)`, and each entry's share of it."""
    xp, columns = namespace(logs, entries.weight, is_geometric), (..., *[None] * (logs.ndim - 1))
    weight, is_geometric = entries.weight[columns], is_geometric[columns]
    logs = xp.where(weight > 0, logs, 0)
    top = stop_gradient(entries.largest(xp.where(weight > 0, logs, -np.inf)))
    is_empty = xp.isinf(top)  # A sum over no flow.
    top = xp.where(is_empty, np.log(np.finfo(logs.dtype).tiny) / 4, xp.where(is_geometric, 0, top))
    is_weighed = (weight > 0) & ~pick(is_geometric, entries.value)
    terms = weight * xp.exp(xp.where(is_weighed, logs - pick(top, entries.value), 0))
    totals = xp.where(is_empty, 1, entries.sums(terms))
    shares = terms / pick(totals, entries.value)
    return top + xp.log(totals) + xp.where(is_geometric, entries.sums(shares * logs), 0), shares


def linearise_at_logs(problem: Problem, logs: ByEntry) -> LogLinearisation:
    """Where the mean of each entry's `C x` is `logs`."""
    entries, jensen, is_logged = problem.entries, problem.jensen, problem.values.is_logged
    total, shares = log_totals(entries, logs + jensen.entries, jensen.is_geometric)
    xp, centre = namespace(total, is_logged), total - jensen.values
    scale = xp.exp(xp.where(is_logged, 0, total))
    shift = xp.where(is_logged, 0, scale * (1 - centre))
    return LogLinearisation(shares, centre - entries.sums(shares * logs), scale, shift)


def aggregates_at_logs(problem: Problem, logs: ByEntry) -> Vector:
    """What `linearise_at_logs` is tangent to."""
    entries, jensen, is_logged = problem.entries, problem.jensen, problem.values.is_logged
    total, _ = log_totals(entries, logs + jensen.entries, jensen.is_geometric)
    xp = namespace(total, is_logged)
    return xp.where(is_logged, total - jensen.values, xp.exp(xp.where(is_logged, 0, total)))


def log_sizes(values: Values) -> Vector:
    """The logarithm that each value suggests for its aggregate."""
    xp, y = namespace(values.y, values.noise), values.y
    size = xp.maximum(y, std_of(values.noise) / 2)
    if values.counts is not None:
        size = xp.where(values.is_count, y + 0.5, size)
    return xp.where(values.is_lognormal, y, xp.log(xp.where(values.is_lognormal, 1, size)))


def logs_of_data(problem: Problem) -> ByEntry:
    """The constant level over each window that its value suggests."""
    entries = problem.entries
    xp, width = namespace(entries.weight), entries.sums(entries.weight)
    return pick(log_sizes(problem.values) - xp.log(xp.where(width > 0, width, 1)), entries.value)


def linearise_at_data(problem: Problem) -> LogLinearisation:
    """That for a first pass. It is exact for the logarithm of a single step."""
    return linearise_at_logs(problem, logs_of_data(problem))


def moments_of_logs(problem: Problem, states: Estimate) -> tuple[ByEntry, ByEntry]:
    """The mean and the variance of each entry's `C x`, from a job's states at each step."""
    mean, cov = combined_estimate(problem.C, take(states, slice(problem.steps)))
    return problem.entries.at(mean), problem.entries.at(diagonal(cov))


def are_geometric(problem: Problem, variances: ByEntry) -> Mask:
    """`Jensen.is_geometric`, from the steps' variances after such a pass.

    Unequal shares would seem to identify what the windows sum away, from mere ripples in them.
    """
    entries = problem.entries
    is_single = entries.sums((entries.weight > 0).astype(variances.dtype)) < 2
    return (is_single & problem.values.is_logged) | are_unidentified(entries, variances)


def are_unidentified(entries: Entries, variances: ByEntry) -> Mask:
    """Whether each window reads a step whose variance is infinite."""
    is_unknown = namespace(variances).isinf(variances) & (entries.weight > 0)
    return entries.sums(is_unknown.astype(variances.dtype)) > 0


class Spread(NamedTuple):
    """How uncertain the logarithms in each window are.

    Attributes:
        entries: The variance of each step's.
        total: That of the aggregate's.
        within: The steps' mean variance about that.
        residual: What the aggregate's true logarithm varies by about the linear one.
        leverage: The share of the aggregate's precision that its own value gives.
    """

    entries: ByEntry
    total: Vector
    within: Vector
    residual: Vector
    leverage: Vector


def spread_of(
    problem: Problem, linear: LogLinearisation, variances: ByEntry, total: Vector, noise: Vector
) -> Spread:
    """From the variances of `C x`, and of the linear job's aggregates and their noise."""
    entries, jensen, observed = problem.entries, problem.jensen, problem.values.observed
    xp, shares = namespace(*linear, variances, total, noise, observed), linear.shares
    # An undefined value, as of a window cut at step 0, is NaN. That must not spread to others.
    total = xp.where(xp.isnan(total), 0, total)
    has_noise = observed & (noise > 0)
    leverage = xp.where(has_noise, total, 0) / xp.where(has_noise, noise, 1)
    leverage = xp.where(has_noise, xp.minimum(leverage, 1), observed)

    total, own = (xp.clip(a, 0, _LARGEST_VARIANCE) for a in (total / linear.scale**2, variances))
    own = xp.where(pick(jensen.is_geometric, entries.value), pick(total, entries.value), own)
    within = xp.maximum(entries.sums(shares * own) - total, 0)
    # Fenton and Wilkinson's lognormal sum, for as many independent steps as the shares amount to.
    same = xp.clip(entries.sums(shares**2), epsilon(own), 1 - epsilon(own) ** 0.5)
    between = xp.exp(-within * same / (1 - same))
    residual = xp.clip(xp.log(same * xp.exp(within) + (1 - same) * between), 0, within)
    return Spread(own, total, within, residual, leverage)


def jensen_of(problem: Problem, spread: Spread, *, by_step: bool) -> Jensen:
    """That of a posterior. If it is `by_step`, all the windows over a step agree on it.

    A value that fixes a sum also keeps its steps from being large together. Their tails are then
    lighter than lognormal, which takes the `residual` out of their variance.
    """
    entries, jensen = problem.entries, problem.jensen
    xp, mean_variance = namespace(*spread), spread.total + spread.within
    explained = spread.residual * (1 - (1 - spread.leverage) ** 2)
    share = pick(explained / xp.where(mean_variance > 0, mean_variance, 1), entries.value)
    share = largest_at_step(problem, share) if by_step else share
    return Jensen(
        spread.entries * (1 - share) / 2, spread.total / 2, explained, jensen.is_geometric
    )


def towards(problem: Problem, wanted: Jensen, spread: Spread, *, by_step: bool) -> Jensen:
    """Part of the way to the one `wanted`. A step that gains a share loses variance, so all the
    way would overshoot, by about the variance `within` its window.
    """
    entries, old = problem.entries, problem.jensen
    xp = namespace(*spread, problem.values.observed)
    gain = stop_gradient(xp.where(problem.values.observed, spread.within, 0))
    gain = pick(gain, entries.value)
    step = 1 / (1 + (largest_at_step(problem, gain) if by_step else gain) / 2)
    # The change that is common to a window is no part of that, and must cancel in its logarithm.
    moved = old.entries + step * (wanted.entries - old.entries)
    lag = entries.largest(1 - step) * (wanted.values - old.values)
    return wanted._replace(entries=moved, values=wanted.values - lag)


def largest_at_step(problem: Problem, numbers: ByEntry) -> ByEntry:
    """For each entry, the largest of the numbers that any window has at its step and channel."""
    entries = problem.entries
    numbers = namespace(numbers, entries.weight).where(entries.weight > 0, numbers, 0)
    return entries.at(entries.largest_by_step(numbers, problem.shape))


def unshared_residual(problem: Problem, linear: LogLinearisation) -> Vector:
    """The part of `Jensen.residual` that is each value's own, in the linear job's units.

    Windows that overlap have residuals that largely cancel between them.
    """
    entries, jensen = problem.entries, problem.jensen
    reads = (pick(problem.values.observed, entries.value) & (entries.weight > 0)).astype(
        linear.shares.dtype
    )
    is_alone = entries.at(entries.sums_by_step(reads, problem.shape)) < 2
    return jensen.residual * (entries.sums(linear.shares * is_alone) * linear.scale) ** 2


def curvature_of(problem: Problem, linear: LogLinearisation, gradient: Vector) -> ByChannel:
    """The precision on each `C x` that Gauss-Newton lacks, where it is positive.

    `gradient` is that of the log-likelihood in the values.
    """
    entries, jensen = problem.entries, problem.jensen
    xp = namespace(gradient, linear.shares, jensen.is_geometric)
    terms = pick(xp.where(jensen.is_geometric, 0, gradient), entries.value) * linear.weights(
        entries
    )
    return stop_gradient(xp.maximum(entries.sums_by_step(terms, problem.shape), 0))
