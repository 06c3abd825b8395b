"""The linear Gaussian approximation that a stream keeps of any other model.

New steps and rows are first linearised about the current estimate. Then the batch smoother's
iteration runs on the steps that the stream holds, and its linearisation and its sites (from
expectation propagation) replace the first ones. Steps that are folded into the prior keep their
last approximation.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray, to_numpy
from srtm._backend.precision import double_precision
from srtm._data.call import Call
from srtm._kalman.diffuse.resolve import Estimate
from srtm._kalman.outputs import LIKELIHOOD_ONLY, Outputs
from srtm._models.base import Model
from srtm._models.functions import along, require_finite, require_integrated, rolled_out
from srtm._models.noise import Law, LogNormal, Poisson, StudentT
from srtm._models.plant import Plant
from srtm._nonlinear import sites as ep
from srtm._nonlinear.bounds import UnboundedError
from srtm._nonlinear.call import Options, linear_call
from srtm._nonlinear.corrections import Corrections
from srtm._nonlinear.linearisation import PlantLinearisation
from srtm._nonlinear.positive.logarithms import LogLinearisation
from srtm._results import Gaussian, gaussian_of
from srtm._results.assembly import SMOOTHER_OUTPUTS, smoother_result
from srtm._results.combinations import combined
from srtm._results.skewed import Tilt, exponential_of
from srtm._runtime.failures import checked_run
from srtm._runtime.run import run
from srtm._scans.base import take
from srtm._strategies.calls import quickest_smoother
from srtm._workflows.streaming.buffer import Buffer, empty_buffer, entry_weights, readings_of
from srtm._workflows.streaming.fixed_lag import FixedLagSmoother
from srtm._workflows.streaming.model import Setup, Steps, slice_steps
from srtm._workflows.streaming.rows import Cell, Row, as_samples, group_rows, steps_touched

PREDICTION_BLOCK = 16  # Steps. A linearisation about a longer prediction drifts from the data.
_TOLERANCE = 1e-6  # Ten times a batch's, since the next update iterates again.
_NO_WEIGHT = 1e12  # A variance this many times a value's square leaves the estimates alone.
_MISFIT_MARGIN = 4.0  # Among thousands of updates, chance alone would pass a batch's limit.


def is_non_gaussian(setup: Setup, channel: int, side: float) -> bool:
    """Whether a value is a limit, or has noise that is normal on neither it nor its logarithm."""
    return bool(side) or isinstance(_law_of(setup, channel), Poisson | StudentT)


def _law_of(setup: Setup, channel: int) -> Law:
    return None if setup.plant.laws is None else setup.plant.laws[channel]


def linearise_ahead(smoother: FixedLagSmoother, steps: Steps) -> Steps:
    """Add to some new steps a nonlinear plant's linearisation along its predicted path."""
    setup, u, blocks = smoother.setup, steps["u"], []
    x = smoother.filter_to_now().current().mean
    no_noise = np.zeros((PREDICTION_BLOCK, len(x)))
    with double_precision():
        functions = setup.functions(u.shape[1])
        for first in range(0, len(u), PREDICTION_BLOCK):
            rows = np.arange(first, first + PREDICTION_BLOCK).clip(max=len(u) - 1)
            Q = steps["Q_dt"][rows] if "Q_dt" in steps else setup.system.Q
            blocks.append(rolled_out(functions, x, u[rows] if u.shape[1] else None, Q, no_noise))
            x = blocks[-1][1].after[-1]
    before, found = jax.tree.map(lambda *rows: np.concatenate(rows)[: len(u)], *blocks)
    require_integrated(found, before, smoother.steps)
    after, A, Q, _ = found
    require_finite("f", np.concatenate([after[..., None], A], -1), before, smoother.steps)
    return steps | _linear_steps(A, after - (A @ before[..., None])[..., 0], after, Q)


def _linear_steps(A: AnyArray, b: AnyArray, x: AnyArray, Q: AnyArray | None) -> Steps:
    """A plant's linearisation along the path `x`, as a stream holds it."""
    given = {"A": A, "b": b, "x": x, "Q": Q}
    return {name: np.asarray(rows) for name, rows in given.items() if rows is not None}


