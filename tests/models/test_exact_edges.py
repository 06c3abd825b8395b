"""In continuous time, windows and estimates may lie at any real instants."""

import jax
import numpy as np
import pandas as pd
import pytest
from harness import LOOP, STRATEGIES, assert_close, on_routes, over
from oracles.kernels import condition, matern, oscillator
from routing import call
from scipy.linalg import expm

import srtm
from srtm import parts

FINE = 4  # Edges at quarters of a step are whole steps of a model with a quarter of the step.
AT = np.array([7.25, 0, 3, 0.5, 11.75, 3, 12])


def plant(dt=0.4, l=3, **changes):
    A, C = [[-0.3, 1.0], [-2.0, -0.5]], [[1, 0.5], [0, 1]]
    given = dict(A=A, C=C, Q=np.diag([0.2, 1]), R=[[0.1, 0.03], [0.03, 0.2]], P0=np.eye(2))
    return srtm.ContinuousTimeModel(**given | {"m0": [1, -1]} | changes, dt=dt, l=l)


def refined(**changes):
    return plant(0.4 / FINE, 3 * FINE, **changes)


def quarters(seed=0, rows=9):
    """Values, and overlapping windows in the first 12 steps, counted in quarters of a step."""
    rng = np.random.default_rng(seed)
    start = rng.integers(0, 40, rows)
    return rng.normal(size=(rows, 2)), start, start + rng.integers(1, 9, rows)


def both(values, start, stop, **keywords):
    """The same samples for the plant, and for the refined one."""
    fine = dict(keywords)
    if "flow" in keywords:
        fine["flow"] = np.repeat(keywords["flow"], FINE)
    if "reported" in keywords:
        keywords["reported"] = fine["reported"] / FINE
    coarse = srtm.Samples(values, start / FINE, stop / FINE, **keywords)
    return coarse, srtm.Samples(values, start, stop, **fine)


def assert_alike(found, right, tolerance=1e-10):
    assert_close((found.mean, found.cov), (right.mean, right.cov), tolerance)


def method_of(strategy):
    return "filter" if isinstance(strategy, srtm.Filter) else "smooth"


def assert_equals_refined(found, right):
    """The refined model is on whole steps, where the dense oracle checks it."""
    assert_close(found.log_likelihood, right.log_likelihood, 1e-10)
    assert_alike(found.fast, right.fast[FINE - 1 :: FINE])
    assert_alike(found.slow, right.slow)
    if isinstance(found, srtm.SmootherResult):
        assert_alike(found.initial, right.initial)
        return assert_close(*(tuple(jax.tree.leaves(r.aggregate)) for r in (found, right)), 1e-10)
    assert_alike(found.realtime, right.realtime[FINE - 1 :: FINE])
    assert_close(
        *(tuple(jax.tree.leaves((r.predicted, r.innovations))) for r in (found, right)), 1e-9
    )


def test_windows_inside_one_step():
    model = srtm.ContinuousTimeModel(A=-1, C=1, Q=2, R=0.01, P0="stationary", dt=1, l=1)
    y, windows = np.array([1.0, -0.5]), ([0.25, 0.75], [0.5, 1.0])
    result = srtm.smooth(model, srtm.Samples(y, *windows))
    found = result.fast.mean[0, 0], result.fast.var[0, 0], result.log_likelihood
    assert_close(
        np.array(found),
        np.hstack(condition(matern(1, 1, 0.5), y, windows, 0.01, [[1], [1]])),
        1e-12,
    )
    assert np.round([found[0], found[1] ** 0.5, found[2]], 2).tolist() == [-0.58, 0.40, -3.28]


KERNELS = {
    **{f"Matern {o}": (parts.Matern(2, 1.7, order=o), matern(2, 1.7, o)) for o in (0.5, 1.5, 2.5)},
    **{f"SHO {q}": (parts.SHO(2, 3.1, q), oscillator(2, 3.1, q)) for q in (0.3, 0.5, 8)},
}


