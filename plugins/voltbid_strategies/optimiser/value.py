"""The value of one storage's charge at a gate: the recursion, corrected by the network."""

import math
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

import numpy as np

from voltbid import (
    Context,
    Fees,
    Floats,
    Headroom,
    History,
    Ints,
    Market,
    Memo,
    Storage,
    StressLimit,
)
from voltbid_forecasting.compiling import compiled, inlined
from voltbid_forecasting.trading.chain import PricePaths
from voltbid_forecasting.trading.real_time import LATE_S, Outlook, RealTimeForecaster
from voltbid_strategies.optimiser.curves import ChargeValues
from voltbid_strategies.optimiser.earnings import Earnings, Neighbours, SharedLine
from voltbid_strategies.optimiser.envelope import Obligations
from voltbid_strategies.optimiser.holdings import tradable_storages
from voltbid_strategies.optimiser.learning.features import FixedFeatures
from voltbid_strategies.optimiser.learning.network import SEGMENTS, Network
from voltbid_strategies.optimiser.options import ValueOptions
from voltbid_strategies.shared.colocated.expected_output import metered_of
from voltbid_strategies.shared.connection import rated_for, within_line
from voltbid_strategies.shared.recursion import IMPOSSIBLE, Bounds, charge_values

_NETWORK_SHARE = {"blend": 0.85, "learned": 1.0}
_NETWORK_DAYS = 180
# At this many times the usual day-ahead price, the network has seen little and counts half.
_STRANGE_MULTIPLE = 8.0


def tail_days(storage: Storage) -> int:
    """How many guessed days follow the known ones, so that the horizon's end is not felt."""
    return math.ceil(storage.usable_mwh / storage.max_charge_mw / 12)


class _Solved(NamedTuple):
    first: int
    table: Floats
    """As ``charge_values`` gives it, from the interval ``first``."""
    reserved: Ints
    """For each interval: the segments of charge that are held, and those kept empty."""
    bands: int


