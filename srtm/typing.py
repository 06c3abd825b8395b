"""The types of srtm's arguments, for annotating code that passes them on.

Attributes:
    Numbers: A number, nested lists of numbers, or any array: NumPy, JAX or pandas.
    Data: What `y` may be: `Numbers`, a `Samples`, a list of `Samples`, or `None`.
    FormName: The choices for `form`.
    AggregationName: The names that `aggregation` and `conversion` take.
    MethodName: The choices for the `method` of `disaggregate`.
"""

from srtm._arrays import Numbers
from srtm._disaggregation.result import MethodName
from srtm._forms import FormName
from srtm._strategies.arguments import Data
from srtm._windows import AggregationName

__all__ = ["AggregationName", "Data", "FormName", "MethodName", "Numbers"]
