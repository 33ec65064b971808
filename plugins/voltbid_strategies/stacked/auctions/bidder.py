"""What ``stacked`` does at each gate of a market that sells reserves first, and then energy.

An intraday curve also gets optional steps, which clear only if the price surprises. They use the
charge, room and power that the certain trades leave spare until midnight. So the day can be
delivered if every optional sale clears, if every purchase does, and in any case between.
"""

import math
from collections.abc import Iterator, Sequence
from datetime import date, timedelta

import numpy as np

from voltbid import (
    ENERGY,
    Backing,
    Bid,
    Context,
    Curve,
    Flags,
    Floats,
    Market,
    ReserveProduct,
    Storage,
    drawn_mwh,
    round_mw,
)
from voltbid_strategies.shared.connection import derated_to_connection
from voltbid_strategies.shared.scheduling.energy_gates import (
    EnergyGate,
    beside_plants,
    expected_output_bids,
    resampled,
    trades_energy,
)
from voltbid_strategies.shared.scheduling.trade_plan import TradePlan, best_trades
from voltbid_strategies.shared.scheduling.trades import (
    ClosingRange,
    Holdings,
    TradeProblem,
    expected_opening,
    rounding_margin_mwh,
)
from voltbid_strategies.shared.terms import ClosingValue, Terms
from voltbid_strategies.stacked.auctions.capacity_prices import marginal_prices
from voltbid_strategies.stacked.auctions.day_value import DayValue, Leeway, Lot, power_taken
from voltbid_strategies.stacked.auctions.offers import OfferPlanner, Prospect
from voltbid_strategies.stacked.options import AuctionOptions

_PROFILE_DAYS = 7
# Per MWh by which a day ends outside the charge from which the next can sell most reserves.
_POOR_CLOSING_COST = 200.0
# A step clears when the price misses its forecast by this share of the usual miss.
_SURPRISE = 0.5


def sells_in_turn(market: Market) -> bool:
    """Whether it has further auctions, and every reserve is sold before any energy."""
    auctions = list(market.clock.auctions.values())
    first = next(n for n, auction in enumerate(auctions) if ENERGY in auction.products)
    return len(auctions) > 1 and all(each.products == (ENERGY,) for each in auctions[first:])


