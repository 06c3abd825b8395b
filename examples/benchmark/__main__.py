"""Time srtm beside statsmodels, dynamax, cuthbert and dense NumPy, on the same data.

    python examples/benchmark                  # everything
    python examples/benchmark --device cuda
    python examples/benchmark --rows missing --contenders sequential statsmodels
    python examples/benchmark --rows first-answer --rounds 1
    python examples/benchmark --baseline ../released --contenders sequential parallel

The tables, the raw numbers and the figure go to build/benchmark/. The exit status is 1
if srtm fails or disagrees with a reference. A missed target only shows in its table.
"""

import argparse
import json
import sys
from dataclasses import asdict
from pathlib import Path

import plan
import processes
import report


def parse_arguments() -> argparse.Namespace:
    """Read the command line, and fill in the defaults that depend on other options."""
    parser = argparse.ArgumentParser(
        prog="python examples/benchmark",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    usual = processes.Settings()
    add("--device", default=usual.device, help="cpu, cuda (or gpu), rocm or tpu")
    for option, choices in [("--rows", plan.ROWS), ("--contenders", plan.CONTENDERS)]:
        add(option, nargs="+", choices=choices, metavar="NAME", help=", ".join(choices))
    add("--limit", type=float, default=usual.limit, help="seconds allowed for each process")
    add("--rounds", type=int, default=3, help="measure this often, and report the medians")
    add("--shrink", type=int, default=1, help="divide the records' lengths by this")
    add("--warm-up", type=float, default=usual.warm_up, help="seconds to wait for srtm to compile")
    add("--baseline", type=Path, metavar="PATH", help="another checkout of srtm, to compare with")
    add("--quick", action="store_true", help="a short trial of the harness")
    add("--output", type=Path, default=Path("build/benchmark"))
    arguments = parser.parse_args()
    if min(arguments.shrink, arguments.rounds) < 1 or not arguments.limit > 0:
        parser.error("--shrink, --rounds and --limit must be positive")
    if arguments.baseline:
        arguments.baseline = arguments.baseline.resolve()
        if not (arguments.baseline / "srtm" / "__init__.py").is_file():
            parser.error(f"--baseline must be a checkout; {arguments.baseline} has no srtm/")

    arguments.device = {"gpu": "cuda"}.get(arguments.device, arguments.device)
    rows, contenders = list(plan.ROWS), list(plan.CONTENDERS)
    if arguments.device == "cpu":
        contenders.remove("cuthbert-parallel")  # Slow to compile, and made for GPUs.
    if arguments.quick:
        rows, contenders = ["complete"], ["statsmodels", "sequential"]
        arguments.shrink, arguments.limit, arguments.warm_up = 128, 600, 0
        arguments.rounds = 1
    arguments.rows = arguments.rows or rows
    arguments.contenders = arguments.contenders or contenders
    if not plan.select(arguments.rows, arguments.contenders):
        parser.error("none of these contenders takes part in these rows")
    return arguments


def main() -> int:
    """Measure, report, and return the exit status."""
    arguments = parse_arguments()
    device, shrink, output = arguments.device, arguments.shrink, arguments.output
    runs = plan.select(arguments.rows, arguments.contenders, bool(arguments.baseline))
    settings = processes.Settings(
        device, arguments.limit, shrink, arguments.warm_up, arguments.baseline
    )
    output.mkdir(parents=True, exist_ok=True)
    rounds = [processes.measure_all(runs, settings) for _ in range(arguments.rounds)]
    measurements = {run: processes.median([each[run] for each in rounds]) for run in runs}

    # The targets hold for the full sizes only, and the tables name the sizes run.
    rows = arguments.rows if shrink == 1 else []
    as_run = {
        run._replace(job=processes.shrunk(run.job, shrink)): measured
        for run, measured in measurements.items()
    }
    tables = report.markdown(as_run, rows, device)
    (output / "results.md").write_text(tables, encoding="utf-8")
    records = [
        {
            **asdict(run.job),
            "contender": run.contender,
            "baseline": run.baseline,
            **asdict(measured),
        }
        for run, measured in as_run.items()
    ]
    (output / "results.json").write_text(json.dumps(records, indent=1))
    if "figure" in rows:
        import figure  # Late, so that the workers do not inherit its memory.

        figure.draw(measurements, device, output / "run_time.png")
    print(f"\n{tables}\nSaved in {output}/")
    return any(
        measured.failure and plan.CONTENDERS[run.contender].library == "srtm" and not run.baseline
        for run, measured in measurements.items()
    )


if __name__ == "__main__":
    sys.exit(main())
