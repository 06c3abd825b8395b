"""The shortcut for a long record whose covariances settle.

Covariances ignore the measured values. If the model never changes and nothing is missing
in the middle of the record, they are those of a short record with the same two ends,
its middle row repeated. Only the means then need the whole record.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from srtm._arrays import is_traced
from srtm._kernels.condense import condense, without_values
from srtm._kernels.filtering import Forward, forward_by_loop
from srtm._kernels.lower import Job, Lowered
from srtm._kernels.passes import Derive, Pass, RecurForward, pass_from
from srtm._kernels.readings import Regular
from srtm._linalg import diagonal, epsilon, pick
from srtm._results import Gaussian
from srtm._scans.base import Element
from srtm._scans.fusion import materialised

_SHORTEST = 64
_LONGEST = 4096
# A traced call compiles both ways. For one model and many series that pays at any length.
_SHORTEST_WHILE_FITTING = 1024


def _short_length(N: int) -> int:
    return min(max(N // 128 * 4, _SHORTEST), _LONGEST)


def may_settle(job: Job) -> bool:
    """Whether the shortcut is worth trying, from what is known before the call."""
    plant, data = job.plant, job.data
    N = -(-job.steps // plant.l)
    if not isinstance(data, Regular) or N < 2 * _SHORTEST:
        return False
    if is_traced(plant) and N < _SHORTEST_WHILE_FITTING:
        return False
    if any(matrix.ndim == 3 for matrix in (plant.A, plant.C, plant.Q, plant.R)):
        return False
    margin = _short_length(N) // 4
    if len(data.y) < N - margin:
        return False
    if is_traced(data.y):
        return True
    return not np.isnan(np.asarray(data.y)[margin : N - margin]).any()


def steady_pass(lowered: Lowered, recur: RecurForward, derive: Derive) -> Pass:
    """Like `plain_pass`. The results hold only if their health says `settled`."""
    N = lowered.N
    half = _short_length(N) // 2

    def ends(rows: Array) -> Array:
        return jnp.concatenate([rows[:half], rows[-half:]])

    def stretch(short: Element) -> Element:
        position = jnp.arange(N)
        row = jnp.maximum(jnp.minimum(position, half), position - (N - 2 * half))
        return jax.tree.map(lambda rows: pick(rows, row), short)

    observed = _shared_by_batch(ends(lowered.observed))
    whole = condense(lowered)
    short = without_values(whole, observed)
    short_forward = recur(short.problem)
    short_derived = derive(short, short_forward)
    covariances = pass_from(short, short_forward, short_derived)

    # The covariances computed from here on are never read, and so never compiled.
    forward = forward_by_loop(whole.problem, gains := stretch(short_forward.gain))
    forward = Forward(
        Gaussian(forward.before.mean, stretch(short_forward.before.cov)),
        Gaussian(forward.after.mean, stretch(short_forward.after.cov)),
        gains,
        forward.innovation,
    )
    estimates = {}
    for name, estimate in derive(whole, forward).estimates.items():
        cov = covariances.estimates[name].cov
        estimates[name] = Gaussian(
            estimate.mean, stretch(materialised(cov)) if cov.ndim > 2 else cov
        )

    margin = half // 2
    settled = (lowered.observed == stretch(observed)).all() & observed[margin:-margin].all()
    settled &= covariances.health.is_good()
    settled &= _stops_changing(short_forward.after.cov[margin:half])
    if short_derived.adjoint is not None:
        settled &= _stops_changing(short_derived.adjoint.cov[half : -margin - 1])
    health = covariances.health._replace(settled=settled)
    return Pass(estimates, forward.innovation, stretch(covariances.log_peak), health)


@custom_vmap
def _shared_by_batch(observed: Bool[Array, "N m"]) -> Bool[Array, "N m"]:
    """Under `vmap`, the first series' gaps: if all agree, they share their covariances."""
    return observed


@_shared_by_batch.def_vmap
def _first_of_batch(size: int, is_batched: list[bool], observed: Array) -> tuple[Array, bool]:
    return _shared_by_batch(observed[0] if size else observed.any(0)), False


def _stops_changing(cov: Float[Array, "rows n n"]) -> Bool[Array, ""]:
    """Whether two neighbours agree to rounding: any more drifts over a long record."""
    std = jnp.sqrt(jnp.abs(diagonal(cov[1:])))
    rounding = 4 * epsilon(cov) if cov.dtype == jnp.float64 else 0
    bound = rounding * std[:, :, None] * std[:, None, :]
    return jnp.all(jnp.abs(cov[1:] - cov[:-1]) <= bound, axis=(1, 2)).any()
