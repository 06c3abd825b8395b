"""A whole model as one part of another."""

from collections.abc import Hashable

from jaxtyping import Float

from srtm._backend.arrays import AnyArray
from srtm._checks import describe
from srtm._labels import Span, number_of
from srtm._models.base import inspection_of
from srtm._models.linear import DualRateLinearModel
from srtm._models.validation import time_axes
from srtm._parts.algebra import Block, Component
from srtm._typing import Count


class Plant(Component):
    """One channel of a model that you already have, with its dynamics, inputs and start.

    Its `R`, `noise`, `l` and `aggregation` give way to those of `compose`. Channels of one model
    object share its states, unless they have different names. A model in continuous time brings a
    further state for each channel: its average over the step. The `aggregation` of `compose`
    then settles, for all samples, whether a channel is that average, the step's integral
    (`"sum"`) or the value at its end (`"first"`, `"last"`).

    Args:
        model: The plant.
        channel: By name or number.
    """

    def __init__(
        self, model: DualRateLinearModel, channel: Count | str = 0, *, name: str | None = None
    ) -> None:
        super().__init__(name)
        if not isinstance(model, DualRateLinearModel):
            raise TypeError(f"The model of {self!r} must be a linear one; got {describe(model)}.")
        inspection = inspection_of(model)
        plant, labels = inspection.plant, inspection.plant.labels
        self._model, self._plant = model, plant
        self._channel = number_of(channel, labels.channels, plant.ny, "channel")
        self._system = system = inspection.system(plant.A.dtype, None)

        states = labels.states or tuple(f"x{i}" for i in range(plant.nx))
        channels = labels.channels or tuple(f"y{i}" for i in range(plant.ny))
        averages = tuple(f"{c}.average" for c in channels[: system.n - plant.nx])
        spans = [*labels.spans, *(Span("", steps) for steps in time_axes(plant).values())]
        self._block = Block(
            states + averages,
            system.A,
            system.Q,
            system.P0,
            system.m0,
            system.B,
            diffuse=plant.diffuse + (False,) * len(averages),
            is_at_rest=plant.m0 is None and plant.B is not None,
            spans=tuple(dict.fromkeys(spans)),
            inputs=labels.inputs,
        )

    @property
    def _identity(self) -> Hashable:
        return id(self._model), self._name

    def _row(self, aggregation: str) -> Float[AnyArray, "*time n"]:
        return self._system.C[..., self._plant.row_read(self._channel, aggregation), :]
