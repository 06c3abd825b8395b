"""From a job's estimates to results: without padding, laid out like the data, as JAX arrays."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from srtm._backend.arrays import AnyArray, is_traced, namespace
from srtm._backend.transfer import to_device
from srtm._core.job import Estimates
from srtm._core.readings import first_rows
from srtm._forms.types import Belief
from srtm._models.plant import Plant
from srtm._results import FilterResult, Gaussian, SmootherResult, assembled, gaussian_of
from srtm._results.signals import Channels, Sampling
from srtm._strategies.arguments import Call


def filter_result(call: Call, estimates: Estimates) -> FilterResult:
    """What `Filter.filter` returns."""
    assert estimates.realtime and estimates.predicted and estimates.innovations is not None
    return assembled(
        FilterResult,
        **_shared_fields(call, estimates),
        realtime=_first(estimates.realtime, call.steps, call.labels.states),
        innovations=_like_y(call, to_device(call.placement.values_of(estimates.innovations))),
        predicted=_like_y(call, beliefs_by_source(call, estimates.predicted)),
    )


def smoother_result(call: Call, estimates: Estimates) -> SmootherResult:
    """What `Smoother.smooth` returns."""
    assert estimates.aggregate is not None and estimates.initial is not None
    return assembled(
        SmootherResult,
        **_shared_fields(call, estimates),
        aggregate=_like_y(call, beliefs_by_source(call, estimates.aggregate)),
        initial=gaussian_of(*estimates.initial, call.labels.states),
    )


def beliefs_by_source(call: Call, samples: Belief) -> list[Gaussian]:
    """Beliefs about each interval's samples, laid out like the data; NaN where undefined."""
    placement = call.placement
    beliefs = placement.beliefs_of(samples)
    if placement.defined is not None:
        beliefs = map(_where_defined, beliefs, placement.values_of(placement.defined))
    return [
        gaussian_of(*belief, call.labels.of_channels([c.channel for c in source.columns]))
        for belief, source in zip(beliefs, placement.sources, strict=True)
    ]


def _like_y(call: Call, by_source: list) -> Any:
    return tuple(by_source) if call.is_list else by_source[0]


def _where_defined(belief: Belief, defined: Bool[AnyArray, "rows columns"]) -> Belief:
    where, both = namespace(*belief, defined).where, defined[:, :, None] & defined[:, None, :]
    return Belief(where(defined, belief.mean, np.nan), where(both, belief.cov, np.nan))


def _shared_fields(call: Call, estimates: Estimates) -> dict[str, Any]:
    assert estimates.means is not None and estimates.covariances is not None
    assert estimates.slow is not None
    whole_intervals, names = call.steps // call.job.system.l, call.labels.states
    scalars = estimates.log_likelihood, estimates.ok, estimates.health.rounding
    log_likelihood, ok, rounding = to_device(scalars)
    fast = _first(Belief(estimates.means, estimates.covariances), call.steps, names)
    return {
        "fast": fast,
        "slow": _first(estimates.slow, whole_intervals, names),
        "joint": estimates.joint and _first(estimates.joint, whole_intervals, None),
        "log_likelihood": log_likelihood,
        "ok": ok,
        "rounding": rounding,
        "_channels": _channels(call, estimates, fast),
        "_passes": None,
    }


def _channels(call: Call, estimates: Estimates, fast: Gaussian) -> Channels:
    plant, finite, unseen = call.model.plant, None, None
    C, sampling = call.model.once("channels", lambda: (to_device(plant.C), _sampling(plant)))
    if estimates.finite is not None and estimates.unseen is not None:
        is_same = estimates.finite is estimates.covariances
        finite = fast.cov if is_same else to_device(first_rows(estimates.finite, call.steps))
        unseen = to_device(first_rows(estimates.unseen, call.steps))
    rules = {
        "shape": plant.shape,
        "labels": call.labels._replace(spans=(), regressors=(), inputs=None),
        "sampling": sampling,
    }
    return assembled(Channels, C=C, finite=finite, unseen=unseen, offset=None, **rules)


def _sampling(plant: Plant) -> Sampling:
    numbers = plant.dt, plant.weights
    known = jax.tree.map(lambda a: np.full(a.shape, np.nan) if is_traced(a) else a, numbers)
    return Sampling(plant.l, plant.aggregation, *known)


def _first(belief: Belief, rows: int, names: tuple[str, ...] | None) -> Gaussian:
    return gaussian_of(first_rows(belief.mean, rows), first_rows(belief.cov, rows), names)
