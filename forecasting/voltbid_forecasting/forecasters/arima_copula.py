"""The forecaster of Krishnamurthy et al. 2018, section II-A, on a seasonal ARIMA over days.

Each slot of the day is its own daily series, with a weekly season and its own weekend effect. The
slots share their ARIMA coefficients, which keeps a fit quick and the day's shape steady.
"""

from datetime import date, timedelta
from typing import Any, NamedTuple, Self

import numpy as np
import scipy
from pydantic import Field

from voltbid import Flags, Floats, ForecastError, History, Market, Memo, days_between
from voltbid_forecasting.probabilistic import CachedForecaster, DensityOptions
from voltbid_forecasting.statistics import AsinhScale

_WEEK, _SATURDAY = 7, 5
_SCALE_WIDTH = 2.0
# More slots than this add time to a fit, but hardly any information.
_SLOTS_FITTED = 12
# Of the daily, moving-average and weekly coefficients, where their search starts and must stay.
_USUAL_COEFFICIENTS, _LARGEST_COEFFICIENT = (0.3, -0.85, 0.0), 0.99
# A weekend effect estimated from few weekends is shrunk as if this many days had shown none.
_WEEKEND_PRIOR_DAYS = 4


class Arima(NamedTuple):
    autoregressive: Floats
    """The lag polynomial, differencing included."""
    moving_average: Floats

    @classmethod
    def of(cls, daily: float, moving: float, weekly: float) -> Self:
        """The order (1, 1, 1), with one autoregressive term a week back."""
        season = np.r_[1.0, np.zeros(_WEEK - 1), -weekly]
        return cls(np.convolve([1, -1 - daily, daily], season), np.array([1, moving]))

    def extend(self, days: Floats, is_weekend: Flags) -> Floats:
        """``days`` (a row a day) with each unknown value replaced by its one-step forecast."""
        level = _level(days, is_weekend)
        return level + self.filled(days - level)

    def filled(self, departures: Floats) -> Floats:
        """The same for a series that starts around zero, and has no weekend effect."""
        is_unknown, series = np.isnan(departures), np.nan_to_num(departures)
        for row in np.flatnonzero(is_unknown.any(axis=1)):
            # With zero in a value's place, its innovation is minus its forecast.
            series[row] -= is_unknown[row] * self.innovations(series[: row + 1])[-1]
        return series

    def innovations(self, series: Floats) -> Floats:
        return np.asarray(scipy.signal.lfilter(self.autoregressive, self.moving_average, series, 0))


def fit_arima(days: Floats, is_weekend: Flags) -> Arima:
    """The least squared one-step errors over all slots, which is conditional maximum likelihood."""
    departures = (days - _level(days, is_weekend))[:, :: max(days.shape[1] // _SLOTS_FITTED, 1)]
    departures = departures[(~np.isnan(departures)).any(axis=1).argmax() :]

    def errors(coefficients: Floats) -> Floats:
        model = Arima.of(*coefficients)
        return model.innovations(model.filled(departures)).ravel()

    bounds = -_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT
    try:
        fit = scipy.optimize.least_squares(errors, _USUAL_COEFFICIENTS, bounds=bounds, ftol=1e-5)
    except ValueError as error:
        raise ForecastError(f"the ARIMA fit failed: {error}") from error
    return Arima.of(*fit.x)


def _level(days: Floats, is_weekend: Flags) -> Floats:
    """The weekend effect, on top of each slot's mean over the first week or until all are seen."""
    effect = np.outer(is_weekend, weekend_effect(days, is_weekend))
    rows = max(int((~np.isnan(days)).argmax(axis=0).max()) + 1, _WEEK)
    level: Floats = effect + np.nanmean((days - effect)[:rows], axis=0)
    return level


def weekend_effect(days: Floats, is_weekend: Flags) -> Floats:
    """For each slot, how far weekends lie above weekdays."""
    weekends, weekdays = days[is_weekend], days[~is_weekend]
    usual = np.nansum(weekdays, axis=0) / np.maximum((~np.isnan(weekdays)).sum(axis=0), 1)
    seen = (~np.isnan(weekends)).sum(axis=0)
    effect: Floats = np.nansum(weekends - usual, axis=0) / (seen + _WEEKEND_PRIOR_DAYS)
    return effect


class ArimaOptions(DensityOptions):
    training_days: int = Field(default=91, ge=14, le=1100)
    """Days that the ARIMA is fitted on, anew each month."""


class ArimaCopula(CachedForecaster):
    """Seasonal ARIMA, a quantile-copula density of its errors, and reduced scenarios."""

    Options = ArimaOptions
    options: ArimaOptions

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._models: Memo[Arima] = Memo(maxsize=512)

    def inputs(self, history: History, target: str) -> list[str]:
        return history.names("day_ahead") if target == "real_time" else []

    def point(self, history: History, day: date, target: str) -> Floats:
        days, is_weekend = self._window(history, day, target)
        if not self._is_enough(days):
            return np.full(self.clock.slots_per_day, np.nan)
        model = self._model(history, day, target)
        scale = AsinhScale.of(days, _SCALE_WIDTH)
        if not _follows_day_ahead(history, target):
            return scale.back(model.extend(scale.forward(days), is_weekend)[-1])
        # Real time is the day-ahead price, published or else forecast, plus a modelled spread.
        day_ahead = self._window(history, day, "day_ahead")[0][-len(days) :]
        spread = model.extend(scale.forward(days) - scale.forward(day_ahead), is_weekend)[-1]
        if np.isnan(day_ahead[-1]).any():
            return scale.back(scale.forward(self.point(history, day, "day_ahead")) + spread)
        return scale.back(scale.forward(day_ahead[-1]) + spread)

    def _model(self, history: History, day: date, target: str) -> Arima:
        """The fit made for the first of the month, or the first day after it with enough data."""
        for fit_day in days_between(day.replace(day=1), day):
            then = history.as_of(self.clock.day_ahead_gate(fit_day).at)
            key = (target, fit_day, then.at)
            if fit_day == day or self._is_enough(self._window(then, fit_day, target)[0]):
                break
        return self._models.obtain(key, lambda: self._fit(then, fit_day, target))

    def _fit(self, history: History, day: date, target: str) -> Arima:
        days, is_weekend = self._window(history, day, target)
        scale = AsinhScale.of(days, _SCALE_WIDTH)
        scaled = scale.forward(days)
        if _follows_day_ahead(history, target):
            scaled -= scale.forward(self._window(history, day, "day_ahead")[0])
        return fit_arima(scaled, is_weekend)

    def _window(self, history: History, day: date, target: str) -> tuple[Floats, Flags]:
        """The training days and then ``day`` itself, and which of them are weekends."""
        first_day = day - timedelta(self.options.training_days)
        days = history.by_day(target, first_day, day)
        if _follows_day_ahead(history, target):
            days[np.isnan(history.by_day("day_ahead", first_day, day))] = np.nan
        return days, (first_day.weekday() + np.arange(len(days))) % _WEEK >= _SATURDAY

    def _is_enough(self, days: Floats) -> bool:
        return bool((~np.isnan(days).any(axis=1)).sum() >= self.fewest_point_days)


def _follows_day_ahead(history: History, target: str) -> bool:
    return target == "real_time" and "day_ahead" in history
