"""The asinh transform, which tames spikes and accepts negative prices."""

from typing import NamedTuple, Self

import numpy as np

from voltbid import Floats

_MAD_PER_SIGMA = 0.6745


class AsinhScale(NamedTuple):
    """Linear within about ``spread`` of ``centre``, and logarithmic beyond."""

    centre: float
    spread: float

    @classmethod
    def of(cls, values: Floats, width: float = 1.0) -> Self:
        """The median, and ``width`` robust standard deviations. NaN is ignored."""
        known = values[~np.isnan(values)]
        centre = float(np.median(known))
        distance = np.abs(known - centre)
        # Solar output and the like sit at one value for half the time.
        deviation = float(np.median(distance)) or float(distance.mean()) or 1.0
        return cls(centre, width * deviation / _MAD_PER_SIGMA)

    def forward(self, values: Floats) -> Floats:
        return np.arcsinh((values - self.centre) / self.spread)

    def back(self, scaled: Floats) -> Floats:
        return self.centre + self.spread * np.sinh(scaled)
