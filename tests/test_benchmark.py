"""The benchmark compares like with like. Nothing here judges a time."""

import importlib
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "examples" / "benchmark"


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    names = ["processes", "plan", "workloads", "run_srtm", "run_statsmodels", "worker"]
    return SimpleNamespace(**{name: importlib.import_module(name) for name in names})


@pytest.mark.parametrize(
    "name", ["MISSING", "LIKELIHOOD", "GRADIENT", "BATCH", "SENSOR", "IRREGULAR"]
)
def test_statsmodels_and_srtm_do_the_same_work(bench, name):
    job = bench.processes.shrunk(getattr(bench.plan, name), 128)
    problem = bench.workloads.build(job)
    ours = bench.run_srtm.prepare(job, problem, "sequential")()
    for variant in ("compiled", "public"):
        peer = bench.run_statsmodels.prepare(job, problem, variant)
        peer()  # The timed calls are the later ones, which reuse its buffers.
        theirs = peer()
        assert set(theirs) == set(ours) - {"whole"}
        assert all(np.shape(ours[key]) == np.shape(theirs[key]) for key in theirs)
        answers = map(bench.worker.summarise, (ours, theirs))
        assert bench.worker.disagreement(*answers) < 1e-9


@pytest.mark.parametrize("wrong", [1.0, np.nan])
def test_a_wrong_answer_is_not_timed(bench, wrong):
    job = bench.workloads.Job("likelihood", intervals=8)
    reference = {"log_likelihood": np.array([wrong])}
    measured, _ = bench.worker.measure(job, bench.plan.CONTENDERS["statsmodels"], reference)
    assert measured.failure.startswith("disagrees")
    assert measured.steady is None


def test_a_process_is_stopped_at_its_limit(bench):
    run = bench.plan.Run(bench.plan.COMPLETE, "statsmodels")
    measured = bench.processes.measure_all([run], device="cpu", limit=0.01, shrink=1)
    assert measured[run].failure == "over 0.01 s"


def test_rounds_give_medians_and_hide_no_failure(bench):
    Measurement = bench.worker.Measurement
    rounds = [Measurement(1, 9, 5), Measurement(2, 7, 4), Measurement(3, 8, 6)]
    assert bench.processes.median(rounds) == Measurement(2, 8, 5)
    assert bench.processes.median([*rounds, Measurement(failure="late")]).failure == "late"


def test_every_run_follows_its_reference(bench):
    runs = bench.plan.select(bench.plan.ROWS, bench.plan.CONTENDERS)
    for position, run in enumerate(runs):
        assert bench.plan.reference_of(run) in runs[: position + 1]


def test_the_command_checks_and_reports(tmp_path):
    subprocess.run([sys.executable, FOLDER, "--quick"], cwd=tmp_path, check=True)
    output = tmp_path / "build" / "benchmark"
    peer, ours = json.loads((output / "results.json").read_text())
    assert (peer["contender"], ours["contender"]) == ("statsmodels", "sequential")
    assert ours["error"] < 1e-9
    assert "srtm, sequential" in (output / "results.md").read_text(encoding="utf-8")
