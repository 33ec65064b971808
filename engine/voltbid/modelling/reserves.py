"""Reserves that a storage can back, as a Pyomo block. ``physics.headroom`` is its twin."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import pyomo.core as pyo

from voltbid.market.rules import ReserveProduct
from voltbid.modelling.storage import starting_mwh
from voltbid.physics.headroom import Backing
from voltbid.site.storage import Storage


def add_reserves(
    block: Any,
    storage: Storage,
    products: Sequence[ReserveProduct],
    day: date,
    hours: float,
    energy_mw: Sequence[Any],
    reserve_mw: Mapping[str, Sequence[Any]] | None = None,
) -> None:
    """Keep the power and the charge that reserves need.

    The block gains expressions for the totals ``up_mw[t]`` and ``down_mw[t]``, and for the stored
    energy and the room that they need, ``held_mwh[t]`` and ``room_mwh[t]``. Those are kept at both
    ends of an interval, and so throughout. The caller must tie the block's output to the energy and
    the deployment.

    Args:
        block: A block that ``add_storage`` has filled.
        storage: The storage of that block.
        products: The reserves that may be sold.
        day: The market day, on which the products' requirements depend.
        hours: The length of an interval. Each may span several of the block's own.
        energy_mw: For each interval, the output before any deployment.
        reserve_mw: By product, the MW in each interval. Without it, the block gains the variables
            ``reserve_mw[product, t]``.
    """
    steps, parts = range(len(energy_mw)), len(block.soc_mwh) // len(energy_mw)
    if reserve_mw is None:
        block.reserve_mw = pyo.Var([p.name for p in products], steps, bounds=(0, None))
        reserve_mw = {p.name: [block.reserve_mw[p.name, t] for t in steps] for p in products}
    per_mw = {p.name: Backing.of(storage, day, [(p, 1.0, 0.0)]) for p in products}
    for name in ("up_mw", "down_mw", "held_mwh", "room_mwh"):
        terms = [(k, reserve_mw[p]) for p, each in per_mw.items() if (k := getattr(each, name))]
        totals = {t: sum(k * mw[t] for k, mw in terms) for t in steps}
        block.add_component(name, pyo.Expression(steps, initialize=totals))
    needs = Backing.of(storage, day, [(p, 1.0, 0.0) for p in products])
    block.backing = pyo.ConstraintList()
    add = block.backing.add
    for t in steps:
        available, closing_mwh = block.available[t * parts], block.soc_mwh[(t + 1) * parts - 1]
        # These allow for an opening charge outside the limits, which must leave a solution.
        floor_mwh, ceiling_mwh = closing_mwh.bounds
        if needs.up_mw:
            add(energy_mw[t] + block.up_mw[t] <= available.discharge_mw)
        if needs.down_mw:
            add(block.down_mw[t] - energy_mw[t] <= available.charge_mw)
        for soc_mwh in (starting_mwh(block, t * parts), closing_mwh):
            if needs.held_mwh:
                add(block.held_mwh[t] <= (soc_mwh - floor_mwh) * storage.retention(hours))
            if needs.room_mwh:
                add(block.room_mwh[t] <= ceiling_mwh - soc_mwh)
            for sign, (empty_mw, mw_per_mwh) in storage.taper_lines.items():
                if needs.up_mw if sign > 0 else needs.down_mw:
                    called_mw = block.up_mw[t] if sign > 0 else block.down_mw[t]
                    spent_mwh = block.held_mwh[t] if sign > 0 else -block.room_mwh[t]
                    most_mw = empty_mw + mw_per_mwh * (soc_mwh - spent_mwh)
                    add(sign * energy_mw[t] + called_mw <= most_mw)
        if needs.held_mwh and storage.max_daily_cycles is not None:
            spent_mw = pyo.quicksum(block.discharge_mw[u] for u in range((t + 1) * parts))
            promised_mwh = block.held_mwh[t] * storage.discharge_efficiency
            add(promised_mwh + hours / parts * spent_mw <= block.discharge_left_mwh)
