"""A job that cannot fit is refused at once. The cases are the table in `oversized_jobs.py`."""

import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import oversized_jobs
import pandas as pd
import pytest

import srtm
from srtm._utilities.memory_limit import container_limit


@pytest.fixture(scope="module")
def refusals():
    if sys.platform != "linux":
        pytest.skip("Only Linux enforces the cap on memory.")
    child = subprocess.run(
        [sys.executable, oversized_jobs.__file__],
        env=os.environ | {"PYTHONPATH": str(Path(srtm.__file__).parents[1])},
        capture_output=True,
        text=True,
        timeout=300,
    )
    messages = {name: message for name, message, _ in map(json.loads, child.stdout.splitlines())}
    assert child.returncode == 0, f"It died after {list(messages)}.\n{child.stderr}"
    return messages


@pytest.mark.parametrize("name", oversized_jobs.CASES)
def test_the_refusal_gives_the_size_the_limit_and_the_cure(refusals, name):
    message = refusals[name]
    sizes = re.match(r"ValueError.* ([\d,.]+) GiB of memory.*limit is ([\d.]+) GiB", message)
    assert sizes, message
    size, limit = (float(figure.replace(",", "")) for figure in sizes.groups())
    assert size > limit
    assert limit <= oversized_jobs.MEMORY / 2**30
    assert re.search(oversized_jobs.CASES[name][1], message)


@pytest.mark.parametrize("table", [np.asarray, pd.DataFrame])
def test_transposed_regressors(table):
    with pytest.raises(ValueError, match=r"50,000 columns and only 2 rows.*transposed"):
        srtm.parts.Regression(table(np.ones((2, 50_000))))


def test_steps_too_late_to_tell_apart():
    with pytest.raises(ValueError, match="Unix times"):
        srtm.Samples([1.0], [1.7e18], [1.8e18])
    with pytest.raises(ValueError, match="limit"):
        srtm.Samples.regular([1.0] * 5, every=2**62)


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "500", "memory.max": "900"}, 500),
        ("4:memory:/outside\n1:cpu:/", {"memory/memory.limit_in_bytes": "700"}, 700),
        ("0::/", {"memory.max": "max"}, math.inf),
    ],
)
def test_a_containers_limit(tmp_path, groups, files, limit):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert container_limit(tmp_path) == limit
