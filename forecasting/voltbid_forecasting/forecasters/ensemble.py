"""Several point forecasters, weighted by their recent out-of-sample errors."""

from datetime import date, timedelta
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from voltbid import Floats, History, Market, Memo, days_between
from voltbid_forecasting.forecasters.arima_copula import ArimaCopula, ArimaOptions
from voltbid_forecasting.forecasters.lear import fit_lear
from voltbid_forecasting.models.nonlinear import fit_kernel, fit_network, fit_shape, fit_trees
from voltbid_forecasting.models.refitting import Learner, LearningForecaster
from voltbid_forecasting.models.regressors import HOURS, by_hour
from voltbid_forecasting.probabilistic import DensityOptions
from voltbid_forecasting.statistics import AsinhScale

_DAY_AHEAD = (
    Learner(fit_lear, 84, 7),
    Learner(fit_lear, 364, 7),
    Learner(fit_lear, 1456, 28),
    Learner(fit_kernel, 1456, 7),
    Learner(fit_trees, 1456, 56, fewest_days=90),
    Learner(fit_network, 1456, 56, fewest_days=90),
)
_OTHER = (Learner(fit_lear, 364, 14), Learner(partial(fit_kernel, ridge=0.3), 364, 7))
# Most of the spread is noise, so its models are held back harder.
_SPREAD = (
    Learner(partial(fit_lear, penalty=2.0), 364, 14),
    Learner(partial(fit_kernel, ridge=1.0), 728, 14),
)
_SHAPE = Learner(fit_shape, 1456, 14, fewest_days=28)
_SHAPE_SHARE = 0.35
# A member with 10% more error gets about half the weight.
_SHARPNESS = 6
# How far a member may lie from the members' median, in their median distance from it.
_FURTHEST_DEVIATIONS = 4


class EnsembleOptions(DensityOptions):
    weight_days: int = Field(default=42, ge=1, le=365)
    """Days of out-of-sample errors that set the members' weights."""


class Ensemble(LearningForecaster):
    """ARIMA, LEAR, kernel ridge, boosted trees and a neural network, weighted by recent error."""

    Options = EnsembleOptions
    options: EnsembleOptions

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._arima = ArimaCopula(market, ArimaOptions())
        self._members: Memo[Floats] = Memo(maxsize=16 * (options.error_days + options.weight_days))

    def hourly(self, history: History, day: date, target: str) -> Floats:
        today = self.members(history, day, target)
        ready = ~np.isnan(today).any(axis=1)
        if not ready.any():
            return np.full(HOURS, np.nan)
        days = days_between(day - timedelta(self.options.weight_days), day - timedelta(1))
        outcomes = by_hour(history.by_day(target, days[0], days[-1]))
        gates = (history.as_of(self.clock.day_ahead_gate(each).at) for each in days)
        past = np.array([self.members(*each, target) for each in zip(gates, days, strict=True)])
        standing = np.array(_standing(history, target))
        weights = weights_from_errors(past[:, ready], outcomes, standing[ready])
        return weights @ _reined_in(today[ready])

    def members(self, history: History, day: date, target: str) -> Floats:
        """Each member's hourly forecast, a row a member. NaN for those short of history."""

        def forecasts() -> Floats:
            rows = [self.learnt(learner, history, day, target) for learner in _learners(target)]
            return np.array([*rows, by_hour(self._arima.point(history, day, target))])

        return self._members.obtain((target, day, history.at), forecasts)

    def expected(self, history: History, day: date, target: str, quantiles: Floats) -> Floats:
        mean = super().expected(history, day, target, quantiles)
        if target != "day_ahead" or not np.isnan(history.by_day(target, day, day)).all():
            return mean
        shape, hourly = self.learnt(_SHAPE, history, day, target), by_hour(mean)
        if np.isnan(shape).any():
            return mean
        shift = _SHAPE_SHARE * (hourly.mean() + hourly.std() * shape - hourly)
        mean += np.repeat(shift, len(mean) // HOURS)
        return np.asarray(np.clip(mean, quantiles[0], quantiles[-1]))


def _reined_in(forecasts: Floats) -> Floats:
    """After a spike, one member may run wild."""
    middle = np.median(forecasts, axis=0)
    reach = _FURTHEST_DEVIATIONS * np.median(np.abs(forecasts - middle), axis=0)
    return np.asarray(np.clip(forecasts, middle - reach, middle + reach))


def _learners(target: str) -> tuple[Learner, ...]:
    return {"day_ahead": _DAY_AHEAD, "spread": _SPREAD}.get(target, _OTHER)


def _standing(history: History, target: str) -> tuple[float, ...]:
    """The weights of the learners, then of ARIMA, when their recent errors are equal."""
    if target != "day_ahead":
        return (1, 1, 0.7)
    # What a feature means for the price drifts, and LEAR's short windows follow that.
    if history.names("feature:"):
        return (1, 0.7, 0.7, 1.5, 1, 1.5, 0.5)
    return (0.5, 0.5, 1, 2, 0.7, 1.5, 0.7)


def weights_from_errors(forecasts: Floats, outcomes: Floats, standing: Floats) -> Floats:
    """From forecasts by day, member and hour, on the days that every member forecast."""
    judged = ~(np.isnan(forecasts).any(axis=(1, 2)) | np.isnan(outcomes).any(axis=1))
    if not judged.any():
        return standing / float(standing.sum())
    scale = AsinhScale.of(outcomes[judged], 2)
    misses = scale.forward(forecasts[judged]) - scale.forward(outcomes[judged, None])
    errors = np.abs(misses).mean(axis=(0, 2)) + 1e-9
    merit: Floats = standing * (errors.min() / errors) ** _SHARPNESS
    return merit / float(merit.sum())
