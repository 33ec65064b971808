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
    """Day-ahead bids, limited where the market takes no real-time curves.

    A load must be served. Trades that fit the line only because they offset must clear together.
    """
    if market.rules.real_time_curves:
        return list(bids)
    limits, site = LimitPrices.of(context.forecast().quantiles, market.rules), market.site
    bids, loads = list(bids), {load.name for load in site.load}

    def fits_apart(start: int) -> bool:
        curves = [bid.curve for bid in bids if bid.product == ENERGY and bid.start == start]
        bought_mw = -sum(min(curve.mw[0], 0.0) for curve in curves)
        sold_mw = sum(max(curve.mw[-1], 0.0) for curve in curves)
        return (
            bought_mw <= site.connection.max_import_mw and sold_mw <= site.connection.max_export_mw
        )

    return [
        bid._replace(curve=limits.applied(bid.curve))
        if bid.product == ENERGY and bid.resource not in loads and fits_apart(bid.start)
        else bid
        for bid in bids
    ]
