"""Singular, unstable and wide models against 150-digit arithmetic, on every route.

Run with `-s` to see each error; docs/accuracy.md quotes them.
"""

import itertools

import numpy as np
import pytest
from hard_models import SINGULAR, WIDE
from harness import STRATEGIES, expected_precisely, run, scaled_error
from routing import COMPILED, JIT, NUMPY, PADDED

import srtm

pytestmark = pytest.mark.hard_models

MODELS = SINGULAR | WIDE
MARGIN = 3  # Other processors round differently.

# The worst error of any strategy on any route, if above 1e-15. The models in a group have one
# shape, and so share their programs.
GROUPS = [
    {"reactor": 1.2e-15, "reactor-without-noise": 1e-15},
    {
        "state-known-exactly": 1.1e-15,
        "one-noise-source": 1.2e-15,
        "known-start": 1e-14,
        "nilpotent": 1e-15,
        "exact-means": 1.5e-14,
        "pivoting": 3.7e-14,
    },
    {"arma-read-exactly": 3e-15, "smooth-trend-read-exactly": 4e-15},
    {"unstable-without-noise": 3.5e-15},
    {
        "trend-1e8": 1.4e-14,
        "trend-1e16": 1.4e-14,
        "one-wide-state": 1.1e-14,
        "correlated-1e16": 1.4e-14,
        "exact-means-1e16": 2.4e-14,
        "noise-free-1e16": 2.9e-15,
    },
    {
        "diffuse-trend": 1.4e-14,
        "diffuse-smooth-trend-exact-means": 1.9e-14,
        "diffuse-noise-free": 1.4e-15,
    },
    {"diffuse-smooth-trend-read-exactly": 5e-15},
]
REACHED = {name: error for group in GROUPS for name, error in group.items()}


def cases():
    """On JAX's routes each model meets a filter and a smoother.

    A traced program holds every attempt, so only one group has a parallel one.
    """
    names = list(STRATEGIES)
    for turn, group in enumerate(GROUPS):
        traced = "ParallelIMS" if "trend-1e16" in group else names[2 - turn % 4 // 2 * 2]
        chosen = {NUMPY: names, PADDED: names, COMPILED: [names[turn % 4]], JIT: [traced]}
        for route, strategies in chosen.items():
            # Optimised code rounds differently but is slow to compile, so one group has it.
            marks = [pytest.mark.optimised] if "pivoting" in group and route != JIT else []
            for strategy, model in itertools.product(strategies, group):
                yield pytest.param(route, strategy, model, marks=marks)


def assert_as_accurate_as_ever(route, strategy, name):
    result, want = (
        run(strategy, MODELS[name], route=route),
        expected_precisely(strategy, MODELS[name]),
    )
    assert result.ok
    assert (np.asarray(result.fast.var) >= 0).all()
    errors = [scaled_error(getattr(result, f), want[f]) for f in want.keys() & {"fast", "realtime"}]
    error = np.max([*errors, abs(float(result.log_likelihood) / want["log_likelihood"] - 1)])
    print(f"error {error:.0e}")
    assert error < MARGIN * REACHED[name]


def test_every_model_has_its_bound():
    assert REACHED.keys() == MODELS.keys()


@pytest.mark.parametrize(("route", "strategy", "name"), list(cases()))
def test_hard_model(route, strategy, name):
    assert_as_accurate_as_ever(route, STRATEGIES[strategy], name)


@pytest.mark.parametrize("name", ["pivoting", "one-noise-source", "nilpotent"])
def test_hard_model_on_the_tree_scan(name):
    assert_as_accurate_as_ever(None, srtm.ParallelIMS(scan=srtm.TreeScan()), name)
