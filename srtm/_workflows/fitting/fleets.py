"""The likelihood of a fleet: its sum over the units, and each unit's own."""

import contextlib
import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from srtm._backend.arrays import lengthened
from srtm._data.batches import UnitMatrices, batches_of, can_join
from srtm._data.call import Arguments, checked_arguments
from srtm._data.fleet import FleetLike, UnitMessages, units_of
from srtm._kalman.outputs import LIKELIHOOD_ONLY
from srtm._models.base import inspection_of
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._strategies.filters import Filter
from srtm._utilities.progress import Progress
from srtm._utilities.recent import Recent
from srtm._workflows.fitting.batches import BatchLikelihood, FleetChainRule
from srtm._workflows.fitting.likelihood import (
    Evaluation,
    Likelihood,
    Problem,
    Values,
    likelihood_of,
    overrides_likelihood,
)
from srtm._workflows.fitting.marginal import reaches_diffuse_part
from srtm._workflows.fitting.parameters import Rows, Units, UnitValues, Vector

_SMALL_SHARE = 0.2  # Of a batch's units. Fewer are quicker in a batch of their own.


class FleetLikelihood(Likelihood):
    """As a `Likelihood` it is the sum over the units, which all take the same parameters.

    The units that can be joined run in batches. Each of the others has a likelihood of its own.
    """

    names: tuple[Hashable, ...]

    def __init__(self, problem: Problem, progress: Progress) -> None:
        assert isinstance(problem.y, FleetLike)
        units, model = units_of(problem.y, problem.u, problem.steps), inspection_of(problem.model)
        self.names, joined, form = tuple(units), {}, problem.filter.forms[0]
        self._alone: dict[int, Likelihood] = {}
        takes_batches = _takes_batches(problem.filter, model.plant)
        with UnitMessages() as messages:
            for i, (name, unit) in enumerate(units.items()):
                with messages.of(name):
                    given = checked_arguments(model, *unit)
                    if takes_batches and can_join(given, LIKELIHOOD_ONLY, form):
                        joined[i] = given
                    else:
                        own = problem._replace(y=unit.y, u=unit.u, steps=unit.steps)
                        self._alone[i] = likelihood_of(own, Progress("", show=False))
        self._joined = _JoinedUnits(problem, list(joined.values())) if joined else None
        self._index_in_joined = np.full(len(units), -1)
        self._index_in_joined[list(joined)] = np.arange(len(joined))

        self._parts = [*self._alone.values(), *filter(None, [self._joined])]
        super().__init__(
            progress,
            [values for part in self._parts for values in part.values],
            sum(part.steps for part in self._parts),
            is_exact=all(part.is_exact for part in self._parts),
        )
        self.step = max(part.step for part in self._parts)

    def by_unit(
        self, X: Rows, sizes: Rows | None, units: Units | None = None
    ) -> tuple[UnitValues, Rows | None]:
        """The value of each unit, or of these `units`, at its own row of parameters.

        With `sizes`, as for a call, their gradients come too.
        """
        units = np.arange(len(X)) if units is None else units
        values, gradients = np.empty(len(X)), np.zeros_like(X)
        is_joined = self._index_in_joined[units] >= 0
        if self._joined is not None and is_joined.any():
            chosen = X[is_joined], self._index_in_joined[units[is_joined]]
            values[is_joined], gradients[is_joined] = self._joined.by_unit(
                *chosen, sizes is not None
            )
        for row in np.flatnonzero(~is_joined):
            alone = self._alone[units[row]]
            if sizes is None:
                values[row] = alone.value(X[row])
            else:
                values[row], gradients[row] = alone(X[row], sizes[row])
        return values, None if sizes is None else gradients

    def is_valid(self, x: Vector) -> bool:
        return self._parts[-1].is_valid(x)

    def plant(self, x: Vector) -> Plant:
        return self._parts[-1].plant(x)

    def of_values(self, x: Vector, values: Values) -> float:
        given = iter(values)
        return sum(part.of_values(x, [next(given) for _ in part.values]) for part in self._parts)

    def _evaluate(self, x: Vector, sizes: Vector | None) -> Evaluation:
        if sizes is None:
            return sum(part.value(x) for part in self._parts), None
        values, gradients = zip(*(part(x, sizes) for part in self._parts), strict=True)
        return sum(values), np.sum(gradients, 0)


def _takes_batches(filter: Filter, plant: Plant) -> bool:
    """A model's own weights may follow its parameters, but a batch lays its weights out once."""
    return not overrides_likelihood(filter) and all(weights is None for weights in plant.weights)


