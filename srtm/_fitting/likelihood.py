"""The log-likelihood and its gradient as functions of a vector.

Only the user's `build` is differentiated by JAX. The rest is an ordinary call, which takes
the quickest route and gives the gradient in the model's matrices.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from srtm._arrays import as_floats
from srtm._backend.arrays import AnyArray
from srtm._backend.compiling import compiled_in_double
from srtm._core.job import Wanted
from srtm._core.readings import RepeatingPlacement
from srtm._fitting.parameters import Layout, Vector
from srtm._models.inspection import Inspection
from srtm._models.linear import DualRateLinearModel, inspection_of
from srtm._models.plant import Plant
from srtm._models.system import system_of
from srtm._progress import Progress
from srtm._strategies import routes
from srtm._strategies.arguments import checked_call
from srtm._strategies.filters import Filter


class Likelihood:
    """Evaluates the log-likelihood of fixed data, and counts each evaluation as progress.

    Attributes:
        observed: The number of values in `y` that are not missing.
    """

    def __init__(
        self,
        build: Callable[[PyTree], DualRateLinearModel],
        layout: Layout,
        filter: Filter,
        data: tuple[Any, Any, int | None],
        model: DualRateLinearModel,
        progress: Progress,
    ) -> None:
        y, u, steps = data
        call = checked_call(inspection_of(model), y, u, steps)
        if is_array := isinstance(call.placement, RepeatingPlacement):
            y = call.placement.sources[0].values
        self._data = y, None if u is None else as_floats("u", u), steps
        self.observed = int(np.count_nonzero(call.job.readings.observed))
        self._strategy, self._progress, self._best = filter._strategy, progress, -np.inf
        self._known: dict[bytes, tuple[float, Vector | None]] = {}

        def numbers_of(plant: Plant, u: AnyArray | None) -> list[AnyArray]:
            """Those of the job's numbers that the model decides."""
            numbers = jax.tree.leaves(system_of(plant, u))
            if is_array and any(weights is not None for weights in plant.weights):
                numbers.append(RepeatingPlacement(plant, y, 1, 0).taps())
            return numbers

        def built(x: Float[Array, " p"], u: Array | None) -> tuple[list[AnyArray], Plant]:
            plant = inspection_of(build(layout.unpack(x))).plant
            return numbers_of(plant, u), plant

        def plant_and_gradient(
            x: Array, u: Array | None, slopes: list[Array]
        ) -> tuple[Plant, Array]:
            numbers, pull_back, plant = jax.vjp(lambda x: built(x, u), x, has_aux=True)
            pairs = zip(slopes, numbers, strict=True)
            return plant, pull_back([slope.astype(number.dtype) for slope, number in pairs])[0]

        # A stationary mean needs the first input. As an argument, it lets fits share a program.
        self._u = u = None if call.job.readings.u is None else np.asarray(call.job.readings.u[0])
        self._no_slopes = [np.zeros(a.shape) for a in numbers_of(inspection_of(model).plant, u)]
        try:
            x = np.zeros(len(layout.names))
            self._program = compiled_in_double(plant_and_gradient, x, u, self._no_slopes)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "fit differentiates build, so build must treat its parameters with "
                "jax.numpy: no numpy, math, float() or if on their values."
            ) from error

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        """The value, which is `-inf` where the model is invalid, and the gradient."""
        value, gradient = self._known.get(x.tobytes(), (0, None))
        if gradient is None:
            value, slopes = self._evaluate(x, Wanted.GRADIENT)
            gradient = (
                np.array(self._program(x, self._u, slopes)[1]) if slopes else np.zeros_like(x)
            )
            self._known[x.tobytes()] = value, gradient
        return value, gradient

    def value(self, x: Vector) -> float:
        """The value alone."""
        if x.tobytes() not in self._known:
            self._known[x.tobytes()] = self._evaluate(x, Wanted.LIKELIHOOD)[0], None
        return self._known[x.tobytes()][0]

    def _evaluate(self, x: Vector, wanted: Wanted) -> tuple[float, list[np.ndarray]]:
        plant, _ = self._program(x, self._u, self._no_slopes)
        try:
            model = Inspection(plant)
        except ValueError:
            return -np.inf, []
        found = routes.run(checked_call(model, *self._data).job, self._strategy, wanted)
        value, slopes = float(found.log_likelihood), []
        self._best = max(self._best, value)
        self._progress.advance(f"evaluations, log-likelihood {self._best:.4f}")
        if found.gradient is not None:
            system, readings = found.gradient
            # Padding is cut off, and an `R` that samples ignore gets its time axis back.
            pairs = zip([*jax.tree.leaves(system), readings.taps], self._no_slopes, strict=False)
            slopes = [
                zeros + np.asarray(slope)[: len(zeros) if slope.ndim == zeros.ndim else None]
                for slope, zeros in pairs
            ]
        return value, slopes
