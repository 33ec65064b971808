"""A site's access to the grid: sharing it among storages, and keeping bids within it."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from voltbid import (
    ENERGY,
    Availability,
    Bid,
    Curve,
    History,
    InputError,
    Intervals,
    Market,
    Site,
    Storage,
    round_mw,
)


def within_line(
    history: History, site: Site, storage: Storage, intervals: Intervals
) -> Availability:
    """What outages, its own grid limits and its share of the connection leave of a storage.

    In each interval the site's storages share the line by the power that outages leave them.
    Plants and loads are not counted. Without an outage, the result is plain numbers.
    """
    own = _tradable(history, storage, intervals)
    # An award is measured at the meter and output before the line, and both must fit.
    import_mw, export_mw = -site.connection.site_range_mw[0], site.connection.max_export_mw
    if import_mw == export_mw == math.inf:
        return own
    others = [
        _tradable(history, each, intervals) for each in site.storage if each.name != storage.name
    ]
    return own._replace(
        charge_mw=_share_mw(import_mw, own.charge_mw, sum(o.charge_mw for o in others)),
        discharge_mw=_share_mw(export_mw, own.discharge_mw, sum(o.discharge_mw for o in others)),
    )


def on_line(
    history: History, site: Site, intervals: Intervals
) -> list[tuple[Storage, Availability]]:
    """Each storage with what ``within_line`` leaves of it, and rated at the most of that."""
    shares = [(each, within_line(history, site, each, intervals)) for each in site.storage]
    return [(rated_for(storage, available), available) for storage, available in shares]


def rated_for(storage: Storage, available: Availability) -> Storage:
    """The storage rated at the most power that is ever ``available``, where there is any."""
    charge_mw, discharge_mw = (float(np.max(mw)) for mw in available[:2])
    if (charge_mw, discharge_mw) == (storage.max_charge_mw, storage.max_discharge_mw):
        return storage
    return storage.replace(
        charge_power_mw=charge_mw or storage.max_charge_mw,
        discharge_power_mw=discharge_mw or storage.max_discharge_mw,
    )


def _tradable(history: History, storage: Storage, intervals: Intervals) -> Availability:
    available = history.availability(storage, intervals)
    if storage.has_grid_limit:
        available = available.within(-storage.grid_range_mw[0], storage.grid_range_mw[1])
    if available.varies:
        # A store that can hold nothing has no use for the line.
        most_mw = np.where(available.ceiling_mwh > available.floor_mwh, math.inf, 0.0)
        return available.within(most_mw, most_mw)
    return available


def _share_mw(line_mw: float, own_mw: Any, others_mw: Any) -> Any:
    total_mw = own_mw + others_mw
    if isinstance(total_mw, np.ndarray):
        return own_mw * np.minimum(line_mw / np.maximum(total_mw, 1e-9), 1)
    return own_mw * (line_mw / total_mw) if total_mw > line_mw else own_mw


def require_trading_both_ways(site: Site) -> None:
    ranges_mw = [site.connection.site_range_mw, *(each.grid_range_mw for each in site.storage)]
    if site.storage and not np.all(ranges_mw):
        with_tradable_ratings(site)  # A storage's own limit has another cure.
        raise InputError(
            f"{site.path}: this strategy trades each storage with the grid both ways, but an "
            "import or export limit is zero. Choose stacked, joint-renewable or hybrid-storage."
        )


class StorageShare(NamedTuple):
    """One storage, planned as if it were all the site's storage and then scaled back."""

    name: str
    share: float
    own: Storage
    enlarged: Storage


def with_tradable_ratings(site: Site) -> Site:
    """The site with each storage's ratings cut to its own grid limits."""
    storages = []
    for storage in site.storage:
        low_mw, high_mw = storage.grid_range_mw
        if not (low_mw and high_mw):
            raise InputError(
                f"{site.path}: {storage.name} has an import or export limit of zero, so it can "
                "trade only with another storage. Choose hybrid-storage, or for a site that never "
                "imports, set sell_only under [connection] instead."
            )
        storages.append(storage.replace(charge_power_mw=-low_mw, discharge_power_mw=high_mw))
    return site.model_copy(update={"storage": tuple(storages)})


