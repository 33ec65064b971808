"""Real-time bids at the marginal value of charge."""

from collections.abc import Iterator, Mapping
from typing import Any

from voltbid import Bid, Context, Forecaster, History, InputError, Market, PriceBands, Strategy
from voltbid_strategies.optimiser.options import ValueOptions
from voltbid_strategies.optimiser.real_time import RealTimeBidder
from voltbid_strategies.optimiser.value import Valuer
from voltbid_strategies.soc_policy.independent import IndependentValuer


class SocPolicy(Strategy):
    """Real-time curves at the marginal value of charge, with no day-ahead position."""

    Options = ValueOptions
    options: ValueOptions

    def __init__(self, market: Market, options: Any) -> None:
        super().__init__(market, options)
        if market.rules.imbalance == "two-price":
            raise InputError(
                f"{self.site.path}: soc-policy trades only in real time, which two-price "
                "settlement never rewards. Choose schedule."
            )
        if not market.has_real_time_prices:
            raise InputError(
                f"{self.site.path}: soc-policy trades at real-time prices, and the site has none. "
                "Choose stacked or, if the market has such prices, add data.real_time_prices."
            )
        valuer = IndependentValuer if options.model == "independent" else Valuer
        self.bidder = RealTimeBidder(market, options, valuer)

    def forecaster_of(self, target: str) -> Forecaster | None:
        is_own = target == "real_time" and self.options.model != "independent"
        return self.bidder.forecaster if is_own else None

    def fit_ahead(self, history: History) -> None:
        self.bidder.fit_ahead(history)

    def price_bands(self, context: Context) -> Mapping[tuple[str, str], PriceBands]:
        return self.bidder.price_bands(context)

    def real_time(self, context: Context) -> Iterator[Bid]:
        return self.bidder.bids(context)
