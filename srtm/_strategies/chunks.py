"""Smoothing a record in chunks.

A forward sweep keeps only the state at each chunk's start. A backward sweep filters each
chunk again from there, smooths it from the adjoint that the next chunk handed back, and
writes it out.
"""

import functools
import itertools
import os
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from srtm._arrays import Integer, Numbers, as_floats, as_rows
from srtm._backend.arrays import to_host
from srtm._checks import Verdict, positive_integer
from srtm._data.call import Call, check_span, checked_call, checked_steps
from srtm._kalman.diffuse.information import log_likelihood_of
from srtm._kalman.diffuse.prior import Prior
from srtm._kalman.estimate import Strategy
from srtm._kalman.forms import Forms
from srtm._kalman.forms.types import Adjoint
from srtm._kalman.job import Terminal
from srtm._kalman.outputs import Outputs
from srtm._models.inspection import Inspection
from srtm._models.validation import input_shape, inputs_in_order
from srtm._runtime.failures import checked
from srtm._runtime.run import attempt, with_fallback
from srtm._utilities.progress import Progress

_COVARIANCE_ENTRIES = 2**23
_STATES = Outputs.of("fast")


class ChunkedRecord:
    """The arguments of a call, which are read and checked one chunk at a time."""

    def __init__(
        self,
        model: Inspection,
        y: np.ndarray,
        u: Numbers | None,
        steps: Integer | None,
        chunk: Integer | None,
    ) -> None:
        if not model.plant.is_exact:
            raise ValueError(
                "smooth_in_chunks needs a linear model with normal noise, since any other is "
                "iterated over the whole record. Use smooth."
            )
        self._y, l = np.atleast_1d(y), model.plant.l
        self.steps = checked_steps(steps, len(self._y) * l)
        self._model = model.spanning(self.steps)
        self.plant = self._model.plant
        check_span(self.plant, len(self._y), self.steps)
        if u is not None and not isinstance(u, np.ndarray):
            u = np.asarray(as_rows("u", inputs_in_order(self.plant, u)))
        shape = input_shape(self.plant, None if u is None else u.shape, self.steps)
        self._u = None if u is None or shape is None else u.reshape(shape)
        default = max(_COVARIANCE_ENTRIES // (l * self.plant.nx**2), 1)
        length = l * (default if chunk is None else positive_integer("chunk", chunk))
        self.starts = range(0, self.steps, length)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Those that are read while the results are written."""
        return {"y": self._y} if self._u is None else {"y": self._y, "u": self._u}

    def chunk_at(self, start: int) -> slice:
        """The steps of the chunk that begins at one of the `starts`."""
        return slice(start, min(start + self.starts.step, self.steps))

    def call(self, steps: slice) -> Call:
        """One chunk, as a record of its own."""
        l, u, model = self.plant.l, self._u, self._model
        rows = slice(steps.start // l, -(-steps.stop // l))
        if u is not None and u.ndim == 2:
            model, u = model.after_inputs(u[: steps.start]), u[steps]
            Verdict(steps.start).finite("u", as_floats("u", u))
        model, length = model.part(steps, rows), steps.stop - steps.start
        return checked_call(model, self._y[rows], u, length, _STATES, first_row=rows.start)


def smooth(
    strategy: Strategy,
    record: ChunkedRecord,
    outputs: dict[str, np.ndarray],
    show_progress: bool | None,
) -> float:
    """Fill the outputs, and return the log-likelihood."""
    _check_outputs(outputs, record.steps, record.plant.nx)
    _require_apart(outputs, record.arrays)
    # What one chunk hands to the next has a form, so if any loses digits, all begin again.
    sweeps = functools.partial(_sweeps, strategy, record, outputs, show_progress)
    return with_fallback(sweeps, strategy.forms)


def _sweeps(
    strategy: Strategy,
    record: ChunkedRecord,
    outputs: dict[str, np.ndarray],
    show_progress: bool | None,
    forms: Forms,
) -> float:
    names = {"mean": "means", "var": "variances", "cov": "fast"}
    smoothed = Outputs.of("initial_adjoint", *(names[name] for name in outputs))

    def run(
        steps: slice, wanted: Outputs, prior: Prior | None, terminal: Terminal | None
    ) -> dict[str, Any]:
        call = record.call(steps)
        job = call.job._replace(prior=prior or call.job.prior, terminal=terminal)
        estimates = to_host(attempt(job, strategy, wanted, forms))
        return checked(call._replace(job=job), strategy, wanted, estimates).outputs

    priors: list[Prior | None] = [None]
    with Progress("Smoothing", 2 * len(record.starts), show=show_progress) as progress:
        for steps in map(record.chunk_at, record.starts):
            priors.append(run(steps, Outputs.of("next_prior"), priors[-1], None)["next_prior"])
            progress.advance()

        last = priors.pop()
        assert last is not None
        # Zeros, unlike `None`, let the last chunk share the others' program.
        is_factored = forms[0] == "square-root"
        nothing = None if is_factored else Adjoint(*map(np.zeros_like, last.belief))
        terminal = Terminal(nothing, last.information)
        for steps in map(record.chunk_at, reversed(record.starts)):
            found = run(steps, smoothed, priors.pop(), terminal)
            for name, array in outputs.items():
                rows = found["fast"].cov if name == "cov" else found[names[name]]
                array[steps] = np.asarray(rows)[: steps.stop - steps.start]
            terminal = terminal._replace(adjoint=found["initial_adjoint"])
            progress.advance()
    for array in outputs.values():
        if isinstance(array, np.memmap):
            array.flush()
    return float(log_likelihood_of(last.information)[0])


def _check_outputs(outputs: dict[str, np.ndarray], steps: int, nx: int) -> None:
    for name, array in outputs.items():
        shape = (steps, nx, nx) if name == "cov" else (steps, nx)
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}; got {array.shape}.")
        if array.dtype.kind != "f" or not array.flags.writeable:
            raise ValueError(f"{name} must be a writable array of floats.")


def _require_apart(outputs: dict[str, np.ndarray], data: dict[str, np.ndarray]) -> None:
    for (name, a), (other, b) in itertools.combinations((outputs | data).items(), 2):
        if name in outputs and _overlap(a, b):
            raise ValueError(
                f"{name} and {other} share memory or a part of a file, so one would overwrite the "
                "other. Give each an array of its own."
            )


def _overlap(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two arrays share memory, or are two maps of the same bytes of a file."""
    first, second = _map_under(a), _map_under(b)
    if first is None or second is None or first is second:
        return np.shares_memory(a, b)
    starts, stops = zip(_bytes_in_file(a, first), _bytes_in_file(b, second), strict=True)
    paths = {os.path.realpath(whole.filename) for whole in (first, second)}
    return len(paths) == 1 and max(starts) < min(stops)


def _map_under(array: np.ndarray) -> Any:
    """The whole map of a named file that an array is a view of, if there is one."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array if isinstance(array, np.memmap) and array.filename else None


def _bytes_in_file(view: np.ndarray, whole: np.memmap) -> list[int]:
    return [whole.offset + address - whole.ctypes.data for address in byte_bounds(view)]
