"""A subclass whose fields are its parameters, against a plain model of the same matrices."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from by_hand import noise
from harness import assert_close, over

import srtm
from srtm import parts

Y, U = 1 + 0.2 * noise(10), 1 + noise(40, seed=1)
REST = {"C": 1, "Q": 0.1, "R": 0.01, "m0": "stationary", "P0": "stationary"}
runs = []


class Tank(srtm.DualRateLinearModel):
    tau: jax.Array

    def __init__(self, tau, **settings):
        self.tau = jnp.asarray(tau)
        super().__init__(l=4, **settings)

    def matrices(self):
        runs.append(type(self))
        return dict(A=jnp.exp(-1 / self.tau), B=0.2, **REST)


class FlowingTank(srtm.ContinuousTimeModel):
    tau: jax.Array

    def __init__(self, tau, dt=0.5, **settings):
        super().__init__(dt=dt, l=4, **settings)
        self.tau = jnp.asarray(tau)

    def matrices(self):
        runs.append(type(self))
        return dict(A=-1 / self.tau, B=0.1 / self.dt, **REST)


def plain_tank(tau, **settings):
    return srtm.DualRateLinearModel(A=np.exp(-1 / tau), B=0.2, l=4, **REST, **settings)


def plain_flowing_tank(tau, **settings):
    return srtm.ContinuousTimeModel(A=-1 / tau, B=0.2, dt=0.5, l=4, **REST, **settings)


both_kinds = over(
    ("kind", "plain"),
    {"discrete": (Tank, plain_tank), "continuous": (FlowingTank, plain_flowing_tank)},
)


def height(model):
    return srtm.log_likelihood(model, Y, U)


def with_tau(model, tau):
    return eqx.tree_at(lambda m: m.tau, model, tau)


def test_a_field_beside_fixed_matrices_is_an_error():
    class Trap(srtm.DualRateLinearModel):
        tau: jax.Array

        def __init__(self, tau):
            self.tau = jnp.asarray(tau)
            super().__init__(A=jnp.exp(-1 / tau), C=1, Q=0.1, R=0.01, P0=1, l=4)

    for x64 in True, False:
        with jax.enable_x64(x64), pytest.raises(TypeError, match=r"'tau'.*matrices\(\)"):
            Trap(20.0)
    with pytest.raises(TypeError, match=r"'tau'.*matrices\(\)"):
        jax.eval_shape(Trap, 20.0)


def test_a_plain_number_beside_fixed_matrices_is_not():
    class Labelled(srtm.DualRateLinearModel):
        tau: float
        tags: jax.Array

        def __init__(self, tau):
            self.tau, self.tags = tau, jnp.arange(2)
            super().__init__(A=jnp.exp(-1 / tau), l=4, **REST)

    slope = jax.grad(lambda tau: Labelled(tau).A[0, 0])(2.0)
    assert_close((Labelled(2.0).A[0, 0], slope), (np.exp(-0.5), np.exp(-0.5) / 4), 1e-14)


@both_kinds
@pytest.mark.parametrize("x64", [True, False])
def test_tree_at_changes_the_model(kind, plain, x64):
    with jax.enable_x64(x64):
        old = kind(20.0)
        new = with_tau(old, jnp.asarray(2.0))  # In float32, with x64 off.
        assert_close((height(new), height(old)), (height(plain(2.0)), height(plain(20.0))), 1e-12)
        assert_close((new.A, new.B, new.Q), (plain(2.0).A, plain(2.0).B, plain(2.0).Q), 1e-15)
        assert (new.P0, new.diffuse, new.aggregation, new.nx) == (None, (False,), ("mean",), 1)


@both_kinds
def test_the_parameters_are_the_only_leaves(kind, plain):
    settings = {"aggregation": np.array([1.0, 2, 1]), "noise": srtm.StudentT(4), "states": ["x"]}
    one, other = kind(2.0, **settings), kind(3.0, **copy.deepcopy(settings))
    assert jax.tree.leaves(one) == [2.0]
    assert jax.tree.structure(one) != jax.tree.structure(kind(2.0, aggregation=[1.0, 2, 2]))
    total = jax.tree.map(jnp.add, one, other)
    assert_close(height(total), height(plain(5.0, **settings)), 1e-10)


@both_kinds
def test_an_optimiser_moves_the_parameter_by_its_gradient(kind, plain):
    model, optimiser = kind(3.0), optax.sgd(0.01)
    gradient = eqx.filter_jit(eqx.filter_grad(height))(model)
    slope = (height(plain(3 + 1e-5)) - height(plain(3 - 1e-5))) / 2e-5
    assert_close(gradient.tau, slope, 1e-7)
    moved = eqx.apply_updates(model, optimiser.update(gradient, optimiser.init(model))[0])
    assert kind is Tank or moved.dt == 0.5
    assert_close(height(moved), height(plain(3 - 0.01 * slope)), 1e-7)


def test_vmap_and_jit_make_and_take_such_models():
    taus = np.array([2.0, 3.0])
    assert_close(jax.vmap(lambda m: m.A[0, 0])(jax.vmap(Tank)(taus)), np.exp(-1 / taus), 1e-15)

    @jax.jit
    def twice(model):  # What the inner trace computed must not be used outside it.
        return jax.lax.cond(True, lambda: model.A, lambda: model.Q) + model.A

    assert_close(twice(Tank(2.0))[0, 0], 2 * np.exp(-0.5), 1e-15)


@both_kinds
@pytest.mark.parametrize("x64", [True, False])
def test_saving_and_loading(kind, plain, x64, tmp_path):
    with jax.enable_x64(x64):
        eqx.tree_serialise_leaves(tmp_path / "tank", kind(2.1))
        loaded = eqx.tree_deserialise_leaves(tmp_path / "tank", kind(20.0))
        for model in loaded, pickle.loads(pickle.dumps(kind(2.1))), copy.deepcopy(kind(2.1)):
            assert_close(height(model), height(plain(2.1)), 1e-12)


@over("kind", {"discrete": Tank, "continuous": FlowingTank})
@pytest.mark.parametrize("x64", [True, False])
def test_matrices_runs_once_for_each_model(kind, x64):
    with jax.enable_x64(x64):
        runs.clear()
        model = kind(2.0)
        srtm.smooth(model, Y, U), height(model), model.A, srtm.compose(parts.Plant(model), R=1)
        assert isinstance(jax.eval_shape(lambda: model.A), jax.ShapeDtypeStruct)
        assert len(runs) == 1
        jax.eval_shape(lambda tau: kind(tau).Q, 2.0)
        assert len(runs) == 2


def test_a_numpy_parameter_that_changes_in_place_is_followed():
    model = with_tau(Tank(1.0), tau := np.array(2.0))
    assert_close(height(model), height(plain_tank(2.0)), 1e-12)
    tau[...] = 5
    assert_close(height(model), height(plain_tank(5.0)), 1e-12)


def streamed(model):
    return srtm.Stream(model, lag=40).advance(40, U).observe(srtm.Samples.regular(Y, 4)).recent


CALLS = {
    "smooth": lambda model: srtm.smooth(model, Y, U).fast,
    "filter": lambda model: srtm.filter(model, Y, U).fast,
    "aggregate": lambda model: srtm.aggregate(model, Y, U, start=[1], stop=[9]),
    "simulate": lambda model: model.simulate(jax.random.key(0), 10, U),
    "part": lambda model: height(srtm.compose(parts.Plant(model) + parts.Level(0.1), R=1, l=4)),
    "stream": streamed,
}


@both_kinds
@over("call", CALLS)
def test_every_call_takes_it(kind, plain, call):
    assert_close(call(with_tau(kind(9.0), jnp.asarray(2.0))), call(plain(2.0)), 1e-12)


def test_positive_takes_it():
    positive = eqx.tree_at(lambda m: m.model.tau, srtm.Positive(Tank(9.0)), jnp.asarray(2.0))
    found, expected = (srtm.smooth(m, Y, U) for m in (positive, srtm.Positive(plain_tank(2.0))))
    assert_close(found.signal.mean, expected.signal.mean, 1e-10)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_model_can_be_its_own_guess_in_a_fit(x64):
    with jax.enable_x64(x64):
        fitted = srtm.fit(lambda model: model, Tank(9.0), Y, U)
        best = float(fitted.params.tau)
        assert fitted.converged and fitted.model.tau == best and "tau" in repr(fitted)
        assert_close(fitted.log_likelihood, height(plain_tank(best)), 1e-10)
        assert fitted.log_likelihood > max(height(plain_tank(best * k)) for k in (0.999, 1.001))


def test_a_parameter_may_have_a_converter_or_the_name_of_a_matrix():
    class Sensor(srtm.DualRateLinearModel):
        R: jax.Array
        poles: jax.Array = eqx.field(converter=jnp.asarray)

        def __init__(self, poles, R):
            self.poles, self.R = poles, jnp.asarray(R)
            super().__init__(l=1)

        def matrices(self):
            return dict(A=self.poles.prod(), C=1, Q=1, R=self.R, P0=1, channels=["lab"])

    model = eqx.tree_at(lambda m: m.R, Sensor([0.5, 0.4], 9.0), jnp.asarray(0.3))
    plain = srtm.DualRateLinearModel(A=0.2, C=1, Q=1, R=0.3, P0=1, l=1)
    assert model.channel_names == ("lab",)
    assert_close(srtm.log_likelihood(model, Y), srtm.log_likelihood(plain, Y), 1e-12)


def test_it_prints_its_parameters_even_if_they_make_no_model():
    assert repr(Tank(2.0)) == "Tank(tau=2.0, l=4)"
    assert "tau=None" in repr(eqx.filter(Tank(2.0), False))


def test_a_plain_model_gives_its_matrices_back():
    model = plain_tank(2.0)
    assert eqx.tree_equal(srtm.DualRateLinearModel(**model.matrices(), l=4), model)


def returning(matrices):
    class Mine(srtm.DualRateLinearModel):
        def matrices(self):
            return matrices(self)

    return lambda **settings: Mine(l=1, **settings)


GOOD = {"A": 0.5, "C": 1, "Q": 1, "R": 1, "P0": 1}
SLIPS = {
    "no matrices": (lambda: srtm.DualRateLinearModel(A=1, C=1, Q=1, l=1), "needs the matrix R"),
    "some passed": (lambda: Tank(2.0, Q=1), "return Q from there too"),
    "twice": (lambda: Tank(2.0, P0="stationary"), "both give P0"),
    "no dict": (returning(lambda _: None), r"Mine.matrices\(\) must return a dict"),
    "missing": (returning(lambda _: GOOD | {"C": None}), "C is missing"),
    "misspelt": (returning(lambda _: GOOD | {"p0": 1}), "Did you mean 'P0'"),
    "circular": (returning(lambda self: GOOD | {"Q": self.A}), "reads something that follows"),
    "traced dt": (lambda: jax.eval_shape(FlowingTank, 2.0, 0.5), "dt is a constant"),
    "a matrix replaced": (
        lambda: eqx.tree_at(lambda m: m.A, Tank(2.0), jnp.eye(1)),
        "To change a matrix, as with eqx.tree_at, change a field",
    ),
}


@over(("call", "message"), SLIPS)
def test_a_slip_is_named(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_bad_parameter_is_refused_as_a_bad_matrix_is():
    for call in lambda: Tank(-2.0), lambda: height(with_tau(Tank(2.0), jnp.asarray(-2.0))):
        with pytest.raises(ValueError, match="needs a stable A"):
            call()
