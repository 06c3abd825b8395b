"""The response of a plant to an input: a gain, a lag and a dead time."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Float

from srtm._arrays import Numbers
from srtm._backend.arrays import AnyArray, Scalar, namespace, stop_gradient
from srtm._models.parts.algebra import Part
from srtm._models.parts.arguments import finite, positive, required


class Transfer(Part):
    """A first-order lag of a named input, after a dead time.

    ```text
    tau x'(t) + x(t) = gain u(t - delay)
    ```

    The input is held over each step and equals `u[0]` before step 0, so the part starts at rest. It
    has one state, however long the dead time, and no noise.

    Args:
        input: The name of the input. Parts that name the same one share it.
        gain: The change in the part, once it has settled, for a unit change in the input.
        tau: The time constant: in steps, or with `dt=`, in units of time.
        delay: The dead time, likewise. It need not be whole.
        max_delay: The longest that is valid, and so the longest that `fit` may find.
    """

    input: str = eqx.field(static=True)
    gain: Float[AnyArray, ""]
    tau: Float[AnyArray, ""]
    delay: Float[AnyArray, ""]

    def __init__(
        self,
        input: str,
        gain: Numbers,
        tau: Numbers,
        delay: Numbers = 0,
        *,
        max_delay: Numbers | None = None,
        name: str | None = None,
    ) -> None:
        self.name = name
        if not (isinstance(input, str) and input):
            raise TypeError(f"The input of {self!r} must be its name, in text; got {input!r}.")
        self.input = input
        self.gain, self.tau = finite(self, "gain", gain), positive(self, "tau", tau)
        delay = finite(self, "delay", delay)
        self.delay = required(self, "delay", delay, delay >= 0, "zero or more")
        if max_delay is not None:
            holds = delay <= finite(self, "max_delay", max_delay)
            self.delay = required(self, "delay", self.delay, holds, f"at most {max_delay}")

    def matrices(self) -> Mapping[str, Any]:
        """The exact response at the end of each step."""
        xp = namespace(self.tau, self.delay)
        whole, rise = xp.floor(stop_gradient(self.delay)), -xp.expm1(-1 / self.tau)
        # The older input acts for the first fraction of the step, and its effect then decays.
        fraction = self.delay - whole
        older = -xp.expm1(-fraction / self.tau) * xp.exp((fraction - 1) / self.tau) / rise
        return self._response(A=1 - rise, B=self.gain * rise, delay=whole + older)

    def continuous_matrices(self) -> Mapping[str, Any]:
        """Its equation."""
        return self._response(A=-1 / self.tau, B=self.gain / self.tau, delay=self.delay)

    def _response(self, **dynamics: Scalar) -> dict[str, Any]:
        return dynamics | {"Q": 0, "P0": 0, "m0": "stationary", "inputs": [self.input]}
