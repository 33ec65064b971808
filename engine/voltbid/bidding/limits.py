"""The owner's price range and cycles, and the reserves that a site may sell."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from voltbid.bidding.budget import sellable_mwh, standing_mwh
from voltbid.bidding.context import Context
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S, Intervals
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.market.fitting import round_mw
from voltbid.market.stages import ENERGY
from voltbid.site.storage import Storage

_TOLERANCE_MWH, _TOLERANCE_MW = 1e-3, 1e-6


class OwnerLimits:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._limits = limits = market.site.limits
        bounds = (limits.min_sell_price, limits.max_buy_price, limits.max_daily_cycles)
        self.are_set = any(bound is not None for bound in bounds)
        self.are_set |= any(storage.budget for storage in market.site.storage)
        self._storages = {storage.name: storage for storage in market.site.storage}
        self._loads = {load.name for load in market.site.load}

    def restrain(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """Withdraw what lies outside the price range, or beyond the day's remaining cycles."""
        gate, restrained = context.gate, []
        sell_from, buy_until = self._price_range(gate)
        left_mwh = {name: self._left_mwh(each, context) for name, each in self._storages.items()}
        for bid in sorted(bids, key=lambda bid: bid.start):
            curve = bid.curve
            if self._covers(bid):
                curve = curve.mirrored().selling_only_above(-buy_until).mirrored()
                curve = curve.selling_only_above(sell_from)
                if gate.is_real_time and bid.resource in left_mwh:
                    hours = gate.intervals.step_hours
                    curve = curve.at_most(max(left_mwh[bid.resource], 0.0) / hours)
                    left_mwh[bid.resource] -= max(curve.mw[-1], 0.0) * hours
            restrained.append(bid._replace(curve=curve))
        return restrained

    def breaches(self, bids: Sequence[Bid], context: Context) -> Iterator[tuple[Bid, str]]:
        """Each fitted bid that breaks a limit, and how."""
        gate = context.gate
        sell_from, buy_until = self._price_range(gate)
        left_mwh = {name: self._left_mwh(each, context) for name, each in self._storages.items()}
        for bid in filter(self._covers, bids):
            if sell_from > -math.inf and bid.curve.mw_at(sell_from) > 0:
                yield bid, f"it sells below limits.min_sell_price ({sell_from:g})"
            if buy_until < math.inf and bid.curve.mw_at(buy_until) < 0:
                yield bid, f"it buys above limits.max_buy_price ({buy_until:g})"
            if bid.resource not in left_mwh:
                continue
            # In an auction a curve is only an option to sell, so just its certain part counts.
            sold_mw = bid.curve.mw[-1 if gate.is_real_time else 0]
            left_mwh[bid.resource] -= max(sold_mw, 0.0) * (bid.end - bid.start) / HOUR_S
            if sold_mw > 0 and left_mwh[bid.resource] < -_TOLERANCE_MWH:
                yield bid, "the day's sales pass limits.max_daily_cycles or the yearly budget"

    def _covers(self, bid: Bid) -> bool:
        return bid.product == ENERGY and bid.resource not in self._loads

    def _price_range(self, gate: Gate) -> tuple[float, float]:
        """The lowest price to sell at and the highest to buy at, on the market's ticks."""
        sell_from, buy_until = -math.inf, math.inf
        if gate.is_real_time and not self._market.rules.real_time_curves:
            return sell_from, buy_until
        market = self._market.limits(gate)
        ticks = 10**market.price_decimals
        if (price := self._limits.min_sell_price) is not None and price > market.price_floor:
            sell_from = math.ceil(round(price * ticks, 6)) / ticks
        if (price := self._limits.max_buy_price) is not None and price < market.price_cap:
            buy_until = math.floor(round(price * ticks, 6)) / ticks
        return min(sell_from, market.price_cap), max(buy_until, market.price_floor)

    def _left_mwh(self, storage: Storage, context: Context) -> float:
        """What the day may still discharge, if every standing bid is called in full."""
        budget_mwh = sellable_mwh(context, storage) if context.gate.is_real_time else math.inf
        if self._limits.max_daily_cycles is None:
            return budget_mwh
        offered_mwh = standing_mwh(context, storage, context.day)
        return min(context.discharge_left_mwh(storage) - offered_mwh, budget_mwh)


def qualified(market: Market, bids: Sequence[Bid], context: Context) -> tuple[list[Bid], set[str]]:
    """With each storage's offers of a product, linked or not, cut to its qualification, and why."""
    limited, reasons, offers = list(bids), set(), defaultdict(list)
    for index, bid in enumerate(bids):
        if bid.product != ENERGY:
            offers[bid.resource, bid.sells, bid.start, bid.end].append(index)
    for (name, product, start, end), own in offers.items():
        most_mw, why = _qualification(market, context, name, product, start, end)
        if (total_mw := sum(bids[n].curve.mw[-1] for n in own)) > most_mw + _TOLERANCE_MW:
            decimals = market.limits(context.gate, product).mw_decimals
            reasons.add(f"Offers of {product} were {why}")
            for n, curve in ((n, bids[n].curve) for n in own):
                own_mw = round_mw(curve.mw[-1] * most_mw / total_mw, decimals)
                limited[n] = bids[n]._replace(curve=curve.at_most(own_mw))
    return limited, reasons


def _qualification(
    market: Market, context: Context, name: str, product: str, start: int, end: int
) -> tuple[float, str]:
    site, day = market.site, context.day
    if market.reserves_are_financial(day) and REAL_TIME_RESERVE + product not in context.history:
        return 0.0, "withdrawn: data.real_time_reserve_prices has no such column"
    storage = site.storage[site.resource_names.index(name)]
    there = context.history.availability(storage, Intervals(start, end, end - start)).throughout()
    mw = market.qualified_mw(storage, product, day, there)
    if product in site.reserves.max_mw:
        return mw, "cut to [reserves] max_mw"
    if site.data.may_price_reserves:
        return mw, "cut to the default qualification. State your own in [reserves] max_mw"
    return mw, "withdrawn: the site has no data.reserve_prices and no [reserves] max_mw"
