"""The forecaster of Krishnamurthy et al. 2018, section II-A, on a seasonal ARIMA over days.

Each slot of the day is its own daily series, with a weekly season and its own weekend effect. The
slots share their ARIMA coefficients, which keeps a fit quick and the day's shape steady.
"""

import warnings
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import scipy
from pydantic import Field

from voltbid import Flags, Floats, ForecastError, History, Market, Memo, days_between
from voltbid_forecasting.probabilistic import CachedForecaster, DensityOptions
from voltbid_forecasting.statistics import AsinhScale

ORDER = (1, 1, 1)
WEEKLY_ORDER = (1, 0, 0, 7)
# More slots than this add time to a fit, but hardly any information.
_SLOTS_FITTED = 12
# A weekend effect estimated from few weekends is shrunk as if this many days had shown none.
_WEEKEND_PRIOR_DAYS = 4


class Arima(NamedTuple):
    autoregressive: Floats
    """The lag polynomial, differencing included."""
    moving_average: Floats

    def extend(self, days: Floats, is_weekend: Flags) -> Floats:
        """``days`` (a row a day) with each unknown value replaced by its one-step forecast."""
        effect = np.outer(is_weekend, weekend_effect(days, is_weekend))
        series = days - effect
        opening = np.nanmean(series[: _rows_until_all_seen(series)], axis=0)
        series = series - opening
        for row in np.flatnonzero(np.isnan(series).any(axis=1)):
            unknown = np.isnan(series[row])
            # With zero in a value's place, its innovation is minus its forecast.
            series[row, unknown] = 0
            innovations = scipy.signal.lfilter(
                self.autoregressive, self.moving_average, series[: row + 1], 0
            )
            series[row, unknown] = -innovations[-1, unknown]
        extended: Floats = series + opening + effect
        return extended


def fit_arima(days: Floats, is_weekend: Flags) -> Arima:
    """Maximum likelihood, on the slots' differenced series laid end to end."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    series = days - np.outer(is_weekend, weekend_effect(days, is_weekend))
    changes = np.diff(series[:, :: max(days.shape[1] // _SLOTS_FITTED, 1)], axis=0)
    if not np.nanmax(np.abs(changes)) > 1e-9:
        return Arima(np.array([1.0, -1.0]), np.array([1.0]))
    # A week of missing values between slots keeps one from explaining the next.
    spacer = np.full((WEEKLY_ORDER[-1] + 1, changes.shape[1]), np.nan)
    model = SARIMAX(
        np.vstack([changes, spacer]).ravel(order="F"),
        order=(ORDER[0], 0, ORDER[2]),
        seasonal_order=WEEKLY_ORDER,
        concentrate_scale=True,
    )
    try:
        with warnings.catch_warnings():
            # Stopping short of the optimum still gives a usable model.
            warnings.simplefilter("ignore")
            daily, moving, weekly = model.fit(
                start_params=[0.3, -0.85, 0.0], disp=False, return_params=True, maxiter=25
            )
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ForecastError(f"the ARIMA fit failed: {error}") from error
    if not np.isfinite([daily, moving, weekly]).all():
        raise ForecastError("the ARIMA fit did not converge")
    season = np.r_[1.0, np.zeros(WEEKLY_ORDER[-1] - 1), -weekly]
    return Arima(np.convolve(np.convolve([1, -daily], [1, -1]), season), np.array([1, moving]))


def weekend_effect(days: Floats, is_weekend: Flags) -> Floats:
    """For each slot, how far weekends lie above weekdays."""
    weekends, weekdays = days[is_weekend], days[~is_weekend]
    usual = np.nansum(weekdays, axis=0) / np.maximum((~np.isnan(weekdays)).sum(axis=0), 1)
    seen = (~np.isnan(weekends)).sum(axis=0)
    effect: Floats = np.nansum(weekends - usual, axis=0) / (seen + _WEEKEND_PRIOR_DAYS)
    return effect


def _rows_until_all_seen(series: Floats) -> int:
    return max(int((~np.isnan(series)).argmax(axis=0).max()) + 1, WEEKLY_ORDER[-1])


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
