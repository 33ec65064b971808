"""Limit prices for trades that a plan counts on.

A trade that does not clear must be made up for in another period, or undone. So it is worth
making up to the worst price that the forecast allows anywhere in the day, plus the cost of that
further trade, and at no worse one. A tighter limit would often leave half of a cycle standing.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, Self

from voltbid import ENERGY, Bid, Context, Curve, Floats, Market, MarketRules, Site

# Per MWh, in a market that states no restoring_cost.
_FURTHER_TRADE_COST = 15.0
_NOISE_MW = 1e-6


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

    def on(self, site: Site, bids: Iterable[Bid]) -> list[Bid]:
        """A load must be served, and trades that offset each other on the line clear together."""
        bids, loads, line = list(bids), {load.name for load in site.load}, site.connection
        bought_mw, sold_mw = defaultdict[int, float](float), defaultdict[int, float](float)
        for bid in (each for each in bids if each.product == ENERGY):
            bought_mw[bid.start] -= min(bid.curve.mw[0], 0.0)
            sold_mw[bid.start] += max(bid.curve.mw[-1], 0.0)
        return [
            bid._replace(curve=self.applied(bid.curve))
            if bid.product == ENERGY
            and bid.resource not in loads
            and bought_mw[bid.start] <= line.max_import_mw + _NOISE_MW
            and sold_mw[bid.start] <= line.max_export_mw + _NOISE_MW
            else bid
            for bid in bids
        ]


def with_limit_prices(context: Context, market: Market, bids: Iterable[Bid]) -> list[Bid]:
    """Day-ahead bids, limited where the market takes no real-time curves."""
    if market.rules.real_time_curves:
        return list(bids)
    return LimitPrices.of(context.forecast().quantiles, market.rules).on(market.site, bids)
