"""The ``[limits]`` table: what the owner allows, whatever the strategy would like."""

import math

from voltbid.settings import Settings
from voltbid.site.fields import Number, Positive
from voltbid.site.storage import Storage


class Limits(Settings):
    """Each applies to every storage of the site."""

    max_charge_mw: Positive | None = None
    max_discharge_mw: Positive | None = None
    min_sell_price: Number | None = None
    """No energy is offered below this price."""
    max_buy_price: Number | None = None
    """No energy is bid for above this price."""
    max_daily_cycles: Positive | None = None
    """Energy that bids may draw in a market day, in multiples of the usable energy."""

    @property
    def price_range(self) -> tuple[float, float]:
        """The price above which a storage may sell, and the one below which it may buy."""
        return (
            -math.inf if self.min_sell_price is None else self.min_sell_price,
            math.inf if self.max_buy_price is None else self.max_buy_price,
        )

    def derate(self, storage: Storage) -> Storage:
        """The storage as strategies see it, so that they plan within the limits."""
        tighter = {
            key: limit
            for key, limit, own in (
                ("charge_power_mw", self.max_charge_mw, storage.max_charge_mw),
                ("discharge_power_mw", self.max_discharge_mw, storage.max_discharge_mw),
                ("max_daily_cycles", self.max_daily_cycles, storage.max_daily_cycles),
            )
            if limit is not None and (own is None or limit < own)
        }
        return storage.replace(**tighter) if tighter else storage
