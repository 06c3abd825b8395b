"""A fleet gives what its units give one by one."""

import logging
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harness import ALL_FORMS, assert_close, estimator, over

import srtm
from srtm import parts
from srtm._runtime.router import Route, routing

LENGTHS = {"north": 9, "south": 23, 7: 14, "west": 1, "east": 30}


def plant(gain=1.0, **changes):
    matrices = dict(
        A=jnp.array([[0.9, 0.2], [0.0, 0.7]]),
        B=gain * jnp.array([[1.0], [0.5]]),
        C=jnp.array([[1.0, 0.0], [0.5, 1.0]]) * gain,
        Q=jnp.array([[0.3, 0.1], [0.1, 0.2]]) * gain**2,
        R=jnp.array([[0.2, 0.05], [0.05, 0.4]]) * gain**2,
        m0=jnp.array([1.0, -2.0]) * gain,
        P0=jnp.eye(2) * gain**2,
        l=4,
    )
    return srtm.DualRateLinearModel(**matrices | changes)


def seasonal(gain=1.0):
    own = parts.Trend(0.1 * gain, 0.01) + parts.Seasonal(4, 0.05)
    return srtm.compose(
        {"a": own, "b": gain * own + parts.ARMA([0.5], variance=1.0)}, R=0.3 * np.eye(2)
    )


def arrays(model, rng, rows):
    y = np.where(rng.random((rows, 2)) < 0.2, np.nan, rng.normal(size=(rows, 2)))
    y[0] = np.nan if "weights" in model._plant.aggregation else y[0]
    return y, inputs(model, rng, rows * model.l + 3), rows * model.l + 3


def samples(model, rng, rows):
    """Overlapping windows, whose fractions, flows, variances and delays differ by unit."""
    start = np.sort(rng.integers(0, 4 * rows, rows)) + (rows % 2) * rng.random(rows)
    stop, steps = start + rng.integers(1, 7, rows), 4 * rows + 11
    own = {"flow": rng.random(steps) + 0.5} if rows % 3 == 0 else {"reported": stop + 3}
    lab = srtm.Samples(rng.normal(size=(rows, 2)), start, stop, **own)
    variance = rng.random(2 * rows) if rows > 20 else None
    sensor = srtm.Samples.regular(rng.normal(size=2 * rows), 1, channels=[1], variance=variance)
    return [lab, sensor][: 1 + (rows > 10)], inputs(model, rng, steps), steps


def inputs(model, rng, steps):
    return None if model.B is None else rng.normal(size=(steps, 1))


def transfer(gain=1.0):
    own = parts.Transfer("u", gain, 3.0, delay=1.5 * gain) + parts.ARMA([0.5], variance=1.0)
    return srtm.compose({"a": own, "b": own + parts.Level(0.1)}, R=0.3 * np.eye(2), l=2)


def continuous(gain=1.0):
    matrices = dict(A=-0.3 * jnp.eye(2), B=jnp.ones((2, 1)), C=jnp.eye(2), Q=gain * jnp.eye(2))
    return srtm.ContinuousTimeModel(**matrices, R=0.2 * jnp.eye(2), P0="stationary", dt=0.5, l=2)


CASES = {
    "arrays": (plant, arrays),
    "samples": (plant, samples),
    "single steps": (lambda gain=1.0: plant(gain, l=1), arrays),
    "at rest": (lambda gain=1.0: plant(gain, m0="stationary", P0="stationary"), arrays),
    "wide prior": (lambda gain=1.0: plant(gain, P0=1e9 * jnp.eye(2)), arrays),
    "exact sums": (lambda gain=1.0: plant(gain, R=jnp.zeros((2, 2)), aggregation="sum"), arrays),
    "weights": (lambda gain=1.0: plant(gain, aggregation=gain * jnp.arange(1.0, 7)), arrays),
    "diffuse": (lambda gain=1.0: plant(gain, diffuse=[True, False]), samples),
    "unidentified": (seasonal, arrays),
    "dead time": (transfer, arrays),
    "continuous": (continuous, arrays),
}
GAINS = dict(zip(LENGTHS, [1.0, 2.0, 0.5, 1.5, 3.0], strict=True))


def fleet_for(model, data, lengths=LENGTHS):
    rng = np.random.default_rng(0)
    return srtm.Fleet({name: data(model, rng, rows) for name, rows in lengths.items()})


