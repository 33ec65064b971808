"""Real-time prices to come: the chain around the day-ahead price, or around a user's view.

Storms are a slow state beside the chain's fast one. The chain expects real time to rejoin the day-
ahead price within hours. When prices are far above the usual, a gap that has lasted half a day
tends to last longer, so the whole outlook is scaled.
"""

import math
from datetime import date, timedelta
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from voltbid import (
    QUANTILE_LEVELS,
    Context,
    Floats,
    Forecast,
    Forecaster,
    History,
    Ints,
    Market,
    Memo,
    Settings,
)
from voltbid_forecasting.compiling import compiled
from voltbid_forecasting.trading.chain import ANY_REGIME, PriceChain, PricePaths, chances_after
from voltbid_forecasting.trading.timeline import (
    LEAST_USUAL_PRICE,
    USUAL_DAYS,
    Timeline,
    first_reference_day,
    of_quantiles,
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
    training_days: int = Field(default=730, ge=14)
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

    def ahead(self, history: History, first: int, beyond: int) -> Ahead:
        """Up to the position ``beyond``, from the prices before ``first``."""
        series, chain = history["real_time"], self._chain
        return Ahead(
            *_ahead(
                (self.intervals.position_of(series.start), first, beyond, 3600 // series.step_s),
                series.values,
                self.timeline.base,
                self.timeline.usual,
                self._edges,
                chain.pulls,
                chain.trend_memory,
                chain.frequencies,
                self.paths.transitions,
                self.paths.regimes,
            )
        )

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


class RealTimeForecaster(Forecaster):
    """Of ``real_time``. Keep one for the life of a strategy, since it caches its fits."""

    Options = ChainOptions
    options: ChainOptions
    reissue_minutes = 60

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._record = TrackRecord()
        self._chains: Memo[PriceChain] = Memo(maxsize=2)
        self._fitted: Memo[tuple[date, PriceChain, Timeline]] = Memo(maxsize=2)
        self._key: object = None

    def predict(self, history: History, day: date, target: str) -> Forecast:
        """An interval's distribution pools those of the real-time intervals within it."""
        expected, intervals = None, self.clock.day_ahead_intervals(day)
        if "day_ahead" in history and history.day_ahead_end < intervals.end:
            expected = day, self.issuer.latest(history, day, "day_ahead").forecast.mean
        outlook = Outlook(*self._fit(history, day, 0, expected), Steer())
        span = outlook.intervals.span(*intervals.bounds)
        # What is already published is forecast as it was, from the prices before the day.
        before, latest = (outlook.ahead(history, at, span.stop) for at in (span.start, span.stop))
        chances = np.vstack((before.chances[: latest.known - before.known], latest.chances))
        prices = outlook.paths.prices[span] * latest.storm_ratio
        chances = chances[-len(prices) :].reshape(len(prices), -1, prices.shape[1]).sum(axis=1)
        prices, chances = (each.reshape(intervals.size, -1).T for each in (prices, chances))
        quantiles = np.quantile(
            prices, QUANTILE_LEVELS, axis=0, weights=chances, method="inverted_cdf"
        )
        return of_quantiles(intervals, quantiles, np.average(prices, axis=0, weights=chances))

    def outlook(
        self, context: Context, last_day: date, tail_days: int, expected: Floats | None = None
    ) -> Outlook:
        """To ``tail_days`` after ``last_day``, and steered by any view of the user's.

        ``expected`` stands for the bid day's day-ahead prices.
        """
        history, guess = context.history, None if expected is None else (context.day, expected)
        key = (reference_end(history), last_day, None if expected is None else expected.tobytes())
        fit_day, chain, timeline = self._fitted.obtain(
            key, lambda: self._fit(history, last_day, tail_days, guess)
        )
        steer = self._record.in_real_time(context, timeline, last_day)
        if (key, steer.key) != self._key:
            self._outlook, self._key = Outlook(fit_day, chain, timeline, steer), (key, steer.key)
        return self._outlook

    def fit_day(self, history: History, day: date) -> date:
        """The last scheduled refit up to ``day``. A short history cannot spare its newest days."""
        scheduled = date(day.year, day.month - (day.month - 1) % self.options.refit_months, 1)
        for candidate, days_needed in ((scheduled, 365), (day.replace(day=1), 28)):
            if (candidate - first_reference_day(history)).days >= days_needed:
                return candidate
        return day

    def past(self, history: History, fit_day: date) -> tuple[Timeline, Floats]:
        """What a fit learns from: the days before it, and their real-time prices."""
        history = history.as_of(history.clock.day_start(fit_day))
        timeline = Timeline.before(history, fit_day, self.options.training_days)
        return timeline, timeline.real_time(history)

    def chain(self, history: History, fit_day: date) -> PriceChain:
        return self._chains.obtain(
            fit_day, lambda: PriceChain.fit(*self.past(history, fit_day), self.market.rules)
        )

    def _fit(
        self, history: History, last_day: date, tail_days: int, expected: tuple[date, Floats] | None
    ) -> tuple[date, PriceChain, Timeline]:
        fit_day = self.fit_day(history, last_day - timedelta(1))
        days = last_day - timedelta(USUAL_DAYS + 1), last_day + timedelta(tail_days)
        return fit_day, self.chain(history, fit_day), Timeline.of(history, *days, expected)


@compiled
def _ahead(
    places: tuple[int, int, int, int],
    prices: Floats,
    base: Floats,
    usual: Floats,
    edges: Floats,
    pulls: Floats,
    memory: float,
    frequencies: Floats,
    transitions: Floats,
    regimes: Ints,
) -> tuple[Floats, float, Floats, int]:
    """The fields of ``Ahead``. The real-time ``prices`` start at the position ``shift``."""
    shift, first, beyond, per_hour = places
    known = max(min(shift + len(prices), first), 0)
    since = min(max(known - MEMORY_DAYS * 24 * per_hour, shift, 0), known)
    recent = prices[since - shift : known - shift].copy()
    ratio = storm_ratio(recent, base, known, per_hour, usual[min(first, len(usual) - 1)])
    latest = recent[-_LEVEL_HOURS * per_hour :]
    latest /= ratio
    state = chances_after(latest, edges[known - len(latest) : known], pulls, memory, frequencies)
    chances = np.empty((beyond - known, len(state)))
    for t in range(known, beyond):
        state = np.dot(state, transitions[regimes[t]])
        chances[t - known] = state
    return chances, ratio, recent, known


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
