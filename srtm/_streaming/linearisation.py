"""Keeps a stream's linear memory true to a model that is not linear, or to other noises.

New steps and rows are first taken as linear about what is known. Then the batch's own loop runs
on the steps that are remembered, and its tangents and sites take their place. Steps that have
been folded into the prior keep their last ones.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from srtm._approximate import sites as ep
from srtm._backend.precision import double_precision
from srtm._core.expand import Resolved
from srtm._core.job import Wanted
from srtm._models.base import Model
from srtm._models.functions import along, require_finite, rolled_out
from srtm._models.plant import Plant
from srtm._results import Gaussian, gaussian_of
from srtm._results.combinations import combined
from srtm._results.lognormal import lognormal_of
from srtm._samples import weights_of
from srtm._strategies.answers import smoother_result
from srtm._strategies.approximation import Options, linear_call
from srtm._strategies.arguments import Call
from srtm._strategies.corrections import Corrections
from srtm._strategies.quickest import quickest_smoother
from srtm._strategies.running import checked_run
from srtm._strategies.sizes import Outputs
from srtm._streaming.buffer import Ledger, empty_ledger, readings_of
from srtm._streaming.fixed_lag import Memory
from srtm._streaming.model import Setup, Steps, some_of
from srtm._streaming.rows import Cell, Row, as_samples, group_rows, steps_touched

BLOCK = 16  # A plant runs for no more steps than this on its prediction alone.
_TOLERANCE = 1e-6  # Ten times a batch's, since the next update iterates again.
_NO_WEIGHT = 1e12  # A variance this many times a value's square leaves the estimates alone.
_MISFIT_MARGIN = 4.0  # Among thousands of updates, chance alone would pass a batch's limit.


def has_site(setup: Setup, channel: int, side: float) -> bool:
    """Whether a value's noise is not normal."""
    return bool(side) or (setup.plant.laws is not None and setup.plant.laws[channel] is not None)


def with_prediction(memory: Memory, steps: Steps) -> Steps:
    """Some new steps of a nonlinear plant, with its tangents along the path that it predicts."""
    u, paths = steps["u"], []
    x = memory.filtered().current().mean
    with double_precision():
        f = memory.setup.functions(u.shape[1]).f
        for first in range(0, len(u), BLOCK):
            block = np.pad(u[first : first + BLOCK], [(0, max(first + BLOCK - len(u), 0)), (0, 0)])
            paths.append(rolled_out(f, x, block if u.shape[1] else None, np.zeros((BLOCK, len(x)))))
            x = paths[-1][1][-1]
    before, after, A = (np.concatenate(rows)[: len(u)] for rows in zip(*paths, strict=True))
    require_finite("f", np.concatenate([after[..., None], A], -1), before, memory.steps)
    return steps | {"A": A, "b": after - (A @ before[..., None])[..., 0], "x": after}


def signal_of(memory: Memory, rows: Iterable[Row], states: Resolved, steps: Steps) -> Gaussian:
    """The channels at the memory's last `steps`."""
    plant, offsets = memory.setup.plant, 0
    C = steps.get("C", np.asarray(plant.C)[None])
    if plant.shape == "any" and len(states.mean):
        values, C = _channels_at(memory, np.asarray(states.mean))
        offsets = values - (C @ states.mean[..., None])[..., 0]
    if plant.shape == "positive" and (groups := _groups_held(memory, rows)):
        offsets = _shifts(memory, groups)[-len(states.mean) :]
    mean, cov = combined(C, *states)
    build = lognormal_of if plant.shape == "positive" else gaussian_of
    return build(mean + offsets, cov, plant.labels.channels)


def _shifts(memory: Memory, groups: Sequence[list[Row]]) -> Float[np.ndarray, "steps ny"]:
    """What a batch adds to the logarithms, lest the lognormal means overshoot the values."""
    with double_precision():
        call, found = _settled(memory, groups)
        estimates = checked_run(call, found.strategy, Wanted.SMOOTHED)
        channels = found.smoothed(smoother_result(call, estimates), call.job)._channels
    assert channels is not None
    return np.asarray(channels.offset)


