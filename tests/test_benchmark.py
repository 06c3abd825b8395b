"""The benchmark compares like with like. Nothing here judges a time."""

import importlib
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from srtm.typing import MethodName

FOLDER = Path(__file__).parents[1] / "examples" / "benchmark"


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    names = ["processes", "plan", "report", "warming", "worker", "workloads"]
    names += ["plants", "run_numpy", "office", "coverage_of_bands"]
    names += ["run_srtm", "run_statsmodels", "first_srtm", "first_statsmodels", "nonlinear_srtm"]
    names += ["whole_srtm", "whole_statsmodels"]
    return SimpleNamespace(**{name: importlib.import_module(name) for name in names})


@pytest.mark.parametrize(
    "name", ["MISSING", "LIKELIHOOD", "GRADIENT", "BATCH", "SENSOR", "SENSOR_MISSING", "IRREGULAR"]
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


def assert_same_answers(bench, job, peers):
    """Compare every step, where the benchmark compares a sample of them."""
    problem = bench.workloads.build(job)
    ours = bench.run_srtm.prepare(job, problem, "sequential")()
    for peer in map(bench.plan.CONTENDERS.get, peers):
        call = getattr(bench, f"run_{peer.library}").prepare(job, problem, peer.variant)
        call()
        theirs = call()
        assert set(theirs) == set(ours) - {"whole"}
        for key, value in theirs.items():
            got, want = (np.atleast_1d(each)[job.first_compared :] for each in (ours[key], value))
            assert got.size and got.shape == want.shape
            assert np.abs(got - want).max() < 1e-8 * np.abs(want).max(), peer.label


@pytest.mark.parametrize("name", ["CHANNELS", "CHANNELS_LIKELIHOOD", "CHANNELS_MISSING"])
def test_each_method_of_statsmodels_agrees_on_many_channels(bench, monkeypatch, name):
    job = replace(getattr(bench.plan, name), intervals=20)
    monkeypatch.setitem(bench.plants.PLANTS, job.plant, lambda: bench.plants.random_plant(3, 12))
    assert_same_answers(bench, job, bench.plan.METHODS)


def test_statsmodels_may_settle_where_the_model_is_constant(bench):
    problem = bench.workloads.build(replace(bench.plan.CHANNELS, intervals=20))
    table = bench.run_statsmodels.timetable(problem)
    assert bench.run_statsmodels.smoother_of(problem.plant, table).filter().converged


def test_dense_conditioning_agrees_on_rolling_means(bench):
    job = bench.processes.shrunk(bench.plan.ROLLING, 100)
    (windows,) = bench.workloads.build(job).windows
    assert windows.stop.tolist() == (windows.start + 4).tolist() == list(range(4, 37))
    assert_same_answers(bench, job, ["dense"])


@pytest.mark.parametrize("name", ["PROPER", "DIFFUSE"])
def test_filters_agree_once_the_state_is_identified(bench, monkeypatch, name):
    job = getattr(bench.plan, name)
    monkeypatch.setitem(bench.plants.PLANTS, job.plant, lambda: bench.plants.random_plant(5, 2))
    job = bench.processes.shrunk(job, 128)
    assert_same_answers(bench, job, ["statsmodels", "statsmodels-public"])


def test_the_linearised_reactor_has_the_iterated_ones_answer(bench):
    jobs = (replace(job, intervals=8) for job in (bench.plan.ITERATED, bench.plan.LINEARISED))
    answers = (bench.worker.summarise(bench.nonlinear_srtm.prepare(job)()) for job in jobs)
    assert bench.worker.disagreement(*answers) < 1e-8


def test_only_the_sensor_loses_readings(bench):
    composites, sensor = bench.workloads.build(bench.plan.SENSOR_MISSING).windows
    assert not np.isnan(composites.values).any()
    assert np.isnan(sensor.values).mean() == pytest.approx(0.05, abs=0.005)


def test_a_speedup_is_over_the_quickest_method_that_agrees(bench):
    Measurement, target = bench.worker.Measurement, bench.plan.ROWS["channels"][0]
    measured = [Measurement(failure="disagrees"), *(Measurement(1, t, 1) for t in (9, 4, 6, 1))]
    measurements = dict(zip((*target.rivals, *target.runs), measured, strict=True))
    tables = bench.report.markdown(measurements, ["channels"], "cpu")
    assert "(statsmodels, collapsed) | 4× as fast | ≥ 5 | **no** |" in tables


def test_every_target_can_be_judged_from_its_own_row(bench):
    contenders = [name for name in bench.plan.CONTENDERS if not name.startswith(("dyn", "cuth"))]
    for row, targets in bench.plan.ROWS.items():
        runs = bench.plan.select([row], contenders, has_baseline=True)
        measured = {run: bench.worker.Measurement(1, 1, 1, i) for i, run in enumerate(runs)}
        tables = bench.report.markdown(measured, [row], "cpu")
        assert all(target.work in tables for target in targets)


@pytest.mark.parametrize(
    ("task", "missing", "l", "tolerance"),
    [("band", 0.1, 16, 1e-9), ("level", 0, 1, 1e-9), ("fit", 0, 1, 1e-3)],
)
def test_first_answers_agree(bench, task, missing, l, tolerance):
    job = bench.workloads.Job(task, intervals=100, l=l, missing=missing)
    ours, theirs = bench.first_srtm.prepare(job)(), bench.first_statsmodels.prepare(job)()
    assert set(ours) == set(theirs)
    assert all(np.shape(ours[key]) == np.shape(theirs[key]) for key in theirs)
    assert bench.worker.disagreement(ours, theirs) < tolerance


@pytest.mark.parametrize("name", ["FIT_12", "FIT_FACTOR", "HOURS", "SEASON_211"])
def test_whole_jobs_reach_statsmodels_answer_or_a_better_one(bench, name):
    job = replace(getattr(bench.plan, name), intervals=80)
    job = replace(job, seasons=((12, 5),) * bool(job.seasons))
    reference = bench.worker.summarise(bench.whole_statsmodels.prepare(job)(), job.first_compared)
    measured, _ = bench.worker.measure(job, bench.plan.CONTENDERS["default"], reference)
    assert measured.error < job.tolerance
    assert measured.first and measured.steady is None


def test_a_worse_optimum_falls_short(bench):
    job = bench.plan.FIT_12
    best = bench.whole_srtm.prepare(job)()["parameters"]
    assert bench.whole_srtm.shortfall(job, 2 * best, best) > 1
    assert bench.whole_srtm.shortfall(job, best, 2 * best) == 0


def test_totals_hold_the_first_call_and_the_steady_time_never_does(bench, monkeypatch):
    clock = SimpleNamespace(now=0.0)

    def call():
        clock.now += 4 if clock.now else 20
        return {"value": 1.0}

    monkeypatch.setattr(bench.worker, "_prepare", lambda *_: call)
    monkeypatch.setattr(bench.worker, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    peer = bench.plan.CONTENDERS["statsmodels"]
    measured, _ = bench.worker.measure(bench.plan.LONG, peer, None)
    assert (measured.first, measured.steady, measured.hundred) == (20, 4, 416)
    assert bench.report.cell(measured, "ten") == "~56 s"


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
    contenders = ["statsmodels", "sequential", "parallel"]
    runs = bench.plan.select(["complete"], contenders, has_baseline=True)
    assert [run.baseline for run in runs] == [False, False, True, False, True]
    Measurement = bench.worker.Measurement
    ours, theirs = Measurement(2, 3, 1), Measurement(8, 2, 1)
    measured = [ours, ours, theirs, ours, Measurement(failure="late")]
    tables = bench.report.markdown(dict(zip(runs, measured, strict=True)), ["complete"], "cpu")
    assert "sequential | 3 s | 2 s | 1.5× | 2 s | 8 s | 0.25× |" in tables
    assert "parallel | 3 s | late | - | 2 s | late | - |" in tables


@pytest.mark.parametrize("per_year", [4, 12])
def test_a_table_of_series_is_what_dentonm_gives(bench, per_year):
    ours = bench.office.by_srtm(5, per_year, "denton-cholette")()
    np.testing.assert_allclose(ours, bench.office.by_statsmodels(5, per_year)(), rtol=1e-9)


def test_the_benchmarks_accounts_add_up(bench):
    _, low, identities = bench.office.accounts(3)
    values = bench.office.reconciling(3)()
    np.testing.assert_allclose(values.reshape(3, 12, 50).sum(1), low, rtol=1e-9)
    for weights, total in identities:
        np.testing.assert_allclose(values[:, list(weights)].sum(1), total, rtol=1e-9)


@pytest.mark.parametrize(
    "method",
    [
        method if method == "litterman" else pytest.param(method, marks=pytest.mark.thorough)
        for method in MethodName.__args__
    ],
)
def test_default_bands_hold_the_quarters_of_us_series(bench, method):
    table = bench.coverage_of_bands.macrodata.load_pandas().data
    shares = bench.coverage_of_bands.backtest(table, method, stride=9)
    assert 0.9 <= shares["default, within"] <= 0.99 and shares["default, after"] >= 0.9


def test_rounds_give_medians_and_hide_no_failure(bench):
    Measurement = bench.worker.Measurement
    rounds = [Measurement(1, 9, 5), Measurement(2, 7, 4), Measurement(3, 8, 6)]
    assert bench.processes.median(rounds) == Measurement(2, 8, 5)
    assert bench.processes.median([*rounds, Measurement(failure="late")]).failure == "late"


def test_every_run_follows_its_reference(bench):
    runs = bench.plan.select(bench.plan.ROWS, bench.plan.CONTENDERS, has_baseline=True)
    for position, run in enumerate(runs):
        assert bench.plan.reference_of(run) in runs[: position + 1]


def test_the_command_checks_and_reports(tmp_path):
    subprocess.run([sys.executable, FOLDER, "--quick"], cwd=tmp_path, check=True)
    output = tmp_path / "build" / "benchmark"
    peer, ours = json.loads((output / "results.json").read_text())
    assert (peer["contender"], ours["contender"]) == ("statsmodels", "sequential")
    assert ours["error"] < 1e-9
    assert "srtm, sequential" in (output / "results.md").read_text(encoding="utf-8")
