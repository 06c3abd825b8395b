"""Who is timed on what, and the targets that the times must meet."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from worker import Contender, Measurement
from workloads import Job

CONTENDERS = {
    "statsmodels": Contender("statsmodels, compiled passes", "statsmodels", "compiled"),
    "statsmodels-public": Contender("statsmodels, public call", "statsmodels", "public"),
    "default": Contender("srtm, default", "srtm"),
    "sequential": Contender("srtm, sequential", "srtm", "sequential"),
    "parallel": Contender("srtm, parallel", "srtm", "parallel"),
    "square-root": Contender("srtm, square-root", "srtm", "square-root"),
    "tree": Contender("srtm, TreeScan", "srtm", "tree"),
    "dynamax": Contender("dynamax", "dynamax"),
    "cuthbert": Contender("cuthbert", "cuthbert", "sequential"),
    "cuthbert-parallel": Contender("cuthbert, parallel", "cuthbert", "parallel"),
}
PEERS = ("statsmodels", "statsmodels-public", "dynamax", "cuthbert")

COMPLETE = Job("smooth")
MISSING = Job("smooth", "missing")
LIKELIHOOD = Job("likelihood")
GRADIENT = Job("gradient")
BATCH = Job("means", intervals=200, series=1000)
SENSOR = Job("smooth", "sensor")
IRREGULAR = Job("smooth", "irregular")
LARGE = Job("smooth", large=True, intervals=1024)
LONG = Job("smooth", l=1440, intervals=365)
TENFOLD = Job("smooth", intervals=40_960)
HUNDREDFOLD = Job("smooth", intervals=409_600)
STEPS_1E5 = replace(IRREGULAR, intervals=100_000 // 16)
STEPS_1E6 = replace(IRREGULAR, intervals=1_000_000 // 16)
CHOW_LIN = Job("disaggregate", intervals=20, l=4)
FIGURE_SIZES = (16, 256, 4096, 40_960)


class Run(NamedTuple):
    """One contender on one job."""

    job: Job
    contender: str
    baseline: bool = False  # Whether srtm comes from the other checkout.


@dataclass(frozen=True)
class Target:
    """A figure made from some runs' measurements, and the bound that it must keep."""

    work: str
    runs: tuple[Run, ...]
    figure: Callable[..., float]
    unit: str
    at_least: float | None = None
    at_most: float | None = None


def _speedup(work: str, job: Job, floor: float, ours: str = "sequential") -> Target:
    runs = Run(job, "statsmodels"), Run(job, ours)
    return Target(work, runs, _time_ratio, "× as fast", at_least=floor)


def _first_answer(work: str, job: Job, ceiling: float) -> Target:
    runs = Run(job, "default"), Run(job, "statsmodels-public")
    return Target(f"first answer: {work}", runs, _first_ratio, "× as long", at_most=ceiling)


def _tree_first_call(job: Job, ceiling: float) -> Target:
    """A strategy that is given a scan always compiles, and this scan is the slowest to."""
    work = f"first call, `TreeScan`, N = {job.intervals:,}"
    return Target(work, (Run(job, "tree"),), lambda m: m.first, " s", at_most=ceiling)


def _growth(
    work: str,
    jobs: tuple[Job, Job],
    figure: Callable[[Measurement, Measurement], float],
    ceiling: float,
    ours: str = "sequential",
) -> Target:
    runs = tuple(Run(job, ours) for job in jobs)
    return Target(work, runs, figure, "×", at_most=ceiling)


def _time_ratio(a: Measurement, b: Measurement) -> float:
    return a.steady / b.steady


def _first_ratio(a: Measurement, b: Measurement) -> float:
    return a.first / b.first


def _compile_ratio(a: Measurement, b: Measurement) -> float:
    """NaN, which meets no target, if a warm-up ended before anything was compiled."""
    return a.compiling / b.compiling if a.compiling and b.compiling else math.nan


def _peak_ratio(a: Measurement, b: Measurement) -> float:
    return a.peak / b.peak


def _memory_slope(a: Measurement, b: Measurement) -> float:
    """Extra peak memory for each extra byte of output, so that constants cancel."""
    return (a.peak - b.peak) / (a.output - b.output)


_BOTH = ("sequential", "parallel")
_SLOPE = "extra peak memory over extra output"

