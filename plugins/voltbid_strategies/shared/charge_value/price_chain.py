"""A Markov chain of the real-time price's deviation from the day-ahead price.

After Zheng, Jaworski and Xu 2022, with the deviation measured relative to the day-ahead price and
with transitions that depend on the hour and on how high that price is.
"""

import math
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from voltbid import Floats, Ints, Storage
from voltbid_strategies.shared.charge_value.committed_value import CommittedValue
from voltbid_strategies.shared.charge_value.duties import COLUMNS
from voltbid_strategies.shared.charge_value.price_states import PriceStates
from voltbid_strategies.shared.charge_value.timeline import Timeline
from voltbid_strategies.shared.recursions.kernel import StepLimits, markov_values

SEGMENTS = 24
# States are narrow in the tails, where the money is.
_EDGE_QUANTILES = [NormalDist().cdf(score) for score in np.linspace(-2.6, 3.0, 19)]
# Of the day-ahead price over its usual level.
_LEVEL_EDGES = (0.8, 1.25, 2.0)
_LEVELS, _HOURS = len(_LEVEL_EDGES) + 1, 24
# Of a von Mises kernel around the clock: a little over an hour either side.
_HOUR_CONCENTRATION = 10.0
# A row starts from the next coarser one, as if that had been seen this many times.
_HOUR_PRIOR, _LEVEL_PRIOR = 5.0, 20.0


class Solution(NamedTuple):
    """By interval and state."""

    prices: Floats
    values: Floats
    """At the interval's end, by segment of charge."""


class PriceChain(NamedTuple):
    least_scale: float
    """Deviations from a day-ahead price near zero are measured against this instead."""
    edges: Floats
    deviations: Floats
    """The mean of each state."""
    transitions: Floats
    """A matrix for each of ``regimes``."""
    frequencies: Floats

    @classmethod
    def fit(cls, timeline: Timeline, real_time: Floats) -> Self:
        known = ~np.isnan(real_time)
        least_scale = float(np.median(np.abs(timeline.base[known]))) / 2 or 1.0
        deviations = (real_time - timeline.base) / np.maximum(np.abs(timeline.base), least_scale)
        seen = deviations[known]
        # An edge is a deviation that occurred, and closes its state, so that none is empty.
        edges = np.unique(np.quantile(seen, _EDGE_QUANTILES, method="lower"))
        edges = edges[edges < seen.max()]
        states, size = np.searchsorted(edges, deviations), len(edges) + 1
        visits = np.bincount(states[known])
        moves = (_regimes(timeline, least_scale)[1:] * size + states[:-1]) * size + states[1:]
        counts = np.bincount(moves[known[1:] & known[:-1]], minlength=_LEVELS * _HOURS * size**2)
        frequencies = visits / visits.sum()
        return cls(
            least_scale,
            edges,
            np.bincount(states[known], seen) / visits,
            _smoothed(counts.reshape(_LEVELS, _HOURS, size, size), frequencies),
            frequencies,
        )

    def scale(self, timeline: Timeline) -> Floats:
        return np.maximum(np.abs(timeline.base), self.least_scale)

    def regimes(self, timeline: Timeline) -> Ints:
        """Which transition matrix leads into each interval."""
        return _regimes(timeline, self.least_scale)

    def solve(
        self, storage: Storage, hours: float, base: Floats, scale: Floats, regimes: Ints
    ) -> Solution:
        """Charge left at the end is worth what it would be if the last day repeated for ever."""
        prices = base[:, None] + scale[:, None] * self.deviations
        values = np.empty((*prices.shape, SEGMENTS))
        values[-1] = _steady_value(storage, base[-round(24 / hours) :])
        if base.min() < burning_price(storage):
            states = PriceStates(prices, self.transitions[regimes], self.frequencies, values[-1])
            return Solution(prices, _values_by_trying_moves(storage, hours, states))
        markov_values(
            StepLimits.of(storage, hours, SEGMENTS), prices, self.transitions, regimes, values
        )
        return Solution(prices, values)


def burning_price(storage: Storage) -> float:
    """Below this price, it pays to buy charge and sell it again, since losses consume energy."""
    stored, drawn = 1 / storage.charge_efficiency, storage.discharge_efficiency
    costs = storage.wear_cost * drawn + storage.charge_cost * stored
    return -costs / (stored - drawn) if stored > drawn else -math.inf


def _values_by_trying_moves(storage: Storage, hours: float, states: PriceStates) -> Floats:
    """Slower than the recursion, which needs the value of charge to fall as the store fills."""
    program = CommittedValue.of(storage, hours, states)
    duties = np.zeros((len(states.prices), COLUMNS))
    totals = program.solve(states.prices, states.transitions, duties, program.closing(states))
    return np.ascontiguousarray(np.diff(totals[1:], axis=1).mT / program.segment_mwh)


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


def _regimes(timeline: Timeline, least_scale: float) -> Ints:
    levels = np.searchsorted(_LEVEL_EDGES, timeline.base / np.maximum(timeline.usual, least_scale))
    return levels * _HOURS + timeline.hour.astype(np.int64)


def _smoothed(counts: Ints, frequencies: Floats) -> Floats:
    def rows(weights: Floats) -> Floats:
        shares: Floats = weights / weights.sum(axis=-1, keepdims=True)
        return shares

    angles = np.subtract.outer(np.arange(_HOURS), np.arange(_HOURS)) * (2 * np.pi / _HOURS)
    nearby = np.einsum("gh,lhij->lgij", np.exp(_HOUR_CONCENTRATION * (np.cos(angles) - 1)), counts)
    pooled = rows(counts.sum(axis=(0, 1)) + 1e-3 * frequencies)
    by_hour = rows(nearby.sum(axis=0) + _HOUR_PRIOR * pooled)
    by_level = rows(nearby + _LEVEL_PRIOR * by_hour)
    return np.ascontiguousarray(by_level.reshape(-1, *pooled.shape))
