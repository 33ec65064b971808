"""What awards leave free of a storage. ``modelling.reserves`` is the twin for solvers."""

import math
from collections.abc import Callable, Iterable
from datetime import date
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from voltbid.arrays import Floats
from voltbid.market.awards import Awards
from voltbid.market.rules import ReserveProduct
from voltbid.physics.availability import Availability
from voltbid.physics.storage import drawn_mwh
from voltbid.site.model import Site
from voltbid.site.storage import Storage


class Backing(NamedTuple):
    """What reserves ask of a storage. Each field is a number, or an array by interval."""

    up_mw: Any = 0.0
    """The power to keep free for raising the output."""
    down_mw: Any = 0.0
    """The power to keep free for lowering the output."""
    raised_mw: Any = 0.0
    """The part of ``up_mw`` that is called."""
    lowered_mw: Any = 0.0
    """The part of ``down_mw`` that is called."""
    held_mwh: Any = 0.0
    """The charge to keep above the floor."""
    room_mwh: Any = 0.0
    """The room to keep below the ceiling."""
    restoring_up_mw: Any = 0.0
    """The discharge rating that other reserves must leave, to sell what calls bring in."""
    restoring_down_mw: Any = 0.0
    """The charge rating that other reserves must leave, to buy back what calls take."""

    @classmethod
    def of(
        cls,
        storage: Storage,
        day: date,
        reserves: Iterable[tuple[ReserveProduct, Any, float]],
        hours: float = 0.0,
        larger: Callable[[Any, Any], Any] = np.maximum,
    ) -> Self:
        """The total for ``reserves``: each a product, its MW, and the share that is called.

        The energy kept covers each product's own requirement or, if that is more, being called
        for ``hours``. ``larger`` picks the greater of two MW, for reserves that share their power.
        """
        up_mw = down_mw = raised_mw = lowered_mw = held_mwh = room_mwh = 0.0
        restoring_mw, shared_mw = {"up": 0.0, "down": 0.0}, {"up": 0.0, "down": 0.0}
        for product, mw, deployment in reserves:
            kept_hours = max(product.hold_hours_on(day), deployment * hours)
            kept_mw = mw * product.power_per_mw
            if product.shares_power:
                shared_mw |= {s: larger(shared_mw[s], kept_mw) for s in product.directions}
                kept_mw = 0.0
            if product.direction != "down":
                up_mw, raised_mw = up_mw + kept_mw, raised_mw + mw * deployment
                held_mwh = held_mwh + mw * (kept_hours / storage.discharge_efficiency)
            if product.direction != "up":
                down_mw, lowered_mw = down_mw + kept_mw, lowered_mw + mw * deployment
                room_mwh = room_mwh + mw * (kept_hours * storage.charge_efficiency)
            if product.restoring_share:
                for side in restoring_mw.keys() - product.directions:
                    restoring_mw[side] = restoring_mw[side] + mw * product.restoring_share
        up_mw, down_mw = up_mw + shared_mw["up"], down_mw + shared_mw["down"]
        return cls(
            up_mw, down_mw, raised_mw, lowered_mw, held_mwh, room_mwh, *restoring_mw.values()
        )

    @classmethod
    def of_awards(
        cls, storage: Storage, awards: Awards, products: Iterable[ReserveProduct], hours: float = 0
    ) -> Self:
        """Arrays for the storage's awards of ``products``, each called by its ``deployment``."""
        reserves = [(p, awards.mw_of(storage.name, p.name), p.deployment) for p in products]
        return cls.of(storage, awards.day, reserves, hours).by_interval(awards.intervals.size)

    def by_interval(self, size: int) -> Self:
        """The same, with an array of ``size`` values in every field."""
        table = np.empty((len(self), size))
        for row, values in enumerate(self):
            table[row] = values
        return type(self)(*table)

    @property
    def called_mw(self) -> Any:
        """The net deployment, positive to the grid."""
        return self.raised_mw - self.lowered_mw

    def free_range_mw(self, low_mw: Any, high_mw: Any) -> tuple[Any, Any]:
        """What these reserves leave for energy of a range of output. Zero is always within it."""
        low_mw, high_mw = low_mw + self.down_mw, high_mw - self.up_mw
        return low_mw * (low_mw < 0), high_mw * (high_mw > 0)


