"""Compare thousands of hard models with the precise oracle, and hold `rounding` to account.

From `tests/`:
`PYTHONPATH=.:support python kalman/survey.py [models per family] [float64 | float32] [form]`.
"""

import collections
import sys
import warnings

import jax
import numpy as np
from hard_families import FAMILIES, errors_of, hard_problem
from harness import run
from oracles.precise import precise
from problems import single
from routing import NUMPY

import srtm

STRATEGIES = srtm.SequentialIMS, srtm.ParallelIMS, srtm.SequentialIMKF, srtm.ParallelIMKF


def outcome(family, seed, precision, form):
    """The true error and `rounding` of one call, and whether it was silent."""
    problem = hard_problem(family, seed, reach=1 if precision == "float64" else 0.45)
    problem = problem if precision == "float64" else single(problem)
    strategy = STRATEGIES[seed % 4](form=form)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = run(strategy, problem, route=NUMPY)
        except ValueError:
            return np.nan, np.nan, "refused"
    want = precise(problem)[isinstance(strategy, srtm.Smoother)]
    error = max(errors_of(result, want).values())
    return error, float(result.rounding), "warned" if caught else "silent"


def main(count="300", precision="float64", form="stable"):
    jax.config.update("jax_enable_x64", True)
    print("family, worst silent error (seed), warned, refused, error > rounding, > 10 x, worst x")
    for family in FAMILIES:
        rows = [outcome(family, seed, precision, form) for seed in range(int(count))]
        error, rounding, kind = map(np.array, zip(*rows, strict=True))
        silent, ratio = np.where(kind == "silent", error, 0), np.nan_to_num(error / rounding)
        kinds = collections.Counter(kind)
        print(
            f"{family:22} {silent.max():.0e} ({silent.argmax():3}) {kinds['warned']:4} "
            f"{kinds['refused']:4} {(ratio > 1).sum():4} {(ratio > 10).sum():4} "
            f"{ratio.max():6.0e} ({ratio.argmax()})"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
