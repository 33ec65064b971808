"""The distribution of a reserve's marginal price in each block of the next day.

An offer that is paid as bid earns most just below the price, so it is the lower tail that must be
right. A regression finds a low quantile of the price's logarithm, and its own errors give the rest.
"""

from datetime import timedelta

import numpy as np
import scipy

from voltbid import QUANTILE_LEVELS, Context, Floats, Gate

_TRAINING_DAYS, _FEWEST_TRAINING_DAYS, _RECENT_DAYS = 365, 21, 14
_WARM_UP_DAYS = 14
_LEVEL = 0.15
_WEEK, _WEEKS = 7, 6
_MONDAY_AND_WEEKEND = (0, 5, 6)
# Added to a price before its logarithm is taken, so that cents do not swamp the fit.
_OFFSET = 1.0
_PASSES, _LEAST_ERROR, _RIDGE = 12, 0.03, 1.0


def marginal_prices(context: Context, gate: Gate, product: str) -> Floats | None:
    """A row for each of ``QUANTILE_LEVELS``, and a column for each of ``gate``'s periods.

    ``gate`` may come after ``context``'s own. None if the product has no recent prices.
    """
    history, clock, series = context.history, context.history.clock, f"reserve:{product}"
    day = clock.day_ahead_intervals(gate.day)
    slots = clock.slots(gate.day)[[day.position_of(start) for start, _ in clock.periods(gate)]]
    first_day = gate.day - timedelta(_TRAINING_DAYS + _WARM_UP_DAYS)

    def table(name: str) -> Floats:
        prices = history.by_day(name, first_day, gate.day)[:, slots]
        logarithms: Floats = np.log(prices.clip(0) + _OFFSET)
        return logarithms

    marginal = table(series)
    is_whole = np.isnan(marginal).sum(axis=1) == 0
    if not is_whole[-_RECENT_DAYS - 1 :].any():
        context.note(f"{series} has no recent prices, so it is not offered", "fallback")
        return None
    if is_whole.sum() < _WARM_UP_DAYS + _FEWEST_TRAINING_DAYS:
        context.note(
            f"Too little history to forecast {series}, so recent days stand in", "fallback"
        )
        return _as_prices(np.quantile(marginal[is_whole][-_RECENT_DAYS:], QUANTILE_LEVELS, axis=0))
    if not is_whole[-2]:
        context.note(
            f"{series} lacks the day before, so its forecast is from older days", "warning"
        )
    average = f"average:{product}"
    paid = table(average) if average in history else marginal
    paid, level = _without_gaps(np.where(np.isnan(paid), marginal, paid)), _without_gaps(marginal)
    base = _fading(paid, 3)
    inputs = _own_inputs(level, paid, base) + _calendar(first_day.weekday(), marginal.shape)
    # Auctions that have already cleared for the same day show what the weather will do.
    for name in history.names("reserve:"):
        if history[name].end >= day.end:
            inputs += _news(_without_gaps(table(name)))
    rows = np.flatnonzero(is_whole[:-1])[_WARM_UP_DAYS:]
    stacked = np.stack(inputs, axis=-1)
    x, y = stacked[rows].reshape(-1, len(inputs)), (marginal - base)[rows].ravel()
    weights = _fit_quantile(x, y)
    errors = np.quantile(y - x @ weights, QUANTILE_LEVELS)
    return _as_prices(base[-1] + stacked[-1] @ weights + errors[:, None])


def _own_inputs(marginal: Floats, paid: Floats, base: Floats) -> list[Floats]:
    """What the days before each day say, as departures from ``base``."""
    week = [_before(paid, days) for days in range(1, _WEEK + 2)]
    step = paid - week[0]
    levels = (
        _before(marginal, 1),
        _fading(marginal, 3),
        *week[:2],
        *week[-2:],
        np.min(week[:2], axis=0),
        np.min(week[:_WEEK], axis=0),
        _fading(paid, 14),
        _fading(_day_mean(paid), 14),
    )
    return [
        *(each - base for each in levels),
        _day_mean(week[0] - base),
        np.mean([_before(step, _WEEK * weeks) for weeks in range(1, _WEEKS + 1)], axis=0),
        _fading(np.abs(step), 5),
    ]


def _news(prices: Floats) -> list[Floats]:
    step = prices - _before(prices, 1)
    return [step, _day_mean(step), prices - _fading(prices, 3)]


def _calendar(first_weekday: int, shape: tuple[int, ...]) -> list[Floats]:
    weekdays, blocks = (first_weekday + np.arange(shape[0])) % _WEEK, np.eye(shape[1])
    return [
        np.ones(shape),
        *(np.outer(weekdays == day, block) for day in _MONDAY_AND_WEEKEND for block in blocks),
    ]


def _fit_quantile(x: Floats, y: Floats) -> Floats:
    """Quantile regression, by least squares that are weighted anew in each pass."""
    ridge, shares = _RIDGE * np.eye(x.shape[1]), np.ones(len(y))
    for _ in range(_PASSES):
        weighted = x.T * shares
        weights = np.linalg.solve(weighted @ x + ridge, weighted @ y)
        errors = y - x @ weights
        shares = np.where(errors > 0, _LEVEL, 1 - _LEVEL) / np.abs(errors).clip(_LEAST_ERROR)
    return np.asarray(weights, dtype=np.float64)


def _as_prices(logarithms: Floats) -> Floats:
    prices: Floats = (np.exp(logarithms) - _OFFSET).clip(0)
    return prices


def _before(rows: Floats, days: int) -> Floats:
    return rows.take((np.arange(len(rows)) - days).clip(0), axis=0)


def _fading(rows: Floats, half_life_days: float) -> Floats:
    """For each day, the fading mean of the days before it."""
    kept = 0.5 ** (1 / half_life_days)
    means: Floats = rows[0] + scipy.signal.lfilter([1 - kept], [1, -kept], rows - rows[0], axis=0)
    return _before(means, 1)


def _day_mean(rows: Floats) -> Floats:
    means: Floats = rows.mean(axis=1, keepdims=True)
    return np.broadcast_to(means, rows.shape)


def _without_gaps(rows: Floats) -> Floats:
    """A gap repeats its block's last price, and the days before the first repeat that."""
    known = ~np.isnan(rows)
    latest = np.maximum.accumulate(known * np.arange(len(rows))[:, None], axis=0)
    return np.nan_to_num(np.take_along_axis(rows, np.maximum(latest, known.argmax(axis=0)), axis=0))
