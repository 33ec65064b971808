"""From any point forecast to a distribution and scenarios (Krishnamurthy 2018, II-A 3 and 4)."""

import inspect
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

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
    Intervals,
    Market,
    MarketClock,
    Memo,
    Series,
    Settings,
    View,
    content_key,
)
from voltbid_forecasting.statistics import (
    AsinhScale,
    conditional_quantiles,
    draw_scenarios,
    rank_correlation,
    reduce_scenarios,
)

FEWEST_ERROR_DAYS = 10
_DRAWN = ("scenarios", "probabilities")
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
    errors: Floats
    """Scaled, with a row for each past day. The scenarios get their correlation."""


class _Undrawn(Forecast):
    """Its scenarios are drawn when they are first read, since most strategies never read them."""

    @classmethod
    def of(
        cls,
        intervals: Intervals,
        mean: Floats,
        quantiles: Floats,
        draw: Callable[[], tuple[Floats, Floats]],
    ) -> Self:
        forecast = cls(intervals, mean, quantiles, mean[None], np.ones(1))
        for name in _DRAWN:
            object.__delattr__(forecast, name)
        vars(forecast)["_draw"] = draw
        return forecast

    def __getattr__(self, name: str) -> Any:
        if name not in _DRAWN:
            raise AttributeError(f"a Forecast has no attribute {name!r}")
        super().__init__(self.intervals, self.mean, self.quantiles, *vars(self)["_draw"]())
        return getattr(self, name)


class DensityForecaster(Forecaster):
    """A subclass gives ``point``. Its past errors, each made out of sample, give the rest."""

    Options: ClassVar[type[DensityOptions]] = DensityOptions
    options: DensityOptions
    fewest_point_days: ClassVar[int] = 14
    """The history that ``point`` needs."""

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._past_points: Memo[dict[int, Floats]] = Memo(maxsize=32)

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
        mean, quantiles, errors = self.distribution(history, day, target)
        slots = self.clock.slots(day)

        def by_interval(values: Floats) -> Floats:
            # In one layout, whether or not from the cache, since that decides a sum's last digits.
            return np.ascontiguousarray(values if len(slots) == len(mean) else values[..., slots])

        def draw() -> tuple[Floats, Floats]:
            correlation = rank_correlation(errors)
            return self.reduce(by_interval(self.draw(quantiles, correlation, day, target)))

        intervals = self.clock.day_ahead_intervals(day)
        return _Undrawn.of(intervals, by_interval(mean), by_interval(quantiles), draw)

    def distribution(self, history: History, day: date, target: str) -> Distribution:
        history.recent_days(target, day, self.fewest_point_days + 14)
        point = self.point(history, day, target)
        points, outcomes = self.track_record(history, day, target)
        if len(points) < FEWEST_ERROR_DAYS or np.isnan(point).any():
            raise ForecastError("too few past forecasts to estimate errors from")
        quantiles, errors = _spread_around(point, points, outcomes)
        quantiles = np.clip(quantiles, *self._plausible_range(history, day, target))
        return Distribution(self.expected(history, day, target, quantiles), quantiles, errors)

    def track_record(self, history: History, day: date, target: str) -> tuple[Floats, Floats]:
        """The point forecasts of past days and their outcomes, where both are complete."""
        first_day = day - timedelta(self.options.error_days)
        outcomes = history.by_day(target, first_day, day - timedelta(1))
        # Each is made as long before its day, by the wall clock, as now is before ``day``.
        now = self.clock.local(history.at)
        lead = datetime.combine(day, time(), now.tzinfo) - now
        kept = self._past_points.obtain((target, lead), dict)
        points = np.full_like(outcomes, np.nan)
        for n in np.flatnonzero(~np.isnan(outcomes).any(axis=1)).tolist():
            if (ordinal := first_day.toordinal() + n) not in kept:
                past_day = date.fromordinal(ordinal)
                then = history.as_of(int((now - (day - past_day)).timestamp()))
                kept[ordinal] = self.point(then, past_day, target)
            points[n] = kept[ordinal]
        for ordinal in [each for each in kept if each < first_day.toordinal()]:
            del kept[ordinal]
        made = ~np.isnan(points).any(axis=1)
        return points[made], outcomes[made]

    def draw(self, quantiles: Floats, correlation: Floats, day: date, target: str) -> Floats:
        count, random = self.options.scenarios_drawn, self.random(day, target)
        return draw_scenarios(QUANTILE_LEVELS, quantiles, correlation, count, random)

    def reduce(self, drawn: Floats) -> tuple[Floats, Floats]:
        return reduce_scenarios(drawn, self.options.scenarios)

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
    """Quantiles for each slot, and the past errors on a common scale."""
    scale = AsinhScale.of(outcomes)
    errors = scale.forward(outcomes) - scale.forward(points)
    volatility = _volatility(errors)
    errors /= volatility[:-1, None]
    hours = np.linspace(0, 24, len(point), endpoint=False, dtype=np.float64)
    error_quantiles = conditional_quantiles(
        points.ravel(), errors.ravel(), np.tile(hours, len(points)), point, hours, QUANTILE_LEVELS
    )
    quantiles = scale.back(scale.forward(point) + volatility[-1] * error_quantiles)
    return quantiles, errors.astype(np.float32)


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
