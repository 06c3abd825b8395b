"""A positive model's filter: where it is linearised, and what it predicts."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from srtm._backend.arrays import AnyArray, namespace, pick, stop_gradient, to_host
from srtm._backend.control import repeat
from srtm._backend.linalg import diagonal, dot, sandwich
from srtm._kalman.autocovariances import Autocovariances
from srtm._kalman.diffuse.resolve import Estimate
from srtm._kalman.estimate import Strategy
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._nonlinear import sites as ep
from srtm._nonlinear.linearisation import drive_of, linear_job
from srtm._nonlinear.positive import logarithms
from srtm._nonlinear.positive.logarithms import LogLinearisation
from srtm._nonlinear.positive.moments import finite
from srtm._nonlinear.positive.pairs import sums_over_pairs
from srtm._nonlinear.problem import ByEntry, Jensen, Problem, apply
from srtm._nonlinear.values import Mask, Values, Vector
from srtm._results import Gaussian
from srtm._runtime.run import run_one_pass

# Their number is fixed. Passes until the whole record had settled would let later data count.
_PASSES = 4
_TOO_VAGUE = 25  # A variance of the logarithms in a window, as a wide prior leaves the first.


class Update(NamedTuple):
    """Each aggregate of a linear job just after its own value, and that value's pull on it."""

    mean: Vector
    variance: Vector
    pull: Vector


def update_of(values: Values, y: Vector, noise: Vector, mean: Vector, total: Vector) -> Update:
    """From a job's values and their `noise`, and their predicted `mean` and `total` variance."""
    xp = namespace(y, noise, mean, total, values.observed)
    counts = values.observed & (total > 0)
    precision = xp.where(counts, 1 / xp.where(counts, total, 1), 0)
    pull, left = precision * (y - mean), xp.maximum(1 - noise * precision, 0)
    return Update(
        xp.where(counts, y - noise * pull, mean),
        xp.where(counts, noise * left, xp.maximum(total - noise, 0)),
        pull,
    )


class _Lookahead(NamedTuple):
    """How far some channels smooth each step before they are linearised there.

    Attributes:
        closing: For each step, the last one whose data it may use: that at which these channels'
            next aggregate arrives.
        applies: The entries that are linearised there. Those of a value that is due sooner, as a
            missing one may be, take the real-time estimates, so as not to see later data.
    """

    closing: Int[AnyArray, " T"]
    applies: Bool[AnyArray, " entries"]


def filtered_linearisation(
    problem: Problem,
    sites: ep.Sites | None,
    strategy: Strategy,
    arrivals: Int[np.ndarray, " values"],
) -> tuple[LogLinearisation, Values, Jensen]:
    """That about each step's estimate when its channel's next aggregate arrives.

    The problem is one on single steps.

    Returns:
        It, the values with the variances that go with it, and its `Jensen`.
    """
    entries, values, layout = problem.entries, problem.values, problem.layout
    # A missing value changes no estimate, and one of a single step needs none to be linearised.
    is_aggregate = values.observed & entries.spans_steps
    lookaheads = _lookaheads(problem, arrivals, is_aggregate)
    y, is_first = ep.targets_of(values, sites).y, _are_first(problem, arrivals, is_aggregate)

    def agreed(numbers: ByEntry) -> ByEntry:
        """Aggregates must agree on the steps that they share, so the first to arrive decides."""
        total, count = (
            entries.sums_by_step(a, problem.shape) for a in (is_first * numbers, is_first)
        )
        shared = entries.at(total / count.clip(1))
        return namespace(shared).where(pick(is_aggregate, entries.value), shared, numbers)

    def at(logs: ByEntry, jensen: Jensen) -> tuple[LogLinearisation, Problem]:
        # The tangent of an exponential is safest where the value itself puts it.
        total, _ = logarithms.log_totals(entries, logs + jensen.entries, jensen.is_geometric)
        shift = namespace(total).where(values.is_logged, 0, logarithms.log_sizes(values) - total)
        logs = logs + agreed(pick(shift, entries.value))
        linear = logarithms.linearise_at_logs(problem._replace(jensen=jensen), logs)
        # Shared steps stay linearised where the first window left them. Taken as exact, a later
        # window would amplify that error, so it counts as noise.
        added = jensen.residual * linear.scale**2 * entries.sums(linear.shares * (1 - is_first))
        xp = namespace(added, values.noise, values.own)
        own = xp.where(values.shares_noise | ~values.observed, values.own, values.noise + added)
        return linear, problem._replace(jensen=jensen, values=dataclasses.replace(values, own=own))

    def refined(state: tuple[ByEntry, Jensen], is_start: bool = False) -> tuple[ByEntry, Jensen]:
        (logs, jensen), (linear, own) = state, at(*state)
        job, noise = linear_job(own, linear, sites), ep.variances_of(own.values, sites)
        means, variances, predicted = _moments_when_due(problem, job, strategy, lookaheads)
        update = update_of(values, y - linear.offsets, noise, *layout.moments_in(predicted))
        if is_start:
            within = entries.sums(linear.shares * variances)
            is_vague = within - update.variance / linear.scale**2 > _TOO_VAGUE
            is_geometric = logarithms.are_geometric(own, variances) | is_vague
            own = own._replace(jensen=jensen._replace(is_geometric=is_geometric))
        spread = logarithms.spread_of(own, linear, variances, update.variance, noise)
        jensen, step = logarithms.jensen_of(own, spread, by_step=False), 1
        if not is_start:
            # A value that pulls its total down flattens the shares, so a whole step overshoots.
            gain = namespace(*spread).maximum(-update.pull * linear.scale, 0) * spread.within
            step = agreed(pick(1 / (1 + stop_gradient(gain)), entries.value))
            jensen = logarithms.towards(own, jensen, spread, by_step=False)
        jensen = jensen._replace(entries=agreed(jensen.entries))
        return logs + step * (means - logs), jensen

    first = refined((logarithms.logs_of_data(problem), problem.jensen), is_start=True)
    linear, problem = at(*repeat(refined, first, _PASSES - 1))
    return linear, problem.values, problem.jensen