def signal_of(
    smoother: FixedLagSmoother, rows: Iterable[Row], states: Estimate, steps: Steps
) -> Gaussian:
    """Estimate the channels from the `states` at the smoother's last `steps`."""
    plant, offsets = smoother.setup.plant, 0
    C = steps.get("C", np.asarray(plant.C)[None])
    if plant.shape == "any" and len(states.mean):
        values, C = _channels_at(smoother, np.asarray(states.mean))
        offsets = values - (C @ states.mean[..., None])[..., 0]
    finite = states.cov if states.finite is None else states.finite
    mean, cov = combined(C, states.mean, finite, states.unidentified)
    if plant.shape != "positive":
        return gaussian_of(mean + offsets, cov, plant.labels.channels)
    offsets, tilt = take(_corrections_of_logs(smoother, rows), slice(-len(mean), None))
    return exponential_of(
        mean if offsets is None else mean + offsets, cov, plant.labels.channels, tilt
    )


def _corrections_of_logs(
    smoother: FixedLagSmoother, rows: Iterable[Row]
) -> tuple[Float[AnyArray, "steps ny"] | None, Tilt | None]:
    """Those that a batch makes to a positive model's signal, at the steps that are held."""
    with double_precision(), contextlib.suppress(UnboundedError):
        if groups := _groups_held(smoother, rows):
            call, found = _iterate(smoother, groups)
            estimates = checked_run(call, found.strategy, SMOOTHER_OUTPUTS)
            channels = found.smoothed(smoother_result(call, estimates))._channels
            return to_numpy((channels.offset, channels.tilt))
    return None, None


