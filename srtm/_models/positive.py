"""A linear model of logarithms."""

import dataclasses

from srtm._checks import describe
from srtm._models.base import Model, inspection_of
from srtm._models.linear import DualRateLinearModel
from srtm._models.noise import Poisson
from srtm._models.plant import Plant


class Positive(Model):
    """A model whose channels aggregate `exp(C x)`, and so are positive at every step.

    ```text
    y[k] = mean(exp(C x[k*l : (k+1)*l])) + v[k]
    ```

    The states, and each part's share in `decompose`, are logarithms. A result's `signal`,
    `aggregate` and `predicted` are in the units of the data, and so is `R` unless the noise is
    `LogNormal`. Totals with no noise hold for the smoothed signal's mean, and for every draw.

    Attributes:
        model: The linear model. One in continuous time is read at the end of each step, and a sum
            counts each such value for the step's duration.
    """

    model: DualRateLinearModel

    def __check_init__(self) -> None:
        if not isinstance(self.model, DualRateLinearModel):
            raise TypeError(f"Positive takes a DualRateLinearModel; got {describe(self.model)}.")
        plant = inspection_of(self.model).plant
        if any(isinstance(law, Poisson) and law.link == "log" for law in plant.laws or ()):
            raise ValueError("The channels of Positive are rates already, so use Poisson().")

    @property
    def _plant(self) -> Plant:
        return dataclasses.replace(self.model._plant, shape="positive")
