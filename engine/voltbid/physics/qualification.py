"""How much of each reserve a storage may sell."""

import math
from datetime import date

from voltbid.market.rules import ReserveProduct
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.site.model import Site
from voltbid.site.storage import Storage


def qualified_mw(
    site: Site,
    storage: Storage,
    product: ReserveProduct,
    day: date,
    available: Availability | None = None,
) -> float:
    """Its part of the site's ``max_mw``, or else what the market derives from its ratings.

    Args:
        site: The site, whose storages share its caps.
        storage: The storage that would sell.
        product: The reserve.
        day: The market day of delivery.
        available: What an outage leaves of the storage in one interval.
    """
    there = (available or Availability.nameplate(storage)).within(*map(abs, storage.grid_range_mw))
    ratings_mw = {"up": there.discharge_mw, "down": there.charge_mw}
    if not all(ratings_mw[side] for side in product.directions):
        return 0.0
    span_mw = (there.charge_mw + there.discharge_mw) / product.power_per_mw
    share = min(storage.max_discharge_mw / sum(s.max_discharge_mw for s in site.storage), 1.0)
    usable_mwh = there.ceiling_mwh - there.floor_mwh
    per_mw = Backing.of(storage, day, [(product, 1.0, 0.0)])
    mwh_per_mw = per_mw.held_mwh + per_mw.room_mwh
    held_mw = usable_mwh / mwh_per_mw if mwh_per_mw else math.inf
    if (stated_mw := site.reserves.max_mw.get(product.name)) is not None:
        # The site's word stands against the hold time, but not against lost capacity.
        derated_mw = stated_mw * share * usable_mwh / storage.usable_mwh
        return float(min(stated_mw * share, max(held_mw, derated_mw), span_mw))
    if not site.data.may_price_reserves:
        return 0.0
    taken_mw = (product.price_taker_mw or math.inf) * share
    return float(min(span_mw * product.qualifying_share, held_mw, taken_mw))
