"""Day-ahead prices and the calendar, laid on the real-time grid.

Where there are no day-ahead prices, recent real-time ones give the shape of a day in their place.
"""

import math
from datetime import date, timedelta
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from voltbid import Floats, Forecast, History, InputError, Intervals, Series, days_between
from voltbid_forecasting.compiling import compiled

WEEK_DAYS = 7
_DAY_S = 86400
USUAL_DAYS = 14
"""A price is high or low against the median of this many days before it."""
LEAST_USUAL_PRICE = 10.0


class Timeline(NamedTuple):
    """Whole market days, with a value for each real-time interval."""

    intervals: Intervals
    day_ahead: Floats
    """Where none is published, the median of the last week at that time of day."""
    base: Floats
    """``day_ahead`` averaged over an hour, since real-time prices do not jump on the hour."""
    usual: Floats
    hour: Floats
    """Of the local day, with its fraction."""
    weekend: Floats

    @classmethod
    def of(
        cls,
        history: History,
        first_day: date,
        last_day: date,
        expected: tuple[date, Floats] | None = None,
    ) -> Self:
        """``expected`` is a day, and what stands in for its unpublished day-ahead prices."""
        history = _with_reference(history, first_day)
        clock, series = history.clock, history["day_ahead"]
        coarse = clock.day_ahead_intervals(first_day, last_day)
        days = days_between(first_day, last_day)
        slots_by_day = [clock.slots(day) for day in days]
        slots, prices = np.concatenate(slots_by_day), series.on(coarse)
        if expected is not None:
            own = prices[coarse.span(*clock.day_ahead_intervals(expected[0]).bounds)]
            np.copyto(own, expected[1], where=np.isnan(own))
        if (unknown := np.isnan(prices)).any():
            after = min(last_day, clock.day_of(series.end - 1)) + timedelta(1)
            # A mean would expect last week's storm again.
            profile = np.median(history.recent_days("day_ahead", after, WEEK_DAYS), axis=0)
            prices[unknown] = profile[slots[unknown]]
        usual = pd.Series(prices).rolling(USUAL_DAYS * clock.slots_per_day, min_periods=1).median()
        weekend = np.repeat([day.weekday() > 4 for day in days], list(map(len, slots_by_day)))
        fine = coarse.with_step(clock.real_time_step_s)
        parts = coarse.step_s // fine.step_s
        return cls(
            fine,
            prices.repeat(parts),
            _hourly_mean(prices.repeat(parts), round(1 / fine.step_hours)),
            usual.to_numpy().repeat(parts),
            (slots[:, None] * parts + np.arange(parts)).ravel() * fine.step_s / 3600,
            weekend.repeat(parts).astype(np.float64),
        )

    @classmethod
    def before(cls, history: History, day: date, days: int) -> Self:
        """Up to ``days`` before ``day``, to learn from. Too few prices there are an error."""
        last_day = day - timedelta(1)
        first_day = min(max(first_reference_day(history), day - timedelta(days)), last_day)
        span = history.clock.real_time_intervals(first_day, last_day)
        days_known = np.isfinite(_learnable_prices(history, span)).sum() * span.step_hours / 24
        if round(days_known) < WEEK_DAYS:
            kinds = "real-time and day-ahead" if "day_ahead" in history else "real-time"
            raise InputError(
                f"{history['real_time'].origin}: valuing charge needs {WEEK_DAYS} days of "
                f"{kinds} prices in the {days} before {day}, and there are {days_known:.0f}. "
                "Add data for those days, or choose a later day."
            )
        return cls.of(history, first_day, last_day)

    def real_time(self, history: History) -> Floats:
        """NaN where either price is unpublished, so that no guess is learned from."""
        return _learnable_prices(history, self.intervals)


def _learnable_prices(history: History, intervals: Intervals) -> Floats:
    """Real-time prices, with NaN where they or their reference are unknown."""
    history = _with_reference(history, history.clock.day_of(intervals.start))
    known = ~np.isnan(history["day_ahead"].on(intervals))
    return np.where(known, history["real_time"].on(intervals), np.nan)