class AuctionBidder:
    """Bids at every auction's gate. In real time, each storage delivers what it has sold."""

    def __init__(
        self, market: Market, options: AuctionOptions, sells_reserves: bool, time_limit_s: float
    ) -> None:
        self._sells_reserves, self._time_limit_s = sells_reserves, time_limit_s
        self._market, self._options = market, options
        self._storages = derated_to_connection(market.site)
        stated = options.restoring_share
        self._shares = {
            name: market.rules.restoring_share_of(product) if stated is None else stated
            for name, product in market.products.items()
        }

    def bids(self, context: Context) -> Iterator[Bid]:
        if trades_energy(context):
            yield from (bids := list(self._energy_bids(context)))
            if context.gate.stage == "day-ahead":
                yield from expected_output_bids(context, self._market, bids)
        elif not context.gate.is_real_time:
            yield from self._reserve_offers(context)

    def _energy_bids(self, context: Context) -> Iterator[Bid]:
        gate = EnergyGate(context, self._market, self._options.retrade_cost)
        for storage in self._storages:
            problem = gate.problem(storage, self._closing(context, storage))
            trades = best_trades(problem, self._time_limit_s)
            context.solves.append(trades.report)
            if gate.error.any():
                curves = curves_around(problem, trades, gate.error, _is_last_chance(context))
                yield from gate.orders(storage, curves)
            else:
                yield from gate.orders(storage, trades.mw)

    def _reserve_offers(self, context: Context) -> Iterator[Bid]:
        clock = self._market.clock
        due = clock.auctions[context.gate.stage].products
        if not any(product.name in due for product in self._priced(context)):
            return
        prices = {}
        for stage in clock.stages[clock.stages.index(context.gate.stage) : -1]:
            for product in self._priced(context):
                if product.name in clock.auctions[stage].products:
                    gate = clock.auction_gate(stage, context.day)
                    if (rows := marginal_prices(context, gate, product.name)) is not None:
                        prices[stage, product.name] = rows
        if any(name in due for _, name in prices):
            for storage in self._storages:
                yield from self._offers_of(context, storage, prices)

    def _offers_of(
        self, context: Context, storage: Storage, prices: dict[tuple[str, str], Floats]
    ) -> Iterator[Bid]:
        market, clock, site = self._market, self._market.clock, self._market.site
        steps_s = [clock.auction_step_s(stage) for stage, _ in prices]
        day = clock.day_ahead_intervals(context.day).with_step(math.gcd(*steps_s, 3600))
        # The day's own forecast is not out yet, and only the size of the swings matters here.
        recent = context.history.recent_days("day_ahead", context.day, _PROFILE_DAYS)
        whole_day = clock.day_ahead_intervals(context.day)
        outcomes = resampled(recent[:, clock.slots(context.day)], whole_day, day)
        mean = outcomes.mean(axis=0)
        terms = Terms.of(context, site, storage, day, outcomes)
        worth = ClosingValue.of(site, storage, mean, day.step_hours, terms.fees)
        held = Holdings.of(context, market, storage, day)
        prospects = list(self._prospects(context, storage, held, prices, float(mean.mean())))
        value = DayValue(
            storage,
            held,
            expected_opening(context, market, storage, day.start),
            self._closing(context, storage),
            mean,
            terms._replace(available=beside_plants(context, market, storage, day), closing=worth),
            [each.lot for each in prospects],
            self._leeway(storage, context.day),
            self._time_limit_s,
        )
        curves = OfferPlanner(value, prospects).curves(self._options.offer_steps)
        context.solves.append(value.report)
        for name in dict.fromkeys(prospects[n].lot.product.name for n in curves):
            own = [curve for n, curve in curves.items() if prospects[n].lot.product.name == name]
            yield from context.bids(storage.name, own, name)

    def _prospects(
        self,
        context: Context,
        storage: Storage,
        held: Holdings,
        prices: dict[tuple[str, str], Floats],
        energy_price: float,
    ) -> Iterator[Prospect]:
        clock, products = self._market.clock, {each.name: each for each, _ in held.reserves}
        for (stage, name), rows in prices.items():
            gate, product = clock.auction_gate(stage, context.day), products[name]
            tick_mw = 10.0 ** -self._market.limits(gate, name).mw_decimals
            most_mw, is_due = self._most_mw(storage, product, context.day), gate == context.gate
            if is_due and not most_mw:
                context.note(
                    f"{storage.name} offers no {name}: the minimum is {tick_mw:g} MW, which is "
                    "more than its power, its energy, restoring_share or [reserves] max_mw allow",
                    "warning",
                )
            for (start, end), quantiles in zip(clock.periods(gate), rows.T, strict=True):
                yield Prospect(
                    Lot(product, held.intervals.span(start, end), most_mw, (end - start) / 3600),
                    quantiles,
                    clock.auctions[stage].pricing == "as-bid",
                    is_due,
                    tick_mw,
                    _running_cost(storage, product, energy_price),
                )

    def _priced(self, context: Context) -> Sequence[ReserveProduct]:
        """The products to offer."""
        products = self._market.products.values() if self._sells_reserves else ()
        stated_mw = self._market.site.reserves.max_mw
        priced = (each for each in products if f"reserve:{each.name}" in context.history)
        return [each for each in priced if stated_mw.get(each.name) != 0]

    def _most_mw(self, storage: Storage, product: ReserveProduct, day: date) -> float:
        """What the storage could back of this product alone, in its auction's ticks."""
        market, per_mw = self._market, Backing.of(storage, day, [(product, 1.0, 0.0)])
        ratings_mw = {"up": storage.max_discharge_mw, "down": storage.max_charge_mw}
        [whole] = (each for each in market.site.storage if each.name == storage.name)
        taken = {side: power_taken(product, side, self._shares) for side in ratings_mw}
        most_mw = min(
            *(ratings_mw[side] / mw for side, mw in taken.items() if mw),
            storage.usable_mwh / max(per_mw.held_mwh + per_mw.room_mwh, 1e-9),
            market.qualified_mw(whole, product.name, day),
        )
        [stage] = (name for name, a in market.clock.auctions.items() if product.name in a.products)
        gate = market.clock.auction_gate(stage, day)
        return round_mw(most_mw, market.limits(gate, product.name).mw_decimals)

    def _leeway(self, storage: Storage, day: date) -> Leeway:
        """The margin is for rounded trades, and for a call that a trade offsets."""
        rules, stated = self._market.rules, self._market.site.reserves.deployment
        called = [stated.get(p.name, p.deployment) for p in rules.reserve_products]
        called_mw = max(called, default=0.0) * storage.max_discharge_mw
        margin_mwh = drawn_mwh(storage, called_mw, rules.real_time_minutes / 60)
        hours = rules.contract_minutes_on(day) / 60
        margin_mwh += rounding_margin_mwh(storage, rules.mw_decimals, hours)
        return Leeway(self._shares, float(margin_mwh))

    def _closing(self, context: Context, storage: Storage) -> ClosingRange:
        """The charge from which the next day's first block can back the most reserves."""
        day = context.day + timedelta(1)
        needs = [
            Backing.of(storage, day, [(product, self._most_mw(storage, product, day), 0.0)])
            for product in self._priced(context)
        ]
        held_mwh = max((each.held_mwh for each in needs), default=0.0)
        room_mwh = max((each.room_mwh for each in needs), default=0.0)
        if not held_mwh + room_mwh:
            return ClosingRange()
        margin_mwh = 1.5 * self._leeway(storage, day).margin_mwh
        held_mwh, room_mwh = held_mwh + margin_mwh, room_mwh + margin_mwh
        share = min(storage.usable_mwh / (held_mwh + room_mwh), 1.0)
        low_mwh = storage.min_soc_mwh + share * held_mwh
        return ClosingRange(low_mwh, storage.max_soc_mwh - share * room_mwh, _POOR_CLOSING_COST)