def _channels_at(memory: Memory, x: Float[np.ndarray, "steps n"]) -> tuple[np.ndarray, np.ndarray]:
    with double_precision():
        values, C = along(memory.setup.functions(memory.held["u"].shape[1]).h, x)
    return np.asarray(values), np.asarray(C)


def first_readings(memory: Memory, rows: Iterable[Row]) -> Ledger:
    """The readings of some rows: exact for a linear Gaussian model, and otherwise a first guess."""
    readings = [_first_readings_of_group(memory, group) for group in group_rows(rows)]
    return empty_ledger(memory.setup.system.n).joined(*readings)


def _first_readings_of_group(memory: Memory, group: Sequence[Row]) -> Ledger:
    setup, R = memory.setup, np.asarray(memory.setup.system.R)
    reads, offsets = _rows_of_C(setup, group), None
    # The steps before `start` are in the prior's accumulators, so their loadings are never used.
    step = np.maximum(_steps_of_entries(group) - memory.start, 0)
    if setup.plant.shape == "any":
        x = memory.held["x"][step]
        values, C = _channels_at(memory, x)
        require_finite(
            "h", np.concatenate([values[..., None], C], -1), x, memory.start + int(step[0])
        )
        C, offsets = C[:, reads], (values - (C @ x[..., None])[..., 0])[:, reads]
    elif "C" in setup.varying:
        C = memory.held["C"][step][:, reads]
    else:
        C = np.asarray(setup.system.C)[None, reads]
    if setup.plant.shape == "positive":  # Linearise the exponential about each value's own level.
        level = _levels(group, R)
        C, offsets = level[..., None] * C, level * (1 - np.log(level))
    return readings_of(group, R, C, offsets, variance=_provisional_variances(setup, group))


def _rows_of_C(setup: Setup, group: Sequence[Row]) -> list[int]:
    """The row of `C` that each column of a group reads."""
    return [setup.plant.row_read(cell.channel, cell.way) for cell in group[0].cells]


def _steps_of_entries(group: Sequence[Row]) -> Int[np.ndarray, " entries"]:
    """Every step of every row's window, end to end."""
    return np.concatenate([np.arange(math.floor(row.start), math.ceil(row.stop)) for row in group])


def _levels(
    group: Sequence[Row], R: Float[np.ndarray, "ny ny"]
) -> Float[np.ndarray, "entries channels"]:
    """The constant level over each window that would give its value, or 1 if none can."""
    samples = as_samples(group, R, steps_touched(group))
    values, lengths = np.asarray(samples.values), samples._windows.lengths
    weights = np.column_stack([weights_of(samples, cell.way) for cell in group[0].cells])
    total_weights = np.add.reduceat(weights, lengths.cumsum() - lengths)
    return (np.where(values > 0, values, 1) / total_weights).repeat(lengths, axis=0)


def _provisional_variances(
    setup: Setup, group: Sequence[Row]
) -> Float[np.ndarray, "rows channels"] | None:
    """Huge variances for the values that cannot count until the iteration has run; -1 for others.

    Those are values whose noise is not normal, and values that have no logarithm.
    """
    R, is_positive = np.asarray(setup.system.R), setup.plant.shape == "positive"

    def variance(cell: Cell) -> float:
        if has_site(setup, cell.channel, cell.side) or (is_positive and cell.value <= 0):
            scale = np.square(cell.value) + R[cell.channel, cell.channel] + (cell.value == 0)
            return float(_NO_WEIGHT * scale)
        return -1.0

    variances = np.array([[variance(cell) for cell in row.cells] for row in group])
    return variances if (variances >= 0).any() else None


