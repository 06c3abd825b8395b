"""What the traced programs show: span, portability, precision and reuse."""

import re
from operator import itemgetter

import jax
import numpy as np
import pytest
from harness import (
    arguments,
    assert_fields,
    assert_matches_oracle,
    estimator,
    every_strategy,
    expected_of,
    over,
    run,
)
from jax.extend.core import Literal, jaxprs_in_params
from problems import BASE, random_problem, random_windows, with_gaps
from routing import COMPILED, JIT, NUMPY

import srtm

SIZES = [2**6, 2**10, 2**14]


def traced(call, N, problem=None):
    model, _, u = arguments(problem or random_problem(0, nx=1))
    y = jax.ShapeDtypeStruct((N, model.ny), np.float64)
    return jax.make_jaxpr(lambda y: call(model, y, u[0]))(y).jaxpr


def span(jaxpr):
    """The longest chain of dependent operations, with each loop run in full."""
    depth = {}
    for equation in jaxpr.eqns:
        assert equation.primitive.name != "while", "its length cannot be read"
        inner = max(map(span, jaxprs_in_params(equation.params)), default=1)
        repeats = equation.params["length"] if equation.primitive.name == "scan" else 1
        inputs = [depth.get(v, 0) for v in equation.invars if not isinstance(v, Literal)]
        depth |= dict.fromkeys(equation.outvars, max(inputs, default=0) + repeats * inner)
    return max(depth.values(), default=0)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def calls(scan):
    smoother = srtm.ParallelIMS(scan=scan)
    return {
        "filter": srtm.ParallelIMKF(scan=scan).filter,
        "smooth": smoother.smooth,
        "sample": lambda *data: smoother.sample(jax.random.key(0), *data, draws=2),
    }


def assert_logarithmic(spans):
    """Each size is the same multiple of the last, so a logarithm rises by equal steps."""
    small, medium, large = spans
    assert small <= medium <= large
    assert large - medium <= 1.5 * (medium - small)


@over("scan", {"tree": srtm.TreeScan(), "blocked": srtm.BlockedScan()})
@pytest.mark.parametrize("call", ["filter", "smooth", "sample"])
def test_span_is_logarithmic(scan, call):
    assert_logarithmic([span(traced(calls(scan)[call], N)) for N in SIZES])


def test_so_is_that_of_the_square_root_form():
    smooth = srtm.ParallelIMS(form="square-root").smooth
    assert_logarithmic([span(traced(smooth, N)) for N in SIZES])


def test_span_is_logarithmic_for_samples_after_a_diffuse_start():
    def call(model, y, u):
        start = 2 * np.arange(len(y))
        samples = srtm.Samples(y, start, start + 2.5)
        return srtm.ParallelIMKF().filter(model, samples, u)

    problem = random_problem(0, nx=1, ny=1).with_model(diffuse=True)
    assert_logarithmic([span(traced(call, N, problem)) for N in SIZES])


def with_joint_covariances(model, y, u):
    return srtm.ParallelIMS().smooth(model, y, u, joint=True)


def with_gradient(model, y, u):
    return jax.grad(srtm.ParallelIMKF().log_likelihood)(model, y, u)


@pytest.mark.parametrize("call", [calls(None)["sample"], with_joint_covariances, with_gradient])
def test_span_is_logarithmic_in_the_length_of_an_interval(call):
    problems = (random_problem(0, nx=1, l=l).with_model(diffuse=True) for l in (4, 32, 256))
    assert_logarithmic([span(traced(call, 4, problem)) for problem in problems])


def test_the_measure_of_span_sees_a_sequential_loop():
    spans = [span(traced(srtm.SequentialIMS().smooth, N)) for N in SIZES]
    assert spans[2] - spans[1] > 10 * (spans[1] - spans[0]) > 0


def for_cuda(N, l):
    """The reactor's smoother as a GPU gets it, with the model and each step's input traced."""
    data = (jax.ShapeDtypeStruct(shape, np.float64) for shape in [(N, 2), (N * l, 1)])
    program = jax.jit(srtm.ParallelIMS().smooth).trace(srtm.CSTR(l), *data)
    return program.lower(lowering_platforms=("cuda",)).as_text()


