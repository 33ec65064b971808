"""The shapes that ERCOT takes: energy curves, and reserve offers as five blocks to an hour."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

from voltbid import (
    LINKED,
    Bid,
    Curve,
    CurveLimits,
    OfferBlock,
    ReserveProduct,
    fit_curve,
    offer_blocks,
)
from voltbid_adapters.markets.ercot.rules import SPELLINGS

LEAST_PLANT_MW = 1.0
"""What a generator's curve must reach. One hour that does not voids the resource's whole offer."""


def fit_energy(curve: Curve, limits: CurveLimits) -> Curve:
    fitted = fit_curve(curve, limits)
    if _lacks_gap(fitted):
        return fit_curve(_with_gap(fitted, limits), limits)
    if _lacks_anchor(fitted, limits):
        return _anchored(fitted, limits)
    return fitted


def energy_objection(curve: Curve, limits: CurveLimits) -> str | None:
    if _lacks_gap(curve):
        return "ERCOT needs a price gap across 0 MW"
    if _lacks_anchor(curve, limits):
        return "ERCOT needs MW that are certain to be priced at the floor or the cap"
    for axis in curve:
        for index in range(2, len(axis)):
            if axis[index] == axis[index - 2]:
                return "ERCOT takes no three points in a row at one price or one MW"
    return None


def reaching_least_mw(curve: Curve, limits: CurveLimits) -> Curve:
    """A plant's curve, with the MW that it lacks offered at the cap."""
    if curve.mw[-1] >= LEAST_PLANT_MW:
        return curve
    prices, mw = fit_energy(curve, limits._replace(points=limits.points - 2))
    cap = limits.price_cap
    return fit_energy(Curve((*prices, cap, cap), (*mw, mw[-1], LEAST_PLANT_MW)), limits)


def _lacks_gap(curve: Curve) -> bool:
    prices, mw = curve
    if not mw[0] < 0 < mw[-1]:
        return False
    if (zeros := mw.count(0.0)) < 2:
        return True
    first = mw.index(0.0)
    return prices[first] == prices[first + zeros - 1]


def _with_gap(curve: Curve, limits: CurveLimits) -> Curve:
    """Part the dearest charge from the cheapest discharge by one tick."""
    prices, mw = curve
    after = next(index for index, each in enumerate(mw) if each >= 0)
    share = mw[after] / (mw[after] - mw[after - 1])
    crossing = prices[after] - share * (prices[after] - prices[after - 1])
    tick = 10.0**-limits.price_decimals
    sell_from = min(round(crossing, limits.price_decimals) + tick, limits.price_cap)
    buy_until = max(sell_from - tick, limits.price_floor)
    points = list(zip(prices, mw, strict=True))
    parted = [
        *((min(price, buy_until), each) for price, each in points if each < 0),
        (buy_until, 0.0),
        (sell_from, 0.0),
        *((max(price, sell_from), each) for price, each in points if each > 0),
    ]
    return Curve(*zip(*parted, strict=True))


def _lacks_anchor(curve: Curve, limits: CurveLimits) -> bool:
    """Our curves are flat beyond their ends, but an offer clears nothing below its first price."""
    prices, mw = curve
    if mw[0] > 0:
        return prices[0] > limits.price_floor
    return mw[-1] < 0 and prices[-1] < limits.price_cap


def _anchored(curve: Curve, limits: CurveLimits) -> Curve:
    if len(curve.mw) == limits.points:
        curve = fit_curve(curve, limits._replace(points=limits.points - 1))
        if not _lacks_anchor(curve, limits):
            return curve
    prices, mw = curve
    if mw[0] > 0:
        return Curve((limits.price_floor, *prices), (mw[0], *mw))
    return Curve((*prices, limits.price_cap), (*mw, mw[-1]))


MOST_BLOCKS = 5
_LEAST_MW = 0.1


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
        if bid.sells in SPELLINGS:
            offers[bid.resource, SPELLINGS[bid.sells].offer_type, bid.start].append(index)
    return offers


def with_token(blocks: Sequence[OfferBlock], prices: Mapping[str, float]) -> list[OfferBlock]:
    """The blocks, with as few MW as can be also offered at ``prices`` for the products left out."""
    missing = {p: price for p, price in prices.items() if all(p not in b.prices for b in blocks)}
    if not missing:
        return list(blocks)
    if not blocks:
        return [OfferBlock(_LEAST_MW, missing)]
    at = min(range(len(blocks)), key=lambda index: blocks[index].mw)
    mw, own = blocks[at]
    rest_mw = round(mw - _LEAST_MW, 1) if len(blocks) < MOST_BLOCKS else 0.0
    parts = OfferBlock(mw - rest_mw, {**own, **missing}), OfferBlock(rest_mw, own)
    return [*blocks[:at], *(part for part in parts if part.mw), *blocks[at + 1 :]]


def share_blocks(
    bids: list[Bid], limits: Mapping[str, CurveLimits], products: Mapping[str, ReserveProduct]
) -> None:
    """Merge blocks of the product or linked group that has most, until each offer has five."""
    for places in offers_of(bids).values():
        groups: dict[str, list[int]] = defaultdict(list)
        for index in sorted(places, key=lambda index: bids[index].product):
            groups[LINKED if bids[index].is_linked else bids[index].product].append(index)
        # Each block ends at a level of MW of its own, so most offers are known to fit.
        levels = [{mw for i in each for mw in bids[i].curve.mw if mw} for each in groups.values()]
        if sum(map(len, levels)) <= MOST_BLOCKS:
            continue
        blocks = {k: offer_blocks((bids[i] for i in each), products) for k, each in groups.items()}
        allowed = {name: len(each) for name, each in blocks.items()}
        while sum(allowed.values()) > MOST_BLOCKS and max(allowed.values()) > 1:
            allowed[max(allowed, key=allowed.__getitem__)] -= 1
        for name in (name for name, most in allowed.items() if most < len(blocks[name])):
            merged = _merged(blocks[name], allowed[name]) if name == LINKED else ()
            for index in groups[name]:
                bid = bids[index]
                steps = [(b.prices[bid.sells], b.mw) for b in merged if bid.sells in b.prices]
                curve = Curve.from_blocks(sell=steps) if merged else bid.curve
                bids[index] = bid._replace(
                    curve=fit_blocks(curve, limits[bid.sells], allowed[name])
                )


def _merged(blocks: Sequence[OfferBlock], most: int) -> list[OfferBlock]:
    """Join the neighbours that differ least. A product that only one of them offers is dropped."""

    def change(pair: Sequence[OfferBlock]) -> tuple[float, float]:
        low, high = pair
        moved = sum(price - low.prices[name] for name, price in high.prices.items())
        return low.mw * (len(low.prices) - len(high.prices)), moved * min(low.mw, high.mw)

    blocks = list(blocks)
    while len(blocks) > most:
        index = min(range(len(blocks) - 1), key=lambda index: change(blocks[index : index + 2]))
        low, high = blocks[index : index + 2]
        share = high.mw / (low.mw + high.mw)
        prices = {
            p: low.prices[p] + (top - low.prices[p]) * share for p, top in high.prices.items()
        }
        blocks[index : index + 2] = [OfferBlock(low.mw + high.mw, prices)]
    return blocks
