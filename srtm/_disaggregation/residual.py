"""The regression's residual as a state-space model, run through srtm's own path.

Every method takes its residual `e` to be a stationary AR(1), or the running sum of one:

    e[t] = a e[t-1] + s[t],    s[t] = b s[t-1] + w[t],    w ~ N(0, 1).

Both passes are linear in the data. Running them over the regressors as well as the slow
values gives generalised least squares without ever forming the covariance `V` of the
residual's totals. They run on NumPy, since a search would be over before a compilation.
"""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray
from srtm._core.job import Job, Wanted
from srtm._core.plan import Column
from srtm._core.readings import Placement, Source
from srtm._disaggregation.job import job_of
from srtm._models.system import System
from srtm._strategies.routes import run_on_host
from srtm._windows import Windows, joined


class Residual(NamedTuple):
    """`scale[t] * e[t]`, seen only through its totals over `windows`.

    Attributes:
        is_integrated: Whether `(a, b)` is `(1, rho)`, from zero, or a stationary `(rho, 0)`.
        shocks: The variance of the push that each step gives `e`, if that is not always 1.
    """

    is_integrated: bool
    windows: Windows
    scale: Float[np.ndarray, " fast"]
    shocks: Float[np.ndarray, " fast"] | None = None


class Goal(enum.Enum):
    """What the path is to find, beyond the whitened columns."""

    LIKELIHOOD = Wanted.LIKELIHOOD
    STEPS = Wanted.MEANS | Wanted.VARIANCES
    MULTIPLIERS = Wanted.MEANS | Wanted.GRADIENT | Wanted.OFFSETS
    AGGREGATES = Wanted.AGGREGATE


class Request(NamedTuple):
    """Some columns of a residual's totals, under each of some `rhos`.

    The goal `AGGREGATES` is its totals over the windows that are `asked` about.
    """

    residual: Residual
    rhos: Float[np.ndarray, " rhos"]
    columns: Float[np.ndarray, "#rhos slow c"]
    goal: Goal = Goal.LIKELIHOOD
    asked: Windows | None = None

    @property
    def has_slope(self) -> bool:
        return self.residual.is_integrated and bool(self.rhos.any())

    @property
    def steps(self) -> int:
        """No likelihood depends on the steps after the last total."""
        residual = self.residual
        return residual.windows.end if self.goal is Goal.LIKELIHOOD else len(residual.scale)


class Passes(NamedTuple):
    """The answer to a `Request`.

    Attributes:
        whitened: `V^(-1/2) columns`.
        log_dets: Each total's term of `log det V`.
        means: Of the residual given each column, at each step or over each window asked about.
        multipliers: `inv(V) columns`.
    """

    whitened: Float[np.ndarray, "rhos slow c"]
    log_dets: Float[np.ndarray, "rhos slow"]
    means: Float[np.ndarray, "rhos rows c"] | None = None
    variances: Float[np.ndarray, "rhos rows"] | None = None
    multipliers: Float[np.ndarray, "rhos slow c"] | None = None


def passes_of(requests: list[Request]) -> list[Passes]:
    """Answer requests that are alike in goal, slope and width, by one job."""
    job, placement, scale = _job(requests)
    goal, counts = requests[0].goal, np.array([len(request.rhos) for request in requests])
    found = run_on_host(job, goal.value | Wanted.FORWARD, is_costly=goal is Goal.MULTIPLIERS)
    if not found.ok:
        raise ValueError(
            f"The smoother broke down on a residual with rho={requests[-1].rhos[-1]:g}. Try a "
            "smaller rho or h, or a shorter span of indicators."
        )

    def by_request(rows: np.ndarray, lengths: list[int]) -> list[np.ndarray]:
        ends = (counts * lengths).cumsum().tolist()
        places = zip([0, *ends], ends, counts.tolist(), strict=False)
        return [rows[i:j].reshape(count, -1, *rows.shape[1:]) for i, j, count in places]

    def by_total(slots: AnyArray) -> list[np.ndarray]:
        rows = np.asarray(placement.values_of(slots)[0])[:, 0]
        return by_request(rows, [len(request.residual.windows) for request in requests])

    assert found.lessons is not None
    log_peaks = np.asarray(found.lessons.log_peaks)
    log_dets = np.where(log_peaks == 0, 0, -2 * log_peaks - np.log(2 * np.pi))
    fields = {"whitened": by_total(found.lessons.innovation), "log_dets": by_total(log_dets)}
    steps = [request.steps for request in requests]
    if found.means is not None:
        fields["means"] = by_request(scale[:, None] * found.means[: len(scale), 0], steps)
    if found.variances is not None:
        fields["variances"] = by_request(scale**2 * found.variances[: len(scale), 0], steps)
    if found.aggregate is not None:
        mean, cov = map(np.asarray, placement.beliefs_of(found.aggregate)[1])
        asked = [len(request.asked or ()) for request in requests]
        fields["means"] = by_request(mean[:, 0], asked)
        fields["variances"] = by_request(cov[:, 0, 0], asked)
    if found.gradient is not None:
        fields["multipliers"] = by_total(-np.asarray(found.gradient[1].y))
    return [Passes(**{key: f[i] for key, f in fields.items()}) for i in range(len(requests))]


def _job(requests: list[Request]) -> tuple[Job, Placement, Float[np.ndarray, " T"]]:
    """One record, in which each `rho` of each request has a turn and then is forgotten."""
    turns = [(request, request.steps) for request in requests for _ in request.rhos]
    lengths = np.array([steps for _, steps in turns])
    first, T, n = lengths.cumsum() - lengths, int(lengths.sum()), 1 + requests[0].has_slope
    rho = np.concatenate([request.rhos for request in requests])
    is_integrated = np.array([request.residual.is_integrated for request, _ in turns])

    A, Q = np.zeros((T, n, n)), np.ones((T, n, n))
    A[:, 0, 0] = np.where(is_integrated, 1, rho).repeat(lengths)
    A[:, :, 1:], A[first] = rho.repeat(lengths)[:, None, None], 0
    for (request, steps), start in zip(turns, first.tolist(), strict=True):
        if (shocks := request.residual.shocks) is not None:
            Q[start : start + steps, 0, 0] = shocks[:steps]
    Q[first, 0, 0] /= 1 - np.where(is_integrated, 0, rho) ** 2
    scale = np.concatenate([request.residual.scale[:steps] for request, steps in turns])
    C, zeros = scale[:, None, None] * np.eye(1, n), np.zeros((n, n))
    system = System(A, None, C, Q, np.zeros((1, 1)), np.zeros(n), zeros, (False,) * n, 1)

    width = requests[0].columns.shape[2]
    columns = [
        r.columns.repeat(len(r.rhos) // len(r.columns), 0).reshape(-1, width) for r in requests
    ]
    sources = (_totals([r.residual.windows for r, _ in turns], first, np.concatenate(columns)),)
    if asked := [request.asked for request, _ in turns if request.asked is not None]:
        sources += (_totals(asked, first, np.full((sum(map(len, asked)), width), np.nan)),)
    return *job_of(system, sources, T), scale


def _totals(
    windows: list[Windows], first: np.ndarray, values: Float[np.ndarray, "rows c"]
) -> Source:
    return Source((Column(joined(windows, first), 0, "sum", 0),), values[:, None], (None,))
