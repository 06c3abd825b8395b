"""The log-likelihood and its gradient as one compiled function of a vector."""

import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float, PyTree

from srtm._arrays import as_floats
from srtm._compiling import quick_jit
from srtm._fitting.parameters import Layout, Vector
from srtm._models.linear import DualRateLinearModel
from srtm._progress import Progress
from srtm._samples import Samples
from srtm._strategies.filters import Filter


class _Builder:
    """`build` on a vector. Two are equal if they trace to the same program.

    That lets fits share compiled code. Going by the function's identity, as `jax.jit`
    does, would reuse stale code after a change to a global variable that `build` reads.
    """

    def __init__(self, build: Callable[[PyTree], DualRateLinearModel], layout: Layout) -> None:
        self._build, self._layout = build, layout
        vector = jax.ShapeDtypeStruct((len(layout.names),), jnp.float64)
        try:
            traced = jax.jit(lambda x: eqx.filter(self(x), eqx.is_array)).trace(vector)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "fit differentiates build, so build must treat its parameters with "
                "jax.numpy: no numpy, math, float() or if on their values."
            ) from error
        lowered, constants = traced.lower(), tuple(map(pickle.dumps, _constants(traced.jaxpr)))
        self._program = (lowered.as_text(), lowered.out_tree, constants)

    def __call__(self, x: Float[Array, " p"]) -> DualRateLinearModel:
        return self._build(self._layout.unpack(x))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Builder) and self._program == other._program

    def __hash__(self) -> int:
        return hash(self._program[0])


def _constants(jaxpr: Any) -> Iterator[Any]:
    """The numbers that a program holds. Later versions of JAX leave them out of its text."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from _constants(inner)


@functools.partial(quick_jit, jit=eqx.filter_jit)
@eqx.filter_value_and_grad
def _value_and_gradient(
    x: Float[Array, " p"], builder: _Builder, filter: Filter, y: Any, u: Any, steps: int | None
) -> Float[Array, ""]:
    return filter.log_likelihood(builder(x), y, u, steps=steps)


class Likelihood:
    """Evaluates the log-likelihood of fixed data, and counts each call as progress.

    Attributes:
        observed: The number of values in `y` that are not missing.
    """

    def __init__(
        self,
        build: Callable[[PyTree], DualRateLinearModel],
        layout: Layout,
        filter: Filter,
        data: tuple[Any, Any, int | None],
        progress: Progress,
    ) -> None:
        y, u, steps = data
        sources = y if isinstance(y, list | tuple) else [y]
        if all(isinstance(source, Samples) for source in sources):
            values = [source.values for source in sources]
        else:
            values = [y := jnp.asarray(as_floats("y", y))]
        self.observed = sum(int(np.sum(~np.isnan(array))) for array in values)
        u = None if u is None else jnp.asarray(as_floats("u", u))
        self._arguments = (_Builder(build, layout), filter, y, u, steps)
        self._progress, self._best = progress, -np.inf

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        """The value, which is `-inf` where the model is invalid, and the gradient."""
        value, gradient = jax.device_get(_value_and_gradient(x, *self._arguments))
        value = float(value) if np.isfinite(value) else -np.inf
        self._best = max(self._best, value)
        self._progress.advance(f"evaluations, log-likelihood {self._best:.4f}")
        return value, gradient
