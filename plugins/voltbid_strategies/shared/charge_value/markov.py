"""Values at a gate from the chain, corrected by the network where there is one."""

import math
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from voltbid import Floats, History, Intervals, Ints, Market, Memo, Storage
from voltbid_strategies.shared.charge_value.curves import ChargeValues
from voltbid_strategies.shared.charge_value.learning.features import (
    MEMORY_DAYS,
    Backdrop,
    outcome_features,
    shared_features,
)
from voltbid_strategies.shared.charge_value.learning.fitting import (
    NETWORK_DAYS,
    Fit,
    fit,
    refit_day,
)
from voltbid_strategies.shared.charge_value.options import ValueOptions
from voltbid_strategies.shared.charge_value.price_chain import Solution
from voltbid_strategies.shared.charge_value.price_states import PriceStates, View
from voltbid_strategies.shared.charge_value.storms import LEVEL_HOURS, storm_ratio
from voltbid_strategies.shared.charge_value.timeline import USUAL_DAYS, Timeline, tail_days
from voltbid_strategies.shared.recursions.compiling import compiled

_NETWORK_SHARE = {"markov": 0.0, "blend": 0.85, "learned": 1.0}
_LATE_S = 3600


class _Solved(NamedTuple):
    """All that stays the same until more day-ahead prices are published."""

    fit: Fit
    intervals: Intervals
    backdrop: Backdrop
    regimes: Ints
    solved_from: int
    """The position in ``intervals`` of the solution's first row."""
    solution: Solution
    outcomes: Floats
    """What the network sees of each price and value in the solution."""
    usual: float
    """The median day-ahead price of the fortnight before."""


