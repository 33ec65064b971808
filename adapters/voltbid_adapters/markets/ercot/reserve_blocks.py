"""Reserve offers as ERCOT takes them: blocks of MW, each at one price, five to an hour."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

from voltbid import Bid, Curve, CurveLimits, fit_curve
from voltbid_adapters.markets.ercot.products import SPELLINGS

MOST_BLOCKS = 5


def blocks_of(curve: Curve) -> list[tuple[float, float]]:
    """``(price, mw)`` for each step. What is certain is priced at 0; a slope is cut into steps."""
    blocks = [(0.0, curve.mw[0])]
    for (price, mw), (next_price, next_mw) in pairwise(zip(*curve, strict=True)):
        cuts = 1 if price == next_price else MOST_BLOCKS
        blocks += [
            (price + (next_price - price) * (cut + 0.5) / cuts, (next_mw - mw) / cuts)
            for cut in range(cuts)
        ]
    return [block for block in blocks if block[1]]


def fit_blocks(curve: Curve, limits: CurveLimits, most: int = MOST_BLOCKS) -> Curve:
    if curve.mw[0] < 0:
        # Left for the validator to refuse.
        return fit_curve(curve, limits)
    staircase = Curve.from_blocks(sell=[(max(price, 0.0), mw) for price, mw in blocks_of(curve)])
    fitted = fit_curve(staircase, limits._replace(points=min(limits.points, 2 * most)))
    # A file cannot tell a block at 0 from one that is certain, so a backtest must not either.
    if fitted.prices[:2] == (0, 0):
        return fit_curve(Curve(fitted.prices[1:], fitted.mw[1:]), limits)
    return fitted


def is_blocks(curve: Curve) -> bool:
    return all(a[0] == b[0] or a[1] == b[1] for a, b in pairwise(zip(*curve, strict=True)))


def offers_of(bids: Sequence[Bid]) -> dict[tuple[str, str, int], list[int]]:
    """Where the bids that share their blocks stand, by resource, offer type and hour."""
    offers = defaultdict(list)
    for index, bid in enumerate(bids):
        if bid.product in SPELLINGS:
            offers[bid.resource, SPELLINGS[bid.product].offer_type, bid.start].append(index)
    return offers


def share_blocks(bids: list[Bid], limits: dict[str, CurveLimits]) -> None:
    """Merge blocks of the product that has most, until each offer is within its five."""
    for places in offers_of(bids).values():
        counts = {
            index: len(blocks_of(bids[index].curve))
            for index in sorted(places, key=lambda index: bids[index].product)
        }
        allowed = dict(counts)
        while sum(allowed.values()) > MOST_BLOCKS and max(allowed.values()) > 1:
            allowed[max(allowed, key=allowed.__getitem__)] -= 1
        for index, most in allowed.items():
            if most < counts[index]:
                bid = bids[index]
                bids[index] = bid._replace(curve=fit_blocks(bid.curve, limits[bid.product], most))
