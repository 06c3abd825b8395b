"""Slips that pyright must flag: each line marked `# wrong`, and no other. It is never run."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

import srtm

model, y, key = srtm.CSTR(), np.zeros((8, 2)), jax.random.key(0)
lab = srtm.Samples([1.0], [0], [4])
smoother, filter = srtm.SequentialIMS(), srtm.SequentialIMKF()
result, table = srtm.smooth(model, y), pd.DataFrame(y)


def strategies(use: Callable[[srtm.Smoother], None]) -> None:
    use(srtm.ParallelIMS(filter=filter, scan=srtm.TreeScan()))
    use(filter)  # wrong
    srtm.ParallelIMS(filter=smoother)  # wrong


def data() -> None:
    srtm.smooth(model, "abc")  # wrong
    srtm.filter(model, ["1", "2"])  # wrong
    srtm.log_likelihood(model, {"level": y})  # wrong
    srtm.smooth(model, [lab, y])  # wrong
    srtm.smooth(y, model)  # wrong
    srtm.smooth(srtm.CSTR, y)  # wrong
    srtm.smooth(model, y, "u")  # wrong
    srtm.smooth(model, y, steps=4.0)  # wrong
    print(srtm.smooth(model, lab, joint=True).joint.cov)  # wrong
    smoother.smooth(model, "abc")  # wrong
    smoother.sample(key, model, "abc", draws=2)  # wrong
    srtm.Stream(model, lag=8).advance(2, "u")  # wrong


def results(anything: srtm.SmootherResult) -> None:
    print(srtm.smooth(model, y).joint.cov)  # wrong
    print(srtm.filter(model, y, joint=False).joint.cov)  # wrong
    print(smoother.smooth(model, y).joint.cov)  # wrong
    print(filter.filter(model, y).joint.cov)  # wrong
    print(srtm.smooth(model, [lab]).aggregate.mean)  # wrong
    print(srtm.filter(model, [lab]).innovations.shape)  # wrong
    print(anything.aggregate.mean)  # wrong
    print(result.innovations)  # wrong
    print(result.predicted)  # wrong
    print(result.fast[1.5])  # wrong
    srtm.diagnose(result)  # wrong
    srtm.diagnose(srtm.filter(model, y), lags=2.5)  # wrong


def forms() -> None:
    srtm.smooth(model, y, form="fast")  # wrong
    srtm.filter(model, y, form="fast")  # wrong
    srtm.log_likelihood(model, y, form="fast")  # wrong
    srtm.ParallelIMKF(form="fast")  # wrong
    srtm.ParallelIMS(form="fast")  # wrong
    srtm.SequentialIMS(form="fast")  # wrong
    srtm.SequentialIMS(filter, "paper")  # wrong


def models() -> None:
    srtm.CSTR(Qq=1)  # wrong
    srtm.CSTR(l=2.5)  # wrong
    srtm.CSTR(Q="identity")  # wrong
    srtm.CSTR(P0="stationnary")  # wrong
    srtm.CSTR(diffuse="all")  # wrong
    srtm.CSTR(aggregation="avg")  # wrong
    srtm.CSTR(aggregation={0: "total"})  # wrong
    srtm.DualRateLinearModel(A=1, C=1, Q=1, R=1, P0=1, l=2, aggregation="avg")  # wrong
    srtm.ContinuousTimeModel(A=1, C=1, Q=1, R=1, P0=1, l=2, dt="1min")  # wrong


def parts_and_questions(level: srtm.parts.Level) -> None:
    print(level * level)  # wrong
    srtm.parts.ARMA([0.5])  # wrong
    srtm.parts.Matern(1, 2, 1.5)  # wrong
    srtm.compose(level, R=1, dt="1min")  # wrong
    srtm.compose([level], R=1)  # wrong
    srtm.aggregate(model, y, start=[0], stop=[4], aggregation="total")  # wrong
    srtm.plot.signal(result.signal)  # wrong


def samples() -> None:
    srtm.Samples([1.0], ["monday"], [4])  # wrong
    srtm.Samples([1.0], [0], [4], aggregation="avg")  # wrong
    srtm.Samples([1.0], [0], [4], channels=0.5)  # wrong
    srtm.Samples.regular(y, 4, aggregation={0: "avg"})  # wrong
    srtm.Samples.regular(y, 4, chanels=[0])  # wrong


def fits() -> None:
    def build(params: dict[str, jax.Array]) -> srtm.CSTR:
        return srtm.CSTR(Q=params["q"])

    srtm.fit(model, {"q": 1.0}, y)  # wrong
    srtm.fit(lambda params: 1.0, {"q": 1.0}, y)  # wrong
    srtm.fit(build, {"q": 1.0}, "abc")  # wrong
    srtm.fit(build, {"q": 1.0}, y, bounds={"q": 0})  # wrong
    srtm.fit(build, {"q": 1.0}, y, bounds={"q": (0,)})  # wrong
    srtm.fit(build, {"q": 1.0}, y, filter=smoother)  # wrong
    print(srtm.fit(build, {"q": 1.0}, y).params.q)  # wrong
    print(srtm.fit(build, {"q": 1.0}, y).stderr[0])  # wrong


def disaggregations() -> None:
    srtm.disaggregate(y, ratio=4, method="chowlin")  # wrong
    srtm.disaggregate(table, ratio=4, conversion="total")  # wrong
    srtm.disaggregate(y, ratio=4, criterion="ratio")  # wrong
    srtm.disaggregate(y, ratio=4.0)  # wrong
    srtm.disaggregate(y, ratio=4, rho="ml")  # wrong
    srtm.reconcile(table, identities=[{"a": 1}])  # wrong
    srtm.disaggregate(y, ration=4)  # wrong
    srtm.disaggregate("sales.csv", ratio=4)  # wrong
    print(srtm.disaggregate(y, ratio=4).values.index)  # wrong


def tables_and_plots() -> None:
    srtm.Record.from_frames("lab.csv", step="1min", channels=["level"])  # wrong
    srtm.Record.from_frames(table, step=60, channels=["level"])  # wrong
    srtm.Record.from_frames(table, step="1min", channels="level")  # wrong
    srtm.Record.from_frames(table, step="1min", channels={"level"})  # wrong
    srtm.plot.states(result)  # wrong
    srtm.plot.states(result.fast, names="level")  # wrong
    srtm.plot.states(result.fast, time="time")  # wrong
    srtm.plot.states(result.fast, color=1)  # wrong
    srtm.plot.samples(y)  # wrong
    srtm.plot.innovations(result)  # wrong
    srtm.plot.innovations(srtm.filter(model, y), ax=srtm.plot.samples(lab))  # wrong
