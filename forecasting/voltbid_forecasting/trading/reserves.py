"""A reserve's price in each period of the next day, and what real time charges to buy it back.

An offer that is paid as bid earns most just below the price, so it is the lower tail that must be
right. A regression finds a low quantile of the price's logarithm, and its own errors give the rest.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np

from voltbid import (
    QUANTILE_LEVELS,
    Floats,
    Forecast,
    Forecaster,
    ForecastError,
    History,
    Ints,
    Market,
    Memo,
)
from voltbid_forecasting.trading.timeline import USUAL_DAYS, WEEK_DAYS, fading_mean, of_quantiles

_TRAINING_DAYS, _MEMORY_DAYS, _FEWEST_DAYS = 365, 120, 2 * USUAL_DAYS
_LEVEL = 0.15
_WEEKS = 6
_MONDAY_AND_WEEKEND = (0, 5, 6)
_PASSES, _LEAST_ERROR = 12, 0.03
# An assumption for a market with no past: real time pays this share of the day-ahead price. It
# weighs as much as so many days.
_PRIOR_SHARE, _PRIOR_DAYS, _HALF_LIFE_DAYS = 0.7, 3.0, 30


class ReserveForecaster(Forecaster):
    """Of ``reserve:PRODUCT``, from what was known at the product's own gate, or before it."""

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._fits: Memo[tuple[Floats, Floats]] = Memo(maxsize=32)

    def predict(self, history: History, day: date, target: str) -> Forecast:
        clock, product = self.clock, target.removeprefix("reserve:")
        gate, intervals = clock.gate_of(target, day), clock.day_ahead_intervals(day)
        history = history.as_of(gate.at)
        if self.market.reserves_are_financial(day):
            return Forecast.from_scenarios(intervals, _usual(history, target, day))
        firsts = np.array([intervals.position_of(start) for start, _ in clock.periods(gate)])
        slots, columns = np.unique(clock.slots(day)[firsts], return_inverse=True)
        is_whole = np.isfinite(_logarithms(history, target, day, _MEMORY_DAYS, slots)[:-1].sum(1))
        if not is_whole[-USUAL_DAYS:].any() or is_whole.sum() < _FEWEST_DAYS:
            raise ForecastError(f"it needs {_FEWEST_DAYS} days of prices, some of them recent")
        logarithms = self._regressed(history, product, day, slots, is_whole[:-WEEK_DAYS].sum())
        periods = firsts.searchsorted(np.arange(intervals.size), "right") - 1
        return of_quantiles(intervals, np.expm1(logarithms).clip(0)[:, columns[periods]])

    def _regressed(
        self, history: History, product: str, day: date, slots: Ints, older_days: int
    ) -> Floats:
        # Auctions that have already cleared for the same day show what the weather will do.
        day_end = history.clock.day_ahead_intervals(day).end
        cleared = tuple(n for n in history.names("reserve:") if history[n].end >= day_end)
        fit_day = day - timedelta(day.toordinal() % WEEK_DAYS * int(older_days >= _FEWEST_DAYS))

        def fit() -> tuple[Floats, Floats]:
            inputs, base, prices = _days(history, product, fit_day, _TRAINING_DAYS, slots, cleared)
            rows = np.flatnonzero(~np.isnan(prices[:-1]).any(axis=1))[USUAL_DAYS:]
            x, y = inputs[rows].reshape(-1, inputs.shape[-1]), (prices - base)[rows].ravel()
            weights = _fit_quantile(x, y)
            misses = (y - x @ weights).reshape(len(rows), -1)
            # Spikes keep to their time of day, so a slot shares errors only with its neighbours.
            hours = slots * 24 / history.clock.slots_per_day
            near = np.abs(hours[:, None] - hours) <= 1
            return weights, np.transpose([np.quantile(misses[:, n], QUANTILE_LEVELS) for n in near])

        weights, errors = self._fits.obtain((product, fit_day, cleared, slots.tobytes()), fit)
        inputs, base, _ = _days(history, product, day, _MEMORY_DAYS, slots, cleared)
        logarithms: Floats = base[-1] + inputs[-1] @ weights + errors
        return logarithms


def _usual(history: History, target: str, day: date) -> Floats:
    """One row. Prices fall back quickly after a storm, so it is no higher than the last day's."""
    recent = history.by_day(target, day - timedelta(USUAL_DAYS), day - timedelta(1))
    if not len(recent := recent[~np.isnan(recent).any(axis=1)][-WEEK_DAYS:]):
        raise ForecastError("there are no recent prices")
    usual: Floats = np.minimum(np.median(recent, axis=0), recent[-1])
    return usual[None, history.clock.slots(day)]


def buy_back(history: History, day: date, product: str) -> float:
    """The share of a reserve's day-ahead price that real time is expected to take back."""
    days = day - timedelta(_MEMORY_DAYS), day - timedelta(1)
    ahead, later = (history.by_day(f"{n}reserve:{product}", *days) for n in ("", "real_time_"))
    return buy_back_share(ahead, later)


