"""The owner's price range, daily cycles and stress loss. Limits on MW are in the ratings."""

import math
from collections.abc import Iterator, Sequence

from voltbid.bidding.budget import sellable_mwh
from voltbid.bidding.context import Context
from voltbid.bidding.stress.limit import StressLimit
from voltbid.errors import InvalidBidError
from voltbid.exchange.market import Market
from voltbid.intervals import HOUR_S, format_utc
from voltbid.market.bids import Bid
from voltbid.market.clock import Gate
from voltbid.market.stages import ENERGY
from voltbid.site.storage import Storage

_TOLERANCE = 1e-3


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
            if sold_mw > 0 and left_mwh[bid.resource] < -_TOLERANCE:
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
            restrained = self._market.fit_bids(self.restrain(restrained, context), context.gate)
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
