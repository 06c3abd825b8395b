"""A model in the form that a stream runs on.

A stream lives on the host and in float64, whatever JAX's defaults are: its work is a
short chain of tiny steps, and its rounding builds up for as long as the plant runs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._arrays import cast
from srtm._core.job import Prior
from srtm._core.prior import prior_of
from srtm._models.linear import DualRateLinearModel, inspection_of
from srtm._models.plant import Plant
from srtm._models.scales import own_prior_width, own_sensors
from srtm._models.system import System, system_of

FLOAT = np.dtype(np.float64)


class Setup(NamedTuple):
    """A time-invariant plant, and its discrete-time form."""

    plant: Plant
    system: System

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return 0 if self.plant.B is None else self.plant.B.shape[1]

    def prior(self, first_input: Float[np.ndarray, " nu"] | None = None) -> Prior:
        """What is known before step 0. The input serves a stationary mean."""
        system = self.system if first_input is None else system_of(self.plant, first_input)
        return prior_of(system, own_sensors(self.plant), own_prior_width(self.plant) == "wide")


def setup_of(model: DualRateLinearModel) -> Setup:
    """Check that a model can be streamed, and discretise it."""
    inspection = inspection_of(model)
    if inspection.is_traced:
        raise TypeError("A Stream runs on the host; it cannot be built under jit or vmap.")
    for name in "ABCQR":
        if np.ndim(getattr(inspection.plant, name)) == 3:
            raise ValueError(
                f"A Stream needs a time-invariant model, but {name} is time-varying. "
                "Inputs may vary, and each sample may bring its own variance."
            )
    return Setup(cast(inspection.plant, FLOAT), inspection.system(FLOAT, None))