def units_of(site: Site) -> list[StorageShare]:
    """Each storage gets the share of the plants and the connection that it has of the power."""
    total_mw = sum(storage.max_discharge_mw for storage in site.storage)
    units = []
    for storage in site.storage:
        share = storage.max_discharge_mw / total_mw
        units.append(StorageShare(storage.name, share, storage, storage.scaled(1 / share)))
    return sorted(units, key=lambda unit: -unit.share)


def parts_left(history: History, site: Site, intervals: Intervals) -> dict[str, Any]:
    """By storage, the factor on its ``share`` when those that are out leave theirs to others."""
    available = [history.availability(each, intervals) for each in site.storage]
    if len(available) < 2 or not any(each.varies for each in available):
        return {each.name: 1.0 for each in site.storage}
    left = np.zeros((len(available), intervals.size))
    for row, storage, there in zip(left, site.storage, available, strict=True):
        row += (there.charge_mw + there.discharge_mw) * (there.ceiling_mwh > there.floor_mwh)
        row /= storage.max_charge_mw + storage.max_discharge_mw
    mean = np.average(left, axis=0, weights=[each.max_discharge_mw for each in site.storage])
    parts = np.divide(left, mean, out=np.ones_like(left), where=mean > 0)
    return {storage.name: part for storage, part in zip(site.storage, parts, strict=True)}


def within_connection(market: Market, bids: Iterable[Bid]) -> list[Bid]:
    """Day-ahead bids, rounded and trimmed so that nothing that clears can pass the connection.

    The first bids of an interval are trimmed first.
    """
    decimals, connection = market.rules.mw_decimals, market.site.connection
    by_start = defaultdict(list)
    for bid in bids:
        mw = tuple(round_mw(each, decimals) for each in bid.curve.mw)
        by_start[bid.start].append(bid._replace(curve=Curve(bid.curve.prices, mw)))
    for together in by_start.values():
        # Trimming a sale can uncover a purchase, and the reverse.
        while any(
            _trim(market, together, sign, limit_mw)
            for sign, limit_mw in ((1, connection.max_export_mw), (-1, connection.max_import_mw))
        ):
            pass
    return [bid for together in by_start.values() for bid in together]


def _trim(market: Market, bids: list[Bid], sign: int, limit_mw: float) -> bool:
    """Trim one bid if together they reach past the limit: export for 1, import for -1."""
    reaches_mw = [_reach_mw(market, bid, sign) for bid in bids]
    ticks_per_mw = 10**market.rules.mw_decimals
    if (excess_mw := sum(reaches_mw) - limit_mw) <= 1e-7:
        return False
    index = next(n for n, reach_mw in enumerate(reaches_mw) if reach_mw > 0)
    kept_mw = max(math.floor((reaches_mw[index] - excess_mw + 5e-8) * ticks_per_mw), 0)
    kept_mw, bid = kept_mw / ticks_per_mw, bids[index]
    side = sign if bid.product == ENERGY else 1
    mw = tuple(side * min(side * each, kept_mw) for each in bid.curve.mw)
    bids[index] = bid._replace(curve=Curve(bid.curve.prices, mw))
    return True


def _reach_mw(market: Market, bid: Bid, sign: int) -> float:
    if bid.product != ENERGY:
        is_up = market.products[bid.sells].direction == "up"
        return bid.curve.mw[-1] if is_up == (sign > 0) else 0.0
    reach_mw = max(sign * mw for mw in bid.curve.mw)
    if reach_mw < 0 and any(plant.name == bid.resource for plant in market.site.renewable):
        # A market may leave out a small offer, which then covers no purchase.
        gate = market.clock.day_ahead_gate(market.clock.day_of(bid.start))
        reach_mw *= any(market.fit_bids([bid], gate)[0].curve.mw)
    limits = market.site.limits
    may_be_withdrawn = (limits.min_sell_price, limits.max_buy_price) != (None, None) and any(
        each.name == bid.resource for each in market.site.storages_and_plants
    )
    return max(reach_mw, 0.0) if may_be_withdrawn else reach_mw