@over("name", {name: name for name in KERNELS})
def test_overlapping_exposures_equal_a_dense_gaussian_process(name):
    (part, kernel), rng, dt = KERNELS[name], np.random.default_rng(0), 0.37
    start, y, at = rng.uniform(0, 20, 30), rng.normal(size=30), rng.uniform(0, 25, 20)
    windows = np.array([start, start + rng.uniform(0.1, 3, 30)])
    model, samples = srtm.compose(part, R=0.09, dt=dt), srtm.Samples(y, *windows / dt)
    *right, log_likelihood = condition(kernel, y, windows, 0.09, np.hstack([[at, at], windows]))
    for strategy in STRATEGIES.values():
        result = getattr(strategy, method_of(strategy))(model, samples, at=at / dt)
        assert_close(result.log_likelihood, log_likelihood, 1e-9)
        if isinstance(result, srtm.SmootherResult):
            both = result.signal, result.aggregate
            found = np.vstack([g.mean for g in both]), np.vstack([g.var for g in both])
            np.testing.assert_allclose(np.hstack(found).T, right, 1e-9, 1e-11)


@on_routes(compiled="ParallelIMKF", jit="SequentialIMS")
def test_every_result_equals_that_of_a_finer_step(route, strategy):
    rules = {"aggregation": "mean"}, {"aggregation": {0: "sum", 1: "last"}}
    flow = {"flow": np.arange(1.0, 13), "aggregation": {1: "sum"}}
    late = {"reported": quarters(3)[2] + np.arange(9)}
    y, fine = zip(
        *(both(*quarters(i), **k) for i, k in enumerate([*rules, flow, late])), strict=True
    )
    u, B = np.cos(np.arange(12.0)), [[1], [0.5]]
    found = call(route, strategy, method_of(strategy), plant(B=B), list(y), u, steps=12)
    right = getattr(strategy, method_of(strategy))(
        refined(B=B), list(fine), u.repeat(FINE), steps=48
    )
    assert_equals_refined(found, right)


@over("estimate", {"filter": srtm.filter, "smooth": srtm.smooth})
@over(
    "changes",
    {
        "diffuse": {"diffuse": True},
        "partly diffuse": {"A": [[0, 1], [0, -1]], "diffuse": [True, False], "P0": "stationary"},
        "wide": {"P0": 1e12 * np.eye(2)},
        "stiff": {"A": [[-1e5, 1e5], [0, -0.1]]},
        "unstable": {"A": [[0.2, 1], [0, -1]]},
    },
)
def test_any_start_and_drift(estimate, changes):
    y, fine = both(*quarters())
    found, right = (
        estimate(plant(**changes), y, steps=12),
        estimate(refined(**changes), fine, steps=48),
    )
    assert_close(found.log_likelihood, right.log_likelihood, 1e-9)
    assert_alike(found.fast[3:], right.fast[4 * FINE - 1 :: FINE], 1e-9)


@on_routes(compiled="SequentialIMS", jit="ParallelIMKF")
def test_instants_in_any_order(route, strategy):
    y, fine = both(*quarters())
    found = call(route, strategy, method_of(strategy), plant(), y, None, at=tuple(AT))
    right = getattr(strategy, method_of(strategy))(refined(), fine, steps=48)
    later, rows = np.flatnonzero(AT), (AT[AT > 0] * FINE).astype(int) - 1
    is_filter = isinstance(strategy, srtm.Filter)
    for name in ("fast", "signal", *["realtime"] * is_filter):
        assert_alike(getattr(found, name)[later], getattr(right, name)[rows])
    start = srtm.Gaussian(np.array([1.0, -1]), np.eye(2)) if is_filter else right.initial
    assert_alike(found.fast[1], start)
    assert len(found.slow) == 0


