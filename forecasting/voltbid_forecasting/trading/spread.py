"""The spread to expect: the real-time price to come, less the day-ahead price that clears."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import NamedTuple, Self

import numpy as np

from voltbid import Context, Floats, History, Memo
from voltbid_forecasting.compiling import compiled
from voltbid_forecasting.trading.timeline import LEAST_USUAL_PRICE, nearness
from voltbid_forecasting.trading.views import Steer, TrackRecord

_TRAINING_DAYS = 730
# One day's regressors look this far back, which is four of their longest half-lives.
_MEMORY_DAYS = 180
# Half-lives, in days.
_PROFILE_DAYS, _LEVEL_DAYS, _HABIT_DAYS, _REAL_TIME_DAYS = 3, 30, 45, (3, 14)
_LATEST_HOURS = 4
# Half an hour either side.
_HABIT_CONCENTRATION = 60.0
# In multiples of the price, so that a few spikes do not decide every later bid.
_LARGEST_SPREAD = 1.0
# The fit starts from these weights and no others, as if they had been seen for so many hours.
_PRIOR_SLOPE, _PRIOR_HABIT, _PRIOR_HOURS = -0.05, 0.2, 300.0
_GENTLEST_SLOPE = -0.02
# The fit has seen few storms, and the stakes in one are large. These are of the usual price.
_STORM_MULTIPLES = (2.0, 10.0)
# With a year of history, and what a storm adds.
_HURDLE, _STORM_HURDLE = 0.02, 0.1
_LEVELS = np.linspace(-6, 9, 301)[:, None]


class Spread(NamedTuple):
    """For each interval of a day. As a share of the price, it is linear in the price's asinh."""

    unit: float
    """Prices much nearer zero than this count as this."""
    intercept: Floats
    slope: float
    hurdle: float
    """The share that a position must promise. A smaller one is mostly noise."""
    steer: Callable[[Floats], Steer]

    def real_time(self, prices: Floats) -> Floats:
        """The real-time prices to expect if these day-ahead ones clear."""
        shares = self.intercept + self.slope * np.arcsinh(prices / self.unit)
        return self.steer(prices).moved(prices + shares * np.hypot(prices, self.unit))

    def gains(self, prices: Floats, sign: int) -> Floats:
        """What a sale (1) or a purchase (-1) at these prices promises, beyond the hurdle."""
        return sign * (prices - self.real_time(prices)) - self.hurdle * np.hypot(prices, self.unit)

    def limit_prices(self, sign: int, costs: Floats | float = 0.0) -> Floats:
        """From which such a trade gains more than ``costs``. Infinite where it never does."""
        prices = self.unit * np.sinh(_LEVELS[::sign])
        gains = np.maximum.accumulate(self.gains(prices, sign) - costs)
        return np.array([np.interp(0, each, prices[:, 0], right=sign * np.inf) for each in gains.T])


class SpreadForecaster:
    """A ridge regression on past days, each as it looked at its own gate."""

    def __init__(self) -> None:
        self._weights: Memo[Floats] = Memo(maxsize=2)
        self._record = TrackRecord()

    def spread(self, context: Context) -> Spread:
        """The model is fitted on the first of each month, and daily while history is short."""
        history, day = context.history, context.day
        clock, refit_day = history.clock, day.replace(day=1)
        opening_day = clock.day_of(history["spread"].start)
        if (refit_day - opening_day).days < _MEMORY_DAYS:
            refit_day = day
        then = history.as_of(clock.day_ahead_gate(refit_day).at)
        weights = self._weights.obtain(
            (refit_day, then["spread"].end),
            lambda: _Days.of(then, refit_day, _TRAINING_DAYS).weights(),
        )
        days = _Days.of(history, day, _MEMORY_DAYS)
        # A curve cannot sell less as the price rises.
        slope = min(float(weights[0]), _GENTLEST_SLOPE)
        intercept = weights[1:] @ [column[-1] for column in days.known] - slope * days.profile[-1]
        multiple = _storm_multiple(history, day, context.forecast().mean)
        # Like a standard error, it falls with the root of the days that the fit has seen.
        hurdle = _HURDLE * (365 / min(max((day - opening_day).days, _HABIT_DAYS), 365)) ** 0.5
        hurdle += float(np.interp(multiple, _STORM_MULTIPLES, (0, _STORM_HURDLE)))
        steer = self._record.at_auction(context)
        return Spread(days.units.item(-1), intercept[clock.slots(day)], slope, hurdle, steer)


