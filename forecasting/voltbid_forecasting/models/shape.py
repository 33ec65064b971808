"""The expected shape of a day's prices, apart from their level. A battery earns from the shape."""

import numpy as np

from voltbid import Floats
from voltbid_forecasting.models.nonlinear import kernel_ridge, relative_to_recent
from voltbid_forecasting.models.refitting import Predictor
from voltbid_forecasting.models.regressors import Days, fading_mean

_KERNEL_REACH = 0.6
_RIDGE = 1.0
_HEAVIEST_DAY = 4.0
_SMALLEST_SWING = 1e-6


def fit_shape(days: Days) -> Predictor:
    """Kernel ridge regression of ``shape_of`` a day. Days with wide swings count for more."""
    scale = relative_to_recent(days)

    def describe(days: Days) -> tuple[Floats, Floats, Floats]:
        """The regressors, a naive shape, and the usual swing."""
        shapes, swings = shape_of(days.past), _swing(days.past)
        usual_swing = np.exp(fading_mean(np.log(swings), 7))
        by_swing = fading_mean(shapes * swings, 7) / fading_mean(swings, 7)
        naive = (fading_mean(shapes, 2) + by_swing) / 2
        others = [shapes[:, 0], fading_mean(shapes, 7), shapes[:, 6::7].mean(axis=1)]
        columns = [
            naive,
            *(shape - naive for shape in others),
            *(profile for driver in scale(days).drivers for profile in driver),
            np.log(swings[:, :2, 0] / usual_swing),
            np.log(usual_swing / (np.abs(days.past[:, 0]).mean(axis=1)[:, None] + usual_swing)),
            1.5 * days.weekdays(),
            1.5 * days.seasons(),
        ]
        return np.hstack(columns), naive, usual_swing

    inputs, naive, usual_swing = describe(days)
    weights = np.clip(_swing(days.outcomes) / usual_swing, 0.01, _HEAVIEST_DAY).ravel()
    model = kernel_ridge(inputs, shape_of(days.outcomes) - naive, weights, _KERNEL_REACH, _RIDGE)

    def predict(today: Days) -> Floats:
        inputs, naive, _ = describe(today)
        return shape_of(naive + model(inputs))

    return predict


def shape_of(prices: Floats) -> Floats:
    """Each day with a mean of 0 and a standard deviation of 1."""
    shape: Floats = (prices - prices.mean(axis=-1, keepdims=True)) / _swing(prices)
    return shape


def _swing(prices: Floats) -> Floats:
    swing: Floats = np.maximum(prices.std(axis=-1, keepdims=True), _SMALLEST_SWING)
    return swing