@over("estimate", {"filter": srtm.filter, "smooth": srtm.smooth})
@over(
    "changes",
    {
        "plain": {},
        "R by row": {"R": np.arange(1, 5)[:, None, None] * np.eye(2)},
        "first": {"aggregation": {0: "first"}},
        "long weights": {"aggregation": {1: [1, 2, 3, 2, 1]}},
    },
)
def test_instants_beside_an_array(estimate, changes):
    y = quarters(rows=4)[0]
    y[0, 1] = np.nan
    found = estimate(plant(**changes), y, at=[*np.arange(1, 13), 0, 2.3, 2.31, 8.9])
    right = estimate(plant(**changes), y)
    assert_alike(found.fast[:12], right.fast)
    assert_close(found.log_likelihood, right.log_likelihood, 1e-10)


@on_routes(LOOP, compiled="SequentialIMS")
def test_points_among_windows(route, strategy):
    model = srtm.ContinuousTimeModel(A=-1, C=1, Q=2, R=0.01, P0="stationary", dt=0.5, l=1)
    start, stop = np.array([[0, 0, 1.3, 2, 2, 2.6], [0, 1.3, 1.3, 2, 3.1, 2.6]])
    y, at = np.sin(np.arange(6.0)), np.array([0, 1.3, 2.2, 4])
    right = condition(matern(1, 2, 0.5), y, (start, stop), 0.01, (at, at))
    apart = [srtm.Samples(y[i], start[i], stop[i]) for i in (start == stop, start < stop)]
    for samples in srtm.Samples(y, start, stop), apart:
        found = call(route, strategy, "smooth", model, samples, None, at=tuple(at))
        assert_close(
            (found.fast.mean[:, 0], found.fast.var[:, 0], found.log_likelihood), right, 1e-11
        )
    asked = start[::-1] + 0.2, stop[::-1] + 0.2
    found = srtm.aggregate(model, apart, start=asked[0], stop=asked[1])
    right = condition(matern(1, 2, 0.5), y, (start, stop), 0.01, asked)
    assert_close((found.mean[:, 0], found.var[:, 0]), right[:2], 1e-11)


def test_a_lone_reading_at_the_start():
    model = srtm.ContinuousTimeModel(A=-1, C=1, Q=2, R=1, P0="stationary", dt=1, l=1)
    result = srtm.smooth(model, srtm.Samples([2.0], 0, 0))
    assert_close((result.initial.mean[0], result.fast.mean[0, 0]), (1.0, np.exp(-1)), 1e-14)


def test_first_and_explicit_weights_keep_to_their_steps():
    values = [[1.0, 2]]
    for given, same in [
        (srtm.Samples(values, 1.25, 3.5, aggregation="first"), srtm.Samples(values, 2, 2)),
        (srtm.Samples(values, 1.25, 1.5, aggregation="first"), srtm.Samples(values, 1.5, 1.5)),
        (srtm.Samples(values, 1.25, 2.5, weights=[[0.5, 0.5]]), srtm.Samples(values, 1, 3)),
    ]:
        assert_alike(*(srtm.smooth(plant(), y, steps=4).fast for y in (given, same)))


@pytest.mark.parametrize("whole", [True, False])
def test_the_span_costs_nothing(whole):
    """No machine could hold 1e13 steps. The two windows lie so far apart as to be independent."""
    model = srtm.ContinuousTimeModel(A=-1, C=1, Q=2, R=0.01, P0="stationary", dt=1, l=1)
    start, width = np.array([0, 1e13]), 2 if whole else 0.5
    y = srtm.Samples([1.0, 1.0], start, start + width)
    mean, variance, alone = condition(matern(1, 1, 0.5), [1], [[0], [width]], 0.01, [[1], [1]])
    assert_close(srtm.log_likelihood(model, y), 2 * alone, 1e-12)
    found = srtm.smooth(model, y, at=start + 1).fast
    assert_close((found.mean[:, 0], found.var[:, 0]), (mean.repeat(2), variance.repeat(2)), 1e-12)
    with pytest.raises(ValueError, match="with at="):
        srtm.smooth(model, y)


