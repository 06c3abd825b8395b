"""The checks on a reconciled table, and the notes for its summary."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from srtm._checks import callers_level
from srtm._workflows.disaggregation.methods import history_notes
from srtm._workflows.disaggregation.reconciliation.constraints import Constraints, has_free_level

_TOLERANCE = 1e-7  # The relative error with which the values must meet their constraints.
_ROUNDING = 1e-9  # A gap or a negative value below this relative size counts as zero.
_NEIGHBOURS = 1e-4  # The share of its identities' size that counts towards a series' magnitude.


def checked_values(
    given: Constraints,
    needed: Constraints,
    values: Float[np.ndarray, "fast n"],
    is_positive: Bool[np.ndarray, " n"],
) -> Float[np.ndarray, "fast n"]:
    """Check the bounds and the constraints, and clip any rounding below zero."""
    fast, size = given.panel.fast, _magnitudes(given, values)
    is_bounded = is_positive[None] & np.isnan(given.history)
    for step, column in np.argwhere(is_bounded & (values < -_ROUNDING * size)):
        raise ValueError(
            f"{fast.names[column]!r} cannot be kept from going negative: at {fast.row(step)} the "
            f"constraints leave it {values[step, column]:.6g}. Check its totals and identities, "
            "or leave it out of positive=."
        )
    values = np.where(is_bounded, np.maximum(values, 0), values)
    binding = needed.without(np.zeros((1, 1), bool), needed.noise > 0)
    for gaps, sizes in zip(binding.gaps(values), binding.sizes(size), strict=True):
        if not np.isfinite(values).all() or (abs(gaps) > _TOLERANCE * sizes).any():
            raise ValueError(
                f"Rounding broke a constraint, by {np.nanmax(abs(gaps)):.3g}. Try series of a "
                "narrower range, or a smaller rho or power."
            )
    return values


def summary_notes(
    given: Constraints, values: Float[np.ndarray, "fast n"], dof: int, rho: Float[np.ndarray, " n"]
) -> tuple[str, ...]:
    """The notes for the summary. If the levels are weakly identified, this also warns."""
    fast, (_, totals, names), size = given.panel.fast, given.identities, _magnitudes(given, values)
    notes = [] if dof else ["No constraint is left over to give std."]
    is_undetermined = has_free_level(given, rho) & np.isnan(given.history).all(0)
    if free := ", ".join(repr(fast.names[j]) for j in np.flatnonzero(is_undetermined)):
        notes.append(
            f"With rho=1 and no totals, only changes in the proportions of {free} settle their "
            "levels, which may move far. Give them totals in low, or take a rho below 1."
        )
        warnings.warn(notes[-1], stacklevel=callers_level())
    notes += [
        f"The {name} lacks a value at {is_missing.sum()} of the steps, the first "
        f"{fast.row(is_missing.argmax())}, and is not imposed there."
        for name, is_missing in zip(names, np.isnan(totals).T, strict=True)
        if is_missing.any()
    ]

    of_steps, of_periods = (
        np.where(abs(gaps) > _ROUNDING * sizes, gaps, 0)
        for gaps, sizes in zip(given.gaps(values), given.sizes(size), strict=True)
    )
    at_steps, in_periods = given.within_history()
    for name, gaps, is_history in zip(names, of_steps.T, at_steps.T, strict=True):
        notes += _gap_notes(f"The {name}", f"the {name}", gaps, is_history, fast.row)
    for name, gaps, is_history in zip(fast.names, of_periods.T, in_periods.T, strict=True):
        subjects = f"A total of {name!r}", f"low for {name!r}"
        notes += _gap_notes(*subjects, gaps / given.divisors, is_history, given.period)

    is_negative = (values < -_ROUNDING * size) & (given.values.min(0, keepdims=True) >= 0)
    is_negative &= np.isnan(given.history)
    notes += [
        f"{name!r} was never negative, and is now, first at {fast.row(own.argmax())}. "
        "positive=True forbids that."
        for name, own in zip(fast.names, is_negative.T, strict=True)
        if own.any()
    ]
    return tuple(notes)


def _gap_notes(
    subject: str,
    in_history: str,
    gaps: Float[np.ndarray, " rows"],
    is_history: Bool[np.ndarray, " rows"],
    label: Callable[[Any], str],
) -> list[str]:
    """The notes on a constraint that is not met, within the history and outside it."""
    miss = abs(gaps[~is_history]).max(initial=0)
    gave_way = [f"{subject} gave way, by up to {miss:.3g}."] * bool(miss)
    return [*history_notes(in_history, gaps * is_history, label), *gave_way]


def _magnitudes(
    given: Constraints, values: Float[np.ndarray, "fast n"]
) -> Float[np.ndarray, "fast n"]:
    """The magnitude to which each value's rounding is relative, which is not 0 for a zero."""
    own, weights = np.maximum(abs(values), abs(given.values)).max(0), abs(given.identities.weights)
    beside = (weights @ own)[:, None] / np.where(weights > 0, weights, np.inf)
    return np.broadcast_to(own + _NEIGHBOURS * beside.max(0, initial=0), values.shape)