class Valuer:
    """Keep one for the life of a strategy: it caches its fits, and each solution."""

    def __init__(
        self,
        market: Market,
        storage: Storage,
        options: ValueOptions,
        forecaster: RealTimeForecaster,
        loss_weight: float = 0.0,
    ) -> None:
        self.market, self.storage, self.options = market, storage, options
        self._forecaster, self._loss_weight, site = forecaster, loss_weight, market.site
        self._tail_days = max(map(tail_days, tradable_storages(site)))
        self._neighbours = Neighbours(site) if metered_of(site) else None
        self._stress = StressLimit(market) if market.max_stress_loss < math.inf else None
        self._free = storage.replace(max_daily_cycles=None, charge_taper=None, discharge_taper=None)
        if len(site.storage) > 1 and not self._neighbours:
            day = market.clock.day_ahead_intervals(date(2000, 1, 1))
            shared = within_line(History(market.clock, {}), site, storage, day)
            self._free = rated_for(self._free, shared)
        self._networks: Memo[Network | None] = Memo(maxsize=2)
        self._solved: Memo[_Solved] = Memo(maxsize=2)
        self._tails: Memo[tuple[Floats, FixedFeatures, Floats]] = Memo(maxsize=2)

    def fit_ahead(self, history: History, day: date) -> None:
        """Do the training that the gates of ``day`` would otherwise wait for."""
        fit_day = self._forecaster.fit_day(history, day)
        chain = self._forecaster.chain(history, fit_day)
        self._network(history, fit_day)
        # This loads the compiled code.
        paths = PricePaths(np.zeros((1, len(chain.pulls))), chain.transitions, np.zeros(1, int))
        charge_values(self._free, 1.0, paths, np.zeros(2))

    def values(
        self,
        context: Context,
        due: Obligations,
        periods: Sequence[tuple[int, int]],
        expected: Floats | None = None,
    ) -> list[ChargeValues]:
        """For each of ``periods``. ``expected`` stands for day-ahead prices yet to come."""
        outlook = self._forecaster.outlook(context, due.last_day, self._tail_days, expected)
        known_days = outlook.intervals.span(*due.intervals.bounds)
        closing, fixed, trust = self._tails.obtain(
            outlook, partial(self._tail, outlook, known_days)
        )
        span = outlook.intervals.span(periods[0][0], periods[-1][1])
        ahead, prices = outlook.ahead(context.history, span.start, span.stop), outlook.paths.prices
        chances = ahead.chances[span.start - ahead.known :]
        paths, first = partial(outlook.paths.at, known_days), span.start - known_days.start
        probabilities, values = self.marginal_values(
            context, due, outlook, paths, closing, first, chances
        )
        if network := self._network_at(context, outlook, span.start - ahead.known):
            network.correct(values, fixed, trust, prices, span.start, ahead.recent, ahead.known)
        if (ratio := ahead.storm_ratio) != 1:
            return pooled(due, periods, prices[span] * ratio, probabilities, values * ratio)
        return pooled(due, periods, prices[span], probabilities, values)

    def is_free(self, context: Context, due: Obligations) -> bool:
        """Whether nothing but its own ratings and the price bears on the storage."""
        site = self.market.site
        is_bound = site.fee or self._neighbours or due.available.varies or due.has_reserves
        is_limited = site.limits.price_range != (-math.inf, math.inf) or self.storage != self._free
        return not (is_bound or is_limited or self._floor_mwh(context, due).any())

    def marginal_values(
        self,
        context: Context,
        due: Obligations,
        occasion: object,
        paths: Callable[[], PricePaths],
        closing: Floats,
        first: int,
        chances: Floats,
    ) -> tuple[Floats, Floats]:
        """The chance of each band, and the values after it, in the intervals from ``first``.

        ``chances`` are by interval and state. It solves again for each new ``occasion``. The values
        are for a purchase, and then for a sale if unlike, by interval, band and segment.
        """
        storage, floor_mwh, spent = self.storage, self._floor_mwh(context, due), (0.0, 0.0)
        key = occasion, due, floor_mwh.tobytes()
        if key not in self._solved or self._solved[key].first > first:
            self._solved[key] = self._solve(context, due, paths(), closing, floor_mwh, first)
        start, table, reserved, bands = self._solved[key]
        if storage.max_daily_cycles is not None:
            left_mwh = context.discharge_left_mwh(storage) / storage.discharge_efficiency
            spent = left_mwh, context.soc_mwh(storage) - storage.min_soc_mwh
        rows, mwh = table[first - start + 1 :], float(storage.usable_mwh)
        return _marginals(rows, chances, reserved[first:], bands, mwh, *spent)

    def earnings_now(self, context: Context, due: Obligations, start: int) -> Earnings:
        """In the gate's period from ``start``."""
        t, fees, line = due.intervals.position_of(start), Fees(), None
        if self.market.site.fee:
            fees = context.fees().at(context.intervals.position_of(start))
        if self._neighbours:
            line = _beside_reserves(self._neighbours.next(context, start), due, t)
        if not (self._loss_weight and due.energy_mw[t] > 0):
            return Earnings(fees, line)
        sold_mw, sold_prices = _sales(context, due)
        return Earnings(fees, line, sold_mw[t], sold_prices[t], self._loss_weight)

    def _floor_mwh(self, context: Context, due: Obligations) -> Floats:
        """The cover that the stress limit asks for."""
        if self._stress and context.gate.is_real_time:
            return self._stress.floor_mwh(context, self.storage.name, due.intervals)
        return np.zeros(due.intervals.size)

    def _solve(
        self,
        context: Context,
        due: Obligations,
        paths: PricePaths,
        closing: Floats,
        floor_mwh: Floats,
        first: int,
    ) -> _Solved:
        storage, site, intervals = self.storage, self.market.site, due.intervals
        earnings = Earnings(Fees.of(site, context.history, intervals))
        if self._neighbours:
            line = _beside_reserves(self._neighbours.ahead(context, intervals), due, slice(None))
            earnings = earnings._replace(line=line)
        if self._loss_weight and (due.energy_mw > 0).any():
            earnings = Earnings(*earnings[:2], *_sales(context, due), self._loss_weight)
        headroom, called_mw = Headroom(due.available, due.backing), due.backing.called_mw
        (low_mw, high_mw), (least_mwh, most_mwh) = headroom.output_range_mw, headroom.soc_range_mwh
        sell_from, buy_until = site.limits.price_range

        def gains(prices: Floats, mw: Floats) -> Floats:
            gained = earnings.of(prices, mw) - earnings.of(prices, np.zeros((1, 1)))
            if site.limits.price_range != (-math.inf, math.inf):
                traded_mw, prices = (mw - called_mw[:, None])[..., None], prices[:, None]
                gained[(traded_mw > 1e-9) & (prices <= sell_from)] = IMPOSSIBLE
                gained[(traded_mw < -1e-9) & (prices >= buy_until)] = IMPOSSIBLE
            return gained.clip(IMPOSSIBLE)

        bounds = Bounds(
            low_mw + called_mw,
            high_mw + called_mw,
            np.maximum(least_mwh - storage.min_soc_mwh, floor_mwh),
            storage.max_soc_mwh - most_mwh,
            earnings.kinks_mw + [called_mw] * bool(called_mw.any()),
            gains,
        )
        # A cycle limit multiplies the work, so its segments are twice as wide.
        closing = closing[:: 1 if storage.max_daily_cycles is None else 2]
        renewal = intervals.position_of(self.market.clock.day_start(context.day + timedelta(1)))
        per_mwh = (len(closing) - 1) / storage.usable_mwh
        reserved = np.ceil(np.column_stack(bounds[2:4]) * per_mwh - 1e-6).astype(np.int64)
        hours = intervals.step_hours
        table = charge_values(storage, hours, paths, closing, bounds, [renewal], first)
        return _Solved(first, table, reserved, paths.prices.shape[1])

    def _tail(self, outlook: Outlook, known_days: slice) -> tuple[Floats, FixedFeatures, Floats]:
        """The values after the known days, and the network's fixed features and its weights.

        Charge that is left at the very end is worth what it is if the last day repeats for ever.
        """
        timeline, scale, hours = outlook.timeline, outlook.scale, outlook.intervals.step_hours
        steady = _steady_value(self._free, timeline.base[-round(24 / hours) :])
        closing = steady * np.linspace(0, self.storage.usable_mwh, SEGMENTS + 1)
        guessed = outlook.paths.at(slice(known_days.stop, None))
        strangeness = scale / (_STRANGE_MULTIPLE * np.maximum(timeline.usual, scale.min()))
        share = _NETWORK_SHARE.get(self.options.model, 0.0) * (1 - outlook.steered)
        return (
            charge_values(self._free, hours, guessed, closing)[0, 0],
            FixedFeatures.of(timeline, scale),
            share * scale / (1 + strangeness**2),
        )

    def _network_at(self, context: Context, outlook: Outlook, lead: int) -> Network | None:
        """It learned at the real-time gate, and knows nothing of a longer ``lead`` of intervals."""
        network = self._network(context.history, outlook.fit_day)
        if network is None and self.options.model in _NETWORK_SHARE:
            context.note(f"Under {_NETWORK_DAYS} days of prices to learn from; used markov")
        longest_s = 60 * self.market.rules.real_time_gate_minutes + LATE_S
        return network if lead * outlook.intervals.step_s <= longest_s else None

    def _network(self, history: History, fit_day: date) -> Network | None:
        def fitted() -> Network | None:
            timeline, real_time = self._forecaster.past(history, fit_day)
            if np.isfinite(real_time).sum() * timeline.intervals.step_hours < 24 * _NETWORK_DAYS:
                return None
            chain, market = self._forecaster.chain(history, fit_day), self.market
            seed = [market.site.seed, fit_day.toordinal()]
            return Network.obtain(chain, timeline, real_time, self._free, market.rules, seed)

        is_used = self.options.model in _NETWORK_SHARE
        return self._networks.obtain(fit_day, fitted) if is_used else None


