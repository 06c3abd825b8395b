"""The regression's residual as a state-space model, and the Kalman filter and smoother on it.

Every method takes its residual `e` to be a stationary AR(1), or the running sum of one:

    e[t] = a e[t-1] + s[t],    s[t] = b s[t-1] + w[t],    w ~ N(0, 1).

The filter and the smoother are linear in the data. Running them over the regressors as well as the
slow values gives generalised least squares without ever forming the covariance `V` of the
residual's totals. They run on NumPy, since a search would be over before a compilation.
"""

import enum
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from srtm._backend.arrays import AnyArray
from srtm._data.call import job_of_exact_values
from srtm._data.placement import Placement, Source
from srtm._data.schedule import Column
from srtm._kalman.job import Job
from srtm._kalman.outputs import Outputs
from srtm._models.system import System
from srtm._strategies.calls import run_on_host
from srtm._windows import Windows, joined

# These two bound the memory of one job.
_MAX_STEPS = 2**14
_MAX_SHARING = 64  # Requests whose columns go through one filter.


class Residual(NamedTuple):
    """The process `scale[t] * e[t]`, which is observed only through its totals over `windows`.

    Attributes:
        is_integrated: Whether `(a, b)` is `(1, rho)`, from zero, or a stationary `(rho, 0)`.
        shocks: The variance of the process noise in `e` at each step, if that is not always 1.
        noise: The variance of each total's own error, if any has one. Its unit is the stationary
            variance of `e`, or for an integrated `e` that of `w`.
    """

    is_integrated: bool
    windows: Windows
    scale: Float[np.ndarray, " fast"]
    shocks: Float[np.ndarray, " fast"] | None = None
    noise: Float[np.ndarray, " slow"] | None = None

    @property
    def shocks_or_ones(self) -> Float[np.ndarray, " fast"]:
        return np.ones(len(self.scale)) if self.shocks is None else self.shocks

    @property
    def noise_or_zeros(self) -> Float[np.ndarray, " slow"]:
        return np.zeros(len(self.windows)) if self.noise is None else self.noise


class Goal(enum.Enum):
    """What to compute besides the whitened columns."""

    LIKELIHOOD = ()
    STEPS = "means", "variances"
    MULTIPLIERS = "means", "gradient_in_means"
    AGGREGATES = ("aggregate",)


class Request(NamedTuple):
    """Columns of data to treat as a residual's totals, under each of several `rhos`.

    Attributes:
        targets: For `Goal.AGGREGATES`, the windows over which to estimate the residual's total.
    """

    residual: Residual
    rhos: Float[np.ndarray, " rhos"]
    columns: Float[np.ndarray, "#rhos slow c"]
    goal: Goal = Goal.LIKELIHOOD
    targets: Windows | None = None

    @property
    def has_slope(self) -> bool:
        """Whether the state needs `s` as well as `e`."""
        return self.residual.is_integrated and bool(self.rhos.any())

    @property
    def steps(self) -> int:
        return len(self.residual.scale)


class KalmanOutput(NamedTuple):
    """What the filter and the smoother give for a `Request`.

    Attributes:
        whitened: The standardised innovations, `V^(-1/2) columns`.
        log_dets: Each total's term of `log det V`.
        means: The residual's mean given each column, at each step or over each target.
        variances: Its variance there, which is the same for all columns.
        multipliers: The Lagrange multipliers of the totals, `inv(V) columns`.
    """

    whitened: Float[np.ndarray, "rhos slow c"]
    log_dets: Float[np.ndarray, "rhos slow"]
    means: Float[np.ndarray, "rhos rows c"] | None = None
    variances: Float[np.ndarray, "rhos rows"] | None = None
    multipliers: Float[np.ndarray, "rhos slow c"] | None = None


def run_kalman(requests: Sequence[Request]) -> list[KalmanOutput]:
    """Answer the requests with as few jobs as possible.

    Requests with the same gains go side by side, as columns. The others go end to end, in time.
    """
    groups = _groups_with_equal_gains(requests)
    merged = [_side_by_side([requests[i] for i in group]) for group in groups]
    outputs = {}
    for group, output in zip(groups, _run_end_to_end(merged), strict=True):
        first = 0
        for i in group:
            slow, width = requests[i].columns.shape[1:]
            whitened = output.whitened[:, :slow, first : first + width]
            outputs[i] = output._replace(whitened=whitened, log_dets=output.log_dets[:, :slow])
            first += width
    return [outputs[i] for i in range(len(requests))]


