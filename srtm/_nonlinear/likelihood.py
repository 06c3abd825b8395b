"""The likelihood of a call that iterates, on concrete numbers, for a search over parameters."""

import dataclasses
import functools

import numpy as np

from srtm._backend.arrays import sums_by, to_host
from srtm._data.call import Call
from srtm._kalman.estimate import Strategy
from srtm._kalman.job import Readings
from srtm._kalman.outputs import LIKELIHOOD_ONLY, Outputs
from srtm._models.system import System
from srtm._nonlinear.call import Options, corrections_of, loop_of, problem_of
from srtm._nonlinear.iteration import iterated, refined, resumed
from srtm._nonlinear.linearisation import linear_job
from srtm._nonlinear.state import Loop, State, linearisation_of
from srtm._nonlinear.tilted import tilted
from srtm._nonlinear.values import channels_of
from srtm._runtime.run import run

_DIFFERENCE = 1e-5  # A step, as a share of a noise's variance.
_FEWEST_PASSES, _MOST_PASSES = 6, 20  # For a derivative.


class IteratedLikelihood:
    """That of a linear or positive model. Its iteration starts where that of a `nearby` one ended.

    Raises:
        ValueError: If the model's laws cannot give the call's values.
    """

    def __init__(
        self, call: Call, strategy: Strategy, nearby: "IteratedLikelihood | None" = None
    ) -> None:
        self.call, self._loop = call, _loop_of(call, strategy)
        self._start = nearby._state if nearby and _are_alike(nearby._loop, self._loop) else None
        self._passes = None if nearby is None else nearby._passes_for_a_derivative

    @functools.cached_property
    def value(self) -> float:
        """The log-likelihood; `-inf` if the iteration does not converge."""
        return self._value(self._loop, self._state) if self._has_converged(self._state) else -np.inf

    @property
    def has_gradient(self) -> bool:
        """Whether the sites match all their moments, so that the value is stationary in them.

        Student's t, and noise that is added to an exponential, may call for a negative precision,
        which no site is given.
        """
        loop, is_weighted = self._loop, any(w is not None for w in self.call.model.plant.weights)
        is_linear = loop.with_hessian is None and not (loop.problem.is_positive and is_weighted)
        return (
            is_linear and loop.problem.values.df is None and not loop.problem.values.has_added_noise
        )

    def gradient(self) -> tuple[System, Readings]:
        """That of the linear job with its sites held, and of the limits' own laws in `R`."""
        problem, sites = self._loop.problem, self._state.sites
        values, linear = problem.values, linearisation_of(problem, self._state)
        job = linear_job(problem, linear, sites)
        found = run(job, self._loop.strategy, Outputs.of("gradient"))
        system, readings = to_host(found.outputs["gradient"])
        if values.side is None or sites is None:
            return system, readings
        step = _DIFFERENCE * values.noise
        changed = (dataclasses.replace(values, noise=values.noise + s) for s in (step, -step))
        with np.errstate(all="ignore"):
            up, down = (tilted(each, *sites.cavity[:2]).log_density for each in changed)
            reads_R = values.has_site & (values.own < 0) & (step > 0)
            slopes = np.where(reads_R, (up - down) / (2 * step), 0)
        by_channel = sums_by(channels_of(self.call.placement.sources), slopes, len(system.R))
        return dataclasses.replace(system, R=system.R + np.diag(by_channel)), readings

    def value_near(self, call: Call) -> float:
        """The value of a call with all but the same model, after a fixed number of passes.

        So differences of it are smooth, as those of two iterations that stop at will are not.
        """
        loop = _loop_of(call, self._loop.strategy)
        if not _are_alike(loop, self._loop):
            return IteratedLikelihood(call, loop.strategy).value
        with np.errstate(all="ignore"):
            return self._value(loop, refined(loop, self._state, self._passes_for_a_derivative))

    @functools.cached_property
    def _state(self) -> State:
        with np.errstate(all="ignore"):
            if self._start is not None and self._has_converged(
                state := resumed(self._loop, self._start)
            ):
                return state
            return iterated(self._loop)

    @property
    def _passes_for_a_derivative(self) -> int:
        """Half as many as took a cold start to its tolerance, which gives half its digits."""
        return self._passes or int(
            np.clip(self._state.iterations // 2, _FEWEST_PASSES, _MOST_PASSES)
        )

    def _has_converged(self, state: State) -> bool:
        return bool(state.change <= self._loop.tolerance)

    def _value(self, loop: Loop, state: State) -> float:
        found = corrections_of(self.call, loop, state)
        job = found.for_likelihood(linear_job(loop.problem, found.linear, found.sites))
        return float(found.log_likelihood(run(job, loop.strategy, LIKELIHOOD_ONLY).log_likelihood))


def _are_alike(one: Loop, other: Loop) -> bool:
    """Whether their states have the same parts. A positive model's lose some where `R` is zero."""
    kinds = {(loop.with_hessian is None, loop.problem.values.has_sites) for loop in (one, other)}
    return len(kinds) == 1


def _loop_of(call: Call, strategy: Strategy) -> Loop:
    with np.errstate(all="ignore"):
        return loop_of(call, problem_of(call, None), strategy, Options())