def first_reference_day(history: History) -> date:
    """The first day that has both a real-time price and one to measure it against."""
    day = history.clock.day_of(history["real_time"].start)
    if "day_ahead" in history:
        return max(day, history.clock.day_of(history["day_ahead"].start))
    return day + timedelta(2)


def reference_end(history: History) -> int:
    """The end of the prices that real time is measured against. It moves once a day."""
    if "day_ahead" in history:
        return history["day_ahead"].end
    clock = history.clock
    day = clock.day_of(history.at)
    while clock.day_ahead_gate(day).at <= history.at:
        day += timedelta(1)
    return clock.day_start(day)


def _with_reference(history: History, since: date) -> History:
    """Without day-ahead prices, each time of day takes its last price known at the day's gate."""
    if "day_ahead" in history:
        return history
    clock, real_time = history.clock, history["real_time"]
    last_day = clock.day_of(reference_end(history) - 1)
    days = days_between(min(since, last_day) - timedelta(3 * WEEK_DAYS), last_day)
    grid = clock.day_ahead_intervals(days[0], last_day)
    gates = [clock.day_ahead_gate(day).at for day in days]
    due = np.repeat(gates, [len(clock.slots(day)) for day in days])
    known_until = real_time.start + real_time.known_at.searchsorted(due, "right") * real_time.step_s
    prices = np.full(grid.size, np.nan)
    for back_s in range(_DAY_S, (WEEK_DAYS + 2) * _DAY_S, _DAY_S):
        past = Intervals(grid.start - back_s, grid.end - back_s, grid.step_s)
        usable = np.isnan(prices) & (past.starts + grid.step_s <= known_until)
        prices[usable] = real_time.published_on(past)[usable]
    reference = Series.build(real_time.origin, grid, prices, due)
    return History(clock, {"day_ahead": reference, "real_time": real_time}, history.at)


def _hourly_mean(prices: Floats, per_hour: int) -> Floats:
    reach = per_hour // 2
    weights = np.ones(2 * reach + 1)
    if per_hour % 2 == 0:
        weights[[0, -1]] = 0.5
    return np.convolve(np.pad(prices, reach, mode="edge"), weights / per_hour, "valid")


def resampled(values: Floats, given: Intervals, wanted: Intervals) -> Floats:
    """Values, or rows of them, averaged or repeated to fit other intervals within their own."""
    fine = wanted.with_step(math.gcd(wanted.step_s, given.step_s))
    sampled = values[..., (fine.starts - given.start) // given.step_s]
    means: Floats = sampled.reshape(*values.shape[:-1], wanted.size, -1).mean(axis=-1)
    return means


def of_quantiles(intervals: Intervals, quantiles: Floats, mean: Floats | None = None) -> Forecast:
    """A forecast that says nothing of how the intervals go together: its one path is its mean."""
    mean = quantiles.mean(axis=0) if mean is None else mean
    return Forecast(intervals, mean, quantiles, mean[None], np.ones(1))


def fading_mean(rows: Floats, half_life_days: float, lag_days: int, prior: float = 0.0) -> Floats:
    """Of the known values up to ``lag_days`` before each row, or NaN where there is none.

    ``prior`` is the weight of a zero, where the latest day has a weight of one.
    """
    return _fading_mean(np.ascontiguousarray(rows), 0.5 ** (1 / half_life_days), lag_days, prior)


@compiled
def _fading_mean(rows: Floats, kept: float, lag_days: int, prior: float) -> Floats:
    means, totals, weights = np.empty_like(rows), np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
    for day in range(len(rows)):
        for slot in range(rows.shape[1]):
            value = rows[day - lag_days, slot] if day >= lag_days else math.nan
            totals[slot] = kept * totals[slot] + (0.0 if math.isnan(value) else value)
            weights[slot] = kept * weights[slot] + (not math.isnan(value))
            means[day, slot] = totals[slot] / (weights[slot] + prior)
    return means


def nearness(slots_a_day: int, concentration: float) -> Floats:
    """A von Mises kernel around the clock, between each two slots. Its diagonal is 1."""
    slots = np.arange(slots_a_day)
    angles = np.subtract.outer(slots, slots) * (2 * np.pi / slots_a_day)
    weights: Floats = np.exp(concentration * (np.cos(angles) - 1))
    return weights
