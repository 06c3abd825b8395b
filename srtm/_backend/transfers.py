"""Moving a pytree to an accelerator in one transfer, and back with one wait.

A transfer takes some tens of microseconds however small it is, and a job has about 30 arrays.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Int, PyTree

from srtm._backend.arrays import AnyArray, Tree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree of arrays as one, with a word for each entry. Floats keep their bits."""

    words: Int[AnyArray, " size"]
    structure: Any = field(metadata={"static": True})
    types: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree, precision: np.dtype) -> "Packed":
        """That of arrays on the host, whose floats are all given this precision."""
        leaves, structure = jax.tree.flatten(tree)
        word, arrays = np.dtype(f"i{precision.itemsize}"), map(np.asarray, leaves)
        arrays = [a.astype(precision, copy=False) if _is_float(a.dtype) else a for a in arrays]
        parts = [a.ravel().view(word) if _is_float(a.dtype) else a.ravel() for a in arrays]
        types = tuple((a.shape, jax.dtypes.canonicalize_dtype(a.dtype)) for a in arrays)
        return cls(np.concatenate(parts, dtype=word), structure, types)

    def unpacked(self) -> PyTree:
        """The pytree again, inside a program."""
        leaves, start = [], 0
        for shape, dtype in self.types:
            part = self.words[start : (start := start + math.prod(shape))].reshape(shape)
            convert = lax.bitcast_convert_type if _is_float(dtype) else lax.convert_element_type
            leaves.append(convert(part, dtype))
        return self.structure.unflatten(leaves)


def _is_float(dtype: np.dtype) -> bool:
    return dtype.kind == "f"


def to_host_at_once(tree: Tree) -> Tree:
    """The tree with NumPy arrays for those that one device holds. All are asked for at once."""
    leaves, structure = jax.tree.flatten(tree)
    found = jax.device_get({i: a for i, a in enumerate(leaves) if len(a.devices()) == 1})
    return structure.unflatten(found.get(i, leaf) for i, leaf in enumerate(leaves))