def _storm_multiple(history: History, day: date, expected: Floats) -> float:
    """A dear evening leaves cheap hours to recharge in, so it is the median price that counts."""
    past = history.by_day("day_ahead", day - timedelta(_HABIT_DAYS), day - timedelta(1))
    known = np.abs(past[~np.isnan(past)])
    usual = max(np.median(known) if len(known) else 0.0, LEAST_USUAL_PRICE)
    latest = history["real_time"].values[-_LATEST_HOURS * 3600 // history["real_time"].step_s :]
    level = max(np.median(expected), np.median(np.nan_to_num(latest)) if len(latest) else 0.0)
    return float(level / usual)


class _Days(NamedTuple):
    """Tables by day and slot. A level is the ``asinh`` of a price in that day's ``units``."""

    units: Floats
    shares: Floats
    levels: Floats
    profile: Floats
    """The level of the last few days."""
    known: list[Floats]
    """The regressors that were known at each day's gate."""

    @classmethod
    def of(cls, history: History, last_day: date, count: int) -> Self:
        clock = history.clock
        opening_day = clock.day_of(history["spread"].start)
        first_day = min(max(opening_day, last_day - timedelta(count)), last_day - timedelta(7))
        prices, spreads = (history.by_day(n, first_day, last_day) for n in ("day_ahead", "spread"))
        units = _earlier_mean(np.abs(prices), _LEVEL_DAYS, 1).mean(axis=1, keepdims=True) / 2
        units[~(units > 0)] = 1.0
        shares = (spreads / np.hypot(prices, units)).clip(-_LARGEST_SPREAD, _LARGEST_SPREAD)
        profile = np.nan_to_num(np.arcsinh(_earlier_mean(prices, _PROFILE_DAYS, 1) / units))
        gate = clock.day_ahead_gate(last_day)
        lead = (gate.intervals.start - gate.at) // clock.day_ahead_step_s
        known = _known_at_gates(shares, profile, np.arcsinh((prices + spreads) / units), lead)
        return cls(units, shares, np.arcsinh(prices / units), profile, known)

    def weights(self) -> Floats:
        """The first is that of the price's surprise, and the others are those of ``known``."""
        seen = ~np.isnan(self.shares)
        inputs = np.array([column[seen] for column in (self.levels - self.profile, *self.known)])
        ridge = _PRIOR_HOURS * seen.shape[1] / 24 * np.eye(len(inputs))
        moments = inputs @ self.shares[seen] + ridge[0] * _PRIOR_SLOPE + ridge[1] * _PRIOR_HABIT
        return np.linalg.solve(inputs @ inputs.T + ridge, moments).astype(np.float64)


def _known_at_gates(
    shares: Floats, profile: Floats, real_time_levels: Floats, lead: int
) -> list[Floats]:
    """Each regressor by day and slot. A day's gate closes ``lead`` slots before it starts.

    There is no constant: the habit carries any lasting spread, and follows it when it changes.
    """
    slots = shares.shape[1]
    angles = np.arange(slots) * (2 * np.pi / slots)
    nearby = nearness(slots, _HABIT_CONCENTRATION)
    nearby /= nearby.sum(axis=0)
    columns = [
        3 * np.nan_to_num(_earlier_mean(shares, _HABIT_DAYS, 2)) @ nearby,
        profile - profile.mean(axis=1, keepdims=True),
        _latest_mean(shares, lead),
        *(
            np.nan_to_num(_earlier_mean(real_time_levels, half_life_days, 2) @ nearby - profile)
            for half_life_days in _REAL_TIME_DAYS
        ),
        *(0.7 * wave(k * angles) for k in (1, 2, 3) for wave in (np.sin, np.cos)),
    ]
    return list(np.broadcast_arrays(*columns))


def _latest_mean(shares: Floats, lead: int) -> Floats:
    """For each day, of the known shares in the last hours before its gate."""
    days, slots = shares.shape
    back = lead + 1 + np.arange(_LATEST_HOURS * slots // 24)
    positions = np.arange(days)[:, None] * slots - back
    latest = np.where(positions >= 0, shares.take(positions, mode="clip"), np.nan)
    counts = (~np.isnan(latest)).sum(axis=1, keepdims=True)
    means: Floats = np.nan_to_num(latest).sum(axis=1, keepdims=True) / np.maximum(counts, 1)
    return means


@compiled
def _earlier_mean(rows: Floats, half_life_days: int, lag_days: int) -> Floats:
    """Of the known values up to ``lag_days`` before each row, or NaN where there is none.

    Each gate needs five of these, which would take far longer with pandas' ``ewm``.
    """
    kept, means = 0.5 ** (1 / half_life_days), rows.copy()
    for slot in range(rows.shape[1]):
        total = weight = 0.0
        for day in range(len(rows)):
            total, weight = total * kept, weight * kept
            if day >= lag_days and not np.isnan(rows[day - lag_days, slot]):
                total, weight = total + rows[day - lag_days, slot], weight + 1
            means[day, slot] = total / weight if weight else np.nan
    return means
