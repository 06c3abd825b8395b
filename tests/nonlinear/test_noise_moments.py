"""The moments of one value's tilted belief, against adaptive quadrature."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import integrate, special

from srtm._nonlinear.tilted import tilted
from srtm._nonlinear.values import Values


def found(y, mean, variance, *, noise=0, side=None, df=None, counts=None, logs=False, dtype=float):
    def one(number):
        return None if number is None else np.array([number], dtype)

    yes, counts = np.array([True]), counts and np.array([counts])
    values = Values(
        one(y), yes, one(noise), one(-1), yes, yes & logs, one(side), one(df), counts, logs
    )
    values = dataclasses.replace(values, has_added_noise=logs and side is None)
    with np.errstate(all="ignore"):
        moments = tilted(values, one(mean), one(variance))
    assert all(a.dtype == dtype for a in moments)
    return [float(a[0]) for a in moments[:3]]


def errors_of(moments, log_law, mean, variance, feature):
    """In the log-density, and in the mean and the standard deviation as shares of the latter."""
    std, ladder = moments[2] ** 0.5, np.outer([-1, 1], [0, 1, 3, 9, 40]).ravel()
    # These only guide the subdivision; the ends hold the belief and the value too.
    marks = [moments[1] + std * ladder, mean + variance**0.5 * ladder]
    marks = np.unique(np.concatenate([*marks, feature[0] + feature[1] * ladder]))
    marks = (marks - moments[1]) / std

    def integrand(z):
        s = moments[1] + std * z
        with np.errstate(all="ignore"):
            log = log_law(s) - (s - mean) ** 2 / (2 * variance) - moments[0]
        return np.exp(log) * std / (2 * np.pi * variance) ** 0.5

    mass, first, second = (
        sum(
            integrate.quad(lambda z, k=k: z**k * integrand(z), *ends, full_output=1, epsabs=1e-7)[0]
            for ends in itertools.pairwise(marks)
        )
        for k in range(3)
    )
    first, second = first / mass, second / mass
    return np.abs([np.log(mass), first, (second - first**2) ** 0.5 - 1])


def log_t(z, df):
    constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(df * np.pi) / 2
    return constant - (df + 1) / 2 * np.log1p(z**2 / df)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("y", "variance", "df"),
    [(0, 1, 4), (8, 1, 4), (1e6, 1, 4), (30, 1e4, 1), (5, 1e-6, 0.5), (600, 1e4, 4), (9, 1, 1e5)],
)
def test_students_t(y, variance, df, dtype):
    moments = found(y, 0, variance, noise=1, df=df, dtype=dtype)
    assert errors_of(moments, lambda s: log_t(y - s, df), 0, variance, (y, 1)).max() < 1e-3


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("limit", "noise"), [(0, 1), (9, 0), (-3.9, 0), (-4.1, 0), (-40, 1e-6), (-3000, 0), (-50, 100)]
)
def test_limits(limit, noise, side):
    std = noise**0.5 + 1e-300
    moments = found(side * limit, 0, 1, noise=noise, side=side)
    errors = errors_of(
        moments, lambda s: special.log_ndtr((limit - side * s) / std), 0, 1, (side * limit, std)
    )
    assert errors.max() < 1e-6


def test_a_far_limit_keeps_its_variance_in_single_precision():
    single, double = (found(-40, 0, 1, side=1, dtype=dtype) for dtype in (np.float32, np.float64))
    assert single == pytest.approx(double, rel=1e-5)


@pytest.mark.parametrize(("limit", "variance"), [(0, 1), (-8, 1), (-1e4, 1), (-60, 100), (5, 1e-4)])
def test_limits_under_students_t(limit, variance):
    moments = found(limit, 0, variance, noise=1, side=1, df=4)
    errors = errors_of(
        moments, lambda s: np.log(special.stdtr(4, limit - s)), 0, variance, (limit, 1)
    )
    assert errors.max() < 1e-3


@pytest.mark.parametrize(
    ("link", "y", "mean", "variance"),
    [
        *[("log", *case) for case in [(0, 0, 1), (0, 20, 1), (0, 0, 1e4), (1, -30, 1e-2)]],
        *[("log", *case) for case in [(3, 0, 1e6), (31, 3, 1), (1e6, 0, 1), (5, 1, 1e-10)]],
        *[("identity", *case) for case in [(0, 0, 1), (0, 3, 1), (0, -1, 100), (0, 5, 1e4)]],
        *[("identity", *case) for case in [(1, -20, 1), (4, 1, 1e6), (1e6, 9e5, 1e10)]],
    ],
)
def test_counts(link, y, mean, variance):
    def log_law(s):
        rate = np.exp(min(s, 700)) if link == "log" else max(s, 0)
        return special.xlogy(y, rate) - rate - special.gammaln(y + 1)

    moments = found(y, mean, variance, counts=1 + (link == "log"))
    assert errors_of(moments, log_law, mean, variance, (0, 1)).max() < 1e-4


def test_a_large_count_keeps_its_digits_in_single_precision():
    single, double = (found(1e6, 13, 1, counts=2, dtype=t) for t in (np.float32, np.float64))
    assert single == pytest.approx(double, rel=1e-3)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("std", "df", "most"),
    [(0.01, None, 0.02), (0.01, 4, 0.02), (1 / 3, None, 0.15), (1 / 3, 4, 0.25)],
)
def test_limits_on_a_logarithm(std, most, side, df):
    """The blurred limit is taken as lognormal, which is the one approximation here."""

    def log_law(s):
        z = side * (1 - np.exp(s)) / std
        return special.log_ndtr(z) if df is None else np.log(special.stdtr(df, z))

    for mean in (-1, 0, 1):
        moments = found(1, mean, 0.5, noise=std**2, side=side, df=df, logs=True)
        assert errors_of(moments, log_law, mean, 0.5, (0, std)).max() < most


@pytest.mark.parametrize("df", [None, 4, 1])
@pytest.mark.parametrize(
    ("y", "mean", "variance"),
    [(0, 0, 1), (-3, 2, 9), (3, -2, 1), (6, -1, 0.3), (40, 0, 0.01), (1e4, 9, 16), (2, 8, 1e-4)],
)
def test_noise_that_is_added_to_an_exponential(y, mean, variance, df):
    def log_law(s):
        error = y - np.exp(min(s, 300))
        return -(error**2) / 2 - np.log(2 * np.pi) / 2 if df is None else log_t(error, df)

    moments = found(y, mean, variance, noise=1, df=df, logs=True)
    feature = np.log(max(y, 1)), 1 / max(y, 1)
    assert errors_of(moments, log_law, mean, variance, feature).max() < 5e-3
