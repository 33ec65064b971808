"""The ensemble's scikit-learn models, of the prices and of their shape through the day.

Each day is measured against its own last weeks, so that years of cheap and dear fuel teach the
same lesson. The models learn the departure from a mix of yesterday and last week.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.signal import lfilter
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor

from voltbid import Floats
from voltbid_forecasting.models.refitting import Predictor
from voltbid_forecasting.models.regressors import HOURS, Days, fading_mean
from voltbid_forecasting.statistics import AsinhScale

_CENTRE_DAYS = 7
_SCALE_WIDTH = 1.75
_KERNEL_REACH = 0.06
_RIDGE = 0.035
_DRIVER_MEMORY = 0.5 ** (1 / 120)
_SHAPE_REACH = 0.6
_SHAPE_RIDGE = 1.0
_HEAVIEST_DAY = 4.0
_SMALLEST_SWING = 1e-6
_DAYS_LEARNT_WHOLE = 364


class Relative(NamedTuple):
    """Days on the asinh scale of their own recent past."""

    days: Days
    centre: Floats
    spread: Floats
    profiles: list[Floats]
    """Yesterday, the day before, a week ago, and means over a week, four weeks and the weekday."""
    drivers: list[list[Floats]]
    """Each on the day, the day before and a week ago."""

    @property
    def naive(self) -> Floats:
        return (self.profiles[0] + self.profiles[3]) / 2

    def departures(self) -> Floats:
        return np.arcsinh((self.days.outcomes - self.centre) / self.spread) - self.naive

    def values(self, departures: Floats) -> Floats:
        return self.centre + self.spread * np.sinh(self.naive + departures)


def relative_to_recent(training: Days) -> Callable[[Days], Relative]:
    """The scaling for a model that is fitted on ``training``."""
    # After weeks of one flat price, any move would look infinite.
    least_spread = AsinhScale.of(training.outcomes, 0.05).spread
    driver_spreads = [_usual_spread(driver) for driver in training.drivers]
    # Taken out here, or every fit would keep its training days in memory.
    ordinals = training.ordinals

    def scaled(days: Days) -> Relative:
        centre = _quantile(days.past[:, :_CENTRE_DAYS].reshape(len(days.past), -1), 0.5)
        past: Any = (days.past - centre[:, None]).astype(np.float32)
        recent = past.reshape(len(past), -1)
        distance = _quantile(np.abs(recent - _quantile(recent, 0.5)), 0.7)
        spread = np.maximum(_SCALE_WIDTH * distance, least_spread)
        past = np.arcsinh(past / spread[:, None])
        means = [each.mean(axis=1) for each in (past[:, :7], past, past[:, 6::7])]
        usual = (np.interp(days.ordinals, ordinals, each) for each in driver_spreads)
        drivers = list(map(_relative_driver, days.drivers, usual))
        return Relative(days, centre, spread, [past[:, 0], past[:, 1], past[:, 6], *means], drivers)

    return scaled


def fit_kernel(days: Days, ridge: float = _RIDGE) -> Predictor:
    """Kernel ridge regression from whole days to whole days."""

    def inputs(scaled: Relative) -> Floats:
        yesterday, *older = scaled.profiles
        drivers = [1.5 * profile for driver in scaled.drivers for profile in driver]
        calendar = [1.5 * scaled.days.weekdays(), 1.5 * scaled.days.seasons()]
        return np.hstack([1.5 * yesterday, *older, *drivers, *calendar])

    scale = relative_to_recent(days)
    training = scale(days)
    departures = training.departures()
    # Wild days count for less, as they do in an absolute error.
    size = np.abs(departures).mean(axis=1) + 1e-9
    weights = 1 / np.maximum(size / np.median(size), 0.7)
    model = kernel_ridge(inputs(training), departures, weights, _KERNEL_REACH, ridge)

    def predict(today: Days) -> Floats:
        scaled = scale(today)
        return scaled.values(model(inputs(scaled)))

    return predict


def kernel_ridge(
    inputs: Floats, outputs: Floats, weights: Floats, reach: float, ridge: float
) -> Callable[[Floats], Floats]:
    """With a Gaussian kernel, whose ``reach`` is in units of the inputs' total variance."""
    # scikit-learn's takes four times as long, in double precision and with its checks.
    centre, unit = inputs.mean(axis=0), np.sqrt(inputs.var(axis=0).sum() / reach)
    known = ((inputs - centre) / unit).astype(np.float32)
    squares = (known**2).sum(axis=1)

    def nearness(rows: Any) -> Any:
        exponents = 2 * rows @ known.T
        exponents -= squares
        exponents -= (rows**2).sum(axis=1, keepdims=True)
        return np.exp(exponents, out=exponents)

    gram, usual = nearness(known), np.average(outputs, axis=0, weights=weights)
    gram[np.diag_indices_from(gram)] += ridge * weights.mean() / weights
    factor = cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)
    duals = cho_solve(factor, (outputs - usual).astype(np.float32), check_finite=False)
    return lambda today: usual + nearness(((today - centre) / unit).astype(np.float32)) @ duals


