"""The equations of the slow-rate recursions, in three forms that give the same estimates.

`filtering` and `smoothing` are the default, on covariances. `square_root` carries their factors,
and `paper` has the gains and elements as the paper prints them. Each supplies a `Recursion`.
"""

from typing import Any, cast, get_args

from srtm._kalman.forms.filtering import CovarianceFilter
from srtm._kalman.forms.paper import PaperFilter, PaperSmoother
from srtm._kalman.forms.recursion import Recursion
from srtm._kalman.forms.smoothing import AdjointSmoother
from srtm._kalman.forms.square_root import SquareRootFilter, SquareRootSmoother
from srtm._kalman.forms.types import BackwardPass, CondensedProblem, FormName, ForwardPass

Forms = tuple[FormName, ...]


def checked_form(form: str) -> FormName:
    """Reject an unknown form."""
    if form not in get_args(FormName):
        raise ValueError(f'form must be "stable", "square-root" or "paper"; got {form!r}.')
    return cast(FormName, form)


def filter_recursion(problem: CondensedProblem, form: FormName) -> Recursion[Any, ForwardPass]:
    """The filter in the problem's form. The paper's is only for a pass whose own `form` it is."""
    if problem.form == "square-root":
        return SquareRootFilter(problem)
    return PaperFilter(problem) if _is_paper(problem, form) else CovarianceFilter(problem)


def smoother_recursion(
    problem: CondensedProblem, forward: ForwardPass, form: FormName
) -> Recursion[Any, BackwardPass]:
    """The smoother that goes with `filter_recursion`."""
    if problem.form == "square-root":
        return SquareRootSmoother(problem)
    return (PaperSmoother if _is_paper(problem, form) else AdjointSmoother)(problem, forward)


def _is_paper(problem: CondensedProblem, form: FormName) -> bool:
    return form == "paper" and problem.form == "paper"
