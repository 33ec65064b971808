"""Storage physics and the reserves that it can back, as Pyomo blocks.

``physics.storage`` and ``physics.headroom`` are the twins that check them.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo

from voltbid.arrays import Floats
from voltbid.market.rules import ReserveProduct
from voltbid.modelling.solver import values_of
from voltbid.physics.availability import Availability
from voltbid.physics.headroom import Backing
from voltbid.physics.storage import discharge_left_mwh, kept_mwh
from voltbid.site.storage import Storage

# Per MWh outside a limit: above any price, so a plan recovers before it trades.
_RECOVERY_COST = 1e5


def add_storage(
    block: Any,
    storage: Storage,
    size: int,
    hours: float,
    opening_soc_mwh: float,
    *,
    exclusive: Iterable[int] = (),
    day_starts: Sequence[int] = (0,),
    discharged_mwh: float = 0.0,
    end_soc_mwh: tuple[float, float] | None = None,
    available: Availability | None = None,
) -> None:
    """Add a storage's physics to a Pyomo block (Krishnamurthy 2018, eqs. 1-10).

    The block gains ``charge_mw``, ``discharge_mw``, ``soc_mwh`` (at each interval's end), and two
    expressions for the objective to subtract: ``wear_cost`` and ``recovery_cost``. The second
    stands in for hard limits, so an opening charge outside them or an ``end_soc_mwh`` range out of
    reach is approached at full speed instead of being infeasible. A taper limits the power at the
    charge with which an interval ends.

    Args:
        block: The Pyomo block or model to fill.
        storage: The storage.
        size: The number of intervals.
        hours: The length of each.
        opening_soc_mwh: The charge when the first interval starts.
        exclusive: The intervals that get a binary against charging and discharging at once.
            ``simultaneous_pays`` finds those that need one.
        day_starts: The intervals at which the daily cycle limit starts anew.
        discharged_mwh: What the first day has already discharged.
        end_soc_mwh: The least and the most charge to end with.
        available: What any outages leave. Charge above a derated ceiling is ``lost_mwh``.
    """
    steps = range(size)
    block.opening_soc_mwh = opening_soc_mwh
    block.discharge_left_mwh = discharge_left_mwh(storage, discharged_mwh)
    there = block.available = (available or Availability.nameplate(storage)).by_interval(size)
    block.charge_mw = pyo.Var(steps, bounds=lambda _, t: (0, there[t].charge_mw))
    block.discharge_mw = pyo.Var(steps, bounds=lambda _, t: (0, there[t].discharge_mw))
    low_mwh, high_mwh = storage.min_soc_mwh, storage.max_soc_mwh
    least_mwh, most_mwh = min(low_mwh, opening_soc_mwh), max(high_mwh, opening_soc_mwh)
    ceilings_mwh = [kept_mwh(storage, most_mwh, each) for each in there]
    block.soc_mwh = pyo.Var(steps, bounds=lambda _, t: (least_mwh, ceilings_mwh[t]))
    _lose_to_derates(block, [opening_soc_mwh, *ceilings_mwh])
    _balance_energy(block, storage, hours)
    _taper(block, storage)
    _forbid_simultaneous(block, storage, [int(step) for step in exclusive])
    _limit_cycles(block, storage, hours, [*day_starts, size])

    wanted = (
        [] if low_mwh <= opening_soc_mwh <= high_mwh else [(t, low_mwh, high_mwh) for t in steps]
    )
    if end_soc_mwh is not None:
        wanted.append((size - 1, *end_soc_mwh))
    _steer_charge(block, wanted)
    block.wear_cost = pyo.Expression(
        expr=hours * storage.wear_cost * pyo.quicksum(block.discharge_mw.values())
        + hours * storage.charge_cost * pyo.quicksum(block.charge_mw.values())
    )


def net_mw(block: Any) -> Floats:
    """The output of a ``block`` that ``add_storage`` filled, once solved.

    Positive goes to the grid.
    """
    return values_of(block.discharge_mw) - values_of(block.charge_mw)


def simultaneous_pays(storage: Storage, prices: Floats) -> list[int]:
    """The intervals in which a linear program would be paid to charge and discharge at once.

    Args:
        storage: The storage, whose losses would burn the energy.
        prices: For each interval, the price per MWh.

    Returns:
        The positions of those intervals, for ``exclusive`` in ``add_storage``.
    """
    round_trip = storage.charge_efficiency * storage.discharge_efficiency
    gain = -prices * (1 - round_trip) - storage.wear_cost * round_trip - storage.charge_cost
    return np.flatnonzero(gain >= 0).tolist() if round_trip < 1 else []


def starting_mwh(block: Any, t: int) -> Any:
    """The charge with which a storage ``block`` starts interval ``t``, less a derate's loss."""
    before_mwh = block.soc_mwh[t - 1] if t else block.opening_soc_mwh
    return before_mwh - block.lost_mwh[t] if t in block.lost_mwh else before_mwh


def _lose_to_derates(block: Any, most_mwh: list[float]) -> None:
    falls_mwh = {t: a - b for t, (a, b) in enumerate(pairwise(most_mwh)) if a > b}
    block.lost_mwh = pyo.Var(list(falls_mwh), bounds=lambda _, t: (0, falls_mwh[t]))
    if falls_mwh:
        block.derate = pyo.Constraint(
            list(falls_mwh), rule=lambda b, t: starting_mwh(b, t) <= most_mwh[t + 1]
        )


def _taper(block: Any, storage: Storage) -> None:
    if not storage.taper_lines:
        return
    block.taper = pyo.ConstraintList()
    for sign, (empty_mw, mw_per_mwh) in storage.taper_lines.items():
        for t, mw in (block.discharge_mw if sign > 0 else block.charge_mw).items():
            block.taper.add(mw <= empty_mw + mw_per_mwh * block.soc_mwh[t])


def _balance_energy(block: Any, storage: Storage, hours: float) -> None:
    retention = storage.retention(hours)
    floor_mwh = (1 - retention) * storage.min_soc_mwh
    stored, drawn = hours * storage.charge_efficiency, hours / storage.discharge_efficiency

    def balance(b: Any, t: int) -> Any:
        before_mwh = starting_mwh(b, t)
        moved_mwh = stored * b.charge_mw[t] - drawn * b.discharge_mw[t]
        return b.soc_mwh[t] - moved_mwh - retention * before_mwh == floor_mwh

    block.energy_balance = pyo.Constraint(block.soc_mwh.index_set(), rule=balance)


def _forbid_simultaneous(block: Any, storage: Storage, steps: list[int]) -> None:
    if not steps:
        return
    block.is_charging = pyo.Var(steps, within=pyo.Binary)
    block.charge_mode = pyo.Constraint(
        steps, rule=lambda b, t: b.charge_mw[t] <= storage.max_charge_mw * b.is_charging[t]
    )
    block.discharge_mode = pyo.Constraint(
        steps,
        rule=lambda b, t: b.discharge_mw[t] <= storage.max_discharge_mw * (1 - b.is_charging[t]),
    )


def _limit_cycles(block: Any, storage: Storage, hours: float, day_edges: list[int]) -> None:
    if storage.max_daily_cycles is None:
        return
    block.cycle_limit = pyo.ConstraintList()
    for first, beyond in pairwise(day_edges):
        left_mwh = storage.daily_discharge_mwh if first else block.discharge_left_mwh
        if beyond > first:
            discharge_mw = pyo.quicksum(block.discharge_mw[t] for t in range(first, beyond))
            block.cycle_limit.add(hours * discharge_mw <= left_mwh)


def _steer_charge(block: Any, wanted: list[tuple[int, float, float]]) -> None:
    if not wanted:
        block.recovery_cost = pyo.Expression(expr=0.0)
        return
    block.outside_mwh = pyo.Var(range(len(wanted)), bounds=(0, None))
    block.soc_range = pyo.ConstraintList()
    for outside_mwh, (t, low_mwh, high_mwh) in zip(block.outside_mwh.values(), wanted, strict=True):
        block.soc_range.add(block.soc_mwh[t] + outside_mwh >= low_mwh)
        block.soc_range.add(block.soc_mwh[t] - outside_mwh <= high_mwh)
    block.recovery_cost = pyo.Expression(
        expr=_RECOVERY_COST * pyo.quicksum(block.outside_mwh.values())
    )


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
