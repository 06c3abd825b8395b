"""The regression's residual as a state-space model, run through srtm's own strategies.

Every method takes its residual `e` to be a second-order autoregression,

    e[t] = a e[t-1] + s[t],    s[t] = b s[t-1] + w[t],    w ~ N(0, 1),

so that they share compiled programs. Both passes are linear in the data. Running
them over the regressors as well as the slow values gives generalised least squares
without ever forming the covariance `V` of the residual's totals.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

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
        self._scale = jnp.asarray(scale)

    def whiten(self, process: Process) -> tuple[Float[np.ndarray, "slow columns"], float]:
        """Return `V^(-1/2) columns` and `log det V`."""
        innovations, log_likelihoods, ok = jax.device_get(
            _filter(np.array(process[:2], float), process.is_stationary, self._scale, self._batch)
        )
        _require(ok, process)
        constant = innovations.shape[1] * np.log(2 * np.pi)
        return innovations[:-1].T, float(-2 * log_likelihoods[-1] - constant)

    def distribute(
        self, process: Process
    ) -> tuple[Float[np.ndarray, "fast columns"], Float[np.ndarray, " fast"]]:
        """Return the residual's mean for each column of totals, and its variance."""
        means, variances, ok = jax.device_get(
            _smooth(np.array(process[:2], float), process.is_stationary, self._scale, self._batch)
        )
        _require(ok, process)
        return means[:-1].T, variances[-1]


def _model(
    roots: Float[Array, "2"], is_stationary: bool, scale: Float[Array, " fast"]
) -> DualRateLinearModel:
    a, b = roots
    return DualRateLinearModel(
        A=[[a, b], [0, b]],
        C=scale[:, None, None] * jnp.array([[[1.0, 0.0]]]),
        Q=np.ones((2, 2)),
        R=0.0,
        P0="stationary" if is_stationary else np.zeros((2, 2)),
        l=1,
    )


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, None, None, eqx.if_array(0)))
def _filter(
    roots: Float[Array, "2"], is_stationary: bool, scale: Float[Array, " fast"], totals: Samples
) -> tuple[Float[Array, " slow"], Float[Array, ""], Bool[Array, ""]]:
    model = _model(roots, is_stationary, scale)
    result = SequentialIMKF().filter(model, totals, steps=len(scale))
    return jnp.ravel(result.innovations), result.log_likelihood, result.ok


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, None, None, eqx.if_array(0)))
def _smooth(
    roots: Float[Array, "2"], is_stationary: bool, scale: Float[Array, " fast"], totals: Samples
) -> tuple[Float[Array, " fast"], Float[Array, " fast"], Bool[Array, ""]]:
    model = _model(roots, is_stationary, scale)
    result = SequentialIMS().smooth(model, totals, steps=len(scale))
    return scale * result.fast.mean[:, 0], scale**2 * result.fast.var[:, 0], result.ok


def _require(ok: Bool[np.ndarray, " columns"], process: Process) -> None:
    if not ok.all():
        raise ValueError(
            f"The smoother broke down on a residual with roots {process.a:g} and "
            f"{process.b:g}. Try a smaller rho or h, or a shorter span of indicators."
        )
