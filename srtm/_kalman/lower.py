"""Lower: restate any model and windows as back-to-back intervals, each with a linear outcome."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.arrays import (
    AnyArray,
    concatenate,
    lengthened,
    namespace,
    pad,
    pick,
    stop_gradient,
)
from srtm._backend.control import is_held_fixed
from srtm._backend.linalg import diagonal, dot, einsum, eye, on_diagonal
from srtm._kalman.forms.types import Belief
from srtm._kalman.job import Job, by_interval
from srtm._kalman.regressors import regression_of
from srtm._models.scales import typical
from srtm._models.system import is_varying
from srtm._scans.base import Scan
from srtm._scans.built_in import scan_for_accelerator
from srtm._scans.series import Series, as_table, each, table_rows

Mapped = TypeVar("Mapped")

_FEWEST_TO_CONVERGE = 32  # Intervals. Fewer seldom reach a steady state.


class IntervalModel(NamedTuple):
    """`N` intervals of `l` steps. An axis along which an array never changes has length 1.

    An interval's outcome is `Σ H[i] x[i]` over its steps, plus any accumulator that is `held`:
    its `m` measurements, its last state, and then its `a` accumulators. The last two make up
    the slow state. Matrices have a row for each kind of interval, as in the job's plan.

    Attributes:
        y: Zero where it is not observed. Like `u`, it has the columns of the prior's mean.
        scale: A variance of the size that is natural for each entry of the slow state.
        is_unchanged: True where an interval is known to differ from the last only in `y` and `u`.
        step_scan: How to cross the steps of an interval, or `None` for a loop.
        regression: What any fixed regressors add to each outcome.
        regression_terms: The size of the terms in that, for each measurement.
    """

    job: Job
    A: Float[AnyArray, "#K #l n n"]
    B: Float[AnyArray, "#K #l n nu"] | None
    Q: Float[AnyArray, "#K #l n n"]
    H: Float[AnyArray, "#K l m+n+a n"]
    held: Int[AnyArray, "#K m+n+a"] | None
    u: Float[AnyArray, "#N l nu c"] | None
    y: Float[AnyArray, "N m c"]
    R: Series[Float[AnyArray, "m m"]]
    prior: Belief
    scale: Float[AnyArray, " n+a"]
    is_unchanged: Bool[AnyArray, " N"] | None
    step_scan: Scan | None
    regression: Float[AnyArray, "N m+n+a c"] | None = None
    regression_terms: Float[AnyArray, "N m c"] | None = None

    @property
    def N(self) -> int:
        return len(self.y)

    @property
    def l(self) -> int:
        return self.H.shape[1]

    @property
    def m(self) -> int:
        return self.y.shape[1]

    @property
    def n(self) -> int:
        return self.H.shape[3]

    @property
    def interval_of_step(self) -> Int[AnyArray, " T"]:
        interval, xp = self.job.plan.interval, namespace(self.y)
        return xp.arange(self.N * self.l) // self.l if interval is None else interval

    @property
    def is_last_step(self) -> Bool[AnyArray, " T"]:
        """Whether each step is the last of its interval."""
        interval = self.interval_of_step
        return pad(interval[1:] != interval[:-1], (0, 1), fill=True)

    @property
    def reach(self) -> Float[AnyArray, "K m s"]:
        """How much of each state each value reads, if nothing in its sum were to cancel."""
        reach = abs(stop_gradient(self.H[:, :, : self.m])).sum(1)
        return pad(reach, (0, len(self.scale) - self.n))

    def per_interval(self, table: Mapped) -> Series[Mapped]:
        """The row for each interval, of a table that has one for each kind."""
        return table_rows(table, self.N, self.job.plan.kind)

    def times(
        self, maps: Float[AnyArray, "K z j"], vectors: Float[AnyArray, "_ j c"]
    ) -> Float[AnyArray, "_ z c"]:
        """The map of each interval's kind times that interval's vectors."""
        return times(maps, self.job.plan.kind, vectors)


def times(
    maps: Float[AnyArray, "K z j"],
    index: Int[AnyArray, " N"] | None,
    vectors: Float[AnyArray, "_ j c"],
) -> Float[AnyArray, "_ z c"]:
    """Each interval's row of a table of maps, times its vectors."""
    if len(maps) == 1:
        return einsum("zj,kjc->kzc", maps[0], vectors)
    N = len(maps if index is None else index)
    return each(dot, table_rows(maps, N, index), table_rows(vectors, N)).stack()


