"""A plant whose step and channels are any smooth functions."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from srtm._arrays import Integer, Numbers, SupportsArray, as_floats, common_dtype, frozen_copy
from srtm._backend.arrays import AnyArray, is_traced
from srtm._backend.precision import user_has_x64
from srtm._checks import describe, positive_integer
from srtm._labels import NO_LABELS, Labels, checked_names
from srtm._models.arguments import as_matrix
from srtm._models.base import Model, inspection_of
from srtm._models.functions import Derivative, as_vector
from srtm._models.noise import Laws, Noise, parse_noise
from srtm._models.plant import Aggregation, Plant, parse_aggregation
from srtm._typing import Names


class NonlinearModel(Model):
    """A fast nonlinear state, measured by slow aggregates of a function of it.

    ```text
    x[t] = f(x[t-1], u[t]) + w[t],               w ~ N(0, Q)
    y[k] = mean(h(x[k*l : (k+1)*l])) + v[k],     v ~ N(0, R)
    ```

    Give `f` and `h` as functions, or subclass this and define them as methods. Write them for
    one step, with `jax.numpy`; JAX finds their Jacobians. Smoothing gives the most probable
    path, and filtering is the extended Kalman filter.

    Args:
        f: From the state `(nx,)` and the inputs `(nu,)` to the next state. `u` is `None` if a
            call has no inputs.
        h: From the state to the channels, `(ny,)`.
        Q: The covariance of the process noise, `(nx, nx)`, which may be singular.
        R: The covariance of a measurement's noise, `(ny, ny)`, which may be singular.
        m0: The prior mean, of the state just before step 0.
        P0: The prior covariance.
        l: The number of fast steps in an interval.
        dt: The duration of a step, if `f` is the state's derivative. `Q` is then a spectral
            density. Each step is integrated to a tolerance, with its Jacobian and the covariance
            `dP = J P + P Jᵀ + Q` of its noise, and `h` is read at its end.
        substeps: The fewest Runge-Kutta steps in one of `dt`. At most 2,000 times as many are
            tried, so raise it for a stiff plant, or for a brief event that they could step over.
        inputs: A name for each entry of `u`. A table of inputs is matched to them.

    The other arguments are those of `DualRateLinearModel`.
    """

    Q: Float[AnyArray, "*time nx nx"]
    R: Float[AnyArray, "*rows ny ny"]
    m0: Float[AnyArray, " nx"]
    P0: Float[AnyArray, "nx nx"]
    _dt: Float[AnyArray, ""] | None
    _given: dict[str, Any]
    _weights: tuple[Float[AnyArray, " _"] | None, ...]
    _laws: Laws
    l: int = eqx.field(static=True)
    aggregation: tuple[str, ...] = eqx.field(static=True)
    _sizes: tuple[int, int] = eqx.field(static=True)  # The states, and the substeps.
    _labels: Labels = eqx.field(static=True, default=NO_LABELS, kw_only=True)

    def __init__(
        self,
        *,
        f: Callable[[Array, Any], Any] | None = None,
        h: Callable[[Array], Any] | None = None,
        Q: Numbers,
        R: Numbers,
        m0: Numbers,
        P0: Numbers,
        l: Integer,
        dt: float | SupportsArray | None = None,
        substeps: Integer = 1,
        aggregation: Aggregation = "mean",
        noise: Noise = None,
        states: Names[str] | None = None,
        channels: Names[str] | None = None,
        inputs: Names[str] | None = None,
    ) -> None:
        self._given = {name: self._function(name, g) for name, g in {"f": f, "h": h}.items()}
        dtype = common_dtype(Q, R, m0, P0)
        self.Q, self.R, self.P0 = (
            frozen_copy(as_matrix(name, a), dtype) for name, a in {"Q": Q, "R": R, "P0": P0}.items()
        )
        mean = as_floats("m0", m0)
        self.m0 = frozen_copy(mean[None] if mean.ndim == 0 else mean, dtype)
        self.l = positive_integer("l", l)
        nx, ny = len(self.m0), self.R.shape[-1]
        self._sizes = nx, positive_integer("substeps", substeps)
        if dt is None and self._sizes[1] > 1:
            raise ValueError("substeps divides dt, which is None. Give dt= if f is a derivative.")
        self._dt = None if dt is None else frozen_copy(_duration(dt), dtype)
        self._labels = Labels(
            checked_names("states", states, nx),
            checked_names("channels", channels, ny),
            inputs=checked_names("inputs", inputs, None),
        )
        self.aggregation, weights = parse_aggregation(aggregation, ny, self._labels.channels)
        self._weights = jax.tree.map(lambda w: frozen_copy(w, dtype), weights)
        self._laws = parse_noise(noise, ny, self._labels.channels)

    def __check_init__(self) -> None:
        inspection_of(self)

    if TYPE_CHECKING:  # A subclass may name the arguments as it likes.
        f: Any
        h: Any
    else:

        def f(self, x, u):
            """The next state with no noise; or with `dt`, the state's derivative."""
            return self._given["f"](x, u)

        def h(self, x):
            """The channels' values at one step."""
            return self._given["h"](x)

    @property
    def _plant(self) -> Plant:
        (nx, _), ny = self._sizes, len(self.aggregation)
        Q = self.Q
        if self._dt is not None and hasattr(Q, "dtype"):
            Q = Q * self._dt if is_traced(Q, self._dt) else np.asarray(Q) * np.asarray(self._dt)
        A, B, C = (
            np.zeros((rows, n), getattr(Q, "dtype", None))
            for rows, n in [(nx, nx), (nx, 0), (ny, nx)]
        )
        structure = self.aggregation, (False,) * nx, self.l, self._labels, self._laws, "any"
        return Plant(A, B, C, Q, self.R, self.m0, self.P0, None, self._weights, *structure)

    @property
    def _functions(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        (nx, substeps), dt = self._sizes, self._dt
        own = self if user_has_x64() else jax.tree.map(_for_tracing, self)
        f = as_vector("f", own.f, nx, "one for each entry of m0")
        h = as_vector("h", own.h, len(self.aggregation), "one for each row of R")
        return f if dt is None else Derivative(f, dt, substeps), h

    def _function(self, name: str, given: Any) -> Any:
        is_method = getattr(type(self), name) is not getattr(NonlinearModel, name)
        if is_method != (given is None):
            fault = "is both a method and an argument" if is_method else "is missing"
            raise TypeError(f"{name} {fault}. Pass {name}=, or define it in a subclass.")
        if not (is_method or callable(given)):
            raise TypeError(f"{name} must be a function; got {describe(given)}.")
        # A plain function would be a leaf, which no transformation takes.
        is_leaf = jax.tree_util.all_leaves([given])
        return jax.tree_util.Partial(given) if is_leaf else given


def _for_tracing(leaf: Any) -> Any:
    """A field as `f` and `h` need it: a JAX array, in the precision of the state.

    With x64 off a model keeps its arrays as NumPy's, which a tracer cannot index.
    """
    if not (isinstance(leaf, AnyArray) and jnp.issubdtype(leaf.dtype, np.number)):
        return leaf
    dtype = float if jnp.issubdtype(leaf.dtype, np.floating) else leaf.dtype
    return frozen_copy(leaf, np.dtype(jax.dtypes.canonicalize_dtype(dtype)))


def _duration(dt: Any) -> Any:
    duration = as_floats("dt", dt)
    if duration.ndim or not (is_traced(duration) or 0 < duration < np.inf):
        raise ValueError(f"dt must be one positive, finite number; got {dt}.")
    return duration
