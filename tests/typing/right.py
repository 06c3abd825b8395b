"""A user's program, which pyright must pass and which must run."""

from datetime import date, timedelta
from fractions import Fraction
from typing import Any, NamedTuple, assert_type

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.axes import Axes

import srtm
from srtm import Disaggregation, FilterResult, FitResult, Gaussian, SmootherResult, parts
from srtm.typing import AggregationName, AnyArray, Data, FormName, MethodName, Numbers

two = np.int64(2)
model = srtm.DualRateLinearModel(A=0.9, C=1, Q=1, R=0.5, P0=1, l=two)
y = np.random.default_rng(0).normal(size=12)
lab = srtm.Samples([0.4, -1.1], start=[0, 3.5], stop=[3, 8], channels=np.int64(0))
sensor = srtm.Samples.regular(y, two, offset=two, aggregation={0: "last"}, variance=0.1)


def results_follow_the_data() -> None:
    assert_type(srtm.smooth(model, y).aggregate.mean, AnyArray)
    assert_type(srtm.smooth(model, lab).aggregate.mean, AnyArray)
    assert_type(srtm.smooth(model, None, steps=two).aggregate, Gaussian)
    assert_type(srtm.smooth(model, [lab, sensor]).aggregate[0].mean, AnyArray)
    assert_type(srtm.smooth(model, (lab,)).aggregate, tuple[Gaussian, ...])
    assert srtm.filter(model, y).innovations.shape == (12, 1)
    assert_type(srtm.filter(model, [lab, sensor]).innovations, tuple[AnyArray, ...])
    assert_type(srtm.log_likelihood(model, [lab, sensor]), AnyArray)

    smoother, filter = srtm.SequentialIMS(), srtm.ParallelIMKF()
    assert_type(smoother.smooth(model, y).aggregate.mean, AnyArray)
    assert_type(smoother.smooth(model, [lab]).aggregate, tuple[Gaussian, ...])
    assert_type(filter.filter(model, lab).innovations, AnyArray)
    assert filter.filter(model, [lab]).innovations[0].shape == (2, 1)


def joint_is_there_if_asked_for(joint: bool = True) -> None:
    assert_type(srtm.smooth(model, y, joint=True).joint.cov, AnyArray)
    assert_type(srtm.filter(model, y, joint=True).joint.cov, AnyArray)
    assert_type(srtm.ParallelIMS().smooth(model, y, joint=True).joint.cov, AnyArray)
    assert_type(srtm.SequentialIMKF().filter(model, y, joint=True).joint.cov, AnyArray)
    assert_type(srtm.smooth(model, y).joint, None)
    assert_type(srtm.smooth(model, y, joint=joint).joint, Gaussian | None)


def annotations_may_be_bare_or_exact() -> None:
    def any_result(result: SmootherResult | FilterResult) -> None:
        assert_type(result.joint, Gaussian | None)
        if isinstance(result, SmootherResult):
            assert_type(result.aggregate, Gaussian | tuple[Gaussian, ...])

    def of_one_source(result: SmootherResult[Gaussian]) -> AnyArray:
        return result.aggregate.mean

    result: SmootherResult = srtm.smooth(model, y, joint=True)
    assert_type(result.joint.cov, AnyArray)
    of_one_source(result)
    any_result(srtm.smooth(model, [lab]))
    any_result(srtm.filter(model, y))


def arguments_can_be_passed_on(
    data: Data = lab, form: FormName = "paper", how: AggregationName = "sum", Q: Numbers = 1
) -> None:
    plant = srtm.DualRateLinearModel(A=0.5, C=1, Q=Q, R=1, P0=1, l=2, aggregation=how)
    assert_type(srtm.smooth(plant, data, form=form).aggregate, Gaussian | tuple[Gaussian, ...])


def numbers_come_in_any_container() -> None:
    table = pd.DataFrame({"level": y})
    assert_type(srtm.smooth(model, table).aggregate, Gaussian)
    assert_type(srtm.smooth(model, pd.Series(y)).aggregate, Gaussian)
    assert_type(srtm.smooth(model, jnp.asarray(y)).aggregate, Gaussian)
    assert_type(srtm.smooth(model, np.ma.masked_less(y, 0)).fast, Gaussian)
    assert_type(srtm.smooth(model, [[1.0], [None], [2]]).aggregate, Gaussian)
    assert_type(srtm.smooth(model, [], steps=2).aggregate, Gaussian)
    srtm.smooth(model, table["level"])

    A = [[0, 1], [-4.0, np.float32(-0.4)]]
    srtm.ContinuousTimeModel(
        A=A, C=[np.ones(2)], Q=((0, 0), (0, Fraction(1, 2))), R=1, P0="stationary", dt=0.1, l=two
    )
    srtm.DualRateLinearModel(A=[[[0.5]], [[0.6]]], C=1, Q=1, R=1, diffuse=[np.True_], l=2)
    srtm.CSTR(two, Q=np.eye(4), B=None, aggregation={0: "sum", 1: [0.5, 0.5]})
    srtm.Samples([1, 2], range(2), [2, 4], weights=[[1, 1], np.ones(3)])


