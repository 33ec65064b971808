import json
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from voltbid import Bid, Gate, Market


class Island(Market):
    """An imaginary market that takes whole megawatts, as JSON in local time."""

    defaults: ClassVar[Mapping[str, Any]] = {
        "timezone": "America/Chicago",
        "day_ahead_gate": "09:00",
        "curve_points": 4,
        "price_floor": -100,
        "price_cap": 900,
        "mw_decimals": 0,
    }

    def bid_files(self, gate: Gate, bids: Sequence[Bid]) -> Mapping[str, bytes]:
        offers = [
            {
                "unit": bid.resource,
                "from": self.clock.local(bid.start).isoformat(),
                "points": list(zip(*bid.curve, strict=True)),
            }
            for bid in bids
        ]
        return {"offers.json": json.dumps(offers, indent=2).encode()}
