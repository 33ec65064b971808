"""Real-time prices to come: the chain around the day-ahead price, or around a user's view.

Storms are a slow state beside the chain's fast one. The chain expects real time to rejoin the day-
ahead price within hours. When prices are far above the usual, a gap that has lasted half a day
tends to last longer, so the whole outlook is scaled.
"""

import math
from datetime import date, timedelta
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from voltbid import QUANTILE_LEVELS, Context, Floats, History, Market, Memo, Settings
from voltbid_forecasting.compiling import compiled
from voltbid_forecasting.trading.chain import ANY_REGIME, PriceChain, PricePaths
from voltbid_forecasting.trading.timeline import (
    LEAST_USUAL_PRICE,
    USUAL_DAYS,
    Timeline,
    first_reference_day,
    reference_end,
)
from voltbid_forecasting.trading.views import Steer, TrackRecord

MEMORY_DAYS = 7
"""How far back the prices of ``Ahead`` go."""
LATE_S = 3600
"""A last price that is older than this is stale."""
# A storm has prices of this many times the usual, in so many hours just past or to come.
_STORM_MULTIPLE, _LEVEL_HOURS = 3.0, 12


class ChainOptions(Settings):
    training_days: int = Field(default=1095, ge=14)
    """The most history that the chain and the network learn from."""
    refit_months: Literal[1, 2, 3, 4, 6, 12] = 3
    """The months between refits, counted from January.

    With less than a year of history, refits are more frequent.
    """


class Ahead(NamedTuple):
    """What the latest prices say of the intervals that follow them."""

    chances: Floats
    """By interval from ``known`` on, and by state."""
    storm_ratio: float
    """What a storm multiplies all prices by."""
    recent: Floats
    """The last prices, without that ratio."""
    known: int
    """The position on the timeline at which they end."""


class Outlook:
    """All that stays the same until there are more day-ahead prices, or a new view."""

    def __init__(self, fit_day: date, chain: PriceChain, timeline: Timeline, steer: Steer) -> None:
        self.fit_day, self.intervals, self._chain = fit_day, timeline.intervals, chain
        (floor, cap), base = chain.price_range, timeline.base
        moved = steer.moved(base).clip(np.minimum(base, floor), np.maximum(base, cap))
        self.timeline = timeline._replace(base=moved)
        self.steered = steer.weights
        """By interval, the share that a user's view has in the expected price."""
        self.scale = chain.scale(self.timeline.base)
        doubt = self.scale * steer.error_shares
        self.paths: PricePaths = chain.paths(self.timeline, doubt)
        self._edges = self.timeline.base[:, None] + doubt[:, None] * chain.edges
        if steer.quantiles is not None:
            self._believe(steer.mean, steer.quantiles)

    def ahead(self, context: Context, first: int, beyond: int) -> Ahead:
        """Up to the position ``beyond``, from the prices before ``first``."""
        series, timeline = context.history["real_time"], self.timeline
        if series.end < context.history.at - LATE_S:
            text = f"{series.origin}: the last price is over an hour old; used markov"
            context.note(text, "warning")
        per_hour, shift = 3600 // series.step_s, self.intervals.position_of(series.start)
        known = max(min(shift + len(series.values), first), 0)
        since = min(max(known - MEMORY_DAYS * 24 * per_hour, shift, 0), known)
        recent, latest = series.values[since - shift : known - shift], -_LEVEL_HOURS * per_hour
        ratio = storm_ratio(recent, timeline.base, known, per_hour, timeline.usual.item(first))
        if ratio != 1:
            recent = np.append(recent[:latest], recent[latest:] / ratio)
            recent.flags.writeable = False
        state = self._chain.chances_after(recent[latest:], self._edges[since:known][latest:])
        chances, transitions = np.empty((beyond - known, len(state))), self.paths.transitions
        for t, regime in enumerate(self.paths.regimes[known:beyond].tolist()):
            chances[t] = state = state @ transitions[regime]
        return Ahead(chances, ratio, recent, known)

    def _believe(self, mean: Floats, quantiles: Floats) -> None:
        """Each band takes its part of the stated quantiles, and the chain only joins them up."""
        shares = self._chain.frequencies
        levels = shares.cumsum()
        for t in np.flatnonzero(~np.isnan(quantiles[0])).tolist():
            prices = np.interp(levels - shares / 2, QUANTILE_LEVELS, quantiles[:, t])
            # What the mean has beyond the quantiles lies in an outer band.
            rest = mean[t] - shares @ prices
            prices[-int(rest > 0)] += rest / shares[-int(rest > 0)]
            self.paths.prices[t] = prices.clip(*self._chain.price_range)
            self.paths.regimes[t] = ANY_REGIME
            self._edges[t] = np.interp(levels[:-1], QUANTILE_LEVELS, quantiles[:, t])


