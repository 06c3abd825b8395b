"""`disaggregate` on arrays, against dense generalised least squares."""

import gls_oracle
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import srtm

STEPS, SLOW, RATIO, OFFSET = 90, 20, 4, 3
START = OFFSET + RATIO * np.arange(SLOW)
GRID = {"ratio": RATIO, "offset": OFFSET, "full": False}
CONVERSIONS = ["sum", "mean", "first", "last"]


def make_data(conversion="sum", rho=0.7, seed=0):
    """Slow values, two indicators and the conversion matrix."""
    rng = np.random.default_rng(seed)
    indicators = 30 + rng.normal(size=(STEPS, 2)).cumsum(axis=0)
    root = np.linalg.cholesky(gls_oracle.residual_covariance("chow-lin", rho, STEPS))
    truth = 5 + indicators @ [2, -0.5] + root @ rng.normal(size=STEPS)
    C = gls_oracle.conversion_matrix(START, START + RATIO, STEPS, conversion)
    return C @ truth, indicators, C, truth


def oracle(low, indicators, C, method, rho, intercept=True):
    X = np.column_stack([np.ones(STEPS), indicators]) if intercept else indicators
    covariance = gls_oracle.residual_covariance(method, rho, STEPS)
    return gls_oracle.regression(low, X, C, covariance)


def assert_same_series(result, expected):
    assert_allclose(result.values, expected.values, rtol=1e-9)
    assert_allclose(result.std**2, expected.var, atol=1e-8 * expected.var.max(), rtol=0)


def assert_same_regression(result, expected):
    assert_same_series(result, expected)
    assert_allclose(result.coefficients, expected.coefficients, rtol=1e-8)
    assert_allclose(result.stderr, expected.stderr, rtol=1e-8)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-8)


@pytest.mark.parametrize("conversion", CONVERSIONS)
@pytest.mark.parametrize(
    ("method", "rho"),
    [
        ("chow-lin", 0.0),
        ("chow-lin", -0.6),
        ("chow-lin", 0.999),
        ("fernandez", None),
        ("litterman", 0.5),
    ],
)
def test_regression_methods(method, rho, conversion):
    low, indicators, C, _ = make_data(conversion)
    result = srtm.disaggregate(
        low, indicators, method=method, rho=rho, conversion=conversion, **GRID
    )
    assert_same_regression(result, oracle(low, indicators, C, method, rho or 0.0))
    assert_allclose(C @ result.values, low, rtol=1e-10)
    assert result.names == ("intercept", "indicator 0", "indicator 1")


def test_without_intercept():
    low, indicators, C, _ = make_data()
    result = srtm.disaggregate(low, indicators, rho=0.5, intercept=False, **GRID)
    assert_same_regression(result, oracle(low, indicators, C, "chow-lin", 0.5, False))


@pytest.mark.parametrize("conversion", ["sum", "mean", "last"])
@pytest.mark.parametrize("criterion", ["proportional", "additive"])
@pytest.mark.parametrize("h", [0, 1, 2])
def test_denton_cholette(h, criterion, conversion):
    low, indicators, C, _ = make_data(conversion)
    options = {"criterion": criterion, "h": h, "conversion": conversion, **GRID}
    result = srtm.disaggregate(low, indicators[:, 0], method="denton-cholette", **options)
    expected = gls_oracle.denton_cholette(low, indicators[:, 0], C, criterion, h)
    assert_same_series(result, expected)
    assert_allclose(C @ result.values, low, rtol=1e-10)
    assert result.rho is result.coefficients is result.log_likelihood is None


def test_missing_slow_values_are_estimated():
    low, indicators, C, _ = make_data()
    seen = ~np.isin(np.arange(SLOW), [0, 7, 8])
    masked = np.ma.array(np.where(seen, low, 999), mask=~seen)
    result = srtm.disaggregate(masked, indicators, rho=0.5, **GRID)
    assert_same_regression(result, oracle(low[seen], indicators, C[seen], "chow-lin", 0.5))
    assert_allclose([result.low, result.start], [low[seen], START[seen]])


@pytest.mark.parametrize("method", ["chow-lin", "litterman"])
@pytest.mark.parametrize("seed", range(4))
def test_estimated_rho_is_the_global_maximum(method, seed):
    low, indicators, C, _ = make_data(rho=[0.9, -0.8][seed % 2], seed=seed)
    result = srtm.disaggregate(low, indicators, method=method, allow_negative_rho=True, **GRID)
    assert_same_regression(result, oracle(low, indicators, C, method, result.rho))
    for rho in np.linspace(-0.999, 0.999, 150):
        rival = oracle(low, indicators, C, method, rho)
        assert rival.log_likelihood <= result.log_likelihood + 1e-7


