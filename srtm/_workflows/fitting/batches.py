"""A batch of units in a fit: their models from the parameters, and their likelihoods from those."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from srtm._backend.arrays import AnyArray
from srtm._backend.programs import program_in_double
from srtm._data.batches import Batch, Matrices
from srtm._data.call import Arguments, Call
from srtm._kalman.outputs import LIKELIHOOD_ONLY, Outputs
from srtm._models.base import inspection_of
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._models.system import system_of
from srtm._runtime.run import run
from srtm._strategies.filters import Filter
from srtm._workflows.fitting.building import Builder, differentiating
from srtm._workflows.fitting.likelihood import (
    Values,
)
from srtm._workflows.fitting.marginal import MarginalTerm
from srtm._workflows.fitting.parameters import Vector

Rows: TypeAlias = Float[np.ndarray, "units d"]
Units: TypeAlias = Int[np.ndarray, " units"]
UnitValues: TypeAlias = Float[np.ndarray, " units"]


class Models(NamedTuple):
    """What `build` gives for each of some units, stacked.

    Attributes:
        leaves: Those of the plants.
    """

    matrices: Matrices
    leaves: list[AnyArray]
    is_valid: Bool[AnyArray, " U"]

    def rows(self, units: Units) -> "Models":
        """Those of some units."""
        return jax.tree.map(lambda stacked: stacked[units], self)

    def plant(self, unit: int, like: Plant) -> Plant:
        """That of one unit."""
        return jax.tree.structure(like).unflatten(np.asarray(leaf[unit]) for leaf in self.leaves)


class FleetChainRule:
    """A `ChainRule` for all the units at once, from one vector of parameters or a row for each."""

    def __init__(self, builder: Builder, start: Vector | Rows, units: Sequence[Arguments]) -> None:
        inputs = [u if u.ndim == 1 else u[0] for unit in units if (u := unit.inputs) is not None]
        self._inputs, is_shared = np.array(inputs) if inputs else None, start.ndim == 1

        def built(x: Array, u: Array | None) -> tuple[Matrices, tuple]:
            model = inspection_of(builder(x))
            # One plant is checked on the host, which spares a simple `build` its compilation.
            is_valid = True if is_shared else model.validity()
            return Matrices.of(system_of(model.plant, u)), (jax.tree.leaves(model.plant), is_valid)

        stacked = jax.jit(jax.vmap(built, (None if is_shared else 0, 0), axis_size=len(units)))

        def models_and_gradient(x: Array, u: Array | None, cotangents: Matrices) -> tuple:
            matrices, pull_back, rest = jax.vjp(lambda x: stacked(x, u), x, has_aux=True)
            cotangents = jax.tree.map(lambda c, a: c.astype(a.dtype), cotangents, matrices)
            return Models(matrices, *rest), pull_back(cotangents)[0]

        with differentiating():
            shapes = stacked.eval_shape(start, self._inputs)[0]
            self.zeros: Matrices = jax.tree.map(lambda a: np.zeros(a.shape), shapes)
            self._program = program_in_double(models_and_gradient, start, self._inputs, self.zeros)

    def models(self, x: Vector | Rows) -> Models:
        """Those for these parameters."""
        models = self._program(x, self._inputs, self.zeros)[0]
        finite = (
            np.isfinite(a).reshape(len(a), -1).all(1) for a in jax.tree.leaves(models.matrices)
        )
        return models._replace(is_valid=functools.reduce(np.logical_and, finite, models.is_valid))

    def gradient(self, x: Vector | Rows, cotangents: Matrices) -> Vector | Rows:
        """That in the parameters, from that in the matrices."""
        return np.array(self._program(x, self._inputs, cotangents)[1])


class BatchLikelihood:
    """That of one batch's units, given their models.

    Args:
        start: The models at the starting values, if the parameters reach the diffuse part.
    """

    def __init__(self, units: Sequence[Arguments], filter: Filter, start: Models | None) -> None:
        self.batch, self._filter = Batch(units), filter
        self._plant = plant = units[0].model.plant
        self._inputs, self._term = self.batch.joined_inputs([plant] * len(units)), None
        if start is not None:
            self._term = MarginalTerm(self._call(self.batch, start).job, plant)

    def __call__(
        self, models: Models, with_gradient: bool, are_apart: bool
    ) -> tuple[UnitValues, Matrices | None] | None:
        """Each unit's value, and any gradient; or `None` if some unit breaks the recursions.

        Unless the units' gradients `are_apart`, the first rows may hold their sums.
        """
        try:
            call = self._call(self.batch, models, with_gradient and are_apart)
        except ValueError:  # The first plant fails a check that only the host makes.
            return None
        outputs = Outputs.of("log_likelihoods", *["gradient"] * with_gradient)
        if not (found := run(call.job, self._filter, outputs)).ok:
            return None
        values, gradient = np.array(found.outputs["log_likelihoods"]), None
        if with_gradient:
            gradient = self.batch.gradient(
                call, *jax.tree.map(np.asarray, found.outputs["gradient"])
            )
        if self._term is None:
            return values, gradient
        terms, in_job = self._term.of_job(call.job, with_gradient)
        if np.isinf(terms).any():
            return None
        if gradient is not None and in_job is not None:
            own = self.batch.gradient(call, *in_job)
            gradient = gradient._replace(A=gradient.A + own.A, C=gradient.C + own.C)
        return values + terms, gradient

    def of_values(self, models: Models, values: Values) -> float:
        """See `Likelihood.of_values`."""
        job = self._call(self.batch.with_values(values), models).job
        return float(run(job, self._filter, LIKELIHOOD_ONLY).log_likelihood)

    def _call(self, batch: Batch, models: Models, keeps_rows: bool = False) -> Call:
        inputs = self._inputs
        if self._plant.delays is not None:
            plants = [models.plant(i, self._plant) for i in range(len(batch.units))]
            inputs = batch.joined_inputs(plants)
        matrices = models.matrices if keeps_rows else models.matrices.compressed()
        model = Inspection(models.plant(0, self._plant))
        return batch.call(model, matrices, inputs, LIKELIHOOD_ONLY)
