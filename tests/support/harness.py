"""Run a `Problem` through srtm, and measure the distance from an oracle."""

import functools
import pickle

import numpy as np
import pytest
from oracles.dense import Dense, Moments
from oracles.precise import precise
from routing import COMPILED, JIT, NUMPY, PADDED, call

import srtm

# "Parallel" is the platform's default scan, which on a CPU is the blocked one.
STRATEGIES = {
    "SequentialIMKF": srtm.SequentialIMKF(),
    "ParallelIMKF": srtm.ParallelIMKF(),
    "SequentialIMS": srtm.SequentialIMS(),
    "ParallelIMS": srtm.ParallelIMS(),
}
FACTORED = {f"{name}-square-root": type(s)(form="square-root") for name, s in STRATEGIES.items()}
ALL_FORMS = STRATEGIES | FACTORED
FILTERS = {name: s for name, s in STRATEGIES.items() if isinstance(s, srtm.Filter)}
SMOOTHERS = {name: s for name, s in STRATEGIES.items() if name not in FILTERS}
SEQUENTIAL = {name: s for name, s in STRATEGIES.items() if "Sequential" in name}
LOOP = {"SequentialIMS": STRATEGIES["SequentialIMS"]}


def over(name, cases):
    """Parametrise the argument `name` over a dict's values, with its keys as ids."""
    return pytest.mark.parametrize(name, cases.values(), ids=cases.keys())


every_strategy = over("strategy", STRATEGIES)
every_filter = over("strategy", FILTERS)
every_smoother = over("strategy", SMOOTHERS)


def on_routes(strategies=ALL_FORMS, *, padded=None, compiled=(), jit=()):
    """Parametrise `route` and `strategy`: all on NumPy, padded too, and named ones on JAX.

    A program takes a second or more to compile, so the tests take turns with the strategies.
    """
    if padded is None:  # One square-root strategy runs all that padding touches.
        padded = [n for n in strategies if n not in FACTORED or n.startswith("SequentialIMS")]
    chosen = {NUMPY: strategies, PADDED: padded, COMPILED: compiled, JIT: jit}
    cases = {
        f"{route}-{name}": (route, strategies[name])
        for route, names in chosen.items()
        for name in ([names] if isinstance(names, str) else names)
    }
    return over(("route", "strategy"), cases)


# For problems of `random_problem`'s shape with `joint=True`, which all share their programs.
every_route_and_strategy = on_routes(compiled=STRATEGIES, jit=STRATEGIES)


def arguments(problem):
    """The model, `y` and `u` of a call."""
    continuous = "dt" in problem.model
    build = srtm.ContinuousTimeModel if continuous else srtm.DualRateLinearModel
    y = [srtm.Samples(**s) for s in problem.y] if problem.has_samples else problem.y
    return build(**problem.model), y, problem.u


def estimator(strategy):
    return strategy.filter if isinstance(strategy, srtm.Filter) else strategy.smooth


def run(strategy, problem, *, route=None, joint=False):
    method = "filter" if isinstance(strategy, srtm.Filter) else "smooth"
    return call(route, strategy, method, *arguments(problem), steps=problem.steps, joint=joint)


def expected_of(strategy, problem):
    """The oracle's fields. Strategies and routes ask about the same problems, built anew."""
    return dict(_dense(pickle.dumps(problem), isinstance(strategy, srtm.Filter)))


@functools.lru_cache(maxsize=512)
def _dense(pickled, is_for_filter):
    oracle = Dense(pickle.loads(pickled))
    return oracle.filtered() if is_for_filter else oracle.smoothed()


_precise = functools.cache(precise)


def expected_precisely(strategy, problem):
    filtered, smoothed = _precise(problem)
    return filtered if isinstance(strategy, srtm.Filter) else smoothed


def assert_matches_oracle(strategy, problem, tolerance=1e-9, *, route=None, joint=False):
    expected = expected_of(strategy, problem)
    result = run(strategy, problem, route=route, joint=joint)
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
    if not unknown.any():
        return [got.mean, want.mean], [got.cov, want.cov]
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
