"""Fitting a curve to a market's price range, precision and number of points."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from voltbid.market.curve import Curve

_Point: TypeAlias = tuple[float, float]
# Solver noise, in MW ticks, that must not cost a whole tick when rounding towards zero.
_TICK_TOLERANCE = 1e-4


class CurveLimits(NamedTuple):
    """What a market allows a curve to be."""

    points: int
    """The most points that it may have."""
    price_floor: float
    """The lowest price."""
    price_cap: float
    """The highest price."""
    price_decimals: int
    """The decimals of a price."""
    mw_decimals: int
    """The decimals of a quantity in MW."""


def round_mw(mw: float, decimals: int) -> float:
    """Round ``mw`` to so many ``decimals`` towards zero, so that it never exceeds a rating."""
    ticks_per_mw: int = 10**decimals
    return int(mw * ticks_per_mw + math.copysign(_TICK_TOLERANCE, mw)) / ticks_per_mw


def fit_curve(curve: Curve, limits: CurveLimits) -> Curve:
    """The nearest curve to ``curve`` that is within ``limits``. A staircase stays a staircase."""
    if curve.mw[0] == curve.mw[-1]:
        return _price_taking(round_mw(curve.mw[0], limits.mw_decimals), limits)
    points = _rounded(_within_range(curve, limits), limits)
    if len(points) > limits.points:
        is_staircase = all(a[0] == b[0] or a[1] == b[1] for a, b in pairwise(points))
        shorten = _merge_steps if is_staircase else _drop_corners
        points = _rounded(shorten(_split_at_zero(points), limits.points), limits)
    if len(points) == 1:
        return _price_taking(points[0][1], limits)
    return Curve(*zip(*points, strict=True))


def _price_taking(mw: float, limits: CurveLimits) -> Curve:
    if mw == 0:
        return Curve((min(max(0.0, limits.price_floor), limits.price_cap),), (0.0,))
    return Curve((limits.price_floor if mw > 0 else limits.price_cap,), (mw,))


def _within_range(curve: Curve, limits: CurveLimits) -> Iterable[_Point]:
    points = zip(*curve, strict=True)
    floor, cap = limits.price_floor, limits.price_cap
    if floor <= curve.prices[0] and curve.prices[-1] <= cap:
        return points
    bounds = [(bound, curve.mw_at(bound)) for bound in (floor, cap)]
    return [(min(max(price, floor), cap), mw) for price, mw in sorted([*points, *bounds])]


def _rounded(points: Iterable[_Point], limits: CurveLimits) -> list[_Point]:
    """Round, and drop what changes nothing: repeats, flat ends and the middle of straight runs."""
    ticks_per_unit, ticks_per_mw = 10**limits.price_decimals, 10**limits.mw_decimals
    kept: list[_Point] = []
    last_price = last_mw = earlier_price = earlier_mw = math.nan
    for price, mw in points:
        price = round(price * ticks_per_unit) / ticks_per_unit
        # round_mw, written out: this loop runs for every point of every real-time bid.
        noise = _TICK_TOLERANCE if mw > 0 else -_TICK_TOLERANCE
        mw = int(mw * ticks_per_mw + noise) / ticks_per_mw
        if price == earlier_price or mw == earlier_mw or (mw == last_mw and len(kept) == 1):
            kept[-1] = (price, mw)
        elif price != last_price or mw != last_mw:
            kept.append((price, mw))
            earlier_price, earlier_mw = last_price, last_mw
        last_price, last_mw = price, mw
    if last_mw == earlier_mw:
        kept.pop()
    return kept


def _split_at_zero(points: list[_Point]) -> list[_Point]:
    for index, ((low_price, low_mw), (high_price, high_mw)) in enumerate(pairwise(points), 1):
        if low_mw < 0 < high_mw:
            zero = (low_price - low_mw * (high_price - low_price) / (high_mw - low_mw), 0.0)
            return [*points[:index], zero, *points[index:]]
    return points


def _merge_steps(points: list[_Point], limit: int) -> list[_Point]:
    """Merge the neighbouring steps that differ least, at their mean price, never across 0 MW."""
    steps = [(a[0], a[1], b[1]) for a, b in pairwise(points) if b[1] > a[1]]

    def area_moved(index: int) -> float:
        (price, low, middle), (next_price, _, high) = steps[index : index + 2]
        if middle == 0:
            return math.inf
        return (next_price - price) * (middle - low) * (high - middle) / (high - low)

    areas = [area_moved(index) for index in range(len(steps) - 1)]
    while 2 * len(steps) > limit:
        index = areas.index(min(areas))
        (price, low, middle), (next_price, _, high) = steps[index : index + 2]
        mean_price = price + (next_price - price) * (high - middle) / (high - low)
        steps[index : index + 2] = [(min(mean_price, next_price), low, high)]
        _renew_around(index, areas, area_moved)
    return [point for price, low, high in steps for point in ((price, low), (price, high))]


def _drop_corners(points: list[_Point], limit: int) -> list[_Point]:
    """Visvalingam's rule: drop the corner of least area, keeping the ends and those at 0 MW."""

    def corner_area(index: int) -> float:
        (p0, q0), (p1, q1), (p2, q2) = points[index : index + 3]
        return math.inf if q1 == 0 else abs((p1 - p0) * (q2 - q0) - (p2 - p0) * (q1 - q0))

    areas = [corner_area(index) for index in range(len(points) - 2)]
    while len(points) > limit:
        index = areas.index(min(areas))
        del points[index + 1]
        _renew_around(index, areas, corner_area)
    return points


def _renew_around(spent: int, areas: list[float], area_at: Callable[[int], float]) -> None:
    """Only the two neighbours of what was removed change their area."""
    del areas[spent]
    if spent:
        areas[spent - 1] = area_at(spent - 1)
    if spent < len(areas):
        areas[spent] = area_at(spent)
