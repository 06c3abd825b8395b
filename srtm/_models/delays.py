"""Dead times, which cost no states: the engine is given the earlier inputs as further ones.

An input that is held over each step, and delayed by `d` whole steps and a fraction, is
`u[t - d - 1]` for that fraction of step `t`, and `u[t - d]` for the rest. So each dead time adds
those two inputs.
"""

import dataclasses
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, concatenate, namespace, pick, stop_gradient


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Delays:
    """Some blocks of `B` that act only after a dead time.

    Attributes:
        blocks: For each, the states `start <= i < stop` that it drives, and then its input.
        steps: Its dead time, in steps.
        earlier: The last inputs before step 0. Any before those equal the first that is known.
    """

    blocks: tuple[tuple[int, int, int], ...] = field(metadata={"static": True})
    steps: Float[AnyArray, " k"]
    earlier: Float[AnyArray, "_ nu"] | None = None

    @property
    def fractions(self) -> Float[AnyArray, " k"]:
        return self.steps - namespace(self.steps).floor(stop_gradient(self.steps))

    def split(
        self, B: Float[AnyArray, "*time nx nu"]
    ) -> tuple[Float[AnyArray, "*time nx nu"], Float[AnyArray, "*time nx k"]]:
        """What acts at once, and a column for each dead time."""
        is_delayed, lead = np.zeros(B.shape[-2:], bool), (None,) * (B.ndim - 2)
        drives = np.zeros((B.shape[-2], len(self.blocks)), bool)
        for i, (start, stop, column) in enumerate(self.blocks):
            is_delayed[start:stop, column] = drives[start:stop, i] = True
        xp, columns = namespace(B), np.array([column for *_, column in self.blocks])
        return xp.where(is_delayed[lead], 0, B), xp.where(drives[lead], B[..., columns], 0)

    def interpolated(
        self, B: Float[AnyArray, "*time nx nu"]
    ) -> Float[AnyArray, "*time nx columns"]:
        """`B` for the `inputs` in discrete time, where a fraction weights its two steps."""
        at_once, delayed = self.split(B)
        older = delayed * self.fractions[(None,) * (B.ndim - 1)]
        return concatenate([at_once, delayed - older, older], -1)

    def inputs(self, u: Float[AnyArray, "*time nu"]) -> Float[AnyArray, "*time columns"]:
        """Each step's inputs, then those `d` steps before it, then those `d + 1` steps before."""
        xp, columns = namespace(u, self.steps), np.tile([column for *_, column in self.blocks], 2)
        if u.ndim == 1:  # Held constant.
            return xp.concatenate([u, u[columns]])
        known = u if self.earlier is None else xp.concatenate([self.earlier.astype(u.dtype), u])
        lags = xp.clip(xp.nan_to_num(stop_gradient(self.steps)), 0, len(known)).astype(int)
        steps = np.arange(len(known) - len(u), len(known))[:, None]
        rows = xp.maximum(steps - xp.concatenate([lags, lags + 1])[None], 0)
        delayed = pick(known.ravel(), rows * u.shape[1] + columns[None])
        return xp.concatenate([u, delayed], axis=1)

    def after_inputs(self, u: Float[np.ndarray, "T nu"]) -> "Delays":
        """Those of a record that begins when these inputs have passed."""
        count = int(np.max(self.steps)) + 1
        known = u[-count:] if self.earlier is None else np.concatenate([self.earlier, u[-count:]])
        return dataclasses.replace(self, earlier=np.array(known[-count:]))
