"""The work to be timed, in plain NumPy, so that every contender gets the same."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
from plants import PLANTS, Plant

Repeated = Literal["smooth", "filter", "means", "likelihood", "loss", "gradient"]
Nonlinear = Literal["iterated", "linearised"]
FirstAnswer = Literal["band", "level", "fit", "disaggregate"]
WholeJob = Literal[
    "fit-seasons",
    "fit-factor",
    "fit-limits",
    "fit-counts",
    "fit-soft-sensor",
    "band-of-seasons",
    "band-of-rain",
    "likelihood-of-seasons",
]

# A local level's variances: that of the measurements, then that of the level's steps.
LEVEL_VARIANCES = np.array([1.0, 0.25])
LEVEL_GUESS = np.array([0.5, 0.5])


@dataclass(frozen=True)
class Job:
    """What to compute, and on which record.

    The tasks: `smooth` and `filter` give every fast-rate mean and covariance,
    `means` the smoothed means of many series, `gradient` the log-likelihood with
    its gradient in all of the plant's matrices, and `loss` that without the gradient.

    `iterated` smooths the Arrhenius reactor, and `linearised` the time-varying linear model
    that matches it at its most probable path.

    A first answer also builds its model: `band` gives the reactor's smoothed 95% band,
    `level` that of a diffuse local level, `fit` that level's two variances, and
    `disaggregate` Chow-Lin's band. So does a whole job, which is timed only once in a process.

    The schedules: `regular` has a mean of each channel over each interval, `sensor` reads
    the last channel at every step instead, `irregular` has windows of about `l` steps,
    and `rolling` has a mean of the last `window` steps at every step.
    """

    task: Repeated | Nonlinear | FirstAnswer | WholeJob
    schedule: Literal["regular", "sensor", "irregular", "rolling"] = "regular"
    intervals: int = 4096
    l: int = 16
    plant: str = "reactor"  # A key of PLANTS.
    series: int = 1
    missing: float = 0.0  # The share of values lost; beside a sensor, of its values alone.
    window: int = 1
    diffuse: bool = False  # Otherwise the state before the first step is N(0, I).
    seasons: tuple[tuple[int, int], ...] = ()  # Each one's period and number of harmonics.

    @property
    def is_whole(self) -> bool:
        """Whether it is one of those in `whole_jobs.py`."""
        return self.task in get_args(WholeJob)

    @property
    def is_first_answer(self) -> bool:
        """Whether all the work is timed, from NumPy arrays on."""
        return self.task in get_args(FirstAnswer)

    @property
    def is_nonlinear(self) -> bool:
        """Whether the plant is the Arrhenius reactor, which only srtm takes."""
        return self.task in get_args(Nonlinear)

    @property
    def tolerance(self) -> float:
        """How far two right answers may differ, relative to their size."""
        if self.task.startswith("fit") or self.task == "disaggregate":
            return 1e-3  # Each search stops by its own rule.
        if self.task == "band-of-rain":
            return 0.03  # A 95% band holds 92 to 98% of the truth.
        if self.is_whole:
            return 1e-5  # statsmodels takes a variance of 1e6 for a diffuse start.
        return 1e-6  # dynamax adds 1e-9 to every matrix that it inverts.

    @property
    def first_compared(self) -> int:
        """The first step to compare.

        Libraries differ in how they mark an unidentified state, and rounding spoils
        statsmodels' diffuse start on many states, until the filter has forgotten it.
        """
        if self.seasons:
            return 2 * max(period for period, _ in self.seasons)
        return 5 * len(PLANTS[self.plant]().A) if self.diffuse else 0

    def __str__(self) -> str:
        parts = [
            self.task,
            self.plant if self.plant != "reactor" else "",
            "diffuse" if self.diffuse else "",
            self.schedule if self.schedule != "regular" else "",
            *(f"a season of {period}" for period, _ in self.seasons),
            f"windows of {self.window}" if self.window > 1 else "",
            f"{self.missing:.0%} missing" if self.missing else "",
            f"{self.series:,} series" if self.series > 1 else "",
            f"l = {self.l}" if self.l != 16 and not self.is_whole else "",
            f"N = {self.intervals:,}",
        ]
        return ", ".join(filter(None, parts))


class Windows(NamedTuple):
    """Means of some channels over windows, which overlap only in a rolling schedule."""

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
    plant, steps = PLANTS[job.plant](), job.intervals * job.l
    composites = list(range(len(plant.C) - (job.schedule == "sensor")))
    groups = [(values, *_WINDOWS[job.schedule](job, edges), composites)]
    if job.schedule == "sensor":
        each = np.arange(steps)
        groups.append((sensor, each, each + 1, [len(composites)]))
    windows = [
        Windows(rng.normal(10, 3, (job.series, len(start), len(read))), start, stop, read)
        for rng, start, stop, read in groups
    ]
    y = windows[-1].values
    y[gaps.random(y.shape) < job.missing] = np.nan
    return Problem(plant, inputs.normal(1, 0.3, (steps, plant.B.shape[1])), windows)


def local_level(job: Job) -> np.ndarray:
    """A random walk seen through noise. A search's time does depend on the values."""
    draws = np.random.default_rng(0).normal(0, np.sqrt(LEVEL_VARIANCES), (job.intervals, 2))
    return 10 + draws[:, 0] + draws[:, 1].cumsum()


def regression(job: Job) -> tuple[np.ndarray, np.ndarray]:
    """A fast series and its indicator: the series is twice that, plus AR(1) noise."""
    growth, noise = np.random.default_rng(0).normal(size=(2, job.intervals * job.l))
    indicator = 100 + np.cumsum(0.5 + growth)
    return 2 * indicator + ar1(0.8, noise), indicator


def ar1(pole: float, shocks: np.ndarray) -> np.ndarray:
    """The first-order autoregression that some shocks drive."""
    series = shocks.copy()
    for t in range(1, len(series)):
        series[t] += pole * series[t - 1]
    return series


def _regular_windows(job: Job, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    start = job.l * np.arange(job.intervals)
    return start, start + job.l


def _rolling_windows(job: Job, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    stop = np.arange(job.window, job.intervals * job.l + 1)
    return stop - job.window, stop


def _irregular_windows(job: Job, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Windows of l/2 to 3l/2 steps, of which a quarter start after a gap."""
    steps, l = job.intervals * job.l, job.l
    draws = rng.random((2 * steps // l, 2))
    stop = np.cumsum(l // 2 + (draws[:, 0] * (l + 1)).astype(int))
    start = np.append(0, stop[:-1]) + (draws[:, 1] < 0.25) * (l // 4)
    return start[stop <= steps], stop[stop <= steps]


_WINDOWS = {
    "regular": _regular_windows,
    "sensor": _regular_windows,
    "irregular": _irregular_windows,
    "rolling": _rolling_windows,
}
