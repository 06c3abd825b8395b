"""The user's `build` as a function of a vector, and the chain rule through it."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from srtm._backend.arrays import AnyArray, lengthened, to_jax
from srtm._backend.compiling import on_cpu
from srtm._backend.programs import program_in_double
from srtm._data.call import Call
from srtm._data.cuts import cut
from srtm._data.placement import Placement, RepeatingPlacement, source_of_array, with_model_weights
from srtm._kalman.job import Readings
from srtm._models.base import Model, inspection_of
from srtm._models.plant import Plant
from srtm._models.system import System, system_of
from srtm._workflows.fitting.parameters import Layout, Vector

_ASYMMETRY = 1e-3  # As a correlation: well beyond any that a model takes for rounding.


class Builder:
    """Makes the model for a vector of parameters."""

    def __init__(self, build: Callable[[PyTree], Any], layout: Layout) -> None:
        self._build, self.layout = build, layout

    def __call__(self, x: AnyArray) -> Any:
        return self._build(self.layout.unpack(x))

    @on_cpu()
    def model(self, x: Vector, like: Plant | None = None) -> Any:
        """A concrete model, whose arrays have the shapes of any plant that it should be `like`.

        NumPy's arrays go first, since JAX would compile each operation on its own.
        """
        with contextlib.suppress(AttributeError, TypeError), np.errstate(all="ignore"):
            model = _checked(self(x.copy()))
            if like is None or _shapes(inspection_of(model).plant) == _shapes(like):
                return model
        return _checked(self._build(to_jax(self.layout.unpack(x.copy()))))


def layout_of(build: Callable[[PyTree], Any], params: PyTree) -> Layout:
    """The layout that keeps symmetric each matrix that the model needs so, as a covariance."""
    plain = Layout(params)
    start, builder = plain.pack(params), Builder(build, plain)

    def is_valid(moved: np.ndarray, change: np.ndarray | np.floating) -> bool:
        x = start.copy()
        x[moved] += change
        try:
            with warnings.catch_warnings(action="ignore"):
                inspection_of(builder.model(x))
        except ValueError:
            return False
        return True

    def must_be_symmetric(at: np.ndarray) -> bool:
        if at.ndim < 2 or not 1 < at.shape[-1] == at.shape[-2]:
            return False
        if not np.allclose(matrix := start[at], matrix.mT, atol=0):
            return False
        # Towards zero, so that a singular covariance stays one.
        size = np.sqrt(abs(matrix[..., 0, 0] * matrix[..., 1, 1]))
        change = -_ASYMMETRY * np.copysign(size, matrix[..., 1, 0])
        lower, upper = at[..., 1, 0], at[..., 0, 1]
        return not is_valid(lower, change) and is_valid(np.stack([lower, upper]), change)

    places = jax.tree.leaves(plain.unpack(np.arange(len(start))))
    return Layout(params, tuple(i for i, at in enumerate(places) if must_be_symmetric(at)))


@contextlib.contextmanager
def differentiating(name: str = "build") -> Iterator[None]:
    """A context for tracing the user's function of this name, which explains a failure to do so."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"fit differentiates {name}, so {name} must treat its parameters with jax.numpy or "
            "jax.scipy: no numpy, scipy, math, float() or if on their values."
        ) from error


def _checked(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(
            f"build must return a DualRateLinearModel, or another model; "
            f"got {type(model).__name__}."
        )
    return model


def _shapes(plant: Plant) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(plant)]


class ChainRule:
    """The plant for any parameters, and their gradient from that in the arrays of a call's job."""

    def __init__(self, builder: Builder, start: Vector, call: Call) -> None:
        inputs = call.job.readings.u
        # A stationary mean needs the first input. As an argument, it lets fits share a program.
        self._input = None if inputs is None else np.asarray(inputs[0])

        @jax.jit
        def built(x: Array, u: Array | None) -> tuple[list[AnyArray], Plant]:
            plant = inspection_of(builder(x)).plant
            arrays = jax.tree.leaves(system_of(plant, u, call.cuts and call.cuts.times))
            if any(weights is not None for weights in plant.weights):
                arrays.append(_weights_of(plant, call))
            return arrays, plant

        def plant_and_gradient(
            x: Array, u: Array | None, cotangents: list[Array]
        ) -> tuple[Plant, Array]:
            arrays, pull_back, plant = jax.vjp(lambda x: built(x, u), x, has_aux=True)
            pairs = zip(cotangents, arrays, strict=True)
            return plant, pull_back([given.astype(array.dtype) for given, array in pairs])[0]

        self._zeros = [np.zeros(a.shape) for a in built.eval_shape(start, self._input)[0]]
        self._program = program_in_double(plant_and_gradient, start, self._input, self._zeros)

    def plant(self, x: Vector) -> Plant:
        """The model's matrices, unchecked."""
        return self._program(x, self._input, self._zeros)[0]

    def gradient(self, x: Vector, system: System, readings: Readings) -> Vector:
        """That in the parameters, from those in the system and the readings."""
        given = [*jax.tree.leaves(system), readings.weights]
        return np.array(self._program(x, self._input, list(map(_like, self._zeros, given)))[1])


def _weights_of(plant: Plant, call: Call) -> AnyArray:
    """Those of a call's data, where they were placed for another plant."""
    placement, cuts = call.placement, call.cuts
    if isinstance(placement, RepeatingPlacement):
        sources = (source_of_array(plant, placement.sources[0].values, placement.run),)
    else:
        sources = tuple(
            one if one.periods is None else with_model_weights(plant, one, one.periods)
            for one in call.sources
        )
        sources = sources if cuts is None else cut(plant, sources, cuts.steps, cuts.rule)[1]
    return Placement(sources, placement.schedule).weights()


def _like(zero: np.ndarray, cotangent: AnyArray) -> AnyArray:
    """Give a gradient the shape of its array.

    This drops padding, adds the steps that the call left out, and restores any time axis of `R`.
    """
    cotangent = np.asarray(cotangent)
    if cotangent.ndim == zero.ndim:
        return lengthened(cotangent[: len(zero)], len(zero))
    return zero + cotangent
