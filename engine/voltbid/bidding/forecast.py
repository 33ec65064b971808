"""Forecasts, the class a forecaster plugin extends, and when forecasts are issued."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from voltbid.arrays import Floats
from voltbid.caching import Memo
from voltbid.data.history import History
from voltbid.errors import ForecastError, InputError, VoltbidError
from voltbid.exchange.market import Market
from voltbid.intervals import Intervals
from voltbid.market.clock import MarketClock
from voltbid.settings import Settings

QUANTILE_LEVELS: Floats = np.arange(1, 100) / 100
"""The levels of a forecast's 99 quantiles, from 0.01 to 0.99."""
QUANTILE_LEVELS.flags.writeable = False
FALLBACK_FORECASTER = "recent-days"
_VIEWS_KEPT = 32


@dataclass(frozen=True, slots=True)
class Forecast:
    """The distribution of one series over one market day.

    Each array has a column for each day-ahead interval, and is in the unit of the series.
    """

    intervals: Intervals
    """The day's day-ahead intervals. An intraday auction's may be its own."""
    mean: Floats
    """The expected value in each interval."""
    quantiles: Floats
    """A row for each of ``QUANTILE_LEVELS``."""
    scenarios: Floats
    """A row for each path through the day."""
    probabilities: Floats
    """The probability of each scenario. They add up to 1."""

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
        """A forecast that consists of nothing but these paths.

        Args:
            intervals: The day's day-ahead intervals.
            scenarios: A row for each path, and a column for each interval.
            probabilities: One for each path. By default, the paths are equally likely.
        """
        if probabilities is None:
            probabilities = np.full(len(scenarios), 1 / len(scenarios))
        quantiles = np.quantile(
            scenarios, QUANTILE_LEVELS, axis=0, weights=probabilities, method="inverted_cdf"
        )
        return cls(intervals, probabilities @ scenarios, quantiles, scenarios, probabilities)

    def quantile(self, level: float) -> Floats:
        """For each interval, the quantile at ``level``, which is a fraction from 0.01 to 0.99."""
        return np.array([np.interp(level, QUANTILE_LEVELS, column) for column in self.quantiles.T])


class View(NamedTuple):
    """What a user's own forecast says of one series over one market day.

    It steers the models of ``stacked`` and ``soc-policy``. NaN is where it says nothing.
    """

    intervals: Intervals
    """The day's day-ahead intervals, or its real-time ones."""
    mean: Floats
    """The expected value in each interval."""
    quantiles: Floats | None = None
    """A row for each of ``QUANTILE_LEVELS``. Where they are stated, they are believed."""


class Forecaster:
    """Predicts any series of a History, a market day at a time.

    The result may depend only on the arguments, the options and the site's seed. Cache whatever
    is slow: for the life of an instance, history only grows.

    Args:
        market: The site's market, with its ``site``, ``rules`` and ``clock``.
        options: The ``[forecast]`` table, as an instance of ``Options``.
    """

    reads_features: bool = False
    """Whether it reads the site's features. A forecaster from outside Voltbid is taken to."""

    Options: ClassVar[type[Settings]] = Settings
    """A subclass of ``Settings`` whose fields are this forecaster's keys in ``[forecast]``."""
    reissue_minutes: ClassVar[int | None] = None
    """If it is set, a day is forecast again this often while it is delivered."""
    edition: int = 0
    """Raise it when a source of its own has changed, and what it gave before is asked again."""
    issuer: "ForecastIssuer"
    """The engine sets it. A forecaster may build on its forecasts of other series."""

    def __init__(self, market: Market, options: Any) -> None:
        self.market = market
        self.clock = market.clock
        self.options = options

    def predict(self, history: History, day: date, target: str) -> Forecast:
        """Forecast one series for one day. Raise ``ForecastError`` if a fit fails.

        Args:
            history: What has been published so far.
            day: The local market day to forecast.
            target: The name of the series, such as ``day_ahead``.
        """
        raise NotImplementedError

    def has_view(self, target: str) -> bool:
        """Whether its forecast of ``target`` should steer the optimiser's own model of it."""
        return True

    def view(self, history: History, day: date, target: str) -> View:
        """What steers that model. By default it is what ``predict`` gives for the same arguments.

        A forecast of one path states no quantiles, and is trusted as its past errors deserve.
        """
        try:
            forecast = _predicted(self, history, day, target)
        except InputError as error:
            raise ForecastError(f"it has no view of {target} ({error})") from error
        is_stated = np.ptp(forecast.quantiles, axis=0).any()
        return View(forecast.intervals, forecast.mean, forecast.quantiles if is_stated else None)

    def last_news(self, history: History, day: date, target: str) -> int:
        """The last instant, up to ``history.at``, at which to forecast ``day`` again, or else 0."""
        if not self.reissue_minutes:
            return 0
        start, end = self.clock.day_ahead_intervals(day).bounds
        since_s = min(history.at, end - 1) - start
        return start + since_s - since_s % (60 * self.reissue_minutes) if since_s >= 0 else 0

    def random(self, day: date, target: str) -> np.random.Generator:
        """A generator for the draws of this ``day`` and ``target``, seeded from the site."""
        return np.random.default_rng([self.market.site.seed, day.toordinal(), *target.encode()])


