"""What a site has already sold or offered, and so how much further bids may add."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np

from voltbid.arrays import Floats
from voltbid.data.history import History
from voltbid.intervals import Intervals
from voltbid.market.awards import Awards
from voltbid.market.bids import Bid
from voltbid.market.fitting import round_mw
from voltbid.market.offers import reserves_are_financial
from voltbid.market.rules import MarketRules, ReserveProduct
from voltbid.market.stages import ENERGY, LINKED
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing, Headroom
from voltbid.site.model import Site
from voltbid.site.storage import Storage

Reach: TypeAlias = dict[tuple[str, str], Floats]
"""By resource and product: a row for the least MW that could clear, and one for the most."""

_TOLERANCE = 1e-6
# Stands for no limit, and unlike infinity can be rounded.
_ANY_MW = 1e9


@dataclass(frozen=True)
class Commitments:
    """Awards and open bids over ``intervals``, which lie within the market day ``day``."""

    site: Site
    products: Mapping[str, ReserveProduct]
    day: date
    intervals: Intervals
    available: Mapping[str, Availability]
    """What each resource can trade with the grid. A plant or a load counts as holding no energy."""
    reach: Reach = field(default_factory=dict)

    def with_awards(self, awards: Awards) -> Self:
        """``awards`` must have the same step as ``intervals``."""
        span = awards.intervals.span(self.intervals.start, self.intervals.end)
        return self._plus({key: np.tile(mw[span], (2, 1)) for key, mw in awards.mw.items()})

    def with_bids(self, bids: Iterable[Bid]) -> Self:
        reach: Reach = defaultdict(lambda: np.zeros((2, self.intervals.size)))
        for bid in bids:
            span, rows = self.intervals.span(bid.start, bid.end), reach[bid[:2]]
            rows[0, span] += bid.curve.mw[0]
            rows[1, span] += bid.curve.mw[-1]
        return self._plus(reach)

    def headroom(self, resource: str) -> Headroom:
        reserves = [(product, mw, 0.0) for product, mw in self._reserves_mw(resource)]
        backing = Backing.of(self._storage(resource), self.day, reserves) if reserves else Backing()
        energy_mw = self.reach.get((resource, ENERGY), np.zeros((2, self.intervals.size)))
        return Headroom(self.available[resource], backing, *energy_mw)

    def breaches(self) -> Iterator[tuple[str, int, str]]:
        """Where a MW could be sold twice: the resource, if it is one, the instant, and how."""
        for name in (storage.name for storage in self.site.storage):
            own = self.headroom(name)
            (low_mw, high_mw), (floor_mwh, top_mwh) = _called_range_mw(own), own.soc_range_mwh
            beyond_mw = np.maximum(
                high_mw - own.available.discharge_mw, -own.available.charge_mw - low_mw
            )
            for start, t in self._where(beyond_mw):
                there = own.available.at(t)
                needed = f"its bids need {low_mw[t]:g} to {high_mw[t]:g} MW together"
                left = f"it can trade {-there.charge_mw:g} to {there.discharge_mw:g} MW"
                yield name, start, f"{needed}, but {left}"
            short_mwh = floor_mwh - top_mwh + np.zeros(self.intervals.size)
            for start, t in self._where(short_mwh):
                usable_mwh = own.available.at(t).ceiling_mwh - own.available.at(t).floor_mwh
                needed_mwh = usable_mwh + short_mwh[t]
                yield name, start, f"reserves need {needed_mwh:g} of {usable_mwh:g} usable MWh"
        (low_mw, high_mw), connection = _called_range_mw(self._line()), self.site.connection
        for start, t in self._where(high_mw - connection.max_export_mw):
            yield "", start, f"the site could sell {high_mw[t]:g} MW, above its export limit"
        for start, t in self._where(-low_mw - connection.max_import_mw):
            yield "", start, f"the site could buy {-low_mw[t]:g} MW, above its import limit"

    def trimmed(self, bids: Sequence[Bid], mw_decimals: int) -> list[Bid]:
        """``bids``, cut until they fit beside these commitments. Reserves give way first."""
        bids, before = list(bids), None
        keys = sorted({bid[:2] for bid in bids}, key=lambda key: (key[1] == ENERGY, key))
        # Cutting a purchase can uncover a sale that leant on it, and the reverse.
        while bids != before:
            before = list(bids)
            for key in keys:
                group = self._group(*key)
                others = self.with_bids(bid for bid in bids if self._group(*bid[:2]) != group)
                low_mw, high_mw = others._room_mw(*key)
                for index, bid in enumerate(bids):
                    if bid[:2] == key:
                        span = self.intervals.span(bid.start, bid.end)
                        range_mw = low_mw[span].max(), high_mw[span].min()
                        curve = bid.curve.within(*(round_mw(mw, mw_decimals) for mw in range_mw))
                        bids[index] = bid._replace(curve=curve)
        return bids

    def _reserves_mw(self, resource: str) -> Iterator[tuple[ReserveProduct, Floats]]:
        """The most of each reserve. A linked MW counts once, as the product that holds longest."""
        own = [
            (p, mw[1]) for (name, p), mw in self.reach.items() if name == resource and p != ENERGY
        ]
        counted_mw: dict[str, Any] = defaultdict(float)
        for name, mw in sorted(own, key=lambda o: -self._product(o[0]).hold_hours_on(self.day)):
            product = self._product(name)
            if name.startswith(LINKED):
                more_mw = np.maximum(mw - counted_mw[product.direction], 0.0)
                counted_mw[product.direction] += more_mw
                yield product, more_mw
            else:
                yield product, mw

    def _product(self, name: str) -> ReserveProduct:
        return self.products[name.removeprefix(LINKED)]

    def _group(self, resource: str, product: str) -> tuple[str, str]:
        """Equal for the offers that share their MW."""
        is_linked = product.startswith(LINKED)
        return resource, LINKED + self._product(product).direction if is_linked else product

    def _room_mw(self, resource: str, product: str) -> tuple[Floats, Floats]:
        """The range of MW that one more curve may have, in each interval."""
        own, line, zeros = self.headroom(resource), self._line(), np.zeros(self.intervals.size)
        if product == ENERGY:
            (low_mw, high_mw), (in_mw, out_mw) = own.tradable_range_mw, line.tradable_range_mw
            return low_mw.clip(in_mw).clip(-_ANY_MW), high_mw.clip(max=out_mw).clip(max=_ANY_MW)
        per_mw = Backing.of(self._storage(resource), self.day, [(self._product(product), 1.0, 0.0)])
        return zeros, np.minimum(own.reservable_mw(per_mw), line.reservable_mw(per_mw)) + zeros

    def _line(self) -> Headroom:
        """The connection, as if it were one storage that held all the commitments."""
        parts, connection = [self.headroom(name) for name in self.available], self.site.connection
        return Headroom(
            Availability(connection.max_import_mw, connection.max_export_mw, 0.0, math.inf),
            Backing(sum(p.backing.up_mw for p in parts), sum(p.backing.down_mw for p in parts)),
            sum(part.least_mw for part in parts),
            sum(part.most_mw for part in parts),
        )

    def _storage(self, name: str) -> Storage:
        return next(storage for storage in self.site.storage if storage.name == name)

    def _plus(self, more: Reach) -> Self:
        return replace(
            self, reach=self.reach | {k: mw + self.reach.get(k, 0.0) for k, mw in more.items()}
        )

    def _where(self, excess: Floats) -> list[tuple[int, int]]:
        first = np.flatnonzero(excess > _TOLERANCE)[:1].tolist()
        return [(self.intervals.start + t * self.intervals.step_s, t) for t in first]


def auction_products(site: Site, rules: MarketRules, day: date) -> dict[str, ReserveProduct]:
    """The reserves as auctions sell them. An award that is only financial needs no charge."""
    if not reserves_are_financial(site, rules, day):
        return {product.name: product for product in rules.reserve_products}
    no_charge = {"hold_hours": 0.0, "hold_hours_before": {}}
    return {
        product.name: product.model_copy(update=no_charge) for product in rules.reserve_products
    }


def tradable(
    site: Site, intervals: Intervals, history: History | None = None
) -> dict[str, Availability]:
    """What each resource can trade with the grid. Without ``history``, nothing is out."""
    known = (
        partial(history.availability, intervals=intervals) if history else Availability.nameplate
    )
    available = {each.name: known(each).on_grid(each) for each in site.storage}
    available |= {each.name: known(each) for each in site.renewable}
    return available | {load.name: Availability(math.inf, 0.0, 0.0, 0.0) for load in site.load}


def _called_range_mw(headroom: Headroom) -> tuple[Floats, Floats]:
    """The lowest and highest output that the commitments could be called to give."""
    return headroom.least_mw - headroom.backing.down_mw, headroom.most_mw + headroom.backing.up_mw
