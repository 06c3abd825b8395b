"""The measurements that a stream still holds, as scalar readings with independent noises."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._backend.factorisations import orthogonalise, square_root
from srtm._data.samples import Samples, weights_of
from srtm._utilities.ranges import expand_ranges
from srtm._workflows.streaming.model import Setup
from srtm._workflows.streaming.rows import Cell, Row, as_samples, steps_touched

# Two conversions of one sample may differ by rounding, as on two machines.
_SAME = 1e-12
_NEVER = np.iinfo(np.int64).max

# The round-off of a short sum, as a share of the size of its terms.
_ROUNDING = 16 * np.finfo(np.float64).eps

Table = Float[np.ndarray, "rows channels"]


class Buffer(NamedTuple):
    """Scalar readings with independent noises, one for each observed value.

    Reading `j` is `value[j] = Σ loading · state[t] + noise`, over the steps `first[j] <= t <
    stop[j]`.

    Attributes:
        starts_sample: True for the first reading of a sample; the sample's others follow it.
        tag: Its row and channel, as in `Row.tag`. It is -1 for a reading from a file of version 1,
            which holds no rows.
        span: From when until when it reads a model in continuous time.
        loadings: One row for each step of each reading, end to end.
    """

    first: Int[np.ndarray, " readings"]
    stop: Int[np.ndarray, " readings"]
    value: Float[np.ndarray, " readings"]
    variance: Float[np.ndarray, " readings"]
    starts_sample: Bool[np.ndarray, " readings"]
    tag: Int[np.ndarray, " readings"]
    span: Float[np.ndarray, "readings 2"]
    loadings: Float[np.ndarray, "entries n"]

    def concatenate(self, *others: "Buffer") -> "Buffer":
        """Append the readings of other buffers."""
        return Buffer(*map(np.concatenate, zip(self, *others, strict=True)))

    def select(self, chosen: Bool[np.ndarray, " readings"]) -> "Buffer":
        """Keep some of the readings, in the same order."""
        entries = chosen.repeat(self.stop - self.first)
        return self._make([*(field[chosen] for field in self[:-1]), self.loadings[entries]])

    def replace_by_tag(self, renewed: "Buffer") -> "Buffer":
        """Put each renewed reading in the place of the one that has its tag."""
        both = self.concatenate(renewed)
        place = {tag: i for i, tag in enumerate(renewed.tag.tolist(), start=len(self.tag))}
        order = np.array([place.get(tag, i) for i, tag in enumerate(self.tag.tolist())], int)
        lengths = both.stop - both.first
        _, entries = expand_ranges((lengths.cumsum() - lengths)[order], lengths[order])
        return self._make([*(field[order] for field in both[:-1]), both.loadings[entries]])

    def loadings_at(
        self, reading: Int[np.ndarray, "N 1 rows"], step: Int[np.ndarray, "N l 1"]
    ) -> Float[np.ndarray, "N l rows n"]:
        """Look up loadings: zero before a reading starts, and for a reading or step of -1."""
        table = np.concatenate([self.loadings, np.zeros((1, self.loadings.shape[1]))])
        first = np.concatenate([self.first, [_NEVER]])
        offset = np.concatenate([(self.stop - self.first).cumsum() - self.stop, [0]])
        return table.take(np.where(first[reading] <= step, offset[reading] + step, -1), axis=0)

    def samples_after(self, step: int) -> int:
        """Count the samples that touch `step` or a later one."""
        return int(np.count_nonzero(self.starts_sample & (self.stop > step)))

    def remove_untagged(self, unwanted: "Buffer") -> "Buffer":
        """Remove one copy of each unwanted sample from the readings of a file of version 1."""
        sample, own_sample = unwanted.starts_sample.cumsum(), self.starts_sample.cumsum()
        kept = np.ones(len(self.starts_sample), bool)
        for lead in np.flatnonzero(unwanted.starts_sample):
            wanted = unwanted.select(sample == sample[lead])
            first, stop = unwanted.first[lead], unwanted.stop[lead]
            on_window = (
                kept
                & self.starts_sample
                & (self.tag < 0)
                & (self.first == first)
                & (self.stop == stop)
            )
            for candidate in own_sample[on_window]:
                if self.select(own_sample == candidate)._matches(wanted):
                    kept &= own_sample != candidate
                    break
            else:
                raise ValueError(
                    f"The stream holds no such sample over the steps {first} <= t < "
                    f"{stop}. Pass it as it was observed: the same window, channels, "
                    "values, aggregation and variance."
                )
        return self.select(kept)

    def _matches(self, other: "Buffer") -> bool:
        """Whether two samples' readings are the same, to rounding."""
        if self.loadings.shape != other.loadings.shape or len(self.value) != len(other.value):
            return False
        # Decorrelation may leave round-off in a loading that should be zero.
        largest = abs(other.loadings).max(axis=0, keepdims=True)
        return bool(
            np.allclose(self.value, other.value, rtol=_SAME, atol=0)
            and np.allclose(self.variance, other.variance, rtol=_SAME, atol=0)
            and (abs(self.loadings - other.loadings) <= _SAME * largest).all()
        )


