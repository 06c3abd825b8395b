"""A model in the form that a stream runs on.

A stream lives on the host and in float64, whatever JAX's defaults are: its work is a
short chain of tiny steps, and its rounding builds up for as long as the plant runs.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._arrays import cast
from srtm._backend.arrays import AnyArray
from srtm._backend.roots import square_root
from srtm._core.job import Prior
from srtm._core.prior import priors_of
from srtm._forms.types import Belief
from srtm._labels import Labels
from srtm._models.base import Model, inspection_of
from srtm._models.functions import Functions, functions_of
from srtm._models.plant import Plant
from srtm._models.scales import own_sensors
from srtm._models.system import System, system_of
from srtm._models.validation import time_axes

FLOAT = np.dtype(np.float64)


class Gains(NamedTuple):
    """How much of a regressor, times its coefficient's `state`, each channel has."""

    name: str
    state: int
    gains: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Setup:
    """A plant, and its discrete-time form.

    Attributes:
        varying: The matrices that come with each step. The plant's own are only typical of them.
        model: The user's, if it has functions.
    """

    plant: Plant
    system: System
    varying: tuple[str, ...] = ()
    regressors: tuple[Gains, ...] = ()
    model: Model | None = None
    _staged: dict[int, Functions] = field(default_factory=dict)

    def functions(self, nu: int) -> Functions:
        """The model's, for so many inputs."""
        if nu not in self._staged:
            assert self.model is not None and self.model._functions is not None
            u = np.zeros(nu) if nu else None
            self._staged[nu] = functions_of(self.model._functions, self.system.m0, u)
        return self._staged[nu]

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


def setup_of(model: Model) -> Setup:
    """Check that a model can be streamed, and discretise it."""
    inspection = inspection_of(model)
    if inspection.is_traced:
        raise TypeError("A Stream runs on the host; it cannot be built under jit or vmap.")
    plant = cast(inspection.plant, FLOAT)
    if plant.R.ndim == 3:
        raise ValueError(
            "R is time-varying, which has no meaning for a Stream. Give the model a constant one, "
            "and let each sample bring its own variance."
        )
    regressors = tuple(
        Gains(name, state, tuple((plant.C[row, :, state] / value).tolist()))
        for name, state, row, value in plant.labels.regressors
    )
    varying = tuple(time_axes(plant))
    typical = {name: getattr(plant, name)[0] for name in varying}
    if "C" in typical:
        typical["C"] = np.take_along_axis(np.asarray(plant.C), abs(plant.C).argmax(0)[None], 0)[0]
    plant = replace(plant, **typical, labels=Labels(*plant.labels[:2], inputs=plant.labels.inputs))
    if plant.shape != "any":
        return Setup(plant, system_of(plant), varying, regressors)
    identity = np.eye(plant.nx)  # Each step brings its tangent, whose offset is the input.
    return Setup(plant, replace(system_of(plant), A=identity, B=identity), varying, model=model)
