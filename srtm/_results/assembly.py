"""From a job's estimates to results: without padding, laid out like the data, as JAX arrays."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from srtm._backend.arrays import AnyArray, cpu_views, is_traced, namespace, pick, to_jax
from srtm._data.call import Call
from srtm._data.placement import first_rows
from srtm._kalman.deferred import DeferredCovariances
from srtm._kalman.diffuse.resolve import Estimate
from srtm._kalman.estimate import JobResult
from srtm._kalman.outputs import Outputs
from srtm._models.plant import Plant
from srtm._results.gaussian import Gaussian, assembled, gaussian_of
from srtm._results.lazy import LazyCovariances
from srtm._results.results import FilterResult, SmootherResult
from srtm._results.signals import Channels, Sampling

Rows = int | Int[np.ndarray, " rows"]  # The first so many, or these.

FILTER_OUTPUTS = Outputs(
    frozenset(["fast", "slow", "realtime", "innovations", "predicted"]), are_filtered=True
)
SMOOTHER_OUTPUTS = Outputs.of("fast", "slow", "aggregate", "initial")


def filter_result(call: Call, estimates: JobResult) -> FilterResult:
    """What `Filter.filter` returns, from the `FILTER_OUTPUTS`."""
    found = estimates.outputs
    return assembled(
        FilterResult,
        **_shared_fields(call, estimates),
        realtime=_gaussian(found["realtime"], call.labels.states, _rows_of(call)),
        innovations=_like_y(call, to_jax(call.placement.values_of(found["innovations"]))),
        predicted=_like_y(call, gaussians_by_source(call, found["predicted"])),
    )


def smoother_result(call: Call, estimates: JobResult) -> SmootherResult:
    """What `Smoother.smooth` returns, from the `SMOOTHER_OUTPUTS`."""
    found = estimates.outputs
    return assembled(
        SmootherResult,
        **_shared_fields(call, estimates),
        aggregate=_like_y(call, gaussians_by_source(call, found["aggregate"])),
        initial=_gaussian(found["initial"], call.labels.states),
    )


def gaussians_by_source(call: Call, samples: Estimate) -> list[Gaussian]:
    """Estimates of each interval's samples, laid out like the data; NaN where undefined."""
    placement = call.placement
    if isinstance(samples.cov, DeferredCovariances):  # Only an array's are.
        (source,) = placement.sources
        return [
            _gaussian(
                samples, call.labels.of_channels(range(len(source.columns))), len(source.values)
            )
        ]
    estimates = placement.estimates_of(samples)
    if placement.defined is not None:
        estimates = map(_where_defined, estimates, placement.values_of(placement.defined))
    return [
        _gaussian(found, call.labels.of_channels([column.channel for column in source.columns]))
        for found, source in zip(estimates, placement.sources, strict=True)
    ]


def _gaussian(found: Estimate, names: tuple[str, ...] | None, rows: Rows | None = None) -> Gaussian:
    """An estimate, or some of its rows. A `Belief` has no `moments`, so it cannot pass for one."""
    mean, cov, *_ = found.moments
    if isinstance(cov, DeferredCovariances):
        lazy = LazyCovariances.of(cov).select(rows if isinstance(rows, np.ndarray) else slice(rows))
        return gaussian_of(_select_rows(mean, len(lazy) if rows is None else rows), lazy, names)
    if rows is not None:
        mean, cov = _select_rows(mean, rows), _select_rows(cov, rows)
    return gaussian_of(mean, cov, names)


def _rows_of(call: Call) -> Rows:
    """The job's steps that a result shows."""
    return call.steps if call.cuts is None else call.cuts.rows


def _select_rows(array: AnyArray, rows: Rows) -> AnyArray:
    return pick(cpu_views(array), rows) if isinstance(rows, np.ndarray) else first_rows(array, rows)


def _slow(call: Call, found: dict[str, Any]) -> Gaussian:
    """The rows of `fast` at the intervals' last steps; none, if its rows are not the steps."""
    cuts, names, l = call.cuts, call.labels.states, call.model.plant.l
    if cuts is None:
        return _gaussian(found["slow"], names, call.steps // l)
    rows = slice(l - 1, None, l) if cuts.rule.shows_steps else slice(0)
    return _gaussian(found["fast"], names, cuts.rows[rows])


def _like_y(call: Call, by_source: list) -> Any:
    return tuple(by_source) if call.is_list else by_source[0]


def _where_defined(found: Estimate, defined: Bool[AnyArray, "rows columns"]) -> Estimate:
    where, both = namespace(*found, defined).where, defined[:, :, None] & defined[:, None, :]
    return Estimate(where(defined, found.mean, np.nan), where(both, found.cov, np.nan))


def _shared_fields(call: Call, estimates: JobResult) -> dict[str, Any]:
    found, intervals = estimates.outputs, call.steps // call.job.system.l
    scalars = estimates.log_likelihood, estimates.ok, estimates.error.total
    log_likelihood, ok, rounding = to_jax(scalars)
    fast = _gaussian(found["fast"], call.labels.states, _rows_of(call))
    return {
        "fast": fast,
        "slow": _slow(call, found),
        "joint": _gaussian(found["joint"], None, intervals) if "joint" in found else None,
        "log_likelihood": log_likelihood,
        "ok": ok,
        "rounding": rounding,
        "_channels": _channels(call, found["fast"], fast),
        "_passes": None,
    }


def _channels(call: Call, states: Estimate, fast: Gaussian) -> Channels:
    """What a result keeps of its model, from which it gives `signal` and `decompose` on demand."""
    plant, finite, unidentified = call.model.plant, None, None
    C, sampling = call.model.once("channels", lambda: (to_jax(plant.C), _sampling(plant)))
    if states.finite is not None and states.unidentified is not None:
        is_same = states.finite is states.cov
        finite = fast.cov if is_same else to_jax(_select_rows(states.finite, _rows_of(call)))
        unidentified = to_jax(_select_rows(states.unidentified, _rows_of(call)))
    return assembled(
        Channels,
        C=C,
        finite=finite,
        unidentified=unidentified,
        offset=None,
        tilt=None,
        shape=plant.shape,
        labels=call.labels._replace(spans=(), regressors=(), inputs=None),
        sampling=sampling if call.cuts is None else dataclasses.replace(sampling, at=call.cuts.at),
    )


def _sampling(plant: Plant) -> Sampling:
    numbers = plant.dt, plant.weights
    known = jax.tree.map(lambda a: np.full(a.shape, np.nan) if is_traced(a) else a, numbers)
    return Sampling(plant.l, plant.aggregation, *known)
