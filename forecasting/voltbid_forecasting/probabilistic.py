"""From any point forecast to a distribution and scenarios (Krishnamurthy 2018, II-A 3 and 4)."""

import inspect
from datetime import date, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

import voltbid_forecasting
from voltbid import (
    QUANTILE_LEVELS,
    DiskStore,
    Floats,
    Forecast,
    Forecaster,
    ForecastError,
    History,
    Market,
    MarketClock,
    Memo,
    Series,
    Settings,
    View,
    content_key,
    days_between,
)
from voltbid_forecasting.statistics import (
    AsinhScale,
    conditional_quantiles,
    draw_scenarios,
    rank_correlation,
    reduce_scenarios,
)

FEWEST_ERROR_DAYS = 10
_VOLATILITY_MEMORY = 0.85
# The share of a day's error scale that follows recent errors. The rest is their long-run mean.
_VOLATILITY_WEIGHT = 0.7


class DensityOptions(Settings):
    error_days: int = Field(default=180, ge=14, le=1100)
    """Days of out-of-sample errors that train the density."""
    scenarios_drawn: int = Field(default=250, ge=1, le=5000)
    """How many scenarios are drawn, before they are reduced."""
    scenarios: int = Field(default=15, ge=1)
    """How many scenarios are kept."""


class Distribution(NamedTuple):
    """Of one day, with a column for each slot of the clock."""

    mean: Floats
    quantiles: Floats
    correlation: Floats


class DensityForecaster(Forecaster):
    """A subclass gives ``point``. Its past errors, each made out of sample, give the rest."""

    Options: ClassVar[type[DensityOptions]] = DensityOptions
    options: DensityOptions
    fewest_point_days: ClassVar[int] = 14
    """The history that ``point`` needs."""

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._past_points: Memo[Floats] = Memo(maxsize=16 * options.error_days)

    def point(self, history: History, day: date, target: str) -> Floats:
        """A value for each slot of the day, or NaN throughout if history is too short."""
        raise NotImplementedError

    def expected(self, history: History, day: date, target: str, quantiles: Floats) -> Floats:
        """The mean for each slot."""
        mean: Floats = quantiles.mean(axis=0)
        return mean

    def view(self, history: History, day: date, target: str) -> View:
        """Its point forecast, since the quantiles are only an estimate from past errors."""
        point = self.point(history, day, target)[self.clock.slots(day)]
        return View(self.clock.day_ahead_intervals(day), point)

    def predict(self, history: History, day: date, target: str) -> Forecast:
        mean, quantiles, correlation = self.distribution(history, day, target)
        slots = self.clock.slots(day)

        def by_interval(values: Floats) -> Floats:
            # In one layout, whether or not from the cache, since that decides a sum's last digits.
            return np.ascontiguousarray(values if len(slots) == len(mean) else values[..., slots])

        drawn = by_interval(self.draw(quantiles, correlation, day, target))
        intervals = self.clock.day_ahead_intervals(day)
        return Forecast(intervals, by_interval(mean), by_interval(quantiles), *self.reduce(drawn))

    def distribution(self, history: History, day: date, target: str) -> Distribution:
        history.recent_days(target, day, self.fewest_point_days + 14)
        point = self._point_then(history, self.clock.local(history.at), day, target)
        points, outcomes = self.track_record(history, day, target)
        if len(points) < FEWEST_ERROR_DAYS or np.isnan(point).any():
            raise ForecastError("too few past forecasts to estimate errors from")
        quantiles, correlation = _spread_around(point, points, outcomes)
        quantiles = np.clip(quantiles, *self._plausible_range(history, day, target))
        return Distribution(self.expected(history, day, target, quantiles), quantiles, correlation)

    def track_record(self, history: History, day: date, target: str) -> tuple[Floats, Floats]:
        """The point forecasts of past days and their outcomes, where both are complete."""
        days = days_between(day - timedelta(self.options.error_days), day - timedelta(1))
        outcomes = history.by_day(target, days[0], days[-1])
        complete = np.flatnonzero(~np.isnan(outcomes).any(axis=1))
        # Each is made as long before its day, by the wall clock, as now is before ``day``.
        now, past_days = self.clock.local(history.at), [days[n] for n in complete]
        points = np.array(
            [self._point_then(history, now - (day - d), d, target) for d in past_days]
        )
        made = ~np.isnan(points).any(axis=1)
        return points[made], outcomes[complete][made]

    def draw(self, quantiles: Floats, correlation: Floats, day: date, target: str) -> Floats:
        count, random = self.options.scenarios_drawn, self.random(day, target)
        return draw_scenarios(QUANTILE_LEVELS, quantiles, correlation, count, random)

    def reduce(self, drawn: Floats) -> tuple[Floats, Floats]:
        return reduce_scenarios(drawn, self.options.scenarios)

    def _point_then(self, history: History, then: datetime, day: date, target: str) -> Floats:
        at = int(then.timestamp())
        return self._past_points.obtain(
            (target, day, at), lambda: self.point(history.as_of(at), day, target)
        )

    def _plausible_range(self, history: History, day: date, target: str) -> tuple[float, float]:
        """Prices stay within the market's range, or what has been seen beyond it."""
        first_day = day - timedelta(self.options.error_days)
        outcomes = history.by_day(target, first_day, day - timedelta(1))
        low, high = float(np.nanmin(outcomes)), float(np.nanmax(outcomes))
        rules = self.market.rules
        if target in ("day_ahead", "real_time"):
            return min(low, rules.price_floor), max(high, rules.price_cap)
        return (0.0 if low >= 0 else -np.inf), np.inf


