"""LEAR, the LASSO-estimated autoregression of Lago, Marcjasz, De Schutter and Weron 2021.

Each hour is regressed on every hour of the prices one, two, three and seven days before, of the
drivers on the day and one and seven days before, and on the weekday. The paper searches for each
hour's penalty each day. Here it follows from that hour's noise and the number of days, which
lets all hours share one solve.

That solve is ADMM (Boyd et al. 2011, 6.4): one matrix inverse serves every hour, and a step is one
matrix product.
"""

from datetime import date
from typing import Annotated

import numpy as np
from pydantic import Field

from voltbid import Floats, History
from voltbid_forecasting.models.refitting import Learner, LearningForecaster, Predictor
from voltbid_forecasting.models.regressors import HOURS, Days
from voltbid_forecasting.probabilistic import DensityOptions
from voltbid_forecasting.statistics import AsinhScale

_PAST_DAYS = [0, 1, 2, 6]
_DRIVER_DAYS = [0, 1, 7]
_SCALE_WIDTH = 2.0
# Times the standard error of an hour's mean change from day to day.
_PENALTY = 0.35
# Or else a feature that has hardly moved, as solar at dawn, has its first real move blown up.
_LEAST_FEATURE_DEVIATION = 0.2
_RELAXATION = 1.6
# The augmented Lagrangian's weight, as a multiple of the mean penalty.
_STIFFNESS = 8.0


class LearOptions(DensityOptions):
    windows: tuple[Annotated[int, Field(ge=28, le=3700)], ...] = Field(
        default=(84, 364, 728, 1456), min_length=1
    )
    """Days of training for each of the models that are averaged."""
    refit_days: int = Field(default=7, ge=1, le=366)
    """Days between fits. A window of several years waits this long for each of them."""


class Lear(LearningForecaster):
    """LASSO autoregressions on asinh-scaled prices and features, averaged over several windows."""

    Options = LearOptions
    options: LearOptions

    def hourly(self, history: History, day: date, target: str) -> Floats:
        windows, refit_days = self.options.windows, self.options.refit_days
        learners = [Learner(fit_lear, n, refit_days * max(n // 364, 1)) for n in windows]
        return np.asarray(np.mean([self.learnt(m, history, day, target) for m in learners], axis=0))


def fit_lear(days: Days, penalty: float = _PENALTY) -> Predictor:
    scale = AsinhScale.of(days.outcomes, _SCALE_WIDTH)
    driver_scales = [
        _feature_scale(driver[:, 0]) if is_feature else AsinhScale.of(driver[:, 0], _SCALE_WIDTH)
        for driver, is_feature in zip(days.drivers, days.is_feature, strict=True)
    ]

    def regressors(days: Days) -> Floats:
        blocks = [scale.forward(days.past[:, _PAST_DAYS])] + [
            each.forward(driver[:, _DRIVER_DAYS])
            for each, driver in zip(driver_scales, days.drivers, strict=True)
        ]
        return np.hstack([np.hstack(blocks).reshape(len(days.past), -1), days.weekdays()])

    inputs, outputs = regressors(days), scale.forward(days.outcomes)
    count, centre, deviation = len(inputs), inputs.mean(axis=0), inputs.std(axis=0)
    deviation[deviation < 1e-6] = np.inf
    is_feature = np.repeat(days.is_feature, len(_DRIVER_DAYS) * HOURS)
    of_features = len(_PAST_DAYS) * HOURS + np.flatnonzero(is_feature)
    deviation[of_features] = deviation[of_features].clip(min=_LEAST_FEATURE_DEVIATION)
    inputs, usual = (inputs - centre) / deviation, outputs.mean(axis=0)
    noise = np.abs(np.diff(outputs, axis=0)).mean(axis=0)
    weights = lasso(
        inputs.T @ inputs / count,
        inputs.T @ (outputs - usual) / count,
        penalty * noise / np.sqrt(count),
    )
    # The way back is exponential, so a wild extrapolation would swamp the average.
    low, high = outputs.min() - 1, outputs.max() + 1

    def predict(today: Days) -> Floats:
        scaled = usual + (regressors(today) - centre) / deviation @ weights
        return scale.back(np.clip(scaled, low, high))

    return predict


def _feature_scale(by_day: Floats) -> AsinhScale:
    """Nearly linear. Days that repeat the one before, as before the feature began, are left out."""
    distinct = by_day[np.append(True, np.diff(by_day, axis=0).any(axis=1))]
    scale = AsinhScale.of(distinct, _SCALE_WIDTH)
    return scale._replace(spread=max(scale.spread, _SCALE_WIDTH * float(distinct.std())))


def lasso(gram: Floats, moments: Floats, penalties: Floats, steps: int = 40) -> Floats:
    """For each column ``m`` of ``moments``, the ``b`` that minimises
    ``b @ gram @ b / 2 - m @ b + penalty * sum(abs(b))``.
    """
    stiffness = _STIFFNESS * max(float(penalties.mean()), 1e-6)
    inverse = np.linalg.inv(gram + stiffness * np.eye(len(gram)))
    # A few dozen steps come nowhere near the limit of single precision, which is twice as quick.
    ridge, pull, threshold = (
        each.astype(np.float32)
        for each in (inverse @ moments, stiffness * inverse, penalties / stiffness)
    )
    sparse, dual = np.zeros_like(ridge), np.zeros_like(ridge)
    for _ in range(steps):
        dense = ridge + pull @ (sparse - dual)
        moved = _RELAXATION * dense + (1 - _RELAXATION) * sparse + dual
        dual = np.minimum(np.maximum(moved, -threshold), threshold)
        sparse = moved - dual
    return sparse.astype(np.float64)
