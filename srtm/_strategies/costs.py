"""Rough times, in seconds of an ordinary CPU. Only their ratios steer anything."""

import math

from srtm._core.job import Job, Wanted
from srtm._core.path import Strategy
from srtm._core.plan import is_worth_digesting, is_worth_pooling

_CALL = 3e-6  # One NumPy operation on small arrays.
_MATRIX = 1e-7  # One small matrix among a stack of them.
_MULTIPLY = 2e-10
_FEW_MULTIPLIES = 10**5
_BY_LIBRARY = 5e-12  # What compiling could save on each further one: BLAS does them either way.
_MANY_COLUMNS = 40
_FACTORED = 6  # The square-root form over the default, unless the state is large.


def compiling_seconds(is_parallel: bool) -> float:
    """How long XLA takes over a call."""
    return 4.0 if is_parallel else 2.0


def numpy_seconds(job: Job, strategy: Strategy, wanted: Wanted) -> float:
    """How long NumPy takes over a call."""
    (N, m), (kinds, l, lanes) = job.readings.observed.shape, job.readings.taps.shape
    n, columns = job.system.n, job.prior.belief.mean.shape[1]
    size = n + lanes - m

    if Wanted.INNOVATIONS in wanted and columns > _MANY_COLUMNS:
        return 0.0  # Compiled, such a filter is no quicker, so no time counts towards that.
    digesting = 0.0
    if is_worth_digesting(m, size) and not (strategy.is_factored or Wanted.INNOVATIONS in wanted):
        patterns = N if job.plan.example is None else len(job.plan.example)
        is_pooled = is_worth_pooling(job.system, m, l, size) and Wanted.GRADIENT not in wanted
        rows = size + (l - 1) * n if is_pooled else m
        digesting = (
            patterns * (100 * _MATRIX + _BY_LIBRARY * 4 * m * rows**2) + N * m * 20 * _MULTIPLY
        )
        m = size

    def product(rows: int) -> float:
        multiplies = rows * (size + m) * (size + columns)
        small = min(multiplies, _FEW_MULTIPLIES)
        return _MATRIX + _MULTIPLY * small + _BY_LIBRARY * (multiplies - small)

    passes = 1.5 if wanted & (Wanted.ESTIMATES | Wanted.GRADIENT) else 1
    if strategy.is_parallel:
        recursions = passes * (100 * _CALL * math.log2(N + 1) + 35 * N * product(size))
    else:
        recursions = passes * N * (25 * _CALL + 8 * product(size))
    is_varying = any(a.ndim == 3 for a in (job.system.A, job.system.C, job.system.Q))
    inside = 10 * l * (_CALL + (N if is_varying else kinds) * product(n))
    if wanted & Wanted.MEANS:
        is_flat = job.system.is_tame and kinds == 1 and not is_varying
        inside += N * l * (1 if is_flat else 8) * product(n)
    seconds = 400 * _CALL + digesting + recursions + passes * inside + 15 * N * product(size)
    if not strategy.is_factored:
        return seconds
    return seconds * max(_FACTORED, size * (3 if strategy.is_parallel else 1))
