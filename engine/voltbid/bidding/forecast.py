"""Forecasts, and the class a forecaster plugin extends."""

from dataclasses import dataclass
from datetime import date
from typing import Any, ClassVar, Self

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.history import History
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.settings import Settings

QUANTILE_LEVELS: Floats = np.arange(1, 100) / 100
QUANTILE_LEVELS.flags.writeable = False


@dataclass(frozen=True, slots=True)
class Forecast:
    """The distribution of one series over one market day, a column a day-ahead interval."""

    intervals: Intervals
    mean: Floats
    quantiles: Floats
    """A row for each of ``QUANTILE_LEVELS``."""
    scenarios: Floats
    """A row for each path through the day."""
    probabilities: Floats

    def __post_init__(self) -> None:
        size = self.intervals.size
        for name, shape in (
            ("mean", (size,)),
            ("quantiles", (len(QUANTILE_LEVELS), size)),
            ("scenarios", (len(self.probabilities), size)),
        ):
            values = getattr(self, name)
            if values.shape != shape or not np.isfinite(values).all():
                raise ValueError(f"a forecast's {name} must be finite, with shape {shape}")
            # Strategies share forecasts.
            values.flags.writeable = False
        if (self.probabilities < 0).any() or not np.isclose(self.probabilities.sum(), 1):
            raise ValueError("a forecast's probabilities must sum to 1")
        self.probabilities.flags.writeable = False

    @classmethod
    def from_scenarios(
        cls, intervals: Intervals, scenarios: Floats, probabilities: Floats | None = None
    ) -> Self:
        """A forecast that is nothing but these paths, equally likely by default."""
        if probabilities is None:
            probabilities = np.full(len(scenarios), 1 / len(scenarios))
        quantiles = np.quantile(
            scenarios, QUANTILE_LEVELS, axis=0, weights=probabilities, method="inverted_cdf"
        )
        return cls(intervals, probabilities @ scenarios, quantiles, scenarios, probabilities)

    def quantile(self, level: float) -> Floats:
        return np.array([np.interp(level, QUANTILE_LEVELS, column) for column in self.quantiles.T])


class Forecaster:
    """Predicts any series of a History, a market day at a time.

    The result may depend only on the arguments, the options and the site's seed. Cache whatever
    is slow: for the life of an instance, history only grows.
    """

    Options: ClassVar[type[Settings]] = Settings

    def __init__(self, market: Market, options: Any) -> None:
        self.market = market
        self.clock = market.clock
        self.options = options

    def predict(self, history: History, day: date, target: str) -> Forecast:
        """Forecast the series named ``target``. Raise ``ForecastError`` if a fit fails."""
        raise NotImplementedError

    def random(self, day: date, target: str) -> np.random.Generator:
        """The generator for this day's draws."""
        return np.random.default_rng([self.market.site.seed, day.toordinal(), *target.encode()])