def counts_may_be_numpy_integers() -> None:
    key, smoother = jax.random.key(0), srtm.SequentialIMS(None)
    model.simulate(key, two)
    smoother.sample(key, model, y, draws=two)
    assert_type(smoother.smooth_in_chunks(model, y, mean=np.empty((24, 1)), chunk=two), float)
    srtm.Stream(model, lag=two, capacity=two).advance(two).forecast(two)
    assert_type(srtm.diagnose(srtm.filter(model, y), lags=two).passed, bool)
    assert_type(srtm.diagnose(srtm.filter(model, [sensor]).innovations), srtm.Diagnostics)
    fleet = srtm.Fleet([y, y])
    assert_type(srtm.diagnose(srtm.filter(model, fleet), record=fleet)[0], srtm.Diagnostics)

    fast = srtm.smooth(model, y).fast
    for part in (fast[two], fast[::2], fast[[0, 1]], fast[np.arange(2)], fast[None, 1:], *fast[:1]):
        assert_type(part.interval(np.float32(0.9)), tuple[AnyArray, AnyArray])


class Tank(srtm.DualRateLinearModel):
    tau: Array

    def __init__(self, tau: float | Array) -> None:
        self.tau = jnp.asarray(tau)
        super().__init__(l=2)

    def matrices(self):
        return dict(A=jnp.exp(-1 / self.tau), C=1, Q=1, R=0.5, P0="stationary")


class DampedTrend(parts.Part):
    """A level whose slope is an AR(1)."""

    damping: float | jax.Array
    variance: float | jax.Array

    def matrices(self):
        return dict(
            A=[[1, 1], [0, self.damping]],
            Q=[[0, 0], [0, self.variance]],
            P0="stationary",
            diffuse=[True, False],
            states=["", "slope"],
        )


def own_parts_and_kernels_compose() -> None:
    sales = DampedTrend(0.8, variance=0.1, name="sales") + parts.Seasonal(4)
    assert_type(srtm.compose(sales, R=0.1), srtm.DualRateLinearModel)
    star = parts.SHO(1.0, 5.0, 3) + parts.Matern(0.5, np.float64(2), order=2.5)
    assert_type(srtm.compose(star, R=0.09, dt=1.0).dt, AnyArray)
    assert_type(Tank(4.0).A, AnyArray)


class OwnFilter(srtm.Filter):
    def recur(self, problem: srtm.SlowProblem) -> Gaussian:
        return srtm.ParallelIMKF().recur(problem)


class OwnSmoother(srtm.Smoother):
    def recur(self, elements: srtm.Series[srtm.SmootherElement]) -> tuple[Array, Array]:
        return srtm.SequentialIMS().recur(elements)


def subclasses_fit_in() -> None:
    smoother = OwnSmoother(OwnFilter(), form="stable")
    assert_type(smoother.smooth(Tank(4.0), y).aggregate, Gaussian)
    assert_type(eqx.filter_jit(srtm.log_likelihood)(Tank(4.0), y), AnyArray)


class Physics(NamedTuple):
    tau: float


def a_fit_keeps_the_types_of_its_start_and_model() -> None:
    def build(params: dict[str, Array]) -> Tank:
        return Tank(params["tau"])

    _, data = Tank(3.0).simulate(jax.random.key(0), 100)
    many = np.int64(50)
    fitted = srtm.fit(build, {"tau": 2.0}, data, bounds={"tau": (0, None)}, max_iterations=many)
    assert_type(fitted.params, dict[str, float])
    assert_type(fitted.stderr["tau"], float)
    assert_type(fitted.model.tau, Array)

    named = srtm.fit(lambda p: Tank(p.tau), Physics(2.0), data, starts=np.int64(1))
    assert_type(named.params, Physics)
    fits: list[FitResult] = [fitted, named]
    assert_type(fits[0].model, srtm.DualRateLinearModel)

    units = srtm.fit(build, {"tau": 2.0}, srtm.Fleet([data]), each=["tau"], prior=lambda p: 0.0)
    assert_type(units.model[0].tau, Array)
    assert_type(srtm.smooth(units.model, srtm.Fleet([data]))[0].signal, srtm.Gaussian)


