"""The dual-rate linear model, which every other model extends."""

import weakref
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from srtm._arrays import Integer, Numbers, SupportsArray, as_floats, common_dtype, on_device
from srtm._backend.arrays import AnyArray, is_traced
from srtm._backend.meshes import with_automatic_axes
from srtm._backend.transfer import to_device
from srtm._checks import Verdict, describe, positive_integer, require_memory, typechecked
from srtm._models.aggregation import Aggregation, parse_aggregation
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._models.simulation import simulate
from srtm._models.validation import checked_inputs

Start = Numbers | Literal["stationary"] | None
Diffuse = bool | Sequence[bool | np.bool_] | SupportsArray


class DualRateLinearModel(eqx.Module):
    """A fast linear state, measured by slow aggregates of it.

    ```text
    x[t] = A x[t-1] + B u[t] + w[t],           w ~ N(0, Q)
    y[k] = mean(C x[k*l : (k+1)*l]) + v[k],    v ~ N(0, R)
    ```

    The prior `N(m0, P0)` is on the state just before step 0. Matrices may be lists,
    NumPy or JAX arrays, and a scalar is a 1×1 matrix. To describe a plant by its
    physical parameters, subclass this and call `super().__init__`.

    Args:
        A: The transition, `(nx, nx)`. Like `B`, `C` and `Q`, it may have a leading axis
            of `T` steps.
        C: The channels that are measured, `(ny, nx)`.
        Q: The covariance of the process noise, which may be singular.
        R: The covariance of a measurement's noise, which may be singular. It may have a
            leading axis of `N` measurements.
        l: The number of fast steps in an interval.
        B: The effect of the inputs, `(nx, nu)`, if there are any.
        m0: The prior mean, zeros by default, or `"stationary"`: at rest under `u[0]`.
        P0: The prior covariance, or `"stationary"`. The rows and columns of diffuse
            states are ignored, and it may be left out if all are diffuse.
        diffuse: `True`, or a mask of the states about which nothing is known at first.
        aggregation: `"mean"`, `"sum"`, `"first"`, `"last"`, or weights whose last entry
            falls on the interval's last step; they may be longer than `l`. A dict sets
            it for some channels, and the others keep the mean.

    A stationary `m0` or `P0` follows the other matrices, so its attribute is `None`.
    """

    A: Float[Array, "*time nx nx"]
    B: Float[Array, "*time nx nu"] | None
    C: Float[Array, "*time ny nx"]
    Q: Float[Array, "*time nx nx"]
    R: Float[Array, "*rows ny ny"]
    m0: Float[Array, " nx"] | None
    P0: Float[Array, "nx nx"] | None
    _weights: tuple[Float[Array, " _"] | None, ...]
    l: int = eqx.field(static=True)
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    aggregation: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        *,
        A: Numbers,
        C: Numbers,
        Q: Numbers,
        R: Numbers,
        l: Integer,
        B: Numbers | None = None,
        m0: Start = None,
        P0: Start = None,
        diffuse: Diffuse = False,
        aggregation: Aggregation = "mean",
    ) -> None:
        # Mixed precision would break the loops, whose states keep one type.
        dtype = common_dtype(A, B, C, Q, R, m0, P0)

        def matrix(name: str, value: Any) -> Array:
            return on_device(_matrix(name, value), dtype)

        self.A, self.C = matrix("A", A), matrix("C", C)
        self.Q, self.R = matrix("Q", Q), matrix("R", R)
        self.B = None if B is None else matrix("B", B)
        self.l = positive_integer("l", l)
        nx, ny = self.A.shape[-2], self.C.shape[-2]
        self.diffuse = _mask(diffuse, nx)
        self.aggregation, weights = parse_aggregation(aggregation, ny)
        self._weights = jax.tree.map(lambda w: on_device(w, dtype), weights)

        if P0 is None and not all(self.diffuse):
            raise ValueError(
                'P0 is missing. Give the prior covariance, P0="stationary", or '
                "diffuse=True if nothing is known about the start."
            )
        P0 = np.zeros((nx, nx)) if P0 is None else P0
        self.P0 = None if _is_stationary("P0", P0) else matrix("P0", P0)
        if _is_stationary("m0", m0):
            self.m0 = None
        else:
            mean = np.zeros(nx) if m0 is None else as_floats("m0", m0)
            self.m0 = on_device(mean[None] if mean.ndim == 0 else mean, dtype)
        inspection_of(self)

    def __check_init__(self) -> None:
        inspection_of(self)  # A subclass may have changed a matrix since.

    @property
    def nx(self) -> int:
        """The number of states."""
        return len(self.diffuse)

    @property
    def ny(self) -> int:
        """The number of channels."""
        return len(self.aggregation)

    @with_automatic_axes
    @typechecked
    def simulate(
        self, key: PRNGKeyArray, intervals: Integer, u: Numbers | None = None
    ) -> tuple[Float[Array, "T nx"], Float[Array, "N ny"]]:
        """Draw a path of the state and its measurements. Diffuse states start at `m0`.

        Args:
            key: A JAX random key.
            intervals: The number `N` of measurements; there are `T = N * l` steps.
            u: The inputs: `(T, nu)`, `(T,)` for one input, or `(nu,)` held constant.

        Returns:
            The states and the measurements. A measurement whose weights reach before
            step 0 is NaN.
        """
        intervals = positive_integer("intervals", intervals)
        inspection, verdict = inspection_of(self), Verdict()
        plant = inspection.plant
        steps = intervals * self.l
        require_memory(
            f"A simulation of {steps:,} steps",
            4 * (steps * self.nx + intervals * self.ny) * plant.A.dtype.itemsize,
            "Simulate fewer intervals at a time, or use a coarser step.",
        )
        u = checked_inputs(plant, u, steps, verdict)
        if plant.R.ndim == 3 and len(plant.R) != intervals:
            raise ValueError(f"R varies over {len(plant.R)} rows; got {intervals=}.")
        u = u if u is None else u.astype(plant.A.dtype)
        x, y = simulate(plant, inspection.system(plant.A.dtype, u), key, intervals, u)
        if not is_traced(x):
            message = "The simulated state overflowed{row}, since A is unstable."
            verdict.forbid(~np.isfinite(x), message)
        return to_device((x, y))

    def __repr__(self) -> str:
        facts = [f"nx={self.nx}", f"ny={self.ny}", f"l={self.l}"]
        if (shape := getattr(self.B, "shape", None)) is not None:
            facts.insert(2, f"nu={shape[-1]}")
        if (names := set(self.aggregation)) != {"mean"}:
            shown = self.aggregation if len(names) > 1 else names.pop()
            facts.append(f"aggregation={shown!r}")
        if any(self.diffuse):
            facts.append(f"diffuse={all(self.diffuse) or self.diffuse}")
        return f"{type(self).__name__}({', '.join(facts)})"

    @property
    def _step_length(self) -> Float[Array, ""] | None:
        """The duration of a step, if the matrices describe continuous time."""
        return None


