"""The log-likelihood and its gradient as functions of a vector."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from srtm._arrays import Numbers
from srtm._backend.arrays import AnyArray, lengthened
from srtm._backend.programs import compiled_in_double
from srtm._backend.transfer import to_device
from srtm._core.job import Wanted
from srtm._core.readings import Placement, RepeatingPlacement, source_in_full, source_of_array
from srtm._fitting.parameters import Vector
from srtm._models.base import Model, inspection_of
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._models.system import system_of
from srtm._progress import Progress
from srtm._samples import RecordLike, Samples
from srtm._strategies import routes
from srtm._strategies.arguments import Call, Data, checked_call
from srtm._strategies.filters import Filter
from srtm._strategies.records import arguments_of

# The value at a point, and the gradient if that is asked for or comes free.
Evaluate = Callable[[Vector, bool], tuple[float, Vector | None]]
PlantAt = Callable[[Vector], Plant]
Values = list[Float[np.ndarray, "_rows _columns"]]


class Problem(NamedTuple):
    """What is fitted. `build` takes a vector, and gives `model` at the `start`."""

    build: Callable[[Array], Model]
    start: Vector
    model: Model
    filter: Filter
    y: Data
    u: Numbers | None
    steps: int | None


class Likelihood:
    """Evaluates the log-likelihood of fixed data, and counts each evaluation as progress.

    Attributes:
        observed: The number of values in `y` that are not missing.
        values: Those of each `Samples` in `y`, or of the array that it is.
        plant: Gives the model's numbers at a point.
        is_exact: Whether the model is linear, and all noise normal.
    """

    def __init__(self, problem: Problem, progress: Progress) -> None:
        call = checked_call(inspection_of(problem.model), problem.y, problem.u, problem.steps)
        if isinstance(problem.y, RecordLike):
            y, u, _ = arguments_of(problem.y, call.model.plant, problem.u)
            problem = problem._replace(y=y, u=u, steps=call.steps)
        self.observed = int(np.count_nonzero(call.job.readings.observed))
        self.values: Values = [np.asarray(source.values) for source in call.placement.sources]
        self._problem, self._is_array, self.is_exact = problem, call.is_array, call.is_exact
        self._progress, self._best = progress, -np.inf
        self._known: dict[bytes, tuple[float, Vector | None]] = {}
        is_overridden = type(problem.filter).log_likelihood is not Filter.log_likelihood
        try:
            parts = (
                _all_by_jax(problem)
                if is_overridden or not call.is_exact
                else _by_score(problem, call)
            )
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "fit differentiates build, so build must treat its parameters with "
                "jax.numpy: no numpy, math, float() or if on their values."
            ) from error
        self._evaluate, self.plant = parts

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        """The value, which is `-inf` where the model is invalid, and the gradient."""
        value, gradient = self._at(x, with_gradient=True)
        return value, np.zeros_like(x) if gradient is None else gradient

    def value(self, x: Vector) -> float:
        """The value alone."""
        return self._at(x, with_gradient=False)[0]

    def of_values(self, x: Vector, values: Values) -> float:
        """The model's own log-likelihood, had these `values` been measured instead."""
        problem, y = self._problem, values[0]
        if not self._is_array:
            given = jax.tree.leaves(problem.y, is_leaf=lambda node: isinstance(node, Samples))
            pairs = zip(given, values, strict=True)
            y = [eqx.tree_at(lambda samples: samples.values, *pair) for pair in pairs]
        job = checked_call(Inspection(self.plant(x)), y, problem.u, problem.steps).job
        return float(routes.run(job, problem.filter._strategy, Wanted.LIKELIHOOD).log_likelihood)

    def _at(self, x: Vector, *, with_gradient: bool) -> tuple[float, Vector | None]:
        known = self._known.get(x.tobytes())
        if known is None or (with_gradient and known[1] is None):
            known = self._known[x.tobytes()] = self._evaluate(x, with_gradient)
            self._best = max(self._best, known[0])
            self._progress.advance(f"evaluations, log-likelihood {self._best:.4f}")
        return known


def _by_score(problem: Problem, call: Call) -> tuple[Evaluate, PlantAt]:
    """JAX differentiates only `build`. The rest is an ordinary call, which takes the quickest
    route and gives the gradient in the model's matrices.
    """
    source_of = (
        source_of_array if isinstance(call.placement, RepeatingPlacement) else source_in_full
    )
    values, inputs = call.placement.sources[0].values, call.job.readings.u
    data = values if call.is_array else problem.y, problem.u, problem.steps
    # A stationary mean needs the first input. As an argument, it lets fits share a program.
    first_input = None if inputs is None else np.asarray(inputs[0])

    def numbers_of(plant: Plant, u: AnyArray | None) -> list[AnyArray]:
        """Those of the job's numbers that the model decides."""
        numbers = jax.tree.leaves(system_of(plant, u))
        if call.is_array and any(weights is not None for weights in plant.weights):
            numbers.append(Placement((source_of(plant, values),), call.placement.schedule).taps())
        return numbers

    def plant_and_gradient(x: Array, u: Array | None, slopes: list[Array]) -> tuple[Plant, Array]:
        def built(x: Array) -> tuple[list[AnyArray], Plant]:
            plant = inspection_of(problem.build(x)).plant
            return numbers_of(plant, u), plant

        numbers, pull_back, plant = jax.vjp(built, x, has_aux=True)
        pairs = zip(slopes, numbers, strict=True)
        return plant, pull_back([slope.astype(number.dtype) for slope, number in pairs])[0]

    zeros = [np.zeros(a.shape) for a in numbers_of(inspection_of(problem.model).plant, first_input)]
    program = compiled_in_double(plant_and_gradient, problem.start, first_input, zeros)

    def plant_at(x: Vector) -> Plant:
        return program(x, first_input, zeros)[0]

    def evaluate(x: Vector, with_gradient: bool) -> tuple[float, Vector | None]:
        try:
            model = Inspection(plant_at(x))
        except ValueError:
            return -np.inf, None
        wanted = Wanted.GRADIENT if with_gradient else Wanted.LIKELIHOOD
        found = routes.run(checked_call(model, *data).job, problem.filter._strategy, wanted)
        if found.gradient is None:
            return float(found.log_likelihood), None
        system, readings = found.gradient
        slopes = list(map(_shaped_like, zeros, [*jax.tree.leaves(system), readings.taps]))
        return float(found.log_likelihood), np.array(program(x, first_input, slopes)[1])

    return evaluate, plant_at


def _shaped_like(zero: np.ndarray, slope: AnyArray) -> AnyArray:
    """Without padding, with the steps that a call left out, and with any time axis of `R`'s."""
    slope = np.asarray(slope)
    return lengthened(slope[: len(zero)], len(zero)) if slope.ndim == zero.ndim else zero + slope


def _all_by_jax(problem: Problem) -> tuple[Evaluate, PlantAt]:
    """For a filter with its own `log_likelihood`, such as one that adds a prior; and for
    a model that is iterated.
    """

    def log_likelihood(x: Array) -> AnyArray:
        model = problem.build(x)
        return problem.filter.log_likelihood(model, problem.y, problem.u, steps=problem.steps)

    program = compiled_in_double(jax.value_and_grad(log_likelihood), problem.start)

    def evaluate(x: Vector, _: bool) -> tuple[float, Vector | None]:
        value, gradient = program(x)
        return (float(value), np.array(gradient)) if value > -np.inf else (-np.inf, None)

    return evaluate, lambda x: inspection_of(problem.build(to_device(x))).plant
