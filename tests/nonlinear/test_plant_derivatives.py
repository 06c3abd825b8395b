"""Plants in continuous time, against `ContinuousTimeModel` and SciPy's integrator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import srtm

pytestmark = pytest.mark.filterwarnings("error::srtm.ConvergenceWarning")

RNG = np.random.default_rng(0)
KEY = jax.random.key(0)
SPRING = np.array([[0.0, 1.0], [-30.0, -2.0]])
USUAL = {
    "Q": np.diag([0.0, 4.0]),
    "R": 0.01,
    "m0": np.array([0.3, -1.0]),
    "P0": np.diag([0.1, 1.0]),
    "l": 2,
    "dt": 0.7,
    "aggregation": "last",
}
U, Y = RNG.normal(size=(12, 1)), RNG.normal(0, 0.15, 6)


def twins(A=SPRING, dtype=float, **changes):
    """A linear plant of two states both ways. Tests share its shapes, and so its programs."""
    A, B, C = (jnp.asarray(a, dtype) for a in (A, [[0], [1]], [[1, 0]]))
    given = USUAL | changes
    given |= {name: jnp.asarray(given[name], dtype) for name in ("Q", "R", "m0", "P0")}
    plant = srtm.NonlinearModel(f=lambda x, u: A @ x + B @ u, h=lambda x: C @ x, **given)
    given.pop("substeps", None)
    return plant, srtm.ContinuousTimeModel(A=A, B=B, C=C, **given)


def assert_same(found, wanted, tolerance=1e-6):
    """Means and covariances, in standard deviations."""
    std = np.asarray(wanted.std)
    assert_allclose((found.mean - wanted.mean) / std, 0, atol=tolerance)
    assert_allclose((found.cov - wanted.cov) / std[:, None] / std[..., None], 0, atol=tolerance)


def moments_by_scipy(f, x, Q, dt):
    """The state after a step, its Jacobian and its noise. `f` takes complex numbers."""
    n = len(x)

    def slope(_, flat):
        x, (Φ, P) = flat[:n], flat[n:].reshape(2, n, n)
        J = np.transpose([f(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(n)])
        return np.concatenate([f(x), J @ Φ, J @ P + P @ J.T + Q], axis=None)

    start = np.concatenate([x, np.eye(n), np.zeros((n, n))], axis=None)
    end = solve_ivp(slope, (0, dt), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return end[:n], *end[n:].reshape(2, n, n)


def van_der_pol(x, u=None, xp=np):
    return xp.array([x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0]])


def oscillator(units=(1.0, 1.0), **changes):
    """Van der Pol's, with its states in some units."""
    units, given = jnp.asarray(units), USUAL | {"Q": np.diag([0, 0.05]), "l": 1} | changes
    given |= {name: given[name] * jnp.outer(units, units) for name in ("Q", "P0")}
    return srtm.NonlinearModel(
        f=lambda x, u: units * van_der_pol(x / units, u, jnp),
        h=lambda x: x[0] / units[0],
        **given | {"m0": units * jnp.asarray(given["m0"])},
    )


def test_a_time_constant_of_half_a_step():
    given, y = dict(Q=1.0, R=0.01, m0=10, P0=0.01, l=1, dt=1.0), [np.nan, np.nan, np.nan, 0.0]
    found = srtm.smooth(srtm.NonlinearModel(f=lambda x, u: -2 * x, h=lambda x: x, **given), y).fast
    assert_allclose([found.mean[0, 0], found.std[0, 0]], [1.35, 0.50], atol=0.005)
    linear = srtm.ContinuousTimeModel(A=-2, C=1, aggregation="last", **given)
    assert_same(found, srtm.smooth(linear, y).fast)


@pytest.mark.parametrize(
    ("changes", "y", "u"),
    [
        ({}, Y, U),
        ({"m0": np.zeros(2)}, 0 * Y, 0 * U),
        ({"m0": np.zeros(2), "Q": np.zeros((2, 2))}, 0 * Y, 0 * U),
        ({"A": [[-0.5, 300], [0, -1000]]}, Y, U),
        ({"A": [[1.5, 1], [0, -1]]}, Y, U),
    ],
    ids=["spring", "at rest", "at rest with no noise", "stiff", "unstable"],
)
def test_a_linear_derivative_gives_the_exact_answer(changes, y, u):
    plant, linear = twins(**changes)
    assert_same(srtm.smooth(plant, y, u).fast, srtm.smooth(linear, y, u).fast)
    assert_same(srtm.filter(plant, y, u).realtime, srtm.filter(linear, y, u).realtime)
    assert_allclose(srtm.log_likelihood(plant, y, u), srtm.log_likelihood(linear, y, u), atol=1e-6)


