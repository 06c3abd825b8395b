"""Runs the series of a table through a calculation together, while each may fail alone.

A stage is an ordinary function from a list of series to a list of results, which raises a
`ValueError` if any of them is at fault, or else returns that as the series' result. Lists pay
because most of the cost of filtering one short series is fixed.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from srtm._utilities.progress import Progress

Stage: TypeAlias = Callable[[list[Any]], list[Any]]

_BATCH_SIZE = 256  # Series. This bounds the memory that a stage takes.


def run_on_one(stages: Sequence[Stage], series: Any) -> Any:
    """Pass one series through the stages."""
    for stage in stages:
        (series,) = stage([series])
        if isinstance(series, ValueError):
            raise series
    return series


def run_on_table(stages: Sequence[Stage], table: Sequence[Any]) -> list[Any]:
    """Pass all series through the stages. The result for one that fails is its `ValueError`."""
    outcomes = []
    with Progress("Disaggregating", len(table), show=None if len(table) > 1 else False) as progress:
        for first in range(0, len(table), _BATCH_SIZE):
            batch = list(table[first : first + _BATCH_SIZE])
            for stage in stages:
                batch = only_where(_has_not_failed, isolating_failures(stage))(batch)
                progress.refresh()
            for outcome in batch:
                outcomes.append(outcome)
                progress.advance()
    return outcomes


def one_at_a_time(function: Callable[[Any], Any]) -> Stage:
    """The stage that applies a function to each series."""
    stage = isolating_failures(lambda batch: [function(series) for series in batch])
    return lambda batch: [result for series in batch for result in stage([series])]


def only_where(condition: Callable[[Any], bool], stage: Stage) -> Stage:
    """The stage that passes on unchanged the series that do not meet a condition."""

    def restricted(batch: list[Any]) -> list[Any]:
        results = list(batch)
        if chosen := [i for i, series in enumerate(batch) if condition(series)]:
            for i, result in zip(chosen, stage([batch[i] for i in chosen]), strict=True):
                results[i] = result
        return results

    return restricted


def isolating_failures(stage: Stage) -> Stage:
    """The stage that finds, by halving a batch that fails, which series are at fault."""

    def isolated(batch: list[Any]) -> list[Any]:
        try:
            return stage(batch)
        except ValueError as error:
            if len(batch) == 1:
                return [error]
        middle = len(batch) // 2
        return isolated(batch[:middle]) + isolated(batch[middle:])

    return isolated


def _has_not_failed(outcome: Any) -> bool:
    return not isinstance(outcome, ValueError)
