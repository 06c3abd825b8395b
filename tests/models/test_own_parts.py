"""Parts that users write, and any part as a pytree."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import noise
from harness import assert_close, over
from scipy.optimize import minimize_scalar
from scipy.stats import multivariate_normal

import srtm
from srtm import parts
from srtm.typing import AnyArray


class DampedTrend(parts.Part):
    """The manual's part."""

    damping: float | AnyArray
    variance: float | AnyArray

    def matrices(self):
        return dict(
            A=[[1, 1], [0, self.damping]],
            Q=[[0, 0], [0, self.variance]],
            P0="stationary",
            diffuse=[True, False],
            states=["", "slope"],
        )


class Lag(parts.Part):
    tau: jax.Array

    def __init__(self, tau):
        self.tau = jnp.asarray(tau)

    def continuous_matrices(self):
        rate = jnp.reciprocal(self.tau.at[...].get())  # `at` is JAX's alone.
        return dict(A=-rate, B=rate, Q=0, m0="stationary", P0=0, inputs=["feed"])


def test_the_manuals_part_in_a_fit():
    steps = np.arange(60)
    slopes = 0.8 ** abs(np.subtract.outer(steps, steps))
    y = np.cumsum(np.linalg.cholesky(slopes) @ noise(60)) + 0.3 * noise(60, seed=1)

    def height(damping):
        """The differences are an AR(1) plus differenced noise."""
        lags = abs(np.subtract.outer(steps[1:], steps[1:]))
        cov = 0.4 / (1 - damping**2) * damping**lags + 0.09 * (2 * (lags == 0) - (lags == 1))
        return multivariate_normal(cov=cov).logpdf(np.diff(y)) - np.log(2 * np.pi) / 2

    def build(p):
        return srtm.compose(DampedTrend(p["damping"], 0.4, name="sales"), R=0.09)

    fitted = srtm.fit(build, {"damping": 0.3}, y, bounds={"damping": (0, 0.99)})
    best = minimize_scalar(lambda d: -height(d), bounds=(0, 0.99), options={"xatol": 1e-9})
    assert fitted.converged and fitted.model.state_names == ("sales", "sales.slope")
    assert fitted.params["damping"] == pytest.approx(best.x, abs=1e-4)
    assert fitted.log_likelihood == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_a_part_with_a_named_input_starts_at_rest(dt):
    u = np.repeat([2.0, 5.0], [3, 9])
    model = srtm.compose(Lag(4.0) + parts.Matern(1, 3), R=1, dt=dt)
    found = srtm.smooth(model, np.full(12, np.nan), u).fast["lag"].mean[:, 0]
    since = np.maximum(np.arange(12) - 2, 0) * (dt or 1)
    assert model.input_names == ("feed",)
    assert_close(found, 5 - 3 * np.exp(-since / 4), 1e-12)


def test_a_part_computes_in_float64_with_x64_off():
    with jax.enable_x64(False):
        model = srtm.compose(Lag(3e6), R=1)
    assert model.B[0, 0] == pytest.approx(-np.expm1(-1 / 3e6), rel=1e-13, abs=0)


def shared():
    plant = srtm.DualRateLinearModel(A=0.5, C=[[1], [2]], Q=1, R=np.eye(2), P0=1, l=1)
    level = parts.Level(0.1)
    return {
        "a": level + parts.Plant(plant) + parts.Seasonal(2),
        "b": 2 * level - parts.Plant(plant, 1) + parts.Level(0.1),
    }


PASSAGES = {
    "jit": jax.jit(lambda sums: sums),
    "filter_jit": eqx.filter_jit(lambda sums: sums),
    "tree.map": lambda sums: jax.tree.map(np.array, sums),
    "tree_at": lambda sums: eqx.tree_at(lambda s: s["b"].parts[0].factor, sums, np.array(2.0)),
}


@over("passage", PASSAGES)
def test_one_part_stays_one_set_of_states_and_twins_stay_two(passage):
    model = srtm.compose(passage(shared()), R=np.eye(2))
    assert model.state_names == ("level", "plant.x0", "seasonal.cos1", "level_2")
    assert_close(model.C, np.array([[1, 1, 1, 0], [2, -2, 0, 1]]), 0)
    assert_close(model.A, np.diag([1, 0.5, -1, 1]), 0)