def assert_as_one_by_one(estimate, models, fleet, **options):
    found = estimate(models, fleet, **options)
    assert list(found) == list(fleet)
    total = 0
    for name, (y, u, steps) in fleet.items():
        model = models[name] if isinstance(models, dict) else models
        want = estimate(model, y, u, steps=steps, **options)
        total += want.log_likelihood
        fields = set(vars(want)) - {"rounding", "_channels", "_passes"}
        with warnings.catch_warnings(action="ignore", category=srtm.IdentificationWarning):
            for field in [*fields, "signal"]:
                if getattr(want, field) is not None:
                    assert_close(getattr(found[name], field), getattr(want, field), 1e-9, field)
    assert_close(found.log_likelihood, total, 1e-9)
    assert_close(srtm.log_likelihood(models, fleet), total, 1e-9)


@over("case", CASES)
@over("estimate", {"smooth": srtm.smooth, "filter": srtm.filter})
@pytest.mark.parametrize("is_shared", [True, False])
def test_a_fleet_equals_its_units(case, estimate, is_shared):
    build, data = case
    models = build() if is_shared else {name: build(gain) for name, gain in GAINS.items()}
    assert_as_one_by_one(estimate, models, fleet_for(build(), data))


@over("strategy", ALL_FORMS | {"paper": srtm.ParallelIMS(form="paper")})
@pytest.mark.parametrize("name", ["arrays", pytest.param("diffuse", marks=pytest.mark.thorough)])
def test_every_strategy_takes_a_fleet(strategy, name):
    build, data = CASES["arrays" if strategy.form == "paper" else name]
    with routing(Route.PADDED):
        assert_as_one_by_one(estimator(strategy), build(), fleet_for(build(), data))


@pytest.mark.thorough
@over("case", {name: CASES[name] for name in ("at rest", "unidentified")})
def test_a_compiled_batch(case):
    build, data = case
    models = {name: build(gain) for name, gain in GAINS.items()}
    fleet = fleet_for(build(), data)
    want = srtm.smooth(models, fleet)
    with routing(Route.COMPILED):
        found = srtm.smooth(models, fleet)
    for name in fleet:
        assert_close(
            (found[name].fast, found[name].initial), (want[name].fast, want[name].initial), 1e-9
        )


@pytest.mark.parametrize("sizes", [[1e8, 1, 1e-8], [1e-8, 1e8, 1]])
@pytest.mark.parametrize("noise", [1.0, 0.0])
def test_units_of_very_different_sizes(sizes, noise):
    def build(size):
        own = parts.Trend(0.1 * size**2, 0.01 * size**2) + parts.Seasonal(4, 0.1 * size**2)
        return srtm.compose(own, R=noise * size**2)

    y = 5 + np.random.default_rng(3).normal(size=30)
    found = srtm.smooth(dict(enumerate(map(build, sizes))), srtm.Fleet([s * y for s in sizes]))
    want = srtm.smooth(build(1.0), y).fast
    for result, size in zip(found.values(), sizes, strict=True):
        assert_close(
            (result.fast.mean / size, result.fast.cov / size**2), (want.mean, want.cov), 1e-9
        )


def test_many_channels_and_long_intervals():
    rng = np.random.default_rng(1)
    model = srtm.DualRateLinearModel(
        A=0.9, C=rng.normal(size=(30, 1)), Q=1, R=np.eye(30), P0="stationary", l=2
    )
    fleet = srtm.Fleet([rng.normal(size=(rows, 30)) for rows in (5, 40, 12)])
    assert_as_one_by_one(srtm.smooth, model, fleet)
    level = srtm.compose(parts.Level(0.1), R=1.0)
    fleet = srtm.Fleet([rng.normal(size=rows) for rows in (150, 401, 77)])
    assert_as_one_by_one(srtm.smooth, level, fleet)
    assert_as_one_by_one(srtm.filter, plant(l=1, B=None), fleet_for(level, arrays, {1: 99, 2: 300}))


def test_units_that_cannot_be_joined_run_alone():
    rng = np.random.default_rng(2)
    counts = srtm.compose(parts.ARMA([0.8], variance=0.1), R=0.0, noise=srtm.Poisson("log"))
    assert_as_one_by_one(srtm.smooth, counts, srtm.Fleet([rng.poisson(2, n) for n in (8, 12)]))
    assert_as_one_by_one(srtm.smooth, plant(), fleet_for(plant(), arrays), joint=True)


def test_units_share_a_job_unless_their_lengths_differ_widely(caplog):
    def jobs(lengths):
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "srtm"):
            srtm.smooth(plant(), fleet_for(plant(), arrays, dict(enumerate(lengths))))
        return len(caplog.records)

    assert jobs(range(10, 40)) == 1
    assert jobs([3] * 20 + [500, 400]) == 2


