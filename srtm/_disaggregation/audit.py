"""What a reconciled table must pass before it is returned, and what its summary says of it."""

import warnings

import numpy as np
from jaxtyping import Bool, Float

from srtm._checks import callers_level
from srtm._disaggregation.constraints import Constraints

_TOLERANCE = 1e-7
_ROUNDING = 1e-9
_NEIGHBOURS = 1e-4  # The share of its identities' size that counts towards a series' rounding.


def checked(
    given: Constraints,
    needed: Constraints,
    values: Float[np.ndarray, "fast n"],
    is_positive: Bool[np.ndarray, " n"],
) -> Float[np.ndarray, "fast n"]:
    """The values, without the rounding that is left below zero. Return none that do not add up."""
    fast, size = given.panel.fast, _sizes(given, values)
    for step, column in np.argwhere(is_positive[None] & (values < -_ROUNDING * size)):
        raise ValueError(
            f"{fast.names[column]!r} cannot be kept from going negative: at {fast.row(step)} the "
            f"constraints leave it {values[step, column]:.6g}. Check its totals and identities, "
            "or leave it out of positive=."
        )
    values = np.where(is_positive[None], np.maximum(values, 0), values)
    for gaps, sizes in zip(needed.gaps(values), needed.sizes(size), strict=True):
        if not np.isfinite(values).all() or (abs(gaps) > _TOLERANCE * sizes).any():
            raise ValueError(
                f"Rounding broke a constraint, by {np.nanmax(abs(gaps)):.3g}. Try series of a "
                "narrower range, or a smaller rho or power."
            )
    return values


def notes_on(
    given: Constraints, values: Float[np.ndarray, "fast n"], freedom: int, rho: float
) -> tuple[str, ...]:
    """Also warn of the one that makes the values doubtful."""
    fast, (_, totals, names), size = given.panel.fast, given.identities, _sizes(given, values)
    notes = [] if freedom else ["No constraint is left over to give std."]
    if rho == 1 and (loose := _loose_levels(given)):
        notes.append(
            f"With rho=1 and no totals, only changes in the proportions of {loose} settle their "
            "levels, which may move far. Give them totals in low, or take a rho below 1."
        )
        warnings.warn(notes[-1], stacklevel=callers_level())
    notes += [
        f"The {name} lacks a value at {is_idle.sum()} of the steps, the first "
        f"{fast.row(is_idle.argmax())}, and is not imposed there."
        for name, is_idle in zip(names, np.isnan(totals).T, strict=True)
        if is_idle.any()
    ]

    of_steps, of_periods = (
        np.where(abs(gaps) > _ROUNDING * sizes, abs(gaps), 0)
        for gaps, sizes in zip(given.gaps(values), given.sizes(size), strict=True)
    )
    subjects = [f"The {name}" for name in names] + [f"A total of {name!r}" for name in fast.names]
    misses = *of_steps.max(0), *(of_periods / given.divisors[:, None]).max(0, initial=0)
    notes += [
        f"{subject} gave way, by up to {miss:.3g}."
        for subject, miss in zip(subjects, misses, strict=True)
        if miss
    ]

    is_negative = (values < -_ROUNDING * size) & (given.values.min(0, keepdims=True) >= 0)
    notes += [
        f"{name!r} was never negative, and is now, first at {fast.row(own.argmax())}. "
        "positive=True forbids that."
        for name, own in zip(fast.names, is_negative.T, strict=True)
        if own.any()
    ]
    return tuple(notes)


def _sizes(given: Constraints, values: Float[np.ndarray, "fast n"]) -> Float[np.ndarray, "fast n"]:
    """What each value's rounding is relative to. A zero takes its own from the others."""
    own, weights = np.maximum(abs(values), abs(given.values)).max(0), abs(given.identities.weights)
    beside = (weights @ own)[:, None] / np.where(weights > 0, weights, np.inf)
    return np.broadcast_to(own + _NEIGHBOURS * beside.max(0, initial=0), values.shape)


def _loose_levels(given: Constraints) -> str:
    """The series with no totals, if they are more than their identities can determine."""
    weights, is_moving = given.identities.weights, given.is_free.any(0)
    (series,) = np.nonzero(np.isnan(given.totals).all(0) & weights.any(0) & is_moving)
    if not len(series):
        return ""
    own = weights[:, series] / abs(weights[:, series]).max(0, keepdims=True)
    is_loose = np.diagonal(np.linalg.pinv(own) @ own) < 1 - _ROUNDING
    return ", ".join(repr(given.panel.fast.names[j]) for j in series[is_loose])
