"""The spread to expect: the real-time price to come, less the day-ahead price that clears."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Any, NamedTuple, Self

import numpy as np

from voltbid import QUANTILE_LEVELS, Context, Floats, Forecast, Forecaster, History, Market, Memo
from voltbid_forecasting.trading.timeline import (
    LEAST_USUAL_PRICE,
    fading_mean,
    nearness,
    of_quantiles,
)
from voltbid_forecasting.trading.views import Steer, TrackRecord

_TRAINING_DAYS = 730
# Half-lives of the recent prices, and of the spread's habit at each time of day.
_PROFILE_DAYS, _HABIT_DAYS = 3, 45
# One day's regressors look this far back.
_MEMORY_DAYS = 4 * _HABIT_DAYS
# Half an hour either side.
_HABIT_CONCENTRATION = 60.0
# The fit starts from these weights of the price's surprise, the habit and the recent shape, as if
# they had been seen for so many hours.
_PRIOR_WEIGHTS, _PRIOR_HOURS = np.array([-0.05, 0.2, 0.0]), 300.0
# With a year of history, and what a storm adds. The fit has seen few, and the stakes are large.
_HURDLE, _STORM_HURDLE = 0.02, 0.1
# Of the usual price: in tomorrow's forecast, or in the last hours of real time.
_STORM_MULTIPLES, _LATEST_HOURS = (2.0, 10.0), 4
_LEVELS = np.linspace(-6, 9, 301)[:, None]


class Spread(NamedTuple):
    """For each interval of a day. As a share of the price, it is linear in the price's asinh."""

    unit: float
    """Prices much nearer zero than this count as this."""
    intercept: Floats
    slope: float
    hurdle: float
    """The share that a position must promise. A smaller one is mostly noise."""
    steer: Callable[[Floats], Steer] = lambda prices: Steer()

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


class SpreadForecaster(Forecaster):
    """Of ``spread``: a ridge regression on past days, each as it looked at its own gate."""

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._weights: Memo[Floats] = Memo(maxsize=2)
        self._record = TrackRecord()

    def predict(self, history: History, day: date, target: str) -> Forecast:
        """Over the day-ahead prices that may clear, with the scatter of the last weeks."""
        ahead = self.issuer.latest(history, day, "day_ahead").forecast
        spread = self._unsteered(history, day, ahead)
        mean = (spread.real_time(ahead.quantiles) - ahead.quantiles).mean(axis=0)
        days = _Days.of(history, day, _HABIT_DAYS)
        scatter = np.nan_to_num(days.shares[~np.isnan(days.shares).all(axis=1)])
        scatter = np.quantile(scatter - scatter.mean(axis=0), QUANTILE_LEVELS, axis=0)
        scatter = scatter[:, self.clock.slots(day)] * np.hypot(ahead.mean, spread.unit)
        return of_quantiles(ahead.intervals, mean + scatter, mean)

    def spread(self, context: Context) -> Spread:
        """For each price that may clear, and steered by any view of the user's."""
        spread = self._unsteered(context.history, context.day, context.forecast())
        return spread._replace(steer=self._record.at_auction(context))

    def _unsteered(self, history: History, day: date, ahead: Forecast) -> Spread:
        """The model is fitted on the first of each month, and daily while history is short."""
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
        slope = min(float(weights[0]), -_HURDLE)
        intercept = weights[1:] @ [column[-1] for column in days.known] - slope * days.profile[-1]
        multiple = _storm_multiple(history, day, ahead.mean)
        # Like a standard error, it falls with the root of the days that the fit has seen.
        hurdle = _HURDLE * (365 / min(max((day - opening_day).days, _HABIT_DAYS), 365)) ** 0.5
        hurdle += float(np.interp(multiple, _STORM_MULTIPLES, (0, _STORM_HURDLE)))
        return Spread(days.units.item(-1), intercept[clock.slots(day)], slope, hurdle)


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
        units = fading_mean(np.abs(prices), _HABIT_DAYS, 1).mean(axis=1, keepdims=True) / 2
        units[~(units > 0)] = 1.0
        # A spike counts only up to the price itself, so that a few do not decide every later bid.
        shares = (spreads / np.hypot(prices, units)).clip(-1, 1)
        profile = np.nan_to_num(np.arcsinh(fading_mean(prices, _PROFILE_DAYS, 1) / units))
        nearby = nearness(clock.slots_per_day, _HABIT_CONCENTRATION)
        # There is no constant: the habit carries any lasting spread, and follows it as it changes.
        habit = np.nan_to_num(fading_mean(shares, _HABIT_DAYS, 2)) @ (nearby / nearby.sum(axis=0))
        known = [3 * habit, profile - profile.mean(axis=1, keepdims=True)]
        return cls(units, shares, np.arcsinh(prices / units), profile, known)

    def weights(self) -> Floats:
        """The first is that of the price's surprise, and the others are those of ``known``."""
        seen = ~np.isnan(self.shares)
        inputs = np.array([column[seen] for column in (self.levels - self.profile, *self.known)])
        ridge = _PRIOR_HOURS * seen.shape[1] / 24 * np.eye(len(inputs))
        moments = inputs @ self.shares[seen] + ridge @ _PRIOR_WEIGHTS
        return np.linalg.solve(inputs @ inputs.T + ridge, moments).astype(np.float64)
