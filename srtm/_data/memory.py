"""The memory that a call needs, from its sizes alone.

The counts are below the peaks measured on the leanest route, so as not to refuse a job that
fits. A small state's covariances count as read. `docs/scale.md` has the measurements.
"""

from collections.abc import Collection

import numpy as np

from srtm._backend.devices import Device
from srtm._backend.linalg import is_small
from srtm._checks import require_memory
from srtm._data.grid import table_bytes
from srtm._data.placement import Placement
from srtm._data.samples import Samples
from srtm._kalman.outputs import Outputs
from srtm._models.plant import Plant

_UNIX_SECONDS_IN_1990 = 631_152_000
_PLAN_BYTES = 128  # For each interval, while its kind is sought.
_LONGEST_INTERVAL = 32  # For a small state.


def require_room(
    samples: tuple[Samples, ...],
    dtype: np.dtype,
    outputs: Outputs,
    draws: int,
    is_traced: bool,
    devices: Collection[Device],
    plant: Plant,
    steps: int,
    placement: Placement | None = None,
) -> None:
    """Refuse a record, or else an output, that cannot fit on some `devices` or on the host.

    Until there is a `placement`, the intervals are taken to be as long as they may be.
    """
    nx, ny, l = plant.nx, plant.ny, plant.l
    # A filter keeps the model's intervals, and so do joint covariances.
    may_join = not (outputs.are_filtered or "joint" in outputs.names)
    length = max(l, _LONGEST_INTERVAL, nx) if may_join else l
    intervals = -(-steps // length) if placement is None else placement.N
    tables = table_bytes(steps, 1) + _PLAN_BYTES * intervals if samples else table_bytes(l, ny)
    numbers = intervals * 2 * nx**2 + (0 if samples else 2 * l * nx * (nx + ny))
    numbers += (intervals if samples else steps // l) * (3 * ny + 2)
    if outputs.have_covariances:
        # A traced call may well drop the covariances, and a smoother defers those of many states.
        is_deferred = not (outputs.are_filtered or is_small(nx)) and intervals < steps
        numbers += (
            steps * nx
            if is_traced or is_deferred
            else ((1 + outputs.are_filtered) * steps + intervals) * nx * (nx + 1)
        )
    size = max(tables, numbers * dtype.itemsize)  # Most tables are gone before the work begins.
    record = f"A record of {steps:,} steps" + ("" if samples else f" in intervals of l={l:,}")
    require_memory(record, size, _remedy(plant, samples, steps), devices)
    if "joint" in outputs.names:
        require_memory(
            f"joint=True, with covariances of {l * nx:,} × {l * nx:,} entries,",
            size + steps * l * nx**2 * dtype.itemsize,
            "Leave it out, or draw paths with Smoother.sample.",
            devices,
        )
    if draws:
        paths = 3 * draws * steps * nx * dtype.itemsize
        require_memory(f"draws={draws:,}", size + paths, "Draw in batches.", devices)


def _remedy(plant: Plant, samples: tuple[Samples, ...], steps: int) -> str:
    if not samples:
        chunks = ", or Smoother.smooth_in_chunks with a chunk that fits" if steps > plant.l else ""
        return f"Use a coarser step{chunks}."
    first = min(one.start.min(initial=np.inf) for one in samples)
    if _UNIX_SECONDS_IN_1990 < first < np.inf:
        return (
            f"The first window starts at step {first:,.0f}: are these Unix seconds, or a finer "
            "Unix time? Count steps from the record's start, or let srtm.Record do so."
        )
    if plant.is_linear_sde:
        return "Ask for the instants that you need, with at=."
    return "Use a coarser step or a shorter record, or feed the samples to a Stream."
