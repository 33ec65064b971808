"""What the learning forecasters see: hourly tables of a target and its drivers, a row a day.

Working by the hour keeps a fit as quick at 15 minutes; ``within_hours`` restores the detail.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from voltbid import Flags, Floats, History, Ints

HOURS = 24
LOOKBACK_DAYS = 28
_WEEK = 7
_YEAR_DAYS = 365.25
_PATTERN_DAYS = 14


class Days(NamedTuple):
    """Days to learn from or to forecast. Apart from ``outcomes``, all was known at their gates."""

    ordinals: Ints
    outcomes: Floats
    past: Floats
    """The target by day, days before (yesterday first) and hour."""
    drivers: list[Floats]
    """Each by day, days before (the day itself first) and hour."""
    is_feature: list[bool]
    """For each driver. Any other is a price."""

    def rows(self, which: slice | Flags) -> "Days":
        drivers = [driver[which] for driver in self.drivers]
        own = self.ordinals[which], self.outcomes[which], self.past[which]
        return Days(*own, drivers, self.is_feature)

    def weekdays(self) -> Floats:
        return np.eye(_WEEK)[self.ordinals % _WEEK]

    def seasons(self) -> Floats:
        angle = self.ordinals * (2 * np.pi / _YEAR_DAYS)
        return np.column_stack([np.sin(angle), np.cos(angle)])


def training_days(
    history: History, day: date, target: str, drivers: Sequence[str], count: int
) -> Days:
    """The complete ones of the ``count`` days before ``day``, if they have a week before them."""
    first_day = max(day - timedelta(count), opening_day(history, target) + timedelta(_WEEK))
    days = _days(history, min(first_day, day), day, target, drivers)
    # The tables are overlapping views. A slice keeps them so, where a mask would copy megabytes.
    days = days.rows(slice(-1))
    is_complete = np.isfinite(days.outcomes.sum(axis=1))
    return days if is_complete.all() else days.rows(is_complete)


def opening_day(history: History, name: str) -> date:
    """The day of a series' first value or, while it has none, the present day."""
    series = history[name]
    if not len(series.values):
        return history.clock.day_of(history.at)
    return history.clock.day_of(
        series.start + int(np.isnan(series.values).argmin()) * series.step_s
    )


def day_to_forecast(
    history: History, day: date, target: str, drivers: Sequence[str], day_ahead: Floats | None
) -> Days:
    """``day`` alone, with whatever has been published of its drivers since its gate.

    ``day_ahead`` stands in for its day-ahead prices, if those are a driver.
    """
    days = _days(history, day, day, target, drivers)
    for n, name in enumerate(drivers):
        if name != "day_ahead" or (latest := day_ahead) is None:
            latest = by_hour(history.by_day(name, day, day)[0])
        days.drivers[n] = driver = days.drivers[n].copy()
        np.copyto(driver[0, 0], latest, where=~np.isnan(latest))
    return days


def by_hour(slots: Floats) -> Floats:
    if slots.shape[-1] == HOURS:
        return slots
    hourly: Floats = slots.reshape(*slots.shape[:-1], HOURS, -1).mean(axis=-1)
    return hourly


def fading_mean(past: Floats, half_life_days: float) -> Floats:
    weights = 0.5 ** (np.arange(LOOKBACK_DAYS) / half_life_days)
    mean: Floats = weights @ past / weights.sum()
    return mean


def within_hours(hourly: Floats, history: History, day: date, target: str) -> Floats:
    """A value for each slot. Inside an hour, they follow its ramp and their own recent habit."""
    per_hour = history.clock.slots_per_day // HOURS
    if per_hour == 1:
        return hourly
    days = history.by_day(target, day - timedelta(LOOKBACK_DAYS), day - timedelta(1))
    days = days[~np.isnan(days).any(axis=1)][-_PATTERN_DAYS:]
    if not len(days):
        return np.repeat(hourly, per_hour)
    departures = days - np.repeat(by_hour(days), per_hour, axis=1)
    ramps = _ramps(by_hour(days), per_hour)
    # Each day has one vote, so that a spike does not set the slope.
    slopes = (ramps * departures).sum(axis=1) / np.maximum((ramps**2).sum(axis=1), 1e-12)
    slope = np.clip(np.median(slopes), 0, 1)
    detail = slope * _ramps(hourly, per_hour) + np.median(departures - slope * ramps, axis=0)
    slots: Floats = np.repeat(hourly - by_hour(detail), per_hour) + detail
    return slots


def _ramps(hourly: Floats, per_hour: int) -> Floats:
    """Each slot's departure from its hour's mean, if the price moved evenly through the hour."""
    offsets = (np.arange(per_hour) + 0.5) / per_hour - 0.5
    ramps: Floats = np.gradient(hourly, axis=-1)[..., None] * offsets
    return ramps.reshape(*hourly.shape[:-1], -1)


def _days(
    history: History, first_day: date, last_day: date, target: str, drivers: Sequence[str]
) -> Days:
    def table(name: str) -> Floats:
        read = (
            history.at_gates if name != target and name.startswith("feature:") else history.by_day
        )
        return by_hour(read(name, first_day - timedelta(LOOKBACK_DAYS), last_day))

    outcomes = table(target)
    past = _with_days_before(outcomes)[:, 1:]
    if (hours := _hours_known_at_gate(history, last_day, target)) < HOURS:
        past = past.copy()
        past[:, 0, hours:] = past[:, 1, hours:]
    return Days(
        np.arange(first_day.toordinal(), last_day.toordinal() + 1),
        outcomes[LOOKBACK_DAYS:],
        past,
        [_with_days_before(table(name)) for name in drivers],
        [name.startswith("feature:") for name in drivers],
    )


def _hours_known_at_gate(history: History, day: date, target: str) -> int:
    """Of the day before. A series that is published as it happens has only reached the gate."""
    series, clock = history[target], history.clock
    if not len(series.values) or series.known_at[-1] < series.end:
        return HOURS
    at, eve = clock.day_ahead_gate(day).at, day - timedelta(1)
    if clock.day_of(at) != eve:
        return 0
    slot = clock.slots(eve)[clock.day_ahead_intervals(eve).position_of(at)]
    return int(slot) * HOURS // clock.slots_per_day


def _with_days_before(table: Floats) -> Floats:
    windows = sliding_window_view(_without_gaps(table), LOOKBACK_DAYS + 1, axis=0)
    return windows.transpose(0, 2, 1)[:, ::-1]


def _without_gaps(table: Floats) -> Floats:
    """A gap repeats its hour's last value. Before the first value stands the first week's mean."""
    known, filled = ~np.isnan(table), table.copy()
    for row in np.flatnonzero(~known[1:].all(axis=1)) + 1:
        np.copyto(filled[row], filled[row - 1], where=~known[row])
    if known[0].all():
        return filled
    first_week = known & (known.cumsum(axis=0) <= _WEEK)
    opening = np.where(first_week, table, 0).sum(axis=0) / np.maximum(first_week.sum(axis=0), 1)
    return np.where(np.isnan(filled), opening, filled)
