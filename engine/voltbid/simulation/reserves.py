"""What reserve awards do to a storage in real time."""

from typing import NamedTuple

from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing, Headroom
from voltbid.physics.storage import reach_mwh
from voltbid.site.storage import Storage

# Solver noise, in MW or MWh, that must not count as a failure to hold a reserve.
_TOLERANCE = 1e-6


class Obligation(NamedTuple):
    """One storage's reserve awards in one interval."""

    backing: Backing
    """With the energy that each product requires."""
    to_keep: Backing
    """With enough energy to be called through the interval too."""
    up_payment: float
    """Per hour, as is ``down_payment``."""
    down_payment: float


class ReserveOutcome(NamedTuple):
    deployed_mw: float = 0.0
    """Net, positive to the grid."""
    penalty_per_hour: float = 0.0
    """Payment returned for reserve that was not held, and the fine on top."""
    opposed_mw: float = 0.0
    """What was called both up and down, and so cancels out of ``deployed_mw``."""
    up_share: float = 1.0
    """Of the upward awards, that was backed. ``down_share`` is the same for the others."""
    down_share: float = 1.0


def hold_back(
    storage: Storage,
    available: Availability,
    soc_mwh: float,
    discharged_mwh: float,
    wanted_mw: float,
    held: Obligation,
    hours: float,
) -> float:
    """Limit an energy trade so that it leaves the power and the charge that reserves need.

    Holding back never forces a trade: a strategy that wants to restore its charge must bid for it.
    """
    room_mwh, stock_mwh = reach_mwh(storage, soc_mwh, hours, discharged_mwh, available)
    room_mwh -= held.to_keep.room_mwh / storage.charge_efficiency
    stock_mwh -= held.to_keep.held_mwh * storage.discharge_efficiency
    low_mw, high_mw = Headroom(available, held.backing).output_range_mw
    low_mw = max(low_mw, -max(room_mwh, 0.0) / hours)
    high_mw = min(high_mw, max(stock_mwh, 0.0) / hours)
    return float(min(max(wanted_mw, low_mw), high_mw))


def serve(
    storage: Storage,
    available: Availability,
    soc_mwh: float,
    discharged_mwh: float,
    energy_mw: float,
    held: Obligation,
    hours: float,
    line_mw: tuple[float, float],
    penalty_multiple: float,
) -> ReserveOutcome:
    """Deploy each award in so far as the storage, running at ``energy_mw``, can back it.

    ``line_mw`` is how much further down and up the connection lets this storage move.
    """
    room_mwh, stock_mwh = reach_mwh(storage, soc_mwh, hours, discharged_mwh, available)
    # Output beyond what the storage's own line has left goes to another storage.
    (grid_low_mw, grid_high_mw), due = storage.grid_range_mw, held.backing
    free_low_mw, free_high_mw = due.free_range_mw(grid_low_mw, grid_high_mw)
    grid_mw = min(max(energy_mw, free_low_mw), free_high_mw)
    up_mw = min(available.discharge_mw - energy_mw, grid_high_mw - grid_mw, line_mw[1])
    down_mw = min(available.charge_mw + energy_mw, grid_mw - grid_low_mw, line_mw[0])
    traded_mwh = energy_mw * hours
    up_share = min(
        _share_covered(up_mw, due.up_mw),
        _share_covered(
            stock_mwh - max(traded_mwh, 0.0), due.held_mwh * storage.discharge_efficiency
        ),
        _share_covered(stock_mwh - traded_mwh, due.raised_mw * hours),
    )
    down_share = min(
        _share_covered(down_mw, due.down_mw),
        _share_covered(room_mwh + min(traded_mwh, 0.0), due.room_mwh / storage.charge_efficiency),
        _share_covered(room_mwh + traded_mwh, due.lowered_mw * hours),
    )
    raised_mw, lowered_mw = due.raised_mw * up_share, due.lowered_mw * down_share
    penalty = _penalty(held, up_share, down_share, penalty_multiple)
    opposed_mw = min(raised_mw, lowered_mw)
    return ReserveOutcome(raised_mw - lowered_mw, penalty, opposed_mw, up_share, down_share)


def stranded_penalty(available: Availability, held: Obligation, penalty_multiple: float) -> float:
    """Per hour, for the part of the awards that an outage leaves no power for."""
    up_share = _share_covered(available.discharge_mw, held.backing.up_mw)
    down_share = _share_covered(available.charge_mw, held.backing.down_mw)
    return _penalty(held, up_share, down_share, penalty_multiple)


def _penalty(held: Obligation, up_share: float, down_share: float, multiple: float) -> float:
    return ((1 - up_share) * held.up_payment + (1 - down_share) * held.down_payment) * (
        1 + multiple
    )


def _share_covered(spare: float, needed: float) -> float:
    if needed == 0 or spare >= needed - _TOLERANCE:
        return 1.0
    return max(spare, 0.0) / needed
