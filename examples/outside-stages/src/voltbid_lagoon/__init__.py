"""An imaginary market with no day-ahead auction, and a strategy that bids in it."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from voltbid import Bid, Context, Curve, Market, Strategy, hookimpl


class Lagoon(Market):
    """Energy trades in real time alone, in days that run from 04:00.

    One daily auction buys a reserve that takes power in, in blocks of four hours. Sellers want the
    energy that comes with it, so its price can fall below zero.
    """

    defaults: ClassVar[Mapping[str, Any]] = {
        "timezone": "America/Chicago",
        "day_starts": "04:00",
        "real_time_bid_minutes": 15,
        "real_time_delay_minutes": 5,
        "reserve_products": [
            {"name": "absorb", "direction": "down", "hold_hours": 0.5, "price_floor": -20}
        ],
        "stages": [
            {
                "name": "absorb",
                "gate": "14:00",
                "results": "14:30",
                "products": ["absorb"],
                "blocks": ["04:00", "08:00", "12:00", "16:00", "20:00", "00:00"],
            }
        ],
    }


class Tide(Strategy):
    """Offers a fifth of its power down to -2, and trades around last week's median price."""

    def bid(self, context: Context) -> Iterator[Bid]:
        for storage in self.site.storage:
            if context.gate.stage == "absorb":
                offer = Curve.from_blocks(sell=[(-2, storage.max_charge_mw / 5)])
                yield from context.bids(storage.name, [offer] * len(context.periods), "absorb")
                continue
            usual = np.median(context.history.recent_days("real_time", context.day, 7))
            mw = min(storage.max_charge_mw, storage.max_discharge_mw) / 2
            curve = Curve.from_blocks([(usual - 10, mw)], [(usual + 10, mw)])
            yield from context.bids(storage.name, [curve])


@hookimpl
def register_markets() -> dict[str, type[Market]]:
    return {"lagoon": Lagoon}


@hookimpl
def register_strategies() -> dict[str, type[Strategy]]:
    return {"tide": Tide}
