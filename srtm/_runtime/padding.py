"""Padding a job to sizes that its neighbours share, so that they share a compiled program."""

import dataclasses

import numpy as np

from srtm._backend.arrays import AnyArray, lengthened
from srtm._kalman.job import BY_KIND, Job

_LONG = 2**14


def padded_length(length: int) -> int:
    """At most an eighth more; but a long record compiles at first sight, so it shares widely."""
    eighth = 1 << max(length.bit_length() - 4, 0)
    multiple = max(eighth, _LONG // 2 if length > _LONG else 16)
    return -(-length // multiple) * multiple


def _room(count: int) -> int:
    """For a table of kinds or patterns."""
    return max(1 << (count - 1).bit_length(), 8) if count <= 128 else -(-count // 128) * 128


def padded(job: Job) -> Job:
    """A job on the host, followed by intervals in which nothing happens."""
    system, plan, readings = job.system, job.plan, job.readings
    real, l, kinds = len(readings.y), readings.weights.shape[1], len(readings.weights)
    N = padded_length(real + (plan.interval is not None))  # Uneven steps need one to belong to.
    T = N * l if plan.interval is None else padded_length(len(plan.interval))
    K = 1 if kinds == 1 else N if plan.kind is None else _room(kinds)

    def to(length: int, rows: AnyArray | None, fill: float = 0) -> AnyArray | None:
        return None if rows is None else lengthened(rows, length, fill)

    lengths = {"A": T, "B": T, "C": T, "Q": T, "R": N}
    varying = {
        name: to(length, matrix)
        for name, length in lengths.items()
        if (matrix := getattr(system, name)) is not None and matrix.ndim == 3
    }
    if "A" in varying:  # Zeros would make it look singular to the checks of a diffuse start.
        is_padding = np.arange(T)[:, None, None] >= len(system.A)
        varying["A"] = lengthened(system.A, T) + is_padding * np.eye(system.n, dtype=system.A.dtype)
    example = plan.example
    if example is not None and plan.pattern is not None:
        example = to(_room(len(example)), example)
    by_kind = {name: to(K, getattr(plan, name)) for name in BY_KIND}
    plan = plan._replace(
        **by_kind,
        kind=to(N, plan.kind),
        first_step=to(N, plan.first_step),
        interval=to(T, plan.interval, N - 1),
        closing=to(N, plan.closing, N - 1),
        unit=to(N, plan.unit),
        live=np.arange(N) < real,
        example=example,
        pattern=to(N, plan.pattern),
    )
    readings = readings._replace(
        weights=to(K, readings.weights),
        y=to(N, readings.y),
        observed=to(N, readings.observed),
        variance=to(N, readings.variance),
        u=readings.u if readings.u is None or len(readings.u) == 1 else to(T, readings.u),
        regressors=to(T, readings.regressors),
    )
    system = dataclasses.replace(system, **varying) if varying else system
    return job._replace(system=system, plan=plan, readings=readings)
