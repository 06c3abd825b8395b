"""The user's `build` as a function of a vector, and the chain rule through it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from srtm._backend.arrays import AnyArray, lengthened, to_jax
from srtm._backend.compiling import on_cpu
from srtm._backend.programs import program_in_double
from srtm._data.call import Call
from srtm._data.placement import Placement, RepeatingPlacement, source_in_full, source_of_array
from srtm._kalman.job import Readings
from srtm._models.base import Model, inspection_of
from srtm._models.plant import Plant
from srtm._models.system import System, system_of
from srtm._workflows.fitting.parameters import Layout, Vector


class Builder:
    """Makes the model for a vector of parameters."""

    def __init__(self, build: Callable[[PyTree], Any], layout: Layout) -> None:
        self._build, self._layout = build, layout

    def __call__(self, x: AnyArray) -> Any:
        return self._build(self._layout.unpack(x))

    @on_cpu()
    def model(self, x: Vector, like: Plant | None = None) -> Any:
        """A concrete model, whose arrays have the shapes of any plant that it should be `like`.

        NumPy's arrays go first, since JAX would compile each operation on its own.
        """
        with contextlib.suppress(AttributeError, TypeError), np.errstate(all="ignore"):
            model = _checked(self(x.copy()))
            if like is None or _shapes(inspection_of(model).plant) == _shapes(like):
                return model
        return _checked(self._build(to_jax(self._layout.unpack(x.copy()))))


@contextlib.contextmanager
def differentiating() -> Iterator[None]:
    """A context for tracing `build`, which explains a failure to do so."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "fit differentiates build, so build must treat its parameters with "
            "jax.numpy: no numpy, math, float() or if on their values."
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
        placement, inputs = call.placement, call.job.readings.u
        # A stationary mean needs the first input. As an argument, it lets fits share a program.
        self._input = None if inputs is None else np.asarray(inputs[0])

        @jax.jit
        def built(x: Array, u: Array | None) -> tuple[list[AnyArray], Plant]:
            plant = inspection_of(builder(x)).plant
            arrays = jax.tree.leaves(system_of(plant, u, call.cuts and call.cuts.times))
            if call.is_array and any(weights is not None for weights in plant.weights):
                arrays.append(_weights_of(plant, placement))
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


def _weights_of(plant: Plant, placement: Placement) -> AnyArray:
    """Those of an array of data, where it was placed for another plant."""
    values = placement.sources[0].values
    if isinstance(placement, RepeatingPlacement):
        source = source_of_array(plant, values, placement.run)
    else:
        source = source_in_full(plant, values)
    return Placement((source,), placement.schedule).weights()


def _like(zero: np.ndarray, cotangent: AnyArray) -> AnyArray:
    """Give a gradient the shape of its array.

    This drops padding, adds the steps that the call left out, and restores any time axis of `R`.
    """
    cotangent = np.asarray(cotangent)
    if cotangent.ndim == zero.ndim:
        return lengthened(cotangent[: len(zero)], len(zero))
    return zero + cotangent
