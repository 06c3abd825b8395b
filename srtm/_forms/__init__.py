"""The arithmetic of the slow-rate recursions, in the letters of Yaghoobi and Särkkä.

Numbers in brackets are the equations of their paper, arXiv 2410.00627.
"""

from typing import Literal, cast

from srtm._forms.paper import PaperForm
from srtm._forms.stable import StableForm

FormName = Literal["stable", "paper"]
STABLE = StableForm()
FORMS: dict[str, StableForm] = {"stable": STABLE, "paper": PaperForm()}


def checked_form(form: str) -> FormName:
    """Reject an unknown form."""
    if form not in FORMS:
        raise ValueError(f'form must be "stable" or "paper"; got {form!r}.')
    return cast(FormName, form)
