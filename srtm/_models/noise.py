"""Laws of a measurement's noise other than the normal one."""

from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float

from srtm._arrays import SupportsArray, as_floats, frozen_copy
from srtm._backend.arrays import AnyArray, is_traced
from srtm._checks import describe
from srtm._labels import Labels, by_number


class StudentT(eqx.Module):
    """Noise with heavy tails, under which a value far from the others is discounted.

    The channel's `R` is the square of its scale, and must be above zero.

    Args:
        df: The degrees of freedom. The fewer, the heavier the tails; 4 is usual.
    """

    df: Float[AnyArray, ""]

    def __init__(self, df: float | SupportsArray) -> None:
        number = as_floats("df", df)
        if number.ndim or not (is_traced(number) or 0 < number < np.inf):
            raise ValueError(f"The df of StudentT must be one positive, finite number; got {df}.")
        self.df = frozen_copy(number)


class Poisson(eqx.Module):
    """Counts. The channel's `R` is ignored.

    Attributes:
        link: With `"identity"` the aggregate is the count's mean, or 0 if it is negative. With
            `"log"` it is the logarithm of that mean.
    """

    link: Literal["identity", "log"] = eqx.field(static=True, default="identity")

    def __check_init__(self) -> None:
        if self.link not in ("identity", "log"):
            raise ValueError(f'The link of Poisson must be "identity" or "log"; got {self.link!r}.')


class LogNormal(eqx.Module):
    """Noise in proportion to the value, for a `Positive` model.

    A value's logarithm is normal about that of its aggregate, with the variance in `R`. So
    `R=0.2**2` is an error of about 20%.
    """


Law = StudentT | Poisson | LogNormal | None
Noise = Law | Mapping[int, Law] | Mapping[str, Law]
Laws = tuple[Law, ...] | None


def parse_noise(noise: Any, ny: int, names: tuple[str, ...] | None) -> Laws:
    """Each channel's law; `None` if all are normal."""
    given = noise if isinstance(noise, Mapping) else dict.fromkeys(range(ny), noise)
    laws = by_number("noise", given, Labels(channels=names), ny)
    for law in laws.values():
        if not isinstance(law, Law):
            raise TypeError(
                "noise must be a StudentT, a Poisson, a LogNormal or None, or a dict of these by "
                f"channel; got {describe(law)}."
            )
    is_normal = all(law is None for law in laws.values())
    return None if is_normal else tuple(laws.get(channel) for channel in range(ny))
