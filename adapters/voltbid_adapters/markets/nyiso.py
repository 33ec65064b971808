"""The New York Independent System Operator."""

from collections.abc import Mapping
from typing import Any, ClassVar

from voltbid import Market


class Nyiso(Market):
    """New York: hourly real-time bids, due 75 minutes ahead and settled every five minutes."""

    defaults: ClassVar[Mapping[str, Any]] = {
        "timezone": "America/New_York",
        "day_ahead_gate": "05:00",
        "day_ahead_results": "11:00",
        "real_time_minutes": 5,
        "real_time_gate_minutes": 75,
        "curve_points": 11,
        "price_floor": -1000,
        "price_cap": 1000,
        "mw_decimals": 1,
    }
