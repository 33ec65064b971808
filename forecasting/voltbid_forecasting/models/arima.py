"""A seasonal ARIMA over days (Krishnamurthy 2018, II-A 2).

Each slot of the day is its own daily series, with a weekly season and its own weekend effect. The
slots share their ARIMA coefficients, which keeps a fit quick and the day's shape steady.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy

from voltbid import Flags, Floats, ForecastError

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
