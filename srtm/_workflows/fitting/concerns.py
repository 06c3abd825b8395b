"""What casts doubt on a fit, in the words of its warnings."""

from collections.abc import Iterator

import numpy as np

from srtm._data.call import checked_call
from srtm._data.fleet import FleetLike, Unit, units_of
from srtm._kalman.outputs import Outputs
from srtm._models.base import Model, Models, inspection_of, model_of, sole_model
from srtm._results.assembly import SMOOTHER_OUTPUTS, smoother_result
from srtm._results.results import why_unidentified
from srtm._runtime.run import run
from srtm._strategies.calls import quickest_smoother
from srtm._workflows.fitting.likelihood import Problem
from srtm._workflows.fitting.maximum import Maximum
from srtm._workflows.fitting.parameters import Layout
from srtm._workflows.fitting.surface import Point, Surface

COLLAPSED = (
    "The fit did not converge: the prior is unbounded. It gains without end as its spread shrinks "
    "and the units become equal, and these estimates mean nothing. The data show little difference "
    "between the units, so pool their parameter, or fix the spread."
)


def describe_unbounded(data: str) -> str:
    return (
        "The fit did not converge: the likelihood is unbounded. The model can match some of "
        f"{data} exactly, so it gains without end as its noise shrinks, and these estimates mean "
        "nothing. Look for a constant series, an exact trend or a duplicated channel; or bound "
        "the noise from below."
    )


def doubts_about(
    maximum: Maximum, layout: Layout, finished: bool, who: str = "it"
) -> Iterator[str]:
    """The warnings about the end of a search, which name `who` stalled if any did."""
    if not finished:
        yield (
            "The fit did not converge within max_iterations. Raise that, or fit again "
            "from these estimates."
        )
        return  # The rest describes a maximum, and this is none.
    if not maximum.is_stationary:
        yield (
            f"The fit did not converge: {who} stalled short of a maximum, perhaps where "
            "the model stops being valid. Give bounds that prevent it, or more starts."
        )
    for name, entries in layout.groups(maximum.at_bound):
        ends = dict.fromkeys(f"{end:g}" for end in np.sort(maximum.x[entries])[[0, -1]])
        yield f"{name} is at its bound, {' or '.join(ends)}, and has no standard error."
    if maximum.is_weak.any():
        yield (
            f"Weakly identified: {layout.listed(maximum.is_weak)}. Quite different values fit "
            "almost as well, so fix a parameter, give it a prior, or add data that reveal it."
        )


def describe_rival(layout: Layout, surface: Surface, best: Point, rival: Point) -> str:
    x = surface.coordinates.parameters(rival.z)
    furthest = np.sort(np.argsort(-np.abs(rival.z - best.z))[:4])
    where = ", ".join(f"{layout.names[i]} = {x[i]:.4g}" for i in furthest)
    return (
        f"The likelihood has rival peaks: one at {where} is only "
        f"{best.value - rival.value:.2f} lower. Standard errors ignore it."
    )


def why_signal_is_unidentified(model: Models, problem: Problem) -> str | None:
    """Why the data fail to identify the signal, or `None`. The likelihood cannot show this.

    In a fleet, a short unit is no fault of the model, so it takes all of them to fail.
    """
    if not isinstance(problem.y, FleetLike):
        return _why_unidentified(sole_model(model), Unit(problem.y, problem.u, problem.steps))
    causes = []
    for name, unit in units_of(problem.y, problem.u, problem.steps).items():
        if (cause := _why_unidentified(model_of(model, name), unit)) is None:
            return None
        causes.append(f"In every unit, as in {name!r}: {cause}")
    return causes[0]


def _why_unidentified(model: Model, unit: Unit) -> str | None:
    inspection = inspection_of(model)
    if inspection.plant.shape != "linear" or not any(inspection.plant.diffuse):
        return None
    call, strategy = checked_call(inspection, *unit), quickest_smoother()
    after = run(call.job, strategy, Outputs.of("next_prior")).outputs["next_prior"]
    if (after.information.pivots > 0).all():
        return None  # The data identify every diffuse state, so no smoothing is needed.
    return why_unidentified(smoother_result(call, run(call.job, strategy, SMOOTHER_OUTPUTS)))