@pytest.mark.thorough
def test_a_filter_with_heavy_tails_follows_a_shift_as_the_linear_one_does():
    y = np.append(np.zeros(10), np.full(20, 8.0))
    plants = twins(np.diag([-0.01, -1.0]), Q=np.diag([1e-3, 1.0]), noise=srtm.StudentT(4))
    found, right = (srtm.filter(plant, y, [0.0]).realtime for plant in plants)
    assert right.mean[-1, 0] > 7
    assert_same(found, right)


@pytest.mark.thorough
def test_aggregates_and_draws():
    plant, linear = twins()
    wanted = srtm.smooth(linear, Y, U)
    found = srtm.aggregate(plant, Y, U, start=[0, 4], stop=[3, 9])
    assert_same(found, wanted.signal[np.array([2, 8])])
    draws = np.asarray(srtm.SequentialIMS().sample(KEY, plant, Y, U, draws=4000))
    scores = (draws - wanted.fast.mean[None]) / wanted.fast.std[None]
    assert abs(scores.mean(0)).max() < 0.07 and abs(scores.std(0) - 1).max() < 0.05


@pytest.mark.thorough
def test_a_simulation_has_the_stationary_covariance():
    x, _ = twins()[0].simulate(KEY, 4000, [0.0])
    std = np.sqrt([4 / (2 * 2 * 30), 4 / (2 * 2)])
    assert_allclose(np.cov(np.asarray(x).T) / np.outer(std, std), np.eye(2), atol=0.06)


@pytest.mark.thorough
def test_a_density_may_vary():
    Q = USUAL["Q"] * RNG.uniform(0.2, 3, (12, 1, 1))
    plant = srtm.NonlinearModel(f=lambda x, u: SPRING @ x, h=lambda x: x[0], **USUAL | {"Q": Q})
    steps = [moments_by_scipy(lambda x: SPRING @ x, np.zeros(2), each, 0.7) for each in Q]
    given = {name: value for name, value in USUAL.items() if name not in ("Q", "dt")}
    linear = srtm.DualRateLinearModel(A=steps[0][1], C=[[1, 0]], Q=[s[2] for s in steps], **given)
    assert_same(srtm.smooth(plant, Y).fast, srtm.smooth(linear, Y).fast)
    assert_same(srtm.filter(plant, Y).realtime, srtm.filter(linear, Y).realtime)


@pytest.fixture(scope="module")
def swings():
    return np.asarray(oscillator().simulate(KEY, 16)[1])[:, 0]


@pytest.mark.thorough
@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-12, 1e9)])
def test_the_filter_is_the_continuous_discrete_one_in_any_units(swings, units):
    m, P, means, covs = USUAL["m0"], USUAL["P0"], [], []
    for value in swings:
        m, Φ, Q = moments_by_scipy(van_der_pol, m, np.diag([0, 0.05]), 0.7)
        P = Φ @ P @ Φ.T + Q
        gain = P[0] / (P[0, 0] + 0.01)
        means.append(m := m + gain * (value - m[0]))
        covs.append(P := P - np.outer(gain, P[0]))
    found = srtm.filter(oscillator(units), swings).realtime
    assert_allclose(np.asarray(found.mean) / units, means, atol=1e-6)
    assert_allclose(np.asarray(found.cov) / np.outer(units, units), covs, atol=1e-7)


def test_the_smoother_is_that_of_the_model_linearised_along_its_own_path(swings):
    result = srtm.smooth(oscillator(), swings)
    before = np.vstack([result.initial.mean, result.fast.mean[:-1]])
    steps = [moments_by_scipy(van_der_pol, x, np.diag([0, 0.05]), 0.7) for x in before]
    after, A, Q = map(np.array, zip(*steps, strict=True))
    given = {name: USUAL[name] for name in ("R", "m0", "P0")}
    linear = srtm.DualRateLinearModel(A=A, B=np.eye(2), C=[[1, 0]], Q=Q, l=1, **given)
    wanted = srtm.smooth(linear, swings, after - np.einsum("tij,tj->ti", A, before))
    assert_same(result.fast, wanted.fast, 1e-5)
    assert_allclose(result.log_likelihood, wanted.log_likelihood, atol=1e-5)