def lower(job: Job, scans_steps: bool) -> IntervalModel:
    """The job on its grid. The paper's case, (6), passes through untouched."""
    system, plan, readings, prior = job.system, job.plan, job.readings, job.prior
    (N, m), (_, l, rows), n = readings.observed.shape, readings.weights.shape, system.n
    xp, columns = namespace(readings.y, system.A), prior.belief.mean.shape[1]

    def on_grid(matrix: AnyArray) -> AnyArray:
        return matrix[None, None] if matrix.ndim == 2 else by_interval(plan, matrix, N, l)

    def with_columns(data: AnyArray) -> AnyArray:
        data = data[..., None] if readings.y.ndim == 2 else data
        return pad(data, (0, columns - data.shape[-1]))

    reads = readings.weights[..., None] * pick(system.C.reshape(-1, n), rows_read(job))
    is_last = np.arange(l, dtype=plan.length.dtype)[None] == plan.length[:, None] - 1
    last_state = is_last[..., None, None].astype(reads.dtype) * eye(n, reads.dtype)[None, None]
    H = concatenate([reads[:, :, :m], last_state, reads[:, :, m:]], -2)

    B = u = None
    if system.B is not None and readings.u is not None:
        B, u = on_grid(system.B), with_columns(readings.u)
        u = xp.broadcast_to(u, (1, l, *u.shape[1:])) if len(u) == 1 else by_interval(plan, u, N, l)
    # Missing values go before any arithmetic, or their NaN would reach the gradients.
    y = xp.where(readings.observed[..., None], with_columns(readings.y), 0)

    held, scale = None, prior.scale
    if job.coefficients is not None:  # Given `δ` they have no variance, nor any rounding in it.
        scale = xp.where((job.coefficients[:, None] == np.arange(n)[None]).any(0), 0, scale)
    if plan.held is not None:
        held = xp.concatenate([pad(plan.held[:, :m], (0, n), fill=-1), plan.held[:, m:]], axis=1)
        spans = abs(stop_gradient(reads[:, :, m:])).sum(1) ** 2
        scale = xp.concatenate([scale, typical((spans * scale[None, None]).sum(2))])
    start = with_accumulators(prior.belief, n + rows - m)
    A, Q = on_grid(system.A), on_grid(system.Q)
    known = noise_of(job), start, scale, _unchanged_intervals(job)
    step_scan = None
    if scans_steps and l > 1:
        # The scan is sized by the entries of the noise gains, and of the response to the inputs.
        gain_entries = max(map(len, (A, Q, H))) * l * H.shape[2] * n
        response_entries = 0 if u is None else len(u) * l * n * columns
        step_scan = scan_for_accelerator(gain_entries + response_entries)
    regression = () if readings.regressors is None else regression_of(job)
    return IntervalModel(job, A, B, Q, H, held, u, y, *known, step_scan, *regression)


def with_accumulators(belief: Belief, size: int) -> Belief:
    """The belief with empty accumulators, up to a slow state of some size."""
    empty = (0, size - len(belief.cov))
    return Belief(pad(belief.mean, empty, (0, 0)), pad(belief.cov, empty, empty))


def rows_read(job: Job) -> Int[AnyArray, "K l rows"]:
    """Which row of `C`, among those of all times, each of an interval's rows reads at each step."""
    C, row = job.system.C, job.plan.row[:, None]
    if C.ndim == 2:
        return row
    N, l = len(job.readings.y), job.readings.weights.shape[1]
    return by_interval(job.plan, namespace(C).arange(len(C)), N, l)[..., None] * C.shape[1] + row


def noise_of(job: Job) -> Series[Float[AnyArray, "m m"]]:
    """Each interval's `R`: the model's within a sample, unless a value has its own variance."""
    R, plan, variance = job.system.R, job.plan, job.readings.variance
    xp, N = namespace(R, plan.channel, variance), len(job.readings.observed)
    R = xp.asarray(R)[None] if R.ndim == 2 else lengthened(xp.asarray(R), N)
    R = R[np.arange(len(R))[:, None, None], plan.channel[:, :, None], plan.channel[:, None, :]]
    R = table_rows(xp.where(plan.sample[:, :, None] == plan.sample[:, None], R, 0), N, plan.kind)
    if variance is None:
        return R

    def with_own(R: AnyArray, own: AnyArray) -> AnyArray:
        is_shared = (own[..., :, None] < 0) & (own[..., None, :] < 0)
        return xp.where(is_shared, R, on_diagonal(own))

    return each(with_own, R, variance)


def own_variances(job: Job) -> Series[Float[AnyArray, " m"]]:
    """The diagonal of `noise_of` a model whose `R` is constant, in `O(m)`."""
    plan, (N, _), variance = job.plan, job.readings.observed.shape, job.readings.variance
    R = table_rows(pick(diagonal(job.system.R), plan.channel), N, plan.kind)
    if variance is None:
        return R
    return each(lambda R, own: namespace(R, own).where(own < 0, R, own), R, variance)


def _unchanged_intervals(job: Job) -> Bool[AnyArray, " N"] | None:
    system, plan, readings = job.system, job.plan, job.readings
    matrices = system.A, system.C, system.Q, system.R
    has_own_kinds = plan.kind is None and len(readings.weights) > 1
    if has_own_kinds or is_varying(system):
        return None
    if len(readings.y) < _FEWEST_TO_CONVERGE or not (plan.kind is None or plan.interval is None):
        return None
    # A covariance may rest at its fixed point while its derivative is still moving.
    is_unchanged = is_held_fixed(
        (matrices, readings.weights, readings.variance, job.prior.belief.cov)
    )
    for table in (readings.observed, readings.variance, plan.kind, plan.live):
        if table is not None:
            is_same = (table[1:] == table[:-1]).reshape(len(table) - 1, -1)
            is_unchanged = is_same.all(1) & is_unchanged
    return pad(is_unchanged, (1, 0), fill=False)


def per_kind(function: Callable[..., Mapped], *tables: AnyArray) -> Mapped:
    """Apply a function to each kind of interval; just once, if they are all the same."""
    kinds = max(map(len, tables))
    return as_table(each(function, *(table_rows(table, kinds) for table in tables)))


def steps_of(matrix: Float[AnyArray, "... _ _ _"], l: int) -> Series[AnyArray]:
    """A kind's matrix at each of its steps. `swapaxes(0, -3)` puts a loop's results back."""
    return table_rows(matrix.swapaxes(0, -3), l)
