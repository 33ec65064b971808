"""The day-ahead premium: how far the price that clears lies above the real-time price to come."""

from datetime import date, timedelta
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from voltbid import Floats, History

_TRAINING_DAYS = 730
# Half-lives, in days.
_PROFILE_DAYS, _LEVEL_DAYS, _HABIT_DAYS = 3, 30, 45
_LATEST_HOURS = 4
# Of a von Mises kernel around the clock: half an hour either side.
_HABIT_CONCENTRATION = 60.0
# In multiples of the price, so that a few spikes do not decide every later bid.
_LARGEST_PREMIUM = 3.0
# The fit starts from no premium and this slope, as if that had been seen for so many hours.
_PRIOR_SLOPE, _PRIOR_HOURS = 0.05, 300.0
_LEAST_SLOPE = 0.02


class Premium(NamedTuple):
    """For each interval of a day, as a share of ``scale``: linear in the price's ``asinh``."""

    unit: float
    """Prices much nearer zero than this count as this."""
    intercept: Floats
    slope: float

    @classmethod
    def fit(cls, history: History, day: date) -> Self:
        """A ridge regression on the days before ``day``, each as it looked at its own gate."""
        clock = history.clock
        opening_day = clock.day_of(history["spread"].start)
        first_day = min(max(opening_day, day - timedelta(_TRAINING_DAYS)), day - timedelta(7))
        prices = history.by_day("day_ahead", first_day, day)
        units = _earlier_mean(np.abs(prices), _LEVEL_DAYS, 1).mean(axis=1, keepdims=True) / 2
        units[~(units > 0)] = 1.0
        shares = -history.by_day("spread", first_day, day) / np.hypot(prices, units)
        shares = shares.clip(-_LARGEST_PREMIUM, _LARGEST_PREMIUM)
        profile = np.nan_to_num(np.arcsinh(_earlier_mean(prices, _PROFILE_DAYS, 1) / units))
        lead = (clock.day_start(day) - clock.day_ahead_gate(day).at) // clock.day_ahead_step_s
        known = _known_at_gates(shares, profile, lead)
        surprise = np.arcsinh(prices / units) - profile
        seen = ~np.isnan(shares)
        inputs = np.empty((1 + len(known), *shares.shape))
        for row, column in zip(inputs, (np.nan_to_num(surprise), *known), strict=True):
            np.multiply(column, seen, out=row)
        inputs = inputs.reshape(len(inputs), -1)
        ridge = _PRIOR_HOURS * clock.slots_per_day / 24 * np.eye(len(inputs))
        moments = inputs @ np.where(seen, shares, 0).ravel()
        weights = np.linalg.solve(inputs @ inputs.T + ridge, moments + ridge[0] * _PRIOR_SLOPE)
        # A curve cannot sell less as the price rises.
        slope = max(float(weights[0]), _LEAST_SLOPE)
        terms = (weight * column[-1] for weight, column in zip(weights[1:], known, strict=True))
        intercept = sum(terms, -slope * profile[-1])
        return cls(units.item(-1), intercept[clock.slots(day)], slope)

    def scale(self, prices: Floats) -> Floats:
        return np.hypot(prices, self.unit)

    def share(self, prices: Floats) -> Floats:
        return self.intercept + self.slope * np.arcsinh(prices / self.unit)

    def real_time(self, prices: Floats) -> Floats:
        """The real-time prices to expect if these day-ahead ones clear."""
        return prices - self.share(prices) * self.scale(prices)

    def price_at(self, share: Floats | float) -> Floats:
        """The day-ahead prices that carry this ``share``."""
        scaled: Floats = np.clip((share - self.intercept) / self.slope, -30, 30)
        return self.unit * np.sinh(scaled)


def _known_at_gates(shares: Floats, profile: Floats, lead: int) -> list[Floats]:
    """Each regressor by day and slot. A day's gate closes ``lead`` slots before it starts."""
    days, slots = shares.shape
    angles = np.arange(slots) * (2 * np.pi / slots)
    nearby = np.exp(_HABIT_CONCENTRATION * (np.cos(np.subtract.outer(angles, angles)) - 1))
    habit = np.nan_to_num(_earlier_mean(shares, _HABIT_DAYS, 2)) @ (nearby / nearby.sum(axis=0))
    running = pd.Series(shares.ravel()).rolling(_LATEST_HOURS * slots // 24, min_periods=1).mean()
    latest = running.shift(lead + 1).fillna(0).to_numpy()[::slots, None].clip(-1, 1)
    waves = [0.7 * wave(k * angles) for k in (1, 2, 3) for wave in (np.sin, np.cos)]
    columns = [np.ones(1), profile - profile.mean(axis=1, keepdims=True), 3 * habit, latest, *waves]
    return [np.broadcast_to(column, (days, slots)) for column in columns]


def _earlier_mean(rows: Floats, half_life_days: float, lag_days: int) -> Floats:
    """Of the known values up to ``lag_days`` before each row, or NaN where there is none."""
    known, fading = ~np.isnan(rows), [1, -(0.5 ** (1 / half_life_days))]
    totals, weights = lfilter([1], fading, [np.where(known, rows, 0), known], axis=1)[:, :-lag_days]
    means = np.full(rows.shape, np.nan)
    np.divide(totals, weights, out=means[lag_days:], where=weights > 0)
    return means
