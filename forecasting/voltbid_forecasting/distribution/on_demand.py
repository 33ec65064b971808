"""A forecast whose scenarios are drawn only if someone reads them."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from voltbid import Floats, Forecast, Intervals

_DRAWN = ("scenarios", "probabilities")


class DrawnOnDemand(Forecast):
    """Most strategies read only the quantiles, and scenarios are a third of a forecast's work."""

    __slots__ = ("_draw",)
    _draw: Callable[[], tuple[Floats, Floats]]

    @classmethod
    def of(
        cls,
        intervals: Intervals,
        mean: Floats,
        quantiles: Floats,
        draw: Callable[[], tuple[Floats, Floats]],
    ) -> Self:
        """``draw`` gives the scenarios and their probabilities."""
        forecast = cls(intervals, mean, quantiles, mean[None], np.ones(1))
        for name in _DRAWN:
            object.__delattr__(forecast, name)
        object.__setattr__(forecast, "_draw", draw)
        return forecast

    def __getattr__(self, name: str) -> Any:
        """Python comes here only for a field that is not set."""
        if name not in _DRAWN:
            raise AttributeError(f"a forecast has no attribute {name!r}", name=name, obj=self)
        whole = Forecast(self.intervals, self.mean, self.quantiles, *self._draw())
        for each in _DRAWN:
            object.__setattr__(self, each, getattr(whole, each))
        return getattr(whole, name)
