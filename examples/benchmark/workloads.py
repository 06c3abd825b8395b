"""The work to be timed, in plain NumPy, so that every contender gets the same."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

Repeated = Literal["smooth", "filter", "means", "likelihood", "loss", "gradient"]
FirstAnswer = Literal["band", "level", "fit", "disaggregate"]

# A local level's variances: that of the measurements, then that of the level's steps.
LEVEL_VARIANCES = np.array([1.0, 0.25])
LEVEL_GUESS = np.array([0.5, 0.5])


@dataclass(frozen=True)
class Job:
    """What to compute, and on which record.

    The tasks: `smooth` and `filter` give every fast-rate mean and covariance,
    `means` the smoothed means of many series, `gradient` the log-likelihood with
    its gradient in all of the plant's matrices, and `loss` that without the gradient.

    A first answer also builds its model: `band` gives the reactor's smoothed 95% band,
    `level` that of a diffuse local level, `fit` that level's two variances, and
    `disaggregate` Chow-Lin's band.
    """

    task: Repeated | FirstAnswer
    schedule: Literal["complete", "missing", "sensor", "irregular"] = "complete"
    intervals: int = 4096
    l: int = 16
    large: bool = False
    series: int = 1

    @property
    def is_first_answer(self) -> bool:
        """Whether all the work is timed, from NumPy arrays on."""
        return self.task in get_args(FirstAnswer)

    @property
    def tolerance(self) -> float:
        """How far two right answers may differ, relative to their size."""
        if self.task in ("fit", "disaggregate"):
            return 1e-3  # Each search stops by its own rule.
        return 1e-6  # dynamax adds 1e-9 to every matrix that it inverts.

    def __str__(self) -> str:
        parts = [
            self.task,
            self.schedule if self.schedule != "complete" else "",
            "nx = 32" if self.large else "",
            f"{self.series:,} series" if self.series > 1 else "",
            f"l = {self.l}" if self.l != 16 else "",
            f"N = {self.intervals:,}",
        ]
        return ", ".join(filter(None, parts))


class Plant(NamedTuple):
    """The matrices, as NumPy or JAX arrays. The prior is always N(0, I)."""

    A: Any
    B: Any
    C: Any
    Q: Any
    R: Any


class Windows(NamedTuple):
    """Means of some channels over windows that do not overlap."""

    values: np.ndarray  # (series, rows, channels)
    start: np.ndarray
    stop: np.ndarray
    channels: list[int]


class Problem(NamedTuple):
    """A plant, its input and its measurements."""

    plant: Plant
    u: np.ndarray
    windows: list[Windows]


def build(job: Job) -> Problem:
    """Make a job's problem. A longer record starts with the shorter one.

    The values are noise, since no contender's time depends on them.
    """
    inputs, values, gaps, edges, sensor = np.random.default_rng(0).spawn(5)
    plant = _large_plant() if job.large else _reactor(job.schedule == "sensor")
    steps = job.intervals * job.l
    if job.schedule == "irregular":
        start, stop = _irregular_windows(edges, steps, job.l)
    else:
        start = np.arange(0, steps, job.l)
        stop = start + job.l
    composites = list(range(len(plant.C) - (job.schedule == "sensor")))
    y = values.normal(10, 3, (job.series, len(start), len(composites)))
    if job.schedule == "missing":
        y[gaps.random(y.shape) < 0.1] = np.nan
    windows = [Windows(y, start, stop, composites)]
    if job.schedule == "sensor":
        readings = sensor.normal(10, 3, (job.series, steps, 1))
        each = np.arange(steps)
        windows.append(Windows(readings, each, each + 1, [len(composites)]))
    return Problem(plant, inputs.normal(1, 0.3, (steps, 1)), windows)


def local_level(job: Job) -> np.ndarray:
    """A random walk seen through noise. A search's time does depend on the values."""
    draws = np.random.default_rng(0).normal(0, np.sqrt(LEVEL_VARIANCES), (job.intervals, 2))
    return 10 + draws[:, 0] + draws[:, 1].cumsum()


def regression(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """A fast series and its indicator: the series is twice that, plus AR(1) noise."""
    growth, noise = np.random.default_rng(0).normal(size=(2, job.intervals * job.l))
    for t in range(1, len(noise)):
        noise[t] += 0.8 * noise[t - 1]
    indicator = 100 + np.cumsum(0.5 + growth)
    return 2 * indicator + noise, indicator


def _reactor(with_sensor: bool) -> Plant:
    A = np.array(
        [
            [0.8499, 0.0350, 0.0240, 0.0431],
            [1.2081, 0.0738, 0.0763, 0.4087],
            [0.7331, 0.0674, 0.0878, 0.8767],
            [0.0172, 0.0047, 0.0114, 0.9123],
        ]
    )
    identity = np.eye(4)
    C = identity[[0, 3, 1] if with_sensor else [0, 3]]
    return Plant(A, identity[:, 3:], C, identity, np.eye(len(C)))


def _large_plant(nx: int = 32, ny: int = 8) -> Plant:
    rng = np.random.default_rng(1)
    A = rng.normal(size=(nx, nx))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(nx, 1)), rng.normal(size=(ny, nx))
    return Plant(A, B, C, np.eye(nx), np.eye(ny))


def _irregular_windows(
    rng: np.random.Generator, steps: int, l: int
) -> tuple[np.ndarray, np.ndarray]:
    """Windows of l/2 to 3l/2 steps, of which a quarter start after a gap."""
    draws = rng.random((2 * steps // l, 2))
    stop = np.cumsum(l // 2 + (draws[:, 0] * (l + 1)).astype(int))
    start = np.append(0, stop[:-1]) + (draws[:, 1] < 0.25) * (l // 4)
    return start[stop <= steps], stop[stop <= steps]
