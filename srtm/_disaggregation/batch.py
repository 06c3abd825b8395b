"""Many series at once. A method yields each `Request`, so that those of a table can share a job.

A job on NumPy costs about as much for a hundred short series as for five.
"""

from collections.abc import Generator, Hashable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np

from srtm._disaggregation.residual import Goal, Passes, Request, passes_of
from srtm._progress import Progress

Result = TypeVar("Result")
Task: TypeAlias = Generator[Request, Passes, Result]

_MOST_TASKS = 256
_MOST_STEPS = 2**14
_MOST_SHARING = 64


def finished(task: Task[Result]) -> Result:
    """What one task returns."""
    (outcome,) = outcomes_of([task])
    if isinstance(outcome, ValueError):
        raise outcome
    return outcome


def outcomes_of(tasks: Sequence[Task[Result]]) -> list[Result | ValueError]:
    """What each task returns, or why it failed."""
    outcomes: list[Any] = [None] * len(tasks)
    waiting: dict[int, Request] = {}
    show = None if len(tasks) > 1 else False
    with Progress("Disaggregating", len(tasks), show=show) as progress:

        def resume(i: int, answer: Any) -> None:
            try:
                step: Any = tasks[i].throw if isinstance(answer, ValueError) else tasks[i].send
                waiting[i] = step(answer)
            except (StopIteration, ValueError) as end:
                outcomes[i] = end.value if isinstance(end, StopIteration) else end
                progress.advance()

        for first in range(0, len(tasks), _MOST_TASKS):
            for i in range(len(tasks))[first : first + _MOST_TASKS]:
                resume(i, None)
            while waiting:
                askers, requests = list(waiting), list(waiting.values())
                waiting.clear()
                for i, answer in zip(askers, _answers(requests), strict=True):
                    resume(i, answer)
                progress.refresh()
    return outcomes


def _answers(requests: list[Request]) -> list[Passes | ValueError]:
    """If a shared job breaks down, each request is tried alone, and only its own cause fails."""
    try:
        groups = _sharing_totals(requests)
        shared = _in_few_jobs([_side_by_side([requests[i] for i in group]) for group in groups])
    except ValueError as error:
        return [error] if len(requests) == 1 else [_answers([r])[0] for r in requests]
    answers: list[Any] = [None] * len(requests)
    for group, passes in zip(groups, shared, strict=True):
        first = 0
        for i in group:
            slow, width = requests[i].columns.shape[1:]
            whitened = passes.whitened[:, :slow, first : first + width]
            answers[i] = Passes(whitened, passes.log_dets[:, :slow], *passes[2:])
            first += width
    return answers


def _sharing_totals(requests: list[Request]) -> list[list[int]]:
    """Groups in which each request's windows are the first of the longest one's.

    A filter never looks ahead, so one pass over those whitens the columns of them all.
    """
    groups: list[list[int]] = []
    hosts: dict[Hashable, list[tuple[bytes, list[int]]]] = {}
    for i in sorted(range(len(requests)), key=lambda i: -len(requests[i].residual.windows)):
        (is_integrated, windows, scale, shocks), rhos, _, goal, _ = requests[i]
        is_plain = goal is Goal.LIKELIHOOD and shocks is None and (scale == 1).all()
        if not is_plain or (np.diff(windows.stop) <= 0).any():
            groups.append([i])
            continue
        origin = 0 if is_integrated else windows.first_step[0]
        edges = (np.column_stack([windows.start, windows.stop]) - origin).tobytes()
        alike = hosts.setdefault((is_integrated, rhos.tobytes()), [])
        group = next((g for e, g in alike if len(g) < _MOST_SHARING and e.startswith(edges)), [])
        if not group:
            groups.append(group)
            alike.append((edges, group))
        group.append(i)
    return groups


def _side_by_side(requests: list[Request]) -> Request:
    if len(requests) == 1:
        return requests[0]
    ends = np.cumsum([request.columns.shape[2] for request in requests])
    depth = max(len(request.columns) for request in requests)
    columns = np.zeros((depth, requests[0].columns.shape[1], ends[-1]))
    for request, end in zip(requests, ends, strict=True):
        slow, width = request.columns.shape[1:]
        columns[:, :slow, end - width : end] = request.columns
    return requests[0]._replace(columns=columns)


def _in_few_jobs(requests: list[Request]) -> list[Passes]:
    alike: dict[Hashable, list[tuple[int, Request]]] = {}
    for i, request in enumerate(requests):
        key = request.goal, request.has_slope, request.columns.shape[2]
        alike.setdefault(key, []).extend((i, part) for part in _parts_of(request))
    parts: list[list[Passes]] = [[] for _ in requests]
    for queue in alike.values():
        ends = np.cumsum([part.steps * len(part.rhos) for _, part in queue]) // _MOST_STEPS
        edges = [0, *(np.flatnonzero(np.diff(ends)) + 1).tolist(), len(queue)]
        for owners, job in (zip(*queue[i:j], strict=True) for i, j in pairwise(edges)):
            for owner, passes in zip(owners, passes_of(list(job)), strict=True):
                parts[owner].append(passes)
    return [found[0] if len(found) == 1 else _end_to_end(found) for found in parts]


def _parts_of(request: Request) -> Iterator[Request]:
    """No more `rhos` at a time than fit in a job."""
    count = max(_MOST_STEPS // request.steps, 1)
    if count >= len(request.rhos):
        yield request
        return
    columns = np.broadcast_to(request.columns, (len(request.rhos), *request.columns.shape[1:]))
    for own in (slice(i, i + count) for i in range(0, len(columns), count)):
        yield request._replace(rhos=request.rhos[own], columns=columns[own])


def _end_to_end(parts: list[Passes]) -> Passes:
    fields = zip(*parts, strict=True)
    return Passes._make(None if field[0] is None else np.concatenate(field) for field in fields)
