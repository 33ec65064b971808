"""Curves as Nord Pool takes them: from the floor to the cap, with no two points at one price."""

from itertools import pairwise

from voltbid import Curve, CurveLimits, fit_curve, round_mw

# The floor, the cap, and the 0 MW in the middle of a step from buying to selling.
_ADDED_POINTS = 3


def fit_order_curve(curve: Curve, limits: CurveLimits) -> Curve:
    """Each step leans by one tick, so it clears as before at every price the auction can give."""
    fitted = fit_curve(curve, limits._replace(points=limits.points - _ADDED_POINTS))
    floor, cap, tick = limits.price_floor, limits.price_cap, 10.0**-limits.price_decimals
    prices = {floor, cap, *fitted.prices}
    for (price, low_mw), (next_price, high_mw) in pairwise(zip(*fitted, strict=True)):
        if price == next_price:
            if low_mw < 0:
                prices.add(max(round(price - tick, limits.price_decimals) + 0.0, floor))
            if high_mw > 0:
                prices.add(min(round(price + tick, limits.price_decimals) + 0.0, cap))
    points: list[tuple[float, float]] = []
    for price in sorted(prices):
        mw = round_mw(fitted.mw_at(price), limits.mw_decimals)
        if len(points) > 1 and points[-2][1] == mw:
            points.pop()
        points.append((price, mw))
    return Curve(*zip(*points, strict=True))


def order_curve_objection(curve: Curve, limits: CurveLimits) -> str | None:
    if (curve.prices[0], curve.prices[-1]) != (limits.price_floor, limits.price_cap):
        return "Nord Pool needs a point at the price floor and one at the cap"
    if len(set(curve.prices)) < len(curve.prices):
        return "Nord Pool needs a different price for each point"
    return None
