"""A Markov chain of real time's deviation from the day-ahead price.

After Zheng, Jaworski and Xu 2022, with the deviation measured relative to the day-ahead price and
with transitions that depend on the hour, on how high that price is, and on the trend. The trend is
a fading mean of the last hour's bands, which tells a lasting move from a flicker.

A state of the chain is a band of the deviation, together with the trend that came before it.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from voltbid import Floats, Ints, MarketRules
from voltbid_forecasting.compiling import compiled
from voltbid_forecasting.trading.timeline import Timeline, nearness

HALF_LIFE_DAYS = 365
"""Markets change, so an interval of this age counts half."""
ANY_REGIME = -1
"""The place of the transitions that hold on average, whatever the hour and the price."""
# Bands are narrow in the tails, where the money is.
_EDGE_QUANTILES = scipy.special.ndtr(np.linspace(-2.6, 3.0, 15))
# Of the day-ahead price over its usual level.
_LEVEL_EDGES = (0.8, 1.25, 2.0)
_LEVELS, _HOURS = len(_LEVEL_EDGES) + 1, 24
# The trend is counted in standard deviations, and halves in an hour.
_TRENDS = np.arange(-2.0, 3.0)
# Nearly two hours either side.
_HOUR_CONCENTRATION = 5.0
# A figure starts from the next coarser one, as if that had been seen this many times.
_PRIOR, _LEVEL_PRIOR = 5.0, 40.0
# A spike from a low day-ahead price says little of how far a high one can be multiplied.
_LARGEST_DEVIATION = 30.0


class PricePaths(NamedTuple):
    """A Markov chain of prices over some intervals. Its states run through the bands in turn."""

    prices: Floats
    """By interval and band."""
    transitions: Floats
    """A matrix between the states, for each regime."""
    regimes: Ints
    """Which matrix leads into each interval."""

    @classmethod
    def certain(cls, prices: Floats) -> Self:
        return cls(prices[:, None], np.ones((1, 1, 1)), np.zeros(len(prices), dtype=np.int64))

    def at(self, span: slice) -> Self:
        return type(self)(self.prices[span], self.transitions, self.regimes[span])


class PriceChain(NamedTuple):
    least_scale: float
    """Deviations from a day-ahead price near zero are measured against this instead."""
    price_range: tuple[float, float]
    """The market's floor and cap, or the prices that were seen beyond them."""
    edges: Floats
    deviations: Floats
    """The mean of each band, at each level of the day-ahead price."""
    frequencies: Floats
    """The long-run share of each band."""
    pulls: Floats
    """The trend that each band would bring if it lasted."""
    trend_memory: float
    """The share of the trend that an interval keeps."""
    transitions: Floats
    """A matrix for each of ``regimes``, in single precision for speed."""

    @classmethod
    def fit(cls, timeline: Timeline, real_time: Floats, rules: MarketRules) -> Self:
        known, hours = ~np.isnan(real_time), timeline.intervals.step_hours
        least_scale = float(np.median(np.abs(timeline.base[known]))) / 2 or 1.0
        deviations = (real_time - timeline.base) / np.maximum(np.abs(timeline.base), least_scale)
        seen, regimes = deviations[known], _regimes(timeline, least_scale)
        # An edge is a deviation that occurred, and closes its band, so that none is empty.
        edges = np.unique(np.quantile(seen, _EDGE_QUANTILES, method="lower"))
        edges = edges[edges < seen.max()]
        bands = np.searchsorted(edges, deviations)
        frequencies = np.bincount(bands[known]) / len(seen)
        pulls, memory = scipy.special.ndtri(frequencies.cumsum() - frequencies / 2), 0.5**hours
        weights = known * 0.5 ** (np.arange(len(known))[::-1] * hours / 24 / HALF_LIFE_DAYS)
        trends = _trend_shares(_trends(pulls[bands] * known, memory)[1:])
        moves = _moves(regimes, trends, bands, weights / weights[known].mean(), frequencies)
        after = _trend_shares(memory * _TRENDS[:, None] + (1 - memory) * pulls)
        transitions: Any = np.einsum("lkm,rmkj->rlkmj", after, moves, dtype=float)
        size = len(_TRENDS) * len(pulls)
        return cls(
            least_scale,
            (
                min(rules.price_floor, np.nanmin(real_time)),
                max(rules.price_cap, np.nanmax(real_time)),
            ),
            edges,
            _mean_deviations(seen, regimes[known] // _HOURS, bands[known], edges),
            frequencies,
            pulls,
            memory,
            transitions.reshape(-1, size, size).astype(np.float32, order="C"),
        )

    def scale(self, base: Floats) -> Floats:
        return np.maximum(np.abs(base), self.least_scale)

    def paths(self, timeline: Timeline, scale: Floats) -> PricePaths:
        """Around the timeline's ``base``, with deviations in units of ``scale``."""
        (floor, cap), base = self.price_range, timeline.base[:, None]
        regimes = _regimes(timeline, self.least_scale)
        prices = base + scale[:, None] * self.deviations[regimes // _HOURS]
        prices = prices.clip(np.minimum(base, floor), np.maximum(base, cap))
        return PricePaths(prices, self.transitions, regimes)

    def trends_before(self, bands: Ints) -> Floats:
        """For each of these bands, the shares of the trends before it."""
        return _trend_shares(_trends(self.pulls[bands], self.trend_memory)[:-1])


@compiled
def _trends(pulls: Floats, memory: float) -> Floats:
    """Before each of these pulls, and after the last."""
    trends = np.zeros(len(pulls) + 1)
    for t, pull in enumerate(pulls):
        trends[t + 1] = memory * trends[t] + (1 - memory) * pull
    return trends


def _trend_shares(trends: Floats) -> Floats:
    """A trend is shared by the two nearest whole ones, along a new last axis."""
    shares: Floats = 1 - np.abs(trends.clip(_TRENDS[0], _TRENDS[-1])[..., None] - _TRENDS)
    return shares.clip(0)


@compiled
def chances_after(
    prices: Floats, edges: Floats, pulls: Floats, memory: float, frequencies: Floats
) -> Floats:
    """Of each state, after these last prices. ``edges`` has the bands' for each of them.

    An unknown price pulls the trend to zero, and leaves the bands their long-run shares.
    """
    trend, pull, band = 0.0, 0.0, -1
    for t, price in enumerate(prices):
        trend, band = memory * trend + (1 - memory) * pull, -1 if math.isnan(price) else 0
        for edge in edges[t]:
            band += edge < price
        pull = pulls[band] if band >= 0 else 0.0
    chances = np.zeros((len(_TRENDS), len(pulls)), np.float32)
    for n, whole in enumerate(_TRENDS):
        share = max(1 - abs(min(max(trend, _TRENDS[0]), _TRENDS[-1]) - whole), 0.0)
        for k in range(len(pulls)):
            chances[n, k] = share * (frequencies[k] if band < 0 else k == band)
    return chances.ravel()  # type: ignore[return-value]


def _regimes(timeline: Timeline, least_scale: float) -> Ints:
    levels = np.searchsorted(_LEVEL_EDGES, timeline.base / np.maximum(timeline.usual, least_scale))
    return levels * _HOURS + timeline.hour.astype(np.int64)


def _mean_deviations(seen: Floats, levels: Ints, bands: Ints, edges: Floats) -> Floats:
    size = len(edges) + 1
    seen = np.minimum(seen, max(_LARGEST_DEVIATION, 2 * edges.max(initial=0.0)))
    totals, visits = (
        np.bincount(levels * size + bands, each, _LEVELS * size).reshape(_LEVELS, size)
        for each in (seen, None)
    )
    pooled = totals.sum(axis=0) / visits.sum(axis=0)
    means: Floats = (totals + _PRIOR * pooled) / (visits + _PRIOR)
    return means


def _moves(
    regimes: Ints, trends: Floats, bands: Ints, weights: Floats, frequencies: Floats
) -> Floats:
    """By regime, trend, band and next band. A trend tilts the odds alike in every regime."""
    t, size = np.flatnonzero(weights[1:] * weights[:-1]), len(frequencies)
    pairs = bands[t] * size + bands[t + 1]
    counts = np.bincount(regimes[t + 1] * size**2 + pairs, weights[t], _LEVELS * _HOURS * size**2)
    nearby = nearness(_HOURS, _HOUR_CONCENTRATION) @ counts.reshape(_LEVELS, _HOURS, -1)
    nearby = nearby.reshape(_LEVELS, _HOURS, size, size)
    by_trend = np.array([np.bincount(pairs, weights[t] * each, size**2) for each in trends[t].T])
    by_trend = by_trend.reshape(-1, size, size)
    overall = _rows(by_trend.sum(axis=0) + 1e-3 * frequencies)
    by_hour = _rows(nearby.sum(axis=0) + _PRIOR * overall)
    by_regime = _rows(nearby + _LEVEL_PRIOR * by_hour).reshape(-1, size, size)
    tilts = _rows(by_trend + _PRIOR * overall) / overall
    return _rows(np.concatenate((by_regime, overall[None]))[:, None] * tilts)


def _rows(weights: Floats) -> Floats:
    shares: Floats = weights / weights.sum(axis=-1, keepdims=True)
    return shares