class Headroom(NamedTuple):
    """A storage's availability, less its awards and its open bids."""

    available: Availability
    """What outages and ageing leave of the storage."""
    backing: Backing
    """What its reserve awards and open reserve offers need."""
    least_mw: Any = 0.0
    """The energy position if every open bid buys all that it can."""
    most_mw: Any = 0.0
    """The energy position if every open bid sells all that it can."""

    @property
    def output_range_mw(self) -> tuple[Any, Any]:
        """The lowest and highest output that leave the reserves their power."""
        return self.backing.free_range_mw(-self.available.charge_mw, self.available.discharge_mw)

    @property
    def soc_range_mwh(self) -> tuple[Any, Any]:
        """The least and most charge that leave the reserves their energy."""
        available, backing = self.available, self.backing
        return available.floor_mwh + backing.held_mwh, available.ceiling_mwh - backing.room_mwh

    @property
    def tradable_range_mw(self) -> tuple[Any, Any]:
        """The most energy that a further bid may buy (as negative MW), and the most it may sell."""
        available, backing = self.available, self.backing
        return backing.free_range_mw(
            -available.charge_mw - self.least_mw, available.discharge_mw - self.most_mw
        )

    def reservable_mw(self, per_mw: Backing) -> Any:
        """The most of a further reserve that may be offered, given the backing of one MW of it."""
        available, backing = self.available, self.backing
        low_mw, high_mw = -available.charge_mw, available.discharge_mw
        floor_mwh, ceiling_mwh = self.soc_range_mwh
        # An energy position that cannot be delivered frees no power.
        spare = [
            (high_mw - backing.up_mw - np.maximum(self.most_mw, low_mw), per_mw.up_mw),
            (np.minimum(self.least_mw, high_mw) - backing.down_mw - low_mw, per_mw.down_mw),
            (ceiling_mwh - floor_mwh, per_mw.held_mwh + per_mw.room_mwh),
        ]
        if np.any(backing.restoring_up_mw + per_mw.restoring_up_mw):
            taken_mw = backing.up_mw + backing.restoring_up_mw
            spare.append((high_mw - taken_mw, per_mw.up_mw + per_mw.restoring_up_mw))
        if np.any(backing.restoring_down_mw + per_mw.restoring_down_mw):
            taken_mw = backing.down_mw + backing.restoring_down_mw
            spare.append((-low_mw - taken_mw, per_mw.down_mw + per_mw.restoring_down_mw))
        return np.maximum(reduce(np.minimum, (left / need for left, need in spare if need)), 0.0)

    def needs_ahead_mwh(
        self, storage: Storage, hours: float, leak_mwh: float = 0.0
    ) -> tuple[Floats, Floats]:
        """The charge and the room from which all later reserves can still be backed.

        Both are measured from the nameplate's limits, at each edge of the intervals, which last
        ``hours``. ``leak_mwh`` is what self-discharge may take in one interval.
        """
        (low_mw, high_mw), backing = self.output_range_mw, self.backing
        fastest_in = -drawn_mwh(storage, low_mw + backing.called_mw, hours) - leak_mwh
        fastest_out = drawn_mwh(storage, high_mw + backing.called_mw, hours)
        held_mwh = backing.held_mwh + leak_mwh + (self.available.floor_mwh - storage.min_soc_mwh)
        room_mwh = backing.room_mwh + (storage.max_soc_mwh - self.available.ceiling_mwh)
        return (
            _needed_beforehand(held_mwh * (backing.held_mwh > 0), fastest_in),
            _needed_beforehand(room_mwh * (backing.room_mwh > 0), fastest_out),
        )


def _needed_beforehand(needed_mwh: Floats, gained_mwh: Floats) -> Floats:
    least = [0.0]
    for needed, gained in zip(needed_mwh[::-1].tolist(), gained_mwh[::-1].tolist(), strict=True):
        least[-1] = max(least[-1], needed)
        least.append(max(needed, least[-1] - gained if least[-1] else 0.0, 0.0))
    return np.array(least[::-1])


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
    there, (low_mw, high_mw) = available or Availability.nameplate(storage), storage.grid_range_mw
    ratings_mw = {"up": min(there.discharge_mw, high_mw), "down": min(there.charge_mw, -low_mw)}
    if not all(map(ratings_mw.get, product.directions)):
        return 0.0
    span_mw = sum(ratings_mw.values()) / product.power_per_mw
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
