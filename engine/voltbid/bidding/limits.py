"""The owner's price range, cycles and stress loss, and the reserves that a site may sell."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date

from voltbid.bidding.budget import sellable_mwh
from voltbid.bidding.context import Context
from voltbid.bidding.shaping import fit_bids
from voltbid.bidding.stress.limit import StressLimit
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.errors import InvalidBidError
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S, format_utc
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
        self._stress = StressLimit(market) if market.max_stress_loss < math.inf else None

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

    def within_stress_limit(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """Fitted bids that keep every other limit, held to ``max_stress_loss`` too."""
        restrained, is_changed = self._stressed(bids, context)
        if is_changed and context.gate.is_real_time:
            context.note("The real-time bids keep the site's sales covered against a spike")
        elif is_changed:
            text = f"The {context.gate.stage} bids were cut to keep within limits.max_stress_loss"
            context.note(text, "warning")
        return restrained

    def verify_stress_limit(self, bids: Sequence[Bid], context: Context) -> None:
        """Raise ``InvalidBidError`` unless ``within_stress_limit`` would leave these bids alone."""
        for bid in sorted(set(self._stressed(bids, context)[0]) - set(bids)):
            raise InvalidBidError(
                f"{bid.resource} {bid.product} at {format_utc(bid.start)}: a spike could cost "
                "more than limits.max_stress_loss"
            )

    def _stressed(self, bids: Sequence[Bid], context: Context) -> tuple[list[Bid], bool]:
        if not self._stress:
            return list(bids), False
        restrained, is_changed = self._stress.restrain(bids, context)
        if is_changed and self.are_set and context.gate.is_real_time:
            # What is offered at the stress price is bound by the day's cycles like any sale.
            restrained = fit_bids(self._market, self.restrain(restrained, context), context)
        return restrained, is_changed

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
        clock = self._market.clock
        earlier = range(clock.day_start(context.day), context.intervals.start)
        standing_mw = sum(
            max(curve.mw[-1], 0.0)
            for start, curve in context.standing_curves(storage.name).items()
            if start in earlier
        )
        standing_mwh = standing_mw * clock.real_time_step_s / HOUR_S
        return min(context.discharge_left_mwh(storage) - standing_mwh, budget_mwh)


class ReserveLimits:
    def __init__(self, market: Market) -> None:
        self._market = market
        self._storages = {storage.name: storage for storage in market.site.storage}
        self._day: date | None = None
        self._nameplate_mw: dict[tuple[str, str], float] = {}

    def restrain(self, bids: Sequence[Bid], context: Context) -> list[Bid]:
        """Cut each storage's offers of a product, linked or not, to its qualification."""
        offered_mw: dict[tuple[str, str, int], float] = defaultdict(float)
        for bid in bids:
            if bid.product != ENERGY:
                offered_mw[bid.resource, bid.sells, bid.start] += bid.curve.mw[-1]
        limited = list(bids)
        for index, bid in enumerate(bids if offered_mw else ()):
            if bid.product == ENERGY:
                continue
            total_mw = offered_mw[bid.resource, bid.sells, bid.start]
            if total_mw > (most_mw := self._most_mw(bid, context)) + _TOLERANCE_MW:
                decimals = self._market.limits(context.gate, bid.sells).mw_decimals
                own_mw = round_mw(bid.curve.mw[-1] * most_mw / total_mw, decimals)
                limited[index] = bid._replace(curve=bid.curve.at_most(own_mw))
        return limited

    def reasons(
        self, before: Sequence[Bid], after: Sequence[Bid], context: Context
    ) -> Iterator[str]:
        """Why ``restrain`` changed what it did."""
        site = self._market.site
        for name in sorted({a.sells for a, b in zip(before, after, strict=True) if a != b}):
            if self._lacks_buy_back_price(name, context):
                why = "withdrawn: data.real_time_reserve_prices has no such column"
            elif name in site.reserves.max_mw:
                why = "cut to [reserves] max_mw"
            elif site.data.may_price_reserves:
                why = "cut to the default qualification. State your own in [reserves] max_mw"
            else:
                why = "withdrawn: the site has no data.reserve_prices and no [reserves] max_mw"
            yield f"Offers of {name} were {why}"

    def _most_mw(self, bid: Bid, context: Context) -> float:
        market, storage, day = self._market, self._storages[bid.resource], context.day
        if self._lacks_buy_back_price(bid.sells, context):
            return 0.0
        if (available := context.availability(storage)).varies:
            there = available.at(context.intervals.span(bid.start, bid.end)).throughout()
            return market.qualified_mw(storage, bid.sells, day, there)
        if day != self._day:
            self._day, self._nameplate_mw = day, {}
        if (key := (bid.resource, bid.sells)) not in self._nameplate_mw:
            self._nameplate_mw[key] = market.qualified_mw(storage, bid.sells, day)
        return self._nameplate_mw[key]

    def _lacks_buy_back_price(self, product: str, context: Context) -> bool:
        is_financial = self._market.reserves_are_financial(context.day)
        return is_financial and REAL_TIME_RESERVE + product not in context.history
