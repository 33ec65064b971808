"""Values at a gate as in Xu 2020: each interval's price is drawn afresh."""

from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

import numpy as np

from voltbid import Floats, Forecast, History, Intervals, Market, Memo, Storage, days_between
from voltbid_strategies.shared.charge_value.curves import ChargeValues
from voltbid_strategies.shared.charge_value.interface import PriceStates, ValueOptions, View
from voltbid_strategies.shared.charge_value.learning.fitting import past_timeline
from voltbid_strategies.shared.charge_value.timeline import Timeline, reference_end, tail_days
from voltbid_strategies.shared.recursions.analytic import Distributions, marginal_values

_ERROR_DAYS = 30
_ERROR_GROUPS = 100
_SEGMENTS = 48
_STATE_EDGES = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1])


class _Solved(NamedTuple):
    intervals: Intervals
    prices: Distributions
    values: Floats


class IndependentModel:
    def __init__(self, market: Market, storage: Storage, options: ValueOptions) -> None:
        self._clock, self._storage, self._errors = market.clock, storage, options.errors
        self._solved: Memo[_Solved] = Memo(maxsize=4)

    def values(self, view: View, start: int, end: int, expected: Floats | None) -> ChargeValues:
        intervals, prices, values = self._solution(view, start, expected)
        rows = slice(intervals.position_of(start), intervals.position_of(end - 1) + 1)
        knots, chances = prices.knots[rows].mean(axis=0), np.diff(prices.cdf[0])
        possible = chances > 0
        return ChargeValues(
            (knots[1:] + knots[:-1])[possible] / 2,
            chances[possible],
            np.tile(values[1:][rows].mean(axis=0), (int(possible.sum()), 1)),
            least_offer=0.0,
        )

    def price_states(
        self, view: View, start: int, end: int, expected: Floats | None
    ) -> PriceStates:
        """A chain that forgets its state: each is the mean of a band of the interval's prices."""
        intervals, prices, values = self._solution(view, start, expected)
        rows = slice(intervals.position_of(start), intervals.position_of(end - 1) + 1)
        knots, cdf, chances = prices.knots[rows], prices.cdf[0], np.diff(_STATE_EDGES)
        within = np.diff(cdf.clip(_STATE_EDGES[:-1, None], _STATE_EDGES[1:, None]))
        means = (knots[:, 1:] + knots[:, :-1]) / 2 @ within.T / chances
        transitions = np.tile(chances, (len(means), len(chances), 1))
        return PriceStates(
            means, transitions, chances, np.tile(values[rows.stop], (len(chances), 1))
        )

    def _solution(self, view: View, start: int, expected: Floats | None) -> _Solved:
        day = self._clock.day_of(start)
        forecast = view.forecast("real_time", day) if self._errors == "forecast" else None
        given = expected if forecast is None else forecast.quantiles
        key = (day, reference_end(view.history), None if given is None else given.tobytes())
        solve = partial(self._solve, view.history, day, forecast, expected)
        return self._solved.obtain(key, solve)

    def _solve(
        self, history: History, day: date, forecast: Forecast | None, expected: Floats | None
    ) -> _Solved:
        horizon = day + timedelta(tail_days(self._storage))
        intervals = self._clock.real_time_intervals(day, horizon)
        if forecast is None:
            centres = Timeline.of(history, day, horizon, expected).day_ahead
            prices = self._around(centres, history, day)
        else:
            # The forecast is for one day, and stands for the following ones too.
            stages = (self._clock.slot_starts(day) - intervals.start) // forecast.intervals.step_s
            slots = np.concatenate([self._clock.slots(each) for each in days_between(day, horizon)])
            stages = stages[slots]
            stages[: forecast.intervals.size] = np.arange(forecast.intervals.size)
            centres = forecast.mean
            prices = Distributions.from_forecast(forecast)
            prices = prices.take(stages.repeat(intervals.size // len(stages)))
        values = marginal_values(
            self._storage, prices, intervals.step_hours, centres.mean(), _SEGMENTS
        )
        return _Solved(intervals, prices, values)

    def _around(self, day_ahead: Floats, history: History, day: date) -> Distributions:
        # Every gate for a day comes after the start of the day before.
        eve = day - timedelta(1)
        history = history.as_of(self._clock.day_start(eve))
        past = past_timeline(history, eve, _ERROR_DAYS)
        errors = past.real_time(history) - past.day_ahead
        errors = np.sort(errors[~np.isnan(errors)])
        if self._errors == "normal":
            return Distributions.normal(day_ahead + errors.mean(), errors.std())
        groups = [group.mean() for group in np.array_split(errors, _ERROR_GROUPS)]
        return Distributions.empirical(day_ahead[:, None] + groups)