class MarkovModel:
    def __init__(self, market: Market, storage: Storage, options: ValueOptions) -> None:
        self._market, self._storage, self._options = market, storage, options
        self._share = _NETWORK_SHARE[options.model]
        # The network learned at the real-time gate, and knows nothing of longer leads.
        self._reach_s = 60 * market.rules.real_time_gate_minutes + _LATE_S
        self._fits: Memo[Fit] = Memo(maxsize=2)
        self._solved: Memo[_Solved] = Memo(maxsize=4)

    def values(self, view: View, start: int, end: int, expected: Floats | None) -> ChargeValues:
        solved = self._solution(view.history, end, expected)
        backdrop, (_, chain, network) = solved.backdrop, solved.fit
        first, beyond = (
            solved.intervals.position_of(start),
            solved.intervals.position_of(end - 1) + 1,
        )
        real_time, offset = self._recent_prices(view, solved, first)
        known = offset + len(real_time)
        ratio = storm_ratio(real_time, backdrop.base, known, backdrop.per_hour, solved.usual)
        if ratio != 1:
            real_time = real_time.copy()
            real_time[-LEVEL_HOURS * backdrop.per_hour :] /= ratio
            real_time.flags.writeable = False
        if len(real_time) and not math.isnan(last := real_time.item(-1)):
            deviation = (last - backdrop.base.item(known - 1)) / backdrop.scale.item(known - 1)
            opening = np.zeros(len(chain.frequencies))
            opening[chain.edges.searchsorted(deviation)] = 1.0
        else:
            opening = chain.frequencies
        probabilities = _spread(opening, chain.transitions, solved.regimes[known:beyond])
        rows = slice(first - solved.solved_from, beyond - solved.solved_from)
        prices, values = solved.solution.prices[rows], solved.solution.values[rows]
        if self._share and network is None:
            view.note(f"Under {NETWORK_DAYS} days of prices to learn from; used markov", "info")
        elif network is not None and (first - known) * solved.intervals.step_s <= self._reach_s:
            scale = backdrop.scale[first:beyond]
            shared = shared_features(
                backdrop,
                real_time,
                offset,
                np.arange(first, beyond),
                np.array([known] * len(scale)),
            )
            corrections = network.corrections(shared, solved.outcomes[rows])
            values = values + corrections * (self._share * scale[:, None, None])
        if ratio != 1:
            prices, values = prices * ratio, values * ratio
        return ChargeValues(*_pooled(prices, probabilities[first - known :], values))

    def price_states(
        self, view: View, start: int, end: int, expected: Floats | None
    ) -> PriceStates:
        solved = self._solution(view.history, end, expected)
        first, beyond = (
            solved.intervals.position_of(start),
            solved.intervals.position_of(end - 1) + 1,
        )
        chain, rows = (
            solved.fit.chain,
            slice(first - solved.solved_from, beyond - solved.solved_from),
        )
        return PriceStates(
            solved.solution.prices[rows],
            chain.transitions[solved.regimes[first:beyond]],
            chain.frequencies,
            solved.solution.values[rows][-1],
        )

    def fit_ahead(self, history: History) -> None:
        """Make the fit that gates need now and, once yesterday's prices are whole, the next."""
        clock = history.clock
        self._solution(history, history.at + 1, None)
        today = clock.day_of(history.at)
        if history["real_time"].end >= clock.day_start(today):
            self._fit_for(history, today)

    def _fit_for(self, history: History, today: date) -> Fit:
        day = refit_day(history, today, self._options)
        return self._fits.obtain(
            day, lambda: fit(history, day, self._market, self._storage, self._options)
        )

    def _recent_prices(self, view: View, solved: _Solved, before: int) -> tuple[Floats, int]:
        """The last real-time prices before position ``before``, and the position of the first."""
        series = view.history["real_time"]
        if series.end < view.history.at - _LATE_S:
            view.note(
                f"{series.origin}: the last price is over an hour old; used markov", "warning"
            )
        shift = solved.intervals.position_of(series.start)
        known = max(min(shift + len(series.values), before), 0)
        offset = max(known - MEMORY_DAYS * 24 * solved.backdrop.per_hour, shift, 0)
        return series.values[offset - shift : max(known, offset) - shift], offset

    def _solution(self, history: History, end: int, expected: Floats | None) -> _Solved:
        published = history["day_ahead"].end
        last_day = history.clock.day_of(max(published, end) - 1)
        key = (published, last_day.toordinal(), b"" if expected is None else expected.tobytes())
        return self._solved.obtain(key, lambda: self._solve(history, last_day, expected))

    def _solve(self, history: History, last_day: date, expected: Floats | None) -> _Solved:
        today = last_day - timedelta(1)
        fitted = self._fit_for(history, today)
        horizon = last_day + timedelta(tail_days(self._storage))
        timeline = Timeline.of(history, today - timedelta(USUAL_DAYS), horizon, expected)
        intervals, chain = timeline.intervals, fitted.chain
        scale, regimes = chain.scale(timeline), chain.regimes(timeline)
        first = intervals.position_of(history.clock.day_start(today))
        ahead = timeline.base[first:], scale[first:], regimes[first:]
        solution = chain.solve(self._storage, intervals.step_hours, *ahead)
        return _Solved(
            fitted,
            intervals,
            Backdrop.of(timeline, scale),
            regimes,
            first,
            solution,
            outcome_features(*ahead[:2], *solution),
            timeline.usual.item(first - 1),
        )


@compiled
def _spread(opening: Floats, transitions: Floats, regimes: Ints) -> Floats:
    """The probability of each state in each of the intervals that follow ``opening``."""
    probabilities = np.zeros((len(regimes), len(opening)))
    for t, regime in enumerate(regimes):
        for state, chance in enumerate(probabilities[t - 1] if t else opening):
            if chance:
                for following in range(len(opening)):
                    probabilities[t, following] += chance * transitions[regime, state, following]
    return probabilities


@compiled
def _pooled(prices: Floats, probabilities: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """One curve serves all of a period's intervals, so each state is averaged over them."""
    intervals, states, segments = values.shape
    mean_prices, chances = np.zeros(states), np.zeros(states)
    mean_values = np.zeros((states, segments))
    for t in range(intervals):
        for state in range(states):
            chances[state] += probabilities[t, state] / intervals
            mean_prices[state] += prices[t, state] / intervals
            for j in range(segments):
                mean_values[state, j] += values[t, state, j] / intervals
    return mean_prices, chances, mean_values
