"""What an intraday auction will clear at, from the auctions before it and from past days.

Most of the price is already known from the day-ahead auction. What is left is learnt by a ridge
regression on the last weeks: the usual departure at that time of day, the day-ahead price's ramp
and shape, and how the earlier intraday auctions departed from it. These auctions are thin, so a
spike in one is neither learnt from nor expected again in the next.
"""

from datetime import date, timedelta

import numpy as np
import scipy

from voltbid import (
    QUANTILE_LEVELS,
    Floats,
    Forecast,
    Forecaster,
    ForecastError,
    History,
    Ints,
    days_between,
)
from voltbid_forecasting.trading.timeline import fading_mean, of_quantiles

_TRAINING_DAYS, _HALF_LIFE_DAYS = 60, 10
_DAY_S, _HOUR_S = 86400, 3600
# Departures beyond this quantile of their size are cut back, so that no spike sets the fit.
_OUTLIER_LEVEL = 0.99
# The prior that the last known price holds weighs as much as this many days.
_PRIOR_DAYS = 2.0
_NORMAL_SCORES = scipy.special.ndtri(QUANTILE_LEVELS)[:, None]


class IntradayForecaster(Forecaster):
    """Of ``intraday:AUCTION``, for the whole day, in the auction's own intervals.

    With no past results it expects the last known price, and states no doubt.
    """

    def last_news(self, history: History, day: date, target: str) -> int:
        return min(history.at, self.clock.gate_of(target, day).at)

    def predict(self, history: History, day: date, target: str) -> Forecast:
        clock, stage = self.clock, target.removeprefix("intraday:")
        gate = clock.auction_gate(stage, day)
        history, step_s = history.as_of(gate.at), gate.intervals.step_s
        table, per_hour = _DayTable(history, day, step_s), max(_HOUR_S // step_s, 1)
        last_known = day_ahead = table.of("day_ahead")
        if np.isnan(day_ahead[-1]).any():
            raise ForecastError("the day-ahead prices are missing")
        earlier = [
            day_ahead + _tamed(table.of(name) - day_ahead)
            for name in (f"intraday:{each}" for each in clock.stages[: clock.stages.index(stage)])
            if name in history
        ]
        for prices in earlier:
            last_known = np.where(np.isnan(prices), last_known, prices)
        # Day-ahead hours leave the pattern within an hour to be traded later. Quarter-hours do not.
        minutes = np.array([clock.rules.contract_minutes_on(each) for each in table.days])
        own = np.where(minutes[:, None] == minutes[-1], table.of(target), np.nan)
        inputs = [_usual(own - last_known), _usual(own - day_ahead), *_shapes(day_ahead, per_hour)]
        for prices in earlier:
            departure = np.nan_to_num(prices - day_ahead)
            inputs += [departure, _smoothed(departure, per_hour), _usual(prices - day_ahead)]
        change, misses = _regress(np.nan_to_num(np.stack(inputs, axis=-1)), own - last_known)
        error = _smoothed(_usual(np.abs(misses))[-1:], per_hour)[0, table.slots]
        mean, intervals = (last_known[-1] + change)[table.slots], clock.day_ahead_intervals(day)
        return of_quantiles(intervals.with_step(step_s), mean + error * _NORMAL_SCORES, mean)


class _DayTable:
    """Prices with a row a day, the bid day last, and a column for each time on the clock."""

    def __init__(self, history: History, day: date, step_s: int) -> None:
        clock, self._history = history.clock, history
        days = self.days = days_between(day - timedelta(_TRAINING_DAYS), day)
        self._span = clock.day_ahead_intervals(days[0], days[-1]).with_step(step_s)
        # Clocks change by whole day-ahead intervals, so the shorter ones follow those.
        long_s = clock.day_ahead_step_s
        slot, within_s = np.divmod(np.arange(0, _DAY_S, step_s), long_s)
        self.starts: Ints = np.array([clock.slot_starts(each)[slot] + within_s for each in days])
        today = clock.day_ahead_intervals(day)
        slot, within_s = np.divmod(np.arange(0, today.end - today.start, step_s), long_s)
        self.slots: Ints = (clock.slots(day)[slot] * long_s + within_s) // step_s

    def of(self, series: str) -> Floats:
        values = self._history[series].published_on(self._span)
        return values.take((self.starts - self._span.start) // self._span.step_s)


def _shapes(prices: Floats, per_hour: int) -> list[Floats]:
    """How far each price lies from a ramp through its neighbours, and from its day's mean."""
    return [
        _smoothed(prices, per_hour // 2) - prices,
        _smoothed(prices, per_hour) - prices,
        prices - prices.mean(axis=1, keepdims=True),
    ]


def _smoothed(rows: Floats, reach: int) -> Floats:
    padded = np.pad(rows, ((0, 0), (reach, reach)), mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=1)
    means: Floats = windows.mean(axis=-1)
    return means


def _usual(departures: Floats) -> Floats:
    """For each day, the fading mean of the days before it."""
    return fading_mean(_tamed(departures), _HALF_LIFE_DAYS, 1, prior=1.0)


def _tamed(rows: Floats) -> Floats:
    """The bid day has no say in the limit, or a whole auction gone wild would lift it."""
    sizes = np.abs(rows[:-1][~np.isnan(rows[:-1])])
    limit = np.quantile(sizes, _OUTLIER_LEVEL) if len(sizes) else 0.0
    return rows.clip(-limit, limit)


def _regress(inputs: Floats, outcomes: Floats) -> tuple[Floats, Floats]:
    """The last day's expected outcomes, and every day's misses."""
    known = ~np.isnan(outcomes)
    x, y = inputs[known], _tamed(outcomes)[known]
    gram, days = x.T @ x, max(known.any(axis=1).sum(), 1)
    ridge = np.diag(np.diag(gram) * _PRIOR_DAYS / days + 1e-6)
    expected = inputs @ np.linalg.solve(gram + ridge, x.T @ y)
    return expected[-1], outcomes - expected
