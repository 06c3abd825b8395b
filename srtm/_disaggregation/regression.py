"""The model that every method comes down to: a regression, of which only totals are known."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from srtm._disaggregation.residual import Residual
from srtm._windows import Windows, joined, single_steps

START = -1  # The step before the first, where the dynamic model's unknown start jumps in.
_LARGEST = 1e100  # Its square is still finite.


@dataclass(frozen=True, eq=False)
class Regression:
    """The fast series `base + X β + scale * e`, with `totals` over the residual's windows.

    Attributes:
        names: Of the columns of `X`, and then of the `jumps`.
        jumps: The steps at which `e` takes a push of unknown size. Each is one more regressor.
        is_dynamic: Whether the effect of `X` builds up and decays as `e` does.
        spent: The degrees of freedom that went into `base`.
    """

    residual: Residual
    totals: Float[np.ndarray, " slow"]
    base: Float[np.ndarray, " fast"]
    X: Float[np.ndarray, "fast j"]
    names: tuple[str, ...]
    jumps: tuple[int, ...] = ()
    is_dynamic: bool = False
    spent: int = 0

    @property
    def windows(self) -> Windows:
        return self.residual.windows

    def regressors(self, rhos: Float[np.ndarray, " rhos"]) -> Float[np.ndarray, "#rhos fast k"]:
        """A jump's is 1 at the first step that a total reads, so no small `rho` wipes it out."""
        X = self.X[None]
        if self.is_dynamic:
            from scipy.signal import lfilter  # Here, since it is slow to import.

            X = np.stack([np.asarray(lfilter([1], [1, -rho], self.X, axis=0)) for rho in rhos])
        if not self.jumps:
            return X
        rate = np.ones((1, 1, 1)) if self.residual.is_integrated else rhos[:, None, None]
        step = np.arange(len(self.base))[None, :, None]
        age = step - self.first_reads()[None, None]
        with np.errstate(all="ignore"):
            effects = np.clip(rate**age, -_LARGEST, _LARGEST)
        effects = np.where(step >= np.array([[self.jumps]]), effects, 0)
        effects = effects * self.residual.scale[None, :, None]
        count = max(len(X), len(effects))
        return np.concatenate([a.repeat(count // len(a), 0) for a in (X, effects)], axis=2)

    def first_reads(self) -> Int[np.ndarray, " jumps"]:
        """For each jump, the first step from there on that a total reads; or the last of all."""
        read = np.sort(np.append(self.windows.entries()[1], len(self.base)))
        return read[read.searchsorted(self.jumps)]

    def at(self, rho: float) -> Self:
        """Without the unknown start if `rho` is 0, since it then leaves no trace."""
        if rho or self.residual.is_integrated or START not in self.jumps:
            return self
        names = self.names[: self.X.shape[1]] + self.names[self.X.shape[1] + 1 :]
        return replace(self, jumps=self.jumps[1:], names=names)

    def with_pins(
        self, steps: Int[np.ndarray, " pins"], values: Float[np.ndarray, " pins"]
    ) -> Self:
        """With some values known, as last totals, and without the totals that these settle."""
        is_free = self.residual.scale != 0
        steps, values = steps[is_free[steps]], values[is_free[steps]]
        is_free[steps] = False
        kept = self.has_any(is_free)
        windows = Windows(self.windows.start[kept], self.windows.stop[kept])
        residual = self.residual._replace(windows=joined([windows, single_steps(steps)]))
        return replace(self, residual=residual, totals=np.append(self.totals[kept], values))

    def has_any(self, chosen: Bool[np.ndarray, " fast"]) -> Bool[np.ndarray, " slow"]:
        """The windows that hold any of some steps."""
        return self.windows.totals(chosen[:, None].astype(float))[:, 0] > 0
