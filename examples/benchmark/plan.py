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
    "statsmodels-univariate": Contender("statsmodels, univariate", "statsmodels", "univariate"),
    "statsmodels-collapsed": Contender("statsmodels, collapsed", "statsmodels", "collapsed"),
    "statsmodels-collapsed-univariate": Contender(
        "statsmodels, collapsed and univariate", "statsmodels", "collapsed-univariate"
    ),
    "dense": Contender("NumPy, dense conditioning", "numpy"),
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
# statsmodels' filters. The last three are made for many channels.
METHODS = (
    "statsmodels",
    "statsmodels-univariate",
    "statsmodels-collapsed",
    "statsmodels-collapsed-univariate",
)

COMPLETE = Job("smooth")
MISSING = Job("smooth", missing=0.1)
LIKELIHOOD = Job("likelihood")
GRADIENT = Job("gradient")
BATCH = Job("means", intervals=200, series=1000)
SENSOR = Job("smooth", "sensor", plant="probed reactor")
SENSOR_MISSING = replace(SENSOR, missing=0.05)
IRREGULAR = Job("smooth", "irregular")
LARGE = Job("smooth", plant="32 states", intervals=1024)
LONG = Job("smooth", l=1440, intervals=365)
CHANNELS = Job("smooth", plant="200 channels", l=1, intervals=1000)
CHANNELS_LIKELIHOOD = replace(CHANNELS, task="likelihood")
CHANNELS_MISSING = replace(CHANNELS_LIKELIHOOD, missing=0.05)
ROLLING = Job("smooth", "rolling", plant="AR(1)", l=1, intervals=3650, window=365)
PROPER = Job("filter", plant="50 states", l=1, intervals=1000)
DIFFUSE = replace(PROPER, diffuse=True)
TENFOLD = Job("smooth", intervals=40_960)
HUNDREDFOLD = Job("smooth", intervals=409_600)
STEPS_1E5 = replace(IRREGULAR, intervals=100_000 // 16)
CHOW_LIN = Job("disaggregate", intervals=20, l=4)
ITERATED = Job("iterated", "sensor", intervals=8192, l=8)
LINEARISED = replace(ITERATED, task="linearised")
ITERATED_TENTH = replace(ITERATED, intervals=819)
FIT_12 = Job("fit-seasons", intervals=280, missing=0.03, seasons=((12, 6),))
FIT_52 = replace(FIT_12, intervals=730, seasons=((52, 26),))
FIT_FACTOR = Job("fit-factor", intervals=200, missing=0.03)
HOURS = Job("band-of-seasons", intervals=6000, missing=0.03, seasons=((24, 11), (168, 6)))
SEASON_211 = Job("likelihood-of-seasons", intervals=1500, missing=0.03, seasons=((211, 105),))
FIT_LIMITS = Job("fit-limits", intervals=130, missing=0.03)
FIT_COUNTS = replace(FIT_LIMITS, task="fit-counts")
RAIN = Job("band-of-rain", intervals=1150, missing=0.03)
SOFT_SENSOR = Job("fit-soft-sensor", intervals=24 * 123)
# What each whole job is, and the most that it may take: of statsmodels' time if that can do it,
# and otherwise of the baseline's.
BESIDE_STATSMODELS = {
    FIT_12: ("`fit` of a level and a season of 12, 280 steps", 2),
    FIT_52: ("`fit` of a level and a season of 52, 730 steps", 0.5),
    FIT_FACTOR: ("`fit` of one factor to 20 series of 200 steps", 10),
    HOURS: ("the band of 6,000 hours with two seasons", 1),
    SEASON_211: ("the likelihood of 1,500 days with a season of 211", 0.5),
}
BESIDE_BASELINE = {
    FIT_LIMITS: ("`fit` of a level to 130 values, a fifth of them limits", 0.1),
    FIT_COUNTS: ("`fit` of a level to 130 counts", 0.1),
    RAIN: ("the band of 1,150 rain buckets, `Positive` and with limits", 0.1),
    SOFT_SENSOR: ("`fit` of the soft sensor", 0.25),
}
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
    rivals: tuple[Run, ...] = ()  # The quickest of these goes before `runs`.


def _speedup(work: str, job: Job, floor: float, ours: str = "sequential") -> Target:
    runs = Run(job, "statsmodels"), Run(job, ours)
    return Target(work, runs, _time_ratio, "× as fast", at_least=floor)


def _over_quickest(work: str, job: Job, floor: float) -> Target:
    runs, rivals = (Run(job, "sequential"),), tuple(Run(job, method) for method in METHODS)
    return Target(work, runs, _time_ratio, "× as fast", at_least=floor, rivals=rivals)


def _first_answer(work: str, job: Job, ceiling: float) -> Target:
    runs = Run(job, "default"), Run(job, "statsmodels-public")
    return Target(f"first answer: {work}", runs, _first_ratio, "× as long", at_most=ceiling)


def _whole(job: Job, work: str, ceiling: float) -> list[Target]:
    ours = Run(job, "default")
    runs = ours, _whole_reference(job)
    return [
        Target(work, runs, _first_ratio, "× as long", at_most=ceiling),
        Target(f"{work}: peak memory", (ours,), _gibibytes, " GiB", at_most=1),
    ]


def _whole_reference(job: Job) -> Run:
    if job in BESIDE_STATSMODELS:
        return Run(job, "statsmodels-public")
    return Run(job, "default", baseline=job in BESIDE_BASELINE)  # Ten times as long, it has none.


def _over_baseline(work: str, job: Job, ceiling: float) -> Target:
    runs = Run(job, "sequential"), Run(job, "sequential", baseline=True)
    return Target(work, runs, _time_ratio, "× as long", at_most=ceiling)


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


def _costs(
    work: str, jobs: tuple[Job, Job], ceiling: float, ours: str = "sequential"
) -> list[Target]:
    """One job's time over another's, and its peak memory over the other's."""
    figures = {
        "time": _first_ratio if jobs[0].is_whole else _time_ratio,
        "peak memory": _peak_ratio,
    }
    return [_growth(f"{work}: {name}", jobs, figures[name], ceiling, ours) for name in figures]


def _tenfold(work: str, job: Job, ours: str = "sequential") -> list[Target]:
    longer = replace(job, intervals=10 * job.intervals)
    work = f"{work}, N = {longer.intervals:,} over {job.intervals:,}"
    return _costs(work, (longer, job), 12, ours)


def _time_ratio(a: Measurement, b: Measurement) -> float:
    return a.steady / b.steady


def _pass_ratio(a: Measurement, b: Measurement) -> float:
    """The passes share the cost of the first path and of the final covariances."""
    return (a.steady / a.passes) / (b.steady / b.passes)


def _first_ratio(a: Measurement, b: Measurement) -> float:
    return a.first / b.first


def _compile_ratio(a: Measurement, b: Measurement) -> float:
    """NaN, which meets no target, if a warm-up ended before anything was compiled."""
    return a.compiling / b.compiling if a.compiling and b.compiling else math.nan


def _peak_ratio(a: Measurement, b: Measurement) -> float:
    return a.peak / b.peak


def _gibibytes(a: Measurement) -> float:
    return a.peak / 2**30


def _memory_slope(a: Measurement, b: Measurement) -> float:
    """Extra peak memory for each extra byte of output, so that constants cancel."""
    return (a.peak - b.peak) / (a.output - b.output)


_BOTH = ("sequential", "parallel")
_SLOPE = "extra peak memory over extra output"

ROWS: dict[str, list[Target]] = {
    "complete": [
        _speedup("`SequentialIMS`, complete data", COMPLETE, 90),
        _speedup("`ParallelIMS`, complete data", COMPLETE, 20, "parallel"),
    ],
    "missing": [
        _speedup("`SequentialIMS`, 10% missing", MISSING, 45),
        _speedup("`ParallelIMS`, 10% missing", MISSING, 20, "parallel"),
    ],
    "square-root": [_speedup('`SequentialIMS(form="square-root")`', COMPLETE, 1, "square-root")],
    "likelihood": [_speedup("log-likelihood", LIKELIHOOD, 150)],
    "gradient": [
        _growth("gradient over value", (GRADIENT, LIKELIHOOD), _time_ratio, 8),
        _growth("gradient over value, both under `jit`", (GRADIENT, Job("loss")), _time_ratio, 8),
    ],
    "batch": [_speedup("1,000 series of N = 200 under `vmap`, means", BATCH, 80)],
    "sensor": [_speedup("a fast sensor beside the composites", SENSOR, 25)],
    "sensor-missing": [_speedup("that sensor, 5% of its readings missing", SENSOR_MISSING, 5)],
    "irregular": [_speedup("irregular windows", IRREGULAR, 20)],
    "large": [_speedup("`nx = 32`, `ny = 8`, N = 1024", LARGE, 12)],
    "long": [
        _speedup("`l = 1440`, N = 365", LONG, 40),
        _growth("`l = 1440` over `l = 16`: compile time", (LONG, COMPLETE), _compile_ratio, 1.5),
        _growth(f"`l = 1440`: {_SLOPE}", (LONG, COMPLETE), _memory_slope, 2),
    ],
    "channels": [
        _over_quickest("200 channels, log-likelihood", CHANNELS_LIKELIHOOD, 5),
        _over_quickest("200 channels, `smooth`", CHANNELS, 5),
        _over_quickest("200 channels, log-likelihood, 5% missing", CHANNELS_MISSING, 5),
    ],
    "rolling": [
        Target(
            "rolling means of 365 steps: time over dense conditioning's",
            (Run(ROLLING, "sequential"), Run(ROLLING, "dense")),
            _time_ratio,
            "×",
            at_most=3,
        ),
        Target(
            "rolling means of 365 steps: peak memory",
            (Run(ROLLING, "sequential"),),
            _gibibytes,
            " GiB",
            at_most=1,
        ),
    ],
    "diffuse": _costs(
        "`filter`, `nx = 50`, a diffuse prior over a proper one", (DIFFUSE, PROPER), 3
    ),
    "first-answer": [
        _first_answer("reactor, 10% missing, N = 200", Job("band", intervals=200, missing=0.1), 1),
        _first_answer("reactor, 10% missing, N = 4,096", Job("band", missing=0.1), 0.5),
        _first_answer("local level, 1,000 steps", Job("level", intervals=1000, l=1), 5),
        _first_answer("local level, 20,000 steps", Job("level", intervals=20_000, l=1), 3),
        _first_answer("`fit` of a local level, 100 steps", Job("fit", intervals=100, l=1), 40),
        _first_answer("Chow-Lin, 20 years to quarters", CHOW_LIN, 2),
    ],
    "whole": [each for job, row in BESIDE_STATSMODELS.items() for each in _whole(job, *row)],
    "baseline": [
        *(each for job, row in BESIDE_BASELINE.items() for each in _whole(job, *row)),
        _over_baseline("`filter` with 50 diffuse states", DIFFUSE, 0.1),
        _over_baseline("the reactor, complete data", COMPLETE, 0.5),
        _over_baseline("the reactor, 10% missing", MISSING, 0.5),
        _over_baseline("the reactor's log-likelihood", LIKELIHOOD, 0.4),
    ],
    "whole-scaling": [
        each
        for job, (work, _) in (BESIDE_STATSMODELS | BESIDE_BASELINE).items()
        for each in _tenfold(work, job, "default")
    ],
    "repeated-scaling": [
        *_tenfold("`filter` with 50 diffuse states", DIFFUSE),
        *_tenfold("the reactor, complete data", COMPLETE),
        *_tenfold("the reactor, 10% missing", MISSING),
        *_tenfold("the reactor's log-likelihood", LIKELIHOOD),
    ],
    "tree": [_tree_first_call(job, 20) for job in (COMPLETE, TENFOLD)],
    "scaling": [
        target
        for ours in _BOTH
        for target in (
            *_tenfold(ours, TENFOLD, ours),
            _growth(f"{ours}: {_SLOPE}", (HUNDREDFOLD, TENFOLD), _memory_slope, 2, ours),
        )
    ],
    "sensor-scaling": _tenfold("a fast sensor", SENSOR),
    "irregular-scaling": _tenfold("irregular windows", STEPS_1E5),
    "rolling-scaling": _tenfold("rolling means", ROLLING),
    "nonlinear": [
        _growth("Arrhenius: a pass over a linear smooth", (ITERATED, LINEARISED), _pass_ratio, 3),
        _growth(
            "Arrhenius: a pass, N = 8,192 over 819", (ITERATED, ITERATED_TENTH), _pass_ratio, 12
        ),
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
    "sensor-missing": SENSOR_MISSING,
    "irregular": IRREGULAR,
    "large": LARGE,
    "long": LONG,
}


def reference_of(run: Run) -> Run:
    """The run whose answer this one must match; a reference is its own."""
    job = run.job
    if job.is_whole:
        return _whole_reference(job)
    if job.task == "disaggregate":
        # statsmodels is given the quarters that srtm must estimate.
        return Run(job, run.contender)
    if job.is_nonlinear:
        # The optimum is the one path that its own linearisation gives back.
        return Run(replace(job, task="iterated"), "sequential")
    if job.task == "gradient" or job.is_first_answer:
        return Run(job, "statsmodels-public")
    if job.schedule == "rolling":
        # Ten times the length would take dense matrices of 10 GB each. Nor can a shorter
        # record stand in: these means make the smoother remember for thousands of steps.
        return Run(job, "dense" if job.intervals <= ROLLING.intervals else "sequential")
    if job.task == "filter" and job.l > 1:
        # No peer gives each step's state given the data to the end of its interval.
        return Run(job, "sequential")
    # At 6.5 million steps statsmodels would need tens of gigabytes.
    job = {HUNDREDFOLD: TENFOLD, Job("loss"): LIKELIHOOD}.get(job, job)
    return Run(job, "statsmodels")


def select(rows: Iterable[str], contenders: Iterable[str], has_baseline: bool = False) -> list[Run]:
    """The runs that these rows need of these contenders, each after its reference."""
    wanted: list[Run] = []
    for row in rows:
        wanted += [run for target in ROWS[row] for run in (*target.rivals, *target.runs)]
        if row in _CONTESTED:
            peers = (*PEERS, "cuthbert-parallel")
            wanted += [Run(_CONTESTED[row], peer) for peer in peers]
        if row == "figure":
            wanted += _figure_runs()
    ordered = dict.fromkeys(run for each in wanted for run in (reference_of(each), each))
    # statsmodels has no compiled pass for a gradient.
    ordered.pop(Run(GRADIENT, "statsmodels"), None)
    chosen = set(contenders)
    runs = [run for run in ordered if run.contender in chosen]
    if has_baseline:
        return list(dict.fromkeys(each for run in runs for each in _with_baseline(run)))
    return [run for run in runs if not run.baseline]


def _with_baseline(run: Run) -> list[Run]:
    """A run of srtm is followed by its baseline, so that both meet the same machine."""
    is_ours = CONTENDERS[run.contender].library == "srtm"
    return [run, run._replace(baseline=True)] if is_ours else [run]


def _figure_runs() -> list[Run]:
    runs = []
    for intervals in FIGURE_SIZES:
        smooth, filter_ = (Job(t, intervals=intervals) for t in ("smooth", "filter"))
        runs += [Run(job, ours) for job in (smooth, filter_) for ours in _BOTH]
        if intervals <= COMPLETE.intervals:
            runs += [Run(smooth, peer) for peer in (*PEERS, "cuthbert-parallel")]
    return runs