def pooled(
    due: Obligations,
    periods: Sequence[tuple[int, int]],
    prices: Floats,
    probabilities: Floats,
    values: Floats,
) -> list[ChargeValues]:
    """One curve serves all of a period's intervals, so each band is averaged over them."""
    step_s, worths = due.intervals.step_s, []
    for start, end in periods:
        t, size = (start - periods[0][0]) // step_s, (end - start) // step_s
        means = [
            each[t] if size == 1 else each[t : t + size].mean(axis=0)
            for each in (prices, probabilities, *values)
        ]
        worths.append(ChargeValues(*means))
    return worths


def _sales(context: Context, due: Obligations) -> tuple[Floats, Floats]:
    prices = context.history[context.history.first_prices].on(due.intervals)
    return due.energy_mw.clip(0) * ~np.isnan(prices), np.nan_to_num(prices)


def _beside_reserves(line: SharedLine, due: Obligations, index: int | slice) -> SharedLine:
    up_mw, down_mw = due.site_backing.up_mw[index], due.site_backing.down_mw[index]
    return SharedLine(line.payoff, line.periods._replace(up_mw=up_mw, down_mw=down_mw), due.share)


@compiled
def _marginals(
    table: Floats,
    chances: Floats,
    reserved: Ints,
    bands: int,
    usable_mwh: float,
    left_mwh: float,
    stored_mwh: float,
) -> tuple[Floats, Floats]:
    """From totals by interval, cycle limit left, charge and state: what each segment adds.

    A sale spends the limit with the charge, so it moves along the table's diagonal.
    """
    size, lefts, segments = len(chances), table.shape[1], table.shape[2] - 1
    per_mwh, probabilities = segments / usable_mwh, np.zeros((size, bands))
    values = np.zeros((min(lefts, 2), size, bands, SEGMENTS))
    # The reserved segments are guarded apart. Their steep values would spill into nearby bids.
    held, room = reserved[: size + 1, 0].max(), reserved[: size + 1, 1].max()
    for t in range(size):
        for state in range(chances.shape[1]):
            probabilities[t, state % bands] += chances[t, state]
        for sale in range(len(values)):
            for part in range(SEGMENTS):
                edge = min(max(part * segments // SEGMENTS, held), max(segments - 1 - room, 0))
                left = left_mwh * per_mwh + sale * (edge - stored_mwh * per_mwh)
                left = min(max(left, 0.0), lefts - 1.0 - sale)
                for near, share in ((int(left), 1 - left % 1), (int(left) + 1, left % 1)):
                    if share:
                        rows = table[t, near + sale, edge + 1], table[t, near, edge]
                        _add_mean(values[sale, t, :, part], *rows, chances[t], share * per_mwh)
            values[sale, t] /= probabilities[t].reshape(bands, 1)
    return probabilities, values


@inlined
def _add_mean(by_band: Floats, more: Floats, less: Floats, chances: Floats, weight: float) -> None:
    for first in range(0, len(chances), len(by_band)):
        for band in range(len(by_band)):
            state = np.uint64(first + band)
            by_band[band] += weight * chances[state] * (more[state] - less[state])


def _steady_value(storage: Storage, prices: Floats) -> float:
    """The highest value of charge at which a day of these prices stores no more than it sells."""
    costs = (prices + storage.charge_cost) / storage.charge_efficiency
    revenues = (prices - storage.wear_cost) * storage.discharge_efficiency
    values = np.sort(np.r_[costs, revenues])
    buys = np.sort(costs).searchsorted(values, "right")
    sales = len(prices) - np.sort(revenues).searchsorted(values, "right")
    stored_mw = buys * storage.max_charge_mw * storage.charge_efficiency
    drawn_mw = sales * storage.max_discharge_mw / storage.discharge_efficiency
    return float(values[stored_mw <= drawn_mw].max(initial=values[0]))
