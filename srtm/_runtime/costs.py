"""Rough times, in seconds of an ordinary machine, of which only the ratios steer anything."""

import math
from typing import NamedTuple

from srtm._backend.devices import is_on_cpu
from srtm._kalman.collapse import is_worth_collapsing, is_worth_projecting
from srtm._kalman.estimate import Traversal
from srtm._kalman.forms import Forms
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs

_CALL = 3e-6  # One NumPy operation on small arrays.
_MATRIX = 1e-7  # One small matrix among a stack of them.
_MULTIPLY = 2e-10
_FEW_MULTIPLIES = 10**5
_BY_LIBRARY = 5e-12  # What compiling could save on each further one: BLAS does them either way.
_MANY_COLUMNS = 40
_MANY_VALUES = 56  # In one interval.
_FACTORED = 6  # The square-root form over the default, unless the state is large.
_PRODUCTS_OF_A_SCAN = 35  # For each interval.
_COMPILED = 0.04  # The time of a compiled call on a CPU, as a share of NumPy's.

# Those of an H100, from `examples/gpu_benchmark`.
ACCELERATOR_COMPILING_SECONDS = 5.0
_LAUNCHES = 2e-3  # About 400 of them, and two transfers.
_FETCHING = 1e-9  # Each byte of a result. That is longer than a CPU takes to compute most of them.
_ACCELERATED_MULTIPLY = 1e-12  # In float64, which most cards are slow at.
_COPIES_OF_RESULTS, _MATRICES_OF_A_SCAN = 3, 12


class SlowSizes(NamedTuple):
    """The sizes of a slow-rate problem: `N` intervals with `m` values, and `s` states."""

    N: int
    m: int
    s: int
    columns: int
    is_factored: bool

    def product_seconds(self, rows: int) -> float:
        """The time of one typical matrix product in a stack."""
        multiplies = rows * (self.s + self.m) * (self.s + self.columns)
        small = min(multiplies, _FEW_MULTIPLIES)
        return _MATRIX + _MULTIPLY * small + _BY_LIBRARY * (multiplies - small)

    def pass_seconds(self, traversal: Traversal) -> float:
        """The time of one pass on NumPy. A scan makes fewer calls, but does more arithmetic."""
        N, product = self.N, self.product_seconds(self.s)
        if traversal == "loop":
            return N * (25 * _CALL + 8 * product) * self.slowdown(1)
        return (100 * _CALL * math.log2(N + 1) + _PRODUCTS_OF_A_SCAN * N * product) * self.slowdown(
            3
        )

    def slowdown(self, per_state: int) -> float:
        """What the square-root form adds. It orthogonalises row by row."""
        return max(_FACTORED, per_state * self.s) if self.is_factored else 1


def compiling_seconds(traversals: tuple[Traversal, ...]) -> float:
    """How long XLA takes to compile a call for a CPU."""
    return 2.0 if "loop" in traversals else 4.0


def numpy_seconds(
    job: Job, traversals: tuple[Traversal, ...], outputs: Outputs, forms: Forms
) -> float:
    """How long NumPy takes over a call, by the quickest of some recursions."""
    (N, m), (_, l, all_rows) = job.readings.observed.shape, job.readings.weights.shape
    n, columns = job.system.n, job.prior.belief.mean.shape[1]
    size, is_factored = n + all_rows - m, forms[0] == "square-root"

    if outputs.are_filtered and columns > _MANY_COLUMNS:
        return 0.0  # Compiled, such a filter is no quicker, so no time counts towards that.
    if outputs.are_deferred and columns > 1:
        return 0.0  # Only the host can see that the start is identified, as deferring requires.
    collapsing = 0.0
    if is_worth_collapsing(m, size) and len(forms) > 1 and not outputs.need_each_innovation:
        if outputs.have_gradient and m > _MANY_VALUES and is_on_cpu():
            return 0.0  # Its time goes to `m²` numbers for each interval, where XLA is the slower.
        patterns = N if job.plan.example is None else len(job.plan.example)
        is_projected = is_worth_projecting(job.system, m, l, size) and not outputs.have_gradient
        rows = size + (l - 1) * n if is_projected else m
        collapsing = (
            patterns * (100 * _MATRIX + _BY_LIBRARY * 4 * m * rows**2) + N * m * 20 * _MULTIPLY
        )
        m = size

    sizes = SlowSizes(N, m, size, columns, is_factored)
    product = sizes.product_seconds
    passes = 1.5 if outputs.have_states or outputs.have_gradient else 1
    inside = 10 * l * (_CALL + _intervals_condensed(job) * product(n))
    if outputs.expand_covariances:
        inside += 8 * N * l * product(n)
    others = 400 * _CALL + collapsing + passes * inside + 15 * N * product(size)
    return passes * min(map(sizes.pass_seconds, traversals)) + others * sizes.slowdown(1)


def seconds_saved_by_accelerator(
    job: Job, traversals: tuple[Traversal, ...], outputs: Outputs, forms: Forms, *, is_fetched: bool
) -> float:
    """How much sooner than a CPU's it ends a compiled call."""
    products = _PRODUCTS_OF_A_SCAN * _slow_rate_entries(job) * job.system.n * _ACCELERATED_MULTIPLY
    fetching = _FETCHING * _bytes_at_each_step(job, outputs) * is_fetched
    on_cpu = _COMPILED * numpy_seconds(job, traversals, outputs, forms)
    return on_cpu - (_LAUNCHES + products + fetching)


def accelerator_bytes(job: Job, outputs: Outputs) -> int:
    """The memory that a scan needs there, with its results."""
    (_, l, rows), n = job.readings.weights.shape, job.system.n
    inside = _intervals_condensed(job) * l * n * (n + rows)
    work = _MATRICES_OF_A_SCAN * (_slow_rate_entries(job) + inside) * job.system.A.dtype.itemsize
    return work + _COPIES_OF_RESULTS * _bytes_at_each_step(job, outputs)


def _slow_rate_entries(job: Job) -> int:
    """The entries of a typical matrix of the slow-rate problem, over all its intervals."""
    outcomes = job.system.n + job.readings.weights.shape[2]
    return len(job.readings.y) * outcomes * (outcomes + job.prior.belief.mean.shape[1])


def _bytes_at_each_step(job: Job, outputs: Outputs) -> int:
    """The size of the results that have a row for each step."""
    steps, n = len(job.readings.y) * job.readings.weights.shape[1], job.system.n
    numbers = job.prior.belief.mean.size * outputs.have_states
    if outputs.expand_covariances:
        numbers += n * n
    return steps * numbers * (1 + outputs.are_filtered) * job.system.A.dtype.itemsize


def _intervals_condensed(job: Job) -> int:
    """How many intervals are condensed: one of each kind, or all if the model varies."""
    is_varying = any(a.ndim == 3 for a in (job.system.A, job.system.C, job.system.Q))
    return len(job.readings.y if is_varying else job.readings.weights)
