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

    It also gains expressions for their sums, ``up_mw[t]`` and ``down_mw[t]``, and for the stored
    energy and the room that they need, ``held_mwh[t]`` and ``room_mwh[t]``. Those are kept at both
    ends of an interval, and so throughout. ``energy_mw`` is the output before any deployment;
    tying the block's own output to the two is left to the caller.
    """
    steps = range(len(energy_mw))
    block.reserve_mw = pyo.Var([p.name for p in products], steps, bounds=(0, None))
    ups = {p.name: p.hold_hours_on(day) for p in products if p.direction == "up"}
    downs = {p.name: p.hold_hours_on(day) for p in products if p.direction == "down"}

    def total(per_mw: dict[str, float], scale: float = 1.0) -> Any:
        terms = [(name, scale * each) for name, each in per_mw.items() if each]
        return pyo.Expression(
            steps, rule=lambda b, t: sum(k * b.reserve_mw[n, t] for n, k in terms)
        )

    block.up_mw, block.down_mw = total(dict.fromkeys(ups, 1.0)), total(dict.fromkeys(downs, 1.0))
    block.held_mwh = total(ups, 1 / storage.discharge_efficiency)
    block.room_mwh = total(downs, storage.charge_efficiency)
    block.backing = pyo.ConstraintList()
    add = block.backing.add
    # An opening charge outside the limits must leave the model feasible.
    floor_mwh = min(storage.min_soc_mwh, opening_soc_mwh)
    ceiling_mwh = max(storage.max_soc_mwh, opening_soc_mwh)
    left_mwh = max(storage.daily_discharge_mwh - discharged_mwh, 0.0)
    for t in steps:
        ends_mwh = (block.soc_mwh[t - 1] if t else opening_soc_mwh, block.soc_mwh[t])
        if ups:
            add(energy_mw[t] + block.up_mw[t] <= storage.max_discharge_mw)
        if downs:
            add(block.down_mw[t] - energy_mw[t] <= storage.max_charge_mw)
        for soc_mwh in ends_mwh:
            if any(ups.values()):
                add(block.held_mwh[t] <= (soc_mwh - floor_mwh) * storage.retention(hours))
            if any(downs.values()):
                add(block.room_mwh[t] <= ceiling_mwh - soc_mwh)
        if any(ups.values()) and storage.max_daily_cycles is not None:
            spent_mwh = hours * pyo.quicksum(block.discharge_mw[u] for u in range(t + 1))
            add(block.held_mwh[t] * storage.discharge_efficiency + spent_mwh <= left_mwh)
