"""Code that was written for a release goes on working: its names, arguments and leaves stand."""

from pathlib import Path

import jax
import numpy as np
import pytest
from interface import breaks, describe

import srtm

RELEASED = Path(__file__).with_name("names.txt").read_text("utf-8").splitlines()


def test_nothing_released_is_broken():
    assert breaks([line for line in RELEASED if not line.startswith("#")], describe()) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("function f(a, *, b=1)", "function f(a, *, c=(1, 2), b=1)"),
        ("function f(a, *, b=1)", "function f(a, b=1, c=None)"),
        ("function f(a)", "function f(a=None, **more)"),
        ("class C(*, a=...)", "class C(*, a=None)"),
        ("fields C(a, b)", "fields C(a, b, c=..., *, d=...)"),
        ("bases C(A)", "bases C(B, A)"),
        ("abstract C(f)", "abstract C()"),
    ],
)
def test_an_addition_is_no_break(old, new):
    assert breaks([old], [new, "function g(a)"]) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("function f(a)", "function g(a)"),
        ("function f(a)", "function f(b)"),
        ("function f(a)", "function f(a, b)"),
        ("function f(a)", "function f(a, *, b)"),
        ("function f(a)", "function f(*, a)"),
        ("function f(a)", "function f(a, /)"),
        ("function f(a, b)", "function f(b, a)"),
        ("function f(a, b=1)", "function f(a, c=1, b=1)"),
        ("function f(a=1)", "function f(a=2)"),
        ("function f(a=1)", "function f(a)"),
        ("function f(*, a=...)", "function f(*, a)"),
        ("function f(*, a=1)", "function f()"),
        ("attribute C.a", "method C.a()"),
        ("fields C(a, b)", "fields C(a, c=..., b)"),
        ("fields C(a, b)", "fields C(a, b, c)"),
        ("bases C(A)", "bases C(B)"),
        ("abstract C(f)", "abstract C(f, g)"),
    ],
)
def test_a_break_is_found(old, new):
    assert len(breaks([old], [new])) == 1


class UsersModel(srtm.DualRateLinearModel):
    noise: float

    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.noise = 9.0


# Each leaf is known by its first number, so that private fields may be renamed.
LEAST = {"A": 0.5, "C": 2, "Q": 3, "R": 4, "l": 2}
MOST = LEAST | {"B": 1, "m0": 5, "P0": 6, "aggregation": [7, 7]}


@pytest.mark.parametrize(
    ("cls", "arguments", "leaves"),
    [
        (srtm.DualRateLinearModel, MOST, [0.5, 1, 2, 3, 4, 5, 6, 7]),
        (srtm.DualRateLinearModel, LEAST | {"diffuse": True}, [0.5, 2, 3, 4, 0, 0]),
        (
            srtm.DualRateLinearModel,
            LEAST | {"m0": "stationary", "P0": "stationary"},
            [0.5, 2, 3, 4],
        ),
        (srtm.ContinuousTimeModel, MOST | {"dt": 0.25}, [0.5, 1, 2, 3, 4, 5, 6, 7, 0.25]),
        (srtm.CSTR, {"Q": 3 * np.eye(4), "R": 4 * np.eye(2)}, [0.8499, 0, 1, 3, 4, 0, 1]),
        (UsersModel, MOST, [0.5, 1, 2, 3, 4, 5, 6, 7, 9]),
    ],
    ids=["full", "diffuse", "stationary", "continuous", "reactor", "subclass"],
)
def test_a_model_keeps_the_number_and_order_of_its_leaves(cls, arguments, leaves):
    """Saved parameters and optimisers' states are matched to a model by position."""
    assert [np.asarray(leaf).flat[0] for leaf in jax.tree.leaves(cls(**arguments))] == leaves