def test_a_slow_rate_beside_a_quick_one_is_stable():
    A, Q = np.diag([-1e12, -0.001]), np.diag([2e12, 0.002])
    model = plant(A=A, Q=Q, m0=None, P0="stationary")
    np.testing.assert_allclose(srtm.smooth(model, None, steps=2).fast.var, 1, 1e-12)
    for drifting in [[-0.1, 0.3], [0.1, -0.3]], [[-1e12, 1e12], [1e-3, -1e-3]], [[0, 1], [-1, 0]]:
        with pytest.raises(ValueError, match="needs a stable A"):
            plant(A=drifting, P0="stationary")


def test_a_stationary_start_keeps_its_digits_at_a_tiny_step():
    model = srtm.ContinuousTimeModel(
        A=-1, B=3, C=1, Q=2, R=1, m0="stationary", P0="stationary", dt=1e-11, l=1
    )
    found = srtm.smooth(model, None, [1.0], steps=1).fast
    np.testing.assert_allclose([found.mean[0, 0], found.var[0, 0]], [3, 1], 1e-13)


@pytest.mark.parametrize("count", [5, 700])
def test_the_transition_over_any_length_is_the_exponential(count):
    at = np.cumsum(np.geomspace(1e-7, 300, count))
    model = plant(A=[[-1e-3, 1], [-2, 0]], Q=np.zeros((2, 2)), P0=np.zeros((2, 2)))
    right = expm(0.4 * at[:, None, None] * np.asarray(model.A)) @ [1, -1]
    assert_close(srtm.smooth(model, None, at=at).fast.mean, right, 1e-10)


@pytest.mark.thorough
def test_the_gradient_under_jit_and_vmap():
    y, fine = both(*quarters())

    def slope(build, y):
        def log_likelihood(rate):
            A = rate * np.array([[-0.3, 1], [-2, 0.4]])
            return srtm.log_likelihood(build(A=A), y)

        return jax.jit(jax.vmap(jax.grad(log_likelihood)))(np.array([1e-3, 1, 40]))

    np.testing.assert_allclose(slope(plant, y), slope(refined, fine), 1e-8)


@pytest.mark.optimised
def test_a_fit_equals_that_of_a_finer_step():
    y, fine = both(*quarters(rows=30))

    def fitted(build, y):
        return srtm.fit(lambda p: build(Q=p["q"] * np.eye(2)), {"q": 1.0}, y, starts=1)

    found, right = fitted(plant, y), fitted(refined, fine)
    np.testing.assert_allclose(found.params["q"], right.params["q"], 1e-5)
    assert_close(found.log_likelihood, right.log_likelihood, 1e-9)


@over("estimate", {"filter": srtm.filter, "smooth": srtm.smooth})
def test_limits(estimate):
    y, fine = both(*quarters(), below=np.arange(9) % 3 == 0, variance=0.1)
    found, right = estimate(plant(), y, at=AT[AT > 0]), estimate(refined(), fine, steps=48)
    assert_alike(found.fast, right.fast[(AT[AT > 0] * FINE).astype(int) - 1], 1e-6)
    assert_close(srtm.log_likelihood(plant(), y), srtm.log_likelihood(refined(), fine), 1e-6)


def test_draws_at_instants():
    y = both(*quarters())[0]
    paths = np.asarray(
        srtm.SequentialIMS().sample(jax.random.key(0), plant(), y, at=AT, draws=4000)
    )
    fast = srtm.smooth(plant(), y, at=AT).fast
    assert (paths[:, 2] == paths[:, 5]).all()
    assert (abs(paths.mean(0) - fast.mean) < 4 * fast.std / 4000**0.5).all()
    np.testing.assert_allclose(paths.std(0), fast.std, 0.05)


def test_news():
    values, start, stop = quarters()
    old = values.copy()
    old[5:], old[0, 0] = np.nan, 3
    (before, fine_before), (after, fine_after) = both(old, start, stop), both(values, start, stop)
    found = srtm.news(plant(), before, after, start=2.25, stop=9.5, channel=0)
    right = srtm.news(refined(), fine_before, fine_after, start=9, stop=38, channel=0)
    assert_close(found.impacts, right.impacts, 1e-9)
    assert set(found.to_frame().reset_index()["start"]) <= set(start / FINE)


