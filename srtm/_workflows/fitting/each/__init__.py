"""The fit of a fleet in which some parameters are pooled, and each unit has its own of the others.

Given the pooled parameters the units are independent, so one evaluation of the fleet serves a step
of every unit, and the Hessian is shaped like an arrow. So the work is linear in the units.
"""

from srtm._workflows.fitting.each.estimate import fit_each
from srtm._workflows.fitting.each.layout import read_each

__all__ = ["fit_each", "read_each"]