class _JoinedUnits(Likelihood):
    """The units that run in batches."""

    def __init__(self, problem: Problem, units: Sequence[Arguments]) -> None:
        self._problem, self._units = problem, units
        self._chain_rule = FleetChainRule(problem.builder, problem.start, units)
        self._at_start = None
        if reaches_diffuse_part(self.plant, problem.start):
            self._at_start = self._chain_rule.models(problem.start)
        groups = batches_of(dict(enumerate(units)), LIKELIHOOD_ONLY, problem.filter.forms[0])
        self._groups = list(map(np.array, groups))
        self._batches = list(map(self._new_batch, self._groups))
        self._parts_of_batches: Recent[BatchLikelihood] = Recent(8)
        values = [values for each in self._batches for values in each.batch.values]
        steps = sum(unit.steps for unit in units)
        super().__init__(Progress("", show=False), values, steps, is_exact=True)

    def by_unit(self, X: Rows, units: Units, with_gradient: bool) -> tuple[UnitValues, Rows]:
        """See `FleetLikelihood.by_unit`."""
        if len(units) == 1:
            return self._of_one_unit(X, units, with_gradient)
        rule, start = self._chain_rule_by_unit, self._problem.start
        rows, values = np.tile(start, (len(self._units), 1)), np.full(len(self._units), -np.inf)
        rows[units] = X
        models, cotangents = rule.models(rows), jax.tree.map(np.copy, rule.zeros)
        is_wanted = np.isin(np.arange(len(rows)), units) & models.is_valid
        if not models.is_valid.all():
            rows[~models.is_valid] = start
            models = rule.models(rows)

        def evaluate(members: Units, batch: BatchLikelihood) -> None:
            """A batch that fails is halved, until the units that fail are found."""
            if found := batch(models.rows(members), with_gradient, is_by_unit=True):
                values[members] = found[0]
                _write_rows(cotangents, members, found[1])
            elif len(members) > 1:
                for half in np.array_split(members, 2):
                    evaluate(half, self._batch_of(half))

        for group, batch in zip(self._groups, self._batches, strict=True):
            # A whole batch is laid out already, and may be compiled.
            if len(members := group[is_wanted[group]]) > _SMALL_SHARE * len(group):
                evaluate(group, batch)
            elif len(members):
                evaluate(members, self._batch_of(members))
        values[~is_wanted] = -np.inf
        gradients = rule.gradient(rows, cotangents) if with_gradient else 0 * rows
        return values[units], np.where(values[:, None] > -np.inf, gradients, 0)[units]

    def is_valid(self, x: Vector) -> bool:
        with contextlib.suppress(ValueError):
            return bool(Inspection(self.plant(x)))
        return False

    def plant(self, x: Vector) -> Plant:
        return self._chain_rule.models(x).plant(0, self._units[0].model.plant)

    def of_values(self, x: Vector, values: Values) -> float:
        models, given = self._chain_rule.models(x), iter(values)
        return sum(
            each.of_values(models.rows(group), [next(given) for _ in each.batch.values])
            for group, each in zip(self._groups, self._batches, strict=True)
        )

    def _evaluate(self, x: Vector, sizes: Vector | None) -> Evaluation:
        models, total = self._chain_rule.models(x), 0.0
        if not models.is_valid.all():
            return -np.inf, None
        cotangents = jax.tree.map(np.copy, self._chain_rule.zeros)
        for group, batch in zip(self._groups, self._batches, strict=True):
            if not (found := batch(models.rows(group), sizes is not None, is_by_unit=False)):
                return -np.inf, None
            total += float(found[0].sum())
            _write_rows(cotangents, group, found[1])
        return total, None if sizes is None else self._chain_rule.gradient(x, cotangents)

    def _of_one_unit(self, X: Rows, units: Units, with_gradient: bool) -> tuple[UnitValues, Rows]:
        """A unit's posterior takes many of these, and builds no other unit's model."""
        rule = self._chain_rule_of_one.for_units([self._units[units[0]]])
        models, cotangents = rule.models(X), jax.tree.map(np.copy, rule.zeros)
        batch = self._batch_of(units)
        if not (models.is_valid[0] and (found := batch(models, with_gradient, is_by_unit=True))):
            return np.array([-np.inf]), np.zeros_like(X)
        _write_rows(cotangents, np.arange(1), found[1])
        return found[0], rule.gradient(X, cotangents) if with_gradient else np.zeros_like(X)

    @functools.cached_property
    def _chain_rule_of_one(self) -> FleetChainRule:
        return FleetChainRule(self._problem.builder, self._problem.start[None], self._units[:1])

    @functools.cached_property
    def _chain_rule_by_unit(self) -> FleetChainRule:
        start = np.tile(self._problem.start, (len(self._units), 1))
        return FleetChainRule(self._problem.builder, start, self._units)

    def _batch_of(self, members: Units) -> BatchLikelihood:
        key = members.tobytes()
        batch = self._parts_of_batches.get(key) or self._new_batch(members)
        self._parts_of_batches[key] = batch
        return batch

    def _new_batch(self, members: Units) -> BatchLikelihood:
        start = self._at_start and self._at_start.rows(members)
        return BatchLikelihood([self._units[i] for i in members], self._problem.filter, start)


def _write_rows(whole: UnitMatrices, units: Units, rows: UnitMatrices | None) -> None:
    """Write a batch's gradient into the fleet's."""
    for target, own in zip(jax.tree.leaves(whole), jax.tree.leaves(rows), strict=False):
        target[units] = lengthened(own, len(units))