# Kept beside each living model, since one more attribute would change its tree structure.
_inspections: dict[int, Inspection] = {}


def inspection_of(model: DualRateLinearModel) -> Inspection:
    """The model, checked. One that `tree_at` or a transformation has made is checked anew."""
    matrices = model.A, model.B, model.C, model.Q, model.R, model.m0, model.P0
    dt = model._step_length
    given = Plant(*matrices, dt, model._weights, model.aggregation, model.diffuse, model.l)
    inspection = _inspections.get(id(model))
    if inspection is None or not inspection.is_of(given):
        inspection = Inspection(given)
        # NumPy's arrays can change in place.
        if not inspection.is_traced and all(isinstance(a, Array) for a in jax.tree.leaves(given)):
            _inspections[id(model)] = inspection
            weakref.finalize(model, _inspections.pop, id(model), None)
    return inspection


def _matrix(name: str, value: Numbers) -> AnyArray:
    array = as_floats(name, value)
    if array.ndim == 0:
        return array.reshape(1, 1)
    if array.ndim == 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a matrix; got shape {array.shape}. Write a row as "
            "[[a, b]], a column as [[a], [b]], and variances with np.diag."
        )
    return array


def _is_stationary(name: str, prior: Start) -> bool:
    if isinstance(prior, str) and prior != "stationary":
        raise ValueError(f'{name} must be numbers or "stationary"; got {prior!r}.')
    return isinstance(prior, str)


def _mask(diffuse: Diffuse, nx: int) -> tuple[bool, ...]:
    if is_traced(diffuse) or (mask := np.asarray(diffuse)).dtype != bool:
        raise TypeError(
            "diffuse must be True, False or a concrete mask of booleans, one for each "
            f"state; got {describe(diffuse)}."
        )
    if mask.shape not in ((), (nx,)):
        raise ValueError(f"diffuse must have shape {(nx,)}; got {mask.shape}.")
    return tuple(np.broadcast_to(mask, nx).tolist())
