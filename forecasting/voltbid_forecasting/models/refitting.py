"""What ``lear`` and ``ensemble`` share: models that are fitted anew on calendar dates."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from threadpoolctl import ThreadpoolController

from voltbid import Flags, Floats, Forecast, ForecastError, History, Market, Memo, days_between
from voltbid_forecasting.models.regressors import (
    HOURS,
    LOOKBACK_DAYS,
    Days,
    by_hour,
    day_to_forecast,
    opening_day,
    training_days,
    within_hours,
)
from voltbid_forecasting.probabilistic import CachedForecaster

Predictor: TypeAlias = Callable[[Days], Floats]
"""From days' regressors to their hourly values, a row a day."""
# A driver joins a fit once it has this many days.
_FEWEST_DRIVER_DAYS = 14
_SHORTEST_DAY_S = 23 * 3600


class Learner(NamedTuple):
    fit: Callable[[Days], Predictor]
    window_days: int
    refit_days: int
    fewest_days: int = 7


class _Fit(NamedTuple):
    predictor: Predictor
    drivers: list[str]


class LearningForecaster(CachedForecaster):
    """A subclass gives ``hourly``, from its learners.

    The drivers are the site's features and, for other targets, the day-ahead price: forecast until
    it is published. Real time is the day-ahead price plus the spread, where the site has both.
    """

    reads_features = True

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._fits: dict[tuple[Learner, str], Memo[_Fit | None]] = defaultdict(partial(Memo, 3))
        self._latest_fits: Memo[_Fit | None] = Memo(maxsize=4)
        self._hourly: Memo[Floats] = Memo(maxsize=16 * options.error_days)
        self._regressors: Memo[Days] = Memo(maxsize=4)

    def hourly(self, history: History, day: date, target: str) -> Floats:
        """A value for each hour of the clock, or NaN throughout if history is too short."""
        raise NotImplementedError

    def inputs(self, history: History, target: str) -> list[str]:
        spread = history.names("spread") if target == "real_time" else []
        return [*history.names("day_ahead"), *spread, *history.names("feature:")]

    def predict(self, history: History, day: date, target: str) -> Forecast:
        self._check_features(history, day)
        # The matrices are small, and sums split over threads would differ between machines.
        with _thread_pools().limit(limits=1):
            return super().predict(history, day, target)

    def point(self, history: History, day: date, target: str) -> Floats:
        published = history.by_day(target, day, day)[0]
        if not np.isnan(published).any():
            return np.asarray(published)
        if target == "real_time" and "day_ahead" in history:
            return self.point(history, day, "day_ahead") + self.point(history, day, "spread")
        hourly = self._hourly.obtain(
            (target, day, history.at), lambda: self.hourly(history, day, target)
        )
        return np.where(np.isnan(published), within_hours(hourly, history, day, target), published)

    def learnt(self, learner: Learner, history: History, day: date, target: str) -> Floats:
        """One learner's hourly forecast, or NaN throughout if history is too short for it."""
        fit = self._fit_for(learner, history, day, target)
        if fit is None:
            return np.full(HOURS, np.nan)

        def regressors() -> Days:
            day_ahead = None
            if "day_ahead" in fit.drivers:
                day_ahead = by_hour(self.point(history, day, "day_ahead"))
            return day_to_forecast(history, day, target, fit.drivers, day_ahead)

        today = self._regressors.obtain((target, day, history.at, *fit.drivers), regressors)
        if any(np.isnan(driver).any() for driver in today.drivers):
            return np.full(HOURS, np.nan)
        return fit.predictor(today).ravel()

    def _fit_for(self, learner: Learner, history: History, day: date, target: str) -> _Fit | None:
        """The fit made on the last refit date, or as soon as the series was long enough."""
        while self.clock.day_ahead_gate(day).at > history.at:
            day -= timedelta(1)
        refit_day = day - timedelta(day.toordinal() % learner.refit_days)
        opening = opening_day(history, target)
        first_day = max(refit_day, opening + timedelta(7 + learner.fewest_days))
        if first_day > day:
            return None

        def fit() -> _Fit | None:
            # Windows that reach back beyond the series' first day hold the same days.
            days = min(learner.window_days, (first_day - opening).days)
            alike = learner._replace(window_days=days)
            return self._latest_fits.obtain(
                (alike, first_day, target), partial(self._fit, alike, history, first_day, target)
            )

        return self._fits[learner, target].obtain(first_day, fit)

    def _fit(self, learner: Learner, history: History, day: date, target: str) -> _Fit | None:
        then = history.as_of(self.clock.day_ahead_gate(day).at)
        names = then.names("feature:") + then.names("day_ahead")
        drivers = [name for name in names if name != target and _is_current(then, day, name)]
        days = training_days(then, day, target, drivers, learner.window_days)
        if len(days.ordinals) < learner.fewest_days - 1:
            return None
        try:
            return _Fit(learner.fit(days), drivers)
        except np.linalg.LinAlgError as error:
            raise ForecastError(f"a fit failed: {error}") from error

    def _check_features(self, history: History, day: date) -> None:
        if history.at < self.clock.day_ahead_gate(day).at:
            return
        for name in history.names("feature:"):
            if len(history[name].values) and _is_overdue(history, name, [day])[0]:
                raise ForecastError(f"{history[name].origin} has no values for the day. Add them")


def _is_current(history: History, day: date, name: str) -> bool:
    days = days_between(day - timedelta(LOOKBACK_DAYS), day - timedelta(1))
    if name == "day_ahead":
        is_missing = np.isnan(history.by_day(name, days[0], days[-1])).any(axis=1)
    else:
        is_missing = _is_overdue(history, name, days)
    return bool((~is_missing).sum() >= _FEWEST_DRIVER_DAYS)


def _is_overdue(history: History, name: str, days: Sequence[date]) -> Flags:
    """Whether a feature ends well short of each day, beside how it did while it last came."""
    series, clock = history[name], history.clock
    if not len(series.values):
        return np.ones(len(days), dtype=bool)

    def lags_s(days: Sequence[date]) -> Floats:
        sizes = series.known_at.searchsorted([clock.day_ahead_gate(d).at for d in days], "right")
        day_ends = np.array([clock.day_ahead_intervals(d).end for d in days])
        ends = np.where(sizes, series.start + sizes * series.step_s, np.nan)
        return np.asarray(np.maximum(day_ends - ends, 0))

    last_day = clock.day_of(max(int(series.known_at[-1]), series.start)) + timedelta(1)
    usual_s = lags_s(days_between(last_day - timedelta(LOOKBACK_DAYS), last_day))
    usual_s = usual_s[~np.isnan(usual_s)]
    return ~(lags_s(days) < 2 * (np.median(usual_s) if usual_s.size else 0) + _SHORTEST_DAY_S)


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
