"""The methods and their pins, breaks and bounds, against their criteria."""

import numpy as np
import pandas as pd
import pytest
from criteria_oracle import growth_preserved, least, shocks_of
from gls_oracle import conversion_matrix, regression, residual_covariance
from numpy.testing import assert_allclose, assert_array_equal

import srtm

RNG = np.random.default_rng(0)
STEPS, PLACE = 45, {"ratio": 4, "offset": 2, "full": False}
X = 50 + RNG.normal(size=STEPS).cumsum() + RNG.uniform(0, 9, STEPS)
START = 2 + 4 * np.arange(10)
SUMS = conversion_matrix(START, START + 4, STEPS, "sum")
LOW = SUMS @ (X * (1.3 + 0.03 * RNG.normal(size=STEPS).cumsum()))
SPIKY = np.array([30, 0.3, 30, 0, 0, 45, 0.01, 2, 60, 1])
ONES, DESIGN = np.ones(STEPS), np.c_[np.ones(STEPS), X]


def filtered(rho):
    decay = np.linalg.inv(np.eye(STEPS) - rho * np.eye(STEPS, k=-1))
    return np.c_[decay @ DESIGN, rho ** np.arange(1.0, STEPS + 1)]


# Options, and the base, scale, shocks and regressors that they stand for.
MODELS = {
    "chow-lin": ({"rho": 0.7}, 0 * X, ONES, shocks_of(STEPS, 0.7), DESIGN),
    "fernandez": ({}, 0 * X, ONES, shocks_of(STEPS, h=1), DESIGN),
    "litterman": ({"rho": 0.4}, 0 * X, ONES, shocks_of(STEPS, 0.4, h=1), DESIGN),
    "dynamic": ({"rho": 0.6}, 0 * X, ONES, shocks_of(STEPS, 0.6), filtered(0.6)),
    "denton-cholette": ({}, X, X, shocks_of(STEPS, h=1, is_free=True), None),
    "denton-cholette 2": ({"h": 2}, X, X, shocks_of(STEPS, h=2, is_free=True), None),
    "denton": ({}, X, X, shocks_of(STEPS, h=1), None),
    "denton 2": ({"h": 2, "criterion": "additive"}, X, ONES, shocks_of(STEPS, h=2), None),
    "cholette-dagum": ({}, X, X, shocks_of(STEPS, 0.729), None),
    "cholette-dagum 1": ({"rho": 1, "power": 0.5}, X, X**0.5, shocks_of(STEPS, 1), None),
    "cholette-dagum 0": ({"rho": -0.3, "power": 0}, X, ONES, shocks_of(STEPS, -0.3), None),
}


def run(name, low=LOW, **more):
    return srtm.disaggregate(low, X, method=name.split()[0], **PLACE | MODELS[name][0] | more)


