"""The default band, which allows for what the totals leave open."""

import pickle

import numpy as np
import pandas as pd
import pytest
from gls_oracle import conversion_matrix, residual_covariance
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal, stats

import srtm
from srtm.typing import MethodName

RNG = np.random.default_rng(5)
X = 100 + RNG.normal(size=44).cumsum()
SUMS = conversion_matrix(4 * np.arange(10), 4 * np.arange(1, 11), 44, "sum")
LOW = SUMS @ (X * np.linspace(1, 3, 44) + RNG.normal(size=44).cumsum())
SPIKY = np.array([30, 0.3, 30, 40, 25, 35])


def share_held(result, truth, **options):
    low, high = result.interval(**options)
    return np.mean((low <= truth) & (truth <= high))


def dense_scale(values, design, scale, rows, own_rho=None):
    """The root mean square error of `rows @ values`, averaged over the models of the manual."""
    walk = residual_covariance("litterman", 0, 44)
    rhos = [0, 0.4, 0.68, 0.85, 0.93, 0.97, 0.99, 0.999] + [own_rho] * 3 * (own_rho is not None)
    covs = [residual_covariance("chow-lin", rho, 44) for rho in rhos]
    covs.append(residual_covariance("litterman", 0.9, 44) + 29 * walk)
    size = np.convolve(np.pad(values, (2, 1), "edge"), np.ones(4), "valid")
    of_years = SUMS @ size / 4
    size = rows @ np.maximum(size, of_years.min()) / rows.sum(1)
    Z, dof, members = SUMS @ design, 10 - design.shape[1], []
    for cov in (np.outer(scale, scale) * cov for cov in covs):
        V = SUMS @ cov @ SUMS.T
        information = Z.T @ np.linalg.solve(V, Z)
        beta = np.linalg.solve(information, Z.T @ np.linalg.solve(V, LOW))
        errors, gain = LOW - Z @ beta, np.linalg.solve(V, SUMS @ cov).T
        hidden = design - gain @ Z
        left = cov - gain @ SUMS @ cov + hidden @ np.linalg.solve(information, hidden.T)
        bias = rows @ (design @ beta + gain @ errors - values)
        innovations = np.linalg.solve(np.linalg.cholesky(V), errors)
        for power in (0, 0.5, 1):
            rss = np.sum((innovations / of_years**power) ** 2)
            density = (rss * stats.gmean(of_years) ** (2 * power)) ** (-dof / 2)
            density /= np.sqrt(np.linalg.det(V) * np.linalg.det(information))
            variance = rss / dof * size ** (2 * power) * np.diag(rows @ left @ rows.T)
            members.append((density, variance + bias**2))
    densities, squares = zip(*members, strict=True)
    return np.sqrt(np.average(squares, 0, densities)), dof


@pytest.mark.parametrize("method", ["chow-lin", "litterman", "denton", "cholette-dagum"])
def test_it_is_the_dense_average_over_models(method):
    result = srtm.disaggregate(LOW, X, ratio=4, method=method)
    model = (X[:, None], X) if result.coefficients is None else (np.c_[X**0, X], X**0)
    own_rho = result.rho if method in ("chow-lin", "cholette-dagum") else None
    start, stop = [1, 6.5, 38], [3, 17, 44]
    means = result.aggregate(start=start, stop=stop, conversion="mean")
    for found, rows in [(result, np.eye(44)), (means, conversion_matrix(start, stop, 44, "mean"))]:
        scale, dof = dense_scale(result.values, *model, rows, own_rho)
        expected = stats.t.interval(0.9, dof, rows @ result.values, scale)
        assert_allclose(found.interval(0.9), expected, rtol=1e-8)
        assert_allclose(1.959964 * found.std, stats.t.ppf(0.975, dof) * scale, rtol=1e-6)


def test_litterman_on_us_consumption():
    table = pytest.importorskip("statsmodels.datasets.macrodata").load_pandas().data[:192]
    truth = table["realcons"].to_numpy()
    low = truth.reshape(-1, 4).sum(1)
    result = srtm.disaggregate(low, table["realgdp"].to_numpy(), ratio=4, method="litterman")
    assert share_held(result, truth, full=False) < 0.6 and 0.92 < share_held(result, truth) < 0.98


@pytest.mark.parametrize("method", ["chow-lin", "fernandez"])
@pytest.mark.parametrize("rho", [0.3, 0.8, 1])
def test_it_holds_whether_or_not_the_method_suits_the_residual(method, rho):
    rng, quarters = np.random.default_rng(1), pd.period_range("2000", periods=84, freq="Q")
    indicators = pd.DataFrame(100 + rng.normal(size=(84, 60)).cumsum(0), quarters)
    truth = 2 * indicators + signal.lfilter([1], [1, -rho], rng.normal(size=(84, 60)), axis=0)
    low = truth[:80].groupby(quarters[:80].asfreq("Y")).sum()
    assert 0.9 < share_held(srtm.disaggregate(low, indicators, method=method), truth) < 0.99


def test_a_regressions_band_grows_with_the_series_only_if_its_errors_do():
    rng, level = np.random.default_rng(0), 100 * np.geomspace(1, 20, 160)
    noise = signal.lfilter([1], [1, -0.7], rng.normal(size=160))
    for errors, growth in [(0.01 * level * noise, level[-6] / level[6]), (noise, 1)]:
        result = srtm.disaggregate((level + errors).reshape(-1, 4).sum(1), level, ratio=4)
        assert result.std[-6] / result.std[6] == pytest.approx(growth, rel=0.3)


