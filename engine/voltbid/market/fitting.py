"""Fitting a curve to a market's price range, precision and number of points."""

import math
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from voltbid.market.curve import Curve

_Point: TypeAlias = tuple[float, float]
# Solver noise, in MW ticks, that must not cost a whole tick when rounding towards zero.
_TICK_TOLERANCE = 1e-4


class CurveLimits(NamedTuple):
    points: int
    price_floor: float
    price_cap: float
    price_decimals: int
    mw_decimals: int


def round_mw(mw: float, decimals: int) -> float:
    """Round towards zero, so that rounding never exceeds a rating."""
    ticks_per_mw: int = 10**decimals
    return int(mw * ticks_per_mw + math.copysign(_TICK_TOLERANCE, mw)) / ticks_per_mw


def fit_curve(curve: Curve, limits: CurveLimits) -> Curve:
    """The nearest curve within ``limits``. A staircase stays a staircase."""
    points = _tidy(_rounded(_within_range(curve, limits), limits))
    if len(points) > limits.points:
        is_staircase = all(a[0] == b[0] or a[1] == b[1] for a, b in pairwise(points))
        shorten = _merge_steps if is_staircase else _drop_corners
        points = _tidy(_rounded(shorten(_split_at_zero(points), limits.points), limits))
    if len(points) == 1:
        return _price_taking(points[0][1], limits)
    return Curve(*zip(*points, strict=True))


def _price_taking(mw: float, limits: CurveLimits) -> Curve:
    if mw == 0:
        return Curve((min(max(0.0, limits.price_floor), limits.price_cap),), (0.0,))
    return Curve((limits.price_floor if mw > 0 else limits.price_cap,), (mw,))


def _within_range(curve: Curve, limits: CurveLimits) -> list[_Point]:
    points = list(zip(*curve, strict=True))
    floor, cap = limits.price_floor, limits.price_cap
    if floor <= curve.prices[0] and curve.prices[-1] <= cap:
        return points
    points += [(bound, curve.mw_at(bound)) for bound in (floor, cap)]
    return [(min(max(price, floor), cap), mw) for price, mw in sorted(points)]


def _rounded(points: list[_Point], limits: CurveLimits) -> list[_Point]:
    price_decimals, mw_decimals = limits.price_decimals, limits.mw_decimals
    # Adding zero turns -0.0, which a file would show, into 0.0.
    return [(round(p, price_decimals) + 0.0, round_mw(mw, mw_decimals)) for p, mw in points]


def _tidy(points: list[_Point]) -> list[_Point]:
    """Drop the points that change nothing: repeats, flat ends and the middle of straight runs."""
    kept = points[:1]
    for point in points[1:]:
        if point == kept[-1]:
            continue
        if len(kept) == 1:
            redundant = point[1] == kept[0][1]
        else:
            redundant = point[0] == kept[-2][0] or point[1] == kept[-2][1]
        if redundant:
            kept.pop()
        kept.append(point)
    if len(kept) > 1 and kept[-1][1] == kept[-2][1]:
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

    while 2 * len(steps) > limit:
        index = min(range(len(steps) - 1), key=area_moved)
        (price, low, middle), (next_price, _, high) = steps[index : index + 2]
        mean_price = price + (next_price - price) * (high - middle) / (high - low)
        steps[index : index + 2] = [(min(mean_price, next_price), low, high)]
    return [point for price, low, high in steps for point in ((price, low), (price, high))]


def _drop_corners(points: list[_Point], limit: int) -> list[_Point]:
    """Visvalingam's rule: drop the corner of least area, keeping the ends and those at 0 MW."""

    def corner_area(index: int) -> float:
        (p0, q0), (p1, q1), (p2, q2) = points[index - 1 : index + 2]
        return math.inf if q1 == 0 else abs((p1 - p0) * (q2 - q0) - (p2 - p0) * (q1 - q0))

    while len(points) > limit:
        del points[min(range(1, len(points) - 1), key=corner_area)]
    return points
