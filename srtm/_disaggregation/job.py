"""From a system and its data to a job for the Kalman filter."""

from collections.abc import Sequence

from srtm._core.job import Job
from srtm._core.prior import for_columns, prior_of
from srtm._core.readings import Placement, Source
from srtm._models.scales import Sensor
from srtm._models.system import System
from srtm._strategies.arguments import placement_of


def job_of(
    system: System, sources: Sequence[Source], steps: int, *, keeps_grid: bool = False
) -> tuple[Job, Placement]:
    """The job for a system with no inputs or measurement noise, and where it holds each value.

    Values with a third axis are several columns of data, which share one covariance recursion.
    With `keeps_grid`, the intervals have the system's own length `l`.
    """
    placement = placement_of(tuple(sources), steps, system.l, keeps_grid=keeps_grid)
    sensors = [Sensor(row, steps=1, noise=0.0) for row in range(system.C.shape[-2])]
    prior = prior_of(system, sensors, splits_all=False)
    if sources and sources[0].values.ndim == 3:
        prior = for_columns(prior, sources[0].values.shape[2])
    readings = placement.readings(None, system.C.dtype)
    return Job(system, placement.schedule.plan, readings, prior), placement