class IssuedForecast(NamedTuple):
    target: str
    day: date
    issued_at: int
    forecast: Forecast
    fallback: str | None
    """Why the fallback made it, if it did."""


class ForecastIssuer:
    """Serves a forecaster's work to any number of cycles and strategies.

    A day is forecast at its day-ahead gate, again at the results, again at its first real-time
    gate, and whenever the forecaster has news. Fixed times make a forecast the same whenever it is
    first asked for.
    """

    def __init__(self, name: str, forecaster: Forecaster, fallback: Forecaster, keep: int) -> None:
        forecaster.issuer = self
        self.name = name
        self.forecaster = forecaster
        self.fallback = fallback
        self._issued: Memo[IssuedForecast] = Memo(max(keep, 1))
        self._views: Memo[View | None] = Memo(_VIEWS_KEPT)

    def serving(self, target: str, own: Forecaster | None) -> "ForecastIssuer":
        """That of a strategy's ``own`` forecaster of ``target``, unless the user has a view."""
        if own is None or self.forecaster.has_view(target):
            return self
        issuer = ForecastIssuer(type(own).__name__, own, self.fallback, 1)
        own.issuer = self
        return issuer

    def latest(self, history: History, day: date, target: str) -> IssuedForecast:
        """The newest forecast that could exist at ``history.at``."""
        then = self._at_issue(history, day, target)
        key = target, day, then.at, self.forecaster.edition
        return self._issued.obtain(key, lambda: self._issue(then, day, target))

    def view(self, history: History, day: date, target: str) -> View | None:
        """The same for the forecaster's view. One that cannot forecast the series has none."""
        if not self.forecaster.has_view(target):
            return None

        def made() -> View | None:
            with suppress(ForecastError):
                return self.forecaster.view(then, day, target)
            return None

        then = self._at_issue(history, day, target)
        return self._views.obtain((target, day, then.at, self.forecaster.edition), made)

    def _at_issue(self, history: History, day: date, target: str) -> History:
        passed = [at for at in _issue_times(history.clock, day) if at <= history.at]
        if not passed:
            return history
        return history.as_of(max(*passed, self.forecaster.last_news(history, day, target)))

    def _issue(self, history: History, day: date, target: str) -> IssuedForecast:
        try:
            forecast, fallback = _predicted(self.forecaster, history, day, target), None
        except ForecastError as error:
            forecast = self.fallback.predict(history, day, target)
            fallback = f"{self.name} failed on {target} ({error}); used {FALLBACK_FORECASTER}"
        return IssuedForecast(target, day, history.at, forecast, fallback)


def _predicted(forecaster: Forecaster, history: History, day: date, target: str) -> Forecast:
    """Another day's forecast would be bid on without a sign."""
    forecast = forecaster.predict(history, day, target)
    if not isinstance(forecast, Forecast):
        fault = (
            f"returned {type(forecast).__name__}. Return a Forecast, such as from_scenarios gives"
        )
    elif forecast.intervals != history.clock.day_ahead_intervals(day) and not (
        target.startswith("intraday:")
    ):
        fault = f"gave other intervals than those of {day}. Use clock.day_ahead_intervals(day)"
    else:
        return forecast
    raise VoltbidError(f"{type(forecaster).__name__}.predict {fault}.")


@lru_cache(maxsize=64)
def _issue_times(clock: MarketClock, day: date) -> tuple[int, int, int]:
    first_gate = next(clock.real_time_gates(day))
    return clock.day_ahead_gate(day).at, clock.results_time(day), first_gate.at