def a_disaggregation_comes_in_the_container_of_its_data(method: MethodName = "fernandez") -> None:
    totals, indicator = np.array([5.0, 7, 6, 9, 12, 11]), y + 9
    plain = srtm.disaggregate(totals, indicator, ratio=two, method=method)
    assert isinstance(assert_type(plain.values, np.ndarray), np.ndarray)
    assert_type(plain.interval(), tuple[np.ndarray, np.ndarray])
    assert_type(srtm.disaggregate([5, 7, 6], ratio=2, rho=0.5).std, np.ndarray)
    for conversion in ("sum", "average"):
        srtm.disaggregate(totals, ratio=2, method=plain.method, conversion=conversion)

    yearly = pd.Series(totals, pd.period_range("2020", periods=6, freq="Y"))
    dated = srtm.disaggregate(yearly, to="quarterly", method="denton-cholette", h=two)
    assert isinstance(assert_type(dated.values, pd.Series), pd.Series)
    mixed = srtm.disaggregate(totals, pd.DataFrame({"x": indicator}), ratio=2, rho=0)
    assert isinstance(assert_type(mixed.coefficients, pd.Series | None), pd.Series)

    both: list[Disaggregation] = [plain, dated]
    assert_type(both[0].low, np.ndarray | pd.Series)
    assert_type(srtm.plot.disaggregation(dated), Axes)


def tables_of_series_identities_and_news() -> None:
    years = pd.period_range("2020", periods=3, freq="Y")
    low = pd.DataFrame({"a": [40.0, 44, 47], "b": [20.0, 21, 25]}, years)
    fast = pd.DataFrame({"a": y + 9, "b": 9 - y}, pd.period_range("2020", periods=12, freq="Q"))
    assert_type(srtm.disaggregate(low, fast, method="growth"), Any)
    many = srtm.disaggregate(low, dict(fast.items()), method="cholette-dagum", bias="ratio")
    assert isinstance(assert_type(many.std, pd.DataFrame), pd.DataFrame)
    assert isinstance(assert_type(many["a"].aggregate("YS").std, pd.Series), pd.Series)
    assert_type(srtm.plot.ratios(many["a"]), Axes)
    own = srtm.disaggregate(dict(low.items()), fast, method={"a": "denton"}, rho={"b": 0.5})
    assert_type(own, srtm.Disaggregations)
    met = srtm.reconcile(fast, identities=[({"a": 1, "b": 1}, 20)], rho=0.5, positive=["a"])
    assert_type(met.interval(), tuple[pd.DataFrame, pd.DataFrame])
    level = srtm.compose(parts.Level(1.0), R=1.0)
    assert_type(srtm.news(level, y[:9], y, start=11, stop=13).revision, float)


def parts_add_up_and_results_answer_by_name() -> None:
    table = pd.DataFrame({"lab": y, "heat": y**2}, pd.date_range("2024-01-01", periods=12))
    level = parts.Level(0.1) + parts.Seasonal(4, harmonics=[1]) + parts.ARMA([0.5], variance=1)
    sensor = 1 + 1.7 * level - parts.Plant(model) / 2 + parts.Regression(table[["heat"]])
    assert_type(sensor, parts.Part)
    composed = srtm.compose({"lab": level, "sensor": sensor}, R={"lab": 0.1, "sensor": 1})
    assert_type(composed.state_names, tuple[str, ...] | None)

    record = srtm.Record.from_frames(None, table, step="1D", channels=["lab"])
    result = srtm.smooth(composed, record)
    assert_type(result.aggregate, tuple[Gaussian, ...])
    assert_type(result.signal["lab"].mean, AnyArray)
    assert_type(result.fast[2:, ["level", "arma"]].project({"level": 1}), Gaussian)
    assert_type(result.decompose("lab"), dict[str, Gaussian])
    assert_type(record.to_frame(result.decompose(0)), pd.DataFrame)
    assert_type(srtm.filter(model, y).predicted, Gaussian)
    assert_type(srtm.filter(composed, record).predicted, tuple[Gaussian, ...])
    assert_type(srtm.aggregate(composed, record, start=[0], stop=[2.5], channels=["lab"]), Gaussian)
    assert_type(record.aggregate(composed, "W", aggregation="sum", flow=False), pd.DataFrame)

    assert_type(srtm.plot.signal(result, record, select="lab"), np.ndarray)
    srtm.plot.decomposition(result, "lab", time=record)
    plt.close("all")


def tables_and_plots() -> None:
    times = pd.date_range("2024-01-01", periods=12, freq="min")
    table = pd.DataFrame({"level": y}, times)
    record = srtm.Record.from_frames(
        None,
        table,
        step=pd.Timedelta("1min"),
        channels=table.columns,
        origin=date(2024, 1, 1),
        until=pd.Timestamp("2024-01-01 00:12"),
    )
    srtm.Record.from_frames(None, table["level"], step=timedelta(minutes=1), channels=["level"])
    srtm.Record.from_frames(None, table, step=pd.offsets.Minute(), channels=("level", None))
    result = srtm.smooth(model, record.samples, record.u, steps=record.steps)
    assert_type(result.aggregate, tuple[Gaussian, ...])
    assert_type(record.to_frame(result.fast, table.columns), pd.DataFrame)

    ax = srtm.plot.states(result.fast, time=record.time, select=np.int64(0), color=(0, 0, 0.5))
    srtm.plot.samples(record.samples, time=record.time, names=record.channels, color="C1", ax=ax)
    srtm.plot.innovations(srtm.filter(model, y), ax=plt.subplots(1, 3)[1])
    plt.close("all")
