"""The forecaster of Krishnamurthy et al. 2018, section II-A."""

from datetime import date, timedelta
from typing import Any

import numpy as np
from pydantic import Field

from voltbid import Flags, Floats, History, Market, Memo, days_between
from voltbid_forecasting.distribution.cache import CachedForecaster
from voltbid_forecasting.distribution.probabilistic import DensityOptions
from voltbid_forecasting.distribution.scaling import AsinhScale
from voltbid_forecasting.models.arima import Arima, fit_arima

_SCALE_WIDTH = 2.0
_SATURDAY = 5
# Strategies, sweep cases and conformance checks each have a forecaster, but mostly the same days.
_FITS: Memo[Arima] = Memo(maxsize=128)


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
        key = scaled.tobytes(), is_weekend.tobytes()
        return _FITS.obtain(key, lambda: fit_arima(scaled, is_weekend))

    def _window(self, history: History, day: date, target: str) -> tuple[Floats, Flags]:
        """The training days and then ``day`` itself, and which of them are weekends."""
        first_day = day - timedelta(self.options.training_days)
        days = history.by_day(target, first_day, day)
        if _follows_day_ahead(history, target):
            days[np.isnan(history.by_day("day_ahead", first_day, day))] = np.nan
        return days, (first_day.weekday() + np.arange(len(days))) % 7 >= _SATURDAY

    def _is_enough(self, days: Floats) -> bool:
        return bool((~np.isnan(days).any(axis=1)).sum() >= self.fewest_point_days)


def _follows_day_ahead(history: History, target: str) -> bool:
    return target == "real_time" and "day_ahead" in history