class _Remembered(Model):
    """A stream's model, from the start of its memory."""

    own: Plant
    source: Model | None

    @property
    def _plant(self) -> Plant:
        return self.own

    @property
    def _functions(self) -> tuple[Callable[..., Any], Callable[..., Any]] | None:
        return self.source and self.source._functions


def iterated(memory: Memory, rows: Iterable[Row]) -> Memory:
    """The memory with the tangents and the sites at which the loop settles."""
    setup, held, start = memory.setup, memory.held, memory.start
    R = np.asarray(setup.system.R)
    groups = _groups_held(memory, rows)
    steps, is_nonlinear = memory.steps - start, setup.plant.shape == "any"
    if not groups and is_nonlinear and steps:  # With no values, its path is its prediction.
        before = memory._replace(steps=start, held=some_of(held, slice(0)), marks=())
        return memory._replace(held=with_prediction(before, held), marks=())
    has_limits = any(cell.side for group in groups for row in group for cell in row.cells)
    if not groups or (setup.plant.is_exact and not has_limits):
        return memory
    with double_precision():
        call, found = _settled(memory, groups)
        values, tangent = found.problem.values, found.tangent
        if is_nonlinear and tangent is not None:
            path = np.asarray(checked_run(call, found.strategy, Wanted.MEANS).means)[:steps]
            held = held | {"A": np.asarray(tangent.A), "b": np.asarray(tangent.b), "x": path}
    targets = ep.linear_targets(
        values, ep.targets_of(values, found.sites), tangent and tangent.totals
    )

    renewed, ends = [], np.cumsum([len(group) * len(group[0].cells) for group in groups])[:-1]
    for group, *own in zip(groups, *(np.split(np.asarray(a), ends) for a in targets), strict=True):
        target, variance = (a.reshape(len(group), -1) for a in own)
        step, reads = _steps_of_entries(group) - start, _rows_of_C(setup, group)
        C = np.asarray(call.job.system.C)
        C = C[step][:, reads] if C.ndim == 3 else C[None, reads]
        offsets = None if tangent is None else np.asarray(tangent.d)[step][:, reads]
        renewed.append(readings_of(group, R, C, offsets, target, variance))
    kept = memory.ledger.only((memory.ledger.first < start) | (memory.ledger.tag < 0))
    return memory._replace(held=held, ledger=kept.joined(*renewed), marks=())


def _groups_held(memory: Memory, rows: Iterable[Row]) -> list[list[Row]]:
    return group_rows(row for row in rows if row.start >= memory.start)


def _settled(memory: Memory, groups: Sequence[list[Row]]) -> tuple[Call, Corrections]:
    """The batch's own loop, on the steps that are remembered."""
    setup, u, steps = memory.setup, memory.held["u"], memory.steps - memory.start
    R, held_steps = np.asarray(setup.system.R), range(memory.start, memory.steps)
    y = [as_samples(group, R, held_steps) for group in groups]
    strategy = quickest_smoother()._strategy
    options = Options(memory.held.get("x"), _TOLERANCE, misfit_margin=_MISFIT_MARGIN)
    source = setup.model if setup.plant.shape == "any" else None
    model = _Remembered(_plant_from_start(memory), source)
    call, found = linear_call(
        model, y, u if u.shape[1] else None, steps, Outputs(), strategy, options
    )
    assert isinstance(found, Corrections)
    return call, found


def _plant_from_start(memory: Memory) -> Plant:
    setup = memory.setup
    plant = dataclasses.replace(setup.plant, **{name: memory.held[name] for name in setup.varying})
    if not memory.start:
        return plant
    mean, cov = memory._replace(marks=()).current()
    is_unknown = np.isinf(cov.diagonal())
    P0, diffuse = np.where(np.isinf(cov), 0, cov), tuple(is_unknown.tolist())
    return dataclasses.replace(plant, m0=np.where(is_unknown, 0, mean), P0=P0, diffuse=diffuse)
