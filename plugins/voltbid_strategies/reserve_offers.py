"""Reserve offers that a storage's power and charge can back, as a Pyomo block."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import pyomo.core as pyo

from voltbid import ReserveProduct, Storage


def add_reserves(
    block: Any,
    storage: Storage,
    products: Sequence[ReserveProduct],
    day: date,
    hours: float,
    opening_soc_mwh: float,
    energy_mw: Sequence[Any],
    discharged_mwh: float = 0.0,
) -> None:
    """Give a block made by ``add_storage``, within one market day, ``reserve_mw[product, t]``.

    It also gains their sums ``up_mw[t]`` and ``down_mw[t]``. ``energy_mw`` is the output before
    any deployment; tying the block's own output to both is left to the caller. The charge that an
    award needs is held at both ends of its interval, and so throughout.
    """
    steps = range(len(energy_mw))
    block.reserve_mw = pyo.Var([p.name for p in products], steps, bounds=(0, None))
    ups = {p.name: p.hold_hours_on(day) for p in products if p.direction == "up"}
    downs = {p.name: p.hold_hours_on(day) for p in products if p.direction == "down"}
    block.up_mw = pyo.Expression(steps, rule=lambda b, t: sum(b.reserve_mw[p, t] for p in ups))
    block.down_mw = pyo.Expression(steps, rule=lambda b, t: sum(b.reserve_mw[p, t] for p in downs))
    block.backing = pyo.ConstraintList()
    # An opening charge outside the limits must leave the model feasible.
    floor_mwh = min(storage.min_soc_mwh, opening_soc_mwh)
    ceiling_mwh = max(storage.max_soc_mwh, opening_soc_mwh)
    deliverable = storage.discharge_efficiency * storage.retention(hours)
    left_mwh = max(storage.daily_discharge_mwh - discharged_mwh, 0.0)
    for t in steps:
        ends_mwh = (block.soc_mwh[t - 1] if t else opening_soc_mwh, block.soc_mwh[t])
        if ups:
            block.backing.add(energy_mw[t] + block.up_mw[t] <= storage.max_discharge_mw)
        if downs:
            block.backing.add(block.down_mw[t] - energy_mw[t] <= storage.max_charge_mw)
        if any(ups.values()):
            held_mwh = sum(hold * block.reserve_mw[name, t] for name, hold in ups.items())
            for soc_mwh in ends_mwh:
                block.backing.add(held_mwh <= (soc_mwh - floor_mwh) * deliverable)
            if storage.max_daily_cycles is not None:
                spent_mwh = hours * pyo.quicksum(block.discharge_mw[u] for u in range(t + 1))
                block.backing.add(held_mwh + spent_mwh <= left_mwh)
        if any(downs.values()):
            room_mwh = sum(hold * block.reserve_mw[name, t] for name, hold in downs.items())
            for soc_mwh in ends_mwh:
                block.backing.add(room_mwh * storage.charge_efficiency <= ceiling_mwh - soc_mwh)
