"""The matrices of one part, checked and with their defaults filled in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from srtm._arrays import as_floats, cast
from srtm._backend.arrays import AnyArray, to_host
from srtm._labels import Span, checked_names
from srtm._models.arguments import (
    as_matrix,
    checked_keywords,
    diffuse_mask,
    is_stationary,
    mean_argument,
    parse_mean,
)
from srtm._models.delays import Delays
from srtm._models.plant import Plant
from srtm._models.system import System, system_of
from srtm._models.validation import check_stationary_start

_REQUIRED, _OPTIONAL = ("A", "Q"), ("B", "C", "m0", "P0", "diffuse", "states", "inputs", "delay")


class Block(NamedTuple):
    """The states of one part, as the arguments of a model.

    Attributes:
        states: What each one's name adds to the part's; nothing, if it is the part's value.
        at_rest: Which of them start at rest under the first inputs, and not at `m0`.
        dt: `None` in discrete time.
        inputs: The names of the columns of `B`, if they have any.
        spans: If the part varies in time. `compose` gives them the part's name.
    """

    states: tuple[str, ...]
    A: Float[AnyArray, "*time n n"]
    B: Float[AnyArray, "*time n nu"] | None
    C: Float[AnyArray, "*time rows n"]
    Q: Float[AnyArray, "*time n n"]
    m0: Float[AnyArray, " n"]
    P0: Float[AnyArray, "n n"]
    dt: Float[AnyArray, ""] | None
    diffuse: tuple[bool, ...]
    inputs: tuple[str, ...] | None
    spans: tuple[Span, ...]
    at_rest: tuple[bool, ...]
    delays: Delays | None


def block_of(
    part: object, matrices: Any, dt: Float[AnyArray, ""] | None, spans: tuple[Span, ...] = ()
) -> Block:
    """Check what a part's `matrices()` or, with `dt`, its `continuous_matrices()` returned."""
    method = f"{'matrices' if dt is None else 'continuous_matrices'}() of {part!r}"
    given = checked_keywords(method, matrices, _REQUIRED, _OPTIONAL)
    try:
        return _parsed(given, dt, spans)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In {method}: {error}") from None


def sampled(block: Block) -> dict[str, Any]:
    """The matrices of a continuous block's state at the end of each step."""
    if block.delays is not None:
        raise ValueError("A part with a delay needs matrices() of its own, or compose(dt=).")
    system, n = _system(block, block.P0), len(block.states)
    return {
        "A": system.A[:n, :n],
        "B": None if system.B is None else system.B[:n],
        "C": block.C,
        "Q": system.Q[:n, :n],
        "m0": mean_argument(block.m0, block.at_rest),
        "P0": block.P0,
        "diffuse": block.diffuse,
        "states": block.states,
        "inputs": block.inputs,
    }


def _parsed(
    given: Mapping[str, Any], dt: Float[AnyArray, ""] | None, spans: tuple[Span, ...]
) -> Block:
    arrays = {name: as_matrix(name, given[name]) for name in "ABCQ" if name in given}
    n, B = arrays["A"].shape[-1], arrays.get("B")
    C = arrays.setdefault("C", np.eye(1, n))
    diffuse = diffuse_mask(given.get("diffuse", False), n, given.get("P0"))
    (m0, at_rest), P0 = parse_mean(given.get("m0"), n), given.get("P0", np.zeros((n, n)))
    at_rest = (at_rest or (m0 is None,) * n) if B is not None else (False,) * n
    m0 = arrays["m0"] = np.zeros(n) if m0 is None else m0
    if not is_stationary("P0", P0):
        arrays["P0"] = as_matrix("P0", P0)

    nu = 0 if B is None else B.shape[-1]
    shapes = {"B": (n, nu), "C": (C.shape[-2], n), "m0": (n,)}
    for name, array in arrays.items():
        shape, may_vary = shapes.get(name, (n, n)), dt is None and name in "ABCQ"
        if array.shape != shape and not (may_vary and array.shape[1:] == shape):
            raise ValueError(f"{name} must have shape {shape}, for {n} states; got {array.shape}.")
        if array.ndim == 3 and len(array) not in (span.steps for span in spans):
            spans = *spans, Span("", len(array))
    if B is None and "inputs" in given:
        raise ValueError("inputs names the columns of B, but the part has no B.")
    delays = _delays(given["delay"], n, nu, dt) if "delay" in given else None

    block = Block(
        _state_names(given, n),
        *(arrays["A"], B, C, arrays["Q"], m0, arrays.get("P0", np.zeros((n, n))), dt, diffuse),
        checked_names("inputs", given.get("inputs"), nu),
        spans,
        at_rest,
        delays,
    )
    return block if "P0" in arrays else block._replace(P0=_system(block, None).P0[:n, :n])


def _delays(delay: Any, n: int, nu: int, dt: Float[AnyArray, ""] | None) -> Delays:
    """From one dead time for all a part's inputs, or from those of a `Plant`'s model."""
    if not isinstance(delay, Delays):
        if not nu or (delay := as_floats("delay", delay)).ndim:
            raise ValueError("delay must be one number, the dead time of the columns of B.")
        delay = Delays(tuple((0, n, column) for column in range(nu)), delay[None] * np.ones(nu))
    return delay if dt is None else Delays(delay.blocks, delay.steps / dt)


def _state_names(given: Mapping[str, Any], n: int) -> tuple[str, ...]:
    if "states" not in given:
        first = "0" if n > 1 and "C" in given else ""  # Only the part's value takes its bare name.
        return first, *map(str, range(1, n))
    states = given["states"]
    if isinstance(states, str) or len(states) != n or not all(isinstance(s, str) for s in states):
        raise ValueError(f"states must be a list of {n} names; got {states!r}.")
    return tuple(states)


def _system(block: Block, P0: Float[AnyArray, "n n"] | None) -> System:
    """The block in discrete time, with a stationary covariance if `P0` is `None`."""
    n = len(block.states)
    arrays = block.A, block.B, np.zeros((1, n)), block.Q, np.zeros((1, 1)), np.zeros(n), P0
    plant = Plant(*arrays, block.dt, (None,), ("last",), block.diffuse, 1)
    plant = cast(to_host(plant), np.dtype(np.float64))
    check_stationary_start(plant)
    return system_of(plant)
