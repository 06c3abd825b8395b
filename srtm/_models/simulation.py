"""Random paths and measurements of a plant."""

import math

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from srtm._backend.arrays import AnyArray, lengthened, namespace, pad
from srtm._backend.control import numpy_or_jit
from srtm._backend.linalg import dot, einsum, eye
from srtm._backend.random import standard_normals
from srtm._backend.roots import square_root
from srtm._models.plant import Plant
from srtm._models.system import System
from srtm._scans.loop import loop, recurrence
from srtm._scans.series import rows_of, table_rows


def simulate(
    plant: Plant,
    system: System,
    key: PRNGKeyArray,
    intervals: int,
    u: Float[AnyArray, "... nu"] | None,
) -> tuple[Float[AnyArray, "T nx"], Float[AnyArray, "N ny"]]:
    """One path of the states, and its measurements."""
    shapes = [(system.n,), (intervals * plant.l, system.n), (intervals, plant.ny)]
    return _simulate(plant, system, u, *standard_normals(key, shapes, system.A.dtype))


@numpy_or_jit
def _simulate(
    plant: Plant,
    system: System,
    u: Float[AnyArray, "... nu"] | None,
    start_noise: Float[AnyArray, " n"],
    process_noise: Float[AnyArray, "T n"],
    sensor_noise: Float[AnyArray, "N ny"],
) -> tuple[Float[AnyArray, "T nx"], Float[AnyArray, "N ny"]]:
    xp, intervals = namespace(process_noise), len(sensor_noise)
    drive = _transform(square_root(system.Q), process_noise)
    if system.B is not None and u is not None:
        drive = drive + _transform(system.B, xp.broadcast_to(u, (len(drive), u.shape[-1])))
    x = _path(system.A, system.m0 + _transform(square_root(system.P0), start_noise), drive)

    readings, channels = _transform(system.C, x).reshape(intervals, plant.l, -1), []
    for channel, aggregation in enumerate(plant.aggregation):
        weights = plant.weights_of(channel)
        by_age = pad(weights, (-len(weights) % plant.l, 0)).reshape(-1, plant.l)[::-1]
        parts = einsum("ai,ki->ak", by_age, readings[..., plant.row_read(channel, aggregation)])
        # A row whose weights reach before step 0 does not exist.
        channels.append(
            sum(pad(p, (age, 0), fill=np.nan)[:intervals] for age, p in enumerate(parts))
        )
    y = xp.stack(channels, axis=1) + _transform(square_root(system.R), sensor_noise)
    return x[:, : plant.nx], y


def _transform(
    matrix: Float[AnyArray, "... m n"], vectors: Float[AnyArray, "*time n"]
) -> Float[AnyArray, "*time m"]:
    """Multiply vectors by one matrix, or each by its own."""
    return einsum("ij,...j->...i" if matrix.ndim == 2 else "tij,tj->ti", matrix, vectors)


def _path(
    A: Float[AnyArray, "... n n"], start: Float[AnyArray, " n"], drive: Float[AnyArray, "T n"]
) -> Float[AnyArray, "T n"]:
    """The states under `x = A x + drive`, in blocks side by side: three loops of `√T` turns."""
    (T, n), xp = drive.shape, namespace(drive)
    size = math.isqrt(T - 1) + 1

    def in_blocks(rows: AnyArray) -> AnyArray:
        return lengthened(rows, size**2).reshape(size, size, *rows.shape[1:]).swapaxes(0, 1)

    transitions = in_blocks(A) if A.ndim == 3 else A[None, None]
    steps = table_rows(transitions, size), rows_of(in_blocks(drive[..., None]))

    def step(x: AnyArray, A: AnyArray, drive: AnyArray) -> AnyArray:
        return dot(A, x) + drive

    identities = xp.broadcast_to(eye(n, A.dtype), transitions.shape[1:])
    (across, response), _ = loop(
        lambda block, A, drive: ((dot(A, block[0]), step(block[1], A, drive)), None),
        (identities, xp.zeros((size, n, 1), A.dtype)),
        *steps,
    )
    _, starts = loop(
        lambda x, *block: (step(x, *block), x),
        start[:, None],
        table_rows(across, size),
        rows_of(response),
    )
    return recurrence(step, starts, *steps).swapaxes(0, 1).reshape(-1, n)[:T]