def empty_buffer(n: int) -> Buffer:
    """Make a buffer with no readings, for a system with `n` states."""
    steps, numbers = np.zeros(0, np.int64), np.zeros(0)
    return Buffer(
        steps, steps, numbers, numbers, np.zeros(0, bool), steps, np.zeros((0, 2)), np.zeros((0, n))
    )


def readings_of(
    group: Sequence[Row],
    setup: Setup,
    C: Float[np.ndarray, "#entries channels n"],
    offsets: Float[np.ndarray, "entries channels"] | None = None,
    values: Table | None = None,
    variance: Table | None = None,
) -> Buffer:
    """Turn a group of rows into scalar readings with independent noises.

    The channels are `C x + offsets` at each step of each window. An approximation may give other
    `values` than the rows' own, and another `variance`, which is negative where theirs stays.
    """
    steps, cells, R = steps_touched(group), group[0].cells, np.asarray(setup.system.R)
    samples, channels = as_samples(group, R, steps), [cell.channel for cell in cells]
    windows, noise = samples._windows, R[np.ix_(channels, channels)]
    first_entries = windows.lengths.cumsum() - windows.lengths
    weights = entry_weights(samples, cells, setup)
    loadings = weights[:, :, None] * C
    values = np.asarray(samples.values) if values is None else values
    if offsets is not None:
        values = values - np.add.reduceat(weights * offsets, first_entries)

    if samples.variance is not None:
        own = np.asarray(samples.variance)
    elif np.count_nonzero(noise) == np.count_nonzero(noise.diagonal()):
        own = np.broadcast_to(noise.diagonal(), values.shape)
    else:
        unmix, independent = _decorrelate(tuple(map(tuple, noise.tolist())))
        own = np.broadcast_to(independent, values.shape)
        values = _product_without_rounding(unmix, values[..., None])[..., 0]
        loadings = _product_without_rounding(unmix, loadings)
    variance = own if variance is None else np.where(variance < 0, own, variance)

    rows, columns = np.indices(values.shape).reshape(2, -1)
    first, lengths = steps.start + windows.first_step[rows], windows.lengths[rows]
    reading, entry = expand_ranges(first_entries[rows], lengths)
    way = "weights" if cells[0].aggregation == "weights" else "mean"
    return Buffer(
        first=first,
        stop=first + lengths,
        value=values.ravel(),
        variance=variance.ravel(),
        starts_sample=columns == 0,
        tag=np.array([row.tag(cell, len(R)) for row in group for cell in row.cells]),
        span=steps.start + np.column_stack(windows.times_read_by(way))[rows],
        loadings=loadings[entry, columns[reading]],
    )


def entry_weights(
    samples: Samples, cells: Sequence[Cell], setup: Setup
) -> Float[np.ndarray, "entries channels"]:
    """The weight of each step of each window of a group, for each of its cells."""
    weights = np.column_stack([weights_of(samples, cell.aggregation) for cell in cells])
    if (factor := setup.plant.weight_in_sums) is None:
        return weights
    return weights * np.array([[factor if cell.aggregation == "sum" else 1 for cell in cells]])


@functools.lru_cache(maxsize=64)
def _decorrelate(
    R: tuple[tuple[float, ...], ...],
) -> tuple[Float[np.ndarray, "m m"], Float[np.ndarray, " m"]]:
    """Factorise `R = L D L.T`, and return the inverse of `L` and the diagonal of `D`.

    That inverse takes from each value the part of its noise that the earlier ones explain. Its
    determinant is 1, so it leaves the likelihood alone. `R` may be singular. It comes as tuples
    because every update needs the same factors, which are cached.
    """
    root, m = np.asarray(square_root(np.array(R))), len(R)
    # Gram-Schmidt on the rows of a factor of `R` applies that inverse to the identity beside it.
    rows, is_of_root = np.hstack([root, np.eye(m)]), np.repeat([1.0, 0.0], m)
    floor = np.sqrt(_ROUNDING * np.diagonal(R))
    rows, triangle = orthogonalise(rows, m, is_of_root, floor)
    inverse = np.asarray(rows[:, m:])
    return inverse / inverse.diagonal()[:, None], np.asarray(triangle).diagonal() ** 2


def _product_without_rounding(
    matrix: Float[np.ndarray, "m m"], columns: Float[np.ndarray, "count m k"]
) -> Float[np.ndarray, "count m k"]:
    """Multiply, and zero what cancels: an exact reading of mere round-off would be believed."""
    product = matrix @ columns
    return np.where(abs(product) < _ROUNDING * (abs(matrix) @ abs(columns)), 0, product)
