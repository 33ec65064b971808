from collections.abc import Mapping
from typing import Any, ClassVar

from voltbid import Market


class Harbour(Market):
    """An imaginary market that buys standby power before its day-ahead auction.

    Standby is sold in blocks of four hours and whole MW, and each winner is paid its own price.
    The marginal prices are the column ``standby`` of the site's ``reserve_prices``.
    """

    defaults: ClassVar[Mapping[str, Any]] = {
        "timezone": "America/Chicago",
        "reserve_products": [{"name": "standby", "direction": "up", "hold_hours": 0.25}],
        "auctions": [
            {
                "name": "standby",
                "gate": "08:00",
                "results": "08:30",
                "products": ["standby"],
                "blocks": ["00:00", "04:00", "08:00", "12:00", "16:00", "20:00"],
                "pricing": "as-bid",
                "mw_decimals": 0,
            }
        ],
    }
