"""Joining the curves of short intervals into that of the longer contract that holds them."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from statistics import fmean

from voltbid.market.curve import Curve


def mean_curve(curves: Sequence[Curve | float]) -> Curve:
    """The curve that trades the mean of these curves' MW at every price."""
    parts = [each if isinstance(each, Curve) else Curve.fixed(each) for each in curves]
    prices = sorted({price for each in parts if each.mw[0] != each.mw[-1] for price in each.prices})
    if not prices:
        return Curve.fixed(fmean(each.mw[0] for each in parts))
    points = [
        (price, fmean(side))
        for price in prices
        for side in zip(*(_mw_either_side(each, price) for each in parts), strict=True)
    ]
    return Curve(*zip(*sorted(set(points)), strict=True))


def _mw_either_side(curve: Curve, price: float) -> tuple[float, float]:
    first, beyond = bisect_left(curve.prices, price), bisect_right(curve.prices, price)
    if first < beyond:
        return curve.mw[first], curve.mw[beyond - 1]
    return curve.mw_at(price), curve.mw_at(price)