def test_positive_parts_stay_within_their_total():
    result = srtm.disaggregate(SPIKY, ratio=4, method="denton-cholette", positive=True)
    low, high = result.interval()
    assert_allclose([low[4:8], high[4:8]], [[0] * 4, [0.3] * 4])
    assert (result.std[4:8] < 0.3).all() and (high <= SPIKY.repeat(4) + 1e-12).all()


@pytest.mark.parametrize(("start", "stop"), [(5, 7), (4, 10), (3, 13), (2, 6), (0, 12), (1.5, 2.5)])
def test_the_widest_band_of_an_aggregate_is_what_the_constraints_allow(start, stop):
    result = srtm.disaggregate(
        SPIKY[:3], ratio=4, method="denton-cholette", positive=True, fixed={8: 2.0}
    )
    rows = np.r_[SUMS[:3, :12], np.eye(12)[[8]]]
    (weights,) = conversion_matrix([start], [stop], 12, "sum")
    least, most = (
        sign * optimize.linprog(sign * weights, A_eq=rows, b_eq=[*SPIKY[:3], 2]).fun
        for sign in (1, -1)
    )
    (low,), (high,) = result.aggregate(start=[start], stop=[stop]).interval(1 - 1e-9)
    assert low == pytest.approx(least, abs=1e-9) and most - 1e-9 <= high <= 2 * most
    assert start % 1 or high == pytest.approx(most)


def test_nothing_bounds_the_steps_past_the_totals():
    low, high = srtm.disaggregate(LOW, X, ratio=4, positive=True).interval(1 - 1e-15)
    assert not low.any() and high[:40].max() <= LOW.max() * (1 + 1e-12) < high[40:].min()


def test_the_summary_says_that_totals_show_no_season():
    elec_equip = pytest.importorskip("statsmodels.datasets.elec_equip")
    monthly = elec_equip.load_pandas().data["1995":"2015"].squeeze()
    quarterly = monthly.resample("QS").sum()
    assert "cannot show a season" in srtm.disaggregate(quarterly, to="monthly").summary()
    assert "season" not in srtm.disaggregate(quarterly, monthly.shift(12).bfill()).summary()


def test_either_band_can_be_asked_of_any_result():
    low = pd.DataFrame({"a": LOW, "b": LOW[::-1]}, pd.period_range("2000", periods=10, freq="Y"))
    full, textbook = (srtm.disaggregate(low, to="monthly", full=one) for one in (True, False))
    for pick in (lambda r: r, lambda r: r["b"], lambda r: r.aggregate("quarterly")):
        assert_allclose(pick(textbook).interval(full=True), pick(full).interval())
        assert_allclose(pick(full).interval(full=False), pick(textbook).interval())
        assert not np.allclose(pick(full).std, pick(textbook).std)
        assert_array_equal(pickle.loads(pickle.dumps(pick(full))).std, pick(full).std)
    with pytest.raises(TypeError, match="full must be True or False"):
        srtm.disaggregate(LOW, ratio=4, full=np.ones(2, bool))


@pytest.mark.parametrize("method", MethodName.__args__)
def test_it_scales_with_the_units_and_allows_for_pins_and_breaks(method):
    def std(unit):
        options = {"conversion": "last", "fixed": {9: unit * LOW[2]}, "breaks": [21]}
        return srtm.disaggregate(unit * LOW, unit * X, ratio=4, method=method, **options).std / unit

    is_known = (np.arange(44) == 9) | ((np.arange(44) % 4 == 3) & (np.arange(44) < 40))
    assert_allclose([std(1e-9), std(1e12)], [found := std(1)] * 2, rtol=1e-4, atol=1e-3)
    assert found[is_known].max() < 1e-3 < found[~is_known].min() <= found.max() < LOW.max()


def test_an_exact_fit_and_too_few_totals():
    assert srtm.disaggregate(SUMS @ (2 * X + 1), X, ratio=4).std.max() < 1e-10
    assert not srtm.disaggregate([0, 0, 0], ratio=4, method="denton-cholette").std.any()
    for totals, is_finite in [(LOW[:1], False), (LOW[:2], True)]:
        result = srtm.disaggregate(totals, X, ratio=4, method="denton-cholette")
        assert (np.isfinite([result.std, *result.interval()]) == is_finite).all()


def test_a_reconciled_positive_series_stays_within_its_totals():
    table = pd.DataFrame({"a": np.ones(24), "b": np.ones(24)})
    result = srtm.reconcile(table, pd.DataFrame({"a": SPIKY}), ratio=4, positive=True, rho=0.9)
    low, high = result.interval()
    assert_allclose([low["a"][4:8], high["a"][4:8]], [[0] * 4, [0.3] * 4])
    assert (result.std["a"][4:8] < 0.3).all() and (high["b"] > 1).all() and not low["b"].any()


@pytest.mark.parametrize("full", [True, False])
def test_history_has_no_band_and_a_total_that_may_move_bounds_nothing(full):
    options = {"ratio": 4, "method": "denton-cholette", "positive": True, "full": full}
    frozen = srtm.disaggregate(SPIKY, frozen=[-1, 11, 10, 10], **options)
    assert_array_equal(np.array(frozen.interval())[:, :4], [[-1, 11, 10, 10]] * 2)
    assert not frozen.std[:4].any() and frozen.std[4:].all()
    assert srtm.disaggregate(SPIKY, low_alterability=100, **options).interval()[1][4] > 0.3
