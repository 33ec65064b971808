"""A forecaster in one file, for a site with features: ``file = "similar_days.py"``."""

from datetime import date, timedelta

import numpy as np
from pydantic import Field

from voltbid import Forecast, Forecaster, ForecastError, History, Settings


class SimilarDaysOptions(Settings):
    days: int = Field(default=60, ge=1)
    """How many past days are compared."""
    scenarios: int = Field(default=8, ge=1)
    """How many of them are kept."""


class SimilarDays(Forecaster):
    """The scenarios are the past days whose features looked most like this day's at their gates."""

    Options = SimilarDaysOptions
    options: SimilarDaysOptions

    def predict(self, history: History, day: date, target: str) -> Forecast:
        first_day = day - timedelta(self.options.days)
        if not (names := history.names("feature:")):
            raise ForecastError("the site has no features to compare days by")
        # Each day is seen as its own gate saw it, whatever was revised later.
        tables = [history.at_gates(name, first_day, day) for name in names]
        features = np.hstack([table / (np.nanstd(table) or 1) for table in tables])
        distances = np.linalg.norm(features[:-1] - features[-1], axis=1)
        outcomes = history.by_day(target, first_day, day - timedelta(1))
        usable = np.flatnonzero(np.isfinite(distances + outcomes.sum(axis=1)))
        if len(usable) < self.options.scenarios:
            raise ForecastError("too few past days have both features and prices")
        nearest = usable[np.argsort(distances[usable], kind="stable")[: self.options.scenarios]]
        scenarios = outcomes[nearest][:, self.clock.slots(day)]
        return Forecast.from_scenarios(self.clock.day_ahead_intervals(day), scenarios)
