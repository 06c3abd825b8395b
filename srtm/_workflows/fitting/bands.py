"""Smoothing with each of a fit's weighted models, as one result."""

import contextlib
import copy
import functools
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax

from srtm._arrays import Integer, Numbers
from srtm._checks import callers_level
from srtm._data.fleet import FleetLike, Unit, UnitMessages, units_of
from srtm._data.samples import RecordLike, Samples
from srtm._models.base import Model, Models
from srtm._results import SmootherResult
from srtm._results.fleets import FleetResult
from srtm._results.mixtures import Mixture
from srtm._strategies.calls import log_likelihood, smooth
from srtm._utilities.messages import Messages
from srtm._utilities.progress import Progress

Weighted: TypeAlias = Sequence[tuple[float, Model]]


def smooth_record(
    estimate: Model, models: Weighted, record: Unit, **options: Any
) -> SmootherResult:
    """The mixture of the models' results, with the log-likelihood of the `estimate`."""
    y, u, steps = record = snapshot(record)
    mixture, options = Mixture(), snapshot(options)
    with _first_warnings(), Progress("Smoothing:", len(models)) as progress:
        for weight, model in models:
            result = smooth(model, y, u, steps=steps, **options)
            mixture.add(weight, result, _again(model, record, options))
            progress.advance()
        return mixture.result(log_likelihood(estimate, y, u, steps=steps))


def smooth_fleet(
    estimates: Models,
    models: Mapping[Hashable, Weighted],
    fleet: FleetLike,
    u: Numbers | None,
    steps: Integer | None,
    **options: Any,
) -> FleetResult[SmootherResult]:
    """Likewise for each unit. They take their turns together, so that they can run as a batch."""
    units = {name: snapshot(unit) for name, unit in units_of(fleet, u, steps).items()}
    mixtures, options = {name: Mixture() for name in units}, snapshot(options)
    turns = max(map(len, models.values()))
    with _first_warnings(), Progress("Smoothing:", turns) as progress:
        for turn in range(turns):
            due = {name: own[turn] for name, own in models.items() if turn < len(own)}
            chosen = {name: model for name, (_, model) in due.items()}
            part = FleetLike({name: units[name] for name in due})
            for name, result in smooth(chosen, part, **options).items():
                mixtures[name].add(due[name][0], result, _again(chosen[name], units[name], options))
            progress.advance()
        results, plain = {}, smooth(estimates, FleetLike(units), **options)
        with UnitMessages() as messages:
            for name in units:
                with messages.of(name):
                    results[name] = mixtures.pop(name).result(plain[name].log_likelihood)
        return FleetResult(results)


def snapshot(data: Any) -> Any:
    """Data that the caller can no longer change, as `Samples`, a `Record` and JAX's arrays are."""
    if isinstance(data, Samples | RecordLike | jax.Array):
        return data
    if isinstance(data, Unit):
        return Unit(*map(snapshot, data))
    if isinstance(data, FleetLike):
        return FleetLike({name: snapshot(unit) for name, unit in data.items()})
    if isinstance(data, list | tuple) and any(isinstance(one, Samples) for one in data[:1]):
        return list(data)
    return copy.deepcopy(data)


def _again(model: Model, record: Unit, options: dict[str, Any]) -> Callable[[], SmootherResult]:
    return functools.partial(_smooth_quietly, model, record, **options)


def _smooth_quietly(model: Model, record: Unit, **options: Any) -> SmootherResult:
    """A call that has given its warnings before."""
    with warnings.catch_warnings(action="ignore"):
        return smooth(model, record.y, record.u, steps=record.steps, **options)


@contextlib.contextmanager
def _first_warnings() -> Iterator[None]:
    """Pass on one of the warnings that differ only in their figures, as the models' do."""
    messages = Messages()
    with messages.of("the models"):
        yield
    for message, category, _ in messages.gathered():
        warnings.warn(message, category, callers_level())
