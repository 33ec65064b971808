"""The trades that bring a storage's charge back after reserves have been called."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from voltbid.arrays import Floats
from voltbid.market.awards import Awards
from voltbid.market.rules import ReserveProduct
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing, Headroom
from voltbid.physics.storage import output_drawing_mw, retained_mwh
from voltbid.site.storage import Storage

# Solver noise, in MW, that is not worth a trade.
_TOLERANCE_MW = 1e-6


class RestoringBand(NamedTuple):
    """The charge from which a storage can back its reserves and deliver, at each interval's end."""

    storage: Storage
    hours: float
    least_mwh: Floats
    most_mwh: Floats
    low_mw: Floats
    """With ``high_mw``, the output that the reserves leave for trades."""
    high_mw: Floats
    floor_mwh: Floats
    """With ``ceiling_mwh``, the charge that each interval's own reserves need."""
    ceiling_mwh: Floats

    @classmethod
    def of(
        cls,
        storage: Storage,
        days: Sequence[Awards],
        products: Sequence[ReserveProduct],
        available: Availability,
    ) -> Self:
        """For the awards of consecutive ``days``, over all of which ``available`` runs."""
        hours = days[0].intervals.step_hours
        backing = Backing(*np.hstack([Backing.of_awards(storage, day, products) for day in days]))
        low_mw, high_mw = storage.grid_range_mw
        headroom = Headroom(available.within(-low_mw, high_mw), backing)
        leak_mwh = storage.usable_mwh * (1 - storage.retention(hours))
        held_mwh, room_mwh = (
            each[1:] for each in headroom.needs_ahead_mwh(storage, hours, leak_mwh)
        )
        return cls(
            storage,
            hours,
            storage.min_soc_mwh + held_mwh,
            storage.max_soc_mwh - room_mwh,
            *headroom.output_range_mw,
            *headroom.soc_range_mwh,
        )

    def trade_mw(self, t: int, soc_mwh: float, traded_mw: float, called_mw: float) -> float:
        """The least trade that ends interval ``t`` within the band. Positive MW is sold.

        The storage starts with ``soc_mwh``, has already traded ``traded_mw``, and is called to
        give ``called_mw``. Only power that the reserves leave free is used.
        """
        soc_mwh = retained_mwh(self.storage, soc_mwh, self.hours)
        high_mw, low_mw, sale_mw, purchase_mw = (
            float(output_drawing_mw(self.storage, soc_mwh - edge.item(t), self.hours))
            for edge in (self.least_mwh, self.most_mwh, self.floor_mwh, self.ceiling_mwh)
        )
        # Dispatch lets a trade run only as far as it could without the call that offsets it.
        high_mw = min(high_mw - called_mw, max(sale_mw, 0.0))
        low_mw = max(low_mw - called_mw, min(purchase_mw, 0.0))
        if traded_mw > high_mw + _TOLERANCE_MW:
            return min(max(high_mw, self.low_mw.item(t)) - traded_mw, 0.0)
        if traded_mw < low_mw - _TOLERANCE_MW:
            return max(min(low_mw, self.high_mw.item(t)) - traded_mw, 0.0)
        return 0.0
