"""Keeps a stream's linear memory true to a model that is not linear, or to other noises.

New steps and rows are first taken as linear about what is known. Then the batch's own loop runs
on the steps that are remembered, and its tangents and sites take their place. Steps that have
been folded into the prior keep their last ones.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from srtm._approximate import sites as ep
from srtm._backend.precision import double_precision
from srtm._core.expand import Resolved
from srtm._core.job import Wanted
from srtm._models.base import Model
from srtm._models.functions import along, require_finite, rolled_out
from srtm._models.noise import Poisson, StudentT
from srtm._models.plant import Plant
from srtm._results import Gaussian, gaussian_of
from srtm._results.combinations import combined
from srtm._results.lognormal import lognormal_of
from srtm._samples import Samples
from srtm._strategies.answers import smoother_result
from srtm._strategies.approximation import Options, linear_call
from srtm._strategies.arguments import Call
from srtm._strategies.corrections import Corrections
from srtm._strategies.quickest import quickest_smoother
from srtm._strategies.running import checked_run
from srtm._strategies.sizes import Outputs
from srtm._streaming.ledger import Ledger, empty_ledger
from srtm._streaming.memory import Memory
from srtm._streaming.readings import readings_of
from srtm._streaming.rows import Group, Row, groups_of
from srtm._streaming.setup import Setup
from srtm._streaming.steps import Steps, some_of

BLOCK = 16  # A plant runs for no more steps than this on its prediction alone.
_TOLERANCE = 1e-6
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


def _shifts(memory: Memory, groups: Sequence[Group]) -> Float[np.ndarray, "steps ny"]:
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
    setup, R = memory.setup, np.asarray(memory.setup.system.R)
    found = []
    for group in groups_of(rows, R):
        row, step = group.windows.entries()
        step, offsets = (
            np.maximum(step - memory.start, 0),
            None,
        )  # Earlier steps are summed already.
        reads = list(map(setup.plant.row_read, group.channels, group.ways))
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
        if setup.plant.shape == "positive":  # About each value's own level.
            widths = np.add.reduceat(group.weights(), np.flatnonzero(np.diff(row, prepend=-1)))
            level = (np.where(group.values > 0, group.values, 1) / widths)[row]
            C, offsets = level[..., None] * C, level * (1 - np.log(level))
        found.append(readings_of(group, R, C, offsets, _no_weight(setup, group)))
    return empty_ledger(setup.system.n).joined(*found)


def _no_weight(setup: Setup, group: Group) -> Float[np.ndarray, "rows channels"] | None:
    """A value that awaits its site, or that no positive quantity can have, barely counts yet."""
    laws = setup.plant.laws or [None] * setup.plant.ny
    waits: Bool[np.ndarray, "rows channels"] = group.sides != 0
    waits |= np.array([[isinstance(laws[c], Poisson | StudentT) for c in group.channels]])
    waits |= (group.values <= 0) & (setup.plant.shape == "positive")
    if not waits.any():
        return None
    R = np.asarray(setup.system.R).diagonal()[None, group.channels]
    return np.where(waits, 1e12 * (group.values**2 + R + (group.values == 0)), -1)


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
    setup, held, start, R = (
        memory.setup,
        memory.held,
        memory.start,
        np.asarray(memory.setup.system.R),
    )
    groups = _groups_held(memory, rows)
    steps, is_nonlinear = memory.steps - start, setup.plant.shape == "any"
    if not groups and is_nonlinear and steps:  # With no values, its path is its prediction.
        before = memory._replace(steps=start, held=some_of(held, slice(0)), marks=())
        return memory._replace(held=with_prediction(before, held), marks=())
    if not groups or (setup.plant.is_exact and not any(group.sides.any() for group in groups)):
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

    renewed, ends = [], np.cumsum([group.values.size for group in groups])[:-1]
    for group, *own in zip(groups, *(np.split(np.asarray(a), ends) for a in targets), strict=True):
        target, variance = (a.reshape(group.values.shape) for a in own)
        step = group.windows.entries()[1] - start
        reads = list(map(setup.plant.row_read, group.channels, group.ways))
        C = np.asarray(call.job.system.C)
        C = C[step][:, reads] if C.ndim == 3 else C[None, reads]
        offsets = None if tangent is None else np.asarray(tangent.d)[step][:, reads]
        renewed.append(readings_of(group._replace(values=target), R, C, offsets, variance))
    kept = memory.ledger.only((memory.ledger.first < start) | (memory.ledger.tag < 0))
    return memory._replace(held=held, ledger=kept.joined(*renewed), marks=())


def _groups_held(memory: Memory, rows: Iterable[Row]) -> list[Group]:
    R = np.asarray(memory.setup.system.R)
    return groups_of((row for row in rows if row.start >= memory.start), R)


def _settled(memory: Memory, groups: Sequence[Group]) -> tuple[Call, Corrections]:
    """The batch's own loop, on the steps that are remembered."""
    setup, u, steps = memory.setup, memory.held["u"], memory.steps - memory.start
    y = [_samples(group, memory.start, steps) for group in groups]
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


def _samples(group: Group, origin: int, steps: int) -> Samples:
    windows, options = group.windows, {}
    if "weights" in group.ways:
        options["weights"] = [group.flow]
    else:
        options["aggregation"] = dict(zip(group.channels, group.ways, strict=True))
        if group.flow is not None:
            before = int(windows.first_step[0]) - origin
            options["flow"] = np.pad(group.flow, (before, steps - before - len(group.flow)))
    return Samples(
        group.values,
        windows.start - origin,
        windows.stop - origin,
        channels=group.channels,
        variance=group.variance,
        below=group.sides > 0,
        above=group.sides < 0,
        **options,
    )
