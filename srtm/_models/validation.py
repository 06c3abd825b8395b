"""Checks on a plant and on the inputs that drive it."""

from typing import Any

import numpy as np
from jaxtyping import Float

from srtm._arrays import Numbers, as_rows
from srtm._backend.arrays import AnyArray, is_traced, namespace
from srtm._backend.linalg import epsilon
from srtm._checks import Verdict
from srtm._labels import as_named, in_order, positions_in
from srtm._models.plant import Plant

_MOST_HELD_INPUTS = 8  # A longer vector is likelier a series of the wrong length.


def check_shapes(plant: Plant) -> None:
    """Compare every matrix with the numbers of states and channels."""
    nx, ny = plant.nx, plant.ny
    nu = 0 if plant.B is None else plant.B.shape[-1]
    shapes = {"A": (nx, nx), "B": (nx, nu), "C": (ny, nx), "Q": (nx, nx), "R": (ny, ny)}
    for name, shape in (shapes | {"m0": (nx,), "P0": (nx, nx)}).items():
        array = getattr(plant, name)
        if array is None or array.shape == shape:
            continue
        if plant.shape == "any" and name in "ABC":
            continue
        may_vary = name == "R" or (name in shapes and plant.dt is None)
        if not (may_vary and array.shape[1:] == shape):
            varying = ", with or without a leading time axis" if may_vary else ""
            raise ValueError(
                f"{name} must have shape {shape}{varying}, for {nx} states and "
                f"{ny} channels; got {array.shape}."
            )
    if len(set((lengths := time_axes(plant)).values())) > 1:
        raise ValueError(f"Time-varying matrices must be equally long; got {lengths}.")


def time_axes(plant: Plant) -> dict[str, int]:
    """The length of each matrix that varies from step to step."""
    matrices = {name: getattr(plant, name) for name in "ABCQ"}
    return {n: len(m) for n, m in matrices.items() if m is not None and m.ndim == 3}


def check_values(plant: Plant, verdict: Verdict) -> None:
    """Reject numbers that no plant can have. Any array may have been left out."""
    for name in ("A", "B", "C", "Q", "R", "m0"):
        if (array := getattr(plant, name)) is not None:
            verdict.finite(name, array)
    for weights in plant.weights:
        if weights is not None:
            verdict.finite("aggregation", weights, by_row=False)
    for name in ("Q", "R"):
        if (array := getattr(plant, name)) is not None:
            verdict.covariance(name, array)
    known = ~np.array(plant.diffuse)
    if plant.P0 is not None:
        P0 = namespace(plant.P0).where(np.outer(known, known), plant.P0, 0)
        verdict.forbid(
            ~namespace(P0).isfinite(P0),
            "P0 must be finite; it has NaN or infinity{row}. "
            "For states with no prior knowledge, pass diffuse=.",
        )
        verdict.covariance("P0", P0)
    if plant.delays is not None and (steps := plant.delays.steps) is not None:
        verdict.forbid(~((steps >= 0) & (steps < np.inf)), "A dead time must be zero or more.")
    if plant.dt is not None:
        xp = namespace(plant.dt)
        is_valid = xp.isfinite(plant.dt) & xp.greater(plant.dt, 0)
        verdict.forbid(~is_valid, "dt must be a positive, finite number.")


def check_stationary_start(plant: Plant) -> None:
    """Reject a stationary prior for a plant that is known never to come to rest."""
    known = ~np.array(plant.diffuse) if plant.P0 is None else plant.resting_states
    if not known.any() or is_traced(plant.A):
        return
    A = np.asarray(plant.A if plant.A.ndim == 2 else plant.A[0])
    eigenvalues = np.linalg.eigvals(A := A[np.ix_(known, known)])
    growth, rounding = (
        np.abs(eigenvalues) - 1 if plant.dt is None else eigenvalues.real,
        8 * epsilon(A),
    )
    # A slow rate is no less stable for lying beside a quick one, unless it is only their rounding.
    is_unstable = np.any(growth >= -rounding * np.abs(eigenvalues))
    if is_unstable or (plant.dt is not None and rounding * _condition_number(A) >= 1):
        raise ValueError(
            f'{"P0" if plant.P0 is None else "m0"}="stationary" needs a stable A, but A '
            f"has the unstable eigenvalue {eigenvalues[growth.argmax()]:.6g}. Give the "
            "prior in numbers, or mark the states that drift as diffuse."
        )


def _condition_number(A: Float[np.ndarray, "n n"]) -> float:
    """Bauer's, which is the least that any choice of units gives."""
    try:
        return float(abs(np.linalg.eigvals(abs(np.linalg.inv(A)) @ abs(A))).max(initial=0))
    except np.linalg.LinAlgError:
        return np.inf


def inputs_in_order(plant: Plant, u: Any) -> Any:
    """A table of inputs, or one row of it, with the columns that the model names, in its order."""
    if (names := plant.labels.inputs) is None:
        return u
    if (row := as_named(u)) is not u and (len(names) > 1 or len(row) == 1):
        return u.iloc[positions_in("u", list(row), names, may_rename=False)]
    if len(names) == 1 and hasattr(type(u), "to_frame") and u.name:  # A series with a name.
        u = u.to_frame()
    return in_order(u, names, "u", may_rename=False)


def checked_inputs(
    plant: Plant, u: Numbers | None, steps: int, verdict: Verdict
) -> Float[AnyArray, "*time nu"] | None:
    """`u` as `(steps, nu)` or `(nu,)`."""
    u = None if u is None else as_rows("u", inputs_in_order(plant, u))
    shape = input_shape(plant, None if u is None else u.shape, steps)
    if u is None or shape is None:
        return None
    u = u if u.shape == shape else u.reshape(shape)
    verdict.finite("u", u, by_row=u.ndim == 2)
    return u


def input_shape(plant: Plant, given: tuple[int, ...] | None, steps: int) -> tuple[int, ...] | None:
    """The shape that `u` stands for, once it and the plant are known to span `steps`."""
    for name, length in time_axes(plant).items():
        if length != steps:
            raise ValueError(
                f"{name} varies over {length} steps, but the data span {steps}."
                + forecast_hint(length, steps)
            )
    if plant.B is None:
        if given is not None:
            raise ValueError("u was given, but the model has no B to apply it through.")
        return None
    # Unless they have names, a function takes any inputs, or none.
    if not (nu := plant.B.shape[-1] or len(plant.labels.inputs or ())):
        if given is None:
            return None
        is_series = len(given) == 1 and (given[0] == steps or given[0] > _MOST_HELD_INPUTS)
        nu = 1 if is_series or not given else given[-1]
    expected = f"shape {(steps, nu)}, a row for each step, or {(nu,)} to hold it constant"
    if given is None:
        has = "a B" if plant.B.shape[-1] else "named inputs"
        raise ValueError(f"u is missing, but the model has {has}. Pass u of {expected}.")
    shape = given
    if nu == 1 and len(given) < 2:
        shape = (1,) if given in ((), (1,)) else (*given, 1)
    if shape not in ((steps, nu), (nu,)):
        hint = forecast_hint(shape[0], steps) if len(shape) == 2 else ""
        raise ValueError(f"u must have {expected}; got {given}.{hint}")
    return shape


def forecast_hint(length: int, steps: int) -> str:
    """The likely cure for an array that is longer than the record."""
    return f" To run past the data, pass steps={length}." if length > steps else ""
