"""A Markov chain of real time's deviation from the day-ahead price, and the value of charge in it.

After Zheng, Jaworski and Xu 2022, with the deviation measured relative to the day-ahead price and
with transitions that depend on the hour, on how high that price is, and on the trend. The trend is
a fading mean of the last hour's states, which tells a lasting move from a flicker.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np

from voltbid import Floats, Ints, MarketRules, Storage
from voltbid_strategies.shared.charge_value.committed_value import CommittedValue
from voltbid_strategies.shared.charge_value.interface import PriceStates
from voltbid_strategies.shared.charge_value.obligations import COLUMNS
from voltbid_strategies.shared.charge_value.timeline import Timeline, nearness
from voltbid_strategies.shared.recursions.compiling import compiled
from voltbid_strategies.shared.recursions.kernel import MOST_STATES, StepLimits, markov_values

HALF_LIFE_DAYS = 365
"""Markets change, so an interval of this age counts half."""
# States are narrow in the tails, where the money is.
_EDGE_QUANTILES = [NormalDist().cdf(score) for score in np.linspace(-2.6, 3.0, MOST_STATES - 1)]
# Of the day-ahead price over its usual level.
_LEVEL_EDGES = (0.8, 1.25, 2.0)
_LEVELS, _HOURS = len(_LEVEL_EDGES) + 1, 24
# The trend is counted from 0 to 4, which stand for two standard deviations below and above.
_TRENDS, _TREND_HALF_LIFE_HOURS = 5, 1.0
TREND_HOURS = 8
"""How far back prices still bear on the trend."""
# Nearly two hours either side.
_HOUR_CONCENTRATION = 5.0
# A figure starts from the next coarser one, as if that had been seen this many times.
_HOUR_PRIOR, _LEVEL_PRIOR, _TREND_PRIOR, _DEVIATION_PRIOR = 5.0, 40.0, 30.0, 5.0
# A spike from a low day-ahead price says little of how far a high one can be multiplied.
_LARGEST_DEVIATION = 30.0
SEGMENTS = 24


class PriceChain(NamedTuple):
    least_scale: float
    """Deviations from a day-ahead price near zero are measured against this instead."""
    price_range: tuple[float, float]
    """The market's floor and cap, or the prices that were seen beyond them."""
    edges: Floats
    deviations: Floats
    """The mean of each state, at each level of the day-ahead price."""
    transitions: Floats
    """A matrix for each of ``regimes``, whatever the trend."""
    trend_transitions: Floats
    """A matrix for each regime and whole trend, in single precision for speed."""
    pulls: Floats
    """The trend that each state would bring if it lasted."""
    trend_memory: float
    """The share of the trend that an interval keeps."""
    trends: Floats
    """The trend after each whole trend and the state that follows it."""
    shares: Floats
    """Of all intervals, by whole trend and state."""

    @classmethod
    def fit(cls, timeline: Timeline, real_time: Floats, rules: MarketRules) -> Self:
        known = ~np.isnan(real_time)
        least_scale = float(np.median(np.abs(timeline.base[known]))) / 2 or 1.0
        deviations = (real_time - timeline.base) / np.maximum(np.abs(timeline.base), least_scale)
        seen, regimes = deviations[known], _regimes(timeline, least_scale)
        # An edge is a deviation that occurred, and closes its state, so that none is empty.
        edges = np.unique(np.quantile(seen, _EDGE_QUANTILES, method="lower"))
        edges = edges[edges < seen.max()]
        states, size = np.searchsorted(edges, deviations), len(edges) + 1
        frequencies = np.bincount(states[known]) / len(seen)
        scores = [NormalDist().inv_cdf(p) for p in frequencies.cumsum() - frequencies / 2]
        pulls = np.array(scores) + _TRENDS // 2
        memory = 0.5 ** (timeline.intervals.step_hours / _TREND_HALF_LIFE_HOURS)
        path = trend_path(deviations, edges, pulls, memory)
        ages_days = np.arange(len(path))[::-1] * timeline.intervals.step_hours / 24
        weights = 0.5 ** (ages_days / HALF_LIFE_DAYS)
        counts = _count_moves(regimes, path, states, known * weights / weights[known].mean(), size)
        transitions = _smoothed(counts.sum(axis=2), frequencies)
        by_trend: Any = _by_trend(counts, transitions, frequencies).astype(np.float32)
        visits = counts.sum(axis=(0, 1, 4)) + frequencies
        lowest, highest = float(real_time[known].min()), float(real_time[known].max())
        return cls(
            least_scale,
            (min(rules.price_floor, lowest), max(rules.price_cap, highest)),
            edges,
            _mean_deviations(seen, regimes[known] // _HOURS, states[known], edges),
            transitions.reshape(-1, size, size),
            by_trend.reshape(-1, _TRENDS, size, size),
            pulls,
            memory,
            (memory * np.arange(_TRENDS)[:, None] + (1 - memory) * pulls).clip(0, _TRENDS - 1),
            visits / visits.sum(axis=0) * frequencies,
        )

    @property
    def frequencies(self) -> Floats:
        """The long-run share of each state."""
        shares: Floats = self.shares.sum(axis=0)
        return shares

    def scale(self, timeline: Timeline) -> Floats:
        return np.maximum(np.abs(timeline.base), self.least_scale)

    def regimes(self, timeline: Timeline) -> Ints:
        """Which transition matrix leads into each interval."""
        return _regimes(timeline, self.least_scale)

    def prices(self, base: Floats, scale: Floats, regimes: Ints) -> Floats:
        """By interval and state."""
        floor, cap = self.price_range
        prices = base[:, None] + scale[:, None] * self.deviations[regimes // _HOURS]
        return prices.clip(np.minimum(base, floor)[:, None], np.maximum(base, cap)[:, None])

    def without_trend(self, values: Floats) -> Floats:
        """``values`` by trend, state and segment, averaged over the trends of each state."""
        means: Floats = np.einsum("ks,ksj->sj", self.shares / self.frequencies, values)
        return means


@compiled
def trend_path(deviations: Floats, edges: Floats, pulls: Floats, memory: float) -> Floats:
    """The trend after each of these deviations. An unknown one pulls it to the middle."""
    path, trend = np.empty(len(deviations)), _TRENDS // 2 * 1.0
    for t, deviation in enumerate(deviations):
        pull = _TRENDS // 2 if np.isnan(deviation) else pulls[_state_of(deviation, edges)]
        trend += (1 - memory) * (pull - trend)
        path[t] = min(max(trend, 0.0), _TRENDS - 1.0)
    return path


@compiled
def opening_chances(
    real_time: Floats,
    base: Floats,
    scale: Floats,
    edges: Floats,
    pulls: Floats,
    memory: float,
    shares: Floats,
) -> Floats:
    """By trend and state, after these last prices. Without any, they are the long-run shares."""
    if not len(real_time) or np.isnan(real_time[-1]):
        return shares
    deviations, chances = np.empty(len(real_time)), np.zeros(shares.shape)
    for t, price in enumerate(real_time):
        deviations[t] = (price - base[t]) / scale[t]
    state = _state_of(deviations[-1], edges)
    trend = trend_path(deviations, edges, pulls, memory)[-1]
    lower = min(int(trend), _TRENDS - 2)
    chances[lower, state], chances[lower + 1, state] = 1 + lower - trend, trend - lower
    return chances


@compiled
def _state_of(deviation: float, edges: Floats) -> int:
    """As ``np.searchsorted``, which takes far longer to compile."""
    state = 0
    for edge in edges:
        state += edge < deviation
    return state


def _regimes(timeline: Timeline, least_scale: float) -> Ints:
    levels = np.searchsorted(_LEVEL_EDGES, timeline.base / np.maximum(timeline.usual, least_scale))
    return levels * _HOURS + timeline.hour.astype(np.int64)


def _mean_deviations(seen: Floats, levels: Ints, states: Ints, edges: Floats) -> Floats:
    size = len(edges) + 1
    seen = np.minimum(seen, max(_LARGEST_DEVIATION, 2 * edges.max(initial=0.0)))
    totals, visits = (
        np.bincount(levels * size + states, each, _LEVELS * size).reshape(_LEVELS, size)
        for each in (seen, None)
    )
    pooled = totals.sum(axis=0) / visits.sum(axis=0)
    means: Floats = (totals + _DEVIATION_PRIOR * pooled) / (visits + _DEVIATION_PRIOR)
    return means


def _count_moves(regimes: Ints, path: Floats, states: Ints, weights: Floats, size: int) -> Floats:
    """By level, hour, trend, state and next state. A move is shared by the two nearest trends."""
    t = np.flatnonzero(weights[1:] * weights[:-1])
    shape, lower = (_LEVELS, _HOURS, _TRENDS, size, size), np.minimum(path[t], _TRENDS - 2) // 1
    moves = ((regimes[t + 1] * _TRENDS + lower.astype(int)) * size + states[t]) * size
    moves += states[t + 1]
    above = (path[t] - lower) * weights[t]
    places, parts = np.r_[moves, moves + size**2], np.r_[weights[t] - above, above]
    return np.bincount(places, parts, math.prod(shape)).reshape(shape).astype(np.float64)


def _smoothed(counts: Floats, frequencies: Floats) -> Floats:
    nearby = _over_nearby_hours(counts)
    by_hour = _rows(nearby.sum(axis=0) + _HOUR_PRIOR * _over_all_regimes(counts, frequencies))
    return _rows(nearby + _LEVEL_PRIOR * by_hour)


def _by_trend(counts: Floats, transitions: Floats, frequencies: Floats) -> Floats:
    """Where moves are few, a trend is taken to tilt the odds as it does over all regimes."""
    overall = _over_all_regimes(counts.sum(axis=2), frequencies)
    tilts = _rows(counts.sum(axis=(0, 1)) + _HOUR_PRIOR * overall) / overall
    return _rows(_over_nearby_hours(counts) + _TREND_PRIOR * _rows(transitions[:, :, None] * tilts))


def _over_all_regimes(counts: Floats, frequencies: Floats) -> Floats:
    return _rows(counts.sum(axis=(0, 1)) + 1e-3 * frequencies)


def _over_nearby_hours(counts: Floats) -> Floats:
    nearby: Floats = nearness(_HOURS, _HOUR_CONCENTRATION) @ counts.reshape(_LEVELS, _HOURS, -1)
    return nearby.reshape(counts.shape)


def _rows(weights: Floats) -> Floats:
    shares: Floats = weights / weights.sum(axis=-1, keepdims=True)
    return shares


def solve(
    chain: PriceChain,
    storage: Storage,
    hours: float,
    base: Floats,
    prices: Floats,
    regimes: Ints,
    closing: Floats | None = None,
) -> Floats:
    """The values before the first interval and after each, by trend, state and segment.

    Without ``closing``, charge left at the end is worth what it is if the last day repeats.
    """
    if closing is None:
        steady = _steady_value(storage, base[-round(24 / hours) :])
        closing = np.full((*chain.trends.shape, SEGMENTS), steady)
    if base.min() < burning_price(storage):
        end_values = chain.without_trend(closing)
        states = PriceStates(prices, chain.transitions[regimes], chain.frequencies, end_values)
        tried = _values_by_trying_moves(storage, hours, states)
        return tried[:, None].repeat(len(closing), axis=1).astype(chain.trend_transitions.dtype)
    limits, transitions = StepLimits.of(storage, hours, SEGMENTS), chain.trend_transitions
    return markov_values(limits, prices, transitions, regimes, chain.trends, closing)


def burning_price(storage: Storage) -> float:
    """Below this price, it pays to buy charge and sell it again, since losses consume energy."""
    stored, drawn = 1 / storage.charge_efficiency, storage.discharge_efficiency
    costs = storage.wear_cost * drawn + storage.charge_cost * stored
    return -costs / (stored - drawn) if stored > drawn else -math.inf


def _values_by_trying_moves(storage: Storage, hours: float, states: PriceStates) -> Floats:
    """Slower than the recursion, which needs the value of charge to fall as the store fills."""
    program = CommittedValue.of(storage, hours, states)
    obligations = np.zeros((len(states.prices), COLUMNS))
    totals = program.solve(states.prices, states.transitions, obligations, program.closing(states))
    return np.ascontiguousarray(np.diff(totals, axis=1).mT / program.segment_mwh)


def _steady_value(storage: Storage, prices: Floats) -> float:
    """The highest value of charge at which a day of these prices stores no more than it sells."""
    costs = (prices + storage.charge_cost) / storage.charge_efficiency
    revenues = (prices - storage.wear_cost) * storage.discharge_efficiency
    values = np.sort(np.r_[costs, revenues])
    stored_mw = (
        (costs <= values[:, None]).sum(axis=1) * storage.max_charge_mw * storage.charge_efficiency
    )
    drawn_mw = (
        (revenues > values[:, None]).sum(axis=1)
        * storage.max_discharge_mw
        / storage.discharge_efficiency
    )
    return float(values[stored_mw <= drawn_mw].max(initial=values[0]))
