"""The GPU benchmark checks answers and writes its figures, here on a CPU. Nothing judges a time."""

import csv
import importlib
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import srtm

FOLDER = Path(__file__).parents[1] / "examples" / "gpu_benchmark"


def run(folder, *options):
    command = [sys.executable, FOLDER, "--output", folder, *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def rows_in(folder):
    return list(csv.DictReader((folder / "results.csv").read_text("utf-8").splitlines()))


@pytest.mark.thorough
def test_it_checks_each_answer_and_draws_the_plot(tmp_path):
    names = ["ParallelIMS", "SequentialIMKF", "one copy", "plain JAX"]
    assert run(tmp_path, "--largest", "16", "--only", *names).returncode == 0
    rows = rows_in(tmp_path)
    assert [row["contender"] for row in rows] == names
    assert [row["verdict"] for row in rows] == ["right", "right", "", "right"]
    assert all(float(row["repeated"]) > 0 for row in rows)
    assert set(names) <= set(ElementTree.parse(tmp_path / "run_time.svg").getroot().itertext())


def test_it_stops_on_time(tmp_path):
    child = run(tmp_path, "--seconds", "0.1")
    assert child.returncode == 0 and "\n0 of " in child.stdout


@pytest.mark.parametrize("call", [srtm.smooth, srtm.filter])
def test_its_reference_covers_the_start_the_middle_and_the_end(monkeypatch, call):
    monkeypatch.syspath_prepend(FOLDER)
    module, model = importlib.import_module("reference"), srtm.CSTR()
    reactor = module.Reactor(*(np.asarray(getattr(model, name)) for name in module.Reactor._fields))
    y = np.random.default_rng(0).normal(20, 5, (200, 2))
    stretches = list(module.Reference(reactor, 16).stretches(y, call is srtm.filter))
    assert [stretch.steps.start // 16 for stretch in stretches] == [0, 96, 192]
    fast = call(model, y, [1.0]).fast
    for steps, mean, cov in stretches:
        np.testing.assert_allclose(fast[steps].mean, mean, 1e-9)
        np.testing.assert_allclose(fast[steps].cov, cov, 1e-9, 1e-9)
