"""The choice of the intervals in which a call's data are laid out."""

import numpy as np
from jaxtyping import Float

from srtm._backend.arrays import AnyArray, is_on_host
from srtm._backend.linalg import is_small
from srtm._data.cuts import Cuts
from srtm._data.grid import Dynamics, intervals_to_join
from srtm._data.placement import Placement, RepeatingPlacement, Source, source_in_full
from srtm._data.schedule import schedule_of
from srtm._kalman.diffuse.prior import Prior
from srtm._kalman.outputs import Outputs
from srtm._models.inspection import Inspection
from srtm._models.plant import Plant
from srtm._models.scales import variance_limit_of
from srtm._models.system import STEPS_IF_STABLE, System, pole_limit_of
from srtm._windows import Windows

_FEW_CHANNELS = 4


def dynamics_of(
    model: Inspection, system: System, prior: Prior, outputs: Outputs, is_compiled: bool
) -> Dynamics:
    """A filter gives a covariance after every value, and a compiled loop over a small state makes
    no calls. So neither has an overhead that longer intervals would spread.
    """
    plant, A = model.plant, system.A
    A_varies = plant.shape == "any" or A.ndim == 3
    has_overhead = not (outputs.are_filtered or ((is_compiled or A_varies) and is_small(system.n)))
    states = system.n if has_overhead else None
    # The layout of weights must not follow `A`, since `fit` differentiates both on one grid.
    if A_varies or not is_on_host(A) or any(weights is not None for weights in plant.weights):
        return Dynamics(states)
    pole_limit = model.once((A.dtype, "pole_limit"), lambda: pole_limit_of(A))
    variance_limit = 1  # An unstable state amplifies its rounding, which no overhead is worth.
    if has_overhead and pole_limit == STEPS_IF_STABLE and is_on_host(prior.scale):
        # Only the scale's orders of magnitude matter.
        key = A.dtype, "variance_limit", tuple(np.frexp(prior.scale)[1])
        variance_limit = model.once(key, lambda: variance_limit_of(A, prior.scale))
    return Dynamics(states, pole_limit, variance_limit)


def placement_for(
    plant: Plant,
    dynamics: Dynamics,
    values: Float[AnyArray, "rows ny"] | None,
    sources: tuple[Source, ...],
    steps: int,
    outputs: Outputs,
    first_row: int | None,
    is_varying: bool,
    gaps: Windows | None = None,
) -> Placement:
    """An array of `values`, if there is one, and any other sources, on the quickest grid.

    Any `gaps` are as for `schedule_of`.
    """
    l, is_for_filter = plant.l, outputs.are_filtered
    has_R_by_row = plant.R.ndim == 3 and values is not None
    keeps_grid = has_R_by_row or "joint" in outputs.names or first_row is not None
    if outputs.have_covariances and (is_varying or any(s.has_own_weights for s in sources)):
        # Each interval is then expanded on its own, which costs more the longer it is.
        dynamics = dynamics._replace(states=None)
    if values is not None:
        if plant.is_exact and not sources:
            sizes = steps, l, plant.ny / l, sum(plant.intervals_before)
            run = 1 if keeps_grid else intervals_to_join(dynamics, *sizes, are_alike=not is_varying)
            return RepeatingPlacement(
                plant, values, steps, run, first_row or 0, is_for_filter=is_for_filter
            )
        sources = source_in_full(plant, values), *sources
    if dynamics.states is not None and sum(len(s.columns) for s in sources) > _FEW_CHANNELS:
        dynamics = dynamics._replace(may_converge=all(map(_has_lasting_gaps, sources)))
    return placement_of(
        sources,
        steps,
        l,
        dynamics,
        keeps_grid=keeps_grid,
        is_varying=keeps_grid or is_varying,
        is_weighted=plant.shape == "positive",
        is_for_filter=is_for_filter,
        gaps=gaps,
    )


def _has_lasting_gaps(source: Source) -> bool:
    """Whether most rows are known to miss the same values as the row before, as at ragged edges."""
    if not is_on_host(source.values):
        return False
    is_missing = np.isnan(source.values)
    return bool((is_missing[1:] != is_missing[:-1]).any(1).sum() <= len(is_missing) / 8)


def placement_on(
    cuts: Cuts, l: int, sources: tuple[Source, ...], outputs: Outputs, has_R_by_row: bool
) -> Placement:
    """Sources that have been cut. A filter, and `R`'s rows, refer to intervals of `l` steps."""
    is_for_filter, intervals = outputs.are_filtered, None
    if is_for_filter or has_R_by_row:
        intervals = cuts.intervals(l, first=int(has_R_by_row))
    return placement_of(
        sources,
        cuts.pieces,
        1,
        Dynamics(shortest=1.5),  # Single steps would share nothing, so a gap joins its window.
        is_weighted=any(source.is_weighted for source in sources),
        is_for_filter=is_for_filter,
        keeps_grid=has_R_by_row,
        intervals=intervals,
    )


def placement_of(
    sources: tuple[Source, ...],
    steps: int,
    l: int,
    dynamics: Dynamics = Dynamics(),  # noqa: B008
    *,
    is_varying: bool = True,
    is_weighted: bool = False,
    is_for_filter: bool = False,
    keeps_grid: bool = False,
    intervals: Windows | None = None,
    gaps: Windows | None = None,
) -> Placement:
    """Some sources on the grid that `schedule_of` plans for them.

    If it `is_weighted`, each value can have weights of its own, even where the sources bring none.
    """
    schedule = schedule_of(
        tuple(source.columns for source in sources),
        steps,
        l,
        dynamics=dynamics,
        is_weighted=is_weighted or any(source.has_own_weights for source in sources),
        is_varying=is_varying,
        is_for_filter=is_for_filter,
        keeps_grid=keeps_grid,
        intervals=intervals,
        gaps=gaps,
    )
    return Placement(sources, schedule)
