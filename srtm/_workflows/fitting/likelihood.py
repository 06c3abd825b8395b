"""The marginal log-likelihood and its gradient as functions of a vector of parameters."""

import abc
import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from srtm._arrays import Numbers
from srtm._backend.arrays import AnyArray
from srtm._backend.programs import program_in_double
from srtm._data.call import Call, Data, checked_call
from srtm._data.samples import RecordLike, Samples
from srtm._data.sources import arguments_of
from srtm._kalman.outputs import LIKELIHOOD_ONLY, Outputs
from srtm._kalman.regressors import gradient_in_loadings
from srtm._models.base import Model, inspection_of
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._nonlinear.likelihood import IteratedLikelihood
from srtm._runtime.run import run
from srtm._strategies.filters import Filter
from srtm._utilities.progress import Progress
from srtm._workflows.fitting.building import Builder, ChainRule, differentiating
from srtm._workflows.fitting.marginal import MarginalTerm, reaches_diffuse_part
from srtm._workflows.fitting.parameters import Vector, magnitudes_of

Values = list[Float[np.ndarray, "_rows _columns"]]
Found = TypeVar("Found")
Evaluation = tuple[float, Vector | None]

_INVALID: Evaluation = -np.inf, None
_DIFFERENCE = 1e-6  # A step, as a share of a parameter's size.


class Problem(NamedTuple):
    """The arguments of `fit`, with the `model` that the `builder` makes at the `start`."""

    builder: Builder
    start: Vector
    model: Model
    filter: Filter
    y: Data
    u: Numbers | None
    steps: int | None


def likelihood_of(problem: Problem, progress: Progress) -> "Likelihood":
    """The quickest way to evaluate a problem's likelihood."""
    call = checked_call(inspection_of(problem.model), problem.y, problem.u, problem.steps)
    if isinstance(problem.y, RecordLike):
        y, u, _ = arguments_of(problem.y, call.model.plant, problem.u)
        problem = problem._replace(y=y, u=u, steps=(call.cuts or call).steps)
    kind = _Linear if call.is_exact else _Iterated
    if call.model.plant.shape == "any" or overrides_likelihood(problem.filter):
        kind = _Traced
    with differentiating():
        return kind(problem, call, progress)


def overrides_likelihood(filter: Filter) -> bool:
    """Whether it has a `log_likelihood` of its own, which must then be called."""
    return type(filter).log_likelihood is not Filter.log_likelihood


class Likelihood(abc.ABC):
    """Evaluates the log-likelihood of fixed data, and counts each evaluation as progress.

    That is the marginal one if the parameters reach the diffuse part. Otherwise it is the diffuse
    one, which then differs from it by a constant.

    Attributes:
        observed: The number of values in `y` that are not missing.
        steps: The length of the record, or of all a fleet's.
        values: The values of each `Samples` in `y`, or of `y` itself if it is an array.
        is_exact: Whether the model is linear, and all noise normal.
        step: The share of a standard error over which differences of the gradient are best taken.
    """

    step = 1e-4

    def __init__(self, progress: Progress, values: Values, steps: int, *, is_exact: bool) -> None:
        self.values, self.steps, self.is_exact = values, steps, is_exact
        self.observed = sum(int(np.count_nonzero(~np.isnan(table))) for table in values)
        self._progress, self._best = progress, -np.inf
        self._cache: dict[bytes, Evaluation] = {}

    def __call__(self, x: Vector, sizes: Vector | None = None) -> tuple[float, Vector]:
        """The value, which is `-inf` where the model is invalid, and the gradient.

        The `sizes` are changes in the parameters that count as large.
        """
        value, gradient = self._at(x, magnitudes_of(x) if sizes is None else sizes)
        return value, np.zeros_like(x) if gradient is None else gradient

    def value(self, x: Vector) -> float:
        """The log-likelihood, without its gradient."""
        return self._at(x, None)[0]

    def is_valid(self, x: Vector) -> bool:
        """Whether these parameters make a model."""
        return self.value(x) > -np.inf

    @abc.abstractmethod
    def plant(self, x: Vector) -> Plant:
        """The model's matrices."""

    @abc.abstractmethod
    def of_values(self, x: Vector, values: Values) -> float:
        """The model's own, diffuse log-likelihood, had these `values` been measured instead."""

    @abc.abstractmethod
    def _evaluate(self, x: Vector, sizes: Vector | None) -> Evaluation:
        """The value; and the gradient, if there are `sizes` or it comes free."""

    def _at(self, x: Vector, sizes: Vector | None) -> Evaluation:
        cached = self._cache.get(x.tobytes())
        if cached is None or (sizes is not None and cached[1] is None):
            cached = self._cache[x.tobytes()] = self._evaluate(x, sizes)
            self._best = max(self._best, cached[0])
            self._progress.advance(f"evaluations, log-likelihood {self._best:.4f}")
        return cached


class _OfRecord(Likelihood):
    """That of one record, whose `call` is at the starting values."""

    def __init__(self, problem: Problem, call: Call, progress: Progress) -> None:
        values = [np.asarray(source.values) for source in call.placement.sources]
        super().__init__(progress, values, (call.cuts or call).steps, is_exact=call.is_exact)
        self._problem, self._is_array = problem, call.is_array

    def of_values(self, x: Vector, values: Values) -> float:
        problem, y = self._problem, values[0]
        if not self._is_array:
            given = jax.tree.leaves(problem.y, is_leaf=lambda node: isinstance(node, Samples))
            pairs = zip(given, values, strict=True)
            y = [eqx.tree_at(lambda samples: samples.values, *pair) for pair in pairs]
        job = checked_call(Inspection(self.plant(x)), y, problem.u, problem.steps).job
        return float(run(job, problem.filter, LIKELIHOOD_ONLY).log_likelihood)


