"""How far a user's own forecast of real-time prices is trusted.

Stated quantiles are believed. A view without them moves the expected price by the share of its
past departures from the day-ahead price that came true, and leaves the doubt that its errors did.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, timedelta
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from voltbid import (
    QUANTILE_LEVELS,
    Context,
    Floats,
    InputError,
    Intervals,
    Memo,
    View,
    days_between,
)
from voltbid_forecasting.trading.timeline import LEAST_USUAL_PRICE, USUAL_DAYS, Timeline, resampled

# A view is judged again this often, on what it said at the start of each such spell.
_SPELL_S = 4 * 3600
# A new view is trusted, as if it had foreseen departures whose squares add up to this in hours.
_PRIOR = 0.05
# A view that explains less of the departures than this share loses its weight in proportion.
_USEFUL_SHARE = 0.25
_UNIT = 2 * LEAST_USUAL_PRICE


class Steer(NamedTuple):
    """A view laid on some intervals. The defaults are no view at all."""

    key: object = None
    """It changes with any of the rest."""
    mean: Any = np.nan
    quantiles: Floats | None = None
    weights: Any = 0.0
    error_shares: Any = 1.0
    """Of the errors that there would be without the view."""

    @classmethod
    def of(cls, key: object, mean: Floats, quantiles: Floats | None, sums: Floats) -> Self:
        """``sums`` are of the squares and the product of what was foreseen and what happened."""
        foreseen, both, happened = sums + _PRIOR
        weight = np.clip(both / foreseen, 0, 1)
        weight *= min(both**2 / (foreseen * happened) / _USEFUL_SHARE, 1.0)
        missed = max(float(sums @ (weight**2, -2 * weight, 1)), 0.0)
        is_said = ~np.isnan(mean)
        weights = is_said * weight
        if quantiles is not None:
            weights[~np.isnan(quantiles[0])] = 1.0
        error_shares = np.where(is_said, np.sqrt((missed + _PRIOR) / happened), 1.0)
        return cls(key, mean, quantiles, weights, error_shares)

    def moved(self, prices: Floats) -> Floats:
        """``prices``, which were expected without the view."""
        if self.key is None:
            return prices
        gaps = np.nan_to_num(_level(self.mean) - _level(prices))
        moved: Floats = _UNIT * np.sinh(_level(prices) + self.weights * gaps)
        return moved


def _level(prices: Floats) -> Floats:
    """On this scale a spike does not outweigh every ordinary price."""
    return np.arcsinh(prices / _UNIT)


def steered_rows(context: Context, target: str, intervals: Intervals, rows: Floats) -> Floats:
    """Equally likely ``rows`` of an auction's prices, with the user's view taken at its word."""
    mean, quantiles = _laid([context.view(target)], target, np.zeros(intervals.size), intervals)
    if np.isnan(mean).all():
        return rows
    own = rows.mean(axis=0)
    is_positive = (rows >= 0).all(axis=0) & (own > 0) & (mean >= 0)
    moved = np.where(is_positive, rows * mean / own.clip(1e-9), rows + mean - own)
    # A single row is the mean, which a median cannot stand for.
    if quantiles is not None and len(rows) > 1:
        stated = np.quantile(quantiles, (np.arange(len(rows)) + 0.5) / len(rows), axis=0)
        moved = np.where(np.isnan(stated), moved, stated)
    return np.where(np.isnan(moved), rows, moved)


class TrackRecord:
    """Of one user's view, at one lead. A view of the spread counts on top of the base price."""

    def __init__(self) -> None:
        self._sums: Memo[Floats] = Memo(maxsize=16 * USUAL_DAYS)
        self._steer = Steer()

    def in_real_time(self, context: Context, timeline: Timeline, last_day: date) -> Steer:
        """For the whole timeline, from the views of ``last_day`` and the two days before."""
        if not (target := _target(context, context.day) or _target(context, last_day)):
            return Steer()
        intervals = timeline.intervals
        days = days_between(last_day - timedelta(2), last_day)
        views = [
            _past_view(context, target, day) if day < context.day else context.view(target, day)
            for day in days
        ]
        spells = (
            min(context.history["real_time"].end, intervals.end) - intervals.start
        ) // _SPELL_S
        key = (intervals, id(timeline), spells, *map(id, views))
        if key != self._steer.key:
            starts = (intervals.start + _SPELL_S * np.arange(spells)).tolist()
            judged = [(at, at, at + _SPELL_S) for at in starts]
            sums = self._total(context, target, timeline, judged)
            self._steer = Steer.of(key, *_laid(views, target, timeline.base, intervals), sums)
            # The key holds their identities, which last only as long as they do.
            self._kept = timeline, views
        return self._steer

    def at_auction(self, context: Context) -> Callable[[Floats], Steer]:
        """For the day being bid, given the prices at which its auction may clear."""
        if not (target := _target(context, context.day)):
            return lambda prices: Steer()
        clock, yesterday = context.history.clock, context.day - timedelta(1)
        days = days_between(context.day - timedelta(USUAL_DAYS), yesterday - timedelta(1))
        judged = [(clock.day_ahead_gate(d).at, *clock.day_ahead_intervals(d).bounds) for d in days]
        sums = self._total(
            context, target, Timeline.of(context.history, days[0], yesterday), judged
        )
        day, view = clock.day_ahead_intervals(context.day), context.view(target, context.day)
        mean, quantiles = _laid([view], target, np.zeros(day.size), day)
        steer = Steer.of(context.gate, mean, quantiles, sums)
        return lambda prices: steer._replace(mean=mean + prices * (target == "spread"))

    def _total(
        self,
        context: Context,
        target: str,
        timeline: Timeline,
        judged: Iterable[tuple[int, int, int]],
    ) -> Floats:
        """``judged`` has the instant of a view, and the start and the end of what it foresaw."""
        history, total = context.history, np.zeros(3)

        def sums(at: int, span: Intervals, base: Floats) -> Floats:
            days = days_between(*map(history.clock.day_of, (span.start, span.end - 1)))
            views = [_past_view(context, target, day, at) for day in days]
            mean, _ = _laid(views, target, base, span)
            gaps = _level(np.array([mean, history["real_time"].published_on(span)])) - _level(base)
            foreseen, happened = gaps[:, ~np.isnan(gaps).any(axis=0)] * np.sqrt(span.step_hours)
            return np.array([foreseen @ foreseen, foreseen @ happened, happened @ happened])

        for at, start, end in judged:
            if end <= history["real_time"].end:
                span = Intervals(start, end, timeline.intervals.step_s)
                # The base of a span depends on its timeline, at the edges and in gaps.
                base = timeline.base[timeline.intervals.span(start, end)]
                key = target, at, span, base.tobytes(), context.view_edition
                total += self._sums.obtain(key, partial(sums, at, span, base))
        return total


def _past_view(context: Context, target: str, day: date, at: int | None = None) -> View | None:
    """One that was refused in its time counts as none, and does not stop later bids."""
    with suppress(InputError):
        return context.view(target, day, at)
    return None


def _target(context: Context, day: date) -> str | None:
    return next((name for name in ("real_time", "spread") if context.view(name, day)), None)


def _laid(
    views: Iterable[View | None], target: str, base: Floats, intervals: Intervals
) -> tuple[Floats, Floats | None]:
    """The mean real-time price and any quantiles, with NaN where no view gives them."""
    mean, quantiles = np.full(intervals.size, np.nan), None
    for view in filter(None, views):
        start = max(view.intervals.start, intervals.start)
        both = Intervals(start, min(view.intervals.end, intervals.end), intervals.step_s)
        span = intervals.span(*both.bounds)
        origin = base[span] * (target == "spread")
        mean[span] = origin + resampled(view.mean, view.intervals, both)
        if view.quantiles is not None:
            if quantiles is None:
                quantiles = np.full((len(QUANTILE_LEVELS), intervals.size), np.nan)
            quantiles[:, span] = origin + resampled(view.quantiles, view.intervals, both)
    return mean, quantiles
