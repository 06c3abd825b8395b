"""Runs a call's job, and turns the health of its estimates into an error or a warning."""

import warnings

import jax
import numpy as np

from srtm._backend.arrays import is_traced
from srtm._checks import AccuracyWarning, callers_level, tolerated_loss
from srtm._core.job import Estimates, Health, Wanted
from srtm._core.path import Strategy
from srtm._strategies import routes
from srtm._strategies.arguments import Call
from srtm._strategies.causes import cause_of_loss

_PAPERS_INVERSES = (
    'form="paper" inverts the predicted covariance A P Aᵀ + Q, and in parallel '
    "the noise R_x of an interval's measurements; one of them is singular here. "
    'Use the default, form="stable".'
)
_NO_HANDOVER = (
    ' The square-root form may help: a call with form="paper" or a recur of your own is never '
    "handed over to it, and nor is a derivative of its estimates."
)


def checked_run(call: Call, strategy: Strategy, wanted: Wanted) -> Estimates:
    """Run a call's job. Raise if it broke down, and warn if it lost many digits."""
    return checked(call, strategy, wanted, routes.run(call.job, strategy, wanted))


def checked(call: Call, strategy: Strategy, wanted: Wanted, estimates: Estimates) -> Estimates:
    """The estimates of a call, unless they are known to be wrong."""
    if is_traced(estimates.ok, estimates.health):
        return estimates
    health = jax.tree.map(np.asarray, estimates.health)
    if not np.asarray(estimates.ok):
        raise ValueError(_failure(call, strategy, wanted, health))
    if health.rounding > tolerated_loss(health.loss.dtype):
        warnings.warn(
            f"Rounding may cost the results a relative error of {health.rounding:.0e}. "
            + _cause(call, strategy, health),
            AccuracyWarning,
            stacklevel=callers_level(),
        )
    return estimates


def _is_final(call: Call, strategy: Strategy) -> bool:
    """Whether the square-root form has had its turn."""
    return "square-root" in strategy.forms and not is_traced(call.job)


def _cause(call: Call, strategy: Strategy, health: Health) -> str:
    cause = cause_of_loss(call.job, health, call.labels)
    return cause + ("" if _is_final(call, strategy) else _NO_HANDOVER)


def _failure(call: Call, strategy: Strategy, wanted: Wanted, health: Health) -> str:
    if strategy.forms[0] == "paper":
        job = jax.lax.stop_gradient(call.job)
        found = routes.attempt(job, strategy, wanted, ("stable",))
        if found.ok:
            return _PAPERS_INVERSES
        health = jax.tree.map(np.asarray, found.health)
    if health.singular_at < 0:
        cause = _cause(call, strategy, health)
        return f"The results overflowed, or rounding left them no correct digit. {cause}"
    slots = call.job.readings.observed.shape[1]
    place = call.place_of(*call.placement.locate(*divmod(int(health.singular_at), slots)))
    if _is_final(call, strategy):
        return (
            f"The innovation covariance is singular at {place}: exact measurements or states "
            "already determine that value, and it contradicts them. Correct it, give it noise "
            "in R, or mark it as missing."
        )
    return (
        f"The innovation covariance is singular at {place}: the model leaves that value no "
        "variance, so it repeats or contradicts exact measurements or states. Give it noise in "
        f"R, or mark it as missing.{_NO_HANDOVER}"
    )
