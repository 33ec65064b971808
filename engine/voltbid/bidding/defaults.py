"""What a resource does in real time when nobody bids for it."""

from collections.abc import Iterator, Sequence

from voltbid.bidding.context import Context
from voltbid.exchange.market import Market
from voltbid.market.auctions import ENERGY
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.curve import Curve
from voltbid.site.model import Site


def default_curves(site: Site, awards: Awards, start: int) -> dict[str, Curve]:
    """A storage delivers its award, and a plant sells whatever it makes."""
    curves = {s.name: Curve.fixed(awards.mw_at(start, s.name)) for s in site.storage}
    return curves | {plant.name: Curve.fixed(plant.power_mw) for plant in site.renewable}


def default_bids(market: Market, context: Context, bids: Sequence[Bid]) -> Iterator[Bid]:
    """A bid for each resource and interval that ``bids`` leave out."""
    site, covered = market.site, {(bid.resource, bid.start) for bid in bids}
    if not site.load and len(covered) == context.intervals.size * len(site.resource_names):
        return
    awards = context.awards(step_s=market.clock.award_step_s)
    for start, end in context.periods:
        for name, curve in default_curves(site, awards, start).items():
            if (name, start) not in covered:
                yield Bid(name, ENERGY, start, end, curve)
