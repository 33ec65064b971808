"""What reserve awards do to a storage in real time."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from voltbid.data.history import History
from voltbid.errors import InputError
from voltbid.intervals import format_utc
from voltbid.market.rules import MarketRules
from voltbid.settings import suggest
from voltbid.simulation.physics import retained_mwh
from voltbid.site.model import Site
from voltbid.site.storage import Storage

# Solver noise, in MW or MWh, that must not count as a failure to hold a reserve.
_TOLERANCE = 1e-6


class Obligation(NamedTuple):
    """One reserve award in one interval."""

    is_up: bool
    mw: float
    hold_hours: float
    price: float
    deployment: float


class ReserveOutcome(NamedTuple):
    deployed_mw: float = 0.0
    """Net, positive to the grid."""
    revenue: float = 0.0
    penalty: float = 0.0
    """Payment returned for reserve that was not held, and the fine on top."""
    opposed_mw: float = 0.0
    """What was called both up and down, and so cancels out of ``deployed_mw``."""


def unreserved_range_mw(
    range_mw: tuple[float, float], held: Iterable[Obligation]
) -> tuple[float, float]:
    """What is left for energy of a power range that must also carry reserves. Zero always is."""
    low_mw, high_mw = range_mw
    for award in held:
        if award.is_up:
            high_mw -= award.mw
        else:
            low_mw += award.mw
    return min(low_mw, 0.0), max(high_mw, 0.0)


def hold_back(
    storage: Storage,
    soc_mwh: float,
    wanted_mw: float,
    held: Sequence[Obligation],
    hours: float,
    discharge_left_mwh: float = math.inf,
) -> float:
    """Limit an energy trade so that it leaves the power and the charge that reserves need.

    Holding back never forces a trade: a strategy that wants to restore its charge must bid for it.
    """
    room_mwh, available_mwh = _reach_mwh(storage, soc_mwh, hours, discharge_left_mwh)
    for award in held:
        needed_mwh = award.mw * max(award.hold_hours, award.deployment * hours)
        if award.is_up:
            available_mwh -= needed_mwh
        else:
            room_mwh -= needed_mwh
    low_mw, high_mw = unreserved_range_mw((-storage.max_charge_mw, storage.max_discharge_mw), held)
    low_mw = max(low_mw, -max(room_mwh, 0.0) / hours)
    high_mw = min(high_mw, max(available_mwh, 0.0) / hours)
    return min(max(wanted_mw, low_mw), high_mw)


def serve(
    storage: Storage,
    soc_mwh: float,
    energy_mw: float,
    held: Sequence[Obligation],
    hours: float,
    discharge_left_mwh: float,
    headroom_mw: tuple[float, float],
    penalty_multiple: float,
) -> ReserveOutcome:
    """Deploy and pay each award in so far as the storage, running at ``energy_mw``, can back it.

    ``headroom_mw`` is how much further down and up the connection lets this storage move.
    """
    room_mwh, available_mwh = _reach_mwh(storage, soc_mwh, hours, discharge_left_mwh)
    # Output beyond what the storage's own line has left goes to another storage.
    grid_low_mw, grid_high_mw = storage.grid_range_mw
    free_low_mw, free_high_mw = unreserved_range_mw(storage.grid_range_mw, held)
    grid_mw = min(max(energy_mw, free_low_mw), free_high_mw)
    up_mw = min(storage.max_discharge_mw - energy_mw, grid_high_mw - grid_mw, headroom_mw[1])
    down_mw = min(storage.max_charge_mw + energy_mw, grid_mw - grid_low_mw, headroom_mw[0])
    called_mw, revenue, penalty = {1: 0.0, -1: 0.0}, 0.0, 0.0
    for sign, spare_mw, stock_mwh in ((1, up_mw, available_mwh), (-1, down_mw, room_mwh)):
        awards = [award for award in held if award.is_up == (sign > 0)]
        backed = _share_backed(awards, spare_mw, stock_mwh, sign * energy_mw * hours, hours)
        for award in awards:
            payment = award.mw * award.price * hours
            called_mw[sign] += award.mw * award.deployment * backed
            revenue += payment
            penalty += (1 - backed) * max(payment, 0.0) * (1 + penalty_multiple)
    return ReserveOutcome(called_mw[1] - called_mw[-1], revenue, penalty, min(called_mw.values()))


def check_reserve_names(site: Site, rules: MarketRules, history: History) -> None:
    """Refuse reserve settings and data that name no product, or that are not shares."""
    products = [product.name for product in rules.reserve_products]
    named = dict.fromkeys(site.reserves.deployment, f"{site.path} [reserves] deployment")
    for name in history.names("reserve:") + history.names("deployment:"):
        named[name.partition(":")[2]] = history[name].origin
    for name, place in named.items():
        if name not in products:
            raise InputError(
                f"{place}: market {site.market.name!r} has no reserve product {name!r}. "
                f"{suggest(name, products)} To add one, set reserve_products under [market]."
            )
    for name in history.names("deployment:"):
        series = history[name]
        outside = (series.values < -_TOLERANCE) | (series.values > 1 + _TOLERANCE)
        for index in np.flatnonzero(outside & ~series.filled)[:1].tolist():
            raise InputError(
                f"{series.origin}: {series.values[index]:g} at "
                f"{format_utc(series.start + index * series.step_s)} is not a share of the award. "
                "Give values from 0 to 1, not percentages or MW."
            )


def _reach_mwh(
    storage: Storage, soc_mwh: float, hours: float, discharge_left_mwh: float
) -> tuple[float, float]:
    """The energy that the storage could take from the grid, and give to it."""
    soc_mwh = retained_mwh(storage, soc_mwh, hours)
    return (
        (storage.max_soc_mwh - soc_mwh) / storage.charge_efficiency,
        min((soc_mwh - storage.min_soc_mwh) * storage.discharge_efficiency, discharge_left_mwh),
    )


def _share_backed(
    awards: Sequence[Obligation], spare_mw: float, stock_mwh: float, traded_mwh: float, hours: float
) -> float:
    """For one direction's awards. ``traded_mwh`` is the energy trade in that direction."""
    if not awards:
        return 1.0
    held_mwh = sum(award.mw * award.hold_hours for award in awards)
    called_mwh = sum(award.mw * award.deployment * hours for award in awards)
    return min(
        _share_covered(spare_mw, sum(award.mw for award in awards)),
        _share_covered(stock_mwh - max(traded_mwh, 0.0), held_mwh),
        _share_covered(stock_mwh - traded_mwh, called_mwh),
    )


def _share_covered(available: float, needed: float) -> float:
    if needed == 0 or available >= needed - _TOLERANCE:
        return 1.0
    return max(available, 0.0) / needed
