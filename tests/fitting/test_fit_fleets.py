"""`fit` on a fleet, with pooled parameters and with some for each unit."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import srtm
from srtm import parts

pytestmark = pytest.mark.filterwarnings("error::srtm.FitWarning")

GUESS = {"gain": 1.0, "pole": 0.5, "r": 1.0}
GAINS = {"south": 2.0, "north": -0.3, "east": 40.0}
START = {"mean": 1.0, "variance": 1.0}


def plant(p):
    return srtm.DualRateLinearModel(A=p["pole"], B=p["gain"], C=1, Q=0.1, R=p["r"], P0=1, l=2)


def simulated(gains, lengths=(14, 20, 9)):
    rng, units = np.random.default_rng(0), {}
    for (name, gain), length in zip(gains.items(), lengths, strict=True):
        u, x = rng.normal(size=(2 * length, 1)), [rng.normal()]
        for push in gain * u[:, 0] + rng.normal(0, 0.1**0.5, 2 * length):
            x.append(0.7 * x[-1] + push)
        units[name] = np.reshape(x[1:], (-1, 2)).mean(1) + rng.normal(0, 0.7, length), u
    return srtm.Fleet(units)


def normal(p):
    """Independent readings of a constant."""
    return srtm.DualRateLinearModel(A=1, C=1, Q=0, R=p["variance"], m0=p["mean"], P0=0, l=1)


def readings(**means):
    rng = np.random.default_rng(1)
    return {name: rng.normal(mean, 1, 3 + 4 * i) for i, (name, mean) in enumerate(means.items())}


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.fixture(scope="module")
def fleet():
    return simulated(GAINS)


@pytest.fixture(scope="module")
def fitted(fleet):
    return srtm.fit(plant, GUESS, fleet, each=["gain"])


def test_the_pooled_fit_maximises_the_sum_over_the_units():
    fleet = simulated(dict.fromkeys("ab", 2.0), (14, 9))
    fitted = srtm.fit(plant, GUESS, srtm.Fleet({"idle": ([np.nan], np.ones((2, 1))), **fleet}))

    def loss(x):
        model = plant({"gain": x[0], "pole": x[1], "r": x[2]})
        return -sum(float(srtm.log_likelihood(model, y, u)) for y, u, _ in fleet.values())

    found = minimize(loss, [2, 0.7, 0.5], bounds=[(None, None)] * 2 + [(0.01, None)], tol=1e-12)
    assert (fitted.converged, fitted.observed) == (True, 23)
    assert_allclose(flat(fitted.params), found.x, rtol=1e-4)
    assert fitted.log_likelihood == pytest.approx(-found.fun, abs=1e-7)


def test_gains_of_any_size_and_sign_are_recovered(fitted, fleet):
    assert fitted.converged
    assert np.all(abs(fitted.params["gain"] - flat([*GAINS.values()])) < 3 * fitted.stderr["gain"])
    assert list(fitted.model) == list(GAINS)
    assert fitted.model["north"].B[0, 0] == fitted.params["gain"][1]
    assert fitted.log_likelihood == pytest.approx(srtm.log_likelihood(fitted.model, fleet))
    assert fitted.aic == pytest.approx(10 - 2 * fitted.log_likelihood)
    assert fitted.names == ("gain['south']", "gain['north']", "gain['east']", "pole", "r")
    assert "gain['north']" in fitted.summary()


def test_the_covariance_is_that_of_a_dense_hessian(fitted, fleet):
    def total(x):
        models = [plant({"gain": gain, "pole": x[3], "r": x[4]}) for gain in x[:3]]
        return float(srtm.log_likelihood(dict(zip(fleet, models, strict=True)), fleet))

    x, stderr = flat(fitted.params), flat(fitted.stderr)
    steps, hessian = np.diag(stderr / 300), np.zeros((5, 5))
    for i, j in zip(*np.triu_indices(5), strict=True):
        corners = (a * b * total(x + a * steps[i] + b * steps[j]) for a in (-1, 1) for b in (-1, 1))
        hessian[i, j] = hessian[j, i] = sum(corners) * 300**2 / 4
    assert_allclose([total(x + step) - total(x - step) for step in steps], 0, atol=1e-6)
    assert_allclose(fitted.cov / np.outer(stderr, stderr), np.linalg.inv(-hessian), atol=1e-3)
    assert_allclose(np.diag(fitted.cov), stderr**2, rtol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(fitted)).cov, fitted.cov)


def test_a_fit_starts_again_from_its_estimate(fitted, fleet):
    again = srtm.fit(plant, fitted.params, fleet, each=["gain"])
    assert_allclose(flat(again.params), flat(fitted.params), rtol=1e-4)
    with pytest.raises(ValueError, match="starts needs params for one unit"):
        srtm.fit(plant, fitted.params, fleet, each=["gain"], starts=2)
    with pytest.raises(ValueError, match=r"gain\['east'\] starts at .* outside its bounds"):
        srtm.fit(plant, fitted.params, fleet, each=["gain"], bounds={"gain": (None, 30)})


@pytest.mark.thorough
def test_with_nothing_pooled_it_is_the_units_one_by_one(fleet):
    together = srtm.fit(plant, GUESS, fleet, each=list(GUESS))
    for i, (y, u, _) in enumerate(fleet.values()):
        alone = srtm.fit(plant, GUESS, y, u)
        for key in GUESS:
            assert_allclose(together.params[key][i], alone.params[key], rtol=1e-4)
            assert_allclose(together.stderr[key][i], alone.stderr[key], rtol=1e-3)


@pytest.mark.thorough
def test_units_of_any_scale_and_of_three_values():
    data = readings(a=1, b=-2, c=3)
    data = {name: unit * data[name] for name, unit in zip(data, (1e-4, 1, 1e4), strict=True)}
    with jax.enable_x64(False):
        fitted = srtm.fit(normal, START, srtm.Fleet(data), each=["variance", "mean"])
    mean, variance, count = np.array([(y.mean(), y.var(), len(y)) for y in data.values()]).T
    assert_allclose(flat(fitted.params), [*mean, *variance], rtol=1e-4)
    assert_allclose(flat(fitted.stderr) ** 2, [*variance / count, *2 * variance**2 / count], 1e-3)


@pytest.mark.thorough
def test_bounds_apply_to_every_unit_and_many_share_a_warning():
    data = readings(a=5, b=6, c=0, d=7, e=8)
    with pytest.warns(srtm.FitWarning) as caught:
        fitted = srtm.fit(
            normal, START, srtm.Fleet(data), each=["mean"], bounds={"mean": (None, 2)}
        )
    assert [str(warning.message) for warning in caught] == [
        "mean of 4 units ('a', 'b', 'd', ...) is at its bound, 2, and has no standard error."
    ]
    means = np.minimum([y.mean() for y in data.values()], 2)
    errors = np.concatenate([y - mean for y, mean in zip(data.values(), means, strict=True)])
    assert fitted.converged
    assert_allclose(flat(fitted.params), [*means, np.mean(errors**2)], rtol=1e-4)
    assert np.array_equal(np.isnan(fitted.cov[2]), [True, True, False, True, True, False])


def test_a_units_variance_reaches_zero_and_the_fit_can_start_there():
    def noisier(p):
        return srtm.DualRateLinearModel(A=0, C=1, Q=1, R=p["extra"], P0=1, l=1)

    data = {"quiet": np.array([0.5, -0.2, 0.1]), "loud": np.array([3.0, -2, 4, 1])}
    params = {"extra": 1.0}
    for _ in range(2):
        with pytest.warns(srtm.FitWarning, match=r"extra\['quiet'\] is at its bound, 0,"):
            fitted = srtm.fit(noisier, params, srtm.Fleet(data), each=["extra"])
        assert fitted.converged
        assert_allclose((params := fitted.params)["extra"], [0, 6.5], rtol=1e-4)


def test_a_unit_without_values_is_weakly_identified():
    data = readings(a=1, b=5) | {"new": [np.nan]}
    with pytest.warns(srtm.FitWarning, match=r"Weakly identified: mean\['new'\]\."):
        fitted = srtm.fit(normal, START, srtm.Fleet(data), each=["mean"])
    assert fitted.converged
    assert np.array_equal(np.isinf(flat(fitted.stderr)), [False, False, True, False])


@pytest.mark.thorough
def test_a_ridge_between_pooled_and_own_parameters():
    def build(p):
        return normal({"mean": p["common"] + p["offset"], "variance": p["variance"]})

    guess, data = {"common": 1, "offset": 1, "variance": 1}, readings(a=1, b=5)
    with pytest.warns(srtm.FitWarning, match=r"identified: common, offset\['a'\], offset\['b'\]\."):
        fitted = srtm.fit(build, guess, srtm.Fleet(data), each=["offset"])
    assert fitted.converged
    assert_allclose(flat(fitted.stderr), [*[np.inf] * 3, fitted.params["variance"] / 5**0.5], 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("each", "a"), [(["mean", "variance"], [1.0, 2, 4]), (["mean"], [1.0, 1, 1])], ids=str
)
def test_a_unit_that_is_matched_exactly_is_named(each, a):
    with pytest.warns(srtm.FitWarning, match="unbounded.* the data of unit.* 'stuck' exactly"):
        fitted = srtm.fit(normal, START, srtm.Fleet({"a": a, "stuck": np.full(5, 3.0)}), each=each)
    assert not fitted.converged
    assert np.isnan(flat(fitted.stderr)).all()


@pytest.mark.thorough
def test_a_hierarchical_prior_shrinks_the_units_to_a_pooled_mean():
    data = readings(a=1, b=5, c=2) | {"new": np.full(1, np.nan)}
    fitted = srtm.fit(
        lambda p: normal({"mean": p["mean"], "variance": 1.0}),
        {"mean": 1.0, "mu": 0.0},
        srtm.Fleet(data),
        each=["mean"],
        prior=lambda p: norm.logpdf(p["mean"], p["mu"], 0.5).sum(),
    )
    contrasts = np.c_[np.eye(4), -np.ones(4)]
    precision = np.diag([3.0, 7, 11, 0, 0]) + 4 * contrasts.T @ contrasts
    assert fitted.converged
    mode = np.linalg.solve(precision, [*map(np.nansum, data.values()), 0])
    assert_allclose(flat(fitted.params), mode, rtol=1e-5)
    assert_allclose(fitted.cov, np.linalg.inv(precision), rtol=1e-4)  # The differences' step.
    # The posterior is normal, so a unit's band is its standard error, with all else integrated out.
    signal = fitted.smooth(srtm.Fleet({"a": data["a"]}))["a"].signal
    assert_allclose(signal.std, float(fitted.stderr["mean"][0]), rtol=0.05)


@pytest.mark.thorough
def test_a_prior_whose_spread_is_fitted_too():
    data = readings(a=1, b=8, c=3, d=20)

    def prior(p):
        return norm.logpdf(jnp.log(p["mean"]), p["mu"], p["sd"]).sum()

    guess = START | {"mu": 0.0, "sd": 1.0}
    fitted = srtm.fit(normal, guess, srtm.Fleet(data), each=["mean"], prior=prior)

    def total(p):
        pairs = zip(data.values(), p["mean"], strict=True)
        return prior(p) + sum(norm.logpdf(y, m, p["variance"] ** 0.5).sum() for y, m in pairs)

    slopes = flat(jax.jit(jax.grad(total))(fitted.params))
    assert fitted.converged
    assert_allclose(slopes * flat(fitted.stderr), 0, atol=1e-3)


@pytest.mark.thorough
def test_a_spread_that_shrinks_to_nothing_is_no_maximum():
    with pytest.warns(srtm.FitWarning, match="the prior is unbounded"):
        fitted = srtm.fit(
            lambda p: normal({"mean": p["mean"], "variance": 1.0}),
            {"mean": 1.0, "mu": 0.0, "sd": 1.0},
            srtm.Fleet(readings(a=2, b=2)),
            bounds={"sd": (0, None)},
            each=["mean"],
            prior=lambda p: norm.logpdf(p["mean"], p["mu"], p["sd"]).sum(),
        )
    assert not fitted.converged


@pytest.mark.thorough
def test_a_units_bands_allow_for_what_the_other_units_means_take_up():
    data = np.random.default_rng(0).normal(size=(12, 3)) + np.arange(20, 32)[:, None]
    fitted = srtm.fit(normal, START, srtm.Fleet(list(data)), each=["mean"])
    # Far from zero the priors are flat, so a mean has Student's t with 23 degrees of freedom.
    exact = (3 * data.var(1).sum() / 21 / 3) ** 0.5
    assert fitted.stderr["mean"][0] < 0.77 * exact
    assert_allclose(fitted.smooth(srtm.Fleet([data[0]]))[0].signal.std, exact, rtol=0.12)


def test_a_parameter_with_entries_has_a_row_for_each_unit():
    def build(p):
        return normal({"mean": p["both"][0], "variance": p["both"][1]})

    data = readings(a=1, b=5)  # As many units as entries.
    fitted = srtm.fit(build, {"both": np.ones(2)}, srtm.Fleet([*data.values()]), each=["both"])
    assert_allclose(fitted.params["both"], [(y.mean(), y.var()) for y in data.values()], 1e-4)
    assert fitted.names == ("both[0][0]", "both[0][1]", "both[1][0]", "both[1][1]")


@pytest.mark.thorough
def test_running_out_of_iterations(fleet):
    with pytest.warns(srtm.FitWarning, match="within max_iterations"):
        assert not srtm.fit(plant, GUESS, fleet, each=["gain"], max_iterations=1).converged


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"each": "mean"}, TypeError, "each must be a list of keys"),
        ({"each": ["gain"]}, ValueError, "each names 'gain', but params has"),
        ({"each": []}, ValueError, "each names no parameter"),
        ({"y": np.ones(3)}, TypeError, "y must be an srtm.Fleet"),
        ({"params": [1.0, 1.0], "each": [0]}, TypeError, "params must be a dict"),
        ({"y": srtm.Fleet({"a": [1.0], "b": [np.inf]})}, ValueError, "Unit 'b': .*infinite"),
        ({"y": srtm.Fleet({"a": [np.nan]})}, ValueError, "no observed value"),
        ({"prior": lambda p: -jnp.var(p["mean"])}, ValueError, "prior ties the units"),
        ({"prior": lambda p: -(p["mean"] ** 2)}, ValueError, "Sum its terms"),
        (
            {"params": {"mean": 1.0, "variance": np.array([3.0, -1])}, "each": ["variance"]},
            ValueError,
            "Unit 'b': The log-likelihood is not finite",
        ),
        (
            {
                "build": lambda p: normal(p | {"mean": p["mean"].sum()}),
                "params": START | {"mean": np.ones(2)},
            },
            ValueError,
            "as long as the fleet",
        ),
    ],
)
def test_bad_arguments(changes, error, message):
    given = {"build": normal, "params": START, "y": srtm.Fleet(readings(a=1, b=5))}
    with pytest.raises(error, match=message):
        srtm.fit(**given | {"each": ["mean"]} | changes)


def gauge(p):
    level = parts.Level(0.05)
    return srtm.compose({"lab": level, "gauge": p["gain"] * level}, R={"lab": 0.1, "gauge": 0.2})


def dead_time(p):
    own = parts.Transfer("u", 2.0, 1.0, delay=p["gain"]) + parts.ARMA([0.5], variance=0.01)
    return srtm.compose(own, R=0.01)


def weighted(p):
    weights = jnp.array([1.0, p["gain"]])
    return srtm.DualRateLinearModel(A=0.8, C=1, Q=1, R=0.01, P0=1, l=2, aggregation=weights)


@pytest.mark.parametrize(
    "build",
    [gauge, *(pytest.param(b, marks=pytest.mark.thorough) for b in (dead_time, weighted))],
)
def test_a_batch_finds_each_units_own_estimate(build):
    def unit(gain, rows):
        u = np.random.default_rng(rows).normal(size=rows) if build is dead_time else None
        _, y = build({"gain": gain}).simulate(jax.random.key(rows), rows, u)
        return y + (3 * np.array([[1, gain]]) if build is gauge else 0), u

    fleet = srtm.Fleet([unit(1.3, 30), unit(1.6, 45), unit(1.8, 20)])
    together = srtm.fit(build, {"gain": 1.5}, fleet, each=["gain"])
    alone = [srtm.fit(build, {"gain": 1.5}, y, u) for y, u, _ in fleet.values()]
    assert_allclose(together.params["gain"], [one.params["gain"] for one in alone], rtol=1e-5)
    assert_allclose(together.stderr["gain"], [one.stderr["gain"] for one in alone], rtol=1e-3)
