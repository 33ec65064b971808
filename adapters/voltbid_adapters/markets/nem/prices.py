"""From bands at the regional price to the prices of a bid, which are at the unit's connection."""

import math
from collections.abc import Sequence

from voltbid import CurveLimits


def bid_price(price: float, loss_factor: float, sells: bool) -> float:
    """Sales round up and purchases down, so that no rounding can make the two cross."""
    cents = round(100 * price * loss_factor, 6)
    return (math.ceil(cents) if sells else math.floor(cents)) / 100


def bid_prices(
    bands: Sequence[float], loss_factor: float, sells: bool, limits: CurveLimits
) -> list[float]:
    """Strictly rising, and within the floor and the cap times the loss factor."""
    floor = round(100 * bid_price(limits.price_floor, loss_factor, sells=True))
    cap = round(100 * bid_price(limits.price_cap, loss_factor, sells=False))
    # Bands a cent apart can meet. They part away from the other side, as they were rounded.
    sign, (first, last) = (1, (floor, cap)) if sells else (-1, (-cap, -floor))
    cents: list[int] = []
    for number, price in enumerate(bands[::sign], 1):
        wanted = sign * round(100 * bid_price(price, loss_factor, sells))
        cents.append(
            min(max(wanted, cents[-1] + 1 if cents else first), last - len(bands) + number)
        )
    return [sign * each / 100 for each in cents[::sign]]