class _Linear(_OfRecord):
    """JAX differentiates only `build`. The gradient in the matrices comes from the smoother."""

    def __init__(self, problem: Problem, call: Call, progress: Progress) -> None:
        super().__init__(problem, call, progress)
        self._chain_rule = ChainRule(problem.builder, problem.start, call)
        self._y = self.values[0] if call.is_array else problem.y
        is_reached = reaches_diffuse_part(self.plant, problem.start)
        self._term = MarginalTerm(call.job, call.model.plant) if is_reached else None
        self._keeps_regressors = False
        if call.job.coefficients is not None:
            # A loading that is constant at the start may not be so for other parameters.
            start, shares = problem.start, np.random.default_rng(0).random(len(problem.start))
            nearby = self._model(start + 1e-6 * shares * magnitudes_of(start))
            there = nearby and self._call(nearby).job.coefficients
            self._keeps_regressors = not np.array_equal(there, call.job.coefficients)  # pyright: ignore

    def is_valid(self, x: Vector) -> bool:
        return self._model(x) is not None

    def plant(self, x: Vector) -> Plant:
        return self._chain_rule.plant(x)

    def marginal(self, x: Vector, diffuse: Evaluation, call: Call | None = None) -> Evaluation:
        """From the diffuse log-likelihood at `x`, whose `call` may be at hand, to the marginal."""
        value, gradient = diffuse
        if self._term is None or value == -np.inf:
            return diffuse
        call = call or self._call(Inspection(self.plant(x)))
        term, in_job = self._term.of_call(call, gradient is not None)
        value += term.item()
        if gradient is None or in_job is None:
            return value, None
        return value, gradient + self._chain_rule.gradient(x, *in_job)

    def _evaluate(self, x: Vector, sizes: Vector | None) -> Evaluation:
        if (model := self._model(x)) is None:
            return _INVALID
        outputs = LIKELIHOOD_ONLY if sizes is None else Outputs.of("gradient")
        call, gradient = self._call(model), None
        found = run(call.job, self._problem.filter, outputs)
        if sizes is not None:
            system, readings = found.outputs["gradient"]
            system = gradient_in_loadings(call.job, system, readings)
            gradient = self._chain_rule.gradient(x, system, readings)
        return self.marginal(x, (float(found.log_likelihood), gradient), call)

    def _model(self, x: Vector) -> Inspection | None:
        with contextlib.suppress(ValueError):
            return Inspection(self.plant(x))
        return None

    def _call(self, model: Inspection) -> Call:
        return checked_call(
            model,
            self._y,
            self._problem.u,
            self._problem.steps,
            keeps_regressors=self._keeps_regressors,
        )


class _Iterated(_Linear):
    """For limits, counts, outliers and positive models. Each iteration resumes the best so far."""

    step = 1e-2

    def __init__(self, problem: Problem, call: Call, progress: Progress) -> None:
        super().__init__(problem, call, progress)
        self._highest: IteratedLikelihood | None = None

    def is_valid(self, x: Vector) -> bool:
        return self._iterated(x, IteratedLikelihood) is not None

    def _evaluate(self, x: Vector, sizes: Vector | None) -> Evaluation:
        found = self._iterated(x, functools.partial(IteratedLikelihood, nearby=self._highest))
        if found is None or found.value == -np.inf:
            return _INVALID
        if sizes is None:
            gradient = None
        elif found.has_gradient:
            gradient = self._chain_rule.gradient(x, *found.gradient())
        else:
            gradient = self._differences(x, sizes, found)
        value, gradient = self.marginal(x, (found.value, gradient), found.call)
        if value >= self._best:
            self._highest = found
        return value, gradient

    def _differences(self, x: Vector, sizes: Vector, found: IteratedLikelihood) -> Vector:
        """Forward differences, or backward ones where a step forward leaves the valid models."""
        slopes, here = np.full_like(x, np.nan), found.value_near(found.call)
        for i, step in enumerate(np.diag(np.maximum(_DIFFERENCE * sizes, np.spacing(abs(x))))):
            for moved in (x + step, x - step):
                there = self._iterated(moved, lambda call, _: found.value_near(call))
                if there is not None:
                    slopes[i] = (there - here) / (moved[i] - x[i])
                    break
        return slopes

    def _iterated(self, x: Vector, iterate: Callable[[Call, Filter], Found]) -> Found | None:
        """`None` if the model refuses the parameters, or the values refuse the model."""
        with contextlib.suppress(ValueError):
            return iterate(self._call(Inspection(self.plant(x))), self._problem.filter)
        return None


class _Traced(_OfRecord):
    """JAX differentiates the whole call.

    This serves a nonlinear plant, and a filter that overrides `log_likelihood`, as to add a prior.
    """

    def __init__(self, problem: Problem, call: Call, progress: Progress) -> None:
        super().__init__(problem, call, progress)

        def log_likelihood(x: Array) -> AnyArray:
            model = problem.builder(x)
            return problem.filter.log_likelihood(model, problem.y, problem.u, steps=problem.steps)

        self._program = program_in_double(jax.value_and_grad(log_likelihood), problem.start)
        self._linear = _Linear(problem, call, progress) if any(call.model.plant.diffuse) else None

    def plant(self, x: Vector) -> Plant:
        return inspection_of(self._problem.builder.model(x)).plant

    def _evaluate(self, x: Vector, sizes: Vector | None) -> Evaluation:
        value, gradient = self._program(x)
        found = (float(value), np.array(gradient)) if value > -np.inf else _INVALID
        return found if self._linear is None else self._linear.marginal(x, found)
