"""Physical dispatch of a whole site for one real-time interval."""

from collections.abc import Mapping
from dataclasses import dataclass

from voltbid.bidding.position import Position
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.physics.storage import kept_mwh, power_range_mw, soc_after_mwh, tapered
from voltbid.simulation.reserves import Obligation, ReserveOutcome, hold_back, serve
from voltbid.site.model import Site
from voltbid.site.storage import Storage

_NO_RESERVES = ReserveOutcome()


@dataclass(slots=True)
class Dispatch:
    """What one resource did."""

    requested_mw: float
    mw: float
    soc_mwh: float = 0.0
    curtailed_mw: float = 0.0
    reserves: ReserveOutcome = _NO_RESERVES
    restoring_mw: float = 0.0
    """Traded outside the auctions, to restore the charge that reserves need."""


def dispatch_site(
    site: Site,
    position: Position,
    requested_mw: Mapping[str, float],
    measured_mw: Mapping[str, float],
    obligations: Mapping[str, Obligation],
    available: Mapping[str, Availability],
    hours: float,
) -> dict[str, Dispatch]:
    """Give what was requested as far as physics allows, and move ``position``'s charge."""
    done: dict[str, Dispatch] = {}
    available, is_limited = dict(available), False
    for storage in site.storage:
        name = storage.name
        position.soc_mwh[name] = kept_mwh(storage, position.soc_mwh[name], available[name])
        there = available[name] = tapered(storage, available[name], position.soc_mwh[name], hours)
        mw, is_limited = requested_mw[name], is_limited or storage.has_grid_limit
        if name in obligations:
            state = position.soc_mwh[name], position.discharged_mwh.get(name, 0.0)
            mw = hold_back(storage, there, *state, mw, obligations[name], hours)
        done[name] = Dispatch(requested_mw[name], _feasible_mw(storage, position, there, mw, hours))
    for plant in site.renewable:
        mw = min(requested_mw[plant.name], measured_mw[plant.name])
        done[plant.name] = Dispatch(mw, mw)
    for load in site.load:
        done[load.name] = Dispatch(-measured_mw[load.name], -measured_mw[load.name])
    if is_limited:
        _keep_within_own_limits(site, done, obligations)
    _keep_within_connection(site, done, obligations)
    if obligations:
        _deploy_reserves(site, position, done, obligations, available, hours)
    for plant in site.renewable:
        done[plant.name].curtailed_mw = measured_mw[plant.name] - done[plant.name].mw
    for storage in site.storage:
        name, mw = storage.name, done[storage.name].mw
        soc_mwh = soc_after_mwh(storage, position.soc_mwh[name], mw, hours)
        done[name].soc_mwh = position.soc_mwh[name] = soc_mwh
        if mw > 0:
            position.discharged_mwh[name] = position.discharged_mwh.get(name, 0.0) + mw * hours
    return done


def _feasible_mw(
    storage: Storage, position: Position, available: Availability, mw: float, hours: float
) -> float:
    soc_mwh = position.soc_mwh[storage.name]
    discharged_mwh = position.discharged_mwh.get(storage.name, 0.0)
    low_mw, high_mw = power_range_mw(storage, soc_mwh, hours, discharged_mwh, available)
    return min(max(mw, low_mw), high_mw)


def _keep_within_own_limits(
    site: Site, done: dict[str, Dispatch], obligations: Mapping[str, Obligation]
) -> None:
    """What a storage moves beyond its own grid limit, the other storages must take or give."""
    backings = {name: held.backing for name, held in obligations.items()}
    units = [
        (done[s.name], backings.get(s.name, Backing()).free_range_mw(*s.grid_range_mw))
        for s in site.storage
    ]
    for sign, side in ((1, 1), (-1, 0)):
        beyond_mw = [max(sign * (each.mw - limits[side]), 0.0) for each, limits in units]
        opposed_mw = sum(max(-sign * each.mw, 0.0) for each, _ in units)
        if sum(beyond_mw) > opposed_mw:
            for (each, _), mw in zip(units, beyond_mw, strict=True):
                each.mw -= sign * mw * (1 - opposed_mw / sum(beyond_mw))


def _keep_within_connection(
    site: Site, done: dict[str, Dispatch], obligations: Mapping[str, Obligation]
) -> None:
    """Too much export curtails plants, then discharge. Too much import cuts charging."""
    low_mw, high_mw = site.connection.site_range_mw
    for held in obligations.values():
        low_mw, high_mw = held.backing.free_range_mw(low_mw, high_mw)
    net_mw = sum([each.mw for each in done.values()])
    if low_mw <= net_mw <= high_mw:
        return
    storages = [done[storage.name] for storage in site.storage]
    if net_mw > high_mw:
        left_mw = _scale_back([done[plant.name] for plant in site.renewable], net_mw - high_mw)
        _scale_back([each for each in storages if each.mw > 0], left_mw)
    else:
        _scale_back([each for each in storages if each.mw < 0], low_mw - net_mw)


def _scale_back(resources: list[Dispatch], excess_mw: float) -> float:
    """Shed ``excess_mw`` in proportion to output, and return what could not be shed."""
    total_mw = sum(abs(each.mw) for each in resources)
    shed_mw = min(excess_mw, total_mw)
    if shed_mw > 0:
        for each in resources:
            each.mw *= 1 - shed_mw / total_mw
    return excess_mw - shed_mw


def _deploy_reserves(
    site: Site,
    position: Position,
    done: dict[str, Dispatch],
    obligations: Mapping[str, Obligation],
    available: Mapping[str, Availability],
    hours: float,
) -> None:
    low_mw, high_mw = site.connection.site_range_mw
    net_mw = sum(each.mw for each in done.values())
    # Storages claim the connection's headroom in the order of the site file.
    down_mw, up_mw = net_mw - low_mw, high_mw - net_mw
    for storage in site.storage:
        if not (held := obligations.get(storage.name)):
            continue
        own = done[storage.name]
        own.reserves = serve(
            storage,
            available[storage.name],
            position.soc_mwh[storage.name],
            position.discharged_mwh.get(storage.name, 0.0),
            own.mw,
            held,
            hours,
            (down_mw, up_mw),
            site.reserves.penalty,
        )
        own.requested_mw += own.reserves.deployed_mw
        own.mw = _feasible_mw(
            storage, position, available[storage.name], own.mw + own.reserves.deployed_mw, hours
        )
        up_mw -= held.backing.up_mw
        down_mw -= held.backing.down_mw
