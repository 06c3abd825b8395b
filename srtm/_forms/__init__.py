"""The arithmetic of the slow-rate recursions, in the letters of Yaghoobi and Särkkä.

Numbers in brackets are the equations of their paper, arXiv 2410.00627.
"""

from typing import Literal, cast

from srtm._forms.paper import PaperForm
from srtm._forms.square_root import SquareRootForm
from srtm._forms.stable import StableForm

Form = StableForm | SquareRootForm
FormName = Literal["stable", "square-root", "paper"]

STABLE, SQUARE_ROOT, PAPER = StableForm(), SquareRootForm(), PaperForm()
FORMS: dict[str, Form] = {"stable": STABLE, "square-root": SQUARE_ROOT, "paper": PAPER}


def checked_form(form: str) -> FormName:
    """Reject an unknown form."""
    if form not in FORMS:
        raise ValueError(f'form must be "stable", "square-root" or "paper"; got {form!r}.')
    return cast(FormName, form)
