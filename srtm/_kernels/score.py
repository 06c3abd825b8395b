"""The gradient of the log-likelihood, from one backward pass.

The derivative with respect to any interval's matrices is a second moment of its
boundary (Koopman and Shephard, 1992). So the recursion is never differentiated: only
lowering and condensing are, against those moments.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from srtm._kernels import smoothing
from srtm._kernels.boundary import boundary, moments
from srtm._kernels.condense import Condensed, condense
from srtm._kernels.filtering import Forward
from srtm._kernels.lower import Lowered
from srtm._kernels.passes import Derived
from srtm._kernels.wide_prior import Offsets, Posterior, resolve
from srtm._linalg import diagonal, einsum
from srtm._results import Gaussian
from srtm._scans.base import Scan
from srtm._scans.series import compact, each


def score_estimates(condensed: Condensed, forward: Forward, *, scan: Scan) -> Derived:
    """Each interval's `boundary`, and the adjoint of the `start` in the same signs."""
    recur = functools.partial(smoothing.suffixes, scan)
    adjoint, initial, _ = smoothing.backward_from(condensed.problem, forward, recur)
    boundaries = each(
        moments, each(boundary, condensed.problem.intervals, forward, adjoint)
    ).stack()
    start = Gaussian(initial.mean, -initial.cov)
    return Derived({"boundary": boundaries, "start": start}, adjoint)


def resolved(estimates: dict[str, Gaussian], posterior: Posterior) -> dict[str, Gaussian]:
    """Integrate `δ` out, appending it to the start so that their moments are known."""
    start, q = estimates["start"], len(posterior.mean)
    start = Gaussian(
        jnp.concatenate([start.mean, jnp.eye(q + 1, q, -1, start.mean.dtype)], axis=1),
        jnp.pad(start.cov, ((0, 0), (0, q), (0, q))),
    )
    return {
        "boundary": resolve(estimates["boundary"], posterior),
        "start": resolve(start, posterior),
    }


def surrogate(
    lowered: Lowered, offsets: Offsets | None, estimates: dict[str, Gaussian]
) -> Float[Array, ""]:
    """A function of the problem that, at fixed estimates, has the likelihood's gradient."""
    n, m = len(lowered.m0), lowered.y.shape[1]
    boundaries, start = estimates["boundary"], estimates["start"]
    condensed = condense(lowered)
    (W, noise), offset = compact(condensed.matrices), compact(condensed.offsets)

    def paired(matrix: Array, rows: slice, columns: slice) -> Array:
        """The matrix times a block of the boundaries' second moments, summed."""
        k = "k" * (matrix.ndim == 3)
        mean = boundaries.mean
        second = einsum(f"ka,kb->{k}ab", mean[:, rows], mean[:, columns])
        return jnp.sum(matrix * (second + einsum(f"kab->{k}ab", boundaries.cov[:, rows, columns])))

    state, outcome, measured = slice(n), slice(n, None), slice(n, n + m)
    μ = boundaries.mean[:, outcome]
    total = paired(W, outcome, state)
    total += (paired(noise, outcome, outcome) + paired(lowered.R, measured, measured)) / 2
    total += jnp.sum(μ * jnp.broadcast_to(offset, μ.shape)) - jnp.sum(μ[:, :m] * lowered.y)

    second = start.cov + jnp.outer(start.mean, start.mean)
    total += jnp.sum(start.mean[:n] * lowered.m0) + jnp.sum(second[:n, :n] * lowered.P0) / 2
    if offsets is not None:
        precision = jnp.where(offsets.diffuse, 1, offsets.precision)
        total += jnp.sum(second[n:, :n] * offsets.columns)
        total += jnp.sum(jnp.log(precision) - precision * diagonal(second)[n:]) / 2
    return total
