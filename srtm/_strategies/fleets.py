"""Calls on a fleet: in batches where its units can be joined, and otherwise one by one."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from srtm._arrays import Integer, Numbers
from srtm._backend.arrays import AnyArray, cpu_views, is_traced, namespace
from srtm._backend.compiling import is_concrete
from srtm._data.batches import Batch, UnitMatrices, batches_of, first_inputs
from srtm._data.call import Arguments, Call, checked_arguments
from srtm._data.fleet import FleetLike, UnitMessages, units_of
from srtm._kalman.diffuse.resolve import Estimate
from srtm._kalman.estimate import JobResult, Strategy
from srtm._kalman.outputs import Outputs
from srtm._models.base import Models, inspection_of, model_of
from srtm._models.inspection import Inspection
from srtm._results.assembly import filter_result, smoother_result
from srtm._runtime.failures import is_tolerable
from srtm._runtime.run import run, traced_log_likelihood
from srtm._utilities.progress import Progress

Found = TypeVar("Found")


def for_each_unit(
    alone: Callable[..., Any],
    strategy: Strategy,
    outputs: Outputs,
    model: Models,
    fleet: FleetLike,
    u: Numbers | None,
    steps: Integer | None,
    at: Numbers | None = None,
) -> dict[Hashable, Any]:
    """Each unit's result, or its log-likelihood if there are no `outputs`.

    A batch that fails or loses digits is run again with each unit `alone`, which is a call that
    takes a model, `y`, `u` and `steps=`. So every error and warning is that of a named unit.
    """
    units, found = units_of(fleet, u, steps), {}
    with UnitMessages() as messages, Progress("Units:", len(units)) as progress:
        inspections: dict[int, Inspection] = {}
        models, checked = {}, {}
        for name, unit in units.items():
            with messages.of(name):
                own = models[name] = model_of(model, name)
                if id(own) not in inspections:
                    inspections[id(own)] = inspection_of(own)
                checked[name] = checked_arguments(inspections[id(own)], *unit, outputs, at=at)

        for names in batches_of(checked, outputs, strategy.forms[0]):
            members = [checked[name] for name in names]
            is_shared = len({id(models[name]) for name in names}) == 1
            results = _as_batch(strategy, outputs, members, is_shared) if len(names) > 1 else None
            for i, name in enumerate(names):
                if results is None:
                    with messages.of(name):
                        y, u, steps = units[name]
                        found[name] = alone(models[name], y, u, steps=steps)
                else:
                    found[name] = results[i]
                progress.advance()
    return {name: found[name] for name in units}


def _as_batch(
    strategy: Strategy, outputs: Outputs, units: Sequence[Arguments], is_shared: bool
) -> list[Any] | None:
    """The units' results from one job; or `None`, if they must run alone."""
    batch, models = Batch(units), [unit.model for unit in (units[:1] if is_shared else units)]
    inputs = batch.joined_inputs([unit.model.plant for unit in units])
    call = batch.call(models[0], _matrices_of(units, is_shared), inputs, outputs)
    verdicts = *(unit.valid for unit in units), *(model.validity() for model in models)
    job = call.job._replace(valid=functools.reduce(lambda a, b: a & b, verdicts))
    # A filter sums what the data say of `δ` as it goes, and those sums do not restart.
    if outputs.are_filtered and (len(job.prior.information.precision) or not is_concrete(job)):
        return None
    if not outputs.names and is_traced(job, strategy):  # Only the sum has a quick gradient.
        return [traced_log_likelihood(job, strategy), *np.zeros(len(units) - 1, job.system.A.dtype)]

    estimates = cpu_views(run(job, strategy, outputs.plus("log_likelihoods")))
    if not (is_traced(estimates) or (estimates.ok and is_tolerable(estimates.error))):
        return None
    if not outputs.names:
        return list(estimates.outputs["log_likelihoods"])
    result_of = filter_result if outputs.are_filtered else smoother_result
    return [result_of(*_part(batch, i, call, estimates)) for i in range(len(units))]


def _matrices_of(units: Sequence[Arguments], is_shared: bool) -> UnitMatrices:
    """Those of the units' models. Even a shared one may start from each unit's first input."""

    def matrices(unit: Arguments, u: AnyArray | None) -> UnitMatrices:
        return UnitMatrices.of(unit.model.system(unit.dtype, unit.model.plant.with_delayed(u)))

    def stacked(*arrays: AnyArray) -> AnyArray:
        return namespace(*arrays).stack(arrays)

    first = units[0]
    if is_shared and not first.model.plant.starts_from_inputs:
        return jax.tree.map(stacked, matrices(first, None))
    # A traced model is traced once, and not for each unit.
    if is_shared and first.model.is_traced and (inputs := first_inputs(units)) is not None:
        shared = jax.tree.map(stacked, matrices(first, inputs[0]))
        return shared._replace(m0=jax.vmap(lambda u: matrices(first, u).m0)(inputs))
    return jax.tree.map(stacked, *(matrices(unit, unit.inputs) for unit in units)).compressed()


def _part(batch: Batch, unit: int, call: Call, estimates: JobResult) -> tuple[Call, JobResult]:
    """One unit's call and estimates, which run on past its end as if that were padding."""
    (own, intervals), start = batch.call_of(unit, call), int(batch.starts[unit])
    plan, l, found = call.job.plan, call.job.system.l, estimates.outputs
    assert plan.sample_rows is not None
    steps, S = slice(start, start + own.steps), plan.sample_rows.shape[1]
    samples = slice(intervals.start * S, intervals.stop * S)
    rows = {"fast": steps, "realtime": steps, "slow": slice(start // l, steps.stop // l)}
    rows |= {"aggregate": samples, "predicted": samples, "innovations": intervals, "initial": unit}

    def selected(name: str) -> Estimate | AnyArray:
        return jax.tree.map(lambda array: array[rows[name]], found[name])

    value = found["log_likelihoods"][unit]
    value = namespace(value, estimates.ok).where(estimates.ok, value, -np.inf)
    outputs = {name: selected(name) for name in found.keys() & rows.keys()}
    return own, estimates._replace(log_likelihood=value, outputs=outputs)
