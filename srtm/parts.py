"""Building blocks of a model. Add and scale them, and hand the sums to `srtm.compose`.

```python
co = parts.Level(0.01) + parts.Seasonal(24, 1e-4, harmonics=2)
sensor = 1.7 * co + parts.Level(1e-4, name="drift")
model = srtm.compose({"co": co, "sensor": sensor}, R={"co": 0.01, "sensor": 0.2})
```

One part in several channels is one set of states. Variances are those of one step, or with
`compose(dt=)`, of a unit of time. Any number may be traced. Each part takes `name=`, which by
default is its class in lower case. To write your own, subclass `Part`.
"""

from srtm._models.parts.algebra import Part
from srtm._models.parts.autoregression import ARMA, VAR
from srtm._models.parts.components import Cycle, Known, Level, Plant, Regression, Seasonal, Trend
from srtm._models.parts.kernels import SHO, Matern
from srtm._models.parts.transfer import Transfer

__all__ = [
    "ARMA",
    "SHO",
    "VAR",
    "Cycle",
    "Known",
    "Level",
    "Matern",
    "Part",
    "Plant",
    "Regression",
    "Seasonal",
    "Transfer",
    "Trend",
]
