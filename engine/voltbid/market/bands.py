"""Price bands, which are fixed for a day, and the volume bands that a curve puts in them."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from voltbid.arrays import Floats
from voltbid.market.curve import Curve
from voltbid.market.fitting import CurveLimits, fit_curve, round_mw

# Gaps between prices count in full up to about this price, and by their ratio beyond it.
_ORDINARY_PRICE = 50.0
# Chosen on 2024 in New South Wales and Tasmania. The first is a share of the price, and the others
# are on the scale of its inverse hyperbolic sine.
_USUAL_MOVE, _BLUR, _SPIKE_DENSITY = 0.05, 0.25, 0.005
_CELLS = 200


class PriceBands(NamedTuple):
    """The only prices at which a resource may trade one product on one day. Each side rises."""

    buy: tuple[float, ...] = ()
    """MW in one of these bands are bought below its price. A reserve has none."""
    sell: tuple[float, ...] = ()
    """MW in one of these bands are sold above its price."""

    def volumes(self, curve: Curve) -> tuple[list[float], list[float]]:
        """The MW that a fitted curve has in each band to buy, and in each band to sell."""
        buy, sell = dict.fromkeys(self.buy, 0.0), dict.fromkeys(self.sell, 0.0)
        for (price, mw), (_, next_mw) in pairwise(zip(*curve, strict=True)):
            if next_mw > mw:
                (buy if mw < 0 else sell)[price] += next_mw - mw
        return list(buy.values()), list(sell.values())


DayBands: TypeAlias = Mapping[tuple[str, str], PriceBands]
"""By resource and product."""


def fit_to_bands(
    curve: Curve,
    bands: PriceBands,
    limits: CurveLimits,
    range_mw: tuple[float, float] = (-math.inf, math.inf),
    likely_price: float = math.nan,
) -> Curve:
    """Move each MW within ``range_mw`` to a band beside it, with every purchase below every sale.

    It takes the one at which it loses less, if the price falls about ``likely_price``, or else the
    nearer. The floor and the cap stand for one more band each, whose MW are not offered.
    """
    (prices, mw), (buy, sell), decimals = curve, bands, limits.mw_decimals
    if mw[0] < 0 < mw[-1]:
        idle_price = (prices[bisect_left(mw, 0)] + prices[bisect_right(mw, 0) - 1]) / 2
        buy, sell = buy[: bisect_left(buy, idle_price)], sell[bisect_left(sell, idle_price) :]
    low_mw, high_mw = max(mw[0], range_mw[0]), min(mw[-1], range_mw[1])
    points: list[tuple[float, float]] = []
    level = 0.0
    for price, lower in pairwise((*reversed(buy), limits.price_floor)):
        if level <= low_mw:
            break
        bought = curve.mw_at(_divide(lower, price, likely_price)) if lower < price else mw[0]
        if bought < level and (bought := round_mw(max(bought, low_mw), decimals)) < level:
            points[:0] = (price, bought), (price, level)
            level = bought
    level = 0.0
    for price, higher in pairwise((*sell, limits.price_cap)):
        if level >= high_mw:
            break
        sold = curve.mw_at(_divide(price, higher, likely_price)) if higher > price else mw[-1]
        if sold > level and (sold := round_mw(min(sold, high_mw), decimals)) > level:
            points += (price, level), (price, sold)
            level = sold
    return Curve(*zip(*points, strict=True)) if points else fit_curve(Curve.fixed(0), limits)


def ladder(
    wanted: Iterable[float], needed: Collection[float], count: int, limits: CurveLimits
) -> tuple[float, ...]:
    """Exactly ``count`` different prices within ``limits``, with all that are ``needed``.

    Of too many, those nearest a neighbour go. With too few, the widest gaps are halved.
    """

    def allowed(price: float) -> float:
        return min(max(round(price, limits.price_decimals), limits.price_floor), limits.price_cap)

    needed = {*map(allowed, needed)}
    prices = sorted({*needed, *map(allowed, wanted)})
    while len(prices) > count:
        gaps = [math.inf, *(_scaled(b) - _scaled(a) for a, b in pairwise(prices)), math.inf]
        spare = (n for n, price in enumerate(prices) if price not in needed)
        del prices[min(spare, key=lambda n: gaps[n] + gaps[n + 1])]
    while len(prices) < count:
        edges = map(_scaled, (limits.price_floor, *prices, limits.price_cap))
        low, high = max(pairwise(edges), key=lambda gap: gap[1] - gap[0])
        if (middle := allowed(_ORDINARY_PRICE * math.sinh((low + high) / 2))) in prices:
            raise ValueError(f"there are not {count} prices between the floor and the cap")
        prices = sorted((*prices, middle))
    return tuple(prices)


def placed(
    samples: Sequence[Floats], count: int, limits: CurveLimits, spike_price: float
) -> list[float]:
    """The ``count`` prices at which bands lose least, if steps and prices fall as in ``samples``.

    A step that is moved loses when the price falls in between, so the loss grows with the square
    of their density and the cube of the gap. Bands are therefore as dense as its cube root.
    """
    scale = max(float(np.quantile(np.abs(np.concatenate(samples)), 0.75)) / 3, 1.0)
    lowest, highest = (math.asinh(each / scale) for each in (limits.price_floor, limits.price_cap))
    edges = np.linspace(lowest, highest, _CELLS)
    middles, density = (edges[:-1] + edges[1:]) / 2, np.zeros(_CELLS - 1)
    kernel = np.exp(-(((middles[:, None] - middles) / _BLUR) ** 2) / 2) / (_BLUR * math.tau**0.5)
    for sample in samples:
        counts = np.histogram(np.arcsinh(sample / scale).clip(edges[0], edges[-1]), edges)[0]
        density += kernel @ counts / len(sample) / len(samples)
    # Any day may have a spike, and the engine's own band takes over where one starts.
    is_below = scale * np.sinh(middles) < 0.8 * spike_price
    loss = (density**2 + _SPIKE_DENSITY**2 * (middles > 0)) * np.cosh(middles) * is_below
    shares = np.append(0, np.cbrt(loss).cumsum())
    at = np.interp((np.arange(count) + 0.5) / count * shares[-1], shares, edges)
    return list((scale * np.sinh(at)).tolist())


def _divide(low: float, high: float, likely_price: float) -> float:
    """The mean of the prices that fall between two bands. A step below it loses less at ``low``.

    Prices mostly stay near the likely one and sometimes leap, as in a Cauchy distribution.
    """
    spread = _USUAL_MOVE * (_ORDINARY_PRICE + abs(likely_price))
    below, above = (low - likely_price) / spread, (high - likely_price) / spread
    share = math.atan2(above - below, 1 + above * below)
    mean = likely_price + spread * math.log((1 + above**2) / (1 + below**2)) / (2 * share)
    return mean if low < mean < high else (low + high) / 2


def _scaled(price: float) -> float:
    return math.asinh(price / _ORDINARY_PRICE)