def assert_same(found, expected):
    assert_allclose(found.values, expected.values, rtol=1e-9, atol=1e-9)
    assert_allclose(found.std**2, expected.var, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("conversion", ["sum", "mean", "last"])
@pytest.mark.parametrize("name", MODELS)
def test_each_method_minimises_its_criterion(name, conversion):
    _, base, scale, D, design = MODELS[name]
    rows = conversion_matrix(START, START + 4, STEPS, conversion)
    assert_same(run(name, conversion=conversion), least(base, scale, D, rows, LOW, design))


@pytest.mark.parametrize("name", MODELS)
def test_fixed_values_hold(name):
    """One period is fixed whole, and one value lies beyond the totals."""
    fixed = {7: 60.0, 44: 80.0} | dict.fromkeys(range(14, 18), LOW[3] / 4)
    _, base, scale, D, design = MODELS[name]
    rows, totals = np.r_[SUMS, np.eye(STEPS)[list(fixed)]], [*LOW, *fixed.values()]
    if name.startswith("cholette-dagum"):  # They get no weight, as in G-Series.
        base, scale, rows, totals = base.copy(), scale.copy(), SUMS, LOW
        base[list(fixed)], scale[list(fixed)] = list(fixed.values()), 0
    found = run(name, fixed=fixed)
    assert_same(found, least(base, scale, D, rows, totals, design))
    assert_array_equal(found.values[list(fixed)], list(fixed.values()))


@pytest.mark.parametrize(
    "name", [name for name in MODELS if name[-1] != "2" and name != "litterman"]
)
@pytest.mark.parametrize("breaks", [[11, 30], {11: 100, 30: np.inf}])
def test_a_break_discounts_the_move_into_its_step(name, breaks):
    _, base, scale, D, design = MODELS[name]
    weights = np.ones(STEPS)
    weights[11] = 0.1 if isinstance(breaks, dict) else 0
    weights[30] = 0
    D = (weights[STEPS - len(D) :, None] * D)[weights[STEPS - len(D) :] > 0]
    assert_same(run(name, breaks=breaks), least(base, scale, D, SUMS, LOW, design))


@pytest.mark.parametrize("name", ["litterman", "denton-cholette 2"])
def test_a_break_shifts_the_level_and_keeps_the_slope(name):
    _, base, scale, D, design = MODELS[name]
    shift = (scale * (np.arange(STEPS) >= 22))[:, None]
    design = shift if design is None else np.c_[design, shift]
    assert_same(run(name, breaks=22), least(base, scale, D, SUMS, LOW, design))


def test_a_jump_in_the_ratio_is_recovered_exactly():
    truth = X * np.where(np.arange(STEPS) < 19, 2, 3)
    for method in ("denton-cholette", "growth"):
        found = srtm.disaggregate(SUMS @ truth, X, method=method, breaks=[19], **PLACE)
        assert_allclose(found.values, truth, rtol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_positive_is_the_least_over_values_from_zero_up(name):
    _, base, scale, D, design = MODELS[name]
    is_dry = SUMS[SPIKY == 0].any(0)
    rows, totals = np.r_[SUMS, np.eye(STEPS)[is_dry]], np.r_[SPIKY, np.zeros(8)]
    plain, found = run(name, SPIKY), run(name, SPIKY, positive=True)
    expected = least(base, scale, D, rows, totals, design, is_positive=True)
    assert_allclose(found.values, expected.values, atol=1e-6)
    assert_allclose(SUMS @ found.values, SPIKY, atol=1e-10)
    assert (
        found.values.min() == 0 and not found.values[is_dry].any() and not found.std[is_dry].any()
    )
    assert found.interval()[0].min() == found.interval(full=True)[0].min() == 0
    assert found.aggregate(start=START, stop=START + 2).interval()[0].min() == 0
    assert "positive=True forbids them" in plain.summary()
    assert "negative" not in found.summary()


def test_positive_changes_nothing_that_is_positive_already():
    assert_array_equal(run("chow-lin", positive=True).values, run("chow-lin").values)


@pytest.mark.parametrize("seed", range(12))
def test_positive_on_periods_that_share_steps(seed):
    rng = np.random.default_rng(seed)
    months = pd.period_range("2021-01", periods=9, freq="M")
    low = pd.Series(rng.lognormal(0, 2.5, 9), months)
    found = srtm.disaggregate(
        low, to="weekly", method="denton-cholette", h=1 + seed % 2, positive=True
    )
    steps = len(found.values)
    rows = conversion_matrix(found.start, found.stop, steps, "sum")
    D = shocks_of(steps, h=1 + seed % 2, is_free=True)
    expected = least(np.zeros(steps), np.ones(steps), D, rows, low.to_numpy(), is_positive=True)
    assert_allclose(found.values, expected.values, atol=1e-6 * low.max())


@pytest.mark.parametrize("method", ["denton-cholette", "denton", "cholette-dagum"])
def test_a_zero_in_a_proportional_indicator_stays_zero(method):
    x = np.where(np.isin(np.arange(STEPS), [0, 5, 10, 11, 12, 13, 44]), 0, X)
    low = np.where(np.arange(10) == 2, 0, LOW)
    found = srtm.disaggregate(low, x, method=method, **PLACE)
    assert_same(found, least(x, x, MODELS[method][3], SUMS, low))
    assert not found.values[x == 0].any() and not found.std[x == 0].any()
    assert np.isnan(found.ratios[2])
    assert not srtm.disaggregate(0 * low, 0 * x, method=method, **PLACE).values.any()


@pytest.mark.parametrize("bias", ["ratio", "difference"])
def test_the_bias_is_corrected_first(bias):
    covered = SUMS.sum(0) @ X
    size = LOW.sum() / covered if bias == "ratio" else (LOW.sum() - covered) / 40
    corrected = X * size if bias == "ratio" else X + size
    found = run("cholette-dagum", LOW / 4, bias=bias, conversion="mean")
    assert found.bias == pytest.approx(size, rel=1e-13)
    assert found.rho == pytest.approx(0.729)
    expected = least(corrected, corrected, shocks_of(STEPS, 0.729), SUMS, LOW)
    expected.var *= 10 / 9  # The bias takes one of the ten degrees of freedom.
    assert_same(found, expected)
    assert_allclose(found.residuals, (LOW - SUMS @ corrected) / 4)
    assert_allclose(found.ratios, LOW / (SUMS @ X))


def test_a_bias_with_little_to_go_on():
    options = {"method": "cholette-dagum", "ratio": 4}
    assert_allclose(srtm.disaggregate([400] * 4, **options).values, 100)
    assert np.isinf(srtm.disaggregate(LOW[:1], X, bias="ratio", **options).std).all()
    assert not srtm.disaggregate(0 * LOW, 0 * X, bias="ratio", **options).values.any()


@pytest.mark.parametrize("objective", ["forward", "backward", "symmetric", "log"])
def test_growth_rates_are_preserved(objective):
    low, options = LOW * RNG.uniform(0.6, 1.4, 10), {"fixed": {8: 70.0}, "breaks": {25: 9}}
    found = srtm.disaggregate(low, X, method="growth", objective=objective, **options, **PLACE)
    start = srtm.disaggregate(low, X, method="denton-cholette", **options, **PLACE).values
    weights = np.where(np.arange(1, STEPS) == 25, 1 / 9, 1)
    expected = growth_preserved(start, X, np.r_[SUMS, np.eye(STEPS)[[8]]], objective, weights)
    assert_allclose(found.values, expected, rtol=1e-6)
    assert abs(found.values / start - 1).max() > 1e-3


@pytest.mark.parametrize("objective", ["symmetric", "log"])
def test_growth_stays_positive_where_denton_does_not(objective):
    found = srtm.disaggregate([30, 0.3, 30], ratio=4, method="growth", objective=objective)
    rows = np.kron(np.eye(3), np.ones(4))
    expected = growth_preserved(found.values * 1.0, np.ones(12), rows, objective)
    assert found.values.min() > 0
    assert_allclose(found.values, expected, rtol=1e-5)


def dense_heights(method, criterion, rho):
    design = filtered(rho) / [1, 1, rho**3] if method == "dynamic" else DESIGN
    cov = residual_covariance("chow-lin" if method == "dynamic" else method, rho, STEPS)
    V = SUMS @ cov @ SUMS.T * (1 - rho**2 if criterion == "minrss-correlation" else 1)
    Z, errors = SUMS @ design, LOW - SUMS @ design @ regression(LOW, design, SUMS, cov).coefficients
    squares, log_det = errors @ np.linalg.solve(V, errors), np.linalg.slogdet(V)[1]
    if criterion == "reml":
        information = np.linalg.slogdet(Z.T @ np.linalg.solve(V, Z))[1]
        return -(10 - Z.shape[1]) * np.log(squares) - log_det - information
    return -10 * np.log(squares) - log_det * (criterion == "maxlog")


@pytest.mark.parametrize("criterion", ["maxlog", "reml", "minrss", "minrss-correlation"])
@pytest.mark.parametrize("method", ["chow-lin", "litterman", "dynamic"])
def test_rho_is_the_global_optimum_of_its_criterion(method, criterion):
    if (method, criterion) == ("litterman", "minrss-correlation"):
        with pytest.raises(ValueError, match="no correlation matrix"):
            run(method, rho=criterion)
        return
    rho = max(run(method, rho=criterion).rho, 1e-4)
    rivals = np.clip([*np.linspace(0, 1, 41), rho - 1e-4, rho + 1e-4], 1e-4, 0.999)
    best = max(dense_heights(method, criterion, rival) for rival in rivals)
    assert dense_heights(method, criterion, rho) >= best - 1e-9


def test_the_dynamic_model_reports_its_start_and_warns_of_its_backcasts():
    found = run("dynamic")
    expected = regression(LOW, filtered(0.6), SUMS, residual_covariance("chow-lin", 0.6, STEPS))
    assert found.names == ("intercept", "indicator 0", "start")
    assert_allclose([found.coefficients, found.stderr], [expected.coefficients, expected.stderr])
    assert not found.notes and "run the model backward" in run("dynamic", rho=0.05).notes[0]
    assert_allclose(run("dynamic", rho=0).values, run("chow-lin", rho=0).values)


def test_the_checks_of_a_regression():
    found, cov = run("chow-lin"), residual_covariance("chow-lin", 0.7, STEPS)
    fit = DESIGN @ regression(LOW, DESIGN, SUMS, cov).coefficients
    flat = SUMS @ ONES * regression(LOW, ONES[:, None], SUMS, cov).coefficients
    left, total = (
        e @ np.linalg.solve(SUMS @ cov @ SUMS.T, e) for e in (LOW - SUMS @ fit, LOW - flat)
    )
    assert_allclose(found.preliminary, fit)
    assert_allclose(found.residuals, LOW - SUMS @ fit)
    assert_allclose(found.ratios, LOW / (SUMS @ X))
    assert found.r_squared == pytest.approx(1 - left / total)
    assert f"R² {found.r_squared:.4f}" in found.summary()
    assert srtm.disaggregate(LOW, ratio=4).ratios is None


def test_dates_name_the_same_steps_as_positions():
    quarters = pd.period_range("2010Q3", periods=STEPS, freq="Q")
    low = pd.Series(LOW, pd.period_range("2011", periods=10, freq="Y"))
    expected = run("denton-cholette", fixed={7: 60.0}, breaks=[22]).values
    for index in (quarters, quarters.to_timestamp(), quarters.to_timestamp(how="end").normalize()):
        x = pd.Series(X, index)
        for fixed, breaks in [
            (pd.Series([60.0, np.nan], index[7:9]), index[[22]]),
            ({"2012Q2": 60}, "2016Q1"),
            (pd.Series([60.0], quarters[[7]]), [quarters[22]]),
        ]:
            found = srtm.disaggregate(low, x, method="denton-cholette", fixed=fixed, breaks=breaks)
            assert_allclose(found.values, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": dict.fromkeys(range(2, 6), 1.0)}, "at row 0, but its parts miss that by.*fixed"),
        ({"fixed": {45: 1.0}}, "position 45; they run from 0 to 44"),
        ({"fixed": {"2020": 1.0}}, "no dates. Use positions"),
        ({"fixed": {3: np.inf}}, "fixed at 3 must be finite"),
        ({"fixed": {3: -1.0}, "positive": True}, "-1 is fixed at row 3"),
        ({"fixed": {3: 1e4}, "positive": True}, "less than its fixed parts give at row 0"),
        ({"breaks": [0]}, "can only jump into the steps from row 1"),
        ({"breaks": [43]}, "cannot show the size of the break at row 43"),
        ({"breaks": [7, 8, 9]}, "cannot show the size of the break at row 9"),
        ({"breaks": {7: 0.5}}, "by 1 or more"),
        ({"bias": "ratio"}, "power and bias belong to 'cholette-dagum'"),
        ({"objective": "log"}, "objective belongs to 'growth'"),
        ({"method": "cholette-dagum", "rho": 1.1}, "or be 1"),
        ({"method": "growth", "fixed": {3: 0.0}}, "fixed value is not positive at row 3"),
        ({"errors": "ignore"}, "errors must be one of"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        srtm.disaggregate(LOW, X, **{"method": "denton-cholette", **PLACE, **options})


def test_bad_signs():
    with pytest.raises(TypeError, match="positive must be True or False"):
        run("chow-lin", positive=["a"])
    with pytest.raises(ValueError, match="low is negative at row 0"):
        run("chow-lin", -LOW, positive=True)
    with pytest.raises(ValueError, match="'indicator 0' is not positive at row 0"):
        srtm.disaggregate(LOW, -X, method="growth", **PLACE)
    with pytest.raises(ValueError, match="leaves its parts nothing at row 3"):
        srtm.disaggregate(SPIKY, X, method="growth", **PLACE)