class RealTimeForecaster:
    """Keep one for the life of a strategy, since it caches its fits."""

    def __init__(self, market: Market, options: ChainOptions, tail_days: int) -> None:
        """``tail_days`` of guessed prices follow the known ones."""
        self._rules, self._options, self._tail = market.rules, options, timedelta(tail_days)
        self._record = TrackRecord()
        self._chains: Memo[PriceChain] = Memo(maxsize=2)
        self._fitted: Memo[tuple[date, PriceChain, Timeline]] = Memo(maxsize=2)
        self._key: object = None

    def outlook(self, context: Context, last_day: date, expected: Floats | None = None) -> Outlook:
        """To the end of ``last_day``. ``expected`` stands for the bid day's day-ahead prices."""
        history, today = context.history, last_day - timedelta(1)
        key = (reference_end(history), last_day, None if expected is None else expected.tobytes())
        days = today - timedelta(USUAL_DAYS), last_day + self._tail

        def fitted() -> tuple[date, PriceChain, Timeline]:
            fit_day = self.fit_day(history, today)
            guess = None if expected is None else (context.day, expected)
            return fit_day, self.chain(history, fit_day), Timeline.of(history, *days, guess)

        fit_day, chain, timeline = self._fitted.obtain(key, fitted)
        steer = self._record.in_real_time(context, timeline, last_day)
        if (key, steer.key) != self._key:
            self._outlook, self._key = Outlook(fit_day, chain, timeline, steer), (key, steer.key)
        return self._outlook

    def fit_day(self, history: History, day: date) -> date:
        """The last scheduled refit up to ``day``. A short history cannot spare its newest days."""
        scheduled = date(day.year, day.month - (day.month - 1) % self._options.refit_months, 1)
        for candidate, days_needed in ((scheduled, 365), (day.replace(day=1), 28)):
            if (candidate - first_reference_day(history)).days >= days_needed:
                return candidate
        return day

    def past(self, history: History, fit_day: date) -> tuple[Timeline, Floats]:
        """What a fit learns from: the days before it, and their real-time prices."""
        history = history.as_of(history.clock.day_start(fit_day))
        timeline = Timeline.before(history, fit_day, self._options.training_days)
        return timeline, timeline.real_time(history)

    def chain(self, history: History, fit_day: date) -> PriceChain:
        return self._chains.obtain(
            fit_day, lambda: PriceChain.fit(*self.past(history, fit_day), self._rules)
        )


@compiled
def storm_ratio(
    real_time: Floats, day_ahead: Floats, known: int, per_hour: int, usual: float
) -> float:
    """Real-time over day-ahead prices in the last half day of a storm, and 1 at any other time.

    ``real_time`` ends at the position ``known`` of ``day_ahead``.
    """
    size, usual = _LEVEL_HOURS * per_hour, max(usual, LEAST_USUAL_PRICE)
    recent, threshold = real_time[-size:], _STORM_MULTIPLE * usual
    if len(recent) < size:
        return 1.0
    highs, is_coming = 0, False
    for price in recent:
        if math.isnan(price):
            return 1.0
        highs += price > threshold
    for price in day_ahead[known : known + size]:
        is_coming |= price > threshold
    if not (is_coming or 2 * highs > size):
        return 1.0
    # The median passes over single spikes, and the offset over prices near zero.
    gaps = np.empty(size)
    for n, expected in enumerate(day_ahead[known - size : known]):
        gaps[n] = math.log((max(recent[n], 0.0) + usual / 2) / (max(expected, 0.0) + usual / 2))
    return math.exp(np.median(gaps))