def test_a_record_passes_its_exact_times_and_dates_its_rows_truly():
    model = srtm.ContinuousTimeModel(A=-1, C=1, Q=2, R=0.01, P0="stationary", dt=1, l=1)
    origin, y = pd.Timestamp("2026-03-01"), np.array([0.3, -1, 1, 2, -0.5])
    start, stop = np.array([[0.25, 1.5, 0, 2, 3.75], [1.5, 1.75, 0, 2, 3.75]])
    first, last = (origin + pd.to_timedelta(edge, "h") for edge in (start, stop))
    lab = pd.DataFrame({"start": first[:2], "end": last[:2], "y": y[:2]})
    sensors = pd.DataFrame({"y": y[2:]}, first[2:])
    record = srtm.Record.from_frames(lab, sensors, step="1h", channels=["y"])
    result = srtm.smooth(model, record)
    table = record.to_frame(result.signal)
    hours = np.asarray((table.index - origin) / pd.Timedelta("1h"))
    right = condition(matern(1, 1, 0.5), y, (start, stop), 0.01, (hours, hours))
    assert_close(
        (table["y"].to_numpy(), result.signal.var[:, 0], result.log_likelihood), right, 1e-11
    )
    assert_close(srtm.log_likelihood(model, record), right[2], 1e-11)
    assert_alike(result.slow, result.fast)


@over("aggregation", {"mean": "mean", "sum": "sum"})
def test_a_positive_model_stays_on_its_grid(aggregation):
    dt, y = 0.25, np.array([1.0, 3, 2, 0.5])
    shared = dict(C=1, P0="stationary", l=4, noise=srtm.LogNormal(), R=0.01)
    model = srtm.ContinuousTimeModel(A=-1, Q=0.2, dt=dt, aggregation=aggregation, **shared)
    weights = np.full(4, dt if aggregation == "sum" else 1 / 4)
    A = np.exp(-dt)
    same = srtm.DualRateLinearModel(A=A, Q=0.1 * (1 - A**2), aggregation=weights, **shared)
    model, same = srtm.Positive(model), srtm.Positive(same)
    for estimate in srtm.smooth, srtm.filter:
        right = estimate(same, y)
        for given in y, srtm.Samples.regular(y, 4):
            assert_alike(estimate(model, given).signal, right.signal, 1e-6)
    assert_close(*(m.simulate(jax.random.key(0), 5) for m in (model, same)), 1e-12)


def test_a_plot_draws_the_instants_in_order():
    y = both(*quarters())[0]
    result = srtm.smooth(plant(), y, at=AT)
    x, mean = srtm.plot.signal(result, y)[0].lines[0].get_data()
    assert_close((x, mean), (np.sort(AT), np.asarray(result.signal.mean)[AT.argsort(), 0]), 0)
    pytest.importorskip("matplotlib.pyplot").close("all")


POINT = srtm.Samples([[1, 2], [3, 4]], [0, 1], [1, 1])
DISCRETE = srtm.DualRateLinearModel(A=1, C=[[1], [1]], Q=1, R=np.eye(2), P0=1, l=1)
REFUSED = {
    "at= needs a linear model in continuous": lambda: srtm.smooth(DISCRETE, None, at=[1]),
    "has estimates only at its steps": lambda: srtm.smooth(srtm.Positive(plant()), None, at=[1]),
    "row 1 of y is empty": lambda: srtm.smooth(DISCRETE, POINT),
    "row 1 of y is an instant, which has no sum": lambda: srtm.smooth(
        plant(aggregation="sum"), POINT
    ),
    "row 1 of at is before step 0": lambda: srtm.smooth(plant(), POINT, at=[1, -0.5]),
    "row 0 of at is past steps=2": lambda: srtm.smooth(plant(), POINT, at=2.5, steps=2),
    "at must be finite": lambda: srtm.smooth(plant(), POINT, at=[np.nan]),
    "takes no at=": lambda: srtm.smooth(plant(), np.ones((2, 2)), at=[1], joint=True),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_has_no_meaning_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
