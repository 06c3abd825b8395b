"""A model in continuous time."""

from jaxtyping import Float

from srtm._arrays import Integer, Numbers, SupportsArray
from srtm._backend.arrays import AnyArray
from srtm._models.arguments import Diffuse, Mean, Start, checked_step
from srtm._models.linear import DualRateLinearModel
from srtm._models.noise import Noise
from srtm._models.parameters import PlantField
from srtm._models.plant import Aggregation
from srtm._typing import Names


class ContinuousTimeModel(DualRateLinearModel):
    """A linear stochastic differential equation, discretised exactly.

    ```text
    dx = (A x + B u) dt + dW,    cov(dW) = Q dt
    ```

    `u` is held over each step. A mean is the exact average over time and a sum the exact integral,
    between any real edges. Results show `x` at the end of each step, or at the instants of `at=`.

    Args:
        A: The drift, `(nx, nx)`. It may be stiff.
        Q: The spectral density of the process noise.
        dt: The duration of a step. In a subclass with `matrices`, it is a constant and no leaf.

    The other arguments are those of `DualRateLinearModel`, but only `R` may vary in time.
    """

    dt: Float[AnyArray, ""]

    _plant_fields = (*DualRateLinearModel._plant_fields, "dt")

    def __init__(
        self,
        *,
        A: Numbers | None = None,
        C: Numbers | None = None,
        Q: Numbers | None = None,
        R: Numbers | None = None,
        dt: float | SupportsArray,
        l: Integer,
        B: Numbers | None = None,
        m0: Mean = None,
        P0: Start = None,
        diffuse: Diffuse = False,
        aggregation: Aggregation = "mean",
        noise: Noise = None,
        states: Names[str] | None = None,
        channels: Names[str] | None = None,
        inputs: Names[str] | None = None,
    ) -> None:
        checked_step(dt)
        self._set_up(
            A=A, B=B, C=C, Q=Q, R=R, dt=dt, l=l, m0=m0, P0=P0, diffuse=diffuse,
            aggregation=aggregation, noise=noise, states=states, channels=channels, inputs=inputs,
        )  # fmt: skip


setattr(ContinuousTimeModel, "dt", PlantField("dt"))  # noqa: B010
