"""Whole posteriors under each noise, against importance sampling."""

import numpy as np
import pytest
from noise_cases import CASES

import srtm


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_near_the_true_one(name):
    case = CASES[name]
    result = srtm.smooth(*case.problem())
    assert result.converged
    assert max(case.errors_of(result)) < 0.1
    if case.shape != "bent":
        single = srtm.smooth(*case.problem(np.float32)).signal.mean
        assert single.dtype == np.float32
        assert (abs(np.asarray(single) - result.signal.mean) < 0.01 * result.signal.std).all()
