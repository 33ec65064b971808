"""Holding reserve offers to what each storage may sell."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date

from voltbid.bidding.context import Context
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.exchange.market import Market
from voltbid.market.bids import Bid
from voltbid.market.fitting import round_mw
from voltbid.market.stages import ENERGY

_TOLERANCE = 1e-6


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
            if total_mw > (most_mw := self._most_mw(bid, context)) + _TOLERANCE:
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
