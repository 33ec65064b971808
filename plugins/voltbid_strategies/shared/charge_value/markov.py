"""Values at a gate from the chain, corrected by the network where there is one."""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from voltbid import Floats, History, Intervals, Ints, Market, Memo, Storage
from voltbid_strategies.shared.charge_value.curves import ChargeValues
from voltbid_strategies.shared.charge_value.interface import PriceStates, ValueOptions, View
from voltbid_strategies.shared.charge_value.learning.features import (
    MEMORY_DAYS,
    FixedFeatures,
    outcome_features,
    shared_features,
)
from voltbid_strategies.shared.charge_value.learning.fitting import (
    NETWORK_DAYS,
    Fit,
    fit,
    refit_day,
)
from voltbid_strategies.shared.charge_value.outlook import LEVEL_HOURS, outlook, pooled, storm_ratio
from voltbid_strategies.shared.charge_value.price_chain import TREND_HOURS, opening_chances, solve
from voltbid_strategies.shared.charge_value.timeline import (
    USUAL_DAYS,
    Timeline,
    reference_end,
    tail_days,
)

_NETWORK_SHARE = {"markov": 0.0, "blend": 0.85, "learned": 1.0}
_LATE_S = 3600
# At this many times the usual day-ahead price, the network has seen little and counts half.
_STRANGE_MULTIPLE = 8.0


class _Solved(NamedTuple):
    """All that stays the same until more day-ahead prices are published."""

    fit: Fit
    intervals: Intervals
    fixed: FixedFeatures
    regimes: Ints
    solved_from: int
    """The position in ``intervals`` of the first row of ``prices`` and ``values``."""
    prices: Floats
    """By interval and state."""
    values: Floats
    """By interval, trend, state and segment."""
    trust: Floats
    """By interval, what the network's corrections are multiplied by."""
    usual: float
    """The median day-ahead price of the fortnight before."""


class MarkovModel:
    def __init__(self, market: Market, storage: Storage, options: ValueOptions) -> None:
        self._market, self._storage, self._options = market, storage, options
        self._share = _NETWORK_SHARE[options.model]
        # The network learned at the real-time gate, and knows nothing of longer leads.
        self._reach_s = 60 * market.rules.real_time_gate_minutes + _LATE_S
        self._fits: Memo[Fit] = Memo(maxsize=2)
        self._solved: Memo[_Solved] = Memo(maxsize=3)

    def values(self, view: View, start: int, end: int, expected: Floats | None) -> ChargeValues:
        solved = self._solution(view.history, end, expected)
        (base, scale, features, per_hour), (_, chain, network) = solved.fixed, solved.fit
        intervals = solved.intervals
        first, beyond = intervals.position_of(start), intervals.position_of(end - 1) + 1
        real_time, offset = self._recent_prices(view, solved, first)
        known = offset + len(real_time)
        ratio = storm_ratio(real_time, base, known, per_hour, solved.usual)
        if ratio != 1:
            real_time = real_time.copy()
            real_time[-LEVEL_HOURS * per_hour :] /= ratio
            real_time.flags.writeable = False
        latest = real_time[-TREND_HOURS * per_hour :]
        since = known - len(latest)
        trend_terms = chain.edges, chain.pulls, chain.trend_memory, chain.shares
        rows = slice(first - solved.solved_from, beyond - solved.solved_from)
        prices = solved.prices[rows]
        probabilities, values = outlook(
            opening_chances(latest, base[since:], scale[since:], *trend_terms),
            chain.trend_transitions,
            chain.trends,
            solved.regimes[known:beyond],
            solved.values[rows],
        )
        if self._share and network is None:
            view.note(f"Under {NETWORK_DAYS} days of prices to learn from; used markov", "info")
        elif network is not None and (first - known) * intervals.step_s <= self._reach_s:
            times = np.arange(first, beyond), np.array([known] * len(prices))
            shared = shared_features(base, scale, features, per_hour, real_time, offset, *times)
            outcomes = outcome_features(base[first:], scale[first:], prices, values)
            network.correct(values, shared, outcomes, solved.trust[first:])
        if ratio != 1:
            prices, values = prices * ratio, values * ratio
        return ChargeValues(*pooled(prices, probabilities, values))

    def price_states(
        self, view: View, start: int, end: int, expected: Floats | None
    ) -> PriceStates:
        solved = self._solution(view.history, end, expected)
        span, chain = solved.intervals.span(start, end), solved.fit.chain
        rows = slice(span.start - solved.solved_from, span.stop - solved.solved_from)
        return PriceStates(
            solved.prices[rows],
            chain.transitions[solved.regimes[span]],
            chain.frequencies,
            chain.without_trend(solved.values[rows][-1]),
        )

    def fit_ahead(self, history: History) -> None:
        """Make the fit that gates need now and, once yesterday's prices are whole, the next."""
        clock = history.clock
        if self._solved:
            self._fit_for(history, _last_day(history, history.at + 1) - timedelta(1))
        else:
            # The first solution also loads the compiled code.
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
        offset = max(known - MEMORY_DAYS * 24 * solved.fixed.per_hour, shift, 0)
        return series.values[offset - shift : max(known, offset) - shift], offset

    def _solution(self, history: History, end: int, expected: Floats | None) -> _Solved:
        published, last_day = reference_end(history), _last_day(history, end)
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
        base, kept = timeline.base[first:], history.clock.real_time_intervals(today, last_day).size
        prices = chain.prices(base, scale[first:], regimes[first:])
        values = solve(chain, self._storage, intervals.step_hours, base, prices, regimes[first:])
        usual = timeline.usual.item(first - 1)
        strangeness = scale / (_STRANGE_MULTIPLE * max(usual, chain.least_scale))
        return _Solved(
            fitted,
            intervals,
            FixedFeatures.of(timeline, scale),
            regimes,
            first,
            prices[:kept],
            values[1 : kept + 1].copy(),
            self._share * scale / (1 + strangeness**2),
            usual,
        )


def _last_day(history: History, end: int) -> date:
    """Of a solution that must reach ``end``, and uses all the day-ahead prices there are."""
    return history.clock.day_of(max(reference_end(history), end) - 1)