def test_a_unit_whose_windows_overlap_deeply_does_not_widen_the_others(caplog):
    running_totals = srtm.Samples(np.ones(40), np.zeros(40), np.arange(1, 41))
    fleet = srtm.Fleet([running_totals, np.ones(40), srtm.Samples.regular(np.ones(20), 2)])
    with caplog.at_level(logging.DEBUG, "srtm"):
        srtm.log_likelihood(srtm.compose(parts.Level(0.1), R=1.0), fleet)
    assert len(caplog.records) == 2


@over("case", {name: CASES[name] for name in ("at rest",)} | {
    name: pytest.param(CASES[name], marks=pytest.mark.thorough)
    for name in ("diffuse", "weights", "unidentified", "dead time")
})  # fmt: skip
def test_a_fleets_gradient_under_jit(case):
    build, data = case
    fleet = fleet_for(build(), data)

    def one_by_one(gain):
        return sum(srtm.log_likelihood(build(gain), y, u, steps=T) for y, u, T in fleet.values())

    whole = jax.jit(jax.value_and_grad(lambda gain: srtm.log_likelihood(build(gain), fleet)))
    value, slope = whole(1.2)
    assert_close(value, one_by_one(1.2), 1e-9)
    assert_close(slope, (one_by_one(1.2 + 1e-5) - one_by_one(1.2 - 1e-5)) / 2e-5, 1e-6)


@pytest.mark.thorough
def test_smoothing_a_fleet_under_jit():
    fleet = fleet_for(plant(), arrays)
    found, want = jax.jit(lambda m: srtm.smooth(m, fleet))(plant()), srtm.smooth(plant(), fleet)
    assert list(found) == list(fleet)
    assert_close(found["south"].fast, want["south"].fast, 1e-9)


def test_a_calls_inputs_and_steps_serve_units_with_none():
    y, u = np.ones((3, 2)), np.arange(20.0)
    found = srtm.smooth(plant(), srtm.Fleet({"a": y, "b": (y, [2.0], 16)}), u, steps=20)
    assert_close(found["a"].fast, srtm.smooth(plant(), y, u, steps=20).fast, 1e-9)
    assert_close(found["b"].fast, srtm.smooth(plant(), y, [2.0], steps=16).fast, 1e-9)


def test_float64_with_x64_off():
    fleet = srtm.Fleet([1e8 + np.arange(5.0), 1e8 + np.arange(9.0)])
    with jax.enable_x64(False):
        level = srtm.compose(parts.Level(0.1), R=1.0)
        found, alone = srtm.smooth(level, fleet), srtm.smooth(level, fleet[1].y)
        assert found.log_likelihood.dtype == np.float64
    assert_close(found[1].fast.mean - 1e8, alone.fast.mean - 1e8, 1e-6)


def test_a_unit_that_fails_is_named():
    exact = srtm.DualRateLinearModel(A=1, C=1, Q=1, R=0, P0=1, l=2)
    fine, twice = np.ones(4), srtm.Samples([1.0, 2.0], [0, 0], [2, 2])
    for call in (srtm.smooth, srtm.filter, srtm.log_likelihood):
        with pytest.raises(ValueError, match="Unit 'b': The innovation covariance is singular"):
            call(exact, srtm.Fleet({"a": fine, "b": twice, "c": fine}))
        with pytest.raises(ValueError, match="Unit 1: y has an infinite value in row 2"):
            call(exact, srtm.Fleet([fine, [1, 2, np.inf]]))
    with pytest.raises(ValueError, match="Unit 'b': The dict of models has none"):
        srtm.smooth({"a": exact}, srtm.Fleet({"a": fine, "b": fine}))
    with pytest.raises(KeyError, match=r"No unit is named 'c'; the units are \['a'\]"):
        srtm.smooth(exact, srtm.Fleet({"a": fine}))["c"]


def test_a_warning_names_its_units_once():
    C, y = [[1.0, 1.0], [1.0, 1.0 + 1e-10]], np.arange(12.0).reshape(6, 2)
    model = srtm.DualRateLinearModel(A=np.eye(2), C=C, Q=np.eye(2), R=np.eye(2), diffuse=True, l=1)
    with pytest.warns(srtm.AccuracyWarning, match=r"Units \['a', 'b'\]: Rounding") as caught:
        srtm.smooth(model, srtm.Fleet({"a": y, "b": y}))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("units", "error", "message"),
    [
        ({}, ValueError, "at least one unit"),
        (np.ones((2, 3)), TypeError, "a dict or a list"),
        ({"a": ([1], [2], [3], [4])}, ValueError, "must be y, .* or"),
    ],
)
def test_bad_fleets(units, error, message):
    with pytest.raises(error, match=message):
        srtm.Fleet(units)


def test_a_dict_of_models_needs_a_fleet():
    with pytest.raises(TypeError, match="is for a Fleet"):
        srtm.smooth({"a": plant()}, np.ones((3, 2)), [1.0])
