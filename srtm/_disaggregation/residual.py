"""The regression's residual as a state-space model, run through srtm's own strategies.

Every method takes its residual `e` to be a second-order autoregression,

    e[t] = a e[t-1] + s[t],    s[t] = b s[t-1] + w[t],    w ~ N(0, 1),

so that they share compiled programs. Both passes are linear in the data. Running
them over the regressors as well as the slow values gives generalised least squares
without ever forming the covariance `V` of the residual's totals.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from srtm._compiling import quick_jit
from srtm._disaggregation.windows import Windows
from srtm._models.linear import DualRateLinearModel
from srtm._samples import Samples
from srtm._strategies.filters import SequentialIMKF
from srtm._strategies.smoothers import SequentialIMS


class Process(NamedTuple):
    """The roots `a` and `b`, and whether `e` starts stationary or from zero."""

    a: float
    b: float
    is_stationary: bool = False


class Residual:
    """The residual `scale[t] * e[t]`, seen only through its totals over `windows`.

    Args:
        scale: The residual's size at each fast step.
        windows: Where its totals are taken.
        columns: The sets of totals to work on.
    """

    def __init__(
        self,
        scale: Float[np.ndarray, " fast"],
        windows: Windows,
        columns: Float[np.ndarray, "slow columns"],
    ) -> None:
        def as_samples(totals: Float[Array, " slow"]) -> Samples:
            return Samples(totals, windows.start, windows.stop, aggregation="sum")

        # The likelihood of a last column of zeros holds `log det V` and nothing else.
        padded = np.pad(columns, [(0, 0), (0, 1)])
        self._batch = eqx.filter_vmap(as_samples)(jnp.asarray(padded.T))
        self._scale = scale

    def whiten(self, process: Process) -> tuple[Float[np.ndarray, "slow columns"], float]:
        """Return `V^(-1/2) columns` and `log det V`."""
        innovations, log_likelihoods, ok = jax.device_get(
            _filter(_model(process, self._scale), self._batch)
        )
        _require(ok, process)
        constant = innovations.shape[1] * np.log(2 * np.pi)
        return innovations[:-1].T, float(-2 * log_likelihoods[-1] - constant)

    def distribute(
        self, process: Process
    ) -> tuple[Float[np.ndarray, "fast columns"], Float[np.ndarray, " fast"]]:
        """Return the residual's mean for each column of totals, and its variance."""
        means, variances, ok = jax.device_get(_smooth(_model(process, self._scale), self._batch))
        _require(ok, process)
        return means[:-1].T, variances[-1]


def _model(process: Process, scale: Float[np.ndarray, " fast"]) -> DualRateLinearModel:
    a, b, is_stationary = process
    start = 1 / (1 - a**2) if is_stationary else 0.0  # A stationary one has no `b`.
    return DualRateLinearModel(
        A=np.array([[a, b], [0, b]], float),
        C=scale[:, None, None] * np.array([[[1.0, 0.0]]]),
        Q=np.ones((2, 2)),
        R=0.0,
        P0=np.diag([start, 0.0]),
        l=1,
    )


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _filter(
    model: DualRateLinearModel, totals: Samples
) -> tuple[Float[Array, " slow"], Float[Array, ""], Bool[Array, ""]]:
    result = SequentialIMKF().filter(model, totals, steps=len(model.C))
    return jnp.asarray(result.innovations)[:, 0], result.log_likelihood, result.ok


@quick_jit
@functools.partial(jax.vmap, in_axes=(None, 0))
def _smooth(
    model: DualRateLinearModel, totals: Samples
) -> tuple[Float[Array, " fast"], Float[Array, " fast"], Bool[Array, ""]]:
    result, scale = SequentialIMS().smooth(model, totals, steps=len(model.C)), model.C[:, 0, 0]
    return scale * result.fast.mean[:, 0], scale**2 * result.fast.var[:, 0], result.ok


def _require(ok: Bool[np.ndarray, " columns"], process: Process) -> None:
    if not ok.all():
        raise ValueError(
            f"The smoother broke down on a residual with roots {process.a:g} and "
            f"{process.b:g}. Try a smaller rho or h, or a shorter span of indicators."
        )
