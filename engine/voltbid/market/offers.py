"""Reserve offers as blocks of MW, which is how linked offers clear."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from itertools import pairwise
from typing import NamedTuple

from voltbid.market.bids import Bid
from voltbid.market.curve import Curve
from voltbid.market.rules import MarketRules, ReserveProduct
from voltbid.market.stages import ENERGY
from voltbid.site.model import Site

_STEPS_IN_A_SLOPE = 5
# What an offer at 0 gains at a price of 0. It stands for "any price", and so must win there.
_CERTAIN_SURPLUS = 1e-5


class OfferBlock(NamedTuple):
    """MW that are sold once at most, as any one of the products that have a price."""

    mw: float
    """The size of the block."""
    prices: Mapping[str, float]
    """By product, the price that is asked per MW and hour."""

    def surpluses(self, clearing_prices: Mapping[str, float]) -> dict[str, float]:
        """By product, the gain per MW and hour where the block wins. A NaN price wins nothing."""
        return {
            product: gain
            for product, price in self.prices.items()
            if product in clearing_prices
            and (gain := clearing_prices[product] - (price or -_CERTAIN_SURPLUS)) > 0
        }


def offer_blocks(bids: Iterable[Bid], products: Mapping[str, ReserveProduct]) -> list[OfferBlock]:
    """One resource's reserve offers for one period, as blocks that add up.

    Certain MW are priced at the floor, and a slope is cut into steps. Energy bids are ignored.

    Args:
        bids: The bids of one resource for one period.
        products: The market's reserve products, by name.
    """
    groups: dict[tuple[bool, str], dict[str, Curve]] = defaultdict(dict)
    for bid in sorted(bid for bid in bids if bid.product != ENERGY):
        group = products[bid.sells].direction if bid.is_linked else bid.sells
        groups[bid.is_linked, group][bid.sells] = bid.curve
    return [block for curves in groups.values() for block in _stacked(curves, products)]


def steps_of(curve: Curve) -> Iterator[tuple[float, float, float]]:
    """The price, and the MW from which and up to which, of each rise in a curve."""
    for (price, mw), (next_price, next_mw) in pairwise(zip(*curve, strict=True)):
        if next_mw > mw and price == next_price:
            yield price, mw, next_mw
        elif next_mw > mw:
            for cut in range(_STEPS_IN_A_SLOPE):
                low, high = cut / _STEPS_IN_A_SLOPE, (cut + 1) / _STEPS_IN_A_SLOPE
                edges_mw = (mw * (1 - share) + next_mw * share for share in (low, high))
                yield price + (next_price - price) * (low + high) / 2, *edges_mw  # type: ignore[misc]


def reserves_are_financial(site: Site, rules: MarketRules, day: date) -> bool:
    """Whether the day's reserve awards are bought back in real time, instead of being held."""
    return site.data.real_time_reserve_prices is not None and bool(rules.real_time_on(day).reserves)


def _stacked(
    curves: Mapping[str, Curve], products: Mapping[str, ReserveProduct]
) -> Iterator[OfferBlock]:
    """A block for each stretch of MW over which none of the curves changes its price."""
    tops = {
        product: [
            (curve.mw[0], products[product].price_floor),
            *((top, price) for price, _, top in steps_of(curve)),
        ]
        for product, curve in curves.items()
    }
    edges = sorted({0.0, *(top for steps in tops.values() for top, _ in steps)})
    for low_mw, high_mw in pairwise(edges):
        prices = {
            product: next(price for top, price in steps if top >= high_mw)
            for product, steps in tops.items()
            if steps[-1][0] >= high_mw
        }
        yield OfferBlock(high_mw - low_mw, prices)
