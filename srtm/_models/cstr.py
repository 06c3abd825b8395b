"""The plant of the paper."""

from typing import TypedDict, Unpack

import numpy as np

from srtm._arrays import Integer, Numbers
from srtm._models.arguments import Diffuse, Mean, Start
from srtm._models.linear import DualRateLinearModel
from srtm._models.noise import Noise
from srtm._models.plant import Aggregation
from srtm._typing import Names


class _Overrides(TypedDict, total=False):
    A: Numbers
    B: Numbers | None
    C: Numbers
    Q: Numbers
    R: Numbers
    m0: Mean
    P0: Start
    diffuse: Diffuse
    aggregation: Aggregation
    noise: Noise
    states: Names[str] | None
    channels: Names[str] | None
    inputs: Names[str] | None


class CSTR(DualRateLinearModel):
    """The stirred tank reactor of Yaghoobi and Särkkä: four states, one input.

    The first and last states are measured. `Q`, `R` and `P0` are identities.

    Args:
        l: The number of fast steps in an interval.
        **overrides: Any other argument of `DualRateLinearModel`, such as `Q`.
    """

    def __init__(self, l: Integer = 16, **overrides: Unpack[_Overrides]) -> None:
        paper: _Overrides = {
            "A": [
                [0.8499, 0.0350, 0.0240, 0.0431],
                [1.2081, 0.0738, 0.0763, 0.4087],
                [0.7331, 0.0674, 0.0878, 0.8767],
                [0.0172, 0.0047, 0.0114, 0.9123],
            ],
            "B": [[0], [0], [0], [1]],
            "C": [[1, 0, 0, 0], [0, 0, 0, 1]],
            "Q": np.eye(4, dtype=int),
            "R": np.eye(2, dtype=int),
            "P0": np.eye(4, dtype=int),
        }
        super().__init__(l=l, **(paper | overrides))
