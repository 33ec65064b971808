"""Values at a gate as in Xu 2020: each interval's price is drawn afresh."""

from collections.abc import Sequence
from datetime import date, timedelta
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from voltbid import Context, Floats, Forecast, History, Intervals, Memo, days_between
from voltbid_forecasting.trading.chain import PricePaths
from voltbid_forecasting.trading.timeline import Timeline, reference_end
from voltbid_strategies.optimiser.curves import ChargeValues
from voltbid_strategies.optimiser.envelope import Obligations
from voltbid_strategies.optimiser.learning.network import SEGMENTS
from voltbid_strategies.optimiser.value import Valuer, pooled, tail_days
from voltbid_strategies.soc_policy.analytic import Distributions, marginal_values

_ERROR_DAYS, _ERROR_GROUPS = 30, 100
_BAND_EDGES = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1])


class _Solved(NamedTuple):
    intervals: Intervals
    prices: Floats
    """By interval, the mean of each band of its distribution."""
    values: Floats


class IndependentValuer(Valuer):
    """The paper's values for a free storage. Any other gets the recursion, on the same prices."""

    def fit_ahead(self, history: History, day: date) -> None:
        """There is nothing to train."""

    def values(
        self,
        context: Context,
        due: Obligations,
        periods: Sequence[tuple[int, int]],
        expected: Floats | None = None,
    ) -> list[ChargeValues]:
        forecast = context.forecast("real_time") if self.options.errors == "forecast" else None
        given = b"" if forecast is None else forecast.quantiles.tobytes()
        key = (context.day, due.last_day, reference_end(context.history), given)
        solve = partial(self._analytic, context.history, context.day, due.last_day, forecast)
        intervals, prices, values = self._solutions.obtain(key, solve)
        span, shares = intervals.span(periods[0][0], periods[-1][1]), np.diff(_BAND_EDGES)
        chances, size = np.tile(shares, (span.stop - span.start, 1)), due.intervals.size
        if self.is_free(context, due):
            by_band = values[1:][span][None, :, None].repeat(len(shares), axis=2)
        else:
            forgetting: Any = np.tile(shares.astype(np.float32), (1, len(shares), 1))
            paths = partial(PricePaths, prices[:size], forgetting, np.zeros(size, dtype=np.int64))
            totals = np.append(0, values[size].cumsum()) * self.storage.usable_mwh / len(values[0])
            _, by_band = self.marginal_values(
                context, due, key, paths, totals[::2], span.start, chances
            )
        worths = pooled(due, periods, prices[span], chances, by_band)
        return [each._replace(least_offer=0.0) for each in worths]

    @cached_property
    def _solutions(self) -> Memo[_Solved]:
        return Memo(maxsize=4)

    def _analytic(
        self, history: History, day: date, last_day: date, forecast: Forecast | None
    ) -> _Solved:
        horizon = max(day + timedelta(tail_days(self.storage)), last_day)
        intervals = history.clock.real_time_intervals(day, horizon)
        if forecast is None:
            centres = Timeline.of(history, day, horizon).day_ahead
            prices = self._around(centres, history, day)
        else:
            # The forecast is for one day, and stands for the following ones too.
            stages = (history.clock.slot_starts(day) - intervals.start) // forecast.intervals.step_s
            slots = np.concatenate(
                [history.clock.slots(each) for each in days_between(day, horizon)]
            )
            stages = stages[slots]
            stages[: forecast.intervals.size] = np.arange(forecast.intervals.size)
            centres = forecast.mean
            prices = Distributions.from_forecast(forecast)
            prices = prices.take(stages.repeat(intervals.size // len(stages)))
        values = marginal_values(
            self.storage, prices, intervals.step_hours, centres.mean(), 2 * SEGMENTS
        )
        within = np.diff(prices.cdf[0].clip(_BAND_EDGES[:-1, None], _BAND_EDGES[1:, None]))
        means = (prices.knots[:, 1:] + prices.knots[:, :-1]) / 2 @ within.T / np.diff(_BAND_EDGES)
        return _Solved(intervals, means, values)

    def _around(self, day_ahead: Floats, history: History, day: date) -> Distributions:
        # Every gate for a day comes after the start of the day before.
        eve = day - timedelta(1)
        history = history.as_of(history.clock.day_start(eve))
        past = Timeline.before(history, eve, _ERROR_DAYS)
        errors = past.real_time(history) - past.day_ahead
        errors = np.sort(errors[~np.isnan(errors)])
        if self.options.errors == "normal":
            return Distributions.normal(day_ahead + errors.mean(), errors.std())
        groups = [group.mean() for group in np.array_split(errors, _ERROR_GROUPS)]
        return Distributions.empirical(day_ahead[:, None] + groups)
