"""Bids across the day-ahead, reserve and real-time markets."""

from collections.abc import Iterable, Iterator
from typing import Any

from voltbid import Bid, Context, DiskStore, Floats, History, Market, Storage, Strategy, StressLimit
from voltbid_strategies.shared.charge_value.duties import duty_per_mw
from voltbid_strategies.shared.charge_value.valuer import Valuer
from voltbid_strategies.shared.connection import for_real_time, within_connection
from voltbid_strategies.shared.scheduling.schedule import Schedule, ScheduleOptions
from voltbid_strategies.stacked.auctions.bidder import AuctionBidder, sells_in_turn
from voltbid_strategies.stacked.co_optimised.positions import reserve_positions
from voltbid_strategies.stacked.day_ahead import day_ahead_bids, metered_bids
from voltbid_strategies.stacked.options import StackedOptions
from voltbid_strategies.stacked.premium import Premium
from voltbid_strategies.stacked.real_time import RealTimeBidder
from voltbid_strategies.stacked.reserve_forecast import reserve_prices
from voltbid_strategies.stacked.reserve_pricing import Reserve
from voltbid_strategies.stacked.schedule_only import delivering_curves, scheduled_bids


class Stacked(Strategy):
    """Day-ahead energy where the spread pays, reserves at their cost, and real-time trading."""

    Options = StackedOptions
    options: StackedOptions
    default_forecaster = "lear"

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._obstacle, site = _obstacle_to_trading(market), self.site
        if self._obstacle:
            self._schedule = Schedule(market, ScheduleOptions(time_limit_s=options.time_limit_s))
        keeps_reserves = bool(options.reserves and site.data.reserve_prices)
        self._storages = (
            self._schedule.storages if self._obstacle else for_real_time(site, keeps_reserves)
        )
        self._stress = None if site.limits.max_stress_loss is None else StressLimit(market)
        self._store = DiskStore.from_environment()
        self._valuers = {s.name: Valuer(market, s, options) for s in self._storages}
        self._bidders = {
            s.name: RealTimeBidder(market, s, self._valuers[s.name], options)
            for s in self._storages
        }

    def fit_ahead(self, history: History) -> None:
        for valuer in () if self._obstacle else self._valuers.values():
            valuer.fit_ahead(history)

    def bid(self, context: Context) -> Iterable[Bid]:
        if self._obstacle and sells_in_turn(self.market):
            options = self.options
            bidder = AuctionBidder(self.market, options, options.reserves, options.time_limit_s)
            bids = list(bidder.bids(context))
        else:
            bids = list(super().bid(context))
        if context.gate.stage == "day-ahead" and (self.site.renewable or self.site.load):
            bids = within_connection(self.market, bids)
        if context.gate.stage == "day-ahead" and self._takes_positions(context):
            bids += reserve_positions(context, self.market, tuple(bids), self.options.risk)
        if self._stress:
            return self._stress.restrain(self.market.fit_bids(bids, context.gate), context)[0]
        return bids

    def day_ahead(self, context: Context) -> Iterator[Bid]:
        holds_reserves = self.options.reserves and not self._takes_positions(context)
        prices = reserve_prices(context, self.market) if holds_reserves else {}
        if self._obstacle:
            yield from self._scheduled(context, prices)
            return
        premium = Premium.fit(context.history, context.day)
        # These come first, and so are the first to give way on a full line.
        yield from metered_bids(context, self.market, premium)
        for storage in self._storages:
            valuer, reserves = self._valuers[storage.name], self._reserves(context, storage, prices)
            yield from day_ahead_bids(
                context, self.market, storage, valuer, premium, reserves, self.options, self._store
            )

    def real_time(self, context: Context) -> Iterator[Bid]:
        for storage in self._storages:
            if not self._obstacle:
                yield from self._bidders[storage.name].bids(context)
            elif context.history.names("reserve:"):
                curves = delivering_curves(context, self.market, storage)
                yield from context.bids(storage.name, curves)

    def _takes_positions(self, context: Context) -> bool:
        """Whether the day's reserves are sold as positions, which need no charge."""
        is_financial = self.market.reserves_are_financial(context.day)
        return is_financial and self.options.reserves and not self._obstacle

    def _scheduled(self, context: Context, prices: dict[str, Floats]) -> Iterator[Bid]:
        context.note(f"{self._obstacle}, so stacked schedules the day and delivers it")
        if not prices:
            yield from self._schedule.day_ahead(context)
            return
        for storage in self._storages:
            reserves, limit_s = self._reserves(context, storage, prices), self.options.time_limit_s
            yield from scheduled_bids(context, self.market, storage, reserves, limit_s)

    def _reserves(
        self, context: Context, storage: Storage, prices: dict[str, Floats]
    ) -> list[Reserve]:
        products = [each for name, each in self.market.products.items() if name in prices]
        if not all(self.site.connection.site_range_mw):
            context.note("The connection carries power one way only, so no reserve is offered")
            return []
        # Making room takes discharge, and real-time trades may have spent the day's allowance.
        if storage.max_daily_cycles is not None and any(p.direction == "down" for p in products):
            context.note(f"{storage.name} has a cycle limit, so it offers no downward reserve")
            products = [each for each in products if each.direction == "up"]
        return [
            Reserve(p, duty_per_mw(context, self.market, storage, p, context.day), prices[p.name])
            for p in products
        ]


def _obstacle_to_trading(market: Market) -> str | None:
    if not market.has_real_time_prices:
        return "The site has no real-time prices"
    if market.rules.imbalance == "two-price":
        return "No deviation gains under two-price settlement"
    return None if market.rules.real_time_curves else "The market takes no real-time curves"