def test_negative_rho_becomes_zero_unless_allowed():
    low, indicators, C, _ = make_data(rho=-0.8, seed=1)
    assert srtm.disaggregate(low, indicators, allow_negative_rho=True, **GRID).rho < 0
    result = srtm.disaggregate(low, indicators, **GRID)
    assert result.rho == 0
    assert_same_regression(result, oracle(low, indicators, C, "chow-lin", 0.0))
    assert "negative and was set to 0" in result.summary()


def test_of_two_tied_signs_rho_takes_the_positive():
    low, indicators, *_ = make_data("last", rho=-0.95)
    options = {"conversion": "last", "allow_negative_rho": True, **GRID}
    assert srtm.disaggregate(low, indicators, **options).rho > 0.5


def test_bands_cover_the_truth():
    covered = []
    for seed in range(200):
        low, indicators, _, truth = make_data(seed=seed)
        below, above = srtm.disaggregate(low, indicators, rho=0.7, **GRID).interval()
        covered.append((below < truth) & (truth < above))
    # With 17 degrees of freedom, ±1.96 estimated deviations hold 93.3%.
    assert np.mean(covered) == pytest.approx(0.933, abs=0.015)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_units_do_not_matter(unit):
    low, indicators, *_ = make_data()
    plain = srtm.disaggregate(low, indicators, **GRID)
    scaled = srtm.disaggregate(unit * low, indicators * [1 / unit, unit], **GRID)
    assert_allclose(scaled.values / unit, plain.values, rtol=1e-7)
    assert_allclose(scaled.std / unit, plain.std, rtol=1e-5)


def test_an_exact_fit_needs_no_residual():
    _, indicators, C, _ = make_data()
    truth = 1 + indicators @ [2, 3]
    result = srtm.disaggregate(C @ truth, indicators, **GRID)
    assert_allclose(result.values, truth, rtol=1e-12)
    assert (result.rho, result.log_likelihood) == (0, np.inf)
    assert result.std.max() < 1e-10


def test_float64_whatever_the_setting():
    low, indicators, C, _ = make_data()
    with jax.enable_x64(False):
        result = srtm.disaggregate(low, indicators, rho=0.5, **GRID)
        assert not jax.config.jax_enable_x64
    assert_same_regression(result, oracle(low, indicators, C, "chow-lin", 0.5))


def test_totals_may_have_negative_parts():
    result = srtm.disaggregate([30, 0.3, 30], ratio=3, method="denton-cholette")
    assert_allclose(result.values.reshape(3, 3).sum(axis=1), [30, 0.3, 30], rtol=1e-10)
    assert result.values[4] < 0


@pytest.mark.parametrize(
    "options",
    [{"rho": 0.999}, {"method": "litterman", "rho": 0.99}, {"method": "denton-cholette", "h": 2}],
)
def test_totals_hold_on_a_series_too_long_for_dense_algebra(options):
    rng = np.random.default_rng(0)
    indicator = np.exp(0.003 * rng.normal(size=100_000).cumsum())
    low = indicator.reshape(-1, 100).sum(axis=1) * rng.uniform(2, 3, size=1000)
    result = srtm.disaggregate(low, indicator, ratio=100, **options)
    assert_allclose(result.values.reshape(-1, 100).sum(axis=1), low, rtol=1e-10)


def test_one_total_is_shared_in_proportion():
    result = srtm.disaggregate([20], [1, 2, 3, 4], ratio=4, method="denton-cholette")
    assert_allclose(result.values, [2, 4, 6, 8], rtol=1e-14)
    assert np.isposinf(result.std).all()


@pytest.mark.parametrize("unit", [1e-15, 1e15])
@pytest.mark.parametrize(
    "options",
    [{"method": "denton-cholette", "h": h} for h in (1, 2)] + [{"rho": 0.5}, {}],
    ids=str,
)
def test_an_indicators_units_do_not_matter(options, unit):
    rng = np.random.default_rng(0)
    low, indicator = rng.uniform(4, 8, 10), rng.uniform(1, 2, 40)
    plain, scaled = (srtm.disaggregate(low, indicator * u, ratio=4, **options) for u in (1, unit))
    tolerance = 1e-12 if options else 1e-7
    assert_allclose([scaled.values, scaled.std], [plain.values, plain.std], rtol=tolerance)


def test_an_additive_indicators_level_does_not_matter():
    rng, options = np.random.default_rng(0), {"method": "denton-cholette", "criterion": "additive"}
    low, indicator = rng.uniform(4, 8, 10), rng.integers(0, 9, 40)
    plain, high = (srtm.disaggregate(low, indicator + c, ratio=4, **options) for c in (0, 1e15))
    assert_allclose(high.values, plain.values, atol=1e-12)


def test_totals_that_rounding_broke_are_not_returned():
    # The nearest series to a flat 1e18 that adds up lies far below its last digit.
    options = {"method": "denton-cholette", "criterion": "additive", "h": 0}
    with pytest.raises(ValueError, match="Rounding broke the value of low at row 0"):
        srtm.disaggregate([1.0, 2.0], np.full(8, 1e18), ratio=4, **options)
