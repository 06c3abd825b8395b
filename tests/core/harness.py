"""Run a `Problem` through srtm, and measure the distance from an oracle."""

import functools

import numpy as np
import pytest
from oracles.dense import Dense, Moments
from oracles.precise import precise

import srtm

# "Parallel" is the platform's default scan, which on a CPU is the blocked one.
STRATEGIES = {
    "SequentialIMKF": srtm.SequentialIMKF(),
    "ParallelIMKF": srtm.ParallelIMKF(),
    "SequentialIMS": srtm.SequentialIMS(),
    "ParallelIMS": srtm.ParallelIMS(),
}
FILTERS = {name: s for name, s in STRATEGIES.items() if isinstance(s, srtm.Filter)}
SMOOTHERS = {name: s for name, s in STRATEGIES.items() if name not in FILTERS}


def over(name, cases):
    """Parametrise the argument `name` over a dict's values, with its keys as ids."""
    return pytest.mark.parametrize(name, cases.values(), ids=cases.keys())


every_strategy = over("strategy", STRATEGIES)
every_filter = over("strategy", FILTERS)
every_smoother = over("strategy", SMOOTHERS)


def arguments(problem):
    """The model, `y` and `u` of a call."""
    continuous = "dt" in problem.model
    build = srtm.ContinuousTimeModel if continuous else srtm.DualRateLinearModel
    y = [srtm.Samples(**s) for s in problem.y] if problem.has_samples else problem.y
    return build(**problem.model), y, problem.u


def estimator(strategy):
    return strategy.filter if isinstance(strategy, srtm.Filter) else strategy.smooth


def run(strategy, problem, **options):
    return estimator(strategy)(*arguments(problem), steps=problem.steps, **options)


def expected_of(strategy, problem):
    oracle = Dense(problem)
    return oracle.filtered() if isinstance(strategy, srtm.Filter) else oracle.smoothed()


_precise = functools.cache(precise)


def expected_precisely(strategy, problem):
    filtered, smoothed = _precise(problem)
    return filtered if isinstance(strategy, srtm.Filter) else smoothed


def assert_matches_oracle(strategy, problem, tolerance=1e-9, *, joint=False):
    expected = expected_of(strategy, problem)
    result = run(strategy, problem, joint=joint)
    if not joint:
        assert result.joint is None
        del expected["joint"]
    assert_fields(result, expected, tolerance)


def assert_fields(result, expected, tolerance):
    assert result.ok
    for name, want in expected.items():
        assert_close(getattr(result, name), want, tolerance, name)


def assert_close(got, want, tolerance, name=""):
    """Compare arrays, Gaussians or tuples of them, shapes and NaNs included."""
    if hasattr(want, "cov"):
        mean, cov = identified_part(got, want)
        for part, pair in {"mean": mean, "cov": cov}.items():
            assert_close(*pair, tolerance, f"{name}.{part}")
    elif isinstance(want, tuple):
        assert isinstance(got, tuple)
        for position, pair in enumerate(zip(got, want, strict=True)):
            assert_close(*pair, tolerance, f"{name}[{position}]")
    else:
        assert np.shape(got) == np.shape(want), name
        np.testing.assert_allclose(got, want, tolerance, tolerance, err_msg=name)


def identified_part(got, want):
    """Pair up the means and the covariances, with zeros for the unidentified states.

    Those states must have infinite variance in both, and no NaN; their means and
    covariances depend on how the diffuse limit is taken.
    """
    got, want = (Moments(np.asarray(g.mean), np.asarray(g.cov)) for g in (got, want))
    assert (got.mean.shape, got.cov.shape) == (want.mean.shape, want.cov.shape)
    unknown = np.isposinf(want.var)
    np.testing.assert_array_equal(np.isposinf(got.var), unknown, "infinite variances")
    assert not np.isnan(got.mean[unknown]).any()
    either = unknown[..., :, None] | unknown[..., None, :]
    assert not np.isnan(got.cov[either]).any()
    return (
        [np.where(unknown, 0, g.mean) for g in (got, want)],
        [np.where(either, 0, g.cov) for g in (got, want)],
    )


def scaled_error(got, want):
    """The worst error in means or variances, over each state's largest true value.

    A state whose true values are all zero is measured in its own units, of order one.
    """
    means, covs = identified_part(got, want)
    variances = [np.diagonal(cov, axis1=-2, axis2=-1) for cov in covs]
    errors = []
    for found, true in (means, variances):
        largest = np.abs(true).max(axis=0)
        errors.append(np.abs(found - true) / np.where(largest > 1e-60, largest, 1)[None])
    return np.max(errors)


def assert_drawn_from(draws, mean, cov):
    """Every sample mean and covariance lies within five of its standard errors."""
    draws = np.reshape(draws, (len(draws), -1))
    var = np.maximum(np.diag(cov), 0)
    mean_error = np.sqrt(var / len(draws))
    cov_error = np.sqrt((np.outer(var, var) + cov**2) / len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(0) - mean), 5 * mean_error + 1e-9)
    np.testing.assert_array_less(np.abs(np.cov(draws.T) - cov), 5 * cov_error + 1e-9)
