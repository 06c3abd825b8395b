"""A stretch of steps and its readings, laid out for the passes."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._arrays import AnyArray
from srtm._ranges import colour_ranges, spread
from srtm._streaming.ledger import Ledger
from srtm._streaming.system import System


class Tape(NamedTuple):
    """What happens at each step to the `w` entries of the state.

    Those are the system's `n`, then the slots in which readings are summed. With `x` the
    system's new state, a step is `state = keep * state + mix.T @ x`. Then the readings
    `bounds[t] <= j < bounds[t + 1]` are complete, each in its entry `slot[j]`. All arrays
    are padded past `steps`, of which the last `smoothed` are to be smoothed.
    """

    steps: Int[AnyArray, ""]
    smoothed: Int[AnyArray, ""]
    drive: Float[AnyArray, "T n"]
    mix: Float[AnyArray, "T n w"]
    keep: Float[AnyArray, "T w"]
    bounds: Int[AnyArray, " T+1"]
    slot: Int[AnyArray, " M"]
    value: Float[AnyArray, " M"]
    variance: Float[AnyArray, " M"]


class Places(NamedTuple):
    """How a tape relates to its ledger.

    Attributes:
        completed: The ledger's readings in the order that the tape completes them.
        carried: The entries that make up the state at its end.
    """

    completed: Int[np.ndarray, " readings"]
    carried: Int[np.ndarray, " entries"]


def usual_widths(system: System) -> tuple[int, int]:
    """The widths worth compiling for. The first suits a fast and a slow sample a channel."""
    n, ny = len(system.scale), system.plant.ny
    return n + 2 * ny, n + 3 * ny + 4


def record(
    system: System,
    ledger: Ledger,
    inputs: Float[np.ndarray, "steps nu"],
    start: int,
    *,
    smoothed: int,
    length: int,
) -> tuple[Tape, Places]:
    """Lay out the steps from `start`, padded to `length` and, if it can, a usual width.

    Readings that are under way at `start` take the first slots, in the ledger's order.
    """
    steps, (n, B) = len(inputs), (len(system.scale), system.dynamics.B)
    first, stop = ledger.first - start, ledger.stop - start
    (begun,) = (first < steps).nonzero()
    slot = np.zeros(len(first), np.int64)
    slot[begun] = n + colour_ranges(np.maximum(first[begun], -1), stop[begun])
    needed = int(slot.max(initial=0)) + 1
    width = next((w for w in usual_widths(system) if w >= needed), needed)

    owner, step = spread(first, stop - first)
    loadings = ledger.loadings
    if not (inside := (step >= 0) & (step < steps)).all():
        owner, step, loadings = owner[inside], step[inside], loadings[inside]
    entry = slot[owner]
    mix, keep = np.zeros((length, n, width)), np.zeros((length, width))
    mix.reshape(length, -1)[:, :: width + 1] = 1
    mix[step, :, entry] = loadings
    keep[step, entry] = step > first[owner]

    by_stop = stop.argsort(kind="stable")
    bounds = stop[by_stop].searchsorted(np.arange(length + 1), side="right")
    completed = by_stop[: bounds[steps]]
    room = length * (width - n) if width in usual_widths(system) else len(completed)
    tape = Tape(
        np.array(steps),
        np.array(smoothed),
        np.zeros((length, n)) if B is None else padded(inputs @ B.T, length),
        mix,
        keep,
        bounds,
        *(padded(a[completed], room) for a in (slot, ledger.value, ledger.variance)),
    )
    under_way = slot[(first < steps) & (stop > steps)]
    return tape, Places(completed, np.concatenate([np.arange(n), under_way]))


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """An array with rows of zeros added; `np.pad` takes ten times as long."""
    result = np.zeros((length, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    return result