def _groups_with_equal_gains(requests: Sequence[Request]) -> list[list[int]]:
    """Group the requests that have one model, and whose windows begin as the longest one's do.

    A filter never looks ahead, so one pass over the longest whitens the columns of them all.
    """
    groups: list[list[int]] = []
    by_model: dict[Hashable, list[tuple[bytes, list[int]]]] = {}
    for i in sorted(range(len(requests)), key=lambda i: -len(requests[i].residual.windows)):
        (is_integrated, windows, scale, shocks, noise), rhos, _, goal, _ = requests[i]
        is_time_invariant = shocks is None and noise is None and (scale == 1).all()
        is_in_time_order = (np.diff(windows.stop) > 0).all()
        if not (goal is Goal.LIKELIHOOD and is_time_invariant and is_in_time_order):
            groups.append([i])
            continue
        # For a stationary residual it does not matter when the first window starts.
        origin = 0 if is_integrated else windows.first_step[0]
        edges = (np.column_stack([windows.start, windows.stop]) - origin).tobytes()
        candidates = by_model.setdefault((is_integrated, rhos.tobytes()), [])
        for longest, group in candidates:
            if len(group) < _MAX_SHARING and longest.startswith(edges):
                group.append(i)
                break
        else:
            groups.append([i])
            candidates.append((edges, groups[-1]))
    return groups


def _side_by_side(requests: list[Request]) -> Request:
    """The first request, which is the longest, with the columns of them all."""
    ends = np.cumsum([request.columns.shape[2] for request in requests])
    depth = max(len(request.columns) for request in requests)
    columns = np.zeros((depth, requests[0].columns.shape[1], ends[-1]))
    for request, end in zip(requests, ends, strict=True):
        slow, width = request.columns.shape[1:]
        columns[:, :slow, end - width : end] = request.columns
    return requests[0]._replace(columns=columns)


def _run_end_to_end(requests: list[Request]) -> list[KalmanOutput]:
    """Pack the requests of each shape into jobs of about `_MAX_STEPS` steps, and run those."""
    queues: dict[Hashable, list[tuple[int, Request]]] = {}
    for i, request in enumerate(requests):
        shape = request.goal, request.has_slope, request.columns.shape[2]
        queues.setdefault(shape, []).extend((i, part) for part in _split_rhos(request))
    parts: list[list[KalmanOutput]] = [[] for _ in requests]
    for queue in queues.values():
        job_numbers = np.cumsum([part.steps * len(part.rhos) for _, part in queue]) // _MAX_STEPS
        edges = [0, *(np.flatnonzero(np.diff(job_numbers)) + 1).tolist(), len(queue)]
        for first, last in pairwise(edges):
            owners, packed = zip(*queue[first:last], strict=True)
            for owner, output in zip(owners, _run_job(packed), strict=True):
                parts[owner].append(output)
    return [_concatenate(outputs) for outputs in parts]


