"""Nonlinear plants and noise that is not normal, as a sequence of linear Gaussian jobs.

`call.py` turns a call into one such job. For a smoother, `iteration.py` finds it by Gauss-Newton
and expectation propagation; for a filter, `extended.py` does so in one pass. `corrections.py` then
restores to the results what that job left out. `positive/` has the same for `Positive` models.
"""
