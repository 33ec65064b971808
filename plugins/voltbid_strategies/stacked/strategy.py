"""Bids across the day-ahead, reserve and real-time markets."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from voltbid import Bid, Context, History, Market, Memo, Storage, Strategy, StressLimit
from voltbid_strategies.shared.charge_value.valuer import Valuer
from voltbid_strategies.shared.connection import for_real_time, within_connection
from voltbid_strategies.shared.terms import require_day_ahead_prices
from voltbid_strategies.stacked.co_optimised import reserve_positions
from voltbid_strategies.stacked.day_ahead import (
    day_ahead_bids,
    energy_offers,
    metered_bids,
    offered_reserves,
)
from voltbid_strategies.stacked.options import StackedOptions
from voltbid_strategies.stacked.paying import paying_bids
from voltbid_strategies.stacked.real_time import RealTimeBidder
from voltbid_strategies.stacked.reserve_forecast import reserve_prices
from voltbid_strategies.stacked.schedule_only import Deliverer
from voltbid_strategies.stacked.spread import Spread, SpreadModel


class Stacked(Strategy):
    """Day-ahead energy where the spread pays, reserves at their cost, and real-time trading."""

    Options = StackedOptions
    options: StackedOptions
    default_forecaster = "lear"

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        require_day_ahead_prices(market)
        self._deliverer, site = None, self.site
        self._storages: Sequence[Storage] = ()
        if obstacle := _obstacle_to_trading(market):
            self._deliverer = Deliverer(market, options, obstacle)
        else:
            keeps_reserves = bool(options.reserves and site.data.reserve_prices)
            self._storages = for_real_time(site, keeps_reserves)
        self._stress = StressLimit(market) if market.max_stress_loss < math.inf else None
        self._spreads = SpreadModel()
        self._spread_by_gate: Memo[Spread] = Memo(maxsize=1)
        self._valuers = {s.name: Valuer(market, s, options) for s in self._storages}
        self._bidders = [
            RealTimeBidder(market, s, self._valuers[s.name], options) for s in self._storages
        ]

    def fit_ahead(self, history: History) -> None:
        for valuer in self._valuers.values():
            valuer.fit_ahead(history)

    def bid(self, context: Context) -> Iterable[Bid]:
        if self._deliverer and self._deliverer.sells_in_turn:
            bids = list(self._deliverer.auction_bids(context))
        else:
            bids = list(super().bid(context))
        if context.gate.stage != "day-ahead":
            return bids
        if self.site.renewable or self.site.load:
            bids = within_connection(self.market, bids)
        if self._deliverer:
            return bids
        positions = []
        if self._takes_positions(context):
            positions = list(reserve_positions(context, self.market, bids, self.options.risk))
        if not self._stress:
            return [*bids, *(offer.bid for offer in positions)]
        sales = energy_offers(context, self._spread(context), bids)
        others = set(bids) - {offer.bid for offer in sales}
        valuers = {storage: self._valuers[storage.name] for storage in self._storages}
        paying = paying_bids(context, self.market, self._stress, valuers, [*sales, *positions])
        fitted = self.market.fit_bids(sorted([*others, *paying]), context.gate)
        return self._stress.restrain(fitted, context)[0]

    def day_ahead(self, context: Context) -> Iterator[Bid]:
        holds_reserves = self.options.reserves and not self._takes_positions(context)
        prices = reserve_prices(context, self.market) if holds_reserves else {}
        if self._deliverer:
            yield from self._deliverer.day_ahead(context, prices)
            return
        spread = self._spread(context)
        # These come first, and so are the first to give way on a full line.
        yield from metered_bids(context, self.market, spread)
        for storage in self._storages:
            valuer = self._valuers[storage.name]
            reserves = offered_reserves(context, self.market, storage, prices)
            yield from day_ahead_bids(
                context, self.market, storage, valuer, spread, reserves, self.options
            )

    def real_time(self, context: Context) -> Iterator[Bid]:
        if self._deliverer:
            yield from self._deliverer.real_time(context)
        for bidder in self._bidders:
            yield from bidder.bids(context)

    def _spread(self, context: Context) -> Spread:
        return self._spread_by_gate.obtain(
            context,
            lambda: self._spreads.spread(context.history, context.day, context.forecast().mean),
        )

    def _takes_positions(self, context: Context) -> bool:
        """Whether the day's reserves are sold as positions, which need no charge."""
        is_financial = self.market.reserves_are_financial(context.day)
        return is_financial and self.options.reserves and not self._deliverer


def _obstacle_to_trading(market: Market) -> str | None:
    if not market.has_real_time_prices:
        return "The site has no real-time prices"
    if market.rules.imbalance == "two-price":
        return "No deviation gains under two-price settlement"
    return None if market.rules.real_time_curves else "The market takes no real-time curves"
