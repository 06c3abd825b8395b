"""The readings that a stream still holds."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._ranges import spread

# Two conversions of one sample may differ by rounding, as on two machines.
_SAME = 1e-12
_NEVER = np.iinfo(np.int64).max


class Ledger(NamedTuple):
    """Scalar readings with independent noises, one for each observed value.

    Reading `j` is `value[j] = Σ loading · state[t] + noise`, over the steps
    `first[j] <= t < stop[j]`.

    Attributes:
        leads: True for the first reading of a sample; the sample's others follow it.
        tag: As in `Row.tag`; -1 if a file of version 1 held it, which has no rows.
        loadings: One row for each step of each reading, end to end.
    """

    first: Int[np.ndarray, " readings"]
    stop: Int[np.ndarray, " readings"]
    value: Float[np.ndarray, " readings"]
    variance: Float[np.ndarray, " readings"]
    leads: Bool[np.ndarray, " readings"]
    tag: Int[np.ndarray, " readings"]
    loadings: Float[np.ndarray, "entries n"]

    def joined(self, *others: "Ledger") -> "Ledger":
        """These readings, then the others'."""
        return Ledger(*map(np.concatenate, zip(self, *others, strict=True)))

    def only(self, chosen: Bool[np.ndarray, " readings"]) -> "Ledger":
        """Some of the readings, in the same order."""
        entries = chosen.repeat(self.stop - self.first)
        return self._make([*(field[chosen] for field in self[:-1]), self.loadings[entries]])

    def replaced(self, renewed: "Ledger") -> "Ledger":
        """With some readings renewed, each in the place of the one that has its tag."""
        both, place = (
            self.joined(renewed),
            dict(zip(renewed.tag.tolist(), itertools.count(len(self.tag)), strict=False)),
        )
        order = np.array([place.get(tag, i) for i, tag in enumerate(self.tag.tolist())], int)
        lengths = both.stop - both.first
        _, entries = spread((lengths.cumsum() - lengths)[order], lengths[order])
        return self._make([*(field[order] for field in both[:-1]), both.loadings[entries]])

    def loadings_at(
        self, reading: Int[np.ndarray, "N 1 lanes"], step: Int[np.ndarray, "N l 1"]
    ) -> Float[np.ndarray, "N l lanes n"]:
        """Zero before a reading's first step, and for a reading or a step of -1."""
        table = np.concatenate([self.loadings, np.zeros((1, self.loadings.shape[1]))])
        first = np.concatenate([self.first, [_NEVER]])
        offset = np.concatenate([(self.stop - self.first).cumsum() - self.stop, [0]])
        return table.take(np.where(first[reading] <= step, offset[reading] + step, -1), axis=0)

    def samples_after(self, step: int) -> int:
        """How many samples touch `step` or a later one."""
        return int(np.count_nonzero(self.leads & (self.stop > step)))

    def without(self, unwanted: "Ledger") -> "Ledger":
        """Remove one copy of each of some samples that have no rows."""
        sample, own_sample = unwanted.leads.cumsum(), self.leads.cumsum()
        kept = np.ones(len(self.leads), bool)
        for lead in np.flatnonzero(unwanted.leads):
            wanted = unwanted.only(sample == sample[lead])
            first, stop = unwanted.first[lead], unwanted.stop[lead]
            on_window = (
                kept & self.leads & (self.tag < 0) & (self.first == first) & (self.stop == stop)
            )
            for candidate in own_sample[on_window]:
                if self.only(own_sample == candidate)._matches(wanted):
                    kept &= own_sample != candidate
                    break
            else:
                raise ValueError(
                    f"The stream holds no such sample over the steps {first} <= t < "
                    f"{stop}. Pass it as it was observed: the same window, channels, "
                    "values, aggregation and variance."
                )
        return self.only(kept)

    def _matches(self, other: "Ledger") -> bool:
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


def empty_ledger(n: int) -> Ledger:
    """No readings, of a system with `n` states."""
    steps, numbers = np.zeros(0, np.int64), np.zeros(0)
    return Ledger(steps, steps, numbers, numbers, np.zeros(0, bool), steps, np.zeros((0, n)))