def fit_trees(days: Days) -> Predictor:
    """Gradient-boosted trees, one model for all hours."""
    model = HistGradientBoostingRegressor(
        max_iter=50,
        learning_rate=0.14,
        max_leaf_nodes=24,
        max_features=0.3,
        max_bins=63,
        min_samples_leaf=24,
        early_stopping=False,
        random_state=int(days.ordinals[-1]),
    )
    return _fit_by_hour(model, days, every=3)


def fit_network(days: Days) -> Predictor:
    """A small neural network, one for all hours."""
    model = MLPRegressor(
        hidden_layer_sizes=(64, 32),
        alpha=0.03,
        batch_size=256,
        learning_rate_init=3e-3,
        max_iter=8,
        shuffle=False,
        random_state=int(days.ordinals[-1]),
    )
    return _fit_by_hour(model, days, every=1)


def _fit_by_hour(model: Any, days: Days, every: int) -> Predictor:
    """Of more than a year, it learns one hour in ``every``, since neighbours teach much alike."""
    every = min(every, -(-len(days.ordinals) // _DAYS_LEARNT_WHOLE))
    rows = np.flatnonzero((days.ordinals[:, None] + np.arange(HOURS)) % every == 0)
    np.random.default_rng(0).shuffle(rows)
    scale = relative_to_recent(days)
    training = scale(days)
    departures = training.departures().ravel().astype(np.float32)
    with warnings.catch_warnings():
        # Stopping early is the regularisation.
        warnings.simplefilter("ignore", ConvergenceWarning)
        # Or else Ctrl-C is swallowed, and the unfinished fit is kept.
        warnings.filterwarnings("error", "Training interrupted")
        model.fit(_hour_rows(training)[rows], departures[rows])
    low, high = departures.min(), departures.max()

    def predict(today: Days) -> Floats:
        scaled = scale(today)
        departures = model.predict(_hour_rows(scaled)).reshape(-1, HOURS)
        return scaled.values(np.clip(departures, low, high))

    return predict


def _hour_rows(scaled: Relative) -> Any:
    """A row for each hour of each day."""
    yesterday, day_before, week_ago, week = scaled.profiles[:4]
    angle = np.arange(HOURS) * (2 * np.pi / HOURS)
    columns = [
        *scaled.profiles,
        *(np.roll(yesterday, shift, axis=1) for shift in (1, -1)),
        *(_day_mean(profile) for profile in (yesterday, day_before, week_ago)),
        *(extreme(yesterday, axis=1, keepdims=True) for extreme in (np.min, np.max)),
        yesterday[:, -1:],
        (yesterday - week)[:, -1:],
        *np.hstack([scaled.days.weekdays(), scaled.days.seasons()]).T[:, :, None],
        *(wave(cycles * angle) for wave in (np.sin, np.cos) for cycles in (1, 2)),
        angle / np.pi - 1,
    ]
    for today, before, last_week in scaled.drivers:
        columns += [today, today - before, today - last_week, today - before[:, -1:]]
        columns += [_day_mean(today), _day_mean(today - before), today - _day_mean(today)]
    rows = np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32)
    return rows.reshape(-1, len(columns))


def _day_mean(profile: Floats) -> Floats:
    mean: Floats = profile.mean(axis=1, keepdims=True)
    return mean


def _usual_spread(driver: Floats) -> Floats:
    """For each day, over the months before it. Fleets grow, and feeds change what they count."""
    distance = np.abs(driver[:, 1] - _driver_centre(driver)).mean(axis=1)
    total, count = lfilter([1], [1, -_DRIVER_MEMORY], [distance, np.ones(len(distance))])
    spread: Floats = np.maximum(total / count, AsinhScale.of(driver[:, 0], 0.05).spread)
    return spread


def _driver_centre(driver: Floats) -> Floats:
    return _day_mean(fading_mean(driver[:, 1:], 7))


def _relative_driver(driver: Floats, usual_spread: Floats) -> list[Floats]:
    centre = _driver_centre(driver)
    recent_spread = np.abs(driver[:, 1:] - centre[:, None]).mean(axis=(1, 2))
    spread = 2.5 * usual_spread * np.maximum(recent_spread / usual_spread, 0.05) ** 0.4
    return [np.arcsinh((driver[:, before] - centre) / spread[:, None]) for before in (0, 1, 7)]


def _quantile(rows: Floats, level: float) -> Floats:
    position = int(level * rows.shape[1])
    return np.partition(rows, position, axis=1)[:, position, None]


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
    model = kernel_ridge(
        inputs, shape_of(days.outcomes) - naive, weights, _SHAPE_REACH, _SHAPE_RIDGE
    )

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