def buy_back_share(ahead: Floats, later: Floats) -> float:
    """Real-time over day-ahead prices, from a row a day of each, the latest last.

    A dear day-ahead day counts as one ordinary day. A real-time spike counts in full.
    """
    known = ~np.isnan(ahead + later)
    paid, repaid = (np.where(known, each, 0.0).mean(axis=1) for each in (ahead, later))
    if not (paid > 0).any():
        return _PRIOR_SHARE
    ages = np.arange(len(paid))[::-1]
    weights = 0.5 ** (ages / _HALF_LIFE_DAYS) / np.maximum(paid, np.median(paid[paid > 0]))
    return float((weights @ repaid + _PRIOR_DAYS * _PRIOR_SHARE) / (weights @ paid + _PRIOR_DAYS))


def _logarithms(history: History, name: str, day: date, count: int, slots: Ints) -> Floats:
    """Of one more than the price, so that cents do not swamp a fit."""
    logarithms: Floats = np.log1p(history.by_day(name, day - timedelta(count), day).clip(0))
    return logarithms[:, slots]


def _days(
    history: History, product: str, day: date, count: int, slots: Ints, cleared: Sequence[str]
) -> tuple[Floats, Floats, Floats]:
    """By day up to ``day`` and by slot: the regressors, the level they depart from, the price."""
    marginal = paid = _logarithms(history, f"reserve:{product}", day, count, slots)
    if (average := f"average:{product}") in history:
        paid = _logarithms(history, average, day, count, slots)
    paid = _without_gaps(np.where(np.isnan(paid), marginal, paid))
    base = _fading(paid, 3)
    inputs = _own_inputs(_without_gaps(marginal), paid, base)
    weekdays = (day.weekday() + np.arange(-count, 1)) % WEEK_DAYS
    sixths = slots * 6 // history.clock.slots_per_day == np.arange(6)[:, None]
    inputs += [np.outer(weekdays == n, sixth) for n in _MONDAY_AND_WEEKEND for sixth in sixths]
    for name in cleared:
        inputs += _news(_without_gaps(_logarithms(history, name, day, count, slots)))
    return np.stack([np.ones(paid.shape), *inputs], axis=-1), base, marginal


def _own_inputs(marginal: Floats, paid: Floats, base: Floats) -> list[Floats]:
    """What the days before each day say, as departures from ``base``."""
    week = [_before(paid, days) for days in range(1, WEEK_DAYS + 2)]
    step = paid - week[0]
    levels = (
        _before(marginal, 1),
        _fading(marginal, 3),
        *week[:2],
        *week[-2:],
        np.min(week[:2], axis=0),
        np.min(week[:WEEK_DAYS], axis=0),
        _fading(paid, 14),
        _fading(_day_mean(paid), 14),
    )
    return [
        *(each - base for each in levels),
        _day_mean(week[0] - base),
        np.mean([_before(step, WEEK_DAYS * weeks) for weeks in range(1, _WEEKS + 1)], axis=0),
        _fading(np.abs(step), 5),
    ]


def _news(prices: Floats) -> list[Floats]:
    step = prices - _before(prices, 1)
    return [step, _day_mean(step), prices - _fading(prices, 3)]


def _fit_quantile(x: Floats, y: Floats) -> Floats:
    """Quantile regression, by least squares that are weighted anew in each pass."""
    ridge, shares = np.eye(x.shape[1]), np.ones(len(y))
    for _ in range(_PASSES):
        weighted = x.T * shares
        weights = np.linalg.solve(weighted @ x + ridge, weighted @ y)
        errors = y - x @ weights
        shares = np.where(errors > 0, _LEVEL, 1 - _LEVEL) / np.abs(errors).clip(_LEAST_ERROR)
    return np.asarray(weights, dtype=np.float64)


def _before(rows: Floats, days: int) -> Floats:
    return rows.take((np.arange(len(rows)) - days).clip(0), axis=0)


def _fading(rows: Floats, half_life_days: float) -> Floats:
    """For each day, the fading mean of the days before it. The first has only itself."""
    return np.vstack((rows[0], fading_mean(rows, half_life_days, 1)[1:]))


def _day_mean(rows: Floats) -> Floats:
    means: Floats = rows.mean(axis=1, keepdims=True)
    return np.broadcast_to(means, rows.shape)


def _without_gaps(rows: Floats) -> Floats:
    """A gap repeats its block's last price, and the days before the first repeat that."""
    known = ~np.isnan(rows)
    latest = np.maximum.accumulate(known * np.arange(len(rows))[:, None], axis=0)
    return np.nan_to_num(np.take_along_axis(rows, np.maximum(latest, known.argmax(axis=0)), axis=0))
