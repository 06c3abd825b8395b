"""The log-likelihood and its gradient as functions of a vector, and the test for no maximum."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from srtm._arrays import Numbers
from srtm._backend.arrays import AnyArray, lengthened, to_device
from srtm._backend.programs import compiled_in_double
from srtm._data.call import Call, Data, checked_call
from srtm._data.placement import Placement, RepeatingPlacement, source_in_full, source_of_array
from srtm._data.samples import RecordLike, Samples
from srtm._data.sources import arguments_of
from srtm._kalman.outputs import LIKELIHOOD_ONLY, Outputs
from srtm._models.base import Model, inspection_of
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._models.system import system_of
from srtm._runtime.run import run
from srtm._strategies.filters import Filter
from srtm._utilities.progress import Progress
from srtm._workflows.fitting.parameters import Vector

# The value at a point, and the gradient if that is asked for or comes free.
Evaluate = Callable[[Vector, bool], tuple[float, Vector | None]]
PlantAt = Callable[[Vector], Plant]
Values = list[Float[np.ndarray, "_rows _columns"]]

_ROUNDING = 64 * np.finfo(float).eps  # A perturbation in the data's last digits.
_STALLING = 1e-5  # Of the data's spread: noise this small can stop a search that is still rising.


class Problem(NamedTuple):
    """The arguments of `fit`. Here `build` takes a vector, and gives `model` at the `start`."""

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
        values: The values of each `Samples` in `y`, or of `y` itself if it is an array.
        plant: Gives the model's matrices for a vector of parameters.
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
        self._cache: dict[bytes, tuple[float, Vector | None]] = {}
        is_overridden = type(problem.filter).log_likelihood is not Filter.log_likelihood
        try:
            parts = (
                _by_autodiff(problem)
                if is_overridden or not call.is_exact
                else _by_chain_rule(problem, call)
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
        """The log-likelihood, without its gradient."""
        return self._at(x, with_gradient=False)[0]

    def of_values(self, x: Vector, values: Values) -> float:
        """The model's own log-likelihood, had these `values` been measured instead."""
        problem, y = self._problem, values[0]
        if not self._is_array:
            given = jax.tree.leaves(problem.y, is_leaf=lambda node: isinstance(node, Samples))
            pairs = zip(given, values, strict=True)
            y = [eqx.tree_at(lambda samples: samples.values, *pair) for pair in pairs]
        job = checked_call(Inspection(self.plant(x)), y, problem.u, problem.steps).job
        return float(run(job, problem.filter, LIKELIHOOD_ONLY).log_likelihood)

    def _at(self, x: Vector, *, with_gradient: bool) -> tuple[float, Vector | None]:
        cached = self._cache.get(x.tobytes())
        if cached is None or (with_gradient and cached[1] is None):
            cached = self._cache[x.tobytes()] = self._evaluate(x, with_gradient)
            self._best = max(self._best, cached[0])
            self._progress.advance(f"evaluations, log-likelihood {self._best:.4f}")
        return cached


def _by_chain_rule(problem: Problem, call: Call) -> tuple[Evaluate, PlantAt]:
    """Evaluate by the chain rule, with JAX differentiating only `build`.

    The gradient with respect to the model's matrices comes from the filter and the smoother.
    """
    source_of = (
        source_of_array if isinstance(call.placement, RepeatingPlacement) else source_in_full
    )
    values, inputs = call.placement.sources[0].values, call.job.readings.u
    data = values if call.is_array else problem.y, problem.u, problem.steps
    # A stationary mean needs the first input. As an argument, it lets fits share a program.
    first_input = None if inputs is None else np.asarray(inputs[0])

    def arrays_of(plant: Plant, u: AnyArray | None) -> list[AnyArray]:
        """The arrays of the job that depend on the parameters."""
        arrays = jax.tree.leaves(system_of(plant, u))
        if call.is_array and any(weights is not None for weights in plant.weights):
            arrays.append(Placement((source_of(plant, values),), call.placement.schedule).weights())
        return arrays

    def plant_and_gradient(
        x: Array, u: Array | None, cotangents: list[Array]
    ) -> tuple[Plant, Array]:
        def built(x: Array) -> tuple[list[AnyArray], Plant]:
            plant = inspection_of(problem.build(x)).plant
            return arrays_of(plant, u), plant

        arrays, pull_back, plant = jax.vjp(built, x, has_aux=True)
        pairs = zip(cotangents, arrays, strict=True)
        return plant, pull_back([cotangent.astype(array.dtype) for cotangent, array in pairs])[0]

    zeros = [np.zeros(a.shape) for a in arrays_of(inspection_of(problem.model).plant, first_input)]
    program = compiled_in_double(plant_and_gradient, problem.start, first_input, zeros)

    def plant_at(x: Vector) -> Plant:
        return program(x, first_input, zeros)[0]

    def evaluate(x: Vector, with_gradient: bool) -> tuple[float, Vector | None]:
        try:
            model = Inspection(plant_at(x))
        except ValueError:
            return -np.inf, None
        outputs = Outputs.of("gradient") if with_gradient else LIKELIHOOD_ONLY
        found = run(checked_call(model, *data).job, problem.filter, outputs)
        if not with_gradient:
            return float(found.log_likelihood), None
        system, readings = found.outputs["gradient"]
        cotangents = list(map(_shaped_like, zeros, [*jax.tree.leaves(system), readings.weights]))
        return float(found.log_likelihood), np.array(program(x, first_input, cotangents)[1])

    return evaluate, plant_at


