"""Forecasters that take past days as scenarios (Krishnamurthy 2018, cases III-a and III-c)."""

from datetime import date

from pydantic import Field

from voltbid import Forecast, Forecaster, History, Settings
from voltbid_forecasting.statistics import reduce_scenarios


class _PastDays(Forecaster):
    def has_view(self, target: str) -> bool:
        """The optimiser's own models already know the past."""
        return False


class RecentDaysOptions(Settings):
    days: int = Field(default=15, ge=1, le=1100)
    """How many past days are taken as scenarios."""


class RecentDays(_PastDays):
    """The last few complete days, equally likely."""

    Options = RecentDaysOptions
    options: RecentDaysOptions

    def predict(self, history: History, day: date, target: str) -> Forecast:
        days = history.recent_days(target, day, self.options.days)
        intervals = self.clock.day_ahead_intervals(day)
        return Forecast.from_scenarios(intervals, days[:, self.clock.slots(day)])


class HistoricalOptions(Settings):
    days: int = Field(default=130, ge=1, le=1100)
    """How many past days the scenarios are reduced from."""
    scenarios: int = Field(default=15, ge=1)
    """How many scenarios are kept."""
    before: date | None = None
    """The date at which those days end. By default, the last 1 January or 1 July."""


class Historical(_PastDays):
    """One fixed set of scenarios, reduced from the days before a date."""

    Options = HistoricalOptions
    options: HistoricalOptions

    def predict(self, history: History, day: date, target: str) -> Forecast:
        before = self.options.before or date(day.year, 1 if day.month < 7 else 7, 1)
        then = history.as_of(self.clock.day_ahead_gate(before).at)
        days = then.recent_days(target, before, self.options.days)
        scenarios, probabilities = reduce_scenarios(days, self.options.scenarios)
        intervals = self.clock.day_ahead_intervals(day)
        return Forecast.from_scenarios(
            intervals, scenarios[:, self.clock.slots(day)], probabilities
        )
