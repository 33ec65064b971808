"""The value of one storage's charge at a gate: the recursion, corrected by the network."""

import math
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from functools import partial

import numpy as np

from voltbid import Context, Fees, Floats, Headroom, History, Market, Memo, Storage, StressLimit
from voltbid_forecasting.trading.chain import PricePaths
from voltbid_forecasting.trading.real_time import LATE_S, Ahead, Outlook, RealTimeForecaster
from voltbid_strategies.optimiser.curves import ChargeValues
from voltbid_strategies.optimiser.earnings import Earnings, Neighbours, SharedLine
from voltbid_strategies.optimiser.envelope import Obligations
from voltbid_strategies.optimiser.learning.features import (
    FixedFeatures,
    outcome_features,
    shared_features,
)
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
        self._neighbours = Neighbours(site) if metered_of(site) else None
        self._stress = StressLimit(market) if market.max_stress_loss < math.inf else None
        self._free = storage.replace(max_daily_cycles=None, charge_taper=None, discharge_taper=None)
        if len(site.storage) > 1 and not self._neighbours:
            day = market.clock.day_ahead_intervals(date(2000, 1, 1))
            shared = within_line(History(market.clock, {}), site, storage, day)
            self._free = rated_for(self._free, shared)
        self._networks: Memo[Network | None] = Memo(maxsize=2)
        self._solved: Memo[tuple[Floats, Bounds]] = Memo(maxsize=2)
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
        outlook = self._forecaster.outlook(context, due.last_day, expected)
        known_days = outlook.intervals.span(*due.intervals.bounds)
        closing, fixed, trust = self._tails.obtain(
            outlook, partial(self._tail, outlook, known_days)
        )
        span = outlook.intervals.span(periods[0][0], periods[-1][1])
        ahead = outlook.ahead(context, span.start, span.stop)
        prices, chances = outlook.paths.prices[span], ahead.chances[span.start - ahead.known :]
        chances = chances.reshape(len(prices), -1, prices.shape[1])
        first = span.start - known_days.start
        paths = partial(outlook.paths.at, known_days)
        values = self.marginal_values(context, due, outlook, paths, closing, first, chances)
        if (
            corrections := self._corrections(context, outlook, fixed, ahead, span, values[0])
        ) is not None:
            values += corrections * trust[span, None, None]
        ratio, probabilities = ahead.storm_ratio, chances.sum(axis=1)
        return pooled(due, periods, prices * ratio, probabilities, values * ratio)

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
    ) -> Floats:
        """By interval from ``first``, band and segment: for a purchase, and for a sale if unlike.

        ``chances`` are by interval, trend and band. It solves again for each new ``occasion``.
        """
        storage, floor_mwh = self.storage, self._floor_mwh(context, due)
        table, bounds = self._solved.obtain(
            (occasion, due, floor_mwh.tobytes()),
            lambda: self._solve(context, due, paths(), closing, floor_mwh),
        )
        rows = table[first + 1 : first + 1 + len(chances)]
        shares = chances / chances.sum(axis=1, keepdims=True)
        totals = (rows.reshape(*rows.shape[:3], *shares.shape[1:]) * shares[:, None, None]).sum(3)
        per_mwh = (totals.shape[2] - 1) / storage.usable_mwh
        if storage.max_daily_cycles is None:
            values = totals[:, :, 1:] - totals[:, :, :-1]
        else:
            left = context.discharge_left_mwh(storage) / storage.discharge_efficiency * per_mwh
            position = (context.soc_mwh(storage) - storage.min_soc_mwh) * per_mwh
            values = _within_limit(totals, left, position)
        values = values.transpose(1, 0, 3, 2) * per_mwh
        if values.shape[-1] < SEGMENTS:
            values = values.repeat(SEGMENTS // values.shape[-1], axis=-1)
        # The reserved segments are guarded apart. Their steep values would spill into nearby bids.
        reserved_mwh = (each[first : first + len(chances) + 1] for each in bounds[2:4])
        held, room = (math.ceil(max(mwh) * per_mwh - 1e-6) for mwh in reserved_mwh)
        if held or room:
            held, room = np.multiply((held, room), SEGMENTS // (totals.shape[2] - 1))
            values = values[..., np.arange(SEGMENTS).clip(held, max(SEGMENTS - 1 - room, 0))]
        return np.ascontiguousarray(values)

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
    ) -> tuple[Floats, Bounds]:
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
        return charge_values(
            storage, intervals.step_hours, paths, closing, bounds, [renewal]
        ), bounds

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

    def _corrections(
        self,
        context: Context,
        outlook: Outlook,
        fixed: FixedFeatures,
        ahead: Ahead,
        span: slice,
        values: Floats,
    ) -> Floats | None:
        if (network := self._network(context.history, outlook.fit_day)) is None:
            if self.options.model in _NETWORK_SHARE:
                context.note(f"Under {_NETWORK_DAYS} days of prices to learn from; used markov")
            return None
        # It learned at the real-time gate, and knows nothing of longer leads.
        lead_s = (span.start - ahead.known) * outlook.intervals.step_s
        if lead_s > 60 * self.market.rules.real_time_gate_minutes + LATE_S:
            return None
        times = np.arange(span.start, span.stop), np.array([ahead.known] * len(values))
        shared = shared_features(*fixed, ahead.recent, ahead.known - len(ahead.recent), *times)
        prices = outlook.paths.prices[span]
        outcomes = outcome_features(fixed.base[span], fixed.scale[span], prices, values)
        return network.corrections(shared, outcomes)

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


def _within_limit(totals: Floats, left: float, position: float) -> Floats:
    """From totals by interval, limit left, charge and band: what a purchase and a sale change.

    A sale spends the limit with the charge, so it moves along the table's diagonal.
    """
    segments = np.arange(totals.shape[2] - 1)

    def read(table: Floats, lefts: Floats) -> Floats:
        lefts = lefts.clip(0, table.shape[1] - 1)
        low, high = (table[:, side(lefts).astype(int), segments] for side in (np.floor, np.ceil))
        between: Floats = low + (lefts % 1)[:, None] * (high - low)
        return between

    buying = read(np.diff(totals, axis=2), np.full(len(segments), left))
    selling = read(totals[:, 1:, 1:] - totals[:, :-1, :-1], segments + left - position)
    return np.stack((buying, selling), axis=1)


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