def test_a_compiled_function_tells_a_shared_part_from_twins():
    covariance = jax.jit(lambda a, b: srtm.compose({"a": a, "b": b}, R=np.eye(2)).Q)
    level = parts.Level(0.1)
    assert_close(covariance(level, level), np.array([[0.1]]), 0)
    assert_close(covariance(level, parts.Level(0.1)), np.diag([0.1, 0.1]), 0)
    assert np.isnan(covariance(level, jax.tree.map(lambda a: 2 * a, level))).all()


def test_the_copies_of_a_shared_part_share_its_gradient():
    level = parts.Level(0.1)
    slope = eqx.filter_grad(lambda sums: 6 * srtm.compose(sums, R=np.eye(2)).Q[0, 0])
    found = slope({"a": level, "b": -level})
    assert jax.tree.leaves(found) == [3, 3]


def test_tree_at_changes_a_part_but_not_one_of_its_copies():
    level = parts.Level(0.1)
    wider = eqx.tree_at(lambda part: part.variance, level, np.array(0.7))
    assert srtm.compose(wider, R=1).Q[0, 0] == 0.7
    with pytest.raises(ValueError, match=r"Level\(\) stands in several places"):
        srtm.compose(level + wider, R=1)
    with pytest.raises(ValueError, match=r"period of Seasonal\(\) must be 4, as it was built"):
        srtm.compose(eqx.tree_at(lambda part: part.period, parts.Seasonal(4), 5.0), R=1)


def test_a_part_keeps_its_numbers_when_the_callers_array_changes():
    ar = np.array([0.5])
    part = parts.ARMA(ar, variance=1)
    ar[0] = 0.9
    assert srtm.compose(part, R=1).A[0, 0] == 0.5


def test_a_users_part_may_vary_in_time():
    class Scaled(parts.Part):
        x: np.ndarray

        def matrices(self):
            return dict(A=1, C=self.x[:, None, None], Q=0.1, diffuse=True)

    x, y = noise(9, seed=1), noise(6)
    own, built_in = (srtm.compose(p, R=1) for p in (Scaled(x), parts.Regression(x, 0.1)))
    assert_close(srtm.smooth(own, y).signal, srtm.smooth(built_in, y).signal, 1e-12)


GOOD = {"A": 0.5, "Q": 1, "P0": 1}
SLIPS = {
    "no dict": (None, TypeError, "must return a dict"),
    "no Q": ({"A": 1}, TypeError, "Q is missing"),
    "R": (GOOD | {"R": 1}, TypeError, "returned 'R'"),
    "misspelt": (GOOD | {"state": ["x"]}, TypeError, "Did you mean 'states'"),
    "no start": ({"A": 1, "Q": 1}, ValueError, "P0 is missing"),
    "shape": (GOOD | {"Q": np.eye(2)}, ValueError, r"Q must have shape \(1, 1\)"),
    "two rows": (GOOD | {"C": [[1], [2]]}, ValueError, "must be one row"),
    "unstable": (GOOD | {"A": 1, "P0": "stationary"}, ValueError, "needs a stable A"),
    "names": (GOOD | {"states": ["a", "b"]}, ValueError, "list of 1 names"),
    "inputs": (GOOD | {"inputs": ["u"]}, ValueError, "has no B"),
}


@over(("returned", "kind", "message"), SLIPS)
def test_a_slip_in_a_part_names_it(returned, kind, message):
    class Mine(parts.Part):
        def matrices(self):
            return returned

    with pytest.raises(kind, match=rf"Mine\(\).*{message}"):
        srtm.compose(parts.Level(1) + Mine(), R=1)


def test_a_part_must_define_its_matrices():
    class Empty(parts.Part):
        pass

    with pytest.raises(TypeError, match=r"Empty\(\) has no matrices.*must define"):
        srtm.compose(Empty(), R=1)
