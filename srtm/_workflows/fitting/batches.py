"""A batch of units in a fit: their models from the parameters, and their likelihoods from those."""

import copy
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from srtm._backend.arrays import AnyArray
from srtm._backend.programs import program_in_double
from srtm._data.batches import Batch, UnitMatrices, first_inputs
from srtm._data.call import Arguments, Call
from srtm._kalman.outputs import LIKELIHOOD_ONLY, Outputs
from srtm._models.base import inspection_of
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._models.system import system_of
from srtm._runtime.run import run
from srtm._strategies.filters import Filter
from srtm._workflows.fitting.building import Builder, differentiating
from srtm._workflows.fitting.likelihood import Values
from srtm._workflows.fitting.marginal import MarginalTerm
from srtm._workflows.fitting.parameters import Rows, Units, UnitValues, Vector


class StackedModels(NamedTuple):
    """What `build` gives for each of some units, stacked.

    Attributes:
        leaves: Those of the plants.
    """

    matrices: UnitMatrices
    leaves: list[AnyArray]
    is_valid: Bool[AnyArray, " U"]

    def rows(self, units: Units) -> "StackedModels":
        """Those of some units."""
        return jax.tree.map(lambda stacked: stacked[units], self)

    def plant(self, unit: int, like: Plant) -> Plant:
        """That of one unit."""
        return jax.tree.structure(like).unflatten(np.asarray(leaf[unit]) for leaf in self.leaves)


class FleetChainRule:
    """A `ChainRule` for all the units at once, from one vector of parameters or a row for each."""

    def __init__(self, builder: Builder, start: Vector | Rows, units: Sequence[Arguments]) -> None:
        self._inputs, is_shared = first_inputs(units), start.ndim == 1

        def built(x: Array, u: Array | None) -> tuple[UnitMatrices, tuple]:
            model = inspection_of(builder(x))
            # One plant is checked on the host, which spares a simple `build` its compilation.
            is_valid = True if is_shared else model.validity()
            matrices = UnitMatrices.of(system_of(model.plant, u))
            return matrices, (jax.tree.leaves(model.plant), is_valid)

        stacked = jax.jit(jax.vmap(built, (None if is_shared else 0, 0), axis_size=len(units)))

        def models_and_gradient(x: Array, u: Array | None, cotangents: UnitMatrices) -> tuple:
            matrices, pull_back, rest = jax.vjp(lambda x: stacked(x, u), x, has_aux=True)
            cotangents = jax.tree.map(lambda c, a: c.astype(a.dtype), cotangents, matrices)
            return StackedModels(matrices, *rest), pull_back(cotangents)[0]

        with differentiating():
            shapes = stacked.eval_shape(start, self._inputs)[0]
            self.zeros: UnitMatrices = jax.tree.map(lambda a: np.zeros(a.shape), shapes)
            self._program = program_in_double(models_and_gradient, start, self._inputs, self.zeros)

    def for_units(self, units: Sequence[Arguments]) -> "FleetChainRule":
        """The same program, for as many other units."""
        other = copy.copy(self)
        other._inputs = first_inputs(units)
        return other

    def models(self, x: Vector | Rows) -> StackedModels:
        """Those for these parameters."""
        models = self._program(x, self._inputs, self.zeros)[0]
        finite = (
            np.isfinite(a).reshape(len(a), -1).all(1) for a in jax.tree.leaves(models.matrices)
        )
        return models._replace(is_valid=functools.reduce(np.logical_and, finite, models.is_valid))

    def gradient(self, x: Vector | Rows, cotangents: UnitMatrices) -> Vector | Rows:
        """That in the parameters, from that in the matrices."""
        return np.array(self._program(x, self._inputs, cotangents)[1])


class BatchLikelihood:
    """That of one batch's units, given their models.

    Args:
        start: The models at the starting values, if the parameters reach the diffuse part.
    """

    def __init__(
        self, units: Sequence[Arguments], filter: Filter, start: StackedModels | None
    ) -> None:
        self.batch, self._filter = Batch(units), filter
        self._plant = plant = units[0].model.plant
        self._inputs, self._term = self.batch.joined_inputs([plant] * len(units)), None
        if start is not None:
            self._term = MarginalTerm(self._call(self.batch, start).job, plant)

    def __call__(
        self, models: StackedModels, with_gradient: bool, is_by_unit: bool
    ) -> tuple[UnitValues, UnitMatrices | None] | None:
        """Each unit's value, and any gradient; or `None` if some unit breaks the recursions.

        Unless the gradient `is_by_unit`, its first rows may hold their sums.
        """
        try:
            call = self._call(self.batch, models, with_gradient and is_by_unit)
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

    def of_values(self, models: StackedModels, values: Values) -> float:
        """See `Likelihood.of_values`."""
        job = self._call(self.batch.with_values(values), models).job
        return float(run(job, self._filter, LIKELIHOOD_ONLY).log_likelihood)

    def _call(self, batch: Batch, models: StackedModels, is_by_unit: bool = False) -> Call:
        model, inputs = Inspection(models.plant(0, self._plant)), self._inputs
        if self._plant.delays is not None:
            plants = [models.plant(i, self._plant) for i in range(len(batch.units))]
            inputs = batch.joined_inputs(plants)
        matrices = models.matrices if is_by_unit else models.matrices.compressed()
        return batch.call(model, matrices, inputs, LIKELIHOOD_ONLY)
