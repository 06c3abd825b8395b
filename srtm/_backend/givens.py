"""The triangle of a growing table after each of its rows, by Givens rotations.

The rotations that one row of the triangle ever meets amount to running sums. So the loops are
over its `q` rows and never over time, which is the last axis, and each time costs `O(q²)`.
The first `q` of the `c` columns are eliminated, and the others are carried along.
"""

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, Scalar, is_on_host, namespace, pad
from srtm._backend.control import branch, for_whole_batch, scan
from srtm._backend.fusion import map_as_one_kernel
from srtm._backend.orthogonal import least_length, orthogonalise, rounding_under
from srtm._backend.sweeps import cleared, in_compiled_runs, onwards, rewriting, written

_FEW = 16  # Rows, up to which to orthogonalise anew costs less than compiling a way round it.


def running_triangles(
    first: Float[AnyArray, "q c"], rows: Float[AnyArray, "c values"]
) -> Float[AnyArray, "q c time"]:
    """The `first` triangle, and what it becomes with each of the rows in turn."""
    xp, q, least = namespace(first, rows), len(first), least_length(rows)
    first, rows = xp.asarray(first), pad(xp.asarray(rows), (1, 0))

    def eliminate(rows: AnyArray, j: Scalar, _: AnyArray) -> tuple[AnyArray, AnyArray]:
        live = onwards(j)
        rows = written(rows, (live, 0), first[j, live])
        sums = xp.cumsum(rows[live] * rows[j][None], axis=1)
        squares = sums[j - (live.start or 0)]
        is_idle = squares <= least**2
        inverse = xp.where(is_idle, 0, 1 / xp.sqrt(xp.where(is_idle, 1, squares)))
        row = sums * inverse[None]
        cos, sin = xp.where(is_idle, 1, _delayed(squares * inverse) * inverse), rows[j] * inverse
        rest = cos[None] * rows[live] - _delayed(row) * sin[None]
        return written(written(rows, live, rest), j, xp.zeros_like(sin)), row

    return rewriting(eliminate, rows, xp.zeros((q, *rows.shape), rows.dtype))


def without_faint_pivots(
    triangles: Float[AnyArray, "q c time"], floor: Float[AnyArray, "q time"]
) -> Float[AnyArray, "q c time"]:
    """The triangles as `orthogonalise` leaves them with this `floor`. NumPy's are overwritten."""
    if is_on_host(triangles, floor):
        return _judged(triangles, floor, may_spill=True)[0]
    if (q := len(floor)) <= _FEW:
        _, shares = map_as_one_kernel(
            lambda item: orthogonalise(item[0], q, floor=item[1]),
            (triangles.T, floor.T),
            floor.shape[1],
        )
        return shares.T

    # XLA copies what a branch hands on untouched. So only runs that spill branch at each row.
    def of_run(triangles: AnyArray, floor: AnyArray) -> AnyArray:
        plain, is_whole = _judged(triangles, floor, may_spill=False)
        return branch(is_whole, lambda: plain, lambda: _judged(triangles, floor, may_spill=True)[0])

    return in_compiled_runs(of_run, triangles, floor)


def _judged(
    triangles: Float[AnyArray, "q c time"], floor: Float[AnyArray, "q time"], *, may_spill: bool
) -> tuple[Float[AnyArray, "q c time"], Scalar]:
    """The triangles without their faint rows, and whether those had nothing to hand on."""
    xp, q, least = namespace(triangles, floor), len(floor), least_length(floor)
    floor, position = xp.asarray(floor), xp.arange(triangles.shape[1])[:, None]

    def rotate(spilt: AnyArray, k: Scalar, row: AnyArray) -> tuple[AnyArray, AnyArray]:
        live, pivot = onwards(k), xp.sqrt(row[k] ** 2 + spilt[k] ** 2)
        is_idle = pivot <= least
        pivot = xp.where(is_idle, 1, pivot)
        cos = xp.where(is_idle, 1, row[k] / pivot)[None]
        sin = xp.where(is_idle, 0, spilt[k] / pivot)[None]
        row, rest = cos * row[live] + sin * spilt[live], cos * spilt[live] - sin * row[live]
        return written(spilt, live, xp.where(position[live] == k, 0, rest)), row

    def judge(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
        (triangles, inherited), (j, own) = carry, item
        row, live, passed = triangles[j], onwards(j), xp.where(own > 0, inherited[j], 0)
        is_faint = row[j] <= own + passed + least
        share = xp.where(is_faint, 0, rounding_under(own) + passed) / xp.where(is_faint, 1, row[j])
        inherited = written(inherited, live, inherited[live] + abs(row[live]) * share[None])
        # What a faint row says of the later columns is real, so it goes on to their rows.
        is_spilt = is_faint[None] & (position[live] > j) & (row[live] != 0)

        def spill() -> AnyArray:
            spilt = written(xp.zeros_like(row), live, xp.where(is_spilt, row[live], 0))
            return rewriting(rotate, spilt, triangles, j + 1)

        is_whole = for_whole_batch(~(is_spilt & (position[live] < q)).any())
        after = branch(is_whole, lambda: triangles, spill) if may_spill else triangles
        return (after, inherited), (is_faint, is_whole)

    start = xp.asarray(triangles), xp.zeros(triangles.shape[1:], triangles.dtype)
    (triangles, _), (is_faint, is_whole) = scan(judge, start, (np.arange(q), floor), q)
    return cleared(triangles, is_faint[:, None]), is_whole.all()


def unexplained(
    triangles: Float[AnyArray, "q c time"], rows: Float[AnyArray, "c time"]
) -> Float[AnyArray, "k time"]:
    """What each triangle fails to predict of a new row's carried columns, in standard units."""
    xp, q = namespace(triangles, rows), len(triangles)

    def substitute(carry: tuple, item: tuple) -> tuple[tuple, None]:
        (rest, variance), (j, row) = carry, item
        amount = xp.where(row[j] > 0, rest[j], 0) / xp.where(row[j] > 0, row[j], 1)
        return (rest - amount[None] * row, variance + amount**2), None

    start = rows, xp.ones(rows.shape[1], rows.dtype)
    (rest, variance), _ = scan(substitute, start, (np.arange(q), triangles), q)
    return rest[q:] / xp.sqrt(variance)[None]


def _delayed(series: Float[AnyArray, "*rows time"]) -> Float[AnyArray, "*rows time"]:
    return pad(series[..., :-1], (1, 0))