def _lookaheads(
    problem: Problem, arrivals: Int[np.ndarray, " values"], is_aggregate: Mask
) -> list[_Lookahead]:
    """One for each set of channels whose aggregates are due together, and at least one."""
    entries, steps, xp = problem.entries, problem.steps, namespace(is_aggregate)
    step, channel = np.divmod(entries.reading, problem.shape[1])
    is_long, due = entries.spans_steps[entries.value], arrivals[entries.value]
    schedules, group = {}, np.zeros_like(channel)
    for one in np.unique(channel[is_long]):
        schedule = np.unique(due[is_long & (channel == one)]).tobytes()
        group[channel == one] = schedules.setdefault(schedule, len(schedules))

    def lookahead(is_member: Bool[np.ndarray, " entries"]) -> _Lookahead:
        is_own = is_aggregate & (entries.sums(1.0 * is_member) > 0)
        ends = xp.sort(xp.append(xp.where(is_own, arrivals, steps), steps))
        closing = ends[ends.searchsorted(np.arange(steps), "right")].astype(np.int32) - 1
        return _Lookahead(closing, is_member & (pick(closing, step) < due))

    return [lookahead(group == i) for i in range(max(len(schedules), 1))]


def _moments_when_due(
    problem: Problem, job: Job, strategy: Strategy, lookaheads: list[_Lookahead]
) -> tuple[ByEntry, ByEntry, Estimate]:
    """The mean and the variance at which each entry is linearised, and the job's `predicted`."""

    def filtered(lookahead: _Lookahead, *names: str) -> dict[str, Estimate]:
        closed = job._replace(plan=job.plan._replace(closing=lookahead.closing))
        outputs = Outputs(frozenset(names), are_filtered=True)
        return to_host(run_one_pass(closed, strategy, outputs, 0).outputs)

    first = filtered(lookaheads[0], "fast", "realtime", "predicted")
    means, variances = logarithms.moments_of_logs(problem, first["realtime"])
    for i, lookahead in enumerate(lookaheads):
        found = filtered(lookahead, "fast") if i else first
        own_means, own_variances = logarithms.moments_of_logs(problem, found["fast"])
        xp = namespace(lookahead.applies, own_means)
        means = xp.where(lookahead.applies, own_means, means)
        variances = xp.where(lookahead.applies, own_variances, variances)
    return means, variances, first["predicted"]


def _are_first(problem: Problem, arrivals: Int[np.ndarray, " values"], among: Mask) -> ByEntry:
    """1 for the entries that none of these values has read before their own arrives, else 0."""
    entries = problem.entries
    xp, dtype = namespace(among, entries.weight), entries.weight.dtype
    urgency = -arrivals[entries.value].astype(dtype)
    reads = xp.where(pick(among, entries.value) & (entries.weight > 0), urgency, -np.inf)
    return (reads == entries.at(entries.largest_by_step(reads, problem.shape))).astype(dtype)


def predicted_logs(
    problem: Problem, linear: LogLinearisation, realtime: Gaussian, mean: Vector, variance: Vector
) -> tuple[Vector, Vector]:
    """The logarithms whose lognormal laws have the moments of a positive model's predictions.

    The linear job's `mean` and `variance` lack the curvature of a sum of exponentials. That is
    found by running the model through each window, which is exact if no value arrives inside it.
    """
    entries, system, C = problem.entries, problem.job.system, problem.C
    mean, variance = linear.in_logs(mean, variance)
    if not entries.spans_steps.any():
        return mean, variance
    m, P = to_host((realtime.mean, realtime.cov))
    xp = namespace(m, P, mean, system.A, system.Q, C)
    is_lost = xp.isinf(diagonal(P))
    is_unknown = logarithms.are_unidentified(
        entries, xp.where(entries.at(apply(abs(C), 1.0 * is_lost)) > 0, np.inf, 0)
    )
    A, Q = (xp.broadcast_to(a, P.shape) for a in (system.A, system.Q))
    P = finite(P)

    # A window's own value arrives with its last step, so that one is predicted from the one before.
    m_before, P_before = (
        xp.concatenate([a[None], b[:-1]]) for a, b in [(system.m0, m), (system.P0, P)]
    )
    ahead = apply(A, m_before) + drive_of(problem), sandwich(A, P_before) + Q
    is_last = entries.reading // C.shape[1] == entries.last[entries.value]
    logs = xp.where(is_last, entries.at(apply(C, ahead[0])), entries.at(apply(C, m)))
    variances = (entries.at(diagonal(sandwich(C, cov))) for cov in (ahead[1], P))
    variances = xp.where(is_last, *variances)

    later = xp.broadcast_to(C, (len(P), *C.shape[1:]))
    lagged = Autocovariances(dot(C, P), A.mT, later, later[..., :0])
    rows = np.ones(len(mean), bool)
    log_of_mean, shares = logarithms.log_totals(entries, logs + variances / 2, ~rows)
    as_linear, in_full = sums_over_pairs(
        problem, lambda: lagged, rows, variances, linear.shares, shares
    )
    tangent = linear.intercept + entries.sums(linear.shares * logs) + as_linear / 2
    residual = xp.maximum(xp.log1p(xp.maximum(in_full, 0)) - as_linear, -variance)
    gap = log_of_mean - tangent - residual / 2
    return mean + xp.where(is_unknown, 0, gap), variance + xp.where(is_unknown, 0, residual)