def trip_counts(text):
    """Each loop runs until a counter reaches a constant."""
    counts = re.findall(r"cond \{\s*%\S+ = stablehlo.constant dense<(\d+)>.*\s.*compare +LT", text)
    assert len(counts) == text.count("stablehlo.while") > 0
    return list(map(int, counts))


def test_the_program_for_a_gpu_is_short():
    text = for_cuda(4096, 16)
    assert len(re.findall(r"stablehlo\.\w+", text)) <= 4000
    assert max(trip_counts(text)) <= 12


@pytest.mark.parametrize(("N", "l"), [(2**18, 16), (16, 1440), (2**10, 2**12)])
def test_its_loops_grow_as_logarithms_beyond_a_block(N, l):
    assert max(trip_counts(for_cuda(N, l))) <= 32


@pytest.mark.parametrize("call", ["filter", "smooth", "sample"])
def test_the_tree_scan_lowers_for_cuda(call):
    function = jax.jit(calls(srtm.TreeScan())[call])
    exported = jax.export.export(function, platforms=["cuda"])(*arguments(random_problem(0)))
    assert exported.platforms == ("cuda",)
    assert "lapack" not in exported.mlir_module()
    assert "callback" not in exported.mlir_module()


@every_strategy
def test_matrix_products_ask_for_full_precision(strategy):
    problem = random_problem(0, nx=17, ny=9)
    program = jax.jit(estimator(strategy)).lower(*arguments(problem)).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_so_do_those_in_users_functions_and_constructors():
    class Plant(srtm.NonlinearModel):
        def __init__(self, M):
            f, h = lambda x, u: M @ jax.numpy.tanh(x), lambda x: M[:1] @ x
            super().__init__(f=f, h=h, Q=M @ M.T, R=1, m0=np.zeros(2), P0=np.eye(2), l=2)

    def call(M, y):
        return srtm.filter(Plant(M), y).fast.mean, Plant(M).simulate(jax.random.key(0), 3)

    program = jax.jit(call).lower(np.eye(2), np.ones(3)).as_text()
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) > 3
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_the_likelihood_does_no_fast_rate_work():
    N, l = 50, 64
    problem = random_problem(0, l=l)
    program = traced(srtm.SequentialIMKF().log_likelihood, N, problem)
    assert max(v.aval.size for e in equations(program) for v in e.outvars) < N * l


@every_strategy
def test_jit_and_vmap_over_models_and_data(strategy):
    problems = [random_problem(seed, l=2, N=3) for seed in range(3)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *map(arguments, problems))
    results = jax.device_get(jax.jit(jax.vmap(estimator(strategy)))(*batch))
    for index, problem in enumerate(problems):
        expected = expected_of(strategy, problem)
        del expected["joint"]
        assert_fields(jax.tree.map(itemgetter(index), results), expected, 1e-9)


@every_strategy
@pytest.mark.parametrize("route", [COMPILED, JIT])
def test_new_values_compile_nothing(route, strategy, compilations):
    run(strategy, random_problem(0), route=route, joint=True)
    compilations.clear()
    run(strategy, random_problem(1), route=route, joint=True)
    assert compilations == []


@pytest.mark.parametrize("route", [COMPILED, JIT])
def test_new_values_on_the_same_schedule_compile_nothing(route, compilations):
    def problem(seed):
        rng = np.random.default_rng(seed)
        windows = random_windows(np.random.default_rng(99), 4, 21, fractional=True)
        windows |= {"values": with_gaps(rng, (4, 2)), "flow": rng.uniform(1, 2, 21)}
        windows |= {"variance": rng.uniform(1, 2, 4)}
        return random_problem(seed).with_data([windows], steps=21)

    run(srtm.SequentialIMS(), problem(0), route=route)
    assert compilations
    compilations.clear()
    run(srtm.SequentialIMS(), problem(1), route=route)
    assert compilations == []


@pytest.mark.parametrize("route", [NUMPY, COMPILED])
@pytest.mark.thorough
def test_a_call_runs_with_jit_disabled(route):
    with jax.disable_jit():
        assert_matches_oracle(srtm.SequentialIMS(), BASE, route=route)