def _shaped_like(zero: np.ndarray, cotangent: AnyArray) -> AnyArray:
    """Give a gradient the shape of its array.

    This drops padding, adds the steps that the call left out, and restores any time axis of `R`.
    """
    cotangent = np.asarray(cotangent)
    return (
        lengthened(cotangent[: len(zero)], len(zero))
        if cotangent.ndim == zero.ndim
        else zero + cotangent
    )


def _by_autodiff(problem: Problem) -> tuple[Evaluate, PlantAt]:
    """Evaluate with JAX differentiating the whole call.

    This serves a model that is iterated, and a filter that overrides `log_likelihood`, as to add a
    prior.
    """

    def log_likelihood(x: Array) -> AnyArray:
        model = problem.build(x)
        return problem.filter.log_likelihood(model, problem.y, problem.u, steps=problem.steps)

    program = compiled_in_double(jax.value_and_grad(log_likelihood), problem.start)

    def evaluate(x: Vector, _: bool) -> tuple[float, Vector | None]:
        value, gradient = program(x)
        return (float(value), np.array(gradient)) if value > -np.inf else (-np.inf, None)

    return evaluate, lambda x: inspection_of(problem.build(to_device(x))).plant


def matches_exactly(
    likelihood: Likelihood, start: Vector, x: Vector, *, has_stalled: bool = False
) -> bool:
    """Whether the model at `x` matches its data exactly, so that the likelihood is unbounded.

    The test is whether a tiny perturbation of the data makes the likelihood collapse. Looking for
    a maximum would not do: rounding acts as noise, and can create one at the data's last digit.
    """
    if not likelihood.is_exact:  # Counts and limits cannot be perturbed.
        return False
    rng = np.random.default_rng(0)

    def perturbation_of(
        values: Float[np.ndarray, "rows columns"],
    ) -> Float[np.ndarray, "rows columns"]:
        high = np.fmax.reduce(values, initial=-np.inf)
        low = np.fmin.reduce(values, initial=np.inf)
        spread = np.select([high > low, high != 0], [high - low, np.abs(high)], 1)
        least = _STALLING * spread if has_stalled else 0
        return np.maximum(_ROUNDING * np.abs(values), least) * rng.choice([-1, 1], values.shape)

    perturbations = [perturbation_of(values) for values in likelihood.values]
    up, down = (
        jax.tree.map(move, likelihood.values, perturbations) for move in (np.add, np.subtract)
    )
    unperturbed = likelihood.of_values(x, likelihood.values)
    # The perturbations' sum of squares in units of the noise, or NaN if that noise underflows.
    cost = 2 * unperturbed - likelihood.of_values(x, up) - likelihood.of_values(x, down)
    # With real noise this is near 0. The margin allows for the likelihood's own rounding.
    collapses = not cost < 10 + 0.01 * likelihood.observed + 1e-9 * abs(unperturbed)
    # Values that are exact under any parameters allow no perturbation at the start either.
    return collapses and likelihood.of_values(start, up) > -np.inf
