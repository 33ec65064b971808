"""How much of each reserve a site may offer."""

from collections import defaultdict
from collections.abc import Sequence

from voltbid.bidding.context import Context
from voltbid.data.history import REAL_TIME_RESERVE
from voltbid.exchange.market import Market
from voltbid.market.auctions import ENERGY
from voltbid.market.bids import Bid
from voltbid.market.fitting import round_mw

_TOLERANCE = 1e-6


def within_reserve_limits(market: Market, context: Context, bids: Sequence[Bid]) -> list[Bid]:
    """Cut the offers of each product, in proportion, to the site's ``[reserves] max_mw``."""
    offered_mw: dict[tuple[str, int], float] = defaultdict(float)
    for bid in bids:
        if bid.product != ENERGY:
            offered_mw[bid.sells, bid.start] += bid.curve.mw[-1]
    limited = list(bids)
    for index, bid in enumerate(bids if offered_mw else ()):
        if bid.product == ENERGY:
            continue
        most_mw, total_mw = _most_mw(market, context, bid.sells), offered_mw[bid.sells, bid.start]
        if total_mw > most_mw + _TOLERANCE:
            decimals = market.limits(context.gate, bid.sells).mw_decimals
            own_mw = round_mw(bid.curve.mw[-1] * most_mw / total_mw, decimals)
            limited[index] = bid._replace(curve=bid.curve.at_most(own_mw))
    return limited


def cut_reasons(
    market: Market, context: Context, before: Sequence[Bid], after: Sequence[Bid]
) -> list[str]:
    """Why ``within_reserve_limits`` changed what it did."""
    cut = sorted({old.sells for old, new in zip(before, after, strict=True) if old != new})
    return [
        f"Offers of {product} were withdrawn: data.real_time_reserve_prices has no such column"
        if _lacks_buy_back_price(market, context, product)
        else f"Offers of {product} were cut to [reserves] max_mw"
        for product in cut
    ]


def _most_mw(market: Market, context: Context, product: str) -> float:
    if _lacks_buy_back_price(market, context, product):
        return 0.0
    return market.site.reserves.most_mw(product)


def _lacks_buy_back_price(market: Market, context: Context, product: str) -> bool:
    is_financial = market.reserves_are_financial(context.day)
    return is_financial and REAL_TIME_RESERVE + product not in context.history
