"""The equations of the slow-rate recursions, in three forms that give the same estimates.

Numbers in brackets are the equations of Yaghoobi and Särkkä, arXiv 2410.00627. Each form has a
class for the filter and one for the smoother. They supply the step of a loop and the elements and
operator of a scan; a strategy runs one or the other.
"""

from typing import cast, get_args

from srtm._forms.filtering import CovarianceFilter
from srtm._forms.paper import PaperFilter, PaperSmoother
from srtm._forms.smoothing import AdjointSmoother
from srtm._forms.square_root import SquareRootFilter, SquareRootSmoother
from srtm._forms.types import Condensed, FormName, Forward

Forms = tuple[FormName, ...]


def checked_form(form: str) -> FormName:
    """Reject an unknown form."""
    if form not in get_args(FormName):
        raise ValueError(f'form must be "stable", "square-root" or "paper"; got {form!r}.')
    return cast(FormName, form)


def filter_equations(problem: Condensed, form: FormName) -> CovarianceFilter | SquareRootFilter:
    """The filter in the problem's form. The paper's is only for a pass whose own `form` it is."""
    if problem.form == "square-root":
        return SquareRootFilter(problem)
    return PaperFilter(problem) if _is_paper(problem, form) else CovarianceFilter(problem)


def smoother_equations(
    problem: Condensed, forward: Forward, form: FormName
) -> AdjointSmoother | SquareRootSmoother:
    """The smoother that goes with `filter_equations`."""
    if problem.form == "square-root":
        return SquareRootSmoother(problem)
    return (PaperSmoother if _is_paper(problem, form) else AdjointSmoother)(problem, forward)


def _is_paper(problem: Condensed, form: FormName) -> bool:
    return form == "paper" and problem.form == "paper"
