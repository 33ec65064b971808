"""Comparing what a market says that it holds with Standing."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product

from voltbid.daemon.state.standing import StandingOffer, trades
from voltbid.market.bids import Bid
from voltbid.market.curve import Curve, mean_curve
from voltbid.market.fitting import CurveLimits

# Markets round MW and prices, and a file may lean a step by one tick.
_TOLERANCE_MW, _TOLERANCE = 0.051, 0.025


@dataclass
class Comparison:
    taken: list[StandingOffer] = field(default_factory=list)
    """Offers in doubt that turn out to stand."""
    lost: list[StandingOffer] = field(default_factory=list)
    """And those that do not."""
    found: list[Bid] = field(default_factory=list)
    """What stands where no offer of Standing's does, with 0 MW for each that it replaces."""
    foreign: list[Bid] = field(default_factory=list)
    vanished: list[Bid] = field(default_factory=list)


def compare(
    standing: Iterable[StandingOffer],
    held: Sequence[Bid],
    periods: Sequence[tuple[int, int]],
    limits: Callable[[str], CurveLimits],
) -> Comparison:
    """Curves are the same if they trade the same at every price, however the market wrote them."""
    offers, curves = defaultdict(list), defaultdict(list)
    for offer in standing:
        offers[offer.bid.resource, offer.bid.sells, *offer.bid[2:4]].append(offer)
    for bid, period in product(held, periods):
        if bid.start <= period[0] < bid.end:
            curves[bid.resource, bid.sells, *period].append(bid.curve)
    result = Comparison()
    for place in sorted({*offers, *curves}):
        own, there = offers[place], curves[place]
        for choice in _possibilities(own):
            if _are_same([offer.bid.curve for offer in choice], there, limits(place[1])):
                numbers = {offer.bid.product: offer.number for offer in choice}
                result.taken += [offer for offer in choice if offer.state != "accepted"]
                result.lost += [o for o in own if o.number > numbers.get(o.bid.product, 0)]
                break
        else:
            bid = Bid(*place, _total(there))
            idle = {o.bid.product: o.bid._replace(curve=Curve.fixed(0)) for o in own}
            result.found += (idle | {bid.product: bid}).values()
            # Where there was doubt, a delivery that stopped half way explains the difference.
            if all(offer.state == "accepted" for offer in own):
                (result.foreign if trades(bid) else result.vanished).append(bid)
    return result


def _possibilities(offers: Sequence[StandingOffer]) -> Iterable[list[StandingOffer]]:
    """Each set of them that may stand together, newest first. Linked and plain offers add up."""
    choices: dict[str, list[StandingOffer | None]] = defaultdict(lambda: [None])
    for offer in offers:
        if offer.state == "accepted":
            choices[offer.bid.product] = []
        if offer.state != "unknown":
            choices[offer.bid.product].insert(0, offer)
    return ([offer for offer in choice if offer] for choice in product(*choices.values()))


def _are_same(ours: Sequence[Curve], theirs: Sequence[Curve], limits: CurveLimits) -> bool:
    corners = {price for curve in (*ours, *theirs) for price in curve.prices}
    prices = (
        low + (high - low) * share
        for low, high in pairwise(sorted({limits.price_floor, limits.price_cap, *corners}))
        for share in (1 / 3, 2 / 3)
        if high - low > _TOLERANCE
    )
    return all(
        abs(sum(c.mw_at(price) for c in ours) - sum(c.mw_at(price) for c in theirs)) < _TOLERANCE_MW
        for price in prices
    )


def _total(curves: Sequence[Curve]) -> Curve:
    prices, mw = mean_curve(curves or [0.0])
    return Curve(prices, tuple(each * len(curves) for each in mw))
