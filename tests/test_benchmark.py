"""The benchmark compares like with like. Nothing here judges a time."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "examples" / "benchmark"


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    names = ["processes", "plan", "report", "warming", "worker", "workloads"]
    names += ["run_srtm", "run_statsmodels", "first_srtm", "first_statsmodels"]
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


@pytest.mark.parametrize(
    ("task", "schedule", "l", "tolerance"),
    [("band", "missing", 16, 1e-9), ("level", "complete", 1, 1e-9), ("fit", "complete", 1, 1e-3)],
)
def test_first_answers_agree(bench, task, schedule, l, tolerance):
    job = bench.workloads.Job(task, schedule, intervals=100, l=l)
    ours, theirs = bench.first_srtm.prepare(job)(), bench.first_statsmodels.prepare(job)()
    assert set(ours) == set(theirs)
    assert all(np.shape(ours[key]) == np.shape(theirs[key]) for key in theirs)
    assert bench.worker.disagreement(ours, theirs) < tolerance


def test_chow_lin_and_its_yardstick_both_find_the_truth(bench):
    job = bench.plan.CHOW_LIN
    quarters, _ = bench.workloads.regression(job)
    band = bench.first_srtm.prepare(job)()
    misses = (band["low"] + band["high"]) / 2 - quarters
    np.testing.assert_allclose(misses.reshape(20, 4).sum(axis=1), 0, atol=1e-8)
    assert 0.8 < np.mean((band["low"] < quarters) & (quarters < band["high"])) < 1
    slope, rho, _ = bench.first_statsmodels.prepare(job)()["parameters"]
    assert (slope, rho) == pytest.approx((2, 0.8), abs=0.15)


def test_jax_does_nothing_before_a_first_answer_is_timed():
    code = """
import plan, worker
for target in plan.ROWS["first-answer"]:
    worker._prepare(target.runs[0].job, plan.CONTENDERS["default"])
"""
    no_backend = os.environ | {"JAX_PLATFORMS": "absent"}  # So any operation would raise.
    subprocess.run([sys.executable, "-c", code], cwd=FOLDER, env=no_backend, check=True)


def test_compilations_are_heard(bench):
    with bench.warming.compilations() as compiled:
        jax.jit(lambda x: x + 1)(0)
    assert len(compiled) == 1


def test_warming_up_ends_with_a_whole_program_or_with_its_time(bench):
    durations, compiled = iter([0.01, 0.05, 1.0, 2.0]), []
    bench.warming.warm_up(lambda: compiled.append(next(durations)), compiled, np.inf)
    assert compiled == [0.01, 0.05, 1.0]
    bench.warming.warm_up(pytest.fail, [], 0)


def test_an_answer_that_goes_wrong_once_compiled_is_not_timed(bench, monkeypatch):
    values = iter([1.0, 2.0])
    monkeypatch.setattr(bench.worker, "_prepare", lambda *_: lambda: {"value": next(values)})
    srtm, reference = bench.plan.CONTENDERS["sequential"], {"value": np.ones(1)}
    measured, _ = bench.worker.measure(bench.plan.LIKELIHOOD, srtm, reference)
    assert measured.failure.startswith("disagrees")


@pytest.mark.parametrize("wrong", [1.0, np.nan])
def test_a_wrong_answer_is_not_timed(bench, wrong):
    job = bench.workloads.Job("likelihood", intervals=8)
    reference = {"log_likelihood": np.array([wrong])}
    measured, _ = bench.worker.measure(job, bench.plan.CONTENDERS["statsmodels"], reference)
    assert measured.failure.startswith("disagrees")
    assert measured.steady is None


def test_a_process_is_stopped_at_its_limit(bench):
    run = bench.plan.Run(bench.plan.COMPLETE, "statsmodels")
    measured = bench.processes.measure_all([run], bench.processes.Settings(limit=0.01))
    assert measured[run].failure == "over 0.01 s"


def test_a_baseline_runs_the_other_checkout(bench, tmp_path):
    (tmp_path / "srtm").mkdir()
    (tmp_path / "srtm" / "__init__.py").write_text("raise SystemExit(7)")
    run = bench.plan.Run(bench.plan.COMPLETE, "sequential", baseline=True)
    measured = bench.processes.measure_all([run], bench.processes.Settings(baseline=tmp_path))
    assert measured[run].failure == "failed (exit 7)"


def test_a_baseline_follows_each_run_of_srtm_and_divides_its_times(bench):
    runs = bench.plan.select(["complete"], ["statsmodels", "sequential", "parallel"])
    runs = bench.plan.with_baseline(runs)
    assert [run.baseline for run in runs] == [False, False, True, False, True]
    Measurement = bench.worker.Measurement
    ours, theirs = Measurement(2, 3, 1), Measurement(8, 2, 1)
    measured = [ours, ours, theirs, ours, Measurement(failure="late")]
    tables = bench.report.markdown(dict(zip(runs, measured, strict=True)), ["complete"], "cpu")
    assert "sequential | 3 s | 2 s | 1.5× | 2 s | 8 s | 0.25× |" in tables
    assert "parallel | 3 s | late | - | 2 s | late | - |" in tables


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