def _split_rhos(request: Request) -> Iterator[Request]:
    """Split a request into parts with no more `rhos` than fit in a job."""
    count = max(_MAX_STEPS // request.steps, 1)
    for first in range(0, len(request.rhos), count):
        own = slice(first, first + count)
        columns = request.columns if len(request.columns) == 1 else request.columns[own]
        yield request._replace(rhos=request.rhos[own], columns=columns)


def _concatenate(parts: list[KalmanOutput]) -> KalmanOutput:
    fields = zip(*parts, strict=True)
    return KalmanOutput._make(None if one[0] is None else np.concatenate(one) for one in fields)


def _run_job(requests: Sequence[Request]) -> list[KalmanOutput]:
    """Run one job for requests that have the same goal, state and number of columns."""
    job, placement, scale = _build_job(requests)
    goal, counts = requests[0].goal, np.array([len(request.rhos) for request in requests])
    outputs = Outputs.of("likelihood_terms", *goal.value)
    estimates = run_on_host(job, outputs, is_fallback_slow=goal is Goal.MULTIPLIERS)
    if not estimates.ok:
        raise ValueError(
            f"The smoother broke down on a residual with rho={requests[-1].rhos[-1]:g}. Try a "
            "smaller rho or h, or a shorter span of indicators."
        )

    def by_request(rows: np.ndarray, lengths: list[int]) -> list[np.ndarray]:
        ends = (counts * lengths).cumsum().tolist()
        places = zip([0, *ends], ends, counts.tolist(), strict=False)
        return [rows[i:j].reshape(count, -1, *rows.shape[1:]) for i, j, count in places]

    def by_total(measurement_rows: AnyArray) -> list[np.ndarray]:
        rows = np.asarray(placement.values_of(measurement_rows)[0])[:, 0]
        return by_request(rows, [len(request.residual.windows) for request in requests])

    found = estimates.outputs
    log_normalisers, innovation, _ = found["likelihood_terms"]
    log_dets = np.where(log_normalisers == 0, 0, -2 * log_normalisers - np.log(2 * np.pi))
    fields = {"whitened": by_total(innovation), "log_dets": by_total(log_dets)}
    steps = [request.steps for request in requests]
    if "means" in found:
        fields["means"] = by_request(scale[:, None] * found["means"][: len(scale), 0], steps)
    if "variances" in found:
        fields["variances"] = by_request(scale**2 * found["variances"][: len(scale), 0], steps)
    if "aggregate" in found:
        mean, cov = map(np.asarray, placement.estimates_of(found["aggregate"])[1][:2])
        targets = [len(request.targets or ()) for request in requests]
        fields["means"] = by_request(mean[:, 0], targets)
        fields["variances"] = by_request(cov[:, 0, 0], targets)
    if "gradient_in_means" in found:
        fields["multipliers"] = by_total(-np.asarray(found["gradient_in_means"][1].y))
    return [KalmanOutput(**{key: f[i] for key, f in fields.items()}) for i in range(len(requests))]


def _build_job(requests: Sequence[Request]) -> tuple[Job, Placement, Float[np.ndarray, " T"]]:
    """One long record, with a segment for each `rho` of each request; and the residual's scale.

    `A = 0` at the start of each segment makes it independent of those before.
    """
    segments = [request for request in requests for _ in request.rhos]
    lengths = np.array([segment.steps for segment in segments])
    first, T, n = lengths.cumsum() - lengths, int(lengths.sum()), 1 + requests[0].has_slope
    rho = np.concatenate([request.rhos for request in requests])
    is_integrated = np.array([segment.residual.is_integrated for segment in segments])

    A, Q = np.zeros((T, n, n)), np.ones((T, n, n))
    A[:, 0, 0] = np.where(is_integrated, 1, rho).repeat(lengths)
    A[:, :, 1:] = rho.repeat(lengths)[:, None, None]
    A[first] = 0
    for segment, start in zip(segments, first.tolist(), strict=True):
        if (shocks := segment.residual.shocks) is not None:
            Q[start : start + len(shocks), 0, 0] = shocks
    precision = 1 - np.where(is_integrated, 0, rho) ** 2  # Of the stationary distribution.
    Q[first, 0, 0] /= precision
    scale = np.concatenate([segment.residual.scale for segment in segments])
    C, R, P0 = scale[:, None, None] * np.eye(1, n), np.zeros((1, 1)), np.zeros((n, n))
    system = System(A, None, C, Q, R, np.zeros(n), P0, (False,) * n, 1)

    width = requests[0].columns.shape[2]
    columns = [
        r.columns.repeat(len(r.rhos) // len(r.columns), 0).reshape(-1, width) for r in requests
    ]
    windows = [segment.residual.windows for segment in segments]
    sources = [_source_of_totals(windows, first, np.concatenate(columns))]
    if any(request.residual.noise is not None for request in requests):
        noise = [s.residual.noise_or_zeros / p for s, p in zip(segments, precision, strict=True)]
        sources[0] = sources[0]._replace(variance=np.concatenate(noise)[:, None])
    if targets := [segment.targets for segment in segments if segment.targets is not None]:
        missing = np.full((sum(map(len, targets)), width), np.nan)
        sources.append(_source_of_totals(targets, first, missing))
    return *job_of_exact_values(system, sources, T), scale


def _source_of_totals(
    windows: list[Windows], first: Int[np.ndarray, " segments"], values: Float[np.ndarray, "rows c"]
) -> Source:
    return Source((Column(joined(windows, first), 0, "sum", 0),), values[:, None], (None,))
