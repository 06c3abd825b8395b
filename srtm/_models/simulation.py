"""Random paths and measurements of a plant."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from srtm._backend.arrays import AnyArray, lengthened, namespace, pad
from srtm._backend.compiling import on_cpu
from srtm._backend.control import numpy_or_jit
from srtm._backend.factorisations import square_root
from srtm._backend.linalg import dot, einsum, eye
from srtm._backend.random import standard_normals
from srtm._models.functions import (
    Functions,
    functions_of,
    require_finite,
    require_integrated,
    rolled_out,
    values_along,
)
from srtm._models.noise import Law, LogNormal, Poisson, StudentT
from srtm._models.plant import Plant
from srtm._models.system import System
from srtm._scans.loop import loop, recurrence
from srtm._scans.series import rows_of, table_rows


@on_cpu()
def simulate(
    plant: Plant,
    system: System,
    functions: tuple[Callable[..., Any], Callable[..., Any]] | None,
    key: PRNGKeyArray,
    intervals: int,
    u: Float[AnyArray, "... nu"] | None,
) -> tuple[Float[AnyArray, "T nx"], Float[AnyArray, "N ny"]]:
    """One path of the states, and its measurements."""
    plant.require_laws_to_suit()
    shapes = [(system.n,), (intervals * plant.l, system.n), (intervals, plant.ny)]
    start_noise, process_noise, sensor_noise = standard_normals(key, shapes, system.A.dtype)
    if functions is None:
        x, readings = _linear_states(system, u, start_noise, process_noise)
    else:
        x, readings = _states_by(
            functions_of(functions, system.m0, u), system, u, start_noise, process_noise
        )
    if plant.shape == "positive":
        with np.errstate(over="ignore"):
            readings = namespace(readings).exp(readings)
        require_finite("exp(C x)", readings, x)
    totals, noise = _measured(plant, system, readings, sensor_noise)
    y = totals + noise if plant.laws is None else _under_laws(plant.laws, key, totals, noise)
    return x[:, : plant.nx], y


@numpy_or_jit
def _linear_states(
    system: System,
    u: Float[AnyArray, "... nu"] | None,
    start_noise: Float[AnyArray, " n"],
    process_noise: Float[AnyArray, "T n"],
) -> tuple[Float[AnyArray, "T n"], Float[AnyArray, "T rows"]]:
    drive = _transform(square_root(system.Q), process_noise)
    if system.B is not None and u is not None:
        inputs = namespace(process_noise).broadcast_to(u, (len(drive), u.shape[-1]))
        drive = drive + _transform(system.B, inputs)
    x = _path(system.A, system.m0 + _transform(square_root(system.P0), start_noise), drive)
    return x, _transform(system.C, x)


def _states_by(
    functions: Functions,
    system: System,
    u: Float[AnyArray, "... nu"] | None,
    start_noise: Float[AnyArray, " n"],
    process_noise: Float[AnyArray, "T n"],
) -> tuple[Float[AnyArray, "T n"], Float[AnyArray, "T ny"]]:
    start = system.m0 + _transform(square_root(system.P0), start_noise)
    u = u if u is None else namespace(u).broadcast_to(u, (len(process_noise), u.shape[-1]))
    noise = process_noise
    if not functions.is_continuous:
        noise = _transform(square_root(system.Q), noise)
    before, steps = rolled_out(functions, start, u, system.Q, noise)
    require_integrated(steps, before)
    x = steps.after
    require_finite("f", x, before)
    readings = values_along(functions.h, x)
    require_finite("h", readings, x)
    return x, readings


def _under_laws(
    laws: tuple[Law, ...],
    key: PRNGKeyArray,
    totals: Float[AnyArray, "N ny"],
    noise: Float[AnyArray, "N ny"],
) -> Float[Array, "N ny"]:
    columns = []
    for channel, law in enumerate(laws):
        own, total, error = (
            jax.random.fold_in(key, channel + 1),
            totals[:, channel],
            noise[:, channel],
        )
        if isinstance(law, StudentT):
            half = (law.df / 2).astype(total.dtype)
            error = error * (half / jax.random.gamma(own, half, total.shape, total.dtype)) ** 0.5
        elif isinstance(law, Poisson):
            rate = jnp.exp(total) if law.link == "log" else jnp.maximum(total, 0)
            total, error = 0 * total + jax.random.poisson(own, jnp.nan_to_num(rate)), 0
        elif isinstance(law, LogNormal):
            error = total * jnp.expm1(error)
        columns.append(total + error)
    return jnp.stack(columns, axis=1)


@numpy_or_jit
def _measured(
    plant: Plant,
    system: System,
    readings: Float[AnyArray, "T rows"],
    sensor_noise: Float[AnyArray, "N ny"],
) -> tuple[Float[AnyArray, "N ny"], Float[AnyArray, "N ny"]]:
    """Each aggregate, and its normal noise."""
    xp, intervals = namespace(readings, sensor_noise), len(sensor_noise)
    readings, channels = readings.reshape(intervals, plant.l, -1), []
    for channel, aggregation in enumerate(plant.aggregation):
        weights = plant.weights_of(channel)
        by_age = pad(weights, (-len(weights) % plant.l, 0)).reshape(-1, plant.l)[::-1]
        parts = einsum("ai,ki->ak", by_age, readings[..., plant.row_read(channel, aggregation)])
        # A row whose weights reach before step 0 does not exist.
        channels.append(
            sum(pad(p, (age, 0), fill=np.nan)[:intervals] for age, p in enumerate(parts))
        )
    return xp.stack(channels, axis=1), _transform(square_root(system.R), sensor_noise)


def _transform(
    matrix: Float[AnyArray, "... m n"], vectors: Float[AnyArray, "*time n"]
) -> Float[AnyArray, "*time m"]:
    """Multiply vectors by one matrix, or each by its own."""
    return einsum("ij,...j->...i" if matrix.ndim == 2 else "tij,tj->ti", matrix, vectors)


def _path(
    A: Float[AnyArray, "... n n"], start: Float[AnyArray, " n"], drive: Float[AnyArray, "T n"]
) -> Float[AnyArray, "T n"]:
    """The states under `x = A x + drive`, in blocks side by side: three loops of `√T` steps."""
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
