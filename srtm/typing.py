"""The types of srtm's arguments, for annotating code that passes them on.

Attributes:
    Numbers: A number, nested lists of numbers, or any array: NumPy, JAX or pandas.
    AnyArray: What results and models hold: a JAX array, or with x64 off a NumPy one.
    Data: What `y` may be: `Numbers`, a `Samples`, a list of `Samples`, a `Record`, or `None`.
    Model: A `DualRateLinearModel`, a `NonlinearModel` or a `Positive` one.
    FormName: The choices for `form`.
    AggregationName: The names that `aggregation` and `conversion` take.
    MethodName: The choices for the `method` of `disaggregate`.
    CondensedProblem: What a strategy's `forward` and `backward` take.
    ForwardPass: What `forward` returns.
    BackwardPass: What `backward` returns.
"""

from srtm._arrays import Numbers
from srtm._backend.arrays import AnyArray
from srtm._data.call import Data
from srtm._kalman.forms.types import BackwardPass, CondensedProblem, FormName, ForwardPass
from srtm._models.base import Model
from srtm._windows import AggregationName
from srtm._workflows.disaggregation.options import MethodName

__all__ = [
    "AggregationName",
    "AnyArray",
    "BackwardPass",
    "CondensedProblem",
    "Data",
    "FormName",
    "ForwardPass",
    "MethodName",
    "Model",
    "Numbers",
]