ROWS: dict[str, list[Target]] = {
    "complete": [
        _speedup("`SequentialIMS`, complete data", COMPLETE, 40),
        _speedup("`ParallelIMS`, complete data", COMPLETE, 10, "parallel"),
    ],
    "missing": [
        _speedup("`SequentialIMS`, 10% missing", MISSING, 15),
        _speedup("`ParallelIMS`, 10% missing", MISSING, 10, "parallel"),
    ],
    "square-root": [_speedup('`SequentialIMS(form="square-root")`', COMPLETE, 1, "square-root")],
    "likelihood": [_speedup("log-likelihood", LIKELIHOOD, 50)],
    "gradient": [
        _growth("gradient over value", (GRADIENT, LIKELIHOOD), _time_ratio, 8),
        _growth("gradient over value, both under `jit`", (GRADIENT, Job("loss")), _time_ratio, 8),
    ],
    "batch": [_speedup("1,000 series of N = 200 under `vmap`, means", BATCH, 40)],
    "sensor": [_speedup("a fast sensor beside the composites", SENSOR, 4)],
    "irregular": [_speedup("irregular windows", IRREGULAR, 4)],
    "large": [_speedup("`nx = 32`, `ny = 8`, N = 1024", LARGE, 8)],
    "long": [
        _speedup("`l = 1440`, N = 365", LONG, 25),
        _growth("`l = 1440` over `l = 16`: compile time", (LONG, COMPLETE), _compile_ratio, 1.5),
        _growth(f"`l = 1440`: {_SLOPE}", (LONG, COMPLETE), _memory_slope, 2),
    ],
    "first-answer": [
        _first_answer("reactor, 10% missing, N = 200", Job("band", "missing", 200), 1),
        _first_answer("reactor, 10% missing, N = 4,096", Job("band", "missing", 4096), 0.5),
        _first_answer("local level, 1,000 steps", Job("level", intervals=1000, l=1), 5),
        _first_answer("local level, 20,000 steps", Job("level", intervals=20_000, l=1), 3),
        _first_answer("`fit` of a local level, 100 steps", Job("fit", intervals=100, l=1), 40),
        _first_answer("Chow-Lin, 20 years to quarters", CHOW_LIN, 2),
    ],
    "tree": [_tree_first_call(job, 20) for job in (COMPLETE, TENFOLD)],
    "scaling": [
        _growth(
            f"N = 409,600 over 40,960, {ours}: {name}",
            (HUNDREDFOLD, TENFOLD),
            figure,
            ceiling,
            ours,
        )
        for ours in _BOTH
        for name, figure, ceiling in [("time", _time_ratio, 12), (_SLOPE, _memory_slope, 2)]
    ],
    "irregular-scaling": [
        _growth(
            f"irregular windows, 1,000,000 steps over 100,000: {name}",
            (STEPS_1E6, STEPS_1E5),
            figure,
            12,
        )
        for name, figure in [("time", _time_ratio), ("peak memory", _peak_ratio)]
    ],
    "figure": [],
}

# Every peer is timed on the job that gives each of these rows its name.
_CONTESTED = {
    "complete": COMPLETE,
    "missing": MISSING,
    "likelihood": LIKELIHOOD,
    "gradient": GRADIENT,
    "batch": BATCH,
    "sensor": SENSOR,
    "irregular": IRREGULAR,
    "large": LARGE,
    "long": LONG,
}


def reference_of(run: Run) -> Run:
    """The run whose answer this one must match; a reference is its own."""
    job = run.job
    if job.task == "disaggregate":
        # statsmodels is given the quarters that srtm must estimate.
        return Run(job, run.contender)
    if job.task == "gradient" or job.is_first_answer:
        return Run(job, "statsmodels-public")
    if job.task == "filter":
        # No peer gives each step's state given the data to the end of its interval.
        return Run(job, "sequential")
    # At 6.5 million steps statsmodels would need tens of gigabytes.
    job = {HUNDREDFOLD: TENFOLD, Job("loss"): LIKELIHOOD}.get(job, job)
    return Run(job, "statsmodels")


def select(rows: Iterable[str], contenders: Iterable[str]) -> list[Run]:
    """The runs that these rows need of these contenders, each after its reference."""
    wanted: list[Run] = []
    for row in rows:
        wanted += [run for target in ROWS[row] for run in target.runs]
        if row in _CONTESTED:
            peers = (*PEERS, "cuthbert-parallel")
            wanted += [Run(_CONTESTED[row], peer) for peer in peers]
        if row == "figure":
            wanted += _figure_runs()
    ordered = dict.fromkeys(run for each in wanted for run in (reference_of(each), each))
    # statsmodels has no compiled pass for a gradient.
    ordered.pop(Run(GRADIENT, "statsmodels"), None)
    chosen = set(contenders)
    return [run for run in ordered if run.contender in chosen]


def with_baseline(runs: Iterable[Run]) -> list[Run]:
    """Follow each run of srtm with its baseline, so that both meet the same machine."""
    paired = []
    for run in runs:
        paired.append(run)
        if CONTENDERS[run.contender].library == "srtm":
            paired.append(run._replace(baseline=True))
    return paired


def _figure_runs() -> list[Run]:
    runs = []
    for intervals in FIGURE_SIZES:
        smooth, filter_ = (Job(t, intervals=intervals) for t in ("smooth", "filter"))
        runs += [Run(job, ours) for job in (smooth, filter_) for ours in _BOTH]
        if intervals <= COMPLETE.intervals:
            runs += [Run(smooth, peer) for peer in (*PEERS, "cuthbert-parallel")]
    return runs
