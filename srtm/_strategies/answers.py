"""From a job's estimates to results: without padding, laid out like the data, as JAX arrays."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from srtm._backend.arrays import AnyArray, namespace
from srtm._backend.transfer import to_device
from srtm._core.job import Estimates
from srtm._core.readings import first_rows
from srtm._forms.types import Belief
from srtm._results import FilterResult, Gaussian, SmootherResult, assembled, gaussian_of
from srtm._strategies.arguments import Call


def filter_result(call: Call, estimates: Estimates) -> FilterResult:
    """What `Filter.filter` returns."""
    assert estimates.realtime is not None and estimates.innovations is not None
    innovations = to_device(call.placement.values_of(estimates.innovations))
    return assembled(
        FilterResult,
        **_shared_fields(call, estimates),
        realtime=_first(estimates.realtime, call.steps),
        innovations=tuple(innovations) if call.is_list else innovations[0],
    )


def smoother_result(call: Call, estimates: Estimates) -> SmootherResult:
    """What `Smoother.smooth` returns."""
    assert estimates.aggregate is not None and estimates.initial is not None
    beliefs = call.placement.beliefs_of(estimates.aggregate)
    if (defined := call.placement.defined) is not None:
        beliefs = map(_where_defined, beliefs, call.placement.values_of(defined))
    aggregate = [gaussian_of(*belief) for belief in beliefs]
    return assembled(
        SmootherResult,
        **_shared_fields(call, estimates),
        aggregate=tuple(aggregate) if call.is_list else aggregate[0],
        initial=gaussian_of(*estimates.initial),
    )


def _where_defined(belief: Belief, defined: Bool[AnyArray, "rows columns"]) -> Belief:
    where, both = namespace(*belief, defined).where, defined[:, :, None] & defined[:, None, :]
    return Belief(where(defined, belief.mean, np.nan), where(both, belief.cov, np.nan))


def _shared_fields(call: Call, estimates: Estimates) -> dict[str, Any]:
    assert estimates.means is not None and estimates.covariances is not None
    assert estimates.slow is not None
    whole_intervals = call.steps // call.job.system.l
    scalars = estimates.log_likelihood, estimates.ok, estimates.health.rounding
    log_likelihood, ok, rounding = to_device(scalars)
    return {
        "fast": _first(Belief(estimates.means, estimates.covariances), call.steps),
        "slow": _first(estimates.slow, whole_intervals),
        "joint": estimates.joint and _first(estimates.joint, whole_intervals),
        "log_likelihood": log_likelihood,
        "ok": ok,
        "rounding": rounding,
    }


def _first(belief: Belief, rows: int) -> Gaussian:
    return gaussian_of(first_rows(belief.mean, rows), first_rows(belief.cov, rows))
