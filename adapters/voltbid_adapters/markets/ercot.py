"""The Electric Reliability Council of Texas."""

from collections.abc import Mapping
from datetime import date
from typing import Any, ClassVar

from voltbid import ENERGY, Bid, Curve, Gate, Market, ReserveProduct

_CO_OPTIMISATION = date(2025, 12, 5)


def _product(
    name: str, direction: str, hold_hours: float, hold_hours_earlier: float, deployment: float
) -> ReserveProduct:
    return ReserveProduct.model_validate(
        {
            "name": name,
            "direction": direction,
            "hold_hours": hold_hours,
            "hold_hours_before": {_CO_OPTIMISATION: hold_hours_earlier},
            "deployment": deployment,
        }
    )


class Ercot(Market):
    """Texas: hourly curves that may be replaced until dispatch, settled every 15 minutes."""

    defaults: ClassVar[Mapping[str, Any]] = {
        "timezone": "America/Chicago",
        "day_ahead_gate": "10:00",
        "day_ahead_results": "13:30",
        "real_time_minutes": 15,
        "replace_current_period": True,
        "curve_points": 10,
        "price_floor": -250,
        "price_cap": 5000,
        "real_time_price_cap": 2000,
        "mw_decimals": 1,
        # The deployment shares are assumptions, not ERCOT's figures.
        "reserve_products": (
            _product("regulation_up", "up", 0.5, 1, 0.15),
            _product("regulation_down", "down", 0.5, 1, 0.15),
            _product("rrs", "up", 0.5, 1, 0),
            _product("ecrs", "up", 1, 2, 0.01),
            _product("non_spin", "up", 4, 4, 0.01),
        ),
    }

    def fit(self, curve: Curve, gate: Gate, product: str = ENERGY) -> Curve:
        """Also leave a price gap between the dearest charge and the cheapest discharge."""
        fitted = super().fit(curve, gate, product)
        if not _lacks_gap(fitted):
            return fitted
        limits = self.limits(gate, product)
        tick = 10.0**-limits.price_decimals
        crossing = _zero_crossing_price(fitted)
        sell_from = min(crossing + tick, limits.price_cap)
        buy_until = sell_from - tick
        points = list(zip(*fitted, strict=True))
        parted = [
            *((min(price, buy_until), mw) for price, mw in points if mw < 0),
            (buy_until, 0.0),
            (sell_from, 0.0),
            *((max(price, sell_from), mw) for price, mw in points if mw > 0),
        ]
        return super().fit(Curve(*zip(*parted, strict=True)), gate, product)

    def objection(self, bid: Bid, gate: Gate) -> str | None:
        return "ERCOT needs a price gap across 0 MW" if _lacks_gap(bid.curve) else None


def _lacks_gap(curve: Curve) -> bool:
    if not curve.mw[0] < 0 < curve.mw[-1]:
        return False
    return len({price for price, mw in zip(*curve, strict=True) if mw == 0}) < 2


def _zero_crossing_price(curve: Curve) -> float:
    prices, mw = curve
    after = next(index for index, each in enumerate(mw) if each >= 0)
    share = mw[after] / (mw[after] - mw[after - 1])
    return round(prices[after] - share * (prices[after] - prices[after - 1]), 2)
