"""Bids in every stage of the site's market, from the one optimiser."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, Literal

from voltbid import Bid, Context, Forecaster, History, Market, PriceBands, Strategy
from voltbid_strategies.optimiser.auctions import AuctionBidder
from voltbid_strategies.optimiser.envelope import SiteObligations, delivering_bids
from voltbid_strategies.optimiser.holdings import tradable_storages
from voltbid_strategies.optimiser.options import AuctionOptions, ValueOptions
from voltbid_strategies.optimiser.real_time import RealTimeBidder
from voltbid_strategies.shared.terms import require_day_ahead_prices


class StackedOptions(AuctionOptions, ValueOptions):
    model: Literal["markov", "learned", "blend"] = "blend"
    """The model that gives the value of charge in real time, as for ``soc-policy``."""


class Stacked(Strategy):
    """One plan of energy and reserves for each auction, and real-time trading where it can."""

    Options = StackedOptions
    options: StackedOptions
    default_forecaster = "lear"

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        self._real_time = None
        if market.has_real_time_prices and market.rules.imbalance == "single":
            self._real_time = RealTimeBidder(
                market, options, risk=options.risk, sells_reserves=options.reserves
            )
        self._trader = self._real_time if market.trades_in_real_time else None
        if not self._trader:
            require_day_ahead_prices(market)
        self._auctions = AuctionBidder(market, options, self._trader)
        self._obligations = SiteObligations(market, tradable_storages(self.site), shares_line=False)

    def forecaster_of(self, target: str) -> Forecaster | None:
        if target == "real_time" and self._trader:
            return self._trader.forecaster
        return self._auctions.forecaster_of(target)

    def fit_ahead(self, history: History) -> None:
        if self._trader:
            self._trader.fit_ahead(history)

    def price_bands(self, context: Context) -> Mapping[tuple[str, str], PriceBands]:
        return self._trader.price_bands(context) if self._trader else {}

    def bid(self, context: Context) -> Iterable[Bid]:
        return self.real_time(context) if context.gate.is_real_time else self.day_ahead(context)

    def day_ahead(self, context: Context) -> Iterable[Bid]:
        """For any auction."""
        if not self._trader and len(self.market.clock.auctions) == 1:
            context.note(
                "The site cannot trade in real time, so stacked schedules the day and delivers it"
            )
        return self._auctions.bids(context)

    def real_time(self, context: Context) -> Iterable[Bid]:
        if self._trader:
            return self._trader.bids(context)
        # Where trades in the auctions restore the charge, the engine's default delivers the awards.
        if self.market.rules.restoring_cost is not None:
            return ()
        all_due = self._obligations.at(context, context.day + timedelta(1))
        # With one storage's sales out of reach, the others' charge is best spent by its value.
        if self._real_time and len(all_due) > 1 and any(due.is_short for due in all_due):
            return self._real_time.bids(context)
        return delivering_bids(context, all_due)
