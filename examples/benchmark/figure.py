"""Run time against the number of intervals, as in the paper's figure."""

from pathlib import Path

from matplotlib.figure import Figure
from plan import CONTENDERS, FIGURE_SIZES, PEERS, Run
from report import Measurements
from workloads import Job

# The label, task, contender, colour and line style of each curve.
_CURVES = [
    *(
        (CONTENDERS[peer].label, "smooth", peer, colour, style)
        for peer, colour, style in zip(
            (*PEERS, "cuthbert-parallel"),
            ("0.25", "0.25", "tab:green", "tab:purple", "tab:purple"),
            ("-", ":", "-", "-", ":"),
            strict=True,
        )
    ),
    ("ParallelIMS", "smooth", "parallel", "tab:orange", "-"),
    ("ParallelIMKF", "filter", "parallel", "tab:orange", "--"),
    ("SequentialIMS", "smooth", "sequential", "tab:blue", "-"),
    ("SequentialIMKF", "filter", "sequential", "tab:blue", "--"),
]


def draw(measurements: Measurements, device: str, path: Path) -> None:
    """Save the figure, with whichever curves were measured."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for label, task, contender, colour, style in _CURVES:
        runs = (Run(Job(task, intervals=size), contender) for size in FIGURE_SIZES)
        points = [
            (run.job.intervals, measurements[run].steady)
            for run in runs
            if run in measurements and not measurements[run].failure
        ]
        if points:
            sizes, times = zip(*points, strict=True)
            axes.loglog(sizes, times, style, color=colour, marker=".", label=label)
    axes.set_xlabel("N, intervals of 16 steps")
    axes.set_ylabel("seconds for all fast-rate means and covariances")
    axes.set_title(f"The stirred tank reactor, float64, {device}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=150)
