"""Limit prices for trades that a plan counts on.

A trade that does not clear must be made up for in another period, or undone. So it is worth
making up to the worst price that the forecast allows anywhere in the day, plus the cost of that
further trade, and at no worse one. A tighter limit would often leave half of a cycle standing.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

from voltbid import ENERGY, Bid, Context, Curve, Floats, Market, MarketRules

# Per MWh, in a market that states no restoring_cost.
_FURTHER_TRADE_COST = 15.0


class LimitPrices(NamedTuple):
    sell_from: float
    buy_until: float

    @classmethod
    def of(cls, outcomes: Floats, rules: MarketRules) -> Self:
        """``outcomes`` are the day's possible prices, from the least likely low to high."""
        cost = rules.restoring_cost or _FURTHER_TRADE_COST
        return cls(float(outcomes.min()) - cost, float(outcomes.max()) + cost)

    def applied(self, curve: Curve | float) -> Curve:
        """The curve, without what it would trade beyond these prices."""
        curve = curve if isinstance(curve, Curve) else Curve.fixed(curve)
        curve = curve.mirrored().selling_only_above(-self.buy_until).mirrored()
        return curve.selling_only_above(self.sell_from)


def with_limit_prices(context: Context, market: Market, bids: Iterable[Bid]) -> list[Bid]:
    """Day-ahead bids, limited where the market takes no real-time curves. A load must be served."""
    if market.rules.real_time_curves:
        return list(bids)
    limits = LimitPrices.of(context.forecast().quantiles, market.rules)
    loads = {load.name for load in market.site.load}
    return [
        bid._replace(curve=limits.applied(bid.curve))
        if bid.product == ENERGY and bid.resource not in loads
        else bid
        for bid in bids
    ]