def _spread_around(point: Floats, points: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
    """Quantiles for each slot, and the correlation between slots."""
    scale = AsinhScale.of(outcomes)
    errors = scale.forward(outcomes) - scale.forward(points)
    volatility = _volatility(errors)
    errors /= volatility[:-1, None]
    hours = np.linspace(0, 24, len(point), endpoint=False, dtype=np.float64)
    error_quantiles = conditional_quantiles(
        points.ravel(), errors.ravel(), np.tile(hours, len(points)), point, hours, QUANTILE_LEVELS
    )
    quantiles = scale.back(scale.forward(point) + volatility[-1] * error_quantiles)
    return quantiles, rank_correlation(errors)


def _volatility(errors: Floats) -> Floats:
    """The size of error expected on each day from the days before it, and on the next day."""
    size = np.abs(errors).mean(axis=1)
    usual = max(float(size.mean()), 1e-9)
    fading = (1 - _VOLATILITY_MEMORY) * _VOLATILITY_MEMORY ** np.arange(len(size))
    recent = np.convolve(size - usual, fading)[: len(size)]
    volatility: Floats = usual + _VOLATILITY_WEIGHT * np.r_[0.0, recent]
    return volatility


class CachedForecaster(DensityForecaster):
    """A forecaster that pays for each forecast once. It sees only the series that are hashed."""

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        # The key knows nothing of the code in another package's subclass.
        self._is_built_in = type(self).__module__.startswith(f"{voltbid_forecasting.__name__}.")
        self._store = DiskStore.from_environment() if self._is_built_in else None

    def has_view(self, target: str) -> bool:
        return not self._is_built_in

    def inputs(self, history: History, target: str) -> list[str]:
        """The series besides ``target`` that its forecast reads."""
        return history.names()

    def distribution(self, history: History, day: date, target: str) -> Distribution:
        if self._store is None:
            return super().distribution(history, day, target)
        series = {name: history[name] for name in (target, *self.inputs(history, target))}
        seen = History(self.clock, series, history.at)
        key = content_key(
            _CODE_KEY,
            type(self).__qualname__,
            self.options.model_dump_json(),
            self.market.rules.model_dump_json(),
            (self.market.site.seed, int(history.at), day, target, list(series)),
            # A series' origin is only the name of its file.
            *(part for each in series.values() for part in each[1:]),
        )
        compute = partial(super().distribution, seen, day, target)
        return Distribution(*self._store.obtain(key, compute))


# Taken on import, so that an upgrade under a running process cannot pass for the code it runs.
_CODE_KEY = content_key(
    Path(voltbid_forecasting.__file__).parent,
    *(Path(inspect.getfile(each)) for each in (Forecast, History, MarketClock, Series)),
)