def _channels_at(
    smoother: FixedLagSmoother, x: Float[np.ndarray, "steps n"]
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the nonlinear `h`, and its Jacobian, along a path."""
    with double_precision():
        values, C = along(smoother.setup.functions(smoother.step_data["u"].shape[1]).h, x)
    return np.asarray(values), np.asarray(C)


def initial_readings(smoother: FixedLagSmoother, rows: Iterable[Row]) -> Buffer:
    """Turn rows into readings: exact for a linear Gaussian model, and otherwise a first guess."""
    readings = [_initial_readings_of_group(smoother, group) for group in group_rows(rows)]
    return empty_buffer(smoother.setup.system.n).concatenate(*readings)


def _initial_readings_of_group(smoother: FixedLagSmoother, group: Sequence[Row]) -> Buffer:
    setup = smoother.setup
    reads, offsets = _rows_of_C(setup, group), None
    # The steps before `start` are in the prior's accumulators, so their loadings are never used.
    step = np.maximum(_steps_of_entries(group) - smoother.start, 0)
    if setup.plant.shape == "any":
        x = smoother.step_data["x"][step]
        values, C = _channels_at(smoother, x)
        require_finite(
            "h", np.concatenate([values[..., None], C], -1), x, smoother.start + int(step[0])
        )
        C, offsets = C[:, reads], (values - (C @ x[..., None])[..., 0])[:, reads]
    elif "C" in setup.varying:
        C = smoother.step_data["C"][step][:, reads]
    else:
        C = np.asarray(setup.system.C)[None, reads]
    values = None
    if setup.plant.shape == "positive":
        slopes, offsets, values = _tangents(setup, group)
        C = slopes[..., None] * C
    return readings_of(group, setup, C, offsets, values, _provisional_variances(setup, group))


def _rows_of_C(setup: Setup, group: Sequence[Row]) -> list[int]:
    """The row of `C` that each column of a group reads."""
    return [setup.plant.row_read(cell.channel, cell.aggregation) for cell in group[0].cells]


def _steps_of_entries(group: Sequence[Row]) -> Int[np.ndarray, " entries"]:
    """Every step of every row's window, end to end."""
    return np.concatenate([np.arange(math.floor(row.start), math.ceil(row.stop)) for row in group])


def _tangents(setup: Setup, group: Sequence[Row]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Linearise a positive model about the constant level that would give each value.

    Returns:
        Each entry's slope and offset, and the values: their logarithms, if those have the noise.
    """
    samples = as_samples(group, np.asarray(setup.system.R), steps_touched(group))
    values, lengths, cells = np.asarray(samples.values), samples._windows.lengths, group[0].cells
    weights = entry_weights(samples, cells, setup)
    width = np.add.reduceat(weights, lengths.cumsum() - lengths)
    sizes = np.where(values > 0, values, 1)
    is_logged = np.array([[isinstance(_law_of(setup, cell.channel), LogNormal) for cell in cells]])
    slopes = np.where(is_logged, 1, sizes) / width
    offsets = slopes * np.where(is_logged, np.log(width), 1 - np.log(sizes / width))
    values = np.where(is_logged, np.log(sizes), values)
    return slopes.repeat(lengths, axis=0), offsets.repeat(lengths, axis=0), values


def _provisional_variances(
    setup: Setup, group: Sequence[Row]
) -> Float[np.ndarray, "rows channels"] | None:
    """Huge variances for the values that cannot count until the iteration has run; -1 for others.

    Those are values whose noise is not normal, and values that have no logarithm.
    """
    R, is_positive = np.asarray(setup.system.R), setup.plant.shape == "positive"

    def variance(cell: Cell) -> float:
        if is_non_gaussian(setup, cell.channel, cell.side) or (is_positive and cell.value <= 0):
            scale = np.square(cell.value) + R[cell.channel, cell.channel] + (cell.value == 0)
            return float(_NO_WEIGHT * scale)
        return -1.0

    variances = np.array([[variance(cell) for cell in row.cells] for row in group])
    return variances if (variances >= 0).any() else None


class _ModelFromStart(Model):
    """A stream's model, with the stream's own prior at the first step that it holds."""

    plant: Plant
    source: Model | None

    @property
    def _plant(self) -> Plant:
        return self.plant

    @property
    def _functions(self) -> tuple[Callable[..., Any], Callable[..., Any]] | None:
        return self.source and self.source._functions


def relinearise(smoother: FixedLagSmoother, rows: Iterable[Row]) -> FixedLagSmoother:
    """Iterate to convergence, and replace the smoother's linearisation and readings."""
    setup, step_data, start = smoother.setup, smoother.step_data, smoother.start
    groups = _groups_held(smoother, rows)
    steps, is_nonlinear = smoother.steps - start, setup.plant.shape == "any"
    if not groups and is_nonlinear and steps:  # With no values, its path is its prediction.
        before = smoother._replace(
            steps=start, step_data=slice_steps(step_data, slice(0)), checkpoints=()
        )
        return smoother._replace(step_data=linearise_ahead(before, step_data), checkpoints=())
    has_limits = any(cell.side for group in groups for row in group for cell in row.cells)
    if not groups or (setup.plant.is_exact and not has_limits):
        return smoother
    with double_precision():
        try:
            call, found = _iterate(smoother, groups)
        except UnboundedError:  # The limits have no weight until a value holds the other side.
            return smoother
        linear, entries = found.linear, found.problem.entries
        if isinstance(linear, PlantLinearisation):
            estimates = checked_run(call, found.strategy, Outputs.of("means"))
            path = np.asarray(estimates.outputs["means"])[:steps]
            step_data = step_data | _linear_steps(linear.A, linear.b, path, linear.Q)
    y, variance = map(np.asarray, ep.targets_of(found.problem.values, found.sites))
    y = y if linear is None else y - np.asarray(linear.offsets)
    slopes = None
    if isinstance(linear, LogLinearisation):
        slopes = np.asarray(linear.weights(entries)) / np.where(
            entries.weight > 0, entries.weight, 1
        )

    renewed, first_value, first_entry = [], 0, 0
    for group in groups:
        step, reads = _steps_of_entries(group) - start, _rows_of_C(setup, group)
        C = np.asarray(call.job.system.C)
        C = C[step][:, reads] if C.ndim == 3 else C[None, reads]
        own = slice(first_value, first_value := first_value + len(group) * len(reads))
        if slopes is not None:  # They run through a group's columns one after the other.
            at = slice(first_entry, first_entry := first_entry + len(step) * len(reads))
            C = slopes[at].reshape(len(reads), -1).T[..., None] * C
        tables = (a[own].reshape(len(group), -1) for a in (y, variance))
        renewed.append(readings_of(group, setup, C, None, *tables))
    kept = smoother.buffer.select((smoother.buffer.first < start) | (smoother.buffer.tag < 0))
    return smoother._replace(step_data=step_data, buffer=kept.concatenate(*renewed), checkpoints=())


def log_likelihood_of(smoother: FixedLagSmoother, rows: Iterable[Row]) -> float:
    """That of the values themselves, of which a positive model's readings are only stand-ins."""
    if smoother.setup.plant.shape == "positive":
        smoother = relinearise(smoother, rows).filter_to_now()
    return smoother.log_likelihood() + _left_out(smoother, rows)


def folded(smoother: FixedLagSmoother, rows: Iterable[Row]) -> FixedLagSmoother:
    """Fold any old steps into the prior, with all that their values add to the log-likelihood."""
    after = smoother.fold_old_steps()
    if after is smoother or not (lost := _left_out(smoother, rows) - _left_out(after, rows)):
        return after
    information = after.prior.information
    information = information._replace(log_normaliser=information.log_normaliser + lost)
    return after._replace(prior=after.prior._replace(information=information))


def _left_out(smoother: FixedLagSmoother, rows: Iterable[Row]) -> float:
    """What the log-likelihood of a positive model's held values exceeds their readings' by."""
    if smoother.setup.plant.shape != "positive" or not (groups := _groups_held(smoother, rows)):
        return 0.0
    with double_precision(), contextlib.suppress(UnboundedError):
        call, found = _iterate(smoother, groups)
        jobs = call.job, found.for_likelihood(call.job)
        plain, own = (run(job, found.strategy, LIKELIHOOD_ONLY).log_likelihood for job in jobs)
        return float(found.log_likelihood(own) - plain)
    return 0.0


def _groups_held(smoother: FixedLagSmoother, rows: Iterable[Row]) -> list[list[Row]]:
    """Group the rows whose windows lie wholly in the steps that are held."""
    return group_rows(row for row in rows if row.start >= smoother.start)


def _iterate(smoother: FixedLagSmoother, groups: Sequence[list[Row]]) -> tuple[Call, Corrections]:
    """Run the batch smoother's iteration on the steps that are held."""
    setup, u, steps = smoother.setup, smoother.step_data["u"], smoother.steps - smoother.start
    R, held_steps = np.asarray(setup.system.R), range(smoother.start, smoother.steps)
    y = [as_samples(group, R, held_steps) for group in groups]
    strategy = quickest_smoother()
    options = Options(smoother.step_data.get("x"), _TOLERANCE, misfit_margin=_MISFIT_MARGIN)
    source = setup.model if setup.plant.shape == "any" else None
    model = _ModelFromStart(_plant_from_start(smoother), source)
    call, found = linear_call(
        model, y, u if u.shape[1] else None, steps, LIKELIHOOD_ONLY, strategy, options
    )
    assert isinstance(found, Corrections)
    return call, found


def _plant_from_start(smoother: FixedLagSmoother) -> Plant:
    """The plant over the steps that are held, with the estimate before them as its prior."""
    setup = smoother.setup
    plant = dataclasses.replace(
        setup.plant, **{name: smoother.step_data[setup.key_of(name)] for name in setup.varying}
    )
    if not smoother.start:
        return plant
    mean, cov, *_ = smoother._replace(checkpoints=()).current()
    is_unknown = np.isinf(cov.diagonal())
    P0, diffuse = np.where(np.isinf(cov), 0, cov), tuple(is_unknown.tolist())
    return dataclasses.replace(
        plant, m0=np.where(is_unknown, 0, mean), P0=P0, diffuse=diffuse, at_rest=()
    )
