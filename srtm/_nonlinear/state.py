"""What an iteration works on, and where it stands."""

from typing import Any, NamedTuple

import jax
import numpy as np

from srtm._backend.arrays import Scalar, namespace, to_host
from srtm._kalman.estimate import JobResult, Strategy
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._nonlinear import sites as ep
from srtm._nonlinear.line_search import (
    FullStep,
    Point,
    Stacked,
)
from srtm._nonlinear.linearisation import (
    Linearisation,
    linearise_at,
)
from srtm._nonlinear.positive import logarithms
from srtm._nonlinear.problem import Jensen, Path, Problem
from srtm._nonlinear.values import Layout
from srtm._runtime.run import run_one_pass


class Loop(NamedTuple):
    """A problem, and how to iterate on it.

    Attributes:
        single: The problem on single steps, for the extended filter.
        with_hessian: For a positive model, a layout with a further value for each step and channel.
            It is `None` if every logarithm is linear already.
        start: The user's own first path.
    """

    problem: Problem
    strategy: Strategy
    single: Problem | None
    with_hessian: Layout | None
    start: Path | None
    tolerance: float
    max_iterations: int


class State(NamedTuple):
    """Where the loop stands. A linear model has no `point`, and normal noise no `sites`.

    Attributes:
        jensen: That of a positive model with a `point`.
        misfit: Twice the objective at a plant's `point`, as the last line search found it.
        change: How far the last pass was from a fixed point, in the states' or the values' scale.
        goes_on: False once no step can gain, or the smoother has broken down.
    """

    point: Point | None
    penalties: Stacked | None
    full_step: FullStep | None
    sites: ep.Sites | None
    jensen: Jensen | None
    misfit: Scalar
    change: Scalar
    iterations: Scalar
    goes_on: Scalar


def linearisation_of(problem: Problem, state: State) -> Linearisation | None:
    """That at a state; `None` for a linear model."""
    problem, point = problem.given(state.jensen), state.point
    if point is None:
        return logarithms.linearise_at_data(problem) if problem.is_positive else None
    return linearise_at(problem, point.path[:-1], point.path[1:])


def state_at(problem: Problem, states: Path | None, sites: ep.Sites | None) -> State:
    """A first state, on a path if the model needs one."""
    m0, point, zeros, full_step = problem.job.system.m0, None, None, None
    if states is not None:
        shapes = m0.shape, states.shape, problem.values.y.shape
        zeros = Stacked(*(np.zeros(shape, m0.dtype) for shape in shapes))
        point = Point(namespace(m0, states).concatenate([m0[None], states]), zeros)
        shape = problem.shape if problem.is_positive else point.path.shape
        full_step = FullStep(np.zeros(shape, m0.dtype), np.ones((), m0.dtype))
    change = np.asarray(np.inf, m0.dtype)
    return State(point, zeros, full_step, sites, None, change, change, np.int32(0), np.True_)


def select(condition: Scalar, yes: Any, no: Any) -> Any:
    """One of two trees, by a condition that may be traced."""
    if namespace(condition) is np:
        return yes if condition else no
    return jax.tree.map(lambda a, b: namespace(condition).where(condition, a, b), yes, no)


def run_pass(loop: Loop, passes: Scalar, job: Job, outputs: Outputs) -> JobResult:
    """Run one of the loop's linear jobs, after so many `passes`."""
    return to_host(run_one_pass(job, loop.strategy, outputs, passes))