def scalar(f, **changes):
    given = dict(Q=0.1, R=0.01, m0=0.7, P0=0.01, l=1, dt=1.0) | changes
    return srtm.NonlinearModel(f=f, **{"h": lambda x: x} | given)


@pytest.mark.thorough
def test_a_kink_is_crossed():
    """The valve is fully open until 0.5, and the state then decays from 0.2 at the rate 5."""
    found = srtm.filter(scalar(lambda x, u: -jnp.clip(5 * x, -1, 1)), [np.nan]).fast
    variance = (0.01 + 0.1 * 0.5) * np.exp(-5) + 0.1 * -np.expm1(-5) / 10
    assert_allclose([found.mean[0, 0], found.var[0, 0]], [0.2 * np.exp(-2.5), variance], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("f", [lambda x, u: 1 - jnp.exp(x), lambda x, u: -jnp.sign(x)])
def test_neither_rounding_nor_friction_at_rest_passes_for_stiffness(f):
    x, _ = scalar(f, Q=0.0, P0=0.0).simulate(KEY, 45)
    assert abs(x[-1, 0]) < 1e-3


@pytest.mark.thorough
def test_substeps_find_a_brief_event():
    def pulse(x, u):
        return jnp.array([jnp.exp(-(((x[1] - 0.6) / 0.002) ** 2)), 1])

    nothing = np.zeros((2, 2))
    model = scalar(pulse, h=jnp.sum, m0=np.zeros(2), Q=nothing, P0=nothing, substeps=100)
    assert_allclose(model.simulate(KEY, 1)[0][0, 0], 0.002 * np.sqrt(np.pi), rtol=1e-6)


def by_input(x, u):
    return -u * x


STIFF_AT_3 = np.array([1, 1, 1, 1e4, 1, 1.0])


@pytest.mark.parametrize(
    "call", [srtm.smooth, srtm.filter, srtm.log_likelihood, lambda m, _, u: m.simulate(KEY, 6, u)]
)
def test_a_plant_that_is_too_stiff_is_told_so(call):
    with pytest.raises(ValueError, match=r"too stiff to integrate at step 3.*substeps="):
        call(scalar(by_input), Y, STIFF_AT_3)


@pytest.mark.thorough
def test_substeps_cure_that():
    found = srtm.filter(scalar(by_input, substeps=5), np.full(6, np.nan), STIFF_AT_3).fast
    assert_allclose(found.var[3, 0], 0.1 / 2e4, rtol=1e-6)


def test_nan_is_not_taken_for_stiffness():
    with pytest.raises(ValueError, match="f, or its Jacobian, is NaN or infinite at step 2"):
        srtm.smooth(scalar(by_input, m0=1e300), Y, [0, 0, 1e10, 0, 0, 0])


def by_own_rate(h, **changes):
    """The second state is the logarithm of the first one's rate."""

    def f(x, u):
        return jnp.array([-jnp.exp(x[1]) * x[0], 0])

    return scalar(f, h=h, m0=np.zeros(2), Q=np.eye(2), P0=np.eye(2), **changes)


@pytest.mark.thorough
def test_a_wild_trial_point_is_only_shortened():
    """From this start, a whole step takes the logarithm to `0.5 / (3 * 0.03**2)`, or 185."""
    model, y = by_own_rate(lambda x: x[1] ** 3, R=1e-10), np.full(4, 0.5)
    with pytest.raises(ValueError, match="too stiff"):
        srtm.Iterated(start=[0, 185]).smooth(model, y)
    found = srtm.Iterated(start=[0, 0.03]).smooth(model, y)
    assert_same(found.fast, srtm.Iterated(start=[0, 0.8]).smooth(model, y).fast, 1e-3)


@pytest.mark.thorough
def test_data_that_lead_into_stiffness_are_told_so():
    model = by_own_rate(lambda x: x[1])
    with pytest.raises(ValueError, match="too stiff to integrate at step 3"):
        srtm.smooth(model, [0.0, 5.0, 12.0, 12.0])


@pytest.mark.thorough
def test_a_path_between_two_wells_settles():
    """Each step's noise changes so fast with the path there that whole steps would cycle."""
    model = scalar(lambda x, u: x - x**3, Q=0.5, R=0.1, m0=1.0, P0=0.1, l=3, dt=0.5)
    result = srtm.smooth(model, model.simulate(KEY, 100)[1])
    assert result.converged and result.iterations < 50


@pytest.mark.thorough
def test_under_a_trace_only_the_stiff_member_of_a_batch_fails():
    model, u = scalar(by_input), np.stack([np.ones(6), STIFF_AT_3])
    batch = jax.jit(jax.vmap(lambda u: srtm.smooth(model, Y + 0.2, u)))(u)
    assert batch.ok.tolist() == [True, False] and np.isnan(batch.fast.mean[1]).all()
    assert_allclose(batch.fast.mean[0], srtm.smooth(model, Y + 0.2, u[0]).fast.mean, atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("transform", [lambda call: call, jax.jit], ids=["concrete", "traced"])
def test_single_precision(transform):
    plant, y, u = twins(dtype=np.float32)[0], np.float32(Y), np.float32(U)
    found = transform(lambda y: srtm.smooth(plant, y, u))(y)
    assert found.converged and found.fast.mean.dtype == np.float32
    assert_same(found.fast, srtm.smooth(twins()[1], Y, U).fast, 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("call", [srtm.log_likelihood, lambda *a: srtm.filter(*a).log_likelihood])
def test_gradients_are_the_linear_models(call):
    def log_likelihood(p, which):
        return call(twins(p["A"], Q=p["q"] * USUAL["Q"], m0=p["m0"], dt=p["dt"])[which], Y, p["u"])

    p = {"A": SPRING, "q": 1.0, "m0": USUAL["m0"], "dt": 0.7, "u": U}
    found, wanted = (jax.jit(jax.grad(log_likelihood), static_argnums=1)(p, i) for i in (0, 1))
    for name in p:
        assert_allclose(found[name], wanted[name], rtol=1e-5, atol=1e-6)


@pytest.mark.thorough
def test_a_batch_of_gradients_in_many_parameters():
    def log_likelihood(terms, which):
        A = SPRING + terms.sum(0)
        plant = srtm.NonlinearModel(
            f=lambda x, u: SPRING @ x + jnp.einsum("kij,j->i", terms, x), h=lambda x: x[0], **USUAL
        )
        return srtm.log_likelihood(twins(A)[1] if which else plant, Y, U * 0)

    terms = np.random.default_rng(2).normal(0, 0.1, (2, 20, 2, 2))
    gradient = jax.jit(jax.vmap(jax.grad(log_likelihood), (0, None)), static_argnums=1)
    assert_allclose(gradient(terms, 0), gradient(terms, 1), rtol=1e-5, atol=1e-6)


@pytest.mark.thorough
def test_the_gradient_allows_for_noise_that_moves_with_the_path():
    def log_likelihood(p):
        model = scalar(lambda x, u: -p[0] * x**3, Q=p[1], m0=p[2])
        return srtm.Iterated(tolerance=1e-10).log_likelihood(model, Y + 0.6)

    p = jnp.array([2.0, 0.3, 0.7])
    ends = [[log_likelihood(p + s * d) for d in np.eye(3)] for s in (1e-4, -1e-4)]
    assert_allclose(jax.jit(jax.grad(log_likelihood))(p), np.subtract(*ends) / 2e-4, rtol=1e-4)


@pytest.mark.thorough
def test_fit_finds_what_it_does_for_the_linear_model():
    u = np.random.default_rng(1).normal(0, 5, (120, 1))
    _, y = twins()[1].simulate(KEY, 60, u)

    def fitted(which):
        def build(p):
            return twins([[0, 1], [-p["k"], -2]], Q=p["q"] * USUAL["Q"])[which]

        return srtm.fit(build, {"k": 28.0, "q": 1.5}, y, u)

    found, wanted = fitted(0), fitted(1)
    assert found.converged
    for name in "kq":
        assert abs(found.params[name] - wanted.params[name]) < 1e-2 * wanted.stderr[name]
        assert_allclose(found.stderr[name], wanted.stderr[name], rtol=1e-2)
