"""Bid curves."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple


class Curve(NamedTuple):
    """MW against price. Positive MW goes to the grid, and neither may fall along the curve.

    The curve is linear between its points and flat beyond its ends, so a step takes two points
    at one price, and a single point takes any price.
    """

    prices: tuple[float, ...]
    """The price of each point: per MWh for energy, and per MW and hour for a reserve."""
    mw: tuple[float, ...]
    """The MW at each point."""

    @classmethod
    def fixed(cls, mw: float) -> Curve:
        """A curve that gives ``mw`` whatever the price. A purchase is negative."""
        return cls((0.0,), (float(mw),))

    @classmethod
    def from_blocks(
        cls,
        buy: Iterable[tuple[float, float]] = (),
        sell: Iterable[tuple[float, float]] = (),
    ) -> Curve:
        """A staircase from ``(price, mw)`` blocks, each with positive MW.

        A buy block is taken below its price and a sell block above it. An infinite price makes a
        block certain, or never taken.
        """
        buy, sell = list(buy), list(sell)
        level = -sum(float(mw) for price, mw in buy if price != -math.inf)
        level += sum(float(mw) for price, mw in sell if price == -math.inf)
        prices: list[float] = []
        levels: list[float] = []
        for price, mw in sorted(buy + sell):
            if mw and not math.isinf(price):
                prices += (float(price), float(price))
                levels += (level, level + float(mw))
                level = levels[-1]
        return cls(tuple(prices), tuple(levels)) if prices else cls.fixed(level)

    def mw_at(self, price: float) -> float:
        """The MW that clears at ``price``. A tie on a step gets the quantity nearest zero."""
        prices, mw = self
        first, beyond = bisect_left(prices, price), bisect_right(prices, price)
        if first < beyond:
            return min(max(mw[first], 0.0), mw[beyond - 1])
        if first == 0:
            return mw[0]
        if first == len(prices):
            return mw[-1]
        share = (price - prices[first - 1]) / (prices[first] - prices[first - 1])
        return mw[first - 1] + share * (mw[first] - mw[first - 1])

    def mirrored(self) -> Curve:
        """Buying as selling: both axes reversed."""
        return Curve(*(tuple(0.0 - value for value in reversed(axis)) for axis in self))

    def at_most(self, top_mw: float) -> Curve:
        """The curve without whatever it offers above ``top_mw``."""
        points = list(zip(*self, strict=True))
        kept = [point for point in points if point[1] <= top_mw]
        if len(kept) == len(points):
            return self
        if not kept:
            return Curve.fixed(top_mw)
        (low_price, low_mw), (high_price, high_mw) = points[len(kept) - 1 : len(kept) + 1]
        price = low_price + (high_price - low_price) * (top_mw - low_mw) / (high_mw - low_mw)
        return Curve(*zip(*kept, (min(price, high_price), top_mw), strict=True))

    def selling_only_above(self, price: float) -> Curve:
        """The curve without whatever it sells at or below ``price``."""
        if price == -math.inf or self.mw_at(price) <= 0:
            return self
        points = [
            *((min(each, price), mw) for each, mw in zip(*self.at_most(0.0), strict=True)),
            (price, 0.0),
            (price, self.mw_at(price)),
            *(point for point in zip(*self, strict=True) if point[0] >= price),
        ]
        return Curve(*zip(*points, strict=True))

    def within(self, low_mw: float, high_mw: float) -> Curve:
        """The curve cut to a range of MW, at unchanged prices."""
        curve = self.at_most(high_mw) if self.mw[-1] > high_mw else self
        return curve.mirrored().at_most(-low_mw).mirrored() if curve.mw[0] < low_mw else curve

    def extended(self, floor: float, cap: float, low_mw: float, high_mw: float) -> Curve:
        """With a step down to ``low_mw`` at ``floor``, and one up to ``high_mw`` at ``cap``."""
        prices, mw = self
        floor, cap = min(floor, prices[0]), max(cap, prices[-1])
        return Curve(
            (floor, floor, *prices, cap, cap),
            (min(low_mw, mw[0]), mw[0], *mw, mw[-1], max(high_mw, mw[-1])),
        )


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
