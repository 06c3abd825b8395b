"""A model in the form that a stream runs on.

A stream lives on the host and in float64, whatever JAX's defaults are: its work is a
short chain of tiny steps, and its rounding builds up for as long as the plant runs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._arrays import cast
from srtm._backend.arrays import AnyArray
from srtm._backend.roots import square_root
from srtm._core.job import Prior
from srtm._core.prior import priors_of
from srtm._forms.types import Belief
from srtm._models.linear import DualRateLinearModel, inspection_of
from srtm._models.plant import Plant
from srtm._models.scales import own_sensors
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
        prior, _ = priors_of(system, own_sensors(self.plant))
        return prior._replace(root=square_root(prior.belief.cov))


def with_root(prior: Prior, mean: AnyArray, root: AnyArray) -> Prior:
    """The prior with another belief, whose covariance is `root @ root.T`."""
    return prior._replace(belief=Belief(mean, root @ root.T), root=root)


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
