"""The dual-rate linear model, which every other model extends."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from srtm._arrays import Integer, Numbers, as_floats, common_dtype, frozen_copy
from srtm._backend.arrays import AnyArray
from srtm._checks import positive_integer
from srtm._labels import NO_LABELS, Labels, checked_names
from srtm._models.arguments import Diffuse, Start, as_matrix, diffuse_mask, is_stationary
from srtm._models.base import Model, inspection_of
from srtm._models.noise import Laws, Noise, parse_noise
from srtm._models.plant import Aggregation, Plant, parse_aggregation
from srtm._typing import Names


class DualRateLinearModel(Model):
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
        noise: `StudentT`, `Poisson` or, for `Positive`, `LogNormal` in place of normal noise; or a
            dict of these by channel.
        states: A name for each state. Names stand wherever numbers do, and label the results.
        channels: A name for each row of `C`.
        inputs: A name for each column of `B`. A table of inputs is matched to them.

    A stationary `m0` or `P0` follows the other matrices, so its attribute is `None`.
    """

    A: Float[AnyArray, "*time nx nx"]
    B: Float[AnyArray, "*time nx nu"] | None
    C: Float[AnyArray, "*time ny nx"]
    Q: Float[AnyArray, "*time nx nx"]
    R: Float[AnyArray, "*rows ny ny"]
    m0: Float[AnyArray, " nx"] | None
    P0: Float[AnyArray, "nx nx"] | None
    _weights: tuple[Float[AnyArray, " _"] | None, ...]
    l: int = eqx.field(static=True)
    diffuse: tuple[bool, ...] = eqx.field(static=True)
    aggregation: tuple[str, ...] = eqx.field(static=True)
    _labels: Labels = eqx.field(static=True, default=NO_LABELS, kw_only=True)
    _laws: Laws = eqx.field(default=None, kw_only=True)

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
        noise: Noise = None,
        states: Names[str] | None = None,
        channels: Names[str] | None = None,
        inputs: Names[str] | None = None,
    ) -> None:
        # Mixed precision would break the loops, whose states keep one type.
        dtype = common_dtype(A, B, C, Q, R, m0, P0)

        def matrix(name: str, value: Any) -> AnyArray:
            return frozen_copy(as_matrix(name, value), dtype)

        self.A, self.C = matrix("A", A), matrix("C", C)
        self.Q, self.R = matrix("Q", Q), matrix("R", R)
        self.B = None if B is None else matrix("B", B)
        self.l = positive_integer("l", l)
        nx, ny = self.A.shape[-2], self.C.shape[-2]
        if inputs is not None and self.B is None:
            raise ValueError("inputs names the columns of B, but the model has no B.")
        self._labels = Labels(
            checked_names("states", states, nx),
            checked_names("channels", channels, ny),
            inputs=None if self.B is None else checked_names("inputs", inputs, self.B.shape[-1]),
        )
        self._laws = parse_noise(noise, ny, self._labels.channels)
        self.diffuse = diffuse_mask(diffuse, nx, P0)
        self.aggregation, weights = parse_aggregation(aggregation, ny, self._labels.channels)
        self._weights = jax.tree.map(lambda w: frozen_copy(w, dtype), weights)

        P0 = np.zeros((nx, nx)) if P0 is None else P0
        self.P0 = None if is_stationary("P0", P0) else matrix("P0", P0)
        if is_stationary("m0", m0):
            self.m0 = None
        else:
            mean = np.zeros(nx) if m0 is None else as_floats("m0", m0)
            self.m0 = frozen_copy(mean[None] if mean.ndim == 0 else mean, dtype)
        inspection_of(self)

    def __check_init__(self) -> None:
        inspection_of(self)  # A subclass may have changed a matrix since.

    @property
    def _plant(self) -> Plant:
        matrices = self.A, self.B, self.C, self.Q, self.R, self.m0, self.P0, self._step_length
        structure = self.aggregation, self.diffuse, self.l, self._labels, self._laws
        return Plant(*matrices, self._weights, *structure)

    @property
    def _step_length(self) -> Float[AnyArray, ""] | None:
        """The duration of a step, if the matrices describe continuous time."""
        return None