def _running_cost(storage: Storage, product: ReserveProduct, energy_price: float) -> float:
    """Per MW and hour. Calls each way make up a round trip, so each way bears half of its cost."""
    charged_mwh = 1 / (storage.charge_efficiency * storage.discharge_efficiency)
    losses = (charged_mwh - 1) * max(energy_price, 0.0)
    round_trip = storage.wear_cost + charged_mwh * storage.charge_cost + losses
    return product.deployment * round_trip * len(product.directions) / 2


def _is_last_chance(context: Context) -> Flags:
    """For each period, whether no later auction that the site bids in sells it."""
    clock = context.history.clock
    later = clock.stages[clock.stages.index(context.gate.stage) + 1 : -1]
    starts = [
        clock.auction_gate(name, context.day).intervals.start
        for name in later
        if clock.auctions[name].price_series(ENERGY) in context.history
    ]
    return np.array([start < min(starts, default=math.inf) for start, _ in context.periods])


def curves_around(
    problem: TradeProblem, trades: TradePlan, error: Floats, is_last_chance: Flags
) -> list[Curve]:
    """A curve for each period. ``error`` is the usual miss of the forecast.

    A step is priced to be undone at a gain in a later auction. Where no later one sells the period,
    it must also gain on what the charge is worth at midnight.
    """
    prices = np.array([problem.prices[period].mean() for period in problem.periods])
    sides = []
    for sign in (-1, 1):
        spare_mwh = _spare_mwh(problem, trades, sign)
        closing_mwh = trades.soc_mwh.item(-1) - sign * spare_mwh.item(-1) / 2
        to_keep = sign * (_break_even(problem, closing_mwh, sign) - prices)
        break_even = np.where(is_last_chance, to_keep.clip(0), 0.0) + problem.hurdle
        distance = break_even + _SURPRISE * error
        # The steps with most to gain come first and, among equals, the latest.
        gain = error * np.exp(-break_even / error.clip(1e-6))
        order = np.lexsort((-np.arange(len(prices)), -gain))
        mw = _shared_out(problem, trades, sign, spare_mwh, order.tolist())
        sides.append(zip((prices + sign * distance).tolist(), mw, strict=True))
    return [
        Curve((buy, buy, sell, sell), (mw - bought, mw, mw, mw + sold))
        for mw, (buy, bought), (sell, sold) in zip(trades.mw.tolist(), *sides, strict=True)
    ]


def _spare_mwh(problem: TradeProblem, trades: TradePlan, sign: int) -> Floats:
    """By interval, how much less charge the storage could hold (1), or how much more (-1)."""
    edges_mwh, last_mwh = problem.soc_range_mwh[sign < 0], problem.closing[sign < 0]
    spare_mwh: Floats = sign * (trades.soc_mwh - edges_mwh) - problem.margin_mwh
    spare_mwh[-1] = min(spare_mwh[-1], sign * (trades.soc_mwh[-1] - last_mwh))
    if sign > 0:
        spare_mwh = np.minimum(spare_mwh, problem.discharge_spare_mwh(trades.output_mw))
    # Under a taper, a change of charge also changes the power that later trades have.
    return np.zeros_like(spare_mwh) if problem.storage.taper_lines else spare_mwh.clip(0)


def _break_even(problem: TradeProblem, closing_mwh: float, sign: int) -> Floats:
    """For each period, the price at which a trade just pays for its change to the last charge."""
    storage, fees, closing = problem.storage, problem.terms.fees, problem.terms.closing
    assert closing is not None
    worth = closing.slopes.item((closing.intercepts + closing.slopes * closing_mwh).argmin())
    prices = np.zeros(len(problem.prices)) + (
        worth / storage.discharge_efficiency + storage.wear_cost + fees.on_export
        if sign > 0
        else worth * storage.charge_efficiency - storage.charge_cost - fees.on_import
    )
    return np.array([prices[period].mean() for period in problem.periods])


def _shared_out(
    problem: TradeProblem, trades: TradePlan, sign: int, spare_mwh: Floats, order: list[int]
) -> list[float]:
    spare_mwh, mw = spare_mwh.copy(), [0.0] * len(order)
    # The most that one MW moves the charge, which is when it adds to a discharge or cancels one.
    moved_mwh = float(drawn_mwh(problem.storage, 1.0, problem.hours))
    for k in order:
        period = problem.periods[k]
        free_mw = sign * (problem.trade_range_mw[k][sign > 0] - trades.mw.item(k))
        per_mw = moved_mwh * (period.stop - period.start)
        most_mw = min(free_mw, spare_mwh[period.start :].min() / per_mw)
        mw[k] = max(round_mw(most_mw, problem.mw_decimals), 0.0)
        spare_mwh[period.start :] -= mw[k] * per_mw
    return mw
