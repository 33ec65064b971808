"""Issuing forecasts at fixed times, once each, with a fallback."""

from datetime import date
from typing import NamedTuple

from cachetools import LRUCache

from voltbid.bidding.forecast import Forecast, Forecaster
from voltbid.data.history import History
from voltbid.errors import ForecastError
from voltbid.market.clock import MarketClock

FALLBACK_FORECASTER = "recent-days"


class IssuedForecast(NamedTuple):
    target: str
    day: date
    issued_at: int
    forecast: Forecast
    fallback: str | None
    """Why the fallback made it, if it did."""


class ForecastIssuer:
    """Serves a forecaster's work to any number of cycles and strategies.

    A day is forecast at its day-ahead gate, again at the results, and again at its first
    real-time gate. Fixed times make a forecast the same whenever it is first asked for.
    """

    def __init__(self, name: str, forecaster: Forecaster, fallback: Forecaster, keep: int) -> None:
        self.name = name
        self.forecaster = forecaster
        self.fallback = fallback
        self._issued: LRUCache[tuple[str, date, int], IssuedForecast] = LRUCache(max(keep, 1))

    def latest(self, history: History, day: date, target: str) -> IssuedForecast:
        """The newest forecast that could exist at ``history.at``."""
        issue_times = self.issue_times(history.clock, day)
        issued_at = max((at for at in issue_times if at <= history.at), default=history.at)
        key = (target, day, issued_at)
        if key not in self._issued:
            self._issued[key] = self._issue(history.as_of(issued_at), day, target)
        return self._issued[key]

    @staticmethod
    def issue_times(clock: MarketClock, day: date) -> tuple[int, int, int]:
        return (
            clock.day_ahead_gate(day).at,
            clock.results_time(day),
            next(clock.real_time_gates(day)).at,
        )

    def _issue(self, history: History, day: date, target: str) -> IssuedForecast:
        try:
            forecast, fallback = self.forecaster.predict(history, day, target), None
        except ForecastError as error:
            forecast = self.fallback.predict(history, day, target)
            fallback = f"{self.name} failed on {target} ({error}); used {FALLBACK_FORECASTER}"
        return IssuedForecast(target, day, history.at, forecast, fallback)
