"""Growth-rates preservation, by Gauss-Newton. Each step is a Denton with a drift."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from jaxtyping import Float

from srtm._disaggregation.batch import Task
from srtm._disaggregation.estimation import estimate_of
from srtm._disaggregation.regression import Regression

Objective: TypeAlias = Literal["forward", "backward", "symmetric", "log"]

# The powers of the growth rates that each compares, with 0 for the logarithm.
_POWERS = {"forward": (1,), "backward": (-1,), "symmetric": (1, -1), "log": (0,)}
_TOLERANCE = 1e-10
_MOST_PASSES = 500
_FURTHEST_FALL = 0.9


def preserving_growth(
    denton: Regression, indicator: Float[np.ndarray, " fast"], objective: str
) -> Task[Regression]:
    """The tangent at the optimum. `denton` has the totals, pins and breaks, and a free level."""
    shocks = np.ones(len(indicator)) if denton.residual.shocks is None else denton.residual.shocks
    weights = np.where(np.isin(np.arange(len(indicator)), denton.jumps), 0, 1 / shocks)[1:]

    def misfit(values: np.ndarray) -> float:
        return float((_gaps(values, indicator, objective)[0] ** 2).sum(0) @ weights)

    level = denton.totals.sum() / denton.windows.totals(indicator[:, None]).sum()
    values, meets_totals, share, last = level * indicator, False, 1.0, indicator
    for _ in range(_MOST_PASSES):
        gaps, slopes = _gaps(values, indicator, objective)
        precision, scale = (slopes**2).sum(0), values / values.max()
        drift = np.append(0, np.cumsum(-(gaps * slopes).sum(0) / precision))
        residual = denton.residual._replace(scale=scale, shocks=shocks / np.append(1, precision))
        tangent = replace(denton, residual=residual, base=values * (1 + drift), X=scale[:, None])
        change = (yield from estimate_of(tangent, np.zeros(1))).values[0] / values - 1
        if abs(change).max() < _TOLERANCE:
            return tangent
        # Where the gaps are large a whole step overshoots, and the last two show by how much.
        taken = (last - change) @ last / (last @ last) if meets_totals else share
        share, last = min(share / taken if taken > 0 else 1, 1), change
        share = min(share, _FURTHEST_FALL / max(-change.min(), _FURTHEST_FALL))
        limit = misfit(values) * (1 + 1e-13) if meets_totals else np.inf
        while share > 1e-6 and misfit(values * (1 + share * change)) > limit:
            share /= 2
        values, meets_totals = values * (1 + share * change), meets_totals or share == 1
        if values.min() < 1e-12 * level * indicator.min():
            break
    raise ValueError(
        f"The growth rates did not settle: these totals lie too far from the indicator's for "
        f"objective={objective!r}. Try 'log', or method='denton-cholette' with positive=True."
    )


def _gaps(
    values: Float[np.ndarray, " fast"], indicator: Float[np.ndarray, " fast"], objective: str
) -> tuple[Float[np.ndarray, "terms fast-1"], Float[np.ndarray, "terms fast-1"]]:
    """What the objective squares, and its slope in the logarithm of each growth rate."""
    own, wanted = values[1:] / values[:-1], indicator[1:] / indicator[:-1]
    terms = [
        (own**power - wanted**power, power * own**power)
        if power
        else (np.log(own / wanted), own**0)
        for power in _POWERS[objective]
    ]
    return np.array([gap for gap, _ in terms]), np.array([slope for _, slope in terms])
