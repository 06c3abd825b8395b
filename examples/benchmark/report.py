"""The measurements as Markdown tables."""

import math
import os
import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path

from plan import CONTENDERS, ROWS, Run, Target
from worker import Measurement

Measurements = dict[Run, Measurement]

_TITLES = {
    "steady": "Steady time (median)",
    "first": "First call",
    "ten": "The first 10 calls in all (~: the last of them counted at the steady time)",
    "hundred": "The first 100 calls in all",
    "peak": "Peak memory (of the whole process, or of the accelerator)",
}


def markdown(measurements: Measurements, rows: Iterable[str], device: str) -> str:
    """The set-up, the targets, and a table for each quantity."""
    sections = [_setup(measurements, device)]
    targets = [
        _verdict(target, measurements)
        for row in rows
        for target in ROWS[row]
        if {*target.rivals, *target.runs} <= set(measurements)
    ]
    if targets:
        table = _table(["Work", "Measured", "Target", "Met"], targets)
        note = (
            "Speed-ups are over statsmodels' compiled passes, by the quickest right method "
            "where one is named. First answers and whole jobs are first calls in a fresh "
            "process, imports excluded, over those of its public interface or of the baseline."
        )
        sections += ["## Targets", note, table]
    sections += _against_baseline(measurements)
    measurements = {run: each for run, each in measurements.items() if not run.baseline}
    for quantity, title in _TITLES.items():
        sections += [f"## {title}", _quantity_table(measurements, quantity)]
    return "\n\n".join([*sections, "## Agreement", _agreement(measurements)]) + "\n"


def cell(measured: Measurement | None, quantity: str) -> str:
    """One quantity in readable units, or why it is absent."""
    if measured is None or measured.failure:
        return measured.failure if measured else "-"
    value = getattr(measured, quantity)
    if value is None:
        return "-"
    if quantity == "peak":
        return f"{value / 2**20:,.0f} MiB"
    about = "~" if measured.calls < {"ten": 10, "hundred": 100}.get(quantity, 0) else ""
    return about + (f"{_digits(value)} s" if value >= 1 else f"{_digits(value * 1e3)} ms")


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _table(header: list[str], lines: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _setup(measurements: Measurements, device: str) -> str:
    libraries = {"jax"} | {CONTENDERS[run.contender].library for run in measurements}
    versions = ", ".join(f"{name} {version(name)}" for name in sorted(libraries))
    return (
        f"float64 on `{device}`; host: {_processor()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, {versions}."
    )


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    for line in description.read_text().splitlines() if description.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _verdict(target: Target, measurements: Measurements) -> list[str]:
    work, runs = target.work, target.runs
    if target.rivals:
        # A rival that failed or disagreed has no time, so it counts only if all did.
        best = min(target.rivals, key=lambda run: measurements[run].steady or math.inf)
        work, runs = f"{work} ({CONTENDERS[best.contender].label})", (best, *runs)
    measured = [measurements[run] for run in runs]
    is_floor = target.at_least is not None
    bound = target.at_least if is_floor else target.at_most
    goal = f"{'≥' if is_floor else '≤'} {bound:g}"
    if failures := [each.failure for each in measured if each.failure]:
        return [work, failures[0], goal, "**no**"]
    value = target.figure(*measured)
    met = value >= bound if is_floor else value <= bound
    return [work, _digits(value) + target.unit, goal, "yes" if met else "**no**"]


def _against_baseline(measurements: Measurements) -> list[str]:
    lines = []
    for run, theirs in measurements.items():
        if run.baseline:
            ours = measurements[run._replace(baseline=False)]
            figures = _compared(ours, theirs, "steady") + _compared(ours, theirs, "first")
            lines.append([str(run.job), CONTENDERS[run.contender].label, *figures])
    if not lines:
        return []
    header = ["Work", "Contender", "Steady", "Baseline", "Ratio", "First call", "Baseline", "Ratio"]
    note = "A ratio is this checkout's time over the baseline's, so below 1 is faster."
    return ["## Beside the baseline", note, _table(header, lines)]


def _compared(ours: Measurement, theirs: Measurement, quantity: str) -> list[str]:
    ratio = "-"
    if getattr(ours, quantity) and getattr(theirs, quantity):
        ratio = f"{_digits(getattr(ours, quantity) / getattr(theirs, quantity))}×"
    return [cell(ours, quantity), cell(theirs, quantity), ratio]


def _quantity_table(measurements: Measurements, quantity: str) -> str:
    present = {run.contender for run in measurements}
    names = [name for name in CONTENDERS if name in present]
    names.sort(key=lambda name: CONTENDERS[name].library != "srtm")
    header, lines = ["Work", *(CONTENDERS[name].label for name in names)], []
    for job in dict.fromkeys(run.job for run in measurements):
        measured = {name: measurements.get(Run(job, name)) for name in names}
        cells = [cell(each, quantity) for each in measured.values()]
        if set(cells) != {"-"}:  # A whole job is called only once.
            lines.append([str(job), *cells, *([_lead(measured)] if quantity == "steady" else [])])
    if quantity == "steady":
        header.append("srtm's lead over the best peer")
    return _table(header, lines)


def _lead(measured: dict[str, Measurement | None]) -> str:
    ours, theirs = [], []
    for name, each in measured.items():
        if each and each.steady:
            (ours if CONTENDERS[name].library == "srtm" else theirs).append(each.steady)
    return f"{_digits(min(theirs) / min(ours))}×" if ours and theirs else "-"


def _agreement(measurements: Measurements) -> str:
    lines = []
    for name, contender in CONTENDERS.items():
        own = [each for run, each in measurements.items() if run.contender == name]
        errors = [each.error for each in own if each.error is not None]
        if own:
            worst = f"{max(errors, key=lambda e: (e != e, e)):.0e}" if errors else "-"
            lines.append([contender.label, f"{len(errors)} of {len(own)}", worst])
    note = (
        "Answers are compared with statsmodels' before they are timed; "
        "rolling means, with dense conditioning where that fits in memory; "
        "the parallel filter's, with the sequential filter's. Chow-Lin has no counterpart, "
        "and two fits agree only as far as their searches go. For a whole fit the figure is "
        "the log-likelihood by which it falls short of statsmodels' estimate or the baseline's. "
        "For the rain's band it is the gap between its coverage of the simulated truth and 95%."
    )
    header = ["Contender", "Runs compared", "Largest relative difference"]
    return f"{note}\n\n{_table(header, lines)}"
